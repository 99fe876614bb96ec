"""A batch of Kalman filters, against dynamax and cuthbert: filtering, smoothing and a gradient.

Each contender is a function of the scales of the two noise covariances, a record, and whether to
smooth. It gives the means, the covariances or their roots, and the log-likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks.problems import publish, simulated
from benchmarks.timing import compared, compiled_afresh, device, essentials, has, race

RUNS, ROWS = 256, 1000
A = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])
Q = np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1.0]])
H = np.eye(4)[::2]
Contender = Callable[[Array, Array, bool], tuple[Any, ...]]


def model(scales: Any = (1.0, 1.0)) -> jf.Model:
    """Two axes of white-noise acceleration, with both positions measured."""
    prior = jf.Gaussian(np.zeros(4), 1.0)
    return jf.Model(prior, jf.Discrete(A, scales[0] * Q), jf.Sensor(H, scales[1]))


def ours(scales: Array, ys: Array, smooths: bool = False) -> tuple[Any, ...]:
    """`Direct`, which also gives its flags."""
    verb = jf.smooth if smooths else jf.filter
    return essentials(verb(model(scales), ys, 1 + np.arange(len(ys)), t0=0.0, method=jf.Direct()))


def dynamax(scales: Array, ys: Array, smooths: bool = False) -> tuple[Any, ...]:
    """It starts with an update, so its prior is ours after one step."""
    from dynamax.linear_gaussian_ssm import inference

    parts = np.zeros(4), A @ A.T + scales[0] * Q, A, scales[0] * Q, H, scales[1] * np.eye(2)
    params = inference.make_lgssm_params(*map(jnp.asarray, parts))
    if smooths:
        found = inference.lgssm_smoother(params, ys)
        return found.smoothed_means, found.smoothed_covariances, found.marginal_loglik
    found = inference.lgssm_filter(params, ys)
    return found.filtered_means, found.filtered_covariances, found.marginal_loglik


def cuthbert(scales: Array, ys: Array, smooths: bool = False) -> tuple[Any, ...]:
    """Its square-root filter."""
    import cuthbert
    from cuthbert.gaussian.kalman import build_filter, build_smoother

    motion = jnp.asarray(A), jnp.zeros(4), scales[0] ** 0.5 * jnp.asarray(np.linalg.cholesky(Q))
    sensor = jnp.asarray(H), jnp.zeros(2), scales[1] ** 0.5 * jnp.eye(2)
    kalman = build_filter(jnp.zeros(4), jnp.eye(4), lambda _: motion, lambda y: (*sensor, y))
    filtered = cuthbert.filter(kalman, ys, kalman.init_prepare())
    found = cuthbert.smoother(build_smoother(lambda _: motion), filtered) if smooths else filtered
    return found.mean[1:], found.chol_cov[1:], filtered.log_normalizing_constant[-1]


def _moments(smooths: bool, contender: Contender, scales: Array, ys: Array) -> Any:
    return jax.vmap(lambda record: contender(scales, record, smooths))(ys)


def _gradient(contender: Contender, scales: Array, ys: Array) -> Any:
    return jax.value_and_grad(lambda s: _moments(False, contender, s, ys)[2].sum())(scales)[::-1]


def run() -> None:
    """A batch of Kalman filters against dynamax and cuthbert: filter, smoother and gradient."""
    ys = simulated(model(), 1 + np.arange(ROWS), RUNS, 0.0).ys
    contenders: dict[str, Contender] = {"`Direct`": ours}
    if has("dynamax.linear_gaussian_ssm"):
        contenders["dynamax"] = dynamax
    if has("cuthbert.gaussian.kalman"):
        contenders["cuthbert"] = cuthbert
    uses = {
        "Filtering": partial(_moments, False),
        "Smoothing": partial(_moments, True),
        "The value and gradient in the scales of both noises": _gradient,
    }
    parts = [
        f"{device()}. {RUNS} records of {ROWS:,} rows, with 4 states. The error is the largest "
        "difference from `Direct` in the means or in the gradient, relative to their largest."
    ]
    for title, use in uses.items():
        entries = [
            compiled_afresh(name, partial(use, contender), jnp.ones(2), ys)
            for name, contender in contenders.items()
        ]
        race(entries, None, 7)
        first = entries[0].output[0]
        for entry in entries[1:]:
            entry.error = float(abs(entry.output[0] - first).max() / abs(first).max())
        parts += [f"{title}.", compared(entries)]
    publish("kalman", "\n\n".join(parts))
