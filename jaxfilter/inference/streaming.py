"""The verbs for online use: one measurement at a time."""

from collections import OrderedDict, deque
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import real
from jaxfilter.core.pytree import is_traced
from jaxfilter.core.status import warn_if_flagged
from jaxfilter.core.xla import jit
from jaxfilter.engine.contract import Engine, Method, Tables
from jaxfilter.inference import driver
from jaxfilter.inference.audit import known_valid
from jaxfilter.inference.driver import Task
from jaxfilter.inference.keywords import pointing_to_methods
from jaxfilter.inference.problem import Problem, bind, choose_method, time_record
from jaxfilter.inference.results import Result
from jaxfilter.inference.state import State
from jaxfilter.model.observations import Sensor
from jaxfilter.model.recorded import recorded, restored, without_unrecorded
from jaxfilter.model.switching import AnyModel
from jaxfilter.records import clock as clocks
from jaxfilter.records.measurements import as_array, as_inputs, shape_measurements
from jaxfilter.records.schedule import Schedule
from jaxfilter.records.stamps import nanoseconds, read_stamps
from jaxfilter.records.tables import as_read_by

REMEMBERED = 8  # methods for each model, and gaps for each of those


class _Stream(NamedTuple):
    """An engine, a copy of the model and the method that it was made from, and tables by gap."""

    structure: Any
    leaves: list[Any]
    engine: Engine
    tables: OrderedDict[Any, Tables]


# Operators live here and not in the State, which would carry one for each member of a batch, and
# keep it after the model changed. They go when the user's model does.
_streams: WeakKeyDictionary[AnyModel, deque[_Stream]] = WeakKeyDictionary()


def _unchanged(kept: Any, leaf: Any) -> bool:
    if isinstance(kept, jax.Array) or isinstance(leaf, jax.Array):
        return kept is leaf
    return np.array_equal(kept, leaf)


def _stream(owner: AnyModel, model: AnyModel, method: Method, schedule: Schedule) -> _Stream:
    """What earlier steps made for the user's model, if its record has not changed since."""
    leaves, structure = jax.tree.flatten((model, method))
    key = (structure, real(), jax.sharding.get_abstract_mesh())
    for stream in _streams.get(owner, ()):
        if stream.structure == key and all(map(_unchanged, stream.leaves, leaves)):
            return stream
    leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    model, method = jax.tree.unflatten(structure, leaves)
    stream = _Stream(key, leaves, bind(model, method, schedule, planned=False), OrderedDict())
    if not is_traced((leaves, stream.engine)):
        kept = _streams.setdefault(owner, deque(maxlen=REMEMBERED))
        kept.appendleft(stream)
    return stream


def _tables(stream: _Stream, schedule: Schedule) -> Tables | None:
    """The tables of a step, if its gap may come again. Tracers are never kept."""
    if schedule.irregular or is_traced((schedule, stream.engine)):
        return None
    # Rounded, since differences of evenly spaced stamps vary in their last digits.
    gap = (f"{schedule.common[0]:.12g}", int(schedule.intervals.slot[0]))
    tables = stream.tables.pop(gap, None)
    if tables is None:
        tables = _prepare(stream.engine, schedule)
        if is_traced(tables):
            return tables
    stream.tables[gap] = tables
    if len(stream.tables) > REMEMBERED:
        stream.tables.popitem(last=False)
    return tables


@jit()
@full_precision
def _prepare(engine: Engine, schedule: Schedule) -> Tables:
    return engine.prepare(schedule)


@pointing_to_methods
def init(
    model: AnyModel, *, method: Method | None = None, t0: Any = 0.0, time_unit: Any = None
) -> State:
    """The state before any measurement: the prior, at `t0`.

    Args:
        model: The prior, the dynamics and the observation.
        method: As in `filter`. The state carries it from here on.
        t0: When the prior holds, a number or a datetime.
        time_unit: With datetimes, one unit of the model's time.
    """
    method = choose_method(model, method)
    unit = nanoseconds(time_unit)
    clock = clocks.start_clock(read_stamps(t0, unit, "t0"))
    engine = without_unrecorded(bind(model, method, None))
    valid = known_valid(engine.model, method).prior
    return driver.start(method, engine, clock, unit, valid)._replace(method=method)


def _one_row(value: Any) -> Any:
    return (
        value[None]
        if isinstance(value, jax.Array) and is_traced(value)
        else np.asanyarray(value)[None]
    )


def step(model: AnyModel, state: State, y: Any, t: Any, u: Any = None) -> State:
    """Move the state to time `t` and take in the measurement `y`, with the input `u`.

    It compiles once. Called from Python, it reuses the operators of the last few gaps while it
    gets the same model object with the same numbers;
    inside your own `jit` it builds the operator at each call.
    """
    method = choose_method(model, None, _required(state))
    if np.ndim(t) != 0:
        raise ValueError(f"`t` must be one time, got shape {np.shape(t)}. For many, use `filter`.")
    ys = _one_row(as_array(y, "y"))
    u = as_inputs(as_read_by(model, u, ys, one_row=True), None, "u")
    inputs = jax.tree.map(_one_row, u)
    timing = time_record(model, 1, _one_row(t), inputs, None, state._unit, state)
    schedule = timing.schedule
    assert schedule is not None
    today = recorded(model, model.dim, u, ys, method)
    stream = _stream(model, today, method, schedule)
    problem = Problem(method, stream.engine, timing, shape_measurements(today, ys, u, "y"), state)
    outcome = driver.run(problem, state._unit, Task(), None, _tables(stream, schedule), False)
    warn_if_flagged(outcome.estimates.status, state.steps)
    return outcome.state._replace(method=method)


def forecast(
    model: AnyModel, state: State, times: Any, *, inputs: Any = None, keep_posteriors: bool = False
) -> Result:
    """The distribution of the state at later `times`, with no further measurement.

    Args:
        model: The model that made the state.
        state: From `init`, `step` or `Result.state`.
        times: Times from the state's own onwards.
        inputs: One row for each time.
        keep_posteriors: Keep the whole distributions in `Result.posteriors`.
    """
    method = choose_method(model, None, _required(state))
    # A forecast filters rows that are all missing, and this sensor gives those rows a shape.
    sensor = Sensor(np.zeros((1, model.dim)), 1.0)
    parts = tuple(part._replace(observation=sensor) for part in model.models)
    blind: AnyModel = model._replace(models=parts) if model.switches else parts[0]
    timing = time_record(blind, None, times, inputs, None, state._unit, state)
    ys: Any = np.full((len(timing.status), 1), np.nan, real())
    problem = Problem(method, bind(blind, method, timing.schedule), timing, ys, state)
    outcome = driver.run(problem, state._unit, Task(keep=bool(keep_posteriors)))
    result = driver.result_of(problem, outcome)
    warn_if_flagged(result.status)
    return restored(result, blind) if keep_posteriors else result


def _required(state: State | None) -> State:
    if state is None:
        raise TypeError("`state` is None. Make the first one with `init(model)`.")
    return state
