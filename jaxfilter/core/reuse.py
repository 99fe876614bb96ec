"""Compile a closure once, for all the closures that compute the same."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxfilter.core.program import Computation

T = TypeVar("T")
KEPT = 4  # programs, as a gradient's may take hundreds of megabytes


@lru_cache(maxsize=KEPT)
def _compiled(computation: Computation) -> Callable[..., list[Any]]:
    return jax.jit(core.jaxpr_as_fun(computation.closed))


def reused(function: Callable[..., T], *args: Any) -> Callable[..., T]:
    """`jax.jit(function)` for arguments like these, not to be transformed further.

    It is traced now, and so sees the current globals. It compiles unless a recent function had the
    same operations and constants.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    # The cache must not follow an array that is later changed in place.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    run = _compiled(Computation(core.ClosedJaxpr(closed.jaxpr, constants)))
    structure = jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(structure, run(*jax.tree.leaves(args)))
