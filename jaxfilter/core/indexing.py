"""Sums by index that are the same in every run, and a gather whose transpose is one.

A GPU adds the terms of a scatter in whatever order its threads arrive, so a sum of floats varies in
its last digits. A sum of integers does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Read = Callable[[Array, Array], Array]  # some way to compute values[index]


def _read(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds")


def fixed_point_sums(terms: Array, index: Array, size: int) -> Array:
    """`sum_by_index` in integers. Each term is written in digits, relative to its sum's largest."""
    peaks = jnp.zeros(size, terms.dtype).at[index].max(jnp.nan_to_num(jnp.abs(terms), nan=jnp.inf))
    bits = 30 - len(index).bit_length()  # so that a digit from every row of the index can be added
    rest, digits = terms / jnp.where(peaks > 0, peaks, 1)[index], []
    for _ in range(jnp.finfo(terms.dtype).nmant // bits + 2):
        digits.append(jnp.round(rest * 2.0**bits))
        rest = rest * 2.0**bits - digits[-1]
    sums = jnp.zeros((size, len(digits)), jnp.int32)
    sums = sums.at[index].add(jnp.stack(digits, -1).astype(jnp.int32))
    total = jnp.zeros_like(peaks)
    for column in reversed(jnp.unstack(sums.astype(terms.dtype), axis=1)):
        total = (total + column) * 2.0**-bits
    return jnp.where(peaks < jnp.finfo(terms.dtype).max, total * peaks, jnp.nan)


@dataclass(frozen=True)
class _Map:
    """A gather from `size` values, or its transpose, under a `vmap` for each entry of `axes`."""

    read: Read
    size: int
    transposed: bool
    axes: tuple[int | None, ...] = ()  # of the index; the values always have one

    def __call__(self, values: Array, index: Array, in_order: bool = False) -> Array:
        """`in_order` says that the device adds floats in a fixed order, as a CPU does."""
        if self.axes:
            inner = partial(replace(self, axes=self.axes[:-1]), in_order=in_order)
            return jax.vmap(inner, (0, self.axes[-1]))(values, index)
        if not self.transposed:
            return self.read(values, index)
        if not in_order:
            return fixed_point_sums(values, index, self.size)
        source = jnp.zeros(self.size, values.dtype)
        return jax.linear_transpose(lambda x: self.read(x, index), source)(values)[0]


def _apply(values: Array, index: Array, *, how: _Map, in_order: bool = False) -> Array:
    return how(values, index, in_order)


def _shape(values: Any, index: Any, *, how: _Map) -> Any:
    rows = index.shape[sum(axis is not None for axis in how.axes) :]
    shape = values.shape[: len(how.axes)] + ((how.size,) if how.transposed else rows)
    return jax.core.ShapedArray(shape, values.dtype)


def _transpose(cotangent: Any, _: Any, index: Array, *, how: _Map) -> Any:
    how = replace(how, transposed=not how.transposed)
    return _primitive.bind(ad.instantiate_zeros(cotangent), index, how=how), None


def _batch(args: Any, axes: Any, *, how: _Map) -> Any:
    (values, index), (own, shared) = args, (axes[0], axes[1] is None)
    index = index if shared else jnp.moveaxis(index, axes[1], 0)
    values = (
        jax.lax.broadcast(values, (len(index),)) if own is None else jnp.moveaxis(values, own, 0)
    )
    how = replace(how, axes=(*how.axes, None if shared else 0))
    return _primitive.bind(values, index, how=how), 0


# `jax.custom_vjp` would rule out forward mode, and `linear_call` would rule out `vmap`.
_primitive = core.Primitive("jaxfilter_by_index")
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(_shape)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, False))
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_apply, in_order=True), False), "cpu")
ad.defjvp(_primitive, lambda tangent, _, index, how: _primitive.bind(tangent, index, how=how), None)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch


def gather(values: Array, index: Array, read: Read = _read) -> Array:
    """values[index] for a vector of floats, with `sum_by_index` as its transpose.

    The index is in bounds, and no entry of it repeats within one of its rows.
    """
    return _primitive.bind(values, index, how=_Map(read, len(values), False))


def sum_by_index(terms: Array, index: Array, size: int) -> Array:
    """zeros(size).at[index].add(terms), for an index as in `gather` and terms of its shape."""
    return _primitive.bind(terms, index, how=_Map(_read, size, True))
