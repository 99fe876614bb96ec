"""Potentials whose form a method can recognise and integrate exactly."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import mm
from jaxfilter.core.pytree import Pytree
from jaxfilter.model import arguments


class LogSumExp(Pytree):
    """The potential ψ(x) = log Σⱼ exp(aⱼ·x + cⱼ).

    With no affine drift it is of Beneš type when every aⱼᵀG aⱼ is the same. `Direct` then has a
    closed form in any dimension, for a prior of samples.

    Args:
        slopes: The aⱼ, of shape (J, n), or (J,) in one dimension.
        offsets: The cⱼ, a scalar or of shape (J,).
    """

    def __init__(self, slopes: Any, offsets: Any = 0.0) -> None:
        slopes = arguments.numbers(slopes, "slopes")
        if slopes.ndim not in (1, 2) or slopes.size == 0:
            raise ValueError(
                f"`slopes` has shape {slopes.shape}. Make it (J, n), or (J,) for n = 1."
            )
        offsets = arguments.numbers(offsets, "offsets")
        if offsets.shape not in ((), (len(slopes),)):
            raise ValueError(f"`offsets` has shape {offsets.shape}. Make it ({len(slopes)},).")
        self.slopes = slopes.reshape(len(slopes), -1)
        self.offsets = offsets + 0 * self.slopes[:, 0]

    def __call__(self, x: Array) -> Array:
        if x.shape != self.slopes.shape[1:]:
            raise ValueError(
                f"`slopes` has shape {self.slopes.shape}. Give it {len(x)} columns, like the state."
            )
        return logsumexp(mm(self.slopes, x) + jnp.asarray(self.offsets))
