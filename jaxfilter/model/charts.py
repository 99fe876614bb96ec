"""A diffusion on a manifold, in the local coordinates of one point, where it is an ordinary one."""

from typing import Any

from jax import Array

from jaxfilter.model.motion import Continuous


class Charted(Continuous):
    """The diffusion of `space.local(x, centre)`, which for a rotation holds within a whole turn.

    Itô's term for the curvature is left out. It moves a point by less than a tenth of the
    variance that the noise adds, times the point's distance from the centre.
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


def charted(dynamics: Continuous, centre: Array) -> Continuous:
    """The dynamics of `space.local(x, centre)`."""
    return Charted(dynamics, centre) if dynamics.space.points else dynamics
