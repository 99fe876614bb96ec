"""The residuals of a `Likelihood` far beyond its draws, against SciPy's distribution functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, multivariate_normal, norm
from scipy import special, stats

import jaxfilter as jf

X = np.linspace(-14, 14, 5601)
GRID = jf.Grid(-9, 9, 200)


def residuals(observation, ys, method=GRID, n=1):
    """Of rows whose states are independent and standard normal."""
    model = jf.Model(jf.Gaussian(np.zeros(n), 1.0), jf.Discrete(0.0, 1.0), observation)
    return jf.predict(model, ys, method=method).residual


def scores(upper_tails):
    """From each row's tail at each of the states X."""
    return stats.norm.isf(upper_tails @ special.softmax(-(X**2) / 2))


def gaussian(noise):
    return jf.Likelihood(
        lambda y, x: norm.logpdf(y, x[0], noise), lambda k, x: x[0] + noise * jax.random.normal(k)
    )


@pytest.mark.slow
def test_a_gaussian_has_the_residuals_of_a_kalman_filter():
    z = np.array([3.2, -4, 5, 7])
    for noise in (0.1, 1.0, 10.0):
        found = residuals(gaussian(noise), z * np.hypot(1, noise))
        np.testing.assert_allclose(found[:, 0], z, atol=0.05)
    whole = np.array([5, -7, 8, 10])
    np.testing.assert_allclose(residuals(gaussian(1.0), whole)[:, 0], whole / 2**0.5, atol=0.05)


@pytest.mark.scheduled
def test_past_the_end_of_a_moving_grid():
    z = np.array([-10, 20])
    np.testing.assert_allclose(residuals(gaussian(1.0), z * 2**0.5, None)[:, 0], z, atol=0.05)


@pytest.mark.scheduled
def test_heavy_tails_and_counts():
    heavy = jf.Likelihood(
        lambda y, x: cauchy.logpdf(y, x[0]), lambda k, x: x[0] + jax.random.cauchy(k)
    )
    ys = np.array([1e3, 1e6, 1e9])
    exact = scores(stats.cauchy.sf(ys[:, None], X))
    np.testing.assert_allclose(residuals(heavy, ys)[:, 0], exact, atol=0.05)
    ys, counts = np.array([[8], [20], [200]]), stats.poisson(0.2 * np.exp(X))
    exact = scores(counts.sf(ys) + counts.pmf(ys) / 2)
    np.testing.assert_allclose(residuals(jf.catalog.poisson(0.2), ys[:, 0])[:, 0], exact, atol=0.05)


@pytest.mark.scheduled
def test_correlated_channels_of_four_states():
    H, R = np.array([[1, 1, 0, -1], [0, 0.2, 0.1, 0]]), np.array([[0.1, 0.28], [0.28, 1]])
    both = jf.Likelihood(
        lambda y, x: multivariate_normal.logpdf(y, H @ x, R),
        lambda k, x: H @ x + np.linalg.cholesky(R) @ jax.random.normal(k, (2,)),
    )
    z = np.array([[5, 0], [0, 5], [-4, 4], [8, -8]])
    found = residuals(both, z * np.diag(H @ H.T + R) ** 0.5, jf.GaussianSum(4), 4)
    np.testing.assert_allclose(found, z, atol=0.05)


@pytest.mark.scheduled
def test_the_gradient_in_the_tail():
    ys = jnp.array([0.5, 7.0])
    slope = jax.grad(lambda noise: residuals(gaussian(noise), ys)[1, 0])(1.0)
    assert slope == pytest.approx(-7 / 2**1.5, rel=0.02)
