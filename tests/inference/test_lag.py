"""`init(lag=)`: late measurements, `smooth_lag`, and `posterior`."""

import datetime
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from watching import compilations

import jaxfilter as jf

LAG, T0, KEY = 3, 1.7e9, jax.random.key(0)
TIMES = T0 + np.cumsum([0.5, 0.5, 0.25, 0.0, 0.5, 1.5, 0.5, 0.5, 0.01, 1.0])
YS = np.array([0.3, -0.2, 0.1, 0.6, np.nan, 1.0, 0.4, -0.5, 0.0, 0.7])
ARRIVALS = [1, 0, 2, 3, 5, 6, 7, 4, 9, 8]  # row 4 is late by three
MODEL = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(-0.4, 1.0, 0.2), jf.Sensor(1.0, 0.5))
slow, scheduled = pytest.mark.slow, pytest.mark.scheduled


def kalman(rows):
    rows = sorted(rows)
    steps = oracles.affine_steps(-0.4, 1, TIMES[rows], T0, 0.2)
    return oracles.kalman(0, 1, steps, 1, 0.5, YS[rows])


def fed(state, rows, model=MODEL):
    for k in rows:
        state = jf.step(model, state, YS[k], TIMES[k])
    return state


def moments(law):
    mean = law.expect(lambda x: x)
    return mean[0], law.expect(lambda x: (x - mean) ** 2)[0]


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        pytest.param(jf.Direct(), 1e-5, id="Direct"),
        pytest.param(jf.EKF(), 1e-5, id="EKF", marks=slow),
        pytest.param(jf.Direct(parallel=True), 1e-5, id="parallel", marks=scheduled),
        pytest.param(jf.UKF(), 1e-5, id="UKF", marks=scheduled),
        pytest.param(jf.Grid(-7, 8, 256), 1e-4, id="Grid", marks=scheduled),
        pytest.param(jf.MovingGrid(128), 1e-4, id="MovingGrid", marks=scheduled),
        pytest.param(jf.GaussianSum(8), 1e-4, id="GaussianSum", marks=scheduled),
        pytest.param(jf.Particles(20_000, KEY), 0.04, id="Particles", marks=scheduled),
        pytest.param(jf.EnKF(20_000, KEY), 0.04, id="EnKF", marks=scheduled),
    ],
)
def test_shuffled_rows_give_the_sorted_records_answers(method, tolerance):
    state = jf.init(MODEL, method=method, t0=T0, lag=LAG)
    assert jf.smooth_lag(MODEL, state).mean.shape == (0, 1)
    assert moments(jf.posterior(MODEL, state))[1] == pytest.approx(1, abs=tolerance)
    for count, k in enumerate(ARRIVALS, 1):
        state, exact = fed(state, [k]), kalman(ARRIVALS[:count])
        smoothed, law = jf.smooth_lag(MODEL, state), jf.posterior(MODEL, state)
        assert state.ok and smoothed.ok and state.steps == count
        for found, wanted in [
            (state.mean, exact.mean[-1]),
            (moments(law), [exact.mean[-1, 0], exact.cov[-1, 0, 0]]),
            (state.log_likelihood, exact.log_likelihood),
            (smoothed.mean, exact.smoothed.mean[-LAG:]),
            (smoothed.cov, exact.smoothed.cov[-LAG:]),
            (smoothed.log_likelihoods, exact.log_likelihoods[-LAG:]),
        ]:
            np.testing.assert_allclose(found, wanted, atol=tolerance)
    # A random method draws the same numbers for a row whenever it arrives.
    in_order = fed(jf.init(MODEL, method=method, t0=T0, lag=LAG), range(10))
    np.testing.assert_allclose(state.mean, in_order.mean, atol=1e-5)


@pytest.mark.parametrize("lag", [0, LAG])
def test_a_row_that_is_too_late_is_refused_or_flagged(lag):
    state = jf.init(MODEL, lag=lag)
    for t in range(1, 6):
        state = jf.step(MODEL, state, 0.3, t)
    with pytest.raises(ValueError, match="lag="):
        jf.step(MODEL, state, 0.0, 4.9 - lag)
    step = jax.jit(lambda state, t: jf.step(MODEL, state, 0.0, t))
    for t in (4.9 - lag, np.nan, np.inf):
        assert_same(step(state, t), state._replace(status=jf.Status.INVALID_INPUT.value))
    assert step(state, 5.0 - lag).ok and step(state, 5.0 - lag).time == 5


def test_a_stream_compiles_once_and_resumes_from_a_pickle():
    state = fed(jf.init(MODEL, t0=T0, lag=LAG), ARRIVALS[:1])
    with compilations() as seen:
        state = fed(state, ARRIVALS[1:7])
        assert not seen
    data = pickle.dumps(state)
    assert b"jaxfilter.records" not in data
    assert_same(fed(pickle.loads(data), ARRIVALS[7:]), fed(state, ARRIVALS[7:]))


def test_a_record_empties_the_window():
    state = fed(jf.init(MODEL, t0=T0, lag=LAG), range(3))
    state = jf.filter(MODEL, YS[3:6], TIMES[3:6], state=state).state
    assert state.lag == LAG and len(jf.smooth_lag(MODEL, state).mean) == 0
    with pytest.raises(ValueError, match="too late"):
        fed(state, [4])
    smoothed = jf.smooth_lag(MODEL, fed(state, [7, 6]))
    np.testing.assert_allclose(smoothed.mean, kalman(range(8)).smoothed.mean[6:], atol=1e-5)


GAINS = jnp.array([1.0, -2.0, 0.5])


def steered(rate=0.9):
    dynamics = jf.Discrete(lambda x, t, u: rate * x + u["push"].sum(), 0.3)
    return jf.Model(
        jf.Gaussian(0.0, 1.0), dynamics, jf.Sensor(lambda x, t, u: GAINS[u["which"]] * x, 0.5)
    )


INPUTS = {"push": np.sin(np.arange(20.0)).reshape(10, 2), "which": np.arange(10) % 3}


def steered_kalman(rate, ys):
    m, P, total = 0.0, 1.0, 0.0
    for y, push, gain in zip(
        ys, INPUTS["push"], np.array(GAINS, float)[INPUTS["which"]], strict=True
    ):
        m, P = rate * m + push.sum(), rate**2 * P + 0.3
        if not np.isnan(y):
            S, e = gain**2 * P + 0.5, y - gain * m
            m, P = m + P * gain * e / S, 0.5 * P / S
            total -= (e**2 / S + np.log(2 * np.pi * S)) / 2
    return m, total


@slow
def test_a_fresh_state_goes_through_scan_vmap_and_grad_with_inputs():
    def run(rate, ys):
        def step(state, row):
            state = jf.step(model, state, *row)
            return state, jf.smooth_lag(model, state).mean

        model, order = steered(rate), np.array(ARRIVALS)
        rows = jax.tree.map(lambda a: a[order], (ys, np.arange(1.0, 11), INPUTS))
        state, means = jax.lax.scan(step, jf.init(model, method=jf.EKF(), lag=LAG), rows)
        return state.log_likelihood, (state, means)

    batch = np.stack([YS, YS[::-1]])
    both = jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True), (None, 0)))
    (_, (states, means)), slopes = both(0.9, batch)
    assert states.ok.all()
    for k, ys in enumerate(batch):
        found = states.mean[k, 0], states.log_likelihood[k]
        np.testing.assert_allclose(found, steered_kalman(0.9, ys), rtol=1e-5)
        up, down = (steered_kalman(0.9 + h, ys)[1] for h in (1e-5, -1e-5))
        assert slopes[k] == pytest.approx((up - down) / 2e-5, rel=1e-3)
    whole = jf.smooth(steered(), YS, np.arange(1.0, 11), inputs=INPUTS, t0=0, method=jf.EKF())
    np.testing.assert_allclose(means[0, -1], whole.mean[-LAG:], atol=1e-5)
    np.testing.assert_array_equal(means[0, 0], means[0, 0, [2, 2, 2]])


@slow
def test_rows_of_integers_and_floats_mix_or_are_flagged():
    model = jf.Model(MODEL.prior, jf.Discrete(lambda x, t, u: x + u, 0.0), jf.Sensor(1.0, 1.0))
    step = lambda state, t, u: jf.step(model, state, np.nan, t, u)  # noqa: E731
    for each in (step, jax.jit(step)):
        state = jf.init(model, method=jf.EKF(), lag=LAG)
        for t, u in [(1.0, 1), (3.0, 0.5), (2.0, 2)]:
            state = each(state, t, u)
        assert (state.mean[0] == 3.5) == state.ok and (state.ok or each is not step)


@slow
def test_dates_and_a_window_stored_in_float64():
    at = lambda k: datetime.datetime(2026, 1, 1) + datetime.timedelta(0, TIMES[k] - T0)  # noqa: E731
    with jax.enable_x64():
        state = jf.init(MODEL, t0=datetime.datetime(2026, 1, 1), time_unit="s", lag=LAG)
        for k in ARRIVALS[:7]:
            state = jf.step(MODEL, state, YS[k], at(k))
        data = pickle.dumps(state)
    state = jf.step(MODEL, pickle.loads(data), YS[4], at(4))
    np.testing.assert_allclose(state.cov, kalman(range(8)).cov[-1], atol=1e-5)


@slow
def test_the_posterior_of_a_benes_filter_from_the_prior_on():
    benes = jf.Benes(lambda x: jnp.logaddexp(x[0], -x[0]), 1.0)
    model = jf.Model(jf.Gaussian(0.5, 0.3), benes, MODEL.observation)
    state = jf.init(model, method=jf.Direct())
    law = jf.posterior(model, state)
    np.testing.assert_allclose(moments(law), [0.5, 0.3], atol=1e-3)
    state = jf.step(model, state, 0.2, 1.0)
    np.testing.assert_allclose(moments(jf.posterior(model, state))[0], state.mean[0], atol=1e-5)


def attitude():
    counts = jf.Likelihood(lambda y, x: y * x["rate"] - jnp.exp(x["rate"]))

    def turn(x, t, u, dt):
        return x | {"q": x["q"] * jf.Rotation.from_rotvec(dt * x["rate"] * u)}

    return jf.Model(
        jf.Gaussian({"q": jf.Rotation.identity(), "rate": 0.5}, 0.1),
        jf.Discrete(turn, 0.01),
        {
            "camera": jf.Sensor(lambda x: x["q"], 0.1),
            "gyro": jf.Sensor(lambda x: x["rate"], 0.2),
            "counts": counts,
        },
    )


@scheduled
@pytest.mark.parametrize("method", [jf.EKF(), jf.Particles(500, KEY)])
def test_named_states_and_sensors_that_are_left_out(method):
    model, times = attitude(), TIMES - T0
    cameras = jf.Rotation.from_rotvec(
        np.where(np.arange(10) % 3, np.nan, times / 2)[:, None] * [1, 0, 0]
    )
    ys, inputs = {"camera": cameras, "gyro": YS, "counts": np.arange(10) % 2}, np.eye(3)[[0] * 10]
    if isinstance(method, jf.EKF):
        del ys["counts"]
        sensors = {name: model.observation[name] for name in ys}
        model = jf.Model(model.prior, model.dynamics, sensors)
    whole = jf.smooth(model, ys, times, inputs=inputs, t0=0.0, method=method)
    for lag, order in [(0, range(10)), (LAG, ARRIVALS)]:
        state = jf.init(model, method=method, lag=lag)
        for k in order:
            silent = {"camera": k % 3, "gyro": k == 4}
            y = {name: rows[k] for name, rows in ys.items() if not silent.get(name)}
            state = jf.step(model, state, y, times[k], inputs[k])
        np.testing.assert_allclose(state.log_likelihood, whole.log_likelihood, atol=1e-3)
        np.testing.assert_allclose(state.std["q"], whole.state.std["q"], atol=1e-3)
    smoothed = jf.smooth_lag(model, pickle.loads(pickle.dumps(state)))
    assert set(jf.posterior(model, state).sample(KEY)) == {"q", "rate"}
    if isinstance(method, jf.EKF):
        found, wanted = smoothed.mean["q"].as_rotvec(), whole.mean["q"].as_rotvec()
        np.testing.assert_allclose(found, wanted[-LAG:], atol=1e-4)
    else:
        with pytest.raises(ValueError, match="lacks the key 'counts'"):
            jf.step(model, state, {"gyro": 0.0}, 9.0, inputs[0])


def test_misuse():
    for lag, error in [(-1, ValueError), (1.5, TypeError)]:
        with pytest.raises(error, match="`lag` must be"):
            jf.init(MODEL, lag=lag)
    with pytest.raises(ValueError, match=r"keeps no rows.*lag=k"):
        jf.smooth_lag(MODEL, jf.init(MODEL))
    with pytest.raises(ValueError, match="Call `step` before"):
        jax.jit(lambda state: jf.smooth_lag(MODEL, state))(jf.init(MODEL, lag=2))
    wider = jf.Model(MODEL.prior, MODEL.dynamics, jf.Sensor(np.ones((2, 1)), 1.0))
    state = fed(jf.init(MODEL, t0=T0, lag=LAG), [0])
    with pytest.raises(ValueError, match="same shapes"):
        jf.step(wider, state, [0.0, 1.0], T0 + 9)
