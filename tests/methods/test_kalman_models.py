"""EKF and UKF under clutter, state-dependent noise and noise that is not added."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats

import jaxfilter as jf

A, Q = np.array([[1.0, 1], [0, 1]]), np.array([[1 / 3, 1 / 2], [1 / 2, 1]]) * 0.1
NAN = np.nan
SCANS = np.array(
    [[0.4, -6, NAN], [NAN] * 3, [3.1, 1.2, 9], [NAN, -8, NAN], [4.6, 3.0, NAN], [-np.inf] * 3]
)


def tracker(detection=0.8):
    scans = jf.Clutter(jf.Sensor([1.0, 0], 0.5), 2.0, -10, 10, detection, slots=3)
    return jf.Model(jf.Gaussian([0.0, 1.0], 1.0), jf.Discrete(A, Q), scans)


def pda(detection=0.8):
    """Bar-Shalom and Tse's filter, and the Rauch–Tung–Striebel recursion over its moments."""
    m, P, predicted, filtered, total = np.array([0.0, 1]), np.eye(2), [], [], 0.0
    for scan in SCANS:
        m, P = A @ m, A @ P @ A.T + Q
        predicted.append((m, P))
        e, S = scan[~np.isnan(scan)] - m[0], P[0, 0] + 0.5
        if np.isfinite(e).all():
            odds = np.r_[1 - detection, detection * stats.norm.pdf(e, 0, S**0.5) / 0.1]
            (miss, *b), K = odds / odds.sum(), P[0] / S
            m, P = m + K * (b @ e), P + np.outer(K, K) * (b @ e**2 - (b @ e) ** 2 - (1 - miss) * S)
            total += np.log(np.exp(-2) * 0.1 ** len(e) * odds.sum())
        filtered.append((m, P))
    smoothed = [filtered[-1]]
    for (m, P), (m1, P1) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        G, (ms, Ps) = P @ A.T @ np.linalg.inv(P1), smoothed[0]
        smoothed.insert(0, (m + G @ (ms - m1), P + G @ (Ps - P1) @ G.T))
    return oracles.moments(filtered, log_likelihood=total, smoothed=oracles.moments(smoothed))


def close(result, expected, tolerance=1e-4):
    means = oracles.standard_errors(result, expected).max()
    return max(means, oracles.cov_error(result, expected)) < tolerance


def test_under_clutter_it_is_the_pda_filter():
    result = jf.filter(tracker(), SCANS, t0=-1, method=jf.EKF())
    assert close(result, pda())
    assert result.log_likelihood == pytest.approx(pda().log_likelihood, abs=1e-4)


@pytest.mark.scheduled
@pytest.mark.parametrize("regimes", [1, 2])
def test_the_pda_filter_smooths_and_has_a_gradient(regimes):
    def run(detection):
        model = tracker(detection)
        model = model if regimes == 1 else jf.Switching([model] * 2, [[0.9, 0.1], [0.3, 0.7]])
        result = jf.smooth(model, SCANS, t0=-1, method=jf.UKF())
        return result.log_likelihood, result

    slope, result = jax.grad(run, has_aux=True)(0.8)
    assert close(result, pda().smoothed, 1e-3)
    change = pda(0.8001).log_likelihood - pda(0.7999).log_likelihood
    assert slope == pytest.approx(change / 2e-4, rel=1e-3)


YS = np.array([1.3, NAN, 2.4, 1.1])


def scalar_filter(process, sensor):
    """For x⁺ = 0.9 x and y = x, with variances that are functions of the mean and the variance."""
    m, P, pairs = 2.0, 0.3, []
    for y in YS:
        m, P = 0.9 * m, 0.81 * P + process(m, P)
        gain = 0 if np.isnan(y) else P / (P + sensor(m, P))
        m, P = m + gain * np.nan_to_num(y - m), P * (1 - gain)
        pairs.append(([m], [[P]]))
    return oracles.moments(pairs)


@pytest.mark.parametrize(("method", "spread"), [(jf.EKF(), 0), (jf.UKF(), 1)], ids=repr)
def test_noise_is_taken_at_the_mean_or_averaged(method, spread):
    grows = jf.StateDependent(lambda x: 0.1 * x**2)
    model = jf.Model(jf.Gaussian(2.0, 0.3), jf.Discrete(0.9, grows), jf.Sensor(1.0, grows))
    variance = lambda m, P: 0.1 * (m**2 + spread * P)  # noqa: E731
    assert close(jf.filter(model, YS, t0=-1, method=method), scalar_filter(variance, variance))


@pytest.mark.parametrize("method", [jf.EKF(), jf.UKF()], ids=repr)
def test_shocks_join_the_state(method):
    dynamics = jf.NonAdditive(lambda x, w: x * (0.9 + w[0]) + jnp.sum(w), [0.02, 0.1])
    model = jf.Model(jf.Gaussian(2.0, 0.3), dynamics, jf.Sensor(1.0, 0.5))
    expected = scalar_filter(lambda m, P: 0.02 * (m + 1) ** 2 + 0.1, lambda m, P: 0.5)
    assert close(jf.filter(model, YS, t0=-1, method=method), expected)
