"""The engine of EKF and UKF: one Gaussian for each regime, under a linearisation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.angles import wrap
from jaxfilter.core.linalg import eps, safe_log
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate, Record, Smoothing, Tables, Unsupported
from jaxfilter.engine.gaussian import imm, monitors, rts, steps
from jaxfilter.engine.gaussian.bank import Bank, centred
from jaxfilter.engine.scan import loop
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.kalman import Normal, Step
from jaxfilter.gaussian.linearisation import Linearisation, taylor
from jaxfilter.gaussian.mixtures import NEVER, mixture_moments
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.model import Model
from jaxfilter.model.motion import DiscreteTime, GaussianStep
from jaxfilter.model.observations import Additive
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.posteriors.wrapped import on_circle
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval, Schedule


class KalmanBelief(NamedTuple):
    """The log probabilities (K,) and Gaussians of the regimes, and the evidence of misfit.

    `bias` is not read. It is there for the states that format 1 stored.
    """

    log_weights: Array
    normals: Normal
    evidence: Array
    bias: Any = None


class KalmanPrediction(NamedTuple):
    """The belief before an interval, the same given the next regime, and each regime's motion."""

    before: KalmanBelief
    log_weights: Array
    mixed: Normal
    mixing: imm.Mixing | None
    motions: tuple[steps.Motion, ...]
    status: Array


def check_linearisable(model: AnyModel, name: str) -> None:
    """Refuse a model that has no f or no h."""
    for k, part in enumerate(model.models):
        where = f"models[{k}]." if isinstance(model, Switching) else ""
        if not part.dynamics.has_moments:
            raise Unsupported(
                f"`{where}dynamics` is {type(part.dynamics).__name__}, which has no mean for "
                f"{name} to linearise."
            )
        if not isinstance(part.observation, Additive | Clutter):
            raise Unsupported(
                f"`{where}observation` is a {type(part.observation).__name__}, which has no h for "
                f"{name} to linearise."
            )


def _prior(model: Model) -> tuple[Array, Array]:
    """The mean and covariance of the prior. A wide angle stays wide, and so nearly uniform."""
    if not model.angles:
        return model.prior.moments()
    (weights, means, covs), mean = model.prior_gaussians(), model.prior_moments()[0]
    unwound = mean[:, None] + wrap(means - mean[:, None], model.angles)
    return mean, mixture_moments(weights, unwound, covs)[1]


def _stack(parts: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def _covs(normals: Normal) -> Array:
    return jax.vmap(lambda one: one.cov)(normals)


def _fresh(log_weights: Array, means: Array, L: Array, W: Array) -> KalmanBelief:
    return KalmanBelief(log_weights, Normal(means, jnp.zeros_like(means), L, W), jnp.zeros(()))


class RegimeUpdate(NamedTuple):
    """What a measurement does to one regime's Gaussian, and the step that a smoother reverses.

    `refuted` says that the measurement is impossible, and `misfit` is its `monitors.log_ratio`.
    """

    correction: Array
    L: Array
    W: Array
    log_likelihood: Array
    refuted: Array
    misfit: Array
    coarse: Array
    step: Step


def _take_in(before: Normal, reading: steps.LinearRow) -> RegimeUpdate:
    step, residuals, log_weights, size = reading
    each = kalman.update(before.L, before.W, step, residuals)
    variances = each.given.variances
    misfits = monitors.log_ratio(each.squares, (variances > 0).sum().astype(float))
    coarse = monitors.is_coarse(size, variances)
    if log_weights is None:
        refuted = each.refuted(2e3 * eps() * size[:, None])[0]
        updated = each.corrections[:, 0], each.given.L, each.given.W, each.log_likelihoods[0]
        return RegimeUpdate(*updated, refuted, misfits[0], coarse, step)
    # The first term is a miss, in which nothing is seen.
    scores = log_weights + each.log_likelihoods.at[0].set(0)
    refuted, scores = (scores == -jnp.inf).all(), jnp.maximum(scores, NEVER)
    log_chances = jax.nn.log_softmax(scores)
    correction, L, W = kalman.associate(each, jnp.exp(log_chances))
    misfit = logsumexp(log_chances + misfits.at[0].set(0))
    blind = step._replace(H=0 * step.H, R=0 * step.R, nudge=correction)
    return RegimeUpdate(correction, L, W, logsumexp(scores), refuted, misfit, coarse, blind)


class AssumedDensityEngine(Smoothing):
    """A Kalman filter of the linearised model. With several regimes it is the IMM filter."""

    _static = ("linearise",)

    def __init__(self, model: AnyModel, linearise: Linearisation) -> None:
        self.model = model
        self.linearise = linearise

    @property
    def mixes(self) -> bool:
        """Whether there is more than one regime."""
        return len(self.model.models) > 1

    @property
    def running_origin(self) -> bool:
        """It has none where a function rounds the state, unless `steps` recovers the digits."""
        dynamics = [part.dynamics for part in self.model.models]
        return all(
            not isinstance(part, DiscreteTime)
            or (isinstance(part, GaussianStep) and (part.has_matrix or self.linearise is taylor))
            for part in dynamics
        )

    def init(self) -> KalmanBelief:
        means, covs = _stack([_prior(part) for part in self.model.models])
        chances = self.model.initial_probabilities() if self.mixes else jnp.ones(1)
        eyes = jnp.broadcast_to(jnp.eye(self.model.dim), covs.shape)
        return _fresh(jnp.maximum(safe_log(chances), NEVER), means, eyes, covs)

    def resume(self, belief: Any) -> KalmanBelief:
        if isinstance(belief, Bank):
            return _fresh(belief.log_weights[0], belief.means[:, :, 0], belief.L, belief.W)
        if len(belief.log_weights) != len(self.model.models):
            raise ValueError(
                f"`state` has {len(belief.log_weights)} regime(s), but the model has "
                f"{len(self.model.models)}. Use the model that made it."
            )
        return belief

    def prepare(self, schedule: Schedule) -> Tables:
        shared, rows = zip(*(steps.kernels_of(m, schedule) for m in self.model.models), strict=True)
        return Tables(shared, rows)

    def predict(
        self, shared: Any, row: Any, belief: KalmanBelief, interval: Interval
    ) -> KalmanPrediction:
        log_weights, mixed, mixing = belief.log_weights, belief.normals, None
        if self.mixes:
            transition = self.model.transition_over(interval.gap)
            log_weights, mixed, mixing = imm.mix(log_weights, mixed, transition, self.model.angles)
        motions, status = [], jnp.zeros((), jnp.int32)
        for j, part in enumerate(self.model.models):
            kernels = Tables(shared[j], row[j])
            motion, flags = steps.move(self.linearise, part, kernels, take(mixed, j), interval)
            motions.append(motion)
            status |= jnp.where(log_weights[j] > NEVER / 2, flags, 0)
        return KalmanPrediction(belief, log_weights, mixed, mixing, tuple(motions), status)

    def update(
        self, shared: Any, row: Any, prediction: KalmanPrediction, measurement: Any
    ) -> tuple[KalmanBelief, Estimate]:
        return self._update(prediction, measurement)[:2]

    def _update(
        self, prediction: KalmanPrediction, measurement: Any
    ) -> tuple[KalmanBelief, Estimate, Any]:
        """`update`, and the passage that looking back needs."""
        before, log_weights, mixed, mixing, motions, status = prediction
        n, rows = self.model.dim, per_regime(measurement)
        each = [
            steps.sense(self.linearise, part, take(mixed, j), motions[j], rows[j])
            for j, part in enumerate(self.model.models)
        ]
        outcomes = jax.vmap(_take_in)(mixed, steps.stacked(each))
        means, rests = _stack([(motion.mean[:n], motion.rest[:n]) for motion in motions])
        means, rests = kalman.two_sum(means, rests + outcomes.correction)
        normals = Normal(wrap(means, self.model.angles, 1), rests, outcomes.L, outcomes.W)
        log_weights, gained = _weigh(log_weights, outcomes)
        weights = jnp.exp(log_weights)
        mean, cov = self._moments(weights, normals.mean, _covs(normals))

        misfit = logsumexp(log_weights + outcomes.misfit) if self.mixes else outcomes.misfit[0]
        evidence, inconsistent = monitors.accumulate(before.evidence, misfit)
        status |= inconsistent | flag(gained == -jnp.inf, Status.OUT_OF_REACH)
        status |= flag((outcomes.coarse & (weights > 0.01)).any(), Status.PRECISION)

        regimes = weights if isinstance(self.model, Switching) else None
        return (
            KalmanBelief(log_weights, normals, evidence, before.bias),
            Estimate(mean, cov, gained, status, regimes=regimes),
            imm.Passage(before.normals, mixing, outcomes.step, outcomes.correction, normals),
        )

    def _moments(self, weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
        if not (self.mixes or self.model.angles):
            return means[0], covs[0]
        return mixture_moments(weights, means.T, jnp.moveaxis(covs, 0, -1), self.model.angles)

    def _posterior(self, log_weights: Array, means: Array, covs: Array) -> Posterior:
        mixture = MixturePosterior(log_weights[:, None], means[:, :, None], covs)
        return on_circle(mixture, self.model.angles)

    def posterior(self, belief: KalmanBelief, interval: Interval) -> Posterior:
        return self._posterior(belief.log_weights, belief.normals.mean, _covs(belief.normals))

    def _forward(self, record: Record) -> tuple[KalmanBelief, tuple[Estimate, imm.Passage]]:
        def one(belief: KalmanBelief, inputs: Any) -> tuple[KalmanBelief, Any]:
            row, interval, measurement = inputs
            prediction = self.predict(record.tables.shared, row, belief, interval)
            belief, estimate, passage = self._update(prediction, measurement)
            return belief, (estimate, passage)

        return loop(one, record.belief, record.rows, record.steps)

    def smooth(self, record: Record, keep: bool) -> tuple[KalmanBelief, Estimate, Posterior | None]:
        last, (estimates, passages) = self._forward(record)
        if self.mixes:
            weights, shifts, covs = imm.smooth(last.log_weights, passages, record)
            estimates = estimates._replace(regimes=weights)
        else:
            shifts, covs = rts.look_back(
                lambda c, back, _: (rts.pull_shifts(back, c[0]), rts.pull_covs(back, c[1])),
                lambda carry, bank: (carry[0][:, :, 0], carry[1]),
                (centred(last.normals).means, _covs(last.normals)),
                centred(passages.after),
                lambda step: take(step, 0),
                passages.steps,
                record.steps,
            )
            weights = jnp.ones(shifts.shape[:2])
        means = passages.after.mean + (passages.after.rest + shifts)
        mean, cov = jax.vmap(self._moments)(weights, means, covs)
        log_weights = jnp.maximum(safe_log(weights), NEVER)
        posteriors = jax.vmap(self._posterior)(log_weights, means, covs) if keep else None
        return last, estimates._replace(mean=mean, cov=cov), posteriors

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        last, (estimates, passages) = self._forward(record)
        end_key, path_key = jax.random.split(key)
        end = MixturePosterior(
            last.log_weights[:, None], centred(last.normals).means, _covs(last.normals)
        )
        which, deviations = end.draw(end_key, count)
        if self.mixes:
            paths = imm.draw_paths(path_key, which[0], deviations, passages, record.steps)
        else:
            passed = (centred(passages.after), lambda step: take(step, 0), passages.steps)
            paths = rts.draw_paths(path_key, which, deviations, *passed, record.steps)
            paths += passages.after.mean[None, :, 0]
        return wrap(paths, self.model.angles, 2), estimates


def _weigh(log_weights: Array, outcomes: RegimeUpdate) -> tuple[Array, Array]:
    """The regimes' log probabilities after a measurement, and its log-likelihood."""
    if len(log_weights) == 1:
        return log_weights, jnp.where(outcomes.refuted[0], -jnp.inf, outcomes.log_likelihood[0])
    possible = log_weights > NEVER / 2
    impossible = (outcomes.refuted | ~possible).all()
    possible &= impossible | ~outcomes.refuted
    scores = jnp.where(
        possible, jnp.maximum(log_weights + outcomes.log_likelihood, NEVER / 4), NEVER
    )
    peak = lax.stop_gradient(scores.max())
    total = jnp.log(jnp.exp(scores - peak).sum())
    log_weights = jnp.where(possible, scores - peak - total, NEVER)
    return log_weights, jnp.where(impossible, -jnp.inf, peak + total)
