"""From a model to linear steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxfilter import kernels
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Tables
from jaxfilter.gaussian.kalman import Step
from jaxfilter.gaussian.linearisation import tangent
from jaxfilter.kernels import Coefficients, Kernel
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import is_constant
from jaxfilter.model.observations import Additive, Increments, Measurement, Observation
from jaxfilter.records.schedule import Interval, Schedule, kernel_table


def _appended_kernel(
    flow: Flow, observation: Increments, start: Array, gap: Array, u: Any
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


def prepare_kernels(flow: Flow, observation: Observation, schedule: Schedule) -> Tables:
    """A table of kernels, with each step's index and status.

    Tables is reused wherever a gap repeats, so Increments that vary in time are left to
    `record_kernels`.
    """
    if not isinstance(observation, Increments):
        table, index, status = kernel_table(flow, schedule)
        return Tables(table, (index, status))
    if not is_constant(observation):
        return Tables(None, None)
    *intervals, index = schedule.distinct()
    table, status = jax.vmap(_appended_kernel, (None, None, 0, 0, 0))(flow, observation, *intervals)
    return Tables(table, (index, status[index]))


def record_kernels(
    flow: Flow, observation: Additive, tables: Tables, intervals: Interval
) -> Tables:
    """The tables of `prepare_kernels`, with whatever it left."""
    if tables.shared is not None or not isinstance(observation, Increments):
        return tables
    table, status = jax.vmap(_appended_kernel, (None, None, 0, 0, 0))(
        flow, observation, intervals.start, intervals.gap, intervals.u
    )
    return Tables(table, (jnp.arange(len(status)), status))


def sensed(A: Array, b: Array, Q: Array, H: Array, y: Array, R: Array, seen: Array) -> Step:
    """A step without the channels that are missing."""
    R = jnp.where(seen[:, None] & seen[None], R, 0)
    return Step(A, b, Q, jnp.where(seen[:, None], H, 0), jnp.where(seen, y, 0), R)


def appended(A: Array, b: Array, Q: Array, measurement: Measurement) -> Step:
    """The step of (x, y), where y starts from zero and is then seen exactly."""
    m = len(measurement.y)
    n = len(b) - m
    return sensed(
        A[:, :n], b, Q, jnp.eye(m, n + m, n), measurement.y, jnp.zeros((m, m)), measurement.seen
    )


def exact_step(flow: Flow, observation: Additive, kernel: Kernel, measurement: Measurement) -> Step:
    """The step of a kernel from the table, for an h that is affine."""
    n, (y, seen, t, _, u) = flow.n, measurement
    if isinstance(observation, Increments):
        step = appended(*kernel[:3], measurement)
    else:
        H, d = tangent(lambda x: observation.signal_at(x, t, u), jnp.zeros(n))
        step = sensed(*kernel[:3], H, y - d, observation.cov_at(len(y), t, u), seen)
    if not flow.killed:
        return step
    return step._replace(survival=(kernel.J[:n, :n], kernel.eta[:n], kernel.c))
