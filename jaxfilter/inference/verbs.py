"""The verbs that take a whole record."""

from typing import Any

from jax import Array

from jaxfilter.engine.contract import Method
from jaxfilter.inference import driver
from jaxfilter.inference.driver import Task
from jaxfilter.inference.keywords import pointing_to_methods
from jaxfilter.inference.problem import build_problem, raise_or_warn
from jaxfilter.inference.results import Result
from jaxfilter.inference.state import State
from jaxfilter.model import arguments
from jaxfilter.model.keys import as_key
from jaxfilter.model.recorded import restored
from jaxfilter.model.switching import AnyModel


@pointing_to_methods
def filter(
    model: AnyModel,
    ys: Any,
    times: Any = None,
    *,
    method: Method | None = None,
    inputs: Any = None,
    t0: Any = None,
    state: State | None = None,
    keep_posteriors: bool = False,
    time_unit: Any = None,
) -> Result:
    """The posterior of the state at each time, given the measurements up to it.

    Args:
        model: The prior, the dynamics and the observation.
        ys: One row for each time. NaN means missing: a whole row, or single channels of a
            `Sensor` or `Increments`. For `Clutter` it is an empty slot. With several sensors, a
            dict with the rows of each, which `align` can make.
        times: Numbers or dates that don't decrease. Equal times fuse several measurements. By
            default 0, 1, 2, …, or with a `time_unit` the dates that index `ys`.
        method: By default `Direct`, `MovingGrid`, `GaussianSum` or `Particles`, as suits the model.
        inputs: One row for each time: the u of that measurement and of the interval before it.
        t0: When the prior holds; `times[0]` by default. `Increments` require it.
        state: Go on from this state, in place of the prior and `t0`.
        keep_posteriors: Keep the whole distribution of every step in `Result.posteriors`.
        time_unit: With datetimes, one unit of the model's time: "s", "h", "D" or a timedelta.
            The model's functions then get the time since `t0`.

    Returns:
        A `Result`. Outside a trace, one that is not `ok` also gives an `AccuracyWarning`.
    """
    problem, unit = build_problem(model, ys, times, method, inputs, t0, state, time_unit)
    result = driver.result_of(
        problem, driver.run(problem, unit, Task("filter", bool(keep_posteriors)))
    )
    raise_or_warn(problem, result.status)
    return restored(result, model) if keep_posteriors else result


@pointing_to_methods
def smooth(
    model: AnyModel,
    ys: Any,
    times: Any = None,
    *,
    method: Method | None = None,
    inputs: Any = None,
    t0: Any = None,
    state: State | None = None,
    keep_posteriors: bool = False,
    time_unit: Any = None,
) -> Result:
    """The posterior of the state at each time, given the whole record.

    The arguments are those of `filter`, and so are the result's log-likelihoods and `state`.
    """
    problem, unit = build_problem(model, ys, times, method, inputs, t0, state, time_unit)
    result = driver.result_of(
        problem, driver.run(problem, unit, Task("smooth", bool(keep_posteriors)))
    )
    raise_or_warn(problem, result.status)
    return restored(result, model) if keep_posteriors else result


@pointing_to_methods
def log_likelihood(
    model: AnyModel,
    ys: Any,
    times: Any = None,
    *,
    method: Method | None = None,
    inputs: Any = None,
    t0: Any = None,
    state: State | None = None,
    time_unit: Any = None,
) -> Array:
    """log p(ys), a scalar that is differentiable in every number of the model and the data.

    The arguments are those of `filter`. The value is −inf where a traced argument is invalid.
    Under a trace no other flag shows, so run `filter` once at the parameters you end with.
    """
    problem, unit = build_problem(model, ys, times, method, inputs, t0, state, time_unit)
    estimates = driver.run(problem, unit, Task("total")).estimates
    raise_or_warn(problem, estimates.status)
    return driver.on_device(estimates.log_likelihood.sum())


@pointing_to_methods
def sample_paths(
    key: Array,
    model: AnyModel,
    ys: Any,
    times: Any = None,
    *,
    count: int,
    method: Method | None = None,
    inputs: Any = None,
    t0: Any = None,
    state: State | None = None,
    time_unit: Any = None,
) -> Any:
    """Draw `count` whole trajectories given the record, of shape (count, T, n).

    Each part of a named state has the leading axes (count, T). The other
    arguments are those of `filter`.
    """
    problem, unit = build_problem(model, ys, times, method, inputs, t0, state, time_unit)
    task = Task("paths", paths=arguments.count(count, "count"))
    _, estimates, paths = driver.run(problem, unit, task, as_key(key))
    raise_or_warn(problem, estimates.status)
    return driver.on_device(model.layout.unflatten(paths.swapaxes(0, 1)))
