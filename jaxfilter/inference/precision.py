"""Whether rounding has moved a result by a twentieth of a deviation, whatever the method.

A small error that is made at every step adds up for as long as the filter remembers it. So each is
set against what would pull the estimate back, and can at most have grown with the count of steps.
The tests give the error as a share of what is tolerated.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import batch_max
from jaxfilter.core.linalg import diagonal, eps, mm
from jaxfilter.core.pytree import take
from jaxfilter.core.rounding import rounding_error
from jaxfilter.gaussian.low_rank import dense
from jaxfilter.model.dynamics import YauType
from jaxfilter.model.functions import Function
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous, Dynamics, GaussianStep
from jaxfilter.model.observations import Additive, Likelihood, Measurement, Observation
from jaxfilter.model.recorded import is_own

BLUR = 30  # the fewest floating-point steps that a posterior deviation must span
TOLERANCE = 0.05  # deviations
LOG_TOLERANCE = 0.03  # of one row's log-likelihood
STRIDE = 16  # one row in so many is tested first
NEAR = 0.25  # the share of the tolerance at one of those, past which all are tested
LONG, LONG_STRIDE = 1024, 128  # past so many rows, one is tested in each stretch of so many
WIDE = 100  # states, past which rows are tested in turn, as each needs many Jacobians' memory


def _spread(slope: Array, cov: Array) -> Array:
    """The deviation of each entry of slope · x."""
    return jnp.sqrt(jnp.abs((mm(slope, cov) * slope).sum(1)))


def _largest(shares: Array, counted: Array) -> Array:
    return jnp.where(counted & (shares > 0), shares, 0).max()


def _motion(dynamics: Dynamics, mean: Array, row: Measurement, origin: bool) -> Any:
    """The slope of a step's increment, the variances of its noise, and its rounding."""
    n, (_, _, t, gap, u), half = len(mean), row, 0.5 * eps()
    size, eye = jnp.abs(mean), jnp.eye(len(mean))
    if isinstance(dynamics, GaussianStep):
        noise = diagonal(dynamics.cov_at(mean, t, u))
        offset = jnp.abs(dynamics.mean_at(jnp.zeros(n), t, u))
        if not dynamics.has_matrix:
            moved, A, error = rounding_error(lambda x: dynamics.mean_at(x, t, u), mean)
            if not origin:
                constant = (eye == A).all(1) & (moved == mean) & (offset == 0)
                return A - eye, noise, jnp.where(constant, 0, error)
        else:
            A = jax.jacfwd(dynamics.mean_at)(mean, t, u)
        slope = A - eye
    elif isinstance(dynamics, YauType):
        F, l, G = dynamics.affine_at(n, t, u)
        # The drift of a potential is taken to be of the size of the noise.
        push = jnp.sqrt(gap * jnp.abs(diagonal(G))) * (dynamics.potential is not None)
        slope, offset, noise = gap * F, gap * jnp.abs(l) + push, gap * diagonal(G)
    elif isinstance(dynamics, Continuous):
        drift, F, error = rounding_error(lambda x: dynamics.drift_at(x, t, u), mean)
        lost = 0 if origin else jnp.minimum(half * size, gap * jnp.abs(drift))
        return gap * F, gap * diagonal(dynamics.diffusion_at(mean, t, u)), gap * error + lost
    else:
        return None
    increment = mm(jnp.abs(slope), size) + offset
    # A factor near one is itself rounded, even for a method that keeps every step.
    lost = jnp.minimum(half * size, increment)
    return slope, noise, half * increment + jnp.where(origin & (diagonal(slope) == 0), 0, lost)


def _lost_steps(
    dynamics: Dynamics, mean: Array, cov: Array, row: Measurement, count: Array, origin: bool
) -> Array:
    motion = _motion(dynamics, mean, row, origin)
    if motion is None:
        return jnp.zeros(())
    (slope, noise, bias), variance = motion, diagonal(cov)
    # How far a step may move each component unnoticed, times that component's deviation.
    slack = _spread(slope, cov) * jnp.sqrt(variance) + noise
    memory = jnp.minimum(count, variance / slack)
    # An update is rounded too, but to either side.
    scatter = 0 if origin else (0.25 * eps() * mean) ** 2 * memory
    share = jnp.sqrt(((bias * memory) ** 2 + scatter) / variance) / TOLERANCE
    return _largest(share, (variance > 0) & (row.gap > 0))


def _lost_signal(
    observation: Additive, mean: Array, cov: Array, row: Measurement, count: Array
) -> Array:
    if isinstance(observation.h, Function):
        _, H, error = rounding_error(lambda x: observation.signal_at(x, row.t, row.u), mean)
    else:
        H = observation.matrix(len(mean))
        error = 0.5 * eps() * mm(jnp.abs(H), jnp.abs(mean))
    exposure = observation.exposure(row.gap)
    noise = exposure * diagonal(observation.cov_at(len(H), row.t, row.u, mean))
    spread = exposure * _spread(H, cov)
    # The error weighs as much as the noise does, and over many rows as the signal's own spread.
    weight = jnp.fmax(noise**-0.5, jnp.minimum(count * spread / noise, 1 / spread))
    error = jnp.maximum(exposure * error, 0.5 * eps() * jnp.abs(row.y))
    return _largest(error * weight / TOLERANCE, row.seen & (noise > 0))


def _lost_density(
    observation: Observation, mean: Array, cov: Array, row: Measurement, evidence: Array
) -> Array:
    def log_prob(x: Array) -> Array:
        # The division stands for the rounding of the measurement itself.
        y = row.y / jnp.ones_like(row.y) if row.y.dtype == x.dtype else row.y
        return observation.log_prob_at(y, x, row.t, row.u)[None]

    # Off the mean, where a residual may vanish. Between two modes the value says nothing.
    value, _, error = rounding_error(log_prob, mean + 0.5 * jnp.sqrt(diagonal(cov)))
    return _largest(error / LOG_TOLERANCE, (value > evidence - 50) & row.seen)


def is_blurred(means: Array, variances: Array) -> Array:
    """For each step, whether a deviation spans too few floating-point steps of its mean."""
    return (((BLUR * eps() * means) ** 2 > variances) & (variances > 0)).any(1)


def is_rounded_away(
    model: Model, rows: Measurement, estimates: Any, before: Array, running_origin: bool, steps: Any
) -> Array:
    """For each step, whether the dynamics or the observation lose too much to rounding.

    Args:
        model: One regime.
        rows: Its stacked measurements.
        estimates: The stacked `Estimate`s.
        before: The number of steps before these.
        running_origin: As on the `Engine`.
        steps: The number of rows that are real.
    """

    def check(row: Measurement, mean: Array, cov: Array, evidence: Array, count: Array) -> Array:
        cov = dense(cov)
        lost = _lost_steps(model.dynamics, mean, cov, row, count, running_origin)
        seen = model.observation
        if isinstance(seen, Additive):
            return jnp.maximum(lost, _lost_signal(seen, mean, cov, row, count))
        if isinstance(seen, Likelihood) and is_own(seen.log_prob):
            return lost
        return jnp.maximum(lost, _lost_density(seen, mean, cov, row, evidence))

    size = len(rows.t)
    stride = min(STRIDE, size) if size <= LONG else LONG_STRIDE
    starts = jnp.arange(0, size, stride, dtype=jnp.int32)
    # Each stretch is first tested at its last row that has a measurement and a step, if any has.
    merit = 2 * rows.seen.reshape(size, -1).any(1).astype(jnp.int8) + (rows.gap > 0)
    merit = jnp.pad(merit, (0, -size % stride)).reshape(-1, stride)
    first = stride - 1 - lax.argmax(merit[:, ::-1], 1, jnp.int32)
    records = (rows, estimates.mean, estimates.cov, estimates.log_likelihood)

    @jax.jit  # so that `vmap` goes over it once, and not at each pass over the loop
    def shares_at(place: Array) -> Array:
        k = jnp.minimum(starts + place, steps - 1)
        tested = *take(records, k), (before + k + 1).astype(float)
        if model.dim > WIDE:
            return lax.map(lambda row: check(*row), tested)
        return jax.vmap(check)(*tested)

    if size > LONG:  # testing every row would cost three times what a batch of Kalman filters does
        return jnp.repeat(shares_at(first) > 1, stride)[:size]

    def test(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, near, lost = carry
        place = (first + turn) % stride
        shares = shares_at(place)
        lost |= (shares > 1).astype(jnp.int32) << place
        return turn + 1, near | batch_max((shares > NEAR).any()), lost

    # A stretch's rows are the bits of one integer, which compiles far sooner than a table of them.
    start = (jnp.int32(0), jnp.array(False), jnp.zeros_like(starts))
    lost = lax.while_loop(lambda c: (c[0] == 0) | (c[1] & (c[0] < stride)), test, start)[2]
    bits = lost[:, None] >> jnp.arange(stride, dtype=jnp.int32)[None]
    return (bits & 1).reshape(-1)[:size] == 1
