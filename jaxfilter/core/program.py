"""What a function computes, apart from the numbers that it computes with.

JAX keys a compiled program on the identity of a function. So it misses a change in a global that
the function reads, and compiles again for a new lambda with the same body. A `Program` is equal
to another when their operations are, and takes every constant as an argument.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core, linear_util

from jaxfilter.core.control import full_precision
from jaxfilter.core.devices import unchecked
from jaxfilter.core.jaxprs import as_jaxpr, bodies, evaluate, is_jaxpr, opened, with_branches
from jaxfilter.core.overflow import is_integer, without_overflow
from jaxfilter.core.pytree import is_traced

# What a function raises on arguments of the wrong shape, on tracers, or because it is a stub.
UNTRACEABLE = (TypeError, ValueError, LookupError, AttributeError, RuntimeError)
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")
_keys: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()  # of jaxprs JAX caches


class ByIdentity:
    """Stands in for an unhashable value in a key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: Any) -> Any:
    """The value, or its `ByIdentity` if it has no hash."""
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def _is_argument(eqn: Any, position: int) -> bool:
    """Whether an operand is a number that was written in line, and is to be passed in.

    Indices and exponents stay, as the compiler makes far better code when it knows them.
    """
    atom = eqn.invars[position]
    return (
        isinstance(atom, core.Literal)
        and jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), np.floating)
        and (eqn.primitive.name, position) != ("pow", 1)
    )


@linear_util.transformation2
def _precisely(rule: Callable[..., Any], *args: Any) -> Any:
    return full_precision(rule)(*args)


def _with_precise_rules(jaxpr: Any) -> Any:
    """A jaxpr whose backward rules take full precision. JAX traces them after the filter."""
    if not _has_vjp(jaxpr):
        return jaxpr
    if not isinstance(jaxpr, core.Jaxpr):
        return jaxpr.replace(jaxpr=_with_precise_rules(jaxpr.jaxpr))

    def precise(eqn: Any) -> Any:
        eqn = with_branches(eqn, _with_precise_rules)
        if eqn.primitive.name != "custom_vjp_call":
            return eqn
        return eqn.replace(params=eqn.params | {"bwd": _precisely(eqn.params["bwd"])})

    return jaxpr.replace(eqns=list(map(precise, jaxpr.eqns)))


def _has_vjp(jaxpr: Any) -> bool:
    own = any(eqn.primitive.name == "custom_vjp_call" for eqn in jaxpr.eqns)
    return own or any(_has_vjp(body) for eqn in jaxpr.eqns for body in bodies(eqn))


class _Keys:
    """Makes keys of jaxprs. `opaque` says that one held a rule that cannot be looked into."""

    def __init__(self, rules: bool = True) -> None:
        self.rules = rules
        self.opaque = False

    def of_jaxpr(self, jaxpr: Any, lifted: bool = False) -> Hashable:
        """With `lifted`, the key leaves out the values that `_is_argument` picks."""
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {var: k for k, var in enumerate(inputs)}

        def name(atom: Any) -> Hashable:
            literal = isinstance(atom, core.Literal)
            return (atom.aval, self.of_array(atom.val)) if literal else numbers[atom]

        lines = []
        for eqn in jaxpr.eqns:
            operands = tuple(
                atom.aval if lifted and _is_argument(eqn, k) else name(atom)
                for k, atom in enumerate(eqn.invars)
            )
            lines.append((eqn.primitive, operands, self.of_parameters(eqn)))
            for var in eqn.outvars:
                numbers[var] = len(numbers)
        return tuple(var.aval for var in inputs), tuple(lines), tuple(map(name, jaxpr.outvars))

    def of_parameters(self, eqn: Any) -> Hashable:
        if eqn.primitive.name in _CUSTOM:
            return self.of_value(eqn.params["call_jaxpr"]), self.rules and self.of_rule(eqn)
        return tuple((name, self.of_value(value)) for name, value in eqn.params.items())

    def of_rule(self, eqn: Any) -> Hashable:
        """A custom derivative, by what it computes."""
        rule, fixed = as_jaxpr(eqn), eqn.params["num_consts"]

        def pulled_back(*args: Any) -> Any:
            values, pull = jax.vjp(lambda *free: evaluate(rule, args[:fixed] + free), *args[fixed:])
            return values, pull(values)

        try:
            derivative = jax.make_jaxpr(pulled_back)(*(var.aval for var in rule.invars))
        except UNTRACEABLE:  # a rule may be there to refuse, or serve forward mode alone
            self.opaque = True
            return None
        # A rule calls its own function, so there is no end to rules within rules.
        return _Keys(rules=False).of_value(derivative)

    def of_value(self, value: Any) -> Hashable:
        if is_jaxpr(value):
            jaxpr, constants = getattr(value, "jaxpr", value), getattr(value, "consts", ())
            known = _keys.setdefault(jaxpr, {})
            if self.rules not in known:
                inner = _Keys(self.rules)
                known[self.rules] = _Hashed(inner.of_jaxpr(jaxpr)), inner.opaque
            key, opaque = known[self.rules]
            self.opaque |= opaque
            return key, tuple(map(self.of_array, constants))
        if isinstance(value, tuple | list):
            return tuple(map(self.of_value, value))
        if isinstance(value, np.ndarray | jax.Array):
            return self.of_array(value)
        if isinstance(value, linear_util.WrappedFun) or type(value).__name__ == "ClosedRule":
            self.opaque = True
            return None
        return hashable(value)

    def of_array(self, value: Any) -> Hashable:
        if is_traced(value):
            return object()  # equal to nothing, since the value is not known
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
            return ByIdentity(value)
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


class _Hashed:
    """A long key, with its hash taken once."""

    def __init__(self, key: Hashable) -> None:
        self._key = key
        self._hash = hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Hashed) and self._key == other._key)


class Computation(_Hashed):
    """A closed jaxpr, equal to another with its values. Their custom derivatives may differ."""

    def __init__(self, closed: Any) -> None:
        super().__init__(_Keys(rules=False).of_value(closed))
        self.closed = closed


class Program(_Hashed):
    """Operations that give one array, from constants and arguments. It holds no numbers."""

    def __init__(self, closed: Any, key: Hashable) -> None:
        super().__init__(key)
        self._traced = opened(closed)
        self._captured = len(closed.consts)

    @property
    def inputs(self) -> list[Any]:
        """The shape and type of each leaf of the arguments."""
        return [var.aval for var in self._traced.invars[self._captured :]]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self._traced.outvars[0].aval.shape

    @cached_property
    def _lifted(self) -> Any:
        inputs, eqns = self._traced.invars, []
        constants = list(inputs[: self._captured])
        for eqn in _with_precise_rules(self._traced).eqns:
            operands = list(eqn.invars)
            for k in range(len(operands)):
                if _is_argument(eqn, k):
                    operands[k] = core.Var(operands[k].aval)
                    constants.append(operands[k])
            eqns.append(eqn.replace(invars=operands))
        return self._traced.replace(invars=[*constants, *inputs[self._captured :]], eqns=eqns)

    def __call__(self, constants: Sequence[Any], leaves: Sequence[Any]) -> Array:
        return evaluate(self._lifted, [*constants, *leaves])[0]


def trace(
    function: Callable[..., Array], args: tuple[Any, ...], identity: Hashable, as_float: bool
) -> tuple[Program, tuple[Any, ...]]:
    """What a function computes now on arguments like these, and its constants.

    `identity` tells it from other functions, where its operations are not enough for that.
    `as_float` says that its result will be used as a float.
    """
    keys = _Keys()

    def keyed() -> tuple[Any, Hashable]:
        # A new function each time, or JAX would answer from its cache.
        closed = jax.make_jaxpr(lambda *args: function(*args))(*args)
        if any(map(is_integer, closed.in_avals)):
            closed = without_overflow(closed, as_float)
        return closed, keys.of_jaxpr(closed.jaxpr, lifted=True)

    with jax.default_matmul_precision("highest"):
        closed, key = unchecked(keyed)
    written = [
        np.asarray(atom.val, atom.aval.dtype)
        for eqn in closed.jaxpr.eqns
        for k, atom in enumerate(eqn.invars)
        if _is_argument(eqn, k)
    ]
    constants = [np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    return Program(closed, (key, keys.opaque and identity)), (*constants, *written)
