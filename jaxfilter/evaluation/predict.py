"""The law of each measurement given those before it, for any method."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.angles import wrap
from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import diagonal
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import jit
from jaxfilter.engine.contract import Engine, ForwardPass, Method, Record, RecordFiltering, Tables
from jaxfilter.engine.scan import each_row, loop, scan
from jaxfilter.evaluation import readings
from jaxfilter.evaluation.ahead import (
    Upcoming,
    at_start,
    look_ahead,
    refusal,
    regime_finder,
    values_seen,
)
from jaxfilter.evaluation.prediction import Prediction, normalised_square
from jaxfilter.evaluation.row import Ahead, Row
from jaxfilter.inference.audit import audit
from jaxfilter.inference.driver import start
from jaxfilter.inference.problem import Problem, conclude, pose
from jaxfilter.inference.results import State
from jaxfilter.model.motion import Continuous
from jaxfilter.model.observations import Increments
from jaxfilter.model.recorded import restored
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import read

LOST = 1e-3  # the probability of a row that may be NaN unflagged
SHIFT = 0.1  # deviations, by which an increment's law may depend on where h is taken


def predict(
    model: AnyModel,
    ys: Any,
    times: Any = None,
    *,
    method: Method | None = None,
    inputs: Any = None,
    t0: Any = None,
    state: State | None = None,
    time_unit: Any = None,
) -> Prediction:
    """The law of each row of `ys` given the rows before it, with innovations and residuals.

    The arguments are those of `filter`. The method's whole predicted distribution of the state goes
    through the observation, and for `EKF` and `UKF` that is their Gaussian. A missing row is
    predicted too, so rows of NaN at the end make a forecast of measurements.

    A `Likelihood` needs its `sample`. Its law is that of 4,096 draws, which are the same at every
    call. Memory is that of `keep_posteriors`.

    Returns:
        A `Prediction`. Print it to check the model. Outside a trace, one that is not `ok` also
        gives an `AccuracyWarning`.
    """
    problem, unit = pose(model, ys, times, method, inputs, t0, state, time_unit)
    if reason := refusal(model):
        raise ValueError(reason)
    if problem.timing.schedule is None:
        raise ValueError("`ys` has no rows to predict. For a forecast, give rows of NaN.")
    prediction = _predict(problem, regime_finder(problem), unit)
    conclude(problem, prediction.status)
    return prediction._replace(_stated=restored(prediction._model, model))


def _filtered(engine: Engine, record: Record, keep: bool) -> ForwardPass:
    if isinstance(engine, RecordFiltering):
        return engine.filter_record(record, keep)
    return scan(engine, record, keep)


def _is_long(engine: Engine, model: AnyModel, step: Upcoming, ahead: Ahead, row: Row) -> Array:
    """Whether h at an interval's end stands badly for its integral over the interval."""
    integrates = any(
        isinstance(part.observation, Increments) and isinstance(part.dynamics, Continuous)
        for part in model.models
    )
    if not integrates or readings.is_integrated(model, step.interval.u):
        return jnp.array(False)
    stack = jax.tree.map(lambda a: jnp.stack([a] * len(model.models)), at_start(engine, step))
    early, variances = Row(model, ahead._replace(posteriors=stack)), diagonal(row.cov)
    # The integral's mean is halfway between the two, and its deviation about so.
    moved = (row.mean - early.mean) ** 2 + (variances**0.5 - diagonal(early.cov) ** 0.5) ** 2
    return (moved / 4 > SHIFT**2 * variances).any()


def _compared(row: Row, y: Array, seen: Array) -> tuple[Array, Array, Array]:
    """The row with the mean where it is missing, its innovation and its NIS."""
    if len(y) != len(row.mean):
        raise ValueError(
            f"`ys` has rows of {len(y)} value(s), but the model draws {len(row.mean)}. Make "
            "`sample` return one row of `ys`."
        )
    y = jnp.where(seen, y, lax.stop_gradient(row.mean))
    innovation = wrap(y - row.mean, row.angles)
    return y, innovation, normalised_square(innovation, row.cov, seen)


@jit("unit")
@full_precision
def _predict(problem: Problem, finder: Engine | None, unit: int | None) -> Prediction:
    engine, model, schedule = problem.engine, problem.engine.model, problem.timing.schedule
    assert schedule is not None
    state = problem.state or start(problem.method, engine, problem.timing.before, unit)
    first, intervals = engine.resume(state._belief), schedule.intervals
    measurements, tables = read(model, problem.ys, intervals)[0], engine.prepare(schedule)
    passed = _filtered(engine, Record(tables, first, intervals, measurements), True)
    estimates = audit(problem._replace(state=state), passed.estimates, None)
    beliefs = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, passed.beliefs)
    if finder is not None:
        engine, tables = finder, finder.prepare(schedule)

    def one(inputs: Any) -> tuple[Ahead, dict[str, Array]]:
        step, table, (y, seen), log_prob, status = inputs

        def update(measurement: Any) -> Any:
            # As a record, since an engine may take more care over the first row of one.
            rows, *rest = take((table, step.interval, measurement), None)
            passed = _filtered(
                engine, Record(Tables(tables.shared, rows), step.belief, *rest), False
            )
            return passed.belief, take(passed.estimates, 0)

        ahead, flags = look_ahead(engine, step, update)
        row = Row(model, ahead)
        y, innovation, nis = _compared(row, y, seen)
        finite = jnp.isfinite(row.mean).all() & jnp.isfinite(row.cov).all()
        # A `sample` may draw NaN for a row that is missing, but an h may not give it.
        flags |= flag(~finite | ((row.lost > LOST) & (not row.drawn)), Status.NOT_FINITE)
        flags |= flag(_is_long(engine, model, step, ahead, row), Status.LONG_STEP)
        return ahead, {
            "mean": row.mean,
            "cov": row.cov,
            "innovation": jnp.where(seen, innovation, jnp.nan),
            "nis": jnp.where(seen.any(), nis, jnp.nan),
            "residual": jnp.where(seen, row.residual(y, log_prob), jnp.nan),
            "log_prob": log_prob,
            "status": status | flags,
        }

    numbers = state.steps + jnp.arange(len(schedule), dtype=jnp.int32)
    steps, values = (
        Upcoming(beliefs, intervals, measurements, numbers),
        values_seen(problem.ys, measurements),
    )
    rows = (steps, tables.rows, values, estimates.log_likelihood, estimates.status)
    return Prediction(model, *each_row(one, rows, None))


@full_precision
def nis_alone(problem: Problem, run: Array) -> tuple[Array, Array]:
    """The NIS of each row from the prior on, and the channels in it. It keeps no beliefs.

    Each `run` has its own draws of a `Likelihood`, so that their errors average out.
    """
    engine, model, schedule = problem.engine, problem.engine.model, problem.timing.schedule
    assert schedule is not None
    measurements, tables = read(model, problem.ys, schedule.intervals)[0], engine.prepare(schedule)
    finder = regime_finder(problem)
    others = tables if finder is None else finder.prepare(schedule)

    def one(belief: Any, inputs: Any) -> tuple[Any, Array]:
        interval, measurement, number, table, other, (y, seen) = inputs
        moved = engine.predict(tables.shared, table, belief, interval)
        blind = moved if finder is None else finder.predict(others.shared, other, belief, interval)
        update = partial((finder or engine).update, others.shared, other, blind)
        ahead, _ = look_ahead(
            finder or engine, Upcoming(belief, interval, measurement, number), update
        )
        nis = _compared(Row(model, ahead, readings.ROUGH), y, seen)[2]
        return engine.update(tables.shared, table, moved, measurement)[0], nis

    numbers = run * len(schedule) + jnp.arange(len(schedule), dtype=jnp.int32)
    values = values_seen(problem.ys, measurements)
    rows = (schedule.intervals, measurements, numbers, tables.rows, others.rows, values)
    return loop(one, engine.init(), rows)[1], values[1].sum(1)
