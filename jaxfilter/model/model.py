"""A prior, dynamics and an observation, together."""

from jaxfilter.core.pytree import Pytree
from jaxfilter.model.dynamics import Dynamics
from jaxfilter.model.observations import Observation
from jaxfilter.model.priors import Prior


class Model(Pytree):
    """A state-space model. It is a pytree, so it passes through `jit`, `vmap` and `grad`.

    Args:
        prior: `Gaussian`, `Mixture` or `Density`. It sets the dimension of the state.
        dynamics: `Affine`, `Benes`, `Yau`, `SDE`, `Discrete` or `Markov`.
        observation: `Sensor`, `Increments` or `Likelihood`.
    """

    def __init__(self, prior: Prior, dynamics: Dynamics, observation: Observation) -> None:
        parts = (
            ("prior", prior, Prior, "Gaussian, Mixture or Density"),
            ("dynamics", dynamics, Dynamics, "Affine, Benes, Yau, SDE, Discrete or Markov"),
            ("observation", observation, Observation, "Sensor, Increments or Likelihood"),
        )
        for name, part, kind, choices in parts:
            if not isinstance(part, kind):
                raise TypeError(f"`{name}` must be {choices}, got {type(part).__name__}.")
        self.prior = prior
        self.dynamics = dynamics
        self.observation = observation

    @property
    def dim(self) -> int:
        """The dimension n of the state."""
        return self.prior.dim

    def __repr__(self) -> str:
        parts = "".join(f"    {name}={part!r},\n" for name, part in vars(self).items())
        return f"Model(\n{parts})"
