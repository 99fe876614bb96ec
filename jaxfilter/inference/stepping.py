"""The compiled part of `step`: one row, in its place among the rows that a state keeps.

A state with a `lag` holds its last rows and the state before them. A row that comes in order costs
two steps, one for each of those states. A late one is sorted in, and all are filtered again.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import repeat
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Engine, Method, Tables
from jaxfilter.gaussian.kalman import two_sum
from jaxfilter.inference import driver
from jaxfilter.inference.audit import KnownValid
from jaxfilter.inference.problem import Problem, Timing, is_time_invariant
from jaxfilter.inference.state import State
from jaxfilter.model.functions import is_constant, with_gaps
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.clock import NEGLIGIBLE, Clock
from jaxfilter.records.schedule import Interval, Schedule
from jaxfilter.records.window import Window

REFUSED = -1  # in place of the flags of a row that is too late


class Stepper(NamedTuple):
    """What stays the same from row to row.

    Attributes:
        method: The state's.
        engine: The method, bound to the model.
        known: What was checked in NumPy.
        rounding: The relative rounding that the times came with, or zero if it is negligible.
        exact: Whether the times may have more digits than the model's functions get.
    """

    method: Method
    engine: Engine
    known: KnownValid
    rounding: float
    exact: bool


def elapsed(earlier: Array, later: Array) -> Array:
    """The difference of times that are sums of three floats (..., 3), rounded only once."""
    parts, errors = two_sum(*jnp.broadcast_arrays(later, -earlier))
    return (parts[..., 0] + parts[..., 1]) + (parts[..., 2] + errors.sum(-1))


def between(earlier: Any, later: Any) -> float:
    """`elapsed` for two concrete times, on the host."""
    return math.fsum([*np.asarray(later).tolist(), *(-np.asarray(earlier)).tolist()])


def schedule_of(model: AnyModel, starts: Any, gaps: Any, times: Any, inputs: Any) -> Schedule:
    """The schedule of steps whose gaps are known only when the program runs."""
    invariant = is_time_invariant(model)
    inputs = with_gaps([part.dynamics for part in model.models], inputs, gaps)
    intervals = Interval(starts, gaps, times, inputs, (gaps > 0).astype(np.int32))
    if invariant and not any(part.dynamics.is_continuous for part in model.models):
        return Schedule(intervals, np.ones(1, gaps.dtype), False)
    if invariant and len(gaps) == 1:
        return Schedule(intervals, gaps + (gaps == 0), False)
    return Schedule(intervals, np.zeros(0, gaps.dtype), True)


def timing_of(stepper: Stepper, clock: Clock, stamps: Array, inputs: Any) -> Timing:
    """The timing of rows at `stamps` (T, 3). A row that would go back in time gets no gap."""
    model, edges = stepper.engine.model, jnp.concatenate([clock.now[None], stamps])
    gaps, times = elapsed(edges[:-1], stamps), elapsed(clock.epoch[None], edges)
    gaps = jnp.where(gaps > 0, gaps, 0)
    schedule = schedule_of(model, times[:-1], gaps, times[1:], inputs)
    if stepper.exact and not is_constant(model):
        parts, errors = two_sum(stamps, -clock.epoch[None])
        rest = ((parts[:, 0] - times[1:]) + parts[:, 1]) + (parts[:, 2] + errors.sum(1))
        error, usual = lax.stop_gradient((jnp.abs(rest).max(), gaps.mean()))
        matters = error > NEGLIGIBLE * jnp.where(usual > 0, usual, 1)
        schedule = schedule._replace(time_error=jnp.where(matters, error, 0))
    coarse = (stepper.rounding * jnp.abs(times[1:]) > 0.5 * gaps) & (gaps > 0)
    return Timing(schedule, clock, clock._replace(now=stamps[-1]), flag(coarse, Status.PRECISION))


def _advance(
    stepper: Stepper, state: State, time: Array, row: Any, tables: Tables | None = None
) -> tuple[State, Array]:
    """The state after one more row, and that row's flags."""
    ys, inputs = row
    timing = timing_of(stepper, state._clock, time[None], inputs)
    problem = Problem(stepper.method, stepper.engine, timing, ys, state)
    outcome = driver._compiled(problem, driver.Task(), None, stepper.known, tables, None)
    return outcome.state, outcome.estimates.status[0]


def rows_held(before: Any, count: Any, steps: Any) -> Any:
    """A window's `count`, or zero if `filter` has since taken the state past rows that it lacks."""
    return count * (before + count == steps)


def window_of(state: State) -> Window:
    """A state's window, which ends where the state is."""
    window = state._window
    assert window is not None
    count = rows_held(window.start.steps, window.count, state.steps)
    start = select(count > 0, window.start, without_window(state))
    return window._replace(start=start, count=count)


def without_window(state: State) -> State:
    """A state as a window holds it."""
    return state._replace(method=None, _window=None)


def _insert(
    stepper: Stepper, head: State, window: Window, time: Array, row: Any
) -> tuple[State, Array]:
    """The state after a row has taken its place in the window, and the flags that this raised."""
    k, new, index = window.lag, window.pack(time, row), jnp.arange(window.lag + 1)
    is_held = index >= k - window.count
    late = ((elapsed(time[None], window.rows.times) > 0) & is_held[:k]).sum()
    # The new row also fills the empty places, so that the model's functions can take those.
    order = jnp.where((index == k - late) | ~is_held, k, index - (index > k - late))
    rows = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]])[order], window.rows, new)

    def body(i: Array, carry: tuple[State, State, Array]) -> tuple[State, State, Array]:
        state, start, flags = carry
        skips = (late == 0) & (i == 1)
        j, state = jnp.where(skips, k, i), select(skips, head, state)
        after, own = _advance(stepper, state, rows.times[j], window.unpack(take(rows, j[None])))
        state = select(is_held[j], after, state)
        return state, select(i == 0, state, start), jnp.where(j == k - late, own, flags)

    first, count = (window.start, window.start, jnp.int32(0)), jnp.where(late > 0, k + 1, 2)
    state, start, flags = repeat(body, first, count, math.isqrt(k) + 1)
    window = window._replace(
        start=start, count=jnp.minimum(window.count + 1, k), rows=take(rows, slice(1, None))
    )
    status = state.status | head.status | flag(window.is_misread(), Status.INVALID_INPUT)
    state = state._replace(status=status, _window=window)
    return state, flags | (state.status & ~head.status)


def take_row(
    stepper: Stepper, state: State, time: Array, row: Any, tables: Tables | None
) -> tuple[State, Array]:
    """The next state and the row's flags. A row that is too late only flags the state.

    Args:
        stepper: What all rows share.
        state: The state so far, without its method.
        time: The row's time, as three floats.
        row: Its measurement and its input, each with a leading axis of length one.
        tables: The engine's for this gap, if they are at hand.
    """
    if state._window is None:
        earliest = state._clock.now
        after, flags = _advance(stepper, state, time, row, tables)
    else:
        window = window_of(state)
        earliest = window.start._clock.now
        after, flags = _insert(stepper, without_window(state), window, time, row)
    gap = elapsed(earliest, time)
    in_time = (gap >= 0) & (gap < jnp.inf)
    refused = state._replace(status=state.status | Status.INVALID_INPUT.value)
    return select(in_time, after, refused), jnp.where(in_time, flags, REFUSED)
