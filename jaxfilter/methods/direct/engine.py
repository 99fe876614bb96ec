"""The direct method bound to a model.

The posterior is exp(ψ) times a bank of Gaussians. The bank obeys a Kalman filter and never sees
ψ, which enters once in the prior's weights, and then only where moments are read off.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import batch_max
from jaxfilter.core.linalg import mm
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import (
    Estimate,
    ForwardPass,
    Record,
    RecordFiltering,
    Smoothing,
    Tables,
)
from jaxfilter.engine.gaussian import rts
from jaxfilter.engine.gaussian.bank import Bank, advance_exactly, make_bank, moments
from jaxfilter.engine.gaussian.linear import exact_step, prepare_kernels, record_kernels
from jaxfilter.engine.scan import loop
from jaxfilter.gaussian.kalman import Step
from jaxfilter.methods.direct import parallel
from jaxfilter.methods.direct.affinity import bends_nearby
from jaxfilter.methods.direct.points import Points
from jaxfilter.methods.direct.posterior import Image, Source, TiltedPosterior, as_mixture, itself
from jaxfilter.methods.direct.tilt import split, tilt
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Measurement
from jaxfilter.model.priors import Components
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.records.schedule import Interval, Schedule


class Belief(NamedTuple):
    """The bank, and the log of its integral against exp(ψ).

    A `fresh` bank is the prior itself: dividing by exp(ψ) has to wait until t0 is known.
    `rests` are what the bank's means could not hold.
    """

    bank: Bank
    log_mass: Array
    fresh: Array
    rests: Any = None


class DirectEngine(RecordFiltering, Smoothing):
    """`points` is the layout of the prior where it is not kept as Gaussians.

    `noisy` says that every channel is known to have noise, so that no measurement is impossible.
    """

    _static = ("points", "parallel", "noisy")

    def __init__(self, model: Model, points: Points | None, parallel: bool, noisy: bool) -> None:
        self.model = model
        self.points = points
        self.parallel = parallel
        self.noisy = noisy

    @property
    def flow(self) -> Flow:
        """The dynamics, with their dimension."""
        return Flow(self.model.dynamics, self.model.dim)

    @property
    def observation(self) -> Additive:
        """The Sensor or Increments."""
        assert isinstance(self.model.observation, Additive)
        return self.model.observation

    @property
    def running_origin(self) -> bool:
        return not self.parallel

    @property
    def stepwise(self) -> bool:
        return not self.parallel

    def resume(self, belief: Belief) -> Belief:
        if belief.rests is None:
            return belief._replace(rests=jnp.zeros_like(belief.bank.means))
        return belief

    def init(self) -> Belief:
        prior = self.model.prior
        if self.points is not None:
            return self.resume(Belief(self.points.bank(prior), jnp.zeros(()), jnp.array(True)))
        assert isinstance(prior, Components)
        log_weights, means, covs = prior.components()
        bank = make_bank(log_weights, means, covs[:1] if self.flow.gauged else covs)
        return self.resume(Belief(bank, jnp.zeros(()), jnp.array(True)))

    def prepare(self, schedule: Schedule) -> Tables:
        return prepare_kernels(self.flow, self.observation, schedule)

    def predict(
        self, shared: Any, row: Any, belief: Belief, interval: Interval
    ) -> tuple[Belief, Interval]:
        # Forming the predicted covariance would round away what a diffuse prior leaves of Q.
        return belief, interval

    def update(
        self, shared: Any, row: Any, prediction: Any, measurement: Measurement
    ) -> tuple[Belief, Estimate]:
        belief, interval = prediction
        rows, intervals, measurements = take((row, interval, measurement), None)
        record = Record(Tables(shared, rows), belief, intervals, measurements)
        belief, estimates, _ = self.filter_record(record, False)
        return belief, take(estimates, 0)

    def step_at(self, table: Any, row: tuple[Array, Measurement]) -> Step:
        """The linear step of a kernel's index and a measurement."""
        return exact_step(self.flow, self.observation, take(table, row[0]), row[1])

    def read_off(self, belief: Belief, step: Step, t: Array) -> tuple[Belief, Estimate]:
        """One step, and the moments after it."""
        bank, rests, gained = advance_exactly(belief.bank, belief.rests, step, self.noisy)
        tilted = tilt(self.flow, t, bank.log_weights, bank.means, bank.covs)
        status = tilted.status
        if self.points is not None:
            status |= self.points.status(tilted.log_weights)
        mean, cov = moments(tilted.log_weights, bank.means + tilted.shifts, tilted.covs)
        estimate = Estimate(mean, cov, gained + (tilted.log_mass - belief.log_mass), status)
        return Belief(bank, tilted.log_mass, belief.fresh, rests), estimate

    def filter_record(self, record: Record, keep: bool) -> ForwardPass:
        tables, belief, intervals, measurements, steps = record
        table, (index, status) = record_kernels(self.flow, self.observation, tables, intervals)
        bank = belief.bank
        if self.flow.gauged:
            gauge = self.flow.gauge(bank.means[0], intervals.start[0], None)[None]
            bank = bank._replace(log_weights=bank.log_weights - jnp.where(belief.fresh, gauge, 0))
        belief = Belief(bank, belief.log_mass, jnp.array(False), belief.rests)

        def run(seen: Array) -> ForwardPass:
            way = _in_parallel if self.parallel else partial(_in_turn, steps=steps)
            passed = way(self, table, belief, (index, measurements._replace(seen=seen)), keep)
            # Flat arrays leave the branch in the result's own layout, which saves a copy.
            return passed._replace(estimates=jax.tree.map(jnp.ravel, passed.estimates))

        if steps is None:
            # Covariances depend on the data only through what is missing. Where a whole batch
            # agrees on that, this mask is not batched, and so they are computed once.
            common = batch_max(measurements.seen)
            differs = batch_max((measurements.seen != common).any())
            passed = lax.cond(differs, lambda: run(measurements.seen), lambda: run(common))
        else:
            passed = run(measurements.seen)
        mean, cov, *rest = passed.estimates
        n = self.flow.n
        estimates = Estimate(mean.reshape(-1, n), cov.reshape(-1, n, n), *rest)
        bent = bends_nearby(
            *lax.stop_gradient((self.model, intervals, estimates.mean, estimates.cov))
        )
        status |= estimates.status | flag(bent, Status.OUT_OF_CLASS)
        # Outside the scan, so that the status of a batch stays shared inside it.
        status |= flag(estimates.log_likelihood == -jnp.inf, Status.OUT_OF_REACH)
        terms = jnp.where(bent, -jnp.inf, estimates.log_likelihood)
        return passed._replace(estimates=estimates._replace(log_likelihood=terms, status=status))

    def _blur(self, log_weights: Array, means: Array, covs: Array) -> Array:
        if self.points is None:
            return jnp.zeros_like(covs[0])
        return self.points.blur(log_weights, means, covs[0])

    def _source(self, bank: Bank, t: Array) -> Source:
        return Source(self.flow, t, bank.log_weights[0], bank.means[0], bank.covs[0])

    def posterior(self, belief: Belief, interval: Interval) -> Posterior:
        parts = (belief.bank.log_weights, belief.bank.means, belief.bank.covs)
        if not self.flow.gauged:
            return MixturePosterior(*parts, self._blur(*parts))
        return TiltedPosterior(self._source(belief.bank, interval.t), None, self._blur(*parts))

    def _forward(self, record: Record) -> tuple[Any, tuple[Any, ...]]:
        """A pass that keeps its beliefs, and what `rts` needs to take the steps again."""
        tables = record_kernels(self.flow, self.observation, record.tables, record.intervals)
        rows = (tables.rows[0], record.measurements)
        passed = self.filter_record(record._replace(tables=tables), True)
        return passed, (partial(self.step_at, tables.shared), rows, record.steps)

    def smooth(self, record: Record, keep: bool) -> tuple[Belief, Estimate, Posterior | None]:
        (belief, estimates, beliefs), rows = self._forward(record)
        last, t = belief.bank, record.intervals.t[record.last]
        tilted = tilt(self.flow, t, last.log_weights, last.means, last.covs)

        def body(carry: Any, back: rts.Back, row: Any) -> Any:
            shifts, covs, image = carry
            if image is not None:
                offsets, G, rest = image
                G = mm(back.G[0], G)
                image = rts.pull_shifts(back, offsets), G, rts.pull_covs(back, rest)
            return rts.pull_shifts(back, shifts), rts.pull_covs(back, covs), image

        def report(carry: Any, bank: Bank) -> Any:
            shifts, covs, image = carry
            parts = (tilted.log_weights, bank.means + shifts, covs)
            if image is None:
                posterior = MixturePosterior(*parts, self._blur(*parts)) if keep else None
                return moments(*parts), posterior
            image = Image((bank.means + image[0])[0], image[1], image[2][0])
            return moments(*parts), TiltedPosterior(
                self._source(last, t), image, self._blur(*parts)
            )

        image = None
        if keep and self.flow.gauged:
            image = jnp.zeros_like(last.means), jnp.eye(self.flow.n), jnp.zeros_like(last.W)
        (mean, cov), posteriors = rts.look_back(
            body,
            report,
            (tilted.shifts, tilted.covs, image),
            beliefs.bank,
            *rows,
        )
        return belief, estimates._replace(mean=mean, cov=cov), posteriors

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        (belief, estimates, beliefs), rows = self._forward(record)
        last, (end_key, path_key) = belief.bank, jax.random.split(key)
        if self.flow.gauged:
            source = self._source(last, record.intervals.t[record.last])
            pieces = split(*source, filled=True)
            centred = itself(source)._replace(offsets=jnp.zeros_like(source.means))
            shifted = as_mixture(pieces, centred)
            group, piece = shifted.draw(end_key, count)[0]
            which = group, piece // pieces.log_weights.shape[1]
            deviations = shifted._sample(end_key, count)
        else:
            end = MixturePosterior(last.log_weights, last.means, last.covs)
            which, deviations = end.draw(end_key, count)
        paths = rts.draw_paths(path_key, which, deviations, beliefs.bank, *rows)
        return paths, estimates


@partial(jax.jit, static_argnames="keep")
def _in_turn(
    engine: DirectEngine, table: Any, belief: Belief, rows: Any, keep: bool, steps: Any = None
) -> ForwardPass:
    def one(belief: Belief, row: tuple[Array, Measurement]) -> tuple[Belief, Any]:
        belief, estimate = engine.read_off(belief, engine.step_at(table, row), row[1].t)
        return belief, (estimate, belief if keep else None)

    last, outputs = loop(one, belief, rows, steps)
    return ForwardPass(last, *outputs)


@partial(jax.jit, static_argnames="keep")
def _in_parallel(
    engine: DirectEngine, table: Any, belief: Belief, rows: Any, keep: bool
) -> ForwardPass:
    # A kernel's J cannot hold what little a diffuse prior says, so the first steps go in turn.
    head = 2 * engine.flow.n
    first = _in_turn(engine, table, belief, take(rows, slice(head)), keep)
    if len(rows[0]) <= head:
        return first
    rows = take(rows, slice(head, None))
    steps = jax.vmap(partial(engine.step_at, table))(rows)
    scanned = parallel.banks_after(first.belief.bank, steps)
    before = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b[:-1]]), first.belief.bank, scanned
    )

    # One more step from each bank gives that step's likelihood, which a record's c would not hold.
    def one(row: tuple[Bank, Step, Array]) -> tuple[Belief, Estimate]:
        return engine.read_off(engine.resume(Belief(row[0], jnp.zeros(()), belief.fresh)), *row[1:])

    inputs = (before, steps, rows[1].t)
    beliefs, estimates = lax.map(one, inputs, batch_size=8 if engine.flow.gauged else len(rows[0]))
    masses = jnp.concatenate([first.belief.log_mass[None], beliefs.log_mass[:-1]])
    lost = jax.vmap(parallel.disagree)(*lax.stop_gradient((scanned, beliefs.bank)))
    estimates = estimates._replace(
        log_likelihood=estimates.log_likelihood - masses,
        status=estimates.status | flag(lost, Status.PRECISION),
    )
    later = (estimates, beliefs if keep else None)
    joined = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), tuple(first[1:]), later)
    return ForwardPass(take(beliefs, -1), *joined)
