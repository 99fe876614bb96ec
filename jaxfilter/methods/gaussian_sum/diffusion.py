"""A diffusion in legs, with the Gaussians refined between them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import repeat
from jaxfilter.core.linalg import cholesky, diagonal
from jaxfilter.core.pytree import select
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.scan import rematerialised
from jaxfilter.gaussian.batched import (
    averaged,
    diagonals,
)
from jaxfilter.gaussian.sigma import Map
from jaxfilter.methods.gaussian_sum.bending import Probes, secants
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.moves import Link, Propagated, Propagation, bending_of, through
from jaxfilter.methods.gaussian_sum.noise import mean_cov
from jaxfilter.methods.gaussian_sum.refine import Budget, refine
from jaxfilter.model import cumulants
from jaxfilter.model.functions import over_points
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous
from jaxfilter.records.schedule import Interval

STEP_RATE = 0.5  # the default substep of a diffusion, times its rate
SKEW = 0.1  # the most that noise which depends on the state may skew one substep by
STALE = 0.7  # a diffusion is refined again once a log variance changes by this: a factor of two
MOST_SUBSTEPS = 500
LEGS = 32  # two nested loops of this length hold the legs of that many substeps


def substeps(model: Model, spread: tuple[Array, Array], interval: Interval) -> tuple[Array, Array]:
    """The substeps that a diffusion takes from a mean and a covariance, and a status."""
    dynamics, (mean, cov), (start, gap, _, u, _) = lax.stop_gradient(
        (model.dynamics, spread, interval)
    )
    assert isinstance(dynamics, Continuous)
    root = cholesky(cov)
    # Noise alone may carry a narrow start to where the rates are higher.
    noise = cholesky(dynamics.diffusion_at(mean, start, u) * gap)
    rate = lambda x: cumulants.rate(dynamics, x, start, u)  # noqa: E731
    noise *= lax.rsqrt(1 + 2 * jnp.nan_to_num(rate(mean)) * gap)
    offsets = jnp.concatenate([jnp.zeros_like(root[:, :1]), root, -root, noise, -noise], 1)
    rates = over_points(rate, mean[:, None] + 1.5 * offsets)
    turns = lax.stop_gradient(jnp.where(jnp.isfinite(rates), rates, 0).max() * gap)
    if dynamics.substeps is not None:
        wanted = jnp.asarray(dynamics.substeps, float)
    else:
        wanted = jnp.ceil(turns / STEP_RATE)
        if dynamics.has_state_noise:
            skew = 3 * jnp.sqrt(
                jnp.nan_to_num(cumulants.noise_rate(dynamics, mean, start, u)) * gap
            )
            wanted = jnp.maximum(jnp.ceil(4 * turns / STEP_RATE), jnp.ceil(skew / SKEW))
    count = jnp.clip(wanted, 1, MOST_SUBSTEPS)
    return count.astype(jnp.int32), flag(turns > 4 * STEP_RATE * count, Status.LONG_STEP)


def _flowing(dynamics: Continuous, t: Array, length: Array, u: Any) -> Map:
    """The drift's flow from a time, by one Runge–Kutta step."""

    def stage(carry: Any, rule: Array) -> tuple[Any, None]:
        (points, slope, change), (node, weight) = carry, rule
        drift = lambda x: dynamics.drift_at(x, t + node * length, u)  # noqa: E731
        slope = over_points(drift, points + node * length * slope)
        return (points, slope, change + weight * length * slope), None

    rule = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]])
    return lambda x: x + lax.scan(stage, (x, 0 * x, 0 * x), rule)[0][2]


def by_substeps(model: Model, origin: Array, interval: Interval, count: Array) -> Propagation:
    """A diffusion as its drift's flow, with the noise added at the nodes of Simpson's rule.

    That is of weak order two, and of order four for linear dynamics. Each leg but the first flows
    for half a substep, and then gets the noise of its node.
    """
    dynamics, (start, gap, _, u, _) = model.dynamics, interval
    assert isinstance(dynamics, Continuous)
    h, varies = gap / count.astype(float), dynamics.has_state_noise

    def leg(before: Gaussians, k: Array) -> Propagated:
        length, end = jnp.where(k > 0, h / 2, 0), start + k.astype(float) * h / 2
        weight = jnp.where(k % 2 == 1, 2 / 3, jnp.where(k % (2 * count) == 0, 1 / 6, 1 / 3))

        def noise(means: Array, slopes: Array) -> Array:
            if not varies:
                return (weight * h * dynamics.diffusion_at(origin, end, u))[:, :, None]
            rate = lambda x: dynamics.diffusion_at(x, end, u)  # noqa: E731
            return weight * h * mean_cov(rate, means, slopes)[0]

        flow = _flowing(dynamics, end - length, length, u)
        return through(before, origin, flow, noise, model.space)

    def noise_slopes(probes: Probes) -> Array:
        """Noise that varies across a Gaussian skews it, as a curved drift would."""

        def deviations(x: Array) -> Array:
            return jnp.sqrt(jnp.maximum(gap * diagonal(dynamics.diffusion_at(x, start, u)), 0))

        changes = secants(lambda points: over_points(deviations, points), probes)
        spread = jnp.sqrt((probes.steps[:, :, 0, 0] ** 2).sum(1)) + 1e-18
        # With a sign for each probe, a constant slope of the noise counts as a varying one.
        return changes * probes.signs / spread[:, None, None, None]

    bending = [bending_of(_flowing(dynamics, start, h, u), model.space)]
    stated = dynamics.substeps and 2 * min(dynamics.substeps, MOST_SUBSTEPS) + 1
    legs = stated or jnp.where(gap > 0, 2 * count + 1, 0)
    return Propagation(leg, [*bending, noise_slopes] if varies else bending, legs)


def carry_out(
    move: Propagation, before: Gaussians, origin: Array, budget: Budget, legs: Array | None = None
) -> Propagated:
    """Gaussians after a move, or after so many `legs` of it. A diffusion is refined between them.

    Their weights sum to one. The link is that of the last leg, and the losses of all add up.
    """
    if move.legs is None:
        return move.leg(before, jnp.int32(0))
    budget, zero = budget._replace(size=before.size), jnp.zeros(())

    def widths(gaussians: Gaussians) -> Array:
        variances = averaged(diagonals(gaussians.covs), gaussians.weights)
        return lax.stop_gradient(jnp.log(variances + 1e-30))

    def advance(k: Array, carry: tuple[Propagated, Array]) -> tuple[Propagated, Array]:
        last, refined_widths = carry
        refined = refine(last.gaussians, origin, None, move.bending, budget)
        # Each merge blurs the posterior a little, so it is kept only where it is due.
        due = (k == 0) | (jnp.abs(widths(last.gaussians) - refined_widths).max() > STALE)
        finer = refined.gaussians, last.uneven + refined.losses.uneven, widths(refined.gaussians)
        gaussians, uneven, since = select(due, finer, (last.gaussians, last.uneven, refined_widths))
        new = move.leg(gaussians, k)
        return Propagated(
            *new[:2], last.residual + new.residual, last.lost + new.lost, uneven
        ), since

    start = (
        Propagated(before, Link(before.means, *[before.covs] * 3), zero, zero, zero),
        widths(before),
    )
    if legs is None and isinstance(move.legs, int):
        each = rematerialised(lambda last, k: (advance(k, last), None))
        return lax.scan(each, start, jnp.arange(move.legs, dtype=jnp.int32))[0][0]
    return repeat(advance, start, jnp.asarray(move.legs if legs is None else legs), LEGS)[0]
