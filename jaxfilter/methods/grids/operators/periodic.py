"""Lattices with periodic axes, for states that hold angles."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.angles import is_angle
from jaxfilter.core.linalg import diagonal
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, deposit


class Torus(Lattice):
    """An axis-aligned lattice whose axes `angles` span 2π: the first node follows the last."""

    _static = ("shape", "angles")

    def __init__(self, origin: Array, basis: Array, shape: Shape, angles: tuple[int, ...]) -> None:
        super().__init__(origin, basis, shape)
        self.angles = angles

    def unrolled(self) -> Lattice:
        """The same nodes, with no periodic axis."""
        return Lattice(self.origin, self.basis, self.shape)

    def line(self, a: int) -> "Torus":
        """One axis alone."""
        one, angles = slice(a, a + 1), (0,) if a in self.angles else ()
        return Torus(self.origin[one], self.basis[one, one], self.shape[one], angles)


def coordinates_of(lattice: Lattice, points: Array) -> Array:
    """The coordinates of points (n, K) on an axis-aligned lattice, within π of its centre."""
    return lattice.space.minus(points, lattice.origin[:, None]) / diagonal(lattice.basis)[:, None]


def roll(values: Array, shifts: Array, angles: tuple[int, ...]) -> Array:
    """Move values in a lattice's shape around each axis of `angles`, by its entry of `shifts`."""
    for a in angles:
        values = jnp.roll(values, shifts[a], a)
    return values


def centring(index: Array, shape: Shape, angles: tuple[int, ...]) -> Array:
    """The shifts (n,) that roll a node, given by its flat index, to the middle of periodic axes."""
    place = jnp.stack(jnp.unravel_index(index, shape)).astype(jnp.int32)
    return jnp.where(is_angle(len(shape), angles), np.array(shape, np.int32) // 2 - place, 0)


def deposit_periodic(lattice: Lattice, points: Array, weights: Array) -> Array:
    """`deposit` for points (n, K), which wraps around the ends of periodic axes."""
    shape = tuple(size + 2 * (a in lattice.angles) for a, size in enumerate(lattice.shape))
    masses = deposit(coordinates_of(lattice, points), weights, shape).reshape(shape)
    for a in lattice.angles:
        rows = jnp.moveaxis(masses, a, 0)
        masses = jnp.moveaxis(rows[1:-1].at[0].add(rows[-1]).at[-1].add(rows[0]), 0, a)
    return masses.reshape(-1)
