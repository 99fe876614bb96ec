"""The direct method bound to a model.

The posterior is exp(ψ) times a bank of Gaussians. The bank obeys a Kalman filter and never sees
ψ, which enters once in the prior's weights, and then only where moments are computed. With no ψ
and one Gaussian, all that is left is a Kalman filter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import batch_max, when
from jaxfilter.core.linalg import mm
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine import rts, transitions
from jaxfilter.engine.contract import (
    Estimate,
    ForwardPass,
    Keep,
    Predictive,
    Record,
    Smoothing,
    Step,
    Tables,
)
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.methods.direct import bank as banks
from jaxfilter.methods.direct import parallel
from jaxfilter.methods.direct.affinity import is_nonlinear_nearby, state_functions
from jaxfilter.methods.direct.bank import KalmanBank, make_bank, moments
from jaxfilter.methods.direct.points import Points
from jaxfilter.methods.direct.posterior import Image, Source, TiltedPosterior, as_mixture, itself
from jaxfilter.methods.direct.tilt import split, tilt
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Measurement
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.records.schedule import Interval, Schedule

T = TypeVar("T")


class DirectBelief(NamedTuple):
    """The bank, and the log of its integral against exp(ψ).

    A `fresh` bank is the prior itself: dividing by exp(ψ) has to wait until t0 is known.
    """

    bank: KalmanBank
    log_mass: Array
    fresh: Array


class DirectPrediction(NamedTuple):
    """The predicted bank, and the `source` that was moved: the last bank times its survival."""

    bank: KalmanBank
    source: KalmanBank
    log_mass: Array
    status: Array


def _sharing_covariances(task: Callable[[Record], T], record: Record) -> T:
    """`task(record)`, with covariances computed once for a batch if its members have the same.

    They depend on the data only through what is missing. Where a whole batch agrees on that, the
    task gets a mask that is not batched.
    """
    if record.padding is not None:  # a padded record is never one of a batch
        return task(record)

    @jax.jit  # traced once for both branches
    def run(seen: Array) -> T:
        return task(record._replace(measurements=record.measurements._replace(seen=seen)))

    def flat(seen: Array) -> T:
        """Flat arrays leave a branch in the result's own layout, which saves a copy."""
        return jax.tree.map(jnp.ravel, run(seen))

    seen = record.measurements.seen
    common = batch_max(seen)
    differ = batch_max((seen != common).any())
    # Reverse mode would fill what the first branch stores with zeros whenever the second is taken.
    found = lax.cond(differ, lambda: jax.checkpoint(flat)(seen), lambda: flat(common))
    return jax.tree.map(lambda a, like: a.reshape(like.shape), found, run.eval_shape(seen))


class DirectEngine(Smoothing):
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
    def running_origin(self) -> bool:
        return not self.parallel

    @property
    def stepwise(self) -> bool:
        return not self.parallel

    def init(self) -> DirectBelief:
        if self.points is not None:
            bank = self.points.bank(self.model.prior)
        else:
            log_weights, means, covs = self.model.prior.components()
            bank = make_bank(log_weights, means, covs[:1] if self.flow.gauged else covs)
        return DirectBelief(bank, jnp.zeros(()), jnp.array(True))

    def prepare(self, schedule: Schedule) -> Tables:
        return transitions.prepare(self.model, schedule)

    def _untilted(self, belief: DirectBelief, t: Array) -> KalmanBank:
        """The bank of a belief that holds at time t, divided by exp(ψ) if it is still the prior."""
        bank = belief.bank
        if not self.flow.gauged:
            return bank
        psi = partial(self.flow.gauge, bank.means[0], t, None)
        gauge = when(belief.fresh, psi, jnp.zeros_like(bank.log_weights[0]))
        return bank._replace(log_weights=bank.log_weights - gauge[None])

    def predict(
        self, shared: Any, row: Any, belief: DirectBelief, interval: Interval
    ) -> DirectPrediction:
        bank = self._untilted(belief, interval.start)
        transition, status = transitions.transition_at(self.model, shared, row, interval)
        source = jax.vmap(banks.survivors, (0, None))(bank, transition.survival)
        predicted = jax.vmap(banks.predict, (0, None))(source, transition)
        return DirectPrediction(predicted, source, belief.log_mass, status)

    def update(
        self, shared: Any, row: Any, prediction: DirectPrediction, measurement: Measurement
    ) -> tuple[DirectBelief, Estimate]:
        channels, y = transitions.affine_channels(self.model, measurement)
        each = partial(banks.update, n=self.model.dim, channels=channels, y=y)
        bank, refuted = jax.vmap(each)(prediction.bank)
        impossible = jnp.array(False) if self.noisy else refuted.all()
        if not self.noisy:
            log_weights = jnp.where(refuted & ~impossible, NEVER, bank.log_weights)
            bank = bank._replace(log_weights=log_weights)
        bank, gained = banks.normalise(bank)
        tilted = tilt(self.flow, measurement.t, bank.log_weights, bank.means, bank.covs)
        status = prediction.status | tilted.status | flag(impossible, Status.OUT_OF_REACH)
        if self.points is not None:
            status |= self.points.status(tilted.log_weights)
        mean, cov = moments(tilted.log_weights, bank.means + tilted.shifts, tilted.covs)
        term = jnp.where(impossible, -jnp.inf, gained + (tilted.log_mass - prediction.log_mass))
        belief = DirectBelief(bank, tilted.log_mass, jnp.array(False))
        return belief, Estimate(mean, cov, term, status)

    def _forward(self, record: Record, keep: Keep | None) -> ForwardPass:
        way = parallel.filter_record if self.parallel else Smoothing.filter_record
        passed = way(self, record, keep)
        if not state_functions(self.model):
            return passed
        mean, cov, terms, status, *_ = passed.estimates
        nonlinear = is_nonlinear_nearby(
            *lax.stop_gradient((self.model, record.intervals, mean, cov))
        )
        terms = jnp.where(nonlinear, -jnp.inf, terms)
        status |= flag(nonlinear, Status.OUT_OF_CLASS)
        return passed._replace(estimates=Estimate(mean, cov, terms, status))

    def filter_record(self, record: Record, keep: Keep | None = None) -> ForwardPass:
        return _sharing_covariances(partial(self._forward, keep=keep), record)

    def _blur(self, log_weights: Array, means: Array, covs: Array) -> Array:
        if self.points is None:
            return jnp.zeros_like(covs[0])
        return self.points.blur(log_weights, means, covs[0])

    def _source(self, bank: KalmanBank, t: Array) -> Source:
        return Source(self.flow, t, bank.log_weights[0], bank.means[0], bank.covs[0])

    def _posterior(self, bank: KalmanBank, t: Array) -> Posterior:
        parts = (bank.log_weights, bank.means, bank.covs)
        if not self.flow.gauged:
            return MixturePosterior(*parts, self._blur(*parts))
        return TiltedPosterior(self._source(bank, t), None, self._blur(*parts))

    def posterior(self, belief: DirectBelief, interval: Interval) -> Posterior:
        return self._posterior(self._untilted(belief, interval.t), interval.t)

    def predictive(self, shared: Any, step: Step) -> Predictive:
        bank, state = banks.normalise(step.prediction.bank)[0], slice(self.model.dim)
        cov = jax.vmap(lambda cov: cov.rows(state))(bank.cov)
        bank = bank._replace(means=bank.means[:, state], cov=cov)
        return Predictive(jnp.zeros(1), take(self._posterior(bank, step.interval.t), None))

    def _kept_for_smoothing(self, step: Step) -> tuple[Array, rts.BackwardKernel]:
        """A step's means, and its backward kernel."""
        n, (y, seen, *_) = self.model.dim, step.measurement

        def kernel(*groups: KalmanBank) -> rts.BackwardKernel:
            before, source, predicted, after = groups
            corrections = after.means - predicted.means[:n]
            corrections += after.compensation - predicted.compensation[:n]
            increments = y[: len(predicted.means) - n, None] - predicted.means[n:]
            change = rts.innovation_of(predicted.cov, corrections, increments, seen)
            found = rts.backward_kernel(source.cov, *change)
            return found._replace(shifts=found.shifts + (source.means - before.means))

        groups = step.before.bank, step.prediction.source, step.prediction.bank, step.after.bank
        return step.after.bank.means, jax.vmap(kernel)(*groups)

    def smooth(self, record: Record, keep: bool) -> tuple[DirectBelief, Estimate, Posterior | None]:
        return _sharing_covariances(partial(self._smoothed, keep=keep), record)

    def _smoothed(self, record: Record, keep: bool) -> tuple[DirectBelief, Estimate, Any]:
        belief, estimates, kept = self._forward(record, self._kept_for_smoothing)
        last, t = belief.bank, record.intervals.t[record.last]
        tilted = tilt(self.flow, t, last.log_weights, last.means, last.covs)

        def step(carry: Any, row: tuple[Array, rts.BackwardKernel]) -> tuple[Any, Any]:
            (shifts, covs, image), (means, kernel) = carry, row
            parts = (tilted.log_weights, means + shifts, covs)
            posterior: Posterior | None = None
            if image is not None:  # each state is a linear image of the last, which holds ψ
                offsets, G, noise = image
                mapped = Image((means + offsets)[0], G, noise[0])
                posterior = TiltedPosterior(self._source(last, t), mapped, self._blur(*parts))
                G = mm(kernel.G[0], G)
                image = rts.pull_shifts(kernel, offsets), G, rts.pull_covs(kernel, noise)
            elif keep:
                posterior = MixturePosterior(*parts, self._blur(*parts))
            earlier = rts.pull_shifts(kernel, shifts), rts.pull_covs(kernel, covs), image
            return earlier, (moments(*parts), posterior)

        image = None
        if keep and self.flow.gauged:
            image = jnp.zeros_like(last.means), jnp.eye(self.flow.n), jnp.zeros_like(last.cov.L)
        end = tilted.shifts, tilted.covs, image
        (mean, cov), posteriors = record.scan(step, end, kept, reverse=True)[1]
        return belief, estimates._replace(mean=mean, cov=cov), posteriors

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        belief, estimates, (means, kernels) = self.filter_record(record, self._kept_for_smoothing)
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
        return rts.draw_paths(path_key, which, deviations, means, kernels, record), estimates
