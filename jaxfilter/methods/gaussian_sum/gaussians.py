"""A weighted sum of Gaussians."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps
from jaxfilter.gaussian.batched import averaged
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import VECTORS, Space


class Gaussians(NamedTuple):
    """Log weights (N,), means (n, N) and covariances (n, n, N). An empty slot weighs `NEVER`."""

    log_weights: Array
    means: Array
    covs: Array

    @property
    def size(self) -> int:
        """The number N of slots."""
        return self.log_weights.shape[-1]

    @property
    def used(self) -> Array:
        """Which slots hold a Gaussian."""
        return self.log_weights > NEVER / 2

    @property
    def weights(self) -> Array:
        """The weights. Moments take it that they sum to one."""
        return jnp.exp(self.log_weights)

    @property
    def log_mass(self) -> Array:
        """The logarithm of the sum of the weights."""
        peak = lax.stop_gradient(self.log_weights.max())
        return peak + jnp.log(jnp.exp(self.log_weights - peak).sum())

    def scaled(self, log_factor: Array | float) -> "Gaussians":
        """The same, with each weight multiplied by exp(log_factor)."""
        return self._replace(log_weights=jnp.maximum(self.log_weights + log_factor, NEVER))

    def padded(self, size: int) -> "Gaussians":
        """The same, with empty slots up to this many."""
        extra = size - self.size
        rest = lambda a: jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, extra)])  # noqa: E731
        log_weights = jnp.pad(self.log_weights, (0, extra), constant_values=NEVER)
        return Gaussians(log_weights, rest(self.means), rest(self.covs)) if extra else self

    def normalised(self) -> "Gaussians":
        """The same, with weights that sum to one."""
        shifted = self.scaled(-lax.stop_gradient(self.log_weights.max()))
        return shifted.scaled(-jnp.log(shifted.weights.sum()))

    def moments(self, space: Space = VECTORS) -> tuple[Array, Array]:
        """The mean (n,) and covariance (n, n), circular in the `angles`."""
        weights = self.weights
        if space.angles:
            return space.moments(weights, self.means, self.covs)
        mean = averaged(self.means, weights)
        spread = self.means - mean[:, None]
        cov = averaged(self.covs + spread[:, None] * spread[None], weights)
        return mean, cov

    def gathered(self, space: Space) -> "Gaussians":
        """The same law on the circle, with every angle within half a turn of the mean."""
        if not space.angles:
            return self
        centre = centre_of(self, space)[:, None]
        return self._replace(means=centre + space.minus(self.means, centre))


def centre_of(gaussians: Gaussians, space: Space) -> Array:
    """The mean, circular in the `angles`, with no gradient."""
    return space.mean(*lax.stop_gradient((gaussians.weights, gaussians.means)))


class Frame(NamedTuple):
    """A root of a covariance and its inverse. A state that is known has zeros in both."""

    root: Array
    white: Array


def frame_of(cov: Array) -> Frame:
    """The frame of a covariance (n, n), widened by more than its rounding so that it has one."""
    variances = diagonal(cov)
    known = ~(variances > 1e-36)
    widened = cov + jnp.diag(jnp.where(known, 1, 100 * eps() * variances))
    root = jnp.linalg.cholesky(widened, symmetrize_input=False)
    white = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(cov)), lower=True)
    return Frame(*(jnp.where(known[:, None] | jnp.isnan(a), 0, a) for a in (root, white)))
