"""Operators whose step has no branch on an accelerator, where the host would wait for each."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.pytree import select
from jaxfilter.methods.grids.operators import narrow
from jaxfilter.methods.grids.operators.base import Operator
from jaxfilter.methods.grids.operators.dense import Dense
from jaxfilter.methods.grids.operators.lattice import Shape
from jaxfilter.methods.grids.operators.pointwise import Repair
from jaxfilter.methods.grids.operators.separable import Separable
from jaxfilter.methods.grids.operators.sparse import Sparse

T = TypeVar("T")


def lightly_when(condition: Array, branch: Callable[[], T], otherwise: T) -> T:
    """`when`, for work that costs an accelerator less than a branch. Only a CPU skips it."""
    traced_once = jax.jit(branch)
    return lax.platform_dependent(
        cpu=lambda: when(condition, traced_once, otherwise),
        default=lambda: select(condition, traced_once(), otherwise),
    )


def apply(operator: Operator, masses: Array) -> tuple[Array, Array]:
    """`operator.apply(masses)`, with the repair of a narrow kernel done by `lightly_when`."""
    if isinstance(operator, Separable) and operator.widened is not None:
        moved, floor = operator._replace(widened=None).apply(masses)
        values = moved.reshape([len(matrix) for matrix in operator.matrices])
        noise = lambda: narrow.noise(values).ravel()  # noqa: E731
        return moved, floor + lightly_when(operator.widened, noise, jnp.zeros_like(moved))
    if isinstance(operator, Dense | Sparse) and operator.repair.widened is not None:
        moved, floor = operator._replace(repair=Repair(None)).apply(masses)
        return _repaired(operator.repair, moved, floor, operator.shape)
    return operator.apply(masses)


def _repaired(repair: Repair, masses: Array, floor: Array, shape: Shape) -> tuple[Array, Array]:
    def sharpened() -> tuple[Array, Array]:
        sharp = narrow.sharpen(masses, shape, repair.gauges)
        sharp = sharp if repair.rest is None else sharp * jnp.exp(repair.rest)
        return sharp, jnp.maximum(floor, narrow.noise(sharp.reshape(shape)).ravel())

    assert repair.widened is not None
    return lightly_when(repair.widened, sharpened, (masses, jnp.broadcast_to(floor, masses.shape)))
