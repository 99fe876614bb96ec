"""Gaussians too narrow to sample: widen them, sample that, and sharpen the result.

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

    In float64 a line has points to spare, and sharpening gains digits. Elsewhere a posterior is
    often near the size of a cell itself, and a positive kernel is the safer of the two.
    """
    return by_precision(0.49, 1.1 if n == 1 else 0.49)


def widening() -> float:
    """The variance that is added. More would alias less, and magnify rounding more."""
    return by_precision(0.7, 1.3)


def noise(masses: Array) -> Array:
    """The level of ripple and rounding at each node of sharpened masses, in the lattice's shape.

    Both spread only as far as the sharpening weights do.
    """
    level = lax.stop_gradient(jnp.maximum(-masses, eps() / 2 * masses))
    for a in range(masses.ndim):
        window = tuple(2 * _reach() + 1 if b == a else 1 for b in range(masses.ndim))
        level = lax.reduce_window(level, -np.inf, lax.max, window, (1,) * masses.ndim, "SAME")
    return level


def _reach(gauged: bool = False) -> int:
    """How many cells it takes the sharpening weights to fall below rounding. A gauge slows that."""
    return math.ceil(2 * widening() * by_precision(34 if gauged else 17, 27))


@cache
def _inverse(size: int, variance: float) -> np.ndarray:
    # Of the finite matrix: the inverse on an endless line, cut off, is unstable at the ends.
    offsets = np.arange(size)[:, None] - np.arange(size)[None, :]
    return np.linalg.inv(np.exp(-0.5 * offsets**2 / variance) / np.sqrt(2 * np.pi * variance))


def _weights(size: int, source: Array, target: Array, gauge: Array | None) -> Array:
    """Entries of the inverse, which repeats itself between its two ends."""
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


def sharpening_matrix(size: int, gauge: Array | None = None) -> Array:
    """The inverse of the widening along one axis, for masses that carry a factor exp(gauge)."""
    index = jnp.arange(size)
    return _weights(size, index[:, None], index[None, :], gauge)


def sharpen(masses: Array, shape: Shape, gauges: list[Array] | None = None) -> Array:
    """Undo the widening along every axis of flat masses."""
    values, reach = masses.reshape(shape), _reach(gauges is not None)
    for a, size in enumerate(shape):
        gauge = None if gauges is None else gauges[a]
        if size <= 6 * reach:
            values = contract(values, sharpening_matrix(size, gauge), a)
            continue
        target = jnp.arange(size)[:, None]
        source = target + jnp.arange(-reach, reach + 1)[None, :]
        windows = jnp.moveaxis(values, a, -1)[..., jnp.clip(source, 0, size - 1)]
        weights = jnp.broadcast_to(_weights(size, source, target, gauge), windows.shape)
        values = jnp.moveaxis((windows * weights).sum(-1), -1, a)
    return values.reshape(-1)
