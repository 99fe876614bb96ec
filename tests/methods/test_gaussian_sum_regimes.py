"""GaussianSum where a switch is forbidden, or where regimes share noise that is singular."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special

import jaxfilter as jf

pytestmark = pytest.mark.slow
STEPS, NOISE = 40, np.random.default_rng(16).normal(size=40)
DAYS = np.arange(STEPS)


def failing(bias, fails=0.05, heals=0.0):
    """A random walk, whose sensor may take on a bias."""
    walk = jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, 0.01)
    sensors = [jf.Sensor(jax.tree_util.Partial(jnp.add, b), 0.01) for b in (0.0, bias)]
    chain = jnp.array([[1 - fails, fails], [heals, 1 - heals]])
    return jf.Switching([jf.Model(*walk, s) for s in sensors], chain, probabilities=[1.0, 0.0])


def by_day_of_failure(ys, bias, log_chances):
    """The log-likelihood, and the smoothed means and probabilities of failure."""
    steps = [(np.eye(1), 0, 0)] + [(np.eye(1), 0, 0.01)] * (STEPS - 1)
    each = [
        oracles.kalman(0.0, 1.0, steps, 1.0, 0.01, ys - bias * (d <= DAYS)) for d in log_chances
    ]
    logs = np.array([run.log_likelihood for run in each]) + list(log_chances.values())
    weights, means = special.softmax(logs), np.array([run.smoothed.mean[:, 0] for run in each])
    failed = np.array([d <= DAYS for d in log_chances])
    return special.logsumexp(logs), weights @ means, weights @ failed


def geometric(fails):
    days = range(1, STEPS + 1)
    return {d: (d - 1) * np.log(1 - fails) + np.log(fails) * (d < STEPS) for d in days}


@pytest.mark.filterwarnings("ignore:INCONSISTENT")
@pytest.mark.parametrize("bias", [2.0, 20.0])
def test_a_regime_that_absorbs_never_heals(bias):
    ys = bias * ((DAYS >= 10) & (DAYS < 30)) + 0.1 * NOISE
    total, means, failed = by_day_of_failure(ys, bias, geometric(0.05))
    result = jf.smooth(failing(bias), ys)
    assert result.log_likelihood == pytest.approx(total, abs=0.02)
    np.testing.assert_allclose(result.mean[:, 0], means, atol=0.002)
    np.testing.assert_allclose(result.regimes[:, 1], failed, atol=1e-3)


def test_the_gradient_is_finite_at_a_chance_of_zero_and_right_beside_it():
    ys = 2.0 * ((DAYS >= 10) & (DAYS < 30)) + 0.1 * NOISE
    slopes = jax.grad(lambda p: jf.log_likelihood(failing(*p), ys))(np.array([2.0, 0.05, 0.0]))
    exact = lambda bias, fails: by_day_of_failure(ys, bias, geometric(fails))[0]  # noqa: E731
    ends = [[exact(*(np.array([2.0, 0.05]) + s * d)) for d in 1e-5 * np.eye(2)] for s in (1, -1)]
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(slopes[:2], np.subtract(*ends) / 2e-5, rtol=0.01)


@pytest.mark.filterwarnings("ignore:INCONSISTENT")
def test_odds_beyond_the_range_of_float32_come_back_in_a_fixed_bank():
    """Two constants are read as 0 and then as 3, until the odds of e⁻⁴⁵⁰⁰ are even again."""
    ys = np.r_[np.zeros(10), np.full(10, 3.0)]
    still = jf.Discrete(1.0, 0.0), jf.Sensor(1.0, 0.01)
    bank = [jf.Model(jf.Gaussian(level, 0.0), *still) for level in (0.0, 3.0)]
    model = jf.Switching(bank, np.eye(2), probabilities=[0.3, 0.7])
    np.testing.assert_allclose(jf.filter(model, ys).regimes[9::10, 1], [0, 0.7], atol=2e-3)
    np.testing.assert_allclose(jf.smooth(model, ys).regimes[:, 1], 0.7, atol=2e-3)
    paths = jf.sample_paths(jax.random.key(0), model, ys, count=2000)[..., 0]
    assert np.ptp(paths, axis=1).max() < 0.01
    assert (paths > 1.5).mean() == pytest.approx(0.7, abs=0.04)
    ruled_out = jf.filter(jf.Switching(bank, np.eye(2), probabilities=[1.0, 0.0]), ys)
    assert (ruled_out.regimes[:, 1] == 0).all()
    assert ruled_out.log_likelihood == pytest.approx(-4500 - 10 * np.log(0.02 * np.pi), abs=0.01)


@pytest.mark.parametrize("noise", [1e-4, 1e-8, 0.0])
@pytest.mark.parametrize("mixing", [0.0, 0.1, 0.15, 0.2, 0.25, 0.7, 0.97, 1.24])
def test_regimes_are_smoothed_where_the_state_holds_an_exact_lag(noise, mixing):
    """y = level(regime) + z, for z autoregressive. Each history of regimes gives z outright."""
    levels, chain, lags = np.array([-0.4, 1.2]), np.array([[0.75, 0.25], [0.1, 0.9]]), [0.3, -0.25]
    ys = np.array([1.9, 0.2, 0.5, -1.1, 0.4, 3.9, 1.0, -2.6, 0.3, 0.7, 4.5, 0.1])
    paths = np.array(list(np.ndindex((2,) * len(ys))))
    z = np.pad(ys - levels[paths], ((0, 0), (2, 0)))
    shocks = z[:, 2:] - lags[0] * z[:, 1:-1] - lags[1] * z[:, :-2]
    weights = chain.mean(0)[paths[:, 0]] * chain[paths[:, :-1], paths[:, 1:]].prod(1)
    weights = weights * oracles.normal(shocks, 0, 0.5).prod(1)
    # With `mixing`, the directions that have no variance lie along no axis.
    M = np.array([[1.0, mixing], [-mixing, 1.0]])
    A, H = M @ [lags, [1, 0]] @ np.linalg.inv(M), np.linalg.inv(M)[0]
    start = jf.Gaussian([0.0, 0.0], 0.0), jf.Discrete(A, 0.5 * np.outer(M[:, 0], M[:, 0]))
    reading = lambda level: jax.tree_util.Partial(shifted, H, level)  # noqa: E731
    regimes = [jf.Model(*start, jf.Sensor(reading(level), noise)) for level in levels]
    model = jf.Switching(regimes, chain, probabilities=[0.5, 0.5])
    result = jf.smooth(model, ys, np.arange(1.0, 13), t0=0.0)
    np.testing.assert_allclose(result.regimes[:, 1], weights @ paths / weights.sum(), atol=0.001)
    np.testing.assert_allclose(result.mean @ H, weights @ z[:, 2:] / weights.sum(), atol=0.01)
    assert result.log_likelihood == pytest.approx(np.log(weights.sum()), abs=0.01)


def shifted(H, level, x):
    return H @ x + level
