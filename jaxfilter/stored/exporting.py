"""Let `jax.export` serialise functions that take or return a `State`, a `Result` or a model."""

import pickle
from typing import Any

from jax import export

from jaxfilter.core.pytree import Pytree
from jaxfilter.stored import format as stored


def _write(structure: Any) -> bytes:
    return pickle.dumps(stored.pack({"structure": structure}))


def _read(data: bytes) -> Any:
    return stored.unpack(pickle.loads(data))["structure"]


def register(*others: type) -> None:
    """Name each class that a result may hold, and these. As in a pickle, no name has a module."""
    for kind in [*others, *(owner for owners in stored.registry().values() for owner in owners)]:
        name = f"jaxfilter.{kind.__name__}"
        if hasattr(kind, "_fields"):
            export.register_namedtuple_serialization(kind, serialized_name=f"{name}{kind._fields}")
        elif isinstance(kind, type) and issubclass(kind, Pytree) and kind is not Pytree:
            export.register_pytree_node_serialization(
                kind, serialized_name=name, serialize_auxdata=_write, deserialize_auxdata=_read
            )
