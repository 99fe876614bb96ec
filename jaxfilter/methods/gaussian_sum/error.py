"""What a sum of Gaussians can tell of its own error."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps, mm, safe_divide
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate
from jaxfilter.engine.monitors import ALARM, accumulate
from jaxfilter.gaussian.batched import averaged, diagonals
from jaxfilter.methods.gaussian_sum.belief import Diagnostics, SumBelief
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, frame_of
from jaxfilter.methods.gaussian_sum.quadrature import LogFunction, slopes_of
from jaxfilter.methods.gaussian_sum.refine import Losses
from jaxfilter.methods.gaussian_sum.sensors import is_curved
from jaxfilter.model.observations import Measurement
from jaxfilter.model.switching import AnyModel

LIMIT = 0.1  # deviations, past which a step is flagged
MEMORY = 0.9  # the share of a squared error that outlasts a measurement
DRIFT = 1.8  # deviations, by which a constant can move before the split's short tails cost LIMIT
SURPRISE = 8.0  # nats against the rival, an innovation of about five deviations, double an error
ON_A_LINE = 0.2  # of the error from uneven weights, as the rule for one state has almost none
READ = 50  # floating-point steps, within which a state counts as read exactly
ESCAPES = 3  # rows that favour a far state, after which it may have taken over


class Account(NamedTuple):
    """A step, as the flags see it.

    Attributes:
        predicted: The Gaussians before the measurement.
        updated: Those after it.
        residuals: Of each regime's move.
        losses: Of each regime's update.
        rival: The log evidence under larger innovations.
        seen: Whether anything was measured.
        exact: Whether a channel had no noise.
    """

    predicted: Gaussians
    updated: Gaussians
    residuals: Array
    losses: Losses
    rival: Array
    seen: Array
    exact: Array


def _added_error(moving: Array, losses: Losses, within: Array, moved: Array, heavy: Array) -> Array:
    """The squared error that a step adds to the mean, in posterior variances.

    The weights are a least-squares fit, in logarithms, to the errors against particle filters of
    random and standard models at several budgets, doubled to err on the safe side.
    `scripts/nonlinear_campaign.py` checks them.

    Args:
        moving: The residual of the prediction.
        losses: Those of the update.
        within: The share of the predicted variance that lies within the Gaussians.
        moved: The square of how far the update moved the mean, in predicted deviations.
        heavy: The sum of the squares of the weights after it.
    """
    residual, abrupt, split, uneven, _, blurred = losses
    terms = (
        0.022 * residual + 0.009 * jnp.sqrt(residual) * heavy,
        # Pieces that lie across a jump err alike, so their errors add up and do not cancel.
        jnp.minimum(30 * abrupt**2, 0.05),
        # An update that moves the mean far leans on the prediction's tail, where its errors are.
        moved * (2 * jnp.minimum(moving, 1) * within + 0.008 * split * heavy),
        # The rule's errors in the weights matter as far as the Gaussians lie apart.
        0.09 * uneven * (1 - within) ** 2 + 0.001 * split**2 * heavy,
        # This weight was fitted to records in clutter, against a grid and a particle filter.
        0.004 * blurred,
    )
    return jnp.nan_to_num(sum(terms, jnp.zeros(())), nan=1.0).clip(max=1e4)


def _drifted(
    last: Diagnostics, shift: Array, predicted: Array, updated: Array, moved: Array
) -> Array:
    """Each state's drift, from its variances and how far this update moved it, in deviations.

    It fades as the posterior narrows, and at once if the dynamics change the state's variance or
    `shift` its mean.
    """
    changed = jnp.abs(safe_divide(last.variances, predicted) - 1)
    still = jnp.exp(-10 * changed - jnp.abs(safe_divide(shift, jnp.sqrt(predicted))))
    return jnp.nan_to_num(
        still * (jnp.minimum(safe_divide(updated, predicted), 1) * last.drift + moved)
    )


def diagnose(
    model: AnyModel,
    belief: SumBelief,
    account: Account,
    after: Estimate,
    rows: Sequence[Measurement],
) -> tuple[SumBelief, Array, Array]:
    """The belief with its diagnostics after a step, a status, and which states were read exactly.

    Means are about the belief's origin.
    """
    last = belief.diagnostics
    error, was_cut, escapes, far = last[:4]
    moving, losses = jax.tree.map(partial(mm, after.regimes), (account.residuals, account.losses))
    if model.dim == 1:
        losses = losses._replace(uneven=ON_A_LINE * losses.uneven)
    predicted = account.predicted.gathered(model.space)
    mean, cov = predicted.moments()
    variances, updated = diagonal(cov), diagonal(after.cov)
    within = safe_divide(averaged(diagonals(predicted.covs), predicted.weights), variances)
    moved = safe_divide(model.space.minus(after.mean, mean), jnp.sqrt(variances))
    heavy = (account.updated.weights**2).sum()
    error = jnp.where(account.seen, MEMORY, 1) * error
    surprise = jnp.where(account.seen, jnp.nan_to_num(account.rival - after.log_likelihood), 0)
    # A surprising measurement rests on the tails, and magnifies whatever was left unresolved.
    magnified = 1 + jnp.clip(surprise, 0, 1e3) / SURPRISE
    error += magnified * _added_error(moving, losses, within.mean(), (moved**2).mean(), heavy)
    was_cut |= losses.split > 0.01
    # With no process noise to renew them, the tails of a split end a few deviations out.
    drift = _drifted(last, mean, variances, updated, moved)
    beyond = jnp.where(was_cut, jnp.abs(drift) * (1 - within), 0).max() / DRIFT
    error = jnp.maximum(error, LIMIT**2 * jnp.minimum(beyond, 3) ** 8)
    curved = False
    for part, row in zip(model.models, rows, strict=True):
        curved |= is_curved(part.observation, model.dim, row)
        if not part.observation.has_moments:
            function = partial(part.observation.log_likelihood, row)
            place, favoured, agrees = far_state(
                function, belief.origin + after.mean, after.cov, after.log_likelihood, far
            )
            # One row that points elsewhere wears a run down, and only then starts its own.
            follows = favoured & (agrees | (escapes <= 1))
            escapes = jnp.where(follows & ~agrees, 0, escapes)
            escapes += jnp.where(follows, 1, -1 * account.seen) / len(rows)
            escapes, far = jnp.clip(escapes, 0, 2 * ESCAPES), jnp.where(follows, place, far)
    # Page's CUSUM, as for the Gaussian filters. One outlier alone does not reach the alarm.
    evidence, inconsistent = accumulate(last.evidence, jnp.minimum(surprise, ALARM / 3.5))
    # What a channel with no noise leaves of a variance is rounding, and is reported as zero.
    known = account.exact & (
        updated <= (READ * eps()) ** 2 * ((belief.origin + after.mean) ** 2 + variances)
    )
    known &= updated <= 1e-3 * variances
    status = (
        flag(error > LIMIT**2, Status.INACCURATE)
        | flag(account.losses.lost.max() > 0.01, Status.NOT_FINITE)
        | flag(was_cut & (escapes >= ESCAPES), Status.OUT_OF_REACH)
        # A curved sensor may give such a reading far out, where no probe or piece has looked.
        | flag(curved & (surprise > 3 * SURPRISE), Status.OUT_OF_REACH)
        | flag(lost_in_rounding(cov, jnp.where(known, variances, updated)), Status.PRECISION)
        | inconsistent
    )
    fresh = jnp.array(False)
    diagnostics = Diagnostics(error, was_cut, escapes, far, fresh, evidence, drift, updated)
    return belief._replace(diagnostics=diagnostics), status, known


def smoothed_errors(filtered: Array) -> Array:
    """For each step, the largest of its own error and the later ones, which fade on the way."""

    def back(later: Array, own: Array) -> tuple[Array, Array]:
        return (jnp.maximum(own, MEMORY**0.5 * later),) * 2

    return lax.scan(back, jnp.zeros(()), filtered, reverse=True)[1]


def lost_in_rounding(predicted: Array, updated: Array) -> Array:
    """Whether an update left a variance (n,) that its prediction, a covariance, could not hold."""
    variances = diagonal(predicted)
    # Half of this limit is what the frame is widened by.
    tied = diagonal(frame_of(predicted).root) ** 2 < 200 * eps() * variances
    return tied.any() & (updated < 100 * eps() * variances).any()


def far_state(
    function: LogFunction, mean: Array, cov: Array, evidence: Array, last: Array
) -> tuple[Array, Array, Array]:
    """The likeliest state uphill, past the Gaussians, and whether a row favours it and the `last`.

    Under heavy tails a run of rows that agree builds a mode there, which they cannot see.
    """
    slope = slopes_of(function, mean[:, None])[:, 0]
    uphill = mm(cov, slope)
    unit = safe_divide(uphill, jnp.sqrt(mm(slope, uphill).clip(0)))
    points = mean[:, None] + unit[:, None] * jnp.asarray(5 * 1.2 ** np.arange(32), float)[None]
    values = function(jnp.concatenate([points, last[:, None]], 1))
    gains = jnp.where(jnp.isfinite(values), values - evidence, -jnp.inf)
    return points[:, gains[:-1].argmax()], gains[:-1].max() > 6, gains[-1] > 3
