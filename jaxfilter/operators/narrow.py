"""Gaussians too narrow to sample: widen them, sample that, and sharpen the result.

A sampled Gaussian under about 0.7 cells has the wrong mass and variance. Widened by a fixed
variance it samples well, and the widening is then undone by the inverse of its own convolution
on the lattice. The two steps are exact for a kernel of width zero on a node, and elsewhere they
interpolate with Gaussian splines: local, and right in every moment of a resolved density.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import by_precision, eps
from jaxfilter.operators.lattice import Shape, contract


def limit() -> float:
    """The variance, in cells², under which a Gaussian is narrow."""
    return by_precision(0.49, 1.1)


def widening() -> float:
    """The variance that is added. More would alias less, and magnify rounding more."""
    return by_precision(0.7, 1.3)


def noise(masses: Array) -> Array:
    """The level of the ripple and the rounding in sharpened masses."""
    return jnp.maximum(-masses.min(), 4 * eps() * masses.max())


@cache
def _taps(variance: float, smallest: float) -> np.ndarray:
    offsets = np.fft.fftfreq(1024, 1 / 1024)
    sampled = np.exp(-0.5 * offsets**2 / variance) / np.sqrt(2 * np.pi * variance)
    taps = np.fft.ifft(1 / np.fft.fft(sampled)).real
    reach = int(np.argmax(np.abs(taps) < smallest))
    return np.concatenate([taps[reach:0:-1], taps[: reach + 1]])


def _weights(offsets: Array, log_ratio: Array | float) -> Array:
    taps = jnp.asarray(_taps(widening(), by_precision(3e-8, 1e-12)), float)
    reach = len(taps) // 2
    value = taps[jnp.clip(offsets + reach, 0, 2 * reach)] * jnp.exp(jnp.clip(log_ratio, -60, 60))
    return jnp.where(jnp.abs(offsets) <= reach, value, 0)


def sharpening_matrix(size: int, gauge: Array | None = None) -> Array:
    """The inverse of the widening along one axis, for masses that carry a factor exp(gauge)."""
    index = jnp.arange(size)
    log_ratio = 0.0 if gauge is None else gauge[None, :] - gauge[:, None]
    return _weights(index[None, :] - index[:, None], log_ratio)


def sharpen(masses: Array, shape: Shape, gauges: list[Array] | None = None) -> Array:
    """Undo the widening along every axis of flat masses."""
    values = masses.reshape(shape)
    reach = len(_taps(widening(), by_precision(3e-8, 1e-12))) // 2
    for a, size in enumerate(shape):
        gauge = None if gauges is None else gauges[a]
        if size <= 4 * reach:
            values = contract(values, sharpening_matrix(size, gauge), a)
            continue
        index = jnp.arange(size)[:, None]
        wanted = index + jnp.arange(-reach, reach + 1)[None, :]
        source = jnp.clip(wanted, 0, size - 1)
        log_ratio = 0.0 if gauge is None else gauge[:, None] - gauge[source]
        weights = jnp.where(wanted == source, _weights(wanted - index, log_ratio), 0)
        windows = jnp.moveaxis(values, a, -1)[..., source]
        values = jnp.moveaxis((windows * jnp.broadcast_to(weights, windows.shape)).sum(-1), -1, a)
    return values.reshape(-1)
