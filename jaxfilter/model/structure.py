"""Whether a function is affine, from its traced operations and not from its values."""

import re
from typing import Any

import jax
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxfilter.core.linalg import real
from jaxfilter.model.functions import Function
from jaxfilter.model.recorded import recorded

# Their derivatives are zero or hide the function, so a constant slope says nothing of them.
_NOT_SMOOTH = {"floor", "ceil", "round", "sign", "stop_gradient", "convert_element_type", "rem"}
_NOT_SMOOTH |= {"lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin", "sort"}
# These hide their functions, and may have no derivative at all.
_NOT_SMOOTH |= {"custom_jvp_call", "custom_vjp_call", "pure_callback", "ffi_call"}
_LOOPS = {"scan", "while", "cond"}  # in which any such operation counts


def _has_jumps(jaxpr: Any, varying: set[Any]) -> bool:
    """Whether an operation that is not smooth gets a value that depends on the varying ones."""
    for eqn in jaxpr.eqns:
        moved = [any(atom is var for var in varying) for atom in eqn.invars]
        if not any(moved):
            continue
        name, kind = eqn.primitive.name, eqn.outvars[0].aval.dtype if eqn.outvars else None
        if name in ("jit", "pjit"):
            inner = eqn.params["jaxpr"].jaxpr
            if _has_jumps(inner, {v for v, m in zip(inner.invars, moved, strict=True) if m}):
                return True
        elif name in _LOOPS:
            if _NOT_SMOOTH & set(re.findall(r"\w+", str(eqn))):
                return True
        elif name in _NOT_SMOOTH and (name != "convert_element_type" or kind != real()):
            return True
        varying = varying | set(eqn.outvars)
    return False


def _value(x: Array, function: Function, t: Array, u: Any) -> Array:
    return function(x, t, u).astype(float)


def _slope(x: Array, along: Array, *rest: Any) -> Array:
    return jax.jvp(lambda x: _value(x, *rest), (x,), (along,))[1]


def is_affine(function: Function, n: int, u: Any) -> bool:
    """Whether a function of (x, t, u) is affine in x: its slope is computed without x.

    One that needs an input, where there is none, counts as not affine.
    """
    if u is None and function.takes("u"):
        return False
    x, t = (jax.ShapeDtypeStruct(shape, real()) for shape in ((n,), ()))
    rest = (recorded(function, n, u), t, u)  # an argument, so that JAX keeps both traces
    values = jax.make_jaxpr(_value)(x, *rest).jaxpr
    if _has_jumps(values, {values.invars[0]}):
        return False
    return not dce_jaxpr(jax.make_jaxpr(_slope)(x, x, *rest).jaxpr, [True])[1][0]
