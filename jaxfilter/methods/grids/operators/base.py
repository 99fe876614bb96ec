"""What an operator is given, and what it offers."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.pytree import Pytree, select

T = TypeVar("T")


class LatticeKernel(NamedTuple):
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
        """The predicted masses (N,), and their noise floor, below which they can't be trusted.

        The floor is a scalar, or one for each node. Mass that leaves the lattice is lost.
        """


def when_or_select(condition: Array, branch: Callable[[], T], otherwise: T) -> T:
    """`when` on a CPU, and `select` on an accelerator, where the host would wait for a branch."""
    traced_once = jax.jit(branch)
    return lax.platform_dependent(
        cpu=lambda: when(condition, traced_once, otherwise),
        default=lambda: select(condition, traced_once(), otherwise),
    )
