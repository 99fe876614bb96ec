"""What any engine knows before a row, from its contract alone: an update that sees nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status
from jaxfilter.engine.contract import Belief, Engine, Estimate
from jaxfilter.evaluation import readings
from jaxfilter.evaluation.row import Ahead
from jaxfilter.inference.problem import Problem, bind
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.observations import Measurement, Sensor
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval

RULED_OUT = 30.0  # deviations: a regime that reads this keeps exp(−450) of its weight


class Upcoming(NamedTuple):
    """The belief before a row, the row's interval and measurement, and its number."""

    belief: Belief
    interval: Interval
    measurement: Any
    number: Array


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


def regime_finder(problem: Problem) -> Engine | None:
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


def values_seen(ys: Array, measurements: Any) -> tuple[Array, Array]:
    """The record as (T, m), and which of its entries the filter read."""
    values = ys.reshape(len(ys), -1).astype(float)
    views = [view.seen.reshape(len(ys), -1) for view in per_regime(measurements)]
    read = jnp.stack([jnp.broadcast_to(view, values.shape) for view in views]).any(0)
    return values, jnp.isfinite(values) & read


def at_start(engine: Engine, step: Upcoming) -> Posterior:
    """The posterior before the step's interval."""
    return engine.posterior(step.belief, step.interval._replace(t=step.interval.start))


def look_ahead(
    engine: Engine, step: Upcoming, update: Callable[[Any], tuple[Belief, Estimate]]
) -> tuple[Ahead, Array]:
    """What is known before a row, and a status.

    Args:
        engine: The filter's own, or its `regime_finder` if it has one.
        step: The row.
        update: That engine's step from the belief, as a function of the measurement.
    """
    _, interval, measurement, number = step
    if readings.is_integrated(engine.model, interval.u):
        before = take(at_start(engine, step), None)
        return Ahead(jnp.zeros(1), before, interval, number), jnp.int32(0)
    if not isinstance(engine.model, Switching):
        # XLA would take seconds to fold a constant mask through a large grid.
        unseen = lax.optimization_barrier(jnp.zeros_like(measurement.seen))
        belief, estimate = update(measurement._replace(seen=unseen))
        posteriors = take(engine.posterior(belief, interval), None)
        # A grid may hold the posterior and yet be too narrow for the prediction.
        status = estimate.status & Status.LEFT_GRID.value
        return Ahead(jnp.zeros(1), posteriors, interval, number), status

    def in_regime(values: Array) -> tuple[Array, Posterior]:
        seen, when = jnp.ones(1, bool), (interval.t, interval.gap, interval.u)
        belief, estimate = update(tuple(Measurement(y[None], seen, *when) for y in values))
        return estimate.log_likelihood, engine.posterior(belief, interval)

    logs, posteriors = lax.map(in_regime, RULED_OUT * (1 - jnp.eye(len(measurement))))
    return Ahead(jax.nn.log_softmax(logs), posteriors, interval, number), jnp.int32(0)
