"""When a record's steps happen, and the table of their kernels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.pytree import Pytree, take
from jaxfilter.kernels import Kernel
from jaxfilter.model.flow import Flow


class Interval(NamedTuple):
    """One step: the interval from `start` to `t`, of length `gap`, with its input.

    `slot` is 0 where time stands still, k where the gap is `Schedule.common[k − 1]`, and one past
    the last of those for any other gap.
    """

    start: Array
    gap: Array
    t: Array
    u: Any
    slot: Array


class Schedule(Pytree):
    """The intervals of a record, stacked, and the few gaps that are worth an operator of their own.

    `irregular` says that some step may have none of the `common` gaps. Where the dynamics depend
    on time or input there are no common gaps. `pauses` says that some gap may be zero.
    `time_error` is how far rounding has moved a time that a function reads, or None if negligible.
    """

    _static = ("irregular", "pauses")

    def __init__(
        self,
        intervals: Interval,
        common: Any,
        irregular: bool,
        pauses: bool = True,
        time_error: Any = None,
    ) -> None:
        self.intervals = intervals
        self.common = common
        self.irregular = irregular
        self.pauses = pauses
        self.time_error = time_error

    def __len__(self) -> int:
        return len(self.intervals.gap)

    def distinct(self) -> tuple[Array, Array, Any, Array]:
        """The start, gap and input of each distinct interval, and each step's index among them.

        The first has a gap of zero. The common gaps follow, and then, if irregular, every step.
        """
        intervals, size = self.intervals, len(self.common) + 1
        which = jnp.zeros(size, int)
        gaps = jnp.concatenate([jnp.zeros(1), jnp.asarray(self.common, float)])
        index = jnp.asarray(intervals.slot)
        if self.irregular:
            which = jnp.concatenate([which, jnp.arange(len(self))])
            gaps = jnp.concatenate([gaps, intervals.gap])
            index = jnp.where(index == size, size + jnp.arange(len(self), dtype=index.dtype), index)
        start, u = take(jax.tree.map(jnp.asarray, (intervals.start, intervals.u)), which)
        return start, gaps, u, index


def kernel_table(flow: Flow, schedule: Schedule) -> tuple[Kernel, Array, Array]:
    """The kernels of `schedule.distinct()`, with each step's index among them and its status."""
    start, gaps, u, index = schedule.distinct()
    table, status = jax.vmap(flow.kernel)(start, gaps, u)
    return table, index, status[index]
