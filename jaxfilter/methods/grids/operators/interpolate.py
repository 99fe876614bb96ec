"""Interpolation between the nodes of a lattice."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.methods.grids.operators.lattice import Shape


def _position(coordinate: Array, size: int) -> Array:
    """The distance from the first node, held within the lattice."""
    position = coordinate + (size - 1) / 2
    return jnp.where(position >= 0, jnp.where(position > size - 1, size - 1, position), 0)


def _line(values: list[Array], t: Array) -> Array:
    return values[0] + t * (values[1] - values[0])


def _cubic(values: list[Array], t: Array) -> Array:
    """Lagrange's cubic, with its curvature limited so that it cannot overshoot beside a jump."""
    a, b, c, d = values
    left, right = a - 2 * b + c, b - 2 * c + d
    curvature = ((2 - t) * left + (1 + t) * right) / 3
    bound = lax.stop_gradient(jnp.minimum(2 * jnp.minimum(jnp.abs(left), jnp.abs(right)) + 1, 16))
    # The derivative of `clip` tests for equality, which fails where XLA computes its argument again
    # with other rounding.
    curvature = jnp.where(jnp.abs(curvature) > bound, jnp.sign(curvature) * bound, curvature)
    return b + t * (c - b) - 0.5 * t * (1 - t) * curvature


def _interpolate(
    values: Array, shape: Shape, coordinates: Array, width: int, rule: Callable[..., Array]
) -> Array:
    """Apply a rule of `width` nodes along each axis, from values padded to make that possible."""
    n, cells = len(shape), tuple(size - 1 for size in shape)
    # Each cell's row holds its nodes' values and its own position. XLA computes a floor again in
    # each fusion, with other rounding, so a fraction taken apart from the values can be of the
    # next cell.
    columns = [
        lax.slice(values, corner, [c + size for c, size in zip(corner, cells, strict=True)])
        for corner in np.ndindex((width,) * n)
    ]
    columns += [lax.broadcasted_iota(values.dtype, cells, a) for a in range(n)]
    table = jnp.stack(columns, -1).reshape(-1, len(columns))
    positions = [_position(coordinates[a], size) for a, size in enumerate(shape)]
    index = jnp.ravel_multi_index(tuple(p.astype(jnp.int32) for p in positions), cells, "clip")
    rows = table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False).T
    parts = rows[:-n].reshape((width,) * n + (-1,))
    for a in range(n):
        fraction = positions[a] - lax.stop_gradient(rows[a - n])
        parts = rule(list(parts), jnp.broadcast_to(fraction, parts.shape[1:]))
    return parts


def linear(values: Array, coordinates: Array) -> Array:
    """Multilinear interpolation at coordinates (n, M). Past the edge it holds the edge's value."""
    return _interpolate(values, values.shape, coordinates, 2, _line)


def cubic(values: Array, coordinates: Array) -> Array:
    """Like `linear`, and exact for the quadratic logarithm of a resolved Gaussian."""
    padded = values
    for a in range(values.ndim):
        ends = [lax.index_in_dim(padded, i, a) for i in (0, 1, 2, -1, -2, -3)]
        before, after = (3 * (p - q) + r for p, q, r in (ends[:3], ends[3:]))
        padded = jnp.concatenate([before, padded, after], a)
    return _interpolate(padded, values.shape, coordinates, 4, _cubic)


def weights_at(coordinates: Array, shape: Shape) -> Array:
    """The nodes' weights (N,) in quadratic interpolation at one point's coordinates (n,)."""
    weights = jnp.ones(())
    for coordinate, size in zip(coordinates, shape, strict=True):
        position = _position(coordinate, size)
        middle = jnp.clip(jnp.round(position), 1, size - 2)
        t, offsets = position - middle, jnp.arange(size, dtype=float) - middle
        side = jnp.where(jnp.abs(offsets) == 1, t * (t + offsets) / 2, 0)
        weights = jnp.outer(weights, jnp.where(offsets == 0, 1 - t**2, side)).reshape(-1)
    return weights


def nearest(values: Array, coordinates: Array) -> Array:
    """The value at the nearest node."""
    index = tuple(
        (_position(coordinates[a], size) + 0.5).astype(jnp.int32)
        for a, size in enumerate(values.shape)
    )
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
