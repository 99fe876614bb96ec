"""The EKF against the Kalman filter, and against a textbook EKF in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.integrate import solve_ivp

import jaxfilter as jf
from jaxfilter import catalog

TIMES = np.array([0.0, 0.3, 0.3, 1.0, 2.5, 2.6])
YS = np.array([0.9, 0.4, 0.5, np.nan, -0.3, 0.1])


def test_equals_kalman_and_rts_on_a_linear_model(x64):
    model = jf.Model(jf.Gaussian([0, 1], 2.0), catalog.constant_velocity(), jf.Sensor([1, 0], 0.3))
    steps = oracles.affine_steps(np.eye(2, k=1), np.diag([0, 1]), TIMES)
    full = oracles.kalman([0, 1], 2 * np.eye(2), steps, [1, 0], 0.3, YS)
    for verb, expected in ((jf.filter, full), (jf.smooth, full.smoothed)):
        result = verb(model, YS, TIMES, method=jf.EKF())
        assert oracles.standard_errors(result, expected).max() < 1e-9
        assert oracles.cov_error(result, expected) < 1e-9
        assert abs(result.log_likelihood - full.log_likelihood) < 1e-9
    paths = jf.sample_paths(jax.random.key(0), model, YS, TIMES, count=20_000, method=jf.EKF())
    np.testing.assert_allclose(paths.mean(0), full.smoothed.mean, atol=0.02)


def textbook_pendulum(gravity):
    def slopes(t, v):
        D, P = np.array([[0, 1], [-gravity * np.cos(v[0]), 0]]), v[2:].reshape(2, 2)
        return [v[1], -gravity * np.sin(v[0]), *(D @ P + P @ D.T + np.diag([0, 0.1])).ravel()]

    m, P, pairs, total = np.array([1.0, 0.0]), 0.1 * np.eye(2), [], 0.0
    for gap, y in zip(np.diff(TIMES, prepend=0), YS, strict=True):
        v = solve_ivp(slopes, (0, gap), [*m, *P.ravel()], rtol=1e-12, atol=1e-12).y[:, -1]
        m, P = v[:2], v[2:].reshape(2, 2)
        if not np.isnan(y):
            h, r = np.array([np.cos(m[0]), 0]), y - np.sin(m[0])
            S = h @ P @ h + 0.1
            m, P = m + P @ h * r / S, P - np.outer(P @ h, P @ h) / S
            total -= (r * r / S + np.log(2 * np.pi * S)) / 2
        pairs.append((m, P))
    return oracles.moments(pairs, log_likelihood=total)


def pendulum(gravity=9.81, substeps=None):
    sensor = jf.Sensor(lambda x: jnp.sin(x[0]), 0.1)
    return jf.Model(jf.Gaussian([1, 0], 0.1), catalog.pendulum(gravity, 0.1, 0, substeps), sensor)


def test_default_substeps_suffice():
    result = jf.filter(pendulum(), YS, TIMES, method=jf.EKF())
    assert oracles.standard_errors(result, textbook_pendulum(9.81)).max() < 1e-3
    assert oracles.cov_error(result, textbook_pendulum(9.81)) < 1e-3


@pytest.mark.slow
def test_order_and_gradient(x64):
    results = [jf.filter(pendulum(substeps=k), YS, TIMES, method=jf.EKF()) for k in (32, 64)]
    coarse, fine = (oracles.cov_error(result, textbook_pendulum(9.81)) for result in results)
    assert np.log2(coarse / fine) > 3.5
    slope = jax.grad(lambda g: jf.log_likelihood(pendulum(g), YS, TIMES, method=jf.EKF()))(9.81)
    high, low = (textbook_pendulum(g).log_likelihood for g in (9.811, 9.809))
    assert slope == pytest.approx((high - low) / 0.002, rel=1e-3)


def test_too_few_substeps_are_flagged():
    with pytest.warns(jf.AccuracyWarning, match="LONG_STEP"):
        jf.filter(pendulum(substeps=2), YS, TIMES, method=jf.EKF())


def test_angles_wrap_in_discrete_time():
    dynamics = jf.Discrete(lambda x: x + 0.1 * jnp.sin(x), 0.5)
    model = jf.Model(jf.Gaussian(3.0, 1.0), dynamics, jf.Sensor(1.0, 1.0, angles=0))
    result = jf.filter(model, [-3.0], [1], t0=0, method=jf.EKF())
    m, P = 3 + 0.1 * np.sin(3), (1 + 0.1 * np.cos(3)) ** 2 + 0.5
    assert result.mean[0, 0] == pytest.approx(m + P / (P + 1) * (2 * np.pi - 3 - m), 1e-6)


@pytest.mark.parametrize("h", [[[1.0, 0.0]], lambda x: x[0]])
def test_increments_of_a_falling_body(x64, h):
    joint = np.array([[0, 1, 0], [0, 0, 0], [1, 0, 0]])
    steps = oracles.affine_steps(joint, np.diag([0, 1, 1]), np.arange(1, 7) / 10, 0, [0, 9.81, 0])
    steps = [(A * [1, 1, 0], b, Q) for A, b, Q in steps]
    expected = oracles.kalman(np.zeros(3), np.diag([1, 1, 0]), steps, [0, 0, 1], 0.0, YS)
    body = catalog.falling_body()
    model = jf.Model(body.prior, body.dynamics, jf.Increments(h, 1.0))
    result = jf.filter(model, YS, np.arange(1, 7) / 10, t0=0, method=jf.EKF())
    np.testing.assert_allclose(
        result.mean, expected.mean[:, :2], atol=1e-5 if callable(h) else 1e-9
    )


@pytest.mark.parametrize("method", [jf.EKF(), jf.UKF()], ids=repr)
def test_refusals(method):
    dynamics = jf.Markov(lambda z, x: -((z - x) ** 2).sum())
    model = jf.Model(jf.Gaussian(0.0, 1.0), dynamics, jf.Sensor(1.0, 1.0))
    with pytest.raises(
        ValueError, match=rf"{type(method).__name__} to linearise\. Use MovingGrid.*Grid"
    ):
        jf.filter(model, [1.0], method=method)
    with pytest.raises(ValueError, match=r"`models\[0\]\.\w+` is"):
        jf.filter(jf.Switching([model], [[1.0]]), [1.0], method=method)
