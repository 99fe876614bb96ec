"""The engine of EKF and UKF: one Gaussian for each regime, under a linearisation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.pytree import stack, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine import monitors, rts
from jaxfilter.engine.contract import (
    Estimate,
    Predictive,
    Record,
    Smoothing,
    Step,
    Tables,
    Unsupported,
)
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import Factored, factor
from jaxfilter.gaussian.kalman import Normal
from jaxfilter.gaussian.linearisation import Linearisation, taylor
from jaxfilter.gaussian.mixtures import NEVER, log_probabilities
from jaxfilter.methods.kalman import imm, regime
from jaxfilter.methods.kalman.update import RegimeUpdate, update
from jaxfilter.model.model import Model
from jaxfilter.model.switching import AnyModel
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.curved import on_space
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval, Schedule


class RegimeGaussians(NamedTuple):
    """The belief: the log probability (K,) and the Gaussian of each regime.

    `cusum` is the statistic of the test for divergence, `monitors.accumulate`.
    """

    log_weights: Array
    normals: Normal
    cusum: Array


class KalmanPrediction(NamedTuple):
    """Each regime's log probability, its motion, and its predicted Gaussian.

    With several regimes, `mixing` says how their starts were made from the belief.
    """

    log_weights: Array
    motions: list[regime.Motion]
    normals: list[Normal]
    mixing: imm.Mixing | None
    cusum: Array
    status: Array


def check_linearisable(model: AnyModel, name: str) -> None:
    """Refuse a model that has no f."""
    for k, part in enumerate(model.models):
        where = f"models[{k}]." if model.switches else ""
        if not part.dynamics.has_moments:
            raise Unsupported(
                f"`{where}dynamics` is {type(part.dynamics).__name__}, which has no mean for "
                f"{name} to linearise."
            )


def _prior(model: Model) -> tuple[Array, Array]:
    """The mean and covariance of the prior. A wide angle stays wide, and so nearly uniform."""
    if not model.angles:
        return model.prior.moments()
    (weights, means, covs), mean = model.prior_gaussians(), model.prior_moments()[0]
    unwound = mean[:, None] + model.space.flat.minus(means, mean[:, None])
    return mean, model.space.unwrapped.moments(weights, unwound, covs)[1]


def _matrices(normals: Normal) -> Array:
    return jax.vmap(lambda cov: cov.matrix)(normals.cov)


class KalmanEngine(Smoothing):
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
        """A transition that is a function rounds the state, and only the EKF recovers that."""
        return all(
            part.is_continuous
            or part.has_matrix
            or (self.linearise is taylor and not part.has_shocks)
            for part in (model.dynamics for model in self.model.models)
        )

    def init(self) -> RegimeGaussians:
        means, covs = stack([_prior(part) for part in self.model.models])
        log_weights = log_probabilities(self.model.initial_probabilities())
        normals = Normal(means, jnp.zeros_like(means), jax.vmap(factor)(covs))
        return RegimeGaussians(log_weights if self.mixes else jnp.zeros(1), normals, jnp.zeros(()))

    def prepare(self, schedule: Schedule) -> Tables:
        return Tables(*zip(*(regime.prepare(m, schedule) for m in self.model.models), strict=True))

    def predict(
        self, shared: Any, row: Any, belief: RegimeGaussians, interval: Interval
    ) -> KalmanPrediction:
        log_weights, starts, mixing = belief.log_weights, belief.normals, None
        if self.mixes:
            transition = self.model.transition_over(interval.gap)
            log_weights, starts, mixing = imm.mix(log_weights, starts, transition, self.model.space)
        motions, normals, status = [], [], jnp.zeros((), jnp.int32)
        for j, part in enumerate(self.model.models):
            start, tables = take(starts, j), Tables(shared[j], row[j])
            motion, flags = regime.predict(self.linearise, part, tables, start, interval)
            cov = kalman.predict(start.cov, motion.A, motion.noise)
            motions.append(motion)
            normals.append(Normal(motion.mean, motion.compensation, cov))
            status |= jnp.where(log_weights[j] > NEVER / 2, flags, 0)
        return KalmanPrediction(log_weights, motions, normals, mixing, belief.cusum, status)

    def update(
        self, shared: Any, row: Any, prediction: KalmanPrediction, measurement: Any
    ) -> tuple[RegimeGaussians, Estimate]:
        each = zip(self.model.models, prediction.normals, per_regime(measurement), strict=True)
        updates = stack([update(self.linearise, *one) for one in each])
        log_weights, term = _weigh(prediction.log_weights, updates)
        weights, normals = jnp.exp(log_weights), updates.normal
        mean, cov = self._moments(weights, normals.mean, _matrices(normals))

        ratio = logsumexp(log_weights + updates.log_ratio) if self.mixes else updates.log_ratio[0]
        cusum, inconsistent = monitors.accumulate(prediction.cusum, ratio)
        status = prediction.status | inconsistent | flag(term == -jnp.inf, Status.OUT_OF_REACH)
        status |= flag((updates.coarse & (weights > 0.01)).any(), Status.PRECISION)
        status |= flag((updates.unsettled & (weights > 0.01)).any(), Status.INACCURATE)
        estimate = Estimate(mean, cov, term, status, None, weights if self.model.switches else None)
        return RegimeGaussians(log_weights, normals, cusum), estimate

    def _moments(self, weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
        if not (self.mixes or self.model.angles):
            return means[0], covs[0]
        return self.model.space.moments(weights, means.T, jnp.moveaxis(covs, 0, -1))

    def _posterior(self, log_weights: Array, means: Array, covs: Array) -> Posterior:
        means = self.model.space.canonical(means, 1)[:, :, None]
        return on_space(MixturePosterior(log_weights[:, None], means, covs), self.model.space)

    def posterior(self, belief: RegimeGaussians, interval: Interval) -> Posterior:
        return self._posterior(belief.log_weights, belief.normals.mean, _matrices(belief.normals))

    def predictive(self, shared: Any, step: Step) -> Predictive:
        state, normals = slice(self.model.dim), step.prediction.normals
        each = [
            self._posterior(jnp.zeros(1), z.mean[None, state], z.cov.rows(state).matrix[None])
            for z in normals
        ]
        return Predictive(step.prediction.log_weights, stack(each))

    def _kept_for_smoothing(self, step: Step) -> tuple[Normal, Any]:
        """A step's Gaussians, and its backward kernel: the RTS smoother's, or the IMM's."""
        n, before, prediction = self.model.dim, step.before.normals, step.prediction
        space = self.model.space.unwrapped

        def correction_of(j: int) -> Array:
            z, after = prediction.normals[j], take(step.after.normals, j)
            return space.minus(after.mean, z.mean[:n]) + (after.compensation - z.compensation[:n])

        def from_filtered(j: int, matrices: Array) -> Array:
            """Matrices that act on tangents at the prediction, for those at the filtered mean."""
            if not space.points:
                return matrices
            start = prediction.normals[j].mean
            return matrices @ space.transported(jnp.eye(n), start, correction_of(j), back=True)

        def innovation(j: int, predicted: Factored) -> tuple[Factored, Array]:
            z, (y, seen, *_) = prediction.normals[j], per_regime(step.measurement)[j]
            changes = correction_of(j), y.ravel()[: len(z.mean) - n] - z.mean[n:]
            return rts.innovation_of(predicted, *take(changes, np.s_[:, None]), seen)

        if self.mixes:
            pairs, covs = imm.backward_kernels(
                before, prediction.mixing, prediction.motions, innovation, step.after.normals
            )
            unmixing = jnp.stack([from_filtered(*each) for each in enumerate(pairs.unmixing)])
            return step.after.normals, (pairs._replace(unmixing=unmixing), covs)
        kernel = rts.backward_kernel(take(before.cov, 0), *innovation(0, prediction.normals[0].cov))
        return step.after.normals, take(kernel._replace(G=from_filtered(0, kernel.G)), None)

    def smooth(self, record: Record, keep: bool) -> tuple[RegimeGaussians, Estimate, Any]:
        last, estimates, (filtered, kernels) = self.filter_record(record, self._kept_for_smoothing)
        end = jnp.exp(last.log_weights), jnp.zeros_like(last.normals.mean), _matrices(last.normals)
        space = self.model.space.unwrapped

        def step(smoothed: imm.Smoothed, row: tuple[Normal, Any]) -> tuple[imm.Smoothed, Any]:
            (weights, shifts, covs), (normals, kernel) = smoothed, row
            means = space.plus(normals.mean, normals.compensation + shifts, 1)
            own = means, jax.vmap(space.transported_cov)(covs, normals.mean, shifts)
            posterior = self._posterior(log_probabilities(weights), *own) if keep else None
            if self.mixes:
                earlier = imm.smooth_back(smoothed, kernel)
            else:
                shifts = rts.pull_shifts(kernel, shifts[:, :, None])[:, :, 0]
                earlier = weights, shifts, rts.pull_covs(kernel, covs)
            return earlier, (*self._moments(weights, *own), weights, posterior)

        _, outputs = record.scan(step, end, (filtered, kernels), reverse=True)
        mean, cov, weights, posteriors = outputs
        regimes = weights if self.model.switches else None
        return last, estimates._replace(mean=mean, cov=cov, regimes=regimes), posteriors

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        last, estimates, (filtered, kernels) = self.filter_record(record, self._kept_for_smoothing)
        (end_key, path_key), zeros = jax.random.split(key), jnp.zeros_like(last.normals.mean)
        end = MixturePosterior(
            last.log_weights[:, None], zeros[:, :, None], _matrices(last.normals)
        )
        which, deviations = end.draw(end_key, count)
        means, rest = filtered.mean, (kernels, record, self.model.space)
        if self.mixes:
            return imm.draw_paths(path_key, which[0], deviations, means, *rest), estimates
        return rts.draw_paths(path_key, which, deviations, means[..., None], *rest), estimates


def _weigh(log_weights: Array, updates: RegimeUpdate) -> tuple[Array, Array]:
    """The regimes' log probabilities after a measurement, and its log-likelihood."""
    if len(log_weights) == 1:
        return log_weights, jnp.where(updates.is_impossible[0], -jnp.inf, updates.log_likelihood[0])
    possible = log_weights > NEVER / 2
    impossible = (updates.is_impossible | ~possible).all()
    possible &= impossible | ~updates.is_impossible
    scores = jnp.where(
        possible, jnp.maximum(log_weights + updates.log_likelihood, NEVER / 4), NEVER
    )
    peak = lax.stop_gradient(scores.max())
    total = jnp.log(jnp.exp(scores - peak).sum())
    log_weights = jnp.where(possible, scores - peak - total, NEVER)
    return log_weights, jnp.where(impossible, -jnp.inf, peak + total)
