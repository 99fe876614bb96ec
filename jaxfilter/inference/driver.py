"""The compiled part of the verbs: run an engine over a record, audit it, and build the result."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import full_precision
from jaxfilter.core.devices import is_local
from jaxfilter.core.pytree import is_traced, take
from jaxfilter.core.status import Status, flag, merge
from jaxfilter.core.xla import Tuning, jit
from jaxfilter.engine.contract import (
    Belief,
    Engine,
    Estimate,
    Method,
    Record,
    RecordFiltering,
    Smoothing,
    Tables,
)
from jaxfilter.engine.scan import scan
from jaxfilter.inference import blocks
from jaxfilter.inference.audit import audit
from jaxfilter.inference.problem import Problem, first_row
from jaxfilter.inference.results import Result, State
from jaxfilter.model.recorded import is_recorded, recorded
from jaxfilter.model.switching import Switching
from jaxfilter.records.clock import Clock
from jaxfilter.records.measurements import read
from jaxfilter.records.schedule import Interval, Schedule


@jit("unit")
@full_precision
def start(method: Method, engine: Engine, clock: Clock, unit: int | None) -> State:
    """The state at t0."""
    model = engine.model
    mean, cov = model.prior_moments()
    state = State(method, engine.init(), mean, cov, clock, unit)._replace(
        status=flag(~model.is_valid(), Status.INVALID_INPUT),
        _error=jnp.zeros(()) if engine.estimates_error else None,
        _regimes=model.initial_probabilities() if isinstance(model, Switching) else None,
    )
    return _strongly_typed(state)


def _strongly_typed(state: State) -> State:
    """A weak type would make the next call of a compiled step trace again."""
    return jax.tree.map(lambda a: lax.convert_element_type(a, a.dtype) if a.weak_type else a, state)


def _finish(state: State, belief: Belief, clock: Clock, estimates: Estimate, count: Any) -> State:
    """The state after `count` rows. Any later ones have a log-likelihood and a status of zero."""
    # Kahan's sum: a stream's total soon dwarfs each of its terms.
    term = estimates.log_likelihood.sum() + state._rounding
    total = state.log_likelihood + term
    rounding = jnp.where(jnp.isfinite(total), term - (total - state.log_likelihood), 0)
    state = state._replace(
        mean=estimates.mean[count - 1],
        cov=estimates.cov[count - 1],
        log_likelihood=total,
        status=state.status | merge(estimates.status),
        steps=state.steps + count,
        _belief=belief,
        _clock=clock,
        _error=take(estimates.error, count - 1),
        _regimes=take(estimates.regimes, count - 1),
        _rounding=lax.stop_gradient(rounding),
    )
    return _strongly_typed(state)


def _tuning(problem: Problem, *rest: Any, **options: Any) -> Tuning:
    return problem.engine.tuning


def _open(problem: Problem, unit: int | None) -> State:
    if problem.state is not None:
        return problem.state._replace(_belief=problem.engine.resume(problem.state._belief))
    return start(problem.method, problem.engine, problem.timing.before, unit)


def _empty(problem: Problem, state: State, keep: bool) -> Result:
    zero = jnp.zeros(())
    posteriors = None
    if keep:
        one = problem.engine.posterior(
            state._belief, Interval(zero, zero, zero, None, jnp.int32(0))
        )
        posteriors = jax.tree.map(lambda a: a[None][:0], one)
    estimate = Estimate(state.mean, state.cov, zero, state.status, state._error, state._regimes)
    return Result(
        jax.tree.map(lambda a: a[None][:0], estimate),
        state,
        posteriors,
        problem.engine.model.angles,
    )


def run(
    problem: Problem,
    unit: int | None,
    keep: bool,
    smooth: bool = False,
    tables: Tables | None = None,
) -> Result:
    """Filter or smooth a record. `tables` are the engine's, if they are already at hand."""
    engine, schedule = problem.engine, problem.timing.schedule
    # `bind` sees no measurement, so it may have left a Likelihood unrecorded.
    if schedule is not None and not is_recorded(engine.model):
        u = first_row(schedule)[1]
        engine = recorded(engine, engine.model.dim, u, problem.ys, problem.method)
    result = _run(problem._replace(engine=engine), unit, keep, smooth, tables)
    if problem.state is None or not is_traced(problem.state.mean):
        return result
    return result._replace(state=_laid_out_like(problem.state, result.state))


def _laid_out_like(given: State, state: State) -> State:
    """Without the fields that a stored belief lacked, so that it can be the carry of a scan."""
    before, belief = given._belief, state._belief
    if type(before) is not type(belief) or not hasattr(belief, "_fields"):
        return state
    lacking = {name: None for name, value in before._asdict().items() if value is None}
    return state._replace(_belief=belief._replace(**lacking))


def _record(
    problem: Problem, state: State, tables: Tables | None, steps: Any
) -> tuple[Record, Array]:
    """What the engine gets, and the status of the rows that were skipped."""
    engine, schedule = problem.engine, problem.timing.schedule
    assert schedule is not None
    tables = engine.prepare(schedule) if tables is None else tables
    measurements, skipped = read(engine.model, problem.ys, schedule.intervals)
    return Record(tables, state._belief, schedule.intervals, measurements, steps), skipped


@jit("unit", "keep", "smooth", tuning=_tuning)
@full_precision
def _run(
    problem: Problem,
    unit: int | None,
    keep: bool,
    smooth: bool,
    tables: Tables | None,
    steps: Any = None,
) -> Result:
    """With `steps`, only so many rows are real."""
    engine, state = problem.engine, _open(problem, unit)
    if problem.timing.schedule is None:
        return _empty(problem, state, keep)
    record, skipped = _record(problem, state, tables, steps)
    if smooth:
        assert isinstance(engine, Smoothing)
        belief, estimates, posteriors = engine.smooth(record, keep)
    else:
        belief, estimates, beliefs = (
            engine.filter_record(record, keep)
            if isinstance(engine, RecordFiltering)
            else scan(engine, record, keep)
        )
        posteriors = jax.vmap(engine.posterior)(beliefs, record.intervals) if keep else None
    estimates = audit(problem, record.measurements, skipped, estimates, steps)
    state = _finish(state, belief, problem.timing.after, estimates, record.last + 1)
    return Result(estimates, state, posteriors, engine.model.angles)


def _begun(problem: Problem, unit: int | None) -> tuple[Problem, Schedule, int, int]:
    """The problem with a state, its schedule, its widest row and the bytes of a belief."""
    state = problem.state or start(problem.method, problem.engine, problem.timing.before, unit)
    schedule, width = problem.timing.schedule, math.prod(problem.ys.shape[1:])
    assert schedule is not None
    width = max(problem.engine.model.dim, width)
    return problem._replace(state=state), schedule, width, blocks.bytes_of(state._belief)


def _in_blocks(problem: Problem, unit: int | None, keep: bool, smooth: bool, moments: bool) -> Any:
    """The last state, and on the host the estimates and posteriors. `moments` keeps those too."""
    problem, schedule, width, each = _begun(problem, unit)
    size = blocks.rows_in_turn(schedule, width, each if keep else 0)
    if smooth:
        size = blocks.rows_at_once(schedule, width, each, getattr(problem.method, "key", None))
    state, parts = problem.state, []
    for block, steps in blocks.split(problem, size):
        found = _run(block._replace(state=state), None, keep, smooth, None, steps)
        state, estimates = found.state, found._estimates()
        if not moments:
            estimates = jax.tree.map(lambda a: a if a.ndim == 1 else None, estimates)
        parts.append(blocks.trimmed((estimates, found.posteriors), steps))
    return state, *blocks.joined(parts)


def run_record(problem: Problem, unit: int | None, keep: bool, smooth: bool = False) -> Result:
    """Filter or smooth a record of any length."""
    if not blocks.applies(problem):
        return run(problem, unit, keep, smooth)
    state, estimates, posteriors = _in_blocks(problem, unit, keep, smooth, True)
    result = Result(estimates, state, posteriors, problem.engine.model.angles)
    return jax.device_put(result._replace(state=None))._replace(state=state)


def total(problem: Problem, unit: int | None) -> tuple[Array, Array]:
    """The log-likelihood and the status."""
    if not blocks.applies(problem):
        return _total(problem, unit)
    estimates = _in_blocks(problem, unit, False, False, False)[1]
    return jax.device_put(estimates.log_likelihood.sum()), estimates.status


@jit("unit", tuning=_tuning)
def _total(problem: Problem, unit: int | None) -> tuple[Array, Array]:
    """The compiler drops what only the rest of a result would need."""
    result = _run(problem, unit, False, False, None)
    return result.log_likelihood, result.status


def paths(key: Array, problem: Problem, unit: int | None, count: int) -> tuple[Array, Array]:
    """Sampled paths and the filter's status."""
    if not (blocks.applies(problem) and is_local(key)):
        return _paths(problem, key, unit, count, None)
    problem, schedule, width, each = _begun(problem, unit)
    keys = key, getattr(problem.method, "key", None)
    size = blocks.rows_at_once(schedule, width, each + 8 * count * (width + 1), keys)
    ((block, steps),) = blocks.split(problem, size)
    drawn, status = _paths(block, key, None, count, steps)
    return jax.device_put(np.asarray(drawn)[:, :steps]), blocks.trimmed(status, steps)


@jit("unit", "count", tuning=_tuning)
@full_precision
def _paths(problem: Problem, key: Array, unit: int | None, count: int, steps: Any) -> Any:
    engine = problem.engine
    assert isinstance(engine, Smoothing)
    if problem.timing.schedule is None:
        return jnp.zeros((count, 0, engine.model.dim)), jnp.zeros(0, jnp.int32)
    record, skipped = _record(problem, _open(problem, unit), None, steps)
    drawn, estimates = engine.sample_paths(key, count, record)
    return drawn, audit(problem, record.measurements, skipped, estimates, steps).status
