"""The flags that are the same for every method."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import cholesky
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import once
from jaxfilter.engine.contract import Estimate, Method, Record, Tables
from jaxfilter.gaussian.low_rank import dense, variances
from jaxfilter.inference.large_times import is_time_lost
from jaxfilter.inference.precision import is_rounded_away, is_unresolved
from jaxfilter.inference.problem import Problem
from jaxfilter.model.flow import PROBES, Flow
from jaxfilter.model.functions import is_constant
from jaxfilter.model.motion import Dynamics
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import is_infinite, per_regime
from jaxfilter.records.schedule import Interval


class KnownValid(NamedTuple):
    """Which parts of a model were checked in NumPy, and so are not checked by the program."""

    prior: bool
    dynamics: bool
    observation: bool


def known_valid(model: AnyModel, method: Method) -> KnownValid:
    """Check what is concrete. A part that fails is left to the program, which flags its rows."""
    parts, definite = model.models, not method.takes_exact_sensors
    return KnownValid(
        not model.switches and parts[0].prior.is_known_valid(),
        all(part.dynamics.is_known_valid() for part in parts),
        all(part.observation.is_known_valid(definite) for part in parts),
    )


def _valid_dynamics(dynamics: Dynamics, intervals: Interval, means: Array) -> Array:
    if is_constant(dynamics) and dynamics.has_kernel:
        return dynamics.is_valid(jnp.zeros_like(means[0]), *take((intervals.t, intervals.u), 0))
    return jax.vmap(dynamics.is_valid)(means, intervals.t, intervals.u) | (intervals.gap == 0)


def _valid_observation(
    sensor: Observation, rows: Measurement, means: Array, definite: bool
) -> Array:
    check = partial(sensor.is_valid, definite=definite)
    if isinstance(sensor, Additive) and not callable(sensor.cov):
        return check(take(rows, 0)._replace(seen=jnp.ones(rows.seen.shape[1], bool)), means[0])
    return jax.vmap(check)(rows, means)


def _outside_class(flow: Flow, record: Record, estimates: Estimate) -> Array:
    """For each step, whether the killing rate is not quadratic, near the posterior or far."""

    def check(mean: Array, cov: Array, t: Array, u: Any, which: Array) -> Array:
        root = cholesky(dense(cov))
        nearby = mean[:, None] + jnp.concatenate([root, -2 * root], 1)
        return flow.breaks_class(jnp.concatenate([nearby, flow.probes(t, u, which)], 1), t, u)

    # The rows share out the far probes, and failures in padding are reported at the last real row.
    (_, _, t, u, _), rows = record.intervals, len(record.intervals.t)
    which = jnp.arange(rows * -(-PROBES // rows)).reshape(rows, -1) % PROBES
    outside = jax.vmap(check)(estimates.mean, estimates.cov, t, u, which)
    if record.padding is None:
        return outside
    return outside | ((np.arange(rows) == record.last) & (outside & record.padding).any())


def audit(problem: Problem, record: Record, estimates: Estimate, known: KnownValid) -> Estimate:
    """The estimates with the flags that don't depend on the method. Padding gets none."""
    problem, record, fixed = lax.stop_gradient(
        (problem, record._replace(tables=Tables(None, None)), estimates)
    )
    (method, engine, timing, *_), means, spreads = problem, fixed.mean, variances(fixed.cov)
    assert timing.schedule is not None and problem.state is not None
    valid = jnp.array(True) if known.prior else engine.model.is_valid()
    outside, imprecise = jnp.array(False), is_unresolved(means, spreads)
    for model, rows in zip(engine.model.models, per_regime(record.measurements), strict=True):
        if not known.dynamics:
            valid &= _valid_dynamics(model.dynamics, record.intervals, means)
        if not known.observation:
            valid &= _valid_observation(
                model.observation, rows, means, not method.takes_exact_sensors
            )
        flow = method.kernel_flow(model)
        if flow is not None and flow.killed and flow.dynamics.has_kernel:
            outside |= _outside_class(flow, record, fixed)
        imprecise |= is_rounded_away(model, rows, fixed, problem.state.steps, engine.running_origin)
        if timing.schedule.time_error is not None:
            imprecise |= is_time_lost(model, rows, means, spreads**0.5, timing.schedule.time_error)

    infinite = is_infinite(engine.model, problem.ys)
    faults = flag(~valid | infinite, Status.INVALID_INPUT) | flag(outside, Status.OUT_OF_CLASS)
    faults = once(faults.astype(float)).astype(jnp.int32)
    finite = (jnp.isfinite(means) & jnp.isfinite(spreads)).all(-1)
    broken = ~finite | jnp.isnan(fixed.log_likelihood)
    status = estimates.status | timing.status | faults
    status |= flag(broken, Status.NOT_FINITE) | flag(imprecise, Status.PRECISION)
    # `log_likelihood` returns no status, so a sampler must be able to reject on the value alone.
    impossible = (faults != 0) | (timing.status & Status.INVALID_INPUT.value != 0)
    terms = jnp.where(impossible, -jnp.inf, estimates.log_likelihood)
    if record.padding is not None:
        terms, status = (jnp.where(record.padding, 0, a) for a in (terms, status))
    return estimates._replace(log_likelihood=terms, status=status)
