"""Smoothing and path sampling: a backward pass that recomputes each of the filter's predictions."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.control import repeat, when
from jaxfilter.core.linalg import diagonal
from jaxfilter.core.pytree import stack, take
from jaxfilter.core.quadrature import pick
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate, Record
from jaxfilter.gaussian.mixtures import log_probabilities
from jaxfilter.methods.gaussian_sum import batched, charts
from jaxfilter.methods.gaussian_sum.backward_kernel import JointStep, draw_back, smooth_back
from jaxfilter.methods.gaussian_sum.belief import SumBelief, flattened
from jaxfilter.methods.gaussian_sum.diagnostics import MAX_ERROR, smoothed_errors
from jaxfilter.methods.gaussian_sum.diffusion import LOOP_LENGTH, propagate
from jaxfilter.methods.gaussian_sum.forward import propagators
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.model.switching import AnyModel

T = TypeVar("T")


class Filtered(NamedTuple):
    """A filtered record: the stacked beliefs, the last belief, and each regime's exact kernels."""

    model: AnyModel
    budget: Budget
    beliefs: SumBelief
    last: SumBelief
    kernels: Any
    record: Record


def _back_over_interval(
    filtered: Filtered, k: Array, regime: int, back: Callable[[T, JointStep, Array], T], carry: T
) -> T:
    """Apply `back` for each stage of interval k, from the last, under one regime's dynamics.

    Only the start of the interval is stored, so the stages up to each one are computed again. The
    components of the K earlier regimes stay separate, in order.
    """
    model, budget = filtered.model, filtered.budget
    interval, belief = take(filtered.record.intervals, k), take(filtered.beliefs, k - 1)
    end = charts.chart_after(model, belief.origin, interval)
    model, belief = charts.for_step(model, belief, end)
    propagator = propagators(model, budget, take(filtered.kernels, k), belief, interval)[0][regime]
    starts = belief.gaussians if belief.untilted is None else take(belief.untilted, None)
    if model.switches:
        switches = model.transition_over(interval.gap)[:, regime]
        starts = starts.scaled(log_probabilities(switches)[:, None])

    def joint_after(stages: Array | None) -> JointStep:
        def one(start: Gaussians) -> JointStep:
            after = propagate(propagator, start.normalised(), belief.origin, budget, stages)
            return JointStep(after.gaussians.scaled(start.log_mass), after.transition)

        return charts.on_both_sides(filtered.model.space, flattened(jax.vmap(one)(starts)), end)

    if propagator.stages is None:
        return back(carry, joint_after(None), jnp.int32(0))
    count = jnp.asarray(propagator.stages, jnp.int32)
    body = lambda done, carry: back(carry, joint_after(count - done), done)  # noqa: E731
    return repeat(body, carry, count, LOOP_LENGTH)


def _charts_of(filtered: Filtered, k: Array, later_origin: Array) -> tuple[Array, Array, Array]:
    """The origins before interval k and at its end, and the latter's offset from a later one."""
    origin, space = filtered.beliefs.origin[k - 1], filtered.model.space
    end = charts.chart_after(filtered.model, origin, take(filtered.record.intervals, k))
    return origin, end, space.centred(space.flat.minus(later_origin, origin))[:, None]


def _scan_back(
    record: Record, body: Callable[[T, Array], T], output: Callable[[T], Any], last: T
) -> Any:
    """The stacked `output` of a carry that `body` takes back over each interval with a gap."""
    gaps = record.intervals.gap

    def step(carry: T, k: Array) -> tuple[T, Any]:
        return when((gaps[k] > 0) & (k > 0), lambda: body(carry, k), carry), output(carry)

    return record.scan(step, last, jnp.arange(len(gaps)), reverse=True)[1]


def smooth(filtered: Filtered, estimates: Estimate, keep: bool) -> tuple[Estimate, Any]:
    """The smoothed estimates and, if `keep`, each step's smoothed mixture and origin.

    Each of the K regimes carries K mixtures, one for each regime that may follow it.
    """
    space, last = filtered.model.space, filtered.last
    regimes, size = last.gaussians.log_weights.shape

    def back(later: Gaussians, joint: JointStep, _: Array) -> Gaussians:
        return smooth_back(joint, later, regimes * size, space.flat)

    def body(carry: tuple[Gaussians, Array], k: Array) -> tuple[Gaussians, Array]:
        later, later_origin = carry
        origin, end, offset = _charts_of(filtered, k, later_origin)

        def from_regime(regime: int) -> Gaussians:
            own = take(later, regime)
            start = charts.recharted(
                space, own._replace(means=own.means + offset), later_origin, end
            )
            earlier = _back_over_interval(filtered, k, regime, back, start.normalised())
            unflatten = lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], regimes, size), -2, 0)  # noqa: E731
            return jax.tree.map(unflatten, earlier.scaled(own.log_mass))

        return jax.vmap(flattened, 1)(stack(map(from_regime, range(regimes)))), origin

    def output(carry: tuple[Gaussians, Array]) -> Any:
        mixture, origin = flattened(carry[0]).normalised(), carry[1]
        centre = charts.centre_of(space, mixture, origin)
        mean, cov = charts.moments(space, charts.recharted(space, mixture, origin, centre), centre)
        probabilities = mixture.weights.reshape(regimes, -1).sum(1)
        return mean, cov, probabilities, (mixture, origin) if keep else None

    end = jax.vmap(lambda own: own.padded(regimes * size))(last.gaussians)
    means, covs, probabilities, kept = _scan_back(filtered.record, body, output, (end, last.origin))
    error, uncertain = smoothed_errors(estimates.error), diagonal(estimates.cov) != 0
    return estimates._replace(
        mean=means,
        cov=jnp.where(uncertain[:, :, None] & uncertain[:, None], covs, 0),
        status=estimates.status | flag(error > MAX_ERROR, Status.INACCURATE),
        error=error,
        regimes=None if estimates.regimes is None else probabilities,
    ), kept


def sample_paths(key: Array, count: int, filtered: Filtered) -> Array:
    """Paths of shape (count, T, n), by backward sampling of the state and the regime."""
    space, last = filtered.model.space, filtered.last
    regimes, size = last.gaussians.log_weights.shape
    choice, noise, walk = jax.random.split(key, 3)

    def body(carry: tuple[Array, Array, Array], k: Array) -> tuple[Array, Array, Array]:
        points, labels, later_origin = carry
        origin, end, offset = _charts_of(filtered, k, later_origin)

        def back(carry: tuple[Array, Array], joint: JointStep, stage: Array) -> tuple[Array, Array]:
            key = jax.random.fold_in(jax.random.fold_in(walk, k), stage)
            points, drawn = draw_back(key, joint, carry[0], space.flat)
            return points, drawn // (joint.predicted.size // regimes)

        # Every path is drawn back under every regime, and keeps the draw for its own.
        start = charts.tangents_in(space, points + offset, later_origin, end), labels
        each = stack(_back_over_interval(filtered, k, j, back, start) for j in range(regimes))
        paths = jnp.arange(count)
        return each[0][labels, :, paths].T, each[1][labels, paths], origin

    end = flattened(last.gaussians)
    drawn = pick(choice, end.log_weights, (count,)).astype(jnp.int32)
    normals = jax.random.normal(noise, (len(last.origin), count))
    points = end.means[:, drawn] + batched.times(end.roots[:, :, drawn], normals)
    output = lambda carry: space.plus(carry[2][:, None], carry[0])  # noqa: E731
    paths = _scan_back(filtered.record, body, output, (points, drawn // size, last.origin))
    return paths.transpose(2, 0, 1)
