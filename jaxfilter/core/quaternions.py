"""Unit quaternions (x, y, z, w) along a last axis, in NumPy or in JAX as the arguments are.

Every derivative is finite at the identity and at a half turn.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.pytree import namespace
from jaxfilter.core.xla import once


def _formula(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that JAX traces once for each shape, and whose result XLA stores.

    Its operation has a name which says that its branches join, so the search for jumps in a
    model's functions does not look inside it.
    """

    @jax.jit
    def smooth_on_rotations(*arrays: Any) -> Any:
        return once(function(*arrays))

    @wraps(function)
    def call(*arrays: Any) -> Any:
        return (function if namespace(*arrays) is np else smooth_on_rotations)(*arrays)

    return call


def _entries(*arrays: Any) -> tuple[Any, ...]:
    """The namespace, and then the entries along each array's last axis, broadcast together."""
    xp = namespace(*arrays)
    shape = np.broadcast_shapes(*(a.shape[:-1] for a in arrays))
    spread = (xp.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays)
    return xp, *(a[..., k] for a in spread for k in range(a.shape[-1]))


def _square(v: Any) -> Any:
    return (v * v).sum(-1, keepdims=True)


def _is_tiny(square: Any) -> Any:
    """Where three terms of a series in this square are exact to rounding."""
    return square < np.finfo(square.dtype).eps ** (1 / 3)


def normalised(q: Any) -> Any:
    """q / |q|."""
    return q / namespace(q).sqrt(_square(q))


def conjugate(q: Any) -> Any:
    """The inverse rotation."""
    return namespace(q).concatenate([-q[..., :3], q[..., 3:]], -1)


def positive(q: Any) -> Any:
    """The one of q and −q whose w is not negative."""
    return namespace(q).where(q[..., 3:] < 0, -q, q)


@_formula
def product(p: Any, q: Any) -> Any:
    """Hamilton's product, which rotates by q and then by p."""
    xp, a, b, c, d, x, y, z, w = _entries(p, q)
    vector = d * x + a * w + (b * z - c * y), d * y + b * w + (c * x - a * z)
    rest = d * z + c * w + (a * y - b * x), d * w - (a * x + b * y + c * z)
    return xp.stack([*vector, *rest], -1)


@_formula
def rotate(q: Any, v: Any) -> Any:
    """v + w t + q × t, for t = 2 q × v."""
    xp, x, y, z, w, a, b, c = _entries(q, v)
    i, j, k = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    changes = w * i + (y * k - z * j), w * j + (z * i - x * k), w * k + (x * j - y * i)
    return xp.stack([a + changes[0], b + changes[1], c + changes[2]], -1)


@_formula
def exp(v: Any) -> Any:
    """The rotation by |v| radians about v."""
    xp, square = namespace(v), _square(v) / 4
    tiny = _is_tiny(square)
    half = xp.sqrt(xp.where(tiny, 1, square))
    ratio = xp.where(tiny, 1 - square / 6 * (1 - square / 20), xp.sin(half) / half)
    w = xp.where(tiny, 1 - square / 2 * (1 - square / 12), xp.cos(half))
    return xp.concatenate([v * (ratio / 2), w], -1)


@_formula
def log(q: Any) -> Any:
    """The rotation vector, of length at most π."""
    xp, q = namespace(q), positive(q)
    v, w = q[..., :3], q[..., 3:]
    tiny = _is_tiny(square := _square(v))
    sine = xp.sqrt(xp.where(tiny, 1, square))
    ratio = xp.where(tiny, 1 + square / 6 * (1 + 9 * square / 20), xp.arctan2(sine, w) / sine)
    return v * (2 * ratio)


@_formula
def right_jacobian(v: Any) -> Any:
    """The J (3, 3) for which exp(v + e) = exp(v) exp(J e), to first order in e."""
    square = (v * v).sum()
    tiny = _is_tiny(square)
    angle = jnp.sqrt(jnp.where(tiny, 1, square))
    first = jnp.where(tiny, 1 / 2 - square / 24, 2 * (jnp.sin(angle / 2) / angle) ** 2)
    second = jnp.where(tiny, 1 / 6 - square / 120, (angle - jnp.sin(angle)) / angle**3)
    return _about(v, 1 - second * square, -first, second)


def _about(v: Any, a: Any, b: Any, c: Any) -> Any:
    """a I + b [v]× + c v vᵀ, of shape (3, 3)."""
    turns = np.cross(np.eye(3)[None], np.eye(3)[:, None]).astype(v.dtype)
    cross = v[0] * turns[0] + v[1] * turns[1] + v[2] * turns[2]
    return a * np.eye(3, dtype=v.dtype) + b * cross + c * v[:, None] * v[None]


@_formula
def to_rodrigues(q: Any) -> Any:
    """Four times the modified Rodrigues parameters, which near zero are the rotation vector.

    They need no trigonometry, and are smooth and of length at most 4 for every rotation.
    """
    q = positive(q)
    return q[..., :3] * (4 / (1 + q[..., 3:]))


@_formula
def from_rodrigues(p: Any) -> Any:
    """The inverse of `to_rodrigues`."""
    square = _square(p) / 16
    return namespace(p).concatenate([p / 2, 1 - square], -1) / (1 + square)


@_formula
def rodrigues_jacobian(p: Any) -> Any:
    """The derivative (3, 3) of those parameters of q exp(e), in e at zero."""
    return _about(p, 1 - (p * p).sum() / 16, 1 / 2, 1 / 8)


def to_matrix(q: Any) -> Any:
    """The rotation matrices (..., 3, 3)."""
    xp = namespace(q)
    return xp.swapaxes(rotate(q[..., None, :], xp.eye(3, dtype=q.dtype)), -1, -2)


@_formula
def from_matrix(R: Any) -> Any:
    """Shepperd's method: the row of 4 q qᵀ with the largest diagonal entry, normalised."""
    xp, xx, xy, xz, yx, yy, yz, zx, zy, zz = _entries(R.reshape(*R.shape[:-2], 9))
    rows = [
        [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
        [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
        [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
        [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
    ]
    best = xp.argmax(xp.stack([rows[k][k] for k in range(4)], -1), -1)
    outer = xp.stack([xp.stack(row, -1) for row in rows], -2)
    return normalised(xp.take_along_axis(outer, best[..., None, None], -2)[..., 0, :])


def to_euler(q: Any, axes: list[int], zero_first: bool) -> Any:
    """The angles about three fixed axes in turn, as in Bernardes and Viollet (2022).

    In gimbal lock the last angle is zero, or the first if `zero_first`.
    """
    (xp, *v, w), (i, j, last) = _entries(q), axes
    k = 3 - i - j
    sign = (i - j) * (j - k) * (k - i) // 2
    a, b, c, d = w, v[i], v[j], sign * v[k]
    if last != i:
        a, b, c, d = a - c, b + d, c + a, d - b

    def polar(x: Any, y: Any) -> tuple[Any, Any, Any]:
        locked = x * x + y * y < (4 * np.finfo(q.dtype).eps) ** 2
        x = xp.where(locked, 1, x)
        return xp.where(locked, 0, xp.sqrt(x * x + y * y)), xp.arctan2(y, x), locked

    (cosine, total, no_total), (sine, spread, no_spread) = polar(a, b), polar(c, d)
    side = 1 if zero_first else -1
    total = xp.where(no_total, side * spread, total)
    spread = xp.where(no_spread, side * total, spread)
    first, middle, third = total - spread, 2 * xp.arctan2(sine, cosine), total + spread
    if last != i:
        middle, third = middle - np.pi / 2, sign * third
    first, third = (e - 2 * np.pi * xp.round(e / (2 * np.pi)) for e in (first, third))
    return xp.stack([first, middle, third], -1)
