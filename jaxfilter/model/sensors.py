"""The observations with additive Gaussian noise that a user can state."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import (
    cholesky,
    squared_distance,
)
from jaxfilter.core.pytree import is_traced
from jaxfilter.model import arguments, noise
from jaxfilter.model.functions import STATE
from jaxfilter.model.observations import Additive


class Sensor(Additive):
    """y = h(x) + N(0, cov).

    Args:
        h: A scalar, an (m, n) matrix, or a function of `(x, t, u)` that returns shape (m,) or a
            scalar. It may return a `Rotation`, which is read as `h(x) * exp(noise)`, or a pytree
            of arrays and rotations. `ys` is then a stack of the same.
        cov: The noise covariance: a constant, a function of `(t, u)`, or `StateDependent`.
        angles: The channels that are angles in radians, whose residuals wrap at ±π.
        dof: Make the noise Student's t with these degrees of freedom, and `cov` its scale matrix.
            Try 4 for a sensor with outliers. Its channels are outliers together.
    """

    _static = ("angles",)
    dof: Any = None  # a field only where it is given

    def __init__(
        self, h: Any, cov: Any, angles: Iterable[int] | int = (), *, dof: Any = None
    ) -> None:
        self.h = arguments.coefficient(h, "h", STATE)
        self.cov = noise.read_cov(noise.unnamed(cov))
        self.angles = arguments.indices(angles, "angles")
        if dof is not None and not (isinstance(dof, float) and dof == math.inf):
            self.dof = arguments.numbers(dof, "dof")
            if self.dof.shape != () or not (is_traced(self.dof) or self.dof > 0):
                raise ValueError(f"`dof` must be one positive number, such as 4, got {dof!r:.60}.")
            if arguments.is_definite(self.cov) is False:
                raise ValueError(
                    "`cov` is singular, but with `dof` every channel needs some noise."
                )

    def exposure(self, gap: Array) -> Array:
        return jnp.ones(())


class Increments(Additive):
    """dy = h(x) dt + dV with Cov(dV) = cov · dt. `ys[k]` is y(times[k]) − y(times[k − 1]).

    Args:
        h: A scalar, an (m, n) matrix, or a function of `(x, t, u)`.
        cov: The covariance rate S of the noise, a constant or a function of `(t, u)`.
        scheme: How grids solve the Zakai equation. `"split"` predicts and then weighs, for any h.
            `"yau-yau"` puts ½ hᵀS⁻¹h inside the kernel, and needs that term plus the Beneš rate
            of the dynamics to be quadratic. Both are of first order in the step. `Direct` is
            exact under either.
    """

    _static = ("angles", "scheme")
    is_integral = True

    def __init__(self, h: Any, cov: Any, scheme: str = "split") -> None:
        if scheme not in ("split", "yau-yau"):
            raise ValueError(f"`scheme` must be 'split' or 'yau-yau', got {scheme!r}.")
        self.h = arguments.coefficient(h, "h", STATE)
        self.cov = arguments.covariance(noise.unnamed(cov), "cov")
        self.angles = ()
        self.scheme = scheme

    def exposure(self, gap: Array) -> Array:
        return jnp.where(gap > 0, gap, 1)

    def energy(self, signals: Array, t: Array, u: Any) -> Array:
        """½ hᵀS⁻¹h, for signals of shape (m, ...)."""
        root = cholesky(self.cov_at(len(signals), t, u))
        return 0.5 * squared_distance(root, signals)
