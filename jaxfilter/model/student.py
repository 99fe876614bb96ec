"""A sensor whose noise has Student's t distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import LOG_2PI, cholesky, log_diagonal, mm, squared_distance
from jaxfilter.gaussian.space import Space
from jaxfilter.gaussian.student import Equivalent, equivalent, log_gamma_ratio
from jaxfilter.model.functions import over_points
from jaxfilter.model.layout import Layout
from jaxfilter.model.observations import Measurement, Observation
from jaxfilter.model.sensors import Sensor


class StudentSensor(Observation):
    """A `Sensor` that has a `dof`, as a model holds it.

    It is not `Additive`, so nothing can take it for Gaussian. `sensor` is that Gaussian sensor,
    whose noise this one divides by the root of a Gamma(dof / 2, dof / 2) variable.
    """

    by_channel = True

    def __init__(self, sensor: Sensor) -> None:
        self.sensor = sensor

    @property
    def dof(self) -> Array:
        """The degrees of freedom."""
        return jnp.asarray(self.sensor.dof, float)

    @property
    def kind(self) -> str:
        return "Sensor"

    @property
    def space(self) -> Space:
        return self.sensor.space

    @property
    def layout(self) -> Layout:
        return self.sensor.layout

    def shaped(self, ys: Any, n: int, u: Any, name: str) -> Any:
        return self.sensor.shaped(ys, n, u, name)

    def log_likelihood(self, measurement: Measurement, points: Array) -> Array:
        sensor, dof, m = self.sensor, self.dof, measurement.seen.sum().astype(float)
        signals = sensor.signals(points, measurement.t, measurement.u)
        residuals = sensor.residual(measurement, signals)

        def score(x: Array | None, residuals: Array) -> Array:
            root = cholesky(sensor.noise(measurement, x))
            tail = jnp.log1p(squared_distance(root, residuals) / dof)
            return -(dof + m) / 2 * tail - log_diagonal(root)

        if sensor.has_state_noise:
            n = len(points)
            scores = over_points(lambda z: score(z[:n], z[n:]), jnp.vstack([points, residuals]))
        else:
            scores = score(None, residuals)
        return scores + log_gamma_ratio(dof / 2, m / 2) - m / 2 * LOG_2PI

    def equivalent(self, signal: Array, noise: Array, residual: Array, seen: Array) -> Equivalent:
        """The Gaussian update with the same moments, for a signal whose covariance is (m, m).

        `noise` is the scale matrix or its diagonal, and `residual` is zero where nothing was seen.
        """
        noise = noise if noise.ndim == 2 else jnp.diag(noise)
        return equivalent(signal, noise, residual, seen, self.dof)

    def log_prob_at(self, y: Array, x: Array, t: Array, u: Any) -> Array:
        return self.log_likelihood(Measurement.of_channels(y, t, u), x[:, None])[0]

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        sensor, (first, second) = self.sensor, jax.random.split(key)
        signal = sensor.signal_at(x, t, u)
        root = cholesky(sensor.cov_at(len(signal), t, u, x))
        precision = jax.random.gamma(first, self.dof / 2) / (self.dof / 2)
        noise = mm(root, jax.random.normal(second, signal.shape)) / jnp.sqrt(precision)
        return self.space.plus(signal, noise).reshape(sensor.row_shape(len(x), u))

    def is_valid(self, measurement: Measurement, x: Array, definite: bool) -> Array:
        seen = jnp.broadcast_to(measurement.seen, (measurement.y.size,))
        return self.sensor.is_valid(measurement._replace(seen=seen), x, True) & (self.dof > 0)

    def is_known_valid(self, definite: bool) -> bool:
        dof = self.sensor.dof
        return isinstance(dof, np.ndarray) and bool(dof > 0) and self.sensor.is_known_valid(True)


def with_tails(observation: Observation) -> Observation:
    """A `Sensor` that has a `dof` as a `StudentSensor`, and any other observation as it is."""
    heavy = isinstance(observation, Sensor) and observation.dof is not None
    return StudentSensor(observation) if heavy else observation  # type: ignore[arg-type]
