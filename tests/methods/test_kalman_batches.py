"""Batches whose members miss the same rows or others, against the Kalman filter of each."""

import jax
import numpy as np
import oracles
import pytest

import jaxfilter as jf

A, H = np.array([[1.0, 0.5], [-0.1, 0.9]]), np.array([[1.0, 0.5], [0.0, 1.0]])
Q, R = np.array([[0.5, 0.1], [0.1, 0.3]]), np.array([[0.4, 0.1], [0.1, 0.2]])
TIMES = np.arange(1.0, 7)
ALIKE = np.random.default_rng(0).normal(0, 0.5, (9, len(TIMES), 2))
ALIKE[:, 2, 0] = np.nan
UNLIKE = ALIKE.copy()
UNLIKE[3, 1], UNLIKE[5, 4, 1], UNLIKE[-1, 0, 0] = np.nan, np.nan, np.nan


def model(scale=1.0):
    return jf.Model(jf.Gaussian([1.0, -1.0], 2.0), jf.Discrete(A, scale * Q), jf.Sensor(H, R))


def reference(ys, scale=1.0):
    steps = [(A, np.zeros(2), scale * Q)] * len(TIMES)
    return oracles.kalman([1.0, -1.0], 2 * np.eye(2), steps, H, R, ys)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.Direct(), jf.UKF()], ids=["Direct", "UKF"])
def test_smoothing(method):
    run = jax.jit(jax.vmap(lambda ys: jf.smooth(model(), ys, TIMES, t0=0.0, method=method)))
    for batch in (ALIKE, UNLIKE):
        found, expected = run(batch), [reference(ys) for ys in batch]
        assert found.ok.all()
        np.testing.assert_allclose(found.mean, [e.smoothed.mean for e in expected], atol=1e-5)
        np.testing.assert_allclose(found.cov, [e.smoothed.cov for e in expected], atol=1e-5)
        terms = [e.log_likelihoods for e in expected]
        np.testing.assert_allclose(found.log_likelihoods, terms, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.Direct(), jf.EKF()], ids=["Direct", "EKF"])
def test_the_gradient(method):
    def total(scale, batch):
        one = lambda ys: jf.log_likelihood(model(scale), ys, TIMES, t0=0.0, method=method)  # noqa: E731
        return jax.vmap(one)(batch).sum()

    gradient = jax.jit(jax.grad(total))
    for batch in (ALIKE, UNLIKE):
        up, down = (sum(reference(ys, s).log_likelihood for ys in batch) for s in (1.0001, 0.9999))
        np.testing.assert_allclose(gradient(1.0, batch), (up - down) / 2e-4, rtol=1e-4)
