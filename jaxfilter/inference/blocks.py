"""A record in blocks of a few fixed sizes, so that a call from Python seldom compiles again.

The last block is padded with rows that the scan skips. A filter goes from block to block, while a
smoother and a simulation take the whole record in one. Under a transformation there is no padding.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxfilter.core.devices import is_local
from jaxfilter.core.pytree import is_key
from jaxfilter.core.xla import is_outermost
from jaxfilter.inference.problem import Problem
from jaxfilter.records.schedule import Interval, Schedule

ROWS = 512
LONGER = 32  # a record of more blocks than this gets blocks that are so many times as long
KEPT_BYTES = 2**26  # the bytes that a block's beliefs may take
MAX_BYTES = 2**30  # past which a record that is taken whole gets no spare rows


def is_plain(tree: Any) -> bool:
    """Whether this is a call from Python that will compile, with concrete values on one device."""
    compiles = is_outermost() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return compiles and is_local(tree) and jax.sharding.get_abstract_mesh().empty


def _default_rows(schedule: Schedule, width: int) -> int:
    """The rows of a block. Kernels and audits are computed for all of them, real or not."""
    return ROWS // (1 if width <= 8 else 8 if width <= 32 else 64) // (1 + 3 * schedule.irregular)


def rows_in_turn(schedule: Schedule, width: int, each: int) -> int:
    """The rows of a filter's blocks, for so many states or channels, and bytes kept of each row."""
    size = _default_rows(schedule, width)
    if len(schedule) > LONGER * size:
        size *= LONGER
    if len(schedule) > LONGER * size and size < 2 * ROWS and width <= 32:
        size *= 8  # a block of cheap rows would still take less time than the call that runs it
    return max(min(size, KEPT_BYTES // max(each, 1)), 1)


def rows_at_once(schedule: Schedule, width: int, each: int, keys: Any = None) -> int:
    """The rows of one block that holds the whole record. Its draws will come from `keys`."""
    # Only this generator's first draws are the same however many follow.
    prefix_stable = jax.config.jax_threefry_partitionable and all(  # type: ignore[attr-defined]
        "threefry" in str(jax.random.key_impl(key)) for key in jax.tree.leaves(keys) if is_key(key)
    )
    checked = jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]
    size = max(min(_default_rows(schedule, width), KEPT_BYTES // max(each, 1)), 2)
    while size < len(schedule):
        size *= 4 if 4 * size * each <= KEPT_BYTES else 2
    may_pad = prefix_stable and not checked and size * each <= MAX_BYTES
    return size if may_pad else max(len(schedule), 2)


def _rows(tree: Any, first: int, size: int) -> Any:
    """So many rows from the first on, with the last one repeated to fill them."""
    return jax.tree.map(lambda a: a[np.minimum(np.arange(first, first + size), len(a) - 1)], tree)


def padded(schedule: Schedule, size: int, first: int = 0) -> tuple[Schedule, Any]:
    """So many rows of a schedule from the first on, and the mask of those that are padding."""
    start, gap, t, u, slot = _rows(jax.device_get(schedule.intervals), first, size)
    padding = np.arange(first, first + size) >= len(schedule)
    intervals = Interval(np.where(padding, t, start), gap * ~padding, t, u, slot * ~padding)
    return schedule._replace(intervals=intervals), padding


def split(problem: Problem, size: int) -> Iterator[tuple[Problem, int]]:
    """Each block, and the count of its rows that are not padding."""
    (schedule, status, ys) = jax.device_get(
        (problem.timing.schedule, problem.timing.status, problem.ys)
    )
    for first in range(0, len(schedule), size):
        part, padding = padded(schedule, size, first)
        timing = problem.timing._replace(schedule=part, status=_rows(status, first, size))
        block = problem._replace(timing=timing, ys=_rows(ys, first, size), padding=padding)
        yield block, min(size, len(schedule) - first)


def trimmed(outputs: Any, count: Any) -> Any:
    """The real rows, on the host, since a slice on the device would compile for each length."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], outputs)


def joined(parts: list[Any]) -> Any:
    """The trimmed outputs of all blocks, as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
