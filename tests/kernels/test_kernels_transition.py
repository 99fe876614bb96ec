"""`transition_log_prob`, the fundamental solution."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import catalog


@pytest.mark.slow
def test_erf_potential(x64):
    """Here V = (x² + 1)/2, so the kernel is Mehler's between two gauges."""
    x, x0, t = np.linspace(-4, 5, 10), 0.4, 0.8

    def psi(x):
        return x**2 / 2 + np.log1p(0.6 * special.erf(x))

    mehler = -((x**2 + x0**2) * np.cosh(t) - 2 * x * x0) / (2 * np.sinh(t))
    expected = psi(x) - psi(x0) + mehler - np.log(2 * np.pi * np.sinh(t)) / 2 - t / 2
    value = jf.transition_log_prob(catalog.benes_erf(0.6), x, x0, t)
    np.testing.assert_allclose(value, expected, atol=1e-10, rtol=0)
    line = np.linspace(-20, 20, 2001)
    mass = np.exp(jf.transition_log_prob(catalog.benes_erf(0.6), line, x0, t)).sum() * 0.02
    assert abs(mass - 1) < 1e-10


def test_broadcasting_and_the_end_time():
    F, G, rng = np.array([[-0.5, 1.0], [0.0, -0.2]]), np.diag([0.0, 1.0]), np.random.default_rng(0)
    x, x0, t = rng.normal(size=(3, 1, 2)), rng.normal(size=2), 1e9 + np.array([1.0, 2.0])
    value = jf.transition_log_prob(jf.Affine(F, G), x, x0, t, 1e9)
    for k, gap in enumerate((1.0, 2.0)):
        A, _, Q = oracles.discretise(F, G, gap)
        expected = stats.multivariate_normal.logpdf(x[:, 0], A @ x0, Q)
        np.testing.assert_allclose(value[:, k], expected, rtol=1e-4)


def test_discrete_time_and_inputs():
    expected = stats.norm.logpdf(1.0, np.sin(0.5) + 3 * 0.1, 2.0)
    discrete = jf.Discrete(lambda x, t, u: jnp.sin(x) + t * u, 4.0)
    markov = jf.Markov(lambda z, x, t, u: jax.scipy.stats.norm.logpdf(z, jnp.sin(x) + t * u, 2.0))
    for dynamics in (discrete, markov):
        assert jf.transition_log_prob(dynamics, 1.0, 0.5, 3, u=0.1) == pytest.approx(expected, 1e-6)


@pytest.mark.slow
def test_the_fokker_planck_equation_holds(x64):
    def density(x, t):
        return jnp.exp(jf.transition_log_prob(catalog.benes_tanh(0.7, 2.0), x, 0.3, t))

    flux = jax.grad(lambda x: 1.4 * jnp.tanh(0.7 * x) * density(x, 1.0))(0.9)
    bend = jax.grad(jax.grad(density))(0.9, 1.0)
    assert abs(jax.grad(density, 1)(0.9, 1.0) + flux - bend) < 1e-10


@pytest.mark.parametrize(
    ("dynamics", "t", "message"),
    [
        (jf.Benes(lambda x: -(x[0] ** 4), 1.0), 1.0, "`potential` is not of Beneš type"),
        (catalog.double_well(), 1.0, "no closed form.*forecast"),
        (jf.Affine(0.0, 1.0), -1.0, "`t` must be later"),
        (jf.Affine(0.0, 0.0), 1.0, "no density"),
    ],
)
def test_errors(dynamics, t, message):
    with pytest.raises(ValueError, match=message):
        jf.transition_log_prob(dynamics, 0.5, 0.0, t)
