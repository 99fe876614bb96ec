"""The UKF against the Kalman filter, and against a textbook UKF in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.tree_util import Partial
from scipy.integrate import solve_ivp

import jaxfilter as jf

UKF = jf.UKF()


def transform(g, m, P):
    """The mean and covariance of g(x), and its covariance with x.

    Julier's rule with κ = 3 − n, and past three states Nørgaard's second-order differences.
    """
    n, root = len(m), np.linalg.cholesky(3 * P).T
    points, w = np.array([m, *(m + root), *(m - root)]), np.r_[3 - n, [0.5] * 2 * n] / 3
    values = np.array([np.atleast_1d(g(x)) for x in points])
    spread, (up, down) = values - w @ values, np.split(values[1:], 2)
    odd, even = up - down, up + down - 2 * values[0]
    cov = spread.T * w @ spread if n <= 3 else odd.T @ odd / 12 + even.T @ even / 18
    return w @ values, cov, (points - m).T * w @ spread


def correct(m, P, h, R, y):
    seen = ~np.isnan(y)
    if not seen.any():
        return m, P, 0.0
    mean, S, C = transform(lambda x: np.atleast_1d(h(x))[seen], m, P)
    S, r = S + R * np.eye(seen.sum()), y[seen] - mean
    K = C @ np.linalg.inv(S)
    term = -(r @ np.linalg.solve(S, r) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return m + K @ r, P - K @ S @ K.T, term


def textbook(m, P, f, Q, h, R, ys):
    filtered, predicted, total = [], [], 0.0
    for y in ys:
        m, P, C = transform(f, m, P)
        predicted.append((m, P + Q, C))
        m, P, term = correct(m, P + Q, h, R, y)
        filtered.append((m, P))
        total += term
    smoothed = [filtered[-1]]
    for (m, P), (m1, P1, C) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        G, (ms, Ps) = C @ np.linalg.inv(P1), smoothed[0]
        smoothed.insert(0, (m + G @ (ms - m1), P + G @ (Ps - P1) @ G.T))
    return oracles.moments(filtered, log_likelihood=total, smoothed=oracles.moments(smoothed))


def coupled(gain, x, xp=jnp):
    return 0.7 * x + gain * xp.sin(xp.roll(x, 1))


def bent(x, xp=jnp):
    return xp.stack([x[0] + 0.3 * x[-1] ** 2, xp.tanh(x[1])])


YS = 0.3 * np.random.default_rng(0).normal(size=(8, 2)) + 0.5
YS[2], YS[4, 0] = np.nan, np.nan


def ring(n, gain=0.6, q=0.0):
    """A ring of coupled states, of which every second has the noise q."""
    prior = jf.Gaussian(np.linspace(0, 1, n), 0.3 * np.eye(n) + 0.1)
    dynamics = jf.Discrete(Partial(coupled, gain), jnp.array([0.05, q] * (n // 2)))
    return jf.Model(prior, dynamics, jf.Sensor(bent, 0.2))


def textbook_ring(n, gain=0.6, q=0.0):
    prior, Q = (np.linspace(0, 1, n), 0.3 * np.eye(n) + 0.1), np.diag([0.05, q] * (n // 2))
    return textbook(*prior, lambda x: coupled(gain, x, np), Q, lambda x: bent(x, np), 0.2, YS)


@pytest.mark.parametrize("n", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_equals_a_textbook_ukf_and_its_smoother(n):
    expected, result = textbook_ring(n), jf.smooth(ring(n), YS, t0=-1, method=UKF)
    assert oracles.standard_errors(result, expected.smoothed).max() < 1e-4
    assert oracles.cov_error(result, expected.smoothed) < 1e-4
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)


def test_unrelated_states_change_nothing():
    def run(n):
        model = jf.Model(
            jf.Gaussian(np.full(n, 0.3), 1.0),
            jf.Discrete(jnp.sin, 0.1),
            jf.Sensor(lambda x: x + 0.05 * x**3, 0.3),
        )
        return jf.filter(model, np.full((3, n), 1.5), method=UKF)

    one, many = run(1), run(30)
    np.testing.assert_allclose(many.mean, np.repeat(one.mean, 30, 1), rtol=1e-4)
    np.testing.assert_allclose(many.cov, np.asarray(one.cov) * np.eye(30), atol=1e-5)


@pytest.mark.slow
def test_paths_steps_and_forecasts():
    model, ys, expected = ring(2), YS, textbook_ring(2)
    state = jf.init(model, method=UKF, t0=-1)
    paths = jf.sample_paths(jax.random.key(0), model, ys, t0=-1, count=20_000, method=UKF)
    np.testing.assert_allclose(paths.mean(0), expected.smoothed.mean, atol=0.015)
    np.testing.assert_allclose(np.cov(paths[:, 3].T), expected.smoothed.cov[3], atol=0.005)
    for t in range(2):
        state = jf.step(model, state, ys[t], t)
    np.testing.assert_allclose(jf.forecast(model, state, [2]).mean[0], expected.mean[2], atol=1e-5)


@pytest.mark.scheduled
def test_gradient_and_hessian_at_zero_noise(x64):
    at = np.array([0.6, 0.0])
    value = lambda p: jf.log_likelihood(ring(2, *p), YS, t0=-1, method=UKF)  # noqa: E731
    hessian, gradient = jax.jit(jax.jacfwd(lambda p: (jax.grad(value)(p),) * 2, has_aux=True))(at)

    exact = lambda gain, q: textbook_ring(2, gain, q).log_likelihood  # noqa: E731
    d = 1e-6 * np.eye(2)
    slope = lambda p: np.array([exact(*(p + e)) - exact(*(p - e)) for e in d]) / 2e-6  # noqa: E731
    np.testing.assert_allclose(gradient, slope(at), rtol=1e-4)
    curvature = [(slope(at + e) - slope(at - e)) / 2e-5 for e in 10 * d]
    np.testing.assert_allclose(hessian, curvature, rtol=5e-3)


@pytest.mark.slow
def test_a_known_start_and_no_noise_have_the_kalman_gradient():
    A, ys = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([1.5, np.nan, 0.2, -0.9, 0.4])

    def value(p):
        dynamics = jf.Discrete(lambda x: A @ x, p[1] * jnp.ones((2, 2)))
        model = jf.Model(jf.Gaussian([1.0, 0], p[0]), dynamics, jf.Sensor(lambda x: x[0], 0.3))
        return jf.log_likelihood(model, ys, t0=-1, method=UKF)

    def exact(p):
        steps = [(A, 0, p[1] * np.ones((2, 2)))] * 5
        return oracles.kalman([1, 0], p[0] * np.eye(2), steps, [1, 0], 0.3, ys).log_likelihood

    slopes = [(exact(e) - exact(0 * e)) / 1e-7 for e in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(value)(jnp.zeros(2)), slopes, rtol=5e-3)


@pytest.mark.slow
def test_exact_on_a_singular_linear_model_in_ten_dimensions():
    rng = np.random.default_rng(0)
    A, H = 0.95 * np.linalg.qr(rng.normal(size=(10, 10)))[0], rng.normal(size=(3, 10))
    B, root = rng.normal(size=(10, 2)), rng.normal(size=(10, 4))
    parts = np.ones(10), root @ root.T, [(A, 0, B @ B.T)] * 40, H, np.eye(3)
    ys = oracles.simulate_linear(rng, *parts)
    dynamics, sensor = jf.Discrete(lambda x: A @ x, B @ B.T), jf.Sensor(lambda x: H @ x, 1.0)
    result = jf.smooth(jf.Model(jf.Gaussian(*parts[:2]), dynamics, sensor), ys, t0=-1, method=UKF)
    errors = oracles.standard_errors(result, oracles.kalman(*parts, ys).smoothed)
    # Looking back to the first row divides by a prediction that is singular but for rounding.
    assert errors[1:].max() < 1e-4 and errors[0].max() < 5e-3
    assert oracles.cov_error(result, oracles.kalman(*parts, ys).smoothed) < 1e-3


@pytest.mark.slow
def test_a_sensor_with_no_noise():
    steps, ys = [(np.eye(2), 0, np.eye(2))] * 3, [0.3, 1.1, 0.7]
    P = np.array([[2, 0.7], [0.7, 1.3]])
    model = jf.Model(jf.Gaussian([1, 0.3], P), jf.Discrete(1.0, 1.0), jf.Sensor(lambda x: x[1], 0))
    result = jf.filter(model, ys, t0=-1, method=UKF)
    expected = oracles.kalman([1, 0.3], P, steps, [0, 1], 0, ys)
    np.testing.assert_allclose(result.mean, expected.mean, atol=1e-5)
    np.testing.assert_allclose(result.cov, expected.cov, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 4.0])
def test_a_diffusion_follows_its_moment_equations(start):
    """The drift has no slope at the mean, so only the width shows how stiff it is."""
    model = jf.Model(
        jf.Gaussian(0.0, start), jf.SDE(cubic_drift, growing_noise), jf.Sensor(1.0, 0.5)
    )
    times, ys, m, P, pairs = [3.0, 3.5, 3.5, 4.0], [0.4, np.nan, 1.0, -0.2], 0.0, start, []

    def slopes(t, v):
        m, P = v
        return [-(m**3) - 3 * m * P, -6 * (m**2 + P) * P + 1 + 0.2 * (m**2 + P)]

    for gap, y in zip(np.diff(times, prepend=0), ys, strict=True):
        m, P = solve_ivp(slopes, (0, gap), [m, P], rtol=1e-10, atol=1e-12).y[:, -1]
        m, P = (m, P) if np.isnan(y) else (m + P * (y - m) / (P + 0.5), 0.5 * P / (P + 0.5))
        pairs.append(([m], [[P]]))
    result = jf.filter(model, ys, times, t0=0, method=UKF)
    assert oracles.standard_errors(result, oracles.moments(pairs)).max() < 1e-3
    assert oracles.cov_error(result, oracles.moments(pairs)) < 1e-3


def cubic_drift(x):
    return -(x**3)


def growing_noise(x):
    return 1 + 0.2 * x**2


@pytest.mark.slow
def test_increments_of_a_linear_diffusion():
    F, times, ys = np.array([[0, 1.0], [-1, -0.3]]), np.arange(1, 5) / 5, [0.2, np.nan, -0.1, 0.3]
    steps = oracles.affine_steps(
        np.pad([*F, [1, 0]], ((0, 0), (0, 1))), np.diag([0, 1, 1]), times, 0
    )
    steps = [(A * [1, 1, 0], b, Q) for A, b, Q in steps]
    expected = oracles.kalman([1, 0, 0], np.zeros((3, 3)), steps, [0, 0, 1], 0.0, ys)
    dynamics, increments = jf.SDE(lambda x: F @ x, [0, 1.0]), jf.Increments(lambda x: x[0], 1.0)
    model = jf.Model(jf.Gaussian([1.0, 0], 0.0), dynamics, increments)
    result = jf.filter(model, ys, times, t0=0, method=UKF)
    np.testing.assert_allclose(result.mean, expected.mean[:, :2], atol=1e-4)
    np.testing.assert_allclose(result.cov, expected.cov[:, :2, :2], atol=1e-4)


@pytest.mark.slow
def test_a_missing_row_needs_no_value_of_h():
    def value(start):
        model = jf.Model(
            jf.Gaussian(start, 0.01), jf.Discrete(1.0, 0.01, 5), jf.Sensor(jnp.log, 0.1)
        )
        return jf.log_likelihood(model, [np.nan, 1.5], method=UKF)

    def exact(start):
        return correct(np.array([start + 5]), np.array([[0.02]]), np.log, 0.1, np.array([1.5]))[2]

    slope = (exact(-0.999) - exact(-1.001)) / 0.002
    assert jax.grad(value)(-1.0) == pytest.approx(slope, rel=1e-3)
