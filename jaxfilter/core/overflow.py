"""Integer arithmetic in a user's function, kept from wrapping around.

An integer input must stay one, to serve as an index and to keep its digits, but JAX squares 50,000
in 32 bits. So each integer result gets a floating-point copy, which stands in for it where it has
overflowed and is then converted to a float or compared.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.jaxprs import as_jaxpr, evaluate, with_branches

_OVERFLOWING = {"add", "sub", "mul", "neg", "square", "integer_pow", "dot_general"}
_OVERFLOWING |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
# The operands that hold values, where the others are indices.
_VALUES = {"select_n": slice(1, None), "dynamic_slice": slice(1), "gather": slice(1)}
_CARRYING = {"div", "abs", "sign", "max", "min", "reduce_max", "reduce_min", "convert_element_type"}
_CARRYING |= {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev"}
_CARRYING |= {"concatenate", "stack", "unstack", *_VALUES, *_COMPARISONS, *_OVERFLOWING}


class _Value(NamedTuple):
    """An array, and its floating-point copy if it is an integer that may have overflowed."""

    array: Any
    copy: Any = None


def is_integer(value: Any) -> bool:
    """Whether an array or an abstract value holds integers."""
    return jax.dtypes.issubdtype(getattr(value, "dtype", bool), jnp.integer)


def _in_floats(eqn: Any, operands: list[_Value]) -> list[Array]:
    """An operation on the copies of its operands."""
    name, arrays = eqn.primitive.name, [value.array for value in operands]
    held = _VALUES.get(name, slice(None))
    arrays[held] = [jnp.asarray(a, float) if copy is None else copy for a, copy in operands[held]]
    if name == "convert_element_type":
        return arrays
    typed = ("preferred_element_type", "out_dtype")
    found = eqn.primitive.bind(
        *arrays, **(eqn.params | {k: None for k in typed if k in eqn.params})
    )
    if name == "div":
        found = jnp.trunc(found)
    return found if eqn.primitive.multiple_results else [found]


class _Evaluator:
    """Evaluates a jaxpr with the copies. `changed` says that a result depends on one."""

    changed = False

    def run(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.constvars, map(_Value, closed.consts), strict=True))
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val) if hasattr(atom, "val") else known[atom]

        for eqn in jaxpr.eqns:
            known.update(
                zip(eqn.outvars, self.apply(eqn, list(map(read, eqn.invars))), strict=True)
            )
        return list(map(read, jaxpr.outvars))

    def apply(self, eqn: Any, operands: list[_Value]) -> list[_Value]:
        name = eqn.primitive.name
        if name == "jit" and any(is_integer(atom.aval) for atom in eqn.invars):
            return self.run(eqn.params["jaxpr"], operands)
        if name in ("cond", "scan", "while"):
            eqn = with_branches(eqn, self.rewritten)
        results = evaluate(as_jaxpr(eqn), [value.array for value in operands])
        copied = [v for v in operands[_VALUES.get(name, slice(None))] if v.copy is not None]
        overflows = name in _OVERFLOWING and is_integer(results[0])
        if not (overflows or (copied and name in _CARRYING)):
            return list(map(_Value, results))
        lost = jnp.array(False)
        for array, copy in copied:
            lost |= (copy != jnp.asarray(array, float)).any()
        pairs = zip(results, _in_floats(eqn, operands), strict=True)
        return [self.merged(*pair, lost, overflows) for pair in pairs]

    def merged(self, result: Array, copy: Array, lost: Array, overflows: bool) -> _Value:
        """A result with its copy, which equals it unless it or an operand has overflowed."""
        if not is_integer(result):
            self.changed = True
            return _Value(jnp.where(lost, copy.astype(result.dtype), result))
        exact = result.astype(float)
        if overflows:
            lost |= jnp.abs(copy - exact) >= 2.0 ** (8 * result.dtype.itemsize - 1)
        return _Value(result, jnp.where(lost, copy, exact))

    def rewritten(self, closed: Any, as_float: bool = False) -> Any:
        def function(*arrays: Array) -> list[Array]:
            found = self.run(closed, list(map(_Value, arrays)))
            self.changed |= as_float and any(value.copy is not None for value in found)
            return [copy if as_float and copy is not None else a for a, copy in found]

        return jax.make_jaxpr(function)(*closed.in_avals)


def without_overflow(closed: Any, as_float: bool) -> Any:
    """A closed jaxpr whose floats are right where its integers overflow.

    With `as_float`, an integer result that may overflow is replaced by its copy.
    """
    evaluator = _Evaluator()
    rewritten = evaluator.rewritten(closed, as_float)
    return rewritten if evaluator.changed else closed
