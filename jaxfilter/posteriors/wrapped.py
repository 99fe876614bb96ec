"""Posteriors with components on a circle.

Points, draws and modes lie in (−π, π]. Quantiles are counted from the point opposite the circular
mean and lie within π of that mean, so they increase with q even across ±π.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, ndtr

from jaxfilter.core.angles import wrapped
from jaxfilter.core.linalg import cholesky, mm, safe_divide, safe_sqrt
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.gaussians import WeightedGaussians
from jaxfilter.posteriors.mixture import MixturePosterior, climb, invert
from jaxfilter.posteriors.normal import IMAGES, WIDEST, angles_last
from jaxfilter.posteriors.particles import ParticlePosterior, best_draw, kernel_cov

UNIFORM = 3.5  # the standard deviation past which a quadrature rule takes an angle to be uniform


def on_circle(posterior: Posterior, angles: tuple[int, ...]) -> Posterior:
    """The same posterior, or stack of them, with the components `angles` wrapped at 2π."""
    if not angles:
        return posterior
    if isinstance(posterior, MixturePosterior):
        return WrappedMixture(posterior, angles)
    if isinstance(posterior, ParticlePosterior):
        return WrappedParticles(posterior, angles)
    raise TypeError(f"Only mixtures and particles can be wrapped, got {type(posterior).__name__}.")


def kept_angles(angles: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, ...]:
    """Where the angles are in the marginal of `axes`."""
    return tuple(place for place, a in enumerate(axes) if a in angles)


class WrappedMixture(Posterior):
    """A sum of Gaussians, each wrapped in `angles`."""

    _static = ("angles",)
    _wide = True

    def __init__(self, mixture: MixturePosterior, angles: tuple[int, ...]) -> None:
        self._mixture = mixture
        self.angles = tuple(angles)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._mixture.batch_shape

    @property
    def dim(self) -> int:
        return self._mixture.dim

    def _angles_last(self) -> tuple[np.ndarray, MixturePosterior]:
        order = angles_last(self.dim, self.angles)
        return order, self._mixture._marginal(tuple(order))

    def _rule(self) -> tuple[Array, Array]:
        order, mixture = self._angles_last()

        def place(cov: Array, nodes: Array) -> Array:
            root = cholesky(cov)
            for j in range(self.dim - len(self.angles), self.dim):
                # The nodes of a wide normal would alias, so they are moved to cover one turn.
                change = wrapped(np.pi * erf(nodes[j] / 2**0.5) - root[j, j] * nodes[j])
                wide = root[j, j] > UNIFORM
                nodes = nodes.at[j].add(jnp.where(wide, safe_divide(change, root[j, j]), 0))
            return mm(root, nodes)

        points, weights = mixture.rule_by(place)
        return self._space.canonical(points[:, np.argsort(order)], 1), weights

    def _gaussians(self) -> WeightedGaussians:
        return self._mixture._gaussians()

    def _log_prob(self, x: Array) -> Array:
        order, mixture = self._angles_last()
        return mixture.density(len(self.angles))(x[:, order])

    def _marginal(self, axes: tuple[int, ...]) -> Posterior:
        return on_circle(self._mixture._marginal(axes), kept_angles(self.angles, axes))

    def _quantile(self, q: Array) -> Array:
        mixture = self._mixture
        weights, means = jax.nn.softmax(mixture._log_weights.ravel()), mixture._means.ravel()
        variances = jnp.repeat(mixture._blurred_covs.ravel(), mixture._log_weights.shape[1])
        centre = self._space.moments(weights, means[None], variances[None, None])[0][0]
        turns = jnp.asarray(2 * np.pi * np.arange(-IMAGES, IMAGES + 1), float)
        images = wrapped(means - centre)[None] + turns[:, None]
        spreads = jnp.minimum(safe_sqrt(variances), WIDEST)[None]

        def tail(x: Array, side: Array) -> Array:
            # An image beyond the branch cut uses its other tail, which avoids cancellation.
            flip = jnp.where(side * images < -np.pi, -1.0, 1.0)
            inner, outer = (
                jnp.where(
                    spreads > 0,
                    ndtr(flip * safe_divide(gap, spreads)),
                    jnp.where(gap >= 0, flip, 0),
                )
                for gap in (side * (x - images), -np.pi - side * images)
            )
            return (weights[None] * flip * (inner - outer)).sum()

        return centre + invert(tail, jnp.array([-np.pi, np.pi]), q)

    def _mode(self) -> Array:
        order, mixture = self._angles_last()
        peak = climb(mixture.density(len(self.angles)), *mixture.starts())
        return self._space.canonical(peak[np.argsort(order)])

    def _sample(self, key: Array, count: int) -> Array:
        return self._space.canonical(self._mixture._sample(key, count), 1)


class WrappedParticles(Posterior):
    """Weighted samples with `angles`. The kernels of their density estimate are wrapped."""

    _static = ("angles",)

    def __init__(self, particles: ParticlePosterior, angles: tuple[int, ...]) -> None:
        self._particles = particles
        self.angles = tuple(angles)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._particles.batch_shape

    @property
    def dim(self) -> int:
        return self._particles.dim

    def _rule(self) -> tuple[Array, Array]:
        points, weights = self._particles._rule()
        return self._space.canonical(points, 1), weights

    def _log_prob(self, x: Array) -> Array:
        points, weights = self._rule()
        cov = kernel_cov(points.T, weights, self._space)
        kernels = MixturePosterior(self._particles._log_weights[None], points.T[None], cov[None])
        return WrappedMixture(kernels, self.angles)._log_prob(x)

    def _marginal(self, axes: tuple[int, ...]) -> Posterior:
        return on_circle(self._particles._marginal(axes), kept_angles(self.angles, axes))

    def _quantile(self, q: Array) -> Array:
        points, weights = self._rule()
        centre = self._space.moments(weights, points.T)[0][0]
        offsets = ParticlePosterior(wrapped(points.T - centre), self._particles._log_weights)
        return centre + offsets._quantile(q)

    def _mode(self) -> Array:
        return best_draw(self)

    def _sample(self, key: Array, count: int) -> Array:
        return self._space.canonical(self._particles._sample(key, count), 1)
