"""The versioned form in which `State` and `Result` are pickled.

It holds plain containers and NumPy arrays. A class of this package appears by its bare name, with
its fields by name, so it can move to another module and gain a field that has a default. What
belongs to the user, such as a potential, is left to the pickler at work.
"""

import enum
import inspect
import pickle
import sys
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from jaxfilter.core.pytree import is_key
from jaxfilter.stored import legacy

VERSION = 2
LAYERS = {"core", "gaussian", "kernels", "model", "records", "posteriors", "engine", "methods"}

Registry = dict[str, list[Any]]


def _is_named(value: Any) -> bool:
    """Whether this is a class that a result may hold, or a function of the catalogue."""
    if not (isinstance(value, type) or inspect.isfunction(value)):
        return False
    package, layer, *_ = *str(value.__module__).split("."), ""
    if package != "jaxfilter" or value.__qualname__ != value.__name__:
        return False
    if isinstance(value, type) and issubclass(value, enum.Enum):
        return False
    return layer == "catalog" or (layer in LAYERS and isinstance(value, type))


def registry() -> Registry:
    """All that goes by each name."""
    owners: Registry = defaultdict(list)
    for path, module in list(sys.modules.items()):
        if path.startswith("jaxfilter."):
            for name, value in vars(module).items():
                if _is_named(value) and (value.__module__, value.__name__) == (path, name):
                    owners[name].append(value)
    return dict(owners)


def _takes(owner: Any, fields: Collection[str] | None) -> bool:
    if fields is None or not hasattr(owner, "_fields"):
        return fields is None and not hasattr(owner, "_fields")
    return set(owner._fields) - set(owner._field_defaults) <= set(fields) <= set(owner._fields)


def find(name: str, owners: Registry, fields: Collection[str] | None = None) -> Any:
    """The one NamedTuple of this name that takes these fields, or with none, the other owner."""
    found = [owner for owner in owners.get(name, []) if _takes(owner, fields)]
    if not found:
        raise pickle.UnpicklingError(
            f"The pickle holds a {name} of a kind that this jaxfilter lacks. Upgrade jaxfilter."
        )
    if len(found) > 1:
        modules = " and ".join(owner.__module__ for owner in found)
        raise pickle.PickleError(f"{modules} both define {name}. Rename the newer one.")
    return found[0]


def _encode(value: Any, owners: Registry) -> Any:
    """A tuple that starts with its kind, or the value itself if pickle can be left to it."""

    def each(items: Any) -> list[Any]:
        return [_encode(item, owners) for item in items]

    def name(owner: Any) -> str:
        # What could not be read back must not be written.
        find(owner.__name__, owners, getattr(owner, "_fields", None))
        return owner.__name__

    kind = type(value)
    if isinstance(value, jax.Array):
        if is_key(value):
            return "key", np.asarray(jax.random.key_data(value)), jax.random.key_impl(value)
        return "array", np.asarray(value)
    if kind in (tuple, list):
        return kind.__name__, each(value)
    if kind is dict:
        return "dict", list(value), each(value.values())
    if kind is Partial:
        return "partial", *each([value.func, value.args, value.keywords])
    if kind is PyTreeDef:  # its own pickle names modules, ours and jaxlib's
        return "structure", _encode(value.unflatten([0] * value.num_leaves), owners)
    if _is_named(value) and not hasattr(value, "_fields"):
        return "name", name(value)
    if _is_named(kind) and isinstance(value, tuple):
        return "record", name(kind), _encode(value._asdict(), owners)  # type: ignore[attr-defined]
    if _is_named(kind):
        return "object", name(kind), _encode(value.__getstate__() or {}, owners)
    return value


def _decode(form: Any, owners: Registry) -> Any:
    def each(items: Any) -> list[Any]:
        return [_decode(item, owners) for item in items]

    if type(form) is not tuple:
        return form
    match form:
        case "array", values:
            # Without x64, JAX would round float64 away, and a clock's digits with it.
            fits = jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype
            return jax.device_put(values) if fits else values
        case "key", bits, generator:
            return jax.random.wrap_key_data(jnp.asarray(bits), impl=generator)
        case "tuple", items:
            return tuple(each(items))
        case "list", items:
            return each(items)
        case "dict", keys, items:
            return dict(zip(keys, each(items), strict=True))
        case "partial", *parts:
            function, args, keywords = each(parts)
            return Partial(function, *args, **keywords)
        case "structure", skeleton:
            return jax.tree.structure(_decode(skeleton, owners))
        case "name", name:
            return find(name, owners)
        case "record", name, fields:
            values = _decode(fields, owners)
            return find(name, owners, values)(**values)
        case "object", name, fields:
            value = object.__new__(find(name, owners))
            getattr(value, "__setstate__", vars(value).update)(_decode(fields, owners))
            return value
    raise pickle.UnpicklingError(f"The pickle is damaged: it holds a part of kind {form[:1]}.")


def pack(fields: dict[str, Any]) -> tuple[int, Any]:
    """The version, and the form of an object's fields."""
    return VERSION, _encode(fields, registry())


def unpack(stored: Any) -> dict[str, Any]:
    """The fields that `pack` was given, as they are today. The first release stored them bare."""
    if isinstance(stored, dict):
        return _upgraded(stored)
    if stored[0] > VERSION:
        raise pickle.UnpicklingError(
            f"The pickle has format version {stored[0]}, and this jaxfilter reads up to version "
            f"{VERSION}. Upgrade jaxfilter to load it."
        )
    if stored[0] == VERSION:
        return _decode(stored[1], registry())
    earlier = {name: [kind] for name, kind in legacy.CLASSES.items()}
    return _upgraded(_decode(stored[1], registry() | earlier))


def _upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    """Only a `State` has changed, and that of a `Result` is a pickle of its own."""
    return legacy.upgraded(fields) if "_belief" in fields else fields
