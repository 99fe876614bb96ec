"""Control flow that stays cheap under `vmap` and differentiable under `grad`."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.pytree import is_traced, select

T = TypeVar("T")
P = ParamSpec("P")


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """The largest of an integer or boolean over every enclosing `vmap`.

    A `cond` on a batched predicate runs both branches and copies their constants for each member.
    On this value it stays a branch.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    if not batched[0]:
        return batch_max(value), False
    return batch_max(value.max(0, initial=jnp.zeros((), value.dtype))), False


def when(condition: Array, branch: Callable[[], T], otherwise: T) -> T:
    """`branch()` if the condition holds, skipping its work unless some batch member needs it."""
    return lax.cond(
        batch_max(condition), lambda: select(condition, branch(), otherwise), lambda: otherwise
    )


def _nested(
    body: Callable[[Array, T], T],
    carry: T,
    wanted: Callable[[Array, T], Array],
    base: int,
    depth: int,
) -> T:
    def block(level: int, first: Array, carry: T) -> T:
        if level == 0:
            return select(wanted(first, carry), body(first, carry), carry)

        def part(carry: T, start: Array) -> tuple[T, None]:
            run = lambda c: block(level - 1, start, c)  # noqa: E731
            return lax.cond(batch_max(wanted(start, carry)), run, lambda c: c, carry), None

        starts = first + base ** (level - 1) * jnp.arange(base, dtype=jnp.int32)
        return lax.scan(jax.checkpoint(part, prevent_cse=False), carry, starts)[0]

    return block(depth, jnp.int32(0), carry)


def repeat(body: Callable[[Array, T], T], carry: T, count: Array, base: int) -> T:
    """`fori_loop(0, count, ...)` for a traced count up to base², with reverse mode.

    Nested scans skip whole blocks past the count, and store `base` carries for each level. A plain
    loop with a custom derivative would compile sooner, but JAX drops such a rule from the part of a
    user's scan that an inner derivative leaves alone.
    """
    return _nested(body, carry, lambda i, _: i < count, base, 2)


def repeat_while(
    body: Callable[[Array, T], T],
    carry: T,
    condition: Callable[[T], Array],
    base: int,
    depth: int = 2,
) -> T:
    """Like `repeat`, for as long as a condition on the carry holds, up to base ** depth times."""
    return _nested(body, carry, lambda _, carry: condition(carry), base, depth)


@jax.custom_jvp
def is_differentiated(value: Array) -> Array:
    """1.0 if a derivative with respect to `value` is being taken, else 0.0."""
    return jnp.zeros((), value.dtype)


@is_differentiated.defjvp
def _is_differentiated_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)


def evaluate_now(function: Callable[..., T], *args: Any) -> T | None:
    """The value of a jitted function, even inside a trace, or None if it depends on tracers."""
    if is_traced(args):
        return None
    # A user's function can hide tracers in its closure, where they show up as constants.
    if is_traced(jax.make_jaxpr(function)(*args).consts):
        return None
    with jax.core.eval_context():
        return jax.device_get(function(*args))


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace with every matmul, the user's too, at the highest precision.

    Masks are multiplied as numbers here, so strict promotion, if it is on, holds for the user's
    functions alone, which were recorded before.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped
