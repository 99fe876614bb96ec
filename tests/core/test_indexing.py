"""Sums by index, in the form that an accelerator computes and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.core.indexing import fixed_point_sums, gather, sum_by_index

RNG = np.random.default_rng(0)
INDEX = RNG.integers(0, 9, (300, 1)) + np.arange(3)


@pytest.mark.parametrize("double", [False, True])
def test_each_sum_keeps_its_own_digits_in_any_order(double):
    terms = (RNG.normal(size=INDEX.shape) + 0.5) * 10.0 ** (5.0 * INDEX - 25)
    terms = terms.astype(float if double else np.float32)
    expected = np.zeros(12, np.longdouble)
    np.add.at(expected, INDEX, terms)
    with jax.enable_x64(double):
        sums = jax.jit(fixed_point_sums, static_argnums=2)
        found, again = (np.asarray(sums(terms[::k], INDEX[::k], 12)) for k in (1, -1))
    np.testing.assert_array_equal(found, again)
    np.testing.assert_allclose(found, expected.astype(float), rtol=8 * np.finfo(terms.dtype).eps)


def test_a_term_that_is_not_finite_spoils_its_own_sum_alone():
    found = jax.jit(fixed_point_sums, static_argnums=2)(
        jnp.array([1, np.nan, np.inf, 2, 3]), jnp.array([0, 0, 1, 2, 2]), 3
    )
    np.testing.assert_allclose(found, [np.nan, np.nan, 5], rtol=1e-6)


@pytest.mark.parametrize("axes", [(1, None), (None, 0), (1, 0)])
def test_derivatives_and_batches_are_those_of_a_matrix(axes):
    xs, indices = RNG.normal(size=(11, 2)), np.stack([INDEX[:4], INDEX[4:8]])

    def hessian(x, index):
        return jax.hessian(lambda x: (sum_by_index(gather(x, index) ** 2, index, 11) ** 2).sum())(x)

    args = xs if axes[0] else xs[:, 0], indices if axes[1] == 0 else indices[0]
    found = jax.jit(jax.vmap(hessian, axes))(*args)
    for k in range(2):
        x, index = xs[:, k if axes[0] else 0], indices[k if axes[1] == 0 else 0]
        counts = np.bincount(index.ravel(), minlength=11)
        np.testing.assert_allclose(found[k], np.diag(12 * counts**2 * x**2), rtol=1e-5)
