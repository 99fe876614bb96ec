"""The last rows of a stream, in arrays whose shapes are fixed before the first row is seen.

`init` sees neither a measurement nor an input, yet its `State` must have the structure of every
later one, or `lax.scan` could not carry it. So a row is stored as a flat vector with room to spare,
and how to read it is noted at the first step.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import real
from jaxfilter.core.pytree import Pytree

SPARE = 256  # numbers in a row, where the model does not tell its size


class RowFormat:
    """The structure of a row, and the shape and type of each leaf. It is None before any row.

    A type is NumPy's code for one of integers or booleans, and None for floats.
    An unknown format equals any other, so that the first step does not change a state's structure.
    `given` is a measurement of the stream in the form that the user gave, for tracing the model.
    """

    def __init__(self, known: tuple[Any, ...] | None = None, given: Any = None) -> None:
        self.known = known
        self.given = given

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RowFormat):
            return False
        return self.known is None or other.known is None or self.known == other.known

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return f"RowFormat{self.known or '()'}"


def _common_type(new: str | None, old: str | None) -> str | None:
    return new and old and (new if new == old else np.dtype(int).char)


class PackedRows(NamedTuple):
    """Times as a `Clock` holds them, and each row's numbers as floats and as exact integers."""

    times: Array
    floats: Array
    integers: Array


class Window(Pytree):
    """The last `count` rows, at the end of `rows` in order of time, and the `start` before them."""

    _static = ("format",)

    def __init__(self, start: Any, lag: int, width: int) -> None:
        self.start = start
        self.count = jax.device_put(np.int32(0))
        shapes = ((3, real()), (width, real()), (width, int))
        self.rows = PackedRows(*(jax.device_put(np.zeros((lag, n), kind)) for n, kind in shapes))
        self.format = RowFormat()

    @property
    def lag(self) -> int:
        """The most rows that it holds."""
        return self.rows.times.shape[-2]

    def fitted_to(self, row: Any, given: Any) -> "Window":
        """The window with the format of this row, and room for it. A row's first axis is one."""
        leaves, structure = jax.tree.flatten(row)
        shapes = tuple(leaf.shape[1:] for leaf in leaves)
        whole = tuple(None if leaf.dtype.kind in "fV" else leaf.dtype.char for leaf in leaves)
        if (known := self.format.known) is not None:
            if known[:2] != (structure, shapes):
                new, held = jax.tree.unflatten(structure, shapes), known[0].unflatten(known[1])
                raise ValueError(
                    f"`y` and `u` have the shapes {new}, but the rows that `lag` keeps have "
                    f"{held}. Give every row the same shapes, with NaN for what is missing."
                )
            whole = tuple(map(_common_type, whole, known[2]))
            given = self.format.given
        else:
            given = jax.tree.map(lambda a: np.ones(a.shape, a.dtype), given)
        rows = self.rows
        if (more := sum(leaf.size for leaf in leaves) - rows.floats.shape[1]) > 0:
            rows = PackedRows(rows.times, *(jnp.pad(a, ((0, 0), (0, more))) for a in rows[1:]))
        return self._replace(rows=rows, format=RowFormat((structure, shapes, whole), given))

    def example(self) -> Any:
        """A row of ones in its format."""
        assert self.format.known is not None
        structure, shapes, types = self.format.known
        pairs = zip(shapes, types, strict=True)
        return structure.unflatten([np.ones((1, *shape), kind or real()) for shape, kind in pairs])

    def promoted(self, inputs: Any) -> Any:
        """A row's inputs, with floats for integers wherever an earlier row had floats."""
        if self.format.known is None:
            return inputs
        earlier = self.example()[1]
        structure: Any = jax.tree.structure(inputs)
        if structure != jax.tree.structure(earlier):
            return inputs
        cast = lambda a, b: a.astype(b.dtype) if b.dtype.kind == "f" else a  # noqa: E731
        return jax.tree.map(cast, inputs, earlier)

    def is_misread(self) -> Any:
        """Whether a fraction is read as an integer, by a program compiled for a fresh state."""
        if not any((self.format.known or [()])[-1]):
            return False
        again = jax.vmap(self.pack)(self.rows.times, self.unpack(self.rows))
        return ~jnp.array_equal(again.floats, self.rows.floats, equal_nan=True)

    def pack(self, time: Array, row: Any) -> PackedRows:
        """One row as it is stored."""

        def flat(like: Array) -> Array:
            joined = jnp.concatenate([a.ravel().astype(like.dtype) for a in jax.tree.leaves(row)])
            return jnp.pad(joined, (0, like.shape[1] - len(joined)))

        return PackedRows(time, flat(self.rows.floats), flat(self.rows.integers))

    def unpack(self, rows: PackedRows) -> Any:
        """The inverse of `pack`, for stacked rows."""
        assert self.format.known is not None
        (structure, shapes, types), leaves, first = self.format.known, [], 0
        for shape, whole in zip(shapes, types, strict=True):
            kind = jax.dtypes.canonicalize_dtype(whole or float)
            source = rows.integers if whole else rows.floats
            columns = source[:, first : (first := first + math.prod(shape))]
            leaves.append(columns.reshape(len(columns), *shape).astype(kind))
        return jax.tree.unflatten(structure, leaves)
