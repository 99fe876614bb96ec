"""Dynamics that have no exact kernel, as dense operators from points onto a lattice."""

from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter import kernels
from jaxfilter.core.angles import is_angle
from jaxfilter.core.control import when
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm, normal_log_prob
from jaxfilter.core.pytree import select
from jaxfilter.engine.contract import Unsupported
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.methods.grids.operators import narrow
from jaxfilter.methods.grids.operators.dense import Dense
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, narrower_than, nodes
from jaxfilter.methods.grids.operators.pointwise import Deconvolution
from jaxfilter.model.cumulants import Cumulants, step_cumulants
from jaxfilter.model.flow import Flow, breaks_class_anywhere
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import Continuous, DiscreteTime, Dynamics, GaussianStep

GAP_MASS = 0.05  # the most mass on nodes whose steps leave a gap, before it is flagged
NARROW_MASS = 1e-3  # the most mass whose steps may be too narrow to sample, and go uncorrected


class Target(NamedTuple):
    """A lattice, the inverse of its basis, and the logarithm of a cell's volume."""

    lattice: Lattice
    inverse: Array
    log_volume: Array
    null_cov: Array | float = 0.0  # a covariance, in cells², along axes that the state doesn't span


def check_density(dynamics: Dynamics, name: str) -> None:
    """Refuse dynamics that cannot be evaluated on a lattice."""
    if isinstance(dynamics, DiscreteTime) and not dynamics.has_density:
        raise Unsupported(
            f"`dynamics` is a {type(dynamics).__name__} with no density, which {name} needs."
        )


def by_density(dynamics: Dynamics) -> TypeGuard[DiscreteTime]:
    """Whether the operator samples the transition density, as the dynamics offer no moments."""
    return isinstance(dynamics, DiscreteTime) and not isinstance(dynamics, GaussianStep)


def cumulants_from(
    flow: Flow, points: Array, start: Array, h: Array, u: Any, by_series: bool = False
) -> tuple[Cumulants, Array]:
    """The cumulants of one step from each of the points (n, K), with K first, and which are NaN."""
    dynamics = flow.dynamics

    def one(x: Array) -> Cumulants:
        if isinstance(dynamics, GaussianStep):
            t = start + h
            return Cumulants(dynamics.mean_at(x, t, u), dynamics.cov_at(x, t, u), None)
        assert isinstance(dynamics, Continuous)
        return step_cumulants(dynamics, x, start, h, u, by_series)

    def finite(step: Cumulants) -> Array:
        return jnp.stack([jnp.isfinite(part).all() for part in jax.tree.leaves(step)]).all()

    invalid = ~jax.vmap(lambda x: finite(one(x)))(lax.stop_gradient(points.T))
    # Those are evaluated at a valid point instead, so that no NaN enters the gradient.
    valid = jnp.where(invalid[:, None], points.T[jnp.argmin(invalid)][None], points.T)
    return jax.vmap(one)(valid), invalid


def edgeworth_factor(z: Array, whitening: Array, skew: Array) -> Array:
    """1 + Σ κ_abc (z_a z_b z_c − 3 δ_bc z_a) / 6: a Gaussian's correction for third cumulants.

    `whitening` (n, n) takes the state to the standard coordinates z (n, N), and `skew` (n, n, n)
    to κ.
    """
    z = jnp.clip(z, -40, 40)
    kappa = jnp.einsum("ai,bj,ck,ijk->abc", whitening, whitening, whitening, skew)
    cubic = sum(z[a] * (z * mm(kappa[a], z)).sum(0) for a in range(len(z)))
    return 1 + (cubic - 3 * mm(diagonal(kappa).sum(-1), z)) / 6


def gaussian_operator(
    steps: Cumulants,
    invalid: Array,
    target: Target,
    limits: Any = None,
    shares: Array | None = None,
) -> Dense:
    """Gaussians, corrected for their third cumulants, sampled on a lattice.

    One is narrow if it has a variance under its limit, in cells². All are widened if any is narrow
    or, given their `shares` of the mass, if the narrow ones hold more than `NARROW_MASS`.
    """
    lattice, inverse, _, null_cov = target
    eye = jnp.eye(len(inverse))
    covs = jax.vmap(lambda cov: mm(inverse, cov, inverse.T) + null_cov)(steps.cov)
    limits = narrow.limit(len(inverse)) if limits is None else limits
    is_narrow = jax.vmap(narrower_than)(covs, jnp.full(len(covs), limits, float))
    counted = is_narrow & ~invalid
    widened = counted.any() if shares is None else jnp.where(counted, shares, 0).sum() > NARROW_MASS
    at = nodes(lattice.shape)

    def row(step: Cumulants, cov: Array, is_narrow: Array) -> Array:
        root = cholesky(cov + (widened | is_narrow) * narrow.widening() * eye)
        deviation = at - mm(inverse, step.mean - lattice.origin)[:, None]
        entries = jnp.exp(normal_log_prob(deviation, root))
        if step.skew is None:
            return entries
        white = inverse_lower(root)
        return entries * edgeworth_factor(mm(white, deviation), mm(white, inverse), step.skew)

    matrix = jnp.where(invalid[:, None], 0, jax.vmap(row)(steps, covs, is_narrow))
    return Dense(matrix, Deconvolution(widened), lattice.shape)


def markov_log_entries(
    dynamics: DiscreteTime, sources: Array, targets: Array, t: Array, u: Any, space: Space = VECTORS
) -> Array:
    """log p(target | source), of shape (K, N). An angle is taken within π of its source."""

    def row(x: Array) -> Array:
        nearest = targets
        if space.angles:
            unwrapped = x[:, None] + space.minus(targets, x[:, None])
            nearest = jnp.where(is_angle(len(x), space.angles)[:, None], unwrapped, targets)
        return over_points(lambda z: dynamics.log_prob_at(z, x, t, u), nearest)

    return jax.vmap(row)(sources.T)


def markov_operator(
    dynamics: DiscreteTime, sources: Array, target: Target, t: Array, u: Any
) -> tuple[Dense, Array]:
    """The user's density sampled on a lattice, and which sources gave NaN."""
    lattice = target.lattice
    log_entries = markov_log_entries(dynamics, sources, lattice.points(), t, u, lattice.space)
    undefined = jnp.isnan(log_entries)
    matrix = jnp.exp(jnp.where(undefined, -jnp.inf, log_entries) + target.log_volume)
    return Dense(matrix, Deconvolution(None), lattice.shape, lattice.angles), undefined.any(1)


def strang_operator(
    flow: Flow, target: Target, start: Array, h: Array, u: Any, fallback: Dense
) -> Dense:
    """Strang's splitting for any potential: half the killing, the exact kernel, the other half.

    The kernel takes in the whole rate if it is quadratic. Where that kernel is narrow the step
    is short, and the `fallback` of the same order stands in, as it needs no factor exp(ψ).
    """
    plain, points = Flow(flow.dynamics, flow.n), target.lattice.points()
    full = plain.coefficients(start + h / 2, u)
    quadratic = ~breaks_class_anywhere(*lax.stop_gradient((plain, start, u)))
    free = jax.tree.map(jnp.zeros_like, full)._replace(F=full.F, l=full.l, G=full.G)
    kernel = kernels.solve(select(quadratic, full, free), h)
    rate = over_points(lambda x: plain.rate_terms(x, start + h / 2, u).sum(), points)
    half = jnp.where(quadratic, 0, -0.5 * h * rate)
    cov = mm(target.inverse, kernel.Q, target.inverse.T)
    wide = ~narrower_than(cov, narrow.limit(flow.n))

    def build() -> Dense:
        means = mm(
            target.inverse, mm(kernel.A, points) + (kernel.b - target.lattice.origin)[:, None]
        )
        deviation = nodes(target.lattice.shape)[:, None, :] - means[:, :, None]
        after = half + plain.gauge(points, start + h, u)
        log_entries = normal_log_prob(deviation, cholesky(cov)) + after[None, :]
        # Normalising a row sets its source's factor. That keeps the order of the scheme, and bounds
        # rows so far out that the step is too long for them.
        return Dense(
            jax.nn.softmax(log_entries, axis=1), Deconvolution(~wide), target.lattice.shape
        )

    return when(wide, build, fallback)


def half_step_survival(flow: Flow, points: Array, t: Array, h: Array, u: Any) -> Array:
    """exp(−½ h E) at points (n, N), for the energy E by which the Yau–Yau scheme kills."""
    if flow.absorbed is None:
        return jnp.ones(points.shape[1])
    return jnp.exp(-0.5 * h * flow.absorbed.energy(flow.absorbed.signals(points, t, u), t, u))


def leaves_gap(matrix: Array, shape: Shape) -> Array:
    """Which source nodes (N,) have a row that hardly overlaps that of the next node."""
    rows = lax.stop_gradient(matrix).reshape(*shape, -1)
    norms, result = (rows**2).sum(-1), jnp.zeros(shape, bool)
    for a in range(len(shape)):
        here, there = (slice(None),) * a + (slice(-1),), (slice(None),) * a + (slice(1, None),)
        overlap = (rows[here] * rows[there]).sum(-1)
        result = result.at[here].max(overlap < 0.2 * jnp.sqrt(norms[here] * norms[there]))
    return result.reshape(-1)
