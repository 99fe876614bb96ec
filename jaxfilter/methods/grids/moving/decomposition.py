"""Masses on a lattice as a Gaussian sum, which can be sampled on any other lattice.

Point masses under a narrow kernel alias on a new lattice. But Gaussian windows φ(u − i) on the
nodes i sum to one, so the density is Σ φ(u − i) p(u), and with log p quadratic near each node every
term is a Gaussian. The sum is positive, and as accurate in a Gaussian's tails as at its peak.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, inverse_lower, log_diagonal, mm, safe_divide, safe_sqrt
from jaxfilter.methods.grids.operators import interpolate
from jaxfilter.methods.grids.operators.lattice import nodes, weighted_moments

WINDOW = 0.55  # cells². Narrower windows ripple more (this one by 4e-5), and wider ones blur more.
CONVEX = 0.5  # the largest positive curvature of log p, so that each term stays narrow
FLOOR = 1e-18  # the mass under which a density counts as flat


class NodeGaussians(NamedTuple):
    """Gaussians by their masses (N,), centres (N, n) and root covariances (N, n, n), in cells.

    `error` is the share of the mass that had to be blurred, as log p is far from quadratic there.
    """

    masses: Array
    centres: Array
    roots: Array
    error: Array


def _extend(logs: Array) -> Array:
    """Two more nodes at each end of each axis. The density goes on falling, and never rises."""
    for a in range(logs.ndim):
        ends = [lax.index_in_dim(logs, i, a) for i in (0, 1, -1, -2)]
        low, high = jnp.minimum(ends[0] - ends[1], 0), jnp.minimum(ends[2] - ends[3], 0)
        logs = jnp.concatenate(
            [ends[0] + 2 * low, ends[0] + low, logs, ends[2] + high, ends[2] + 2 * high], a
        )
    return logs


def _inside(values: Array, shift: np.ndarray) -> Array:
    """All but the outermost nodes, each read `shift` nodes away."""
    return lax.slice(values, list(1 + shift), list(np.array(values.shape) - 1 + shift))


def _quadratics(logs: Array) -> tuple[Array, Array, Array, Array]:
    """At each node: the gradient (N, n), the Hessian (N, n, n), a correction, and their damping.

    The correction to the value cancels the error of fourth order, which would grow from step to
    step. Where the Hessian changes fast the quadratics overshoot, so they are damped towards zero.
    """
    n, extended = logs.ndim, _extend(logs)
    units, no_shift = np.eye(n, dtype=int), np.zeros(n, int)

    def difference(values: Array, unit: np.ndarray) -> Array:
        return _inside(values, unit) + _inside(values, -unit) - 2 * _inside(values, no_shift)

    slopes = [
        _inside(_inside(extended, unit) - _inside(extended, -unit), no_shift) / 2 for unit in units
    ]
    entries = [difference(extended, unit) for unit in units]
    correction = WINDOW * (1 - 3 * WINDOW) / 8 * sum(map(difference, entries, units))
    if n == 2:
        correction -= 3 * WINDOW**2 / 4 * difference(entries[0], units[1])
        entries.append(
            (difference(extended, units[0] + units[1]) - difference(extended, units[0] - units[1]))
            / 4
        )
    here = [_inside(entry, no_shift) for entry in entries]
    change = sum(
        (_inside(entry, unit) - value) ** 2
        for entry, value in zip(entries, here, strict=True)
        for unit in (*units, *-units)
    )
    damping = jnp.reciprocal(1 + (change / 4) ** 2)
    curvatures = [jnp.minimum(damping * value, CONVEX) for value in here[:n]]
    if n == 2:
        bound = safe_sqrt((CONVEX - curvatures[0]) * (CONVEX - curvatures[1]))
        mixed = jnp.clip(damping * here[2], -bound, bound)
        curvatures = [curvatures[0], mixed, mixed, curvatures[1]]
    return (
        jnp.stack([damping * slope for slope in slopes], -1).reshape(-1, n),
        jnp.stack(curvatures, -1).reshape(-1, n, n),
        (damping * correction).reshape(-1),
        damping.reshape(-1),
    )


def _second_difference(values: Array, a: int) -> Array:
    padded, unit = jnp.pad(values, 1, "edge"), np.eye(values.ndim, dtype=int)[a]
    return _inside(padded, unit) + _inside(padded, -unit) - 2 * values


def _deconvolve(values: Array) -> Array:
    """Undo an average over the window, exactly for polynomials up to the fifth degree."""
    for a in range(values.ndim):
        second = _second_difference(values, a)
        fourth = _second_difference(second, a)
        values += (WINDOW**2 / 8 + WINDOW / 24) * fourth - WINDOW / 2 * second
    return values


def _fit(weights: Array) -> NodeGaussians:
    """Gaussians with the mean and covariance of weights that sum to one, in the lattice's shape."""
    n, at, logs = weights.ndim, nodes(weights.shape).T, jnp.log(weights + FLOOR)
    slopes, hessians, correction, damping = _quadratics(logs)
    weights = weights.reshape(-1)

    def term(slope: Array, hessian: Array) -> tuple[Array, Array, Array]:
        root = inverse_lower(cholesky(jnp.eye(n) / WINDOW - hessian)).T
        white_slope = mm(root.T, slope)
        return 0.5 * (white_slope**2).sum(), mm(root, white_slope), root

    rises, shifts, roots = jax.vmap(term)(slopes, hessians)
    # On a steep slope a term peaks far from its node, where the density may have levelled off.
    actual_rises = interpolate.linear(logs, (at + shifts).T) - logs.reshape(-1)
    rises = jnp.minimum(rises, actual_rises + 0.5 - (shifts**2).sum(1) / (4 * WINDOW))
    shares = weights * jnp.exp(rises + log_diagonal(roots) + correction)
    shares = safe_divide(shares, shares.sum())
    # What error is left in the first two moments would add up over many steps.
    mean, cov = weighted_moments(weights, at)
    own_mean, between = weighted_moments(shares, at + shifts)
    within = (shares[:, None, None] * jax.vmap(lambda root: mm(root, root.T))(roots)).sum(0)
    scale = mm(cholesky(cov), inverse_lower(cholesky(between + within)))
    centres = mean[None] + mm(at + shifts - own_mean[None], scale.T)
    return NodeGaussians(
        shares, centres, jax.vmap(mm, (None, 0))(scale, roots), mm(weights, 1 - damping)
    )


def decompose(masses: Array) -> NodeGaussians:
    """Gaussians with the sum, mean and covariance of masses that have a 1-D or 2-D lattice's shape.

    Derivatives go through the Gaussians' masses alone. The adjoint of a step is then one matrix,
    which `sample_paths` applies to every path.
    """
    weights = safe_divide(masses, masses.sum())
    fixed = lax.stop_gradient(weights)
    gaussians = _fit(fixed)
    shares = gaussians.masses * _deconvolve(1 + (weights - fixed) / (fixed + FLOOR)).reshape(-1)
    return gaussians._replace(masses=shares * safe_divide(masses.sum(), shares.sum()))
