"""Streams that have their own clocks, merged into one record."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxfilter.core.pytree import is_traced
from jaxfilter.records.masks import has_mask
from jaxfilter.records.measurements import as_inputs, as_record, count_rows
from jaxfilter.records.stamps import as_numpy


def _rows(values: Any, rows: np.ndarray) -> Any:
    """These rows of each array, or of a data frame of pandas or polars."""
    return jax.tree.map(lambda a: (a.iloc if hasattr(a, "iloc") else a)[rows], values)


def _stream(stream: Any, name: str, are_inputs: bool = False) -> tuple[np.ndarray, Any]:
    """Times in order, and the rows that go with them."""
    if hasattr(stream, "index") and not isinstance(stream, tuple | list):  # pandas
        stream = stream.index, stream
    if not isinstance(stream, tuple | list) or len(stream) != 2:
        raise TypeError(f"`{name}` must be a pair (times, values), or be indexed by its times.")
    if is_traced(stream[0]):
        raise TypeError(
            f"The times of `{name}` are traced, but they set a shape. Align them first."
        )
    times = as_numpy(stream[0], name)
    if times.ndim != 1 or times.dtype.kind not in "iufMm":
        raise ValueError(f"The times of `{name}` must be a vector of numbers or of dates.")
    if has_mask(stream[0]) or not np.isfinite(times).all():
        raise ValueError(f"`{name}` has missing or infinite times. Drop those rows.")
    values = stream[1]
    if not are_inputs:
        values = as_record(values, name)
    elif not hasattr(values, "columns"):  # only the model tells how it reads a frame's columns
        values = as_inputs(values, None, name)
    if count_rows(values, name) != len(times):
        raise ValueError(
            f"`{name}` has {len(times)} times and {count_rows(values)} rows. Give one row for each."
        )
    order = np.argsort(times, kind="stable")
    return times[order], _rows(values, order)


def _on_one_clock(stamps: list[np.ndarray]) -> list[np.ndarray]:
    """The times in one type, with those that differ only by its rounding made equal."""
    filled = [each for each in stamps if len(each)] or [np.zeros(0)]
    if len({each.dtype.kind if each.dtype.kind in "Mm" else "" for each in filled}) > 1:
        raise TypeError("The streams' times must all be dates, or all be numbers.")
    every = np.unique(np.concatenate(filled))
    stamps = [each.astype(every.dtype) for each in stamps]
    if every.dtype.kind != "f" or len(every) < 2:
        return stamps
    # 3 × 0.1 and 30 × 0.01 are one time, and a gap between them would be a whole discrete step.
    rounding = max(np.finfo(each.dtype).eps for each in filled if each.dtype.kind == "f")
    gaps = np.concatenate([np.diff(np.unique(each)) for each in stamps])
    slack = np.minimum(4 * rounding * np.abs(every).max(), 0.01 * gaps.min(initial=np.inf))
    firsts = every[np.diff(every, prepend=-np.inf) > slack]
    return [firsts[np.searchsorted(firsts, each, "right") - 1] for each in stamps]


def _padded(values: Any, rows: np.ndarray, count: int, fill: float) -> Any:
    """`count` rows, with the values in these and `fill` in the others."""
    source = np.full(count, len(rows))
    source[rows] = np.arange(len(rows))

    def spread(a: Any) -> Any:
        xp, a = a.__array_namespace__(), a if a.dtype.kind == "f" else a.astype(float)
        return xp.concatenate([a, np.full((1, *a.shape[1:]), fill, a.dtype)])[source]

    return jax.tree.map(spread, values)


def align(
    streams: Mapping[str, Any], inputs: Any = None, *, missing: Mapping[str, float] | None = None
) -> tuple[dict[str, Any], np.ndarray, Any]:
    """Merge streams that have their own clocks into one record.

    The record has a row for each time of any stream, and more where a stream repeats a time. An
    input holds over the interval that ends at its own time, as an IMU's sample does. So a row
    between two inputs gets the later one, and a row after the last input gets the last.

    Args:
        streams: For each sensor's name, a pair `(times, values)` with one row for each time, or a
            pandas object that is indexed by its times. Times are numbers or dates, in any order.
        inputs: The same for the inputs, whose values may be a dict of arrays or a data frame.
        missing: What fills a sensor's silent rows, where that is not NaN. For `Clutter`, to which
            NaN is a scan with no returns, give `{name: Clutter.missing}`.

    Returns:
        `ys`, `times` and `inputs`, as `filter` takes them. `inputs` is None if none were given.
    """
    if not isinstance(streams, Mapping) or not streams:
        raise TypeError("`streams` must be a dict, with a pair (times, values) for each sensor.")
    if unknown := set(missing or ()) - set(streams):
        raise ValueError(f"`missing` has the keys {sorted(unknown)}, which `streams` lacks.")
    read = [_stream(stream, f"streams[{name!r}]") for name, stream in streams.items()]
    read += [] if inputs is None else [_stream(inputs, "inputs", are_inputs=True)]
    stamps = _on_one_clock([times for times, _ in read])
    distinct = np.unique(np.concatenate(stamps))
    places = [np.searchsorted(distinct, each) for each in stamps[: len(streams)]]
    repeats = np.max([np.bincount(at, minlength=len(distinct)) for at in places], 0).clip(1)
    times, starts = np.repeat(distinct, repeats), np.cumsum(repeats) - repeats

    ys = {}
    for name, at, (_, values) in zip(streams, places, read, strict=False):
        rows = starts[at] + np.arange(len(at)) - np.searchsorted(at, at)
        ys[name] = _padded(values, rows, len(times), (missing or {}).get(name, np.nan))
    if inputs is None:
        return ys, times, None
    if not len(stamps[-1]):
        raise ValueError("`inputs` has no rows. Leave it out if the model takes none.")
    held = np.searchsorted(stamps[-1], times).clip(max=len(stamps[-1]) - 1)
    return ys, times, _rows(read[-1][1], held)
