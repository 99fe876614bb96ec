"""The one scan that drives every method."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.fusing import fused, fused_scan
from jaxfilter.engine.contract import Belief, Engine, Estimate, ForwardPass, Record
from jaxfilter.model.observations import Measurement
from jaxfilter.records.schedule import Interval


def advance(
    engine: Engine,
    shared: Any,
    belief: Belief,
    row: Any,
    interval: Interval,
    measurement: Measurement,
) -> tuple[Belief, Estimate]:
    """One prediction and one update."""
    return engine.update(shared, row, engine.predict(shared, row, belief, interval), measurement)


def rematerialised(step: Callable[..., Any]) -> Callable[..., Any]:
    """Reverse mode keeps a step's belief and what is named "keep", and computes the rest again."""
    policy = jax.checkpoint_policies.save_only_these_names("keep")
    return jax.checkpoint(step, prevent_cse=False, policy=policy)


def loop(
    step: Callable[..., Any], carry: Any, rows: Any, steps: Any = None, reverse: bool = False
) -> Any:
    """`lax.scan`. With `steps` it takes only so many rows, and has no gradient.

    Those are the first rows, in either direction. The outputs of the others are zero.
    """
    if steps is None:
        return fused_scan(rematerialised(step), carry, rows, reverse=reverse)

    def row(k: Any) -> Any:
        at = partial(
            lax.dynamic_index_in_dim, index=k, keepdims=False, allow_negative_indices=False
        )
        return jax.tree.map(at, rows)

    def body(done: Array, both: Any) -> Any:
        k = steps - 1 - done if reverse else done
        carry, output = traced(both[0], row(k))
        put = partial(
            lax.dynamic_update_index_in_dim, index=k, axis=0, allow_negative_indices=False
        )
        return carry, jax.tree.map(put, both[1], output)

    # Traced once, for the shapes and for the loop.
    traced, size = jax.jit(step, inline=True), len(jax.tree.leaves(rows)[0])
    shapes = traced.eval_shape(carry, row(0))[1]
    outputs = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), shapes)
    return fused(lambda: lax.fori_loop(0, steps, body, (carry, outputs)))


def each_row(function: Callable[[Any], Any], rows: Any, steps: Any) -> Any:
    """`lax.map`, as a `loop`."""
    return loop(lambda _, row: (None, function(row)), None, rows, steps)[1]


def loop_back(step: Callable[..., Any], carry: Any, rows: Any, final: Any, steps: Any) -> Any:
    """The outputs of a reverse `loop` over the T − 1 rows between steps, followed by `final`."""
    earlier = loop(step, carry, rows, None if steps is None else steps - 1, reverse=True)[1]
    stacked = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, final)
    if steps is None:
        return stacked
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_index_in_dim(a, b, steps - 1, 0), stacked, final
    )


def scan(engine: Engine, record: Record, keep: bool) -> ForwardPass:
    """Filter a record, one step after another."""

    def step(belief: Belief, inputs: Any) -> tuple[Belief, Any]:
        belief, estimate = advance(engine, record.tables.shared, belief, *inputs)
        return belief, (estimate, belief if keep else None)

    last, outputs = loop(step, record.belief, record.rows, record.steps)
    return ForwardPass(last, *outputs)
