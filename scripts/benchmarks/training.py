"""A network learns a force that is never measured, by Adam on minibatches through a filter."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxfilter as jf
from benchmarks import field_problems, gaussian_peers
from benchmarks.field_problems import Problem
from benchmarks.problems import OPTIONS, chosen, publish
from benchmarks.timing import Entry, compiled_afresh, device, has, race, spread, table

ROWS, RECORDS, MINIBATCH, UPDATES = 30, 256, 16, 200
PATIENCE = 15  # seconds of training, after which a method starts no other run
PEER = "dynamax's EKF"
METHODS = {
    "EKF": jf.EKF(),
    "UKF": jf.UKF(),
    **{f"{count} components": jf.GaussianSum(count) for count in (4, 8, 32)},
    "default": None,
}
ON_A_CPU = {
    "sine": ("EKF", "4 components"),
    "wells": ("EKF", "UKF", "4 components", "8 components", "default"),
}
Force = Callable[[Array], Array]  # of the state
Weights = dict[str, Any]


class Task(NamedTuple):
    """A model for any force, the true force, a network with its random start, and Adam's rate."""

    problem: Callable[[Force], Problem]
    force: Force
    network: Callable[[Weights, Array], Array]
    start: Callable[[np.random.Generator], Weights]
    rate: float


def _pendulum(force: Force) -> Problem:
    def swing(x: Array, t: Any) -> Array:
        speed = x[1] + 0.15 * force(x)
        return jnp.stack([x[0] + 0.15 * speed, speed])

    Q, R = np.diag([1e-4, 0.02]), 0.01 * np.eye(1)
    return Problem(np.zeros(2), 0.6 * np.eye(2), swing, Q, lambda x, t: jnp.sin(x[:1]), R, ROWS)


def _wells(force: Force) -> Problem:
    """A mass in gusts, seen by the square of its position, so that the posterior has two modes."""

    def move(x: Array, t: Any) -> Array:
        speed = x[1] + 0.25 * (force(x) - 0.5 * x[1] + x[2])
        return jnp.stack([x[0] + 0.25 * speed, speed, 0.8 * x[2]])

    Q, R = np.diag([0.001, 0.01, 0.5]), 0.25 * np.eye(1)
    return Problem(np.array([0.5, 0, 0]), np.eye(3), move, Q, lambda x, t: x[:1] ** 2, R, ROWS)


def _odd_network(w: Weights, x: Array) -> Array:
    """It is odd in the position, as the readings say next to nothing of which side is which."""
    hidden = jnp.tanh(w["in"] * x[0] + w["bias"]) + jnp.tanh(w["in"] * x[0] - w["bias"])
    return hidden @ w["out"] - 2 * x[0]


PROBLEMS = {
    "sine": Task(
        _pendulum,
        lambda x: -4 * jnp.sin(x[0]) - 0.3 * x[1],
        lambda w, x: jnp.tanh(x @ w["in"] + w["bias"]) @ w["out"],
        lambda r: {
            "in": r.normal(0, 0.7, (2, 32)),
            "bias": np.zeros(32),
            "out": r.normal(0, 0.1, 32),
        },
        0.03,
    ),
    "wells": Task(
        _wells,
        lambda x: 2 * x[0] - x[0] ** 3,
        _odd_network,
        lambda r: {"in": np.ones(12), "bias": r.uniform(0, 3, 12), "out": np.zeros(12)},
        0.08,
    ),
}


@cache
def _records(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    problem = PROBLEMS[name].problem(PROBLEMS[name].force)
    draw = partial(jf.simulate, model=field_problems.model(problem), times=problem.times, t0=0.0)
    return jax.device_get(jax.vmap(draw)(jax.random.split(jax.random.key(seed), RECORDS)))


def _trainer(name: str, label: str, run: Callable) -> tuple[Entry, Callable]:
    """An entry for the updates, and a function from a seed and a clipping norm to the error."""
    task = PROBLEMS[name]
    adam = optax.adam(optax.cosine_decay_schedule(task.rate, UPDATES))

    def loss(weights: Weights, ys: Array) -> Array:
        problem = task.problem(partial(task.network, weights))
        return -jax.vmap(partial(run, problem))(ys)[-1].mean() / ROWS

    def update(weights: Weights, state: Any, ys: Array, norm: Array) -> Any:
        slope = optax.clip_by_global_norm(norm).update(jax.grad(loss)(weights, ys), None)[0]
        change, state = adam.update(slope, state)
        return optax.apply_updates(weights, change), state

    def start(rng: np.random.Generator) -> tuple[Weights, Any]:
        weights = jax.device_put(task.start(rng))
        return weights, adam.init(weights)

    example = *start(np.random.default_rng(0)), np.zeros((MINIBATCH, ROWS, 1)), 1.0
    entry = compiled_afresh(label, update, *example)
    step = entry.call

    def error_after(seed: int, norm: float) -> float:
        rng, (xs, ys) = np.random.default_rng(seed), _records(name, seed)
        entry.output = start(rng)
        batches = iter([ys[rng.choice(RECORDS, MINIBATCH, replace=False)] for _ in range(UPDATES)])
        entry.call = lambda: step(*entry.output, next(batches), norm)
        race([entry], rounds=UPDATES)
        gap = jax.vmap(lambda x: task.network(entry.output[0], x) - task.force(x))
        return np.sqrt(np.mean(np.square(gap(np.concatenate(xs))))).item()

    return entry, error_after


def _ours(method: Any, problem: Problem, ys: Array) -> Any:
    stated = field_problems.model(problem)
    return None, jf.log_likelihood(stated, ys, problem.times, t0=0.0, method=method)


def _outcome(name: str, label: str) -> tuple[Entry, list[float], list[float]]:
    """The updates, and the RMS error of the force for each seed, with clipping and without."""
    peer = partial(gaussian_peers.dynamax, "EKF")
    entry, error_after = _trainer(
        name, label, peer if label == PEER else partial(_ours, METHODS[label])
    )
    seeds = range(OPTIONS.seed, OPTIONS.seed + OPTIONS.records)
    clipped, unclipped = (
        [error_after(seed, norm) for seed in seeds if sum(entry.samples) < PATIENCE]
        for norm in (1.0, np.inf)
    )
    return entry, clipped, unclipped


def summary(labels: dict[str, Iterable[str]]) -> str:
    """A table of these methods for each problem."""
    rows, peers = [], [PEER] * has("dynamax.nonlinear_gaussian_ssm")
    for name in chosen(PROBLEMS):
        for label in (*peers, *labels[name]):
            entry, *errors = _outcome(name, label)
            cells = [", ".join(f"{error:.2f}" for error in each) for each in errors]
            times = spread(entry.samples, 1e3), f"{entry.compile_seconds:.1f}"
            rows.append([name, label, *times, *cells])
    errors = "force error by seed", "the same with no clipping"
    return table(("problem", "method", "ms an update", "compile (s)", *errors), rows, 2)


def run() -> None:
    """A network learns a force through a filter, from the sine or the square of a position."""
    publish("training", f"{device()}.\n\n{summary(ON_A_CPU)}")
