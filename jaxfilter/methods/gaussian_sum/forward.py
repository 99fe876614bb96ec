"""One step of the filter: the moves of each regime, and what is reported of them."""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.angles import wrap
from jaxfilter.core.linalg import mm
from jaxfilter.core.platforms import is_for_cpu
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate
from jaxfilter.methods.gaussian_sum import moves, quadrature
from jaxfilter.methods.gaussian_sum.error import (
    ESCAPES,
    LIMIT,
    MEMORY,
    added_error,
    far_state,
    lost_in_rounding,
)
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, centre_of
from jaxfilter.methods.gaussian_sum.lattice import Budget
from jaxfilter.methods.gaussian_sum.perform import Performer, plain
from jaxfilter.methods.gaussian_sum.refine import Tally
from jaxfilter.methods.gaussian_sum.regimes import arriving
from jaxfilter.model.flow import Flow
from jaxfilter.model.observations import Likelihood
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval

T = TypeVar("T")


class Diagnostics(NamedTuple):
    """What the flags remember.

    Attributes:
        error: The estimated squared error of the mean, in posterior variances.
        was_cut: Whether a lattice has ever trimmed the tails.
        escapes: The recent rows that favoured a far state, less those that did not.
        far: That state.
    """

    error: Array
    was_cut: Array
    escapes: Array
    far: Array


class SumBelief(NamedTuple):
    """Gaussians about an origin, stacked for each of K regimes, with weights that sum to one.

    Attributes:
        gaussians: The posterior.
        origin: Near the mean, so that small steps of a large state are not rounded away.
        settled: For each regime and move, the residual that its last cut left.
        diagnostics: What the flags remember.
        untilted: Under a potential, the posterior over exp ψ, on which the kernel acts. It has no
            weight until the first step, as ψ may depend on the time.
    """

    gaussians: Gaussians
    origin: Array
    settled: Array
    diagnostics: Diagnostics
    untilted: Gaussians | None


def flows_of(model: AnyModel) -> list[Flow | None]:
    """For each regime, the flow if it is taken by its kernel."""
    return [moves.exact_flow(part, isinstance(model, Switching)) for part in model.models]


def gauged_flow(model: AnyModel) -> Flow | None:
    """The flow, if the belief carries the posterior over its exp ψ."""
    flow = flows_of(model)[0]
    return flow if flow is not None and flow.gauged else None


def flattened(stack: T) -> T:
    """The Gaussians of all regimes as one sum."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), stack)


def transitions(
    model: AnyModel, kernels: Any, belief: SumBelief, interval: Interval, linked: bool = False
) -> tuple[list[moves.Move], Array]:
    """Each regime's move over an interval, and their status."""
    before, status = flattened(belief.gaussians), jnp.zeros((), jnp.int32)
    found: list[moves.Move] = []
    for part, flow, kernel in zip(model.models, flows_of(model), kernels, strict=True):
        move, flags = moves.transition(part, flow, kernel, belief.origin, before, interval, linked)
        found, status = [*found, move], status | flags
    return found, status


def _recentred(belief: SumBelief, angles: tuple[int, ...]) -> SumBelief:
    centre = centre_of(flattened(belief.gaussians), angles)
    origin = wrap(belief.origin + jnp.where(jnp.isfinite(centre), centre, 0), angles)
    shift = (origin - belief.origin)[:, None]  # exactly what the origin moved by, after rounding

    def shifted(gaussians: Gaussians) -> Gaussians:
        return gaussians._replace(means=wrap(gaussians.means - shift, angles))

    untilted = None if belief.untilted is None else shifted(belief.untilted)
    return belief._replace(
        gaussians=jax.vmap(shifted)(belief.gaussians), origin=origin, untilted=untilted
    )


def _through_moves(
    model: AnyModel,
    budget: Budget,
    kernels: Any,
    belief: SumBelief,
    interval: Interval,
    measurements: Any,
) -> tuple[Any, Array]:
    """For each regime and move the Gaussians, the settled residual and the tally; and a status."""
    origin, stack, flow = belief.origin, belief.gaussians, gauged_flow(model)
    ahead, status = transitions(model, kernels, belief, interval)
    parts = zip(ahead, model.models, per_regime(measurements), strict=True)
    rows = [[move, moves.measuring(part, origin, seen)] for move, part, seen in parts]
    if isinstance(model, Switching):
        performer, chances = (
            Performer(rows, origin, budget, True),
            model.transition_over(interval.gap),
        )

        def regime(row: Any) -> Any:
            which, own, settled, column = row
            source = arriving(stack, column, own, interval.gap > 0, model.angles)
            return performer.all(source, settled, which)

        return lax.map(regime, (jnp.arange(len(rows)), stack, belief.settled, chances.T)), status
    start = take(stack, 0)
    if flow is not None:
        assert belief.untilted is not None
        fresh = ~belief.untilted.used.any()
        start = select(fresh, start, belief.untilted)
        untilt = moves.tilting(flow, origin, interval.start, -1.0, fresh.astype(jnp.int32))
        tilt = moves.tilting(flow, origin, interval.t, 1.0, jnp.int32(1))
        psi = lambda points: flow.gauge(points, interval.t, None)  # noqa: E731
        rows[0][1] = rows[0][1]._replace(lean=lambda g: quadrature.leaning(g, origin, psi))
        rows = [[untilt, *rows[0], tilt]]
    # On an accelerator the host would wait at every branch.
    straight = not is_for_cpu() and ahead[0].most < moves.UNKNOWN
    performer = Performer(rows, origin, budget, straight=straight)
    done = performer.all(plain(start, start.size), belief.settled[0], 0)
    return jax.tree.map(lambda a: a[None], done), status


def _diagnose(
    model: AnyModel,
    belief: SumBelief,
    predicted: Gaussians,
    after: Estimate,
    tallies: Tally,
    measurements: Any,
) -> tuple[Diagnostics, Array]:
    """The diagnostics after a step, and its status. The estimate is about the belief's origin."""
    (error, was_cut, escapes, far), rows = belief.diagnostics, per_regime(measurements)
    tally = jax.tree.map(lambda a: mm(after.regimes, a), tallies)
    move, seen = int(belief.untilted is not None), _any_seen(measurements)
    moving, was_cut = tally.residual[move], was_cut | (tally.cuts.sum() > 0)
    predicted = predicted.near(after.mean, model.angles)
    added = added_error(
        moving,
        tally.residual.sum() - moving,
        tally.cost.sum(),
        predicted,
        after.mean,
        jnp.where(was_cut & (move == 0), tally.rarity.sum(), 0),
    )
    error = jnp.where(seen, MEMORY, 1) * error + added
    for part, row in zip(model.models, rows, strict=True):
        if isinstance(part.observation, Likelihood):
            function = partial(part.observation.log_likelihood, row)
            mean = belief.origin + after.mean
            place, favoured, agrees = far_state(
                function, mean, after.cov, after.log_likelihood, far
            )
            # One row that points elsewhere wears a run down, and only then starts its own.
            follows = favoured & (agrees | (escapes <= 1))
            escapes = jnp.where(follows & ~agrees, 0, escapes)
            escapes = jnp.clip(
                escapes + jnp.where(follows, 1, -1 * seen) / len(rows), 0, 2 * ESCAPES
            )
            far = jnp.where(follows, place, far)
    status = (
        flag(error > LIMIT**2, Status.INACCURATE)
        | flag(tallies.lost.max() > 0.01, Status.NOT_FINITE)
        | flag(was_cut & (escapes >= ESCAPES), Status.OUT_OF_REACH)
        | flag(lost_in_rounding(predicted.moments()[1], after.cov), Status.PRECISION)
    )
    return Diagnostics(error, was_cut, escapes, far), status


def _any_seen(measurements: Any) -> Array:
    return jnp.stack([row.seen.any() for row in per_regime(measurements)]).any()


def advance(
    model: AnyModel,
    budget: Budget,
    kernels: Any,
    belief: SumBelief,
    interval: Interval,
    measurements: Any,
) -> tuple[SumBelief, Estimate]:
    """Predict over an interval and weigh by its measurements."""
    done, status = _through_moves(model, budget, kernels, belief, interval, measurements)
    (stages, settled, tallies), gauged = done, belief.untilted is not None
    predicted, stack = (take(stages, (slice(None), stage)) for stage in (int(gauged), -1))
    # A measurement that rules out everything is passed over.
    possible = stack.log_weights.max() > quadrature.IMPOSSIBLE / 10
    stack = select(possible, stack, belief.gaussians if gauged else predicted)
    peak = lax.stop_gradient(stack.log_weights.max())
    rest = flattened(stack.scaled(-peak)).log_mass
    stack, untilted = stack.scaled(-peak).scaled(-rest), None
    if gauged:
        untilted = select(possible, take(stages, (0, 2)), take(stages, (0, 1)))
        untilted = untilted.scaled(-peak).scaled(-rest)

    mean, cov = flattened(stack).moments(model.angles)
    term = jnp.where(possible, jnp.where(_any_seen(measurements), peak + rest, 0), -jnp.inf)
    estimate = Estimate(mean, cov, term, status, None, jnp.exp(stack.log_weights).sum(1))
    # Under a potential the prediction is not a law, and the last posterior stands in for it.
    before = flattened(belief.gaussians if gauged else predicted)
    fixed = lax.stop_gradient((model, belief, before, estimate, tallies, measurements))
    diagnostics, flags = lax.stop_gradient(_diagnose(*fixed))
    estimate = estimate._replace(
        mean=wrap(belief.origin + mean, model.angles),
        status=status | flags | flag(~possible, Status.OUT_OF_REACH),
        error=jnp.sqrt(diagnostics.error),
        regimes=estimate.regimes if isinstance(model, Switching) else None,
    )
    after = SumBelief(stack, belief.origin, settled, diagnostics, untilted)
    return _recentred(after, model.angles), estimate
