"""A named state gives the numbers of its flat twin, and a wrong structure is named."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf

KEY = jax.random.key(0)
YS = np.array([0.4, 0.6, np.nan, 0.1, -0.3, -0.2])
METHODS = {
    "default": None,
    "EKF": jf.EKF(),
    "UKF": jf.UKF(),
    "EnKF": jf.EnKF(50, KEY),
    "Particles": jf.Particles(2000, KEY),
    "GaussianSum": jf.GaussianSum(8),
    "Grid": jf.Grid(-5.0, 5.0, 48),
    "MovingGrid": jf.MovingGrid(),
}
SLOW = ("default", "GaussianSum", "Grid", "MovingGrid")


def swing(angle, rate):
    return angle + 0.2 * rate, rate - 0.2 * jnp.sin(angle)


def named_step(x):
    angle, rate = swing(x["angle"], x["rate"])
    return {"rate": rate, "angle": angle}


def twins():
    named = jf.Model(
        jf.Gaussian({"rate": 0.1, "angle": 0.5}, {"rate": 0.3, "angle": 0.2}),
        jf.Discrete(named_step, {"rate": 0.1, "angle": 0.05}),
        jf.Sensor(lambda x: jnp.sin(x["angle"]), 0.2),
    )
    flat = jf.Model(
        jf.Gaussian([0.5, 0.1], [0.2, 0.3]),
        jf.Discrete(lambda x: jnp.stack(swing(*x)), [0.05, 0.1]),
        jf.Sensor(lambda x: jnp.sin(x[0]), 0.2),
    )
    return named, flat


def stacked(state):
    return np.stack([state["angle"], state["rate"]], -1)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.scheduled] * (n in SLOW)) for n in METHODS]
)
def test_a_named_model_and_its_flat_twin_agree(name):
    named, flat = (jf.filter(model, YS, method=METHODS[name]) for model in twins())
    assert_allclose(stacked(named.mean), flat.mean, atol=1e-5)
    assert_allclose(named.cov, flat.cov, atol=1e-5)
    assert_allclose(named.log_likelihood, flat.log_likelihood, atol=1e-5)
    assert_allclose(stacked(named.std), np.einsum("tii->ti", flat.cov) ** 0.5, atol=1e-5)
    assert_allclose(stacked(named.state.std), flat.std[-1], atol=1e-5)
    assert_allclose(named.cov_of("rate"), flat.cov[:, 1:, 1:], atol=1e-5)


def test_every_verb_gives_names():
    (named, flat), method = twins(), jf.EKF()
    verbs = [
        lambda m: jf.smooth(m, YS, method=method).mean,
        lambda m: jf.sample_paths(KEY, m, YS, count=3, method=method),
        lambda m: jf.simulate(KEY, m, np.arange(4))[0],
        lambda m: jf.step(m, jf.init(m, method=method), 0.3, 1.0).mean,
        lambda m: jf.forecast(m, jf.init(m, method=method), [1.0, 2.0]).mean,
        lambda m: jf.filter(m, YS[:0], method=method).mean,
    ]
    for verb in verbs:
        assert_allclose(stacked(verb(named)), verb(flat), atol=1e-5)


def test_a_transition_density_takes_names():
    (named, flat), x = twins(), {"angle": np.array([0.4, 0.6]), "rate": np.zeros(2)}
    wanted = jf.transition_log_prob(flat.dynamics, stacked(x), [0.5, 0.1], 1.0)
    for dynamics in (named.dynamics, jf.Discrete(named_step, {"rate": 0.1, "angle": 0.05})):
        assert_allclose(jf.transition_log_prob(dynamics, x, named.prior.mean, 1.0), wanted, 1e-5)


def test_posteriors_take_and_give_names():
    named, flat = (jf.filter(m, YS, method=jf.EKF(), keep_posteriors=True) for m in twins())
    named = pickle.loads(pickle.dumps(named))
    one, twin = named.posteriors[-1], flat.posteriors[-1]
    assert_allclose(stacked(one.sample(KEY, 3)), twin.sample(KEY, 3), atol=1e-5)
    assert_allclose(one.expect(lambda x: x["rate"]), flat.mean[-1, 1], atol=1e-5)
    assert_allclose(one.marginal("rate").quantile(0.5), flat.mean[-1, 1:], atol=1e-4)
    assert_allclose(
        named.posteriors.log_prob(named.mean), flat.posteriors.log_prob(flat.mean), 1e-5
    )


class Vehicle(NamedTuple):
    position: jax.Array
    heading: jax.Array
    extra: dict


def test_nested_parts_keep_their_order_shapes_and_blocks():
    mean = Vehicle([1.0, 2.0], 3.0, {"gain": np.ones((2, 3)), "offset": 0.0})
    block = np.array([[2.0, 1.0], [1.0, 3.0]])
    prior = jf.Gaussian(mean, {"position": block, "heading": 0.01, "extra": 0.5})
    dynamics = jf.Discrete(lambda x: x._replace(heading=x.heading + 0.3), 0.0)
    model = jf.Model(prior, dynamics, jf.Sensor(lambda x: x.position, 1.0), angles="heading")
    result = jf.filter(model, np.full((2, 2), np.nan), method=jf.EKF())
    assert model.angles == (2,) and isinstance(result.mean, Vehicle)
    assert result.mean.extra["gain"].shape == result.std.extra["gain"].shape == (2, 2, 3)
    assert_allclose(result.mean.heading, [3.0, 3.3 - 2 * np.pi], atol=1e-5)
    assert_allclose(result.cov_of("position")[1], block, 1e-5)
    assert_allclose(result.cov_of("extra")[1], 0.5 * np.eye(7), atol=1e-6)


def test_every_prior_and_a_diffusion_take_names():
    start = {"a": 1.0, "b": [0.0, 2.0]}
    priors = [
        jf.Mixture(1.0, [start, {"a": 3.0, "b": [0.0, 2.0]}], {"a": 1.0, "b": 3.0}),
        jf.Mixture(1.0, {"a": [1.0, 3.0], "b": [[0.0, 2.0]] * 2}, [{"a": 1.0, "b": 3.0}] * 2),
    ]
    for prior in priors:
        assert_allclose(np.diag(prior.moments()[1]), [2, 3, 3], 1e-6)
    box = jf.Density(lambda x: jnp.log(x["a"]), {"a": 0.0}, {"a": 3.0})
    dynamics = jf.SDE(lambda x: {"a": -x["a"]}, lambda x, t: {"a": 0 * t})
    result = jf.filter(jf.Model(box, dynamics, jf.Sensor(1.0, 1.0)), [np.nan] * 2, method=jf.EKF())
    assert_allclose(result.mean["a"], [2, 2 / np.e], 1e-3)


def test_a_matrix_over_keys_that_were_typed_out_of_order_warns():
    with pytest.warns(UserWarning, match="order angle, rate"):
        jf.Gaussian({"rate": 0.0, "angle": 0.0}, [1.0, 2.0])
    named = twins()[0]
    with pytest.warns(UserWarning, match="`transition` is read"):
        jf.Model(named.prior, jf.Discrete(np.eye(2), 1.0), named.observation)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (jf.Discrete(lambda x: {"angle": x["angle"]}, 1.0), "`transition` lacks the part 'rate'"),
        (jf.Discrete(lambda x: x | {"rat": 0.0}, 1.0), "unknown part 'rat'"),
        (jf.Discrete(lambda x: jnp.zeros(2), 1.0), "`transition` gives a vector"),
        (
            jf.Discrete(lambda x: x | {"rate": jnp.zeros(2)}, 1.0),
            r"'rate' in `transition` has shape",
        ),
        (jf.Discrete(lambda x: x["speed"], 1.0), "speed"),
        (jf.Discrete(1.0, {"angle": 1.0, "speed": 1.0}), "'speed' and lacks the part 'rate'"),
        (jf.Discrete(1.0, {"angle": 1.0, "rate": [1.0, 1.0]}), "'rate' in `cov` has shape"),
    ],
)
def test_a_wrong_structure_is_named(dynamics, message):
    named = twins()[0]
    with pytest.raises((ValueError, KeyError), match=message):
        jf.filter(jf.Model(named.prior, dynamics, named.observation), YS, method=jf.EKF())


def test_names_that_do_not_fit_are_refused():
    named, flat = twins()
    with pytest.raises(ValueError, match="'heading', but the parts are"):
        jf.Model(named.prior, named.dynamics, named.observation, angles="heading")
    with pytest.raises(TypeError, match="named parts, but the state has none"):
        jf.Model(flat.prior, jf.Discrete(1.0, {"angle": 1.0}), flat.observation)
    with pytest.raises(ValueError, match=r"cov\['rate'\]` is not a covariance"):
        jf.Gaussian({"rate": 0.0}, {"rate": -1.0})
    with pytest.raises(ValueError, match="Use the model that made it"):
        jf.filter(named, YS, state=jf.init(flat, method=jf.EKF()))
