"""A posterior carried by weighted samples."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import cholesky, mm, normal_log_prob
from jaxfilter.core.quadrature import pick
from jaxfilter.gaussian.space import Space
from jaxfilter.posteriors.base import Posterior

PAIRS = 2**22  # kernel values held at once
CANDIDATES = 256  # samples from which the search for the mode starts


def best_draw(posterior: Posterior) -> Array:
    """The highest of a fixed set of draws."""
    candidates = posterior._sample(jax.random.key(0), CANDIDATES)
    return candidates[jnp.argmax(posterior._log_prob(candidates))]


def kernel_cov(points: Array, weights: Array, space: Space) -> Array:
    """The covariance of the kernels of a density estimate from points (n, N), by Scott's rule."""
    return space.moments(weights, points)[1] * mm(weights, weights) ** (2 / (len(points) + 4))


class ParticlePosterior(Posterior):
    """Points of shape (n, N) with normalised log weights.

    Samples have no density, so `log_prob` and `mode` are those of a Gaussian kernel estimate with
    Scott's bandwidth. Everything else uses the samples as they are.
    """

    def __init__(self, points: Array, log_weights: Array) -> None:
        self._points = points
        self._log_weights = log_weights

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._log_weights.shape[:-1]

    @property
    def dim(self) -> int:
        return self._points.shape[-2]

    def _rule(self) -> tuple[Array, Array]:
        return self._points.T, jax.nn.softmax(self._log_weights)

    def _log_prob(self, x: Array) -> Array:
        weights = self._rule()[1]
        root = cholesky(kernel_cov(self._points, weights, self._space))

        def at(x: Array) -> Array:
            return logsumexp(self._log_weights + normal_log_prob(x[:, None] - self._points, root))

        return lax.map(at, x, batch_size=max(PAIRS // len(weights), 1))

    def _marginal(self, axes: tuple[int, ...]) -> "ParticlePosterior":
        return ParticlePosterior(self._points[jnp.array(axes)], self._log_weights)

    def _quantile(self, q: Array) -> Array:
        values, weights = lax.sort((self._points[0], self._rule()[1]), num_keys=1)
        cdf = jnp.cumsum(weights)
        return values[jnp.searchsorted(cdf, jnp.clip(q * cdf[-1], 1e-30, cdf[-1]))]

    def _mode(self) -> Array:
        return best_draw(self)

    def _sample(self, key: Array, count: int) -> Array:
        return self._points.T[pick(key, self._log_weights, (count,))]
