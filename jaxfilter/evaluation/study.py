"""The runs of a Monte Carlo study, made in chunks that are sharded over devices."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfilter.core.pytree import bytes_of, is_key
from jaxfilter.evaluation import chunks
from jaxfilter.evaluation.truth import Run
from jaxfilter.model import arguments

# What JAX raises where a function needs the value of a tracer.
_NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def _batches_exactly(keys: Any) -> bool:
    """Whether every key in a pytree draws the same under `vmap` as alone, which `rbg` does not."""
    found = [leaf for leaf in jax.tree.leaves(keys) if is_key(leaf)]
    return all(jax.random.key_impl(key) == "threefry2x32" for key in found)


class Study:
    """Makes the same runs each time that it is asked, and compiles functions of them.

    Args:
        key: Run i is made from `fold_in(key, i)`.
        make: Makes one run. If JAX cannot trace it, it is called from Python for each.
        runs: Their number.
        held: The bytes of one run's estimates.
        chunk: As in `evaluate`.
        devices: As in `evaluate`.

    Attributes:
        example: The shapes of one run.
    """

    def __init__(
        self,
        key: Array,
        make: Callable[[Array], Run],
        runs: int,
        held: int,
        chunk: int | None,
        devices: Sequence[Any] | None,
    ) -> None:
        self._key, self._runs, self._fitted = key, runs, chunk is None
        self._mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("runs",))
        self._sharding = NamedSharding(self._mesh, PartitionSpec("runs"))
        self._memory = chunks.memory_of(self._mesh.local_devices)
        self._make = lambda index: make(jax.random.fold_in(key, index))
        self._traced: Any = jax.jit(self._make)  # so that it is traced once, for shapes and values
        self._program: Any = None
        try:
            self.example = self._traced.eval_shape(np.int32(0))
        except _NEEDS_VALUES:
            first, self._traced = self._make(0), None
            self.example = jax.eval_shape(lambda: first)
        if chunk is None:
            each = held + bytes_of(self.example)
            chunk = self._mesh.size * chunks.most_runs(each, self._memory)
        # Chunks of one size compile once, and even ones waste the least on padding.
        rounds = -(-runs // arguments.count(chunk, "chunk"))
        self._size = self._mesh.size * -(-runs // (rounds * self._mesh.size))

    def chunks(self) -> Iterator[tuple[Array, int, Run]]:
        """Each chunk's indices, the count of those that are not padding, and its runs."""
        for first in range(0, self._runs, self._size):
            numbers = np.arange(first, first + self._size, dtype=np.int32)
            index, count = self._sharded(numbers), min(self._size, self._runs - first)
            if self._traced is None:
                made = [jax.device_get(self._make(i)) for i in numbers[:count]]
                made += made[-1:] * (self._size - count)
                yield index, count, jax.tree.map(lambda *a: self._sharded(np.stack(a)), *made)
                continue
            if self._program is None:
                self._program = self.compiled(self._traced, self._key, self._size, [index])
            yield index, count, jax.block_until_ready(self._program(index))

    def _sharded(self, rows: np.ndarray) -> Array:
        return jax.make_array_from_callback(rows.shape, self._sharding, rows.__getitem__)

    def width_of(self, estimator: Callable[..., Any]) -> int:
        """The runs that a function of one run's index, ys and inputs can probably take at once."""
        result = jax.eval_shape(estimator, np.int32(0), self.example.ys, self.example.inputs)
        return chunks.likely_width(result, self._memory)

    def compiled(self, function: Any, keys: Any, width: int, rows: Sequence[Any]) -> Any:
        """A function of one run, for a chunk's `rows`. Its random numbers come from `keys`."""
        if not _batches_exactly(keys):
            return chunks.compile_over_runs(function, self._mesh, 1, rows)
        if not self._fitted:
            return chunks.compile_over_runs(function, self._mesh, self._size, rows)
        return chunks.compile_within_memory(function, self._mesh, width, rows)

    def on_every_host(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A compiled function of a whole chunk, whose result every host can read."""
        return chunks.jit_on(self._mesh, PartitionSpec(), function)

    def total(self, index: Array, terms: Any) -> Any:
        """The sum of each array over a chunk's runs, without its padding."""
        wanted = lambda a: jnp.expand_dims(index < self._runs, range(1, a.ndim))  # noqa: E731
        return jax.tree.map(lambda a: jnp.where(wanted(a), a, 0).sum(0), terms)
