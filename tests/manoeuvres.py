"""A manoeuvring target: a switching model for the benchmark's oracle and for jaxfilter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from benchmarks.field_problems import Map, Problem, independent
from jax import Array
from scipy.linalg import expm

import jaxfilter as jf
from jaxfilter import catalog

RATE, DIFFUSION, STRAIGHT_TIME, TURN_TIME = 0.15, 0.2, 10.0, 5.0
MEAN, COV = np.array([500.0, 0.0, 0.0, 10.0]), independent(20, 2, 20, 2)
RANGE, BEARING = 10.0, 0.02  # the deviations of the noise


def _turning(rate: float) -> tuple[np.ndarray, np.ndarray]:
    """F and Q over a unit of time, by Van Loan's exponential, apart from jaxfilter's own."""
    A = np.zeros((4, 4))
    A[0, 1], A[2, 3], A[1, 3], A[3, 1] = 1, 1, -rate, rate
    blocks = expm(np.block([[-A, DIFFUSION * np.diag([0, 1, 0, 1])], [np.zeros((4, 4)), A.T]]))
    F = blocks[4:, 4:].T
    return F, F @ blocks[:4, 4:]


def _target(h: Map, R: np.ndarray, sensor: jf.Sensor) -> tuple[Problem, jf.Switching]:
    """One model twice: for the oracle, and from the catalogue. The last channel is an angle."""
    begin, end = 1 / STRAIGHT_TIME, 1 / TURN_TIME
    rates = np.array([[-begin, begin / 2, begin / 2], [end, -end, 0], [end, 0, -end]])
    problem = Problem(
        MEAN,
        COV,
        *_turning(0.0),
        h,
        R,
        steps=40,
        angles=(len(R) - 1,),
        particles=500_000,
        others=(_turning(RATE), _turning(-RATE)),
        transition=expm(rates),
    )
    prior = jf.Gaussian(MEAN, COV)
    return problem, catalog.manoeuvring_target(
        prior, sensor, RATE, DIFFUSION, STRAIGHT_TIME, TURN_TIME
    )


def radar() -> tuple[Problem, jf.Switching]:
    """Range and bearing from the origin."""
    R = independent(RANGE, BEARING)

    def h(x: Array, t: Any) -> Array:
        return jnp.stack([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])])

    return _target(h, R, catalog.radar(R, position=(0, 2)))


def _observer(t: Any) -> Array:
    return 150 * jnp.stack([jnp.cos(0.1 * t), jnp.sin(0.1 * t)])


def bearings_alone() -> tuple[Problem, jf.Switching]:
    """Bearings from an observer that circles the origin."""

    def h(x: Array, t: Any) -> Array:
        east, north = x[::2] - _observer(t)
        return jnp.arctan2(north, east)[None]

    sensor = catalog.bearing_sensor(BEARING**2, position=(0, 2), origin=_observer)
    return _target(h, independent(BEARING), sensor)


PROBLEMS = {"radar": radar, "bearings-alone": bearings_alone}
