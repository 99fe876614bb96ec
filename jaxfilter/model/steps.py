"""Whether a function may be discontinuous, from its traced operations."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

FIRST, SECOND, JUMPS = 1, 2, 4  # bits: a value depends on either group of arguments, or may jump
BOTH = FIRST | SECOND
_ROUNDING = ("floor", "ceil", "round", "sign")
_AT_POINTS = ("eq", "ne", "is_finite")  # constant but for single points, which have no mass
# Activations, the wrapping of a periodic state, and the branches of a rotation's own formulas.
_CONTINUOUS = (*dir(jax.nn), "remainder", "smooth_on_rotations")


def _inner(eqn: Any) -> list[Any]:
    """The bodies of a loop or a call. A custom derivative has none, as its slope was chosen."""
    if eqn.primitive.name.startswith("custom_"):
        return []
    values = jax.tree.leaves(eqn.params)
    return [getattr(v, "jaxpr", v) for v in values if isinstance(v, core.Jaxpr | core.ClosedJaxpr)]


def _is_step(eqn: Any, result: Any) -> bool:
    """Whether an operation's result is piecewise constant, or holds a loop in which one is."""
    if eqn.primitive.name in _AT_POINTS:
        return False
    whole = eqn.primitive.name in _ROUNDING or not jnp.issubdtype(result.aval.dtype, jnp.inexact)
    return whole or any(may_jump(body, body.invars, body.invars) for body in _inner(eqn))


def _propagate(jaxpr: Any, given: list[int]) -> list[int]:
    """The bits of each result, given those of each argument."""
    bits = dict(zip(jaxpr.invars, given, strict=True))

    def of(atoms: Any) -> list[int]:
        return [0 if isinstance(atom, core.Literal) else bits.get(atom, 0) for atom in atoms]

    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, of(eqn.invars)
        union = sum(bit for bit in (FIRST, SECOND, JUMPS) if any(bit & each for each in operands))
        if name == "stop_gradient":
            found = [union & SECOND]
        elif name in ("jit", "pjit") and eqn.params["name"] not in _CONTINUOUS:
            found = _propagate(eqn.params["jaxpr"].jaxpr, operands)
        else:
            # Whole numbers jump only where they are made from real ones.
            real = any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in eqn.invars)
            tested = union == BOTH and real and name not in ("jit", "pjit")
            found = [union | JUMPS * (tested and _is_step(eqn, var)) for var in eqn.outvars]
        bits.update(zip(eqn.outvars, found, strict=True))
    return of(jaxpr.outvars)


def may_jump(jaxpr: Any, first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Whether a result depends on a step function of arguments from both groups.

    A step behind `stop_gradient` or inside a custom derivative does not count.
    """
    given = [FIRST * (var in first) | SECOND * (var in second) for var in jaxpr.invars]
    return any(bits & JUMPS for bits in _propagate(jaxpr, given))
