"""The mean of a derivative over keys is the exact one, within its standard error."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.scipy.stats import binom
from scipy import stats

import jaxfilter as jf

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
KEYS = jax.random.split(jax.random.key(0), 100)
YS = np.array([0.3, 1.1, 2.0, np.nan, 1.4, 0.2, -0.9, -0.6, 0.4, 1.0])


def differences(function, at, step=1e-3):
    at = np.asarray(at, float)
    return (
        np.array([function(at + d) - function(at - d) for d in step * np.eye(len(at))]) / 2 / step
    )


def over_keys(function, at, count=2000):
    one = lambda key: function(jnp.asarray(at, float), jf.Particles(count, key))  # noqa: E731
    return np.asarray(jax.jit(lambda: jax.lax.map(one, KEYS))())


def assert_unbiased(samples, exact, noisiest):
    assert (samples.std(0) < noisiest).all()
    assert (np.abs(samples.mean(0) - exact) < 3.5 * samples.std(0) / len(samples) ** 0.5).all()


def slope_of(build, ys=YS):
    return jax.grad(lambda p, method: jf.log_likelihood(build(p), ys, method=method))


def linear(p, xp, position_noise):
    """A mean, a matrix, and the covariances of the process and of the sensor."""
    A = xp.array([[0.9 + p[0], 0.5], [-0.3, 0.7 + p[1]]])
    return (
        xp.array([p[2], 0.0]),
        A,
        xp.diag(xp.array([position_noise, 0.4])) * xp.exp(p[3]),
        0.5 + p[4],
    )


def linear_model(p, position_noise=0.2, function=False):
    mean, A, Q, R = linear(p, jnp, position_noise)
    dynamics = jf.Discrete((lambda x: A @ x) if function else A, Q)
    return jf.Model(jf.Gaussian(mean, 1.0), dynamics, jf.Sensor([[1.0, 0.0]], R))


def kalman(p, position_noise=0.2, ys=YS):
    mean, A, Q, R = linear(p, np, position_noise)
    steps = [(np.eye(2), 0.0, 0 * Q)] + [(A, 0.0, Q)] * (len(ys) - 1)
    return oracles.kalman(mean, np.eye(2), steps, [[1.0, 0.0]], R, ys)


@pytest.mark.scheduled
@pytest.mark.parametrize(("noise", "function"), [(0.2, False), (0.0, True), (1e-8, False)])
def test_a_linear_model_whose_noise_is_full_singular_or_nearly_so(noise, function):
    slopes = over_keys(slope_of(lambda p: linear_model(p, noise, function)), np.zeros(5))
    assert_unbiased(slopes, differences(lambda p: kalman(p, noise).log_likelihood, np.zeros(5)), 1)


def test_the_hessian():
    both = lambda p: np.array([p[0], 0, 0, p[1], 0])  # noqa: E731
    build = lambda p: linear_model(jnp.zeros(5).at[jnp.array([0, 3])].set(p))  # noqa: E731
    exact = lambda p: differences(lambda q: kalman(both(q)).log_likelihood, p)  # noqa: E731
    hessians = over_keys(jax.jacfwd(slope_of(build)), np.zeros(2))
    assert_unbiased(hessians, differences(exact, np.zeros(2)), 8)


def test_a_smoothed_mean():
    slope = jax.grad(lambda p, method: jf.smooth(linear_model(p), YS, method=method).mean[3, 0])

    def exact(p):
        """The mean of row 3's state, which is missing, is where a sharp reading is likeliest."""
        low, middle, high = (
            kalman(p, ys=np.where(np.isnan(YS), y, YS)).log_likelihood for y in (-1, 0, 1)
        )
        return (high - low) / 2 / (2 * middle - low - high)

    assert_unbiased(over_keys(slope, np.zeros(5)), differences(exact, np.zeros(5)), 0.5)


def test_noise_does_not_grow_along_an_unstable_flow():
    """Derivatives that rode on the points would grow as 1.5 ** 40."""
    A, ys = 1.5, np.random.default_rng(0).normal(size=40)

    def build(p):
        return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(A, 1.0, p[0]), jf.Sensor(1.0, 1.0))

    steps = lambda b: [(np.eye(1), 0.0, 0.0)] + [(A * np.eye(1), b, 1.0)] * 39  # noqa: E731
    exact = differences(lambda p: oracles.kalman(0, 1, steps(p[0]), 1, 1, ys).log_likelihood, [0])
    assert_unbiased(over_keys(slope_of(build, ys), [0.0]), exact, 1)


def test_whole_numbers_with_a_density_and_a_mixed_prior():
    ys, counts = np.array([7.0, 5, 6, 4, 6]), np.arange(11.0)

    def build(p):
        chance = lambda x: p[0] + 0.03 * x[0]  # noqa: E731
        dynamics = jf.Markov(
            lambda z, x: binom.logpmf(z[0], 10, chance(x)),
            lambda key, x: (jax.random.uniform(key, (10,)) < chance(x)).sum(),
        )
        prior = jf.Mixture(jnp.stack([p[1], 1 - p[1]]), [4.0, 8.0], 0.0)
        return jf.Model(prior, dynamics, jf.Sensor(1.0, 2.0))

    def exact(p):
        masses = p[1] * (counts == 4) + (1 - p[1]) * (counts == 8)
        for y in ys:
            masses = masses * stats.norm.pdf(y, counts, 2**0.5)
            masses = masses @ stats.binom.pmf(counts, 10, p[0] + 0.03 * counts[:, None])
        return np.log(masses.sum())

    assert_unbiased(over_keys(slope_of(build, ys), [0.2, 0.6]), differences(exact, [0.2, 0.6]), 1)


X = np.linspace(-14, 14, 1401)


def on_grid(prior, kernel):
    """The log-likelihood under a unit sensor, for masses on X and kernel[i, j] = p(X[j] | X[i])."""
    for y in YS:
        prior = (prior * np.nan_to_num(stats.norm.pdf(y, X), nan=1)) @ kernel * (X[1] - X[0])
    return np.log(prior.sum())


def bell(mean, deviation):
    return stats.norm.pdf(X, np.reshape(mean, (-1, 1)), np.reshape(deviation, (-1, 1)))


def draws(a):
    return lambda key, x: a * x + jax.random.normal(key)


CASES = {
    "simulator": (lambda a: jf.Markov(sample=draws(a)), lambda a: bell(a * X, 1)),
    "placeholder density": (
        lambda a: jf.Markov(lambda z, x: 0 * z[0], draws(a)),
        lambda a: bell(a * X, 1),
    ),
    "state-dependent noise": (
        lambda a: jf.Discrete(0.8, jf.StateDependent(lambda x: 0.3 + a * x**2)),
        lambda a: bell(0.8 * X, np.sqrt(0.3 + a * X**2)),
    ),
    "Benes": (
        lambda a: jf.Benes(lambda x: jnp.logaddexp(a * x[0], -a * x[0]), 1.0),
        lambda a: bell(X, 1) * np.cosh(a * X) / np.cosh(a * X)[:, None] * np.exp(-(a**2) / 2),
    ),
}


@pytest.mark.scheduled
@pytest.mark.parametrize(("dynamics", "kernel"), CASES.values(), ids=CASES)
def test_each_kind_of_dynamics_from_a_density(dynamics, kernel):
    def build(p):
        prior = jf.Density(lambda x: p[1] * x[0], -1.01, p[2] + 0.01)
        return jf.Model(prior, dynamics(p[0]), jf.Sensor(1.0, 1.0))

    def exact(p):
        prior = np.exp(p[1] * X) * (X > -1.01) * (p[2] + 0.01 > X)
        return on_grid(prior / prior.sum(), kernel(p[0]))

    at = [0.6, 0.5, 1.0]
    assert_unbiased(over_keys(slope_of(build), at), differences(exact, at, 0.02), 0.6)


@pytest.mark.scheduled
def test_grad_of_vmap_is_the_sum_of_the_gradients():
    method, batch = jf.Particles(300, KEYS[0]), np.stack([YS, -0.5 * YS])
    one = lambda p, ys: jf.log_likelihood(linear_model(p), ys, method=method)  # noqa: E731
    whole = jax.grad(lambda p: jax.vmap(one, (None, 0))(p, batch).sum())(jnp.zeros(5))
    each = [jax.grad(one)(jnp.zeros(5), ys) for ys in batch]
    np.testing.assert_allclose(whole, sum(each), rtol=1e-3, atol=1e-3)
