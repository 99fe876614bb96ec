"""Code that is traced one way for a CPU, where a branch is free, and another for an accelerator.

`lax.platform_dependent` would trace both on every machine, which nearly doubles a first call. Here
the second is traced only when a module is lowered for an accelerator, as by `jax.export`.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfilter.core.control import full_precision
from jaxfilter.core.derivatives import sparse_jvp
from jaxfilter.core.pytree import is_traced

T = TypeVar("T")
Flat = Callable[..., list[Any]]

_exporting = ContextVar("exporting", default=False)


def is_for_cpu() -> bool:
    """Whether the code that is being traced is to run on a CPU. It is no part of `jit`'s key."""
    return jax.default_backend() == "cpu" and not _exporting.get()


def _lower_for_cpu(context: Any, *leaves: Any, traced: Any, function: Flat) -> Any:
    return mlir.lower_fun(core.jaxpr_as_fun(traced))(context, *leaves)


def _lower_anew(context: Any, *leaves: Any, traced: Any, function: Flat) -> Any:
    token = _exporting.set(True)
    try:
        return mlir.lower_fun(full_precision(function))(context, *leaves)
    finally:
        _exporting.reset(token)


def _batch(leaves: Any, axes: Any, *, traced: Any, function: Flat) -> Any:
    batched = jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(traced), tuple(axes)))(*leaves)
    results = _call.bind(*leaves, traced=batched, function=jax.vmap(function, tuple(axes)))
    return results, [0] * len(results)


def _jvp(leaves: Any, changes: Any, *, traced: Any, function: Flat) -> Any:
    changes = [SymbolicZero(c.aval) if isinstance(c, ad.Zero) else c for c in changes]
    results, slopes = sparse_jvp(core.jaxpr_as_fun(traced), leaves, changes)
    return results, [ad.Zero(s.aval) if isinstance(s, SymbolicZero) else s for s in slopes]


_call = core.Primitive("for_each_platform")
_call.multiple_results = True
_call.def_impl(lambda *leaves, traced, function: core.jaxpr_as_fun(traced)(*leaves))
_call.def_abstract_eval(lambda *leaves, traced, function: traced.out_avals)
mlir.register_lowering(_call, _lower_anew)
mlir.register_lowering(_call, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp


def for_each_platform(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, traced again if it is lowered for an accelerator on a machine with none.

    Its derivatives are those of the trace for this machine.
    """
    if not is_for_cpu():
        return function(*args)
    leaves, layout = jax.tree.flatten(args)

    def whole(*leaves: Any) -> T:
        return function(*jax.tree.unflatten(layout, leaves))

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(whole(*leaves))

    traced, shapes = jax.make_jaxpr(whole, return_shape=True)(*leaves)
    # A second trace could not reach a tracer in a closure, and the primitive declares no effects.
    if is_traced(traced.consts) or traced.effects:
        results = core.jaxpr_as_fun(traced)(*leaves)
    else:
        results = _call.bind(*leaves, traced=traced, function=flat)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
