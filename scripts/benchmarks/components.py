"""Error and cost by `components` in a batch, on a CPU or an accelerator."""

from functools import partial

import jax
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks import field_problems, gaussian_filters, training
from benchmarks.problems import OPTIONS, chosen, publish
from benchmarks.timing import Entry, compiled, device, distance_from, race, spread, table

RUNS, GRADED, STEPS = 64, 8, 40


def _batch(name: str) -> list[Entry]:
    problem = field_problems.PROBLEMS[name]()._replace(steps=STEPS)
    ys = np.stack([field_problems.record(problem, OPTIONS.seed + k)[1] for k in range(GRADED)])
    run = partial(jf.filter, field_problems.model(problem), times=problem.times, t0=0.0)
    fine = [run(y, method=jf.GaussianSum(1024)) for y in ys]

    def error(means: Array) -> float:
        errors = [distance_from(own)([means[k]]) for k, own in enumerate(fine)]
        return np.median(np.nan_to_num(errors, nan=np.inf)).item()

    repeated = np.tile(ys, (RUNS // GRADED, 1, 1))
    entries = [
        compiled(label, jax.vmap(lambda y, method=method: run(y, method=method).mean), repeated)
        for label, method in training.METHODS.items()
    ]
    race(entries, error, 3)
    return entries


def _batch_table() -> str:
    rows = [
        [
            name,
            e.name,
            spread(e.samples, 1e6 / RUNS / STEPS),
            f"{e.compile_seconds:.1f}",
            f"{e.error:.3f}",
        ]
        for name in chosen(gaussian_filters.PROBLEMS)
        for e in _batch(name)
    ]
    return table(("problem", "method", "µs a step of a run", "compile (s)", "error"), rows, 2)


def batch() -> None:
    """Runs under `vmap`, in which a few records recur, graded against 1,024 components."""
    publish("batch", f"{device()}.\n\n{_batch_table()}")


def gpu() -> None:
    """The training and batch workloads on an accelerator, saved as one file."""
    if jax.default_backend() == "cpu":
        raise SystemExit(
            'JAX finds no accelerator. Install "jax[cuda12]", "jax[cuda13]" or "jax[tpu]", '
            "or run the sections `training` and `batch` on the CPU."
        )
    trained = training.summary(dict.fromkeys(training.PROBLEMS, training.METHODS))
    publish("gpu", "\n\n".join([f"{device()}.", trained, _batch_table()]))
    print(f"\nPlease send us {OPTIONS.out / 'gpu.md'}.")
