"""`EKF` and `UKF` with a `Likelihood`, and likelihoods with a term for each channel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jaxfilter as jf

RNG = np.random.default_rng(0)
LOADINGS = 0.4 * RNG.normal(size=(30, 3))


def spiking(decay=0.9, loadings=LOADINGS):
    prior = jf.Gaussian(np.zeros(loadings.shape[1]), 1.0)
    return jf.Model(prior, jf.Discrete(decay, 0.2), jf.catalog.poisson(2.0, loadings=loadings))


def counts(loadings, rows=10):
    x = np.cumsum(0.4 * np.random.default_rng(1).normal(size=(rows, loadings.shape[1])), 0)
    ys = np.random.default_rng(2).poisson(2 * np.exp(x @ loadings.T)).astype(float)
    ys[np.random.default_rng(3).random(ys.shape) < 1 / 3] = ys[4] = np.nan
    return ys


def laplace_filter(ys, decay=0.9):
    """The last mean and covariance and the log-likelihood, by short Newton steps in NumPy."""
    mean, cov, total = np.zeros(3), np.eye(3), 0.0
    for k, y in enumerate(ys):
        mean, cov = (decay * mean, decay**2 * cov + 0.2 * np.eye(3)) if k else (mean, cov)
        C, y, x, precision = LOADINGS[np.isfinite(y)], y[np.isfinite(y)], mean, np.linalg.inv(cov)
        for _ in range(100):
            rates = 2 * np.exp(C @ x)
            after = np.linalg.inv(precision + C.T @ (rates[:, None] * C))
            step = after @ (C.T @ (y - rates) - precision @ (x - mean))
            x = x + step / max(1, 2 * np.linalg.norm(step))
        total += stats.poisson.logpmf(y, rates).sum() + stats.multivariate_normal.logpdf(
            x, mean, cov
        )
        mean, cov, total = x, after, total + 0.5 * np.linalg.slogdet(2 * np.pi * after)[1]
    return mean, cov, total


@pytest.mark.slow
def test_the_ekf_is_a_laplace_filter_with_its_gradient_through_a_burst():
    ys = counts(LOADINGS)
    ys[7] = np.round(2 * np.exp(LOADINGS @ [6.0, -5.0, 4.0]))

    def run(decay):
        result = jf.filter(spiking(decay), ys, method=jf.EKF())
        return jnp.stack([result.log_likelihood, result.mean[-1, 0], result.cov[-1, 0, 0]])

    def wanted(decay):
        mean, cov, total = laplace_filter(ys, decay)
        return np.array([total, mean[0], cov[0, 0]])

    slopes, values = jax.jit(jax.jacrev(lambda decay: (run(decay),) * 2, has_aux=True))(0.9)
    assert_allclose(values, wanted(0.9), 2e-4)
    assert_allclose(slopes, (wanted(0.9001) - wanted(0.8999)) / 2e-4, 2e-3)


@pytest.mark.scheduled
@pytest.mark.parametrize(("method", "tolerance"), [(None, 0.01), (jf.EKF(), 0.1), (jf.UKF(), 0.03)])
def test_one_state_with_a_third_of_its_channels_missing_matches_a_grid(method, tolerance):
    loadings, x = LOADINGS[:, :1], np.linspace(-6, 6, 1201)
    ys, moves = counts(loadings), stats.norm.pdf(x[:, None], 0.9 * x, 0.2**0.5)
    terms = np.exp(np.nansum(stats.poisson.logpmf(ys[:, :, None], 2 * np.exp(loadings * x)), 1))
    forward, backward = [stats.norm.pdf(x) * terms[0]], [np.ones_like(x)]
    for k in range(1, len(ys)):
        forward.append(terms[k] * (moves @ forward[-1]) / forward[-1].sum())
        backward.append(moves.T @ (terms[-k] * backward[-1]) / backward[-1].sum())
    for verb, masses in (
        (jf.filter, np.array(forward)),
        (jf.smooth, np.array(forward) * backward[::-1]),
    ):
        masses /= masses.sum(1, keepdims=True)
        means, found = masses @ x, verb(spiking(loadings=loadings), ys, method=method)
        assert abs((found.mean[:, 0] - means) / (masses @ x**2 - means**2) ** 0.5).max() < tolerance


@pytest.mark.parametrize("method", [jf.EKF(), pytest.param(jf.UKF(), marks=pytest.mark.scheduled)])
def test_gaussian_terms_of_a_pytree_give_kalmans_filter(method):
    def log_prob(y, x):
        return {"image": norm.logpdf(y["image"], x[0], 2.0), "level": norm.logpdf(y["level"], x[1])}

    rows = np.array([[1.0, 2, np.nan, 0, 0.5], [np.nan] * 5, [3, 1, 2, 2, np.nan]])
    ys = {"image": rows[:, :4].reshape(3, 2, 2), "level": rows[:, 4]}
    start = jf.Gaussian([0.0, 0.0], [1.0, 0.0]), jf.Discrete([[1, 0], [0.5, 1]], [0.1, 0.0])
    found = jf.smooth(jf.Model(*start, jf.Likelihood(log_prob)), ys, method=method)
    sensor = jf.Sensor(np.eye(2)[[0, 0, 0, 0, 1]], [4, 4, 4, 4, 1])
    wanted = jf.smooth(jf.Model(*start, sensor), rows, method=jf.EKF())
    for field in ("mean", "cov", "log_likelihoods"):
        assert_allclose(getattr(found, field), getattr(wanted, field), atol=1e-4)


@pytest.mark.scheduled
def test_the_hessian_follows_the_mode_where_counts_are_few():
    ys = np.random.default_rng(0).poisson(0.8, 30)

    def total(p):
        parts = jf.Gaussian(0.0, 1.0), jf.Discrete(p[0], p[1]), jf.catalog.poisson(p[2])
        return jf.log_likelihood(jf.Model(*parts), ys, method=jf.EKF())

    with jax.enable_x64():
        p, slope = np.array([0.8, 0.5, 0.7]), jax.jit(jax.grad(total))
        differences = [(slope(p + step) - slope(p - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
        assert_allclose(jax.jacfwd(slope)(p), differences, atol=0.01)


@pytest.mark.scheduled
@pytest.mark.parametrize(
    ("log_prob", "y", "variance"),
    [
        (lambda y, x: -jnp.log1p(((y - x[0]) / 0.01) ** 2), 1.0, 1.0),  # sharp, and not concave
        (lambda y, x: y * (x[0] + 30) - jnp.exp(x[0] + 30), 2.0, 100.0),  # far too high a rate
        (lambda y, x: y * x[0] - jnp.exp(x[0]), 1000.0, 1e6),  # a burst under a diffuse prior
    ],
)
def test_the_search_finds_a_far_mode(log_prob, y, variance):
    model = jf.Model(jf.Gaussian(0.0, variance), jf.Discrete(1.0, 1.0), jf.Likelihood(log_prob))
    result = jax.jit(lambda ys: jf.filter(model, ys, method=jf.EKF()))(np.array([y]))
    with jax.enable_x64():
        grid = jnp.linspace(-40, 40, 400_001)
        mode = float(grid[jnp.argmax(log_prob(y, grid[None]) - grid**2 / (2 * variance))])
    assert abs(result.mean[0, 0] - mode) < 0.02 * result.std[0, 0]


@pytest.mark.slow
def test_a_kink_is_flagged():
    model = spiking()._replace(observation=jf.Likelihood(lambda y, x: -5 * jnp.abs(y - x[0])))
    with pytest.warns(jf.AccuracyWarning, match="no smooth peak"):
        jf.filter(model, [0.7], method=jf.EKF())


def test_terms_and_loadings_of_the_wrong_shape_are_refused():
    wrong = jf.Likelihood(lambda y, x: y[:2] * x[0])
    with pytest.raises(ValueError, match="one term for each channel"):
        jf.filter(spiking()._replace(observation=wrong), np.ones((2, 5)), method=jf.EKF())
    with pytest.raises(ValueError, match="there are 30 channels"):
        jf.filter(spiking(), np.ones((2, 5)), method=jf.EKF())
    with pytest.raises(ValueError, match="`loadings` has shape"):
        jf.catalog.poisson([1.0, 2.0], loadings=LOADINGS)
