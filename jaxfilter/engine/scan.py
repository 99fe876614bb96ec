"""The one scan that drives every method."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.pytree import take

Body = Callable[[Any, Any], tuple[Any, Any]]  # from a carry and a row to the next and an output


def rematerialised(step: Body) -> Body:
    """Reverse mode stores a step's carry and what is named "keep", and computes the rest again."""
    policy = jax.checkpoint_policies.save_only_these_names("keep")
    return jax.checkpoint(step, prevent_cse=False, policy=policy)


def _skipping(step: Body) -> Body:
    """A step for pairs of a flag and a row, which does nothing where the flag is set."""
    traced = jax.jit(step, inline=True)  # traced once, for the shapes and for the branch

    def guarded(carry: Any, flagged: tuple[Array, Any]) -> tuple[Any, Any]:
        skip, row = flagged
        shapes = traced.eval_shape(carry, row)[1]

        def nothing(carry: Any, _: Any) -> tuple[Any, Any]:
            return carry, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

        return lax.cond(skip, nothing, traced, carry, row)

    return guarded


def loop(step: Body, carry: Any, rows: Any, padding: Any = None, reverse: bool = False) -> Any:
    """`lax.scan`, with little memory in reverse mode.

    Rows where the mask `padding` is true are skipped, and their outputs are zero.
    """
    if padding is not None:
        step, rows = _skipping(step), (padding, rows)
    return lax.scan(rematerialised(step), carry, rows, reverse=reverse)


def nested_loop(step: Body, carry: Any, rows: Any) -> Any:
    """`loop` as a scan of scans, so that reverse mode stores 2 √T carries for T rows."""
    count = len(jax.tree.leaves(rows)[0])
    length = math.ceil(count**0.5)
    index = np.arange(count + -count % length).reshape(-1, length)
    inner = jax.checkpoint(lambda carry, part: loop(step, carry, *part), prevent_cse=False)
    last, outputs = lax.scan(inner, carry, (take(rows, index.clip(max=count - 1)), index >= count))
    return last, jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:count], outputs)
