"""Whether rounding has moved a result by a twentieth of a deviation, whatever the method.

A small error that is made at every step adds up for as long as the filter remembers it. So each is
set against what would pull the estimate back, and can at most have grown with the count of steps.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps, mm, safe_sqrt
from jaxfilter.core.pytree import take
from jaxfilter.core.rounding import rounding_error, slope_and_value
from jaxfilter.engine.contract import Estimate
from jaxfilter.gaussian.low_rank import dense, variances
from jaxfilter.gaussian.space import Space
from jaxfilter.model.dynamics import YauType
from jaxfilter.model.functions import with_gaps
from jaxfilter.model.likelihood import Likelihood
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous, GaussianStep
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.recorded import is_own
from jaxfilter.model.student import StudentSensor

FEWEST_FLOATS = 30  # that a posterior deviation must span
TOLERANCE = 0.05  # deviations
LOG_TOLERANCE = 0.03  # of one row's log-likelihood
STRIDE = 32  # one row in so many is tested, and stands for them all
WIDE = 100  # states, past which rows are tested in turn, as each needs a Jacobian's memory


def _spread(slope: Array, cov: Array) -> Array:
    """The deviation of each entry of slope · x."""
    return jnp.sqrt(jnp.abs(mm(mm(slope, cov) * slope, jnp.ones(len(cov)))))


def _variances(cov: Array) -> Array:
    return cov if cov.ndim == 1 else diagonal(cov)


def _step_error(
    model: Model, mean: Array, deviations: Array, row: Measurement, compensated: bool
) -> tuple[Array, Array, Array] | None:
    """The Jacobian of a step's increment, the variances of its noise, and its rounding error."""
    centre, mean = mean, model.space.centred(mean)
    n, (_, _, t, gap, u), half, size = len(mean), row, 0.5 * eps(), jnp.abs(mean)
    dynamics, space = model.dynamics, model.space
    measured: Any = 0
    if isinstance(dynamics, GaussianStep):
        u = with_gaps(dynamics, u, gap)

        def transition(x: Array) -> Array:
            return space.local(dynamics.mean_at(space.placed(x, centre), t, u), centre)

        at = jnp.zeros(n) if dynamics.has_matrix else mean
        A, moved = slope_and_value(transition, at)
        slope, offset = A - jnp.eye(n), jnp.abs(moved - mm(A, at))
        noise = _variances(dynamics.compact_cov_at(centre, t, u))
        if not (dynamics.has_matrix or compensated):
            # A rotation is rounded afresh at each step, and so to either side.
            measured = space.centred(rounding_error(transition, mean, A, deviations))
    elif isinstance(dynamics, YauType):
        F, l, G = dynamics.affine_at(n, t, u)
        # The drift of a potential is taken to be of the size of the noise.
        push = jnp.sqrt(gap * jnp.abs(diagonal(G))) * dynamics.has_potential
        slope, offset, noise = gap * F, gap * jnp.abs(l) + push, gap * diagonal(G)
    elif isinstance(dynamics, Continuous):
        drift = lambda x: dynamics.drift_at(space.placed(x, centre), t, u)  # noqa: E731
        F, f = slope_and_value(drift, mean)
        error = gap * jnp.maximum(rounding_error(drift, mean, F, deviations), half * jnp.abs(f))
        lost = 0 if compensated else jnp.minimum(half * size, gap * jnp.abs(f))
        return gap * F, gap * diagonal(dynamics.diffusion_at(centre, t, u)), error + lost
    else:
        return None
    increment = mm(jnp.abs(slope), size) + offset
    # A factor near one is itself rounded, even for a method that compensates its sums.
    lost = jnp.where(compensated & (diagonal(slope) == 0), 0, jnp.minimum(half * size, increment))
    return slope, noise, jnp.maximum(half * increment + lost, measured)


def _loses_steps(
    model: Model, mean: Array, cov: Array, row: Measurement, count: Array, compensated: bool
) -> Array:
    variance = diagonal(cov)
    found = _step_error(model, mean, safe_sqrt(variance), row, compensated)
    if found is None:
        return jnp.array(False)
    slope, noise, bias = found
    # How far a step may move each component unnoticed, times that component's deviation.
    slack = _spread(slope, cov) * jnp.sqrt(variance) + noise
    memory = jnp.minimum(count, variance / slack)
    # An update is rounded too, but to either side.
    rounded = model.space.is_curved(len(mean)) | (not compensated)
    scatter = rounded * (0.25 * eps() * model.space.magnitudes(mean)) ** 2 * memory
    lost = (bias * memory) ** 2 + scatter > TOLERANCE**2 * variance
    return (lost & (variance > 0)).any() & (row.gap > 0)


def _loses_signal(
    sensor: Additive, space: Space, mean: Array, cov: Array, row: Measurement, count: Array
) -> Array:
    if sensor.has_matrix:
        H = sensor.matrix(len(mean))
        error = 0.5 * eps() * mm(jnp.abs(H), jnp.abs(mean))
    else:

        def signal(x: Array) -> Array:
            return sensor.space.local(sensor.signal_at(space.placed(x, mean), row.t, row.u), row.y)

        H = slope_and_value(signal, space.centred(mean))[0]
        error = rounding_error(signal, space.centred(mean), H, safe_sqrt(diagonal(cov)))
    exposure, noise = sensor.exposure(row.gap), _variances(sensor.compact_noise(row, mean))
    spread = exposure * _spread(H, cov)
    # The error weighs as much as the noise does, and over many rows as the signal's own spread.
    weight = jnp.fmax(noise**-0.5, jnp.minimum(count * spread / noise, 1 / spread))
    error = jnp.maximum(exposure * error, 0.5 * eps() * jnp.abs(row.y))
    return ((error * weight > TOLERANCE) & row.seen & (noise > 0)).any()


def _loses_density(
    observation: Observation,
    space: Space,
    mean: Array,
    variance: Array,
    row: Measurement,
    term: Array,
) -> Array:
    def log_prob(both: Array) -> Array:
        """A last entry scales the measurement, to show what its own rounding does."""
        y = row.y * both[-1] if row.y.dtype == both.dtype else row.y
        return observation.log_prob_at(y, space.placed(both[:-1], mean), row.t, row.u)[None]

    deviations = safe_sqrt(variance)
    # Off the mean, where a residual may vanish. Between two modes the value says nothing.
    at = jnp.append(space.centred(mean) + 0.5 * deviations, 1.0)
    slope, value = slope_and_value(log_prob, at)
    of_y = 0.5 * eps() * jnp.abs(slope[0, -1])
    error = rounding_error(log_prob, at, slope.at[0, -1].set(0), jnp.append(deviations, 0.0))[0]
    return (jnp.fmax(error, of_y) > LOG_TOLERANCE) & (value[0] > term - 50) & row.seen


def is_unresolved(means: Array, variances: Array) -> Array:
    """For each step, whether a deviation spans too few floating-point numbers around its mean."""
    return (((FEWEST_FLOATS * eps() * means) ** 2 > variances) & (variances > 0)).any(-1)


def is_rounded_away(
    model: Model, rows: Measurement, estimates: Estimate, before: Array, compensated: bool
) -> Array:
    """For each step, whether the dynamics or the observation lose too much to rounding.

    Args:
        model: One regime.
        rows: Its stacked measurements.
        estimates: The stacked estimates.
        before: The number of steps before these.
        compensated: `Engine.running_origin`.
    """
    space, size = model.space, len(rows.t)
    stacked = jax.tree.map(jnp.asarray, (rows, estimates))  # with `jit` off, some are NumPy's

    def check(k: Array) -> Array:
        row, (mean, cov, *_) = take(stacked, k)
        cov, count = dense(cov), (before + k + 1).astype(float)
        lost = _loses_steps(model, mean, cov, row, count, compensated)
        for part, own in model.observation.factors(row):
            if part.by_channel:
                sensor: Any = part.sensor if isinstance(part, StudentSensor) else part
                lost |= _loses_signal(sensor, space, mean, cov, own, count)
        return lost

    # Each stretch is tested at its last row that has a measurement and a step, if any has.
    merit = 2 * rows.seen.reshape(size, -1).any(1).astype(jnp.int32) + (rows.gap > 0)
    ranks = jnp.pad(merit * size + np.arange(size, dtype=np.int32), (0, -size % STRIDE))
    tested = ranks.reshape(-1, STRIDE).max(1) % size
    lost = lax.map(check, tested) if model.dim > WIDE else jax.vmap(check)(tested)
    lost = jnp.repeat(lost, STRIDE)[:size]
    # A density's error grows with that row's residual, so no row can stand for another.
    for part, own in model.observation.factors(rows):
        if not (part.by_channel or (isinstance(part, Likelihood) and is_own(part.log_prob))):
            each = estimates.mean, variances(estimates.cov), own, estimates.log_likelihood
            lost |= jax.vmap(partial(_loses_density, part, space))(*each)
    return lost
