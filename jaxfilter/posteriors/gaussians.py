"""Any posterior as weighted Gaussians, for expectations that points alone would not resolve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import safe_log


class WeightedGaussians(NamedTuple):
    """N Gaussians x = mean + root · N(0, I), with their angles unwrapped.

    The shapes are (N,), normalised, (n, N), and (n, d, N) or (n, d, 1). Points have d = 0.
    """

    log_weights: Array
    means: Array
    roots: Array

    @property
    def weights(self) -> Array:
        """The probability of each Gaussian."""
        return jnp.exp(self.log_weights)

    def points(self, which: Array, normals: Array) -> Array:
        """A point (M, n) of each of the Gaussians `which` (M,), for standard normals (d, M)."""
        roots = self.roots if self.roots.shape[2] == 1 else self.roots[:, :, which]
        return (self.means[:, which] + (roots * normals[None]).sum(1)).T


def of_points(points: Array, weights: Array) -> WeightedGaussians:
    """Gaussians of no width, at points of shape (N, n)."""
    return WeightedGaussians(safe_log(weights), points.T, jnp.zeros((points.shape[1], 0, 1)))
