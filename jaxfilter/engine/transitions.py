"""Affine dynamics and sensors as the arrays of a Kalman filter, for `Direct`, `EKF` and `UKF`.

An increment is an integral along the path, so it is predicted with the state: z = (x, y), where y
starts each interval at zero and is then seen exactly. For a `Sensor`, z is the state alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxfilter import kernels
from jaxfilter.core.linalg import diagonal
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Tables
from jaxfilter.gaussian.factored import Factored, factor
from jaxfilter.gaussian.kalman import Channels
from jaxfilter.gaussian.linearisation import tangent
from jaxfilter.kernels import Coefficients, Kernel
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import is_constant
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Measurement
from jaxfilter.records.schedule import Interval, Schedule


class LinearTransition(NamedTuple):
    """z = A x + b + N(0, noise), for the state x before an interval.

    Under a potential, `survival` holds the J, η and c of the `Kernel`.
    """

    A: Array
    b: Array
    noise: Factored
    survival: tuple[Array, Array, Array] | None = None


def appends_increments(model: Model) -> bool:
    """Whether the measurement is predicted with the state."""
    return model.observation.is_integral and model.dynamics.is_continuous


def increment_kernel(
    flow: Flow, observation: Additive, start: Array, gap: Array, u: Any
) -> tuple[Kernel, Array]:
    """The kernel of (x, y) for dy = (C x + d) dt + dV, and its status."""

    def coefficients(t: Array) -> Coefficients:
        F, l, G, W, w, w0 = flow.coefficients(t, u)
        C, d = tangent(lambda x: observation.signal_at(x, t, u), jnp.zeros(flow.n))
        m = len(d)
        return Coefficients(
            jnp.pad(jnp.concatenate([F, C]), ((0, 0), (0, m))),
            jnp.concatenate([l, d]),
            block_diag(G, observation.cov_at(m, t, u)),
            None if W is None else jnp.pad(W, (0, m)),
            None if w is None else jnp.pad(w, (0, m)),
            w0,
        )

    if is_constant((flow, observation)):
        return kernels.solve(coefficients(start), gap), jnp.zeros((), jnp.int32)
    kernel, converged = kernels.solve_varying(coefficients, start, gap)
    return kernel, flag(~converged & (gap > 0), Status.LONG_STEP)


def _transition(model: Any, start: Array, gap: Array, u: Any) -> tuple[LinearTransition, Array]:
    flow, n = Flow(model.dynamics, model.dim), model.dim
    if appends_increments(model):
        (A, b, Q, J, eta, c), status = increment_kernel(flow, model.observation, start, gap, u)
    else:
        (A, b, Q, J, eta, c), status = flow.kernel(start, gap, u)
    if not model.dynamics.is_continuous and model.dynamics.compact_cov_at(b, start, u).ndim == 1:
        Q = diagonal(Q)
    survival = (J[:n, :n], eta[:n], c) if flow.killed else None
    return LinearTransition(A[:, :n], b, factor(Q), survival), status


def _is_tabulated(model: Model) -> bool:
    """Tables are reused wherever a gap repeats, so increments that vary in time have none."""
    return not appends_increments(model) or is_constant(model.observation)


def prepare(model: Model, schedule: Schedule) -> Tables:
    """The transition of each distinct interval, with each step's index among them."""
    if not _is_tabulated(model):
        return Tables(None, None)
    *intervals, index = schedule.distinct()
    return Tables(jax.vmap(_transition, (None, 0, 0, 0))(model, *intervals), index)


def transition_at(
    model: Model, shared: Any, row: Any, interval: Interval
) -> tuple[LinearTransition, Array]:
    """One step's transition and its status, from the tables of `prepare`."""
    if not _is_tabulated(model):
        return _transition(model, interval.start, interval.gap, interval.u)
    return take(shared, row)


def appended_channels(n: int, seen: Array) -> Channels:
    """The increments that follow the n states in z, seen exactly."""
    return Channels(jnp.eye(len(seen), n + len(seen), n), jnp.zeros(len(seen)), seen)


def affine_channels(model: Any, measurement: Measurement) -> tuple[Channels, Array]:
    """A row as channels of z, for an affine h, and its y less h(0)."""
    (y, seen, t, _, u), sensor = measurement, model.observation
    if appends_increments(model):
        return appended_channels(model.dim, seen), y
    if sensor.has_matrix:
        return Channels(sensor.matrix(model.dim), sensor.compact_noise(measurement), seen), y
    H, offset = tangent(lambda x: sensor.signal_at(x, t, u), jnp.zeros(model.dim))
    H = jnp.where(seen[:, None], H, 0)
    return Channels(H, sensor.compact_noise(measurement), seen), y - offset
