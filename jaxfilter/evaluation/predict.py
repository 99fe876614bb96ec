"""The law of each measurement given those before it, from any method's engine."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import wrap
from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import diagonal
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import jit
from jaxfilter.engine.contract import Engine, ForwardPass, Method, Record, RecordFiltering, Tables
from jaxfilter.engine.scan import each_row, scan
from jaxfilter.evaluation import readings
from jaxfilter.evaluation.prediction import Prediction, normalised_square
from jaxfilter.evaluation.row import Ahead, Row
from jaxfilter.inference.audit import audit
from jaxfilter.inference.driver import start
from jaxfilter.inference.problem import Problem, bind, conclude, pose
from jaxfilter.inference.results import State
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.dynamics import Continuous
from jaxfilter.model.observations import Increments, Measurement, Sensor
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.records.measurements import per_regime, read

RULED_OUT = 30.0  # deviations: a regime that reads this keeps exp(−450) of its weight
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
    prediction = _predict(problem, _regime_finder(problem), unit)
    conclude(problem, prediction.status)
    return prediction


def refusal(model: AnyModel) -> str:
    """Why the model's rows cannot be predicted, or nothing if they can."""
    for observation in (part.observation for part in model.models):
        if isinstance(observation, Clutter):
            return (
                "`observation` is Clutter, whose scans have no innovation, as no return is known "
                "to be the target's. Compare models by `log_likelihood`. For the law of the next "
                "return, predict a row of NaN from the `state`, with the model's sensor alone."
            )
        if not observation.has_draws:
            return (
                f"`{type(observation).__name__}` has no `sample`, so its measurements cannot be "
                "predicted. Pass sample=lambda key, x: ... beside `log_prob`."
            )
    return ""


def _regime_finder(problem: Problem) -> Engine | None:
    """For a `Switching`, the engine with a sensor that is blind to the state.

    Each regime reads a row of its own, so a row can rule out all regimes but one. That gives the
    state's law in each, which a posterior alone does not tell.
    """
    model = problem.engine.model
    if not isinstance(model, Switching):
        return None
    blind = Sensor(np.zeros((1, model.dim)), 1.0)
    parts = tuple(part._replace(observation=blind) for part in model.models)
    return bind(model._replace(models=parts), problem.method, problem.timing.schedule)


def _filtered(engine: Engine, record: Record, keep: bool) -> ForwardPass:
    if isinstance(engine, RecordFiltering):
        return engine.filter_record(record, keep)
    return scan(engine, record, keep)


def _unmeasured(engine: Engine, shared: Any, step: Any) -> tuple[Array, Any, Array]:
    """Each regime's log chance and posterior after a step without its row, and a status."""
    belief, row, interval, measurement = step

    def given(measurement: Any) -> tuple[Array, Any, Array]:
        rows, intervals, measurements = take((row, interval, measurement), None)
        record = Record(Tables(shared, rows), belief, intervals, measurements)
        after, estimates, _ = _filtered(engine, record, False)
        return estimates.log_likelihood[0], engine.posterior(after, interval), estimates.status[0]

    if not isinstance(engine.model, Switching):
        _, posterior, status = given(measurement._replace(seen=jnp.zeros_like(measurement.seen)))
        # A grid may hold the posterior and yet be too narrow for the prediction.
        return jnp.zeros(1), take(posterior, None), status & Status.LEFT_GRID.value

    def in_regime(readings: Array) -> tuple[Array, Any, Array]:
        seen, when = jnp.ones(1, bool), (interval.t, interval.gap, interval.u)
        return given(tuple(Measurement(y[None], seen, *when) for y in readings))

    logs, posteriors, _ = lax.map(in_regime, RULED_OUT * (1 - jnp.eye(len(measurement))))
    return jax.nn.log_softmax(logs), posteriors, jnp.int32(0)


def _is_long(model: AnyModel, ahead: Ahead, row: Row, before: Any) -> Array:
    """Whether h at an interval's end stands badly for its integral over the interval."""
    parts = model.models
    if not any(
        isinstance(m.observation, Increments) and isinstance(m.dynamics, Continuous) for m in parts
    ):
        return jnp.array(False)
    stack = jax.tree.map(lambda a: jnp.stack([a] * len(parts)), before)
    early, variances = Row(model, ahead._replace(posteriors=stack)), diagonal(row.cov)
    # The integral's mean is halfway between the two, and its deviation about so.
    moved = (row.mean - early.mean) ** 2 + (variances**0.5 - diagonal(early.cov) ** 0.5) ** 2
    return (moved / 4 > SHIFT**2 * variances).any()


def _compared(row: Row, y: Array, seen: Array, log_prob: Array) -> dict[str, Array]:
    """The fields of a `Prediction` for one row."""
    if len(y) != len(row.mean):
        raise ValueError(
            f"`ys` has rows of {len(y)} value(s), but the model draws {len(row.mean)}. Make "
            "`sample` return one row of `ys`."
        )
    y = jnp.where(seen, y, lax.stop_gradient(row.mean))
    innovation = wrap(y - row.mean, row.angles)
    return {
        "mean": row.mean,
        "cov": row.cov,
        "innovation": jnp.where(seen, innovation, jnp.nan),
        "nis": jnp.where(seen.any(), normalised_square(innovation, row.cov, seen), jnp.nan),
        "residual": jnp.where(seen, row.residual(y, log_prob), jnp.nan),
        "log_prob": log_prob,
    }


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
    tables = tables if finder is None else finder.prepare(schedule)

    ys = problem.ys.reshape(len(schedule), math.prod(problem.ys.shape[1:])).astype(float)
    views = [view.seen.reshape(len(ys), -1) for view in per_regime(measurements)]
    seen = jnp.isfinite(ys) & jnp.stack([jnp.broadcast_to(v, ys.shape) for v in views]).any(0)

    def one(inputs: Any) -> tuple[Ahead, dict[str, Array]]:
        step, index, y, seen, log_prob, status = inputs
        interval = step[2]
        before = engine.posterior(step[0], interval._replace(t=interval.start))
        if readings.is_integrated(model, interval.u):
            ahead = Ahead(jnp.zeros(1), take(before, None), interval, index)
            row = Row(model, ahead)
        else:
            log_chances, posteriors, flags = _unmeasured(finder or engine, tables.shared, step)
            ahead = Ahead(log_chances, posteriors, interval, index)
            row = Row(model, ahead)
            status |= flags | flag(_is_long(model, ahead, row, before), Status.LONG_STEP)
        finite = jnp.isfinite(row.mean).all() & jnp.isfinite(row.cov).all()
        drawn = all(isinstance(reading, readings.Drawn) for reading in row.readings)
        # A `sample` may draw NaN for a row that is missing, but an h may not give it.
        status |= flag(~finite | ((row.lost > LOST) & (not drawn)), Status.NOT_FINITE)
        return ahead, _compared(row, y, seen, log_prob) | {"status": status}

    index = state.steps + jnp.arange(len(ys), dtype=jnp.int32)
    steps = (beliefs, tables.rows, intervals, measurements)
    rows = (steps, index, ys, seen, estimates.log_likelihood, estimates.status)
    return Prediction(model, *each_row(one, rows, None))
