"""Modes that the box has dropped, each followed as a Gaussian in case later data favour it.

The weight of one is multiplied at each row by the ratio of two predictive densities, its own and
the filter's. So however crude its own is, a right model seldom raises it far.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import LOG_2PI, cholesky, inverse_and_log_det, log_diagonal, mm
from jaxfilter.core.pytree import select, take
from jaxfilter.core.quadrature import normal_rule, product
from jaxfilter.engine.far_modes import Score
from jaxfilter.gaussian.space import VECTORS
from jaxfilter.kernels import Kernel
from jaxfilter.methods.grids.moving import frames
from jaxfilter.methods.grids.operators.lattice import Lattice, nodes
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import Continuous, DiscreteTime, GaussianStep
from jaxfilter.records.schedule import Interval

KEPT = 4  # the heaviest of the dropped modes
PEAKS = 8  # the heaviest of the grid's modes, any of which the next row may drop
FORGOTTEN = -1000.0  # the log weight below which a dropped mode is discarded
HEAVIEST = -20.0  # the most log weight that a mode can have had when the box let it go
MATTERS = -10.0  # the log weight that is flagged
SUBSTEPS = 16  # of Euler's method, for a diffusion
PASSES = 4  # of the quadrature, each on the moments of the last

Move = Callable[[Array, Array], tuple[Array, Array]]  # a mean and a covariance, one step on


class DroppedModes(NamedTuple):
    """Means (K, n), covariances (K, n, n) and log weights (K,), against the mass on the grid."""

    means: Array
    covs: Array
    log_weights: Array


def none(n: int) -> DroppedModes:
    """Before any mode is dropped."""
    return DroppedModes(jnp.zeros((KEPT, n)), jnp.zeros((KEPT, n, n)), jnp.full(KEPT, FORGOTTEN))


def _integrate(log_density: Score, n: int) -> tuple[Array, Array, Array]:
    """The mean, covariance and log mass of a density that is at most about a unit wide."""
    axis = np.linspace(-5, 5, 21 if n == 1 else 11)
    unit, cell = product(*[jnp.asarray(axis, float)] * n), float(axis[1] - axis[0])

    def refine(rule: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        centre, root = rule
        logs = log_density(centre[:, None] + mm(root, unit))
        logs = jnp.where(logs < jnp.inf, jnp.maximum(logs, -1e30), -1e30)
        mean, cov = VECTORS.moments(jax.nn.softmax(logs), unit)
        log_mass = jax.nn.logsumexp(logs) + log_diagonal(root) + n * math.log(cell)
        mean, wider = centre + mm(root, mean), cholesky(cov + cell**2 / 4 * jnp.eye(n))
        return (mean, mm(root, wider)), (mean, mm(root, cov, root.T), log_mass)

    return take(lax.scan(refine, (jnp.zeros(n), jnp.eye(n)), length=PASSES)[1], -1)


def _step(
    mean: Array, cov: Array, to: Callable[[Array], Array], noise: Array
) -> tuple[Array, Array]:
    """The moments of to(x) plus noise, by Gauss–Hermite quadrature."""
    unit, log_weights = normal_rule(3, len(mean))
    points = over_points(to, mean[:, None] + mm(cholesky(cov), unit))
    mean, cov = VECTORS.moments(jnp.exp(log_weights), points)
    return mean, cov + noise


def mover(flow: Flow, kernel: Kernel, lattice: Lattice, interval: Interval) -> Move:
    """An approximate step of any dynamics. `lattice` is the one before the step."""
    dynamics, (start, gap, t, u, _) = flow.dynamics, interval

    def move(mean: Array, cov: Array) -> tuple[Array, Array]:
        if dynamics.has_kernel and not flow.killed:
            return mm(kernel.A, mean) + kernel.b, mm(kernel.A, cov, kernel.A.T) + kernel.Q
        if isinstance(dynamics, GaussianStep):
            return _step(
                mean, cov, lambda x: dynamics.mean_at(x, t, u), dynamics.cov_at(mean, t, u)
            )
        if isinstance(dynamics, Continuous):

            def euler(k: Array, moments: tuple[Array, Array]) -> tuple[Array, Array]:
                h, now = gap / SUBSTEPS, start + gap * k / SUBSTEPS
                noise = h * dynamics.diffusion_at(moments[0], now, u)
                return _step(*moments, lambda x: x + h * dynamics.drift_at(x, now, u), noise)

            return lax.fori_loop(0, SUBSTEPS, euler, (mean, cov))
        # A density offers no moments. Those of a step from the mean are sought across the box.
        assert isinstance(dynamics, DiscreteTime)
        root = lattice.basis * (min(lattice.shape) / 5)
        log_prob = lambda z: dynamics.log_prob_at(mean + mm(root, z), mean, t, u)  # noqa: E731
        shift, noise, _ = _integrate(partial(over_points, log_prob), flow.n)
        return mean + mm(root, shift), cov + mm(root, noise, root.T)

    return lambda mean, cov: select(gap > 0, move(mean, cov), (mean, cov))


def _peaks(lattice: Lattice, log_masses: Array) -> tuple[Array, Array]:
    """Which nodes (N,) are local maxima, and minus the second differences (n, N) along the axes."""
    values, axes = log_masses.reshape(lattice.shape), range(len(lattice.shape))
    falls = jnp.stack([values - jnp.roll(values, side, a) for side in (1, -1) for a in axes])
    falls = falls.reshape(2, len(axes), -1)
    is_peak = (falls[0] > 0).all(0) & (falls[1] >= 0).all(0) & ~frames.in_margin(lattice.shape)
    return is_peak, falls.sum(0)


def _modes(lattice: Lattice, log_masses: Array) -> DroppedModes:
    """Laplace's approximation at each of the highest peaks."""
    is_peak, curvatures = _peaks(lattice, log_masses)
    heights, at = lax.top_k(jnp.where(is_peak, log_masses, 2 * FORGOTTEN), min(PEAKS, lattice.size))
    variances = 1 / jnp.clip(curvatures[:, at].T, (8 / min(lattice.shape)) ** 2, 4)
    covs = jax.vmap(lambda v: mm(lattice.basis * v[None], lattice.basis.T))(variances)
    volumes = 0.5 * (jnp.log(variances) + LOG_2PI).sum(1)
    return DroppedModes(lattice.at(nodes(lattice.shape)[:, at]).T, covs, heights + volumes)


def follow(
    dropped: DroppedModes,
    before: tuple[Lattice, Array],
    move: Move,
    score: Score,
    log_evidence: Array,
    after: Lattice,
) -> DroppedModes:
    """One row on: the heaviest modes, old or newly dropped, that lie outside the new box.

    Args:
        dropped: Those before the row.
        before: The lattice and its log masses before the row.
        move: The step of the dynamics.
        score: The row's log-likelihood.
        log_evidence: The filter's predictive log density of the row.
        after: The new lattice.
    """
    n = len(after.shape)

    def advance(mode: DroppedModes) -> DroppedModes:
        mean, cov = move(mode.means, mode.covs)
        root = cholesky(cov)

        def log_joint(z: Array) -> Array:
            return score(mean[:, None] + mm(root, z)) - 0.5 * ((z**2).sum(0) + n * LOG_2PI)

        shift, cov, log_mass = _integrate(log_joint, n)
        log_weight = mode.log_weights + log_mass - log_evidence
        return DroppedModes(mean + mm(root, shift), mm(root, cov, root.T), log_weight)

    def heaviest_outside() -> DroppedModes:
        both = jax.tree.map(lambda *a: jnp.concatenate(a), dropped, _modes(*before))
        modes, scale = jax.vmap(advance)(both), jnp.abs(after.basis).max()
        inverse = inverse_and_log_det(after.basis / scale)[0]
        coordinates = mm(modes.means - after.origin[None], inverse.T) / scale
        outside = (jnp.abs(coordinates) > frames.interior(after.shape)[None]).any(1)
        usable = outside & (both.log_weights > FORGOTTEN) & jnp.isfinite(modes.log_weights)
        ceiling = jnp.where(np.arange(len(outside)) < KEPT, -FORGOTTEN, HEAVIEST)
        log_weights = jnp.where(usable, jnp.minimum(modes.log_weights, ceiling), FORGOTTEN)
        kept = take(modes._replace(log_weights=log_weights), lax.top_k(log_weights, KEPT)[1])
        return jax.tree.map(jnp.nan_to_num, kept)

    wanted = (_peaks(*before)[0].sum() > 1) | (dropped.log_weights > FORGOTTEN).any()
    return when(wanted & jnp.isfinite(log_evidence), heaviest_outside, dropped)


def matters(dropped: DroppedModes) -> Array:
    """Whether a dropped mode has regained enough weight to move the posterior's moments."""
    return (dropped.log_weights > MATTERS).any()
