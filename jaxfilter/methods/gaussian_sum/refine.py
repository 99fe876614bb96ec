"""Split, update, merge: how a mixture is multiplied by a factor and adapted to nonlinearity."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import mm
from jaxfilter.core.xla import once
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.batched import mapped, total, weighted_sum
from jaxfilter.methods.gaussian_sum.factors import Factor
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, reference_whitening, triangular
from jaxfilter.methods.gaussian_sum.merge import cluster, merge, merge_by_mean_and_width
from jaxfilter.methods.gaussian_sum.nonlinearity import SlopeFunction, measure_nonlinearity
from jaxfilter.methods.gaussian_sum.quadrature import IMPOSSIBLE, LogFunction
from jaxfilter.methods.gaussian_sum.split import overlap_of, split

NEGLIGIBLE_SPLIT = 1e-4  # the fraction of variance between children that rounding alone may cause
MAX_WIDENING = 1.5  # of the variances by a merge, past which it would undo a further split
CONSTANT_WEIGHT = 3.0  # added to the clustering's scale of one for a constant state


class Budget(NamedTuple):
    """The static sizes of one regime's mixture.

    Attributes:
        size: The number of components that are carried from step to step.
        children: The number into which each is split.
        directions: The number along which it is split, or 0 if it is not.
        space: The state space.
        gentle: Whether a split may leave part of its narrowing to a further round.
    """

    size: int
    children: int
    directions: int
    space: Space
    gentle: bool = False


class UpdateErrors(NamedTuple):
    """Scalar indicators of a refinement's error. Each is zero for a linear model.

    Attributes:
        residual: The mean over the children of `Reweighted.residual`.
        discontinuity: The mean over the children of `Reweighted.discontinuity`.
        split_fraction: The mean fraction of a component's variance that lay between its children.
        lost_mass: The probability of the children at which the model was not finite.
        merge_loss: The loss of `merge_by_mean_and_width`, which merges association hypotheses,
            less the part that only undoes a split.
    """

    residual: Array
    discontinuity: Array
    split_fraction: Array
    lost_mass: Array
    merge_loss: Array


class Refined(NamedTuple):
    """The result of `refine`.

    Attributes:
        gaussians: The normalised mixture.
        log_evidence: log E[factor]. If it is `IMPOSSIBLE`, the factor was ignored.
        errors: What was left unresolved.
        misfit: A typical `Reweighted.misfit` of the children, by their weights after the update.
        shortfall: The logarithm of the factor by which another split could usefully narrow it.
    """

    gaussians: Gaussians
    log_evidence: Array
    errors: UpdateErrors
    misfit: Array
    shortfall: Array


def _update(children: Gaussians, factor: Factor | None) -> tuple[Gaussians, Array, Array, Array]:
    """The normalised product of children and a factor, its log evidence, and error indicators.

    Those are each component's residual, discontinuity and log(1 + misfit), (3, P), and the lost
    mass.
    """
    terms, zero = 1 if factor is None else factor.terms, jnp.zeros(())
    log_weights, means, roots = jax.tree.map(lambda a: jnp.tile(a, terms), children)
    log_evidence, residuals, lost = zero, jnp.zeros((3, len(log_weights))), zero
    if factor is not None:
        new = factor.update(children.means, children.roots)
        finite = new.finite & ~jnp.isnan(new.log_evidence + total(total(new.root, 1) + new.shift))
        residuals = jnp.stack(
            [new.residual, new.discontinuity, jnp.log1p(new.misfit.clip(0, 1e12))]
        )
        residuals = jnp.where(finite[None], residuals, 0)
        lost = jnp.where(finite, 0, jnp.exp(lax.stop_gradient(log_weights))).sum() / terms
        log_factors = jnp.where(finite, new.log_evidence, NEVER)
        peak = lax.stop_gradient((log_weights + log_factors).max())
        possible = peak > IMPOSSIBLE / 2
        log_weights = jnp.where(possible, log_weights + (log_factors - peak), log_weights)
        log_evidence = jnp.where(possible, peak, jnp.where(lost > 0.5, 0, IMPOSSIBLE))
        updated = finite & possible
        means = jnp.where(updated[None], means + new.shift, means)
        roots = jnp.pad(roots, ((0, 0), (0, new.root.shape[1] - roots.shape[1]), (0, 0)))
        roots = jnp.where(updated[None, None], new.root, roots)
    product = Gaussians(once(log_weights), once(means), roots)
    log_mass = jnp.log(product.weights.sum())
    return product.scaled(-log_mass), log_evidence + log_mass, residuals, lost


def refine(
    gaussians: Gaussians,
    origin: Array,
    factor: Factor | None,
    upcoming: Sequence[SlopeFunction],
    budget: Budget,
    constant: Array | float = 0.0,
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
        constant: Each state's `propagation.constancy`.
        log_importance: Added to the log weights for clustering alone, to give more components to
            the region that a later factor will favour.
        extra_cov: Added to the reference covariance, after a noiseless linear update.
    """
    upcoming = upcoming if budget.size > 1 else []  # or the merge would undo the split
    gaussians = gaussians.unwrapped(budget.space)
    fixed = lax.stop_gradient(gaussians)
    factor_slopes = [factor.slopes] if factor is not None and factor.slopes is not None else []
    has_hypotheses = factor is not None and factor.terms > 1
    functions = [*factor_slopes, *upcoming] if budget.directions else []
    reference = reference_whitening(fixed, extra_cov)
    if functions:
        overlap = overlap_of(fixed, reference)
        nonlinearity = measure_nonlinearity(
            fixed, origin, reference, functions, overlap.is_copy, budget.directions, constant
        )
        nonlinearity = lax.stop_gradient(nonlinearity)
        metric, propose = nonlinearity.metric, factor and factor.propose
        proposal = lax.stop_gradient(propose(nonlinearity)) if propose else None
        children, fractions, shortfalls = split(
            gaussians,
            nonlinearity,
            overlap,
            proposal,
            budget.children,
            constant,
            gentle=budget.gentle,
        )
        # Tiling takes components from the other states, so it is for a constant that bends most.
        constant *= jnp.minimum(nonlinearity.shares, 1) ** 4
    else:
        children, metric, constant = gaussians, reference.inverse, 0.0
        fractions = shortfalls = jnp.zeros(fixed.size)

    updated, log_evidence, residuals, lost = _update(children, factor)

    after, merge_loss = updated.unwrapped(budget.space), jnp.zeros(())
    if has_hypotheses:
        after, merge_loss = merge_by_mean_and_width(after, budget.size)
    elif updated.size > budget.size:
        log_weights, means, _ = lax.stop_gradient(after)
        if log_importance is not None:
            importance = lax.stop_gradient(log_importance(origin[:, None] + means))
            log_weights += jnp.nan_to_num(importance)
        # No noise restores what splits take from a constant, so the clusters tile its range.
        means *= 1 + CONSTANT_WEIGHT * jnp.reshape(constant, (-1, 1))
        labels = cluster(once(mapped(metric, means)), log_weights, budget.size, jnp.max(constant))
        if gaussians.size == budget.size:  # if nothing is nonlinear, children rejoin their parents
            parents = jnp.arange(updated.size, dtype=labels.dtype) // budget.children
            labels = jnp.where(fractions.max() > NEGLIGIBLE_SPLIT, labels, parents)
        after = merge(after, labels, budget.size)
    elif after.roots.shape[1] > len(origin):
        after = triangular(after)

    weights, residuals = lax.stop_gradient((updated.weights, residuals))
    of_parents = jnp.repeat(jnp.stack([fractions, shortfalls]), children.size // fixed.size, 1)
    fractions, shortfalls = jnp.tile(of_parents, updated.size // children.size)
    residual, discontinuity, log_misfit, fraction, shortfall = weighted_sum(
        jnp.stack([*residuals, fractions, shortfalls]), weights
    )
    # Where one association is certain, a merge after a fine split only undoes that split.
    chances = weights.reshape(-1, children.size).sum(1)
    merge_loss *= jnp.maximum(1 - (chances**2).sum(), 1 - fraction)
    errors = UpdateErrors(residual, discontinuity, fraction, lost, merge_loss)

    def width(mixture: Gaussians) -> Array:
        return (mm(metric, mixture.within_cov) * metric).sum()

    before, merged = lax.stop_gradient((updated.sampled(4 * budget.size), after))
    shortfall = jnp.where(width(merged) < MAX_WIDENING * width(before), shortfall, 0)
    return Refined(after, log_evidence, errors, jnp.expm1(log_misfit), shortfall)
