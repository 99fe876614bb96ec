"""Whether the rounding of a large time has moved what a model's functions give.

Gaps are taken before any rounding, but a function gets its time in the working precision, and
float32 holds a Unix time only to 128 seconds.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.model.functions import is_constant, with_gaps
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous, DiscreteTime, Dynamics
from jaxfilter.model.observations import Measurement
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import per_regime, read
from jaxfilter.records.schedule import Schedule

TOLERANCE = 0.05  # deviations of a step of the state, and of a row's log-likelihood
SHARP = 0.01  # of a gap: a finer rounding only decides on which side of a jump a time falls


def _change(function: Callable[[Array], Array], t: Array, gap: Array, time_error: Array) -> Array:
    """How far an error of `time_error` in t moves a function.

    A slope misses a jump, and a difference misses a period that divides the spacing of t.
    """
    value, slope = jax.jvp(function, (t,), (time_error,))
    neighbours = [function(jnp.nextafter(t, side * jnp.inf)) for side in (-1, 1)]
    jump = jnp.fmax(*(jnp.abs(other - value) for other in neighbours))
    return jnp.fmax(jnp.abs(slope), jnp.where(time_error > SHARP * gap, jump / 2, 0))


def _step(dynamics: Dynamics, x: Array, deviations: Array, row: Measurement, t: Array) -> Array:
    """What a step from x does at time t, in units of the state's deviations."""
    scale = jnp.where(deviations > 0, deviations, jnp.inf)
    if isinstance(dynamics, Continuous):
        noise = row.gap * jnp.diagonal(dynamics.diffusion_at(x, t, row.u)) / scale
        return jnp.stack([row.gap * dynamics.drift_at(x, t, row.u), noise]) / scale[None]
    assert isinstance(dynamics, DiscreteTime)
    u = with_gaps(dynamics, row.u, row.gap)
    if dynamics.has_draws:
        return dynamics.draw(jax.random.key(0), x, t, u) / scale
    return dynamics.log_prob_at(x, x, t, u)


def is_time_lost(
    model: Model, rows: Measurement, states: Array, deviations: Array, time_error: Array
) -> Array:
    """For each step, whether the rounding of its time matters.

    Args:
        model: The model of one regime.
        rows: Its stacked measurements.
        states: A typical state for each step, of shape (T, n).
        deviations: The errors of those that would matter, of shape (T, n).
        time_error: `Schedule.time_error`.
    """
    dynamics, observation = model.dynamics, model.observation

    def one(row: Measurement, x: Array, deviation: Array) -> Array:
        def step(t: Array) -> Array:
            return _step(dynamics, x, deviation, row, t)

        def log_likelihood(t: Array) -> Array:
            return observation.log_likelihood(row._replace(t=t), x[:, None])

        lost = jnp.array(False)
        if not is_constant(dynamics):
            lost |= (_change(step, row.t, row.gap, time_error) > TOLERANCE).any() & (row.gap > 0)
        if not is_constant(observation):
            lost |= (_change(log_likelihood, row.t, row.gap, time_error) > TOLERANCE).any()
        return lost & (time_error > 0)

    return jax.vmap(one)(rows, states, deviations)


def is_time_lost_on_path(model: AnyModel, xs: Array, ys: Array, schedule: Schedule) -> Array:
    """`is_time_lost` for a simulated record, whose usual step stands for the deviation."""
    if schedule.time_error is None:
        return jnp.array(False)
    model, xs, ys, schedule = jax.lax.stop_gradient((model, xs, ys, schedule))
    steps = jnp.broadcast_to(jnp.diff(xs, axis=0, prepend=xs[:1]).std(0)[None], xs.shape)
    pairs = zip(model.models, per_regime(read(model, ys, schedule.intervals)), strict=True)
    lost = [is_time_lost(part, rows, xs, steps, schedule.time_error) for part, rows in pairs]
    return jnp.stack(lost).any(0)
