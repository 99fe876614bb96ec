"""Run the experiments of the five papers, and print published against measured figures.

python scripts/reproduce.py [--runs 1000] [--images docs/images] [experiment ...]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import papers

Row = tuple[str, str, str]


def benes(runs: int, axes: Any) -> Iterator[Row]:
    for number, axis in enumerate(axes, 1):
        found = papers.benes_example(number, 100 * runs)
        axis.hist(found.samples, 60, density=True, color="0.8", label="simulation")
        axis.plot(found.line, found.density, label="kernel")
        axis.set(title=f"Example {number}, t = 2", xlabel="x")
        axis.set_xlim(found.samples.min(), found.samples.max())
        what = f"Beneš report, example {number}: largest CDF error, {100 * runs:,} paths"
        yield what, "agrees in a figure", f"{found.distance:.4f}"


def bearings(runs: int, axes: Any) -> Iterator[Row]:
    found = papers.bearings_only(runs, False)
    for k in range(2):
        mean, spread = found.mean[0, :, k], found.spread[0, :, k]
        axes[k].plot(found.times, found.states[0, :, k], "k", label="truth")
        axes[k].plot(found.times, mean, label="mean ± σ")
        axes[k].fill_between(found.times, mean - spread, mean + spread, alpha=0.3)
        axes[k].set(title=f"x{k + 1} in one run", xlabel="t")
    yield "Bearings only: sparsity at threshold 10", "about 99%", f"{found.sparsity:.1%}"
    for name, each in (("atan(x₂/x₁)", found), ("atan2", papers.bearings_only(runs, True))):
        axes[2].plot(each.times, np.sqrt((each.rmse**2).mean(1)), label=name)
        rmse = "{:.2f}, {:.2f}".format(*each.rmse[-1])
        yield f"Bearings only, {name}: RMSE at t = 60", "about 3", rmse
    axes[2].set(title="RMSE for each state", xlabel="t")
    axes[2].legend(frameon=False)
    left = f"{found.outside.sum()} of {runs:,}, {(found.outside & found.left).sum()} flagged"
    yield "Bearings only: true paths that leave the grid", "", left
    yield "Bearings only: all runs flagged `LEFT_GRID`", "", f"{found.left.mean():.0%}"


def time_varying(runs: int, axes: Any) -> Iterator[Row]:
    table = [
        (0.1, "1.9671", "7.1694"),
        (3, "2.1196", "blows up in 8%"),
        (10, "2.2753", "blows up in 80%"),
    ]
    for axis, (cov, direct, ekf) in zip(axes, table, strict=True):
        axis.set(title=f"MSE, P₀ = {cov}", xlabel="t")
        for name, published in (("Grid", direct), ("EKF", ekf)):
            errors = papers.chen_luo_yau(cov, runs, name)
            axis.semilogy(papers.STEP_TIMES, errors.mean(0), label=name)
            each = errors.mean(1)
            measured = f"{each.mean():.2f} ± {each.std() / np.sqrt(runs):.2f}"
            yield f"Example (79), P₀ = {cov}: MSE of `{name}`", published, measured


def fourier(runs: int, axes: Any) -> Iterator[Row]:
    line, plane = papers.fourier_example(1), papers.fourier_example(2)
    axes[0].plot(line.points[:, 0], line.density, label="Grid")
    axes[0].plot(line.points[::12, 0], line.exact[::12], "k.", label="quadrature")
    axes[0].set(title="Triangular prior, at t = 0.25", xlabel="x")
    for axis, values, title in ((axes[1], plane.density, "Grid"), (axes[2], plane.exact, "exact")):
        axis.tricontourf(*plane.points.T, np.maximum(values, 0))
        axis.set(title=f"Non-normal drift: {title}", xlabel="x1", ylabel="x2")
    for number, found in enumerate((line, plane), 1):
        what = f"Fourier paper, example {number}: largest density error over the peak"
        yield what, "a formula", f"{found.error:.1e}"


def direct(runs: int, axes: Any) -> Iterator[Row]:
    line, density, _ = papers.yau_yau_density()
    axes[0].plot(line, density, "k", label="equations (13) to (18)")
    axes[0].set(title="Posterior at t = 1", xlabel="x", xlim=(-3, 4), ylim=(0, 0.7))
    for name in papers.SOLVERS:
        errors = papers.yau_yau_errors(name)
        for axis, values in zip(axes[1:], errors.T, strict=True):
            axis.loglog(1 / papers.STEP_COUNTS, values, "o-", label=name)
        order = np.log2(errors[-2, 0] / errors[-1, 0])
        what = f"Yau and Yau (13) to (18): L¹ error of `{name}` at step 1/64"
        yield what, "a theorem", f"{errors[-1, 0]:.1e}, order {order:.2f}"
    axes[1].set(title="L¹ error of the density", xlabel="step")
    axes[2].set(title="Error of the log-likelihood", xlabel="step")
    axes[1].legend(frameon=False)
    for axis in axes[1:]:
        axis.set_xticks(1 / papers.STEP_COUNTS, [f"1/{k}" for k in papers.STEP_COUNTS])
        axis.set_xticks([], minor=True)


EXPERIMENTS = {f.__name__: f for f in (benes, bearings, time_varying, fourier, direct)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--runs", type=int, default=1000, help="Monte Carlo runs")
    parser.add_argument("--images", type=Path, default=Path(), help="where the pictures go")
    options = parser.parse_args()
    if options.runs < 1 or not set(options.experiments) <= set(EXPERIMENTS):
        parser.error(f"give a positive --runs, and experiments among {', '.join(EXPERIMENTS)}")
    options.images.mkdir(parents=True, exist_ok=True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print("| experiment | published | measured |\n| --- | --- | --- |")
    for name in options.experiments or EXPERIMENTS:
        figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
        for row in EXPERIMENTS[name](options.runs, axes):
            print(f"| {' | '.join(row)} |", flush=True)
        axes[0].legend(frameon=False, fontsize="small")
        figure.savefig(options.images / f"paper-{name.replace('_', '-')}.png", dpi=75)


if __name__ == "__main__":
    main()
