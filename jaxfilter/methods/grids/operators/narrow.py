"""Gaussians too narrow to sample: widen them, sample that, and deconvolve the result.

A sampled Gaussian under about 0.7 cells has the wrong mass and variance. Widened by a fixed
variance it samples well, and the widening is then undone by the inverse of its own convolution
on the lattice. The two steps are exact for a kernel of width zero on a node, and elsewhere they
interpolate with Gaussian splines: local, and right in every moment of a resolved density.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import by_precision, eps
from jaxfilter.methods.grids.operators.lattice import Shape, contract


def limit(n: int) -> float:
    """The variance, in cells², under which a Gaussian in n dimensions is narrow.

    In float64 a 1-D grid has points to spare, and deconvolution gains digits. Elsewhere a posterior
    is often near the size of a cell itself, and a positive kernel is the safer of the two.
    """
    return by_precision(0.49, 1.1 if n == 1 else 0.49)


def widening() -> float:
    """The variance that is added. More would alias less, and magnify rounding more."""
    return by_precision(0.7, 1.3)


def noise_floor(masses: Array, angles: tuple[int, ...] = ()) -> Array:
    """The level (N,) of ringing and rounding in deconvolved masses that have the lattice's shape.

    Both spread only as far as the deconvolution's weights do.
    """
    level = lax.stop_gradient(jnp.maximum(-masses, eps() / 2 * masses))
    for a, size in enumerate(masses.shape):
        window = tuple(2 * _reach() + 1 if b == a else 1 for b in range(masses.ndim))
        # Ringing wraps around a periodic axis, so half a period is repeated beyond each end.
        margin = size // 2 if a in angles else 0
        if margin:
            level = jnp.pad(level, [(margin * (b == a),) * 2 for b in range(masses.ndim)], "wrap")
        level = lax.reduce_window(level, -np.inf, lax.max, window, (1,) * masses.ndim, "SAME")
        level = lax.slice_in_dim(level, margin, margin + size, axis=a)
    return level.ravel()


def _reach(gauged: bool = False) -> int:
    """The cells over which the deconvolution's weights fall below rounding: more under a gauge."""
    return math.ceil(2 * widening() * by_precision(34 if gauged else 17, 27))


@cache
def _inverse(size: int, variance: float) -> np.ndarray:
    # Of the finite matrix: the inverse on an infinite axis, truncated, is unstable at the ends.
    offsets = np.arange(size)[:, None] - np.arange(size)[None, :]
    return np.linalg.inv(np.exp(-0.5 * offsets**2 / variance) / np.sqrt(2 * np.pi * variance))


@cache
def _circulant_inverse(size: int, variance: float) -> np.ndarray:
    offsets = np.arange(size)[:, None] - np.arange(size)[None, :]
    images = offsets[None] + size * np.arange(-8, 9)[:, None, None]
    widening = np.exp(-0.5 * images**2 / variance).sum(0)
    inverse = np.linalg.inv(widening / widening[0].sum())
    # Far entries are the inversion's own rounding, and would fill the tails.
    return np.where(np.abs(inverse) > 1e-14, inverse, 0)


def _weights(size: int, source: Array, target: Array, gauge: Array | None) -> Array:
    """Entries of the inverse, read from a smaller one, as it is Toeplitz away from its ends."""
    reach = _reach(gauge is not None)
    short = min(size, 4 * reach + 1)
    row = target - jnp.clip(target - 2 * reach, 0, size - short)
    inverse = jnp.asarray(_inverse(short, widening()), float)
    weights = inverse[row, jnp.clip(row + source - target, 0, short - 1)]
    if gauge is not None:
        weights *= jnp.exp(jnp.clip(gauge[target] - gauge[jnp.clip(source, 0, size - 1)], -60, 60))
    return jnp.where(
        (jnp.abs(source - target) <= reach) & (source >= 0) & (source < size), weights, 0
    )


def deconvolution_matrix(size: int, gauge: Array | None = None, periodic: bool = False) -> Array:
    """The inverse of the widening along one axis, for masses that carry a factor exp(gauge)."""
    if periodic:
        return jnp.asarray(_circulant_inverse(size, widening()), float)
    index = jnp.arange(size)
    return _weights(size, index[:, None], index[None, :], gauge)


def deconvolve(
    masses: Array, shape: Shape, angles: tuple[int, ...] = (), gauges: list[Array] | None = None
) -> Array:
    """Undo the widening along every axis of flat masses."""
    values, reach = masses.reshape(shape), _reach(gauges is not None)
    for a, size in enumerate(shape):
        gauge = None if gauges is None else gauges[a]
        if angles or size <= 6 * reach:
            values = contract(values, deconvolution_matrix(size, gauge, a in angles), a)
            continue
        target = jnp.arange(size)[:, None]
        source = target + jnp.arange(-reach, reach + 1)[None, :]
        windows = jnp.moveaxis(values, a, -1)[..., jnp.clip(source, 0, size - 1)]
        weights = jnp.broadcast_to(_weights(size, source, target, gauge), windows.shape)
        values = jnp.moveaxis((windows * weights).sum(-1), -1, a)
    return values.reshape(-1)
