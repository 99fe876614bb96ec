"""`init`, `step`, `forecast` and `state=`."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf
from jaxfilter.inference import streaming

TIMES = 1.7e9 + np.cumsum([0.5, 0.5, 0.0, 0.25, 0.5, 1.5, 0.5, 0.5])
YS = np.array([0.3, -0.2, 0.1, np.nan, 1.0, 0.4, -0.5, 0.0])
MODEL = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(-0.4, 1.0, 0.2), jf.Sensor(1.0, 0.5))
METHODS = {"Grid": jf.Grid(-7, 8, 128), "MovingGrid": jf.MovingGrid(128), "Direct": jf.Direct()}
every_method = pytest.mark.parametrize(
    "method",
    [
        pytest.param(m, id=k, marks=() if k == "Direct" else pytest.mark.slow)
        for k, m in METHODS.items()
    ],
)


def kalman(times, ys):
    return oracles.kalman(0, 1, oracles.affine_steps(-0.4, 1, times, 1.7e9, 0.2), 1, 0.5, ys)


def shapes(state):
    leaves, structure = jax.tree.flatten(state)
    return structure, [(np.shape(a), jnp.result_type(a)) for a in leaves]


@every_method
def test_steps_halves_and_the_whole_agree(method):
    reference = kalman(TIMES, YS)
    state = first = jf.init(MODEL, method=method, t0=1.7e9)
    for k, (y, t) in enumerate(zip(YS, TIMES, strict=True)):
        state = jf.step(MODEL, state, y, t)
        np.testing.assert_allclose(state.mean, reference.mean[k], atol=1e-5)
    head = jf.filter(MODEL, YS[:4], TIMES[:4], state=first)
    tail = jf.filter(MODEL, YS[4:], TIMES[4:], state=head.state)
    np.testing.assert_allclose(tail.cov, reference.cov[4:], atol=1e-5)
    for total in (state, tail.state):
        assert total.ok and total.steps == len(YS)
        assert abs(total.log_likelihood - reference.log_likelihood) < 1e-4
        assert shapes(total) == shapes(first)
    assert abs(head.log_likelihood + tail.log_likelihood - reference.log_likelihood) < 1e-4


@every_method
def test_forecast_is_filtering_with_nothing_seen(method):
    state = jf.step(MODEL, jf.init(MODEL, method=method, t0=1.7e9), 0.3, TIMES[0])
    result = jf.forecast(MODEL, state, TIMES[1:], keep_posteriors=True)
    reference = kalman(TIMES, np.r_[0.3, np.full(7, np.nan)])
    np.testing.assert_allclose(result.mean, reference.mean[1:], atol=1e-5)
    np.testing.assert_allclose(result.cov, reference.cov[1:], atol=1e-5)
    assert len(result.posteriors) == 7


def test_a_step_compiles_once_and_reuses_its_operator(monkeypatch, caplog):
    built = []
    prepare = streaming._prepare
    monkeypatch.setattr(streaming, "_prepare", lambda *args: built.append(1) or prepare(*args))
    likelihood = jf.Likelihood(lambda y, x: -((y - x[0]) ** 2))
    model = jf.Model(MODEL.prior, MODEL.dynamics, likelihood)
    with jax.log_compiles():
        state = jf.step(model, jf.init(model, method=METHODS["Grid"]), 0.0, 0.1)
        assert "Compiling" in caplog.text
        caplog.clear()
        for t in [0.2, 0.1 + 0.2, 0.4, 1.4, 1.5, 2.5]:
            state = jf.step(model, state, 0.5, t)
    assert "Compiling" not in caplog.text
    assert len(built) == 2


@pytest.mark.slow
def test_steps_inside_the_users_own_scan():
    def step(state, row):
        state = jf.step(MODEL, state, *row)
        return state, state.mean

    state = jf.init(MODEL, method=METHODS["Grid"])
    _, means = jax.lax.scan(step, state, (YS, TIMES - 1.7e9))
    np.testing.assert_allclose(means, kalman(TIMES, YS).mean, atol=1e-5)


@pytest.mark.slow
def test_default_times_go_on_from_a_state():
    whole = jf.filter(MODEL, YS)
    head = jf.filter(MODEL, YS[:4], state=jf.init(MODEL))
    np.testing.assert_allclose(
        jf.filter(MODEL, YS[4:], state=head.state).mean, whole.mean[4:], atol=1e-6
    )


@pytest.mark.slow
def test_regimes_switch_at_their_rates_between_discrete_steps():
    regime = jf.Model(MODEL.prior, jf.Discrete(1.0, 1.0), MODEL.observation)
    model = jf.Switching([regime] * 2, rates=[[-1, 1], [0, 0]], probabilities=[1, 0])
    state = jf.init(model, method=jf.Particles(4000, jax.random.key(0)))
    for t in (0.1, 2.0):
        state = jf.step(model, state, np.nan, t)
        assert state.regimes[0] == pytest.approx(np.exp(-t), abs=0.01)


def test_dates():
    start = datetime.datetime(2026, 1, 1)
    state = jf.init(MODEL, t0=start, time_unit="h")
    state = jf.step(MODEL, state, 0.3, start + datetime.timedelta(minutes=30))
    np.testing.assert_allclose(state.mean, kalman(TIMES[:1], YS[:1]).mean[0], atol=1e-6)
    assert state.time == 0.5


def test_misuse():
    state = jf.init(MODEL, t0=5.0)
    with pytest.raises(ValueError, match=r"`times` must not run backwards.*`state`"):
        jf.step(MODEL, state, 0.0, 4.0)
    with pytest.raises(ValueError, match="`t0` or `state`, not both"):
        jf.filter(MODEL, YS, state=state, t0=0.0)
    with pytest.raises(ValueError, match="Leave `method` out"):
        jf.filter(MODEL, YS, state=state, method=METHODS["Grid"])
    with pytest.raises(TypeError, match=r"`state` must be a State.*result\.state"):
        jf.step(MODEL, jf.filter(MODEL, YS), 0.0, 9.0)
    with pytest.raises(ValueError, match=r"`y` has rows of shape \(2,\)"):
        jf.step(MODEL, state, [0.0, 1.0], 6.0)
