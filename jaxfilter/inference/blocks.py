"""A record in blocks of a few fixed sizes, so that a call from Python seldom compiles again.

The loop over a block stops at its last real row. That loop has no reverse mode, so under a
transformation the record is run as it is. A filter goes from block to block. What looks back, or
draws at random, takes the whole record in one.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxfilter.core.devices import is_local
from jaxfilter.core.xla import is_outermost
from jaxfilter.inference.problem import Problem
from jaxfilter.model.recorded import is_key
from jaxfilter.records.schedule import Schedule

ROWS = 512
LONGER = 32  # times, for a record of so many blocks that calling each would show
KEPT = 2**26  # the bytes that a block's beliefs may take
MOST = 2**30  # bytes, past which a record that is taken whole gets no spare rows


def is_plain(tree: Any) -> bool:
    """Whether this is a call from Python, with concrete values on one device."""
    return is_outermost() and is_local(tree) and jax.sharding.get_abstract_mesh().empty


def applies(problem: Problem) -> bool:
    """Whether the call is plain, and for an engine that goes step by step."""
    return problem.timing.schedule is not None and problem.engine.stepwise and is_plain(problem)


def bytes_of(tree: Any) -> int:
    """The memory that the leaves take."""
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def _usual(schedule: Schedule, width: int) -> int:
    """The rows of a block. Kernels and audits are computed for all of them, real or not."""
    return ROWS // (1 if width <= 8 else 8 if width <= 32 else 64) // (1 + 3 * schedule.irregular)


def rows_in_turn(schedule: Schedule, width: int, each: int) -> int:
    """The rows of a filter's blocks, for so many states or channels, and bytes kept of each row."""
    size = _usual(schedule, width)
    if len(schedule) > LONGER * size:
        size *= LONGER
    return max(min(size, KEPT // max(each, 1)), 1)


def rows_at_once(schedule: Schedule, width: int, each: int, keys: Any = None) -> int:
    """The rows of one block that holds the whole record. Its draws will come from `keys`."""
    # Only this generator's first draws are the same however many follow.
    steady = jax.config.jax_threefry_partitionable and all(  # type: ignore[attr-defined]
        "threefry" in str(jax.random.key_impl(key)) for key in jax.tree.leaves(keys) if is_key(key)
    )
    checked = jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]
    size = max(min(_usual(schedule, width), KEPT // max(each, 1)), 2)
    while size < len(schedule):
        size *= 4 if 4 * size * each <= KEPT else 2
    return size if steady and not checked and size * each <= MOST else max(len(schedule), 2)


def _rows(tree: Any, first: int, size: int) -> Any:
    """So many rows from the first on, with the last one repeated to fill them."""
    return jax.tree.map(lambda a: a[np.minimum(np.arange(first, first + size), len(a) - 1)], tree)


def padded(schedule: Schedule, size: int) -> Schedule:
    """The schedule as one block."""
    return schedule._replace(intervals=_rows(jax.device_get(schedule.intervals), 0, size))


def split(problem: Problem, size: int) -> Iterator[tuple[Problem, np.int32]]:
    """Each block, and the count of its real rows."""
    timing, schedule = problem.timing, problem.timing.schedule
    assert schedule is not None
    rows = jax.device_get((schedule.intervals, timing.status, problem.ys))
    for first in range(0, len(schedule), size):
        intervals, status, ys = _rows(rows, first, size)
        part = timing._replace(schedule=schedule._replace(intervals=intervals), status=status)
        yield problem._replace(timing=part, ys=ys), np.int32(min(size, len(schedule) - first))


def trimmed(outputs: Any, count: Any) -> Any:
    """The real rows, on the host, since a slice on the device would compile for each length."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], outputs)


def joined(parts: list[Any]) -> Any:
    """The trimmed outputs of all blocks, as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
