"""State spaces, the two linearisations, and the estimate of a function's rounding error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.core.derivatives import with_derivative
from jaxfilter.core.rounding import rounding_error, slope_and_value
from jaxfilter.gaussian.factored import factor
from jaxfilter.gaussian.linearisation import Variable, taylor, unscented
from jaxfilter.gaussian.space import Space

MEAN, COV = np.array([1.0, -2.0]), np.array([[0.5, 0.2], [0.2, 0.3]])


def linearised(rule, function, mean=MEAN, cov=COV, angles=()):
    space = Space(angles)
    return jax.jit(lambda m, P: rule(function, Variable(m, factor(P), space), space))(mean, cov)


def test_angles_move_differ_and_average_across_the_branch_cut():
    space, x, y = Space((1,)), jnp.array([10.0, 3.1]), jnp.array([-10.0, -3.1])
    np.testing.assert_allclose(space.minus(y, x), [-20, 2 * np.pi - 6.2], atol=1e-6)
    np.testing.assert_allclose(space.plus(x, space.minus(y, x)), y, atol=1e-6)
    mean = space.mean(jnp.array([0.5, 0.5]), jnp.stack([x, y], 1))
    np.testing.assert_allclose(np.abs(mean), [0, np.pi], atol=1e-6)


@pytest.mark.parametrize("rule", [taylor, unscented])
def test_an_affine_function_is_recovered_with_no_added_variance(rule):
    A = np.array([[1.0, 2.0], [0.0, -1.0], [3.0, 0.5]])
    found = linearised(rule, lambda x: A @ x + 1)
    np.testing.assert_allclose(found.slope, A, atol=1e-5)
    np.testing.assert_allclose(found.value + found.shift, A @ MEAN + 1, atol=1e-6)
    assert found.scatter is None or not np.any(found.scatter.matrix)


def test_sigma_points_give_the_moments_of_a_square():
    found = linearised(unscented, lambda x: x[:1] ** 2)
    np.testing.assert_allclose(found.value + found.shift, [1 + 0.5], rtol=1e-5)
    np.testing.assert_allclose(found.slope, [[2, 0]], atol=1e-5)
    np.testing.assert_allclose(found.scatter.matrix, [[2 * 0.5**2]], rtol=1e-5)


def test_sigma_points_cross_the_branch_cut():
    wrapped = lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x))  # noqa: E731
    found = linearised(unscented, wrapped, np.array([3.1]), np.array([[0.1]]), (0,))
    np.testing.assert_allclose([found.slope[0, 0], found.shift[0]], [1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("function", "least", "most"),
    [
        (lambda x: (x + 1e6) - 1e6 * jnp.cos(0 * x), 0.01, 0.25),  # floats there are 1/16 apart
        (jnp.sin, 0, 1e-5),
        (lambda x: jnp.abs(x - 0.3), 0, 1e-5),
        (jnp.round, 0, 0),
    ],
    ids=["cancelling", "smooth", "kink", "quantiser"],
)
def test_rounding_error_is_told_from_curvature_and_jumps(function, least, most):
    estimate = jax.jit(lambda x: rounding_error(function, x, slope_and_value(function, x)[0], x))
    assert least <= estimate(jnp.array([0.3]))[0] <= most


def test_a_value_takes_its_derivatives_from_the_formula_under_scan_and_vmap():
    def power(a, b):
        def step(x, _):
            return with_derivative(jax.lax.stop_gradient(x * a), jnp.multiply, x, a), None

        return b * jax.lax.scan(step, 1.0, length=3)[0]

    a = jnp.array([2.0, 3.0])
    mixed = jax.vmap(jax.grad(jax.grad(power, 1), 0), (0, None))(a, 1.0)
    np.testing.assert_allclose(mixed, 3 * a**2)
    np.testing.assert_allclose(jax.vmap(jax.hessian(power), (0, None))(a, 1.0), 6 * a)
