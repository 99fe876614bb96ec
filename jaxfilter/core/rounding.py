"""The rounding error of a function, estimated from its values at neighbouring points.

The idea is that of Moré and Wild, "Estimating computational noise" (2011).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import mm, real

LENGTHS = 4.0 ** np.arange(-6, 2)  # of the differences, in units of the given scale
AGREEMENT = 0.1  # the relative error within which a difference confirms the derivative


def slope_and_value(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The Jacobian (m, n) and the value. Where JAX has no forward derivative, the slope is zero."""
    try:
        return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    except (ValueError, TypeError, NotImplementedError):  # JAX's ways to say that there is none
        value = function(x)
        return jnp.zeros((len(value), len(x))), value


def rounding_error(
    function: Callable[[Array], Array], x: Array, slope: Array, scale: Array
) -> Array:
    """The size (m,) of the rounding errors of a function near x, whose Jacobian there is `slope`.

    Rounding makes short differences disagree with the derivative, and curvature or a jump makes
    long ones disagree. So the differences count only up to the shortest that agrees. None counts
    for more than the derivative predicts, so a quantiser, whose slope is zero, has no error.
    """
    lengths = LENGTHS.astype(real())
    # No pattern of equal weights, along which the slopes of x₀ − x₁ would cancel.
    direction = np.cos(1.0 + np.arange(len(x)) ** 2)
    steps = scale[:, None] * np.outer(direction / np.abs(direction) ** 0.75, lengths).astype(real())
    points = x[:, None] + jnp.concatenate([steps, -steps, 0 * steps[:, :1]], 1)
    values = jax.vmap(function, 1, 1)(points)
    predicted = mm(slope, points[:, :-1] - x[:, None])
    up, down = jnp.split(values[:, :-1] - values[:, -1:] - predicted, 2, 1)
    # Curvature cancels in the central difference, and a jump or a kink at x spares one side.
    errors = jnp.minimum(jnp.abs(up - down), 2 * jnp.minimum(jnp.abs(up), jnp.abs(down)))
    predicted = predicted[:, : len(lengths)] - predicted[:, len(lengths) :]
    agrees = errors < AGREEMENT * jnp.abs(predicted)
    shortest = jnp.where(agrees, lengths[None], jnp.inf).min(1, keepdims=True)
    counted = (lengths[None] <= shortest) & jnp.isfinite(errors)
    return jnp.where(counted, jnp.minimum(errors, jnp.abs(predicted)), 0).max(1)
