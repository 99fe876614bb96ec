"""A prior, dynamics and an observation, together."""

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.pytree import Pytree
from jaxfilter.gaussian.space import Space
from jaxfilter.model import arguments, naming
from jaxfilter.model.layout import Layout
from jaxfilter.model.motion import Dynamics
from jaxfilter.model.observations import Observation
from jaxfilter.model.priors import DENSITY_POINTS, Components, Prior
from jaxfilter.model.several import Several, several
from jaxfilter.model.student import with_tails

DYNAMICS = "Affine, Benes, Yau, SDE, Discrete, NonAdditive or Markov"
OBSERVATIONS = "Sensor, Increments, Clutter or Likelihood, or a dict of them"


class Model(Pytree):
    """A state-space model. It is a pytree, so it passes through `jit`, `vmap` and `grad`.

    Args:
        prior: `Gaussian`, `Mixture` or `Density`. It sets the dimension of the state, or its
            named parts.
        dynamics: `Affine`, `Benes`, `Yau`, `SDE`, `Discrete`, `NonAdditive` or `Markov`.
        observation: `Sensor`, `Increments`, `Clutter` or `Likelihood`. For several sensors, a dict
            of any of those but `Increments`. `ys` is then a dict with the same keys.
        angles: The components of the state that are angles in radians and wrap at 2π, by index or
            by name. The model's functions must be periodic in them. The prior is wrapped, so a
            wide one is uniform.
    """

    _static = ("angles",)
    angles: tuple[int, ...] = ()
    switches: ClassVar[bool] = False

    def __init__(
        self,
        prior: Prior,
        dynamics: Dynamics,
        observation: Observation | Mapping[str, Observation],
        angles: Iterable[int | str] | int | str = (),
    ) -> None:
        parts = (
            ("prior", prior, Prior, "Gaussian, Mixture or Density"),
            ("dynamics", dynamics, Dynamics, DYNAMICS),
            ("observation", observation, (Observation, Mapping), OBSERVATIONS),
        )
        for name, part, kind, choices in parts:
            if not isinstance(part, kind):
                raise TypeError(f"`{name}` must be {choices}, got {type(part).__name__}.")
        layout = prior.layout
        naming.check_curved(dynamics, layout)
        sensors = observation.sensors if isinstance(observation, Several) else observation
        stated = sensors.values() if isinstance(sensors, Mapping) else [sensors]
        naming.check_order(
            prior, dynamics, *(part for part in stated if isinstance(part, Observation))
        )
        self.prior = prior
        self.dynamics = naming.adapted(dynamics, layout)
        one = several(sensors, prior.dim) if isinstance(sensors, Mapping) else with_tails(sensors)
        self.observation = naming.adapted(one, layout)
        angles = arguments.indices(layout.components(angles, "angles"), "angles")
        self.angles = tuple(sorted(set(angles)))
        if any(component >= self.dim for component in self.angles):
            raise ValueError(
                f"`angles` must name components of the state below {self.dim}, got {self.angles}."
            )
        if layout.space.is_curved(self.dim)[list(self.angles)].any():
            raise ValueError(
                "`angles` names a Rotation or another Manifold, which never wraps. Leave it out."
            )

    @property
    def dim(self) -> int:
        """The dimension n of the state."""
        return self.prior.dim

    @property
    def layout(self) -> Layout:
        """Where each part of a named state lies among its n components."""
        return self.prior.layout

    @property
    def space(self) -> Space:
        """Where the state lives."""
        return Space(self.angles, self.layout.points)

    @property
    def models(self) -> tuple["Model", ...]:
        """The model of each regime, as in `Switching`: here there is one."""
        return (self,)

    def with_models(self, models: Sequence["Model"]) -> "Model":
        """The same with another model for each regime, as in `Switching`."""
        return models[0]

    def initial_probabilities(self) -> Array:
        """The probability of each regime at `t0`, as in `Switching`."""
        return jnp.ones(1)

    def transition_over(self, gap: Array) -> Array:
        """The probabilities of going from one regime to another, as in `Switching`."""
        return jnp.ones((1, 1))

    def prior_moments(self) -> tuple[Array, Array]:
        """The mean (n,) and the covariance (n, n) of the state at `t0`."""
        if self.angles:
            return self.space.moments(*self.prior_gaussians())
        return self.prior.moments()

    def prior_gaussians(self) -> tuple[Array, Array, Array]:
        """The prior as weights (N,), means (n, N) and covariances (n, n, N), which may be zero."""
        if isinstance(self.prior, Components):
            log_weights, means, covs = self.prior.components()
            means, covs = means.T, jnp.moveaxis(covs, 0, -1)
        else:
            means, log_weights = self.prior.cloud(DENSITY_POINTS)
            covs = jnp.zeros((1, 1, 1))
        return jnp.exp(log_weights), means, jnp.broadcast_to(covs, (self.dim, *means.shape))

    def is_valid(self) -> Array:
        """Whether the prior is valid, where it was traced and so not checked."""
        return self.prior.is_valid()

    def __repr__(self) -> str:
        parts = "".join(f"    {name}={part!r},\n" for name, part in vars(self).items() if part)
        return f"Model(\n{parts})"
