"""Beneš families, whose kernels are exact, and diffusions that need substeps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jax.tree_util import Partial

from jaxfilter.core.pytree import is_traced
from jaxfilter.model import arguments
from jaxfilter.model.dynamics import SDE, Benes
from jaxfilter.model.potentials import LogSumExp


def benes_tanh(slope: Any = 1.0, diffusion: Any = 1.0, shift: Any = 0.0) -> Benes:
    """The drift G a tanh(a·x + shift), for a `slope` a that is a scalar or of shape (n,)."""
    slope = arguments.numbers(slope, "slope").reshape(-1)
    return Benes(LogSumExp([slope, -slope], [shift, -shift]), diffusion)


def benes_log_sum_exp(slopes: Any, diffusion: Any = 1.0, offsets: Any = 0.0) -> Benes:
    """A drift that settles on one of the velocities G aⱼ, for `slopes` aⱼ of shape (J, n).

    Every aⱼᵀG aⱼ must be the same. The potential is `LogSumExp(slopes, offsets)`.
    """
    return Benes(LogSumExp(slopes, offsets), diffusion)


def _erf_potential(skew: Array, scale: Array, x: Array) -> Array:
    z = scale * x[0]
    # This is 1 + skew · erf z, without its cancellation in the lighter tail.
    return z**2 / 2 + jnp.log(((1 + skew) * erfc(-z) + (1 - skew) * erfc(z)) / 2)


def benes_erf(skew: Any, scale: Any = 1.0, diffusion: Any = 1.0) -> Benes:
    """An unstable, lopsided scalar drift: ψ = z²/2 + log(1 + skew · erf z), z = scale · x.

    `skew` lies strictly between −1 and 1.
    """
    skew = arguments.numbers(skew, "skew")
    if not is_traced(skew) and not np.all(np.abs(skew) < 1):
        raise ValueError(f"`skew` must lie strictly between -1 and 1, got {skew}.")
    return Benes(Partial(_erf_potential, skew, arguments.numbers(scale, "scale")), diffusion)


def _double_well(rate: Array, well: Array, x: Array) -> Array:
    return rate * x * (well**2 - x**2)


def double_well(
    rate: Any = 1.0, diffusion: Any = 1.0, well: Any = 1.0, substeps: int | None = None
) -> SDE:
    """dx = rate · x (well² − x²) dt + dW, whose stable points are ±well."""
    numbers = arguments.numbers(rate, "rate"), arguments.numbers(well, "well")
    return SDE(Partial(_double_well, *numbers), diffusion, substeps)


def _pendulum(gravity: Array, damping: Array, x: Array) -> Array:
    return jnp.stack([x[1], -gravity * jnp.sin(x[0]) - damping * x[1]])


def pendulum(
    gravity: Any = 9.81, diffusion: Any = 1.0, damping: Any = 0.0, substeps: int | None = None
) -> SDE:
    """The state (angle, rate), with d rate = −(gravity · sin angle + damping · rate) dt + dW.

    `gravity` is the acceleration of free fall over the pendulum's length.
    """
    numbers = arguments.numbers(gravity, "gravity"), arguments.numbers(damping, "damping")
    return SDE(Partial(_pendulum, *numbers), [0.0, diffusion], substeps)


def _turn(x: Array) -> Array:
    return jnp.stack([x[1], -x[4] * x[3], x[3], x[4] * x[1], jnp.zeros_like(x[4])])


def unknown_turn(
    diffusion: Any = 1.0, turn_diffusion: Any = 1.0, substeps: int | None = None
) -> SDE:
    """A coordinated turn whose rate is a random walk (B.20), with the state (x, vx, y, vy, ω)."""
    return SDE(_turn, [0.0, diffusion, 0.0, diffusion, turn_diffusion], substeps)
