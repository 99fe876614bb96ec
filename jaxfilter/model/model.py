"""A prior, dynamics and an observation, together."""

from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.pytree import Pytree
from jaxfilter.gaussian.space import Space, space_of
from jaxfilter.model import arguments
from jaxfilter.model.motion import Dynamics
from jaxfilter.model.observations import Observation
from jaxfilter.model.priors import DENSITY_POINTS, Components, Prior

DYNAMICS = "Affine, Benes, Yau, SDE, Discrete, NonAdditive or Markov"


class Model(Pytree):
    """A state-space model. It is a pytree, so it passes through `jit`, `vmap` and `grad`.

    Args:
        prior: `Gaussian`, `Mixture` or `Density`. It sets the dimension of the state.
        dynamics: `Affine`, `Benes`, `Yau`, `SDE`, `Discrete`, `NonAdditive` or `Markov`.
        observation: `Sensor`, `Increments`, `Clutter` or `Likelihood`.
        angles: The components of the state that are angles in radians, and wrap at 2π. The model's
            functions must be periodic in them. The prior is wrapped, so a wide one is uniform.
    """

    _static = ("angles",)
    angles: tuple[int, ...] = ()
    switches: ClassVar[bool] = False

    def __init__(
        self,
        prior: Prior,
        dynamics: Dynamics,
        observation: Observation,
        angles: Iterable[int] | int = (),
    ) -> None:
        parts = (
            ("prior", prior, Prior, "Gaussian, Mixture or Density"),
            ("dynamics", dynamics, Dynamics, DYNAMICS),
            ("observation", observation, Observation, "Sensor, Increments, Clutter or Likelihood"),
        )
        for name, part, kind, choices in parts:
            if not isinstance(part, kind):
                raise TypeError(f"`{name}` must be {choices}, got {type(part).__name__}.")
        self.prior = prior
        self.dynamics = dynamics
        self.observation = observation
        self.angles = tuple(sorted(set(arguments.indices(angles, "angles"))))
        if any(component >= self.dim for component in self.angles):
            raise ValueError(
                f"`angles` must name components of the state below {self.dim}, got {self.angles}."
            )

    @property
    def dim(self) -> int:
        """The dimension n of the state."""
        return self.prior.dim

    @property
    def space(self) -> Space:
        """Where the state lives."""
        return space_of(self.angles)

    @property
    def models(self) -> tuple["Model", ...]:
        """The model of each regime, as in `Switching`: here there is one."""
        return (self,)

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
