"""Split, weigh, merge: the one way in which a sum of Gaussians follows what is not linear."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.xla import once
from jaxfilter.gaussian import batched
from jaxfilter.gaussian.batched import averaged, diagonals, mapped, total
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.bending import Slopes, measure
from jaxfilter.methods.gaussian_sum.factors import FINEST, Factor
from jaxfilter.methods.gaussian_sum.gaussians import Frame, Gaussians, frame_of
from jaxfilter.methods.gaussian_sum.merge import cluster, merge, merge_unlike
from jaxfilter.methods.gaussian_sum.quadrature import IMPOSSIBLE, LogFunction
from jaxfilter.methods.gaussian_sum.split import Guide, SplitSum, crowding, split

SPREAD = 5e-3  # of the variance between Gaussians, that counts as within a typical one
UNSPLIT = 1e-4  # the share of variance between pieces that rounding alone may ask for


class Budget(NamedTuple):
    """What is spent on each regime.

    Attributes:
        size: The Gaussians that are carried from step to step.
        pieces: Into which each is split.
        directions: Along which it is split, or 0 if it is not.
        space: That of the state.
    """

    size: int
    pieces: int
    directions: int
    space: Space


class Losses(NamedTuple):
    """What a refinement left unresolved. Each is zero for a linear model.

    Attributes:
        residual: How far from Gaussian the pieces' products with the factor were.
        abrupt: How far they lay across a jump or a peak of the factor.
        split: The share of a Gaussian's variance that lay between its pieces.
        uneven: The sum of the squares of the pieces' weights, times that share.
        lost: The share of the mass at which the model was not finite.
        blurred: How unlike the Gaussians of different associations were, that a merge joined.
    """

    residual: Array
    abrupt: Array
    split: Array
    uneven: Array
    lost: Array
    blurred: Array


class Refined(NamedTuple):
    """Gaussians whose weights sum to one, and what it took to find them.

    Attributes:
        gaussians: The result.
        log_evidence: The logarithm of the factor's mean. If that is `IMPOSSIBLE`, the factor was
            passed over.
        rival: The same under the factor's rival, or `NEVER` if it has none.
        losses: What was left unresolved.
    """

    gaussians: Gaussians
    log_evidence: Array
    rival: Array
    losses: Losses


def _weighed(pieces: SplitSum, factor: Factor | None) -> tuple[Gaussians, Array, Array, Array]:
    """Pieces times a factor as one sum, its log evidence, residuals (2, P), and the mass lost."""
    terms, zero = 1 if factor is None else factor.terms, jnp.zeros(())
    whole = Gaussians(pieces.log_weights, pieces.means, batched.square(pieces.roots))
    log_weights, means, covs = jax.tree.map(lambda a: jnp.tile(a, terms), whole)
    log_evidence, residuals, lost = zero, jnp.zeros((2, len(log_weights))), zero
    if factor is not None:
        shift, cov, gained, residual, abrupt, finite = factor.weigh(*pieces[1:])
        finite &= ~jnp.isnan(gained + total(diagonals(cov)) + total(shift))
        residuals = jnp.where(finite[None], jnp.stack([residual, abrupt]), 0)
        lost = jnp.where(finite, 0, jnp.exp(lax.stop_gradient(log_weights))).sum() / terms
        gained = jnp.where(finite, gained, NEVER)
        peak = lax.stop_gradient((log_weights + gained).max())
        possible = peak > IMPOSSIBLE / 2
        log_weights = jnp.where(possible, log_weights + (gained - peak), log_weights)
        log_evidence = jnp.where(possible, peak, jnp.where(lost > 0.5, 0, IMPOSSIBLE))
        moved = finite & possible
        means = jnp.where(moved[None], means + shift, means)
        covs = jnp.where(moved[None, None], cov, covs)
    whole = Gaussians(log_weights, once(means), covs)
    log_mass = jnp.log(whole.weights.sum())
    return whole.scaled(-log_mass), log_evidence + log_mass, residuals, lost


def typical(gaussians: Gaussians, wider: Array | float = 0.0) -> Frame:
    """The frame of a typical Gaussian. A little of the whole spread gives one to points too."""
    weights = gaussians.weights
    spread = gaussians.means - averaged(gaussians.means, weights)[:, None]
    return frame_of(
        averaged(gaussians.covs + SPREAD * spread[:, None] * spread[None], weights) + wider
    )


def refine(
    gaussians: Gaussians,
    origin: Array,
    factor: Factor | None,
    ahead: Sequence[Slopes],
    budget: Budget,
    emphasis: LogFunction | None = None,
    wider: Array | float = 0.0,
) -> Refined:
    """Gaussians about an origin, times a factor, in the budget's slots.

    Args:
        gaussians: Their weights sum to one.
        origin: What their means are measured from.
        factor: What multiplies them, if anything.
        ahead: The functions that they will meet next. The result is narrow where those bend.
        budget: What may be spent.
        emphasis: A factor that is not applied, but says where the result must be accurate.
        wider: A covariance to add to that of a typical Gaussian, in which bending is measured.
    """
    gaussians = gaussians.gathered(budget.space)
    roots = batched.cholesky(gaussians.covs)
    fixed, fixed_roots = lax.stop_gradient((gaussians, roots))
    curved = [factor.slopes] if factor is not None and factor.slopes is not None else []
    several = factor is not None and factor.terms > 1
    ahead = ahead if budget.size > 1 else []  # or the merge would undo the split
    functions = [*curved, *ahead] if budget.directions else []
    pieces = SplitSum(gaussians.log_weights, gaussians.means, roots)

    def preview(roughness: Array) -> tuple[Guide | None, Array]:
        if factor is None or factor.preview is None:
            return None, jnp.array(NEVER, float)
        return lax.stop_gradient(factor.preview(roughness))

    if functions and factor is not None and not curved and not several:
        # An exact factor is cheaper on whole Gaussians than on their pieces.
        whole, log_evidence, _, lost = _weighed(pieces, factor)
        # In units of a state that was read exactly, rounding would pass for bending.
        wider = jnp.where(factor.exact, FINEST**2 * averaged(fixed.covs, fixed.weights), 0)
        after, _, _, losses = refine(whole, origin, None, ahead, budget, emphasis, wider)
        rival = preview(jnp.zeros((1, 1)))[1]
        return Refined(after, log_evidence, rival, losses._replace(lost=lost))

    frame = typical(fixed, wider)
    if functions:
        crowd = crowding(fixed, frame)
        bending = lax.stop_gradient(
            measure(fixed, fixed_roots, origin, frame, functions, crowd.alike, budget.directions)
        )
        metric, (guide, rival) = bending.metric, preview(bending.roughness)
        pieces, between = split(gaussians, roots, bending, crowd, guide, budget.pieces)
    else:
        metric, rival, between = frame.white, preview(jnp.zeros((1, 1)))[1], jnp.zeros(fixed.size)
    many, log_evidence, residuals, lost = _weighed(pieces, factor)

    after, blurred = many.gathered(budget.space), jnp.zeros(())
    if several:
        after, blurred = merge_unlike(after, budget.size)
    elif many.size > budget.size:
        log_weights, means, _ = lax.stop_gradient(after)
        if emphasis is not None:
            log_weights += jnp.nan_to_num(lax.stop_gradient(emphasis(origin[:, None] + means)))
        labels = cluster(once(mapped(metric, means)), log_weights, budget.size)
        if gaussians.size == budget.size:  # where nothing bends, each Gaussian stays itself
            parents = jnp.arange(many.size, dtype=labels.dtype) // budget.pieces
            labels = jnp.where(between.max() > UNSPLIT, labels, parents)
        after = merge(after, labels, budget.size)
    weights, residuals = lax.stop_gradient((many.weights, residuals))
    count = len(pieces.log_weights)
    shares = jnp.tile(jnp.repeat(between, count // fixed.size), many.size // count)
    sums = averaged(jnp.stack([*residuals, shares, shares * weights]), weights)
    return Refined(
        after, log_evidence, rival, Losses(sums[0], sums[1], sums[2], sums[3], lost, blurred)
    )
