"""`Particles` with angles and regimes, and its backward sampling, against exact answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxfilter as jf

KEY = jax.random.key(0)
METHOD = jf.Particles(40_000, KEY)
# For each regime: the prior's mean, the gain, the noise, and the noise of the measurement.
REGIMES = np.array([[0.0, 0.95, 0.1, 0.3], [1.0, 0.3, 1.5, 1.0]])
CHAIN, START = np.array([[0.9, 0.1], [0.25, 0.75]]), np.array([0.6, 0.4])
TIMES = np.array([0.0, 1, 2, 2, 3, 4, 5])
YS = np.array([0.2, 0.4, 2.5, 1.9, np.nan, -1.0, -0.8])


def switching(chain):
    models = [
        jf.Model(jf.Gaussian(m, 1.0), jf.Discrete(a, q), jf.Sensor(1.0, r))
        for m, a, q, r in REGIMES
    ]
    return jf.Switching(models, chain, probabilities=START)


def enumerate_paths(chain, ys):
    """log p(ys), and the mean, the covariance over time and the regimes given them."""
    steps, seen, at = int(TIMES[-1]) + 1, ~np.isnan(ys), TIMES.astype(int)
    rows = []
    for path in map(np.array, itertools.product((0, 1), repeat=steps)):
        m, a, q, r = REGIMES[path].T
        spread = np.linalg.inv(np.eye(steps) - np.diag(a[1:], -1))
        mean = (spread[:, 0] * m[0])[at]
        cov = (spread @ np.diag([1, *q[1:]]) @ spread.T)[np.ix_(at, at)]
        total = (cov + np.diag(r[at]))[np.ix_(seen, seen)]
        gain = cov[:, seen] @ np.linalg.inv(total)
        weight = START[path[0]] * chain[path[:-1], path[1:]].prod()
        weight *= stats.multivariate_normal(mean[seen], total).pdf(ys[seen])
        mean, cov = mean + gain @ (ys - mean)[seen], cov - gain @ cov[seen]
        rows.append((weight, mean, cov + np.outer(mean, mean), path[at]))
    weights, *rest = map(np.array, zip(*rows, strict=True))
    mean, second, regimes = (np.tensordot(weights, a, 1) / weights.sum() for a in rest)
    return np.log(weights.sum()), mean, second - np.outer(mean, mean), regimes


def assert_close(result, mean, variance, tolerance=0.04):
    assert np.abs((result.mean[:, 0] - mean) / np.sqrt(variance)).max() < tolerance
    assert np.abs(np.sqrt(result.cov[:, 0, 0] / variance) - 1).max() < tolerance


@pytest.mark.parametrize("chain", [CHAIN, np.array([[0.8, 0.2], [0.0, 1.0]])])
@pytest.mark.slow
def test_smoothed_regimes_match_enumeration(chain):
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.checking_leaks():
        result = jf.smooth(switching(chain), YS, TIMES, method=METHOD)
    value, mean, cov, regimes = enumerate_paths(chain, YS)
    assert_close(result, mean, np.diag(cov))
    np.testing.assert_allclose(result.regimes, np.c_[1 - regimes, regimes], atol=0.015)
    assert result.log_likelihood == pytest.approx(value, abs=0.04)


@pytest.mark.slow
def test_filtered_regimes_match_enumeration_in_a_record_and_a_stream():
    model = switching(CHAIN)
    result, state = jf.filter(model, YS, TIMES, method=METHOD), jf.init(model, method=METHOD)
    for k in range(len(YS)):
        _, mean, cov, regimes = enumerate_paths(CHAIN, np.where(np.arange(7) <= k, YS, np.nan))
        state = jf.step(model, state, YS[k], TIMES[k])
        for got, chances in ((result.mean[k], result.regimes[k]), (state.mean, state.regimes)):
            assert abs(got[0] - mean[k]) < 0.03 * cov[k, k] ** 0.5
            assert abs(chances[1] - regimes[k]) < 0.01


@pytest.mark.slow
def test_paths_have_the_joint_law():
    paths = jf.sample_paths(KEY, switching(CHAIN), YS, TIMES, count=20_000, method=METHOD)[..., 0]
    _, mean, cov, _ = enumerate_paths(CHAIN, YS)
    scale = np.sqrt(np.diag(cov))
    np.testing.assert_allclose((paths.mean(0) - mean) / scale, 0, atol=0.04)
    np.testing.assert_allclose((np.cov(paths.T) - cov) / np.outer(scale, scale), 0, atol=0.06)
    np.testing.assert_array_equal(paths[:, 2], paths[:, 3])


@pytest.mark.slow
def test_the_gradient_in_the_transition_matrix():
    def chain(p, xp):
        return xp.array([[1 - p[0], p[0]], [p[1], 1 - p[1]]])

    at, exact = np.array([0.1, 0.25]), lambda p: enumerate_paths(chain(p, np), YS)[0]
    slope = jax.grad(
        lambda p: jf.log_likelihood(switching(chain(p, jnp)), YS, TIMES, method=METHOD)
    )(at)
    wanted = [(exact(at + step) - exact(at - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(slope, wanted, rtol=0.05, atol=0.05)


def dense_smoother(x, prior, kernel, likelihoods):
    """Smoothed masses on the points x, for kernel[i, j] = p(x[j] | x[i])."""
    forward, backward = [prior * likelihoods[0]], [np.ones(len(x))]
    for now, later in zip(likelihoods[1:], likelihoods[:0:-1], strict=True):
        forward.append(forward[-1] @ kernel * now / forward[-1].sum())
        backward.append(kernel @ (later * backward[-1]) / backward[-1].sum())
    masses = np.array(forward) * np.array(backward[::-1])
    return masses / masses.sum(1, keepdims=True)


def bend(x):
    return 0.8 * x + 0.5 * jnp.sin(x)


X = np.linspace(-12, 12, 801)
BENT = stats.norm.pdf(X, (0.8 * X + 0.5 * np.sin(X))[:, None], 0.7)
REVERTING = stats.norm.pdf(X, np.exp(-0.5) * X[:, None], (1 - np.exp(-1)) ** 0.5)
DYNAMICS = {
    "Affine": (jf.Affine(-0.5, 1.0), REVERTING),
    "Discrete": (jf.Discrete(bend, 0.49), BENT),
    "Markov": (
        jf.Markov(
            lambda z, x: norm.logpdf(z, bend(x), 0.7),
            lambda key, x: bend(x) + 0.7 * jax.random.normal(key),
        ),
        BENT,
    ),
    "Benes": (
        jf.Benes(lambda x: jnp.logaddexp(x[0], -x[0]), 1.0),
        stats.norm.pdf(X, X[:, None]) * np.cosh(X) / np.cosh(X)[:, None],
    ),
}


@pytest.mark.scheduled
@pytest.mark.parametrize(("dynamics", "kernel"), DYNAMICS.values(), ids=DYNAMICS)
@pytest.mark.optimised
def test_a_long_record_is_smoothed_without_losing_its_ancestors(dynamics, kernel):
    ys = np.random.default_rng(0).normal(size=300)
    model = jf.Model(jf.Gaussian(0.0, 1.0), dynamics, jf.Sensor(1.0, 1.0))
    result = jf.smooth(model, ys, method=jf.Particles(4000, KEY))
    masses = dense_smoother(X, stats.norm.pdf(X), kernel, stats.norm.pdf(ys[:, None], X))
    mean = masses @ X
    errors = (result.mean[:, 0] - mean) / np.sqrt(masses @ X**2 - mean**2)
    assert np.sqrt((errors[:100] ** 2).mean()) < 0.05


@pytest.mark.slow
def test_a_diffusion_in_substeps_follows_its_ancestors():
    ys = YS[:4]
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.SDE(lambda x: -0.5 * x, 1.0), jf.Sensor(1.0, 1.0))
    masses = dense_smoother(X, stats.norm.pdf(X), REVERTING, stats.norm.pdf(ys[:, None], X))
    mean = masses @ X
    assert_close(jf.smooth(model, ys, method=METHOD), mean, masses @ X**2 - mean**2)


@pytest.mark.slow
def test_singular_noise_gives_paths_that_obey_it_and_a_flag_where_they_merge():
    dynamics = jf.Discrete([[1.0, 1.0], [0.0, 1.0]], [0.0, 1.0])
    model = jf.Model(jf.Gaussian([0.0, 0.0], 1.0), dynamics, jf.Sensor([[1.0, 0.0]], 1.0))
    ys = np.sin(np.arange(100.0))
    with pytest.warns(jf.AccuracyWarning, match="DEGENERATE at step 0"):
        paths = jf.sample_paths(KEY, model, ys, count=3, method=jf.Particles(300, KEY))
    np.testing.assert_allclose(np.diff(paths[..., 0]), paths[:, :-1, 1], atol=1e-4)


@pytest.mark.slow
def test_an_angle_is_smoothed_across_the_jump():
    ys, x = np.array([-3.1, 2.9, -2.6, np.nan, -1.9]), np.linspace(-np.pi, np.pi, 400, False)
    model = jf.Model(
        jf.Gaussian(3.0, 0.3), jf.Discrete(1.0, 0.2, 0.2), jf.Sensor(1.0, 0.25, 0), angles=0
    )
    result = jf.smooth(model, ys, method=METHOD, keep_posteriors=True)

    def normal(offset, variance):
        return stats.norm.pdf(np.angle(np.exp(1j * offset)), 0, variance**0.5)

    likelihoods = np.nan_to_num(normal(ys[:, None] - x, 0.25), nan=1)
    masses = dense_smoother(x, normal(x - 3, 0.3), normal(x - x[:, None] - 0.2, 0.2), likelihoods)
    mean = np.angle(masses @ np.exp(1j * x))
    assert_close(result, mean, (masses * np.angle(np.exp(1j * (x - mean[:, None]))) ** 2).sum(1))
    np.testing.assert_allclose(result.posteriors.quantile(0.5)[:, 0], mean, atol=0.02)
