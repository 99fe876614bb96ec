"""Components that live on a circle."""

import jax.numpy as jnp
import numpy as np
from jax import Array

# 2π in two parts, the first with so few digits that its multiples are exact in float32.
TURN = (6.28125, 2 * np.pi - 6.28125)


def wrapped(angles: Array) -> Array:
    """The same angles, in (−π, π]."""
    turns = jnp.ceil(angles / (2 * np.pi) - 0.5)
    return angles - TURN[0] * turns - TURN[1] * turns


def is_angle(size: int, angles: tuple[int, ...]) -> np.ndarray:
    """A mask of shape (size,)."""
    return np.isin(np.arange(size), angles)


def wrap(values: Array, angles: tuple[int, ...], axis: int = 0) -> Array:
    """Wrap the entries `angles` along an axis, and leave the rest."""
    if not angles:
        return values
    shape = [1] * values.ndim
    shape[axis] = -1
    return jnp.where(is_angle(values.shape[axis], angles).reshape(shape), wrapped(values), values)
