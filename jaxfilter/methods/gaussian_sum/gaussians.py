"""A Gaussian mixture with a fixed number of slots, and the whitening of a covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps, mm
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import gram, mapped, total, weighted_sum

SPREAD_FRACTION = 5e-3  # of the covariance of the means, that is added to the reference covariance


def _mean_gram(roots: Array, weights: Array) -> Array:
    """Σ wᵢ Lᵢ Lᵢᵀ, as one product."""
    flat, weighted = (a.reshape(len(roots), -1) for a in (roots, roots * weights[None, None]))
    return mm(weighted, flat.T)


class Gaussians(NamedTuple):
    """Log weights (N,), means (n, N) and roots (n, k, N). Part of the stored format.

    The roots are square, except from a split or an update until the merge.
    An empty slot has the log weight `NEVER`. Moments assume that the weights sum to one.
    """

    log_weights: Array
    means: Array
    roots: Array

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
    def covs(self) -> Array:
        """The covariances (n, n, N)."""
        return gram(self.roots)

    @property
    def within_cov(self) -> Array:
        """The within-component covariance Σ wᵢ Pᵢ, of shape (n, n)."""
        return _mean_gram(self.roots, self.weights)

    @property
    def within_variances(self) -> Array:
        """The diagonal (n,) of `within_cov`."""
        return weighted_sum(total(self.roots**2, 1), self.weights)

    def scaled(self, log_factor: Array | float) -> "Gaussians":
        """The mixture with each weight multiplied by exp(log_factor)."""
        return self._replace(log_weights=jnp.maximum(self.log_weights + log_factor, NEVER))

    def padded(self, size: int) -> "Gaussians":
        """The mixture with empty slots added, up to `size`."""
        extra = size - self.size
        pad = lambda a: jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, extra)])  # noqa: E731
        log_weights = jnp.pad(self.log_weights, (0, extra), constant_values=NEVER)
        return Gaussians(log_weights, pad(self.means), pad(self.roots)) if extra else self

    def sampled(self, count: int) -> "Gaussians":
        """About `count` of the components, normalised, for a rough measure of their shape."""
        stride = self.size // count | 1  # an odd one takes different children of each parent
        return jax.tree.map(lambda a: a[..., ::stride], self).normalised()

    def normalised(self) -> "Gaussians":
        """The mixture with weights that sum to one."""
        shifted = self.scaled(-lax.stop_gradient(self.log_weights.max()))
        return shifted.scaled(-jnp.log(shifted.weights.sum()))

    def moments(self, space: Space = VECTORS) -> tuple[Array, Array]:
        """The mean (n,) and covariance (n, n), which are circular for the space's angles."""
        weights = self.weights
        if space.angles:
            return space.moments(weights, self.means, self.covs)
        rough = lax.stop_gradient(weighted_sum(self.means, weights))
        # Rounding in a single pass would give some variance to a state that is known exactly.
        mean = rough + weighted_sum(self.means - rough[:, None], weights)
        spread = self.means - mean[:, None]
        return mean, _mean_gram(jnp.concatenate([self.roots, spread[:, None]], 1), weights)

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


@jax.jit
def whitening(cov: Array) -> Whitening:
    """Factor a covariance, with a relative jitter above its rounding so that the factor exists."""
    variances = diagonal(cov)
    known = ~(variances > 1e-36)
    jitter = jnp.where(known, 1, 100 * eps() * variances)
    parts = batched.root_and_inverse(cov + jnp.eye(len(cov)) * jitter[None])
    return Whitening(*(jnp.where(known[:, None] | jnp.isnan(a), 0, a) for a in parts))


def preconditioner(cov: Array) -> Whitening:
    """`whitening` with no gradient, and with a variance of one for a state that has none.

    Covariances are summed and factored in its coordinates. They then keep variances that are 10¹¹
    apart in float32, as after a vague prior, where the state's own coordinates would keep 10⁶.
    """
    cov = lax.stop_gradient(cov)
    return whitening(cov + jnp.diag(jnp.where(diagonal(cov) > 1e-36, 0, 1.0)))


def triangular(gaussians: Gaussians, added: Array | None = None) -> Gaussians:
    """The same mixture with triangular roots, after covariances (n, n, 1 or N) are `added`."""
    weights = jax.nn.softmax(gaussians.log_weights)
    mean_added = 0 if added is None else (added * weights[None, None]).sum(2)
    root, white = preconditioner(_mean_gram(gaussians.roots, weights) + mean_added)
    covs = gram(mapped(white, gaussians.roots))
    if added is not None:
        # The value goes through a root, to stay positive. That has no derivative where it is
        # singular, so the derivative is that of the last term, which is zero.
        fixed = lax.stop_gradient(added)
        covs += gram(mapped(white, batched.cholesky(fixed)))
        covs += batched.sandwiched(white, added - fixed)
    return gaussians._replace(roots=mapped(root, batched.cholesky(covs)))


def reference_whitening(gaussians: Gaussians, extra_cov: Array | float = 0.0) -> Whitening:
    """Factor the reference covariance, which is the scale for splitting and merging.

    It is the within-component covariance, plus `extra_cov`, plus a little of the covariance of
    the means so that a mixture of point masses has one too.
    """
    weights = gaussians.weights
    spread = gaussians.means - weighted_sum(gaussians.means, weights)[:, None]
    roots = jnp.concatenate([gaussians.roots, SPREAD_FRACTION**0.5 * spread[:, None]], 1)
    return whitening(_mean_gram(roots, weights) + extra_cov)
