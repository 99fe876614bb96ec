"""How run time and memory grow, and what a gradient costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks import batches, field_problems, problems
from benchmarks.timing import Entry, compiled, essentials, race, report


def _stationary(steps: int, runs: int | None = None) -> problems.Record:
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(-0.1, 0.2), jf.Sensor(jnp.tanh, 0.5))
    return problems.simulated(model, np.arange(steps), runs)


def growth() -> None:
    """Time and memory for ten times the steps, and ten times the runs."""
    grid, entries = jf.Grid(-7, 7, 128), []
    for steps in (10**5, 10**6):
        record = _stationary(steps)
        run = lambda ys, record=record: essentials(record.filter(ys, grid))  # noqa: E731
        entries.append(compiled(f"{steps:,} steps", run, record.ys))
    race(entries, None, 3)
    report("Ten times the steps, on 128 points", entries)
    entries = [batches.ours(_stationary(200, runs), grid, f"{runs:,} runs") for runs in (200, 2000)]
    race(entries)
    report("Ten times the runs, of 200 steps on 128 points", entries)


def components() -> None:
    """`GaussianSum` with more components, and with ten times the steps."""

    def entry(problem: field_problems.Problem, name: str, count: int | None) -> Entry:
        model, method = field_problems.model(problem), jf.GaussianSum(count)
        run = lambda ys: jf.log_likelihood(model, ys, problem.times, t0=0.0, method=method)  # noqa: E731
        return compiled(name, run, field_problems.record(problem, 0)[1])

    entries = [entry(field_problems.turn(), f"{count:,}", count) for count in (32, 128, 512)]
    race(entries)
    report("Four and sixteen times the components, on `turn`", entries)
    pendulum = field_problems.pendulum()
    entries = [entry(pendulum._replace(steps=k), f"{k:,} steps", None) for k in (1000, 10_000)]
    race(entries)
    report("Ten times the steps, on `pendulum`", entries)


def _gradient_cost(title: str, build: Callable[[Array], jf.Model], ys: Any, method: Any) -> None:
    def value(scale: Array, ys: Array) -> Array:
        return jf.log_likelihood(build(scale), ys, method=method)

    contenders = {"value": value, "value and gradient": jax.value_and_grad(value)}
    entries = [compiled(name, f, jnp.ones(2), ys) for name, f in contenders.items()]
    race(entries, None, 3)
    report(f"The cost of a gradient: {title}", entries)


def gradients() -> None:
    """Reverse mode on long records, in the process noise and the measurement noise."""

    def line(scale: Array) -> jf.Model:
        sensor = jf.Sensor(jnp.tanh, 0.5 * scale[1])
        return jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(-0.1, 0.2 * scale[0]), sensor)

    def space(scale: Array) -> jf.Model:
        dynamics = jf.catalog.constant_velocity(scale[0], axes=2)
        return jf.Model(
            jf.Gaussian(np.zeros(4), 1.0), dynamics, jf.Sensor(np.eye(4)[::2], scale[1])
        )

    ys = _stationary(10**5).ys
    _gradient_cost("100,000 steps on 1,024 points", line, ys, jf.Grid(-7, 7, 1024))
    ys = problems.constant_velocity(1000).ys
    _gradient_cost("1,000 steps on 16⁴ points", space, ys, jf.MovingGrid(16))
