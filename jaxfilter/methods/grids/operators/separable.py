"""A kernel that factors by axis, as one small matrix for each."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import diagonal, mm, safe_sqrt
from jaxfilter.methods.grids.operators import dense, narrow
from jaxfilter.methods.grids.operators.base import Move, Operator
from jaxfilter.methods.grids.operators.lattice import (
    Shape,
    axis,
    contract,
    half_widths,
    main_effects,
)
from jaxfilter.methods.grids.operators.pointwise import underflow


class Separable(Operator):
    """Matrices for each axis, between factors for each node that hold what doesn't separate."""

    def __init__(
        self, matrices: list[Array], widened: Array | None, factors: tuple[Array, Array] | None
    ) -> None:
        self.matrices = matrices
        self.widened = widened
        self.factors = factors

    def apply(self, masses: Array) -> tuple[Array, Array]:
        values = masses.reshape([len(matrix) for matrix in self.matrices])
        if self.factors is not None:
            values *= self.factors[0]
        for a, matrix in enumerate(self.matrices):
            values = contract(values, matrix, a)
        if self.factors is not None:
            values *= self.factors[1]
        floor = jnp.full((), underflow(), float)
        if self.widened is not None:
            level = jnp.zeros(values.size)
            floor += when(self.widened, lambda: narrow.noise(values).ravel(), level)
        return values.reshape(-1), floor


def couples_axes(move: Move, shape: Shape) -> Array:
    """Whether dropping the off-diagonal entries would move mass visibly."""
    off = 1 - jnp.eye(len(shape))
    spread = safe_sqrt(diagonal(move.cov))
    sheared = mm(jnp.abs(move.M) * off, jnp.asarray(half_widths(shape), float)) > 1e-4
    correlated = jnp.abs(move.cov) * off > 1e-5 * spread[:, None] * spread[None, :]
    return sheared.any() | correlated.any()


def build(move: Move, shape: Shape, wide: bool = False) -> Separable:
    """The operator for the diagonal part of a move."""
    sources: Sequence[Array | None] = [None] * len(shape)
    targets, factors = sources, None
    if move.source is not None and move.target is not None:
        sources, before = main_effects(move.source)
        targets, after = main_effects(move.target)
        factors = jnp.exp(before), jnp.exp(after)
    matrices, widened = [], jnp.array(False)
    for a, size in enumerate(shape):
        one = slice(a, a + 1)
        line = Move(move.M[one, one], move.shift[one], move.cov[one, one], sources[a], targets[a])
        operator = dense.from_points(
            line, axis(size)[None], (size,), wide, narrow.limit(len(shape))
        )
        matrix = _sharpened(operator)
        if move.source is None and not wide:
            # A constant parameter would collect the rounding of its identity at every step.
            still = ((line.M == 1) & (line.cov == 0)).all() & (line.shift == 0).all()
            matrix = jnp.where(still, jnp.eye(size) + (matrix - lax.stop_gradient(matrix)), matrix)
        matrices.append(matrix)
        if operator.repair.widened is not None:
            widened |= operator.repair.widened
    return Separable(matrices, None if wide else widened, factors)


def _sharpened(line: dense.Dense) -> Array:
    widened, gauges, _ = line.repair
    if widened is None:
        return line.matrix
    gauge = None if gauges is None else gauges[0]
    size = len(line.matrix)
    return when(
        widened, lambda: mm(line.matrix, narrow.sharpening_matrix(size, gauge)), line.matrix
    )
