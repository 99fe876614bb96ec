"""The examples of the papers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfilter.catalog.linear import rotation
from jaxfilter.catalog.nonlinear import benes_tanh
from jaxfilter.catalog.sensors import bearing_sensor
from jaxfilter.core.linalg import safe_log
from jaxfilter.model import arguments
from jaxfilter.model.dynamics import Affine, Benes
from jaxfilter.model.model import Model
from jaxfilter.model.priors import Density, Gaussian
from jaxfilter.model.sensors import Increments, Sensor


def _growth(t: Array) -> Array:
    return t / 40


def _spiral(x: Array) -> Array:
    return x[0] * jnp.stack([jnp.sin(x[0]), jnp.cos(x[0])])


def chen_luo_yau(mean: Any = 0.1, cov: Any = 0.1, scheme: str = "split") -> Model:
    """Example (79) of Chen, Luo and Yau: dx = (t/40) x dt + dW, dy = x (sin x, cos x) dt + dV.

    The prior is N(mean, cov). The paper steps by 0.01 up to t = 10, by when paths reach ±30.
    """
    return Model(Gaussian(mean, cov), Affine(_growth, 1.0), Increments(_spiral, 1.0, scheme))


def falling_body(gravity: Any = 9.81, diffusion: Any = 1.0, cov: Any = 1.0) -> Model:
    """Equation (5) of Chen, Luo and Yau, from the prior N(0, I).

    The state is (position, velocity), noise drives only the velocity, and dy = position dt + dV.
    """
    dynamics = Affine([[0.0, 1.0], [0.0, 0.0]], [0.0, diffusion], [0.0, gravity])
    return Model(Gaussian([0.0, 0.0], 1.0), dynamics, Increments([[1.0, 0.0]], cov))


def _slope_angle(x: Array) -> Array:
    """atan(x₂ / x₁), finite on the axis x₁ = 0 too."""
    return jnp.arctan2(jnp.where(x[0] < 0, -x[1], x[1]), jnp.where((x == 0).all(), 1, abs(x[0])))


def bearings_only(mean: Any = (5.0, 5.0), cov: Any = 4.0, four_quadrant: bool = False) -> Model:
    """Balaji's example: a rotation at π/30 with G = I, seen as atan(x₂/x₁) + N(0, (π/30)²).

    The prior is N(mean, cov). The paper steps by 0.5 up to t = 60, on 51² points over [−25, 25]².
    Its angle cannot tell x from −x. With `four_quadrant` it is the whole bearing, which can.
    """
    noise = (np.pi / 30) ** 2
    sensor = bearing_sensor(noise) if four_quadrant else Sensor(_slope_angle, noise)
    return Model(Gaussian(mean, cov), rotation(np.pi / 30), sensor)


def _quadratic(curvature: float, slope: float, x: Array) -> Array:
    return curvature * x[0] ** 2 / 2 + slope * x[0]


def benes_example(number: int) -> tuple[Benes, float]:
    """The dynamics and the starting point of example 1, 2 or 3 in Balaji's report on Beneš drift.

    The drifts are −0.5 x with G = 10, 1.2 − 0.2 x with G = 20, and tanh x with G = 1.
    """
    if number == 1:
        return Benes(Partial(_quadratic, -0.5 / 10, 0.0), 10.0), 45.0
    if number == 2:
        return Benes(Partial(_quadratic, -0.2 / 20, 1.2 / 20), 20.0), 35.0
    if number == 3:
        return benes_tanh(), 10.0
    raise ValueError(f"`number` must be 1, 2 or 3, got {number!r}.")


def _tent(lower: Array, upper: Array, x: Array) -> Array:
    return safe_log(jnp.minimum(x - lower, upper - x)).sum()


def triangular(lower: Any = 0.0, upper: Any = 1.0) -> Density:
    """The prior of Liang, Yau and Yau: a symmetric triangle on each axis of a box."""
    lower, upper = arguments.box(lower, upper)
    return Density(Partial(_tent, lower, upper), lower, upper)
