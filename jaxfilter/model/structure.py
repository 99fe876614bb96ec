"""Whether a function is affine or a draw continuous, from operations and not from values."""

import re
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxfilter.core.jaxprs import ROUNDING, is_jaxpr
from jaxfilter.core.linalg import real
from jaxfilter.core.program import UNTRACEABLE
from jaxfilter.model.functions import Function, plain_input
from jaxfilter.model.motion import DiscreteTime
from jaxfilter.model.recorded import Recorded, recorded, state_and_time

# Their derivatives are zero or hide the function, so a constant slope says nothing of them.
_NOT_SMOOTH = {*ROUNDING, "stop_gradient", "convert_element_type", "rem"}
_NOT_SMOOTH |= {"lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin", "sort"}
# These hide their functions, and may have no derivative at all.
_NOT_SMOOTH |= {"custom_jvp_call", "custom_vjp_call", "pure_callback", "ffi_call"}
_LOOPS = {"scan", "while", "cond"}  # in which any such operation counts
_SOURCES = {"bitcast_convert_type", "random_gamma"}  # which make random floats of random bits
_JOINING = {"concatenate", "stack"}


def _is_not_smooth(jaxpr: Any, varying: set[Any]) -> bool:
    """Whether an operation that is not smooth gets a value that depends on the varying ones."""
    for eqn in jaxpr.eqns:
        moved = [any(atom is var for var in varying) for atom in eqn.invars]
        if not any(moved):
            continue
        name, kind = eqn.primitive.name, eqn.outvars[0].aval.dtype if eqn.outvars else None
        if name == "jit":
            inner = eqn.params["jaxpr"].jaxpr
            if _is_not_smooth(inner, {v for v, m in zip(inner.invars, moved, strict=True) if m}):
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
    function = recorded(function, n, u)
    lacks = function.needs_input if isinstance(function, Recorded) else function.takes("u")
    if lacks and plain_input(u) is None:
        return False
    x, t = state_and_time(n)
    rest = (function, t, u)  # an argument, so that JAX keeps both traces
    # Without what is unused, such as the conversion of a rotation that the function never reads.
    values = dce_jaxpr(jax.make_jaxpr(_value)(x, *rest).jaxpr, [True], instantiate=True)[0]
    if _is_not_smooth(values, {values.invars[0]}):
        return False
    return not dce_jaxpr(jax.make_jaxpr(_slope)(x, x, *rest).jaxpr, [True])[1][0]


def _continuous_outputs(jaxpr: Any, inputs: list[bool]) -> list[bool]:
    """Which outputs are continuous random numbers, given which of the last inputs are."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    found = {id(var) for var, flag in zip(jaxpr.invars[::-1], inputs[::-1], strict=False) if flag}
    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, [id(atom) in found for atom in eqn.invars]
        keys = ("jaxpr", "call_jaxpr", "body_jaxpr")
        inner = eqn.params.get("branches", [eqn.params[key] for key in keys if key in eqn.params])
        if inner and all(map(is_jaxpr, inner)):
            each = [_continuous_outputs(branch, operands) for branch in inner]
            outputs = list(map(any, zip(*each, strict=True)))
        elif name in _JOINING:
            outputs = [all(operands)]
        elif name.startswith("scatter"):  # which writes some entries and keeps the rest
            outputs = [operands[0] and (operands[-1] or name != "scatter")]
        else:
            outputs = [name in _SOURCES or (any(operands) and name not in ROUNDING)]
            outputs *= len(eqn.outvars)
        for var, flag in zip(eqn.outvars, outputs, strict=False):
            if flag and jax.dtypes.issubdtype(var.aval.dtype, jnp.floating):
                found.add(id(var))
    return [id(atom) in found for atom in jaxpr.outvars]


def has_continuous_draws(dynamics: DiscreteTime, n: int, u: Any) -> bool:
    """Whether every component of a draw holds a random float that is not rounded.

    If not, `log_prob` is a probability mass, or has no density. Where the input is not known yet, a
    number stands in for it, and a draw that cannot take that counts as not continuous.
    """
    x, t = state_and_time(n)
    key, u = jax.eval_shape(jax.random.key, 0), t if u is None else u
    try:
        draw = jax.make_jaxpr(type(dynamics).draw)(recorded(dynamics, n, u), key, x, t, u)
    except UNTRACEABLE:
        return False
    return _continuous_outputs(draw, [])[0]
