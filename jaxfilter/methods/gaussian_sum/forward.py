"""The prediction and the update, over all regimes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import safe_log
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.kernels import Kernel
from jaxfilter.methods.gaussian_sum import diffusion, discrete, factors, moves
from jaxfilter.methods.gaussian_sum.belief import SumBelief, flattened, recentred
from jaxfilter.methods.gaussian_sum.bending import Slopes, around
from jaxfilter.methods.gaussian_sum.clutter import of_scan
from jaxfilter.methods.gaussian_sum.error import Account, diagnose
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.moves import Propagation
from jaxfilter.methods.gaussian_sum.quadrature import IMPOSSIBLE
from jaxfilter.methods.gaussian_sum.refine import Budget, Refined, refine
from jaxfilter.methods.gaussian_sum.sensors import of_sensor
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.dynamics import NonAdditive
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.motion import GaussianStep
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval


class PredictedRegime(NamedTuple):
    """One regime after a move: its log chance, its Gaussians, and the losses of `Propagated`.

    `ahead` is the nonlinearity of the move, which the update resolves for the next one.
    """

    log_mass: Array
    gaussians: Gaussians
    residual: Array
    lost: Array
    uneven: Array | float
    ahead: list[Slopes]


class SumPrediction(NamedTuple):
    """What `predict` gives to `update`. `tilt_residual` is from dividing the prior by exp ψ."""

    before: SumBelief
    regimes: list[PredictedRegime]
    tilt_residual: Array
    applied: Array
    interval: Interval
    status: Array


class _Outcome(NamedTuple):
    """One regime after a step: its log mass before the measurement, and what that did."""

    log_mass: Array
    predicted: Gaussians
    refined: Refined
    residual: Array
    exact: Array


def _log_sum(logs: Array) -> Array:
    return jax.nn.logsumexp(logs) if len(logs) > 1 else logs[0]


def _normalised(logs: Array) -> Array:
    return jax.nn.log_softmax(logs) if len(logs) > 1 else jnp.zeros(1)


def log_chances(chances: Array) -> Array:
    """Their logarithms. A chance of zero is `NEVER`, and has a derivative of zero."""
    return jnp.maximum(safe_log(chances), NEVER)


def flows_of(model: AnyModel) -> list[Flow | None]:
    """For each regime, the flow if it is taken by its kernel."""
    return [moves.exact_flow(part, model.switches) for part in model.models]


def gauged_flow(model: AnyModel) -> Flow | None:
    """The flow, if the belief carries the posterior over its exp ψ."""
    flow = flows_of(model)[0]
    return flow if flow is not None and flow.gauged else None


def _propagation(
    model: Model,
    budget: Budget,
    flow: Flow | None,
    kernel: Kernel | None,
    belief: SumBelief,
    interval: Interval,
) -> tuple[Propagation, Array]:
    """One regime's move over an interval, by what its dynamics offer, and a status."""
    origin, fine = belief.origin, jnp.zeros((), jnp.int32)
    if flow is not None:
        assert kernel is not None
        return moves.by_kernel(flow, kernel, origin), fine
    if isinstance(model.dynamics, GaussianStep):
        return discrete.by_moments(model.dynamics, origin, interval, model.space), fine
    if isinstance(model.dynamics, NonAdditive):
        return discrete.by_shocks(model.dynamics, origin, interval, budget), fine
    mean, cov = flattened(belief.gaussians).moments()
    count, status = diffusion.substeps(model, (origin + mean, cov), interval)
    return diffusion.by_substeps(model, origin, interval, count), status


def transitions(
    model: AnyModel, budget: Budget, kernels: Any, belief: SumBelief, interval: Interval
) -> tuple[list[Propagation], Array]:
    """Each regime's move over an interval, and their status."""
    status = jnp.zeros((), jnp.int32)
    found: list[Propagation] = []
    for part, flow, kernel in zip(model.models, flows_of(model), kernels, strict=True):
        move, flags = _propagation(part, budget, flow, kernel, belief, interval)
        found, status = [*found, move], status | flags
    return found, status


def _sources(model: AnyModel, stack: Gaussians, gap: Array) -> list[tuple[Gaussians, Array]]:
    """What each regime starts from, and its log chance. It gets the Gaussians of all regimes."""
    if not model.switches:
        return [(take(stack, 0), jnp.zeros(()))]
    staying = jnp.where(jnp.eye(len(model.models)) > 0, 0, NEVER)
    chances = jnp.where(gap > 0, log_chances(model.transition_over(gap)), staying)
    sources = [flattened(stack.scaled(column[:, None])) for column in chances.T]
    return [(source.normalised(), source.log_mass) for source in sources]


def _factor(
    observation: Observation,
    measurement: Measurement,
    origin: Array,
    applied: Array,
    predicted: Gaussians,
) -> factors.Factor:
    """The likelihood of a measurement. Unless it is `applied` it is flat, but shows its bending."""
    if isinstance(observation, Additive):
        return of_sensor(observation, measurement, origin, applied, predicted)
    if isinstance(observation, Clutter):
        return of_scan(observation, measurement, origin, applied, predicted)
    return factors.of_likelihood(observation, measurement, origin, applied)


def _predict_regime(
    model: Model,
    budget: Budget,
    move: Propagation,
    start: tuple[Gaussians, Array],
    origin: Array,
    moves: Array,
) -> PredictedRegime:
    source, log_mass = start
    moved, zero = diffusion.carry_out(move, source, origin, budget), jnp.zeros(())
    after = discrete.regrouped(moved.gaussians, source.size, model.space), *moved[2:]
    predicted, residual, lost, uneven = select(moves, after, (source, zero, zero, zero))
    if move.kills:
        log_mass, predicted = log_mass + predicted.log_mass, predicted.normalised()
    # A diffusion is split for its own sake between its legs.
    ahead = move.bending if move.legs is None else []
    return PredictedRegime(log_mass, predicted, residual, lost, uneven, ahead)


def _update_regime(
    model: Model,
    budget: Budget,
    predicted: PredictedRegime,
    origin: Array,
    measurement: Measurement,
    applied: Array,
    emphasis: Any = None,
) -> _Outcome:
    factor = _factor(model.observation, measurement, origin, applied, predicted.gaussians)
    ahead = predicted.ahead
    if model.angles and (ahead or factor.slopes):
        ahead = [*ahead, around(model.space)]
    refined = refine(predicted.gaussians, origin, factor, ahead, budget, emphasis)
    # A split within a move has no guide and keeps its moments, so its weights do far less harm.
    losses = refined.losses._replace(
        lost=refined.losses.lost + predicted.lost,
        uneven=refined.losses.uneven + predicted.uneven / 10,
    )
    return _Outcome(
        predicted.log_mass,
        predicted.gaussians,
        refined._replace(losses=losses),
        predicted.residual,
        jnp.asarray(factor.exact),
    )


def _tilted(
    flow: Flow, budget: Budget, gaussians: Gaussians, origin: Array, t: Array, sign: float
) -> Refined:
    """Gaussians times exp ψ, or over it."""
    factor = factors.of_function(lambda x: sign * flow.gauge(x, t, None), origin)
    return refine(gaussians, origin, factor, [], budget)


def predict(
    model: AnyModel,
    budget: Budget,
    kernels: Any,
    belief: SumBelief,
    interval: Interval,
    applied: Array,
) -> SumPrediction:
    """Move each regime's Gaussians over an interval, by its kernel or by sigma points.

    A step that is not `applied` neither moves nor updates them, and only splits them for both.
    """
    ahead, status = transitions(model, budget, kernels, belief, interval)
    flow, gap, residual = gauged_flow(model), jnp.where(applied, interval.gap, 0), jnp.zeros(())
    if flow is None:
        sources = _sources(model, belief.gaussians, gap)
    else:  # the kernel acts on the posterior over exp ψ, which the first step has yet to find
        assert belief.untilted is not None
        first = _tilted(
            flow, budget, take(belief.gaussians, 0), belief.origin, interval.start, -1.0
        )
        fresh = ~belief.untilted.used.any()
        source = select(fresh, first.gaussians.scaled(first.log_evidence), belief.untilted)
        sources = [(source.normalised(), source.log_mass)]
        residual = jnp.where(fresh, first.losses.residual, 0)
    regimes = [
        _predict_regime(part, budget, move, source, belief.origin, gap > 0)
        for part, move, source in zip(model.models, ahead, sources, strict=True)
    ]
    return SumPrediction(belief, regimes, residual, applied, interval, status)


def _update_under_potential(
    model: AnyModel, budget: Budget, prediction: SumPrediction, measurement: Measurement
) -> tuple[_Outcome, Gaussians]:
    """The update of the posterior over exp ψ. Gives the posterior, and that as a second value."""
    flow, belief, t = gauged_flow(model), prediction.before, prediction.interval.t
    assert flow is not None
    step = _update_regime(
        model.models[0],
        budget,
        prediction.regimes[0],
        belief.origin,
        measurement,
        prediction.applied,
        lambda points: flow.gauge(points, t, None),
    )
    untilted = step.refined
    posterior = _tilted(flow, budget, untilted.gaussians, belief.origin, t, 1.0)
    # Only moments are asked of exp ψ, and the quadrature has those right until it degenerates.
    residual = untilted.losses.residual + posterior.losses.residual**4 + prediction.tilt_residual
    losses = untilted.losses._replace(
        residual=residual, lost=untilted.losses.lost + posterior.losses.lost
    )
    log_evidence = step.log_mass + untilted.log_evidence + posterior.log_evidence
    refined = Refined(posterior.gaussians, log_evidence, jnp.array(NEVER, float), losses)
    # The prediction is not a law here, and the last posterior stands in for it.
    outcome = _Outcome(jnp.zeros(()), take(belief.gaussians, 0), refined, step.residual, step.exact)
    return outcome, untilted.gaussians.scaled(-posterior.log_evidence)


def update(
    model: AnyModel, budget: Budget, prediction: SumPrediction, measurements: Any
) -> tuple[SumBelief, Estimate]:
    """Split, update and merge each regime's Gaussians, and then weigh the regimes."""
    belief, applied, status = prediction.before, prediction.applied, prediction.status
    rows, untilted = per_regime(measurements), None
    if belief.untilted is not None:
        outcome, untilted = _update_under_potential(model, budget, prediction, rows[0])
        outcomes = [outcome]
    else:
        outcomes = [
            _update_regime(part, budget, predicted, belief.origin, row, applied)
            for part, predicted, row in zip(model.models, prediction.regimes, rows, strict=True)
        ]
    log_masses, predicted, refined, residuals, exact = jax.tree.map(
        lambda *a: jnp.stack(a), *outcomes
    )

    # A regime that is ruled out may fit far better, so the peak counts each regime's chance.
    log_masses = _normalised(log_masses)
    peak = lax.stop_gradient((log_masses + refined.log_evidence).max())
    possible = peak > IMPOSSIBLE / 2  # a measurement that rules out everything is passed over
    joint = log_masses + jnp.where(possible, refined.log_evidence - peak, 0)
    stack = refined.gaussians.scaled(_normalised(joint)[:, None])
    seen = applied & jnp.stack([row.seen.any() for row in rows]).any()
    term = jnp.where(possible, jnp.where(seen, peak + _log_sum(joint), 0), -jnp.inf)
    mean, cov = flattened(stack).moments(model.space)
    estimate = Estimate(mean, cov, term, status, None, jnp.exp(_normalised(joint)))

    rival = _log_sum(log_masses + refined.rival)
    account = Account(
        flattened(predicted.scaled(log_masses[:, None])),
        flattened(stack),
        residuals,
        refined.losses._replace(lost=jnp.where(log_masses > NEVER / 2, refined.losses.lost, 0)),
        rival,
        seen,
        exact.any(),
    )
    after, flags, known = diagnose(*lax.stop_gradient((model, belief, account, estimate, rows)))
    estimate = estimate._replace(
        mean=model.space.plus(belief.origin, mean),
        cov=jnp.where(known[:, None] | known[None], 0, cov),
        status=status | flags | flag(~possible, Status.OUT_OF_REACH),
        error=jnp.sqrt(after.diagnostics.error),
        regimes=estimate.regimes if model.switches else None,
    )
    after = after._replace(gaussians=stack, origin=belief.origin, untilted=untilted)
    return recentred(after, lax.stop_gradient(mean), model.space), estimate
