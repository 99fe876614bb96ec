"""The whole kernel as one matrix: N multiplications for each cell, and accurate in the tails."""

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import mm
from jaxfilter.methods.grids.operators.base import LatticeKernel, Operator
from jaxfilter.methods.grids.operators.lattice import Shape, half_widths, nodes
from jaxfilter.methods.grids.operators.pointwise import Deconvolution, log_samples, underflow, widen


class Dense(Operator):
    """A matrix with a row for each source, so that `masses @ matrix` needs no transpose."""

    _static = ("shape", "angles")

    def __init__(
        self,
        matrix: Array,
        deconvolution: Deconvolution,
        shape: Shape,
        angles: tuple[int, ...] = (),
    ) -> None:
        self.matrix = matrix
        self.deconvolution = deconvolution
        self.shape = shape
        self.angles = angles

    def apply(self, masses: Array) -> tuple[Array, Array]:
        floor = jnp.full((), underflow(), float)
        return self.deconvolution.apply(mm(masses, self.matrix), floor, self.shape, self.angles)


def from_points(
    kernel: LatticeKernel,
    sources: Array,
    shape: Shape,
    wide: bool = False,
    limit: float | None = None,
) -> Dense:
    """The operator from any points, of shape (n, K), onto a lattice."""
    kernel, deconvolution = widen(kernel, wide, limit)
    corner = jnp.asarray(half_widths(shape), float)[:, None]  # so that nodes are whole numbers
    means = mm(kernel.M, sources) + kernel.shift[:, None] + corner
    log_entries = log_samples((nodes(shape) + corner)[:, None, :], means[:, :, None], kernel.cov)
    if kernel.source is not None and kernel.target is not None:
        # Added in the log domain, since exp(ψ) alone overflows.
        log_entries += kernel.source.reshape(-1, 1) + kernel.target.reshape(1, -1)
    return Dense(jnp.exp(log_entries), deconvolution, shape)
