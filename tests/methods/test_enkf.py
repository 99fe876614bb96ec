"""The ensemble filter against the Kalman filter of its own ensemble, and on Lorenz's 1996 model."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf

KEY = jax.random.key(0)


@pytest.mark.parametrize("n", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_with_no_process_noise_it_is_the_kalman_filter_of_its_first_ensemble(n):
    rng = np.random.default_rng(0)
    A, H = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(2, n))
    R, ys = np.array([[0.5, 0.3], [0.3, 0.8]]), rng.normal(size=(6, 2))
    ys[2], ys[4, 0] = np.nan, np.nan
    model = jf.Model(jf.Gaussian(np.zeros(n), 1.0), jf.Discrete(A, 0.0), jf.Sensor(H, R))
    method = jf.EnKF(8, KEY)
    first = jf.filter(model, np.full((6, 2), np.nan), method=method)
    steps = [(np.eye(n), 0, 0)] + [(A, 0, 0)] * 5
    exact = oracles.kalman(first.mean[0], np.asarray(first.cov[0], float), steps, H, R, ys)
    result = jf.filter(model, ys, method=method)
    assert oracles.standard_errors(result, exact).max() < 1e-4
    assert oracles.cov_error(result, exact) < 1e-4
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-4)
    # With no noise, the smoothed states are the last one moved back.
    back = [np.linalg.matrix_power(A, k - 5) @ exact.mean[-1] for k in range(6)]
    np.testing.assert_allclose(jf.smooth(model, ys, method=method).mean, back, atol=0.01)


@pytest.mark.slow
def test_angles_wrap():
    ys = (3.0 + 0.3 * np.arange(6) + np.pi) % (2 * np.pi) - np.pi
    sensor = jf.Sensor(1.0, 0.05, angles=0)
    model = jf.Model(jf.Gaussian(3.0, 0.1), jf.Discrete(1.0, 0.02, 0.3), sensor, angles=0)
    result = jf.smooth(model, ys, method=jf.EnKF(2000, KEY))
    np.testing.assert_allclose(result.mean[:, 0], ys, atol=0.02)


def lorenz96(x, xp=jnp):
    def slope(x):
        return 0.05 * ((xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + 8)

    a = slope(x)
    b = slope(x + a / 2)
    c = slope(x + b / 2)
    return x + (a + 2 * b + 2 * c + slope(x + c)) / 6


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxfilter.AccuracyWarning")
def test_localisation_holds_a_track_that_a_small_ensemble_loses():
    n, rng = 60, np.random.default_rng(0)
    xs = [8 + rng.normal(size=n)]
    for _ in range(299):
        xs.append(lorenz96(xs[-1], np))
    ys = xs + rng.normal(size=(300, n))
    model = jf.Model(jf.Gaussian(np.full(n, 8.0), 1.0), jf.Discrete(lorenz96, 0), jf.Sensor(1.0, 1))
    apart = np.abs((np.arange(n)[:, None] - np.arange(n) + n // 2) % n - n // 2)

    def score(verb, taper):
        result = verb(model, ys, method=jf.EnKF(12, KEY, inflation=1.04, localisation=taper))
        return np.sqrt(np.mean((result.mean - np.array(xs))[100:] ** 2)), bool(result.ok)

    local, whole = (score(jf.filter, np.exp(-((apart / width) ** 2))) for width in (6, np.inf))
    assert local[0] < 0.3 and local[1]
    assert whole[0] > 1 and not whole[1]
    assert score(jf.smooth, np.exp(-((apart / 6) ** 2)))[0] < 0.8 * local[0]


def test_a_result_of_few_members_holds_no_covariances():
    model = jf.Model(jf.Gaussian(np.zeros(50), 1.0), jf.Discrete(0.9, 0.1), jf.Sensor(1.0, 1.0))
    run = lambda ys: jf.filter(model, ys, method=jf.EnKF(5, KEY))  # noqa: E731
    result = jax.eval_shape(run, np.zeros((200, 50)))
    assert sum(leaf.size for leaf in jax.tree.leaves(result)) < 200 * 50 * 7


LEVEL = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, 1.0), jf.Sensor(1.0, 1.0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"members": 1}, "`members` must be at least 2"),
        ({"inflation": 0}, "`inflation`"),
        ({"localisation": [[2.0]]}, "`localisation` must lie between"),
        ({"localisation": np.ones((2, 1))}, r"`localisation` has shape \(2, 1\). Make it \(1, 1\)"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        jf.filter(LEVEL, [0.0], method=jf.EnKF(**{"members": 4, "key": KEY} | options))
