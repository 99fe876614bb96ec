"""A list of records of different lengths, as one padded batch."""

from typing import Any

import jax
import numpy as np

from jaxfilter.model.layout import is_named
from jaxfilter.model.several import Several
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import as_inputs, as_record, count_rows
from jaxfilter.records.stamps import times_or_index
from jaxfilter.records.tables import as_read_by


def is_list_of_records(ys: Any, batched: bool | None) -> bool:
    """Whether these are records that must be padded or stacked before they can be one array."""
    if type(ys) is not list or not ys or batched is False:
        return False
    if batched:
        return all(is_named(each) or np.iterable(each) for each in ys)
    arrays = all(getattr(each, "ndim", 0) for each in ys)
    return arrays and len({len(each) for each in ys}) > 1


def _stacked(records: list[Any], steps: int, fill: float | None) -> Any:
    """Pytrees with one more axis. Each is filled to so many rows, by default with its last."""

    def padded(rows: Any) -> np.ndarray:
        rows = np.asarray(rows)
        if fill is None or len(rows) == steps:
            return rows[np.minimum(np.arange(steps), len(rows) - 1)]
        return np.concatenate([rows, np.full((steps - len(rows), *rows.shape[1:]), fill)])

    return jax.tree.map(lambda *leaves: np.stack(list(map(padded, leaves))), *records)


def _is_per_record(values: Any, count: int) -> bool:
    return type(values) is list and len(values) == count and all(map(np.iterable, values))


def padded(
    model: AnyModel, records: list[Any], times: Any, inputs: Any, unit: int | None
) -> tuple[Any, Any, Any]:
    """The measurements, times and inputs. The last two may be shared, or lists like the first."""
    ys = [as_record(each, f"ys[{k}]") for k, each in enumerate(records)]
    lengths = [count_rows(each, f"ys[{k}]") for k, each in enumerate(ys)]
    if not min(lengths):
        raise ValueError(f"`ys[{lengths.index(0)}]` has no rows. Leave it out.")
    if times is None and times_or_index(records[0], None, unit) is not None:
        times = [times_or_index(each, None, unit) for each in records]
    steps, observation = max(lengths), model.models[0].observation
    if _is_per_record(times, len(ys)):
        for k, (each, length) in enumerate(zip(times, lengths, strict=True)):
            if len(each) != length:
                raise ValueError(f"`times[{k}]` has {len(each)} rows, but `ys[{k}]` has {length}.")
        times = _stacked([np.asarray(each) for each in times], steps, None)
    if _is_per_record(inputs, len(ys)):
        inputs = [
            as_inputs(as_read_by(model, each, ys[k]), lengths[k], f"inputs[{k}]")
            for k, each in enumerate(inputs)
        ]
        inputs = _stacked(inputs, steps, None)
    if not (isinstance(observation, Several) and all(isinstance(each, dict) for each in ys)):
        return _stacked(ys, steps, observation.missing), times, inputs
    if any(each.keys() != observation.sensors.keys() for each in ys):
        raise ValueError(f"Each of `ys` must have the keys {list(observation.sensors)}.")
    sensors = observation.sensors.items()
    stacked = {key: _stacked([y[key] for y in ys], steps, part.missing) for key, part in sensors}
    return stacked, times, inputs
