"""A user's function as a pytree, called with as many arguments as it asks for."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.program import ByIdentity, hashable
from jaxfilter.core.pytree import Pytree
from jaxfilter.model.layout import FLAT, Layout, is_named

T = TypeVar("T")
STATE = ("x", "t", "u")  # the parameters of a function of the state
STEP = (*STATE, "dt")  # those of a function of dynamics in discrete time
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class Timed(NamedTuple):
    """An input with the length of its interval. It stands for u where a function takes `dt`."""

    u: Any
    dt: Any


def plain_input(u: Any) -> Any:
    """The user's own input, from one that may be `Timed`."""
    return u.u if isinstance(u, Timed) else u


def with_gaps(tree: Any, u: Any, gaps: Any) -> Any:
    """Inputs as the functions inside a pytree need them, for intervals of these lengths."""
    if not any(function.takes("dt") for function in functions_in(tree)):
        return u
    # No step is taken over an empty interval, but its functions are called, and may divide by dt.
    xp = gaps.__array_namespace__()
    return Timed(plain_input(u), xp.where(gaps > 0, gaps, xp.where(gaps.any(), gaps.max(), 1)))


def _required(function: Callable[..., Any], fallback: int) -> list[str]:
    """The names of the arguments that a function must get. Those that have none are empty."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [""] * fallback
    names = [p.name for p in parameters if p.kind in _POSITIONAL and p.default is p.empty]
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return names + [""] * (fallback - len(names))
    return names


class Function(Pytree):
    """A callable split into its numbers, which are traced, and the rest, which is static.

    A plain function has no numbers. A `jax.tree_util.Partial` or an Equinox module has weights,
    and may hold activation functions beside them. A Flax module is updated in place, so the weights
    are read from their `_source` at each use. What JAX rebuilds from them has none.

    Attributes:
        layout: That of a named state, which the callable gets in place of a flat x.
        returns: Whether its result is a "state", a "vector" or a "cov" in that layout.
        output: The layout of a result that is a named measurement, once it has been recorded.
    """

    _static: ClassVar[tuple[str, ...]] = (
        *("name", "parameters", "arity", "returns"),
        *("_structure", "_others"),
    )
    layout: Layout = FLAT
    returns: str = ""
    output: Layout = FLAT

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
        names = _required(function, max(parameters.index("t") if "t" in parameters else 1, 1))
        self.arity = len(names)
        if "dt" in parameters and ("t", "dt") in zip(parameters, names, strict=False):
            warnings.warn(
                f"`{name}` gets the time as its argument named 'dt'. For the length of the "
                f"interval, take all of {signature}.",
                stacklevel=4,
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
        current = object.__new__(type(self))
        stale = ("_source", "weights", "_structure", "_others")
        vars(current).update({key: value for key, value in vars(self).items() if key not in stale})
        current._split(self._source)
        return current

    def unwrap(self) -> Callable[..., Any]:
        """The callable as the user gave it, with the present weights."""
        self = self._present()
        others = (a.value if isinstance(a, ByIdentity) else a for a in self._others)
        leaves = [w if a is None else a for w, a in zip(self.weights, others, strict=True)]
        return jax.tree.unflatten(self._structure, leaves)

    def takes(self, parameter: str) -> bool:
        """Whether the function asks for this argument."""
        return parameter in self.parameters[: self.arity]

    @property
    def needs_input(self) -> bool:
        """Whether it takes u, other than perhaps only to reach dt."""
        return self.takes("u") and not self.takes("dt")

    def of_named(self, layout: Layout, returns: str) -> Self:
        """The same function, for a state with this layout."""
        if not (layout or self.layout):
            return self
        named = object.__new__(type(self))
        vars(named).update(vars(self), layout=layout, returns=returns if layout else "")
        return named

    def _result(self, args: tuple[Any, ...]) -> Any:
        """What the callable itself returns, for flat arguments."""
        # Only a check of shapes gives no dt.
        given: dict[str, Any] = {"dt": np.nan} | dict(zip(self.parameters, args, strict=False))
        if isinstance(given.get("u"), Timed):
            given["u"], given["dt"] = given["u"]
        if self.needs_input and given["u"] is None:
            raise ValueError(
                f"`{self.name}` takes an input u, but none was given. Pass `inputs` (or `u`), "
                "or give that parameter a default."
            )
        for name in given.keys() & {"x", "x_next"}:
            given[name] = self.layout.unflatten(given[name])
        try:
            return self.unwrap()(*(given[name] for name in self.parameters[: self.arity]))
        except (LookupError, AttributeError, TypeError) as error:
            if self.layout:
                error.add_note(f"`{self.name}` gets the state as {self.layout}.")
            if self.takes("u") and given["u"] is None:
                error.add_note(f"`{self.name}` got None as u, since no `inputs` were given.")
            raise

    def with_layout(self, *args: Any) -> tuple[Array, Layout]:
        """Its result as an array, and the layout from which a measurement was flattened."""
        result, output = self._result(args), FLAT
        if self.returns == "state":
            result = self.layout.flatten(result, self.name, 0)
        elif self.returns == "vector":
            result = self.layout.vector(result, self.name)
        elif self.returns == "cov":
            result = self.layout.covariance(result, self.name)
        elif (self.name in ("h", "sample") or "y" in self.parameters) and is_named(result):
            output = Layout.of(result, integers=self.name == "sample")
            result = output.flatten(result, self.name, 0)
        elif is_named(result) and not isinstance(result, tuple):
            raise TypeError(f"`{self.name}` returns {Layout.of(result)}. Return one array.")
        return jnp.asarray(result), output

    def __call__(self, *args: Any) -> Array:
        return self.with_layout(*args)[0]

    def __repr__(self) -> str:
        function = self.unwrap()
        return getattr(function, "__name__", type(function).__name__)


def is_function(node: Any) -> bool:
    """Whether a node of a pytree is a `Function`."""
    return isinstance(node, Function)


def map_functions(change: Callable[[Function], Any], tree: T) -> T:
    """A pytree with each `Function` inside it changed."""
    return jax.tree.map(lambda a: change(a) if is_function(a) else a, tree, is_leaf=is_function)


def functions_in(tree: Any) -> list[Function]:
    """Every `Function` inside a pytree."""
    return list(filter(is_function, jax.tree.leaves(tree, is_leaf=is_function)))


def is_constant(tree: Any) -> bool:
    """Whether no function inside a pytree takes the time or the input."""
    return not any(function.takes("t") for function in functions_in(tree))


def over_points(function: Callable[[Array], Any], points: Array) -> Any:
    """Map a function of one state over points of shape (n, N), putting N last in its results.

    With N last, elementwise work runs along contiguous memory.
    """
    return jax.vmap(function, in_axes=1, out_axes=-1)(points)
