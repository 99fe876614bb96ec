"""What an accelerator's rounding of products, to TF32 or bfloat16, must not spoil."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.core.linalg import is_covariance

W = np.array([[0.9, 0.2], [-0.1, 0.8]], np.float32)


@jax.custom_vjp
def backward(x):
    return W @ x


backward.defvjp(lambda x: (W @ x, None), lambda _, bar: (bar @ W,))


@jax.custom_jvp
def forward(x):
    return W @ x


forward.defjvp(lambda primals, tangents: (W @ primals[0], W @ tangents[0]))


@pytest.mark.parametrize(
    "h",
    [backward, jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda _, x: backward(x), x)), forward],
    ids=["vjp", "nested", "jvp"],
)
def test_a_custom_derivative_asks_for_full_precision(h):
    def total(mean):
        likelihood = jf.Likelihood(lambda y, x: -((y - h(x * mean)) ** 2).sum())
        model = jf.Model(jf.Gaussian(np.zeros(2), 1.0), jf.Discrete(0.9, 1.0), likelihood)
        return jf.log_likelihood(model, np.ones((2, 2)), method=jf.Particles(7, jax.random.key(0)))

    text = jax.jit(jax.grad(total)).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


def rounded_product(bits, A, P):
    """A P Aᵀ with the factors of each product rounded to so many bits."""

    def short(a):
        fraction, exponent = np.frexp(a)
        return np.ldexp(np.round(fraction * 2**bits) / 2**bits, exponent)

    return (short(short(A) @ short(P)) @ short(A).T).astype(np.float32)


@pytest.mark.parametrize("bits", [8, 11], ids=["bfloat16", "TF32"])
def test_a_rounded_product_is_a_covariance(bits):
    rng, traced = np.random.default_rng(0), jax.jit(is_covariance)
    for rank in (4, 2) * 25:
        A = (np.eye(4) + 0.3 * rng.normal(size=(4, 4))) * np.array([[1e3], [1], [1e-3], [1]])
        root = np.eye(4, rank) + 0.3 * rng.normal(size=(4, rank))
        exact, cov = A @ root @ root.T @ A.T, rounded_product(bits, A, root @ root.T)
        scales = np.outer(np.diag(exact), np.diag(exact)) ** 0.5
        for kept in (jf.Sensor(1.0, cov).cov, jf.Mixture(1.0, np.zeros((1, 4)), cov[None]).covs[0]):
            np.testing.assert_allclose(kept / scales, exact / scales, atol=2.0 ** (5 - bits))
            assert traced(kept)
        assert traced(rounded_product(bits, A, root @ root.T + np.eye(4)))


@pytest.mark.parametrize(
    "matrix", [[[1, 0.5], [0.45, 1]], [[1, 0], [0.005, 1]], [[1e6, 0.1], [-0.1, 1e-6]]]
)
def test_real_asymmetry_is_refused(matrix):
    with pytest.raises(ValueError, match="not symmetric"):
        jf.Sensor(1.0, matrix)
    assert not is_covariance(jnp.array(matrix, float))
