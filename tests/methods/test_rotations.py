"""A rotation as a state and as a measurement, against importance sampling in SciPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import navigation
import numpy as np
import pytest
from navigation import START, errors_in_deviations, tumbling
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation as SciPy

import jaxfilter as jf
from jaxfilter import Rotation

KEY = jax.random.key(0)
YS, TURNS = navigation.tumbling_record()
METHODS = [
    pytest.param(jf.EKF(), id="EKF"),
    pytest.param(jf.UKF(), id="UKF", marks=pytest.mark.slow),
    pytest.param(None, id="default", marks=pytest.mark.scheduled),
    pytest.param(jf.EnKF(4000, KEY), id="EnKF", marks=pytest.mark.scheduled),
    pytest.param(jf.Particles(20_000, KEY), id="Particles", marks=pytest.mark.scheduled),
]


def first_draws():
    deltas = np.random.default_rng(2).normal(size=(100_000, 3)) * np.sqrt([0.03, 0.01, 0.002])
    return SciPy.from_rotvec(START) * SciPy.from_rotvec(deltas)


@functools.cache
def reference():
    return navigation.importance_sampling(first_draws(), YS, TURNS)


@pytest.mark.parametrize("method", METHODS)
def test_filter_smoother_and_paths_match_importance_sampling(method):
    (filtered, smoothed, log_likelihood), given = reference(), {"inputs": TURNS, "method": method}
    for verb, wanted in ((jf.filter, filtered), (jf.smooth, smoothed)):
        result = verb(tumbling(), YS, **given)
        assert (errors_in_deviations(result.mean["q"], result.cov, wanted) < 0.1).all()
    assert abs(result.log_likelihood - log_likelihood) < 0.15
    paths = np.asarray(jf.sample_paths(KEY, tumbling(), YS, count=4000, **given)["q"].as_quat())
    each = [
        navigation.moments(SciPy.from_quat(q), np.full(4000, 1 / 4000))
        for q in paths.swapaxes(0, 1)
    ]
    means = SciPy.concatenate([mean for mean, _ in each])
    assert (errors_in_deviations(means, [cov for _, cov in each], smoothed) < 0.15).all()


@pytest.mark.scheduled
@pytest.mark.parametrize("method", METHODS)
def test_gradients_match_differences(method):
    """Those of the method itself where it is smooth, and otherwise of importance sampling."""

    @jax.jit
    def own(bias):
        return jf.log_likelihood(tumbling(), YS, inputs=TURNS + bias[None], method=method)

    def sampled(bias):
        return navigation.importance_sampling(first_draws(), YS, TURNS + bias)[2]

    is_smooth = isinstance(method, jf.EKF | jf.UKF | jf.EnKF)
    value, share = (own, 0.003) if is_smooth else (sampled, 0.1)
    wanted = np.array([value(step) - value(-step) for step in 3e-3 * np.eye(3)]) / 6e-3
    assert_allclose(jax.grad(own)(jnp.zeros(3)), wanted, atol=share * abs(wanted).max())


@pytest.mark.slow
@pytest.mark.parametrize("start", [np.zeros(3), np.array([0, np.pi, 0])], ids=["identity", "half"])
def test_a_rotation_that_is_measured_has_kalmans_answer_and_gradient(start):
    centre = Rotation.from_rotvec(start)
    ys = centre * Rotation.from_rotvec([[0, 0, 0], [0, 0.1, 0], [np.nan] * 3, [0, -0.2, 0]])

    def run(noise, ys):
        model = jf.Model(jf.Gaussian(centre, 0.01), jf.Discrete(1.0, 0.0), jf.Sensor(1.0, noise))
        result = jf.filter(model, ys, method=jf.EKF())
        return result.mean[-1].minus(centre)[1], result

    slope, result = jax.jit(jax.grad(run, has_aux=True))(0.01, Rotation(-ys.as_quat()))
    assert_allclose(result.mean[-1].minus(centre), [0, -0.1 / 4, 0], atol=1e-6)
    assert_allclose(result.std[-1], 0.05, 2e-3)
    assert_allclose(slope, 0.1 * 0.01 / 0.04**2, 1e-3)


def test_a_wide_prior_is_uniform_and_leaves_a_narrow_tilt_alone():
    def draws(cov):
        prior = jf.Gaussian(Rotation.identity(), cov)
        flat = jax.jit(jax.vmap(prior.draw))(jax.random.split(KEY, 20_000))
        return prior.layout.unflatten(np.asarray(flat))

    for variance in (np.pi**2, 1e4):
        angles = np.sort(draws(variance).magnitude())
        assert abs((angles - np.sin(angles)) / np.pi - np.linspace(0, 1, 20_000)).max() < 0.012
    yaw, pitch, roll = draws([1e-4, 1e-4, 100.0]).as_euler("ZYX").T
    assert abs(np.exp(1j * yaw).mean()) < 0.02
    assert_allclose([pitch.std(), roll.std()], 0.01, 0.02)


@pytest.mark.slow
def test_posteriors_predictions_and_pickles_hold_rotations():
    model = jf.Model(tumbling().prior, tumbling().dynamics, jf.Sensor(lambda x: x["q"], 0.002))
    turns = np.random.default_rng(0).normal(size=(300, 3))
    xs, ys = jf.simulate(KEY, model, np.arange(300), inputs=turns)
    assert_allclose(ys.minus(xs["q"]).std(), 0.002**0.5, 0.1)
    given = {"inputs": turns, "method": jf.EKF()}
    result = jf.filter(model, SciPy.from_quat(ys.as_quat()), keep_posteriors=True, **given)
    result = pickle.loads(pickle.dumps(result))
    last, mean, cov = result.posteriors[-1], result.mean["q"][-1], result.cov[-1]
    assert_allclose(np.cov(last.sample(KEY, 9000)["q"].minus(mean).T), cov, atol=0.05 * cov.max())
    assert_allclose(last.expect(lambda x: x["q"].minus(mean) ** 2), np.diag(cov), 1e-3)
    assert_allclose(last.quantile(0.8413)["q"], result.std["q"][-1], 1e-3)
    assert_allclose(last.log_prob(last.mode()), -0.5 * np.linalg.slogdet(2 * np.pi * cov)[1], 1e-3)
    prediction = jf.predict(model, ys, **given)
    assert_allclose(prediction.innovation, ys.minus(prediction.mean), atol=1e-3)
    assert "passes these checks" in repr(prediction)


def test_a_method_or_a_matrix_that_cannot_take_a_rotation_is_named():
    model = tumbling()
    for method in (jf.Direct(), jf.MovingGrid(), jf.Grid(-1.0, 1.0, 8)):
        with pytest.raises(
            ValueError, match=f"{type(method).__name__} cannot carry the Rotation 'q'"
        ):
            jf.filter(model, YS, inputs=TURNS, method=method)
    with pytest.raises(TypeError, match="`h` is a matrix"):
        jf.Model(model.prior, model.dynamics, jf.Sensor(np.eye(3), 1.0))
    flattening = jf.Discrete(lambda x: {"q": x["q"].as_quat()}, 1.0)
    with pytest.raises(TypeError, match="'q' in `transition` must be a Rotation"):
        jf.filter(jf.Model(model.prior, flattening, model.observation), YS, method=jf.EKF())


@pytest.mark.scheduled
@pytest.mark.parametrize("method", METHODS)
def test_a_diffusion_turns_a_rotation_about_its_own_axes(method):
    """Friction slows a spin, whose noise is mostly about one axis."""
    spin, rates, steps = np.array([1.0, -2.0, 0.5]), np.array([0.02, 0.002, 0.001]), 50
    dynamics = jf.SDE(
        lambda x: {"q": x["speed"] * spin, "speed": -x["speed"]}, {"q": rates, "speed": 0}
    )
    prior = jf.Gaussian({"q": Rotation.from_rotvec(START), "speed": 2.0}, {"q": 0.001, "speed": 0})
    model = jf.Model(prior, dynamics, jf.Sensor(lambda x: x["speed"], 1.0))
    result = jf.filter(model, [np.nan], [1.0], t0=0.0, method=method)
    normals = np.random.default_rng(0).normal(size=(steps + 1, 20_000, 3))
    q = SciPy.from_rotvec(START) * SciPy.from_rotvec(0.001**0.5 * normals[-1])
    for turn, z in zip(-2 * np.diff(np.exp(-np.linspace(0, 1, steps + 1))), normals, strict=False):
        q = q * SciPy.from_rotvec(turn * spin + z * np.sqrt(rates / steps))
    wanted = [navigation.moments(q, np.full(len(q), 1 / len(q)))]
    assert (errors_in_deviations(result.mean["q"], result.cov_of("q"), wanted) < 0.08).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(3))
def test_from_a_uniform_prior_the_default_matches_importance_sampling(seed):
    ys, turns = navigation.tumbling_record(2, seed, SciPy.random(1, seed).as_rotvec()[0])
    wanted = navigation.importance_sampling(SciPy.random(300_000, 9), ys, turns)[0]
    result = jf.filter(tumbling(100.0), ys, inputs=turns)
    assert (errors_in_deviations(result.mean["q"], result.cov, wanted) < [0.1, 0.2]).all()


@pytest.mark.scheduled
@pytest.mark.optimised
def test_two_modes_half_a_turn_apart_are_filtered_smoothed_and_predicted():
    """A camera that cannot tell them apart, and then one reading that favours the weak one."""
    modes = Rotation.from_rotvec([[0, 0, 0.0], [0, 0, np.pi]])
    sensors = {
        "axis": jf.Sensor(lambda x: x.apply([1.0, 0, 0]) ** 2, 0.1),
        "view": jf.Sensor(lambda x: x, 0.01),
    }
    dynamics = jf.NonAdditive(lambda x, w: x.plus(w), np.full(3, 0.002))
    model = jf.Model(jf.Mixture([0.999, 0.001], modes, 0.004), dynamics, sensors)
    views = Rotation.from_rotvec([[np.nan] * 3, [np.nan] * 3, [0, 0, np.pi + 0.09]])
    ys = {"axis": np.full((3, 3), np.nan), "view": views}
    result = jf.smooth(model, ys, keep_posteriors=True)
    gains = np.array([0.004, 0.006, 0.008]) / 0.018
    assert_allclose(result.mean.minus(modes[1])[:, 2], 0.09 * gains, atol=0.004)
    assert_allclose(result.std[:, 2] ** 2, 0.018 * gains * (1 - gains), 0.08)
    assert_allclose(
        result.posteriors[0].sample(KEY, 2000).minus(modes[1]).std(0), result.std[0], 0.08
    )
    assert abs(jf.predict(model, ys)["view"].mean[1].magnitude()) < 0.02


@pytest.mark.scheduled
def test_regimes_that_are_alike_give_the_smoother_of_one():
    one = jf.smooth(tumbling(), YS, inputs=TURNS, method=jf.EKF())
    both = jf.Switching([tumbling()] * 2, [[0.9, 0.1], [0.2, 0.8]])
    found = jf.smooth(both, YS, inputs=TURNS, method=jf.EKF())
    assert found.mean["q"].minus(one.mean["q"]).max() < 1e-4
    assert_allclose(found.cov, one.cov, atol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("turn", [0.0, 1e-4, 0.02])
def test_float32_keeps_a_rotation_over_many_steps_through_half_turns(turn):
    rows, axis = 20_000, np.array([0.6, 0.0, 0.8])
    model = jf.Model(tumbling(cov=1e-4).prior, tumbling().dynamics, tumbling().observation)
    turns = np.tile(turn * axis, (rows, 1)).astype(np.float32)
    result = jf.filter(model, np.full((rows, 6), np.nan), inputs=turns, method=jf.EKF())
    wanted = Rotation.from_rotvec(START).plus(turns[0].astype(float) * (rows - 1))
    assert np.linalg.norm(result.mean["q"][-1].minus(wanted)) < 2e-4
