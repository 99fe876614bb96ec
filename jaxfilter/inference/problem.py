"""A verb's arguments, checked and bound into one pytree before anything is compiled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.pytree import is_traced, take
from jaxfilter.core.status import ADVICE, Status, warn_if_flagged
from jaxfilter.engine.contract import Engine, Method
from jaxfilter.inference.default import default_method
from jaxfilter.inference.state import State, read_state
from jaxfilter.inference.support import engine_for
from jaxfilter.model.flow import check_class
from jaxfilter.model.functions import is_constant, with_gaps
from jaxfilter.model.layout import Layout
from jaxfilter.model.model import Model
from jaxfilter.model.recorded import one_row, recorded, state_and_time
from jaxfilter.model.switching import AnyModel
from jaxfilter.records import clock as clocks
from jaxfilter.records.measurements import as_inputs, as_record, count_rows, shape_measurements
from jaxfilter.records.schedule import Schedule
from jaxfilter.records.stamps import nanoseconds, read_stamps, times_or_index
from jaxfilter.records.tables import as_read_by


class Timing(NamedTuple):
    """The steps of a record, the clock before and after them, and the status of their times.

    The schedule is None for an empty record.
    """

    schedule: Schedule | None
    before: clocks.Clock
    after: clocks.Clock
    status: Any


class Problem(NamedTuple):
    """All that a compiled verb needs. `state` is None where the record starts from the prior.

    `padding` is as in `Record`.
    """

    method: Method
    engine: Engine
    timing: Timing
    ys: Any
    state: State | None
    padding: Array | None = None


def check_model(model: AnyModel) -> None:
    """Raise unless this is a Model."""
    if not isinstance(model, AnyModel):
        raise TypeError(
            f"`model` must be a Model(prior, dynamics, observation) or a Switching, got "
            f"{type(model).__name__}."
        )


def choose_method(
    model: AnyModel, method: Method | None, state: State | None = None, inputs: Any = None
) -> Method:
    """The method to run: the one given, the state's, or the default for the model."""
    check_model(model)
    if state is not None and (own := Layout.of(state.mean)) != model.layout:
        raise ValueError(
            f"`state` has the mean {own}, but the model's is {model.layout}. Use the model that "
            "made it; batch with jax.vmap."
        )
    if state is not None and not model.layout and state.mean.shape != (model.dim,):
        raise ValueError(
            f"`state` has a mean of shape {state.mean.shape}, but the model's is ({model.dim},). "
            "Use the model that made it; batch with jax.vmap."
        )
    if state is not None and _regimes_of(state) != len(model.models):
        raise ValueError(
            f"`state` has {_regimes_of(state)} regime(s), but the model has "
            f"{len(model.models)}. Use the model that made it."
        )
    if method is None and state is not None:
        method = state.method
    elif method is None:
        method = default_method(model, one_row(as_inputs(inputs, None)))
    if not isinstance(method, Method):
        raise TypeError(
            "`method` must be an instance, such as GaussianSum(), Grid(...), MovingGrid(), "
            f"Direct(), EKF() or Particles(...), got {method!r}."
        )
    if state is not None and not _same_method(method, state.method):
        raise ValueError(
            f"`method` is {method!r}, but `state` was made by {state.method!r}. Leave `method` out."
        )
    return method


def _regimes_of(state: State) -> int:
    return 1 if state._regimes is None else state._regimes.shape[-1]


def _same_method(a: Method, b: Method) -> bool:
    structure: Any = jax.tree.structure(a)
    if a is b or structure != jax.tree.structure(b):
        return a is b
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    floats = [(x, y) for x, y in pairs if jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)]
    return is_traced(floats) or all(np.allclose(x, y, rtol=1e-6, atol=0) for x, y in floats)


def is_time_invariant(model: AnyModel) -> bool:
    """Whether equal gaps have equal transitions. Under "yau-yau" the observation is part of one."""
    increments: list[Any] = [m.observation for m in model.models if m.observation.is_integral]
    absorbed = [each for each in increments if each.scheme == "yau-yau"]
    return is_constant(([part.dynamics for part in model.models], absorbed))


def time_record(
    model: AnyModel,
    steps: int | None,
    times: Any,
    inputs: Any,
    t0: Any,
    unit: int | None,
    state: State | None = None,
) -> Timing:
    """The timing of `steps` rows, from t0 or from a state's clock. `times` may set the count."""
    clock = None if state is None else state._clock
    if clock is not None and t0 is not None:
        raise ValueError("Give `t0` or `state`, not both: a state carries its own time.")
    if clock is None and t0 is None and any(m.observation.is_integral for m in model.models):
        raise ValueError(
            "`t0` is required with Increments: it is where the first increment's interval begins."
        )
    if times is None:
        if steps is None:
            raise TypeError("`times` must be a vector of times, got None.")
        times = np.arange(steps)
        if state is not None:  # 0, 1, 2, … go on after the last step, or begin at a new state's t0
            xp: Any = jnp if is_traced((state.steps, clock)) else np
            begun = (xp.asarray(state.steps) > 0).astype(float)
            times = times.astype(float) + begun + xp.asarray(state._clock.now, float).sum()
    stamps = read_stamps(times, unit, "times")
    shape = np.shape(stamps.values)
    if len(shape) != 1 or (steps is not None and shape != (steps,)):
        vector = "a vector, such as np.arange(100) for 100 steps"
        wanted = vector if steps is None else f"({steps},), one for each row of `ys`"
        raise ValueError(f"`times` has shape {shape}. Make it {wanted}.")
    inputs = as_inputs(as_read_by(model, inputs), shape[0])
    if clock is None:
        first = stamps.at(0) if shape[0] else stamps._replace(values=0.0, low=0.0)
        start = first if t0 is None else read_stamps(t0, unit, "t0")
        if start.dated != stamps.dated and shape[0]:
            raise TypeError("`t0` and `times` must both be dates, or both be numbers.")
        clock = clocks.start_clock(start)
    if not shape[0]:
        return Timing(None, clock, clock, np.zeros(0, np.int32))
    dynamics = [part.dynamics for part in model.models]
    discrete = not any(part.is_continuous for part in dynamics)
    schedule, after, status = clocks.make_schedule(
        stamps, clock, inputs, is_time_invariant(model), discrete, not is_constant(model)
    )
    inputs = with_gaps(dynamics, inputs, schedule.intervals.gap)
    schedule = schedule._replace(intervals=schedule.intervals._replace(u=inputs))
    return Timing(schedule, clock, after, status)


def first_row(schedule: Schedule) -> tuple[Any, Any]:
    """The start and the input of the first step."""
    rows = (schedule.intervals.start, schedule.intervals.u)
    return take(jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), rows), 0)


def check_dynamics(model: Model, t: Any, u: Any) -> None:
    """Raise unless the shapes of the dynamics fit the state."""
    x, _ = state_and_time(model.dim)
    jax.eval_shape(type(model.dynamics).is_valid, model.dynamics, x, t, u)


def bind(
    model: AnyModel,
    method: Method,
    schedule: Schedule | None,
    planned: bool = True,
    deferred: bool = False,
) -> Engine:
    """Check a model against a method, and make the engine. `planned` lets it use the gaps.

    `deferred` leaves the test of a potential to `raise_or_warn`, which spares it a compilation.
    """
    t, u = (None, None) if schedule is None else first_row(schedule)
    model = recorded(model, model.dim, u, keys=method)
    engine = engine_for(model, method, schedule if planned else None)
    if schedule is not None:
        for part in model.models:
            check_dynamics(part, t, u)
            flow = method.kernel_flow(part)
            if flow is not None and not (
                deferred and flow.dynamics.is_continuous and flow.dynamics.has_kernel
            ):
                check_class(flow, t, u)
    return engine


def raise_or_warn(problem: Problem, status: Array) -> None:
    """Raise for a potential not of Beneš type or a gradient of NaN, and warn of other flags."""
    if not is_traced(status) and (np.asarray(status) & Status.NO_GRADIENT).any():
        raise ValueError(f"`model` has no gradient: {ADVICE[Status.NO_GRADIENT]}")
    schedule = problem.timing.schedule
    suspect = is_traced(status) or (np.asarray(status) & Status.OUT_OF_CLASS).any()
    for flow in map(problem.method.kernel_flow, problem.engine.model.models):
        if suspect and flow is not None and schedule is not None:
            check_class(flow, *first_row(schedule))
    warn_if_flagged(status, stacklevel=5)


def build_problem(
    model: AnyModel,
    ys: Any,
    times: Any,
    method: Method | None,
    inputs: Any,
    t0: Any,
    state: State | None,
    time_unit: Any,
) -> tuple[Problem, int | None]:
    """The problem for `filter` and its relatives, and the length of its time unit."""
    check_model(model)
    state = None if state is None else read_state(state)
    table, ys = ys, as_record(ys, "ys")
    steps, inputs = count_rows(ys), as_read_by(model, inputs, ys)
    if method is None and state is None:  # the choice and the filter then share one trace
        model = recorded(model, model.dim, one_row(as_inputs(inputs, None)))
    method = choose_method(model, method, state, inputs)
    unit = nanoseconds(time_unit) or (None if state is None else state._unit)
    timing = time_record(model, steps, times_or_index(table, times, unit), inputs, t0, unit, state)
    if timing.schedule is None:
        return Problem(method, bind(model, method, None), timing, np.zeros(0), state), unit
    u = first_row(timing.schedule)[1]
    model = recorded(model, model.dim, u, ys, method)
    engine = bind(model, method, timing.schedule, deferred=True)
    return Problem(method, engine, timing, shape_measurements(model, ys, u, "ys"), state), unit
