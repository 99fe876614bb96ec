"""The one integrator: Dormand and Prince's embedded pair of orders five and four.

Errors are measured in standard deviations of the distribution that is being propagated. A tolerance
relative to the state would not do: an orbit is known to one part in ten million.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfilter.core.control import repeat_while
from jaxfilter.core.derivatives import with_derivative
from jaxfilter.core.jaxprs import evaluate, opened
from jaxfilter.core.linalg import cholesky, diagonal, eps, safe_divide, squared_distance

T = TypeVar("T")
Slope = Callable[[T, Array], T]  # f(y, t), for a pytree y

# The estimated error of one step, in deviations. The estimate is that of the fourth-order result,
# and the fifth-order one is kept, so whole intervals have an error of a few times this size.
TOLERANCE = 1e-5
MAX_ERROR = 0.1  # the sum over the steps that could not be shortened, past which they are flagged

_FIFTH = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0)
_FOURTH = (5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40)
# The weights of the seven slopes in the points of stages 2 to 7, in the result, and in its error.
WEIGHTS = np.array(
    [
        (1 / 5, 0, 0, 0, 0, 0, 0),
        (3 / 40, 9 / 40, 0, 0, 0, 0, 0),
        (44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0),
        _FIFTH,
        np.subtract(_FIFTH, _FOURTH),
    ]
)
NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])


def step(slope: Slope[T], y: T, t: Array, h: Array) -> tuple[T, T]:
    """y(t + h) − y(t), and its estimated error. The stages are a scan, so f is compiled once."""
    flat, unravel = ravel_pytree(y)
    weights = jnp.asarray(np.pad(WEIGHTS, ((1, 0), (0, 0))).T, float)

    def stage(sums: Array, rule: tuple[Array, ...]) -> tuple[Array, None]:
        j, node, column = rule
        offset = lax.dynamic_index_in_dim(sums, j, keepdims=False, allow_negative_indices=False)
        f = ravel_pytree(slope(unravel(flat + offset), t + node * h))[0]
        return sums + (h * column)[:, None] * f[None], None

    rules = jnp.arange(len(NODES)), jnp.asarray(NODES, float), weights
    sums = lax.scan(stage, jnp.zeros((len(NODES) + 1, len(flat))), rules)[0]
    return unravel(sums[-2]), unravel(sums[-1])


def trial_step(
    slope: Slope[T], y: T, t: Array, h: Array, judge: Callable[[T, T], tuple[Array, Any]]
) -> tuple[T, Array, Any]:
    """A `step` that may be rejected: its change, or zero, and the results of `judge`.

    `judge` takes the change and its error, and gives whether to accept it and any other value. A
    rejected step may have overflowed, and a mask would still let its NaN into a gradient. So
    derivatives are taken of the step again, with a length of zero if it was rejected.
    """
    t, h = jnp.asarray(t, float), jnp.asarray(h, float)
    closed = jax.make_jaxpr(lambda *args: step(slope, *args))(y, t, h)
    jaxpr, structure = opened(closed), jax.tree.structure((y, y))

    def stepped(*args: Any) -> tuple[T, T]:
        return jax.tree.unflatten(structure, evaluate(jaxpr, jax.tree.leaves(args)))

    args = [jnp.asarray(constant) for constant in closed.consts], y, t
    change, error = stepped(lax.stop_gradient((args, h)))
    accepted, verdict = lax.stop_gradient(judge(change, error))
    change = jax.tree.map(lambda a: jnp.where(accepted, a, 0), change)
    change = with_derivative(change, lambda *a: stepped(a)[0], args, jnp.where(accepted, h, 0))
    return change, accepted, verdict


def in_deviations(errors: Array, sizes: Array, cov: Array) -> Array:
    """The Mahalanobis lengths of errors (n, ...), in values whose magnitudes are `sizes` (n,).

    An error in a thin direction of the covariance is small against every variance, yet may grow
    to many deviations, as one in an orbit's energy does. Its Mahalanobis length cannot grow under
    a linear step or update. No variance counts as so small that rounding alone would be too much.
    """
    variances = jnp.abs(diagonal(cov))
    floor = 100 * eps() * variances + (eps() / TOLERANCE * sizes) ** 2
    squares = squared_distance(cholesky(cov + jnp.diag(floor)), errors)
    # The factor leaves out the directions in which a failed step made the covariance negative.
    marginal = safe_divide(errors**2, (variances + floor).reshape(-1, *[1] * (errors.ndim - 1)))
    return jnp.sqrt(jnp.maximum(squares, marginal.max(0)))


class _Progress(NamedTuple):
    """Times are shares of the interval, so that the result is differentiable in its length."""

    value: Any
    elapsed: Array
    length: Array
    excess: Array


def adapt(
    attempt: Callable[[T, Array, Array, Array], tuple[T, Array]],
    value: T,
    moves: Array,
    base: int,
    depth: int,
    reserve: float = 0.25,
) -> tuple[T, Array]:
    """Cover the interval from 0 to 1 in at most base ** depth attempts, if `moves` holds.

    `attempt(value, begin, end, forced)` gives the next value and the ratio of its error to the
    tolerance. It leaves the value as it is unless the ratio is at most 1 or the step is `forced`.
    The last attempts, whose share of all is `reserve`, are long enough to reach the end.

    Returns:
        The last value, and the sum of the ratios above 1 of the steps that the budget forced.
    """
    most = base**depth

    def advance(i: Array, now: _Progress) -> _Progress:
        left, in_reserve = 1 - now.elapsed, i >= (1 - reserve) * most
        shortest = jnp.where(in_reserve, left / (most - i).astype(float), 4 * eps())
        length, forced = jnp.maximum(now.length, shortest), now.length <= shortest
        end = jnp.where(length >= 0.999 * left, 1, now.elapsed + length)
        value, ratio = attempt(now.value, now.elapsed, end, forced)
        ratio = jnp.where(jnp.isnan(ratio), jnp.inf, lax.stop_gradient(ratio))
        elapsed = jnp.where(forced | (ratio <= 1), end, now.elapsed)
        return _Progress(
            value,
            jnp.where(forced & (ratio == jnp.inf), 1, elapsed),
            (end - now.elapsed) * jnp.clip(0.9 * ratio**-0.2, 0.1, 5),
            now.excess + jnp.where(forced & in_reserve & (ratio > 1), ratio, 0),
        )

    first = _Progress(value, jnp.where(moves, 0, jnp.ones(())), jnp.ones(()), jnp.zeros(()))
    last = repeat_while(advance, first, lambda now: now.elapsed < 1, base, depth)
    return last.value, last.excess


def integrate(
    slope: Slope[T],
    y: T,
    start: Array,
    gap: Array,
    measure: Callable[[T, T], Array],
    steps: int | tuple[int, int],
) -> tuple[T, Array]:
    """y(start + gap), and whether the steps were too long for it.

    Args:
        slope: f, in y′ = f(y, t).
        y: The value at `start`.
        start: The first time.
        gap: The length of the interval, which may be zero.
        measure: Takes y after a step and the step's error, and gives that error in deviations.
        steps: A number of equal steps, or the `base` and `depth` of `adapt`.
    """

    def plus(y: T, change: T) -> T:
        return jax.tree.map(jnp.add, y, change)

    def equal_step(i: Array, carry: tuple[T, Array]) -> tuple[T, Array]:
        (y, total), h = carry, gap / jnp.asarray(steps, float)
        change, error = step(slope, y, start + h * jnp.asarray(i, float), h)
        y = plus(y, change)
        return y, total + lax.stop_gradient(measure(*lax.stop_gradient((y, error))))

    def attempt(y: T, begin: Array, end: Array, forced: Array) -> tuple[T, Array]:
        def judge(change: T, error: T) -> tuple[Array, Array]:
            ratio = measure(plus(lax.stop_gradient(y), change), error) / TOLERANCE
            return forced | (ratio <= 1), ratio

        change, _, ratio = trial_step(slope, y, start + begin * gap, (end - begin) * gap, judge)
        return plus(y, change), ratio

    if isinstance(steps, int):
        y, total = lax.fori_loop(0, steps, equal_step, (y, jnp.zeros(())))
        return y, total > MAX_ERROR
    y, excess = adapt(attempt, y, gap > 0, *steps)
    return y, excess * TOLERANCE > MAX_ERROR
