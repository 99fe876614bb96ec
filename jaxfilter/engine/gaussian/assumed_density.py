"""The engine of EKF and UKF: one Gaussian for each regime, under a linearisation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.angles import mixture_moments, wrap
from jaxfilter.core.linalg import eps, mm, safe_log
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate, Record, Smoothing, Tables
from jaxfilter.engine.gaussian import imm, kalman, monitors, rts, steps
from jaxfilter.engine.gaussian.bank import NEVER, Bank
from jaxfilter.engine.gaussian.kalman import Normal
from jaxfilter.engine.gaussian.linearisation import Linearisation
from jaxfilter.engine.scan import loop
from jaxfilter.model.dynamics import Markov
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.posteriors.wrapped import on_circle
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval, Schedule


class KalmanBelief(NamedTuple):
    """The log probabilities (K,) and Gaussians of the regimes, and what `monitors` carry."""

    log_weights: Array
    normals: Normal
    evidence: Array
    bias: Array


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
        if isinstance(part.dynamics, Markov):
            raise ValueError(
                f"`{where}dynamics` is Markov, which has no mean for {name} to linearise. Use "
                "Grid, MovingGrid or Particles, or state it as Discrete, as GaussianSum needs too."
            )
        if not isinstance(part.observation, Additive):
            raise ValueError(
                f"`{where}observation` is a Likelihood, which has no h for {name} to linearise. "
                "Use GaussianSum, Grid, MovingGrid or Particles, or state it as a Sensor."
            )


def _prior(model: Model) -> tuple[Array, Array]:
    """The mean and covariance of the prior. A wide angle stays wide, and so nearly uniform."""
    if not model.angles:
        return model.prior.moments()
    (weights, means, covs), mean = model.prior_gaussians(), model.prior_moments()[0]
    spread = wrap(means - mean[:, None], model.angles)
    return mean, (covs * weights[None, None]).sum(2) + mm(spread * weights[None], spread.T)


def _stack(parts: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def _covs(normals: Normal) -> Array:
    return jax.vmap(lambda one: one.cov)(normals)


def _fresh(log_weights: Array, means: Array, L: Array, W: Array) -> KalmanBelief:
    normals = Normal(means, jnp.zeros_like(means), L, W)
    return KalmanBelief(
        log_weights, normals, jnp.zeros(()), jnp.zeros((L.shape[-1], monitors.PATTERNS))
    )


class AssumedDensityEngine(Smoothing):
    """A Kalman filter of the linearised model. With several regimes it is the IMM filter."""

    def __init__(self, model: AnyModel, linearisation: Linearisation) -> None:
        self.model = model
        self.linearisation = linearisation

    @property
    def mixes(self) -> bool:
        """Whether there is more than one regime."""
        return len(self.model.models) > 1

    @property
    def running_origin(self) -> bool:
        return True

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
            motion, flags = steps.move(self.linearisation, part, kernels, take(mixed, j), interval)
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
            steps.sense(self.linearisation, part, take(mixed, j), motions[j], rows[j])
            for j, part in enumerate(self.model.models)
        ]
        step, sensed = steps.stacked([one[0] for one in each]), jnp.stack([one[1] for one in each])
        updates = jax.vmap(kalman.update)(mixed, step, 2e3 * eps() * sensed)
        means, rests, moved = _stack([(m.mean[:n], m.rest[:n], m.size[:n]) for m in motions])
        means, rests = kalman.two_sum(means, rests + updates.correction)
        normals = Normal(wrap(means, self.model.angles, 1), rests, updates.L, updates.W)
        log_weights, gained = _weigh(log_weights, updates)
        weights = jnp.exp(log_weights)
        mean, cov = self._moments(weights, normals.mean, _covs(normals))

        evidence = monitors.weigh_evidence(before.evidence, log_weights, updates)
        biases = jax.vmap(monitors.carry_bias, (None, 0, 0, 0, 0))(
            *lax.stop_gradient((before.bias, step, updates.gain, moved, sensed))
        )
        evidence, bias = lax.stop_gradient((evidence, (weights[:, None, None] * biases).sum(0)))
        coarse = monitors.is_coarse(sensed, updates.variances) & (weights > 0.01)
        status |= flag(gained == -jnp.inf, Status.OUT_OF_REACH)
        status |= flag(evidence > monitors.ALARM, Status.INCONSISTENT)
        status |= flag(monitors.is_biased(bias, cov) | coarse.any(), Status.PRECISION)

        regimes = weights if isinstance(self.model, Switching) else None
        passage = imm.Passage(before.normals, mixing, step, updates.correction, normals)
        return (
            KalmanBelief(log_weights, normals, evidence, bias),
            Estimate(mean, cov, gained, status, regimes=regimes),
            passage,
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
                (last.normals.centred().means, _covs(last.normals)),
                passages.after.centred(),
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
            last.log_weights[:, None], last.normals.centred().means, _covs(last.normals)
        )
        which, deviations = end.draw(end_key, count)
        if self.mixes:
            paths = imm.draw_paths(path_key, which[0], deviations, passages, record.steps)
        else:
            passed = (passages.after.centred(), lambda step: take(step, 0), passages.steps)
            paths = rts.draw_paths(path_key, which, deviations, *passed, record.steps)
            paths += passages.after.mean[None, :, 0]
        return wrap(paths, self.model.angles, 2), estimates


def _weigh(log_weights: Array, updates: kalman.Update) -> tuple[Array, Array]:
    """The regimes' log probabilities after a measurement, and its log-likelihood."""
    if len(log_weights) == 1:
        return log_weights, jnp.where(updates.refuted[0], -jnp.inf, updates.log_likelihood[0])
    possible = log_weights > NEVER / 2
    impossible = (updates.refuted | ~possible).all()
    possible &= impossible | ~updates.refuted
    scores = jnp.where(
        possible, jnp.maximum(log_weights + updates.log_likelihood, NEVER / 4), NEVER
    )
    peak = lax.stop_gradient(scores.max())
    total = jnp.log(jnp.exp(scores - peak).sum())
    log_weights = jnp.where(possible, scores - peak - total, NEVER)
    return log_weights, jnp.where(impossible, -jnp.inf, peak + total)
