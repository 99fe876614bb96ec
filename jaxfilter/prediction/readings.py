"""The predictive distribution of one row in one regime, from the distribution of the state."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, mm, safe_log, safe_sqrt
from jaxfilter.engine.transitions import appends_increments, increment_kernel
from jaxfilter.gaussian.linearisation import tangent
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import over_points
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Observation
from jaxfilter.model.structure import is_affine
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.gaussians import WeightedGaussians
from jaxfilter.prediction import nodes
from jaxfilter.records.schedule import Interval


class Budget(NamedTuple):
    """The draws of a `Likelihood`, and the most nodes of one Gaussian under a nonlinear sensor."""

    draws: int
    nodes: int


FINE = Budget(4096, 4096)  # the draws leave an error of 0.015 deviations
COARSE = Budget(256, 64)  # for an NIS that is averaged over runs, which few draws make 1% high


class Joint(NamedTuple):
    """A row as N Gaussians: weights (N,), means (m, N) and covariances (m, m, N) or (m, m, 1)."""

    weights: Array
    means: Array
    covs: Array

    @property
    def within(self) -> Array:
        """The weighted sum (m, m) of the covariances."""
        shared = self.covs.shape[2] == 1
        return mm(self.covs, self.weights.sum(keepdims=True) if shared else self.weights)


class Marginals(NamedTuple):
    """Each channel as N Gaussians, which may have no width. Every field is (m, N)."""

    log_weights: Array
    means: Array
    deviations: Array


class Reading(abc.ABC):
    """The law of a row of m channels. Weight is left out where the model's functions give NaN."""

    @abc.abstractmethod
    def joint(self) -> Joint:
        """Gaussians that have its mean and covariance."""

    @abc.abstractmethod
    def marginals(self) -> Marginals:
        """Gaussians that have the distribution function of each channel."""

    @abc.abstractmethod
    def sample(self, key: Array, count: int) -> Array:
        """Independent rows, of shape (count, m)."""


def _defined(log_weights: Array, means: Array, variances: Array) -> Marginals:
    good = jnp.isfinite(means) & jnp.isfinite(variances)
    means, variances = jnp.where(good, means, 0), jnp.where(good, variances, 0)
    return Marginals(jnp.where(good, log_weights[None], -jnp.inf), means, safe_sqrt(variances))


def _marginals(joint: Joint) -> Marginals:
    variances = diagonal(jnp.moveaxis(joint.covs, -1, 0)).T
    return _defined(safe_log(joint.weights), joint.means, variances)


class LinearReading(Reading):
    """y = H x + d + N(0, R), in closed form."""

    def __init__(self, posterior: Posterior, H: Array, d: Array, R: Array) -> None:
        self.posterior, self.H, self.d, self.R = posterior, H, d, R

    def joint(self) -> Joint:
        gaussians = self.posterior._gaussians()
        roots = jnp.einsum("mn,ndc->mdc", self.H, gaussians.roots)
        covs = jnp.einsum("adc,bdc->abc", roots, roots) + self.R[:, :, None]
        return Joint(gaussians.weights, mm(self.H, gaussians.means) + self.d[:, None], covs)

    def marginals(self) -> Marginals:
        return _marginals(self.joint())

    def sample(self, key: Array, count: int) -> Array:
        first, second = jax.random.split(key)
        noise = mm(jax.random.normal(second, (count, len(self.d))), cholesky(self.R).T)
        return mm(self.posterior._sample(first, count), self.H.T) + self.d[None] + noise


class NonlinearReading(Reading):
    """y = s h(x) + N(0, s R), by quadrature over the state."""

    def __init__(
        self, posterior: Posterior, observation: Additive, interval: Interval, most: int
    ) -> None:
        self.posterior, self.observation, self.interval = posterior, observation, interval
        self.most = most

    def _given(self, points: Array) -> tuple[Array, Array]:
        """The row's mean (m, N) and its noise (m, m, N) or (m, m, 1), at points (n, N)."""
        _, gap, t, u, _ = self.interval
        signals = self.observation.signals(points, t, u)
        at = points if self.observation.has_state_noise else points[:, :1]
        covs = over_points(lambda x: self.observation.cov_at(len(signals), t, u, x), at)
        exposure = _exposure(self.observation, gap)
        return exposure * signals, exposure * covs

    def _difference(self, points: Array, others: Array) -> Array:
        return self.observation.space.minus(self._given(points)[0], self._given(others)[0])

    def joint(self) -> Joint:
        if self.posterior._wide:
            points, weights = nodes.for_moments(
                self.posterior._gaussians(), self._difference, self.most
            )
        else:
            points, weights = self.posterior._rule()
            points = points.T
        means, covs = self._given(points)
        good = jnp.isfinite(means).all(0) & jnp.isfinite(covs).all((0, 1))
        covs = jnp.where(jnp.isfinite(covs), covs, 0)
        return Joint(jnp.where(good, weights, 0), jnp.where(good[None], means, 0), covs)

    def _over(self, gaussians: WeightedGaussians) -> Marginals:
        """The mean and the deviation of every channel within each Gaussian, by cubature."""
        n, d, _ = gaussians.roots.shape
        steps = (
            d**0.5 * jnp.concatenate([gaussians.roots, -gaussians.roots], 1)
            if d
            else jnp.zeros((n, 1, 1))
        )
        means, covs = jax.vmap(self._given, 1)(gaussians.means[:, None] + steps)
        offsets = self.observation.space.minus(means, means[:1], 1)
        shift, noise = offsets.mean(0), diagonal(jnp.moveaxis(covs.mean(0), -1, 0)).T
        variances = ((offsets - shift[None]) ** 2).mean(0) + noise
        return _defined(gaussians.log_weights, means[0] + shift, variances)

    def marginals(self) -> Marginals:
        gaussians = self.posterior._gaussians()
        if not self.posterior._wide:
            return self._over(gaussians)
        directions = nodes.gradient_directions(gaussians, self._difference)
        m = directions.shape[1]

        def channel(j: Array) -> Marginals:
            each = self._over(nodes.sliced(gaussians, directions[:, j], m))
            return jax.tree.map(lambda a: a[j], each)

        return lax.map(channel, jnp.arange(m))

    def sample(self, key: Array, count: int) -> Array:
        first, second = jax.random.split(key)
        means, covs = self._given(self.posterior._sample(first, count).T)
        roots = jax.vmap(cholesky, -1, -1)(covs)
        return (means + (roots * jax.random.normal(second, means.shape)[None]).sum(1)).T


class SampledReading(Reading):
    """A row that only its `sample` describes, as an even `count` of draws from a fixed key.

    Derivatives follow the draws. Counts don't move with a parameter, so there the weights do.
    """

    def __init__(
        self,
        posterior: Posterior,
        observation: Observation,
        interval: Interval,
        key: Array,
        count: int,
    ) -> None:
        self.posterior, self.observation, self.interval = posterior, observation, interval
        which, within, noise = jax.random.split(key, 3)
        gaussians = posterior._gaussians()
        shares = jnp.cumsum(lax.stop_gradient(gaussians.weights))
        levels = (jnp.arange(count, dtype=float) + 1 - jax.random.uniform(which)) / count
        parent = jnp.searchsorted(shares, shares[-1] * levels)
        half = jax.random.normal(within, (gaussians.roots.shape[1], count // 2))
        xs = gaussians.points(parent, jnp.stack([half, -half], -1).reshape(len(half), count))
        ys = self.rows(noise, xs)
        self.values = ys.reshape(count, -1).astype(float).T
        self.good = jnp.isfinite(self.values).all(0)
        self.counts = ((self.values == jnp.round(self.values)).all(0) | ~self.good).all()
        log_prob = jax.vmap(lambda y, x: observation.log_prob_at(y, x, interval.t, interval.u))
        scores = jnp.where(self.counts, log_prob(lax.stop_gradient(ys), xs), 0)
        self.weights = one_with_slope(gaussians.log_weights[parent] + scores) / count

    def rows(self, key: Array, xs: Array) -> Array:
        """A draw of the row at each of the states (N, n)."""
        keys, (_, _, t, u, _) = jax.random.split(key, len(xs)), self.interval
        return jax.vmap(lambda key, x: self.observation.draw(key, x, t, u))(keys, xs)

    def joint(self) -> Joint:
        weights, m = jnp.where(self.good, self.weights, 0), len(self.values)
        return Joint(weights, jnp.where(self.good[None], self.values, 0), jnp.zeros((m, m, 1)))

    def marginals(self) -> Marginals:
        return _marginals(self.joint())

    def sample(self, key: Array, count: int) -> Array:
        first, second = jax.random.split(key)
        rows = self.rows(second, self.posterior._sample(first, count))
        return rows.reshape(count, len(self.values)).astype(float)


@jax.custom_jvp
def one_with_slope(logs: Array) -> Array:
    """Ones, which change in proportion to exp(logs). The logs themselves are never computed."""
    return jnp.ones_like(logs)


one_with_slope.defjvps(lambda tangent, ones, logs: jnp.where(jnp.isfinite(logs), tangent, 0) * ones)


def _exposure(observation: Additive, gap: Array) -> Any:
    return gap if observation.is_integral else 1.0


def _is_linear(model: Model, u: Any) -> bool:
    observation = model.observation
    if not isinstance(observation, Additive) or observation.has_state_noise:
        return False
    return observation.has_matrix or is_affine(observation.h, model.dim, u)


def is_integrated(model: Any, u: Any) -> bool:
    """Whether a row is an integral whose law is exact given the state at the interval's start."""
    if model.switches or not appends_increments(model):
        return False
    return model.dynamics.has_matrix and _is_linear(model, u)


def of_integral(model: Model, before: Posterior, interval: Interval) -> Reading:
    """An increment that `is_integrated`, by the kernel of the state and its integral together."""
    n, observation, (start, gap, _, u, _) = model.dim, model.observation, interval
    assert isinstance(observation, Additive)
    kernel = increment_kernel(Flow(model.dynamics, n), observation, start, gap, u)[0]
    return LinearReading(before, kernel.A[n:, :n], kernel.b[n:], kernel.Q[n:, n:])


def of_state(
    model: Model, posterior: Posterior, interval: Interval, key: Array, budget: Budget
) -> Reading:
    """The row at the end of an interval, from the distribution of the state there."""
    observation = model.observation
    if not isinstance(observation, Additive):
        return SampledReading(posterior, observation, interval, key, budget.draws)
    if not _is_linear(model, interval.u):
        return NonlinearReading(posterior, observation, interval, budget.nodes)
    _, gap, t, u, _ = interval
    H, d = tangent(lambda x: observation.signal_at(x, t, u), jnp.zeros(model.dim))
    R, s = observation.cov_at(len(d), t, u), _exposure(observation, gap)
    return LinearReading(posterior, s * H, s * d, s * R)
