"""State spaces: how a point is moved by a vector, and how points are compared and averaged.

A method does its linear algebra on tangent vectors, and leaves the geometry to a `Space`.
Coordinates lie along `axis`, and any other axes are a batch.
"""

import abc
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.angles import wrap
from jaxfilter.core.linalg import mm
from jaxfilter.gaussian.mixtures import mixture_moments


class Space(abc.ABC):
    """Where a state or a measurement lives. `angles` are the coordinates that lie on a circle."""

    angles: tuple[int, ...]

    @abc.abstractmethod
    def canonical(self, x: Array, axis: int = 0) -> Array:
        """The same point, in the coordinates that are reported."""

    @abc.abstractmethod
    def mean(self, weights: Array, points: Array) -> Array:
        """The mean (n,) of points (n, N), for weights (N,) that sum to one."""

    def plus(self, x: Array, delta: Array, axis: int = 0) -> Array:
        """The point x, moved by the tangent vector delta."""
        return self.canonical(x + delta, axis)

    def minus(self, x: Array, origin: Array, axis: int = 0) -> Array:
        """The shortest tangent vector that moves `origin` to x."""
        return self.canonical(x - origin, axis)

    def moments(
        self, weights: Array, means: Array, covs: Array | None = None
    ) -> tuple[Array, Array]:
        """The mean and covariance of Gaussians (n, N) and (n, n, N), or of points alone."""
        return mixture_moments(weights, means, covs, self.angles)


@dataclass(frozen=True)
class Vectors(Space):
    """Euclidean space."""

    angles = ()

    def canonical(self, x: Array, axis: int = 0) -> Array:
        return x

    def mean(self, weights: Array, points: Array) -> Array:
        return mm(points, weights)


@dataclass(frozen=True)
class Angles(Space):
    """Vectors whose coordinates `angles` are in radians, and are reported in (−π, π]."""

    angles: tuple[int, ...]

    def canonical(self, x: Array, axis: int = 0) -> Array:
        return wrap(x, self.angles, axis)

    def mean(self, weights: Array, points: Array) -> Array:
        mean = mm(points, weights)
        for a in self.angles:
            sine, cosine = (mm(wave(points[a]), weights) for wave in (jnp.sin, jnp.cos))
            mean = mean.at[a].set(jnp.arctan2(sine, cosine))
        return mean


VECTORS = Vectors()


def space_of(angles: tuple[int, ...]) -> Space:
    """The space in which these coordinates are angles."""
    return Angles(angles) if angles else VECTORS
