"""The estimate of the filter's own error, and its status flags."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import is_angle
from jaxfilter.core.linalg import diagonal, eps, mm, safe_divide
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate
from jaxfilter.engine.monitors import CUSUM_THRESHOLD, accumulate
from jaxfilter.methods.gaussian_sum.belief import Diagnostics, SumBelief
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, whitening
from jaxfilter.methods.gaussian_sum.quadrature import LogFunction, gradients
from jaxfilter.methods.gaussian_sum.refine import UpdateErrors
from jaxfilter.methods.gaussian_sum.sensors import is_nonlinear_sensor
from jaxfilter.model.observations import Measurement
from jaxfilter.model.switching import AnyModel

MAX_ERROR = 0.1  # posterior standard deviations, past which a step is flagged `INACCURATE`
FORGETTING = 0.9  # the most of a squared error that outlasts a measurement
OUTLIER = 24.0  # the log-likelihood ratio of an innovation of about eight standard deviations
REACH = 5.6  # prior standard deviations, past which no component covers a constant's tail
KNOWN_ULPS = 50  # the standard deviation, in units in the last place, below which a state is known
FAR_RUN = 3  # measurements that favour one far state, after which it may hold most of the mass


class StepSummary(NamedTuple):
    """What the diagnostics need of a step.

    Attributes:
        predicted: The mixture over all regimes, before the measurement.
        updated: The same after it.
        propagation_residuals: Each regime's `PropagationErrors.residual`.
        errors: Each regime's, stacked.
        log_alternative: The log evidence under the alternative hypothesis of larger innovations.
        noise: The variances (n,) that the process noise added.
        constant: Each state's `propagation.constancy`.
        seen: Whether anything was measured.
        noiseless: Whether a channel had no noise.
    """

    predicted: Gaussians
    updated: Gaussians
    propagation_residuals: Array
    errors: UpdateErrors
    log_alternative: Array
    noise: Array
    constant: Array
    seen: Array
    noiseless: Array


def _added_error(
    propagation: Array, errors: UpdateErrors, within: Array, correction: Array, inverse_ess: Array
) -> Array:
    """The squared error that a step adds to the mean, in posterior variances.

    The coefficients were fitted to the errors of random and standard models at several budgets,
    against particle filters and grids. `scripts/nonlinear_campaign.py` checks them.

    Args:
        propagation: The residual of the propagation.
        errors: Those of the update.
        within: The fraction of the predicted variance that lies within the components.
        correction: The squared change of the mean by the update, in predicted variances.
        inverse_ess: Σ w², for the weights after the update.
    """
    # The components' own errors, in their updates and their weights, average out over the mixture.
    separate = 0.045 * jnp.sqrt(errors.residual) + 0.007 * errors.split_fraction * (1 - within)
    # An update that moves the mean far depends on the tails, where linearisation errors are large.
    in_tails = 2.2 * jnp.minimum(propagation, 1) * within + 0.017 * errors.residual
    # Children that straddle a jump have errors of one sign, which add up and do not cancel.
    at_jumps = jnp.minimum(60 * errors.discontinuity**2, 0.05)
    added = separate * inverse_ess + in_tails * correction + at_jumps + 0.012 * errors.merge_loss
    return jnp.nan_to_num(added, nan=1.0).clip(max=1e4)


def _retained(step: StepSummary, predicted: Array, updated: Array) -> Array:
    """The share of a squared error that outlasts a step, given the variances (n,) about its update.

    Noise Q dilutes it by 1 − Q / P⁻, and a Kalman update by P⁺ / P⁻. The slowest state counts.
    """
    shares = safe_divide(updated, predicted).clip(max=1) * (1 - safe_divide(step.noise, predicted))
    return jnp.clip(jnp.nan_to_num(shares.max(), nan=1.0), 0, jnp.where(step.seen, FORGETTING, 1))


def _drift(
    last: Diagnostics, constant: Array, correction: Array, ratios: Array
) -> tuple[Array, Array]:
    """`Diagnostics.drift` and `scale`, after an update that scales the variances by `ratios`."""
    drift = constant * (last.drift + last.scale * correction)
    scale = constant * last.scale * jnp.sqrt(ratios) + 1 - constant
    return jnp.nan_to_num(drift), jnp.nan_to_num(scale, nan=1.0)


def _far_state(
    log_likelihood: LogFunction, mean: Array, cov: Array, log_evidence: Array, last: Array
) -> tuple[Array, Array, Array]:
    """The likeliest state far along the gradient, and whether the data favour it and the `last`.

    Under a heavy-tailed likelihood, a run of measurements that agree builds a mode there, where
    the mixture has no component. The search starts five standard deviations out.
    """
    gradient = gradients(log_likelihood, mean[:, None])[:, 0]
    uphill = mm(cov, gradient)
    unit = safe_divide(uphill, jnp.sqrt(mm(gradient, uphill).clip(0)))
    points = mean[:, None] + unit[:, None] * jnp.asarray(5 * 1.2 ** np.arange(32), float)[None]
    values = log_likelihood(jnp.concatenate([points, last[:, None]], 1))
    gains = jnp.where(jnp.isfinite(values), values - log_evidence, -jnp.inf)
    return points[:, gains[:-1].argmax()], gains[:-1].max() > 6, gains[-1] > 3


def _track_far_state(
    model: AnyModel, belief: SumBelief, after: Estimate, rows: Sequence[Measurement], seen: Array
) -> tuple[Array, Array]:
    """`Diagnostics.escapes` and `far`, one step on. Only a general likelihood changes them."""
    count, far = belief.diagnostics.escapes, belief.diagnostics.far
    for part, row in zip(model.models, rows, strict=True):
        if part.observation.has_moments:
            continue
        function, mean = partial(part.observation.log_likelihood, row), belief.origin + after.mean
        state, favoured, agrees = _far_state(function, mean, after.cov, after.log_likelihood, far)
        # A measurement that favours another state first counts the run down, then starts its own.
        follows = favoured & (agrees | (count <= 1))
        count = jnp.where(follows & ~agrees, 0, count)
        count += jnp.where(follows, 1, -1 * seen) / len(rows)
        count, far = jnp.clip(count, 0, 2 * FAR_RUN), jnp.where(follows, state, far)
    return count, far


def _is_lost_in_rounding(predicted: Array, updated: Array) -> Array:
    """Whether an updated variance (n,) is below the rounding of a nearly singular prediction."""
    variances = diagonal(predicted)
    # Half of this limit is the jitter of `whitening`.
    dependent = diagonal(whitening(predicted).root) ** 2 < 200 * eps() * variances
    return dependent.any() & (updated < (100 * eps()) ** 2 * variances).any()


def diagnose(
    model: AnyModel,
    belief: SumBelief,
    step: StepSummary,
    after: Estimate,
    rows: Sequence[Measurement],
) -> tuple[Diagnostics, Array, Array]:
    """The diagnostics after a step, a status, and a mask (n,) of the states measured exactly.

    `belief` is the one before the step, and `after.mean` is relative to its origin.
    """
    last, average = belief.diagnostics, partial(mm, after.regimes)
    propagation, errors = jax.tree.map(average, (step.propagation_residuals, step.errors))
    predicted = step.predicted.unwrapped(model.space)
    mean, cov = predicted.moments()
    variances, updated = diagonal(cov), diagonal(after.cov)
    within = safe_divide(predicted.within_variances, variances)
    correction = safe_divide(model.space.minus(after.mean, mean), jnp.sqrt(variances))
    log_ratio = jnp.where(step.seen, jnp.nan_to_num(step.log_alternative - after.log_likelihood), 0)

    inverse_ess = (step.updated.weights**2).sum()
    added = _added_error(propagation, errors, within.mean(), (correction**2).mean(), inverse_ess)
    # An outlier's posterior depends on the tails, and magnifies whatever was left unresolved.
    added *= 1 + 3 * jnp.clip(log_ratio / OUTLIER, 0, 40)
    error = _retained(step, variances, updated) * last.error + added
    # An angle has no far tail, and the mean of a wide one swings at random.
    constant = jnp.where(is_angle(model.dim, model.space.angles), 0, step.constant)
    drift, scale = _drift(last, constant, correction, safe_divide(updated, variances))
    # A constant that was never split, or whose components have merged again, has Gaussian tails.
    beyond = jnp.where(within < 0.9, jnp.abs(drift), 0).max() / REACH
    error = jnp.maximum(error, MAX_ERROR**2 * jnp.minimum(beyond, 1.2) ** 24)
    was_cut = last.was_cut | (errors.split_fraction > 0.01)
    escapes, far = _track_far_state(model, belief, after, rows, step.seen)
    nonlinear = any(
        is_nonlinear_sensor(part.observation, model.dim, row)
        for part, row in zip(model.models, rows, strict=True)
    )
    # The cap keeps a single outlier from reaching the CUSUM's alarm.
    evidence, inconsistent = accumulate(
        last.evidence, jnp.minimum(log_ratio, CUSUM_THRESHOLD / 3.5)
    )
    # What a channel with no noise leaves of a variance is rounding, and is reported as zero.
    rounding = (KNOWN_ULPS * eps()) ** 2 * ((belief.origin + after.mean) ** 2 + variances)
    known = step.noiseless & (updated <= rounding) & (updated <= 1e-3 * variances)
    status = (
        flag(error > MAX_ERROR**2, Status.INACCURATE)
        | flag(step.errors.lost_mass.max() > 0.01, Status.NOT_FINITE)
        | flag(was_cut & (escapes >= FAR_RUN), Status.OUT_OF_REACH)
        # A nonlinear sensor may explain an outlier by a state that no probe or child has reached.
        | flag(nonlinear & (log_ratio > OUTLIER), Status.OUT_OF_REACH)
        | flag(_is_lost_in_rounding(cov, jnp.where(known, variances, updated)), Status.PRECISION)
        | inconsistent
    )
    fresh = jnp.array(False)
    return Diagnostics(error, was_cut, escapes, far, fresh, evidence, drift, scale), status, known


def smoothed_errors(filtered: Array) -> Array:
    """The smoother's errors (T,) from the filter's e: s_k = max(e_k, √FORGETTING · s_k+1)."""

    def back(later: Array, own: Array) -> tuple[Array, Array]:
        return (jnp.maximum(own, FORGETTING**0.5 * later),) * 2

    return lax.scan(back, jnp.zeros(()), filtered, reverse=True)[1]
