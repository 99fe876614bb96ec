"""Masses on a lattice as a sum of small Gaussians, which can land on any other lattice.

Point masses under a narrow kernel land as a comb. But Gaussian windows φ(u − i) on the nodes i sum
to one, so the density is Σ φ(u − i) p(u), and with log p quadratic near each node every term is a
Gaussian. The sum is positive, and holds a Gaussian as well in its tails as at its peak.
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
CONVEX = 0.5  # the most that log p may bend upwards, so that each term stays narrow
FLOOR = 1e-18  # the mass under which a density counts as flat


class Blobs(NamedTuple):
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
    """At each node: the gradient (N, n), the Hessian (N, n, n), a correction, and a trust in them.

    The correction to the value cancels the error of fourth order, which would grow from step to
    step. Where the Hessian changes fast the quadratics overshoot, and are flattened instead.
    """
    n, wide = logs.ndim, _extend(logs)
    units, still = np.eye(n, dtype=int), np.zeros(n, int)

    def bend(values: Array, unit: np.ndarray) -> Array:
        return _inside(values, unit) + _inside(values, -unit) - 2 * _inside(values, still)

    slopes = [_inside(_inside(wide, unit) - _inside(wide, -unit), still) / 2 for unit in units]
    entries = [bend(wide, unit) for unit in units]
    correction = WINDOW * (1 - 3 * WINDOW) / 8 * sum(map(bend, entries, units))
    if n == 2:
        correction -= 3 * WINDOW**2 / 4 * bend(entries[0], units[1])
        entries.append((bend(wide, units[0] + units[1]) - bend(wide, units[0] - units[1])) / 4)
    here = [_inside(entry, still) for entry in entries]
    change = sum(
        (_inside(entry, unit) - value) ** 2
        for entry, value in zip(entries, here, strict=True)
        for unit in (*units, *-units)
    )
    trust = jnp.reciprocal(1 + (change / 4) ** 2)
    bends = [jnp.minimum(trust * value, CONVEX) for value in here[:n]]
    if n == 2:
        bound = safe_sqrt((CONVEX - bends[0]) * (CONVEX - bends[1]))
        twist = jnp.clip(trust * here[2], -bound, bound)
        bends = [bends[0], twist, twist, bends[1]]
    return (
        jnp.stack([trust * slope for slope in slopes], -1).reshape(-1, n),
        jnp.stack(bends, -1).reshape(-1, n, n),
        (trust * correction).reshape(-1),
        trust.reshape(-1),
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


def _fit(weights: Array) -> Blobs:
    """Blobs with the mean and covariance of weights that sum to one, in the lattice's shape."""
    n, at, logs = weights.ndim, nodes(weights.shape).T, jnp.log(weights + FLOOR)
    slopes, hessians, correction, trust = _quadratics(logs)
    weights = weights.reshape(-1)

    def term(slope: Array, hessian: Array) -> tuple[Array, Array, Array]:
        root = inverse_lower(cholesky(jnp.eye(n) / WINDOW - hessian)).T
        pull = mm(root.T, slope)
        return 0.5 * (pull**2).sum(), mm(root, pull), root

    rises, shifts, roots = jax.vmap(term)(slopes, hessians)
    # On a steep slope a blob peaks far from its node, where the density may have levelled off.
    room = interpolate.linear(logs, (at + shifts).T) - logs.reshape(-1)
    rises = jnp.minimum(rises, room + 0.5 - (shifts**2).sum(1) / (4 * WINDOW))
    shares = weights * jnp.exp(rises + log_diagonal(roots) + correction)
    shares = safe_divide(shares, shares.sum())
    # What error is left in the first two moments would add up over many steps.
    mean, cov = weighted_moments(weights, at)
    own_mean, between = weighted_moments(shares, at + shifts)
    within = (shares[:, None, None] * jax.vmap(lambda root: mm(root, root.T))(roots)).sum(0)
    scale = mm(cholesky(cov), inverse_lower(cholesky(between + within)))
    centres = mean[None] + mm(at + shifts - own_mean[None], scale.T)
    return Blobs(shares, centres, jax.vmap(mm, (None, 0))(scale, roots), mm(weights, 1 - trust))


def split(masses: Array) -> Blobs:
    """Blobs with the sum, mean and covariance of masses that have a 1-D or 2-D lattice's shape.

    Derivatives go through the blobs' masses alone. A step then stays one matrix on the way back,
    which `sample_paths` applies to every path.
    """
    weights = safe_divide(masses, masses.sum())
    fixed = lax.stop_gradient(weights)
    blobs = _fit(fixed)
    shares = blobs.masses * _deconvolve(1 + (weights - fixed) / (fixed + FLOOR)).reshape(-1)
    return blobs._replace(masses=shares * safe_divide(masses.sum(), shares.sum()))
