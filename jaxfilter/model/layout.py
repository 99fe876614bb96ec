"""Where each part of a named state or measurement lies in the flat vector that methods use."""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.manifold import Manifold
from jaxfilter.core.pytree import Pytree, namespace
from jaxfilter.core.rotation import as_rotation, is_rotation
from jaxfilter.gaussian.space import Space


def _is_point(node: Any) -> bool:
    return isinstance(node, Manifold) or is_rotation(node)


def is_named(node: Any) -> bool:
    """Whether a value is a pytree of parts or a point of a manifold, and so not one array.

    Lists and tuples of numbers are arrays, and so is a list of arrays of one shape.
    """
    if type(node) in (list, tuple):
        shapes = {a.shape for a in node if isinstance(a, np.ndarray | jax.Array) and a.ndim}
        return len(shapes) > (type(node) is list) or any(map(is_named, node))
    return _is_point(node) or not (node is None or jax.tree_util.all_leaves([node]))


def _is_part(node: Any) -> bool:
    return _is_point(node) or not is_named(node)


def parts_of(tree: Any) -> tuple[dict[str, Any], Any]:
    """Each array or point by its name, in the order of JAX's leaves, and the tree's structure."""
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_part)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in pairs]
    leaves = [as_rotation(leaf) if is_rotation(leaf) else leaf for _, leaf in pairs]
    return dict(zip(names, leaves, strict=True)), structure


def _as_floats(value: Any, name: str) -> Any:
    try:
        if value is None:
            raise TypeError
        xp = namespace(*jax.tree.leaves(value))
        array = xp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, got {value!r:.60}.") from None


def whole_type(array: Any) -> str:
    """The name of an array's type if that is an integer's or a boolean's, and otherwise nothing."""
    dtype = jax.dtypes.canonicalize_dtype(getattr(array, "dtype", float))
    return dtype.name if dtype.kind in "iub" else ""


def _called(argument: str, part: str) -> str:
    return f"{part!r} in `{argument}`" if part else f"`{argument}`"


class Part(NamedTuple):
    """An array of this shape, or a stack of points if it has a `kind`.

    `dtype` is the name of its type where that is an integer's, which a measurement keeps.
    """

    name: str
    shape: tuple[int, ...]
    kind: type[Manifold] | None = None
    dtype: str = ""

    @property
    def tangent_shape(self) -> tuple[int, ...]:
        """The shape of a change in it."""
        return self.shape if self.kind is None else (*self.shape, self.kind.dim)

    @property
    def size(self) -> int:
        """Its number of components."""
        return math.prod(self.tangent_shape)


class Layout(Pytree):
    """The parts of a pytree, one after another in the order of its leaves.

    A layout with no parts is that of a plain vector. It is false, and converts nothing.
    """

    _static = ("structure", "parts")

    def __init__(self, structure: Any = None, parts: tuple[Part, ...] = ()) -> None:
        self.structure = structure
        self.parts = parts

    @staticmethod
    def of(tree: Any, leading: int = 0, integers: bool = False) -> "Layout":
        """The layout of a value, or of a stack of them with so many leading axes."""
        if not is_named(tree):
            return FLAT
        leaves, structure = parts_of(tree)

        def part(name: str, leaf: Any) -> Part:
            if isinstance(leaf, Manifold):
                return Part(name, leaf.shape[leading:], type(leaf))
            shape = _as_floats(leaf, f"The part {name!r}").shape[leading:]
            return Part(name, shape, None, whole_type(leaf) if integers else "")

        return Layout(structure, tuple(part(*pair) for pair in leaves.items()))

    @staticmethod
    def of_part(part: Part) -> "Layout":
        """The layout of one array or one stack of points, alone."""
        return Layout(jax.tree.structure(0), (part._replace(name=""),))

    @staticmethod
    def joined(layouts: dict[str, "Layout"]) -> "Layout":
        """The layout of a dict of values that have these layouts."""
        keys = sorted(layouts)
        skeleton = {k: layouts[k].structure.unflatten([0] * len(layouts[k].parts)) for k in keys}
        parts = (
            p._replace(name=f"{k}.{p.name}".rstrip(".")) for k in keys for p in layouts[k].parts
        )
        return Layout(jax.tree.structure(skeleton), tuple(parts))

    def example(self) -> Any:
        """A stack of one value."""
        return self.unflatten(np.zeros((1, self.size)))

    def __bool__(self) -> bool:
        return bool(self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash(self.parts)

    def __repr__(self) -> str:
        shown = (
            f"{p.name}: " * bool(p.name) + (p.kind.__name__ if p.kind else str(p.shape))
            for p in self.parts
        )
        return f"{{{', '.join(shown)}}}" if self else "a vector"

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(part.size for part in self.parts)

    @property
    def spans(self) -> dict[str, slice]:
        """The components of each part."""
        ends = accumulate(part.size for part in self.parts)
        return {p.name: slice(end - p.size, end) for p, end in zip(self.parts, ends, strict=True)}

    @property
    def points(self) -> tuple[tuple[int, type[Manifold]], ...]:
        """The first component and the class of each point of a manifold."""
        pairs = zip(self.parts, self.spans.values(), strict=True)
        return tuple(
            (k, p.kind) for p, at in pairs if p.kind for k in range(at.start, at.stop, p.kind.dim)
        )

    @property
    def space(self) -> Space:
        """Where the flat vector lives, but for any angles."""
        return Space(points=self.points)

    def labels(self, n: int) -> list[str]:
        """A name for each of the n components, such as "velocity[2]"."""
        if not self:
            return ["state"] if n == 1 else [f"state[{k}]" for k in range(n)]
        return [
            (part.name or "state") + (str(list(index)) if index else "")
            for part in self.parts
            for index in np.ndindex(part.tangent_shape)
        ]

    def _under(self, name: str) -> list[str]:
        return [p.name for p in self.parts if not name or f"{p.name}.".startswith(f"{name}.")]

    def span(self, name: Any, argument: str = "name") -> slice:
        """The components of a part, of a group of parts, or with one of the `labels`."""
        if not self:
            raise ValueError(
                f"`{argument}` is {name!r}, but the state has no names. Give the prior a dict as "
                "its mean, or use an index."
            )
        if names := self._under(str(name)):
            return slice(self.spans[names[0]].start, self.spans[names[-1]].stop)
        if name not in (labels := self.labels(self.size)):
            raise ValueError(f"`{argument}` is {name!r}, but the parts are {self}.")
        return slice(labels.index(name), labels.index(name) + 1)

    def components(self, which: Any, argument: str) -> Any:
        """Indices, with each name among them replaced by those of its components."""
        listed = [which] if isinstance(which, str) or not np.iterable(which) else which
        return [
            k
            for item in listed
            for k in (
                np.r_[self.span(item, argument)].tolist() if isinstance(item, str) else [item]
            )
        ]

    def _matched(self, tree: Any, argument: str, by_groups: bool = False) -> dict[str, Any]:
        """The parts of a value like this layout's. `by_groups` lets one stand for several."""
        leaves = parts_of(tree)[0]
        covered = {key: self._under(key) if by_groups else [key] for key in leaves}
        unknown = [key for key, names in covered.items() if not names or names[0] not in self.spans]
        absent = [name for name in self.spans if not any(name in each for each in covered.values())]
        if "" in unknown + absent:
            raise ValueError(f"`{argument}` gives {Layout.of(tree)}, where {self} is needed.")
        if unknown or absent:
            faults = [f"has the unknown part {name!r}" for name in unknown]
            faults += [f"lacks the part {name!r}" for name in absent]
            raise ValueError(f"`{argument}` {' and '.join(faults)}. The parts are {self}.")
        return leaves

    def flatten(self, tree: Any, argument: str, leading: int | None = None) -> Any:
        """A value as a vector (..., n). It must have so many `leading` axes, if that is given."""
        if not self:
            return tree
        leaves = self._matched(tree, argument)
        columns: list[Any] = []
        for part in self.parts:
            leaf, name = leaves[part.name], _called(argument, part.name)
            if part.kind is not None and not isinstance(leaf, part.kind):
                raise TypeError(f"{name} must be a {part.kind.__name__}, got {leaf!r:.60}.")
            array = leaf._stacked_coordinates() if part.kind else _as_floats(leaf, name)
            shape = array.shape[: array.ndim - bool(part.kind)]
            rank = max(len(shape) - len(part.shape), 0) if leading is None else leading
            wanted = (columns[0].shape[:-1] if columns else shape[:rank]) + part.shape
            if shape != wanted or len(shape) != rank + len(part.shape):
                raise ValueError(f"{name} has shape {shape}. Make it {wanted}.")
            columns.append(array.reshape(*shape[:rank], part.size))
        return namespace(*columns).concatenate(columns, -1)

    def vector(self, tree: Any, argument: str) -> Any:
        """A change in the state as (n,), from a pytree in which a scalar may fill a part."""
        leaves, columns = self._matched(tree, argument), []
        for part in self.parts:
            array = _as_floats(leaves[part.name], name := _called(argument, part.name))
            if array.shape not in ((), part.tangent_shape):
                raise ValueError(f"{name} has shape {array.shape}. Make it {part.tangent_shape}.")
            columns.append(namespace(array).broadcast_to(array, part.tangent_shape).reshape(-1))
        return namespace(*columns).concatenate(columns)

    def covariance(self, tree: Any, argument: str) -> Any:
        """Variances (n,) or a block-diagonal matrix, from a pytree of each part's covariance."""
        if not is_named(tree):
            tree = _as_floats(tree, f"`{argument}`")
            # A tuple of numbers reads as an array, but for a tuple of parts it has one for each.
            if tree.shape != (len(self.parts),) or self.parts[0].name != "0":
                return tree
            tree = dict(zip(self.spans, tree, strict=True))
        leaves, blocks = self._matched(tree, argument, by_groups=True), []
        shapes = {part.name: part.tangent_shape for part in self.parts}
        for key in sorted(leaves, key=lambda key: self.span(key).start):
            block, at = _as_floats(leaves[key], _called(argument, key)), self.span(key)
            size = at.stop - at.start
            if block.shape in ((), (size,), shapes.get(key)):
                block = namespace(block).broadcast_to(block.reshape(-1), (size,))
            elif block.shape != (size, size):
                raise ValueError(
                    f"{_called(argument, key)} has shape {block.shape}. Make it a scalar, or of "
                    f"shape ({size},) or ({size}, {size})."
                )
            blocks.append(block)
        return block_diagonal(blocks)

    def split(self, vectors: Any) -> Any:
        """Tangent vectors (..., n) as a pytree like the state, with an array for every part."""
        return self.structure.unflatten(self._pieces(vectors)) if self else vectors

    def unflatten(self, vectors: Any) -> Any:
        """The inverse of `flatten`."""
        if not self:
            return vectors

        def leaf(part: Part, piece: Any) -> Any:
            if part.kind is not None:
                return part.kind._from_stacked_coordinates(piece)
            return piece.astype(part.dtype) if part.dtype else piece

        return self.structure.unflatten(map(leaf, self.parts, self._pieces(vectors)))

    def _pieces(self, vectors: Any) -> list[Any]:
        pairs = zip(self.parts, self.spans.values(), strict=True)
        return [vectors[..., at].reshape(vectors.shape[:-1] + p.tangent_shape) for p, at in pairs]


FLAT = Layout()


def block_diagonal(blocks: list[Any]) -> Any:
    """The covariance of independent parts: a matrix, or variances if every block is."""
    xp, size = namespace(*blocks), sum(map(len, blocks))
    if all(block.ndim == 1 for block in blocks):
        return xp.concatenate(blocks)
    rows = [
        xp.pad(
            block if block.ndim == 2 else xp.diag(block), [(0, 0), (end - len(block), size - end)]
        )
        for block, end in zip(blocks, accumulate(map(len, blocks)), strict=True)
    ]
    return xp.concatenate(rows)
