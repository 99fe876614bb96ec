"""The size of a lattice, and the limit on memory that refuses it before anything is allocated."""

import math
from typing import Any

import numpy as np

from jaxfilter.core.linalg import real
from jaxfilter.engine.contract import Unsupported
from jaxfilter.methods.grids.operators.lattice import Shape
from jaxfilter.model import arguments

MAX_DIM = 4
WORKING_COPIES = 16  # arrays of the lattice's size that a step holds at once


def read_points(points: Any, least: int) -> Shape:
    """`points` as a tuple: one count for all axes, or one for each."""
    listed = points if np.iterable(points) else [points]
    return tuple(arguments.count(size, "points", least) for size in listed)


def lattice_shape(points: Shape, n: int, method: str) -> Shape:
    """A count for each of n axes."""
    if n > MAX_DIM:
        raise Unsupported(
            f"`method` {method} serves up to {MAX_DIM} dimensions, and the prior has {n}."
        )
    if len(points) not in (1, n):
        raise ValueError(
            f"`points` has {len(points)} entries, but the prior has {n} dimension(s). Give one "
            "count, or one for each axis."
        )
    return points * (n // len(points))


def fits(entries: float, max_bytes: float) -> bool:
    """Whether this many floats are within the limit."""
    return entries * real().itemsize <= max_bytes


def check_size(what: str, shape: Shape, entries: float, max_bytes: float, remedy: str) -> None:
    """Raise if `entries` floats are too many."""
    if not fits(entries, max_bytes):
        raise ValueError(
            f"{what} on {' × '.join(map(str, shape))} `points` needs "
            f"{entries * real().itemsize / 2**30:.3g} GiB of memory, above the limit of "
            f"{max_bytes / 2**30:.3g} GiB. {remedy}, or raise `max_bytes`."
        )


def check_lattice(shape: Shape, max_bytes: float, remedy: str) -> None:
    """Raise if the masses and their working copies are too many."""
    check_size("A grid", shape, WORKING_COPIES * math.prod(shape), max_bytes, remedy)
