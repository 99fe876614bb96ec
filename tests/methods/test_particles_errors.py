"""What `Particles` say of their own error, jitter, and simulators that have no density."""

import gzip
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf

KEY = jax.random.key(0)
SIMULATOR = jf.Markov(sample=lambda key, x: 0.9 * x + 0.3 * jax.random.normal(key))
MODEL = jf.Model(jf.Gaussian(0.0, 1.0), SIMULATOR, jf.Sensor(1.0, 0.5))
STEPS = [(np.eye(1), 0.0, np.zeros((1, 1)))] + [(0.9 * np.eye(1), 0.0, 0.09 * np.eye(1))] * 29
LINEAR = (np.zeros(1), np.eye(1), STEPS, np.eye(1), 0.5 * np.eye(1))
YS = oracles.simulate_linear(np.random.default_rng(0), *LINEAR)


def exact_moments(smooth):
    """By conditioning the joint normal law of the whole record."""
    spread = np.linalg.inv(np.eye(30) - 0.9 * np.eye(30, k=-1))
    cov, rows = spread @ np.diag([1] + 29 * [0.09]) @ spread.T, []
    for k in range(30):
        m = 30 if smooth else k + 1
        gain = np.linalg.solve(cov[:m, :m] + 0.5 * np.eye(m), cov[:m, k])
        rows.append((gain @ YS.ravel()[:m], np.sqrt(cov[k, k] - gain @ cov[:m, k])))
    return np.transpose(rows)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("verb", [jf.filter, jf.smooth])
def test_the_error_is_the_scatter_between_keys(verb):
    run = lambda key: verb(MODEL, YS, method=jf.Particles(2000, key))  # noqa: E731
    results = jax.jit(jax.vmap(run))(jax.random.split(KEY, 100))
    mean, deviation = exact_moments(verb is jf.smooth)
    errors = (results.mean[..., 0] - mean[None]) / deviation[None]
    ratios = np.sqrt((results.error**2).mean(0) / (errors**2).mean(0))
    assert results.ok.mean() > 0.95 and ratios.min() > 0.7 and ratios.max() < 1.5


@pytest.mark.slow
def test_a_simulator_needs_no_method_in_any_verb():
    (mean, deviation), result = exact_moments(False), jf.filter(MODEL, YS)
    assert result.ok and (np.abs(result.mean[:, 0] - mean) < 4 * result.error * deviation).all()
    state = jf.step(MODEL, jf.init(MODEL), YS[0], 0.0)
    assert np.allclose([state.mean[0], state.error], [result.mean[0, 0], result.error[0]], 1e-3)
    ahead = jf.forecast(MODEL, result.state, [30.0])
    assert ahead.mean[0, 0] == pytest.approx(0.9 * mean[-1], abs=0.03)
    mean, deviation = exact_moments(True)
    paths = jf.sample_paths(KEY, MODEL, YS, count=2000)[..., 0]
    np.testing.assert_allclose((paths.mean(0) - mean) / deviation, 0, atol=0.2)


@pytest.mark.slow
def test_smoothing_says_where_too_little_ancestry_is_left():
    ys = np.tile(YS, (20, 1))
    with pytest.warns(jf.AccuracyWarning, match="DEGENERATE at step 0"):
        result = jf.smooth(MODEL, ys, method=jf.Particles(300, KEY))
    assert not result.status[-5:].any() and result.error[0] > 0.4


def constant_beside_noise():
    """A level that never moves, seen through a state that does, and its exact filter."""
    steps = [(np.eye(2), 0.0, np.zeros((2, 2)))]
    steps += [(np.diag([1.0, 0.5]), 0.0, np.diag([0.0, 1.0]))] * 999
    linear = ([0.0, 0.0], np.eye(2), steps, [[1.0, 1.0]], 0.5)
    ys = oracles.simulate_linear(np.random.default_rng(1), *linear)
    dynamics = jf.Discrete(np.diag([1.0, 0.5]), [0.0, 1.0])
    model = jf.Model(jf.Gaussian([0.0, 0.0], 1.0), dynamics, jf.Sensor([[1.0, 1.0]], 0.5))
    return model, ys, oracles.kalman(*linear, ys)


@pytest.mark.slow
def test_a_component_that_collapses_is_flagged_in_time_and_stays_so():
    model, ys, exact = constant_beside_noise()
    with pytest.warns(jf.AccuracyWarning, match="DEGENERATE"):
        result = jf.filter(model, ys, method=jf.Particles(500, KEY))
    gaps = np.abs(result.mean[:, 0] - exact.mean[:, 0]) / exact.cov[:, 0, 0] ** 0.5
    assert result.cov[-1, 0, 0] < 0.01 * exact.cov[-1, 0, 0]
    assert gaps[result.status == 0].max() < 1 and result.status[-500:].all()


@pytest.mark.slow
def test_a_state_that_is_known_exactly_has_no_error():
    model = jf.Model(jf.Gaussian(0.7, 0.0), jf.Discrete(1.1, 0.0), jf.Sensor(1.0, 1.0))
    result = jf.filter(model, YS, method=jf.Particles(500, KEY))
    assert result.ok and not result.error.any()


@pytest.mark.slow
@pytest.mark.optimised
def test_jitter_keeps_hold_of_a_chaotic_map_with_no_noise():
    henon = lambda x: jnp.stack([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]])  # noqa: E731
    bounded = jf.Discrete(lambda x: jnp.clip(henon(x), -3, 3), 0.0)
    model = jf.Model(jf.Gaussian([0.1, 0.1], 1e-3), bounded, jf.Sensor(1.0, 0.01))
    xs, ys = jf.simulate(KEY, model, np.arange(200))
    with pytest.warns(jf.AccuracyWarning, match="DEGENERATE"):
        lost = jf.filter(model, ys, method=jf.Particles(4000, KEY))
    held = jax.jit(lambda: jf.filter(model, ys, method=jf.Particles(4000, KEY, jitter=0.3)))()
    assert np.std(lost.mean - xs) > 0.3 and np.std(held.mean - xs) < 0.06
    assert (held.status == 0).mean() > 0.97
    with pytest.raises(ValueError, match="`jitter`"):
        jf.Particles(10, KEY, jitter=-0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_jitter_keeps_the_variance_of_a_constant_and_counts_its_error():
    model, ys, exact = constant_beside_noise()
    run = lambda key: jf.filter(model, ys, method=jf.Particles(4000, key, jitter=0.3))  # noqa: E731
    results = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(KEY, 6))
    deviation = exact.cov[-1, 0, 0] ** 0.5
    assert 0.7 < np.median(results.cov[:, -1, 0, 0] ** 0.5 / deviation) < 1.4
    gaps = np.abs(results.mean[..., 0] - exact.mean[None, :, 0]) / exact.cov[None, :, 0, 0] ** 0.5
    assert not results.status[:, :100].any() and gaps[results.status == 0].max() < 1


def test_a_simulator_that_misbehaves():
    wrong = MODEL._replace(dynamics=jf.Markov(sample=lambda key, x: jax.random.normal(key, (3,))))
    with pytest.raises(ValueError, match=r"`sample` .*\(3,\)"):
        jf.filter(wrong, YS)
    # A NaN in one particle of hundreds, and in a component that no measurement reads.
    rare = jf.Markov(sample=lambda key, x: x.at[1].set(jnp.sqrt(2.5 + jax.random.normal(key))))
    model = jf.Model(jf.Gaussian([0.0, 0.0], 1.0), rare, jf.Sensor(lambda x: x[0], 1.0))
    with pytest.warns(jf.AccuracyWarning, match="NOT_FINITE at step 1"):
        jf.filter(model, YS)


@pytest.mark.slow
def test_a_released_state_is_the_carry_of_a_scan():
    stored = Path(__file__).parents[1] / "inference" / "pickles" / "release-0.1.0.pkl.gz"
    run = pickle.loads(gzip.decompress(stored.read_bytes()))["runs"]["Particles"]
    model, state, (ys, times) = run["model"], run["result"].state, run["rest"]
    last = jax.lax.scan(lambda s, y: (jf.step(model, s, y, times[0]), None), state, ys[:1])[0]
    np.testing.assert_allclose(last.mean, run["resumed"]["mean"][0], atol=1e-4)
    assert (jf.filter(model, ys, times, state=state, method=jf.Particles(200, KEY)).error > 0).all()
