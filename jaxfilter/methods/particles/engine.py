"""The bootstrap filter's step, and its backward passes."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.indexing import sum_by_index
from jaxfilter.core.linalg import mm, safe_log
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import (
    Estimate,
    ForwardPass,
    Predictive,
    Record,
    Smoothing,
    Step,
    Tables,
)
from jaxfilter.engine.draws import Sampler, sampler_for
from jaxfilter.engine.far_modes import may_be_heavy
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.methods.particles import shifts
from jaxfilter.methods.particles.ancestry import (
    ancestors,
    backward_step,
    coalescence,
    draw_indices,
    shares_of,
)
from jaxfilter.methods.particles.cloud import (
    Cloud,
    inherited_errors,
    mean_errors,
    moments,
    pick_regime,
    rms_error,
)
from jaxfilter.methods.particles.jitter import accumulated_errors, jittered
from jaxfilter.methods.particles.scores import (
    CloudContext,
    draw_prior,
    draw_step,
    tangent_of,
)
from jaxfilter.model.switching import AnyModel
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.curved import on_space
from jaxfilter.posteriors.particles import ParticlePosterior
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval, Schedule

if TYPE_CHECKING:
    from jaxfilter.methods.particles.method import Particles

FEWEST_PATHS = 512  # the fewest that are sampled, to estimate how far paths have coalesced


class Offspring(NamedTuple):
    """The prediction: for each regime, the moved points (n, N) and their log weights (N,).

    `source` is the cloud before the move and after any resampling, with the next key. `parents`
    (N,) index the cloud before resampling.
    """

    points: list[Array]
    log_weights: list[Array]
    parents: Array
    source: Cloud
    status: Array


def _draw_regimes(key: Array, log_weights: Array) -> tuple[Array, Array]:
    """A regime drawn for each particle from log weights (K, N), and its total log weight."""
    fixed = lax.stop_gradient(log_weights)
    top = jnp.where(fixed.max(0) > -jnp.inf, fixed.max(0), 0)
    cumulative = jnp.cumsum(jnp.exp(fixed - top[None]), 0)
    levels = jax.random.uniform(key, top.shape)
    rows = (cumulative[:-1] <= (levels * cumulative[-1])[None]).sum(0, dtype=jnp.int32)
    return rows, top + safe_log(cumulative[-1]) + tangent_of(pick_regime(rows, list(log_weights)))


class Bootstrap(Smoothing):
    """`Particles` bound to a model.

    If `scored`, derivatives are shared between the points and their weights, as in `scores`.
    Otherwise they all go through the points, as sampled paths need.
    """

    _static = ("scored",)

    def __init__(self, model: AnyModel, method: "Particles") -> None:
        self.model = model
        self.method = method
        self.scored = True

    @property
    def _samplers(self) -> list[Sampler]:
        return [sampler_for(part.dynamics, part.dim) for part in self.model.models]

    @property
    def _least_ess(self) -> float:
        """The effective sample size under which a step is degenerate."""
        return min(2 + self.method.count**0.5 / 4, 50)

    def _degeneracy(self, share: Array) -> Array:
        """`DEGENERATE` if 1 / share, a number of independent particles, is too small."""
        return flag(share > 1 / self._least_ess, Status.DEGENERATE)

    @property
    def estimates_error(self) -> bool:
        return True

    def init(self) -> Cloud:
        model, count = self.model, self.method.count
        key, first = jax.random.split(self.method.key)
        keys = jax.random.split(first, count)
        drawn, scores = zip(*(draw_prior(part.prior, keys) for part in model.models), strict=True)
        points, log_weights, regimes = drawn[0], scores[0] - float(np.log(count)), None
        if model.switches:
            key, which = jax.random.split(key)
            log_initial = safe_log(model.initial_probabilities()) - float(np.log(count))
            regimes, log_weights = _draw_regimes(which, log_initial[:, None] + jnp.stack(scores))
            points = pick_regime(regimes, list(drawn))
        effective, bits = jnp.full((), count, float), jax.random.key_data(key)
        points, errors = model.space.canonical(points), jnp.zeros(model.dim)
        cloud = Cloud(points, log_weights, effective, bits, regimes, errors, jnp.zeros(()))
        return cloud._replace(shift=shifts.unknown(model.dim))

    def prepare(self, schedule: Schedule) -> Tables:
        shared, rows = zip(*(sampler.prepare(schedule) for sampler in self._samplers), strict=True)
        log_transition = None
        if self.model.switches:
            log_transition = safe_log(jax.vmap(self.model.transition_over)(schedule.intervals.gap))
        return Tables(shared, (rows, log_transition))

    def _resample(self, key: Array, belief: Cloud) -> tuple[Cloud, Array]:
        count, space = self.method.count, self.model.space
        weights = jnp.exp(lax.stop_gradient(belief.log_weights))
        parents = ancestors(key, weights)
        points = belief.points.at[:, parents].get(mode="clip")
        log_weights = tangent_of(belief.log_weights[parents]) - float(np.log(count))
        if self.method._jitters:
            width = jnp.asarray(self.method.jitter, float)
            points, scores = jittered(jax.random.fold_in(key, 1), points, belief, width, space)
            log_weights += scores
        regimes = take(belief.regimes, parents)
        return belief._replace(points=points, log_weights=log_weights, regimes=regimes), parents

    def predict(self, shared: Any, row: Any, belief: Cloud, interval: Interval) -> Offspring:
        key, choice, noise = jax.random.split(self.method.key_from(belief.bits), 3)
        (rows, log_transition), count, space = row, self.method.count, self.model.space
        informed = jnp.fmax(belief.informed, 1 - belief.effective / count)
        belief = belief._replace(bits=jax.random.key_data(key), informed=informed)
        depleted = belief.effective < self.method.threshold * count
        kept = belief, jnp.arange(count, dtype=jnp.int32)
        cloud, parents = when(
            depleted & (interval.gap > 0), lambda: self._resample(choice, belief), kept
        )
        context = CloudContext(jnp.exp(lax.stop_gradient(cloud.log_weights)), informed, space)
        points, log_weights, status = [], [], jnp.int32(0)
        for k, sampler in enumerate(self._samplers):
            step, before = (noise, shared[k], rows[k], cloud.points, interval), cloud.log_weights
            if self.scored:
                moved, scores, flags = draw_step(sampler, *step, context)
                before += scores
            else:
                moved, flags = sampler.move(*step)
            if log_transition is not None:
                before += log_transition[:, k][cloud.regimes]
                # A regime's functions need not be finite at particles that cannot switch to it.
                moved = jnp.where((before > -jnp.inf)[None], moved, cloud.points)
            points.append(space.canonical(moved))
            log_weights.append(before)
            status |= flags
        return Offspring(points, log_weights, parents, cloud, status)

    def update(
        self, shared: Any, row: Any, prediction: Offspring, measurement: Any
    ) -> tuple[Cloud, Estimate]:
        views = per_regime(measurement)
        parts = zip(self.model.models, views, prediction.points, strict=True)
        likelihoods = jnp.concatenate([m.observation.log_likelihood(y, x) for m, y, x in parts])
        before = jnp.concatenate(prediction.log_weights)
        joint = jnp.where(before > -jnp.inf, before + likelihoods, -jnp.inf)
        # A maximum may skip NaN, so NaN is made the largest value.
        peak = lax.stop_gradient(jnp.where(jnp.isnan(joint), jnp.inf, joint).max())
        usable = jnp.isfinite(peak)
        shifted = jnp.where(usable, joint - peak, before)
        weights = jnp.exp(shifted)
        total = weights.sum()
        points = jnp.concatenate(prediction.points, 1)
        source, space = prediction.source, self.model.space
        mean, cov = moments(points, weights, space)
        errors = mean_errors(points, weights.reshape(len(views), -1), mean, cov, space)
        log_weights, bits, regimes, probs = shifted - jnp.log(total), source.bits, None, None
        if self.model.switches:
            key, which = jax.random.split(self.method.key_from(bits))
            regimes, log_weights = _draw_regimes(which, log_weights.reshape(len(views), -1))
            points, bits = pick_regime(regimes, prediction.points), jax.random.key_data(key)
            weights = weights.reshape(len(views), -1)
            probs, weights = weights.sum(1) / total, weights.sum(0)
        errors = jnp.maximum(errors, inherited_errors(source.errors, points))
        if self.method._jitters:
            errors = jnp.maximum(errors, accumulated_errors(source, points, weights / total, space))
        effective = lax.stop_gradient(total**2 / mm(weights, weights))
        seen = jnp.stack([view.seen.any() for view in views]).any()
        term = jnp.where(seen, jnp.where(usable, peak + jnp.log(total), -jnp.inf), 0)
        status = (
            prediction.status
            | flag(peak == -jnp.inf, Status.OUT_OF_REACH)
            | flag(peak == jnp.inf, Status.NOT_FINITE)
            | flag(effective < self._least_ess, Status.DEGENERATE)
            | self._degeneracy(errors.max() ** 2)
        )
        estimate, shift = Estimate(mean, cov, term, status, rms_error(errors), probs), source.shift
        if any(may_be_heavy(part.observation) for part in self.model.models):
            shift = select(seen, self._test_shift(shift, views, points, estimate), shift)
            estimate = estimate._replace(status=status | flag(shift.fails, Status.OUT_OF_REACH))
        cloud = Cloud(points, log_weights, effective, bits, regimes, errors, source.informed, shift)
        return cloud, estimate

    def _test_shift(
        self, test: shifts.ShiftTest, views: Any, points: Array, estimate: Estimate
    ) -> shifts.ShiftTest:
        model, views, points, estimate = lax.stop_gradient((self.model, views, points, estimate))
        space = model.space

        def score(x: Array) -> Array:
            x, pairs = (
                space.placed(x, estimate.mean[:, None]),
                zip(model.models, views, strict=True),
            )
            each = jnp.stack([part.observation.log_likelihood(y, x) for part, y in pairs])
            return jax.nn.logsumexp(each, 0) - float(np.log(len(each)))

        local = space.local(points, estimate.mean[:, None])
        predicted = space.flat.mean(jnp.full(points.shape[1], 1 / points.shape[1]), local)
        centred = estimate._replace(mean=space.centred(estimate.mean))
        return shifts.advanced(test, score, predicted, centred)

    def posterior(self, belief: Cloud, interval: Interval) -> Posterior:
        return on_space(ParticlePosterior(belief.points, belief.log_weights), self.model.space)

    def predictive(self, shared: Any, step: Step) -> Predictive:
        log_weights = jnp.maximum(jnp.stack(step.prediction.log_weights), NEVER)
        masses = jax.nn.logsumexp(log_weights, 1)
        within = jax.nn.log_softmax(log_weights, 1)
        posteriors = jax.vmap(ParticlePosterior)(jnp.stack(step.prediction.points), within)
        return Predictive(jax.nn.log_softmax(masses), on_space(posteriors, self.model.space))

    def _forward(self, record: Record) -> ForwardPass:
        """A pass that keeps each step's cloud, and the parents of its points."""
        return self.filter_record(record, lambda step: (step.after, step.prediction.parents))

    def _backward(
        self, key: Array, ends: Array, record: Record, clouds: Cloud, parents: Array
    ) -> Array:
        """The particles (T, M) through which paths pass, given those (M,) at which they end."""
        engine, (tables, _, intervals, *_), clouds = lax.stop_gradient((self, record, clouds))

        def step(later: Array, inputs: Any) -> tuple[Array, Array]:
            t, key, (rows, log_transition), interval = inputs
            earlier, after = take(clouds, t - 1), clouds.points[t][:, later]
            regimes = None if log_transition is None else clouds.regimes[t][later]
            densities = [
                sampler.log_density(tables.shared[k], rows[k], interval, self.model.space)
                for k, sampler in enumerate(engine._samplers)
            ]

            def log_density(which: Array) -> Array:
                before, unknown = earlier.points[:, which], jnp.full(len(which), -jnp.inf)
                each = [unknown if f is None else f(after, before) for f in densities]
                if regimes is None:
                    return each[0]
                return pick_regime(regimes, each) + log_transition[earlier.regimes[which], regimes]

            chosen = parents[t][later]
            if any(densities):
                moved = backward_step(key, jnp.exp(earlier.log_weights), chosen, log_density)
                chosen = jnp.where(interval.gap > 0, moved, chosen)
            return chosen, chosen

        steps = len(parents)
        rows = (jnp.arange(steps), jax.random.split(key, steps), tables.rows, intervals)
        return record.scan_back(step, ends, take(rows, slice(1, None)), ends)

    def smooth(self, record: Record, keep: bool) -> tuple[Cloud, Estimate, Posterior | None]:
        last, filtered, (clouds, parents) = self._forward(record)
        count, regimes = self.method.count, jnp.arange(len(self.model.models), dtype=jnp.int32)
        which, key = jax.random.split(self.method.key_from(last.bits))
        weights, space = jnp.exp(last.log_weights), self.model.space
        ends = ancestors(which, lax.stop_gradient(weights))
        paths = self._backward(key, ends, record, clouds, parents)

        def sum_to_parents(later: Array, parents: Array) -> tuple[Array, Array]:
            return (sum_by_index(later, parents, count),) * 2

        # A score is summed along a particle's own ancestors, so derivatives follow those alone.
        ancestral = record.scan_back(sum_to_parents, weights, parents[1:], weights)

        def summary(cloud: Cloud, shares: Array) -> tuple[Array, Array, Any]:
            probs = None
            if cloud.regimes is not None:
                probs = jnp.where(cloud.regimes[None] == regimes[:, None], shares[None], 0).sum(1)
                probs /= probs.sum()
            return *moments(cloud.points, shares, space), probs

        def report(row: tuple[Cloud, Estimate, Array, Array, Array]) -> tuple[Estimate, Array]:
            cloud, forward, indices, ancestral_weights, is_last = row
            shares = shares_of(indices, count)
            mean, cov, probs = jax.tree.map(
                lambda value, other: lax.stop_gradient(value) + tangent_of(other),
                summary(cloud, shares),
                summary(cloud, ancestral_weights),
            )
            errors = mean_errors(cloud.points, shares[None], mean, cov, space)
            # Where the paths have coalesced, their scatter underestimates the error.
            errors = jnp.maximum(jnp.where(cloud.errors > 0, mm(shares, shares) ** 0.5, 0), errors)
            errors = jnp.maximum(errors, inherited_errors(cloud.errors, cloud.points))
            status = forward.status | self._degeneracy(errors.max() ** 2)
            smoothed = Estimate(mean, cov, forward.log_likelihood, status, rms_error(errors), probs)
            return select(is_last, (forward, cloud.log_weights), (smoothed, safe_log(shares)))

        rows = (clouds, filtered, paths, ancestral, jnp.arange(len(paths)) == record.last)
        smoothed, log_weights = record.map(report, rows)
        posteriors = self.posterior(clouds._replace(log_weights=log_weights), record.intervals)
        return last, smoothed, posteriors if keep else None

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        last, filtered, (clouds, parents) = self._replace(scored=False)._forward(record)
        # The filter may have been given this same key.
        which, key = jax.random.split(jax.random.fold_in(key, last.bits[0]))
        weights = jnp.exp(lax.stop_gradient(last.log_weights))
        ends = draw_indices(which, weights, max(count, FEWEST_PATHS))
        paths = self._backward(key, ends, record, clouds, parents)
        coalesced = record.map(
            lambda at: coalescence(shares_of(at, len(weights)), len(ends)), paths
        )
        degenerate = self._degeneracy(coalesced)
        drawn = jnp.take_along_axis(clouds.points, paths[:, None, :count], 2)
        return drawn.transpose(2, 0, 1), filtered._replace(status=filtered.status | degenerate)
