"""GaussianSum where one split is not enough: vague priors, faint modes, far tails and bursts."""

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxfilter as jf

pytestmark = pytest.mark.slow
STATIONS = np.array([[-30.0, 0.0], [25.0, 10.0], [0.0, 45.0]])


def located(variance, noise):
    sensor = jf.Sensor(lambda x: jnp.linalg.norm(x[None] - STATIONS, axis=1), noise)
    return jf.Model(jf.Gaussian(np.zeros(2), variance), jf.Discrete(1.0, 0.0), sensor)


def near(place, variance, noise, ys):
    """The mean, deviations and log-likelihood of a point that stands still, on a grid about it."""
    steps = np.linspace(-0.6, 0.6, 301)
    points = place + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    ranges = np.linalg.norm(points[:, None] - STATIONS, axis=2)
    logs = stats.norm.logpdf(points, 0, variance**0.5).sum(1)
    logs += stats.norm.logpdf(ys[:, None], ranges, noise**0.5).sum((0, 2))
    masses = special.softmax(logs)
    mean = masses @ points
    total = special.logsumexp(logs) + 2 * np.log(steps[1] - steps[0])
    return mean, np.sqrt(masses @ (points - mean) ** 2), total


def ranges_from(place):
    errors = 0.05 * np.random.default_rng(0).normal(size=(3, 3))
    return np.linalg.norm(place - STATIONS, axis=1) + errors


@pytest.mark.parametrize("method", [None, jf.GaussianSum(8)], ids=["default", "8"])
def test_a_sharp_sensor_after_a_vague_prior(method):
    place = np.array([12.0, 21.0])
    for variance in (1e3, 1e5, 1e7):
        result = jf.filter(located(variance, 0.0025), ranges_from(place), method=method)
        mean, sd, total = near(place, variance, 0.0025, ranges_from(place))
        assert result.ok
        np.testing.assert_allclose((result.mean[-1] - mean) / sd, 0, atol=0.05)
        np.testing.assert_allclose(np.diag(result.cov[-1]) ** 0.5, sd, rtol=0.05)
        assert method or result.log_likelihood == pytest.approx(total, abs=0.2)


@pytest.mark.scheduled
def test_rounds_under_vmap_and_grad():
    """One member needs several rounds, and the other needs one."""
    place, variances = np.array([1.0, -2.0]), np.array([1e5, 1.0])
    ys = ranges_from(place)

    def total(log_noise, variance):
        return jf.log_likelihood(located(variance, jnp.exp(log_noise)), ys)

    slopes = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(np.log(0.0025), variances)
    for slope, variance in zip(slopes, variances, strict=True):
        above, below = (near(place, variance, 0.0025 * np.exp(s), ys)[2] for s in (0.01, -0.01))
        assert slope == pytest.approx((above - below) / 0.02, abs=0.1)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=() if kind == "weak mode" else pytest.mark.scheduled)
        for kind in hard_models.KINDS
    ],
)
def test_each_hard_kind_matches_a_grid(kind):
    system, ys = hard_models.draw(np.random.default_rng(1), kind)
    (mean, sd), result = hard_models.oracle(system, ys), jf.filter(hard_models.stated(system), ys)
    assert result.ok
    assert np.sqrt(np.mean(((result.mean - mean) / sd) ** 2)) < 0.1


@pytest.mark.optimised
def test_a_constant_five_deviations_from_its_prior():
    """The coefficient of an autoregression. The oracle is a Kalman filter for each value."""
    rng, gains = np.random.default_rng(1), np.linspace(-1.2, 0.6, 2001)
    logs, means, variances = stats.norm.logpdf(gains, 0, 0.15), 0 * gains, 1 + 0 * gains
    level, ys = rng.normal(), []
    for _ in range(400):
        ys.append(level + 0.5 * rng.normal())
        level, spread = -0.75 * level + rng.normal(), variances + 0.25
        logs += stats.norm.logpdf(ys[-1], means, spread**0.5)
        means = gains * (means + variances / spread * (ys[-1] - means))
        variances = gains**2 * variances * 0.25 / spread + 1
    dynamics = jf.Discrete(lambda x: jnp.stack([x[1] * x[0], x[1]]), [1.0, 0.0])
    model = jf.Model(jf.Gaussian([0, 0], [1, 0.15**2]), dynamics, jf.Sensor([[1.0, 0.0]], 0.25))
    result, masses = jf.filter(model, np.array(ys)), special.softmax(logs)
    sd = np.sqrt(np.cov(gains, aweights=masses, ddof=0))
    assert result.ok and result.mean[-1, 1] == pytest.approx(masses @ gains, abs=0.1 * sd)
    assert result.cov[-1, 1, 1] ** 0.5 == pytest.approx(sd, rel=0.1)


def test_a_burst_of_counts_does_not_throw_one_gaussian():
    """With counts in the thousands the posterior is all but Gaussian, about its mode."""
    rng = np.random.default_rng(0)
    loadings = 0.5 * rng.normal(size=(40, 4))
    counts = rng.poisson(np.exp(loadings @ [3.0, -2.5, 2.0, 3.0])).astype(float)

    def cost(x):
        return x @ x / 2 + np.exp(loadings @ x).sum() - counts @ loadings @ x

    mode = optimize.minimize(cost, [3.0, -2.5, 2.0, 3.0], method="Powell", tol=1e-12).x
    cov = np.linalg.inv(np.eye(4) + loadings.T * np.exp(loadings @ mode) @ loadings)
    poisson = jf.Likelihood(
        lambda y, x: jax.scipy.stats.poisson.logpmf(y, jnp.exp(loadings @ x)).sum()
    )
    model = jf.Model(jf.Gaussian(np.zeros(4), 1.0), jf.Discrete(0.9, 0.19), poisson)
    result = jf.filter(model, counts[None], method=jf.GaussianSum(1))
    assert result.ok
    np.testing.assert_allclose((result.mean[0] - mode) / np.diag(cov) ** 0.5, 0, atol=0.15)
    np.testing.assert_allclose(np.diag(result.cov[0]), np.diag(cov), rtol=0.1)


def test_a_second_copy_of_an_exact_channel_changes_nothing():
    """Two runs of a mixture may cluster differently, so the default is compared with a grid."""
    dynamics = jf.Discrete(lambda x: jnp.stack([x[0] + jnp.tanh(x[1]), 0.8 * x[1]]), [0.01, 0.1])
    model = jf.Model(jf.Gaussian([0, 1], 1.0), dynamics, jf.Sensor([[1.0, 0], [2.0, 0]], 0.0))
    y, single = np.array([0.3, 1.0, 1.4, 1.9, 1.8]), jf.GaussianSum(1)
    with pytest.warns(jf.AccuracyWarning, match="INACCURATE"):
        once, twice = (jf.filter(model, np.c_[y, z], method=single) for z in (np.nan * y, 2 * y))
    assert twice.log_likelihood == pytest.approx(once.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(twice.mean, once.mean, atol=1e-4)

    x = np.linspace(-5, 7, 1201)
    masses, moves = (
        0.01 * stats.norm.pdf(x, 1),
        0.01 * stats.norm.pdf(x[:, None], 0.8 * x, 0.1**0.5),
    )
    for change in np.diff(y):
        masses = moves @ (masses * stats.norm.pdf(change, np.tanh(x), 0.1))
    exact = stats.norm.logpdf(y[0]) + np.log(masses.sum())
    assert jf.filter(model, np.c_[y, 2 * y]).log_likelihood == pytest.approx(exact, abs=0.05)


def test_many_channels_and_a_vague_prior_smooth_as_a_kalman_filter_does():
    """The functions are linear, but stated so that the filter can't know it."""
    rng, A, Q = np.random.default_rng(0), np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.01, 1e-3])
    H, ys = np.c_[rng.uniform(0.5, 2, 12), np.zeros(12)], rng.normal(size=(6, 12))
    dynamics = jf.Discrete(lambda x: A @ x + 1e-12 * jnp.tanh(x), Q)
    sensor = jf.Sensor(lambda x: H @ (x + 1e-12 * jnp.tanh(x)), 1.0)
    result = jf.smooth(jf.Model(jf.Gaussian(np.zeros(2), 1e7), dynamics, sensor), ys)
    steps, seen = np.eye(12) - np.kron(np.eye(6, k=-1), A), np.kron(np.eye(6), H)
    variances = np.r_[1e7, 1e7, np.tile(np.diag(Q), 5)]
    cov = np.linalg.inv(steps.T / variances @ steps + seen.T @ seen)
    errors = (result.mean.ravel() - cov @ seen.T @ ys.ravel()) / np.diag(cov) ** 0.5
    assert result.ok and np.abs(errors).max() < 0.02


def test_a_faint_component_outside_the_domain_leaves_the_gradient_finite():
    x, ys = np.linspace(0.01, 3, 1500), np.array([1.1, 0.9, 1.05])
    prior = jf.Mixture([1.0, 1e-12], [[1.0], [-1.0]], 0.04)

    def total(gain):
        sensor = jf.Sensor(lambda x: gain * jnp.sqrt(x), 0.01)
        model = jf.Model(prior, jf.Discrete(1.0, 0.0), sensor)
        return jf.log_likelihood(model, ys, method=jf.GaussianSum(2))

    def exact(gain):
        logs = stats.norm.logpdf(ys[:, None], gain * np.sqrt(x), 0.1).sum(0)
        return special.logsumexp(logs + stats.norm.logpdf(x, 1, 0.2))

    assert jax.grad(total)(0.9) == pytest.approx((exact(0.901) - exact(0.899)) / 0.002, rel=0.05)


@pytest.mark.slow
def test_a_position_that_its_velocity_moves_is_not_split_as_a_constant():
    """A sharp bearing leaves a ray, along which the posterior is r times the prediction."""
    A, Q = (
        np.kron(np.eye(2), [[1, 1], [0, 1.0]]),
        1e-6 * np.kron(np.eye(2), [[0.25, 0.5], [0.5, 1]]),
    )
    prior = jf.Gaussian([0, 0, 0.4, -0.05], np.square([0.5, 0.005, 0.3, 0.01]))
    sensor = jf.Sensor(lambda x: jnp.arctan2(x[2], x[0]), 0.005**2, angles=0)
    model, r, errors = jf.Model(prior, jf.Discrete(A, Q), sensor), np.linspace(0, 3, 3001), []
    for bearing in np.linspace(0.2, 2.9, 12):
        c, s = np.cos(bearing), np.sin(bearing)
        weights = r * np.exp(-((r * c) ** 2) / 0.5 - (r * s - 0.35) ** 2 / 0.1802)
        mean = np.average(r, weights=weights)
        found = jf.filter(model, [bearing], [1.0], t0=0.0).mean[0, ::2] @ np.array([c, s])
        errors.append((found - mean) / np.average((r - mean) ** 2, weights=weights) ** 0.5)
    assert np.sqrt(np.mean(np.square(errors))) < 0.025
