"""Densities and checks whose plain formulas lose their digits, against SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.core.rounding import rounding_error, slope_and_value


@pytest.mark.parametrize("rate", [0.01, 1.0, 7.0, 30.0, 1e3, 1e6, 1e7])
def test_poisson_counts_of_any_size(rate):
    counts = np.maximum(np.round(rate + np.sqrt(rate) * np.array([-3, -1, 0, 1, 4, 12])), 0)
    x = np.array([-3, 0, 0.3, 2, 1, -1]) / np.sqrt(1 + rate)
    found = jax.jit(jax.vmap(lambda f, y, x: f(y, x), (None, 0, 0)))(
        jf.catalog.poisson(rate).log_prob, counts, x[:, None]
    )
    exact = stats.poisson.logpmf(counts, rate * np.exp(x))
    np.testing.assert_allclose(found, exact, atol=2e-6 * np.sqrt(1 + rate), rtol=1e-6)


def test_large_counts_are_drawn_with_their_own_variance():
    sample, keys = jf.catalog.poisson(1e8).sample, jax.random.split(jax.random.key(0), 20_000)
    counts = np.asarray(jax.jit(jax.vmap(lambda key: sample(key, jnp.zeros(1))))(keys), float)
    assert counts.std() == pytest.approx(1e4, rel=0.02)
    assert counts.mean() == pytest.approx(1e8, abs=500)


@pytest.mark.slow
def test_a_benes_potential_whose_far_probes_overflow(precision):
    """In z = L⁻¹x the two coordinates are independent, and each has a known density."""
    L = np.array([[1.2, 0.0], [-0.5, 0.7]]) @ stats.special_ortho_group.rvs(2, random_state=1)

    def psi(x):
        z = np.linalg.inv(L) @ x
        return z[0] ** 2 / 2 + jnp.log(jnp.cosh(2 * z[1]))

    t, z = 0.9, np.linalg.solve(L, np.ones(2))
    exact = stats.norm.pdf(z[0], 0, np.sqrt(np.expm1(2 * t) / 2))
    exact *= stats.norm.pdf(z[1], [2 * t, -2 * t], np.sqrt(t)).mean() / abs(np.linalg.det(L))
    value = jf.transition_log_prob(jf.Benes(psi, L @ L.T), np.ones(2), np.zeros(2), t)
    assert value == pytest.approx(np.log(exact), abs=1e-4)


@pytest.mark.parametrize(
    ("function", "least", "most"),
    [
        (lambda x, c: x, 0, 0),
        (lambda x, c: jnp.sin(3 * x) + 1, 0, 1e-6),
        (lambda x, c: 1e3 * ((x + c) - c), 5e2, 2e3),
        (lambda x, c: jnp.linalg.norm(x - c, keepdims=True) - c, 0.5, 4),
        (lambda x, c: jnp.round(x), 0, 0),
        (lambda x, c: x + 5 * (x > 3), 0, 1e-6),
        (lambda x, c: jnp.abs(x - 3), 0, 1e-6),
        (lambda x, c: 9 * (x - 3.0001) ** 2, 0, 1e-6),
    ],
)
def test_rounding_shows_in_values_and_a_jump_a_kink_or_a_curve_does_not(function, least, most):
    @jax.jit
    def error(x, c):  # the compiler would cancel a constant that it knew
        own = lambda x: function(x, c)  # noqa: E731
        return rounding_error(own, x, slope_and_value(own, x)[0], jnp.ones(1))[0]

    assert least <= error(jnp.array([3.0]), 2e7) <= most
