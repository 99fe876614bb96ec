"""Monte Carlo evaluation of filters, in chunks that are sharded over devices."""

import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfilter.core.devices import outside_any_mesh
from jaxfilter.core.linalg import real
from jaxfilter.core.progress import progress_bar
from jaxfilter.core.pytree import bytes_of, is_traced
from jaxfilter.core.status import AccuracyWarning, explain
from jaxfilter.evaluation import chunks
from jaxfilter.evaluation.report import Report
from jaxfilter.evaluation.scoring import Accumulator, Track, as_track, estimator, measure, predictor
from jaxfilter.inference.problem import check_model, first_row
from jaxfilter.inference.simulate import plan
from jaxfilter.inference.trajectory import draw
from jaxfilter.model import arguments
from jaxfilter.model.keys import as_key
from jaxfilter.model.recorded import is_key, recorded
from jaxfilter.model.switching import AnyModel


def _batches_exactly(keys: Any) -> bool:
    """Whether every key in a pytree draws the same under `vmap` as alone, which `rbg` does not."""
    found = [leaf for leaf in jax.tree.leaves(keys) if is_key(leaf)]
    return all(jax.random.key_impl(key) == "threefry2x32" for key in found)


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
    nis: bool = True,
) -> Report:
    """Simulate many runs, filter each with every method, and score the methods.

    Run i is `simulate(jax.random.fold_in(key, i), ...)`, and a random method folds i into its key,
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
        chunk: The runs in memory at once, over all devices. By default each method takes them in
            groups that fit in a quarter of a device's memory, or on a CPU in 256 MiB, with up to
            one run for each MiB. Give it where hosts differ in their devices' memory.
        devices: The devices to shard over. By default all of them, on every host.
        progress: Show a progress bar.
        nis: Find `step_nis`. It takes a second pass for each method, which `seconds` leaves out.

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
    predictors = {k: predictor(method, model, times, options) for k, method in methods.items()}
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("runs",))
    row = jax.eval_shape(draw, key, truth, schedule)[1]
    fitted, memory = chunk is None, chunks.memory_of(mesh.local_devices)
    if chunk is None:
        held = len(schedule) * (model.dim + 2) ** 2 * (len(methods) + 2) * real().itemsize
        chunk = mesh.size * chunks.most_runs(held + bytes_of(row), memory)
    # Chunks of one size compile once, and even ones waste the least on padding.
    rounds = -(-runs // arguments.count(chunk, "chunk"))
    size = mesh.size * -(-runs // (rounds * mesh.size))

    def compiled(function: Any, keys: Any, width: int, *rows: Array) -> Any:
        if not _batches_exactly(keys):
            return chunks.compile_over_runs(function, mesh, 1, rows)
        if not fitted:
            return chunks.compile_over_runs(function, mesh, size, rows)
        return chunks.compile_within_memory(function, mesh, width, rows)

    def simulated(index: Array) -> tuple[Array, Array, Array]:
        return draw(jax.random.fold_in(key, index), truth, schedule)

    def estimate(name: str, ys: Array, index: Array) -> Track:
        own = jax.random.fold_in(jax.random.fold_in(key, np.uint32(2**32 - 1)), index)
        return as_track(name, estimators[name](ys, index, own), len(schedule), model.dim)

    @partial(jax.jit, out_shardings=NamedSharding(mesh, PartitionSpec()))
    def summarise(index: Array, xs: Array, status: Array, tracks: list, base: Track | None) -> Any:
        z, wanted = NormalDist().inv_cdf(0.5 + level / 2), (index < runs)[:, None]

        def total(terms: Array) -> Array:
            return jnp.where(jnp.expand_dims(wanted, range(2, terms.ndim)), terms, 0).sum(0)

        measured = [
            jax.vmap(partial(measure, z=z, space=truth.space))(xs, track, base) for track in tracks
        ]
        sums = [(numbers, jax.tree.map(total, series)) for numbers, series in measured]
        return sums, jnp.where(wanted, status, 0).max(0)

    def programs_of(name: str, ys: Array, index: Array) -> tuple[Any, Any]:
        """A method's filter, and apart from it the program for its NIS, which is not timed."""
        began, method = time.perf_counter(), methods[name]
        result = jax.eval_shape(estimators[name], row, np.int32(0), key)
        width = chunks.likely_width(result, memory)
        keys = key if callable(method) else method
        filtering = compiled(partial(estimate, name), keys, width, ys, index)
        accumulators[name].compile_seconds = time.perf_counter() - began
        if not nis or predictors[name] is None:
            return filtering, None
        return filtering, compiled(predictors[name], keys, width, ys, index)

    accumulators, simulator, programs = {k: Accumulator() for k in methods}, None, {}
    simulation_status = np.zeros(len(schedule), np.int32)
    with progress_bar(progress, "evaluate", "run", runs) as bar:
        for first in range(0, runs, size):
            numbered = np.arange(first, first + size, dtype=np.int32)
            sharding = NamedSharding(mesh, PartitionSpec("runs"))
            index = jax.make_array_from_callback((size,), sharding, numbered.__getitem__)
            simulator = simulator or compiled(simulated, key, size, index)
            xs, ys, status = jax.block_until_ready(simulator(index))
            tracks = {}
            for name, accumulator in accumulators.items():
                if name not in programs:
                    programs[name] = programs_of(name, ys, index)
                (filtering, predicting), began = programs[name], time.perf_counter()
                tracks[name] = jax.block_until_ready(filtering(ys, index))
                accumulator.seconds += time.perf_counter() - began
                if predicting is not None:
                    squares, channels = jax.block_until_ready(predicting(ys, index))
                    tracks[name] = tracks[name]._replace(nis=squares, channels=channels)
            base = None if reference is None else tracks[reference]
            sums, flags = jax.device_get(summarise(index, xs, status, [*tracks.values()], base))
            count, simulation_status = min(size, runs - first), simulation_status | flags
            for accumulator, (numbers, series) in zip(accumulators.values(), sums, strict=True):
                accumulator.add({k: column[:count] for k, column in numbers.items()}, series)
            bar.update(count)
    if simulation_status.any():
        message = f"Some simulated runs are inaccurate.\n{explain(simulation_status)}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    scores = {name: accumulator.score() for name, accumulator in accumulators.items()}
    channels = np.fmax.reduce(
        [accumulator.series("channels") for accumulator in accumulators.values()]
    )
    return Report(scores, runs, times, reference, level, channels)
