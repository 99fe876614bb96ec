"""Where a model bends: how its slopes vary within each Gaussian, and in which directions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import mm
from jaxfilter.core.xla import once
from jaxfilter.gaussian import batched
from jaxfilter.gaussian.batched import averaged, diagonals, mapped, times, total
from jaxfilter.gaussian.sigma import Map, at_points
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.methods.gaussian_sum.gaussians import Frame, Gaussians
from jaxfilter.methods.gaussian_sum.points import even_normals

PROBES = 4  # in each Gaussian: two pairs, which step in opposite senses
REACH = 1.15  # their spread, against their Gaussian's, so that some look into its tails
FLOOR = 0.3  # of the metric, against its largest scale
ARC = 0.3  # radians: the deviation up to which a Gaussian lies on a circle as on a line
RIDGE = 1e-4  # on a matrix of unit trace: above the rounding that deflation leaves


class Probes(NamedTuple):
    """Where slopes are taken.

    Attributes:
        points: Within each of N Gaussians, of shape (n, PROBES, N).
        steps: To take from each, as the columns of (n, n, PROBES, 1). They span a typical Gaussian.
        white: The matrix that makes that Gaussian standard.
    """

    points: Array
    steps: Array
    white: Array

    @property
    def signs(self) -> Array:
        """Which way each probe steps, of shape (1, 1, PROBES, 1)."""
        return _signs()


# From probes to slopes (rows, n, PROBES, N) along their steps, in units of the noise.
Slopes = Callable[[Probes], Array]


class Bending(NamedTuple):
    """What a split and a merge should resolve.

    Attributes:
        directions: For each Gaussian, orthonormal columns (n, k, N) in the coordinates of its root.
        variances: Of the slopes along each of those, of shape (k, N).
        metric: A matrix (n, n) under which a merge loses alike over equal distances.
        roughness: The variance (rows, N) of each row of the slopes.
    """

    directions: Array
    variances: Array
    metric: Array
    roughness: Array


def _signs() -> Array:
    return jnp.asarray(1.0 - 2 * (np.arange(PROBES) % 2), float)[None, None, :, None]


def along_steps(function: Map, probes: Probes) -> tuple[Array, Array]:
    """A function at the probes, (m, 1, PROBES, N), and after each step, (m, n, PROBES, N)."""
    steps = once(jnp.pad(probes.steps, ((0, 0), (1, 0), (0, 0), (0, 0))))
    values = at_points(function, probes.points[:, None] + steps)
    return values[:, :1], values[:, 1:]


def secants(function: Map, probes: Probes, space: Space = VECTORS, moves: bool = False) -> Array:
    """The slopes (m, n, PROBES, N) of a function over the steps, and zero where it is not finite.

    Unlike derivatives, they see a jump, a kink or a peak that lies between their ends.
    """
    start, end = along_steps(function, probes)
    usual: Any = probes.steps[: len(end)] if moves and space.angles else 0
    changes = usual + space.minus(end - start, usual)
    return jnp.where(jnp.isfinite(changes), changes, 0) * probes.signs


def around(space: Space) -> Slopes:
    """The slopes of the sine and cosine of each angle, once a typical Gaussian is wide in it.

    One that goes round the circle can't tell the turns apart, which smoothing needs.
    """

    def slopes(probes: Probes) -> Array:
        rows = []
        for a in space.angles:
            steps = probes.steps[a, :, :1]
            excess = jnp.maximum(1 - ARC**2 / (total(steps**2) + 1e-30), 0)
            for wave in (jnp.sin, jnp.cos):
                rows.append(excess[None] * steps * wave(probes.points[a])[None])
        return jnp.stack(rows)

    return slopes


def _principal(M: Array, count: int) -> tuple[Array, Array, Array]:
    """Leading eigenvectors (n, count, N) and values (count, N) of matrices, and what they leave.

    A few power iterations are enough, as any orthonormal vectors give a valid split. `eigh` would
    make a GPU wait for the host.
    """
    n, eye = len(M), batched.identity(len(M))
    starts = jnp.asarray(np.cos(1.0 + np.arange(n * count) ** 2).reshape(count, n, 1), float)
    scale = total(diagonals(M)) + 1e-30

    def deflate(carry: tuple[Array, Array], v: Array) -> Any:
        M, free = carry
        for matrix in (M, M, M, free):
            v = times(matrix, v)
        v = v / jnp.sqrt(total(v**2) + 1e-36)[None]
        pushed = times(M, v)
        value = total(v * pushed) + 1e-20
        M = M - pushed[:, None] * pushed[None] / value[None, None]
        return (M, free - v[:, None] * v[None]), (v, value)

    first = M / scale[None, None] + RIDGE * eye, eye + 0 * M
    (rest, _), (vectors, values) = lax.scan(deflate, first, starts)
    return (
        batched.transposed(vectors),
        jnp.maximum(values - RIDGE, 0) * scale[None],
        rest * scale[None, None],
    )


def _root_of(vectors: Array, values: Array, rest: Array) -> Array:
    """Roughly the fourth root of a matrix from `_principal`, scaled to one, and with a floor.

    The loss of a merge goes by the product of two variances, so the best shape of a Gaussian goes
    by this root. The floor keeps shape in directions that the dynamics may yet turn into view.
    """
    sizes, eye = jnp.sqrt(values + RIDGE * values[0]), jnp.eye(len(rest))
    root = (mm(vectors * sizes[None], vectors.T) + rest / sizes[-1]) / sizes[0]
    root = jnp.where(sizes[0] > 1e-6, root + FLOOR**2 * eye, eye)
    return jnp.nan_to_num(jnp.linalg.cholesky(root, symmetrize_input=False)).T


def measure(
    gaussians: Gaussians,
    roots: Array,
    origin: Array,
    frame: Frame,
    functions: Sequence[Slopes],
    alike: Array,
    directions: int,
) -> Bending:
    """The bending of some functions across Gaussians about an origin.

    Probes step along the `frame` of a typical Gaussian. A few of them see little, so what each
    Gaussian finds is averaged with what all find. Those that are `alike` go by the latter alone.
    """
    n, size = gaussians.means.shape
    normals = REACH * even_normals(n, size * PROBES).reshape(n, size, PROBES).mT
    points = (origin[:, None] + gaussians.means)[:, None] + times(
        roots, jnp.asarray(normals, float)
    )
    probes = Probes(points, frame.root[:, :, None, None] * _signs(), frame.white)
    slopes = jnp.concatenate([function(probes) for function in functions])
    slopes = jnp.clip(slopes - total(slopes, 2)[:, :, None] / PROBES, -1e6, 1e6)
    slopes = once(batched.transposed(slopes) / (PROBES - 1) ** 0.5)

    def shared(own: Array) -> tuple[Array, Array]:
        pooled = averaged(own, gaussians.weights)[..., None]
        return jnp.where(alike[None, None], pooled, (own + pooled) / 2), pooled

    own, pooled = shared(batched.square(slopes.reshape(n, -1, size)))
    roughness = shared(total(total(slopes**2), 1)[None])[0][0]
    white = batched.transposed(mapped(frame.white, roots))
    own = batched.times_transposed(times(white, own), white)
    vectors, values, rest = _principal(jnp.concatenate([own, pooled], 2), directions)
    metric = mm(_root_of(vectors[..., -1], values[..., -1], rest[..., -1]), frame.white)
    return Bending(vectors[..., :-1], values[..., :-1], metric, roughness)
