"""The one scan that drives every method."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core import batch_last
from jaxfilter.core.batching import batched_by, closed_over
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


def vectorised_loop(step: Body, carry: Any, rows: Any, reverse: bool = False) -> Any:
    """`loop` for a step on small matrices, which a CPU vectorises across a batch."""
    explicit, constants = closed_over(step, carry, take(rows, 0))

    def plain(constants: list[Array], carry: Any, rows: Any) -> Any:
        return loop(partial(explicit, constants), carry, rows, reverse=reverse)

    def rule(size: int, batched: Any, *args: Any) -> Any:
        axes = batch_last.axes_of(batched, 0)
        wanted = batch_last.batched_results(plain, axes, *args)
        if size < batch_last.FEWEST:
            return jax.vmap(plain, axes, batch_last.axes_of(wanted, 0))(*args), wanted
        constants, carry, rows = batch_last.moved(args, batched, 0, -1)
        carry = batch_last.vmap(lambda carry: carry, size, batched[1:2], wanted[0])(carry)
        each = batch_last.vmap(explicit, size, (batched[0], wanted[0], batched[2]), wanted)
        found = loop(partial(each, constants), carry, rows, reverse=reverse)
        return batch_last.moved(found, wanted, -1, 0), wanted

    return batched_by(rule, plain, constants, carry, rows)


def nested_loop(step: Body, carry: Any, rows: Any) -> Any:
    """`loop` as a scan of scans, so that reverse mode stores 2 √T carries for T rows."""
    count = len(jax.tree.leaves(rows)[0])
    length = math.ceil(count**0.5)
    index = np.arange(count + -count % length).reshape(-1, length)
    inner = jax.checkpoint(lambda carry, part: loop(step, carry, *part), prevent_cse=False)
    last, outputs = lax.scan(inner, carry, (take(rows, index.clip(max=count - 1)), index >= count))
    return last, jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:count], outputs)
