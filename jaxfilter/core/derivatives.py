"""A value that is computed in one way and differentiated in another.

`jax.custom_jvp` does the same, but JAX drops its rule from the part of a scan that an inner
derivative leaves alone, and a mixed second derivative is then silently wrong. A primitive keeps
its rule.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfilter.core.control import full_precision

T = TypeVar("T")


@dataclass(frozen=True)
class _Formula:
    """A function of pytrees, as one of their leaves, under a `vmap` for each entry of `axes`."""

    function: Callable[..., Any]
    structure: Any
    axes: tuple[tuple[int | None, ...], ...] = ()

    def __call__(self, *leaves: Array) -> list[Array]:
        if self.axes:
            inner: Any = replace(self, axes=self.axes[:-1])
            return jax.vmap(inner, self.axes[-1])(*leaves)
        return jax.tree.leaves(self.function(*self.structure.unflatten(leaves)))


@full_precision
def _jvp(primals: Any, tangents: Any, *, count: int, formula: _Formula) -> Any:
    varied = [k for k in range(count, len(primals)) if not isinstance(tangents[k], ad.Zero)]

    def of_varied(*values: Array) -> list[Array]:
        given = dict(enumerate(primals)) | dict(zip(varied, values, strict=True))
        return formula(*list(given.values())[count:])

    slopes = jax.jvp(of_varied, [primals[k] for k in varied], [tangents[k] for k in varied])[1]
    return _primitive.bind(*primals, count=count, formula=formula), slopes


def _batch(_: Any, leaves: Any, axes: Any, *, count: int, formula: _Formula) -> Any:
    if all(axis is None for axis in axes):
        return _primitive.bind(*leaves, count=count, formula=formula), [None] * count
    size = next(a.shape[axis] for a, axis in zip(leaves, axes, strict=True) if axis is not None)
    values = [
        lax.broadcast(a, (size,)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(leaves[:count], axes[:count], strict=True)
    ]
    mapped = replace(formula, axes=(*formula.axes, tuple(axes[count:])))
    return _primitive.bind(*values, *leaves[count:], count=count, formula=mapped), [0] * count


# Its first `count` operands are the value, which it returns. The rest are the formula's arguments.
_primitive = core.Primitive("jaxfilter_with_derivative")
_primitive.multiple_results = True
_primitive.def_impl(lambda *leaves, count, formula: leaves[:count])
_primitive.def_abstract_eval(lambda *leaves, count, formula: leaves[:count])
mlir.register_lowering(_primitive, lambda context, *leaves, count, formula: leaves[:count])
ad.primitive_jvps[_primitive] = _jvp
batching.fancy_primitive_batchers[_primitive] = _batch


def with_derivative(value: T, function: Callable[..., T], *args: Any) -> T:
    """`value`, with every derivative of `function(*args)`, which must equal it.

    The function is traced only when a derivative is taken. It must close over no array.
    """
    values, result = jax.tree.flatten(lax.stop_gradient(value))
    leaves, structure = jax.tree.flatten(args)
    formula = _Formula(function, structure)
    found = _primitive.bind(*values, *leaves, count=len(values), formula=formula)
    return jax.tree.unflatten(result, found)
