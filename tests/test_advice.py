"""A method that a message names does take the model, and is not the one in use."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.core.status import ADVICE

KEY = jax.random.key(0)
METHODS = {
    "Direct": jf.Direct(),
    "GaussianSum": jf.GaussianSum(2),
    "MovingGrid": jf.MovingGrid(8),
    "Grid": jf.Grid(-4, 4, 8),
    "Particles": jf.Particles(8, KEY),
    "EKF": jf.EKF(),
    "UKF": jf.UKF(),
    "EnKF": jf.EnKF(4, KEY),
}


def named(text):
    return set(re.findall(r"\w+", text)) & set(METHODS)


def model_of(dynamics=None, observation=None, n=1, angles=()):
    parts = dynamics or jf.Discrete(0.9, 0.1), observation or jf.Sensor(np.eye(1, n), 1.0)
    return jf.Model(jf.Gaussian(np.zeros(n), 1.0), *parts, angles)


DENSITY = jf.Markov(lambda z, x: -((z - x) ** 2).sum())
SIMULATOR = jf.Markov(sample=lambda key, x: x + jax.random.normal(key, x.shape))
COUNTS = jf.Likelihood(lambda y, x: y * x[0] - jnp.exp(x[0]))
MODELS = {
    "a density": model_of(DENSITY),
    "a density in six dimensions": model_of(DENSITY, n=6),
    "a simulator": model_of(SIMULATOR),
    "shocks": model_of(jf.NonAdditive(lambda x, w: x * jnp.exp(w), 0.1)),
    "counts": model_of(observation=COUNTS),
    "a bent map in three dimensions": model_of(jf.Discrete(jnp.sin, 0.1), n=3),
    "a bent sensor with no noise": model_of(observation=jf.Sensor(jnp.sin, 0.0)),
    "a sensor with no noise": model_of(observation=jf.Sensor(1.0, 0.0)),
    "noise that grows": model_of(observation=jf.Sensor(1.0, jf.StateDependent(jnp.exp))),
    "an angle under counts": model_of(observation=COUNTS, angles=0),
    "regimes of a density": jf.Switching([model_of(DENSITY)] * 2, np.eye(2)),
    "regimes": jf.Switching([model_of()] * 2, np.eye(2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_a_refusal_names_the_methods_that_take_the_model(kind):
    refusals = {}
    for name, method in METHODS.items():
        try:
            jax.eval_shape(lambda ys, m=method: jf.filter(MODELS[kind], ys, method=m), np.ones(2))
        except ValueError as error:
            refusals[name] = str(error)
    assert refusals
    for name, message in refusals.items():
        assert named(message) - {name} == set(METHODS) - set(refusals) - {"EnKF"}, message


def test_every_flag_has_advice_that_names_no_method():
    assert set(ADVICE) == set(jf.Status)
    assert not set(itertools.chain(*map(named, ADVICE.values())))
