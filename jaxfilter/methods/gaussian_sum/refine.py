"""Split, update, merge: how a mixture is multiplied by a factor and adapted to nonlinearity."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.xla import once
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import diagonals, mapped, total, weighted_sum
from jaxfilter.methods.gaussian_sum.factors import MIN_NOISE_SCALE, Factor
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, reference_whitening
from jaxfilter.methods.gaussian_sum.merge import cluster, merge, merge_by_mean_and_width
from jaxfilter.methods.gaussian_sum.nonlinearity import SlopeFunction, measure_nonlinearity
from jaxfilter.methods.gaussian_sum.quadrature import IMPOSSIBLE, LogFunction
from jaxfilter.methods.gaussian_sum.split import Children, SplitProposal, overlap_of, split

NEGLIGIBLE_SPLIT = 1e-4  # the fraction of variance between children that rounding alone may cause


class Budget(NamedTuple):
    """The static sizes of one regime's mixture.

    Attributes:
        size: The number of components that are carried from step to step.
        children: The number into which each is split.
        directions: The number along which it is split, or 0 if it is not.
        space: The state space.
    """

    size: int
    children: int
    directions: int
    space: Space


class UpdateErrors(NamedTuple):
    """Scalar indicators of a refinement's error. Each is zero for a linear model.

    Attributes:
        residual: The mean over the children of `Reweighted.residual`.
        discontinuity: The mean over the children of `Reweighted.discontinuity`.
        split_fraction: The mean fraction of a component's variance that lay between its children.
        sampling_variance: Σ w² times that fraction, as for importance sampling with weights w.
        lost_mass: The probability of the children at which the model was not finite.
        merge_loss: The loss of `merge_by_mean_and_width`, which merges association hypotheses.
    """

    residual: Array
    discontinuity: Array
    split_fraction: Array
    sampling_variance: Array
    lost_mass: Array
    merge_loss: Array


class Refined(NamedTuple):
    """The result of `refine`.

    Attributes:
        gaussians: The normalised mixture.
        log_evidence: log E[factor]. If it is `IMPOSSIBLE`, the factor was ignored.
        log_alternative: The same under the alternative hypothesis of `Factor.propose`, or `NEVER`.
        errors: What was left unresolved.
    """

    gaussians: Gaussians
    log_evidence: Array
    log_alternative: Array
    errors: UpdateErrors


def _update(children: Children, factor: Factor | None) -> tuple[Gaussians, Array, Array, Array]:
    """The normalised product of children and a factor, its log evidence, and error indicators.

    Those are each component's residual and discontinuity, (2, P), and the lost mass.
    """
    terms, zero = 1 if factor is None else factor.terms, jnp.zeros(())
    log_weights, means, covs = jax.tree.map(lambda a: jnp.tile(a, terms), children.gaussians)
    log_evidence, residuals, lost = zero, jnp.zeros((2, len(log_weights))), zero
    if factor is not None:
        new = factor.update(children.means, children.roots)
        checksum = new.log_evidence + total(diagonals(new.cov)) + total(new.shift)
        finite = new.finite & ~jnp.isnan(checksum)
        residuals = jnp.where(finite[None], jnp.stack([new.residual, new.discontinuity]), 0)
        lost = jnp.where(finite, 0, jnp.exp(lax.stop_gradient(log_weights))).sum() / terms
        log_factors = jnp.where(finite, new.log_evidence, NEVER)
        peak = lax.stop_gradient((log_weights + log_factors).max())
        possible = peak > IMPOSSIBLE / 2
        log_weights = jnp.where(possible, log_weights + (log_factors - peak), log_weights)
        log_evidence = jnp.where(possible, peak, jnp.where(lost > 0.5, 0, IMPOSSIBLE))
        updated = finite & possible
        means = jnp.where(updated[None], means + new.shift, means)
        covs = jnp.where(updated[None, None], new.cov, covs)
    product = Gaussians(log_weights, once(means), covs)
    log_mass = jnp.log(product.weights.sum())
    return product.scaled(-log_mass), log_evidence + log_mass, residuals, lost


def _propose(factor: Factor | None, row_variances: Array) -> tuple[SplitProposal | None, Array]:
    if factor is None or factor.propose is None:
        return None, jnp.array(NEVER, float)
    return lax.stop_gradient(factor.propose(row_variances))


def refine(
    gaussians: Gaussians,
    origin: Array,
    factor: Factor | None,
    upcoming: Sequence[SlopeFunction],
    budget: Budget,
    log_importance: LogFunction | None = None,
    extra_cov: Array | float = 0.0,
) -> Refined:
    """Multiply a mixture by a factor, and reduce the product to `budget.size` components.

    Args:
        gaussians: A normalised mixture.
        origin: The point that its means are relative to.
        factor: What multiplies it, if anything.
        upcoming: The slopes of functions like those that the result will pass through next.
            Its components are made narrow where those are nonlinear.
        budget: The sizes of the split and of the result.
        log_importance: Added to the log weights for clustering alone, to give more components to
            the region that a later factor will favour.
        extra_cov: Added to the reference covariance, after a noiseless linear update.
    """
    gaussians = gaussians.unwrapped(budget.space)
    roots = batched.cholesky(gaussians.covs)
    fixed, fixed_roots = lax.stop_gradient((gaussians, roots))
    factor_slopes = [factor.slopes] if factor is not None and factor.slopes is not None else []
    has_hypotheses = factor is not None and factor.terms > 1
    upcoming = upcoming if budget.size > 1 else []  # or the merge would undo the split
    functions = [*factor_slopes, *upcoming] if budget.directions else []
    children = Children(gaussians.log_weights, gaussians.means, roots)  # until they are split
    no_variance = jnp.zeros((1, 1))

    if functions and factor is not None and not factor_slopes and not has_hypotheses:
        # A linear update is exact, so it is cheaper to apply it before the split.
        updated, log_evidence, _, lost = _update(children, factor)
        # In units of a state that was measured without noise, rounding would look nonlinear.
        extra_cov = jnp.where(factor.noiseless, MIN_NOISE_SCALE**2 * fixed.within_cov, 0)
        after, _, _, errors = refine(
            updated, origin, None, upcoming, budget, log_importance, extra_cov
        )
        log_alternative = _propose(factor, no_variance)[1]
        return Refined(after, log_evidence, log_alternative, errors._replace(lost_mass=lost))

    reference = reference_whitening(fixed, extra_cov)
    if functions:
        overlap = overlap_of(fixed, reference)
        nonlinearity = measure_nonlinearity(
            fixed, fixed_roots, origin, reference, functions, overlap.is_copy, budget.directions
        )
        nonlinearity = lax.stop_gradient(nonlinearity)
        metric = nonlinearity.metric
        proposal, log_alternative = _propose(factor, nonlinearity.row_variances)
        children, fractions = split(
            gaussians, roots, nonlinearity, overlap, proposal, budget.children
        )
    else:
        metric, fractions = reference.inverse, jnp.zeros(fixed.size)
        log_alternative = _propose(factor, no_variance)[1]

    updated, log_evidence, residuals, lost = _update(children, factor)

    after, merge_loss = updated.unwrapped(budget.space), jnp.zeros(())
    if has_hypotheses:
        after, merge_loss = merge_by_mean_and_width(after, budget.size)
    elif updated.size > budget.size:
        log_weights, means, _ = lax.stop_gradient(after)
        if log_importance is not None:
            importance = lax.stop_gradient(log_importance(origin[:, None] + means))
            log_weights += jnp.nan_to_num(importance)
        labels = cluster(once(mapped(metric, means)), log_weights, budget.size)
        if gaussians.size == budget.size:  # if nothing is nonlinear, children rejoin their parents
            parents = jnp.arange(updated.size, dtype=labels.dtype) // budget.children
            labels = jnp.where(fractions.max() > NEGLIGIBLE_SPLIT, labels, parents)
        after = merge(after, labels, budget.size)

    weights, residuals = lax.stop_gradient((updated.weights, residuals))
    count = len(children.log_weights)
    fractions = jnp.tile(jnp.repeat(fractions, count // fixed.size), updated.size // count)
    sums = weighted_sum(jnp.stack([*residuals, fractions, fractions * weights]), weights)
    errors = UpdateErrors(sums[0], sums[1], sums[2], sums[3], lost, merge_loss)
    return Refined(after, log_evidence, log_alternative, errors)
