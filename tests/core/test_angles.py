import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.core.angles import wrapped
from jaxfilter.gaussian.mixtures import mixture_moments


def test_wrapping_lands_in_the_half_open_turn():
    angles = np.array([0.0, 3.0, -3.0, 4.0, -4.0, 1000.0])
    np.testing.assert_allclose(wrapped(jnp.asarray(angles)), np.angle(np.exp(1j * angles)), 0, 1e-6)


@pytest.mark.parametrize("deviation", [0.05, 0.7, 1.19, 1.21, 2.0])
def test_moments_of_a_wrapped_mixture_match_its_samples(deviation):
    weights, means = np.array([0.7, 0.3]), np.array([[3.0, -2.0], [1.0, 4.0]])
    cov = np.array([[deviation**2, 0.5 * deviation], [0.5 * deviation, 1.0]])
    rng = np.random.default_rng(0)
    x = means.T[rng.choice(2, 10**6, p=weights)] + rng.multivariate_normal([0, 0], cov, 10**6)
    covs = jnp.stack([cov, cov], -1)
    mean, found = mixture_moments(jnp.asarray(weights), jnp.asarray(means), covs, (0,))
    np.testing.assert_allclose(mean, [np.angle(np.exp(1j * x[:, 0]).mean()), 1.9], atol=0.02)
    x -= np.asarray(mean)
    x[:, 0] = np.angle(np.exp(1j * x[:, 0]))
    np.testing.assert_allclose(found, x.T @ x / len(x), rtol=0.01, atol=0.005)
