"""Where a function of one number is discontinuous, found from its values alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import eps, safe_divide

CELLS = 8  # into which each round divides its interval
ROUNDS = 5
CONTRAST = 50.0  # of a jump with the changes beside it, which a kink or a pole does not reach

Curve = Callable[[Array], Array]  # from a scalar to a vector (m,)


class Window(NamedTuple):
    """A short interval, by its start and its width."""

    start: Array
    width: Array


def _values_in(curve: Curve, window: Window) -> Array:
    """The values (CELLS + 3, m) at the ends of the window's cells, and of one more on each side."""
    ends = jnp.asarray(np.arange(-1, CELLS + 2) / CELLS, float)
    return jax.vmap(curve)(window.start + window.width * ends)


def roughest_window(curve: Curve) -> tuple[Window, Array]:
    """A window in [0, 1] that holds a jump if there is one, and the values over [0, 1]."""

    def zoom(window: Window, _: None) -> tuple[Window, tuple[Window, Array]]:
        values = _values_in(curve, window)
        changes = jnp.diff(values, axis=0)
        excess = jnp.abs(changes[1:-1] - (changes[:-2] + changes[2:]) / 2)
        scale = jnp.abs(changes).max(0) + 100 * eps() * jnp.abs(values).max(0)
        cell = jnp.argmax(jnp.nan_to_num(safe_divide(excess, scale[None])).max(1))
        width = window.width / CELLS
        return Window(window.start + cell.astype(float) * width, width), (window, values)

    windows, values = lax.scan(zoom, Window(jnp.zeros(()), jnp.ones(())), length=ROUNDS)[1]
    return Window(windows.start[-1], windows.width[-1]), values[0]


def jump_in(curve: Curve, window: Window, contrast: Array | float) -> Array:
    """The size (m,) of a jump in a window, or zero. A full turn of an angle is none."""
    changes = jnp.abs(jnp.diff(_values_in(curve, window), axis=0))
    size = changes[1:-1].max(0)
    is_alone = (contrast * changes < size[None]).sum(0) == CELLS + 1
    return jnp.where(is_alone & (jnp.abs(size - 2 * np.pi) > 0.01), size, 0)
