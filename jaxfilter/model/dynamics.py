"""The dynamics that a user can state."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import cholesky, is_covariance, mm, real
from jaxfilter.core.program import UNTRACEABLE
from jaxfilter.model import arguments, noise
from jaxfilter.model.arguments import as_covariance, as_matrix, as_state, as_vector, value_at
from jaxfilter.model.functions import STATE, STEP, Function, functions_in
from jaxfilter.model.motion import Continuous, DiscreteTime, GaussianStep
from jaxfilter.model.recorded import Recorder

OF_STEP = ("t", "u", "dt")  # the parameters of a coefficient in discrete time


class YauType(Continuous):
    """Drift F x + l + G ∇ψ(x), with G free of x. `potential` is None where ψ = 0."""

    potential: Function | None
    diffusion: Any
    matrix: Any
    offset: Any

    _static = ("substeps",)
    _roles: ClassVar = {"diffusion": "cov", "offset": "vector", "matrix": "matrix"}

    def _assign(self, potential: Any, diffusion: Any, matrix: Any, offset: Any, steps: Any) -> None:
        self.potential = potential
        self.diffusion = arguments.covariance(diffusion, "diffusion")
        self.matrix = arguments.coefficient(matrix, "matrix")
        self.offset = arguments.coefficient(offset, "offset")
        self.substeps = None if steps is None else arguments.count(steps, "substeps")

    @property
    def has_kernel(self) -> bool:
        return self.substeps is None

    @property
    def has_state_noise(self) -> bool:
        return False

    @property
    def has_potential(self) -> bool:
        return self.potential is not None

    @property
    def has_matrix(self) -> bool:
        return self.potential is None

    def is_known_valid(self) -> bool:
        return arguments.are_valid_constants(self.diffusion, self.matrix, self.offset)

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
        drift: f, a function of `(x, t, u)` that returns shape (n,), or a pytree like a named
            state. For a `Rotation` it gives the angular velocity about the body's own axes.
        diffusion: The covariance rate G, not its square root: a constant or a function of
            `(x, t, u)`.
        substeps: Steps for each interval. By default, enough for the accuracy of the result.
    """

    _static = ("substeps",)
    _roles: ClassVar = {"drift": "vector", "diffusion": "cov"}

    def __init__(
        self, drift: Callable[..., Any], diffusion: Any, substeps: int | None = None
    ) -> None:
        self.drift = Function(drift, "drift", STATE)
        stated = diffusion.function if isinstance(diffusion, noise.StateDependent) else diffusion
        self.diffusion = arguments.covariance(stated, "diffusion", STATE)
        self.substeps = None if substeps is None else arguments.count(substeps, "substeps")

    @property
    def has_state_noise(self) -> bool:
        return isinstance(self.diffusion, Function)

    def is_known_valid(self) -> bool:
        return arguments.are_valid_constants(self.diffusion)

    def drift_at(self, x: Array, t: Array, u: Any) -> Array:
        return as_state(self.drift(x, t, u), len(x), "drift")

    def diffusion_at(self, x: Array, t: Array, u: Any) -> Array:
        return as_covariance(value_at(self.diffusion, x, t, u), len(x), "diffusion")


class Discrete(GaussianStep):
    """x⁺ = f(x) + offset + N(0, cov), once whenever time advances. Functions get the new time.

    Args:
        transition: A scalar, an (n, n) matrix, or a function f of `(x, t, u, dt)`, where dt is the
            time since the row before.
        cov: The noise covariance: a constant, a function of `(t, u, dt)`, or `StateDependent`. It
            may be singular.
        offset: A constant or a function of `(t, u, dt)`.
    """

    _roles: ClassVar = {"transition": "state", "cov": "cov", "offset": "vector"}

    def __init__(self, transition: Any, cov: Any, offset: Any = 0.0) -> None:
        self.transition = arguments.coefficient(transition, "transition", STEP)
        self.cov = noise.read_cov(cov, OF_STEP)
        self.offset = arguments.coefficient(offset, "offset", OF_STEP)

    @property
    def has_matrix(self) -> bool:
        return not isinstance(self.transition, Function)

    @property
    def has_state_noise(self) -> bool:
        return noise.depends_on_state(self.cov)

    @property
    def has_kernel(self) -> bool:
        return self.has_matrix and not self.has_state_noise

    def mean_at(self, x: Array, t: Array, u: Any) -> Array:
        stated = 0.0 if self.offset is None else self.offset
        offset = as_vector(value_at(stated, t, u), len(x), "offset")
        if isinstance(self.transition, Function):
            moved = as_state(self.transition(x, t, u), len(x), "transition")
            return moved if self.offset is None else self.space.plus(moved, offset)
        return mm(as_matrix(value_at(self.transition), len(x), "transition"), x) + offset

    def cov_at(self, x: Array, t: Array, u: Any) -> Array:
        return noise.cov_at(self.cov, len(x), x, t, u)

    def compact_cov_at(self, x: Array, t: Array, u: Any) -> Array:
        return noise.compact_cov_at(self.cov, len(x), x, t, u)

    def is_known_valid(self) -> bool:
        affine = (self.transition, self.offset) if self.has_matrix else ()
        return arguments.are_valid_constants(self.cov, *affine)


class NonAdditive(DiscreteTime):
    """x⁺ = f(x, w) with w ~ N(0, cov), once whenever time advances. f gets the new time.

    It has no density, so the grids don't take it.

    Args:
        transition: f, a function of `(x, w, t, u, dt)` that returns shape (n,). w has shape (k,).
        cov: The covariance of w: a vector of k variances, a (k, k) matrix, or a function of
            `(t, u, dt)` that returns one. A scalar is the variance of a single shock, so k is 1.
    """

    has_shocks = True
    _roles: ClassVar = {"transition": "state"}

    def __init__(self, transition: Callable[..., Any], cov: Any) -> None:
        self.transition = Function(transition, "transition", ("x", "w", *OF_STEP))
        if not self.transition.takes("w"):
            raise TypeError(
                "`transition` must take the noise as its second argument, as in lambda x, w: .... "
                "For noise that is added, use Discrete."
            )
        self.cov = arguments.covariance(noise.unnamed(cov), "cov", OF_STEP)

    def _recorded(self, record: Recorder) -> Self:
        """The shape of w is that of its covariance, unless that needs an absent input."""
        shock = None
        if record.u is not None or not any(f.needs_input for f in functions_in(self.cov)):
            with suppress(*UNTRACEABLE):
                cov = jax.eval_shape(
                    lambda t, u: self.noise_at(t, u), np.zeros((), real()), record.u
                )
                shock = jax.ShapeDtypeStruct(cov.shape[:1], real())
        return self._replace(**record._replace(shock=shock)(vars(self)))

    def is_known_valid(self) -> bool:
        return arguments.are_valid_constants(self.cov)

    def noise_at(self, t: Array, u: Any) -> Array:
        """The covariance of w, of shape (k, k)."""
        cov = value_at(self.cov, t, u)
        return as_covariance(cov, len(cov) if cov.ndim else 1, "cov")

    def step_at(self, x: Array, w: Array, t: Array, u: Any) -> Array:
        """f, of shape (n,)."""
        return as_state(self.transition(x, w, t, u), len(x), "transition")

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        root = cholesky(self.noise_at(t, u))
        return self.step_at(x, mm(root, jax.random.normal(key, (len(root),))), t, u)

    def is_valid(self, x: Array, t: Array, u: Any) -> Array:
        cov = self.noise_at(t, u)
        self.step_at(x, jnp.zeros(len(cov)), t, u)
        return is_covariance(cov)


class Markov(DiscreteTime):
    """Any transition, applied once whenever time advances. Functions get the new time.

    Args:
        log_prob: The normalised log density, a function of `(x_next, x, t, u, dt)`. Grids need it.
        sample: A function of `(key, x, t, u, dt)` that draws the next state. `simulate`,
            `Particles` and `EnKF` need it.
    """

    _roles: ClassVar = {"sample": "state"}

    def __init__(
        self, log_prob: Callable[..., Any] | None = None, sample: Callable[..., Any] | None = None
    ) -> None:
        if log_prob is None and sample is None:
            raise TypeError("Give Markov a `log_prob`, a `sample`, or both.")
        self.log_prob = (
            None if log_prob is None else Function(log_prob, "log_prob", ("x_next", *STEP))
        )
        self.sample = None if sample is None else Function(sample, "sample", ("key", *STEP))

    @property
    def has_draws(self) -> bool:
        return self.sample is not None

    @property
    def has_density(self) -> bool:
        return self.log_prob is not None

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        assert self.sample is not None
        return as_state(self.sample(key, x, t, u), len(x), "sample")

    def log_prob_at(self, x_next: Array, x: Array, t: Array, u: Any) -> Array:
        assert self.log_prob is not None
        return arguments.as_scalar(self.log_prob(x_next, x, t, u), "log_prob")
