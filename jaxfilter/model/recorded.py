"""A model's functions as they compute today, which is the form that compiled programs get.

Each verb records its model first. A change in anything that a function reads is then seen, and
models that differ only in their numbers share one compiled program.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfilter.core.linalg import real
from jaxfilter.core.program import UNTRACEABLE, trace
from jaxfilter.core.pytree import Pytree
from jaxfilter.model.functions import Function, functions_in

T = TypeVar("T")


class Recorded(Function):
    """A `Function` by its operations. The numbers that it read are leaves, beside its weights.

    `_place` is its position among the functions of the tree that was recorded.
    """

    _static = ("name", "parameters", "arity", "_program", "_place")

    def __init__(self, function: Function, args: tuple[Any, ...], place: int) -> None:
        self.name = function.name
        self.parameters = function.parameters
        self.arity = function.arity
        self.weights = function.weights
        self._place = place
        self._program, self._constants = trace(
            lambda weights, *args: function._replace(weights=weights)(*args),
            (function.weights, *args),
            (function._structure, function._others),
            as_float="key" not in function.parameters,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its result."""
        return self._program.shape

    @property
    def jaxpr(self) -> Any:
        """Its operations, of its constants, its weights and its arguments."""
        return self._program._traced

    def unwrap(self) -> Any:
        return Partial(_evaluate, self)

    def __repr__(self) -> str:
        return self.name


def _evaluate(function: Recorded, *args: Any) -> Array:
    leaves = zip(jax.tree.leaves((function.weights, args)), function._program.inputs, strict=True)
    constants = [jnp.asarray(constant) for constant in function._constants]
    return function._program(constants, [_as_recorded(*pair, function.name) for pair in leaves])


def _as_recorded(value: Any, like: Any, name: str) -> Array:
    if is_key(like):
        if value.dtype == like.dtype:
            return value
        # A key of another generator seeds one of the generator that was recorded.
        return jax.random.key(jax.random.bits(value), impl=like.dtype._impl.name)
    if jnp.size(value) == like.size == 1 and jnp.shape(value) != like.shape:
        value = jnp.reshape(value, like.shape)  # a draw of shape (1,), for rows that are scalars
    if jnp.shape(value) != like.shape:
        raise ValueError(
            f"`{name}` got an argument of shape {jnp.shape(value)}, not {like.shape}. Batch with "
            "jax.vmap."
        )
    return jnp.asarray(value, like.dtype)


def is_key(value: Any) -> bool:
    """Whether a value is a typed random key."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def _is_own(node: Any) -> bool:
    """Whether a callable is made of this package's functions alone, which read only their weights.

    They need no record, and a method may recognise one, as `Direct` does a `LogSumExp`.
    """
    if isinstance(node, Partial):
        parts = jax.tree.leaves((node.args, node.keywords), is_leaf=callable)
        return _is_own(node.func) and all(_is_own(part) for part in parts if callable(part))
    named = type(node) if isinstance(node, Pytree) else node
    module, name = (str(getattr(named, key, "<")) for key in ("__module__", "__qualname__"))
    return module.startswith("jaxfilter.") and "<" not in name and not _is_function(node)


def is_recorded(tree: Any) -> bool:
    """Whether no function in a pytree is left to record."""
    return all(isinstance(f, Recorded) or _is_own(f.unwrap()) for f in functions_in(tree))


def is_own(function: Function) -> bool:
    """Whether a function is one of the catalogue's, whose form is known."""
    return not isinstance(function, Recorded) and _is_own(function.unwrap())


def _like(value: Any, rows: bool = False) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(value.shape[rows:], dtype)


def recorded(tree: T, n: int, u: Any = None, ys: Any = None, keys: Any = None) -> T:
    """A copy of a model, or of a part of one, with a `Recorded` for each of the user's functions.

    A function that lacks an argument here is left as it is, and so is one that cannot be traced:
    it may never be called, and if it is, it raises its own error.

    Args:
        tree: Any pytree.
        n: The dimension of the state.
        u: The input of one step.
        ys: The stacked measurements.
        keys: A pytree that may hold the random key from which samples will be drawn.
    """
    x = jax.ShapeDtypeStruct((n,), real())
    places = iter(range(2**31))

    def argument(parameter: str, shock: Any) -> Any:
        if parameter == "key":
            found = [leaf for leaf in jax.tree.leaves(keys) if is_key(leaf)]
            return _like(found[0] if found else jax.eval_shape(jax.random.key, 0))
        if parameter == "u":
            return jax.tree.map(lambda a: _like(a if hasattr(a, "dtype") else np.asarray(a)), u)
        if parameter == "w":
            return shock
        if parameter == "y":
            return None if ys is None else _like(ys, rows=True)
        return jax.ShapeDtypeStruct((), x.dtype) if parameter == "t" else x

    def record(node: Any, shock: Any = None) -> Any:
        if _has_shocks(node):
            shock = _shock_of(node, u)
            return node._replace(**{name: record(part, shock) for name, part in vars(node).items()})
        if not _is_function(node):
            return node
        place = next(places)
        if isinstance(node, Recorded) or _is_own(node.unwrap()):
            return node
        args = tuple(argument(parameter, shock) for parameter in node.parameters[: node.arity])
        if any(arg is None for arg in args):
            return node
        try:
            return Recorded(node._present(), args, place)
        except UNTRACEABLE:
            return node

    return jax.tree.map(record, tree, is_leaf=lambda node: _is_function(node) or _has_shocks(node))


def _has_shocks(node: Any) -> bool:
    return isinstance(node, Pytree) and hasattr(node, "noise_at")


def _shock_of(dynamics: Any, u: Any) -> jax.ShapeDtypeStruct | None:
    """The shape of the noise of `NonAdditive` dynamics, unless it needs an absent input."""
    if u is None and any(function.takes("u") for function in functions_in(dynamics.cov)):
        return None
    cov = jax.eval_shape(lambda t, u: dynamics.noise_at(t, u), np.zeros((), real()), u)
    return jax.ShapeDtypeStruct(cov.shape[:1], real())


def without_unrecorded(tree: T) -> T:
    """For a program that has no measurement or input, and so cannot call what needs one."""

    def blank(node: Any) -> Any:
        needy = _is_function(node) and (node.takes("y") or node.takes("u"))
        if not needy or is_recorded(node):
            return node
        return node._replace(weights=(), _structure=jax.tree.structure(None), _others=())

    return jax.tree.map(blank, tree, is_leaf=_is_function)


def restored(tree: T, source: Any) -> T:
    """A result with the user's own functions again, from the tree that was recorded."""
    originals = functions_in(source)

    def restore(node: Any) -> Any:
        if not isinstance(node, Recorded):
            return node
        return originals[node._place]._replace(weights=node.weights)

    return jax.tree.map(restore, tree, is_leaf=_is_function)
