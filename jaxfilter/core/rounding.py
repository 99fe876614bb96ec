"""What floating point does inside a function, found by following its operations one by one.

Values alone cannot show it: (x + 2e7) − 2e7 and a quantiser give the same ones.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxfilter.core.linalg import eps, real

Visit = Callable[[str, Sequence[Any], Array], Array]
SLIPS = 8  # independent errors, which the operations take in turn
_ROUNDED = {"add", "sub", "mul", "div", "dot_general", "reduce_sum", "sqrt", "exp", "log", "lgamma"}
_CALLS = {"jit": "jaxpr", "custom_vjp_call": "call_jaxpr"}  # and the parameter that holds the body


def _follow(closed: Any, args: Sequence[Any], visit: Visit) -> list[Any]:
    """Evaluate a jaxpr, passing each operation's name, operands and real result through `visit`."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands, primitive = list(map(read, eqn.invars)), eqn.primitive
        if primitive.name in _CALLS:
            results = _follow(eqn.params[_CALLS[primitive.name]], operands, visit)
        else:
            params = primitive.get_bind_params(eqn.params)
            leading, params = params if isinstance(params, tuple) else ((), params)  # JAX < 0.10
            results = primitive.bind(*leading, *operands, **params)
            if not primitive.multiple_results:
                is_real = eqn.outvars[0].aval.dtype == real()
                results = [visit(primitive.name, operands, results) if is_real else results]
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _half_step(name: str, operands: Sequence[Any], result: Array) -> Array:
    """The most that an operation rounds off."""
    most = 0.5 * eps() * lax.abs(result)
    if name in ("add", "sub"):  # no more than the smaller term
        return lax.min(most, lax.min(*map(lax.abs, operands)))
    if name == "mul":
        return jnp.where((lax.abs(operands[0]) == 1) | (lax.abs(operands[1]) == 1), 0, most)
    return most


def rounding_error(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """A vector function's value (m,), its Jacobian (m, n), and the size of its rounding errors.

    The derivative carries each operation's rounding to the result, where they add in squares.
    Loops are not looked into. Where there is no derivative, as through a callback, the slope is
    zero and the error is that of the value alone.
    """
    closed = jax.make_jaxpr(lambda x: function(x))(x)
    n = len(x)

    def perturbed(both: Array) -> tuple[Array, Array]:
        def slip(name: str, operands: Sequence[Any], result: Array) -> Array:
            if name not in _ROUNDED:
                return result
            size = _half_step(name, *lax.stop_gradient((operands, result)))
            return result + next(slips) * jnp.where(size < jnp.inf, size, 0)

        slips = itertools.cycle(jnp.unstack(both[n:]))
        return (_follow(closed, [both[:n]], slip)[0],) * 2

    try:
        slopes, value = jax.jacfwd(perturbed, has_aux=True)(jnp.pad(x, (0, SLIPS)))
    except (ValueError, TypeError, NotImplementedError):  # JAX's ways to say that there is none
        value = function(x)
        return value, jnp.zeros((len(value), n)), 0.5 * eps() * jnp.abs(value)
    return value, slopes[:, :n], jnp.sqrt((slopes[:, n:] ** 2).sum(1))


def squares_in_range(function: Callable[[Array], Array], x: Array) -> Array:
    """Whether all that a function divides by, or takes the logarithm of, can be squared.

    Where it can't, the second derivative of such as log cosh x is finite and wrong.
    """
    limit = float(np.finfo(real()).max) ** 0.45
    fine = jnp.array(True)

    def check(name: str, operands: Sequence[Any], result: Array) -> Array:
        nonlocal fine
        if name in ("log", "log1p", "div"):
            size = jnp.abs(operands[-1] + 1 if name == "log1p" else operands[-1])
            fine &= ((size < limit) & (size > 1 / limit)).all()
        return result

    _follow(jax.make_jaxpr(lambda x: function(x))(x), [x], check)
    return fine
