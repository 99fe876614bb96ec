"""`strapdown` against a filter in NumPy, and `attitude` on simulated and real motion."""

import pickle

import datasets
import learn_attitude
import navigation
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfilter as jf

FIELD = np.array([0.0, 16.0, -41.0])


@pytest.mark.slow
def test_the_ekf_on_strapdown_matches_an_error_state_filter():
    _, ys, times, inputs = navigation.flight(0, loop=True)
    model = pickle.loads(pickle.dumps(jf.catalog.strapdown()))
    stated = navigation.navigator()
    model = jf.Model(stated.prior, model, stated.observation)
    result = jf.filter(model, ys, times, inputs=inputs, method=jf.EKF())
    quats, means, covs, log_likelihood = navigation.error_state_filter(ys["gnss"], times, inputs)
    wanted = dict(zip(result.mean, np.split(means, 5, 1), strict=True))
    errors = navigation.errors_of(result, wanted | {"attitude": jf.Rotation(quats)})
    deviations = np.sqrt(np.einsum("tii->ti", covs))
    assert abs(errors / deviations).max() < 2e-3
    assert abs((result.cov - covs) / deviations[:, None] / deviations[:, :, None]).max() < 2e-3
    assert_allclose(result.log_likelihood, log_likelihood, atol=2e-3)


@pytest.mark.scheduled
@pytest.mark.optimised
@pytest.mark.parametrize("loop", [False, True])
def test_from_a_uniform_heading_the_default_aligns_and_is_consistent(loop):
    """With a `loop`, the pitch goes through a whole turn."""
    aligned, squares = 0, []
    for seed, heading in enumerate(np.linspace(-np.pi, np.pi, 20, endpoint=False)):
        xs, ys, times, inputs = navigation.flight(seed, dt=0.1, heading=heading, loop=loop)
        result = jf.filter(navigation.navigator(100.0), ys, times, inputs=inputs)
        error = navigation.errors_of(result, xs)[-1]
        aligned += np.degrees(np.linalg.norm(error[3:6])) < 10
        squares.append(error @ np.linalg.solve(np.asarray(result.cov[-1], float), error))
    low, high = stats.chi2.interval(0.95, 15 * 20)
    assert aligned >= 19 and low < sum(squares) < high


def waved(rows=3000, dt=0.02, delay=0.02):
    """A sensor that is turned about on the spot, with a biased gyroscope and a late compass."""
    rng, times = np.random.default_rng(0), dt * np.arange(rows)

    def attitude(t):
        turns = np.clip(t - 5, 0, None)[:, None] * np.array([[0.5, 0.8, 1.1]])
        return jf.Rotation.from_euler("ZYX", 1.5 * (1 - np.cos(turns)) + np.array([[2, 0.3, 0]]))

    inputs = {
        "gyroscope": attitude(times).minus(attitude(times - dt)) / dt + 0.01,
        "accelerometer": attitude(times - dt / 2).inv().apply([0, 0, 9.81]),
        "magnetometer": attitude(times - delay).inv().apply(FIELD),
    }
    sizes = {"gyroscope": 0.002, "accelerometer": 0.05, "magnetometer": 0.5}
    inputs = {
        name: rows + sizes[name] * rng.normal(size=rows.shape) for name, rows in inputs.items()
    }
    return attitude(times), times, inputs


@pytest.mark.slow
def test_attitude_finds_the_bias_and_the_delay_and_ignores_a_magnet():
    truth, times, inputs = waved()
    inputs["magnetometer"][1500:2000] += np.array([[20.0, 0, 0]])
    inputs["magnetometer"][21::2] = np.nan
    model = jf.catalog.attitude(inputs["accelerometer"][:20], inputs["magnetometer"][:20], 0.02)
    ys = {"heading": 0 * inputs["magnetometer"][:, 0], "velocity": np.zeros((len(times), 2))}
    result = jf.filter(model, ys, times, inputs=inputs, method=jf.EKF())
    assert np.degrees((truth.inv() * result.mean["attitude"]).magnitude()[1000:]).max() < 1
    assert_allclose(result.state.mean["gyroscope_bias"], 0.01, atol=5e-4)
    assert_allclose(result.state.mean["magnetometer_delay"], 0.02, atol=2e-3)


@pytest.mark.scheduled
def test_attitude_without_a_magnetometer_keeps_the_tilt():
    truth, times, inputs = waved()
    del inputs["magnetometer"]
    model = jf.catalog.attitude(inputs["accelerometer"][0], None, 0.02)
    ys = {"velocity": np.zeros((len(times), 2))}
    found = jf.filter(model, ys, times, inputs=inputs, method=jf.EKF()).mean["attitude"]
    assert abs((found * truth.inv()).apply([0, 0, 1])[500:, :2]).max() < np.radians(0.5)


@pytest.mark.scheduled
@pytest.mark.optimised
@pytest.mark.parametrize(("verb", "vqf"), [(jf.filter, 1.61), (jf.smooth, 1.90)])
def test_attitude_beats_vqf_on_real_trials(verb, vqf):
    trials = map(learn_attitude.load, sorted(datasets.path("broad").glob("*.npz")))
    errors = [
        learn_attitude.error(t, learn_attitude.DT, learn_attitude.FIRST, {}, verb) for t in trials
    ]
    assert np.mean(errors) < vqf


def test_bad_constants_and_inputs_are_named():
    with pytest.raises(ValueError, match="`gyroscope_noise` must be one number of at least zero"):
        jf.catalog.strapdown(-1.0)
    with pytest.raises(ValueError, match="neither zero nor parallel"):
        jf.catalog.attitude([0, 0, 9.8], [0, 0, -40.0], 0.01)
    _, ys, times, inputs = navigation.flight(0, seconds=0.2)
    with pytest.raises(ValueError, match="whose 'accelerometer' has three columns"):
        jf.filter(
            navigation.navigator(),
            ys,
            times,
            inputs={"gyroscope": inputs["gyroscope"]},
            method=jf.EKF(),
        )
