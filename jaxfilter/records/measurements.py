"""Measurements and inputs as people have them, turned into arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.pytree import is_traced
from jaxfilter.core.status import Status, flag
from jaxfilter.model.observations import Additive, Increments, Measurement, Observation
from jaxfilter.model.switching import AnyModel, Switching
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


def as_inputs(inputs: Any, steps: int | None, name: str = "inputs") -> Any:
    """An array, or a dict or tuple of arrays, with one row for each of `steps` if that is given."""
    if inputs is None:
        return None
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


def shape_measurements(model: AnyModel, ys: Any, u: Any, name: str) -> Any:
    """`ys` in the shape that the observation reads, or as it is if the regimes differ in that."""
    shaped = [part.observation.shaped(ys, model.dim, u, name) for part in model.models]
    return shaped[0] if len({(a.shape, a.dtype) for a in shaped}) == 1 else ys


def read(model: AnyModel, ys: Array, intervals: Interval) -> tuple[Any, Array]:
    """Stacked measurements, and the status of rows that are infinite and so skipped.

    A `Switching` gets a tuple of them, one for each regime.
    """
    each, skipped = zip(*(_read(m.observation, ys, intervals) for m in model.models), strict=True)
    return each if isinstance(model, Switching) else each[0], skipped[0]


def per_regime(measurements: Any) -> tuple[Measurement, ...]:
    """What `read` gave, as a tuple whether or not the model switches."""
    return (measurements,) if isinstance(measurements, Measurement) else measurements


def _read(observation: Observation, ys: Array, intervals: Interval) -> tuple[Measurement, Array]:
    """One observation's view of the record.

    Missing values are replaced before any arithmetic: masking a NaN afterwards would leave it in
    the gradient.
    """
    within = tuple(range(1, ys.ndim))
    infinite = jnp.isinf(ys).any(within)
    if isinstance(observation, Additive):
        ys = ys.reshape(len(ys), -1).astype(float)
        seen = jnp.isfinite(ys)
        if isinstance(observation, Increments):
            seen &= (intervals.gap > 0)[:, None]
        values = jnp.where(seen, ys, 0)
    else:
        seen = ~jnp.isnan(ys).all(within) & ~infinite
        # A row that was seen lies in the likelihood's support, which zero may not.
        stand_in = jax.lax.stop_gradient(jnp.where(seen.any(), ys[jnp.argmax(seen)], 1))
        values = jnp.where(jnp.expand_dims(seen, within), ys, stand_in[None].astype(ys.dtype))
    return Measurement(values, seen, intervals.t, intervals.gap, intervals.u), flag(
        infinite, Status.INVALID_INPUT
    )
