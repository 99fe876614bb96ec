"""Any posterior as weighted Gaussian blobs, for averages that points alone would make rough."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import safe_log


class WeightedBlobs(NamedTuple):
    """N blobs x = mean + root · N(0, I), with their angles unwrapped.

    The shapes are (N,), normalised, (n, N), and (n, d, N) or (n, d, 1). Points have d = 0.
    """

    log_weights: Array
    means: Array
    roots: Array

    @property
    def weights(self) -> Array:
        """The probability of each blob."""
        return jnp.exp(self.log_weights)


def of_points(points: Array, weights: Array) -> WeightedBlobs:
    """Blobs of no width, at points of shape (N, n)."""
    return WeightedBlobs(safe_log(weights), points.T, jnp.zeros((points.shape[1], 0, 1)))
