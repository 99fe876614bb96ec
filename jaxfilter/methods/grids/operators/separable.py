"""A kernel that factors by axis, as one small matrix for each."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import diagonal, mm, safe_sqrt
from jaxfilter.methods.grids.operators import dense, narrow
from jaxfilter.methods.grids.operators.base import LatticeKernel, Operator, when_or_select
from jaxfilter.methods.grids.operators.lattice import (
    Shape,
    axis,
    contract,
    half_widths,
    main_effects,
)
from jaxfilter.methods.grids.operators.pointwise import underflow


class Separable(Operator):
    """A matrix for each axis, deconvolved already if `widened` says that the kernel was narrow.

    `factors` multiply each node before and after the matrices, and hold what doesn't separate.
    """

    _static = ("angles",)

    def __init__(
        self,
        matrices: list[Array],
        widened: Array | None,
        factors: tuple[Array, Array] | None = None,
        angles: tuple[int, ...] = (),
    ) -> None:
        self.matrices = matrices
        self.widened = widened
        self.factors = factors
        self.angles = angles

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
            ringing = partial(narrow.noise_floor, values, self.angles)
            floor += when_or_select(self.widened, ringing, jnp.zeros(values.size))
        return values.reshape(-1), floor


def couples_axes(kernel: LatticeKernel, shape: Shape) -> Array:
    """Whether dropping the off-diagonal entries would move mass visibly."""
    off = 1 - jnp.eye(len(shape))
    spread = safe_sqrt(diagonal(kernel.cov))
    sheared = mm(jnp.abs(kernel.M) * off, jnp.asarray(half_widths(shape), float)) > 1e-4
    correlated = jnp.abs(kernel.cov) * off > 1e-5 * spread[:, None] * spread[None, :]
    return sheared.any() | correlated.any()


def build(kernel: LatticeKernel, shape: Shape, wide: bool = False) -> Separable:
    """The operator for the diagonal part of a kernel."""
    sources: Sequence[Array | None] = [None] * len(shape)
    targets, factors = sources, None
    if kernel.source is not None and kernel.target is not None:
        sources, before = main_effects(kernel.source)
        targets, after = main_effects(kernel.target)
        factors = jnp.exp(before), jnp.exp(after)
    matrices, widened = [], jnp.array(False)
    for a, size in enumerate(shape):
        one = slice(a, a + 1)
        line = LatticeKernel(
            kernel.M[one, one], kernel.shift[one], kernel.cov[one, one], sources[a], targets[a]
        )
        operator = dense.from_points(
            line, axis(size)[None], (size,), wide, narrow.limit(len(shape))
        )
        constant = None
        if kernel.source is None and not wide:
            constant = ((line.M == 1) & (line.cov == 0)).all() & (line.shift == 0).all()
        matrices.append(axis_matrix(operator, constant))
        if operator.deconvolution.widened is not None:
            widened |= operator.deconvolution.widened
    return Separable(matrices, None if wide else widened, factors)


def axis_matrix(line: dense.Dense, constant: Array | None) -> Array:
    """The matrix of a 1-D operator, deconvolved. `constant` says that the axis does not move."""
    (widened, gauges, _), size = line.deconvolution, len(line.matrix)
    if widened is None:
        return line.matrix

    def deconvolved() -> Array:
        gauge = None if gauges is None else gauges[0]
        return mm(line.matrix, narrow.deconvolution_matrix(size, gauge, bool(line.angles)))

    matrix = when(widened, deconvolved, line.matrix)
    if constant is None:
        return matrix
    # An exact identity, or a constant parameter would accumulate rounding at every step.
    return jnp.where(constant, jnp.eye(size) + (matrix - lax.stop_gradient(matrix)), matrix)
