"""The default method from 10 to 64 states, beside `UKF`, against the simulated truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal

import jaxfilter as jf

pytestmark = [
    pytest.mark.scheduled,
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::jaxfilter.AccuracyWarning"),
]


def network(n, rng):
    first, second = rng.normal(0, n**-0.5, (2 * n, n)), rng.normal(0, 0.5 * n**-0.5, (n, 2 * n))
    return jf.Discrete(lambda x: 0.8 * x + second @ jnp.tanh(first @ x), 0.1)


def saturating(n, rng):
    loadings = rng.normal(0, n**-0.5, (n, n))
    sensor = jf.Sensor(lambda x: jnp.tanh(loadings @ x), 0.05)
    return jf.Model(jf.Gaussian(np.zeros(n), 1.0), network(n, rng), sensor)


def spiking(n, rng):
    counts = jf.catalog.poisson(0.5, loadings=rng.normal(0, 0.8 * n**-0.5, (100, n)))
    return jf.Model(jf.Gaussian(np.zeros(n), 1.0), network(n, rng), counts)


def lorenz96(n, rng):
    def slope(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    dynamics = jf.Discrete(lambda x: x + 0.04 * slope(x + 0.02 * slope(x)), 0.05)
    prior = jf.Gaussian(rng.normal(2, 3, n), 1.0)
    return jf.Model(prior, dynamics, jf.Sensor(np.eye(n)[::2], 1.0))


def surprise(result, xs):
    """Minus the log density of the truth for each state and row, which also scores `cov`."""
    return -jax.vmap(multivariate_normal.logpdf)(xs, result.mean, result.cov).sum() / xs.size


@pytest.mark.parametrize(
    ("build", "n"),
    [(spiking, 10), (saturating, 16), (lorenz96, 32), (spiking, 64)],
)
def test_the_default_is_no_worse_than_the_ukf(build, n):
    model = build(n, np.random.default_rng(n))
    xs, ys = jf.simulate(jax.random.key(n), model, np.arange(50))
    default, ukf = (jf.filter(model, ys, method=method) for method in (None, jf.UKF()))
    # Even the exact mean is the nearer only on average, so one record is allowed 2%.
    assert np.linalg.norm(default.mean - xs) < 1.02 * np.linalg.norm(ukf.mean - xs)
    assert surprise(default, xs) < surprise(ukf, xs) + 0.02
