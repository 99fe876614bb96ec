"""A function of one run, compiled for a chunk of runs so that it fits in memory."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfilter.core import xla
from jaxfilter.core.pytree import bytes_of, take

MEMORY = 2**28  # the bytes that a program may take on a device that reports none, such as a CPU
SHARE = 0.25  # of the memory that a device does report, as several programs' arrays are alive
RUNS, LEAST = 256, 2**20  # past so many runs at once, each is allowed at least so many bytes
HELD = 0.25  # the share of those for a chunk's records and estimates
MARGIN = 0.9  # as memory does not quite go with the number of runs
# A guess, only to spare a second compilation: a run's working bytes for each byte of its result,
# and for each byte of a small belief, which a step may split into many pieces.
COPIES, PIECES, MOST_PIECES = 12, 160, 2**21


def memory_of(devices: Sequence[Any]) -> int:
    """The bytes that a program may take on each of these devices.

    It is a power of two from their limit, not from what is free, so that equal hosts agree on it.
    """
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
    if not limits or not all(limits):
        return MEMORY
    return 2 ** int(math.log2(SHARE * min(limits)))


def most_runs(held: int, memory: int) -> int:
    """The runs of a chunk on one device, if so many bytes are held of each."""
    return _fitting(held / HELD, memory)


def _fitting(each: float, memory: int) -> int:
    return int(np.clip(memory // max(each, 1), 1, max(memory // LEAST, RUNS)))


def likely_width(result: Any, memory: int) -> int:
    """The runs that a filter can probably take at once, from the shapes of one result."""
    state = bytes_of(getattr(result, "state", None))
    each = COPIES * bytes_of(result) + min(PIECES * state, MOST_PIECES)
    return _fitting(each, memory)


def _in_groups(function: Callable[..., Any], width: int, index: Array, *rest: Any) -> Any:
    """Map over the runs that `index` numbers, in equal groups of at most `width`."""
    count, rows = len(index), (index, *rest)
    if width == 1:
        return lax.map(lambda row: function(*row), rows)
    groups = math.ceil(count / width)
    if groups == 1:
        return jax.vmap(function)(*rows)
    order = np.minimum(np.arange(count + -count % groups), count - 1).reshape(groups, -1)
    found = lax.map(lambda group: jax.vmap(function)(*group), take(rows, order))
    return jax.tree.map(lambda a: jnp.reshape(a, (order.size, *a.shape[2:]))[:count], found)


def compile_over_runs(
    function: Callable[..., Any], mesh: Mesh, width: int, rows: Sequence[Any]
) -> Any:
    """Each device takes `width` runs at once, by its own branches, so none waits for another."""
    runs = PartitionSpec("runs")
    mapped: Any = partial(_in_groups, function, width)
    if mesh.size > 1:
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=runs, out_specs=runs, check_vma=False)
    return jit_on(mesh, runs, mapped).lower(*rows).compile()


def jit_on(mesh: Mesh, spec: PartitionSpec, function: Callable[..., Any]) -> Any:
    """`jax.jit` with results laid out on a mesh, and the compiler options of a plain call."""
    quick = xla.HAS_QUICK_EMITTER and mesh.devices.flat[0].platform == "cpu"
    options = xla._options(small=False) if quick else None
    return jax.jit(function, out_shardings=NamedSharding(mesh, spec), compiler_options=options)


def compile_within_memory(
    function: Callable[..., Any], mesh: Mesh, width: int, rows: Sequence[Any]
) -> Any:
    """Narrow the groups until the compiler's estimate of their memory fits the devices."""
    count, memory = len(rows[0]) // mesh.size, memory_of(mesh.local_devices)
    while True:
        width = math.ceil(count / math.ceil(count / width))
        program = compile_over_runs(function, mesh, width, rows)
        analysis = program.memory_analysis()
        if analysis is None or width == 1:  # some backends give none
            return program
        room = memory - analysis.argument_size_in_bytes - analysis.output_size_in_bytes
        if analysis.temp_size_in_bytes <= room:
            return program
        width = max(int(MARGIN * width * room / max(analysis.temp_size_in_bytes, 1)), 1)
