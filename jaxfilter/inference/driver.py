"""The compiled part of the verbs: run an engine over a record, audit it, and build the result."""

import math
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import full_precision
from jaxfilter.core.devices import is_local
from jaxfilter.core.pytree import bytes_of, is_traced, take
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import jit
from jaxfilter.engine.contract import (
    Engine,
    Estimate,
    Method,
    Record,
    Smoothing,
    Tables,
    belief_after,
)
from jaxfilter.gaussian.low_rank import dense
from jaxfilter.inference import blocks
from jaxfilter.inference.audit import KnownValid, audit, known_valid
from jaxfilter.inference.discontinuities import guarded
from jaxfilter.inference.problem import Problem, first_row
from jaxfilter.inference.results import Result
from jaxfilter.inference.state import State
from jaxfilter.model.recorded import is_recorded, recorded
from jaxfilter.records.clock import Clock
from jaxfilter.records.measurements import read
from jaxfilter.records.schedule import Interval

T = TypeVar("T")


class Task(NamedTuple):
    """What a program is to do. Each task compiles its own.

    Attributes:
        verb: "total" is "filter" where only the log-likelihood and the status are wanted.
        keep: Whether to keep the posteriors.
        paths: The number of paths.
    """

    verb: Literal["filter", "total", "smooth", "paths"] = "filter"
    keep: bool = False
    paths: int = 0


class Outcome(NamedTuple):
    """The last state, the audited estimates, and the stacked posteriors or paths (T, count, n)."""

    state: Any
    estimates: Estimate
    kept: Any


def _strongly_typed(tree: T) -> T:
    """A weak type would make the next call of a compiled step trace again."""

    def strong(leaf: Any) -> Any:
        kind = jax.typeof(leaf)
        return lax.convert_element_type(leaf, kind.dtype) if kind.weak_type else leaf

    return jax.tree.map(strong, tree)


@jit("unit", "valid")
@full_precision
def start(method: Method, engine: Engine, clock: Clock, unit: int | None, valid: bool) -> State:
    """The state at t0. `valid` says that the prior is known to be."""
    model = engine.model
    mean, cov = model.prior_moments()
    state = State(method, engine.init(), model.layout.unflatten(mean), cov, clock, unit)._replace(
        status=flag(not valid and ~model.is_valid(), Status.INVALID_INPUT),
        _error=jnp.zeros(()) if engine.estimates_error else None,
        _regimes=model.initial_probabilities() if model.switches else None,
    )
    return _strongly_typed(state)


def with_state(problem: Problem, unit: int | None, known: KnownValid) -> Problem:
    """The problem with the prior as its state, unless it has one."""
    method, engine, timing, _, state, _ = problem
    return problem._replace(state=state or start(method, engine, timing.before, unit, known.prior))


def record_of(problem: Problem, tables: Tables | None = None) -> Record:
    """What the engine gets. `tables` are its own, if they are already at hand."""
    _, engine, (schedule, *_), ys, state, padding = problem
    assert schedule is not None and state is not None
    measurements = read(engine.model, ys, schedule.intervals, padding)
    tables = engine.prepare(schedule) if tables is None else tables
    return Record(tables, state._belief, schedule.intervals, measurements, padding)


def _advanced(problem: Problem, state: State, belief: Any, estimates: Estimate) -> State:
    """The state after some rows. It is computed in NumPy if the estimates are on the host."""
    xp: Any = estimates.status.__array_namespace__()
    # Kahan's sum: a stream's total soon dwarfs each of its terms.
    term = estimates.log_likelihood.sum() + state._rounding
    total = state.log_likelihood + term
    with np.errstate(invalid="ignore"):
        rounding = xp.where(xp.isfinite(total), term - (total - state.log_likelihood), 0)
    final = take(estimates, -1)
    return state._replace(
        mean=problem.engine.model.layout.unflatten(final.mean),
        cov=dense(final.cov),
        log_likelihood=total,
        status=state.status | xp.bitwise_or.reduce(estimates.status),
        steps=state.steps + len(estimates.status),
        _belief=belief,
        _clock=problem.timing.after,
        _error=final.error,
        _regimes=final.regimes,
        _rounding=lax.stop_gradient(rounding) if xp is jnp else rounding,
    )


@jit("task", "unit", "known")
@full_precision
def _compiled(
    problem: Problem, task: Task, unit: int | None, known: KnownValid, tables: Any, key: Any
) -> Outcome:
    """The one program behind every verb that filters."""
    problem = with_state(problem, unit, known)
    engine: Any = problem.engine
    record, belief = record_of(problem, tables), None
    if task.verb == "paths":
        paths, estimates = engine.sample_paths(key, task.paths, record)
        kept = paths.swapaxes(0, 1)
    elif task.verb == "smooth":
        belief, estimates, kept = engine.smooth(record, task.keep)
    else:
        belief, estimates, kept = engine.filter_record(record, belief_after if task.keep else None)
        kept = jax.vmap(engine.posterior)(kept, record.intervals) if task.keep else None
    estimates = audit(problem, record, estimates, known)
    if problem.padding is None:  # a padded record is never differentiated
        estimates, kept = guarded(problem.method, engine.model, record, estimates, kept)
    if task.verb in ("total", "paths"):  # the compiler then drops what only the rest would need
        return Outcome(None, _scalars(estimates), kept)
    assert problem.state is not None
    if problem.padding is not None:  # `_in_blocks` does the rest, with nothing to compile
        return Outcome(_strongly_typed(belief), estimates, kept)
    state = _advanced(problem, problem.state, belief, estimates)
    return Outcome(_strongly_typed(state), estimates, kept)


def _scalars(estimates: Estimate) -> Estimate:
    return Estimate(None, None, estimates.log_likelihood, estimates.status)  # type: ignore[arg-type]


def _of_no_rows(problem: Problem, task: Task) -> Outcome:
    zero, state = jnp.zeros(()), problem.state
    assert state is not None
    mean = problem.engine.model.layout.flatten(state.mean, "state")
    kept: Any = jnp.zeros((task.paths, len(mean))) if task.verb == "paths" else None
    if task.keep:
        kept = problem.engine.posterior(
            state._belief, Interval(zero, zero, zero, None, jnp.int32(0))
        )
    estimate = Estimate(mean, state.cov, zero, state.status, state._error, state._regimes)
    return Outcome(state, *jax.tree.map(lambda a: a[None][:0], (estimate, kept)))


def _in_blocks(problem: Problem, task: Task, known: KnownValid, key: Any) -> Outcome:
    """A call from Python, on padded blocks of rows. All but the belief is left on the host."""
    state, schedule = problem.state, problem.timing.schedule
    assert state is not None and schedule is not None
    width = max(problem.engine.model.dim, math.prod(problem.ys.shape[1:]))
    each = bytes_of(state._belief)
    if task.verb in ("filter", "total"):
        size = blocks.rows_in_turn(schedule, width, each if task.keep else 0)
    else:
        keys = key, getattr(problem.method, "key", None)
        size = blocks.rows_at_once(schedule, width, each + 8 * task.paths * (width + 1), keys)
    # The next block needs the state, so "total" shares the filter's program.
    parts, run = [], Task() if task.verb == "total" else task
    state = jax.device_get(state._replace(_belief=None))._replace(_belief=state._belief)
    for block, count in blocks.split(problem, size):
        belief, *outputs = _compiled(block._replace(state=state), run, None, known, None, key)
        estimates, kept = blocks.trimmed(outputs, count)
        if task.verb != "paths":
            state = _advanced(problem, state, belief, estimates)
        parts.append((_scalars(estimates) if task.verb == "total" else estimates, kept))
    return Outcome(state, *blocks.joined(parts))


def check_memory(
    problem: Problem, unit: int | None, known: KnownValid, looks_back: bool, keep: bool
) -> None:
    """Raise if what is stored of every row is past the method's `max_bytes`.

    The filter stores each belief, and the backward pass and the posteriors each take as much again.
    """
    limit, rows = problem.method._max_bytes, len(problem.ys)
    if limit == np.inf or not (looks_back or keep):
        return
    state = problem.state or jax.eval_shape(lambda: with_state(problem, unit, known).state)
    needed = (1 + looks_back + keep) * rows * bytes_of(state._belief)
    if needed > limit:
        job = " and ".join(["a backward pass"] * looks_back + ["the posteriors"] * keep)
        raise ValueError(
            f"For {job}, {rows:,} rows need {needed / 2**30:.3g} GiB of memory, above the limit of "
            f"{limit / 2**30:.3g} GiB. Take the record in parts, use fewer `points` or "
            f"`components`, or raise `max_bytes` to {needed:_}."
        )


def run(
    problem: Problem,
    unit: int | None,
    task: Task,
    key: Array | None = None,
    tables: Tables | None = None,
    padded: bool = True,
) -> Outcome:
    """Do a task. A call from Python is `padded`, unless it will always have this many rows."""
    method, engine, schedule = problem.method, problem.engine, problem.timing.schedule
    if task.verb in ("smooth", "paths") and not isinstance(engine, Smoothing):
        raise TypeError(
            f"`method` {type(method).__name__} cannot look back. Use another method, or derive its "
            "engine from jaxfilter.extend.Smoothing."
        )
    known = known_valid(engine.model, method)
    if schedule is None:
        return _of_no_rows(with_state(problem, unit, known), task)
    # `bind` sees no measurement, so it may have left a Likelihood unrecorded.
    if not is_recorded(engine):
        engine = recorded(engine, engine.model.dim, first_row(schedule)[1], problem.ys, method)
        problem = problem._replace(engine=engine)
    check_memory(problem, unit, known, task.verb in ("smooth", "paths"), task.keep)
    if padded and engine.stepwise and blocks.is_plain(problem) and is_local(key):
        return _in_blocks(with_state(problem, unit, known), task, known, key)
    return _compiled(problem, task, unit, known, tables, key)


def on_device(tree: T) -> T:
    """The same arrays, with those that `run` left on the host moved to the device."""
    return tree if is_traced(tree) else jax.device_put(tree)


def result_of(problem: Problem, outcome: Outcome) -> Result:
    """An outcome as users get it."""
    state, estimates, posteriors = outcome
    result = Result(estimates, state, posteriors, problem.engine.model)
    return on_device(result)
