"""A user's function as a pytree, called with as many arguments as it asks for."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.program import ByIdentity, hashable
from jaxfilter.core.pytree import Pytree

STATE = ("x", "t", "u")  # the parameters of a function of the state
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def _count_required(function: Callable[..., Any], fallback: int) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return fallback
    required = sum(p.kind in _POSITIONAL and p.default is p.empty for p in parameters)
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return max(required, fallback)
    return required


class Function(Pytree):
    """A callable split into its numbers, which are traced, and the rest, which is static.

    A plain function has no numbers. A `jax.tree_util.Partial` or an Equinox module has weights,
    and may hold activation functions beside them. A Flax module is updated in place, so the weights
    are read from their `_source` at each use. What JAX rebuilds from them has none.
    """

    _static: ClassVar[tuple[str, ...]] = ("name", "parameters", "arity", "_structure", "_others")

    def __init__(self, function: Any, name: str, parameters: tuple[str, ...]) -> None:
        if isinstance(function, Function):
            function = function.unwrap()
        signature = f"({', '.join(parameters)})"
        if not callable(function):
            raise TypeError(
                f"`{name}` must be a function of {signature}, got {type(function).__name__}."
            )
        self.name = name
        self.parameters = parameters
        self.arity = _count_required(
            function, max(parameters.index("t") if "t" in parameters else 1, 1)
        )
        if self.arity > len(parameters):
            raise TypeError(
                f"`{name}` requires {self.arity} arguments, but can get only {signature}. Give "
                "the others defaults, or bind them with jax.tree_util.Partial."
            )
        self._split(function)
        if jax.tree.leaves(self.weights):
            self._source = function

    def _split(self, function: Any) -> None:
        leaves, self._structure = jax.tree.flatten(function)
        numeric = [
            isinstance(leaf, jax.Array | np.ndarray | np.floating | float) for leaf in leaves
        ]
        self.weights = tuple(a if n else None for a, n in zip(leaves, numeric, strict=True))
        self._others = tuple(
            None if n else hashable(a) for a, n in zip(leaves, numeric, strict=True)
        )

    def _present(self) -> Self:
        if "_source" not in vars(self):
            return self
        today = object.__new__(type(self))
        vars(today).update(name=self.name, parameters=self.parameters, arity=self.arity)
        today._split(self._source)
        return today

    def unwrap(self) -> Callable[..., Any]:
        """The callable as the user gave it, with the present weights."""
        self = self._present()
        others = (a.value if isinstance(a, ByIdentity) else a for a in self._others)
        leaves = [w if a is None else a for w, a in zip(self.weights, others, strict=True)]
        return jax.tree.unflatten(self._structure, leaves)

    def takes(self, parameter: str) -> bool:
        """Whether the function asks for this argument."""
        return parameter in self.parameters[: self.arity]

    def __call__(self, *args: Any) -> Array:
        if self.takes("u") and len(args) == len(self.parameters) and args[-1] is None:
            raise ValueError(
                f"`{self.name}` takes an input u, but none was given. Pass `inputs` (or `u`), "
                "or give that parameter a default."
            )
        return jnp.asarray(self.unwrap()(*args[: self.arity]))

    def __repr__(self) -> str:
        function = self.unwrap()
        return getattr(function, "__name__", type(function).__name__)


def functions_in(tree: Any) -> list[Function]:
    """Every `Function` inside a pytree."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, Function))
    return [leaf for leaf in leaves if isinstance(leaf, Function)]


def is_constant(tree: Any) -> bool:
    """Whether no function inside a pytree takes the time or the input."""
    return not any(function.takes("t") for function in functions_in(tree))


def over_points(function: Callable[[Array], Any], points: Array) -> Any:
    """Map a function of one state over points of shape (n, N), putting N last in its results.

    With N last, elementwise work runs along contiguous memory.
    """
    return jax.vmap(function, in_axes=1, out_axes=-1)(points)
