"""Lattices whose axes may close on themselves, and operators that wrap around them."""

from collections.abc import Sequence
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.angles import is_angle, wrap
from jaxfilter.core.linalg import by_rows, diagonal, mm
from jaxfilter.methods.grids.operators import narrow
from jaxfilter.methods.grids.operators.base import Operator
from jaxfilter.methods.grids.operators.branchless import lightly_when
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, contract, deposit
from jaxfilter.methods.grids.operators.pointwise import underflow


class Torus(Lattice):
    """An upright lattice whose axes `angles` span a turn, the first node following the last."""

    _static = ("shape", "angles")

    def __init__(self, origin: Array, basis: Array, shape: Shape, angles: tuple[int, ...]) -> None:
        super().__init__(origin, basis, shape)
        self.angles = angles

    def at(self, coordinates: Array) -> Array:
        return wrap(by_rows(self.basis, coordinates, self.origin), self.angles)

    def unrolled(self) -> Lattice:
        """The same nodes, cut open after the last."""
        return Lattice(self.origin, self.basis, self.shape)

    def line(self, a: int) -> "Torus":
        """One axis alone."""
        one, angles = slice(a, a + 1), (0,) if a in self.angles else ()
        return Torus(self.origin[one], self.basis[one, one], self.shape[one], angles)


def coordinates_of(lattice: Lattice, points: Array) -> Array:
    """Where points (n, K) lie on an upright lattice. Angles are within half a turn of zero."""
    return wrap(points - lattice.origin[:, None], lattice.angles) / diagonal(lattice.basis)[:, None]


def roll(values: Array, shifts: Sequence[Array] | Array, angles: tuple[int, ...]) -> Array:
    """Move values in a lattice's shape around each axis of `angles`, by its entry of `shifts`."""
    for a in angles:
        values = jnp.roll(values, shifts[a], a)
    return values


def centring(index: Array, shape: Shape, angles: tuple[int, ...]) -> Array:
    """The shifts (n,) that roll a node, given by its flat index, to the middle of every turn."""
    place = jnp.stack(jnp.unravel_index(index, shape)).astype(jnp.int32)
    return jnp.where(is_angle(len(shape), angles), np.array(shape, np.int32) // 2 - place, 0)


def deposit_around(lattice: Lattice, points: Array, weights: Array) -> Array:
    """`deposit` for points (n, K), which share between the last node of a turn and the first."""
    shape = tuple(size + 2 * (a in lattice.angles) for a, size in enumerate(lattice.shape))
    masses = deposit(coordinates_of(lattice, points), weights, shape).reshape(shape)
    for a in lattice.angles:
        rows = jnp.moveaxis(masses, a, 0)
        masses = jnp.moveaxis(rows[1:-1].at[0].add(rows[-1]).at[-1].add(rows[0]), 0, a)
    return masses.reshape(-1)


@cache
def _circulant_inverse(size: int, variance: float) -> np.ndarray:
    offsets = np.arange(size)[:, None] - np.arange(size)[None, :]
    images = offsets[None] + size * np.arange(-8, 9)[:, None, None]
    widening = np.exp(-0.5 * images**2 / variance).sum(0)
    inverse = np.linalg.inv(widening / widening[0].sum())
    # Far entries are the inversion's own rounding, and would fill the tails.
    return np.where(np.abs(inverse) > 1e-14, inverse, 0)


def sharpen(masses: Array, shape: Shape, angles: tuple[int, ...]) -> Array:
    """Undo the widening of narrow Gaussians along every axis of flat masses."""
    values = masses.reshape(shape)
    for a in range(len(shape)):
        values = contract(values, sharpening_matrix(shape[a], a in angles), a)
    return values.reshape(-1)


def sharpening_matrix(size: int, periodic: bool) -> Array:
    """The inverse of the widening along one axis."""
    if periodic:
        return jnp.asarray(_circulant_inverse(size, narrow.widening()), float)
    return narrow.sharpening_matrix(size)


class Periodic(Operator):
    """One matrix over all the nodes of a torus, or one for each axis, with a row for each source.

    `widened` says that the kernel was narrow. The matrices of single axes are sharpened already.
    """

    _static = ("shape", "angles")

    def __init__(self, matrices: list[Array], widened: Array, torus: Lattice) -> None:
        self.matrices = matrices
        self.widened = widened
        self.shape = torus.shape
        self.angles = torus.angles

    def apply(self, masses: Array) -> tuple[Array, Array]:
        whole = len(self.matrices) == 1
        moved = mm(masses, self.matrices[0]) if whole else masses.reshape(self.shape)
        for a, matrix in enumerate([] if whole else self.matrices):
            moved = contract(moved, matrix, a)
        moved, floor = moved.reshape(-1), jnp.full(np.prod(self.shape), underflow(), float)

        def sharpened() -> tuple[Array, Array]:
            sharp = sharpen(moved, self.shape, self.angles) if whole else moved
            # Ripple reaches across the end of a turn, so half a turn is laid beyond each end.
            margins = [(size // 2) * (a in self.angles) for a, size in enumerate(self.shape)]
            padded = jnp.pad(sharp.reshape(self.shape), [(m, m) for m in margins], "wrap")
            inner = tuple(slice(m, m + size) for m, size in zip(margins, self.shape, strict=True))
            return sharp, jnp.maximum(floor, narrow.noise(padded)[inner].ravel())

        return lightly_when(self.widened, sharpened, (moved, floor))
