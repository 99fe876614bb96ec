"""Smoothing and path sampling on the grids, against the RTS smoother."""

import jax
import numpy as np
import oracles
import pytest

import jaxfilter as jf

TIMES = np.cumsum([0.0, 0.5, 0.0, 0.5, 1.0, 0.5, 0.5, 0.5, 1.0, 0.5])
CV = np.array([[-0.3, 1.0], [0.0, -0.5]])
scheduled = pytest.mark.scheduled


def linear(n, prior_variance=1.0, noise=1.0):
    F, G, H = [[-0.3]], [[noise]], [[1.0]]
    if n > 1:
        F, G, H = (np.kron(np.eye(n // 2), a) for a in (CV, np.diag([0.0, noise]), [[1.0, 0.0]]))
    R, cov = np.eye(len(H)), prior_variance * np.eye(n)
    steps = oracles.affine_steps(F, G, TIMES)
    ys = oracles.simulate_linear(np.random.default_rng(4), np.ones(n), cov, steps, H, R)
    ys[5] = np.nan
    model = jf.Model(jf.Gaussian(np.ones(n), cov), jf.Affine(F, G), jf.Sensor(H, R))
    return model, ys, oracles.kalman(np.ones(n), cov, steps, H, R, ys).smoothed


CASES = [
    pytest.param(linear(1), jf.Grid(-30, 30, 300), id="tails that underflow"),
    pytest.param(linear(1, 0.0), jf.Grid(-7, 7, 100), id="known start", marks=scheduled),
    pytest.param(linear(1), jf.MovingGrid(), id="moving 1-D", marks=scheduled),
    pytest.param(linear(1, noise=0.0), jf.MovingGrid(), id="no noise", marks=scheduled),
    pytest.param(linear(2), jf.Grid(-8, 8, 64), id="Fourier", marks=scheduled),
    pytest.param(linear(2), jf.MovingGrid(64), id="moving 2-D", marks=scheduled),
    pytest.param(linear(4), jf.MovingGrid(16), id="moving 4-D", marks=scheduled),
]


@jax.jit
def third_mean(posteriors):
    return posteriors[2].expect(lambda x: x)


@pytest.mark.parametrize(("case", "method"), CASES)
def test_smooth_matches_rts(case, method):
    model, ys, reference = case
    result = jf.smooth(model, ys, TIMES, method=method, keep_posteriors=True)
    assert result.ok
    assert oracles.standard_errors(result, reference).max() < 2e-3
    assert oracles.cov_error(result, reference) < 0.01
    np.testing.assert_allclose(third_mean(result.posteriors), result.mean[2], atol=0.01)


def assert_paths_match(paths, reference):
    count, deviation = len(paths), np.sqrt(np.diagonal(reference.cov, axis1=1, axis2=2)) + 1e-3
    spread = np.asarray(paths, float) - reference.mean
    assert np.abs(spread.mean(0) / deviation).max() < 4.5 / count**0.5
    lagged = np.einsum("cti,ctj->tij", spread[:, :-1], spread[:, 1:]) / count
    scale = deviation[:-1, :, None] * deviation[1:, None, :]
    assert np.abs((lagged - reference.lagged) / scale).max() < 6.5 / count**0.5


@pytest.mark.parametrize(("case", "method"), CASES)
def test_paths_have_the_smoothed_means_and_the_covariance_between_steps(case, method):
    model, ys, reference = case
    count = 1000 if model.dim == 4 else 5000
    paths = jf.sample_paths(jax.random.key(0), model, ys, TIMES, count=count, method=method)
    assert paths.shape == (count, len(TIMES), model.dim)
    assert_paths_match(paths, reference)


@pytest.mark.scheduled
@pytest.mark.parametrize(
    "method", [jf.Grid(-7, 7, 100), jf.MovingGrid(96)], ids=["fixed", "moving"]
)
def test_a_diffusion_with_no_exact_kernel(method):
    model, ys, reference = linear(1)
    model = jf.Model(model.prior, jf.SDE(lambda x: -0.3 * x, 1.0, substeps=6), model.observation)
    result = jf.smooth(model, ys, TIMES, method=method)
    assert oracles.standard_errors(result, reference).max() < 2e-3
    paths = jf.sample_paths(jax.random.key(0), model, ys, TIMES, count=2000, method=method)
    assert_paths_match(paths, reference)


@pytest.mark.scheduled
def test_a_benes_smoother_is_the_same_on_both_grids_and_in_its_paths():
    dynamics = jf.Benes(lambda x: jax.numpy.logaddexp(x[0], -x[0]), 1.0)
    model = jf.Model(jf.Mixture(1.0, [-1.0, 0.5], 0.0), dynamics, jf.Sensor(1.0, 4.0))
    ys = np.linspace(0, 3, len(TIMES))
    fixed = jf.smooth(model, ys, TIMES, method=jf.Grid(-15, 15, 300))
    moving = jf.smooth(model, ys, TIMES, method=jf.MovingGrid())
    assert oracles.standard_errors(moving, fixed).max() < 2e-3
    paths = jf.sample_paths(jax.random.key(0), model, ys, TIMES, count=5000, method=jf.MovingGrid())
    assert np.abs((paths.mean(0) - fixed.mean) / np.sqrt(fixed.cov[:, 0])).max() < 4.5 / 5000**0.5
