"""A spiking population: 8 latent states, a network as their dynamics, and 200 Poisson channels."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from scipy import special

import jaxfilter as jf
from benchmarks.problems import OPTIONS, publish
from benchmarks.timing import compared, compiled_afresh, device, race, table

STATES, HIDDEN, CHANNELS, ROWS = 8, 32, 200, 50
DECAY, NOISE = 0.8, 0.1
MINIBATCH, TRAINING, HELD_OUT, UPDATES = 8, 256, 100, 1200
TOLERANCE = 0.5  # in a record's log-likelihood
Weights = dict[str, Any]


def weights(seed: int, out: float = 0.12, loadings: float = 0.3, log_rate: float = -1) -> Weights:
    """Random parameters. The defaults give a population with about one spike in two rows."""
    normal = np.random.default_rng(seed).normal
    return {
        "in": normal(0, STATES**-0.5, (HIDDEN, STATES)),
        "out": normal(0, out, (STATES, HIDDEN)),
        "loadings": normal(0, loadings, (CHANNELS, STATES)),
        "log_rates": normal(log_rate, loadings, CHANNELS),
    }


def move(w: Weights, x: Array) -> Array:
    """The mean of the next state."""
    return DECAY * x + w["out"] @ jnp.tanh(w["in"] @ x)


def model(w: Weights) -> jf.Model:
    """The population for jaxfilter."""
    counts = jf.catalog.poisson(jnp.exp(w["log_rates"]), loadings=w["loadings"])
    dynamics = jf.Discrete(lambda x: move(w, x), NOISE)
    return jf.Model(jf.Gaussian(np.zeros(STATES), 1.0), dynamics, counts)


def records(w: Weights, count: int, seed: int, burst: float = 0.0) -> np.ndarray:
    """Counts (count, ROWS, CHANNELS). In the middle row the state jumps by `burst` deviations."""
    rng = np.random.default_rng(seed)
    x, ys = rng.normal(size=(count, STATES)), []
    for row in range(ROWS):
        ys.append(rng.poisson(np.exp(x @ w["loadings"].T + w["log_rates"])))
        x = DECAY * x + np.tanh(x @ w["in"].T) @ w["out"].T
        x += rng.normal(0, NOISE**0.5 + burst * (row == ROWS // 2), x.shape)
    return np.stack(ys, 1).astype(float)


def log_likelihood(w: Weights, ys: Array) -> Array:
    """Of one record, by `EKF`."""
    return jf.log_likelihood(model(w), ys, method=jf.EKF())


def reference(w: Weights, ys: np.ndarray) -> float:
    """The same by a Laplace filter in NumPy and float64, whose Newton steps go on to the mode."""
    C, mean, cov, total = w["loadings"], np.zeros(STATES), np.eye(STATES), 0.0
    for y in ys:
        x, precision, step = mean, np.linalg.inv(cov), np.ones(STATES)
        while abs(step).max() > 1e-7:
            logs = C @ x + w["log_rates"]
            after = np.linalg.inv(precision + C.T @ (np.exp(logs)[:, None] * C))
            step = after @ (C.T @ (y - np.exp(logs)) - precision @ (x - mean))
            x = x + step / max(1, abs(C @ step).max())
        total += (y * logs - np.exp(logs) - special.gammaln(y + 1)).sum()
        total += (np.linalg.slogdet(after @ precision)[1] - (x - mean) @ precision @ (x - mean)) / 2
        hidden = np.tanh(w["in"] @ x)
        F = DECAY * np.eye(STATES) + w["out"] * (1 - hidden**2) @ w["in"]
        mean, cov = DECAY * x + w["out"] @ hidden, F @ after @ F.T + NOISE * np.eye(STATES)
    return total


def plain(steps: Any, w: Weights, ys: Array) -> Array:
    """The same in plain JAX, by so many Newton steps, with the Poisson's derivatives by hand."""
    C, eye = w["loadings"], jnp.eye(STATES)

    def row(belief: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        mean, precision = belief[0], jnp.linalg.inv(belief[1])

        def curvature(x: Array) -> tuple[Array, Array]:
            logs = C @ x + w["log_rates"]
            return logs, precision + C.T @ (jnp.exp(logs)[:, None] * C)

        def newton(_: Any, x: Array) -> Array:
            logs, J = curvature(x)
            step = jnp.linalg.solve(J, (y - jnp.exp(logs)) @ C - precision @ (x - mean))
            return x + step / jnp.maximum(1, jnp.abs(C @ step).max() / 2)

        x = lax.fori_loop(0, steps, newton, mean)
        (logs, J), F = curvature(x), jax.jacfwd(partial(move, w))(x)
        term = (y * logs - jnp.exp(logs) - jax.scipy.special.gammaln(y + 1)).sum()
        log_det = jnp.linalg.slogdet(J)[1] - jnp.linalg.slogdet(precision)[1]
        term -= (log_det + (x - mean) @ precision @ (x - mean)) / 2
        return (move(w, x), F @ jnp.linalg.solve(J, F.T) + NOISE * eye), term

    return lax.scan(row, (jnp.zeros(STATES), eye), ys)[1].sum()


def gradient_and_values(one: Callable, w: Weights, ys: Array) -> tuple[Weights, Array]:
    """The gradient of the records' total log-likelihood, and that of each record."""

    def total(w: Weights) -> tuple[Array, Array]:
        values = jax.vmap(one, (None, 0))(w, ys)
        return values.sum(), values

    return jax.grad(total, has_aux=True)(w)


def _gradient() -> str:
    w = weights(OPTIONS.seed)
    ys = records(w, MINIBATCH, OPTIONS.seed)
    exact = np.array([reference(w, y) for y in ys])
    each = jax.jit(jax.vmap(plain, (None, None, 0)))
    steps = next(k for k in range(1, 50) if abs(each(k, w, ys) - exact).max() < TOLERANCE)

    contenders = {
        "`EKF`": log_likelihood,
        f"plain JAX, {steps} Newton steps": partial(plain, steps),
    }
    entries = [
        compiled_afresh(name, partial(gradient_and_values, one), w, ys)
        for name, one in contenders.items()
    ]
    race(entries, lambda output: abs(output[1] - exact).max(), 25)
    return compared(entries)


def trained(ys: np.ndarray, seed: int) -> Weights:
    """The parameters from a small random start, by Adam on minibatches."""
    adam = optax.adam(optax.cosine_decay_schedule(0.02, UPDATES))
    options = {"batched": True, "batch_size": MINIBATCH, "steps": UPDATES, "progress": False}
    start = weights(seed, out=0.01, loadings=0.05, log_rate=0)
    return jf.fit(model, start, ys, method=jf.EKF(), optimizer=adam, **options).params


def _training() -> str:
    truth = weights(OPTIONS.seed)
    ys = records(truth, TRAINING + HELD_OUT, OPTIONS.seed + 1)
    began = time.process_time()
    found = trained(ys[:TRAINING], OPTIONS.seed + 2)
    seconds, score = time.process_time() - began, jax.jit(jax.vmap(log_likelihood, (None, 0)))
    learnt, true = (np.asarray(score(w, ys[TRAINING:])) for w in (found, truth))
    gaps = learnt - true
    cells = [f"{seconds:.0f}", f"{true.mean():,.1f}", f"{learnt.mean():,.1f}"]
    cells += [f"{gaps.mean():.1f} ± {gaps.std(ddof=1) / HELD_OUT**0.5:.1f}"]
    headings = "CPU time (s)", "true model", "trained", "difference", "relative"
    return table(headings, [[*cells, f"{gaps.mean() / -true.mean():.2%}"]], 0)


def run() -> None:
    """200 Poisson channels: a gradient against a plain Laplace filter, and a training run."""
    parts = [
        f"{device()}. A value and gradient for {MINIBATCH} records of {ROWS} rows. The error is "
        "the largest in a record's log-likelihood, against NumPy in float64.",
        _gradient(),
        f"Training on {TRAINING} records by {UPDATES} updates, with compiling. The log-likelihood "
        f"is the mean over {HELD_OUT} other records.",
        _training(),
    ]
    publish("spikes", "\n\n".join(parts))
