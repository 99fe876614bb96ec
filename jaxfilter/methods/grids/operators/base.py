"""What an operator is given, and what it offers."""

import abc
from typing import NamedTuple

from jax import Array

from jaxfilter.core.pytree import Pytree


class Move(NamedTuple):
    """exp(target(v)) · N(v; M u + shift, cov) · exp(source(u)), in lattice coordinates.

    `source` and `target` hold a log factor for each node, in the lattice's shape, or are None.
    """

    M: Array
    shift: Array
    cov: Array
    source: Array | None = None
    target: Array | None = None


class Operator(Pytree, abc.ABC):
    """A linear map of the masses on a lattice."""

    @abc.abstractmethod
    def apply(self, masses: Array) -> tuple[Array, Array]:
        """The moved masses, of shape (N,), and the level below which they can't be trusted.

        The level is a scalar, or one for each node. Mass that leaves the lattice is lost.
        """
