"""A model's functions as they compute now, which is the form that compiled programs get.

Each verb records its model first. A change in anything that a function reads is then seen, and
models that differ only in their numbers share one compiled program.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfilter.core.linalg import real
from jaxfilter.core.program import UNTRACEABLE, trace
from jaxfilter.core.pytree import Pytree, is_key
from jaxfilter.model.functions import (
    Function,
    functions_in,
    is_function,
    map_functions,
    plain_input,
)

T = TypeVar("T")


class Recorded(Function):
    """A `Function` by its operations. The numbers that it read are leaves, beside its weights.

    `_place` is its position among the functions of the tree that was recorded.
    """

    _static = ("name", "parameters", "arity", "needs_input", "_program", "_place")
    needs_input: bool = False

    def __init__(self, function: Function, args: tuple[Any, ...], place: int) -> None:
        self.name = function.name
        self.parameters = function.parameters
        self.arity = function.arity
        self.weights = function.weights
        self.needs_input = self.takes("u") and args[self.parameters.index("u")] is not None
        self._place = place

        def call(weights: Any, *args: Any) -> Array:
            result, output = function._replace(weights=weights).with_layout(*args)
            vars(self).update({"output": output} if output else {})
            return result

        self._program, self._constants = trace(
            call,
            (function.weights, *args),
            (function._structure, function._others),
            as_float="key" not in function.parameters,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its result."""
        return self._program.shape

    @property
    def dtype(self) -> Any:
        """The type of its result."""
        return self.jaxpr.outvars[0].aval.dtype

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


def _is_own(node: Any) -> bool:
    """Whether a callable is made of this package's functions alone, which read only their weights.

    They need no record, and a method may recognise one, as `Direct` does a `LogSumExp`.
    """
    if isinstance(node, Partial):
        parts = jax.tree.leaves((node.args, node.keywords), is_leaf=callable)
        return _is_own(node.func) and all(_is_own(part) for part in parts if callable(part))
    named = type(node) if isinstance(node, Pytree) else node
    module, name = (str(getattr(named, key, "<")) for key in ("__module__", "__qualname__"))
    return module.startswith("jaxfilter.") and "<" not in name and not is_function(node)


def _needs_no_record(function: Function) -> bool:
    """A function of a named state is always recorded, which finds the layout of its result."""
    return isinstance(function, Recorded) or (not function.layout and _is_own(function.unwrap()))


def is_recorded(tree: Any) -> bool:
    """Whether no function in a pytree is left to record."""
    return all(map(_needs_no_record, functions_in(tree)))


def is_own(function: Function) -> bool:
    """Whether a function is one of the catalogue's, whose form is known."""
    return not isinstance(function, Recorded) and _is_own(function.unwrap())


def state_and_time(n: int) -> tuple[Any, Any]:
    """The shapes and types of x and t, on which to trace a function."""
    return jax.ShapeDtypeStruct((n,), real()), jax.ShapeDtypeStruct((), real())


def one_row(rows: Any) -> Any:
    """The shape and type of one row of each leaf."""
    return jax.tree.map(lambda a: _like(a, rows=True), rows)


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
    places = {id(function): k for k, function in enumerate(functions_in(tree))}
    return Recorder(n, plain_input(u), ys, keys, places)(tree)


class Recorder(NamedTuple):
    """What `recorded` knows of the arguments. A part with a method `_recorded` is left to that.

    Attributes:
        places: The position of each function in the tree, by its `id`.
        shock: The shape of the noise of `NonAdditive` dynamics.
    """

    n: int
    u: Any
    ys: Any
    keys: Any
    places: dict[int, int]
    shock: Any = None

    def __call__(self, tree: T) -> T:
        def is_leaf(node: Any) -> bool:
            return is_function(node) or (isinstance(node, Pytree) and hasattr(node, "_recorded"))

        def record(node: Any) -> Any:
            if is_function(node):
                return self._function(node)
            return node._recorded(self) if is_leaf(node) else node

        return jax.tree.map(record, tree, is_leaf=is_leaf)

    def _argument(self, parameter: str) -> Any:
        if parameter == "key":
            found = [leaf for leaf in jax.tree.leaves(self.keys) if is_key(leaf)]
            return _like(found[0] if found else jax.eval_shape(jax.random.key, 0))
        if parameter == "u":
            return jax.tree.map(
                lambda a: _like(a if hasattr(a, "dtype") else np.asarray(a)), self.u
            )
        if parameter == "w":
            return self.shock
        if parameter == "y":
            return one_row(self.ys)
        return jax.ShapeDtypeStruct(() if parameter in ("t", "dt") else (self.n,), real())

    def _function(self, function: Function) -> Function:
        if _needs_no_record(function):
            return function
        args = {name: self._argument(name) for name in function.parameters[: function.arity]}
        if any(arg is None and (name != "u" or function.needs_input) for name, arg in args.items()):
            return function
        try:
            return Recorded(function._present(), tuple(args.values()), self.places[id(function)])
        except UNTRACEABLE:
            return function


def without_unrecorded(tree: T) -> T:
    """The tree without the functions that need a y or a u, for a program that has neither."""

    def blank(node: Function) -> Function:
        if is_recorded(node) or not (node.takes("y") or node.takes("u")):
            return node
        return node._replace(weights=(), _structure=jax.tree.structure(None), _others=())

    return map_functions(blank, tree)


def restored(tree: T, source: Any) -> T:
    """A result with the user's own functions again, from the tree that was recorded."""
    originals = functions_in(source)

    def restore(node: Function) -> Function:
        if not isinstance(node, Recorded):
            return node
        output = {"output": node.output} if node.output else {}
        return originals[node._place]._replace(weights=node.weights, **output)

    return map_functions(restore, tree)
