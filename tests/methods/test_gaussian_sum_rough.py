"""GaussianSum where sigma points alone see nothing, against dense grids in NumPy.

Each model has one state that matters and idle ones beside it, which make this method the default.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxfilter as jf

pytestmark = pytest.mark.slow


def on_a_grid(x, prior, kernel, likelihood, ys):
    """Filtered means and deviations, and the log-likelihood. `kernel[i, j]` goes from i to j."""
    kernel, p, rows, total = kernel / kernel.sum(1)[:, None], prior / prior.sum(), [], 0.0
    for y in ys:
        p = p * likelihood(y)
        p, total = p / p.sum(), total + np.log(p.sum())
        rows.append((p @ x, (p @ (x - p @ x) ** 2) ** 0.5))
        p = p @ kernel
    return *np.transpose(rows), total


def quietly(model, ys):
    with warnings.catch_warnings(action="ignore", category=jf.AccuracyWarning):
        result = jf.filter(model, ys)
    assert isinstance(result.state.method, jf.GaussianSum)
    return result


def errors_of(result, mean, sd, state=0):
    """The error of each step's mean, in standard deviations."""
    return np.abs((np.asarray(result.mean)[:, state] - mean) / sd)


def before_any_flag(result):
    return np.cumsum(np.asarray(result.status) != 0) == 0


SENSORS = {
    "dead zone": (lambda xp, x: xp.maximum(-x - 1.8, 0), [0.4, 0.6, 0.5, 0.3]),
    "kink": (lambda xp, x: xp.abs(x - 0.2), [0.1, 0.3, 0.05, 0.6]),
    "narrow peak": (lambda xp, x: xp.exp(-30 * (x - 0.8) ** 2), [0.9, 0.5, 0.0, 0.7]),
    "step": (lambda xp, x: 1.0 * (x > 1.9), [1.0, 1.0, 0.0, 1.0]),
}


def with_sensor(name):
    """The filter's result, its errors against the grid, and the grid's log-likelihood."""
    (h, ys), x = SENSORS[name], np.linspace(-7, 7, 2801)
    kernel = stats.norm.pdf(x, 0.9 * x[:, None], 0.3)
    likelihood = lambda y: stats.norm.pdf(y, h(np, x), 0.15)  # noqa: E731
    mean, sd, total = on_a_grid(x, stats.norm.pdf(x), kernel, likelihood, ys)
    sensor = jf.Sensor(lambda s: h(jnp, s[0]), 0.15**2)
    result = quietly(jf.Model(jf.Gaussian(np.zeros(3), 1.0), jf.Discrete(0.9, 0.09), sensor), ys)
    return result, errors_of(result, mean, sd), total


@pytest.mark.parametrize("name", ["dead zone", "kink", "narrow peak"])
def test_a_sensor_that_is_flat_at_the_sigma_points(name):
    result, errors, total = with_sensor(name)
    assert result.ok and errors.max() < 0.1
    assert result.log_likelihood == pytest.approx(total, abs=0.2)


def test_a_discontinuous_sensor_is_flagged_and_its_error_is_estimated():
    """The errors are 0.06 to 0.18 standard deviations, and 0.54 in the log-likelihood."""
    result, errors, total = with_sensor("step")
    assert result.status[-1] == jf.Status.INACCURATE
    assert (errors[before_any_flag(result)] < 0.1).all()
    assert errors.max() < 0.25 and result.error.max() < 0.5
    assert (errors < 1.5 * result.error).all()
    assert result.log_likelihood == pytest.approx(total, abs=0.75)


def test_noise_that_grows_with_the_state():
    """Geometric Brownian motion, whose logarithm is a random walk."""
    rng, u, volatility = np.random.default_rng(3), np.linspace(-5, 4, 1800), 0.25
    logs = np.cumsum(np.r_[0.7, volatility * rng.normal(size=14) - volatility**2 / 2])
    ys, x = np.exp(logs) + 0.2 * rng.normal(size=15), np.exp(u)
    kernel = stats.norm.pdf(u, u[:, None] - volatility**2 / 2, volatility)
    prior, likelihood = stats.norm.pdf(x, 2, 0.2) * x, lambda y: stats.norm.pdf(y, x, 0.2)
    mean, sd, total = on_a_grid(x, prior, kernel, likelihood, ys)
    dynamics = jf.SDE(
        lambda s: jnp.array([0.0, -0.5]) * s,
        lambda s: jnp.diag(jnp.array([(volatility * s[0]) ** 2, 1.0])),
    )
    sensor = jf.Sensor(lambda s: s[0], 0.04)
    result = quietly(jf.Model(jf.Gaussian([2.0, 0.0], [0.04, 1.0]), dynamics, sensor), ys)
    assert result.ok and errors_of(result, mean, sd).max() < 0.1
    assert result.log_likelihood == pytest.approx(total, abs=0.3)


def test_a_sharp_likelihood_in_clutter_under_a_wide_prior():
    ys, x = [-6.2, -5.9, 17.0, -5.3, -5.2], np.linspace(-35, 35, 3501)
    kernel = stats.norm.pdf(x, 0.95 * x[:, None], 0.3)
    likelihood = lambda y: 0.8 * stats.norm.pdf(y, x, 0.2) + 0.2 / 60  # noqa: E731
    mean, sd, total = on_a_grid(x, stats.norm.pdf(x, 0, 7), kernel, likelihood, ys)

    def log_prob(y, s):
        good = np.log(0.8 / 0.2 / (2 * np.pi) ** 0.5) - 0.5 * ((y - s[0]) / 0.2) ** 2
        return jnp.logaddexp(good, np.log(0.2 / 60))

    prior = jf.Gaussian(np.zeros(3), [49.0, 1, 1])
    result = quietly(jf.Model(prior, jf.Discrete(0.95, 0.09), jf.Likelihood(log_prob)), ys)
    assert result.ok and errors_of(result, mean, sd).max() < 0.02
    assert result.log_likelihood == pytest.approx(total, abs=0.05)


def test_a_constant_far_from_its_prior_is_followed_or_flagged():
    """The oracle is a bank of Kalman filters, one for each value of the coefficient."""
    rng, a = np.random.default_rng(5), np.linspace(-1.5, 0.8, 4001)
    logs, m, P, z, ys, rows = stats.norm.logpdf(a, -0.1, 0.12), 0 * a, 1 + 0 * a, 0.0, [], []
    for _ in range(300):
        y, z = z + 0.5 * rng.normal(), -0.85 * z + rng.normal()
        logs, gain = logs + stats.norm.logpdf(y, m, np.sqrt(P + 0.25)), P / (P + 0.25)
        m, P = a * (m + gain * (y - m)), a**2 * P * (1 - gain) + 1
        p = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        ys.append(y), rows.append((p @ a, (p @ (a - p @ a) ** 2) ** 0.5))
    dynamics = jf.Discrete(lambda s: jnp.array([s[0] * s[1], s[1]]), [1.0, 0])
    prior = jf.Gaussian([0, -0.1], [1.0, 0.12**2])
    result = quietly(jf.Model(prior, dynamics, jf.Sensor(lambda s: s[0], 0.25)), np.array(ys))
    errors = errors_of(result, *np.transpose(rows), state=1)[before_any_flag(result)]
    assert len(errors) > 3 and errors.max() < 0.1


def test_large_innovations_are_flagged_in_a_run_but_not_alone():
    sensor = jf.Sensor(lambda s: s[0] + 0.1 * jnp.sin(s[1]), 0.1)
    model = jf.Model(jf.Gaussian(np.zeros(3), 0.1), jf.Discrete(0.5, 0.1), sensor)
    alone, run = np.zeros(12), np.zeros(12)
    alone[4], run[4:] = 3.0, 3.0 * (-1) ** np.arange(8)
    assert not (quietly(model, alone).status & jf.Status.INCONSISTENT).any()
    flagged = (quietly(model, run).status & jf.Status.INCONSISTENT) > 0
    assert not flagged[:5].any() and flagged[-1]


def past(edge, state):
    return jnp.maximum(state[0] - edge, 0)


@pytest.mark.parametrize("edge", [2.5, 6.0])
def test_a_reading_from_beyond_the_components_is_right_or_flagged(edge):
    """Two rows put the state under the edge of a dead zone, and the third puts it past that."""
    sensor = jf.Sensor(Partial(past, edge), 0.05**2)
    model = jf.Model(jf.Gaussian(np.zeros(3), 1.0), jf.Discrete(0.9, 0.09), sensor)
    x, ys = np.linspace(-9, 9, 2801), [0.0, 0.0, 0.5]
    likelihood = lambda y: stats.norm.pdf(y, np.maximum(x - edge, 0), 0.05)  # noqa: E731
    kernel = stats.norm.pdf(x, 0.9 * x[:, None], 0.3)
    mean, sd, _ = on_a_grid(x, stats.norm.pdf(x), kernel, likelihood, ys)
    result = quietly(model, ys)
    errors = errors_of(result, mean, sd)[before_any_flag(result)]
    assert len(errors) >= 2 and errors.max() < 0.1
