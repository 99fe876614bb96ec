"""A measurement's update, in as many rounds of split, update and merge as it needs.

A likelihood that is too sharp for one split is applied in powers that sum to one, as in tempering.
They are chosen as an ODE solver chooses its steps: a round whose misfit is too large is tried again
with a smaller power. Rounds with a power of zero only narrow the components, for the transition.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfilter.core.control import batch_max
from jaxfilter.core.linalg import safe_divide
from jaxfilter.core.pytree import select
from jaxfilter.engine.scan import rematerialised
from jaxfilter.methods.gaussian_sum.factors import MIN_NOISE_SCALE, Factor
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.nonlinearity import SlopeFunction
from jaxfilter.methods.gaussian_sum.quadrature import LogFunction
from jaxfilter.methods.gaussian_sum.refine import Budget, UpdateErrors, refine

ROUNDS = 16  # at most, of which the first half may be rejected
GROWTH = 4.0, 100.0  # the limits of the factor by which a round raises the power applied so far
TARGET_MISFIT = 0.1  # the `Refined.misfit` that a new power aims for
MAX_MISFIT = 1.0  # past which a round is rejected
MAX_CHART_MISFIT = 0.25  # the same over rotations, where few of a wide prior's components count
MAX_SHORTFALL = 0.55  # the `Refined.shortfall` past which the components are split again

# From a power, and the mixture that the factor will multiply.
FactorAt = Callable[[Array, Gaussians], Factor]


class Updated(NamedTuple):
    """A normalised mixture after a measurement, with fields as in `Refined` and `Factor`."""

    gaussians: Gaussians
    log_evidence: Array
    log_alternative: Array
    noiseless: Array
    errors: UpdateErrors


class _Progress(NamedTuple):
    """The update so far, the power that it has `applied`, and the next, if it goes `again`."""

    updated: Updated
    applied: Array
    power: Array
    again: Array


def _of_the_whole(factor: Factor) -> tuple[Array, Array]:
    """The fields of `Updated` that come from a factor whose power is one."""
    return jnp.asarray(factor.log_alternative, float), jnp.asarray(factor.noiseless)


def _summed(earlier: UpdateErrors, new: UpdateErrors, applied: Array, power: Array) -> UpdateErrors:
    """The errors after a round. Its power shrinks the earlier ones as it does the variance."""
    share = jnp.where(power > 0, safe_divide(applied, applied + power), 1)
    summed = jax.tree.map(lambda a, b: share * a + b, earlier, new)
    return summed._replace(lost_mass=earlier.lost_mass + new.lost_mass)


def _next_power(applied: Array, power: Array, misfit: Array) -> Array:
    """The power to try, given the last round's power and misfit, which are about proportional."""
    fitted = power * TARGET_MISFIT / jnp.maximum(misfit, 1e-12)
    least, most = ((growth - 1) * applied for growth in GROWTH)
    # What was applied has narrowed the components, so the least growth keeps the misfit as it was.
    return jnp.where(applied > 0, jnp.clip(GROWTH[0] * fitted, least, most), fitted)


def update_in_rounds(
    predicted: Gaussians,
    origin: Array,
    factor_at: FactorAt,
    is_linear: bool,
    wanted: Array,
    upcoming: Sequence[SlopeFunction],
    budget: Budget,
    constant: Array,
    log_importance: LogFunction | None = None,
) -> Updated:
    """Multiply a mixture by a factor if that is `wanted`. See `refine` for the other arguments."""
    total, zero, extra_cov = wanted.astype(float), jnp.zeros(()), jnp.zeros(())
    start = Updated(predicted, zero, zero, jnp.array(False), UpdateErrors(*[zero] * 5))
    splits = budget.directions > 0 and budget.size > 1 and bool(upcoming)
    budget = budget._replace(gentle=splits)
    if is_linear:  # the update is exact, so it is cheaper to apply it before the split
        factor, kept = factor_at(total, predicted), budget._replace(size=predicted.size)
        exact = refine(
            predicted, origin, factor, [], kept if splits else budget, 0.0, log_importance
        )
        start = Updated(*exact[:2], *_of_the_whole(factor), exact.errors)
        if not splits:
            return start
        # In units of a state that was measured without noise, rounding would look nonlinear.
        within = lax.stop_gradient(predicted).within_cov
        total, extra_cov = zero, jnp.where(factor.noiseless, MIN_NOISE_SCALE**2 * within, 0)

    def one_round(last: _Progress, index: Array) -> _Progress:
        before, left = last.updated, total - last.applied
        # A small remainder is not worth a round of its own.
        power = jnp.where((index == ROUNDS - 1) | (2 * last.power > left), left, last.power)
        factor = None if is_linear else factor_at(power, before.gaussians)
        new = refine(
            before.gaussians, origin, factor, upcoming, budget, constant, log_importance, extra_cov
        )
        after = before._replace(
            gaussians=new.gaussians.padded(predicted.size),
            log_evidence=before.log_evidence + new.log_evidence,
            errors=_summed(before.errors, new.errors, last.applied, power),
        )
        misfit, shortfall = (checkpoint_name(a, "keep") for a in (new.misfit, new.shortfall))
        most = MAX_CHART_MISFIT if budget.space.charts else MAX_MISFIT
        rejected = (misfit > most) & (index < ROUNDS // 2)
        rejected &= power > 2 * GROWTH[0] * last.applied
        if factor is not None:
            # A sum of hypotheses has no power in closed form, and a noiseless channel has none.
            rejected &= (factor.terms == 1) & ~jnp.asarray(factor.noiseless)
        after = select(rejected, before, after)
        if factor is not None:
            whole = select(
                index == 0, _of_the_whole(factor), (after.log_alternative, after.noiseless)
            )
            after = after._replace(log_alternative=whole[0], noiseless=whole[1])
        done = jnp.where(power == left, total, last.applied + power)
        applied = jnp.where(rejected, last.applied, done)
        again = (applied < total) | (splits & (shortfall > MAX_SHORTFALL))
        return _Progress(after, applied, _next_power(applied, power, misfit), again)

    def if_needed(last: _Progress, index: Array) -> tuple[_Progress, Any]:
        run = lambda last: select(last.again, one_round(last, index), last)  # noqa: E731
        return lax.cond(batch_max(last.again), run, lambda last: last, last), None

    first = _Progress(start, zero, total, jnp.array(True))
    updated = lax.scan(rematerialised(if_needed), first, jnp.arange(ROUNDS))[0].updated
    return updated._replace(
        gaussians=jax.tree.map(lambda a: a[..., : budget.size], updated.gaussians)
    )
