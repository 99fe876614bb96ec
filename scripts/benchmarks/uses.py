"""What `GaussianSum` costs in a training loop and in a Monte Carlo batch, by `components`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxfilter as jf
from benchmarks import field_problems
from benchmarks.problems import publish
from benchmarks.timing import Entry, compiled, distance_from, race, spread, table

ROWS, RECORDS, MINIBATCH, UPDATES = 30, 256, 16, 200
RUNS, GRADED = 64, 8


def _force(x: Array) -> Array:
    return -4 * jnp.sin(x[0]) - 0.3 * x[1]


def _network(weights: dict[str, Array], x: Array) -> Array:
    return jnp.tanh(x @ weights["in"] + weights["bias"]) @ weights["out"]


def _pendulum(force: Any) -> jf.Model:
    def swing(x: Array) -> Array:
        speed = x[1] + 0.15 * force(x)
        return jnp.stack([x[0] + 0.15 * speed, speed])

    sensor = jf.Sensor(lambda x: jnp.sin(x[0]), 0.01)
    return jf.Model(jf.Gaussian(np.zeros(2), 0.6), jf.Discrete(swing, [1e-4, 0.02]), sensor)


def _trained(name: str, method: Any, xs: Array, ys: Array) -> list[str]:
    """A row of the table: the network after all its updates, and what one of those cost."""
    adam, rng = optax.adam(optax.cosine_decay_schedule(0.03, UPDATES)), np.random.default_rng(1)

    def loss(weights: Any, ys: Array) -> Array:
        model = _pendulum(partial(_network, weights))
        each = partial(jf.log_likelihood, model, times=1.0 + np.arange(ROWS), t0=0.0, method=method)
        return -jax.vmap(each)(ys).mean() / ROWS

    def update(weights: Any, state: Any, ys: Array) -> Any:
        change, state = adam.update(jax.grad(loss)(weights, ys), state)
        return optax.apply_updates(weights, change), state

    shapes = {"in": (0.7, (2, 32)), "bias": (0.0, 32), "out": (0.1, 32)}
    weights = {k: jnp.asarray(s * rng.normal(size=shape)) for k, (s, shape) in shapes.items()}
    entry = compiled(name, update, weights, adam.init(weights), ys[:MINIBATCH])
    step, entry.output = entry.call, (weights, adam.init(weights))
    batches = iter([ys[rng.choice(RECORDS, MINIBATCH, replace=False)] for _ in range(UPDATES)])
    entry.call = lambda: step(*entry.output, next(batches))
    race([entry], rounds=UPDATES)
    gaps = jax.vmap(lambda x: _network(entry.output[0], x) - _force(x))(xs.reshape(-1, 2))
    error = np.sqrt(np.mean(np.square(gaps)))
    return [name, spread(entry.samples, 1e3), f"{entry.compile_seconds:.1f}", f"{error:.2f}"]


def training() -> None:
    """A network of 32 units learns a pendulum's force from the sine of its angle."""
    draw = partial(jf.simulate, model=_pendulum(_force), times=1.0 + np.arange(ROWS), t0=0.0)
    xs, ys = jax.vmap(draw)(jax.random.split(jax.random.key(1), RECORDS))
    methods = {"EKF": jf.EKF(), "4 components": jf.GaussianSum(4), "default": None}
    rows = [_trained(name, method, xs, ys) for name, method in methods.items()]
    publish("training", table(("method", "ms an update", "compile (s)", "force error"), rows))


def _batch_of(name: str) -> list[list[str]]:
    problem = getattr(field_problems, name)()._replace(steps=40)
    ys = np.stack([field_problems.record(problem, 1 + k)[1] for k in range(RUNS)])
    run = partial(jf.filter, field_problems.model(problem), times=problem.times, t0=0.0)
    fine = [run(y, method=jf.GaussianSum(1024)) for y in ys[:GRADED]]

    def entry(label: str, method: Any) -> Entry:
        return compiled(label, jax.vmap(lambda y: run(y, method=method).mean), ys)

    def error(means: Array) -> float:
        return np.median([distance_from(own)([means[k]]) for k, own in enumerate(fine)]).item()

    methods = {"UKF": jf.UKF(), "8 components": jf.GaussianSum(8), "default": None}
    entries = [entry(*pair) for pair in methods.items()]
    race(entries, error, 3)
    scale = 1e6 / RUNS / problem.steps
    return [
        [name, e.name, spread(e.samples, scale), f"{e.compile_seconds:.1f}", f"{e.error:.3f}"]
        for e in entries
    ]


def batch() -> None:
    """Runs under `vmap`, of which the first few are graded against 1,024 components."""
    rows = [row for name in ("lorenz", "robot", "turn") for row in _batch_of(name)]
    headings = "problem", "method", "µs for a row of a run", "compile (s)", "error"
    publish("batch", table(headings, rows, labels=2))
