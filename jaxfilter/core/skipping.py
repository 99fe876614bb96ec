"""A scan that passes over the rows that are not wanted, at no cost."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import batch_max
from jaxfilter.core.derivatives import converted, differentiated_as

T = TypeVar("T")
Step = Callable[[Any, Any], tuple[Any, Any]]

_read = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_write = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def _by_jumps(step: Step, carry: Any, rows: Any, wanted: Array, shapes: Any) -> tuple[Any, Any]:
    """A loop from one wanted row to the next, which has no reverse mode."""
    count = len(wanted)
    places = jnp.arange(count + 1, dtype=jnp.int32)
    ahead = wanted[None] & (places[None, :-1] >= places[:, None])
    following = jnp.where(ahead, places[None, :-1], count).min(1)

    def body(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        place, carry, stack = state
        row, later = jax.tree.map(lambda a: _read(a, place), (rows, following[1:]))
        carry, output = step(carry, row)
        return later, carry, jax.tree.map(lambda a, b: _write(a, b, place, 0), stack, output)

    stack = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes)
    return lax.while_loop(lambda state: state[0] < count, body, (following[0], carry, stack))[1:]


def _by_branches(step: Step, carry: Any, rows: Any, wanted: Array, shapes: Any) -> tuple[Any, Any]:
    """A scan with a branch at each row. It still slices and stores the rows that it skips."""

    def skip(carry: Any, _: Any) -> tuple[Any, Any]:
        return carry, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

    def body(carry: Any, row: Any) -> tuple[Any, Any]:
        return lax.cond(row[0], step, skip, carry, row[1])

    return lax.scan(jax.checkpoint(body, prevent_cse=False), carry, (wanted, rows))


def scan_wanted(
    function: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any, wanted: Array
) -> tuple[T, Any]:
    """`lax.scan` over the rows that any member of a batch wants. The others give zeros."""
    first = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    step, captured, (_, shapes) = converted(function, carry, first)

    def run(way: Callable[..., Any], captured: list[Any], *loop: Any) -> tuple[Any, Any]:
        return way(partial(step, captured), *loop, shapes)

    either = differentiated_as(partial(run, _by_branches), partial(run, _by_jumps))
    return either(captured, carry, rows, batch_max(wanted))
