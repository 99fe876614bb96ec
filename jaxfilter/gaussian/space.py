"""State spaces: how a point is moved by a vector, and how points are compared and averaged.

A method does its linear algebra on tangent vectors, and leaves the geometry to a `Space`.
Coordinates lie along `axis`, and any other axes are a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import wrap
from jaxfilter.core.linalg import mm, safe_sqrt
from jaxfilter.core.manifold import Manifold, over_stack
from jaxfilter.core.xla import once
from jaxfilter.gaussian.mixtures import mixture_moments

MEAN_STEPS = 4  # towards the mean of points on a manifold, before the one that is differentiated


@jax.tree_util.register_static
@dataclass(frozen=True)
class Space:
    """Where a state or a measurement lives: a product of lines, circles and manifolds.

    Attributes:
        angles: The coordinates that are in radians, and are reported in (−π, π].
        points: The first coordinate and the class of each point of a `Manifold`, such as a
            rotation. Those coordinates only store the point, so they must not be added.
        charts: The same for coordinates that are `local` ones, and so are added as vectors.
    """

    angles: tuple[int, ...] = ()
    points: tuple[tuple[int, type[Manifold]], ...] = ()
    charts: tuple[tuple[int, type[Manifold]], ...] = ()

    @property
    def flat(self) -> "Space":
        """The space of `local` coordinates."""
        return Space(self.angles)

    @property
    def charted(self) -> "Space":
        """The same, where those may lie so far out that two of them stand for one point."""
        return Space(self.angles, charts=self.points)

    def nearest(self, x: Array, reference: Array) -> Array:
        """The same points (n, ...), by the coordinates of each chart that are nearest to others."""
        for start, kind in self.charts:
            at = slice(start, start + kind.dim)
            x = jnp.concatenate([x[:start], kind.continued(x[at], reference[at]), x[at.stop :]])
        return x

    @property
    def unwrapped(self) -> "Space":
        """The same space, with its angles as plain numbers."""
        return Space(points=self.points)

    def is_curved(self, size: int) -> np.ndarray:
        """The mask (size,) of the coordinates that belong to `points`."""
        return np.isin(np.arange(size), [a + k for a, kind in self.points for k in range(kind.dim)])

    def canonical(self, x: Array, axis: int = 0) -> Array:
        """The same point, in the coordinates that are reported."""
        return wrap(x, self.angles, axis)

    def plus(self, x: Array, delta: Array, axis: int = 0) -> Array:
        """The point x, moved by the tangent vector delta."""
        return self._with_points(self.canonical(x + delta, axis), _plus, x, delta, axis)

    def minus(self, x: Array, origin: Array, axis: int = 0) -> Array:
        """The shortest tangent vector that moves `origin` to x."""
        return self._with_points(self.canonical(x - origin, axis), _minus, x, origin, axis)

    def local(self, x: Array, centre: Array, axis: int = 0) -> Array:
        """x, with each of its `points` as the tangent vector that leads to it from the centre's."""
        return self._with_points(x, _minus, x, centre, axis)

    def placed(self, local: Array, centre: Array, axis: int = 0) -> Array:
        """The inverse of `local`."""
        return self._with_points(local, _plus, centre, local, axis)

    def centred(self, x: Array) -> Array:
        """`local(x, x)`, for shape (n,)."""
        return jnp.where(self.is_curved(len(x)), 0, x) if self.points else x

    def magnitudes(self, x: Array) -> Array:
        """What the rounding of each coordinate of x (n,) is proportional to."""
        return jnp.where(self.is_curved(len(x)), 1, jnp.abs(x)) if self.points else jnp.abs(x)

    def by_tangents(self, slope: Array, x: Array) -> Array:
        """A Jacobian (m, n) in the coordinates of x, as one in the tangent vectors at x."""
        for start, kind in self.points:
            at = slice(start, start + kind.dim)
            own = mm(slope[:, at], kind.coordinate_slopes(x[at]))
            slope = jnp.concatenate([slope[:, :start], own, slope[:, at.stop :]], 1)
        return slope

    def from_coordinates(self, rows: Array, x: Array) -> Array:
        """Changes (n, k) in the coordinates of x, as tangent vectors at x."""
        return self._mapped(rows, lambda kind, at: _inverse(kind.coordinate_slopes(x[at])))

    def _mapped(self, rows: Array, matrix: Callable[[type[Manifold], slice], Array]) -> Array:
        for start, kind in self.points:
            at = slice(start, start + kind.dim)
            rows = jnp.concatenate(
                [rows[:start], mm(once(matrix(kind, at)), rows[at]), rows[at.stop :]]
            )
        return rows

    def _with_points(self, rest: Array, rule: Callable, a: Array, b: Array, axis: int) -> Array:
        """`rest`, with `rule(class, a's coordinates, b's)` in the place of each of the `points`."""
        if not self.points:
            return rest
        rest, a, b = (jnp.moveaxis(v, axis, -1) for v in jnp.broadcast_arrays(rest, a, b))
        pieces, done = [], 0
        for start, kind in self.points:
            at, each = slice(start, start + kind.dim), jax.tree_util.Partial(rule, kind)
            pieces += [
                rest[..., done:start],
                over_stack(each, a.shape[:-1], a[..., at], b[..., at]),
            ]
            done = at.stop
        return jnp.moveaxis(jnp.concatenate([*pieces, rest[..., done:]], -1), -1, axis)

    def transported(self, rows: Array, x: Array, delta: Array, back: bool = False) -> Array:
        """Changes (n, k) in delta as tangent vectors at `plus(x, delta)`, or the way `back`."""

        def matrix(kind: type[Manifold], at: slice) -> Array:
            J = kind.from_coordinates(x[at]).transport(delta[at])
            return _inverse(J) if back else J

        return self._mapped(rows, matrix)

    def transported_cov(self, cov: Array, x: Array, delta: Array, back: bool = False) -> Array:
        """`transported`, for a covariance."""
        if not self.points:
            return cov
        return self.transported(self.transported(cov, x, delta, back).T, x, delta, back).T

    def distance(self, delta: Array) -> Array:
        """The farthest that tangent vectors (n, ...) move any of the `points`."""
        squares = [(delta[start : start + kind.dim] ** 2).sum(0) for start, kind in self.points]
        return safe_sqrt(jnp.stack(squares).max(0)) if squares else jnp.zeros(delta.shape[1:])

    def log_volume(self, x: Array, delta: Array) -> Array:
        """The log of the volume at `plus(x, delta)` that a unit volume of delta covers."""
        total = jnp.zeros(())
        for start, kind in self.points:
            at = slice(start, start + kind.dim)
            total += jnp.log(
                jnp.abs(jnp.linalg.det(kind.from_coordinates(x[at]).transport(delta[at])))
            )
        return total

    def _centre(self, weights: Array, points: Array) -> Array:
        """Nearly the mean of each manifold's points, by Karcher's iteration from the heaviest."""
        weights, points = lax.stop_gradient((weights, points))

        def improved(_: Any, centre: Array) -> Array:
            return self.placed(mm(self.local(points, centre[:, None]), weights), centre)

        first = points[:, jnp.argmax(weights)]
        return lax.fori_loop(0, MEAN_STEPS, improved, first) if len(weights) > 1 else first

    def mean(self, weights: Array, points: Array) -> Array:
        """The mean (n,) of points (n, N), for weights (N,) that sum to one."""
        if self.points:
            centre = self._centre(weights, points)
            return self.placed(self.flat.mean(weights, self.local(points, centre[:, None])), centre)
        mean = mm(points, weights)
        for a in self.angles:
            sine, cosine = (mm(wave(points[a]), weights) for wave in (jnp.sin, jnp.cos))
            mean = mean.at[a].set(jnp.arctan2(sine, cosine))
        return mean

    def moments(
        self, weights: Array, means: Array, covs: Array | None = None
    ) -> tuple[Array, Array]:
        """The mean and covariance of Gaussians (n, N) and (n, n, N), or of points alone.

        Each covariance, like the result, is of the tangent vectors at its own mean.
        """
        if not self.points:
            return mixture_moments(weights, means, covs, self.angles)
        centre = self._centre(weights, means)
        offsets = self.local(means, centre[:, None])
        if covs is not None:
            covs = jnp.broadcast_to(covs, (len(means), *means.shape))
            each = jax.vmap(self.transported_cov, (2, None, 1, None), 2)
            covs = each(covs, centre, offsets, True)
        mean, cov = mixture_moments(weights, offsets, covs, self.angles)
        return self.placed(mean, centre), self.transported_cov(cov, centre, mean)


def _plus(kind: type[Manifold], x: Array, delta: Array) -> Array:
    return kind.from_coordinates(x).plus(delta).coordinates()


def _minus(kind: type[Manifold], x: Array, origin: Array) -> Array:
    return kind.from_coordinates(x).minus(kind.from_coordinates(origin))


def _inverse(J: Array) -> Array:
    if len(J) != 3:
        return jnp.linalg.inv(J)
    cofactors = jnp.cross(jnp.roll(J, -1, 0), jnp.roll(J, -2, 0))  # which needs no solver
    return cofactors.T / (J[0] * cofactors[0]).sum()


VECTORS = Space()
