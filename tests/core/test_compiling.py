"""The shortcuts that compile sooner change no result, and work under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf

YS = np.array([0.3, -0.4, 1.0])


def value(gain=1.0):
    """The gain hides in a closure, so no argument shows that it is traced."""
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.5, 1.0), jf.Sensor(lambda x: gain * x, 1))
    return jf.log_likelihood(model, YS, method=jf.Grid(-8, 8, 64))


def oracle(gain=1.0):
    moves = [(np.eye(1), 0, 0)] + [(0.5 * np.eye(1), 0, 1.0)] * 2
    return oracles.kalman(0.0, 1.0, moves, gain, 1.0, YS).log_likelihood


ENCLOSED = {
    "nothing": value,
    "jit": jax.jit(value),
    "scan": lambda: jax.lax.scan(lambda *_: (None, value()), None, length=1)[1][0],
    "cond": lambda: jax.lax.cond(True, value, lambda: jnp.zeros(())),
    "vmap": lambda: jax.vmap(value)(jnp.ones(1))[0],
}


@pytest.mark.parametrize("around", ENCLOSED)
def test_a_verb_runs_inside(around):
    assert abs(ENCLOSED[around]() - oracle()) < 1e-4


def test_a_derivative_taken_outside_jit_can_be_compiled_later():
    expected = (oracle(1 + 1e-5) - oracle(1 - 1e-5)) / 2e-5
    assert abs(jax.jit(jax.linearize(value, 1.0)[1])(1.0) - expected) < 1e-4
