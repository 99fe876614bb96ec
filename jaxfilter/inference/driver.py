"""The compiled part of the verbs: run an engine over a record, audit it, and build the result."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import full_precision
from jaxfilter.core.devices import is_local
from jaxfilter.core.pytree import is_traced, take
from jaxfilter.core.status import Status, flag, merge
from jaxfilter.core.xla import jit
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
from jaxfilter.gaussian.low_rank import dense
from jaxfilter.inference import blocks
from jaxfilter.inference.audit import audit
from jaxfilter.inference.problem import Problem, first_row
from jaxfilter.inference.results import Result, State
from jaxfilter.model.priors import Gaussian
from jaxfilter.model.recorded import is_recorded, recorded
from jaxfilter.model.switching import Switching
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.clock import Clock
from jaxfilter.records.measurements import read
from jaxfilter.records.schedule import Interval, Schedule

T = TypeVar("T")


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


def _strongly_typed(tree: T) -> T:
    """A weak type would make the next call of a compiled step trace again."""

    def strong(leaf: Any) -> Any:
        kind = jax.typeof(leaf)
        return lax.convert_element_type(leaf, kind.dtype) if kind.weak_type else leaf

    return jax.tree.map(strong, tree)


def _finish(state: State, clock: Clock, estimates: Estimate, count: Any) -> State:
    """The state after `count` rows. Any later ones have a log-likelihood and a status of zero."""
    # Kahan's sum: a stream's total soon dwarfs each of its terms.
    term = estimates.log_likelihood.sum() + state._rounding
    total = state.log_likelihood + term
    rounding = jnp.where(jnp.isfinite(total), term - (total - state.log_likelihood), 0)
    state = state._replace(
        mean=estimates.mean[count - 1],
        cov=dense(take(estimates.cov, count - 1)),
        log_likelihood=total,
        status=state.status | merge(estimates.status),
        steps=state.steps + count,
        _clock=clock,
        _error=take(estimates.error, count - 1),
        _regimes=take(estimates.regimes, count - 1),
        _rounding=lax.stop_gradient(rounding),
    )
    return _strongly_typed(state)


def _opened(problem: Problem, unit: int | None) -> Problem:
    """The problem with a state that its engine can go on from."""
    if problem.state is None:
        state = start(problem.method, problem.engine, problem.timing.before, unit)
    else:
        state = problem.state._replace(_belief=problem.engine.resume(problem.state._belief))
    return problem._replace(state=state)


def _empty(problem: Problem, keep: bool) -> Result:
    zero, state = jnp.zeros(()), problem.state
    assert state is not None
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
    belief = engine.laid_out_like(problem.state._belief, result.state._belief)
    # A state that was stored before its method had an error goes on with none, to be a carry.
    error = None if problem.state._error is None else result.state._error
    return result._replace(state=result.state._replace(_belief=belief, _error=error))


def _smoother(problem: Problem) -> Smoothing:
    if not isinstance(problem.engine, Smoothing):
        raise TypeError(
            f"`method` {type(problem.method).__name__} cannot look back. Use another method, or "
            "derive its engine from jaxfilter.extend.Smoothing."
        )
    return problem.engine


def _record(problem: Problem, tables: Tables | None, steps: Any) -> Record:
    """What the engine gets."""
    engine, schedule, state = problem.engine, problem.timing.schedule, problem.state
    assert schedule is not None and state is not None
    tables = engine.prepare(schedule) if tables is None else tables
    measurements = read(engine.model, problem.ys, schedule.intervals)[0]
    return Record(tables, state._belief, schedule.intervals, measurements, steps)


@jit("keep", "smooth")
@full_precision
def _pass(
    problem: Problem, keep: bool, smooth: bool, tables: Tables | None, steps: Any
) -> tuple[Belief, Estimate, Posterior | None]:
    """The engine's work, from the problem's state. With `steps`, only so many rows are real."""
    engine, record = problem.engine, _record(problem, tables, steps)
    if smooth:
        belief, estimates, posteriors = _smoother(problem).smooth(record, keep)
    else:
        belief, estimates, beliefs = (
            engine.filter_record(record, keep)
            if isinstance(engine, RecordFiltering)
            else scan(engine, record, keep)
        )
        posteriors = jax.vmap(engine.posterior)(beliefs, record.intervals) if keep else None
    return _strongly_typed(belief), estimates, posteriors


def _is_slight(problem: Problem, estimates: Estimate, steps: Any) -> bool:
    """A short block is checked in a millisecond however that is compiled, given a simple prior."""
    simple = all(isinstance(part.prior, Gaussian) for part in problem.engine.model.models)
    return simple and estimates.mean.size * estimates.mean.shape[1] <= 64 * blocks.ROWS


@jit(slight=_is_slight)
@full_precision
def _audited(problem: Problem, estimates: Estimate, steps: Any) -> tuple[State, Estimate]:
    """The state after a pass, but for its belief, and the estimates with every flag."""
    assert problem.state is not None
    estimates = audit(problem, estimates, steps)
    count = len(estimates.mean) if steps is None else steps
    return _finish(problem.state, problem.timing.after, estimates, count), estimates


def _advance(
    problem: Problem, keep: bool, smooth: bool, tables: Tables | None, steps: Any
) -> tuple[State, Estimate, Posterior | None]:
    """A pass and its audit. From Python they are two programs, each compiled as suits it."""
    assert problem.state is not None
    belief, estimates, posteriors = _pass(problem, keep, smooth, tables, steps)
    bare = problem._replace(state=problem.state._replace(_belief=None))
    state, estimates = _audited(bare, estimates, steps)
    return state._replace(_belief=belief), estimates, posteriors


@jit("unit", "keep", "smooth")
@full_precision
def _run(
    problem: Problem, unit: int | None, keep: bool, smooth: bool, tables: Tables | None
) -> Result:
    problem = _opened(problem, unit)
    if problem.timing.schedule is None:
        return _empty(problem, keep)
    state, estimates, posteriors = _advance(problem, keep, smooth, tables, None)
    return Result(estimates, state, posteriors, problem.engine.model.angles)


def _begun(problem: Problem, unit: int | None) -> tuple[Problem, Schedule, int, int]:
    """The problem with a state, its schedule, its widest row and the bytes of a belief."""
    problem, schedule = _opened(problem, unit), problem.timing.schedule
    assert schedule is not None and problem.state is not None
    width = max(problem.engine.model.dim, math.prod(problem.ys.shape[1:]))
    return problem, schedule, width, blocks.bytes_of(problem.state._belief)


def _in_blocks(problem: Problem, unit: int | None, keep: bool, smooth: bool, moments: bool) -> Any:
    """The last state, and on the host the estimates and posteriors. `moments` keeps those too."""
    problem, schedule, width, each = _begun(problem, unit)
    size = blocks.rows_in_turn(schedule, width, each if keep else 0)
    if smooth:
        size = blocks.rows_at_once(schedule, width, each, getattr(problem.method, "key", None))
    state, parts = problem.state, []
    for block, steps in blocks.split(problem, size):
        state, estimates, kept = _advance(block._replace(state=state), keep, smooth, None, steps)
        if not moments:
            estimates = jax.tree.map(lambda a: a if a.ndim == 1 else None, estimates)
        parts.append(blocks.trimmed((estimates, kept), steps))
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


@jit("unit")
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


@jit("unit", "count")
@full_precision
def _paths(problem: Problem, key: Array, unit: int | None, count: int, steps: Any) -> Any:
    engine = _smoother(problem)
    if problem.timing.schedule is None:
        return jnp.zeros((count, 0, engine.model.dim)), jnp.zeros(0, jnp.int32)
    problem = _opened(problem, unit)
    drawn, estimates = engine.sample_paths(key, count, _record(problem, None, steps))
    return drawn, audit(problem, estimates, steps).status
