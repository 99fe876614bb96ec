"""Work on the component axis in blocks, so that slots that are empty cost nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.platforms import is_for_cpu
from jaxfilter.core.skipping import scan_wanted

T = TypeVar("T")
BLOCK = 128


def block_size(size: int) -> int:
    """The slots in a block. An accelerator would rather do everything than wait for a branch."""
    return BLOCK if size % BLOCK == 0 and is_for_cpu() else size


def in_blocks(tree: T, block: int) -> T:
    """The last axis of every leaf as (blocks, ..., block)."""
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, block), -2, 0), tree)


def from_blocks(tree: T) -> T:
    """The inverse of `in_blocks`."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), tree)


def scan_blocks(
    function: Callable[[T, Any], tuple[T, Any]], carry: T, blocks: Any, wanted: Array
) -> tuple[T, Any]:
    """`lax.scan` over the blocks that are wanted. The others give zeros, or may be run too."""
    if len(wanted) > 1:
        return scan_wanted(function, carry, blocks, wanted)
    carry, outputs = function(carry, jax.tree.map(lambda a: a[0], blocks))
    return carry, jax.tree.map(lambda a: a[None], outputs)


def _split(inputs: Any, used: Array) -> tuple[Any, Array]:
    block = block_size(len(used))
    return in_blocks(inputs, block), used.reshape(-1, block).any(1)


def map_blocks(function: Callable[[Any], Any], inputs: Any, used: Array) -> Any:
    """A function that treats each slot alone, on the blocks with a slot that is `used`."""
    outputs = scan_blocks(lambda _, block: (None, function(block)), None, *_split(inputs, used))[1]
    return from_blocks(outputs)


def sum_blocks(
    function: Callable[[Any], Array], shape: tuple[int, ...], inputs: Any, used: Array
) -> Array:
    """A sum of this shape over slots, to which those that are not `used` add nothing."""
    add = lambda sums, block: (sums + function(block).reshape(shape), None)  # noqa: E731
    return scan_blocks(add, jnp.zeros(shape), *_split(inputs, used))[0]
