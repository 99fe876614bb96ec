"""From a model and a Gaussian to the linear step of its deviation from the mean."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxfilter.core.linalg import diagonal, eps, mm
from jaxfilter.core.pytree import select, take
from jaxfilter.engine.contract import Tables
from jaxfilter.engine.gaussian.linear import prepare_kernels, sensed
from jaxfilter.engine.gaussian.moment_equations import integrate
from jaxfilter.gaussian.kalman import Normal, Step, moved_means, predicted, two_sum
from jaxfilter.gaussian.linearisation import Linearisation, Spread, expected, tangent, taylor
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.dynamics import Affine, NonAdditive
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import Function, is_constant
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous, GaussianStep
from jaxfilter.model.observations import Additive, Increments, Measurement
from jaxfilter.records.schedule import Interval, Schedule


class Motion(NamedTuple):
    """z = mean + rest + A (the old state's deviation) + N(0, Q).

    z is the new state, and then any increments.
    """

    mean: Array
    rest: Array
    A: Array
    Q: Array


class LinearRow(NamedTuple):
    """A step from deviation to deviation, and the J measurements of which one is the target's.

    Attributes:
        step: Its y is the first of the residuals.
        residuals: Of shape (m, J). Only a scan of `Clutter` has more than one.
        log_weights: Those of `Clutter.associations`, (J,), or None for a plain measurement.
        size: The magnitude behind each channel's residual, which sets its rounding.
    """

    step: Step
    residuals: Array
    log_weights: Array | None
    size: Array


def integrated(model: Model) -> Increments | None:
    """The observation, if it is integrated along with the state."""
    observation, continuous = model.observation, isinstance(model.dynamics, Continuous)
    return observation if continuous and isinstance(observation, Increments) else None


def kernels_of(model: Model, schedule: Schedule) -> Tables:
    """The exact kernels of `Affine` dynamics, unless they need a nonlinear h integrated."""
    increments = integrated(model)
    linear = increments is None or (
        not isinstance(increments.h, Function) and is_constant(increments)
    )
    if not (isinstance(model.dynamics, Affine) and linear):
        return Tables(None, None)
    return prepare_kernels(Flow(model.dynamics, model.dim), model.observation, schedule)


def move(
    linearise: Linearisation, model: Model, kernels: Tables, before: Normal, interval: Interval
) -> tuple[Motion, Array]:
    """The motion over an interval, and a status. `kernels` has the row of that interval."""
    dynamics, n = model.dynamics, model.dim
    if kernels.shared is not None:
        index, status = kernels.rows
        A, b, Q = take(kernels.shared, index)[:3]
        return _affine(A[:, :n], b, Q, before), status
    if isinstance(dynamics, Continuous):
        (change, A, Q), status = integrate(
            linearise, dynamics, integrated(model), before, interval, model.angles
        )
        return Motion(*two_sum(jnp.pad(before.mean, (0, len(A) - n)), change), A, Q), status
    still = Motion(before.mean, before.rest, jnp.eye(n), jnp.zeros((n, n)))
    moved = _jump(linearise, model, before, interval)
    return select(interval.gap > 0, moved, still), jnp.zeros((), jnp.int32)


def _live(used: Array, x: Array) -> Array:
    """A function whose value is not used need not have a derivative, nor put NaN in a gradient."""
    return jnp.where(used, x, lax.stop_gradient(x))


def _affine(A: Array, b: Array, Q: Array, before: Normal) -> Motion:
    kept, change = moved_means(A, b, before.mean[:, None], before.rest[:, None])
    return Motion(*two_sum(kept[:, 0], change[:, 0]), A, Q)


def _jump(linearise: Linearisation, model: Model, before: Normal, interval: Interval) -> Motion:
    """One step in discrete time."""
    dynamics, n, (_, gap, t, u, _) = model.dynamics, model.dim, interval
    x = Spread(before.mean, before.L, before.W, model.angles)
    if isinstance(dynamics, NonAdditive):
        # The noise joins the state.
        cov = dynamics.noise_at(t, u)
        rows, metric = block_diag(x.rows, jnp.eye(len(cov))), block_diag(x.metric, cov)
        both = Spread(jnp.pad(x.mean, (0, len(cov))), rows, metric, x.angles)

        def step(z: Array) -> Array:
            z = _live(gap > 0, z)
            return dynamics.step_at(z[:n], z[n:], t, u)

        f = linearise(step, both, x.angles)
        A, B = jnp.split(f.slope, [n], 1)
        mean, rest = two_sum(f.value, f.shift + mm(A, before.rest))
        return Motion(mean, rest, A, mm(B, cov, B.T) + f.scatter)
    assert isinstance(dynamics, GaussianStep)

    def transition(x: Array) -> Array:
        return dynamics.mean_at(_live(gap > 0, x), t, u)

    def noise(x: Array) -> Array:
        return dynamics.cov_at(_live(gap > 0, x), t, u)

    Q = expected(linearise, noise, x) if dynamics.has_state_noise else noise(x.mean)
    if dynamics.has_matrix:
        return _affine(*tangent(transition, jnp.zeros(n)), Q, before)
    f = linearise(transition, x, x.angles)
    change = f.shift + mm(f.slope, before.rest)
    if linearise is taylor:
        change += _lost_digits(transition, x.mean, f.value)
    return Motion(*two_sum(f.value, change), f.slope, Q + f.scatter)


def _lost_digits(transition: Callable[[Array], Array], x: Array, value: Array) -> Array:
    """What rounding took from the value, in the components to which f adds something.

    That term alone is what f gives with the component at zero, and it has all its digits.
    """
    x, value = lax.stop_gradient((x, value))
    probes = jnp.where(np.eye(len(x), dtype=bool), 0, x[None])
    lost = (x - value) + lax.stop_gradient(diagonal(jax.vmap(transition)(probes)))
    return jnp.where(jnp.abs(lost) <= eps() * jnp.abs(value), lost, 0)


def sense(
    linearise: Linearisation, model: Model, before: Normal, motion: Motion, row: Measurement
) -> LinearRow:
    """A measurement, as an affine function of the predicted state."""
    sensor, (mean, rest, A, Q) = model.observation, motion
    ys, log_weights = row.y[:, None], None
    if isinstance(sensor, Clutter):
        (returns, log_weights), sensor = sensor.associations(row), sensor.sensor
        ys, row = returns.y.T, row._replace(seen=returns.seen.any(0))
    assert isinstance(sensor, Additive)
    n, (_, seen, t, gap, u) = model.dim, row
    if integrated(model) is not None:
        H, R = jnp.eye(len(ys), len(A), n), jnp.zeros((len(ys), len(ys)))
        residuals, size = (ys - mean[n:, None]) - rest[n:, None], jnp.abs(mean[n:])
    else:

        def signal(x: Array) -> Array:
            values = sensor.signal_at(_live(seen.any(), x), t, u)
            return sensor.exposure(gap) * jnp.where(seen, values, 0)

        def noise(x: Array) -> Array:
            return sensor.noise(row, _live(seen.any(), x))

        x = Spread(mean, *predicted(before.L, before.W, A, Q), model.angles)
        is_matrix = not isinstance(sensor.h, Function)
        h = (taylor if is_matrix else linearise)(signal, x, sensor.angles)
        H, R = h.slope, expected(linearise, noise, x) if sensor.has_state_noise else noise(mean)
        residuals = sensor.wrap((ys - h.value[:, None]) - (h.shift + mm(H, rest))[:, None])
        R, size = R + h.scatter, mm(jnp.abs(H), jnp.abs(mean)) if is_matrix else h.size
    residuals = jnp.where(seen[:, None] if log_weights is None else returns.seen.T, residuals, 0)
    step = sensed(A, jnp.zeros(len(A)), Q, H, residuals[:, 0], R, seen)
    return LinearRow(step, residuals, log_weights, jnp.where(seen, size, 0))


def stacked(readings: list[LinearRow]) -> LinearRow:
    """The readings of several regimes, padded where only some of them append increments."""
    size = max(len(reading.step.b) for reading in readings)

    def padded(reading: LinearRow) -> LinearRow:
        step = reading.step
        none, more = (0, 0), (0, size - len(step.b))
        step = step._replace(
            A=jnp.pad(step.A, (more, none)),
            b=jnp.pad(step.b, more),
            Q=jnp.pad(step.Q, more),
            H=jnp.pad(step.H, (none, more)),
        )
        return reading._replace(step=step)

    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(padded, readings))
