"""One record or a batch of padded ones, as a function from a model to its log-likelihood terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.pytree import take
from jaxfilter.engine.contract import Method
from jaxfilter.fitting import ragged
from jaxfilter.inference import driver
from jaxfilter.inference.problem import (
    Problem,
    Timing,
    bind,
    choose_method,
    first_row,
    time_record,
)
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.functions import with_gaps
from jaxfilter.model.layout import is_named
from jaxfilter.model.likelihood import Likelihood
from jaxfilter.model.observations import Additive
from jaxfilter.model.recorded import recorded
from jaxfilter.model.several import Several
from jaxfilter.model.student import StudentSensor
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import (
    as_inputs,
    as_record,
    count_rows,
    is_missing,
    shape_measurements,
)
from jaxfilter.records.schedule import Schedule
from jaxfilter.records.stamps import nanoseconds, times_or_index
from jaxfilter.records.tables import as_read_by


class Records(NamedTuple):
    """`score(model, data, method)` gives terms, status and error, each of shape (T,) or (B, T).

    What sequences share stays concrete inside `score`, so that they share their operators.
    `method` is the one that was asked for, or the default for the model at the start.
    """

    score: Callable[[AnyModel, Any, Method | None], tuple[Array, Array, Array]]
    data: Any
    method: Method


def _is_batch(model: AnyModel, ys: np.ndarray, times: Any, inputs: Any) -> bool:
    """Whether `ys` only makes sense with a leading axis of sequences."""
    if ys.ndim < 2:
        return False
    if np.ndim(times) == 2:
        return True
    if times is not None and ys.shape[0] != ys.shape[1]:
        return np.shape(times) == ys.shape[1:2]
    if any(a.shape[:1] == ys.shape[1:2] != ys.shape[:1] for a in jax.tree.leaves(inputs)):
        return True
    # A Sensor fixes the shape of a row, where a Likelihood only hints at it.
    observations = [part.observation for part in model.models]
    observations = [o.sensor if isinstance(o, StudentSensor) else o for o in observations]
    observation = next((o for o in observations if isinstance(o, Additive)), observations[0])
    if isinstance(observation, Additive) and ys.ndim > 2:
        return True
    u = jax.tree.map(lambda a: a[0], inputs)
    try:
        if isinstance(observation, Additive):
            return observation.channels(model.dim, u) == 1 and ys.shape[1] > 1
        if isinstance(observation, Clutter):
            observation.shaped(ys, model.dim, u, "ys")
            return False
        arguments = (ys[0], jnp.zeros(model.dim), jnp.zeros(()), u)
        if isinstance(observation, Likelihood):
            return observation.is_sequence(*arguments)
        return jax.eval_shape(lambda *a: observation.log_prob_at(*a), *arguments).size > 1
    except (TypeError, ValueError):
        # A row that the model cannot take. If a sequence's row is no better, `filter` says why.
        return inputs is not None or not isinstance(observation, Additive)


def _packed(model: AnyModel, ys: Any, inputs: Any, batched: bool) -> tuple[AnyModel, Any, Any]:
    """The recorded model, named rows as one array (T, m) or (B, T, m), and the first record."""
    count = count_rows(ys)
    records = [take(ys, k) for k in range(count)] if batched else [ys]
    leading = (count, count_rows(records[0]))
    u = jax.tree.map(lambda a: a[0, 0] if batched and a.shape[:2] == leading else a[0], inputs)
    model = recorded(model, model.dim, u, records[0])
    rows = np.stack([shape_measurements(model, each, u, "ys") for each in records])
    return model, rows if batched else rows[0], records[0]


def _timings(
    model: AnyModel, last: np.ndarray, times: Any, t0: Any, unit: int | None
) -> list[Timing]:
    """One timing that all sequences share, or one for each. `last` indexes around the padding."""
    size, steps = last.shape
    if np.ndim(times) != 2 and np.ndim(t0) == 0:
        return [time_record(model, steps, times, None, t0, unit)]
    times = np.arange(steps) if times is None else np.asarray(times)
    if times.shape not in ((steps,), last.shape) or np.shape(t0) not in ((), (size,)):
        raise ValueError(
            f"`times` has shape {times.shape} and `t0` has {np.shape(t0)}. For {size} sequences "
            f"of {steps} rows, make them ({steps},) or {last.shape}, and () or ({size},)."
        )
    rows = np.take_along_axis(np.broadcast_to(times, last.shape), last, 1)
    starts = list(t0) if np.ndim(t0) else [t0] * size
    longest = rows[np.argmax(last[:, -1])]
    if np.ndim(t0) == 0 and (rows == longest[last]).all():
        rows, starts = longest[None], [t0]
    return [time_record(model, steps, a, None, b, unit) for a, b in zip(rows, starts, strict=True)]


def _stack(timings: list[Timing]) -> tuple[Any, Any, bool]:
    """The intervals, clocks and statuses of the sequences, and the common gaps that they share."""
    schedules = [timing.schedule for timing in timings if timing.schedule is not None]
    intervals = [schedule.intervals for schedule in schedules]
    common, irregular = schedules[0].common, any(schedule.irregular for schedule in schedules)
    if not all(np.array_equal(schedule.common, common) for schedule in schedules):
        common, irregular = common[:0], True
        intervals = [
            interval._replace(slot=(interval.gap > 0).astype(np.int32)) for interval in intervals
        ]
    parts = [(interval, *timing[1:]) for interval, timing in zip(intervals, timings, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts), common, irregular


def arrange(
    model: AnyModel,
    ys: Any,
    times: Any,
    method: Method | None,
    inputs: Any,
    t0: Any,
    time_unit: Any,
    batched: bool | None,
) -> Records:
    """Check the data against a model of the right structure, and bind it."""
    unit = nanoseconds(time_unit)
    if ragged.is_list_of_records(ys, batched):
        (ys, times, inputs), batched = ragged.padded(model, ys, times, inputs, unit), True
    times, ys = times_or_index(ys, times, unit), jax.tree.map(np.asarray, as_record(ys, "ys"))
    inputs = jax.tree.map(np.asarray, as_inputs(as_read_by(model, inputs, ys), None))
    example = None  # of rows that are not one array, by which each model learns their layout
    if is_named(ys) or isinstance(model.models[0].observation, Several):
        batched = np.ndim(times) == 2 if batched is None else batched
        model, ys, example = _packed(model, ys, inputs, batched)
    if ys.ndim == 0 or is_missing(model, ys, 0):
        raise ValueError(
            "`ys` holds no record to fit. Give one row for each time, not all missing."
        )
    batched = _is_batch(model, ys, times, inputs) if batched is None else batched
    if batched and ys.ndim < 2:
        raise ValueError(f"`ys` has shape {ys.shape}. With `batched`, make it (sequences, T, ...).")
    own: list[Any] = [None] * len(jax.tree.leaves(inputs))
    if batched:
        seen = ~is_missing(model, ys, 2)
        rows = np.arange(ys.shape[1])[None]
        # Whatever pads the times and the inputs, the last real row stands in for it.
        last = np.minimum(rows, (seen * rows).max(1, keepdims=True))
        timings = _timings(model, last, times, t0, unit)
        own = [
            a[np.arange(len(ys))[:, None], last] if a.shape[:2] == last.shape else None
            for a in jax.tree.leaves(inputs)
        ]
    else:
        timings = [time_record(model, len(ys), times, None, t0, unit)]
    stacked, common, irregular = _stack(timings)
    shared = jax.tree.map(lambda a: a[0], stacked)
    time_errors = [getattr(timing.schedule, "time_error", None) for timing in timings]
    time_error = max((each for each in time_errors if each is not None), default=None)

    def one(model: AnyModel, data: Any, method: Method | None) -> tuple[Array, Array, Array]:
        ys, timed, own = data
        intervals, *clocked = shared if timed is None else timed
        leaves, structure = jax.tree.flatten(inputs)
        leaves = [a if b is None else b for a, b in zip(leaves, own, strict=True)]
        u = jax.tree.unflatten(structure, leaves)
        intervals = intervals._replace(u=with_gaps(model, as_inputs(u, len(ys)), intervals.gap))
        schedule = Schedule(intervals, common, irregular, time_error=time_error)
        chosen = choose_method(model, method, inputs=u)
        if example is None:
            ys = shape_measurements(model, ys, first_row(schedule)[1], "ys")
        else:
            model = recorded(model, model.dim, first_row(schedule)[1], example, chosen)
        engine = bind(model, chosen, schedule)
        problem = Problem(chosen, engine, Timing(schedule, *clocked), ys, None)
        result = driver.result_of(problem, driver.run(problem, unit, driver.Task(), padded=False))
        return result.log_likelihoods, result.status, result.error

    def each(model: AnyModel, data: Any, method: Method | None) -> tuple[Array, Array, Array]:
        def sequence(row: Any, index: Array) -> tuple[Array, Array, Array]:
            # With keys of their own, the Monte Carlo errors of the sequences average out.
            return one(model, row, None if method is None else method.for_run(index))

        return jax.vmap(sequence)(data, jnp.arange(len(data[0])))

    data = jax.device_put((ys, stacked if len(timings) > 1 else None, own))
    pairs = zip(jax.tree.leaves(inputs), own, strict=True)
    first = jax.tree.unflatten(
        jax.tree.structure(inputs), [a if b is None else b[0] for a, b in pairs]
    )
    return Records(each if batched else one, data, choose_method(model, method, inputs=first))
