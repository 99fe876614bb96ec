"""The parts of a model on a manifold, in the local coordinates of one point, where they are flat.

A state is then `space.local(x, centre)`. For a rotation that holds within a whole turn.
"""

from typing import Any

from jax import Array

from jaxfilter.gaussian.space import Space
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.dynamics import NonAdditive
from jaxfilter.model.motion import Continuous, Dynamics, GaussianStep
from jaxfilter.model.observations import Additive, Measurement, Observation


class ChartedDiffusion(Continuous):
    """A diffusion in the coordinates around `centre`, without Itô's term for the curvature.

    That would move a point by less than a tenth of the variance that the noise adds, times the
    point's distance from the centre.
    """

    def __init__(self, dynamics: Continuous, centre: Array) -> None:
        self.dynamics = dynamics
        self.centre = centre

    @property
    def has_state_noise(self) -> bool:
        return self.dynamics.has_state_noise

    @property
    def substeps(self) -> int | None:  # type: ignore[override]
        return self.dynamics.substeps

    def drift_at(self, x: Array, t: Array, u: Any) -> Array:
        space = self.dynamics.space
        drift = self.dynamics.drift_at(space.placed(x, self.centre), t, u)
        return space.transported(drift, self.centre, x, back=True)

    def diffusion_at(self, x: Array, t: Array, u: Any) -> Array:
        space = self.dynamics.space
        diffusion = self.dynamics.diffusion_at(space.placed(x, self.centre), t, u)
        return space.transported_cov(diffusion, self.centre, x, back=True)


class ChartedStep(GaussianStep):
    """A step from the coordinates around `centre` to those around `end`.

    Even constant noise varies across a chart, though `has_state_noise` does not count that.
    """

    def __init__(self, dynamics: GaussianStep, centre: Array, end: Array) -> None:
        self.dynamics = dynamics
        self.centre = centre
        self.end = end

    @property
    def has_state_noise(self) -> bool:
        return self.dynamics.has_state_noise

    def mean_at(self, x: Array, t: Array, u: Any) -> Array:
        space = self.dynamics.space
        return space.local(self.dynamics.mean_at(space.placed(x, self.centre), t, u), self.end)

    def cov_at(self, x: Array, t: Array, u: Any) -> Array:
        space = self.dynamics.space
        cov = self.dynamics.cov_at(space.placed(x, self.centre), t, u)
        return space.transported_cov(cov, self.end, self.mean_at(x, t, u), back=True)


class ChartedShocks(NonAdditive):
    """The same for noise that is an argument of the transition."""

    def __init__(self, dynamics: NonAdditive, centre: Array, end: Array) -> None:
        self.dynamics = dynamics
        self.centre = centre
        self.end = end

    def noise_at(self, t: Array, u: Any) -> Array:
        return self.dynamics.noise_at(t, u)

    def step_at(self, x: Array, w: Array, t: Array, u: Any) -> Array:
        space = self.dynamics.space
        return space.local(self.dynamics.step_at(space.placed(x, self.centre), w, t, u), self.end)


def charted(dynamics: Dynamics, centre: Array, end: Array | None = None) -> Any:
    """Dynamics around a centre. A discrete step's result is around `end`."""
    if not dynamics.space.points:
        return dynamics
    if isinstance(dynamics, Continuous):
        return ChartedDiffusion(dynamics, centre)
    step: Any = ChartedShocks if dynamics.has_shocks else ChartedStep
    return step(dynamics, centre, end)


class ChartedSensor(Additive):
    """A sensor of the state around `centre`, whose own rotations are around those of `row`."""

    def __init__(self, sensor: Additive, state: Space, centre: Array, row: Any) -> None:
        self.sensor = sensor
        self.state = state
        self.centre = centre
        self.row = row

    # A chart keeps the structure that these show. An h that is affine reads no rotation.
    h = property(lambda self: self.sensor.h)
    cov = property(lambda self: self.sensor.cov)
    angles = property(lambda self: self.sensor.angles)  # type: ignore[assignment]
    is_integral = property(lambda self: self.sensor.is_integral)  # type: ignore[assignment]

    @property
    def space(self) -> Space:
        return self.sensor.space.charted

    def exposure(self, gap: Array) -> Array:
        return self.sensor.exposure(gap)

    def _placed(self, x: Array | None) -> Any:
        return x if x is None else self.state.placed(x, self.centre)

    def signal_at(self, x: Array, t: Array, u: Any) -> Array:
        return self.sensor.space.local(self.sensor.signal_at(self._placed(x), t, u), self.row)

    def cov_at(self, m: int, t: Array, u: Any, x: Array | None = None) -> Array:
        return self.sensor.cov_at(m, t, u, self._placed(x))

    def compact_noise(self, measurement: Measurement, x: Array | None = None) -> Array:
        return self.sensor.compact_noise(measurement, self._placed(x))


class ChartedLikelihood(Observation):
    """The same for any observation."""

    def __init__(self, observation: Observation, state: Space, centre: Array, row: Any) -> None:
        self.observation = observation
        self.state = state
        self.centre = centre
        self.row = row

    def log_prob_at(self, y: Array, x: Array, t: Array, u: Any) -> Array:
        y = self.observation.space.placed(y, self.row)
        return self.observation.log_prob_at(y, self.state.placed(x, self.centre), t, u)

    def log_likelihood(self, measurement: Measurement, points: Array) -> Array:
        row = measurement._replace(y=self.observation.space.placed(measurement.y, self.row))
        return self.observation.log_likelihood(row, self.state.placed(points, self.centre[:, None]))

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        y = self.observation.draw(key, self.state.placed(x, self.centre), t, u)
        return self.observation.space.local(y, self.row)


def charted_observation(observation: Observation, state: Space, centre: Array, row: Any) -> Any:
    """An observation of the state around `centre`. Its rows are `space.local(y, row)`."""
    if not (state.points or observation.space.points):
        return observation
    if isinstance(observation, Clutter):
        return observation._replace(sensor=ChartedSensor(observation.sensor, state, centre, None))
    kind: Any = ChartedSensor if isinstance(observation, Additive) else ChartedLikelihood
    return kind(observation, state, centre, row)
