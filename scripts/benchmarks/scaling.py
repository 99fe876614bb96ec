"""How run time and memory grow, and what a gradient costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks import field_problems, problems
from benchmarks.timing import Entry, compiled, device, essentials, figure, race, report, table

METHODS = {
    "EKF": jf.EKF(),
    "UKF": jf.UKF(),
    "Grid": jf.Grid(-5, 5, 24),
    "GaussianSum": jf.GaussianSum(8),
}
USUAL = "EKF", "GaussianSum"
SIZES = {"rows": 50, "runs": 4, "channels": 10}
MOST_GROWTH = 15  # at ten times a size


def _stationary(steps: int) -> problems.Record:
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(-0.1, 0.2), jf.Sensor(jnp.tanh, 0.5))
    return problems.simulated(model, np.arange(steps))


def _beacons(channels: int) -> np.ndarray:
    return 10 * np.random.default_rng(0).normal(size=(channels, 2))


def _ranges(rows: int, runs: int, channels: int) -> np.ndarray:
    """Records of the model in `_verbs`."""
    rng = np.random.default_rng(1)
    xs = rng.normal(size=(runs, rows, 1, 2))
    for k in range(1, rows):
        xs[:, k] = 0.9 * xs[:, k - 1] + 0.19**0.5 * xs[:, k]
    ranges = np.linalg.norm(xs - _beacons(channels), axis=-1)
    return rng.normal(ranges, (0.1 * channels) ** 0.5)


def _verbs(method: Any, channels: int) -> dict[str, Callable[[Array], Any]]:
    """Each verb on a batch of records, for a point in the plane that is ranged from beacons."""
    beacons = _beacons(channels)

    def model(scale: Any = 1.0) -> jf.Model:
        # Each row tells as much, however many channels it has.
        noise = 0.1 * channels * scale
        sensor = jf.Sensor(lambda x: jnp.linalg.norm(x[None] - beacons, axis=1), noise)
        return jf.Model(jf.Gaussian(np.zeros(2), 1.0), jf.Discrete(0.9, 0.19 * scale), sensor)

    def total(scale: Array, ys: Array) -> Array:
        return jax.vmap(lambda ys: jf.log_likelihood(model(scale), ys, method=method))(ys).sum()

    def predicted(ys: Array) -> tuple[Array, ...]:
        found = jf.predict(model(), ys[: len(ys) // 10], method=method)
        return found.mean, found.residual, found.nis

    return {
        "`filter`": jax.vmap(lambda ys: essentials(jf.filter(model(), ys, method=method))),
        "`smooth`": jax.vmap(lambda ys: essentials(jf.smooth(model(), ys, method=method))),
        "a gradient": lambda ys: jax.grad(total)(1.0, ys),
        "`predict`, on a tenth of the rows": jax.vmap(predicted),
    }


def growth() -> None:
    """Time and memory at ten times the rows, the runs and the channels."""
    sizes = [SIZES, *(SIZES | {name: 10 * size} for name, size in SIZES.items())]
    records, table_rows, over = [_ranges(**size) for size in sizes], [], 0
    for name in problems.chosen(METHODS, USUAL):
        each = [_verbs(METHODS[name], size["channels"]) for size in sizes]
        for verb in each[0]:
            entries = [compiled(verb, f[verb], ys) for f, ys in zip(each, records, strict=True)]
            race(entries, None, 3)
            costs = np.array([(min(entry.samples), entry.megabytes) for entry in entries])
            ratios = costs[1:] / costs[0]
            over += (ratios > MOST_GROWTH).sum()
            cells = [" / ".join(map(figure, pair)) for pair in (costs[0] * [1e3, 1], *ratios)]
            table_rows.append([f"`{name}`", verb, *cells])
            print(*table_rows[-1], sep="   ", flush=True)
    headings = "method", "verb", "ms / MB", *(f"10 × the {name}" for name in SIZES)
    start = ", ".join(f"{size} {name}" for name, size in SIZES.items())
    summary = (
        f"{device()}. From {start}, the factors by which time / memory grow. "
        f"{over} of them exceed {MOST_GROWTH}."
    )
    problems.publish("growth", f"{summary}\n\n{table(headings, table_rows, 2)}")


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
