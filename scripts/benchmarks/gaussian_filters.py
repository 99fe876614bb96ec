"""`EKF` and `UKF` against dynamax in a batch, and against an information filter."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import gmean

import jaxfilter as jf
from benchmarks import field_problems, gaussian_peers, spikes
from benchmarks.field_problems import Problem
from benchmarks.problems import OPTIONS, chosen, publish
from benchmarks.spikes import NOISE, STATES, Weights
from benchmarks.timing import (
    compared,
    compiled,
    compiled_afresh,
    device,
    essentials,
    has,
    race,
    spread,
    table,
)

PROBLEMS = "lorenz", "robot", "turn"
RUNS, ROWS, DISTINCT = 256, 40, 4
CHANNELS = 64, 1000


def _ours(kind: str, problem: Problem, ys: Array) -> Any:
    stated, method = field_problems.model(problem), getattr(jf, kind)()
    return essentials(jf.filter(stated, ys, problem.times, t0=0.0, method=method))


def batch() -> None:
    """`EKF` and `UKF` under `vmap` against dynamax's: means, covariances and log-likelihoods."""
    if not has("dynamax.nonlinear_gaussian_ssm"):
        return
    rows, ratios = [], {"EKF": [], "UKF": []}
    for name in chosen(PROBLEMS):
        problem = field_problems.PROBLEMS[name]()._replace(steps=ROWS)
        ys = [field_problems.record(problem, OPTIONS.seed + k)[1] for k in range(DISTINCT)]
        ys = np.stack(ys * (RUNS // DISTINCT))
        for kind, found in ratios.items():
            pair = [
                compiled(kind, jax.vmap(partial(contender, kind, problem)), ys)
                for contender in (_ours, gaussian_peers.dynamax)
            ]
            race(pair, None, 25)
            found.append(pair[0].seconds / pair[1].seconds)
            times = [spread(entry.samples, 1e6 / RUNS / ROWS) for entry in pair]
            rows.append([name, f"`{kind}`", *times, f"{found[-1]:.2f}"])
    rows += [
        ["geometric mean", f"`{k}`", "", "", f"{gmean(r):.2f}"] for k, r in ratios.items() if r
    ]
    body = table(("problem", "method", "ours", "dynamax's", "ratio"), rows, 2)
    title = f"{device()}. Microseconds for one row of one run, in {RUNS} runs of {ROWS} rows."
    publish("nonlinear", f"{title}\n\n{body}")


def _by_ekf(w: Weights, ys: Array) -> Array:
    dynamics = jf.Discrete(lambda x: spikes.move(w, x), NOISE)
    sensor = jf.Sensor(w["loadings"], w["variances"])
    stated = jf.Model(jf.Gaussian(np.zeros(STATES), 1.0), dynamics, sensor)
    return jf.log_likelihood(stated, ys, method=jf.EKF())


def _by_information(w: Weights, ys: Array) -> Array:
    """The same filter in plain JAX. No channel may be missing, so it sums them only once."""
    deviations, eye = jnp.sqrt(w["variances"]), jnp.eye(STATES)
    C = w["loadings"] / deviations[:, None]
    information, constant = C.T @ C, jnp.log(2 * np.pi * w["variances"]).sum()

    def row(belief: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        mean, prior = belief[0], jnp.linalg.cholesky(belief[1])
        residual = y / deviations - C @ mean
        gained = jnp.linalg.cholesky(eye + prior.T @ information @ prior)
        root = jax.scipy.linalg.solve_triangular(gained, prior.T, lower=True).T
        white = residual @ C @ root
        mean += root @ white
        moved = jax.jacfwd(partial(spikes.move, w))(mean) @ root
        squares, log_det = residual @ residual - white @ white, 2 * jnp.log(jnp.diag(gained)).sum()
        return (spikes.move(w, mean), moved @ moved.T + NOISE * eye), squares + log_det + constant

    return -lax.scan(row, (jnp.zeros(STATES), eye), ys)[1].sum() / 2


def wide() -> None:
    """`EKF`'s value and gradient with many channels, against an information filter in plain JAX."""
    rng = np.random.default_rng(OPTIONS.seed)
    contenders = {"`EKF`": _by_ekf, "an information filter": _by_information}
    parts = [
        f"{device()}. {spikes.MINIBATCH} records of {spikes.ROWS} rows, with {STATES} states and a "
        "network as dynamics. The error is the largest difference from `EKF` in a log-likelihood."
    ]
    for count in CHANNELS:
        sensor = {"loadings": rng.normal(0, 0.3, (count, STATES)), "variances": np.ones(count)}
        w = spikes.weights(OPTIONS.seed) | sensor
        ys = rng.normal(size=(spikes.MINIBATCH, spikes.ROWS, count))
        entries = [
            compiled_afresh(name, partial(spikes.gradient_and_values, one), w, ys)
            for name, one in contenders.items()
        ]
        race(entries, None, 25)
        entries[1].error = float(abs(entries[1].output[1] - entries[0].output[1]).max())
        parts += [f"{count:,} channels.", compared(entries)]
    publish("wide", "\n\n".join(parts))
