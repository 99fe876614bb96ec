"""The verbs for online use: one measurement at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import real
from jaxfilter.core.pytree import is_traced
from jaxfilter.core.status import warn_if_flagged
from jaxfilter.core.xla import is_outermost, jit
from jaxfilter.engine.contract import Method, Tables
from jaxfilter.inference import bindings, driver, stepping
from jaxfilter.inference.audit import known_valid
from jaxfilter.inference.bindings import Binding, Form
from jaxfilter.inference.driver import Task
from jaxfilter.inference.keywords import pointing_to_methods
from jaxfilter.inference.problem import Problem, bind, check_model, choose_method, time_record
from jaxfilter.inference.results import Result
from jaxfilter.inference.state import State, read_state
from jaxfilter.model import arguments
from jaxfilter.model.functions import map_functions
from jaxfilter.model.observations import Additive
from jaxfilter.model.recorded import restored, without_unrecorded
from jaxfilter.model.sensors import Sensor
from jaxfilter.model.several import Several
from jaxfilter.model.switching import AnyModel
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.named import with_layout
from jaxfilter.records import clock as clocks
from jaxfilter.records.measurements import as_inputs, as_record
from jaxfilter.records.schedule import Interval
from jaxfilter.records.stamps import nanoseconds, read_stamps
from jaxfilter.records.tables import as_read_by
from jaxfilter.records.window import SPARE, Window

GAPS = 8  # whose tables a binding keeps


@pointing_to_methods
def init(
    model: AnyModel,
    *,
    method: Method | None = None,
    t0: Any = 0.0,
    time_unit: Any = None,
    lag: int = 0,
) -> State:
    """The state before any measurement: the prior, at `t0`.

    Args:
        model: The prior, the dynamics and the observation.
        method: As in `filter`. The state carries it from here on.
        t0: When the prior holds, a number or a datetime.
        time_unit: With datetimes, one unit of the model's time.
        lag: The number of rows that the state keeps. `step` then takes a measurement that is late
            by up to so many rows, and `smooth_lag` gives their smoothed states.
    """
    method, lag = choose_method(model, method), arguments.count(lag, "lag", 0)
    unit = nanoseconds(time_unit)
    clock = clocks.start_clock(read_stamps(t0, unit, "t0"))
    engine = without_unrecorded(bind(model, method, None))
    valid = known_valid(engine.model, method).prior
    state = driver.start(method, engine, clock, unit, valid)._replace(method=method)
    if not lag:
        return state
    # A copy, since a donated state must not hold a buffer twice.
    start = jax.device_put(stepping.without_window(state), may_alias=False)
    return state._replace(_window=Window(start, lag, _row_size(model)))


def _row_size(model: AnyModel) -> int:
    """The numbers in a row with its input, if the model tells, and otherwise room for most rows."""
    observation = model.models[0].observation
    if not isinstance(observation, Additive) or bindings.takes_input(observation):
        return SPARE
    return observation.channels(model.dim, None) + (SPARE if bindings.takes_input(model) else 0)


def _one_row(value: Any) -> Any:
    return value[None] if isinstance(value, jax.core.Tracer) else np.asanyarray(value)[None]


def step(model: AnyModel, state: State, y: Any, t: Any, u: Any = None) -> State:
    """Move the state to time `t` and take in the measurement `y`, with the input `u`.

    With several sensors `y` is a dict, which may leave out those that are silent.

    A state from `init(model, lag=k)` takes a measurement that is late by up to k rows, and stays at
    its latest time. One that is later still raises a `ValueError`. Under `jit` it sets
    `Status.INVALID_INPUT` instead, and leaves the rest of the state as it was.

    It compiles once. Called from Python, it is quickest with the same model object each time, and
    reuses the operators of the last few gaps. Inside your own `jit`, or with a `lag`, it builds the
    operator at each call.
    """
    check_model(model)
    state = read_state(state)
    stamp, window = read_stamps(t, state._unit, "t"), state._window
    if np.ndim(stamp.values):
        raise ValueError(f"`t` must be one time, got shape {np.shape(t)}. For many, use `filter`.")
    ys, time = jax.tree.map(_one_row, as_record(y, "y")), clocks.split(stamp)
    u = as_inputs(as_read_by(model, u, ys, one_row=True), None, "u")
    inputs = jax.tree.map(_one_row, u)
    inputs = inputs if window is None else window.promoted(inputs)
    binding = bindings.for_rows(model, state, ys, inputs, time)
    row = binding.packed(ys, inputs), inputs if binding.takes_input else None
    if window is not None:
        _check_width(binding.model)
        row = row[0].astype(real()), row[1]
        state = state._replace(_window=window.fitted_to(row, ys))
    rounding = stamp.rounding if stamp.rounding > 1e-10 else 0.0
    exact = not (is_traced(t) and stamp.rounding)
    tables, bare = _tables(binding, state, time), state._replace(method=None)
    after, flags = _take_row(binding.form, rounding, exact, binding.leaves, bare, time, row, tables)
    if not is_traced(flags) and (bits := np.asarray(flags)):
        if bits == stepping.REFUSED:
            raise _too_late(state)
        warn_if_flagged(flags, state.steps)
    return after._replace(method=state.method)


@jit("form", "rounding", "exact")
@full_precision
def _take_row(
    form: Form, rounding: float, exact: bool, leaves: list[Any], *rest: Any
) -> tuple[State, Array]:
    stepper = stepping.Stepper(*form.rebuilt(leaves), form.known, rounding, exact)
    return stepping.take_row(stepper, *rest)


def _check_width(model: AnyModel) -> None:
    """Rows that are kept must all have one width, which only its rows tell for some sensors."""
    for several in (part.observation for part in model.models):
        if isinstance(several, Several) and (lacking := several.sensors.keys() - several.columns):
            raise ValueError(
                f"`y` lacks the key {min(lacking)!r}, whose shape a `lag` must know. Give it "
                "as NaN where it is silent, or give that sensor a `sample`."
            )


def _too_late(state: State) -> ValueError:
    if state.lag:
        return ValueError(
            f"`t` is too late for a `state` with lag={state.lag}: it lies before the rows that are "
            "kept. Drop this measurement, or raise `lag` in `init`."
        )
    return ValueError(
        "A filter's `times` must not run backwards, but `t` is before the time of the `state`. To "
        "take a measurement that is late by up to k rows, start from init(model, lag=k)."
    )


def _tables(binding: Binding, state: State, time: Any) -> Tables | None:
    """The tables of a step, if its gap may come again. Tracers are never kept."""
    if not binding.is_invariant or state._window is not None or not is_outermost():
        return None
    gap = max(stepping.between(state._clock.now, time), 0)
    # Rounded, since differences of evenly spaced stamps vary in their last digits.
    gap = float(f"{gap:.12g}" if binding.reads_gaps else gap > 0)
    kept = binding.tables
    kept[gap] = kept.pop(gap) if gap in kept else _prepare(binding.form, binding.leaves, gap)
    if len(kept) > GAPS:
        kept.popitem(last=False)
    return kept[gap]


@jit("form")
@full_precision
def _prepare(form: Form, leaves: list[Any], gap: Any) -> Tables:
    engine, gaps = form.rebuilt(leaves)[1], jnp.full(1, gap, float)
    return engine.prepare(stepping.schedule_of(engine.model, jnp.zeros(1), gaps, gaps, None))


def posterior(model: AnyModel, state: State) -> Posterior:
    """The whole distribution that a state holds, as `keep_posteriors` would give it.

    It works under `jit`, `vmap` and `grad`, so a policy in a control loop can use it.
    """
    check_model(model)
    state = read_state(state)
    binding, bare = (
        bindings.for_rows(model, state, None, None, None),
        stepping.without_window(state),
    )
    flat = restored(_posterior(binding.form, binding.leaves, bare), model)
    return with_layout(flat, model.layout)


@jit("form")
@full_precision
def _posterior(form: Form, leaves: list[Any], state: State) -> Posterior:
    now = Interval(state.time, jnp.zeros(()), state.time, None, jnp.int32(0))
    return form.rebuilt(leaves)[1].posterior(state._belief, now)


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
    state = read_state(state)
    method = choose_method(model, None, state)
    # A forecast filters rows that are all missing, and this sensor gives those rows a shape.
    sensor = Sensor(np.zeros((1, model.dim)), 1.0)
    unobserved = model.with_models([part._replace(observation=sensor) for part in model.models])
    timing = time_record(unobserved, None, times, inputs, None, state._unit, state)
    ys: Any = np.full((len(timing.status), 1), np.nan, real())
    # Such rows are not for a function of the method's own, such as a proposal.
    plain = map_functions(lambda _: None, method)
    problem = Problem(method, bind(unobserved, plain, timing.schedule), timing, ys, state)
    outcome = driver.run(problem, state._unit, Task(keep=bool(keep_posteriors)))
    result = driver.result_of(problem, outcome)
    warn_if_flagged(result.status)
    return restored(result, unobserved) if keep_posteriors else result
