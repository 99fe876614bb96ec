"""A mode that `MovingGrid` has dropped is flagged before it matters, and not while it loses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import logsumexp

import jaxfilter as jf

X, ROWS, NOISE = np.linspace(-5, 5, 401), 70, 1e-3
SENSOR = jf.Sensor(lambda x: jnp.stack([x[0] ** 2, x[0]]), [0.25, 9.0])
WALKS = {
    "kernel": (1, jf.Discrete(1.0, NOISE)),
    "two states": (2, jf.Discrete(1.0, NOISE)),
    "function": (1, jf.Discrete(lambda x: x + 0 * jnp.sin(x), NOISE)),
    "diffusion": (1, jf.SDE(lambda x: 0 * jnp.sin(x), NOISE)),
    "density": (1, jf.Markov(lambda z, x: norm.logpdf(z[0], x[0], NOISE**0.5))),
}


def record(first, second):
    """The square is read well and the sign badly: rows for +3, then for −3, then for neither."""
    return np.c_[
        np.full(ROWS, 9.0), np.repeat([3.0, -3, 0], [first, second, ROWS - first - second])
    ]


def exact(ys):
    moves, logs, rows = stats.norm.logpdf(X[:, None], X, NOISE**0.5), stats.norm.logpdf(X, 0, 3), []
    for y in ys:
        logs = logs + stats.norm.logpdf(y[0], X**2, 0.5) + stats.norm.logpdf(y[1], X, 3)
        rows.append(np.exp(logs - logsumexp(logs)))
        logs = logsumexp(moves + logs[None], 1)
    mean = np.array(rows) @ X
    return mean, np.sqrt(np.array(rows) @ X**2 - mean**2)


@pytest.mark.parametrize(
    ("n", "dynamics"),
    [
        pytest.param(*walk, id=name, marks=pytest.mark.scheduled if k else pytest.mark.slow)
        for k, (name, walk) in enumerate(WALKS.items())
    ],
)
def test_a_dropped_mode_is_flagged_only_once_it_matters(n, dynamics):
    model = jf.Model(jf.Gaussian(np.zeros(n), 9.0), dynamics, SENSOR)
    run = jax.jit(lambda ys: jf.filter(model, ys, method=jf.MovingGrid(512 if n == 1 else 128)))
    for first, second in [(25, 45), (32, 38), (40, 25), (70, 0)]:
        ys = record(first, second)
        result, (mean, deviation) = run(ys), exact(ys)
        flagged = np.cumsum(result.status & jf.Status.OUT_OF_REACH) > 0
        assert (np.abs(result.mean[:, 0] - mean) / deviation)[~flagged].max() < 0.1
        assert flagged[-1] == (second > first) and not flagged[: 2 * first - 8].any()
