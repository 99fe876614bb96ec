"""Robots that have a heading, and targets that manoeuvre."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.catalog.linear import coordinated_turn
from jaxfilter.catalog.sensors import positive_scalar
from jaxfilter.model import arguments
from jaxfilter.model.dynamics import Discrete
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Observation
from jaxfilter.model.priors import Prior
from jaxfilter.model.switching import Switching


def _drive(x: Array, t: Array, u: Any) -> Array:
    odometry = jnp.asarray(u, float)
    if len(x) < 3 or odometry.ndim != 1 or len(odometry) < 2:
        raise ValueError(
            "`unicycle` needs a state that begins (x, y, heading) and rows of `inputs` that begin "
            f"(distance, turn), got the shapes {x.shape} and {odometry.shape}."
        )
    distance, turn = odometry[0], odometry[1]
    # A series near zero, where the quotient's derivatives would lose their digits.
    small = jnp.abs(turn) < 0.1
    half = jnp.where(small, 1, turn / 2)
    chord = distance * jnp.where(small, 1 - turn**2 / 24 + turn**4 / 1920, jnp.sin(half) / half)
    course = x[2] + turn / 2
    change = jnp.stack([chord * jnp.cos(course), chord * jnp.sin(course), turn])
    return x + jnp.pad(change, (0, len(x) - 3))


def unicycle(cov: Any) -> Discrete:
    """A wheeled robot with the state (x, y, heading), driven by odometry. Give it `angles=2`.

    Each row of `inputs` begins with the distance and the turn since the row before, which the
    robot covers along an arc. Further inputs are left to the sensor, and further states stay put.

    Args:
        cov: The covariance of the noise in each step, a constant or a function of `(t, u)`.
    """
    return Discrete(_drive, cov)


def manoeuvring_target(
    prior: Prior,
    observation: Observation,
    omega: Any,
    diffusion: Any = 1.0,
    straight_time: Any = 20.0,
    turn_time: Any = 5.0,
) -> Switching:
    """A target with the state (x, vx, y, vy) that switches between straight flight and turns.

    Regime 0 is straight flight, and each turn begins and ends there.

    Args:
        prior: The prior of every regime.
        observation: The observation of every regime.
        omega: The rate of each turn, anticlockwise. A scalar ω stands for (ω, −ω).
        diffusion: The covariance rate of the acceleration on each axis.
        straight_time: The mean duration of straight flight.
        turn_time: The mean duration of a turn.
    """
    omega = arguments.numbers(omega, "omega")
    if omega.ndim > 1 or not omega.size:
        raise ValueError(f"`omega` has shape {omega.shape}. Make it a scalar or a vector of rates.")
    turns = list(omega) if omega.ndim else [omega, -omega]
    models = [
        Model(prior, coordinated_turn(rate, diffusion), observation) for rate in (0.0, *turns)
    ]
    if prior.dim != 4:
        raise ValueError(f"`prior` has {prior.dim} states. Make it one of (x, vx, y, vy).")
    begin, end = np.zeros((2, len(models), len(models)))
    begin[0] = [-1] + [1 / len(turns)] * len(turns)
    end[1:] = np.c_[np.ones(len(turns)), -np.eye(len(turns))]
    straight_time = positive_scalar(straight_time, "straight_time")
    turn_time = positive_scalar(turn_time, "turn_time")
    return Switching(models, rates=begin / straight_time + end / turn_time)
