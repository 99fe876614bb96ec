"""Posteriors of a state that holds a rotation, or another point of a manifold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import cholesky, normal_log_prob
from jaxfilter.gaussian.space import Space
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.mixture import EMPTY, MixturePosterior, in_batches
from jaxfilter.posteriors.particles import CANDIDATES, ParticlePosterior, kernel_cov
from jaxfilter.posteriors.wrapped import kept_angles, on_circle


def on_space(posterior: Posterior, space: Space) -> Posterior:
    """A mixture or particles, or a stack of either, as a distribution over a space."""
    return CurvedPosterior(posterior, space) if space.points else on_circle(posterior, space.angles)


class CurvedPosterior(Posterior):
    """Particles, or Gaussians that each lie in the tangent space at their own mean.

    A density is per unit volume of the manifold. The quantiles and the marginal of a single
    component of a point are those of its tangent vector from the mean.
    """

    _static = ("angles", "_points")

    def __init__(self, inner: Posterior, space: Space) -> None:
        assert isinstance(inner, MixturePosterior | ParticlePosterior)
        self._inner = inner
        self.angles = space.angles
        self._points = space.points

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._inner.batch_shape

    @property
    def dim(self) -> int:
        return self._inner.dim

    @property
    def _space(self) -> Space:
        return Space(self.angles, self._points)

    def _components(self) -> tuple[Array, Array, Array | None]:
        """Log weights (N,), means (n, N), and covariances (n, n, N) or None."""
        if isinstance(self._inner, ParticlePosterior):
            return jax.nn.log_softmax(self._inner._log_weights), self._inner._points, None
        log_weights, means, _ = self._inner._gaussians()
        covs = jnp.repeat(self._inner._covs, self._inner._means.shape[2], 0)
        return log_weights, means, jnp.moveaxis(covs, 0, -1)

    def centre(self) -> Array:
        """The mean of one posterior's components."""
        log_weights, means, _ = self._components()
        return self._space.mean(jnp.exp(log_weights), means)

    def around(self, centre: Array) -> Posterior:
        """One posterior in the `local` coordinates of a point, where it is flat."""
        (log_weights, means, covs), space = self._components(), self._space
        means = space.local(means, centre[:, None])
        if covs is None:
            return on_circle(ParticlePosterior(means, log_weights), self.angles)
        covs = jax.vmap(space.transported_cov, (2, None, 1, None))(covs, centre, means, True)
        flat = MixturePosterior(log_weights[:, None], means.T[:, :, None], covs)
        return on_circle(flat, self.angles)

    def _rule(self) -> tuple[Array, Array]:
        inner, space = self._inner, self._space
        if isinstance(inner, ParticlePosterior):
            return on_circle(inner, self.angles)._rule()
        centred = jnp.where(space.is_curved(self.dim)[None, :, None], 0, inner._means)
        points, weights = on_circle(inner._replace(_means=centred), self.angles)._rule()
        means = self._components()[1].T
        return space.placed(points, jnp.repeat(means, len(points) // len(means), 0), 1), weights

    def _log_prob(self, x: Array) -> Array:
        (log_weights, means, covs), space = self._components(), self._space
        if covs is None:
            roots = cholesky(kernel_cov(means, jnp.exp(log_weights), space))
        else:
            roots = jax.vmap(cholesky, -1)(covs)

        def term(x: Array, mean: Array, root: Array) -> Array:
            delta = space.minus(x, mean)
            return normal_log_prob(delta, root) - space.log_volume(mean, delta)

        def at(x: Array) -> Array:
            terms = jax.vmap(term, (None, 1, None if covs is None else 0))(x, means, roots)
            return logsumexp(jnp.where(log_weights > EMPTY, log_weights + terms, -jnp.inf))

        return in_batches(at, x, max(2**18 // len(log_weights), 1))

    def _marginal(self, axes: tuple[int, ...]) -> Posterior:
        whole = [
            (axes.index(start), kind)
            for start, kind in self._points
            if start in axes
            and axes[axes.index(start) :][: kind.dim] == tuple(range(start, start + kind.dim))
        ]
        if self._space.is_curved(self.dim)[np.array(axes)].sum() > sum(k.dim for _, k in whole):
            return self.around(self.centre())._marginal(axes)
        space = Space(kept_angles(self.angles, axes), tuple(sorted(whole, key=lambda p: p[0])))
        return on_space(self._inner._marginal(axes), space)

    def _quantile(self, q: Array) -> Array:
        return self.around(self.centre())._quantile(q)

    def _mode(self) -> Array:
        centre = self.centre()
        if isinstance(self._inner, MixturePosterior):
            log_weights, means, _ = self._components()
            best = means[:, lax.top_k(log_weights, min(CANDIDATES, len(log_weights)))[1]].T
            centre = best[jnp.argmax(self._log_prob(best))]
        return self._space.placed(self.around(centre)._mode(), centre)

    def _sample(self, key: Array, count: int) -> Array:
        if isinstance(self._inner, ParticlePosterior):
            return self._space.canonical(self._inner._sample(key, count), 1)
        (group, member), deviations = self._inner.draw(key, count)
        return self._space.plus(self._inner._means[group, :, member], deviations, 1)
