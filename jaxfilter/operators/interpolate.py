"""Reading a lattice between its nodes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.operators.lattice import Shape


def _locate(coordinate: Array, size: int) -> tuple[Array, Array]:
    """The node below and the fraction of a cell above it, held within the lattice."""
    position = jnp.nan_to_num(coordinate + (size - 1) / 2)
    position = jnp.where(position < 0, 0, jnp.where(position > size - 1, size - 1, position))
    below = jnp.minimum(jnp.floor(lax.stop_gradient(position)), size - 2)
    return below.astype(jnp.int32), position - below


def _line(values: list[Array], t: Array) -> Array:
    return values[0] + t * (values[1] - values[0])


def _cubic(values: list[Array], t: Array) -> Array:
    """Lagrange's cubic, with its bend limited so that it cannot overshoot beside a cliff."""
    a, b, c, d = values
    left, right = a - 2 * b + c, b - 2 * c + d
    bend = ((2 - t) * left + (1 + t) * right) / 3
    bound = lax.stop_gradient(jnp.minimum(2 * jnp.minimum(jnp.abs(left), jnp.abs(right)) + 1, 16))
    return b + t * (c - b) - 0.5 * t * (1 - t) * jnp.clip(bend, -bound, bound)


def _read(
    values: Array, shape: Shape, coordinates: Array, width: int, rule: Callable[..., Array]
) -> Array:
    cells = [_locate(coordinates[a], size) for a, size in enumerate(shape)]
    flat = values.reshape(-1)

    def fold(a: int, offset: Array | int) -> Array:
        if a == len(shape):
            return flat.at[offset].get(mode="promise_in_bounds", wrap_negative_indices=False)
        below, t = cells[a]
        return rule([fold(a + 1, offset * values.shape[a] + below + i) for i in range(width)], t)

    return fold(0, 0)


def linear(values: Array, coordinates: Array) -> Array:
    """Multilinear interpolation at coordinates (n, M). Past the edge it holds the edge's value."""
    return _read(values, values.shape, coordinates, 2, _line)


def cubic(values: Array, coordinates: Array) -> Array:
    """Like `linear`, and exact for the quadratic logarithm of a resolved Gaussian."""
    padded = values
    for a in range(values.ndim):
        ends = [lax.index_in_dim(padded, i, a) for i in (0, 1, 2, -1, -2, -3)]
        before, after = (3 * (p - q) + r for p, q, r in (ends[:3], ends[3:]))
        padded = jnp.concatenate([before, padded, after], a)
    return _read(padded, values.shape, coordinates, 4, _cubic)


def nearest(values: Array, coordinates: Array) -> Array:
    """The value at the nearest node."""
    cells = (_locate(coordinates[a], size) for a, size in enumerate(values.shape))
    index = tuple(below + (t > 0.5) for below, t in cells)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
