"""Dynamics that have no exact kernel, as dense operators from points onto a lattice."""

from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter import kernels
from jaxfilter.core.control import when
from jaxfilter.core.linalg import (
    cholesky,
    diagonal,
    inverse_lower,
    mm,
    normal_log_prob,
)
from jaxfilter.core.pytree import select
from jaxfilter.engine.contract import Unsupported
from jaxfilter.methods.grids.operators import narrow
from jaxfilter.methods.grids.operators.dense import Dense
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, narrower_than, nodes
from jaxfilter.methods.grids.operators.pointwise import Repair
from jaxfilter.model.cumulants import Cumulants, step_cumulants
from jaxfilter.model.flow import Flow, breaks_class_anywhere
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import Continuous, DiscreteTime, Dynamics, GaussianStep

TORN = 0.05  # the mass that may sit on torn nodes
NARROW = 1e-3  # the mass that may take narrow steps with no remedy


class Target(NamedTuple):
    """A lattice, the inverse of its basis, and the logarithm of a cell's volume."""

    lattice: Lattice
    back: Array
    log_volume: Array
    idle: Array | float = 0.0  # a covariance, in cells², along axes that the state doesn't span


def check_density(dynamics: Dynamics, name: str) -> None:
    """Refuse dynamics that cannot be evaluated on a lattice."""
    if isinstance(dynamics, DiscreteTime) and not dynamics.has_density:
        raise Unsupported(
            f"`dynamics` is a {type(dynamics).__name__} with no density, which {name} needs."
        )


def by_density(dynamics: Dynamics) -> TypeGuard[DiscreteTime]:
    """Whether a step is sampled from its density, since it offers no moments."""
    return isinstance(dynamics, DiscreteTime) and not isinstance(dynamics, GaussianStep)


def cumulants_from(
    flow: Flow, points: Array, start: Array, h: Array, u: Any
) -> tuple[Cumulants, Array]:
    """The cumulants of one step from each of the points (n, K), with K first, and which are NaN."""
    dynamics = flow.dynamics

    def one(x: Array) -> Cumulants:
        if isinstance(dynamics, GaussianStep):
            t = start + h
            return Cumulants(dynamics.mean_at(x, t, u), dynamics.cov_at(x, t, u), None)
        assert isinstance(dynamics, Continuous)
        return step_cumulants(dynamics, x, start, h, u)

    def finite(step: Cumulants) -> Array:
        return jnp.stack([jnp.isfinite(part).all() for part in jax.tree.leaves(step)]).all()

    broken = ~jax.vmap(lambda x: finite(one(x)))(lax.stop_gradient(points.T))
    # Evaluated at a sound point instead, so that no NaN enters the gradient.
    sound = jnp.where(broken[:, None], points.T[jnp.argmin(broken)][None], points.T)
    return jax.vmap(one)(sound), broken


def spread(
    steps: Cumulants, broken: Array, target: Target, limits: Any = None, shares: Array | None = None
) -> Dense:
    """Gaussians, corrected for their third cumulants, sampled on a lattice.

    One is narrow if it has a variance under its limit, in cells². All are widened if any is narrow
    or, given their `shares` of the mass, if the narrow ones hold more than `NARROW`.
    """
    lattice, back, _, idle = target
    eye = jnp.eye(len(back))
    covs = jax.vmap(lambda cov: mm(back, cov, back.T) + idle)(steps.cov)
    limits = narrow.limit(len(back)) if limits is None else limits
    thin = jax.vmap(narrower_than)(covs, jnp.full(len(covs), limits, float))
    counted = thin & ~broken
    widened = counted.any() if shares is None else jnp.where(counted, shares, 0).sum() > NARROW
    at = nodes(lattice.shape)

    def row(step: Cumulants, cov: Array, thin: Array) -> Array:
        root = cholesky(cov + (widened | thin) * narrow.widening() * eye)
        deviation = at - mm(back, step.mean - lattice.origin)[:, None]
        entries = jnp.exp(normal_log_prob(deviation, root))
        if step.skew is None:
            return entries
        white = inverse_lower(root)
        W, z = mm(white, back), jnp.clip(mm(white, deviation), -40, 40)
        skew = jnp.einsum("ai,bj,ck,ijk->abc", W, W, W, step.skew)
        cubic = sum(z[a] * (z * mm(skew[a], z)).sum(0) for a in range(len(z)))
        return entries * (1 + (cubic - 3 * mm(diagonal(skew).sum(-1), z)) / 6)  # Edgeworth

    matrix = jnp.where(broken[:, None], 0, jax.vmap(row)(steps, covs, thin))
    return Dense(matrix, Repair(widened), lattice.shape)


def markov_log_entries(
    dynamics: DiscreteTime, sources: Array, targets: Array, t: Array, u: Any
) -> Array:
    """log p(target | source), of shape (K, N)."""
    row = lambda x: over_points(lambda z: dynamics.log_prob_at(z, x, t, u), targets)  # noqa: E731
    return jax.vmap(row)(sources.T)


def markov(
    dynamics: DiscreteTime, sources: Array, target: Target, t: Array, u: Any
) -> tuple[Dense, Array]:
    """The user's density sampled on a lattice, and which sources gave NaN."""
    log_entries = markov_log_entries(dynamics, sources, target.lattice.points(), t, u)
    undefined = jnp.isnan(log_entries)
    matrix = jnp.exp(jnp.where(undefined, -jnp.inf, log_entries) + target.log_volume)
    return Dense(matrix, Repair(None), target.lattice.shape), undefined.any(1)


def split(flow: Flow, target: Target, start: Array, h: Array, u: Any, fallback: Dense) -> Dense:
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
    cov = mm(target.back, kernel.Q, target.back.T)
    wide = ~narrower_than(cov, narrow.limit(flow.n))

    def build() -> Dense:
        means = mm(target.back, mm(kernel.A, points) + (kernel.b - target.lattice.origin)[:, None])
        deviation = nodes(target.lattice.shape)[:, None, :] - means[:, :, None]
        after = half + plain.gauge(points, start + h, u)
        log_entries = normal_log_prob(deviation, cholesky(cov)) + after[None, :]
        # A row's own factor is set by its having to sum to one. That keeps the order, and tames
        # rows so far out that the step is too long for them.
        return Dense(jax.nn.softmax(log_entries, axis=1), Repair(~wide), target.lattice.shape)

    return when(wide, build, fallback)


def absorb(flow: Flow, points: Array, t: Array, h: Array, u: Any) -> Array:
    """Half a step's killing by the energy of the Yau–Yau scheme, at points (n, N)."""
    if flow.absorbed is None:
        return jnp.ones(points.shape[1])
    return jnp.exp(-0.5 * h * flow.absorbed.energy(flow.absorbed.signals(points, t, u), t, u))


def torn(matrix: Array, shape: Shape) -> Array:
    """Which source nodes land so far from a neighbour that they leave a gap between them."""
    rows = lax.stop_gradient(matrix).reshape(*shape, -1)
    energy, result = (rows**2).sum(-1), jnp.zeros(shape, bool)
    for a in range(len(shape)):
        here, there = (slice(None),) * a + (slice(-1),), (slice(None),) * a + (slice(1, None),)
        overlap = (rows[here] * rows[there]).sum(-1)
        result = result.at[here].max(overlap < 0.2 * jnp.sqrt(energy[here] * energy[there]))
    return result.reshape(-1)
