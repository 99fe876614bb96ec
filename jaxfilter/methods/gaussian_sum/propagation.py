"""How dynamics propagate a mixture over one interval: by an exact kernel, or by sigma points."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, mm, safe_divide
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.kernels import Kernel
from jaxfilter.methods.gaussian_sum import batched, sigma
from jaxfilter.methods.gaussian_sum.batched import (
    diagonals,
    gram,
    mapped,
    times,
    total,
    weighted_sum,
)
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, triangular, whitening
from jaxfilter.methods.gaussian_sum.nonlinearity import Probes, SlopeFunction, secants
from jaxfilter.methods.gaussian_sum.quadrature import complete_square
from jaxfilter.methods.gaussian_sum.sigma import Map
from jaxfilter.model.dynamics import YauType
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model

TRANSITION_WEIGHT = 1.7  # of a transition's nonlinearity against a sensor's; its error lasts longer
RESOLVED_STATES = 10  # the dimension up to which splits can resolve a transition's nonlinearity
SLOW = 2e-3  # the share of its variance by which a state changes in a step, if half constant
FAINT, RUNAWAY = 1e-6, 100.0  # the weight, and the ratio of variances, for `_runs_away`
MAX_VARIANCE = 1e33  # past which a component counts as having overflowed


class LinearTransition(NamedTuple):
    """Each component's transition: x = means + root z, and x⁺ − E x⁺ = slopes z + N(0, noise)."""

    means: Array
    root: Array
    slopes: Array
    noise: Array


class PropagationErrors(NamedTuple):
    """Scalar indicators of a propagation's error. Each is zero for linear dynamics.

    Attributes:
        residual: The linearisation error, as a fraction of the within-component variance.
        lost_mass: The probability of the components at which the dynamics were not finite.
        long_steps: The number of a diffusion's stages whose drift could not be integrated.
    """

    residual: Array
    lost_mass: Array
    long_steps: Array | float = 0.0

    @classmethod
    def zero(cls) -> "PropagationErrors":
        """Those of an exact propagation."""
        return cls(*[jnp.zeros(())] * 3)


class Propagated(NamedTuple):
    """A propagated mixture. If the components were split first, it holds all their children."""

    gaussians: Gaussians
    transition: LinearTransition
    errors: PropagationErrors


class Propagator(NamedTuple):
    """The dynamics over one interval.

    Attributes:
        stage: Propagates a mixture through the stage that has a given index.
        slopes: Of the functions whose nonlinearity the mixture should resolve beforehand.
        noise: Roughly the variances (n,) that the interval's noise adds.
        displacement: Roughly how far a diffusion moves the mean.
        stages: A diffusion's number of stages, traced or static. It is None for a single step.
        reweights: Whether it changes the weights, as the kernel of a potential does.
    """

    stage: Callable[[Gaussians, Array], Propagated]
    slopes: list[SlopeFunction]
    noise: Array
    displacement: Array | float = 0.0
    stages: Array | int | None = None
    reweights: bool = False


def constancy(noise: Array, displacement: Array | float, gaussians: Gaussians) -> Array:
    """For each state, 1 if an interval leaves it as it was, falling to 0 as it changes more."""
    change, variances = lax.stop_gradient((noise + displacement**2, gaussians.within_variances))
    return jnp.nan_to_num(safe_divide(SLOW * variances, SLOW * variances + change))


def driven_variances(step: Propagated) -> Array:
    """The variances (n,) of the change that the state causes in itself, as noise of equal effect.

    Such a change, as of a position by its velocity, has the same sign in every step. So over
    1 / `SLOW` steps its variance grows that many times as much as that of noise.
    """
    (_, root, slopes, _), n = step.transition, len(step.gaussians.means)
    return weighted_sum(total((slopes - root)[:, :n] ** 2, 1), step.gaussians.weights) / SLOW


def exact_flow(model: Model, switching: bool) -> Flow | None:
    """The flow, if its exact kernel is used. Other dynamics are propagated by sigma points.

    A potential is carried as a factor exp ψ beside the mixture, which can't be done where it
    changes with the regime or the input.
    """
    dynamics = model.dynamics
    if dynamics.has_potential:
        assert isinstance(dynamics, YauType) and dynamics.potential is not None
        if switching or model.angles or dynamics.potential.takes("u"):
            return None
    return Flow(dynamics, model.dim) if dynamics.has_kernel else None


def _times_survival(gaussians: Gaussians, origin: Array, kernel: Kernel) -> Gaussians:
    """A mixture times the kernel's Feynman–Kac factor exp(−½ xᵀJ x + ηᵀx + c), in closed form."""
    means, root = origin[:, None] + gaussians.means, gaussians.roots
    gradient, root_t = kernel.eta[:, None] - mapped(kernel.J, means), batched.transposed(root)
    precision = batched.identity(len(origin)) + times(root_t, mapped(kernel.J, root))
    slope = times(root_t, gradient)
    new_root, log_det, mode = complete_square(precision, slope, 0.0)
    exponent = 0.5 * (total((kernel.eta[:, None] + gradient) * means) + total(slope * mode))
    return Gaussians(
        jnp.maximum(gaussians.log_weights + exponent + kernel.c + log_det, NEVER),
        gaussians.means + times(root, mode),
        times(root, new_root),
    )


def kernel_propagator(flow: Flow, kernel: Kernel, origin: Array) -> Propagator:
    """The exact step x⁺ = A x + b + N(0, Q), after the Feynman–Kac factor if there is one."""
    A, Q = kernel.A, kernel.Q[:, :, None]

    def stage(before: Gaussians, _: Array) -> Propagated:
        if flow.killed:
            before = _times_survival(before, origin, kernel)
        # The origin's own motion is found apart, as A x + b would round it away from a large x.
        drift = mm(A - jnp.eye(len(A)), origin) + kernel.b
        means = mapped(A, before.means) + drift[:, None]
        slopes, noise = mapped(A, before.roots), jnp.broadcast_to(Q, before.roots.shape)
        after = triangular(Gaussians(before.log_weights, means, slopes), Q)
        transition = LinearTransition(before.means, before.roots, slopes, noise)
        return Propagated(after, transition, PropagationErrors.zero())

    return Propagator(stage, [], diagonal(kernel.Q), reweights=flow.killed)


def _runs_away(before: Gaussians, variances: Array) -> Array:
    """The faint components (N,) that a step makes far wider than the mixture's whole extent.

    They lie where the dynamics explode, and would soon overflow in a derivative.
    """
    extent = (before.means**2 + total(before.roots**2, 1))[: len(variances)].max(1)
    heavy = before.weights > FAINT
    usual = jnp.where(heavy[None], jnp.nan_to_num(variances), 0).max(1) + extent
    return ~heavy & (variances > RUNAWAY * usual[:, None]).any(0)


def by_sigma_points(
    before: Gaussians,
    origin: Array,
    function: Map,
    noise: Callable[[Array, Array], Array],
    space: Space,
) -> Propagated:
    """A mixture after x⁺ = function(x) + noise. Components where that is not finite are dropped.

    `noise` takes the new means (n, N) and their slopes (n, n, N), and gives covariances (n, n, 1
    or N) to add. The state may be augmented with noise variables, which the function takes too.
    """
    points, root = origin[:, None] + before.means, before.roots
    f = sigma.expand(function, points, root, space, is_transition=True)
    n = len(f.value)
    # In many dimensions, splits leave most of the linearisation error. It is treated as white
    # noise, but is correlated in time and adds up faster. Without this inflation the filter
    # diverges on a chaotic system.
    remainder = max(n / RESOLVED_STATES, 1) ** 0.5 * f.remainder
    roots, added = jnp.concatenate([f.slopes, remainder], 1), noise(f.value, f.slopes)
    variances, weights = total(roots**2, 1) + diagonals(added), lax.stop_gradient(before.weights)
    finite = f.finite & (total(variances) < MAX_VARIANCE)
    finite &= ~_runs_away(*lax.stop_gradient((before, variances)))
    lost = weighted_sum((~finite).astype(float), weights)
    unchanged = jnp.pad(root[:n], ((0, 0), (0, remainder.shape[1]), (0, 0)))
    after = Gaussians(
        jnp.where(finite | (lost > 0.999), before.log_weights, NEVER),
        jnp.where(finite[None], f.value - origin[:n, None], before.means[:n]),
        jnp.where(finite[None, None], roots, unchanged),
    )
    after = triangular(after, jnp.where(jnp.abs(added) < MAX_VARIANCE, added, 0))
    errors = sigma.linearisation_error(f, points, root)
    errors, variances = weighted_sum(
        jnp.where(finite[None, None], jnp.stack([errors, variances]), 0), weights
    )
    residual = lax.stop_gradient((errors / jnp.maximum(variances, 1e-36)).mean())
    transition = LinearTransition(before.means[:n], root[:n], f.slopes, gram(remainder) + added)
    return Propagated(after, transition, PropagationErrors(residual, lost, jnp.zeros(())))


def transition_slopes(
    function: Map, space: Space, probes: Probes, noise: Array | None = None
) -> Array:
    """The slopes of a transition, whitened by the reference covariance and any `noise` it adds."""
    white = probes.white
    if noise is not None:  # which hides an error that is smaller than itself
        root = probes.steps[:, :, 0, 0]
        white = whitening(mm(root, root.T) + noise).inverse
    return mapped(TRANSITION_WEIGHT * white, secants(function, probes, space, is_transition=True))
