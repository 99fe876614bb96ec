"""Whether anything that a model's functions can read has changed, without tracing them.

Tracing a function takes milliseconds, and a filter's step microseconds. A `Snapshot` follows every
reference from an object: attributes, items, closures, defaults and the globals that code names. It
is conservative. If it meets something whose state it cannot see, such as a file, a clock or a
random generator, it is never current, and the caller traces the functions again.
"""

import dis
import enum
import functools
import operator
import sys
from collections import namedtuple
from collections.abc import Callable, Iterable
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import jax
import numpy as np

from jaxfilter.core.pytree import Pytree

MOST = 2000  # objects, past which comparing them would cost as much as tracing
# Their functions compute from their arguments alone, but for those in `_IMPURE`.
_LIBRARIES = {"jax", "jaxlib", "jaxfilter", "equinox", "numpy", "math", "operator", "_operator"}
_LIBRARIES |= {"types", "chex", "_collections"}
_LIBRARIES |= {"builtins", "functools", "itertools", "collections", "dataclasses", "abc", "typing"}
_IMPURE = {"open", "input", "eval", "exec", "globals", "__import__", "__globals__", "config"}
_IMPURE |= {"load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "datetime64"}
_IMMUTABLE = (
    *(type(None), type(...), type(NotImplemented), int, float, complex, str, bytes, range),
    *(np.number, np.bool_, np.dtype, enum.Enum, jax.tree_util.PyTreeDef),
    type(vars(namedtuple("_", "field"))["field"]),
)
_IMMUTABLE_TYPE = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE, which no class statement sets
_LOADS = {"LOAD_GLOBAL", "LOAD_DEREF"}
_ABSENT = None  # stands for a name that is not bound. Binding it to None only hides a builtin.


class _Opaque(Exception):
    """Something may change unseen."""


def _is_library(module: Any) -> bool:
    name = str(module)
    return name.partition(".")[0] in _LIBRARIES and not name.startswith("numpy.random")


def _is_immutable(value: Any) -> bool:
    """A user's own subclass may have attributes, and `np.frompyfunc` hides a user's function."""
    if isinstance(value, np.ufunc):
        return not all("O" in signature for signature in value.types)
    return isinstance(value, _IMMUTABLE) and _is_library(type(value).__module__)


def _is_exported(value: Any) -> bool:
    """Whether this is one of a library's own functions or classes."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (isinstance(name, str) and _is_library(module)):
        return False
    if name in _IMPURE:
        raise _Opaque
    return getattr(sys.modules.get(str(module)), name, None) is value


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> set[tuple[str, ...]]:
    """Each variable that code reads from outside, as (opname, name, *attributes)."""
    chains: list[list[str]] = []
    chain = None
    for line in dis.get_instructions(code):
        if line.opname in ("IMPORT_NAME", "LOAD_NAME") or "__globals__" in code.co_names:
            raise _Opaque
        if line.opname in _LOADS:
            chains.append(chain := [line.opname, line.argval])
        elif line.opname in ("LOAD_ATTR", "LOAD_METHOD") and chain:
            chain.append(line.argval)
        elif line.opname != "EXTENDED_ARG":
            chain = None
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(map(tuple, chains)).union(*inner)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _items(container: Any) -> list[Any]:
    """What a list, a set or a mapping holds."""
    return [*container, *container.values()] if hasattr(container, "values") else [*container]


class Snapshot:
    """All that can be reached from some objects, as it is now. It does not keep them alive."""

    def __init__(self, *roots: Any) -> None:
        self._references: list[tuple[Callable[[], Any], Any]] = []
        self._containers: list[tuple[Any, list[Any]]] = []
        self._arrays: list[tuple[np.ndarray, tuple[Any, ...]]] = []
        self._seen: dict[int, Any] = {}
        try:
            self._visit_each(roots)
            self._complete = True
        except (_Opaque, RecursionError):
            self._references, self._containers, self._arrays, self._complete = [], [], [], False
        self._seen.clear()

    def is_current(self) -> bool:
        """Whether it is certain that nothing has changed."""
        for read, value in self._references:
            if read() is not value:
                return False
        for container, then in self._containers:
            now = _items(container)
            if len(now) != len(then) or not all(map(operator.is_, now, then)):
                return False
        for array, state in self._arrays:
            if (array.shape, array.tobytes()) != state:
                return False
        return self._complete

    def _read(self, function: Callable[..., Any], *args: Any) -> Any:
        """A value that is to stay the same object."""
        read = functools.partial(function, *args)
        self._references.append((read, read()))
        return self._references[-1][1]

    def _held(self, container: Any) -> list[Any]:
        """The items of a container that is to hold the same objects."""
        self._containers.append((container, _items(container)))
        return self._containers[-1][1]

    def _visit_each(self, values: Iterable[Any]) -> None:
        for value in values:
            if _is_immutable(value) or id(value) in self._seen:
                continue
            self._seen[id(value)] = value
            if len(self._seen) > MOST or isinstance(value, jax.core.Tracer):
                raise _Opaque
            self._visit_each(self._parts(value))

    def _parts(self, value: Any) -> Iterable[Any]:
        """Note what can change in a value, and give the values that it refers to."""
        kind = type(value)
        if kind is np.ndarray and not value.dtype.hasobject:
            self._arrays.append((value, (value.shape, value.tobytes())))
            return ()
        if isinstance(value, jax.Array) or (callable(value) and _is_exported(value)):
            return ()
        if kind in (list, set, dict):
            return self._held(value)
        if isinstance(value, tuple | frozenset) and not hasattr(value, "__dict__"):
            return kind, *value
        if kind is slice:
            return value.start, value.stop, value.step
        if kind is FunctionType:
            return self._read_by(value)
        if kind is MethodType:
            return value.__self__, value.__func__
        if kind is BuiltinFunctionType and not isinstance(value.__self__, ModuleType):
            return (object() if value.__self__ is None else value.__self__,)
        if kind in (staticmethod, classmethod):
            return (value.__func__,)
        if kind is property:
            return (value.fget,)
        if isinstance(value, type):
            return self._members(value)
        if isinstance(value, functools.partial):
            return kind, value.func, value.args, value.keywords, vars(value)
        if isinstance(value, jax.stages.Wrapped):  # JAX itself never traces it again
            return (getattr(value, "__wrapped__", object()),)
        # An instance of a class that is written in C may hold more than its attributes.
        in_c = kind.__new__ is not object.__new__ or kind.__flags__ & _IMMUTABLE_TYPE
        slots = any(vars(base).get("__slots__") for base in kind.__mro__)
        if (in_c and kind is not SimpleNamespace) or slots or not hasattr(value, "__dict__"):
            raise _Opaque
        if kind.__module__.startswith("jaxfilter."):  # and so immutable
            return kind, *vars(value).values()
        if isinstance(value, Pytree):  # such as a model, which must not be kept alive
            return kind, *self._held(vars(value))
        return self._read(type, value), *self._held(self._read(vars, value))

    def _members(self, kind: type) -> list[Any]:
        """A class's metaclass, bases and attributes, but for Python's own records of it."""
        self._held(vars(kind))
        return [type(kind), *kind.__bases__] + [
            member
            for name, member in vars(kind).items()
            if name not in ("__repr__", "_abc_impl")
            and (name[:2] != "__" or callable(member) or isinstance(member, classmethod | property))
        ]

    def _read_by(self, function: FunctionType) -> list[Any]:
        code = self._read(getattr, function, "__code__")
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        found = [self._read(getattr, function, name) for name in ("__defaults__", "__kwdefaults__")]
        if _is_library(function.__globals__.get("__name__")):  # such as what `jax.vmap` returns
            return [*found, *map(_contents, cells.values())]
        for opname, name, *attributes in _names(code):
            if opname == "LOAD_DEREF":
                value = self._read(_contents, cells[name]) if name in cells else _ABSENT
            else:
                value = self._read(function.__globals__.get, name)
                if name not in function.__globals__:
                    value = function.__builtins__.get(name)
            found.append(self._attribute(value, attributes))
        return [*found, vars(function)]

    def _attribute(self, value: Any, attributes: list[str]) -> Any:
        """The first value along a chain of attributes that is not a module."""
        for name in attributes:
            if not isinstance(value, ModuleType):
                break
            if not _is_library(value.__name__):
                if name not in vars(value):
                    raise _Opaque
                value = self._read(vars(value).get, name)
            elif name in _IMPURE:
                raise _Opaque
            elif not isinstance(value := getattr(value, name, None), ModuleType):
                return None
        return value
