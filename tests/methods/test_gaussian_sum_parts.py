"""The parts of a step: batched matrices with their derivatives, and splitting and merging."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.gaussian.space import VECTORS
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.merge import cluster, resized
from jaxfilter.methods.gaussian_sum.method import CHILDREN
from jaxfilter.methods.gaussian_sum.nonlinearity import secants
from jaxfilter.methods.gaussian_sum.refine import Budget, refine

slow = pytest.mark.slow


@pytest.mark.parametrize("n", [3, pytest.param(batched.UNROLLED + 1, marks=slow)])
def test_roots_and_their_inverses(n):
    a = np.random.default_rng(0).normal(size=(2, n, 40))

    @jax.jit
    def run(a):
        square = batched.gram(a)
        return batched.cholesky(square), *batched.inverse_root(square)

    root, inverse, log_det = (np.moveaxis(part, -1, 0) for part in run(np.moveaxis(a, 0, -1)))
    exact = np.linalg.cholesky(a @ a.mT)
    np.testing.assert_allclose(root, exact, atol=1e-4)
    np.testing.assert_allclose(inverse, np.linalg.inv(exact), atol=1e-4)
    np.testing.assert_allclose(2 * log_det, np.linalg.slogdet(a @ a.mT)[1], rtol=1e-5)


@slow
def test_the_first_and_second_derivatives_of_the_matrix_functions(x64):
    rng = np.random.default_rng(1)
    start, change, weights = rng.normal(size=(3, 3, 3, 2))

    def ours(t):
        a = start + t * change
        square = batched.gram(a) + batched.identity(3)
        inverse, log_det = batched.inverse_root(square)
        return (weights * (batched.cholesky(square) + batched.times(inverse, a))).sum() + log_det[0]

    def exact(t):
        a = np.moveaxis(start + t * change, -1, 0)
        root = np.linalg.cholesky(a @ a.mT + np.eye(3))
        parts = np.moveaxis(root + np.linalg.solve(root, a), 0, -1)
        return (weights * parts).sum() + np.linalg.slogdet(root[0])[1]

    below, at, above = map(exact, (-1e-4, 0.0, 1e-4))
    assert jax.jit(jax.grad(ours))(0.0) == pytest.approx((above - below) / 2e-4, rel=1e-6)
    assert jax.jit(jax.hessian(ours))(0.0) == pytest.approx((above - 2 * at + below) / 1e-8, 1e-4)


def drawn(n, size):
    rng = np.random.default_rng(n)
    roots = rng.normal(size=(size, n, n)) * 0.5
    weights, roots = rng.dirichlet(np.ones(size)), np.moveaxis(roots, 0, -1)
    return Gaussians(*map(jnp.asarray, (np.log(weights), 2 * rng.normal(size=(n, size)), roots)))


def summary(gaussians):
    """The mass, mean and second moment."""
    logs, means, roots = (np.asarray(part, float) for part in gaussians)
    weights, covs = np.exp(logs), np.einsum("ikn,jkn->ijn", roots, roots)
    return np.r_[
        weights.sum(), means @ weights, ((covs + means[:, None] * means) @ weights).ravel()
    ]


@pytest.mark.parametrize("n", [1, pytest.param(2, marks=slow), pytest.param(5, marks=slow)])
def test_splitting_and_merging_keep_mass_mean_and_covariance(n):
    before, directions = drawn(n, 6), min(n, 3)
    budget = Budget(24, CHILDREN[directions], directions, VECTORS)
    slopes = lambda probes: 5 * secants(jnp.sin, probes)  # noqa: E731
    after = jax.jit(lambda g: refine(g, jnp.zeros(n), None, [slopes], budget))(before).gaussians
    np.testing.assert_allclose(summary(after), summary(before), atol=2e-5)
    within = lambda g: np.einsum("iik,k", g.covs, np.exp(g.log_weights))  # noqa: E731
    assert after.size == 24 and within(after) < 0.8 * within(before)


def test_fewer_slots_keep_mass_mean_and_covariance():
    before = drawn(2, 50).scaled(-1.0)
    after = jax.jit(lambda g: resized(g, 7, VECTORS))(before)
    assert after.size == 7
    np.testing.assert_allclose(summary(after), summary(before), atol=2e-5)


@pytest.mark.parametrize("count", [5, 300])
def test_each_cluster_of_a_line_is_an_interval(count):
    """Also where the seeds do not fill the last round."""
    points = jnp.linspace(-3, 3, 4000)
    labels = np.asarray(jax.jit(lambda x: cluster(x[None], -(x**2) / 2, count))(points))
    assert labels.max() < count
    assert np.count_nonzero(np.diff(labels)) + 1 == len(set(labels)) > 0.95 * count
