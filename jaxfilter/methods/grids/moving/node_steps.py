"""The cumulants of one step from each node of a moving grid.

A node is a point, or one Gaussian of `decomposition` where the noise is too narrow to fill the
gaps between points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, mm, safe_sqrt
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.methods.grids import nonlinear
from jaxfilter.methods.grids.moving.decomposition import decompose
from jaxfilter.methods.grids.operators.lattice import Lattice, narrower_than
from jaxfilter.model.cumulants import Cumulants
from jaxfilter.model.flow import Flow

SIGMA = 3**0.5  # standard deviations to a sigma point, which gets the fourth moment right
BLURRED = 0.02  # the most `NodeGaussians.error` that is not flagged


class NodeSteps(NamedTuple):
    """Masses (K,), the steps that they take, which of those are NaN, and a status."""

    masses: Array
    steps: Cumulants
    invalid: Array
    status: Array


def _sigma_point_step(steps: Cumulants, invalid: Array) -> tuple[Cumulants, Array]:
    """The step from a Gaussian, by central differences of those from its 2n + 1 sigma points.

    The second result says whether, in some direction, the noise is narrower than that Gaussian.
    """
    middle = take(steps, 0)
    plus, minus = (
        jax.tree.map(lambda a, b: a - b[None], take(steps, slice(k, None, 2)), middle)
        for k in (1, 2)
    )
    # Where one side lies past a jump of the map, or outside its domain, the other is mirrored.
    sizes = jnp.abs(plus.mean), jnp.abs(minus.mean)
    tolerance = 2 * (jnp.minimum(*sizes).sum(0) + safe_sqrt(diagonal(middle.cov)))[None]
    bad_plus = invalid[1::2] | ((sizes[0] - sizes[1] > tolerance).any(1) & ~invalid[2::2])
    bad_minus = invalid[2::2] | ((sizes[1] - sizes[0] > tolerance).any(1) & ~invalid[1::2])

    @jax.vmap
    def one_sided(bad: Array, side: Cumulants, other_bad: Array, other: Cumulants) -> Cumulants:
        return select(bad, jax.tree.map(lambda a: jnp.where(other_bad, 0, -a), other), side)

    plus, minus = (
        one_sided(bad_plus, plus, bad_minus, minus),
        one_sided(bad_minus, minus, bad_plus, plus),
    )
    slope = jax.tree.map(lambda a, b: (a - b) / (2 * SIGMA), plus, minus)
    curvature = jax.tree.map(lambda a, b: (a + b) / SIGMA**2, plus, minus)
    mean, noise, skew = jax.tree.map(lambda a, b: a + b.sum(0) / 2, middle, curvature)
    spread = mm(slope.mean.T, slope.mean) + mm(curvature.mean.T, curvature.mean) / 2
    if skew is not None:
        S = (slope.mean[:, :, None, None] * slope.cov[:, None]).sum(0)
        skew += S + S.transpose(1, 2, 0) + S.transpose(2, 0, 1)
    return Cumulants(mean, noise + spread, skew), narrower_than(noise - spread, 0.0)


def steps_from_nodes(
    flow: Flow, lattice: Lattice, atoms: Array, masses: Array, start: Array, h: Array, u: Any
) -> NodeSteps:
    """The steps of length h for masses on a lattice's nodes and then on atoms (n, A)."""
    n, size = len(lattice.shape), lattice.size
    gaussians = decompose(masses[:size].reshape(lattice.shape))
    means = lattice.at(gaussians.centres.T)
    columns = jnp.unstack(gaussians.roots, axis=2)
    offsets = [SIGMA * mm(lattice.basis, column.T) for column in columns]
    sigma_points = [means, *(means + sign * offset for offset in offsets for sign in (1, -1))]
    # One call for all, since the dynamics are what takes long to compile.
    points = jnp.concatenate([lattice.points(), atoms, *sigma_points], 1)
    steps = nonlinear.cumulants_from(flow, points, start, h, u)
    from_points = NodeSteps(masses, *take(steps, slice(len(masses))), jnp.int32(0))
    sigmas, invalid = jax.tree.map(
        lambda a: a[len(masses) :].reshape(2 * n + 1, size, *a.shape[1:]), steps
    )
    from_gaussians, narrow = jax.vmap(_sigma_point_step, 1)(sigmas, invalid)
    on_nodes = gaussians.masses, from_gaussians, invalid[0]
    joined = jax.tree.map(lambda a, b: jnp.concatenate([a, b[size:]]), on_nodes, from_points[:-1])
    fixed = lax.stop_gradient(gaussians.masses)
    needed = jnp.where(narrow & ~invalid[0], fixed, 0).sum() > nonlinear.NARROW_MASS * fixed.sum()
    status = flag(gaussians.error > BLURRED, Status.UNRESOLVED)
    return select(needed, NodeSteps._make((*joined, status)), from_points)
