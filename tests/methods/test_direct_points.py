"""Direct where it needs weighted points or a potential."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import catalog
from jaxfilter.methods.direct import is_closed_form

TIMES = np.array([0.0, 0.01, 0.5, 0.5, 1.5, 2.5, 5.0, 5.2])
YS = np.array([0.3, -0.2, 0.4, 0.1, np.nan, -1.0, 1.0, 0.5])
X = np.linspace(-16, 16, 1601)
slow = pytest.mark.slow


def log_cosh(x):
    return jnp.logaddexp(x[0], -x[0])


def benes(closed):
    dynamics = catalog.benes_tanh() if closed else jf.Benes(log_cosh, 1.0)
    return jf.Model(jf.Mixture(*oracles.benes_prior(0.3, 0.8)), dynamics, jf.Sensor(1.0, 2.0))


def dense(prior, kernel, times=TIMES, ys=YS, noise=2.0):
    """Filtered and smoothed probabilities on X, from kernel(x, x', gap)."""
    gaps = np.diff(times, prepend=times[0])
    moves = [kernel(X[:, None], X[None], g) * (X[1] - X[0]) if g else np.eye(len(X)) for g in gaps]
    weights = [stats.norm.pdf(y, X, noise**0.5) if y == y else 1 + 0 * X for y in ys]
    p, back, filtered, smoothed = prior, np.ones(len(X)), [], []
    for K, w in zip(moves, weights, strict=True):
        p = w * (K @ p)
        filtered.append(p / p.sum())
    for K, w, p in zip(moves[::-1], weights[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, p * back / (p @ back))
        back = (back * w) @ K
    return np.array(filtered), np.array(smoothed)


def tanh_kernel(x, x0, t):
    return np.cosh(x) / np.cosh(x0) * np.exp(-t / 2) * stats.norm.pdf(x, x0, t**0.5)


@functools.cache
def benes_on_a_line():
    return dense(np.cosh(X) * stats.norm.pdf(X, 0.3, 0.8**0.5), tanh_kernel)


def assert_moments(result, p, tolerance):
    np.testing.assert_allclose(result.mean[:, 0], p @ X, atol=tolerance, rtol=0)
    np.testing.assert_allclose(result.cov[:, 0, 0], p @ X**2 - (p @ X) ** 2, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("closed", "parallel"),
    [pytest.param(True, False, marks=slow), (False, False), pytest.param(False, True, marks=slow)],
)
@pytest.mark.slow
def test_equals_the_benes_filter(x64, closed, parallel):
    result = jf.filter(benes(closed), YS, TIMES, method=jf.Direct(parallel))
    expected = oracles.benes(0.3, 0.8, TIMES, 2.0, YS)
    assert oracles.standard_errors(result, expected).max() < 1e-9
    assert oracles.cov_error(result, expected) < 1e-9
    assert abs(result.log_likelihood - expected.log_likelihood) < 1e-9


@slow
@pytest.mark.optimised
def test_a_long_benes_record_in_float32():
    times = np.arange(1000) / 2
    ys = times + np.random.default_rng(0).normal(size=1000)
    result = jf.filter(benes(False), ys, times, method=jf.Direct())
    expected = oracles.benes(0.3, 0.8, times, 2.0, ys)
    assert oracles.standard_errors(result, expected).max() < 1e-3
    assert abs(result.log_likelihood - expected.log_likelihood) < 0.01


@slow
def test_benes_increments_at_a_step_of_one(x64):
    """The posterior is cosh x times that of a Brownian motion."""
    A, b, Q = oracles.discretise([[0, 0], [1, 0]], np.diag([1.0, 2.0]), 1.0)
    A[:, 1] = 0
    free = oracles.kalman([0.3, 0], np.diag([0.8, 0]), [(A, b, Q)] * 8, [0, 1], 0.0, YS)
    m, P = free.mean[:, 0], free.cov[:, 0, 0]
    model = jf.Model(benes(False).prior, benes(False).dynamics, jf.Increments(1.0, 2.0))
    result = jf.filter(model, YS, np.arange(1, 9), t0=0, method=jf.Direct())
    np.testing.assert_allclose(result.mean[:, 0], m + P * np.tanh(m), atol=1e-9, rtol=0)
    np.testing.assert_allclose(result.cov[:, 0, 0], P + (P / np.cosh(m)) ** 2, atol=1e-9, rtol=0)


@slow
@pytest.mark.parametrize("closed", [True, False])
def test_smoothing_under_a_potential(closed):
    smoothed = benes_on_a_line()[1]
    result = jf.smooth(benes(closed), YS, TIMES, method=jf.Direct(), keep_posteriors=True)
    assert_moments(result, smoothed, 1e-4)
    density = np.exp(result.posteriors[4].log_prob(X[::50]))
    np.testing.assert_allclose(density, smoothed[4, ::50] / 0.02, atol=1e-4)


@slow
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.optimised
def test_paths_and_posteriors_under_a_potential(closed):
    filtered, smoothed = benes_on_a_line()
    options = {"method": jf.Direct()}
    paths = jf.sample_paths(jax.random.key(0), benes(closed), YS, TIMES, count=50_000, **options)
    for power in (1, 2):
        np.testing.assert_allclose((paths[..., 0] ** power).mean(0), smoothed @ X**power, atol=0.04)
    posteriors = jf.filter(benes(closed), YS, TIMES, keep_posteriors=True, **options).posteriors
    density = np.exp(posteriors.log_prob(X[::50, None, None])).T
    np.testing.assert_allclose(density, filtered[:, ::50] / 0.02, atol=2e-4)
    np.testing.assert_allclose(posteriors.mode()[:, 0], X[filtered.argmax(1)], atol=0.02)
    waves = posteriors.expect(lambda x: jnp.sin(x[0]))
    np.testing.assert_allclose(waves, filtered @ np.sin(X), atol=1e-4)
    quantiles = [np.interp(0.9, np.cumsum(p), X + 0.01) for p in filtered]
    np.testing.assert_allclose(posteriors.quantile(0.9)[:, 0], quantiles, atol=2e-3)


@slow
def test_streaming_under_a_potential(x64):
    model = benes(False)
    state = jf.init(model, method=jf.Direct())
    for y, t in zip(YS, TIMES, strict=True):
        state = jf.step(model, state, y, t)
    expected = oracles.benes(0.3, 0.8, TIMES, 2.0, YS)
    assert abs(state.mean[0] - expected.mean[-1, 0]) < 1e-9
    assert abs(state.log_likelihood - expected.log_likelihood) < 1e-9


@slow
def test_a_potential_that_kills_and_varies_in_time(x64):
    """Half of an affine drift is stated through ψ, so the Kalman filter is the answer."""
    dynamics = jf.Yau(lambda x, t: -0.2 * x[0] ** 2 + t * x[0] / 4, 1.0, matrix=-0.1)
    model = jf.Model(jf.Gaussian(0.5, 1.0), dynamics, jf.Sensor(1.0, 2.0))
    times = TIMES + 1
    steps = oracles.affine_steps([[-0.5, 0.25], [0, 0]], np.diag([1.0, 0]), times, offset=[0, 1])
    full = oracles.kalman([0.5, 1], np.diag([1.0, 0]), steps, [1, 0], 2.0, YS)
    for verb, expected in ((jf.filter, full), (jf.smooth, full.smoothed)):
        result = verb(model, YS, times, method=jf.Direct())
        np.testing.assert_allclose(result.mean[:, 0], expected.mean[:, 0], atol=1e-8)
        np.testing.assert_allclose(result.cov[:, 0, 0], expected.cov[:, 0, 0], atol=1e-8)
        assert abs(result.log_likelihood - full.log_likelihood) < 1e-8


@slow
@pytest.mark.optimised
def test_quadrature_in_two_dimensions():
    prior = jf.Gaussian([0.2, 0.0], [[0.8, 0.2], [0.2, 0.5]])
    closed = catalog.benes_tanh([1.0, -0.5], [[1.0, 0.3], [0.3, 0.7]])
    opaque = jf.Benes(lambda x: log_cosh(x[:1] - x[1:] / 2), closed.diffusion)
    exact, numeric = (
        jf.filter(jf.Model(prior, dynamics, jf.Sensor([1, 1], 2.0)), YS, TIMES, method=jf.Direct())
        for dynamics in (closed, opaque)
    )
    assert oracles.standard_errors(numeric, exact).max() < 1e-4
    assert oracles.cov_error(numeric, exact) < 1e-4


@slow
def test_gradient_under_a_potential(x64):
    def value(noise):
        model = jf.Model(benes(False).prior, benes(False).dynamics, jf.Sensor(1.0, noise))
        return jf.log_likelihood(model, YS, TIMES, method=jf.Direct())

    low, mid, high = (
        oracles.benes(0.3, 0.8, TIMES, r, YS).log_likelihood for r in (1.999, 2, 2.001)
    )
    slope, bend = jax.jvp(jax.grad(value), (2.0,), (1.0,))
    assert slope == pytest.approx((high - low) / 2e-3, abs=1e-5)
    assert bend == pytest.approx((high - 2 * mid + low) / 1e-6, abs=1e-5)


@slow
def test_log_sum_exp_in_twelve_dimensions():
    """Each path keeps one velocity, chosen at its start: a mixture of Kalman filters."""
    rng, n = np.random.default_rng(0), 12
    slopes, starts = np.eye(n)[:3], rng.normal(size=(4, n))
    ys, prior = rng.normal(size=(len(TIMES), n)), jf.Mixture(1.0, starts, 0.0)
    model = jf.Model(prior, catalog.benes_log_sum_exp(slopes), jf.Sensor(1.0, 2.0))
    assert is_closed_form(model)
    logs, means, eye = [], [], np.eye(n)
    for start in starts:
        for slope, share in zip(slopes, special.softmax(slopes @ start), strict=True):
            steps = oracles.affine_steps(0 * eye, eye, TIMES, offset=slope)
            part = oracles.kalman(start, 0 * eye, steps, eye, 2 * eye, ys)
            logs.append(np.log(share / 4) + part.log_likelihood)
            means.append(part.mean[-1])
    result = jf.filter(model, ys, TIMES)
    np.testing.assert_allclose(result.mean[-1], special.softmax(logs) @ means, atol=1e-4)
    assert abs(result.log_likelihood - special.logsumexp(logs)) < 1e-3


def two_modes(x):
    return jnp.logaddexp(-2 * (x[0] - 2) ** 2, -4 * (x[0] + 1) ** 2)


@pytest.mark.parametrize("prior", [catalog.triangular(-2, 3), jf.Density(two_modes, -5, 6)])
@slow
def test_any_prior_agrees_with_a_fine_grid(prior):
    model = jf.Model(prior, jf.Affine(-0.5, 1.0), jf.Sensor(1.0, 2.0))
    direct = jf.filter(model, YS, TIMES, method=jf.Direct())
    grid = jf.filter(model, YS, TIMES, method=jf.Grid(-8, 8, 1601))
    assert oracles.standard_errors(direct, grid).max() < 1e-4
    assert oracles.cov_error(direct, grid) < 1e-4
    assert abs(direct.log_likelihood - grid.log_likelihood) < 1e-4


@slow
def test_points_that_no_longer_suffice_are_flagged():
    model = jf.Model(jf.Gaussian(0.0, 1.0), catalog.benes_tanh(), jf.Sensor(1.0, 1e-2))
    with pytest.warns(jf.AccuracyWarning, match="OUT_OF_REACH"):
        jf.filter(model, [12.0], method=jf.Direct())
    sharp = jf.Model(model.prior, model.dynamics, jf.Sensor(1.0, 1e-6))
    with pytest.warns(jf.AccuracyWarning, match="UNRESOLVED"):
        jf.filter(sharp, [1.0], method=jf.Direct())
    result = jf.filter(sharp, [1.0], method=jf.Direct(points=30_000))
    assert result.cov[0, 0, 0] == pytest.approx(1e-6, rel=1e-3)


@slow
def test_modes_beyond_the_quadrature_are_flagged():
    model = jf.Model(jf.Gaussian(0.0, 0.0), jf.Benes(log_cosh, 1.0), jf.Sensor(1.0, 1.0))
    with pytest.warns(jf.AccuracyWarning, match="at step 1"):
        result = jf.filter(model, [np.nan] * 2, [400.0, 4000.0], t0=0, method=jf.Direct())
    assert result.cov[0, 0, 0] == pytest.approx(400 + 400**2, rel=1e-3)


def test_a_quadrature_too_large_is_refused():
    model = jf.Model(jf.Gaussian(np.zeros(9), 1.0), jf.Benes(log_cosh, 1.0), jf.Sensor(1.0, 1.0))
    with pytest.raises(ValueError, match="prior of samples"):
        jf.init(model, method=jf.Direct())
