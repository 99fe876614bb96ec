"""The whole kernel as one matrix: N multiplications for each cell, and accurate in the tails."""

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import mm
from jaxfilter.methods.grids.operators.base import Move, Operator
from jaxfilter.methods.grids.operators.lattice import Shape, half_widths, nodes
from jaxfilter.methods.grids.operators.pointwise import Repair, log_samples, widen


class Dense(Operator):
    """A matrix with a row for each source, so that `masses @ matrix` needs no transpose."""

    _static = ("shape",)

    def __init__(self, matrix: Array, repair: Repair, shape: Shape) -> None:
        self.matrix = matrix
        self.repair = repair
        self.shape = shape

    def apply(self, masses: Array) -> tuple[Array, Array]:
        return self.repair.finish(mm(masses, self.matrix), self.shape)


def from_points(
    move: Move, sources: Array, shape: Shape, wide: bool = False, limit: float | None = None
) -> Dense:
    """The operator from any points, of shape (n, K), onto a lattice."""
    move, repair = widen(move, wide, limit)
    corner = jnp.asarray(half_widths(shape), float)[:, None]  # so that nodes are whole numbers
    means = mm(move.M, sources) + move.shift[:, None] + corner
    log_entries = log_samples((nodes(shape) + corner)[:, None, :], means[:, :, None], move.cov)
    if move.source is not None and move.target is not None:
        # Added in the log domain, since exp(ψ) alone overflows.
        log_entries += move.source.reshape(-1, 1) + move.target.reshape(1, -1)
    return Dense(jnp.exp(log_entries), repair, shape)


def build(move: Move, shape: Shape, wide: bool = False) -> Dense:
    """The operator from a lattice onto itself."""
    return from_points(move, nodes(shape), shape, wide)
