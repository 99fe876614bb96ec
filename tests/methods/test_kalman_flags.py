"""EKF and UKF are right or flagged: lost track, large magnitudes, and JAX's own checks."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf

EKF, UKF = jf.EKF(), jf.UKF()
both = pytest.mark.parametrize("method", [EKF, UKF], ids=repr)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxfilter.AccuracyWarning")


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def level():
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, 0.01), jf.Sensor(1.0, 1.0))


def test_a_run_of_large_innovations_is_flagged_alike_by_step_and_filter():
    ys = noise(60) * np.where(abs(np.arange(60) - 20) < 10, 4, 1)
    status = np.asarray(jf.filter(level(), ys, method=EKF).status)
    assert not status[:11].any() and status[29] == jf.Status.INCONSISTENT and not status[-1]
    state = jf.init(level(), method=EKF)
    for t, y in enumerate(ys):
        state = jf.step(level(), state, y, t)
        assert state.status == status[: t + 1].max()
    assert jf.filter(level(), np.r_[np.zeros(30), 5, np.zeros(29)], method=EKF).ok


@slow
def test_an_ekf_that_has_lost_the_growth_model_is_flagged():
    f, x, ys = lambda x, t: x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t), 0.0, []
    for t, (e, v) in enumerate(noise(100, 2)):
        ys.append(x**2 / 20 + v)
        x = float(f(x, t + 1)) + 10**0.5 * e
    model = jf.Model(jf.Gaussian(0.0, 5.0), jf.Discrete(f, 10.0), jf.Sensor(lambda x: x**2 / 20, 1))
    with pytest.warns(jf.AccuracyWarning, match="INCONSISTENT"):
        jf.filter(model, ys, method=EKF)


@slow
@pytest.mark.parametrize(("runs", "steps"), [(10_000, 10), (300, 10_000)])
def test_few_records_of_the_model_itself_are_flagged(runs, steps):
    e, v = noise(2, runs, steps)
    ys = np.cumsum(e * np.r_[1, [0.1] * (steps - 1)], 1) + v
    ok = jax.jit(jax.vmap(lambda y: jf.filter(level(), y, method=EKF).ok))(ys)
    assert np.mean(ok) > 0.99


A, Q, P = np.array([[1, 0.01], [0, 1]]), np.diag([0, 1e-4]), np.diag([25, 1.0])


def on_a_map(transition, method, east=5e5):
    """Predictions at 100 Hz move a walker by less than the spacing of float32."""
    ys = east + 0.014 * np.arange(3000) + 5 * noise(3000)
    ys[np.arange(3000) % 100 > 0] = np.nan
    model = jf.Model(jf.Gaussian([east, 1.4], P), jf.Discrete(transition, Q), jf.Sensor([1, 0], 25))
    result = jf.smooth(model, ys, t0=-1, method=method)
    expected = oracles.kalman([east, 1.4], P, [(A, 0, Q)] * 3000, [1, 0], 25, ys).smoothed
    return result, oracles.standard_errors(result, expected).max()


@pytest.mark.parametrize(
    ("transition", "method"), [(A, UKF), pytest.param(lambda x: A @ x, EKF, marks=slow)]
)
def test_map_coordinates(transition, method):
    result, error = on_a_map(transition, method)
    assert error < 0.03
    assert not (result.status & ~jf.Status.PRECISION).any()
    assert on_a_map(transition, method, 2e5)[0].ok


@slow
def test_sigma_points_that_a_function_rounds_are_flagged():
    transition = lambda x: A @ x  # noqa: E731
    for east in (0, 1e3, 1e4, 1e5, 5e5):
        result, error = on_a_map(transition, UKF, east)
        assert error < 0.05 if result.ok else east > 1e3
        assert result.ok or (result.status & jf.Status.PRECISION).any()


@slow
@both
def test_a_large_constant_in_h_is_flagged(method):
    sensor = jf.Sensor(lambda x: x + 2.2e7, 9.0)
    for variance in (100.0, 0.01):
        model = jf.Model(jf.Gaussian(0.0, variance), jf.Discrete(1.0, 0.01), sensor)
        assert (
            jf.filter(model, 2.2e7 + 3 * noise(50), method=method).status[-1] == jf.Status.PRECISION
        )


@slow
@both
def test_a_constant_in_the_state_gathers_no_rounding(method):
    model = jf.Model(jf.Gaussian(10.0, 1.0), jf.Discrete(lambda x: x, 0), jf.Sensor(lambda x: x, 1))
    ys = 10 + noise(20_000)
    result = jf.filter(model, ys, method=method)
    assert result.ok
    assert result.mean[-1, 0] == pytest.approx((10 + ys.sum()) / 20_001, abs=1e-5)


@slow
@both
def test_smoothing_from_a_wide_prior(method):
    F, G, ys = np.array([[1.0, 1], [0, 1]]), np.diag([1e-2, 1e-4]), np.arange(30) + 0.1 * noise(30)
    dynamics, sensor = jf.Discrete(lambda x: F @ x, G), jf.Sensor(lambda x: x[0], 0.01)
    result = jf.smooth(jf.Model(jf.Gaussian([0, 0], 1e6), dynamics, sensor), ys, method=method)
    # The whole path at once, by least squares.
    moves = np.kron(np.eye(29, 30, 1), np.eye(2)) - np.kron(np.eye(29, 30), F)
    seen = np.kron(np.eye(30), [1, 0])
    precision = moves.T * np.tile([1e2, 1e4], 29) @ moves + 100 * seen.T @ seen
    cov = np.linalg.inv(precision + np.diag(np.r_[1e-6, 1e-6, np.zeros(58)]))
    deviations = np.sqrt(np.diag(cov))
    assert result.ok
    assert np.abs((np.ravel(result.mean) - 100 * cov @ seen.T @ ys) / deviations).max() < 0.01
    np.testing.assert_allclose(np.einsum("tii->ti", result.cov).ravel(), deviations**2, rtol=0.01)


@slow
def test_under_the_checks_of_jax():
    prior, sensor = jf.Gaussian([0.3, 0.0], [1.0, 0]), jf.Sensor(lambda x: jnp.sin(x[0]), 0.5)
    models = [
        jf.Model(prior, dynamics, sensor, angles=0)
        for dynamics in (jf.SDE(lambda x: -jnp.sin(x), 0.1), jf.Discrete(lambda x: x, 0.0))
    ]
    model = jf.Switching(models, [[0.5, 0.5], [0, 1]])
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(), jax.checking_leaks():
        assert jf.smooth(model, [0.1, 0.3, 0.2], method=UKF).ok
