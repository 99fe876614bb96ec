"""Models that an inertial measurement unit drives. The world's axes are east, north and up."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfilter.core.pytree import is_traced, namespace
from jaxfilter.core.rotation import Rotation
from jaxfilter.model import arguments
from jaxfilter.model.dynamics import Discrete
from jaxfilter.model.model import Model
from jaxfilter.model.noise import StateDependent
from jaxfilter.model.priors import Gaussian
from jaxfilter.model.sensors import Sensor

Parts = dict[str, Any]


def _reading(u: Any, name: str) -> Array:
    if not isinstance(u, dict) or jnp.shape(u.get(name, 0)) != (3,):
        raise ValueError(f"`inputs` must be a dict whose {name!r} has three columns.")
    return u[name]


def _sizes(shapes: tuple[tuple[int, ...], ...] = ((),), **given: Any) -> Parts:
    """Constants that are not negative."""
    read = {name: arguments.numbers(value, name) for name, value in given.items()}
    for name, value in read.items():
        if value.shape not in shapes or not (is_traced(value) or (value >= 0).all()):
            each = ", or one for each axis" * (len(shapes) > 1)
            raise ValueError(f"`{name}` must be one number of at least zero{each}, got {value}.")
    return read


def _turned(x: Parts, u: Any, dt: Array) -> tuple[Rotation, Rotation]:
    """The attitude halfway through an interval, and at its end."""
    half = Rotation.from_rotvec((_reading(u, "gyroscope") - x["gyroscope_bias"]) * (dt / 2))
    middle = x["attitude"] * half
    return middle, middle * half


def _navigate(gravity: Array, x: Parts, t: Array, u: Any, dt: Array) -> Parts:
    middle, end = _turned(x, u, dt)
    force = _reading(u, "accelerometer") - x["accelerometer_bias"]
    change = (middle.apply(force) + gravity) * dt
    position = x["position"] + (x["velocity"] + change / 2) * dt
    return x | {"attitude": end, "position": position, "velocity": x["velocity"] + change}


def _diffused(densities: Parts, t: Array, u: Any, dt: Array) -> Parts:
    return {name: density**2 * dt for name, density in densities.items()}


def strapdown(
    gyroscope_noise: Any = 1e-3,
    accelerometer_noise: Any = 1e-2,
    gyroscope_drift: Any = 1e-5,
    accelerometer_drift: Any = 1e-4,
    gravity: Any = (0.0, 0.0, -9.80665),
) -> Discrete:
    """The dynamics of an inertial navigator with 15 error states, on a flat Earth that is at rest.

    The state is a dict of a `Rotation`, "attitude", which takes the sensor's frame to the world's,
    and the vectors "position", "velocity", "gyroscope_bias" and "accelerometer_bias". The input is
    a dict of "gyroscope" in rad/s and "accelerometer" in m/s², which hold over the interval that
    ends at their row. With ω and f as those less their biases, a step of dt seconds is

        a = attitude exp(ω dt / 2) f + gravity          attitude ← attitude exp(ω dt)
        position ← position + velocity dt + a dt² / 2   velocity ← velocity + a dt

    Each density below adds its square times dt to the variance of one part. It is one number, or
    one for each axis.

    Args:
        gyroscope_noise: Of the attitude, in rad/s/√Hz.
        accelerometer_noise: Of the velocity, in m/s²/√Hz, along the world's axes.
        gyroscope_drift: Of the gyroscope's bias, in rad/s/√s.
        accelerometer_drift: Of the accelerometer's bias, in m/s²/√s.
        gravity: In the world's frame. For north, east and down, give (0, 0, 9.80665).
    """
    read = _sizes(
        ((), (3,)),
        gyroscope_noise=gyroscope_noise,
        accelerometer_noise=accelerometer_noise,
        gyroscope_drift=gyroscope_drift,
        accelerometer_drift=accelerometer_drift,
    )
    names = "attitude", "velocity", "gyroscope_bias", "accelerometer_bias"
    densities = dict(zip(names, read.values(), strict=True), position=np.zeros(()))
    gravity = arguments.numbers(gravity, "gravity")
    if gravity.shape != (3,):
        raise ValueError(f"`gravity` must be a vector such as (0, 0, -9.81), got {gravity}.")
    return Discrete(Partial(_navigate, gravity), Partial(_diffused, densities))


def _field(x: Parts, u: Any) -> Array:
    """The magnetometer's reading in the world's frame, by the attitude at which it was taken."""
    rate = _reading(u, "gyroscope") - x["gyroscope_bias"]
    return x["attitude"].plus(-rate * x["magnetometer_delay"]).apply(_reading(u, "magnetometer"))


def _orient(constants: Parts, field: Array | None, x: Parts, t: Array, u: Any, dt: Array) -> Parts:
    middle, end = _turned(x, u, dt)
    velocity = x["velocity"] + middle.apply(_reading(u, "accelerometer"))[:2] * dt
    x = x | {"attitude": end, "velocity": velocity}
    if field is None:
        return x
    reading = _reading(u, "magnetometer")
    present = jnp.isfinite(reading).all()
    east, north, up = _field(x, u | {"magnetometer": jnp.where(present, reading, 1)})
    change = (jnp.stack([jnp.hypot(east, north), up]) - field) / field[0]
    share = -jnp.expm1(-dt / constants["disturbance_time"]) * present
    return x | {"disturbance": x["disturbance"] + share * ((change**2).sum() - x["disturbance"])}


def _orientation_noise(constants: Parts, names: Parts, t: Array, u: Any, dt: Array) -> Parts:
    c, speed = constants, (_reading(u, "gyroscope") ** 2).sum()
    # The disturbance is all but known, and would be flagged as finer than float32 can hold.
    return {name: 1e-6 * dt * (name == "disturbance") for name in names} | {
        "attitude": (c["gyroscope_noise"] ** 2 + c["turning_noise"] ** 2 * speed) * dt,
        "gyroscope_bias": (c["gyroscope_drift"] ** 2 + c["turning_drift"] ** 2 * speed) * dt,
        "velocity": c["accelerometer_noise"] ** 2 * dt,
    }


def _velocity(x: Parts) -> Array:
    return x["velocity"]


def _heading(x: Parts, t: Array, u: Any) -> Array:
    east, north, _ = _field(x, u)
    return jnp.arctan2(east, north)


def _heading_noise(constants: Parts, dt: Array, x: Parts) -> Array:
    disturbed = constants["disturbance_noise"] * x["disturbance"]
    return (constants["heading_noise"] ** 2 + disturbed**2) / dt


def _mean_reading(rows: Any, name: str) -> Any:
    rows = arguments.numbers(rows, name)
    if rows.shape[-1:] != (3,) or rows.ndim > 2 or not rows.size:
        raise ValueError(f"`{name}` has shape {rows.shape}. Make it (3,) or (rows, 3).")
    return rows.reshape(-1, 3).mean(0)


def _levelled(force: Any, field: Any) -> Rotation:
    """The attitude at which the force points up, and the field's horizontal part north."""
    xp = namespace(force, field)
    east = xp.cross(field, force)
    if not is_traced(east) and not east.any():
        raise ValueError("`accelerometer` and `magnetometer` must be neither zero nor parallel.")
    axes = xp.stack([east, xp.cross(force, east), force])
    return Rotation.from_matrix(axes / xp.sqrt((axes**2).sum(1, keepdims=True)))


def attitude(
    accelerometer: Any,
    magnetometer: Any,
    dt: Any,
    *,
    gyroscope_noise: Any = 4.5e-3,
    turning_noise: Any = 1.7e-3,
    gyroscope_drift: Any = 1e-5,
    turning_drift: Any = 9.4e-6,
    accelerometer_noise: Any = 0.02,
    velocity_noise: Any = 0.3,
    heading_noise: Any = 0.012,
    disturbance_noise: Any = 12.0,
    disturbance_time: Any = 2.3,
) -> Model:
    """The orientation of a gyroscope, an accelerometer and a magnetometer. Run it with `EKF`.

    The input is a dict of "gyroscope" in rad/s, "accelerometer" in m/s² and "magnetometer" in any
    unit. The state's "attitude" takes the sensor's frame to east, magnetic north and up.

    Two sensors hold it there, and `ys` has zeros for both. "velocity", of shape (T, 2), says that
    the horizontal velocity stays small, which fixes the tilt. "heading", of shape (T,), says that
    the field points north. Make it NaN where the magnetometer has no reading.

    The state also holds that "velocity", the "gyroscope_bias", the "magnetometer_delay" in seconds,
    and the "disturbance". That is the recent mean square of the change in the field's horizontal
    and vertical strengths, over the horizontal strength at the start.

    The defaults were learned on a hand-held unit, by the gradient of the error through the filter.
    They stand for all the errors of the model, and so are larger than those of a data sheet.

    Args:
        accelerometer: A reading at the start, or rows of them to average, best at rest.
        magnetometer: The same, in an undisturbed field. With None there is no "heading" sensor,
            and the heading is counted from the start.
        dt: The time between rows, in seconds.
        gyroscope_noise: The density of the gyroscope's noise, in rad/s/√Hz.
        turning_noise: What each rad/s of turning adds to that, in quadrature.
        gyroscope_drift: The density of the change in its bias, in rad/s/√s.
        turning_drift: What each rad/s of turning adds to that, in quadrature.
        accelerometer_noise: In m/s²/√Hz.
        velocity_noise: The density of the true velocity, taken as white noise, in m/s/√Hz.
        heading_noise: That of the field's heading, in rad/√Hz.
        disturbance_noise: What a disturbance of one adds to that, in quadrature.
        disturbance_time: The seconds over which the disturbance is averaged.
    """
    constants = _sizes(
        dt=dt,
        gyroscope_noise=gyroscope_noise,
        turning_noise=turning_noise,
        gyroscope_drift=gyroscope_drift,
        turning_drift=turning_drift,
        accelerometer_noise=accelerometer_noise,
        velocity_noise=velocity_noise,
        heading_noise=heading_noise,
        disturbance_noise=disturbance_noise,
        disturbance_time=disturbance_time,
    )
    dt, force = constants["dt"], _mean_reading(accelerometer, "accelerometer")
    if not is_traced(dt) and dt == 0:
        raise ValueError("`dt` must be positive: it is one over the sampling rate.")
    mean: Parts = {"gyroscope_bias": np.zeros(3), "velocity": np.zeros(2)}
    cov = {"attitude": 0.1**2, "gyroscope_bias": 0.02**2, "velocity": 1.0}
    sensors = {"velocity": Sensor(_velocity, constants["velocity_noise"] ** 2 / dt)}
    if magnetometer is None:
        xp, field = namespace(force), None
        # The sensor's y axis stands in for north, unless it is nearly vertical.
        is_level = force[1] ** 2 < 0.9 * (force**2).sum()
        mean["attitude"] = _levelled(force, xp.where(is_level, np.eye(3)[1], np.eye(3)[2]))
    else:
        reading = _mean_reading(magnetometer, "magnetometer")
        start = _levelled(force, reading)
        field = start.apply(reading)[1:]
        mean |= {"attitude": start, "disturbance": 0.0, "magnetometer_delay": 0.0}
        cov |= {"disturbance": 0.0, "magnetometer_delay": 0.02**2}
        noise = StateDependent(Partial(_heading_noise, constants, dt))
        sensors["heading"] = Sensor(_heading, noise, angles=0)
    noises = Partial(_orientation_noise, constants, dict.fromkeys(mean))
    return Model(Gaussian(mean, cov), Discrete(Partial(_orient, constants, field), noises), sensors)
