"""Smoothing and sampled paths: the filter's steps, taken again and reversed from the last."""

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
from jaxfilter.gaussian import batched
from jaxfilter.methods.gaussian_sum.belief import SumBelief, flattened
from jaxfilter.methods.gaussian_sum.diffusion import LEGS, carry_out
from jaxfilter.methods.gaussian_sum.error import LIMIT, smoothed_errors
from jaxfilter.methods.gaussian_sum.forward import log_chances, transitions
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.methods.gaussian_sum.reverse import JointStep, draw_back, pull_back
from jaxfilter.model.switching import AnyModel

T = TypeVar("T")


class Filtered(NamedTuple):
    """A filtered record: the belief after each interval and the last, and each regime's kernels."""

    model: AnyModel
    budget: Budget
    beliefs: SumBelief
    last: SumBelief
    kernels: Any
    rows: Record


def _through_interval(
    record: Filtered, k: Array, regime: int, retreat: Callable[[T, JointStep, Array], T], carry: T
) -> T:
    """Take something back over interval k, in one regime, by each of its legs from the last.

    Only the start of the interval is stored, so the legs up to each one are taken again. The
    Gaussians of the regimes before stay apart, in order.
    """
    model, interval, belief = (
        record.model,
        take(record.rows.intervals, k),
        take(record.beliefs, k - 1),
    )
    move = transitions(model, record.budget, take(record.kernels, k), belief, interval)[0][regime]
    stack = belief.gaussians if belief.untilted is None else take(belief.untilted, None)
    if model.switches:
        stack = stack.scaled(log_chances(model.transition_over(interval.gap)[:, regime])[:, None])

    def joint_after(legs: Array | None) -> JointStep:
        def one(start: Gaussians) -> JointStep:
            moved = carry_out(move, start.normalised(), belief.origin, record.budget, legs)
            return JointStep(moved.gaussians.scaled(start.log_mass), moved.link)

        return flattened(jax.vmap(one)(stack))

    if move.legs is None:
        return retreat(carry, joint_after(None), jnp.int32(0))
    count = jnp.asarray(move.legs, jnp.int32)
    back = lambda done, carry: retreat(carry, joint_after(count - done), done)  # noqa: E731
    return repeat(back, carry, count, LEGS)


def _each_regime(function: Callable[[int], T], regimes: int) -> T:
    return stack(map(function, range(regimes)))


def _backwards(
    record: Filtered, body: Callable[[T, Array], T], report: Callable[[T, Array], Any], last: T
) -> Any:
    """Reports at each step on what is carried from the last one, by `body` where time moved."""
    gaps = record.rows.intervals.gap

    def step(carry: T, k: Array) -> tuple[T, Any]:
        moved = (gaps[k] > 0) & (k > 0)
        return when(moved, lambda: body(carry, k), carry), report(carry, k)

    return record.rows.scan(step, last, jnp.arange(len(gaps)), reverse=True)[1]


def smooth(record: Filtered, filtered: Estimate, keep: bool) -> tuple[Estimate, Any]:
    """Estimates given the whole record, and if kept, its Gaussians with the origin of each step."""
    space, last = record.model.space, record.last
    regimes, size = last.gaussians.log_weights.shape

    # For each regime, K sums of Gaussians: one for each regime that follows it.
    def body(carry: tuple[Gaussians, Array], k: Array) -> tuple[Gaussians, Array]:
        later, origin = carry
        before = record.beliefs.origin[k - 1]

        def from_regime(regime: int) -> Gaussians:
            own = take(later, regime)
            moved = own._replace(
                means=own.means + space.minus(origin, before)[:, None]
            ).normalised()
            retreat = lambda now, joint, _: pull_back(joint, now, regimes * size, space)  # noqa: E731
            earlier = _through_interval(record, k, regime, retreat, moved).scaled(own.log_mass)
            return jax.tree.map(
                lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], regimes, size), -2, 0), earlier
            )

        return jax.vmap(flattened, 1)(_each_regime(from_regime, regimes)), before

    def report(carry: tuple[Gaussians, Array], k: Array) -> Any:
        stack, origin = carry
        whole = flattened(stack).normalised()
        mean, cov = whole.moments(space)
        chances = whole.weights.reshape(regimes, -1).sum(1)
        return space.plus(origin, mean), cov, chances, (whole, origin) if keep else None

    end = jax.vmap(lambda own: own.padded(regimes * size))(last.gaussians)
    means, covs, chances, kept = _backwards(record, body, report, (end, last.origin))
    error, free = smoothed_errors(filtered.error), diagonal(filtered.cov) != 0
    return filtered._replace(
        mean=means,
        cov=jnp.where(free[:, :, None] & free[:, None], covs, 0),
        status=filtered.status | flag(error > LIMIT, Status.INACCURATE),
        error=error,
        regimes=None if filtered.regimes is None else chances,
    ), kept


def sample_paths(key: Array, count: int, record: Filtered) -> Array:
    """Paths of shape (count, T, n)."""
    space, last = record.model.space, record.last
    regimes, size = last.gaussians.log_weights.shape
    choice, noise, walk = jax.random.split(key, 3)

    def body(carry: tuple[Array, Array, Array], k: Array) -> tuple[Array, Array, Array]:
        points, labels, origin = carry
        before = record.beliefs.origin[k - 1]

        def retreat(
            carry: tuple[Array, Array], joint: JointStep, leg: Array
        ) -> tuple[Array, Array]:
            key = jax.random.fold_in(jax.random.fold_in(walk, k), leg)
            points, drawn = draw_back(key, joint, carry[0], space)
            return points, drawn // (joint.predicted.size // regimes)

        start = points + space.minus(origin, before)[:, None], labels
        each = _each_regime(
            lambda regime: _through_interval(record, k, regime, retreat, start), regimes
        )
        paths = jnp.arange(count)
        return each[0][labels, :, paths].T, each[1][labels, paths], before

    end = flattened(last.gaussians)
    drawn = pick(choice, end.log_weights, (count,)).astype(jnp.int32)
    normals = jax.random.normal(noise, (len(last.origin), count))
    points = end.means[:, drawn] + batched.times(batched.cholesky(end.covs[:, :, drawn]), normals)
    report = lambda carry, _: space.plus(carry[2][:, None], carry[0])  # noqa: E731
    return _backwards(record, body, report, (points, drawn // size, last.origin)).transpose(2, 0, 1)
