"""Several sensors in one model, streams with their own clocks, and dynamics that take dt."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxfilter as jf
from jaxfilter import Rotation

KEY, NAN = jax.random.key(0), np.nan
PRIOR, DYNAMICS = jf.Gaussian([1.0, 0.5], 0.5), jf.Discrete([[0.9, 0.2], [0.0, 0.8]], 0.1)
BLOCK = np.array([[0.3, 0.1], [0.1, 0.2]])
PLACES = np.array([[1.2, 0.4], [NAN, NAN], [0.8, NAN], [NAN, NAN], [0.5, 0.1]])
ANGLES = np.array([0.3, 0.5, NAN, NAN, 0.2 - 2 * np.pi])


def bearing(x):
    return jnp.arctan2(x[1], 2 + x[0])


def gaussian_twins():
    sensors = {"place": jf.Sensor(1.0, BLOCK), "bearing": jf.Sensor(bearing, 0.04, angles=0)}
    cov = np.pad(BLOCK, (0, 1)) + np.diag([0, 0, 0.04])
    packed = jf.Sensor(lambda x: jnp.append(x, bearing(x)), cov, angles=2)
    return jf.Model(PRIOR, DYNAMICS, sensors), jf.Model(PRIOR, DYNAMICS, packed)


@pytest.mark.parametrize(
    "method",
    [
        jf.EKF(),
        *(
            pytest.param(method, marks=pytest.mark.scheduled)
            for method in (None, jf.UKF(), jf.Particles(2000, KEY), jf.Grid(-4.0, 5.0, 64))
        ),
    ],
    ids=repr,
)
def test_gaussian_sensors_are_their_packed_twin(method):
    several, packed = gaussian_twins()
    found = jf.smooth(several, {"place": PLACES, "bearing": ANGLES}, method=method)
    wanted = jf.smooth(packed, np.c_[PLACES, ANGLES], method=method)
    assert_allclose(found.mean, wanted.mean, atol=1e-4)
    assert_allclose(found.log_likelihoods, wanted.log_likelihoods, atol=1e-4)


def test_linear_sensors_get_the_exact_method_and_step_may_leave_a_key_out():
    sensors = {"b": jf.Sensor(lambda x: x[1], lambda t: 0.1 + t), "a": jf.Sensor(1.0, BLOCK)}
    model, ys = jf.Model(PRIOR, DYNAMICS, sensors), {"a": PLACES, "b": ANGLES}
    whole, state = jf.filter(model, ys, method=jf.Direct()), jf.init(model, method=jf.Direct())
    for k in range(5):
        row = {name: rows[k] for name, rows in ys.items() if np.isfinite(rows[k]).any()}
        state = jf.step(model, state, row, float(k))
    assert_allclose(state.mean, whole.mean[-1], 1e-5)
    assert_allclose(state.log_likelihood, whole.log_likelihood, 1e-5)
    matrices = jf.Model(PRIOR, DYNAMICS, {"a": sensors["a"], "b": jf.Sensor([0.0, 1.0], 0.1)})
    assert isinstance(jf.init(matrices).method, jf.Direct)


def mixed(rate=2.0):
    counts = jf.Likelihood(
        lambda y, x: stats.poisson.logpmf(y, rate * jnp.exp(x[0])).sum(),
        lambda key, x: jax.random.poisson(key, rate * jnp.exp(x[0]), (2,)),
    )
    sensors = {
        "counts": counts,
        "gauge": jf.Sensor(lambda x, t, u: x[0] * u, 0.2, dof=3),
        "radar": jf.Clutter(jf.Sensor(1.0, 0.1), 0.5, -6.0, 6.0, detection=0.8, slots=4),
    }
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.8, 0.3), sensors)


MIXED = {
    "counts": np.array([[3, 1], [NAN, NAN], [6, 4], [NAN, NAN]]),
    "gauge": np.array([NAN, 0.7, 5.0, NAN]),
    "radar": np.array([[-np.inf] * 4, [0.5, -3.0, NAN, NAN], [-np.inf] * 4, [NAN] * 4]),
}
GAINS = np.array([NAN, 1.0, 2.0, NAN])


def mixed_on_a_grid(rate=2.0):
    from scipy import stats

    x, means, total = np.linspace(-6, 6, 1201), [], 0.0
    mass = stats.norm.pdf(x) * 0.01
    for k in range(4):
        mass = stats.norm.pdf(x[:, None], 0.8 * x, 0.3**0.5) @ mass * 0.01 if k else mass
        counts, gauge, scan = (MIXED[name][k] for name in ("counts", "gauge", "radar"))
        if np.isfinite(counts).all():
            mass = mass * stats.poisson.pmf(counts[:, None], rate * np.exp(x)).prod(0)
        if np.isfinite(gauge):
            mass = mass * stats.t.pdf(gauge, 3, x * GAINS[k], 0.2**0.5)
        if not np.isinf(scan).any():
            returns, density = scan[np.isfinite(scan)], 0.5 / 12
            found = stats.norm.pdf(returns[:, None], x, 0.1**0.5).sum(0) / density
            mass = mass * np.exp(-0.5) * density ** len(returns) * (0.2 + 0.8 * found)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        means.append(mass @ x)
    return np.array(means), total


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(jf.Grid(-6.0, 6.0, 256), marks=pytest.mark.slow),
        pytest.param(None, marks=pytest.mark.scheduled),
        pytest.param(jf.GaussianSum(), marks=pytest.mark.scheduled),
        pytest.param(jf.Particles(50_000, KEY), marks=pytest.mark.scheduled),
    ],
    ids=repr,
)
def test_sensors_of_every_kind_match_a_dense_grid_with_their_gradient(method):
    def run(rate):
        result = jf.filter(mixed(rate), MIXED, inputs=GAINS, method=method)
        return result.log_likelihood, result

    (slope, result), (means, total) = jax.grad(run, has_aux=True)(2.0), mixed_on_a_grid()
    assert result.ok
    assert_allclose(result.mean[:, 0], means, atol=0.015)
    assert_allclose(result.log_likelihood, total, atol=0.03)
    assert_allclose(slope, (mixed_on_a_grid(2.01)[1] - total) / 0.01, atol=0.03)


@pytest.mark.scheduled
def test_predict_checks_each_sensor_apart():
    def model(cov):
        counts = mixed().observation["counts"]
        sensors = {"a": jf.Sensor(1.0, 0.2, dof=6), "b": jf.Sensor(1.0, cov), "counts": counts}
        return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.8, 0.3), sensors)

    _, ys = jf.simulate(KEY, model(9.0), np.arange(150))
    assert ys["a"].shape == (150,) and ys["counts"].shape == (150, 2)
    assert jnp.issubdtype(ys["counts"].dtype, jnp.integer)
    prediction = jf.predict(model(3.0), ys, method=jf.Grid(-9.0, 9.0, 256))
    prediction = pickle.loads(pickle.dumps(prediction["b"])), prediction
    assert "does not fit" in repr(prediction[0]) and "passes" in repr(prediction[1]["counts"])
    assert prediction[1].residual["counts"].shape == (150, 2) and "b: Pred" in repr(prediction[1])


@pytest.mark.slow
def test_a_rotation_is_one_of_several_sensors_and_fit_takes_them():
    def build(log_noise):
        sensors = {
            "camera": jf.Sensor(lambda x: x["q"], jnp.exp(log_noise)),
            "level": jf.Sensor(lambda x: x["z"], 0.1),
        }
        prior = jf.Gaussian({"q": Rotation.identity(), "z": 0.0}, 0.0)
        return jf.Model(prior, jf.Discrete(1.0, {"q": 0.0, "z": 0.1}), sensors)

    _, ys = jf.simulate(KEY, build(-4.0), np.arange(40))
    found = jf.fit(build, -3.0, ys, method=jf.EKF(), progress=False, stderr=False)
    assert_allclose(np.exp(found.params), (ys["camera"].as_rotvec() ** 2).mean(), 0.01)


@pytest.mark.parametrize(
    ("ys", "message"),
    [
        ({"place": PLACES}, "lacks the key 'bearing'"),
        ({"place": PLACES, "bearing": ANGLES, "baro": ANGLES}, "unknown key 'baro'"),
        ({"place": PLACES, "bearing": ANGLES[:3]}, "different numbers of rows"),
        ({"place": ANGLES, "bearing": ANGLES}, r"ys\['place'\]` has rows of shape"),
        (np.c_[PLACES, ANGLES], "must be a dict with the keys"),
    ],
)
def test_rows_that_do_not_fit_the_sensors_are_named(ys, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jf.filter(gaussian_twins()[0], ys, method=jf.EKF())


def test_align_merges_times_and_holds_each_input_over_the_interval_before_it():
    turns = Rotation.from_rotvec([[0, 0, 0.2], [0, 0, 0.1]])
    streams = {
        "fix": ([0.25, 3 * 0.1, 0.25], [[1, 2], [5, 6], [3, 4]]),
        "view": ([0.5, 0.1], turns),
    }
    ys, times, inputs = jf.align(streams, (np.arange(1, 5) / 10, {"rate": np.arange(1, 5)}))
    assert_allclose(times, [0.1, 0.2, 0.25, 0.25, 0.3, 0.4, 0.5])
    assert_array_equal(ys["fix"][:, 0], [NAN, NAN, 1, 3, 5, NAN, NAN])
    assert_allclose(ys["view"].as_rotvec()[:, 2], [0.1, *[NAN] * 5, 0.2])
    assert_array_equal(inputs["rate"], [1, 2, 3, 3, 3, 4, 4])


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("column", ["push", 1])
def test_a_frame_of_inputs_is_read_by_name_or_position_after_align(library, column):
    frame = pytest.importorskip(library).DataFrame({"unused": [7.0, 8, 9], "push": [4.0, 1, 2]})
    ys, times, inputs = jf.align({"fix": ([0.0, 1.5], [0.0, 0.0])}, ([3.0, 1.0, 2.0], frame))
    dynamics = jf.Discrete(lambda x, t, u, dt: x + dt * u[column], 1e-6)
    model = jf.Model(jf.Gaussian(0.0, 1e-6), dynamics, {"fix": jf.Sensor(1.0, 1e6)})
    result = jf.filter(model, ys, times, inputs=inputs, method=jf.EKF())
    np.testing.assert_allclose(result.mean[:, 0], [0, 1, 2, 3, 7], atol=1e-4)


def test_align_takes_pandas_and_dates_and_refuses_a_mix():
    dates = pd.to_datetime(["2026-01-01 00:00:02", "2026-01-01 00:00:00"], utc=True)
    streams = {"a": pd.Series([1.0, 2.0], dates), "b": (["2026-01-01T00:00:01Z"], [7.0])}
    ys, times, inputs = jf.align(streams, missing={"b": -np.inf})
    assert inputs is None and (np.diff(times) == np.timedelta64(1, "s")).all()
    assert_array_equal([ys["a"], ys["b"]], [[2, NAN, 1], [-np.inf, 7, -np.inf]])
    with pytest.raises(TypeError, match="all be dates"):
        jf.align(streams | {"c": ([0.0], [1.0])})
    with pytest.raises(ValueError, match=r"streams\['c'\]` has 2 times and 1 rows"):
        jf.align({"c": ([0.0, 1.0], [1.0])})


TIMES = np.array([0.0, 0.4, 0.4, 1.5, 1.6])


def decay(x, t, u, dt):
    return jnp.exp(-dt) * x


def variance(t, u, dt):
    return -0.5 * jnp.expm1(-2 * dt)


def draw(key, x, t, u, dt):
    return decay(x, t, u, dt) + variance(t, u, dt) ** 0.5 * jax.random.normal(key)


@pytest.mark.parametrize(
    ("dynamics", "method", "tolerance"),
    [
        (jf.Discrete(decay, variance), jf.EKF(), 1e-5),
        *(
            pytest.param(*case, marks=pytest.mark.scheduled)
            for case in [
                (jf.Discrete(decay, variance), jf.Direct(), 1e-5),
                (jf.Discrete(decay, variance), None, 1e-3),
                (jf.Discrete(decay, variance), jf.Grid(-5.0, 5.0, 200), 1e-3),
                (
                    jf.NonAdditive(lambda x, w, t, u, dt: decay(x, t, u, dt) + w, variance),
                    None,
                    1e-2,
                ),
                (jf.Markov(sample=draw), jf.Particles(50_000, KEY), 0.02),
            ]
        ),
    ],
)
def test_dynamics_that_take_dt_match_the_diffusion_that_they_discretise(
    dynamics, method, tolerance
):
    prior, sensor, ys = jf.Gaussian(1.0, 0.3), jf.Sensor(1.0, 0.4), [0.9, 0.2, 0.6, NAN, -0.4]
    found = jf.smooth(jf.Model(prior, dynamics, sensor), ys, TIMES, method=method)
    wanted = jf.smooth(jf.Model(prior, jf.Affine(-1.0, 1.0), sensor), ys, TIMES, method=jf.EKF())
    assert_allclose(found.mean, wanted.mean, atol=tolerance)
    assert_allclose(found.log_likelihood, wanted.log_likelihood, atol=tolerance)


def test_a_fix_between_two_inputs_does_not_repeat_the_displacement():
    dynamics = jf.Discrete(lambda x, t, u, dt: x + u * dt, 0.0)
    model = jf.Model(jf.Gaussian(0.0, 0.0), dynamics, {"fix": jf.Sensor(1.0, 1.0)})
    ys, times, inputs = jf.align({"fix": ([1.25], [0.0])}, ([0.0, 1.0, 2.0], [9.0, 1.0, 4.0]))
    assert_allclose(jf.simulate(KEY, model, times, inputs=inputs)[0][:, 0], [0, 1, 2, 5])
    state = jf.init(model, method=jf.EKF())
    for t, fix, u in zip(times, ys["fix"], inputs, strict=True):
        state = jf.step(model, state, {"fix": fix}, t, u)
    assert_allclose(state.mean, 5)


def test_dt_in_the_place_of_the_time_warns():
    with pytest.warns(UserWarning, match=r"take all of \(x, t, u, dt\)"):
        jf.Discrete(lambda x, dt: x * dt, 1.0)
