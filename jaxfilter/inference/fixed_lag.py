"""The fixed-lag smoother: `smooth` over the rows that a state keeps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.control import full_precision
from jaxfilter.core.pytree import is_traced, select, take
from jaxfilter.core.status import warn_if_flagged
from jaxfilter.core.xla import jit
from jaxfilter.gaussian.low_rank import dense
from jaxfilter.inference import bindings, blocks, driver, stepping
from jaxfilter.inference.bindings import Form
from jaxfilter.inference.discontinuities import guarded
from jaxfilter.inference.driver import Task
from jaxfilter.inference.problem import Problem, Timing, bind, choose_method
from jaxfilter.inference.results import Result
from jaxfilter.inference.state import State, read_state
from jaxfilter.model.recorded import restored
from jaxfilter.model.switching import AnyModel


def smooth_lag(model: AnyModel, state: State, *, keep_posteriors: bool = False) -> Result:
    """The state at each of the last `lag` rows, given every measurement so far.

    The rows are in order of time, so `mean[0]` is the fixed-lag estimate and `mean[-1]` the
    filter's. Until the stream has `lag` rows there are fewer. Under `jit` or `vmap` there are
    always `lag`, and the first row is repeated to fill them.

    Args:
        model: The model that made the state.
        state: From `step`, in a stream that began with `init(model, lag=k)`.
        keep_posteriors: Keep the whole distributions in `Result.posteriors`.
    """
    state = read_state(state)
    method = choose_method(model, None, state)
    window, task = state._window, Task("smooth", bool(keep_posteriors))
    if window is None:
        raise ValueError("`state` keeps no rows to smooth. Start from init(model, lag=k).")
    counts = window.start.steps, window.count, state.steps
    count = None if is_traced(counts) else int(stepping.rows_held(*jax.device_get(counts)))
    if count == 0:
        timing = Timing(None, state._clock, state._clock, None)
        problem = Problem(method, bind(model, method, None), timing, np.zeros(0), state)
        return driver.result_of(problem, driver.run(problem, state._unit, task))
    if window.format.known is None:
        raise ValueError("`state` has taken no row yet. Call `step` before `smooth_lag`.")
    ys, inputs = window.format.given, window.example()[1]
    binding = bindings.for_rows(model, state, ys, inputs, state._clock.now)
    estimates, kept = _smooth(binding.form, task, binding.leaves, state._replace(method=None))
    if count is not None and count < window.lag:
        last = slice(window.lag - count, None)
        rows = estimates, kept
        estimates, kept = take(jax.device_get(rows) if blocks.is_plain(rows) else rows, last)
    warn_if_flagged(estimates.status, 0 if count is None else int(state.steps) - count)
    result = driver.on_device(Result(estimates, state, kept, model))
    return restored(result, model) if keep_posteriors else result


@jit("form", "task")
@full_precision
def _smooth(form: Form, task: Task, leaves: list[Any], state: State) -> tuple[Any, Any]:
    """The estimates and the posteriors of `lag` rows, of which those that are held come last."""
    stepper = stepping.Stepper(*form.rebuilt(leaves), form.known, 0.0, True)
    (method, engine, *_), window = stepper, stepping.window_of(state)
    index, empty = jnp.arange(window.lag), window.lag - window.count
    # An engine takes its padding at the end.
    rows = take(window.rows, jnp.minimum(index + empty, window.lag - 1))
    ys, inputs = window.unpack(rows)
    timing = stepping.timing_of(stepper, window.start._clock, rows.times, inputs)
    problem = Problem(method, engine, timing, ys, window.start, index >= window.count)
    _, estimates, kept = driver.run(problem, None, task, padded=False)
    estimates, kept = guarded(method, engine.model, driver.record_of(problem), estimates, kept)
    estimates, kept = take((estimates, kept), jnp.maximum(index - empty, 0))
    now = engine.model.layout.flatten(state.mean, "state")[None], state.cov[None]
    mean, cov = select(window.count > 0, (estimates.mean, dense(estimates.cov)), now)
    terms = jnp.where(index >= empty, estimates.log_likelihood, 0)
    return estimates._replace(mean=mean, cov=cov, log_likelihood=terms), kept
