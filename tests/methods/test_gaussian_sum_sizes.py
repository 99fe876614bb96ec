"""GaussianSum where a size selects other code: long records, many states, a prior on a lattice."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf
from jaxfilter.methods.gaussian_sum import engine


@pytest.mark.slow
def test_the_gradient_of_a_record_too_long_to_keep(monkeypatch):
    monkeypatch.setattr(engine, "KEPT_BYTES", 0)
    ys = np.random.default_rng(0).normal(size=11)

    def value(rate):
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(rate, 0.1), jf.Sensor(1.0, 0.5))
        result = jf.filter(model, ys, method=jf.GaussianSum(1))
        return result.log_likelihood, result

    def exact(rate):
        steps = [(np.eye(1), 0, 0)] + [(rate * np.eye(1), 0, 0.1)] * 10
        return oracles.kalman(0.0, 1.0, steps, 1.0, 0.5, ys)

    slope, result = jax.jit(jax.grad(value, has_aux=True))(0.8)
    above, below = (exact(0.8 + step).log_likelihood for step in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-3)
    np.testing.assert_allclose(result.mean, exact(0.8).mean, atol=1e-5)
    np.testing.assert_allclose(result.state.mean, exact(0.8).mean[-1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("axes", [0, 1])
def test_a_narrow_skewed_density_in_a_wide_box(axes):
    prior = jf.Density(lambda x: 3 * x[0] - jnp.exp(x[0]), -200.0, 50.0)
    model = jf.Model(prior, jf.Discrete(1.0, 0.1), jf.Sensor(1.0, 0.5))
    result = jf.filter(model, [np.nan, 0.0][: 1 + axes], method=jf.GaussianSum(axes=axes))
    x = np.linspace(-12, 5, 5000)
    p = np.exp(3 * x - np.exp(x))
    assert result.mean[0, 0] == pytest.approx(np.average(x, weights=p), abs=2e-3)
    assert result.cov[0, 0, 0] == pytest.approx(np.cov(x, aweights=p, ddof=0), rel=5e-3)
    if axes:  # given the old state, the new one has the mean 5 x / 6
        after = np.average(5 * x / 6, weights=p * np.exp(-(x**2) / 1.2))
        assert result.mean[1, 0] == pytest.approx(after, abs=5e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_forty_chaotic_states_with_no_process_noise_stay_on_track():
    """Lorenz 96. An ensemble filter with tuned inflation has an error of about 0.18."""

    def advance(xp, x):
        slope = lambda x: (xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + 8  # noqa: E731
        return x + 0.05 * slope(x + 0.025 * slope(x + 0.05 / 3 * slope(x)))

    dynamics = jf.Discrete(lambda x: advance(jnp, x), 0.0)
    model = jf.Model(jf.Gaussian(np.eye(40)[0], 0.001), dynamics, jf.Sensor(np.eye(40), 1.0))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        xs = [np.eye(40)[0] + 0.001**0.5 * rng.normal(size=40)]
        for _ in range(1499):
            xs.append(advance(np, xs[-1]))
        with warnings.catch_warnings(action="ignore", category=jf.AccuracyWarning):
            result = jf.filter(model, xs + rng.normal(size=(1500, 40)))
        assert np.sqrt(np.mean((np.asarray(result.mean) - xs)[500:] ** 2)) < 0.22
        assert not (result.status & jf.Status.INCONSISTENT).any()
