"""Calls that a CPU batches in a way of their own.

`jax.custom_batching.custom_vmap` does the same, but reverse mode cannot pass it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfilter.core.batch_last import FEWEST
from jaxfilter.core.derivatives import jvp_of
from jaxfilter.core.jaxprs import evaluate, opened
from jaxfilter.core.xla import is_one_cpu

T = TypeVar("T")
PARTS = 8  # into which `in_parts` cuts a batch, at most


def _plain(*leaves: Array, closed: Any, rule: Any = None) -> list[Array]:
    return core.jaxpr_as_fun(closed)(*leaves)


def _jvp(primals: Any, tangents: Any, *, closed: Any, rule: Any) -> Any:
    values, slopes = jvp_of(core.jaxpr_as_fun(closed), primals, tangents)
    return values, [ad.Zero(jax.typeof(s)) if s.dtype == jax.dtypes.float0 else s for s in slopes]


def _batch(_: Any, leaves: Any, axes: Any, *, closed: Any, rule: Any) -> Any:
    batched = [axis is not None for axis in axes]
    if not any(batched):
        return _primitive.bind(*leaves, closed=closed, rule=rule), [None] * len(closed.out_avals)
    leaves = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(leaves, axes, strict=True)]
    results, batched = rule(len(leaves[batched.index(True)]), batched, leaves)
    return results, [0 if has_batch else None for has_batch in batched]


# The first `vmap` replaces it by the rule, and the first derivative by the plain program.
_primitive = core.Primitive("jaxfilter_batched_by")
_primitive.multiple_results = True
_primitive.def_impl(_plain)
_primitive.def_abstract_eval(lambda *leaves, closed, rule: closed.out_avals)
mlir.register_lowering(_primitive, mlir.lower_fun(_plain))
ad.primitive_jvps[_primitive] = _jvp
batching.fancy_primitive_batchers[_primitive] = _batch


def closed_over(function: Callable[..., T], *args: Any) -> tuple[Callable[..., T], list[Array]]:
    """The function, traced, with the arrays that it closes over as a first argument. And those."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, structure = opened(closed), jax.tree.structure(results)

    def explicit(constants: list[Array], *args: Any) -> T:
        return jax.tree.unflatten(structure, evaluate(jaxpr, [*constants, *jax.tree.leaves(args)]))

    return explicit, list(closed.consts)


def batched_by(rule: Callable[..., Any], function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which `vmap` on a CPU replaces by `rule(size, batched, *args)`.

    The rule is one for `custom_vmap`: `batched` says which leaves have the batch as their first
    axis, and it returns the results and which of them have. Neither may close over a traced array.
    """
    if not is_one_cpu():
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    closed, results = jax.make_jaxpr(function, return_shape=True)(*args)

    def of_leaves(size: int, batched: list[bool], leaves: list[Array]) -> tuple[list, ...]:
        found = rule(
            size, jax.tree.unflatten(structure, batched), *jax.tree.unflatten(structure, leaves)
        )
        return tuple(map(jax.tree.leaves, found))

    apply = _plain if closed.effects else _primitive.bind
    found = apply(*leaves, closed=closed, rule=of_leaves)
    return jax.tree.unflatten(jax.tree.structure(results), found)


def in_parts(function: Callable[[], T]) -> T:
    """`function()`, for one part of a batch after another, which then share temporary memory.

    Reverse mode stores nothing, and computes each part again.
    """
    explicit, constants = closed_over(function)

    def rule(size: int, batched: Any, constants: list[Array]) -> tuple[T, Any]:
        width = math.ceil(size / min(max(size // FEWEST, 1), PARTS))
        mapped = jax.vmap(explicit, ([0 if b else None for b in batched[0]],))

        def part(start: Array) -> T:
            pairs = zip(constants, batched[0], strict=True)
            return mapped([lax.dynamic_slice_in_dim(a, start, width) if b else a for a, b in pairs])

        def fill(results: T, start: Array) -> tuple[T, None]:
            """Slices are clamped, so the last part may overlap the one before."""
            put = lambda a, new: lax.dynamic_update_slice_in_dim(a, new, start, 0)  # noqa: E731
            return jax.tree.map(put, results, jax.checkpoint(part, prevent_cse=False)(start)), None

        one = jax.tree.map(lambda a, b: a[0] if b else a, constants, batched[0])
        empty = jax.tree.map(
            lambda a: jnp.zeros((size, *a.shape), a.dtype), jax.eval_shape(explicit, one)
        )
        results = lax.scan(fill, empty, jnp.arange(0, size, width))[0]
        return results, jax.tree.map(lambda _: True, results)

    return batched_by(rule, explicit, constants)
