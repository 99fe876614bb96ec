"""Derivatives for loops that have no reverse mode, taken from another way to the same result."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfilter.core.program import opened

P = TypeVar("P")
T = TypeVar("T")


def converted(function: Callable[..., T], *args: Any) -> tuple[Callable[..., T], list[Any], T]:
    """Trace a function once.

    Returns:
        The function with a new first argument for what it captured, those values, and the shapes
        of its result.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    program, structure = opened(traced), jax.tree.structure(shapes)

    def call(captured: list[Any], *args: Any) -> T:
        results = jax.core.eval_jaxpr(program, [], *captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, results)

    return call, list(traced.consts), shapes


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` with symbolic zeros, in and out, so that a constant costs no derivative later."""
    (values, layout), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    zeros: dict[int, SymbolicZero] = {}

    def note(results: Any, slopes: Any) -> Any:
        found = enumerate(jax.tree.leaves(slopes))
        zeros.update((k, slope) for k, slope in found if isinstance(slope, SymbolicZero))
        return results[0], slopes[0]

    noted = jax.custom_jvp(lambda results: results)
    noted.defjvp(note, symbolic_zeros=True)

    def result(*given: Any) -> Any:
        new = dict(zip(moving, given, strict=True))
        args = jax.tree.unflatten(layout, [new.get(*old) for old in enumerate(values)])
        return noted(function(*args))

    results, slopes = jax.jvp(result, [values[k] for k in moving], [changes[k] for k in moving])
    slopes, layout = jax.tree.flatten(slopes)
    return results, jax.tree.unflatten(layout, [zeros.get(*old) for old in enumerate(slopes)])


def _to_front(values: Any, axes: Any) -> tuple[Any, int]:
    return _batch_first.bind(jax.numpy.moveaxis(values[0], axes[0], 0)), 0


# The identity. `vmap` takes it on trust that a function and its custom rule leave the batch on the
# same axis, but a scan leaves it second in what it stacks, and a plain loop leaves it first.
_batch_first = core.Primitive("batch_first")
_batch_first.def_impl(lambda value: value)
_batch_first.def_abstract_eval(lambda value: value)
mlir.register_lowering(_batch_first, lambda context, value: [value])
ad.deflinear2(_batch_first, lambda cotangent, _: [cotangent])
batching.primitive_batchers[_batch_first] = _to_front


def differentiated_as(twin: Callable[..., T], function: Callable[..., T]) -> Callable[..., T]:
    """`function`, but wherever a derivative is taken, a `twin` that gives the same result.

    Neither may close over a traced value.
    """

    def aligned(way: Callable[..., T]) -> Callable[..., T]:
        return lambda *args: jax.tree.map(_batch_first.bind, way(*args))

    run = jax.custom_jvp(aligned(function))
    run.defjvp(partial(sparse_jvp, aligned(twin)), symbolic_zeros=True)
    return run


def _zero_tangent(value: Any) -> Any:
    if jax.dtypes.issubdtype(value.dtype, np.inexact):
        return jax.numpy.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def differentiable_search(
    search: Callable[[], tuple[P, T]], repeat: Callable[[P], T]
) -> tuple[P, T]:
    """The plan and the result of `search`, with the derivatives of `repeat(plan)` for the result.

    `repeat` must give the same result. It runs only where a derivative is taken, of any order and
    in either mode, and the plan is held fixed. Both may close over traced values.
    """
    find, for_search, shapes = converted(search)
    again, for_repeat, _ = converted(repeat, shapes[0])

    @jax.custom_jvp
    def run(for_search: list[Any], for_repeat: list[Any]) -> tuple[P, T]:
        return find(for_search)

    def rule(primals: Any, tangents: Any) -> Any:
        plan, result = run(*primals)
        fixed = jax.lax.stop_gradient(plan)
        slopes = sparse_jvp(lambda captured: again(captured, fixed), primals[1:], tangents[1:])[1]
        return (plan, result), (jax.tree.map(_zero_tangent, plan), slopes)

    run.defjvp(rule, symbolic_zeros=True)
    return run(for_search, for_repeat)
