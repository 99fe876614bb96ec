"""A step on Gaussians that are cut first, if the model bends across them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import regardless, when
from jaxfilter.core.derivatives import differentiable_search
from jaxfilter.core.pytree import select
from jaxfilter.engine.gaussian.bank import NEVER
from jaxfilter.methods.gaussian_sum.axes import Bending
from jaxfilter.methods.gaussian_sum.batched import averaged
from jaxfilter.methods.gaussian_sum.cut import cut
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, centre_of, joined, kept_uniform
from jaxfilter.methods.gaussian_sum.lattice import Budget, Lattice, blank_lattice, fit_lattice
from jaxfilter.methods.gaussian_sum.sigma import Outcome

LOOKS = 4  # the most cuts that one step tries
FINE, COARSE = 5e-5, 3e-3  # residuals that never and that always call for a cut
GROWTH = 2.0  # of a residual between those, that calls for the next cut
POOR = 1e-2  # the residual after a cut that calls for a better one


class Source(NamedTuple):
    """What a step starts from: any number of Gaussians, and as many as the budget has slots.

    They are the same, or the `merged` ones stand for the `whole` at some `loss`.
    """

    whole: Gaussians
    merged: Gaussians
    loss: Array


class Tally(NamedTuple):
    """What a step left unresolved.

    Attributes:
        residual: The mean of the outcome's residuals.
        cuts: The number of cuts that were tried, up to the one that was kept.
        cost: The error that was expected of that cut.
        lost: The share of the mass at which the model was not finite.
        rarity: How much lower, in logarithms, the old weights are where the new ones lie than they
            are on average. It is half of the square of a distance in deviations.
    """

    residual: Array
    cuts: Array
    cost: Array
    lost: Array
    rarity: Array


class _Look(NamedTuple):
    lattice: Lattice
    pieces: Gaussians
    outcome: Outcome
    tally: Tally
    zoom: Array
    again: Array


def most_looks(bends: bool, weighs: bool) -> int:
    """The cuts that a step can call for. Only one that changes the weights can zoom."""
    return 0 if not bends else LOOKS if weighs else 2


def _entropy(weights: Array) -> Array:
    return -(weights * jnp.log(weights + 1e-30)).sum()


def tally_of(outcome: Outcome, before: Array, after: Array) -> Tally:
    """The tally of a step with no cut, which took the weights from `before` to `after`."""
    before, after = lax.stop_gradient((before, after))
    rarity = averaged(jnp.log(before + 1e-30), before - after)
    residual = averaged(outcome.residuals, after)
    return Tally(residual, jnp.zeros(()), jnp.zeros(()), outcome.lost, rarity)


def _guess(
    source: Gaussians, last: _Look, weighs: Array, lean: Callable[[Gaussians], Gaussians]
) -> Gaussians:
    """Where the next lattice should lie: on the last result, and unless it zooms, on the source."""
    after = last.outcome.gaussians
    # An update that was far from linear may have narrowed the wrong way.
    doubt = jnp.minimum(5 * last.outcome.residuals, 1)[None, None]
    after = lean(after._replace(covs=after.covs + doubt * (last.pieces.covs - after.covs)))
    return joined(
        after.normalised().scaled(jnp.where(weighs, 0, NEVER)),
        source.normalised().scaled(jnp.where(last.zoom, NEVER, -2)),
    )


def refine(
    source: Source,
    step: Callable[[Gaussians], Outcome],
    bending: Bending,
    weighs: Array,
    settled: Array,
    budget: Budget,
    lean: Callable[[Gaussians], Gaussians],
    looks: int | None = None,
) -> tuple[Outcome, Tally]:
    """Take a step, cutting only if its residual has grown past that of the last cut.

    The first cut covers both the source and the uncut result, with no more nodes than it needs. If
    much is left unresolved the next has them all, and may zoom in on the result of the one before.

    Args:
        source: What the step starts from.
        step: The step.
        bending: The functions that bend.
        weighs: Whether the step changes the weights.
        settled: The residual that the last cut left.
        budget: The limits of a cut.
        lean: Takes Gaussians to a guess of the posterior that they stand for.
        looks: If given, so many cuts are made whether or not they are needed, with no branch.
    """
    step, size = jax.jit(step), budget.size

    def pieces_on(lattice: Lattice) -> Gaussians:
        pieces = cut(source.whole.near(lattice.frame.mean, budget.angles), lattice)
        return kept_uniform(pieces, source.whole, budget.angles)

    def cut_anew(last: _Look) -> tuple[Lattice, Gaussians]:
        guess = _guess(source.whole, last, weighs, lean)
        guess = guess.near(centre_of(guess, budget.angles), budget.angles)
        lattice = fit_lattice(guess, bending, budget, last.zoom, thrifty=last.tally.cuts == 0)
        return lattice, pieces_on(lattice)

    def judge(last: _Look, lattice: Lattice, pieces: Gaussians) -> _Look:
        cuts = last.tally.cuts + 1
        outcome = step(pieces)
        weights = jnp.where(weighs, lean(outcome.gaussians).weights, pieces.weights)
        tally = tally_of(outcome, pieces.weights, weights)
        residual = tally.residual + jnp.where(cuts > 0, 0, source.loss)
        grown = residual > jnp.clip(
            GROWTH * settled, budget.tolerance * FINE, budget.tolerance * COARSE
        )
        # The result is on far fewer nodes than the guess was, so a lattice for it alone is finer.
        zoom = weighs & (_entropy(weights) < _entropy(lattice.expected) - 0.8) & (cuts > 0)
        spare = (cuts == 1) & ((lattice.expected > 0).sum() <= size // 2)
        poor = (residual > POOR) & (cuts < LOOKS) & (zoom | spare)
        rarity = jnp.where(cuts > 0, last.tally.rarity, tally.rarity)
        tally = Tally(residual, cuts, lattice.cost, tally.lost, rarity)
        new = _Look(lattice, pieces, outcome, tally, zoom, jnp.where(cuts == 0, grown, poor))
        # Zooming turns the axes too, and may leave the source wide where the model bends.
        worse = (cuts > 1) & (residual > last.tally.residual)
        return select(worse, last._replace(again=jnp.array(False)), new)

    def look_if_needed(last: _Look) -> _Look:
        uncut = last.lattice, source.merged
        return judge(last, *when(last.tally.cuts >= 0, lambda: cut_anew(last), uncut))

    def look_anyway(last: _Look, _: None) -> tuple[_Look, None]:
        return select(last.again, judge(last, *cut_anew(last)), last), None

    def search() -> tuple[Any, Outcome]:
        blank = jax.tree.map(
            lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(step, source.merged)
        )
        tally = Tally(*jnp.zeros(len(Tally._fields)))._replace(cuts=-jnp.ones(()))
        lattice = blank_lattice(len(source.merged.means), budget)
        first = _Look(lattice, source.merged, blank, tally, jnp.array(False), jnp.array(True))
        if looks is None:
            # The bound is implied. Given `again` alone, XLA takes it for a counter, and copies the
            # whole cut many times to find its last value. Seen on jaxlib 0.10.
            goes_on = lambda last: last.again & (last.tally.cuts < LOOKS)  # noqa: E731
            last = lax.while_loop(goes_on, look_if_needed, first)
        else:
            last = judge(first, lattice, source.merged)
            last = lax.scan(look_anyway, last, length=looks)[0] if looks else last
        return (last.lattice, last.tally), last.outcome

    def repeat(plan: tuple[Lattice, Tally]) -> Outcome:
        if looks == 0:
            return step(source.merged)
        choose = when if looks is None else regardless
        return step(choose(plan[1].cuts > 0, lambda: pieces_on(plan[0]), source.merged))

    (_, tally), outcome = differentiable_search(search, repeat)
    return outcome, tally
