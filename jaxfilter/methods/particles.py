"""The bootstrap particle filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import mixture_moments, wrap
from jaxfilter.core.control import when
from jaxfilter.core.linalg import mm, safe_log, symmetrize
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.ancestry import ancestors, coincidence, draw_indices, shares_of, step_back
from jaxfilter.engine.contract import Engine, Estimate, Method, Record, Smoothing, Tables
from jaxfilter.engine.draws import KernelSampler, Sampler, sampler_for
from jaxfilter.engine.scan import each_row, loop, loop_back
from jaxfilter.model import arguments
from jaxfilter.model.flow import Flow
from jaxfilter.model.keys import as_key
from jaxfilter.model.model import Model
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.particles import ParticlePosterior
from jaxfilter.posteriors.wrapped import on_circle
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval, Schedule

FEWEST_PATHS = 512  # that are traced back, to tell whether they share too few particles


class Particles(Method):
    """A bootstrap particle filter, for any dynamics that `simulate` can draw from.

    It is a baseline: its error falls as 1 / √count, and its gradients are noisy. It draws
    transitions in antithetic pairs and resamples systematically. `Status.DEGENERATE` marks a step
    whose effective sample size is below 2 + √count / 4, or 50 if that is less.

    Under `Switching` each particle tries every regime and keeps one. `smooth` and `sample_paths`
    sample backwards at a cost linear in `count`, and hold every step's particles. Where noise is
    singular, or a diffusion takes substeps, paths follow their ancestors, and `DEGENERATE` marks
    the steps where too few are left. Their derivatives leave out the choice of particles.

    Args:
        count: The number of particles.
        key: A JAX random key. The same key gives the same result.
        threshold: Resample once the effective sample size is below this share of `count`.
    """

    _static = ("count", "_generator")
    _angles = True
    _switching = True

    def __init__(self, count: int, key: Array, threshold: float = 0.5) -> None:
        self.count = arguments.count(count, "count")
        if not 0 <= threshold <= 1:
            raise ValueError(f"`threshold` must lie between 0 and 1, got {threshold}.")
        self.threshold = np.asarray(threshold, float)
        key = as_key(key)
        # As plain integers, a State can be selected, compared and saved like any other.
        self._bits = jax.random.key_data(key)
        self._generator = jax.random.key_impl(key)

    @property
    def key(self) -> Array:
        """The random key."""
        return self._wrap(self._bits)

    def _wrap(self, bits: Array) -> Array:
        return jax.random.wrap_key_data(bits, impl=self._generator)

    def _for_run(self, index: Array) -> "Particles":
        return self._replace(_bits=jax.random.key_data(jax.random.fold_in(self.key, index)))

    def _flow(self, model: Model) -> Flow | None:
        sampler = sampler_for(model.dynamics, model.dim)
        return sampler.flow if isinstance(sampler, KernelSampler) else None

    def _engine(self, model: AnyModel, schedule: Schedule | None) -> Engine:
        return Bootstrap(model, self)


class Cloud(NamedTuple):
    """Points (n, N), their normalised log weights, the effective sample size and a key's bits.

    Under `Switching`, `regimes` holds that of each point.
    """

    points: Array
    log_weights: Array
    effective: Array
    bits: Array
    regimes: Any = None


class Prediction(NamedTuple):
    """For each regime, the points (n, N) that it moved and their log weights (N,)."""

    points: list[Array]
    log_weights: list[Array]
    parents: Array
    bits: Array
    status: Array


@jax.custom_jvp
def _tangent_of(value: Array) -> Array:
    """Zero, with the derivative of `value`. It keeps the score consistent across resampling."""
    return jnp.zeros_like(value)


_tangent_of.defjvps(lambda tangent, *_: tangent)


def _choose(key: Array, log_weights: Array) -> tuple[Array, Array]:
    """A row for each column of log weights (K, N), and the log weight of the whole column."""
    fixed = lax.stop_gradient(log_weights)
    top = jnp.where(fixed.max(0) > -jnp.inf, fixed.max(0), 0)
    running = jnp.cumsum(jnp.exp(fixed - top[None]), 0)
    levels = jax.random.uniform(key, top.shape)
    rows = (running[:-1] <= (levels * running[-1])[None]).sum(0, dtype=jnp.int32)
    return rows, top + safe_log(running[-1]) + _tangent_of(_pick(rows, list(log_weights)))


def _pick(regimes: Array, each: list[Array]) -> Array:
    """The entries of each particle's own regime, from arrays whose last axis is over particles."""
    return lax.select_n(jnp.broadcast_to(regimes, each[0].shape), *each)


class Bootstrap(Smoothing):
    """`Particles` bound to a model."""

    def __init__(self, model: AnyModel, method: Particles) -> None:
        self.model = model
        self.method = method

    @property
    def _samplers(self) -> list[Sampler]:
        return [sampler_for(part.dynamics, part.dim) for part in self.model.models]

    @property
    def _fewest(self) -> float:
        """The effective sample size under which a step is degenerate."""
        return min(2 + self.method.count**0.5 / 4, 50)

    def _even(self, points: Array, bits: Array) -> Cloud:
        count = self.method.count
        return Cloud(
            points, jnp.full(count, -np.log(count), float), jnp.full((), count, float), bits
        )

    def init(self) -> Cloud:
        model, count = self.model, self.method.count
        key, first = jax.random.split(self.method.key)
        keys = jax.random.split(first, count)
        drawn = [
            wrap(jax.vmap(lambda key, m=m: m.prior.draw(key), out_axes=1)(keys), model.angles)
            for m in model.models
        ]
        if not isinstance(model, Switching):
            return self._even(drawn[0], jax.random.key_data(key))
        key, which = jax.random.split(key)
        chances = safe_log(model.initial_probabilities()) - float(np.log(count))
        regimes, log_weights = _choose(which, jnp.repeat(chances[:, None], count, 1))
        cloud = self._even(_pick(regimes, drawn), jax.random.key_data(key))
        return cloud._replace(log_weights=log_weights, regimes=regimes)

    def prepare(self, schedule: Schedule) -> Tables:
        shared, rows = zip(*(sampler.prepare(schedule) for sampler in self._samplers), strict=True)
        chain = None
        if isinstance(self.model, Switching):
            chain = safe_log(jax.vmap(self.model.transition_over)(schedule.intervals.gap))
        return Tables(shared, (rows, chain))

    def predict(self, shared: Any, row: Any, belief: Cloud, interval: Interval) -> Prediction:
        key, choice, noise = jax.random.split(self.method._wrap(belief.bits), 3)
        rows, chain = row

        def resample() -> tuple[Cloud, Array]:
            parents = ancestors(choice, jnp.exp(lax.stop_gradient(belief.log_weights)))
            cloud = self._even(belief.points.at[:, parents].get(mode="clip"), belief.bits)
            log_weights = cloud.log_weights + _tangent_of(belief.log_weights[parents])
            regimes = take(belief.regimes, parents)
            return cloud._replace(log_weights=log_weights, regimes=regimes), parents

        thin = belief.effective < self.method.threshold * self.method.count
        kept = belief, jnp.arange(self.method.count, dtype=jnp.int32)
        cloud, parents = when(thin & (interval.gap > 0), resample, kept)
        points, log_weights, status = [], [], jnp.int32(0)
        for k, sampler in enumerate(self._samplers):
            moved, flags = sampler.move(noise, shared[k], rows[k], cloud.points, interval)
            before = cloud.log_weights
            if chain is not None:
                before += chain[:, k][cloud.regimes]
                # A regime's functions need not be finite where it cannot be reached from.
                moved = jnp.where((before > -jnp.inf)[None], moved, cloud.points)
            points.append(wrap(moved, self.model.angles))
            log_weights.append(before)
            status |= flags
        return Prediction(points, log_weights, parents, jax.random.key_data(key), status)

    def _moments(self, points: Array, weights: Array, total: Array) -> tuple[Array, Array]:
        if self.model.angles:
            return mixture_moments(weights / total, points, None, self.model.angles)
        rough = lax.stop_gradient(mm(points, weights) / total)
        spread = points - rough[:, None]
        shift = mm(spread, weights) / total
        cov = symmetrize(mm(spread * weights[None], spread.T)) / total - jnp.outer(shift, shift)
        return rough + shift, cov

    def update(
        self, shared: Any, row: Any, prediction: Prediction, measurement: Any
    ) -> tuple[Cloud, Estimate]:
        views = per_regime(measurement)
        parts = zip(self.model.models, views, prediction.points, strict=True)
        scores = jnp.concatenate([m.observation.log_likelihood(y, x) for m, y, x in parts])
        before = jnp.concatenate(prediction.log_weights)
        joint = jnp.where(before > -jnp.inf, before + scores, -jnp.inf)
        # A maximum may skip NaN, so NaN is made the largest value.
        peak = lax.stop_gradient(jnp.where(jnp.isnan(joint), jnp.inf, joint).max())
        usable = jnp.isfinite(peak)
        shifted = jnp.where(usable, joint - peak, before)
        weights = jnp.exp(shifted)
        total = weights.sum()
        points = jnp.concatenate(prediction.points, 1)
        mean, cov = self._moments(points, weights, total)
        log_weights, bits, regimes, chances = shifted - jnp.log(total), prediction.bits, None, None
        if isinstance(self.model, Switching):
            key, which = jax.random.split(self.method._wrap(bits))
            regimes, log_weights = _choose(which, log_weights.reshape(len(views), -1))
            points, bits = _pick(regimes, prediction.points), jax.random.key_data(key)
            weights = weights.reshape(len(views), -1)
            chances, weights = weights.sum(1) / total, weights.sum(0)
        effective = lax.stop_gradient(total**2 / mm(weights, weights))
        seen = jnp.stack([view.seen.any() for view in views]).any()
        term = jnp.where(seen, jnp.where(usable, peak + jnp.log(total), -jnp.inf), 0)
        status = (
            prediction.status
            | flag(peak == -jnp.inf, Status.OUT_OF_REACH)
            | flag(peak == jnp.inf, Status.NOT_FINITE)
            | flag(effective < self._fewest, Status.DEGENERATE)
        )
        estimate = Estimate(mean, cov, term, status, regimes=chances)
        return Cloud(points, log_weights, effective, bits, regimes), estimate

    def posterior(self, belief: Cloud, interval: Interval) -> Posterior:
        return on_circle(ParticlePosterior(belief.points, belief.log_weights), self.model.angles)

    def _forward(self, record: Record) -> tuple[Cloud, Any]:
        """The last cloud, and for each step its cloud, the parents of that, and its estimate."""
        tables = record.tables

        def step(belief: Cloud, inputs: Any) -> tuple[Cloud, Any]:
            row, interval, measurement = inputs
            prediction = self.predict(tables.shared, row, belief, interval)
            belief, estimate = self.update(tables.shared, row, prediction, measurement)
            return belief, (belief, prediction.parents, estimate)

        return loop(step, record.belief, record.rows, record.steps)

    def _backward(
        self, key: Array, ends: Array, record: Record, clouds: Cloud, parents: Array
    ) -> Array:
        """The particles (T, M) through which paths pass, given those (M,) at which they end."""
        engine, (tables, _, intervals, *_), clouds = lax.stop_gradient((self, record, clouds))

        def step(later: Array, inputs: Any) -> tuple[Array, Array]:
            t, key, (rows, chain), interval = inputs
            earlier, after = take(clouds, t - 1), clouds.points[t][:, later]
            regimes = None if chain is None else clouds.regimes[t][later]
            densities = [
                sampler.log_density(tables.shared[k], rows[k], interval, self.model.angles)
                for k, sampler in enumerate(engine._samplers)
            ]

            def log_density(which: Array) -> Array:
                before, unknown = earlier.points[:, which], jnp.full(len(which), -jnp.inf)
                each = [unknown if f is None else f(after, before) for f in densities]
                if regimes is None:
                    return each[0]
                return _pick(regimes, each) + chain[earlier.regimes[which], regimes]

            chosen = parents[t][later]
            if any(densities):
                moved = step_back(key, jnp.exp(earlier.log_weights), chosen, log_density)
                chosen = jnp.where(interval.gap > 0, moved, chosen)
            return chosen, chosen

        steps = len(parents)
        rows = (jnp.arange(steps), jax.random.split(key, steps), tables.rows, intervals)
        return loop_back(step, ends, take(rows, slice(1, None)), ends, record.steps)

    def _too_few(self, shares: Array, paths: int) -> Array:
        return flag(coincidence(shares, paths) > 1 / self._fewest, Status.DEGENERATE)

    def smooth(self, record: Record, keep: bool) -> tuple[Cloud, Estimate, Posterior | None]:
        last, (clouds, parents, filtered) = self._forward(record)
        count, regimes = self.method.count, jnp.arange(len(self.model.models), dtype=jnp.int32)
        which, key = jax.random.split(self.method._wrap(last.bits))
        ends = ancestors(which, jnp.exp(lax.stop_gradient(last.log_weights)))
        paths = self._backward(key, ends, record, clouds, parents)

        def report(row: tuple[Cloud, Estimate, Array, Array]) -> tuple[Estimate, Array]:
            cloud, known, passing, is_last = row
            shares = shares_of(passing, count)
            mean, cov = self._moments(cloud.points, shares, shares.sum())
            status = known.status | self._too_few(shares, count)
            smoothed = known._replace(mean=mean, cov=cov, status=status)
            if cloud.regimes is not None:
                chances = jnp.where(cloud.regimes[None] == regimes[:, None], shares[None], 0).sum(1)
                smoothed = smoothed._replace(regimes=chances / chances.sum())
            return select(is_last, (known, cloud.log_weights), (smoothed, safe_log(shares)))

        is_last = jnp.arange(len(paths)) == record.last
        smoothed, log_weights = each_row(report, (clouds, filtered, paths, is_last), record.steps)
        posteriors = self.posterior(clouds._replace(log_weights=log_weights), record.intervals)
        return last, smoothed, posteriors if keep else None

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        last, (clouds, parents, filtered) = self._forward(record)
        # The filter may have been given this same key.
        which, key = jax.random.split(jax.random.fold_in(key, last.bits[0]))
        weights = jnp.exp(lax.stop_gradient(last.log_weights))
        ends = draw_indices(which, weights, max(count, FEWEST_PATHS))
        paths = self._backward(key, ends, record, clouds, parents)
        thin = each_row(
            lambda at: self._too_few(shares_of(at, len(weights)), len(ends)), paths, record.steps
        )
        drawn = jnp.take_along_axis(clouds.points, paths[:, None, :count], 2)
        return drawn.transpose(2, 0, 1), filtered._replace(status=filtered.status | thin)
