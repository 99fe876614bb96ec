"""The filter's prediction and update, over all regimes. A plain model has one regime."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import mm
from jaxfilter.core.pytree import select, stack, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate
from jaxfilter.gaussian.mixtures import NEVER, log_probabilities
from jaxfilter.methods.gaussian_sum import diffusion, discrete
from jaxfilter.methods.gaussian_sum.batched import weighted_sum
from jaxfilter.methods.gaussian_sum.belief import SumBelief, flattened, recentred
from jaxfilter.methods.gaussian_sum.diagnostics import StepSummary, diagnose
from jaxfilter.methods.gaussian_sum.factors import Factor, function_factor, likelihood_factor
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, reference_whitening
from jaxfilter.methods.gaussian_sum.merge import merge_nearest
from jaxfilter.methods.gaussian_sum.nonlinearity import SlopeFunction, angle_slopes
from jaxfilter.methods.gaussian_sum.propagation import (
    PropagationErrors,
    Propagator,
    constancy,
    driven_variances,
    exact_flow,
    kernel_propagator,
)
from jaxfilter.methods.gaussian_sum.quadrature import IMPOSSIBLE, LogFunction
from jaxfilter.methods.gaussian_sum.refine import Budget, Refined, refine
from jaxfilter.methods.gaussian_sum.rounds import Updated, update_in_rounds
from jaxfilter.methods.gaussian_sum.sensors import clutter_factor, is_linear_sensor, sensor_factor
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.dynamics import NonAdditive
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous, GaussianStep
from jaxfilter.model.observations import Additive, Measurement
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval


class PredictedRegime(NamedTuple):
    """One regime's log probability and predicted mixture.

    The weights sum to one, less `errors.lost_mass`. `upcoming` gives the slopes of this step's
    transition. They stand in for the next one's, whose time and input are not known yet, and the
    update splits where they vary. `noise` is as in `Propagator`, and `constant` is the `constancy`.
    """

    log_mass: Array
    gaussians: Gaussians
    errors: PropagationErrors
    upcoming: list[SlopeFunction]
    noise: Array
    constant: Array


class SumPrediction(NamedTuple):
    """What `predict` gives to `update`. `tilt_residual` is from dividing the prior by exp ψ."""

    before: SumBelief
    regimes: list[PredictedRegime]
    tilt_residual: Array
    applied: Array
    interval: Interval
    status: Array
    centre: Any = None  # the origin of the predicted means, which for a rotation has moved


class _UpdatedRegime(NamedTuple):
    """One regime's log probability and mixture before the measurement, and its update."""

    log_mass: Array
    predicted: Gaussians
    refined: Updated
    propagation_residual: Array


def _log_sum(logs: Array) -> Array:
    return jax.nn.logsumexp(logs) if len(logs) > 1 else logs[0]


def _normalised(logs: Array) -> Array:
    return jax.nn.log_softmax(logs) if len(logs) > 1 else jnp.zeros(1)


def exact_flows(model: AnyModel) -> list[Flow | None]:
    """For each regime, the flow if its exact kernel is used."""
    return [exact_flow(part, model.switches) for part in model.models]


def potential_flow(model: AnyModel) -> Flow | None:
    """The flow, if it has a potential ψ that is carried as `SumBelief.untilted`."""
    flow = exact_flows(model)[0]
    return flow if flow is not None and flow.gauged else None


def propagators(
    model: AnyModel, budget: Budget, kernels: Any, belief: SumBelief, interval: Interval
) -> tuple[list[Propagator], Array]:
    """Each regime's propagator over an interval, and a status."""
    origin, space, status, found = belief.origin, model.space, jnp.zeros((), jnp.int32), []
    for part, flow, kernel in zip(model.models, exact_flows(model), kernels, strict=True):
        dynamics = part.dynamics
        if flow is not None:
            found.append(kernel_propagator(flow, kernel, origin))
        elif isinstance(dynamics, GaussianStep):
            found.append(discrete.additive_propagator(dynamics, origin, interval, space))
        elif isinstance(dynamics, NonAdditive):
            found.append(discrete.non_additive_propagator(dynamics, origin, interval, budget))
        else:
            assert isinstance(dynamics, Continuous)
            mean, cov = flattened(belief.gaussians).moments()
            count, flags = diffusion.count_substeps(dynamics, origin + mean, cov, interval)
            found.append(diffusion.diffusion_propagator(dynamics, origin, interval, count, space))
            status |= flags
    return found, status


def _mix_regimes(model: AnyModel, regimes: Gaussians, gap: Array) -> list[tuple[Gaussians, Array]]:
    """For each regime, the normalised mixture of all that switch to it, and its log probability."""
    if not model.switches:
        return [(take(regimes, 0), jnp.zeros(()))]
    no_switch = jnp.where(jnp.eye(len(model.models)) > 0, 0, NEVER)
    log_transition = jnp.where(gap > 0, log_probabilities(model.transition_over(gap)), no_switch)
    mixed = [flattened(regimes.scaled(column[:, None])) for column in log_transition.T]
    return [(each.normalised(), each.log_mass) for each in mixed]


def _predict_regime(
    budget: Budget,
    propagator: Propagator,
    before: Gaussians,
    log_mass: Array,
    origin: Array,
    gap: Array,
) -> PredictedRegime:
    after, _, errors = step = diffusion.propagate(propagator, before, origin, budget)
    end, start = (weighted_sum(each.means, each.weights) for each in (after, before))
    variances = propagator.noise + driven_variances(lax.stop_gradient(step))
    constant = constancy(variances, budget.space.minus(end, start), before)
    noise = lax.stop_gradient(jnp.where(gap > 0, jnp.nan_to_num(propagator.noise), 0))
    if after.size != before.size:  # the components were split along their noise
        after = after.unwrapped(budget.space)
        metric = reference_whitening(lax.stop_gradient(after)).inverse
        after = merge_nearest(after, metric, before.size)
    after, errors = select(gap > 0, (after, errors), (before, PropagationErrors.zero()))
    if propagator.reweights:
        log_mass, after = log_mass + after.log_mass, after.normalised()
    # A diffusion makes its own splits, between its stages.
    upcoming = propagator.slopes if propagator.stages is None else []
    return PredictedRegime(log_mass, after, errors, upcoming, noise, constant)


def _tilted(
    flow: Flow, budget: Budget, gaussians: Gaussians, origin: Array, t: Array, sign: float
) -> Refined:
    """A mixture times exp(sign · ψ)."""
    factor = function_factor(lambda x: sign * flow.gauge(x, t, None), origin)
    return refine(gaussians, origin, factor, [], budget)


def predict(
    model: AnyModel,
    budget: Budget,
    kernels: Any,
    belief: SumBelief,
    interval: Interval,
    applied: Array,
) -> SumPrediction:
    """Mix the regimes, and propagate each one's mixture over an interval.

    A step that is not `applied` only splits the mixture, for the step's transition and likelihood.
    It neither propagates nor updates it.
    """
    each, status = propagators(model, budget, kernels, belief, interval)
    flow, origin, gap = potential_flow(model), belief.origin, jnp.where(applied, interval.gap, 0)
    if flow is None:
        starts, tilt_residual = _mix_regimes(model, belief.gaussians, gap), jnp.zeros(())
    else:  # the kernel acts on the posterior over exp ψ, which the first step has yet to compute
        assert belief.untilted is not None
        first = _tilted(flow, budget, take(belief.gaussians, 0), origin, interval.start, -1.0)
        is_empty = ~(belief.untilted.log_weights > NEVER / 2).any()
        untilted = select(is_empty, first.gaussians.scaled(first.log_evidence), belief.untilted)
        starts = [(untilted.normalised(), untilted.log_mass)]
        tilt_residual = jnp.where(is_empty, first.errors.residual, 0)
    regimes = [
        _predict_regime(budget, propagator, before, log_mass, origin, gap)
        for propagator, (before, log_mass) in zip(each, starts, strict=True)
    ]
    status |= flag(sum(regime.errors.long_steps for regime in regimes) > 0, Status.LONG_STEP)
    return SumPrediction(belief, regimes, tilt_residual, applied, interval, status)


def _factor(
    model: Model, measurement: Measurement, origin: Array, power: Array, predicted: Gaussians
) -> Factor:
    """A measurement's likelihood to a power. At zero it is constant, but keeps its `slopes`."""
    if isinstance(model.observation, Additive):
        return sensor_factor(model.observation, measurement, origin, power, predicted)
    if isinstance(model.observation, Clutter):
        return clutter_factor(model.observation, measurement, origin, power, predicted)
    return likelihood_factor(model.observation, measurement, origin, power)


def _update_regime(
    model: Model,
    budget: Budget,
    prediction: SumPrediction,
    regime: int,
    measurement: Measurement,
    log_importance: LogFunction | None = None,
) -> _UpdatedRegime:
    log_mass, predicted, earlier, upcoming, _, constant = prediction.regimes[regime]
    origin = prediction.before.origin
    factor_at = partial(_factor, model, measurement, origin)
    is_linear = is_linear_sensor(model.observation, model.dim, measurement)
    if model.angles and (upcoming or not is_linear):
        upcoming = [*upcoming, partial(angle_slopes, model.space)]
    refined = update_in_rounds(
        predicted,
        origin,
        factor_at,
        is_linear,
        prediction.applied,
        upcoming,
        budget,
        constant,
        log_importance,
    )
    errors = refined.errors._replace(lost_mass=refined.errors.lost_mass + earlier.lost_mass)
    refined = refined._replace(errors=errors)
    return _UpdatedRegime(log_mass, predicted, refined, earlier.residual)


def _update_under_potential(
    model: Model, flow: Flow, budget: Budget, prediction: SumPrediction, measurement: Measurement
) -> tuple[_UpdatedRegime, Gaussians]:
    """Update the mixture over exp ψ, and multiply by exp ψ. The second result is the former."""
    belief, t = prediction.before, prediction.interval.t
    step = _update_regime(
        model, budget, prediction, 0, measurement, lambda points: flow.gauge(points, t, None)
    )
    untilted = step.refined
    posterior = _tilted(flow, budget, untilted.gaussians, belief.origin, t, 1.0)
    residual = untilted.errors.residual + posterior.errors.residual + prediction.tilt_residual
    lost_mass = untilted.errors.lost_mass + posterior.errors.lost_mass
    errors = untilted.errors._replace(residual=residual, lost_mass=lost_mass)
    log_evidence = step.log_mass + untilted.log_evidence + posterior.log_evidence
    refined = untilted._replace(
        gaussians=posterior.gaussians,
        log_evidence=log_evidence,
        log_alternative=jnp.array(NEVER, float),
        errors=errors,
    )
    # The predicted mixture lacks exp ψ, so the diagnostics use the last posterior in its place.
    step = step._replace(
        log_mass=jnp.zeros(()), predicted=take(belief.gaussians, 0), refined=refined
    )
    return step, untilted.gaussians.scaled(-posterior.log_evidence)


def update(
    model: AnyModel, budget: Budget, prediction: SumPrediction, measurements: Any
) -> tuple[SumBelief, Estimate]:
    """Split, update and merge each regime's mixture, and then update the regimes' probabilities."""
    belief, flow, rows = prediction.before, potential_flow(model), per_regime(measurements)
    if flow is None:
        pairs = enumerate(zip(model.models, rows, strict=True))
        steps = [_update_regime(part, budget, prediction, k, row) for k, (part, row) in pairs]
        untilted = None
    else:
        step, untilted = _update_under_potential(model.models[0], flow, budget, prediction, rows[0])
        steps = [step]
    log_masses, predicted, refined, residuals = stack(steps)

    # A regime that is ruled out may fit far better, so the peak includes each one's probability.
    log_masses = _normalised(log_masses)
    peak = lax.stop_gradient((log_masses + refined.log_evidence).max())
    possible = peak > IMPOSSIBLE / 2  # a measurement that rules out everything is ignored
    joint = log_masses + jnp.where(possible, refined.log_evidence - peak, 0)
    regimes = refined.gaussians.scaled(_normalised(joint)[:, None])
    seen = prediction.applied & jnp.stack([row.seen.any() for row in rows]).any()
    log_likelihood = jnp.where(possible, jnp.where(seen, peak + _log_sum(joint), 0), -jnp.inf)
    mean, cov = flattened(regimes).moments(model.space)
    probabilities = jnp.exp(_normalised(joint))
    estimate = Estimate(mean, cov, log_likelihood, prediction.status, None, probabilities)

    lost_mass = jnp.where(log_masses > NEVER / 2, refined.errors.lost_mass, 0)
    summary = StepSummary(
        predicted=flattened(predicted.scaled(log_masses[:, None])),
        updated=flattened(regimes),
        propagation_residuals=residuals,
        errors=refined.errors._replace(lost_mass=lost_mass),
        log_alternative=_log_sum(log_masses + refined.log_alternative),
        noise=mm(jnp.exp(log_masses), jnp.stack([part.noise for part in prediction.regimes])),
        constant=jnp.stack([part.constant for part in prediction.regimes]).min(0),
        seen=seen,
        noiseless=jnp.any(refined.noiseless),
    )
    diagnostics, flags, known = diagnose(
        *lax.stop_gradient((model, belief, summary, estimate, rows))
    )
    # Where the model is NaN for most of the mass, the rest must not pass for a good fit.
    undefined = (jnp.exp(log_masses) * lost_mass).sum() > 0.5
    estimate = estimate._replace(
        log_likelihood=jnp.where(undefined, -jnp.inf, log_likelihood),
        mean=model.space.plus(belief.origin, mean),
        cov=jnp.where(known[:, None] | known[None], 0, cov),
        status=estimate.status | flags | flag(~possible, Status.OUT_OF_REACH),
        error=jnp.sqrt(diagnostics.error),
        regimes=probabilities if model.switches else None,
    )
    after = SumBelief(regimes, belief.origin, diagnostics, untilted)
    return recentred(after, lax.stop_gradient(mean), model.space), estimate
