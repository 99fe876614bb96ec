"""The directions in which a model is nonlinear within each component of a mixture.

Nonlinearity is measured as the variance of a function's slopes between a few probe points in the
component. J is a secant Jacobian, whitened by the measurement noise for a sensor, and by the
reference covariance for a transition. The split directions are the leading eigenvectors of
E[(J − E J)ᵀ (J − E J)], which is zero for an affine function.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import cholesky, mm, safe_divide
from jaxfilter.core.quadrature import even_normals
from jaxfilter.core.xla import once, short_scan
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import (
    diagonals,
    mapped,
    times,
    total,
    transposed,
    weighted_sum,
)
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, Whitening
from jaxfilter.methods.gaussian_sum.sigma import Map, at_points

PROBES = 4  # in each component: two pairs, with forward and backward differences
PROBE_SPREAD = 1.15  # in standard deviations of the component, so that some probes reach its tails
METRIC_FLOOR = 0.3  # the least scale of the merge metric, relative to its largest
NARROW_ANGLE = 0.3  # radians: the standard deviation up to which an angle is as good as a number
EMPHASIS = 2.0  # added to a constant's scale of one in the first split, which must cover its tails
RIDGE = 1e-4  # added to a matrix of unit trace: above the rounding that deflation leaves


class Probes(NamedTuple):
    """Where finite differences are taken.

    Attributes:
        points: `PROBES` points in each of N components, of shape (n, PROBES, N).
        steps: The columns of the reference covariance's root, times `signs`: (n, n, PROBES, 1).
        signs: +1 for a forward difference and −1 for a backward one: (1, 1, PROBES, 1).
        white: The inverse (n, n) of that root.
    """

    points: Array
    steps: Array
    signs: Array
    white: Array


# Gives a function's whitened slopes (outputs, n, PROBES, N) along the probes' steps.
SlopeFunction = Callable[[Probes], Array]


class Nonlinearity(NamedTuple):
    """What a split and a merge should resolve.

    Attributes:
        directions: Orthonormal columns (n, k, N), in each component's whitened coordinates.
        variances: The variance (k, N) of the slopes along each direction.
        metric: A matrix M (n, n) such that the cost of merging two components grows with |M Δmean|.
        row_variances: The variance (rows, N) of each row of the slopes, summed over all steps.
        shares: The nonlinearity (n,) along each state, relative to that along the first direction.
    """

    directions: Array
    variances: Array
    metric: Array
    row_variances: Array
    shares: Array


def probe_normals(n: int, size: int) -> np.ndarray:
    """Quasi-random standard normals (n, PROBES, size), one vector for each probe."""
    return even_normals(n, size * PROBES).reshape(n, size, PROBES).mT


def along_steps(function: Map, probes: Probes) -> tuple[Array, Array]:
    """A function at the probes, (m, 1, PROBES, N), and after each step, (m, n, PROBES, N)."""
    steps = once(jnp.pad(probes.steps, ((0, 0), (1, 0), (0, 0), (0, 0))))
    values = at_points(function, probes.points[:, None] + steps)
    return values[:, :1], values[:, 1:]


def secants(
    function: Map, probes: Probes, space: Space = VECTORS, is_transition: bool = False
) -> Array:
    """±(f(x ± step) − f(x)), of shape (m, n, PROBES, N), and zero where that is not finite.

    Unlike derivatives, secants detect a jump, a kink or a peak between their ends. See
    `sigma.expand` for `is_transition`.
    """
    start, end = along_steps(function, probes)
    expected: Any = probes.steps[: len(end)] if is_transition and space.angles else 0
    changes = expected + space.minus(space.nearest(end, start) - start, expected)
    return jnp.where(jnp.isfinite(changes), changes, 0) * probes.signs


def angle_slopes(space: Space, probes: Probes) -> Array:
    """The slopes of the sine and cosine of each angle in which the components are wide.

    They make such a component split. One that wraps round the circle can't tell the winding
    numbers apart, which the smoother needs.
    """
    rows = []
    for a in space.angles:
        steps = probes.steps[a, :, :1]
        excess = jnp.maximum(1 - NARROW_ANGLE**2 / (total(steps**2) + 1e-30), 0)
        for wave in (jnp.sin, jnp.cos):
            rows.append(excess[None] * steps * wave(probes.points[a])[None])
    return jnp.stack(rows)


def _leading_eigenpairs(M: Array, count: int) -> tuple[Array, Array, Array]:
    """Eigenvectors (n, count, N) and eigenvalues (count, N) of M (n, n, N), and M deflated by them.

    A few power iterations are enough, as any orthonormal vectors give a valid split. `eigh` would
    make a GPU wait for the host.
    """
    n, eye = len(M), batched.identity(len(M))
    starts = jnp.asarray(np.cos(1.0 + np.arange(n * count) ** 2).reshape(count, n, 1), float)
    scale = total(diagonals(M)) + 1e-30

    def deflate(carry: tuple[Array, Array], v: Array) -> Any:
        M, projector = carry  # onto the complement of the vectors found so far
        for matrix in (M, M, M, projector):
            v = times(matrix, v)
        v = v / jnp.sqrt(total(v**2) + 1e-36)[None]
        Mv = times(M, v)
        value = total(v * Mv) + 1e-20
        M = M - Mv[:, None] * Mv[None] / value[None, None]
        return (M, projector - v[:, None] * v[None]), (v, value)

    first = M / scale[None, None] + RIDGE * eye, eye + 0 * M
    (rest, _), (vectors, values) = short_scan(deflate, first, starts)
    values = jnp.maximum(values - RIDGE, 0) * scale[None]
    return transposed(vectors), values, rest * scale[None, None]


def _merge_metric(vectors: Array, values: Array, rest: Array) -> Array:
    """Roughly the fourth root of a matrix, from its `_leading_eigenpairs`, scaled to norm one.

    The error of a merge is proportional to a product of two variances, so the best shape of a
    component follows this root. The floor keeps some resolution in directions that the dynamics
    may later rotate into nonlinear ones.
    """
    sizes, eye = jnp.sqrt(values + RIDGE * values[0]), jnp.eye(len(rest))
    root = (mm(vectors * sizes[None], vectors.T) + rest / sizes[-1]) / sizes[0]
    root = jnp.where(sizes[0] > 1e-6, root + METRIC_FLOOR**2 * eye, eye)
    return jnp.nan_to_num(cholesky(root)).T


def measure_nonlinearity(
    gaussians: Gaussians,
    origin: Array,
    reference: Whitening,
    functions: Sequence[SlopeFunction],
    is_copy: Array,
    directions: int,
    constant: Array | float = 0.0,
) -> Nonlinearity:
    """The joint nonlinearity of some functions, within each component.

    A few probes give a noisy estimate, so each component's is averaged with the mixture's pooled
    one. A component that `is_copy` (N,) of others uses the pooled estimate alone, and favours the
    states that are `constant` (n,).
    """
    (n, size), roots = gaussians.means.shape, gaussians.roots
    offsets = times(roots, jnp.asarray(PROBE_SPREAD * probe_normals(n, size), float))
    points = (origin[:, None] + gaussians.means)[:, None] + offsets
    signs = jnp.asarray(1.0 - 2 * (np.arange(PROBES) % 2), float)[None, None, :, None]
    probes = Probes(points, reference.root[:, :, None, None] * signs, signs, reference.inverse)
    slopes = jnp.concatenate([function(probes) for function in functions])
    slopes = jnp.clip(slopes - total(slopes, 2)[:, :, None] / PROBES, -1e6, 1e6)
    slopes = once(transposed(slopes) / (PROBES - 1) ** 0.5)

    def shrunk_and_pooled(own: Array) -> tuple[Array, Array]:
        pooled = weighted_sum(own, gaussians.weights)[..., None]
        return jnp.where(is_copy[None, None], pooled, (own + pooled) / 2), pooled

    own, pooled = shrunk_and_pooled(batched.gram(slopes.reshape(n, -1, size)))
    row_variances = shrunk_and_pooled(total(total(slopes**2), 1)[None])[0][0]
    # From the reference's whitened coordinates to each component's own.
    emphasis = 1 + EMPHASIS * jnp.reshape(constant, (-1, 1, 1)) * is_copy[None, None]
    own = batched.sandwiched(transposed(mapped(reference.inverse, emphasis * roots)), own)
    vectors, values, rest = _leading_eigenpairs(jnp.concatenate([own, pooled], 2), directions)
    metric = mm(_merge_metric(vectors[..., -1], values[..., -1], rest[..., -1]), reference.inverse)
    white, pooled = reference.inverse, pooled[..., 0]
    shares = safe_divide((white * mm(pooled, white)).sum(0), (white**2).sum(0) * values[0, -1])
    return Nonlinearity(vectors[..., :-1], values[..., :-1], metric, row_variances, shares)
