"""Factored covariances and the Kalman steps, against dense formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import condition, factor, triangular


def covariance(rng, n, rank=None):
    root = rng.normal(size=(n, rank or n + 2))
    return root @ root.T / root.shape[1]


def dense_update(P, H, R, e, xp=np):
    """The correction, the covariance and the log-likelihood, as in a textbook."""
    S = H @ P @ H.T + R
    K = xp.linalg.solve(S, H @ P).T
    term = -0.5 * (e @ xp.linalg.solve(S, e) + xp.linalg.slogdet(2 * np.pi * S)[1])
    return K @ e, P - K @ H @ P, term


@jax.jit
def update(P, H, noise, e, seen):
    channels = kalman.Channels(H, noise, seen)
    found = kalman.update(factor(P), len(P), channels, jnp.where(seen, e, 0)[:, None])
    return found.corrections[:, 0], found.cov.matrix, found.log_likelihoods[0]


@pytest.mark.parametrize("rank", [4, 2])
def test_factors_multiply_back_in_any_units(rank):
    units = np.outer(*[10.0 ** np.array([-6, 0, 3, 8])] * 2)
    P = covariance(np.random.default_rng(0), 4, rank)
    factored = factor(jnp.asarray(P * units))
    np.testing.assert_allclose(factored.matrix / units, P, atol=2e-6)
    np.testing.assert_array_equal(np.triu(factored.L), np.eye(4))
    assert (factored.variances > 0).sum() == rank


def test_conditioning_gives_the_schur_complement_alone_and_in_a_batch():
    Ps = np.stack([covariance(np.random.default_rng(seed), 5) for seed in range(3)])
    given = jax.jit(lambda P: condition(factor(P), 2).cov.matrix)
    right = [P[2:, 2:] - P[2:, :2] @ np.linalg.solve(P[:2, :2], P[:2, 2:]) for P in Ps]
    np.testing.assert_allclose(given(Ps[0]), right[0], atol=1e-5)
    np.testing.assert_allclose(jax.vmap(given)(Ps), right, atol=1e-5)


def test_small_noise_survives_a_diffuse_prior():
    A = jnp.array([[1.0, 1.0], [0.0, 1.0]])
    predicted = kalman.predict(factor(jnp.array([0.0, 1e8])), A, factor(jnp.array([1e-2, 0.0])))
    # The velocity given the position is uncertain by the position's noise alone.
    np.testing.assert_allclose(triangular(predicted).variances, [1e8, 1e-2], rtol=1e-5)


@pytest.mark.parametrize(
    ("m", "prior", "kind"),
    [
        (3, 1.0, "correlated"),
        (3, 1.0, "independent"),
        (40, 1.0, "independent"),
        (40, 1.0, "one exact"),
        (40, 1e6, "one direction"),
    ],
)
def test_an_update_matches_the_textbook_with_channels_missing(m, prior, kind):
    rng = np.random.default_rng(1)
    P, H, variances = prior * covariance(rng, 3), rng.normal(size=(m, 3)), rng.uniform(0.5, 2, m)
    if kind == "one exact":
        variances[0] = 0
    if kind == "one direction":  # the information matrix is singular, and rounding would fill it
        H = np.outer(2.0 ** rng.integers(-2, 2, m), [1.0, -1.0, 0.5])
    R = covariance(rng, m) if kind == "correlated" else np.diag(variances)
    e, seen = rng.normal(size=m), np.arange(m) % 3 != 1
    shift, cov, term = update(P, H, R if kind == "correlated" else variances, e, seen)
    right = dense_update(P, H[seen], R[seen][:, seen], e[seen])
    deviations = np.sqrt(np.diag(right[1]))
    np.testing.assert_allclose((shift - right[0]) / deviations, 0, atol=1e-3)
    np.testing.assert_allclose((cov - right[1]) / np.outer(deviations, deviations), 0, atol=1e-3)
    np.testing.assert_allclose(term, right[2], rtol=1e-5)


def test_the_memory_of_an_update_is_linear_in_independent_channels():
    m = 1000
    shapes = [np.eye(3), np.ones((m, 3)), np.ones(m), np.ones(m), np.ones(m, bool)]
    assert f"{m},{m}" not in str(jax.make_jaxpr(update)(*shapes))


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 12])
def test_two_derivatives_are_right_where_the_covariance_is_singular(m, x64):
    rng = np.random.default_rng(2)
    P, change = covariance(rng, 3, 1), covariance(rng, 3)
    H, e = rng.normal(size=(m, 3)), rng.normal(size=m)

    def loss(found):
        return found[0].sum() + found[1].sum() + found[2]

    def ours(a):
        return loss(update(P + a * change, H, jnp.full(m, 1 + a), e, np.ones(m, bool)))

    def dense(a):
        return loss(dense_update(P + a * change, H, (1 + a) * np.eye(m), e, jnp))

    def two(function):
        return jax.jit(lambda a: jax.jvp(jax.grad(function), (a,), (1.0,)))(0.0)

    np.testing.assert_allclose(two(ours), two(dense), rtol=1e-8)


def test_the_smoother_gain_matches_the_textbook():
    rng = np.random.default_rng(3)
    P, Q, A = covariance(rng, 3), covariance(rng, 3), rng.normal(size=(3, 3))

    @jax.jit
    def reverse(P, A, Q):
        gain, given = kalman.reverse(factor(P), kalman.predict(factor(P), A, factor(Q)))
        return gain, given.cov.matrix

    gain, cov = reverse(P, A, Q)
    right = P @ A.T @ np.linalg.inv(A @ P @ A.T + Q)
    np.testing.assert_allclose(gain, right, atol=1e-5)
    np.testing.assert_allclose(cov, P - right @ A @ P, atol=1e-5)


def test_a_compensated_mean_keeps_steps_below_its_spacing():
    def step(mean, _):
        return kalman.predict_means(jnp.eye(1), jnp.array([0.01]), *mean), None

    (mean, compensation), _ = jax.lax.scan(
        step, (jnp.full((1, 1), 1e6), jnp.zeros((1, 1))), length=100
    )
    assert mean.item() + compensation.item() - 1e6 == pytest.approx(1.0, abs=1e-5)
