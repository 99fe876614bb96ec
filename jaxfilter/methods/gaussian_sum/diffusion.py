"""A diffusion by operator splitting, with the mixture refined between the stages."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core import runge_kutta
from jaxfilter.core.control import repeat, when
from jaxfilter.core.linalg import cholesky, diagonal, mm, safe_divide
from jaxfilter.core.pytree import select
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
    constancy,
    transition_slopes,
)
from jaxfilter.methods.gaussian_sum.refine import Budget, refine
from jaxfilter.methods.gaussian_sum.state_noise import expected_cov
from jaxfilter.model import cumulants
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import Continuous
from jaxfilter.records.schedule import Interval

STEP_RATE = 0.5  # the default substep, times the rate of the drift
MAX_RATE = 2.0  # the same product, past which a substep is flagged
MAX_SKEW = 0.03  # the skewness that state-dependent noise may lose, for an error of about 0.01
MAX_GROWTH = 1.0  # a cap on the variance of the noise's logarithm, as the noise may vanish
REFINE_AFTER = 0.7  # the change of a log variance, a factor of two, that calls for a refinement
SUBSTEP_BUDGET = 22, 2  # an interval has at most 22² substeps
LOOP_LENGTH = 32  # two nested loops of this length hold the stages of that many substeps
FLOW_BUDGET = 16, 2  # a stage has at most 16² steps of Runge–Kutta


class Substeps(NamedTuple):
    """How many substeps cover an interval, and their bounds as shares of it, padded with ones."""

    number: Array
    bounds: Array


def _drift(dynamics: Continuous, u: Any) -> runge_kutta.Slope[Array]:
    return lambda points, t: over_points(lambda x: dynamics.drift_at(x, t, u), points)


def count_substeps(
    dynamics: Continuous, mean: Array, cov: Array, interval: Interval
) -> tuple[Substeps, Array]:
    """The substeps for a state with these moments, and `LONG_STEP` if they are too few.

    They follow the rates of the dynamics along the paths of a few points. They are chosen before
    the mixture moves, since the smoother must find the same ones for each regime's components.
    """
    dynamics, mean, cov, (start, gap, _, u, _) = lax.stop_gradient((dynamics, mean, cov, interval))
    drift = _drift(dynamics, u)

    def largest_rate(points: Array, t: Array) -> Array:
        rates = over_points(lambda x: cumulants.drift_rate(dynamics, x, t, u), points)
        return jnp.where(jnp.isfinite(rates), rates, 0).max()

    def skewing_rate(points: Array, t: Array, rate: Array) -> Array:
        """The skew that is lost for each unit of a substep's length.

        A stage adds Gaussian noise where the true noise is skewed, so that error is of order one.
        """
        memory = gap / jnp.maximum(rate * gap, 1)
        growth = over_points(lambda x: cumulants.noise_rate(dynamics, x, t, u), points) * memory
        return safe_divide(3 * jnp.sqrt(jnp.nan_to_num(growth).clip(0, MAX_GROWTH).mean()), memory)

    # Noise alone may carry a narrow distribution to where the rates are higher.
    root, noise = cholesky(cov), cholesky(dynamics.diffusion_at(mean, start, u) * gap)
    noise *= lax.rsqrt(1 + 2 * largest_rate(mean[:, None], start) * gap)
    offsets = jnp.concatenate([jnp.zeros_like(root[:, :1]), root, -root, noise, -noise], 1)
    points = lax.stop_gradient(mean[:, None] + 1.5 * offsets)
    if dynamics.substeps is not None:
        count = min(dynamics.substeps, LOOP_LENGTH**2 // 2 - 1)
        too_long = largest_rate(points, start) * gap > MAX_RATE * count
        bounds = jnp.linspace(0, 1, count + 1)
        return Substeps(jnp.int32(count), bounds), flag(too_long, Status.LONG_STEP)

    def attempt(carry: Any, begin: Array, end: Array, forced: Array) -> tuple[Any, Array]:
        (count, bounds), before, fastest = carry
        t, h = start + begin * gap, (end - begin) * gap
        # These paths only find the rates, so their error is not measured.
        after = runge_kutta.integrate(drift, before, t, h, lambda *_: jnp.zeros(()), 3)[0]
        after = jnp.where(jnp.isfinite(after).all(0)[None], after, before)
        both = jnp.concatenate([before, after], 1)
        rate = largest_rate(both, t + h / 2)
        ratio = rate * h / STEP_RATE
        if dynamics.has_state_noise:
            ratio = jnp.maximum(4 * ratio, skewing_rate(both, t + h / 2, rate) * h / MAX_SKEW)
        substeps = Substeps(count + 1, jnp.where(np.arange(len(bounds)) == count + 1, end, bounds))
        moved = substeps, after, jnp.maximum(fastest, rate * h)
        carry = select(forced | (ratio <= 1), moved, carry)
        # `adapt` expects a ratio that grows as the fifth power of the length.
        return lax.stop_gradient((carry, jnp.minimum(ratio, 10) ** 5))

    base, depth = SUBSTEP_BUDGET
    first = Substeps(jnp.int32(0), jnp.ones(base**depth + 1).at[0].set(0)), points, jnp.zeros(())
    substeps, _, fastest = runge_kutta.adapt(attempt, first, gap > 0, base, depth, reserve=1)[0]
    return substeps, flag(fastest > MAX_RATE, Status.LONG_STEP)


def _flow_error(gaussians: Gaussians, points: Array, errors: Array) -> Array:
    """The error (n, S N) of a step of each component's S points, in within-component deviations.

    Faint components count far more than their weight, as later data may favour them. A point at
    which the drift is not finite does not count, as its component is dropped.
    """
    gaussians = lax.stop_gradient(gaussians)
    finite = jnp.isfinite(points + errors).all(0)
    weights = jax.nn.softmax(gaussians.log_weights / 4)
    weights = jnp.where(finite, jnp.tile(weights, len(finite) // gaussians.size), 0)
    weights = safe_divide(weights, weights.sum())
    points, errors = (jnp.where(weights[None] > 0, a, 0) for a in (points, errors))
    lengths = runge_kutta.in_deviations(errors, mm(jnp.abs(points), weights), gaussians.within_cov)
    return jnp.sqrt(mm(lengths**2, weights))


def diffusion_propagator(
    dynamics: Continuous, origin: Array, interval: Interval, substeps: Substeps, space: Space
) -> Propagator:
    """Substeps of the drift's flow, with the noise added at the nodes of Simpson's rule.

    That is of weak order two for noise that is free of the state, and four for linear dynamics.
    Of the 2 count + 1 stages, all but the first follow the flow for half a substep, and each then
    adds the noise of its node.
    """
    (start, gap, _, u, _), (count, bounds) = interval, substeps
    drift = _drift(dynamics, u)

    def node(k: Array) -> Array:
        k = k.clip(0, 2 * count)
        return gap * (bounds[k // 2] + bounds[(k + 1) // 2]) / 2

    def stage(before: Gaussians, k: Array) -> Propagated:
        previous, now, following = node(k + jnp.arange(-1, 2))
        weight = jnp.where(k % 2 == 1, 2 / 3, 1 / 3) * (following - previous)
        diffusion_at = lambda x: dynamics.diffusion_at(x, start + now, u)  # noqa: E731

        def noise(means: Array, slopes: Array) -> Array:
            if dynamics.has_state_noise:
                return weight * expected_cov(diffusion_at, means, slopes)[0]
            return weight * over_points(diffusion_at, means if space.charts else origin[:, None])

        too_long = []  # for each call of `flow`

        def flow(points: Array) -> Array:
            def measure(change: Array, error: Array) -> Array:
                return _flow_error(before, lax.stop_gradient(points) + change, error)

            change, failed = runge_kutta.integrate(
                lambda change, t: drift(points + change, t),
                jnp.zeros_like(points),
                start + previous,
                now - previous,
                measure,
                FLOW_BUDGET if dynamics.substeps is None else 1,
            )
            too_long.append(failed)
            return points + change

        after = by_sigma_points(before, origin, flow, noise, space)
        return after._replace(errors=after.errors._replace(long_steps=sum(too_long, jnp.zeros(()))))

    def noise_slopes(probes: Probes) -> Array:
        """Noise that varies across a component skews it, as a nonlinear drift would."""

        def deviations(x: Array) -> Array:
            return jnp.sqrt(jnp.maximum(gap * diagonal(dynamics.diffusion_at(x, start, u)), 0))

        changes = secants(partial(over_points, deviations), probes)
        widths = jnp.sqrt((probes.steps[:, :, 0, 0] ** 2).sum(1)) + 1e-18
        # Even a constant slope skews, so the signs alternate to give it a variance.
        return changes * probes.signs / widths[:, None, None, None]

    def first_substep(points: Array) -> Array:
        return points + runge_kutta.step(drift, points, start, gap * bounds[1])[0]

    slopes: list[SlopeFunction] = [partial(transition_slopes, first_substep, space)]
    if dynamics.has_state_noise:
        slopes.append(noise_slopes)
    static = dynamics.substeps and 2 * len(bounds) - 1
    noise = gap * diagonal(dynamics.diffusion_at(origin, start, u))
    stages = static or jnp.where(gap > 0, 2 * count + 1, 0)
    return Propagator(stage, slopes, noise, gap * dynamics.drift_at(origin, start, u), stages)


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
    is_fixed = stages is None and isinstance(propagator.stages, int)
    constant = constancy(propagator.noise, propagator.displacement, before)

    def log_variances(gaussians: Gaussians) -> Array:
        return lax.stop_gradient(jnp.log(gaussians.within_variances + 1e-30))

    def advance(k: Array, carry: tuple[Propagated, Array]) -> tuple[Propagated, Array]:
        (gaussians, _, errors), when_refined = carry

        def refined() -> tuple[Gaussians, Array]:
            new = refine(gaussians, origin, None, propagator.slopes, budget, constant).gaussians
            return new, log_variances(new)

        # Each merge adds a little error, so the mixture is refined only where that is needed.
        needed = (k == 0) | (jnp.abs(log_variances(gaussians) - when_refined).max() > REFINE_AFTER)
        same = gaussians, when_refined
        # A fixed count has no branch, so that a GPU never waits for the host.
        gaussians, when_refined = (
            select(needed, refined(), same) if is_fixed else when(needed, refined, same)
        )
        after = propagator.stage(gaussians, k)
        return after._replace(errors=jax.tree.map(jnp.add, errors, after.errors)), when_refined

    placeholder = LinearTransition(before.means, *[before.roots] * 3)
    start = Propagated(before, placeholder, PropagationErrors.zero()), log_variances(before)
    if is_fixed:
        body = rematerialised(lambda carry, k: (advance(k, carry), None))
        return lax.scan(body, start, jnp.arange(propagator.stages, dtype=jnp.int32))[0][0]
    count = jnp.asarray(propagator.stages if stages is None else stages)
    return repeat(advance, start, count, LOOP_LENGTH)[0]
