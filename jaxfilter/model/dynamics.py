"""How the state moves, in continuous or in discrete time."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import is_covariance, mm
from jaxfilter.core.pytree import Pytree
from jaxfilter.model import arguments
from jaxfilter.model.arguments import as_covariance, as_matrix, as_state, as_vector, value_at
from jaxfilter.model.functions import Function

STATE = ("x", "t", "u")


class Dynamics(Pytree, abc.ABC):
    """What all dynamics offer."""

    @property
    @abc.abstractmethod
    def has_kernel(self) -> bool:
        """Whether a step of any length is one six-part kernel."""

    @abc.abstractmethod
    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        """Whether the coefficients are valid at t. Tracing it checks every shape against x."""


class Continuous(Dynamics):
    """dx = f(x, t, u) dt + dW, with Cov(dW) = G(x, t, u) dt."""

    substeps: int | None

    @abc.abstractmethod
    def drift_at(self, x: Array, t: Array, u: Any) -> Array:
        """f, of shape (n,)."""

    @abc.abstractmethod
    def diffusion_at(self, x: Array, t: Array, u: Any) -> Array:
        """G, of shape (n, n)."""


class YauType(Continuous):
    """Drift F x + l + G ∇ψ(x), with G free of x. `potential` is None where ψ = 0."""

    potential: Function | None
    diffusion: Any
    matrix: Any
    offset: Any

    _static = ("substeps",)

    def _assign(self, potential: Any, diffusion: Any, matrix: Any, offset: Any, steps: Any) -> None:
        self.potential = potential
        self.diffusion = arguments.covariance(diffusion, "diffusion")
        self.matrix = arguments.coefficient(matrix, "matrix")
        self.offset = arguments.coefficient(offset, "offset")
        self.substeps = None if steps is None else arguments.count(steps, "substeps")

    @property
    def has_kernel(self) -> bool:
        return self.substeps is None

    def affine_at(self, n: int, t: Array, u: Any) -> tuple[Array, Array, Array]:
        """F (n, n), l (n,) and G (n, n)."""
        return (
            as_matrix(value_at(self.matrix, t, u), n, "matrix"),
            as_vector(value_at(self.offset, t, u), n, "offset"),
            as_covariance(value_at(self.diffusion, t, u), n, "diffusion"),
        )

    def potential_at(self, x: Array, t: Array, u: Any) -> Array:
        """ψ, a scalar."""
        if self.potential is None:
            return jnp.zeros((), x.dtype)
        return arguments.as_scalar(self.potential(x, t, u), "potential")

    def drift_at(self, x: Array, t: Array, u: Any) -> Array:
        F, l, G = self.affine_at(len(x), t, u)
        if self.potential is None:
            return mm(F, x) + l
        return mm(F, x) + l + mm(G, jax.grad(self.potential_at)(x, t, u))

    def diffusion_at(self, x: Array, t: Array, u: Any) -> Array:
        return self.affine_at(len(x), t, u)[2]

    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        self.potential_at(x, t, u)
        F, l, G = self.affine_at(len(x), t, u)
        return jnp.isfinite(F).all() & jnp.isfinite(l).all() & is_covariance(G)


class Affine(YauType):
    """dx = (F x + l) dt + dW, with Cov(dW) = G dt.

    Each argument is a constant or a function of `(t, u)`.

    Args:
        matrix: F, a scalar or (n, n).
        diffusion: The covariance rate G: a scalar, a diagonal or (n, n). It may be singular.
        offset: l, a scalar or (n,).
    """

    def __init__(self, matrix: Any, diffusion: Any, offset: Any = 0.0) -> None:
        self._assign(None, diffusion, matrix, offset, None)


class Benes(YauType):
    """dx = G ∇ψ(x) dt + dW, where ½ tr(G ∇²ψ) + ½ ∇ψᵀG ∇ψ + ∂ψ/∂t is quadratic in x.

    Args:
        potential: ψ, a scalar function of `(x, t, u)`. The condition on it is checked.
        diffusion: The covariance rate G, a constant or a function of `(t, u)`.
    """

    def __init__(self, potential: Callable[..., Any], diffusion: Any) -> None:
        self._assign(Function(potential, "potential", STATE), diffusion, 0.0, 0.0, None)


class Yau(YauType):
    """dx = (F x + l + G ∇ψ(x)) dt + dW, with Cov(dW) = G dt.

    Args:
        potential: ψ, a scalar function of `(x, t, u)`.
        diffusion: The covariance rate G, a constant or a function of `(t, u)`.
        matrix: F, a constant or a function of `(t, u)`.
        offset: l, a constant or a function of `(t, u)`.
        substeps: None for the exact kernel, which needs the Beneš condition with (F x + l)·∇ψ
            added. A count admits any smooth ψ, by that many second-order steps for each interval.
    """

    def __init__(
        self,
        potential: Callable[..., Any],
        diffusion: Any,
        matrix: Any = 0.0,
        offset: Any = 0.0,
        substeps: int | None = None,
    ) -> None:
        self._assign(Function(potential, "potential", STATE), diffusion, matrix, offset, substeps)


class SDE(Continuous):
    """Any Itô diffusion dx = f(x) dt + dW with Cov(dW) = G(x) dt, by steps of weak order two.

    Args:
        drift: f, a function of `(x, t, u)` that returns shape (n,).
        diffusion: The covariance rate G, not its square root: a constant or a function of
            `(x, t, u)`.
        substeps: Steps for each interval. By default, enough for the rates of f and G.
    """

    _static = ("substeps",)

    def __init__(
        self, drift: Callable[..., Any], diffusion: Any, substeps: int | None = None
    ) -> None:
        self.drift = Function(drift, "drift", STATE)
        self.diffusion = arguments.covariance(diffusion, "diffusion", STATE)
        self.substeps = None if substeps is None else arguments.count(substeps, "substeps")

    @property
    def has_kernel(self) -> bool:
        return False

    def drift_at(self, x: Array, t: Array, u: Any) -> Array:
        return as_state(self.drift(x, t, u), len(x), "drift")

    def diffusion_at(self, x: Array, t: Array, u: Any) -> Array:
        return as_covariance(value_at(self.diffusion, x, t, u), len(x), "diffusion")

    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        self.drift_at(x, t, u)
        return is_covariance(self.diffusion_at(x, t, u))


class Discrete(Dynamics):
    """x⁺ = f(x) + offset + N(0, cov), once whenever time advances. Functions get the new time.

    Args:
        transition: A scalar, an (n, n) matrix, or a function f of `(x, t, u)`.
        cov: The noise covariance, a constant or a function of `(t, u)`. It may be singular.
        offset: A constant or a function of `(t, u)`.
    """

    def __init__(self, transition: Any, cov: Any, offset: Any = 0.0) -> None:
        self.transition = arguments.coefficient(transition, "transition", STATE)
        self.cov = arguments.covariance(cov, "cov")
        self.offset = arguments.coefficient(offset, "offset")

    @property
    def has_kernel(self) -> bool:
        return not isinstance(self.transition, Function)

    def mean_at(self, x: Array, t: Array, u: Any) -> Array:
        """The mean of the next state, of shape (n,)."""
        offset = as_vector(value_at(self.offset, t, u), len(x), "offset")
        if isinstance(self.transition, Function):
            return as_state(self.transition(x, t, u), len(x), "transition") + offset
        return mm(as_matrix(value_at(self.transition), len(x), "transition"), x) + offset

    def cov_at(self, n: int, t: Array, u: Any) -> Array:
        """The noise covariance, of shape (n, n)."""
        return as_covariance(value_at(self.cov, t, u), n, "cov")

    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        finite = jnp.isfinite(self.mean_at(x, t, u)).all() | (not self.has_kernel)
        return finite & is_covariance(self.cov_at(len(x), t, u))


class Markov(Dynamics):
    """Any transition density, applied once whenever time advances. Functions get the new time.

    Args:
        log_prob: The normalised log density, a function of `(x_next, x, t, u)`.
        sample: A function of `(key, x, t, u)`, needed by `simulate` and `Particles`.
    """

    def __init__(
        self, log_prob: Callable[..., Any], sample: Callable[..., Any] | None = None
    ) -> None:
        self.log_prob = Function(log_prob, "log_prob", ("x_next", *STATE))
        self.sample = None if sample is None else Function(sample, "sample", ("key", *STATE))

    @property
    def has_kernel(self) -> bool:
        return False

    def log_prob_at(self, x_next: Array, x: Array, t: Array, u: Any) -> Array:
        """The log density, a scalar."""
        return arguments.as_scalar(self.log_prob(x_next, x, t, u), "log_prob")

    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        self.log_prob_at(x, x, t, u)
        return jnp.array(True)
