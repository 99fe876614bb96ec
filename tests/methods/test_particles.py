import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.methods.particles.ancestry import ancestors

KEY = jax.random.key(0)
F, G = np.array([[0.0, 1.0], [-1.0, -0.5]]), np.diag([0.0, 1.0])
MODEL = jf.Model(jf.Gaussian([0.0, 1.0], 1.0), jf.Affine(F, G), jf.Sensor([[1.0, 0.0]], 0.3))
TIMES = np.cumsum(np.tile([0.0, 0.3, 0.7], 8))
STEPS = oracles.affine_steps(F, G, TIMES)
LINEAR = ([0.0, 1.0], np.eye(2), STEPS, [[1.0, 0.0]], 0.3)
YS = oracles.simulate_linear(np.random.default_rng(0), *LINEAR)
YS[5] = np.nan
KALMAN = oracles.kalman(*LINEAR, YS)


@pytest.mark.slow
@pytest.mark.optimised
def test_matches_kalman_and_offers_a_posterior():
    # Rounding changes who is resampled, so the test must hold for any draw. At this count the log
    # density varies by 0.015 between keys.
    result = jf.filter(MODEL, YS, TIMES, method=jf.Particles(10**6, KEY), keep_posteriors=True)
    assert oracles.rms_error(result, KALMAN) < 0.02
    assert oracles.cov_error(result, KALMAN) < 0.06
    assert result.log_likelihood == pytest.approx(KALMAN.log_likelihood, abs=0.1)
    assert result.log_likelihoods[5] == 0
    last = result.posteriors[-1]
    exact = stats.norm(KALMAN.mean[-1, 1], KALMAN.cov[-1, 1, 1] ** 0.5)
    levels = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(last.quantile(levels)[:, 1], exact.ppf(levels), atol=0.03)
    x = exact.ppf(levels)
    np.testing.assert_allclose(last.marginal(1).log_prob(x), exact.logpdf(x), atol=0.07)
    np.testing.assert_allclose(last.mode(), KALMAN.mean[-1], atol=0.25)
    np.testing.assert_allclose(last.sample(KEY, 4000).mean(0), KALMAN.mean[-1], atol=0.06)


@pytest.mark.optimised
def test_resampling_is_systematic_at_a_million():
    weights = np.random.default_rng(0).exponential(size=10**6) * (np.arange(10**6) % 3 == 1)
    weights /= weights.sum()
    parents = jax.jit(ancestors)(KEY, jnp.asarray(weights, float))
    offspring = np.bincount(parents, minlength=10**6)
    assert not offspring[weights == 0].any()
    assert np.abs(offspring - 10**6 * weights).max() < 1.2


def test_two_halves_and_a_legacy_key_give_the_same_result():
    whole = jf.filter(MODEL, YS, TIMES, method=jf.Particles(500, KEY))
    first = jf.filter(MODEL, YS[:12], TIMES[:12], method=jf.Particles(500, jax.random.PRNGKey(0)))
    second = jf.filter(MODEL, YS[12:], TIMES[12:], state=first.state)
    np.testing.assert_allclose(second.mean, whole.mean[12:], atol=1e-4)


def test_impossible_and_degenerate_steps_are_flagged():
    def log_prob(y, x):
        return jnp.select([y == 1, y == 2], [-jnp.inf, jnp.nan], -y * (x[0] - 1) ** 2)

    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, 0.0), jf.Likelihood(log_prob))
    with pytest.warns(jf.AccuracyWarning):
        result = jf.filter(model, [0.1, 1, 2, 1e9], method=jf.Particles(1000, KEY))
    flags = [0, jf.Status.OUT_OF_REACH, jf.Status.NOT_FINITE, jf.Status.DEGENERATE]
    np.testing.assert_array_equal(result.status, flags)
    np.testing.assert_allclose(result.mean[:3, 0], result.mean[0, 0], rtol=1e-4)
    assert np.isfinite(result.mean).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "dynamics", [jf.Benes(lambda x: jnp.log(jnp.cosh(x[0])), 1.0), jf.SDE(jnp.tanh, 1.0)]
)
@pytest.mark.optimised
def test_matches_the_benes_filter(dynamics):
    times, ys = np.arange(10) / 2, np.random.default_rng(1).normal(size=10)
    model = jf.Model(jf.Mixture(*oracles.benes_prior(0.2, 0.5)), dynamics, jf.Sensor(1.0, 2.0))
    result = jf.filter(model, ys, times, method=jf.Particles(20_000, KEY))
    assert oracles.rms_error(result, oracles.benes(0.2, 0.5, times, 2.0, ys)) < 0.03


@pytest.mark.slow
def test_the_score_is_right_on_average_under_vmap():
    def value(scale, key):
        model = jf.Model(MODEL.prior, jf.Affine(F, scale * G), MODEL.observation)
        return jf.log_likelihood(model, YS, TIMES, method=jf.Particles(5000, key))

    def exact(scale):
        steps = oracles.affine_steps(F, scale * G, TIMES)
        return oracles.kalman(*LINEAR[:2], steps, *LINEAR[3:], YS).log_likelihood

    slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(2.0, jax.random.split(KEY, 32))
    assert slopes.mean() == pytest.approx((exact(2.001) - exact(1.999)) / 0.002, abs=0.05)


def test_bad_arguments():
    with pytest.raises(TypeError, match="`count`"):
        jf.Particles(1e3, KEY)
    with pytest.raises(TypeError, match="`key`"):
        jf.Particles(10, 0)
    model = jf.Model(MODEL.prior, jf.Markov(lambda a, b: 0.0), MODEL.observation)
    with pytest.raises(ValueError, match="`sample`"):
        jf.filter(model, YS, method=jf.Particles(10, KEY))
