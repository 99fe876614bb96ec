"""A kernel cut at a threshold on its exponent, stored as one small block for each tile of nodes.

Each tile of targets draws on a window of sources of fixed size. That makes the product a gather
and a batched matmul, which XLA runs far better than a scatter.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.indexing import gather, sum_by_index
from jaxfilter.core.linalg import cholesky, diagonal, inverse_and_log_det, mm, squared_distance
from jaxfilter.core.quadrature import product
from jaxfilter.core.xla import once, with_vector
from jaxfilter.methods.grids.operators import narrow
from jaxfilter.methods.grids.operators.base import LatticeKernel, Operator
from jaxfilter.methods.grids.operators.lattice import Shape, half_widths, nodes
from jaxfilter.methods.grids.operators.pointwise import deviations, log_samples, underflow, widen

LOSSLESS = 20.0  # a threshold past which the dropped mass is lost in rounding


class Tiling(NamedTuple):
    """The static sizes of a tile of targets and of its window of sources, on each axis."""

    tile: Shape
    window: Shape

    def counts(self, shape: Shape) -> Shape:
        """How many tiles cover each axis."""
        return tuple(-(-size // tile) for size, tile in zip(shape, self.tile, strict=True))

    def entries(self, shape: Shape) -> int:
        """How many numbers the operator stores."""
        return math.prod(self.counts(shape) + self.tile + self.window)


def choose_tiling(shape: Shape, stretch: np.ndarray, reach: np.ndarray) -> Tiling:
    """The cheapest tiling, given |M⁻¹| (n, n) and the kernel's reach (n,) among the sources."""

    def tiling(tile: Shape) -> Tiling:
        width = np.minimum(stretch @ (np.array(tile) - 1) + 2 * reach, shape)
        step = 8 if len(shape) == 1 else 1  # a product is twice as fast over whole registers
        width = np.minimum(step * np.ceil((width + 0.1) / step), shape)
        return Tiling(tile, tuple(map(int, width)))

    def cost(choice: Tiling) -> float:
        # Measured on batches: a source's gather costs as much as this many products with it.
        reading = 20 if len(shape) == 1 else 40
        return choice.entries(shape) * (1 + reading / math.prod(choice.tile))

    largest = {1: 128, 2: 20}.get(len(shape), 6)
    sizes = [range(16, largest + 1, 16) if len(shape) == 1 else range(1, largest + 1)] * len(shape)
    return min(map(tiling, itertools.product(*sizes)), key=cost)


def source_reach(
    kernel: LatticeKernel, threshold: float, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `choose_tiling` that serve a stack of concrete kernels."""
    M, cov = np.asarray(kernel.M, float), np.asarray(kernel.cov, float)
    n = M.shape[-1]
    if (
        not (np.isfinite(M).all() and np.isfinite(cov).all())
        or (abs(np.linalg.det(M)) < 1e-9).any()
    ):
        return np.zeros((n, n)), np.full(n, np.inf)
    widened = np.linalg.eigvalsh(cov)[:, 0] < 1.01 * limit
    cov = cov + widened[:, None, None] * narrow.widening() * np.eye(n)
    inverse = np.linalg.inv(M)
    variances = np.einsum("kab,kbc,kac->ka", inverse, cov, inverse)
    return np.abs(inverse).max(0), np.sqrt(2 * threshold * variances.max(0))


class Sparse(Operator):
    """Blocks (tiles, tile, window), and the flat index of each window's sources.

    `dropped` is the share of each source's mass that the threshold cut. The rest of that source's
    entries are scaled up to make up for it. It is None where the loss is below rounding.
    """

    _static = ("shape", "tiling", "threshold")

    def __init__(
        self,
        kernel: LatticeKernel,
        shape: Shape,
        tiling: Tiling,
        threshold: float,
        limit: float,
        wide: bool = False,
    ) -> None:
        self.shape, self.tiling, self.threshold = shape, tiling, threshold
        kernel, deconvolution = widen(kernel, wide, limit)
        self.deconvolution = deconvolution
        corner = jnp.asarray(half_widths(shape), float)[:, None]
        targets, sources = _windows(kernel, shape, tiling)
        self.index = _flat(sources, shape)
        centres = mm(kernel.M, nodes(shape)) + kernel.shift[:, None] + corner
        at = targets.astype(float)[:, :, :, None]
        means = once(jax.vmap(gather, (0, None))(centres, self.index))[:, :, None]
        log_entries = log_samples(at, means, kernel.cov)
        exponent = 0.5 * squared_distance(cholesky(kernel.cov), deviations(at, means))
        on_lattice = (targets < np.array(shape, np.int32)[:, None, None]).all(0)[:, :, None]
        log_entries = jnp.where((exponent <= threshold) & on_lattice, log_entries, -jnp.inf)
        dropped = None
        # A kernel is known to be wide only if its window was fitted to it.
        if not (wide and threshold > LOSSLESS):
            kept = sum_by_index(jnp.exp(log_entries).sum(1), self.index, math.prod(shape))
            # Near the edge a row also loses mass to the outside, which must not be restored.
            reach = jnp.sqrt(2 * threshold * diagonal(kernel.cov))[:, None]
            inner = (jnp.abs(centres - corner) + reach <= corner).all(0)
            dropped = lax.stop_gradient(jnp.where(inner, 1 - kept, 0))
            log_kept = jnp.log(jnp.where(inner & (kept > 0), kept, 1))
            log_entries -= gather(log_kept, self.index)[:, None]
        if kernel.source is not None and kernel.target is not None:
            gauge = kernel.target.reshape(-1)[_flat(targets, shape)][:, :, None]
            log_entries += gather(kernel.source.reshape(-1), self.index)[:, None] + gauge
        self.dropped = dropped
        self.blocks = jnp.exp(log_entries)

    def apply(self, masses: Array) -> tuple[Array, Array]:
        if len(self.shape) == 1:
            # Whole slices, as the first factor, spare a batch of runs two transpositions.
            moved = _by_tile(gather(masses, self.index, _slices), self.blocks)
        else:
            moved = _by_tile(self.blocks, gather(masses, self.index))
            # A gather is twice as fast as the transposition that it stands for.
            moved = gather(moved, self._order()[None])[0]
        moved = once(moved[: masses.size])
        cut = math.exp(-self.threshold)
        # For a high threshold a bound on the peak will do, which saves a pass over the masses.
        peak = lax.stop_gradient(moved).max() if cut > 1e-9 else 0.1
        floor = jnp.maximum(jnp.full((), underflow(), float), cut * peak)
        return self.deconvolution.apply(moved, floor, self.shape)

    def _order(self) -> Array:
        """Where each node is among the tiles."""
        n, counts, tile = len(self.shape), self.tiling.counts(self.shape), self.tiling.tile
        interleaved = [a + offset for a in range(n) for offset in (0, n)]
        padded = jnp.arange(math.prod(counts + tile)).reshape(counts + tile).transpose(interleaved)
        padded = padded.reshape([c * t for c, t in zip(counts, tile, strict=True)])
        return padded[tuple(map(slice, self.shape))].reshape(-1)


def _slices(values: Array, index: Array) -> Array:
    """values[index], where each row of the index is a range."""
    return jax.vmap(lambda row: lax.dynamic_slice(values, (row[0],), row.shape))(index)


def _by_tile(a: Array, b: Array) -> Array:
    """Each tile's block times its window, given in either order, as one flat vector."""
    axes = ((a.ndim - 1,), (b.ndim - 1,)), ((0,), (0,))
    return with_vector(partial(lax.dot_general, dimension_numbers=axes), a, b).reshape(-1)


def _windows(kernel: LatticeKernel, shape: Shape, tiling: Tiling) -> tuple[Array, Array]:
    """Node numbers, axis by axis: targets (n, tiles, tile) and sources (n, tiles, window)."""
    tile, window, size = (np.array(s, np.int32)[:, None] for s in (*tiling, shape))
    first = product(*map(jnp.arange, tiling.counts(shape))) * tile
    centres = first + jnp.asarray((tile - size) / 2, float)
    M, shift = lax.stop_gradient((kernel.M, kernel.shift))
    inverse = jnp.nan_to_num(mm(inverse_and_log_det(M)[0], centres - shift[:, None]))
    # Not quite the nearest, so that the ties of a symmetric window never depend on rounding.
    start = jnp.floor(inverse + jnp.asarray((size - window) / 2 + 0.487, float))
    start = jnp.clip(start, 0, size - window)
    within = [product(*map(jnp.arange, sizes))[:, None, :] for sizes in tiling]
    return first[:, :, None] + within[0], start.astype(first.dtype)[:, :, None] + within[1]


def _flat(index: Array, shape: Shape) -> Array:
    return jnp.ravel_multi_index(tuple(index), shape, mode="clip")
