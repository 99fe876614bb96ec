"""Error and cost by `components` in a batch, on a CPU or an accelerator, and their picture."""

from functools import cache, partial

import jax
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks import field_problems, gaussian_filters, training
from benchmarks.problems import OPTIONS, chosen, publish
from benchmarks.timing import Entry, compiled, device, distance_from, race, spread, table

RUNS, GRADED, STEPS = 64, 8, 40


@cache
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


def picture() -> None:
    """A picture of error against cost, from `training` on `wells` and `batch` on `robot`."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    outcomes = [training.outcome("wells", label) for label in training.ON_A_CPU["wells"]]
    trained = {entry.name: (1e3 * entry.seconds, np.median(e)) for entry, e, _ in outcomes}
    batched = {e.name: (1e6 * e.seconds / RUNS / STEPS, e.error) for e in _batch("robot")}
    mean_error = "error of the mean (standard deviations)"
    panels = [
        ("Training", trained, "ms an update", "RMS error of the learnt force"),
        (f"A batch of {RUNS} runs", batched, "µs a step of a run", mean_error),
    ]
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for ax, (title, points, cost, error) in zip(figure.subplots(1, 2), panels, strict=True):
        for name, point in points.items():
            style = f"C{list(training.METHODS).index(name)}{'+' if 'KF' in name else 'o'}"
            ax.loglog(*point, style, markersize=9, markeredgewidth=2, label=name)
        ax.set(title=title, xlabel=cost, ylabel=error)
        ax.spines[["top", "right"]].set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    OPTIONS.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(OPTIONS.out / "uses.png", dpi=110)
