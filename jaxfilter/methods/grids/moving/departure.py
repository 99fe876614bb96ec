"""One step from each node of a moving grid: from its point, or from a blob if noise is narrow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, mm, safe_sqrt
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.methods.grids import nonlinear
from jaxfilter.methods.grids.operators import blobs
from jaxfilter.methods.grids.operators.lattice import Lattice, narrower_than
from jaxfilter.model.cumulants import Cumulants
from jaxfilter.model.flow import Flow

SIGMA = 3**0.5  # deviations from a mean to its sigma points, which gets the fourth moment right
BLURRED = 0.02  # the mass that one step may blur, where the density is too fine for blobs


class Departure(NamedTuple):
    """Masses (K,), the steps that they take, which of those are NaN, and a status."""

    masses: Array
    steps: Cumulants
    invalid: Array
    status: Array


def _pool(steps: Cumulants, invalid: Array) -> tuple[Cumulants, Array]:
    """The step from a Gaussian, by those from its mean and 2n sigma points.

    The second result says whether, in some direction, the noise is narrower than that Gaussian.
    """
    middle = take(steps, 0)
    ahead, behind = (
        jax.tree.map(lambda a, b: a - b[None], take(steps, slice(k, None, 2)), middle)
        for k in (1, 2)
    )
    # Where one side lies past a jump of the map, or outside its domain, the other stands for both.
    far, near = jnp.abs(ahead.mean), jnp.abs(behind.mean)
    usual = 2 * (jnp.minimum(far, near).sum(0) + safe_sqrt(diagonal(middle.cov)))[None]
    lost_ahead = invalid[1::2] | ((far - near > usual).any(1) & ~invalid[2::2])
    lost_behind = invalid[2::2] | ((near - far > usual).any(1) & ~invalid[1::2])

    @jax.vmap
    def mend(lost: Array, side: Cumulants, other_lost: Array, other: Cumulants) -> Cumulants:
        return select(lost, jax.tree.map(lambda a: jnp.where(other_lost, 0, -a), other), side)

    ahead, behind = (
        mend(lost_ahead, ahead, lost_behind, behind),
        mend(lost_behind, behind, lost_ahead, ahead),
    )
    slope = jax.tree.map(lambda a, b: (a - b) / (2 * SIGMA), ahead, behind)
    bend = jax.tree.map(lambda a, b: (a + b) / SIGMA**2, ahead, behind)
    mean, noise, skew = jax.tree.map(lambda a, b: a + b.sum(0) / 2, middle, bend)
    spread = mm(slope.mean.T, slope.mean) + mm(bend.mean.T, bend.mean) / 2
    if skew is not None:
        S = (slope.mean[:, :, None, None] * slope.cov[:, None]).sum(0)
        skew += S + S.transpose(1, 2, 0) + S.transpose(2, 0, 1)
    return Cumulants(mean, noise + spread, skew), narrower_than(noise - spread, 0.0)


def depart(
    flow: Flow, lattice: Lattice, atoms: Array, masses: Array, start: Array, h: Array, u: Any
) -> Departure:
    """The steps of length h for masses on a lattice's nodes and then on atoms (n, A)."""
    n, size = len(lattice.shape), lattice.size
    parts = blobs.split(masses[:size].reshape(lattice.shape))
    means = lattice.at(parts.centres.T)
    reach = [SIGMA * mm(lattice.basis, column.T) for column in jnp.unstack(parts.roots, axis=2)]
    around = [means, *(means + sign * offset for offset in reach for sign in (1, -1))]
    # One call for all, since the dynamics are what takes long to compile.
    points = jnp.concatenate([lattice.points(), atoms, *around], 1)
    steps = nonlinear.cumulants_from(flow, points, start, h, u)
    plain = Departure(masses, *take(steps, slice(len(masses))), jnp.int32(0))
    sigmas, invalid = jax.tree.map(
        lambda a: a[len(masses) :].reshape(2 * n + 1, size, *a.shape[1:]), steps
    )
    pooled, narrow = jax.vmap(_pool, 1)(sigmas, invalid)
    on_nodes = parts.masses, pooled, invalid[0]
    joined = jax.tree.map(lambda a, b: jnp.concatenate([a, b[size:]]), on_nodes, plain[:-1])
    fixed = lax.stop_gradient(parts.masses)
    needed = jnp.where(narrow & ~invalid[0], fixed, 0).sum() > nonlinear.NARROW_MASS * fixed.sum()
    status = flag(parts.error > BLURRED, Status.UNRESOLVED)
    return select(needed, Departure._make((*joined, status)), plain)
