"""GaussianSum on nonlinear models, against a NumPy particle filter that keeps its paths."""

import functools
import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import cov_error, rms_error
from scipy import stats

import jaxfilter as jf

pytestmark = pytest.mark.slow
KEY, PARTICLES = jax.random.key(0), 300_000
FINE = jf.GaussianSum(512)  # for tolerances that are tighter than the default aims at


def bootstrap(start, move, score, ys, seed=0):
    """Filtered moments with the log-likelihood, and smoothed ones from the surviving paths."""
    rng = np.random.default_rng(seed)
    x, history, filtered, total = start(rng), [], [], 0.0
    for y in ys:
        x = move(rng, x)
        weights = np.ones(len(x)) if np.isnan(y).all() else np.exp(score(y, x))
        total += np.log(weights.mean())
        running = np.cumsum(weights) / weights.sum()
        parents = np.searchsorted(running, (np.arange(len(x)) + 0.5) / len(x))
        x = x[parents]
        history.append((x, parents))
        filtered.append(x)
    smoothed, alive = [], np.arange(len(x))
    for x, parents in history[::-1]:
        smoothed.insert(0, x[alive])
        alive = parents[alive]
    return moments(filtered, log_likelihood=total), moments(smoothed)


def moments(samples, **more):
    means, covs = [x.mean(0) for x in samples], [np.cov(x.T) for x in samples]
    return SimpleNamespace(mean=np.array(means), cov=np.array(covs), **more)


def averaged(runs):
    names = vars(runs[0])
    return SimpleNamespace(**{k: np.mean([vars(run)[k] for run in runs], 0) for k in names})


def assert_close(result, reference, tolerance=0.03):
    assert rms_error(result, reference) < tolerance
    assert cov_error(result, reference) < 4 * tolerance
    if hasattr(reference, "log_likelihood"):
        assert result.log_likelihood == pytest.approx(reference.log_likelihood, abs=2 * tolerance)


# A pendulum of unknown stiffness, with noise in its speed alone, seen by the square of its angle.
MEAN, SPREAD = np.array([0.6, 0.0, 2.0]), np.array([0.5, 0.5, 0.4])
SWING = np.array([0.9, 0.5, np.nan, 0.1, 0.3, 0.8, 1.1, 0.7, 0.2, 0.1])
TIMES = dict(times=np.arange(1.0, 11), t0=0.0)


def pendulum(noise=0.04, step=0.3, sensor=0.09):
    def f(x):
        return x + step * jnp.stack([x[1], -x[2] * jnp.sin(x[0]), 0.0])

    dynamics = jf.Discrete(f, noise * jnp.array([0.0, 1.0, 0.0]))
    return jf.Model(jf.Gaussian(MEAN, SPREAD**2), dynamics, jf.Sensor(lambda x: x[0] ** 2, sensor))


@functools.cache
def swung(noise=0.04, step=0.3, sensor=0.09, count=5 * PARTICLES, seed=0):
    def move(rng, x):
        kick = noise**0.5 * rng.normal(size=len(x))
        return x + np.c_[step * x[:, 1], kick - step * x[:, 2] * np.sin(x[:, 0]), 0 * kick]

    start = lambda rng: MEAN + SPREAD * rng.normal(size=(count, 3))  # noqa: E731
    return bootstrap(
        start, move, lambda y, x: stats.norm.logpdf(y, x[:, 0] ** 2, sensor**0.5), SWING, seed
    )


@pytest.mark.scheduled
@pytest.mark.optimised
def test_two_modes_and_a_constant_filtered_and_smoothed():
    # A weak mode holds much of the variance, which one run of the oracle misses by up to 3%.
    runs = [swung(), *(swung(seed=seed) for seed in range(1, 6))]
    filtered, smoothed = map(averaged, zip(*runs, strict=True))
    result = jf.filter(pendulum(), SWING, **TIMES)
    assert isinstance(result.state.method, jf.GaussianSum)
    assert rms_error(result, filtered) < 0.03
    assert_close(jf.filter(pendulum(), SWING, method=FINE, **TIMES), filtered, 0.02)
    looked = jf.smooth(pendulum(), SWING, method=FINE, keep_posteriors=True, **TIMES)
    assert_close(looked, smoothed, 0.04)
    np.testing.assert_allclose(looked.posteriors[3].expect(lambda x: x), looked.mean[3], atol=1e-3)


@pytest.mark.optimised
def test_paths_have_the_smoothed_moments_and_obey_the_dynamics():
    paths = jf.sample_paths(KEY, pendulum(), SWING, count=5000, method=FINE, **TIMES)
    paths = np.asarray(paths, float)
    assert_close(moments(paths.swapaxes(0, 1)), swung()[1], 0.05)
    now, later = paths[:, :-1], paths[:, 1:]
    assert np.abs(later[..., 2] - now[..., 2]).mean() < 2e-3
    assert np.abs(later[..., 0] - now[..., 0] - 0.3 * now[..., 1]).mean() < 2e-3


@pytest.mark.scheduled
@pytest.mark.optimised
def test_the_gradient_is_the_slope_of_the_true_likelihood():
    at = np.array([0.04, 0.3, 0.09])
    slope = jax.jit(
        jax.grad(lambda p: jf.log_likelihood(pendulum(*p), SWING, method=FINE, **TIMES))
    )
    steps = np.diag([0.015, 0.01, 0.01])
    above, below = (
        [swung(*p, PARTICLES)[0].log_likelihood for p in at + d] for d in (steps, -steps)
    )
    wanted = np.subtract(above, below) / 2
    np.testing.assert_allclose(steps @ slope(at), wanted, rtol=0.05, atol=0.01)
    assert np.isfinite(slope(np.array([0.0, 0.3, 0.09]))).all()


def test_a_stream_is_the_batch_though_the_prior_is_split_before_its_first_move():
    model, how = pendulum(), dict(method=jf.GaussianSum(32))
    with warnings.catch_warnings(action="ignore", category=jf.AccuracyWarning):
        whole = jf.filter(model, SWING[:4], TIMES["times"][:4], t0=0.0, **how)
        state = jf.init(model, t0=0.0, **how)
        for k in range(4):
            state = jf.step(model, state, SWING[k], k + 1.0)
            np.testing.assert_allclose(state.mean, whole.mean[k], atol=1e-4)


def test_too_few_components_are_flagged():
    with pytest.warns(jf.AccuracyWarning, match="INACCURATE.*`components`"):
        result = jf.filter(pendulum(), SWING, method=jf.GaussianSum(axes=0), **TIMES)
    assert 0.3 < np.sqrt(np.mean(result.error**2)) / rms_error(result, swung()[0]) < 3


def test_an_outlier_is_followed_until_the_nodes_run_out_and_then_flagged():
    f, h = (lambda xp, x: 0.9 * x + 0.3 * xp.sin(x)), (lambda xp, x: x + 0.2 * xp.sin(x))
    dynamics, sensor = jf.Discrete(lambda x: f(jnp, x), 0.02), jf.Sensor(lambda x: h(jnp, x), 0.3)
    model, x = jf.Model(jf.Gaussian(0.0, 1.0), dynamics, sensor), np.linspace(-8, 8, 1001)
    kernel, flagged = stats.norm.pdf(x, f(np, x)[:, None], 0.02**0.5), []
    for outlier in (4.5, -1.0, -4.0, -6.0):
        ys, p = np.array([1.7, 1.2, 1.6, 1.8, outlier]), stats.norm.pdf(x)
        for y in ys:
            p = p @ kernel * stats.norm.pdf(y, h(np, x), 0.3**0.5)
        mean, variance = np.average(x, weights=p), np.cov(x, aweights=p, ddof=0)
        with warnings.catch_warnings(action="ignore", category=jf.AccuracyWarning):
            result = jf.filter(model, ys, np.arange(1.0, 6), t0=0.0, method=jf.GaussianSum())
        flagged.append(not result.ok)
        assert flagged[-1] or abs(result.mean[-1, 0] - mean) < 0.02 * variance**0.5
    assert flagged == [False, False, True, True]


@pytest.mark.scheduled
def test_counts_of_a_diffusion_from_a_box():
    """A double well drives two linear states. The prior is flat, and one rate is observed."""
    ys = np.array([3.0, 6.0, np.nan, 1.0, 0.0, 2.0])

    def drift(xp, x):
        return xp.stack([x[0] - x[0] ** 3, x[0] - x[1], x[1] - x[2], -x[3]])

    def move(rng, x):  # Heun's method
        for _ in range(20):
            noise = (0.5 * 0.025) ** 0.5 * rng.normal(size=x.shape)
            slope = drift(np, x.T).T
            x = x + noise + 0.0125 * (slope + drift(np, (x + 0.025 * slope + noise).T).T)
        return x

    counts = jf.Likelihood(lambda y, x: jax.scipy.stats.poisson.logpmf(y, jnp.exp(1 + x[0] + x[3])))
    prior = jf.Density(lambda x: 0.0, -np.ones(4), np.ones(4))
    model = jf.Model(prior, jf.SDE(lambda x: drift(jnp, x), 0.5), counts)
    filtered, _ = bootstrap(
        lambda rng: rng.uniform(-1, 1, (PARTICLES // 3, 4)),
        move,
        lambda y, x: stats.poisson.logpmf(y, np.exp(1 + x[:, 0] + x[:, 3])),
        ys,
    )
    assert_close(jf.filter(model, ys, 0.5 * np.arange(1, 7), t0=0.0), filtered)


@pytest.mark.scheduled
@pytest.mark.optimised
def test_a_share_of_the_campaign(size):
    script = Path(__file__).parents[2] / "scripts" / "nonlinear_campaign.py"
    campaign = SimpleNamespace(**runpy.run_path(str(script)))
    cases = list(campaign.cases(size(8, 75), 2, dimensions=(3,)))
    for method in (None, jf.GaussianSum(1)):
        outcomes = [
            campaign.outcome(campaign.run(model, ys, method), m, sd) for model, ys, m, sd in cases
        ]
        errors, _, ok = np.transpose(outcomes)
        assert ok[errors > 0.2].sum() <= round(0.01 * len(cases))
        if method is None:
            accurate = errors <= 0.05
            assert accurate.mean() > 0.8
            assert (ok[accurate] == 0).sum() <= np.ceil(0.1 * accurate.sum())


def test_a_failure_stays_finite():
    """An impossible row is passed over, and a model that is NaN where the mass is, is flagged."""
    edge = jf.Likelihood(lambda y, x: jnp.where(jnp.abs(y - x[0]) < 1, jnp.log(x[0] + 9), -jnp.inf))
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, 0.1), edge)
    with warnings.catch_warnings(action="ignore", category=jf.AccuracyWarning):
        result = jf.filter(model, [0.5, 1e4, 0.2], method=jf.GaussianSum())
    assert result.status[0] == 0 and result.status[1] & jf.Status.OUT_OF_REACH
    assert np.isfinite(result.mean).all() and result.log_likelihoods[1] == -np.inf
    x = np.linspace(-0.5, 1.5, 2001)
    p = stats.norm.pdf(x) * (x + 9)
    assert result.mean[0, 0] == pytest.approx(p @ x / p.sum(), abs=0.005)
