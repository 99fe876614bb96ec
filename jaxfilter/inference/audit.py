"""The flags that are the same for every method."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import once
from jaxfilter.engine.contract import Estimate, Method
from jaxfilter.gaussian.low_rank import dense, variances
from jaxfilter.inference.precision import is_blurred, is_rounded_away
from jaxfilter.inference.problem import Problem
from jaxfilter.model.flow import PROBES, Flow
from jaxfilter.model.functions import is_constant
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Measurement
from jaxfilter.records.blur import is_time_lost
from jaxfilter.records.measurements import per_regime, read
from jaxfilter.records.schedule import Interval


def _invalid_model(
    method: Method, model: Model, intervals: Interval, measurements: Measurement, means: Array
) -> Array:
    """For each step, whether a value that could not be checked beforehand is invalid."""
    rows = (means, intervals.t, intervals.u)
    if is_constant(model.dynamics) and model.dynamics.has_kernel:
        valid = jnp.broadcast_to(
            model.dynamics.is_valid(jnp.zeros(model.dim), *take(rows[1:], 0)), intervals.t.shape
        )
    else:
        valid = jax.vmap(model.dynamics.is_valid)(*rows) | (intervals.gap == 0)
    observation = model.observation
    check = partial(observation.is_valid, definite=not method.takes_exact_sensors)
    if isinstance(observation, Additive) and not callable(observation.cov):
        whole = take(measurements, 0)._replace(seen=jnp.ones(measurements.seen.shape[1], bool))
        valid &= check(whole, means[0])
    else:
        valid &= jax.vmap(check)(measurements, means)
    return ~valid


def _outside_class(flow: Flow | None, intervals: Interval, estimates: Estimate) -> Array:
    """For each step, whether the killing rate is not quadratic, near the posterior or far."""
    if flow is None or not (flow.killed and flow.dynamics.has_kernel):
        return jnp.array(False)

    def check(mean: Array, cov: Array, t: Array, u: Any, which: Array) -> Array:
        root = cholesky(dense(cov))
        nearby = mean[:, None] + jnp.concatenate([root, -2 * root], 1)
        return flow.breaks_class(jnp.concatenate([nearby, flow.probes(t, u, which)], 1), t, u)

    # The steps share out the probes among them.
    steps = len(intervals.t)
    which = jnp.arange(steps * -(-PROBES // steps)).reshape(steps, -1) % PROBES
    return jax.vmap(check)(estimates.mean, estimates.cov, intervals.t, intervals.u, which)


def audit(problem: Problem, estimates: Estimate, steps: Any) -> Estimate:
    """Add the flags that don't depend on the method. Rows from `steps` on only fill a block."""
    fixed, seen = lax.stop_gradient((problem, estimates))
    assert fixed.timing.schedule is not None
    intervals = fixed.timing.schedule.intervals
    measurements, skipped = read(fixed.engine.model, fixed.ys, intervals)
    spreads = variances(seen.cov)
    finite = (jnp.isfinite(seen.mean) & jnp.isfinite(spreads)).all(1)
    blurred = is_blurred(seen.mean, spreads)
    before = jnp.zeros(()) if fixed.state is None else fixed.state.steps
    real = len(intervals.t) if steps is None else steps
    invalid, outside = ~fixed.engine.model.is_valid(), jnp.array(False)
    for model, rows in zip(fixed.engine.model.models, per_regime(measurements), strict=True):
        invalid |= _invalid_model(fixed.method, model, intervals, rows, seen.mean)
        outside |= _outside_class(fixed.method.kernel_flow(model), intervals, seen)
        blurred |= is_rounded_away(model, rows, seen, before, fixed.engine.running_origin, real)

        blurred |= is_time_lost(model, rows, seen.mean, spreads**0.5, fixed.timing.schedule.blur)
    if steps is not None and outside.ndim:  # the last real row answers for their probes
        index = jnp.arange(len(outside))
        outside |= (index == steps - 1) & (outside & (index >= steps)).any()
    faults = flag(invalid, Status.INVALID_INPUT) | flag(outside, Status.OUT_OF_CLASS)
    faults = once(faults.astype(float)).astype(jnp.int32)
    status = (
        estimates.status
        | problem.timing.status
        | skipped
        | faults
        | flag(~finite | jnp.isnan(seen.log_likelihood), Status.NOT_FINITE)
        | flag(blurred, Status.PRECISION)
    )
    # `log_likelihood` returns no status, so a sampler must be able to reject on the value alone.
    impossible = (faults != 0) | ((skipped | problem.timing.status) & Status.INVALID_INPUT != 0)
    terms = jnp.where(impossible, -jnp.inf, estimates.log_likelihood)
    if steps is not None:
        terms, status = (jnp.where(jnp.arange(len(terms)) < steps, a, 0) for a in (terms, status))
    return estimates._replace(log_likelihood=terms, status=status)
