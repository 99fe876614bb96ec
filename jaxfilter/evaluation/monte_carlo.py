"""Monte Carlo evaluation of filters, in chunks that are sharded over devices."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfilter.core.devices import outside_any_mesh
from jaxfilter.core.progress import progress_bar
from jaxfilter.core.pytree import is_traced
from jaxfilter.core.status import AccuracyWarning, explain
from jaxfilter.evaluation.report import Report
from jaxfilter.evaluation.scoring import Estimator, Tally, Track, as_track, estimator, measure
from jaxfilter.inference.problem import check_model, first_row
from jaxfilter.inference.simulate import plan
from jaxfilter.inference.trajectory import draw
from jaxfilter.model import arguments
from jaxfilter.model.keys import as_key
from jaxfilter.model.recorded import is_key, recorded
from jaxfilter.model.switching import AnyModel

MOST_RUNS = 256  # on one device at a time, by default
MEMORY = 2**28  # the bytes that those runs should fit in
COPIES = 12  # working arrays for each byte of a filter's result


def _default_chunk(estimators: Mapping[str, Estimator], ys: Any, key: Array) -> int:
    """The runs for one device, from the size of a result, which includes the filter's belief."""
    results = [jax.eval_shape(run, ys, np.int32(0), key) for run in estimators.values()]
    size = max(sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(r)) for r in results)
    return int(np.clip(MEMORY // (COPIES * max(size, 1)), 1, MOST_RUNS))


def _batches_exactly(keys: Any) -> bool:
    """Whether every key in a pytree draws the same under `vmap` as alone, which `rbg` does not."""
    found = [leaf for leaf in jax.tree.leaves(keys) if is_key(leaf)]
    return all(jax.random.key_impl(key) == "threefry2x32" for key in found)


def _over_runs(function: Callable[..., Any], mesh: Mesh, together: bool) -> Any:
    """Map over runs. Each device takes its own branches, so none waits for another mid-record."""
    runs = PartitionSpec("runs")
    mapped: Any = jax.vmap(function)
    if not together:
        mapped = lambda *rows: jax.lax.map(lambda row: function(*row), rows)  # noqa: E731
    if mesh.size > 1:
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=runs, out_specs=runs, check_vma=False)
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, runs))


def _check(model: AnyModel, truth: AnyModel, methods: Any, reference: Any, level: float) -> None:
    check_model(model)
    if not isinstance(truth, AnyModel) or truth.dim != model.dim:
        raise ValueError(f"`truth` must be a Model with a state of dimension {model.dim}.")
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError("`methods` must map names to methods, such as {'ekf': EKF()}.")
    if reference is not None and reference not in methods:
        raise ValueError(f"`reference` must be one of {list(methods)}, got {reference!r}.")
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, got {level}.")


@outside_any_mesh
def evaluate(
    key: Array,
    model: AnyModel,
    times: Any,
    methods: Mapping[str, Any],
    *,
    runs: int,
    reference: str | None = None,
    truth: AnyModel | None = None,
    inputs: Any = None,
    t0: Any = None,
    time_unit: Any = None,
    level: float = 0.95,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Report:
    """Simulate many runs, filter each with every method, and score the methods.

    Run i is `simulate(jax.random.fold_in(key, i), ...)`, and `Particles` fold i into their own key,
    so the report depends on neither `chunk` nor the devices, beyond rounding. After
    `jax.distributed.initialize`, call this on every host with the same arguments.

    Args:
        key: A JAX random key.
        model: The model that the methods are given.
        times: The times of the measurements.
        methods: For each name a method, None for the default one, or a JAX function of one run,
            `f(ys)` or `f(model, ys, times)`. It returns a `Result`, `(mean, cov)` or means, and
            gets `key`, `inputs`, `t0` and `time_unit` if it has parameters of those names.
        runs: The number of runs.
        reference: The name of the method from which the distance of the others is measured.
        truth: The model to simulate from, if it is not `model`.
        inputs: As in `filter`, the same for every run.
        t0: As in `filter`.
        time_unit: As in `filter`.
        level: The probability of the intervals whose coverage is reported.
        chunk: The runs in memory at once, over all devices. By default up to 256 for each device,
            and fewer for large grids, many particles or long records.
        devices: The devices to shard over. By default all of them, on every host.
        progress: Show a progress bar.

    Returns:
        A `Report`, which maps each name to its `Score`. Flagged runs show there, with no warning.
    """
    key, truth = as_key(key), model if truth is None else truth
    _check(model, truth, methods, reference, level)
    if is_traced((key, model, truth, times, inputs, t0)):
        raise TypeError("`evaluate` cannot run under jit, vmap or grad. Use `simulate` there.")
    runs = arguments.count(runs, "runs")
    schedule = plan(truth, times, inputs, t0, time_unit)
    if schedule is None:
        raise ValueError("`times` is empty. Give at least one time.")
    truth = recorded(truth, truth.dim, first_row(schedule)[1], keys=key)
    options = {"inputs": inputs, "t0": t0, "time_unit": time_unit}
    estimators = {k: estimator(k, method, model, times, options) for k, method in methods.items()}
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("runs",))
    if chunk is None:
        ys = jax.eval_shape(draw, key, truth, schedule)[1]
        chunk = mesh.size * _default_chunk(estimators, ys, key)
    # Chunks of one size compile once, and even ones waste the least on padding.
    rounds = -(-runs // arguments.count(chunk, "chunk"))
    size = mesh.size * -(-runs // (rounds * mesh.size))

    def simulated(index: Array) -> tuple[Array, Array, Array]:
        return draw(jax.random.fold_in(key, index), truth, schedule)

    def estimate(name: str, ys: Array, index: Array) -> Track:
        own = jax.random.fold_in(jax.random.fold_in(key, np.uint32(2**32 - 1)), index)
        return as_track(name, estimators[name](ys, index, own), len(schedule), model.dim)

    @partial(jax.jit, out_shardings=NamedSharding(mesh, PartitionSpec()))
    def summarise(index: Array, xs: Array, status: Array, tracks: list, base: Track | None) -> Any:
        z, real = NormalDist().inv_cdf(0.5 + level / 2), (index < runs)[:, None]
        measured = [
            jax.vmap(partial(measure, z=z, angles=truth.angles))(xs, track, base)
            for track in tracks
        ]
        sums = [(numbers, jnp.where(real, squares, 0).sum(0)) for numbers, squares in measured]
        return sums, jnp.where(real, status, 0).max(0)

    simulator, tallies = (
        _over_runs(simulated, mesh, _batches_exactly(key)),
        {k: Tally() for k in methods},
    )
    filters, troubles = {}, np.zeros(len(schedule), np.int32)
    with progress_bar(progress, "evaluate", "run", runs) as bar:
        for first in range(0, runs, size):
            numbered = np.arange(first, first + size, dtype=np.int32)
            sharding = NamedSharding(mesh, PartitionSpec("runs"))
            index = jax.make_array_from_callback((size,), sharding, numbered.__getitem__)
            xs, ys, status = jax.block_until_ready(simulator(index))
            tracks = {}
            for name, tally in tallies.items():
                began = time.perf_counter()
                if name not in filters:
                    method = methods[name]
                    together = _batches_exactly(key if callable(method) else method)
                    mapped = _over_runs(partial(estimate, name), mesh, together)
                    filters[name] = mapped.lower(ys, index).compile()
                    tally.compile_seconds = time.perf_counter() - began
                    began = time.perf_counter()
                tracks[name] = jax.block_until_ready(filters[name](ys, index))
                tally.seconds += time.perf_counter() - began
            base = None if reference is None else tracks[reference]
            sums, flags = jax.device_get(summarise(index, xs, status, [*tracks.values()], base))
            count, troubles = min(size, runs - first), troubles | flags
            for tally, (numbers, squares) in zip(tallies.values(), sums, strict=True):
                tally.add({k: column[:count] for k, column in numbers.items()}, squares)
            bar.update(count)
    if troubles.any():
        message = f"Some simulated runs are inaccurate.\n{explain(troubles)}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    scores = {name: tally.score() for name, tally in tallies.items()}
    return Report(scores, runs, times, reference, level)
