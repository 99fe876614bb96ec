"""The law of each measurement given those before it, for any method."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import diagonal, real
from jaxfilter.core.pytree import stack
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import jit
from jaxfilter.engine.contract import Engine, Estimate, Method, Predictive, Record, Step
from jaxfilter.engine.transitions import appends_increments
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.inference.audit import KnownValid, audit, known_valid
from jaxfilter.inference.driver import check_memory, record_of, with_state
from jaxfilter.inference.keywords import pointing_to_methods
from jaxfilter.inference.problem import Problem, build_problem, first_row, raise_or_warn
from jaxfilter.inference.state import State
from jaxfilter.model.recorded import is_recorded, recorded, restored
from jaxfilter.model.several import Several
from jaxfilter.model.switching import AnyModel
from jaxfilter.posteriors.base import Posterior
from jaxfilter.prediction import readings, scans
from jaxfilter.prediction.prediction import Prediction, normalised_square
from jaxfilter.prediction.row import Ahead, Row
from jaxfilter.prediction.several import SensorPredictions
from jaxfilter.records.measurements import lacks_an_entry, per_regime

UNDEFINED = 1e-3  # the probability of a row that may be NaN unflagged
SHIFT = 0.1  # deviations, by which an increment's law may depend on where h is taken


@pointing_to_methods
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
    call. Under `Clutter` the law is that of the target's return, and the measurement is a return
    drawn by its probability of being the target's. Memory is that of `keep_posteriors`.

    Returns:
        A `Prediction`, or with several sensors one that holds that of each. Print it to check the
        model. Outside a trace, one that is not `ok` also gives an `AccuracyWarning`.
    """
    problem, unit = build_problem(model, ys, times, method, inputs, t0, state, time_unit)
    if reason := refusal(model):
        raise ValueError(reason)
    if problem.timing.schedule is None:
        raise ValueError("`ys` has no rows to predict. For a forecast, give rows of NaN.")
    problem = _with_rows_as_drawn(problem, model)
    known = known_valid(problem.engine.model, problem.method)
    check_memory(problem, unit, known, looks_back=False, keep=True)
    each, posteriors = _predict(problem, unit, known)
    each = {
        name: one._replace(
            _ahead=one._ahead._replace(posteriors=posteriors), _stated=restored(one._model, model)
        )
        for name, one in each.items()
    }
    is_several = isinstance(model.models[0].observation, Several)
    prediction = SensorPredictions(each) if is_several else each[""]
    raise_or_warn(problem, prediction.status)
    return prediction


def refusal(model: AnyModel) -> str:
    """Why the model's rows cannot be predicted, or nothing if they can."""
    if len(set(map(scans.has_clutter, model.models))) > 1:
        return "Only some of the `models` have Clutter. Give it to all of them to predict a return."
    for observation in (part.observation for part in model.models):
        if not observation.has_draws:
            return (
                f"`{observation.kind}` has no `sample`, so its measurements cannot be "
                "predicted. Pass sample=lambda key, x: ... beside `log_prob`."
            )
    return ""


def _with_rows_as_drawn(problem: Problem, model: AnyModel) -> Problem:
    """Integer rows as floats, if `log_prob` takes those. It must not truncate a continuous draw."""
    assert problem.timing.schedule is not None
    if jnp.issubdtype(problem.ys.dtype, jnp.floating):
        return problem
    ys, u = problem.ys.astype(real()), first_row(problem.timing.schedule)[1]
    floating = recorded(model, model.dim, u, ys, problem.method)
    if not is_recorded(floating):
        return problem
    return problem._replace(engine=problem.engine._replace(model=floating), ys=ys)


def _predictive(engine: Engine, shared: Any, step: Step) -> tuple[Predictive, Any]:
    """The law that a step's row is predicted from, and for increments that at the step's start."""
    model, start = engine.model, None
    if any(map(appends_increments, model.models)):
        posterior = engine.posterior(step.before, step.interval._replace(t=step.interval.start))
        start = stack([posterior] * len(model.models))
    if start is not None and readings.is_integrated(model, step.interval.u):
        return Predictive(jnp.zeros(1), start), None
    return engine.predictive(shared, step), start


def _is_long(row: Row, early: Row) -> Array:
    """Whether h at an interval's end is a poor estimate of its mean, given h at the start."""
    variances = diagonal(row.cov)
    # The integral's mean is halfway between the two, and its deviation about so.
    moved = (row.mean - early.mean) ** 2 + (variances**0.5 - diagonal(early.cov) ** 0.5) ** 2
    return (moved / 4 > SHIFT**2 * variances).any()


def _observed(ys: Array, measurements: Any) -> tuple[Array, Array]:
    """The record as (T, m), and which of its entries the filter read."""
    values = ys.reshape(len(ys), -1).astype(float)
    views = [view.seen.reshape(len(ys), -1) for view in per_regime(measurements)]
    read = jnp.stack([jnp.broadcast_to(view, values.shape) for view in views]).any(0)
    return values, jnp.isfinite(values) & read


def _innovation(row: Row, y: Array, seen: Array) -> tuple[Array, Array, Array]:
    """The row with the mean where it is missing, its innovation and its NIS."""
    if len(y) != len(row.mean):
        raise ValueError(
            f"`ys` has rows of {len(y)} value(s), but the model draws {len(row.mean)}. Make "
            "`sample` return one row of `ys`."
        )
    y = jnp.where(seen, row.local(jnp.where(seen, y, 0)), lax.stop_gradient(row.mean))
    innovation = row.space.minus(y, row.mean)
    return y, innovation, normalised_square(innovation, row.cov, seen)


@jit("unit", "known")
@full_precision
def _predict(problem: Problem, unit: int | None, known: KnownValid) -> tuple[dict, Posterior]:
    """Each sensor's prediction without the state's posteriors, and those, which they share."""
    problem = with_state(problem, unit, known)
    engine, model, record = problem.engine, problem.engine.model, record_of(problem)
    keep = partial(_predictive, engine, record.tables.shared)
    _, estimates, (laws, starts) = engine.filter_record(record, keep)
    estimates = audit(problem, record, estimates, known)

    assert problem.state is not None
    numbers = problem.state.steps + jnp.arange(len(problem.ys), dtype=jnp.int32)
    ahead = Ahead(laws.log_chances, laws.posteriors, record.intervals, numbers)
    estimates = estimates._replace(status=estimates.status | laws.status)
    sensors = _each_sensor(model, problem.ys, record)
    each = {
        name: _rows(*own, ahead, starts, estimates, len(sensors) > 1)
        for name, own in sensors.items()
    }
    return each, laws.posteriors


def _each_sensor(
    model: AnyModel, ys: Array, record: Record
) -> dict[str, tuple[Any, Array, Record]]:
    """The model, the rows and the record of each sensor alone. One that is alone has no name."""
    groups: list[Any] = [part.observation for part in model.models]
    if not isinstance(groups[0], Several):
        return {"": (model, ys, record)}

    def alone(name: str) -> tuple[Any, Array, Record]:
        parts = [m._replace(observation=g[name]) for m, g in zip(model.models, groups, strict=True)]
        pairs = zip(groups, per_regime(record.measurements), strict=True)
        own = record._replace(measurements=tuple(g.share_of(name, rows) for g, rows in pairs))
        return model.with_models(parts), groups[0].row_of(name, ys), own

    return {name: alone(name) for name in groups[0].columns}


def _rows(
    stated: AnyModel,
    ys: Array,
    record: Record,
    ahead: Ahead,
    starts: Any,
    estimates: Estimate,
    is_shared: bool,
) -> Prediction:
    """One sensor's prediction. `is_shared` says that the log-likelihood holds other sensors too."""
    model, values, log_chances = stated, None, ahead.log_chances
    if scans.has_clutter(model):
        model, ahead = scans.given_detection(model, ahead)
    else:
        values = _observed(ys, record.measurements)

    def one(inputs: Any) -> dict[str, Array]:
        ahead, start, observed, scan, log_prob, status = inputs
        row = Row(model, ahead)
        y, seen = observed or scans.targets_return(stated, row, ahead.number, *scan)
        y, innovation, nis = _innovation(row, y, seen)
        finite = jnp.isfinite(row.mean).all() & jnp.isfinite(row.cov).all()
        # A `sample` may draw NaN for a row that is missing, but an h may not give it.
        undefined = ~finite | ((row.undefined > UNDEFINED) & (not row.drawn))
        status |= flag(
            undefined & (seen.any() | ~lacks_an_entry(ahead.interval.u)), Status.NOT_FINITE
        )
        if start is not None:
            early = Row(model, ahead._replace(posteriors=start))
            status |= flag(_is_long(row, early), Status.LONG_STEP)
        return {
            "mean": row.placed(row.mean),
            "cov": row.cov,
            "innovation": jnp.where(seen, innovation, jnp.nan),
            "nis": jnp.where(seen.any(), nis, jnp.nan),
            "residual": jnp.where(seen, row.residual(y, NEVER if is_shared else log_prob), jnp.nan),
            "log_prob": log_prob,
            "status": status,
        }

    scan = None if values else (log_chances, per_regime(record.measurements))
    rows = ahead, starts, values, scan, estimates.log_likelihood, estimates.status
    return Prediction(model, ahead._replace(posteriors=None), record.map(one, rows))


@full_precision
def nis_alone(problem: Problem, run: Array) -> tuple[Array, Array]:
    """The NIS of each row from the prior on, and the channels in it. It keeps no predictions.

    Each `run` has its own draws of a `Likelihood`, so that their errors average out.
    """
    engine, known = problem.engine, known_valid(problem.engine.model, problem.method)
    record = record_of(with_state(problem, None, known))

    def one(belief: Any, inputs: Any) -> tuple[Any, Array]:
        row, number, (y, seen) = inputs
        step = engine.step(record.tables.shared, belief, row)
        log_chances, posteriors, _ = _predictive(engine, record.tables.shared, step)[0]
        ahead = Ahead(log_chances, posteriors, step.interval, number)
        return step.after, _innovation(Row(engine.model, ahead, readings.COARSE), y, seen)[2]

    numbers = run * len(problem.ys) + jnp.arange(len(problem.ys), dtype=jnp.int32)
    values = _observed(problem.ys, record.measurements)
    return record.scan(one, record.belief, (record.rows, numbers, values))[1], values[1].sum(1)
