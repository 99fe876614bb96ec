"""Take the moves of an interval, with one compiled cut for them all."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import regardless, repeat, when
from jaxfilter.core.pytree import select
from jaxfilter.methods.gaussian_sum.axes import Bending
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.lattice import Budget
from jaxfilter.methods.gaussian_sum.moves import LEGS, Move
from jaxfilter.methods.gaussian_sum.refine import Source, Tally, most_looks, refine, tally_of
from jaxfilter.methods.gaussian_sum.sigma import Outcome


class Progress(NamedTuple):
    """Gaussians on their way through a move, with the residual of its last cut and its tallies."""

    source: Source
    settled: Array
    tally: Tally


def plain(gaussians: Gaussians, slots: int) -> Source:
    """Gaussians that need no merging, as a source of `slots`."""
    return Source(gaussians.padded(slots), gaussians, jnp.zeros(()))


def begin(source: Source, settled: Array) -> Progress:
    """The progress before a move."""
    return Progress(source, settled, Tally(*jnp.zeros(len(Tally._fields))))


def _together(groups: Sequence[Sequence[Bending]], which: Array, origin: Array) -> Bending:
    """The functions of one of the groups, side by side, for points about an origin."""

    def bending(offsets: Array, root: Array) -> Array:
        points = origin[:, None] + offsets

        def values(group: Sequence[Bending]) -> Array:
            return jnp.concatenate([f(points, root) for f in group] or [0 * points[:1]])

        if len(groups) == 1:
            return values(groups[0])
        each = [partial(values, group) for group in groups]
        most = max(len(jax.eval_shape(part)) for part in each)
        padded = lambda a: jnp.pad(a, ((0, most - len(a)), (0, 0)))  # noqa: E731
        return lax.switch(which, [lambda part=part: padded(part()) for part in each])

    return bending


class Performer(NamedTuple):
    """The moves of each regime, in order, and what they share.

    Every cut of a regime resolves the bending of all its moves, so that the cut for one does not
    undo that for another.
    """

    moves: Sequence[Sequence[Move]]
    origin: Array
    budget: Budget
    merges: bool = False  # whether a source may have more Gaussians than the budget
    straight: bool = False  # whether to do all the work that may be needed, with no branch

    @property
    def may_cut(self) -> bool:
        """Whether anything can call for a cut."""
        bends = any(move.bending is not None for row in self.moves for move in row)
        return self.budget.rank > 0 and (bends or self.merges)

    def _pick(self, field: str, regime: Any, stage: Any) -> Array:
        return jnp.array([[getattr(move, field) for move in row] for row in self.moves])[
            regime, stage
        ]

    def once(
        self, progress: Progress, regime: Any, stage: Any, leg: Array
    ) -> tuple[Progress, Outcome]:
        """One repeat of a move."""
        steps = [move.step for row in self.moves for move in row]
        source, settled, before = progress

        def step(gaussians: Gaussians) -> Outcome:
            which = regime * len(self.moves[0]) + stage
            if isinstance(which, int):
                return steps[which](gaussians, leg)
            return lax.switch(which, steps, gaussians, leg)

        def lean(gaussians: Gaussians) -> Gaussians:
            for place, move in enumerate(self.moves[0]):
                if move.lean is not None:
                    gaussians = select(stage == place, move.lean(gaussians), gaussians)
            return gaussians

        if self.may_cut:
            groups = [[move.bending for move in row if move.bending] for row in self.moves]
            bending = _together(groups, regime, self.origin)
            weighs = self._pick("weighs", regime, stage)
            looks = None
            if self.straight:
                move = self.moves[regime][stage]
                looks = most_looks(move.bending is not None, move.weighs)
            outcome, tally = refine(
                source, step, bending, weighs, settled, self.budget, lean, looks
            )
        else:
            outcome = step(source.merged)
            tally = tally_of(outcome, source.merged.weights, outcome.gaussians.weights)
            tally = tally._replace(residual=tally.residual + source.loss)
        settled = jnp.where(tally.cuts > 0, tally.residual, jnp.minimum(settled, tally.residual))
        source = plain(outcome.gaussians, source.whole.size)
        return Progress(source, settled, jax.tree.map(jnp.add, before, tally)), outcome

    def move(self, progress: Progress, regime: Any, stage: Any) -> Progress:
        """A move, as often as it repeats."""
        count = self._pick("repeats", regime, stage)
        if self.straight:

            def take(now: Progress, leg: Array) -> tuple[Progress, None]:
                after = lambda: self.once(now, regime, stage, leg)[0]  # noqa: E731
                return regardless(leg < count, after, now), None

            legs = jnp.arange(self.moves[regime][stage].most, dtype=jnp.int32)
            return lax.scan(jax.checkpoint(take, prevent_cse=False), progress, legs)[0]
        if all(move.most == 1 for row in self.moves for move in row):
            return when(
                count > 0, lambda: self.once(progress, regime, stage, jnp.int32(0))[0], progress
            )
        return repeat(lambda leg, now: self.once(now, regime, stage, leg)[0], progress, count, LEGS)

    def all(self, source: Source, settled: Array, regime: Any) -> tuple[Gaussians, Array, Tally]:
        """The Gaussians after each move of a regime, with its settled residual and its tally."""

        def take(source: Source, row: Any) -> tuple[Source, Any]:
            source, settled, tally = self.move(begin(source, row[1]), regime, row[0])
            return source, (source.merged, settled, tally)

        if not self.straight and (self.may_cut or len(self.moves) > 1):
            return lax.scan(take, source, (jnp.arange(len(settled)), settled))[1]
        results = []
        for row in enumerate(settled):
            source, result = take(source, row)
            results.append(result)
        return jax.tree.map(lambda *parts: jnp.stack(parts), *results)
