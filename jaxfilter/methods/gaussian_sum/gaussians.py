"""A Gaussian mixture with a fixed number of slots, and the whitening of a covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.methods.gaussian_sum.batched import diagonals, weighted_sum

SPREAD_FRACTION = 5e-3  # of the covariance of the means, that is added to the reference covariance


class Gaussians(NamedTuple):
    """Log weights (N,), means (n, N) and covariances (n, n, N). Part of the stored format.

    An empty slot has the log weight `NEVER`. Moments assume that the weights sum to one.
    """

    log_weights: Array
    means: Array
    covs: Array

    @property
    def size(self) -> int:
        """The number N of slots."""
        return self.log_weights.shape[-1]

    @property
    def weights(self) -> Array:
        """exp(log_weights)."""
        return jnp.exp(self.log_weights)

    @property
    def log_mass(self) -> Array:
        """The logarithm of the sum of the weights."""
        peak = lax.stop_gradient(self.log_weights.max())
        return peak + jnp.log(jnp.exp(self.log_weights - peak).sum())

    @property
    def within_cov(self) -> Array:
        """The within-component covariance Σ wᵢ Pᵢ, of shape (n, n)."""
        return weighted_sum(self.covs, self.weights)

    @property
    def within_variances(self) -> Array:
        """The diagonal (n,) of `within_cov`."""
        return weighted_sum(diagonals(self.covs), self.weights)

    def scaled(self, log_factor: Array | float) -> "Gaussians":
        """The mixture with each weight multiplied by exp(log_factor)."""
        return self._replace(log_weights=jnp.maximum(self.log_weights + log_factor, NEVER))

    def padded(self, size: int) -> "Gaussians":
        """The mixture with empty slots added, up to `size`."""
        extra = size - self.size
        pad = lambda a: jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, extra)])  # noqa: E731
        log_weights = jnp.pad(self.log_weights, (0, extra), constant_values=NEVER)
        return Gaussians(log_weights, pad(self.means), pad(self.covs)) if extra else self

    def normalised(self) -> "Gaussians":
        """The mixture with weights that sum to one."""
        shifted = self.scaled(-lax.stop_gradient(self.log_weights.max()))
        return shifted.scaled(-jnp.log(shifted.weights.sum()))

    def moments(self, space: Space = VECTORS) -> tuple[Array, Array]:
        """The mean (n,) and covariance (n, n), which are circular for the space's angles."""
        weights = self.weights
        if space.angles:
            return space.moments(weights, self.means, self.covs)
        mean = weighted_sum(self.means, weights)
        spread = self.means - mean[:, None]
        return mean, weighted_sum(self.covs + spread[:, None] * spread[None], weights)

    def unwrapped(self, space: Space) -> "Gaussians":
        """The same distribution, with every angle within π of the circular mean."""
        if not space.angles:
            return self
        centre = space.mean(*lax.stop_gradient((self.weights, self.means)))[:, None]
        return self._replace(means=centre + space.minus(self.means, centre))


class Whitening(NamedTuple):
    """A Cholesky factor L and L⁻¹, each (n, n). A state with no variance has zeros in both."""

    root: Array
    inverse: Array


def whitening(cov: Array) -> Whitening:
    """Factor a covariance, with a relative jitter above its rounding so that the factor exists."""
    variances = diagonal(cov)
    known = ~(variances > 1e-36)
    jittered = cov + jnp.diag(jnp.where(known, 1, 100 * eps() * variances))
    root = jnp.linalg.cholesky(jittered, symmetrize_input=False)
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(cov)), lower=True)
    return Whitening(*(jnp.where(known[:, None] | jnp.isnan(a), 0, a) for a in (root, inverse)))


def reference_whitening(gaussians: Gaussians, extra_cov: Array | float = 0.0) -> Whitening:
    """Factor the reference covariance, which is the scale for splitting and merging.

    It is the within-component covariance, plus `extra_cov`, plus a little of the covariance of
    the means so that a mixture of point masses has one too.
    """
    weights = gaussians.weights
    spread = gaussians.means - weighted_sum(gaussians.means, weights)[:, None]
    covs = gaussians.covs + SPREAD_FRACTION * spread[:, None] * spread[None]
    return whitening(weighted_sum(covs, weights) + extra_cov)
