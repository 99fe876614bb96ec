"""A part of a state or of a measurement that is not a vector, such as a rotation."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.pytree import Pytree


class Manifold(Pytree, abc.ABC):
    """A point of a curved space. A subclass sets `dim`, and writes four methods for one point.

    An uncertain point is `mean.plus(delta)`, for a Gaussian tangent vector delta. The filters store
    a point by its `coordinates`, and use those for nothing else.

    Attributes:
        dim: The length of a tangent vector, and of the coordinates.
    """

    dim: ClassVar[int]

    @abc.abstractmethod
    def plus(self, delta: Array) -> Self:
        """The point that a tangent vector of shape (dim,) leads to."""

    @abc.abstractmethod
    def minus(self, origin: Self) -> Array:
        """The shortest tangent vector at `origin` that leads to this point."""

    @abc.abstractmethod
    def coordinates(self) -> Array:
        """Any `dim` numbers from which `from_coordinates` gives the point back, smoothly."""

    @classmethod
    @abc.abstractmethod
    def from_coordinates(cls, coordinates: Array) -> Self:
        """The point with these coordinates. Zeros must be those of a point."""

    def transport(self, delta: Array) -> Array:
        """The matrix that turns a change in delta into a tangent vector at `self.plus(delta)`."""
        end = self.plus(delta)
        return jax.jacfwd(lambda delta: self.plus(delta).minus(end))(delta)

    @staticmethod
    def continued(delta: Array, reference: Array) -> Array:
        """Of the tangent vectors that lead where delta (dim, ...) does, the nearest to another.

        `GaussianSum` needs it only for a posterior that reaches round to the opposite point.
        """
        return delta

    @classmethod
    def coordinate_slopes(cls, coordinates: Array) -> Array:
        """The matrix that turns a tangent vector at a point into a change in its coordinates."""
        point = cls.from_coordinates(coordinates)
        return jax.jacfwd(lambda delta: point.plus(delta).coordinates())(jnp.zeros(cls.dim))

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of points, or () for one point."""
        one = jax.eval_shape(self.from_coordinates, jnp.zeros(self.dim))
        shape, own = jnp.shape(jax.tree.leaves(self)[0]), jax.tree.leaves(one)[0].ndim
        return shape[: len(shape) - own]

    def _stacked_coordinates(self) -> Array:
        return over_stack(type(self).coordinates, self.shape, self)

    @classmethod
    def _from_stacked_coordinates(cls, coordinates: Array) -> Self:
        return over_stack(cls.from_coordinates, coordinates.shape[:-1], coordinates)


def over_stack(function: Callable[..., Any], shape: tuple[int, ...], *args: Any) -> Any:
    """Map a function over the leading axes `shape` of its arguments."""
    if not shape:
        return function(*args)
    size = math.prod(shape)
    rows = jax.tree.map(lambda a: jnp.reshape(a, (size, *a.shape[len(shape) :])), args)
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), jax.vmap(function)(*rows))
