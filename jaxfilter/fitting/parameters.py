"""Any pytree of parameters as one vector."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.linalg import real


def _is_a(leaf: Any, kind: Any) -> bool:
    numeric = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)
    return numeric and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), kind)


def _with_float_starts(params: Any) -> Any:
    """An integer in a dict, list or tuple is a starting value. In an object it is a size."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, float) if _is_a(leaf, jnp.signedinteger) else leaf,
        params,
        is_leaf=lambda node: not isinstance(node, dict | list | tuple),
    )


def _trained(params: Any) -> list[bool]:
    """For each leaf, whether it is not state that Flax keeps beside a module's weights."""
    nnx = sys.modules.get("flax.nnx")  # which is loaded if any of its modules exists

    def is_variable(node: Any) -> bool:
        return nnx is not None and isinstance(node, nnx.Variable)

    def is_state(path: tuple[Any, ...], node: Any) -> bool:
        if nnx is not None and is_variable(node):
            return not isinstance(node, nnx.Param)
        return jax.tree_util.DictKey("batch_stats") in path  # the collection of Flax Linen

    nodes = jax.tree.leaves_with_path(params, is_leaf=is_variable)
    return [not is_state(path, node) for path, node in nodes for _ in jax.tree.leaves(node)]


class Parameters:
    """Where the numbers of a pytree lie in a vector. Its other leaves stay as they are."""

    def __init__(self, params: Any, integers: bool = True) -> None:
        starts = _with_float_starts(params) if integers else params
        self._leaves, self._structure = jax.tree.flatten(starts)
        trained = _trained(params)
        floats = [k for k, leaf in enumerate(self._leaves) if _is_a(leaf, jnp.floating)]
        self._free = [k for k in floats if trained[k]]
        parts = [np.asarray(self._leaves[k], float).ravel() for k in self._free]
        if not sum(map(len, parts)):
            raise ValueError("`params` holds no numbers. Give a float, an array or a tree of them.")
        self.start = np.concatenate(parts).astype(real()).astype(float)
        if not np.isfinite(self.start).all():
            raise ValueError("`params` holds NaN or infinity. Start from finite numbers.")
        self._ends = np.cumsum([len(part) for part in parts])

    def tree(self, vector: Any, others: bool = True) -> Any:
        """The pytree with these numbers, and with its other leaves or None in their place."""
        leaves = list(self._leaves) if others else [None] * len(self._leaves)
        parts = jnp.split(jnp.asarray(vector, float), self._ends[:-1])
        for k, part in zip(self._free, parts, strict=True):
            leaves[k] = part.reshape(np.shape(self._leaves[k]))
        return jax.tree.unflatten(self._structure, leaves)

    def vector(self, numbers: Any) -> jax.Array:
        """The inverse of `tree(vector, others=False)`."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(numbers)])

    def scale(self, vector: np.ndarray, by_leaf: bool) -> np.ndarray:
        """A first guess at each number's unit: its size or that of its array, and 1 for zero."""
        size = np.abs(vector)
        if by_leaf:
            parts = [part for part in np.split(size, self._ends[:-1]) if len(part)]
            size = np.concatenate([np.full(len(part), part.max()) for part in parts])
        return np.where(size > 0, size, 1.0)
