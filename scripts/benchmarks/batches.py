"""Batched grid filters, against the same filters written plainly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks import problems
from benchmarks.timing import Entry, compiled, distance_from, essentials, race, report
from jaxfilter import catalog


def ours(record: problems.Record, method: Any, name: str = "jaxfilter") -> Entry:
    """The batch under `vmap`."""
    return compiled(name, jax.vmap(lambda ys: essentials(record.filter(ys, method))), record.ys)


def plain(
    points: Array,
    prior: Array,
    matrix: Callable[[Array], Array],
    likelihood: Callable[[Array], Array],
) -> Callable[[Array, Array], Any]:
    """A dense filter with no diagnostics: means, variances and the log-likelihood."""

    def step(p: Array, row: tuple[Array, Array]) -> tuple[Array, Any]:
        p = (p @ matrix(row[1])) * likelihood(row[0])
        evidence = p.sum()
        p /= evidence
        mean = p @ points
        return p, (mean, p @ points**2 - mean**2, jnp.log(evidence))

    def run(ys: Array, times: Array) -> Any:
        means, variances, terms = jax.lax.scan(step, prior / prior.sum(), (ys, times))[1]
        return means, variances, terms.sum()

    return jax.vmap(run, (0, None))


def time_varying() -> None:
    """A batch of Chen, Luo and Yau's example (79), against a plain dense scan."""
    record, x, dt = problems.time_varying(256), jnp.linspace(-35, 35, 640), 0.01
    h = jnp.stack([x * jnp.sin(x), x * jnp.cos(x)])

    def matrix(t: Array) -> Array:
        growth = jnp.exp((t - dt / 2) * dt / 40)
        return jnp.exp(-0.5 * (x[None] - growth * x[:, None]) ** 2 / (growth * dt))

    def likelihood(y: Array) -> Array:
        return jnp.exp(-0.5 * ((y[:, None] - h * dt) ** 2).sum(0) / dt)

    baseline = plain(x[:, None], jnp.exp(-5 * (x - 0.1) ** 2), matrix, likelihood)
    entries = [
        ours(record, jf.Grid(-35, 35, 640)),
        compiled("plain `vmap` of a dense scan", baseline, record.ys, record.times),
    ]
    race(entries, distance_from(problems.converged(record, jf.Grid(-35, 35, 2000), 8)))
    report("Example (79): 256 runs, 1,000 steps, 640 points", entries)


def bearings() -> None:
    """A batch of Balaji's turning target, against one dense matmul a step."""
    record = problems.simulated(catalog.bearings_only(), 0.5 * np.arange(1, 121), 100, 0.0)
    axis, turn = jnp.linspace(-25, 25, 51), np.pi / 60
    x = jnp.stack(jnp.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    moved = x @ jnp.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    angles = jax.vmap(record.model.observation.h)(x)

    def baseline(ys: Array, times: Array) -> Any:
        matrix = jnp.exp(-((x[None] - moved[:, None]) ** 2).sum(-1))
        likelihood = lambda y: jnp.exp(-0.5 * ((y - angles) * 30 / np.pi) ** 2)  # noqa: E731
        return plain(x, jnp.exp(-((x - 5) ** 2).sum(1) / 8), lambda _: matrix, likelihood)(
            ys, times
        )

    entries = [
        ours(record, jf.Grid(-25, 25, 51)),
        ours(record, jf.Grid(-25, 25, 51, "sparse", threshold=10), "jaxfilter, threshold 10"),
        compiled("one dense matmul a step", baseline, record.ys, record.times),
    ]
    race(entries, distance_from(problems.converged(record, jf.Grid(-25, 25, 51, "dense"), 8)))
    report("Bearings only: 100 runs, 120 steps, 51² points (errors against the same grid)", entries)
