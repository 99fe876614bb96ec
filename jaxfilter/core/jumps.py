"""Discontinuities: whether a function's operations allow one, and where its values show one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxfilter.core.jaxprs import ROUNDING, bodies
from jaxfilter.core.linalg import eps, safe_divide

FIRST, SECOND, JUMPS = 1, 2, 4  # bits: a value depends on either group of arguments, or may jump
BOTH = FIRST | SECOND
_AT_POINTS = ("eq", "ne", "is_finite")  # constant but for single points, which have no mass
# Activations, the wrapping of a periodic state, and the branches of a rotation's own formulas.
_CONTINUOUS = (*dir(jax.nn), "remainder", "smooth_on_rotations")

CELLS = 8  # into which each round divides its interval
ROUNDS = 5
CONTRAST = 50.0  # of a jump with the changes beside it, which a kink or a pole does not reach

Curve = Callable[[Array], Array]  # from a scalar to a vector (m,)


def _is_step(eqn: Any, result: Any) -> bool:
    """Whether an operation's result is piecewise constant, or holds a loop in which one is."""
    if eqn.primitive.name in _AT_POINTS:
        return False
    whole = eqn.primitive.name in ROUNDING or not jnp.issubdtype(result.aval.dtype, jnp.inexact)
    # The slope of a custom derivative was chosen, whatever its function does.
    inner = [] if eqn.primitive.name.startswith("custom_") else bodies(eqn)
    return whole or any(may_jump(body, body.invars, body.invars) for body in inner)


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
        elif name == "jit" and eqn.params["name"] not in _CONTINUOUS:
            found = _propagate(eqn.params["jaxpr"].jaxpr, operands)
        else:
            # Whole numbers jump only where they are made from real ones.
            real = any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in eqn.invars)
            tested = union == BOTH and real and name != "jit"
            found = [union | JUMPS * (tested and _is_step(eqn, var)) for var in eqn.outvars]
        bits.update(zip(eqn.outvars, found, strict=True))
    return of(jaxpr.outvars)


def may_jump(jaxpr: Any, first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Whether a result depends on a step function of arguments from both groups.

    A step behind `stop_gradient` or inside a custom derivative does not count.
    """
    given = [FIRST * (var in first) | SECOND * (var in second) for var in jaxpr.invars]
    return any(bits & JUMPS for bits in _propagate(jaxpr, given))


class Window(NamedTuple):
    """A short interval, by its start and its width."""

    start: Array
    width: Array


def _values_in(curve: Curve, window: Window) -> Array:
    """The values (CELLS + 3, m) at the ends of the window's cells, and of one more on each side."""
    ends = jnp.asarray(np.arange(-1, CELLS + 2) / CELLS, float)
    return jax.vmap(curve)(window.start + window.width * ends)


def roughest_window(curve: Curve) -> tuple[Window, Array]:
    """A window in [0, 1] that holds a jump if there is one, and the values over [0, 1]."""

    def zoom(window: Window, _: None) -> tuple[Window, tuple[Window, Array]]:
        values = _values_in(curve, window)
        changes = jnp.diff(values, axis=0)
        excess = jnp.abs(changes[1:-1] - (changes[:-2] + changes[2:]) / 2)
        scale = jnp.abs(changes).max(0) + 100 * eps() * jnp.abs(values).max(0)
        cell = jnp.argmax(jnp.nan_to_num(safe_divide(excess, scale[None])).max(1))
        width = window.width / CELLS
        return Window(window.start + cell.astype(float) * width, width), (window, values)

    windows, values = lax.scan(zoom, Window(jnp.zeros(()), jnp.ones(())), length=ROUNDS)[1]
    return Window(windows.start[-1], windows.width[-1]), values[0]


def jump_in(curve: Curve, window: Window, contrast: Array | float) -> Array:
    """The size (m,) of a jump in a window, or zero. A full turn of an angle is none."""
    changes = jnp.abs(jnp.diff(_values_in(curve, window), axis=0))
    size = changes[1:-1].max(0)
    is_isolated = (contrast * changes < size[None]).sum(0) == CELLS + 1
    return jnp.where(is_isolated & (jnp.abs(size - 2 * np.pi) > 0.01), size, 0)


def rounding_step(values: Array, ratio: Array) -> Array:
    """The largest step (m,) that rounding can make in a curve with these values (K, m).

    The state is rounded too, and `ratio` is its size over the distance that the curve covers.
    """
    return 16 * eps() * (jnp.abs(values).max(0) + ratio * jnp.ptp(values, 0))
