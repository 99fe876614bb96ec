"""Loops of a traced length, against Python's own, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.core.control import repeat, repeat_while

BASE = 3


def turn(gain, i, x):
    return jnp.sin(gain * x) + 0.1 * i


@jax.jit
def repeated(gain, count):
    return repeat(lambda i, x: turn(gain, i, x), 0.5 * gain, count, BASE)


def looped(gain, count):
    x = 0.5 * gain
    for i in range(min(count, BASE**2)):
        x = turn(gain, i, x)
    return x


@pytest.mark.parametrize("transform", [lambda f: f, jax.jacrev, jax.hessian], ids=range(3))
def test_each_member_of_a_batch_takes_its_own_count(transform):
    counts = [0, 1, 4, BASE**2, BASE**2 + 2]
    found = jax.vmap(transform(repeated), (None, 0))(0.7, np.array(counts))
    np.testing.assert_allclose(found, [transform(looped)(0.7, k) for k in counts], atol=1e-5)


def test_a_loop_stops_on_its_condition():
    def doubled(x):
        return repeat_while(lambda _, x: 2 * x, x, lambda x: x < 10, BASE)

    starts = jnp.array([1.0, 3.0, 11.0])
    np.testing.assert_array_equal(jax.vmap(doubled)(starts), [16, 12, 11])
    np.testing.assert_array_equal(jax.vmap(jax.grad(doubled))(starts), [16, 4, 1])


def test_the_derivative_of_a_batch_that_was_compiled_first():
    gains, counts = np.array([0.7, -0.2, 0.4], np.float32), np.array([0, 5, 2])
    found = jax.grad(lambda gains: jax.vmap(repeated)(gains, counts).sum())(gains)
    np.testing.assert_allclose(found, list(map(jax.grad(looped), gains, counts)), atol=1e-5)
