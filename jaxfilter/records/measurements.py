"""Measurements and inputs as people have them, turned into arrays."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.pytree import is_traced
from jaxfilter.core.rotation import Rotation, as_rotation, is_rotation
from jaxfilter.model import arguments
from jaxfilter.model.functions import plain_input
from jaxfilter.model.layout import is_named, parts_of
from jaxfilter.model.observations import Measurement, Observation
from jaxfilter.model.several import MixedSensors, Several
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.masks import filled
from jaxfilter.records.schedule import Interval


def as_array(values: Any, name: str) -> Any:
    """An array with NaN for whatever is missing: None, a masked entry or a pandas NA.

    Integers with nothing missing stay integers, so that a Likelihood can index with them.
    """
    if isinstance(values, jax.Array) and not jnp.iscomplexobj(values):
        return values
    if is_traced(values):
        return jnp.asarray(values)
    try:
        array = np.asarray(filled(values))
        if array.dtype == object:
            missing = [v is None or type(v).__name__ == "NAType" for v in array.flat]
            entries = np.where(np.reshape(missing, array.shape), np.nan, array)
            array = np.array(entries.tolist()).reshape(array.shape)
            array = array.astype(float) if array.dtype == object else array  # decimals
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a rectangular array of real numbers, with NaN for what is missing."
        ) from None
    # JAX would wrap these around silently.
    too_large = array.dtype.kind in "iu" and np.abs(array).max(initial=0) >= 2**31
    return array.astype(float) if too_large else array


def as_record(ys: Any, name: str) -> Any:
    """`as_array`, but a pytree or a `Rotation` keeps its structure. A row of None is missing."""
    if isinstance(ys, Mapping):
        return {
            key: as_record(rows, f"{name}[{key!r}]") for key, rows in ys.items() if rows is not None
        }
    if type(ys) is list:
        first = next((row for row in ys if row is not None), None)
        if is_rotation(first):
            rows = [np.full(4, np.nan) if row is None else row.as_quat() for row in ys]
            return Rotation(rows)
        return as_array(ys, name)
    if type(ys) is tuple and len({np.shape(row) for row in jax.tree.leaves(ys)}) < 2:
        return as_record(list(ys), name)
    return arguments.each_part(as_array, ys, name) if is_named(ys) else as_array(ys, name)


def count_rows(ys: Any, name: str = "ys") -> int:
    """The length of what `as_record` gave."""
    shapes = {key: part.shape for key, part in parts_of(ys)[0].items()}
    if not shapes:
        raise ValueError(f"`{name}` is empty. Give it the rows of each sensor.")
    for key, shape in shapes.items():
        if not shape:
            what = f"`{name}[{key!r}]`" if key else f"`{name}`"
            raise ValueError(f"{what} is a scalar. Give one row for each time, such as [y].")
    lengths = {key: shape[0] for key, shape in shapes.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The parts of `{name}` have different numbers of rows: {lengths}. Pad them with NaN, "
            "or merge streams that have their own times with `align`."
        )
    return max(lengths.values())


def as_inputs(inputs: Any, steps: int | None, name: str = "inputs") -> Any:
    """An array, or a dict or tuple of arrays, with one row for each of `steps` if that is given."""
    if inputs is None:
        return None
    if is_rotation(inputs):
        rotation = as_rotation(inputs)
        return jax.tree.map(lambda quat: as_inputs(quat, steps, name), rotation)
    if isinstance(inputs, dict):
        return {key: as_inputs(value, steps, name) for key, value in inputs.items()}
    if isinstance(inputs, tuple) and all(np.ndim(part) > 0 for part in inputs):
        parts = [as_inputs(part, steps, name) for part in inputs]
        return type(inputs)(*parts) if hasattr(inputs, "_fields") else tuple(parts)
    array = as_array(inputs, name)
    if steps is not None and array.shape[:1] != (steps,):
        raise ValueError(
            f"`{name}` has shape {array.shape}. Give one row for each of {steps} times."
        )
    return array


def lacks_an_entry(u: Any) -> Array:
    """Whether any entry of an input is missing."""
    return jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(u)], bool).any()


def shape_measurements(model: AnyModel, ys: Any, u: Any, name: str) -> Any:
    """`ys` in the shape that the observation reads, or as it is if the regimes differ in that."""
    shaped = [part.observation.shaped(ys, model.dim, plain_input(u), name) for part in model.models]
    return shaped[0] if len({(a.shape, a.dtype) for a in shaped}) == 1 else ys


def is_missing(model: AnyModel, ys: Any, axes: int = 1) -> Any:
    """Whether each row was not measured, where so many leading axes of `ys` count the rows."""
    return functools.reduce(
        operator.or_, (_is_missing(part.observation, ys, axes) for part in model.models)
    )


def _is_missing(observation: Observation, ys: Any, axes: int = 1) -> Any:
    xp = ys.__array_namespace__()
    if isinstance(observation, Several):
        each = [
            _is_missing(observation[k], observation.row_of(k, ys), axes)
            for k in observation.columns
        ]
        return functools.reduce(operator.and_, each, xp.ones(ys.shape[:axes], bool))
    marked = xp.isnan(ys) if np.isnan(observation.missing) else ys == observation.missing
    return marked.all(tuple(range(axes, ys.ndim)))


def is_infinite(model: AnyModel, ys: Array) -> Array:
    """Whether each row holds an infinity, other than as the mark of a missing row."""
    each = (_is_infinite(part.observation, ys) for part in model.models)
    return functools.reduce(operator.and_, each)


def _is_infinite(observation: Observation, ys: Array) -> Array:
    if isinstance(observation, MixedSensors):
        each = [
            _is_infinite(observation[k], observation.row_of(k, ys)) for k in observation.columns
        ]
        return functools.reduce(operator.or_, each, jnp.zeros(len(ys), bool))
    infinite = jnp.isinf(ys).reshape(len(ys), -1).any(1)
    return infinite if np.isnan(observation.missing) else infinite & ~_is_missing(observation, ys)


def read(model: AnyModel, ys: Array, intervals: Interval, padding: Array | None = None) -> Any:
    """Stacked measurements, in which what is infinite or padding is not seen.

    A `Switching` gets a tuple of them, one for each regime.
    """
    each = tuple(_read(part.observation, ys, intervals, padding) for part in model.models)
    return each if model.switches else each[0]


def per_regime(measurements: Any) -> tuple[Measurement, ...]:
    """What `read` gave, as a tuple whether or not the model switches."""
    return (measurements,) if isinstance(measurements, Measurement) else measurements


def _read(observation: Observation, ys: Array, intervals: Interval, padding: Any) -> Measurement:
    """One observation's view of the record.

    Missing values are replaced before any arithmetic: masking a NaN afterwards would leave it in
    the gradient.
    """
    real = jnp.ones(len(ys), bool) if padding is None else ~padding
    if isinstance(observation, MixedSensors):
        values, seen = jnp.zeros_like(ys), jnp.zeros(ys.shape, bool)
        for name, at in observation.columns.items():
            own = _read(observation[name], observation.row_of(name, ys), intervals, padding)
            values = values.at[:, at].set(own.y.reshape(len(ys), -1))
            seen = seen.at[:, at].set(own.seen.reshape(len(ys), -1))
    elif observation.by_channel:
        ys = ys.reshape(len(ys), -1).astype(float)
        real &= intervals.gap > 0 if observation.is_integral else True
        seen = jnp.isfinite(ys) & real[:, None]
        values = jnp.where(seen, ys, 0)
    else:
        within = tuple(range(1, ys.ndim))
        seen = ~_is_missing(observation, ys) & ~jnp.isinf(ys).any(within) & real
        # A row that was seen lies in the likelihood's support, which zero may not.
        stand_in = jax.lax.stop_gradient(jnp.where(seen.any(), ys[jnp.argmax(seen)], 1))
        values = jnp.where(jnp.expand_dims(seen, within), ys, stand_in[None].astype(ys.dtype))
    u = jax.tree.map(functools.partial(_where_needed, seen), plain_input(intervals.u))
    return Measurement(values, seen, intervals.t, intervals.gap, u)


def _where_needed(seen: Array, inputs: Array) -> Array:
    """Inputs in which a measured row stands in for what is NaN in a row that is not measured."""
    if not jnp.issubdtype(inputs.dtype, jnp.floating):
        return inputs
    measured = seen.reshape(len(seen), -1).any(1)
    unused = jnp.isnan(inputs) & jnp.expand_dims(~measured, range(1, inputs.ndim))
    first = jax.lax.stop_gradient(jnp.asarray(inputs)[jnp.argmax(measured)])
    return jnp.where(unused, jnp.where(jnp.isnan(first), 1, first)[None], inputs)
