"""A diffusion by operator splitting, with the mixture refined between the stages."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import repeat
from jaxfilter.core.linalg import cholesky, diagonal
from jaxfilter.core.pytree import select
from jaxfilter.core.runge_kutta import runge_kutta
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.scan import rematerialised
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.nonlinearity import Probes, SlopeFunction, secants
from jaxfilter.methods.gaussian_sum.propagation import (
    LinearTransition,
    Propagated,
    PropagationErrors,
    Propagator,
    by_sigma_points,
    transition_slopes,
)
from jaxfilter.methods.gaussian_sum.refine import Budget, refine
from jaxfilter.methods.gaussian_sum.sigma import Map
from jaxfilter.methods.gaussian_sum.state_noise import expected_cov
from jaxfilter.model import cumulants
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import Continuous
from jaxfilter.records.schedule import Interval

STEP_RATE = 0.5  # the default substep, times the rate of the dynamics
MAX_SKEW = 0.1  # that state-dependent noise may add in one substep
REFINE_AFTER = 0.7  # the change of a log variance, a factor of two, that calls for a refinement
MAX_SUBSTEPS = 500
LOOP_LENGTH = 32  # two nested loops of this length hold the stages of that many substeps


def count_substeps(
    dynamics: Continuous, mean: Array, cov: Array, interval: Interval
) -> tuple[Array, Array]:
    """The number of substeps for a state with these moments, and `LONG_STEP` if it is too few."""
    dynamics, mean, cov, (start, gap, _, u, _) = lax.stop_gradient((dynamics, mean, cov, interval))
    rate = lambda x: cumulants.rate(dynamics, x, start, u)  # noqa: E731
    # Noise alone may carry a narrow distribution to where the rates are higher.
    root, noise = cholesky(cov), cholesky(dynamics.diffusion_at(mean, start, u) * gap)
    noise *= lax.rsqrt(1 + 2 * jnp.nan_to_num(rate(mean)) * gap)
    offsets = jnp.concatenate([jnp.zeros_like(root[:, :1]), root, -root, noise, -noise], 1)
    rates = over_points(rate, mean[:, None] + 1.5 * offsets)
    scaled_gap = lax.stop_gradient(jnp.where(jnp.isfinite(rates), rates, 0).max() * gap)
    if dynamics.substeps is not None:
        wanted = jnp.asarray(dynamics.substeps, float)
    elif dynamics.has_state_noise:
        skew = 3 * jnp.sqrt(jnp.nan_to_num(cumulants.noise_rate(dynamics, mean, start, u)) * gap)
        wanted = jnp.maximum(jnp.ceil(4 * scaled_gap / STEP_RATE), jnp.ceil(skew / MAX_SKEW))
    else:
        wanted = jnp.ceil(scaled_gap / STEP_RATE)
    count = jnp.clip(wanted, 1, MAX_SUBSTEPS)
    return count.astype(jnp.int32), flag(scaled_gap > 4 * STEP_RATE * count, Status.LONG_STEP)


def _drift_flow(dynamics: Continuous, t: Array, length: Array, u: Any) -> Map:
    """The flow of the drift from t to t + length, by one step of fourth-order Runge–Kutta."""

    def slope(points: Array, t: Array) -> tuple[Array, None]:
        return over_points(lambda x: dynamics.drift_at(x, t, u), points), None

    return lambda points: runge_kutta(slope, points, t, length)[0]


def diffusion_propagator(
    dynamics: Continuous, origin: Array, interval: Interval, count: Array, space: Space
) -> Propagator:
    """`count` substeps of the drift's flow, with the noise added at the nodes of Simpson's rule.

    That is of weak order two, and of order four for linear dynamics. Of the 2 count + 1 stages,
    all but the first follow the flow for half a substep, and each then adds the noise of its node.
    """
    start, gap, u = interval.start, interval.gap, interval.u
    h = gap / count.astype(float)

    def stage(before: Gaussians, k: Array) -> Propagated:
        length, end = jnp.where(k > 0, h / 2, 0), start + k.astype(float) * h / 2
        weight = jnp.where(k % 2 == 1, 2 / 3, jnp.where(k % (2 * count) == 0, 1 / 6, 1 / 3))
        diffusion_at = lambda x: dynamics.diffusion_at(x, end, u)  # noqa: E731

        def noise(means: Array, slopes: Array) -> Array:
            if dynamics.has_state_noise:
                return weight * h * expected_cov(diffusion_at, means, slopes)[0]
            return (weight * h * diffusion_at(origin))[:, :, None]

        flow = _drift_flow(dynamics, end - length, length, u)
        return by_sigma_points(before, origin, flow, noise, space)

    def noise_slopes(probes: Probes) -> Array:
        """Noise that varies across a component skews it, as a nonlinear drift would."""

        def deviations(x: Array) -> Array:
            return jnp.sqrt(jnp.maximum(gap * diagonal(dynamics.diffusion_at(x, start, u)), 0))

        changes = secants(partial(over_points, deviations), probes)
        widths = jnp.sqrt((probes.steps[:, :, 0, 0] ** 2).sum(1)) + 1e-18
        # Even a constant slope skews, so the signs alternate to give it a variance.
        return changes * probes.signs / widths[:, None, None, None]

    substep = _drift_flow(dynamics, start, h, u)
    slopes: list[SlopeFunction] = [partial(transition_slopes, substep, space)]
    if dynamics.has_state_noise:
        slopes.append(noise_slopes)
    static = dynamics.substeps and 2 * min(dynamics.substeps, MAX_SUBSTEPS) + 1
    return Propagator(stage, slopes, static or jnp.where(gap > 0, 2 * count + 1, 0))


def propagate(
    propagator: Propagator,
    before: Gaussians,
    origin: Array,
    budget: Budget,
    stages: Array | None = None,
) -> Propagated:
    """A normalised mixture after all of a propagator's stages, or after the first `stages`.

    The linear transition is that of the last stage, and the errors are summed over all.
    """
    if propagator.stages is None:
        return propagator.stage(before, jnp.int32(0))
    budget = budget._replace(size=before.size)

    def log_variances(gaussians: Gaussians) -> Array:
        return lax.stop_gradient(jnp.log(gaussians.within_variances + 1e-30))

    def advance(k: Array, carry: tuple[Propagated, Array]) -> tuple[Propagated, Array]:
        (gaussians, _, errors), when_refined = carry
        refined = refine(gaussians, origin, None, propagator.slopes, budget)
        added = errors.sampling_variance + refined.errors.sampling_variance
        # Each merge adds a little error, so a refinement is kept only where it is needed.
        needed = (k == 0) | (jnp.abs(log_variances(gaussians) - when_refined).max() > REFINE_AFTER)
        gaussians, sampling_variance, when_refined = select(
            needed,
            (refined.gaussians, added, log_variances(refined.gaussians)),
            (gaussians, errors.sampling_variance, when_refined),
        )
        after = propagator.stage(gaussians, k)
        errors = jax.tree.map(jnp.add, errors, after.errors)
        errors = errors._replace(sampling_variance=sampling_variance)
        return after._replace(errors=errors), when_refined

    placeholder = LinearTransition(before.means, *[before.covs] * 3)
    start = Propagated(before, placeholder, PropagationErrors.zero()), log_variances(before)
    if stages is None and isinstance(propagator.stages, int):
        body = rematerialised(lambda carry, k: (advance(k, carry), None))
        return lax.scan(body, start, jnp.arange(propagator.stages, dtype=jnp.int32))[0][0]
    count = jnp.asarray(propagator.stages if stages is None else stages)
    return repeat(advance, start, count, LOOP_LENGTH)[0]
