"""Simulating and fitting models with angles and regimes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxfilter as jf
from jaxfilter.evaluation.scoring import Track, measure
from jaxfilter.gaussian.space import Space

KEY = jax.random.key(0)
RATES = np.array([[-1.0, 1.0], [0.5, -0.5]])


def turned(angle):
    return np.angle(np.exp(1j * np.asarray(angle, float)))


def test_a_phase_stays_on_the_circle_and_keeps_its_digits():
    model = jf.Model(jf.Gaussian(9.0, 0.0), jf.Affine(0.0, 1e-8, 3.0), jf.Sensor(jnp.sin, 1.0), 0)
    xs = np.asarray(jf.simulate(KEY, model, np.arange(20_000))[0][:, 0])
    assert np.abs(xs).max() < np.pi + 1e-6 and xs[0] == pytest.approx(9 - 2 * np.pi)
    assert turned(np.diff(xs) - 3).std() == pytest.approx(1e-4, rel=0.03)


def test_each_regime_moves_and_measures_in_its_own_way():
    models = [
        jf.Model(jf.Gaussian(5.0, 0.0), jf.Affine(0.0, 0.0, 1.0), jf.Sensor(1.0, 0.01)),
        jf.Model(
            jf.Gaussian(-5.0, 0.0),
            jf.Discrete(jnp.cos, 0.0),
            jf.Likelihood(lambda y, x: 0.0, lambda key, x: -x),
        ),
    ]
    times, model = np.cumsum(np.tile([0, 0.25, 1], 6000)), jf.Switching(models, rates=RATES)
    xs, ys, regimes = map(np.asarray, jf.simulate(KEY, model, times, return_regimes=True))
    x, gaps = xs[:, 0], np.diff(times)
    assert x[0] == [5, -5][regimes[0]] and ys.shape == xs.shape
    moved = np.where(regimes[1:] == 0, x[:-1] + gaps, np.cos(x[:-1]))
    np.testing.assert_allclose(x[1:], np.where(gaps > 0, moved, x[:-1]), atol=1e-5)
    np.testing.assert_array_equal(ys[regimes == 1], -xs[regimes == 1])
    assert (ys - xs)[regimes == 0].std() == pytest.approx(0.1, rel=0.03)
    for gap in (0, 0.25, 1):
        counts = np.zeros((2, 2))
        np.add.at(counts, (regimes[:-1][gaps == gap], regimes[1:][gaps == gap]), 1)
        np.testing.assert_allclose(
            counts / counts.sum(1)[:, None], linalg.expm(gap * RATES), atol=0.03
        )


@pytest.mark.slow
def test_increments_are_the_integrals_of_the_regime_that_acts():
    models = [
        jf.Model(jf.Gaussian(0.0, 0.0), jf.Affine(0.0, 0.0, speed), jf.Increments(h, 0.0))
        for speed, h in ((1.0, 1.0), (-1.0, lambda x: 2 * x))
    ]
    model = jf.Switching(models, [[0.0, 1.0], [1.0, 0.0]], probabilities=[0.0, 1.0])
    xs, ys, regimes = jf.simulate(KEY, model, [1.0, 2.0, 4.0], t0=0.0, return_regimes=True)
    np.testing.assert_array_equal(regimes, [0, 1, 0])
    np.testing.assert_allclose(np.c_[xs, ys], [[1, 0.5], [0, 1], [2, 2]], atol=1e-5)


def test_regimes_must_share_their_channels():
    parts = (jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, 1.0))
    models = [jf.Model(*parts, jf.Sensor(h, 1.0)) for h in (1.0, [[1.0], [2.0]])]
    with pytest.raises(ValueError, match="same channels"):
        jf.simulate(KEY, jf.Switching(models, np.eye(2)), [0.0, 1.0])


def test_errors_are_scored_the_short_way_round():
    xs = jnp.array([[3.1, 3.1]])
    track, other = (Track(x, jnp.eye(2)[None], jnp.array(True)) for x in (-xs, xs))
    numbers = jax.jit(lambda: measure(xs, track, other, 2.0, Space((0,)))[0])()
    squares = (2 * np.pi - 6.2) ** 2 + 6.2**2
    wanted = {"mse": squares, "nees": squares, "coverage": 0.5, "distance": squares / 2}
    assert {name: numbers[name].item() for name in wanted} == pytest.approx(wanted, rel=1e-5)


def test_a_changed_global_is_seen():
    settings = {"step": 1.0}
    dynamics = jf.Discrete(lambda x: x + settings["step"], 0.0)
    model = jf.Model(jf.Gaussian(0.0, 0.0), dynamics, jf.Sensor(1.0, 1.0))
    for settings["step"] in (1.0, 2.0):
        assert jf.simulate(KEY, model, [0, 1])[0][1, 0] == settings["step"]


def spinning(params):
    """A phase that turns one way or the other, and stays in each with one probability."""
    sensor, stay = jf.Sensor(1.0, 0.01, angles=0), jax.nn.sigmoid(params["logit"])
    models = [
        jf.Model(jf.Gaussian(0.0, 0.1), jf.Discrete(1.0, 0.01, sign * params["rate"]), sensor, 0)
        for sign in (1, -1)
    ]
    return jf.Switching(models, [[stay, 1 - stay], [1 - stay, stay]])


@pytest.mark.slow
def test_a_batch_is_fitted_under_jaxs_own_checks():
    truth, times = spinning({"logit": 2.0, "rate": 1.0}), np.arange(200)
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.checking_leaks():
        runs = [jf.simulate(k, truth, times, return_regimes=True) for k in jax.random.split(KEY)]
        _, ys, regimes = map(np.array, zip(*runs, strict=True))
        fit = jf.fit(spinning, {"logit": 0.0, "rate": 0.8}, ys, method=jf.EKF(), progress=False)
    # The regimes are plain to see, so the estimate is the share of steps that stayed.
    stayed = (np.diff(regimes[:, 1:]) == 0).mean()
    assert fit.converged and jax.nn.sigmoid(fit.params["logit"]) == pytest.approx(stayed, abs=2e-3)
    assert abs(fit.params["rate"] - 1) < 3 * fit.stderr["rate"] < 0.02
