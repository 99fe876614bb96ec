"""What dynamics offer to the methods, in continuous or in discrete time."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import cholesky, diagonal, is_covariance, mm, normal_log_prob
from jaxfilter.core.pytree import Pytree, overrides
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.model.arguments import as_state


class Dynamics(Pytree, abc.ABC):
    """What dynamics offer. New ones subclass `Continuous`, `GaussianStep` or `DiscreteTime`."""

    is_continuous: ClassVar[bool] = False  # whether it is a diffusion, in continuous time
    has_shocks: ClassVar[bool] = False  # whether its noise is an argument of the transition
    space: Space = VECTORS  # in which it adds its noise, but for the wrapping of angles
    _roles: ClassVar[dict[str, str]] = {}  # of its arguments, for `naming.adapted`

    @property
    def has_matrix(self) -> bool:
        """Whether the mean of a step is known to be affine in x."""
        return False

    @property
    def has_potential(self) -> bool:
        """Whether its drift has a term G ∇ψ."""
        return False

    @property
    def has_kernel(self) -> bool:
        """Whether a step of any length is one six-part kernel."""
        return False

    @property
    def has_state_noise(self) -> bool:
        """Whether the noise may depend on the state."""
        return True

    @property
    def has_moments(self) -> bool:
        """Whether its noise is Gaussian, so that a Gaussian filter can follow it."""
        return self.is_continuous or self.has_shocks

    def is_known_valid(self) -> bool:
        """Whether concrete constants show that `is_valid` holds everywhere, so it is not traced."""
        return False

    @abc.abstractmethod
    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        """Whether the coefficients are valid at t. Tracing it checks every shape against x."""


class Continuous(Dynamics):
    """dx = f(x, t, u) dt + dW, with Cov(dW) = G(x, t, u) dt."""

    is_continuous = True
    substeps: int | None = None

    @abc.abstractmethod
    def drift_at(self, x: Array, t: Array, u: Any) -> Array:
        """f, of shape (n,)."""

    @abc.abstractmethod
    def diffusion_at(self, x: Array, t: Array, u: Any) -> Array:
        """G, of shape (n, n)."""

    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        as_state(self.drift_at(x, t, u), len(x), "drift")
        return is_covariance(self.diffusion_at(x, t, u))


class DiscreteTime(Dynamics):
    """One step whenever time advances. It offers a `draw`, a `log_prob_at`, or both."""

    @property
    def has_draws(self) -> bool:
        """Whether `draw` is offered, as `simulate`, `Particles` and `EnKF` need."""
        return overrides(self, DiscreteTime.draw)

    @property
    def has_density(self) -> bool:
        """Whether `log_prob_at` is offered, as the grids need."""
        return overrides(self, DiscreteTime.log_prob_at)

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        """A draw of the state at time t, of shape (n,), given the state x before it."""
        raise NotImplementedError

    def log_prob_at(self, x_next: Array, x: Array, t: Array, u: Any) -> Array:
        """The log density of the state at time t, a scalar."""
        raise NotImplementedError

    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        if self.has_density:
            self.log_prob_at(x, x, t, u)
        else:
            self.draw(jax.random.key(0), x, t, u)
        return jnp.array(True)


class GaussianStep(DiscreteTime):
    """x⁺ ~ N(mean(x), cov(x)). Every method but `Direct` takes these two moments."""

    @abc.abstractmethod
    def mean_at(self, x: Array, t: Array, u: Any) -> Array:
        """The mean of the next state, of shape (n,)."""

    @abc.abstractmethod
    def cov_at(self, x: Array, t: Array, u: Any) -> Array:
        """Its covariance, of shape (n, n)."""

    @property
    def has_moments(self) -> bool:
        return True

    def compact_cov_at(self, x: Array, t: Array, u: Any) -> Array:
        """`cov_at`, or its diagonal (n,) if it is known to have nothing else."""
        return self.cov_at(x, t, u)

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        root = cholesky(self.cov_at(x, t, u))
        return self.space.plus(self.mean_at(x, t, u), mm(root, jax.random.normal(key, x.shape)))

    def log_prob_at(self, x_next: Array, x: Array, t: Array, u: Any) -> Array:
        """It is NaN where the covariance is singular, as there is no density."""
        root = cholesky(self.cov_at(x, t, u))
        value = normal_log_prob(self.space.minus(x_next, self.mean_at(x, t, u)), root)
        return jnp.where((diagonal(root) > 0).all(), value, jnp.nan)

    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        finite = jnp.isfinite(self.mean_at(x, t, u)).all() | (not self.has_matrix)
        return finite & is_covariance(self.cov_at(x, t, u))
