"""What differs on a grid with angles: wrapped Gaussians, their moments, and backward draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import is_angle, wrap
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm, safe_log
from jaxfilter.core.pytree import take
from jaxfilter.core.quadrature import pick
from jaxfilter.engine.contract import Estimate, Record, belief_after
from jaxfilter.methods.grids.operators import narrow, periodic
from jaxfilter.methods.grids.operators.lattice import Lattice, half_widths, narrower_than, nodes
from jaxfilter.methods.grids.operators.periodic import Periodic, Torus
from jaxfilter.methods.grids.smoothing import MassEngine
from jaxfilter.methods.grids.support import Place, Support
from jaxfilter.model.cumulants import Cumulants
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import Continuous, DiscreteTime
from jaxfilter.posteriors.normal import angles_last, log_gaussians


def normal_masses(torus: Lattice, mean: Array, cov: Array) -> Array:
    """The masses (N,) of a wrapped Gaussian that is wide enough to sample, all in cells."""
    n, angles = len(mean), torus.angles
    order = angles_last(n, angles)
    units = np.where(is_angle(n, angles), 2 * np.pi / np.array(torus.shape), 1)
    scale = jnp.asarray(units, float)
    root = cholesky((cov * scale[:, None] * scale[None, :])[order][:, order])[:, :, None]
    at = nodes(torus.shape)
    offsets = [(at[a] - mean[a]) * scale[a] for a in order]
    log_density = log_gaussians(offsets, offsets, root, len(angles))
    # The sum of the samples ripples with the mean, which a long record's likelihood would collect.
    phases = 2 * np.pi * ((mean + jnp.asarray(half_widths(torus.shape), float)) % 1)
    ripple = 2 * (jnp.exp(-2 * np.pi**2 * diagonal(cov)) * jnp.cos(phases)).sum()
    return jnp.exp(log_density + float(np.log(units).sum()) - ripple)


def spread(steps: Cumulants, broken: Array, torus: Lattice, limit: float | None = None) -> Periodic:
    """The operator from K points, given the cumulants of a step from each, with K first."""
    cell, n = diagonal(torus.basis), len(torus.shape)
    means = periodic.coordinates_of(torus, steps.mean.T).T
    covs = steps.cov / (cell[:, None] * cell[None, :])[None]
    thin = jax.vmap(narrower_than, (0, None))(covs, limit or narrow.limit(n))
    widened = (thin & ~broken).any()

    def row(mean: Array, cov: Array, skew: Array | None) -> Array:
        cov += jnp.where(widened, narrow.widening(), 0) * jnp.eye(n)
        entries = normal_masses(torus, mean, cov)
        if skew is None:
            return entries
        W = inverse_lower(cholesky(cov)) / cell[None]
        offsets = wrap(cell[:, None] * (nodes(torus.shape) - mean[:, None]), torus.angles)
        z, skew = jnp.clip(mm(W, offsets), -40, 40), jnp.einsum("ai,bj,ck,ijk->abc", W, W, W, skew)
        cubic = sum(z[a] * (z * mm(skew[a], z)).sum(0) for a in range(n))
        return entries * (1 + (cubic - 3 * mm(diagonal(skew).sum(-1), z)) / 6)  # Edgeworth

    matrix = jnp.where(broken[:, None], 0, jax.vmap(row)(means, covs, steps.skew))
    return Periodic([matrix], widened, torus)


def affine(
    A: Array, b: Array, Q: Array, sources: Array, torus: Lattice, limit: float | None = None
) -> Periodic:
    """The operator of N(A x + b, Q) from the points (n, K)."""
    means = mm(A, sources) + wrap(b, torus.angles)[:, None]
    count = sources.shape[1]
    steps = Cumulants(means.T, jnp.broadcast_to(Q, (count, *Q.shape)), None)
    return spread(steps, jnp.zeros(count, bool), torus, limit)


def by_axis(A: Array, b: Array, Q: Array, torus: Torus) -> Periodic:
    """`affine` from the nodes, for a diagonal A and Q."""
    matrices, widened = [], jnp.array(False)
    for a, size in enumerate(torus.shape):
        one, line = slice(a, a + 1), torus.line(a)
        part = affine(A[one, one], b[one], Q[one, one], line.points(), line, narrow.limit(len(A)))
        (matrix,) = part.matrices
        sharp = mm(matrix, periodic.sharpening_matrix(size, a in torus.angles))
        # A constant parameter would collect the rounding of its identity at every step.
        still = (A[a, a] == 1) & (Q[a, a] == 0) & (b[a] == 0)
        sharp = jnp.where(still, jnp.eye(size) + (sharp - lax.stop_gradient(sharp)), sharp)
        matrices.append(jnp.where(part.widened, sharp, matrix))
        widened |= part.widened
    return Periodic(matrices, widened, torus)


def markov(
    dynamics: DiscreteTime, sources: Array, torus: Lattice, t: Array, u: Any
) -> tuple[Periodic, Array]:
    """The user's density at the nearest turn of each node, and which sources gave NaN."""

    def row(x: Array) -> Array:
        nearest = x[:, None] + wrap(torus.points() - x[:, None], torus.angles)
        targets = jnp.where(is_angle(len(x), torus.angles)[:, None], nearest, torus.points())
        return over_points(lambda z: dynamics.log_prob_at(z, x, t, u), targets)

    log_entries = jax.vmap(row)(sources.T) + jnp.log(diagonal(torus.basis)).sum()
    undefined = jnp.isnan(log_entries)
    matrix = jnp.exp(jnp.where(undefined, -jnp.inf, log_entries))
    return Periodic([matrix], jnp.array(False), torus), undefined.any(1)


def turning_rates(dynamics: Continuous, torus: Lattice, t: Array, u: Any) -> Array:
    """How fast each node sweeps through the angles on which the drift or the noise depends.

    A fast phase crosses the whole period of a coefficient, however gentle its slope.
    """

    def coefficients(x: Array) -> Array:
        return jnp.stack([dynamics.drift_at(x, t, u), diagonal(dynamics.diffusion_at(x, t, u))])

    slopes, (f, g) = over_points(
        lambda x: (jax.jacfwd(coefficients)(x), coefficients(x)), torus.points()
    )
    felt = (jnp.abs(slopes) > 0).any((0, 1, 3)) & is_angle(len(f), torus.angles)
    return jnp.where(felt[:, None], jnp.abs(f) + g / 2, 0).sum(0)


def _draw_back(key: Array, support: Support, pull: Callable[[Array], Array], later: Place) -> Place:
    """A place before a step, given the one after it and the step's map of smoothed masses.

    Both ends are rolled to the middle of each turn, where nothing has to wrap.
    """
    shape, angles, size = support.lattice.shape, support.lattice.angles, support.lattice.size

    def rolled(weights: Array, shifts: Array) -> Array:
        on_nodes = periodic.roll(weights[:size].reshape(shape), shifts, angles)
        return jnp.concatenate([on_nodes.ravel(), weights[size:]])

    whole = jnp.where(is_angle(len(shape), angles), jnp.round(later.coordinates), 0)
    weights = support.weights(later._replace(coordinates=later.coordinates - whole))
    weights = pull(rolled(weights, whole.astype(jnp.int32)))
    shifts = periodic.centring(jnp.argmax(weights[:size]), shape, angles)
    place = support.draw(key, rolled(weights, shifts))
    return place._replace(coordinates=place.coordinates - shifts.astype(float))


def sample_paths(
    engine: MassEngine, key: Array, count: int, record: Record
) -> tuple[Array, Estimate]:
    """Paths (count, T, n) by the adjoint of each step, which wraps as the step does."""
    last, filtered, beliefs = engine.filter_record(record, belief_after)
    keys, support = jax.random.split(key, (len(record.intervals.t), count)), engine.support(last)
    batch = max(min(2**21 // support.lattice.size, count), 1)

    def step(later: Place, row: Any) -> tuple[Place, Array]:
        belief, inputs, keys = row
        pull = engine._pull_back(record.tables.shared, belief, inputs)
        draw = lambda pair: _draw_back(pair[0], support, pull, pair[1])  # noqa: E731
        places = lax.map(draw, (keys, later), batch_size=batch)
        return places, support.locate(places)

    index = pick(keys[0, 0], safe_log(engine.masses(last)), (count,))
    ends = Place(index, support.coordinates().T[index])
    rows = take(beliefs, slice(-1)), take(record.rows, slice(1, None)), keys[1:]
    return record.scan_back(step, ends, rows, support.locate(ends)).swapaxes(0, 1), filtered
