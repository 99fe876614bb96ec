"""The immutable pytree that every model, method and result is made of."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class Pytree:
    """An object whose attributes are set once, and are its children unless named in `_static`.

    Unflattening bypasses `__init__`, so constructors are free to validate and convert: JAX
    rebuilds trees around tracers, axis numbers and placeholders that would fail those checks.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(self: Pytree) -> tuple[Iterable[Any], Any]:
            self = self._present()
            fields, fixed = vars(self).copy(), []
            for name in cls._static:
                fixed.append((name, fields.pop(name) if name in fields else getattr(self, name)))
            return fields.values(), (tuple(fields), tuple(fixed))

        def flatten_with_keys(self: Pytree) -> tuple[list[Any], Any]:
            children, structure = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, structure[0])
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Iterable[Any]) -> Pytree:
            names, fixed = structure
            self = object.__new__(cls)
            vars(self).update(zip(names, children, strict=True))
            vars(self).update(fixed)
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(
                f"{type(self).__name__} is immutable: build a new one with the `{name}` you want."
            )
        object.__setattr__(self, name, value)

    def _present(self) -> Self:
        """The object as it is now, for one that holds something mutable."""
        return self

    def _replace(self, **changes: Any) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self._present()), **changes)
        return copy

    def __repr__(self) -> str:
        shown = (
            f"{name}={describe(value)}"
            for name, value in vars(self).items()
            if not name.startswith("_") and value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def overrides(instance: Any, method: Any) -> bool:
    """Whether an object's class has its own form of an optional method of its base."""
    return getattr(type(instance), method.__name__) is not method


def describe(value: Any) -> str:
    """A short text for a field: the numbers of a small array, the shape of a large one."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    if is_traced(value) or value.size > 4 or is_key(value):
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    digits: Any = {"float_kind": "{:.6g}".format}
    return np.array2string(np.asarray(value), separator=", ", formatter=digits).replace("\n", "")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is known only when the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Iterable[T]) -> T:
    """Trees of one structure as one, whose leaves have a new leading axis."""
    return jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *trees)


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf, for a scalar condition."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)


def bytes_of(tree: Any) -> int:
    """The memory that the leaves take, which may be known by their shapes alone."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> Any:
    """NumPy if it holds them all, so that concrete values compile nothing, and otherwise JAX."""
    return jax.numpy if any(isinstance(a, jax.Array) for a in arrays) else np


def is_key(value: Any) -> bool:
    """Whether a value is a typed random key."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def copied(tree: T) -> T:
    """The tree with its own copy of each NumPy array, which a change in place cannot reach."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)
