"""The scan that skips rows, against a Python loop over the rows that are wanted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.core.control import is_differentiated
from jaxfilter.core.skipping import scan_wanted

ROWS = np.linspace(0.1, 1.0, 10, dtype=np.float32).reshape(5, 2)


def step(gain, carry, row):
    return jnp.sin(gain * carry + row.sum()), carry * row


@jax.jit
def scanned(gain, wanted):
    last, outputs = scan_wanted(lambda *args: step(gain, *args), jnp.float32(0.3), ROWS, wanted)
    return jnp.append(outputs, last)


def looped(gain, wanted):
    carry, outputs = jnp.float32(0.3), jnp.zeros(ROWS.shape)
    for k in np.flatnonzero(wanted):
        carry, output = step(gain, carry, ROWS[k])
        outputs = outputs.at[k].set(output)
    return jnp.append(outputs, carry)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jacrev, jax.hessian], ids=range(3))
def test_values_and_derivatives(transform):
    for wanted in np.array([[0, 0, 0, 0, 0], [1, 1, 1, 1, 1], [0, 1, 0, 0, 1]], bool):
        found, expected = (transform(f)(0.7, wanted) for f in (scanned, looped))
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_batch_takes_the_rows_that_any_member_wants():
    wanted = np.array([[1, 0, 0, 0, 0], [0, 0, 1, 0, 0]], bool)
    found = jax.vmap(scanned, (None, 0))(0.7, wanted)
    np.testing.assert_allclose(found, [looped(0.7, wanted.any(0))] * 2, atol=1e-6)


def test_the_derivative_of_a_batch_that_was_compiled_first():
    gains, wanted = np.array([0.7, -0.2, 0.4], np.float32), np.array([0, 1, 0, 1, 1], bool)
    found = jax.jacrev(lambda gains: jax.vmap(scanned, (0, None))(gains, wanted).sum(0))(gains)
    np.testing.assert_allclose(found.T, [jax.jacrev(looped)(g, wanted) for g in gains], atol=1e-5)


def test_what_does_not_depend_on_a_parameter_is_not_differentiated():
    def marks(gain):
        grow = lambda carry, _: ((gain * carry[0], 2 * carry[1]), None)  # noqa: E731
        grown = scan_wanted(grow, (jnp.ones(()),) * 2, ROWS, jnp.ones(5, bool))[0]
        return jnp.stack([is_differentiated(part) for part in grown])

    np.testing.assert_array_equal(jax.jvp(marks, (0.7,), (1.0,))[0], [1, 0])
