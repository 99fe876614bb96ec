"""Monte Carlo evaluation of filters, in chunks that are sharded over devices."""

import copy
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.devices import outside_any_mesh
from jaxfilter.core.linalg import real
from jaxfilter.core.progress import progress_bar
from jaxfilter.core.pytree import copied, is_traced, take
from jaxfilter.core.status import AccuracyWarning, explain
from jaxfilter.core.xla import enable_x64
from jaxfilter.evaluation.report import Report
from jaxfilter.evaluation.scoring import (
    Accumulator,
    Track,
    as_track,
    average,
    counted,
    estimator,
    measure,
    predictor,
)
from jaxfilter.evaluation.study import Study
from jaxfilter.evaluation.truth import Run, runs_of
from jaxfilter.inference.problem import check_model, time_record
from jaxfilter.model import arguments
from jaxfilter.model.keys import as_key
from jaxfilter.model.recorded import recorded
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import as_inputs
from jaxfilter.records.stamps import nanoseconds
from jaxfilter.records.tables import as_read_by


def _check(model: AnyModel, methods: Any, reference: Any, level: float) -> None:
    check_model(model)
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
    truth: AnyModel | Callable[[Array], Any] | None = None,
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

    Run i is simulated with `jax.random.fold_in(key, i)`, and a random method folds i into its key,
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
        truth: The model to simulate from, if it is not `model`. Or a function of a run's key that
            returns `(xs, ys)` or `(xs, ys, inputs)`, with one row of each for each time. `xs` are
            the true values of the filter's states. Named parts that the filter lacks are ignored.
        inputs: As in `filter`, the same for every run.
        t0: As in `filter`.
        time_unit: As in `filter`.
        level: The probability of the intervals whose coverage is reported.
        chunk: The runs in memory at once, over all devices. By default each method takes them in
            groups that fit in a quarter of a device's memory, or on a CPU in 256 MiB, with up to
            one run for each MiB. Give it where hosts differ in their devices' memory.
        devices: The devices to shard over. By default all of them, on every host.
        progress: Show a progress bar.
        nis: Offer `step_nis`. It takes a second pass for each method, which is made when it is
            first read or pickled, or on several hosts at once.

    Returns:
        A `Report`, which maps each name to its `Score`. Flagged runs show there, with no warning.
    """
    key, truth = as_key(key), model if truth is None else truth
    _check(model, methods, reference, level)
    if is_traced((key, model, truth, times, inputs, t0)):
        raise TypeError("`evaluate` cannot run under jit, vmap or grad. Use `simulate` there.")
    runs, unit = arguments.count(runs, "runs"), nanoseconds(time_unit)
    if not (steps := len(time_record(model, None, times, inputs, t0, unit).status)):
        raise ValueError("`times` is empty. Give at least one time.")
    options = {"inputs": inputs, "t0": t0, "time_unit": time_unit}
    make = runs_of(truth, model, key, times, steps, options)
    estimators = {k: estimator(k, method, model, times, options) for k, method in methods.items()}
    held = steps * (model.dim + 2) ** 2 * (len(methods) + 2) * real().itemsize
    study = Study(key, make, runs, held, chunk, devices)
    z = NormalDist().inv_cdf(0.5 + level / 2)

    def estimate(name: str, index: Array, ys: Any, inputs: Any) -> Track:
        own = jax.random.fold_in(jax.random.fold_in(key, np.uint32(2**32 - 1)), index)
        return as_track(name, estimators[name](index, ys, inputs, own), steps, model)

    @study.on_every_host
    def summarise(index: Array, run: Run, tracks: list[Track], base: Track | None) -> Any:
        each = jax.vmap(partial(measure, z=z, space=model.space, layout=model.layout))
        measured = [each(run.xs, track, base) for track in tracks]
        sums = [(numbers, study.total(index, series)) for numbers, series in measured]
        return sums, jnp.where((index < runs)[:, None], run.status, 0).max(0)

    accumulators, programs = {k: Accumulator() for k in methods}, {}
    widths: dict[str, int] = {}
    simulation_status = np.zeros(steps, np.int32)

    def compiled(name: str, rows: tuple[Any, ...]) -> Any:
        began, keys = time.perf_counter(), key if callable(methods[name]) else methods[name]
        widths[name] = study.width_of(partial(estimators[name], key=key))
        program = study.compiled(partial(estimate, name), keys, widths[name], rows)
        accumulators[name].compile_seconds = time.perf_counter() - began
        return program

    with progress_bar(progress, "evaluate", "run", runs) as bar:
        for index, count, run in study.chunks():
            rows, tracks = (index, run.ys, run.inputs), {}
            for name, accumulator in accumulators.items():
                if name not in programs:
                    programs[name] = compiled(name, rows)
                began = time.perf_counter()
                tracks[name] = jax.block_until_ready(programs[name](*rows))
                accumulator.seconds += time.perf_counter() - began
            base = None if reference is None else tracks[reference]
            sums, flags = jax.device_get(summarise(index, run, [*tracks.values()], base))
            simulation_status |= flags
            for accumulator, (numbers, series) in zip(accumulators.values(), sums, strict=True):
                accumulator.add(take(numbers, slice(count)), series)
            bar.update(count)
    if simulation_status.any():
        message = f"Some simulated runs are inaccurate.\n{explain(simulation_status)}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)

    # What the second pass reads is copied now, as the user may change it before that.
    frozen = _frozen(model, study.example, inputs, key)
    frozen_times, frozen_options = copy.deepcopy((times, options))
    passes = {}
    for name, method in methods.items():
        predicting = predictor(method, frozen, frozen_times, frozen_options) if nis else None
        passes[name] = cache(partial(_second_pass, study, predicting, method, widths[name], steps))
    scores = {
        name: accumulator.score(model.layout, lambda found=passes[name]: found()[0])  # type: ignore[misc]
        for name, accumulator in accumulators.items()
    }
    channels = lambda: np.fmax.reduce([found()[1] for found in passes.values()])  # noqa: E731
    if jax.process_count() > 1:  # every host must take part, and only one may read the report
        channels()
    return Report(scores, runs, times, reference, level, channels, model.layout.labels(model.dim))


def _frozen(model: AnyModel, example: Run, inputs: Any, key: Array) -> AnyModel:
    """A copy of the model that no later change to a global or an array can reach."""
    inputs = (
        as_inputs(as_read_by(model, inputs), None) if example.inputs is None else example.inputs
    )
    u = jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), inputs)
    return copied(recorded(model, model.dim, u, example.ys, key))


@outside_any_mesh
def _second_pass(study: Study, predicting: Any, keys: Any, width: int, steps: int) -> np.ndarray:
    """A method's average NIS and number of channels at each step, of shape (2, T)."""
    if predicting is None:
        return np.full((2, steps), np.nan)

    def terms(*rows: Any) -> Array:
        both = predicting(*rows)
        return counted(both, (jnp.isfinite(both[0]) & (both[1] > 0))[None])

    sums, program, total = np.zeros((2, 2, steps)), None, study.on_every_host(study.total)
    with enable_x64(study.example.xs.dtype == np.float64):
        for index, _, run in study.chunks():
            rows = index, run.ys, run.inputs
            program = program or study.compiled(terms, keys, width, rows)
            sums += jax.device_get(total(index, program(*rows)))
    return average(sums)
