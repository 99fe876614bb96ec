"""GaussianSum in clutter, against a dense grid and a particle filter in NumPy."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import cov_error, normal, standard_errors

import jaxfilter as jf

pytestmark = pytest.mark.slow
X, SLOTS = np.linspace(-20, 20, 801), 12


def scan_of(rng, own, detection, rate, lower, upper):
    false = rng.uniform(lower, upper, (rng.poisson(rate), len(own)))
    returns = rng.permutation(np.vstack([own[None][: int(rng.random() < detection)], false]))
    return np.vstack([returns, np.full((SLOTS - len(returns), len(own)), np.nan)])


def likelihood(densities, detection, rate, volume):
    """From the density of each return, with one row for each."""
    c = rate / volume
    return np.exp(-rate) * c ** len(densities) * (1 - detection + detection * sum(densities) / c)


def walk(noise, detection, rate, slope=None):
    cov = noise if slope is None else jf.StateDependent(lambda x: noise + slope * x**2)
    clutter = jf.Clutter(jf.Sensor(1.0, cov), rate, -20, 20, detection, SLOTS)
    return jf.Model(jf.Gaussian(0.0, 16.0), jf.Discrete(0.95, 0.2), clutter)


def scans_of_a_walk(noise, detection, rate, slope=0.0):
    rng, x, scans = np.random.default_rng(1), np.array([3.0]), []
    for _ in range(25):
        own = x + (noise + slope * x**2) ** 0.5 * rng.normal()
        scans.append(scan_of(rng, own, detection, rate, -20, 20))
        x = 0.95 * x + 0.2**0.5 * rng.normal()
    scans[6][:] = jf.Clutter.missing
    return np.array(scans)


def on_a_grid(scans, noise, detection, rate, slope=0.0):
    each = [normal(s[~np.isnan(s)][:, None], X, noise + slope * X**2) for s in scans]
    rows = [likelihood(a, detection, rate, 40) for a in each]
    rows[6] = 1
    return oracles.on_grid(X, normal(X, 0, 16), normal(X, 0.95 * X[:, None], 0.2), rows)


@pytest.mark.scheduled
@pytest.mark.parametrize(
    "case", [(0.04, 0.8, 4.0), (1.0, 0.5, 2.0), (0.1, 1.0, 4.0), (0.1, 0.8, 3.0, 0.02)], ids=str
)
def test_one_state_is_filtered_and_smoothed_as_on_a_dense_grid(case):
    scans = scans_of_a_walk(*case)
    exact = on_a_grid(scans, *case)
    result, smoothed = (verb(walk(*case), scans) for verb in (jf.filter, jf.smooth))
    assert standard_errors(result, exact).max() < 0.005 and cov_error(result, exact) < 0.01
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.01)
    assert standard_errors(smoothed, exact.smoothed).max() < 0.03


def test_the_gradient_is_the_grids():
    at = np.array([0.3, 0.7, 3.0])
    scans = scans_of_a_walk(*at)
    slopes = jax.jit(jax.grad(lambda p: jf.log_likelihood(walk(*p), scans)))(at)
    ends = [
        [on_a_grid(scans, *at + d).log_likelihood for d in step * np.eye(3)]
        for step in (1e-4, -1e-4)
    ]
    np.testing.assert_allclose(slopes, np.subtract(*ends) / 2e-4, rtol=0.01)


def test_one_gaussian_is_flagged_where_it_cannot_hold_the_associations():
    case = 0.04, 0.8, 4.0
    scans = scans_of_a_walk(*case)
    with pytest.warns(jf.AccuracyWarning, match="INACCURATE"):
        result = jf.filter(walk(*case), scans, method=jf.GaussianSum(1))
    errors = standard_errors(result, on_a_grid(scans, *case))[:, 0]
    assert errors.max() > 0.2 and (result.status[errors > 0.2] != 0).all()


@pytest.mark.optimised
def test_a_radar_among_five_false_returns_matches_particles():
    A, Q = np.eye(4) + np.eye(4, k=2), 9 * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2))
    start, spread = np.array([1500.0, 1500, 8, -5]), np.array([100.0, 100, 10, 10])
    noise, lower, upper = np.array([30, 0.03]), np.array([1000, 0.1]), np.array([3500, 1.4])
    h = lambda xp, x: xp.stack([xp.hypot(x[0], x[1]), xp.arctan2(x[1], x[0])])  # noqa: E731
    rng, count = np.random.default_rng(0), 200_000
    # The first column is the target, and the rest are particles.
    x = start[:, None] + spread[:, None] * rng.normal(size=(4, count + 1))
    scans, means, covs, total = [], [], [], 0.0
    for _ in range(20):
        scans.append(
            scan_of(rng, h(np, x[:, 0]) + noise * rng.normal(size=2), 0.8, 5, lower, upper)
        )
        returns, signals = scans[-1][~np.isnan(scans[-1][:, 0])], h(np, x[:, 1:])
        each = [normal(z[:, None], signals, noise[:, None] ** 2).prod(0) for z in returns]
        weights = likelihood(each, 0.8, 5, np.prod(upper - lower))
        total += np.log(weights.mean())
        parents = np.searchsorted(
            weights.cumsum() / weights.sum(), (np.arange(count) + 0.5) / count
        )
        x = x[:, np.r_[0, 1 + parents]]
        means.append(x.mean(1))
        covs.append(np.cov(x))
        x = A @ x + np.linalg.cholesky(Q) @ rng.normal(size=x.shape)
    sensor = jf.Sensor(lambda x: h(jnp, x), noise**2, angles=1)
    clutter = jf.Clutter(sensor, 5, lower, upper, 0.8, SLOTS)
    result = jf.filter(jf.Model(jf.Gaussian(start, spread**2), jf.Discrete(A, Q), clutter), scans)
    exact = SimpleNamespace(mean=np.array(means), cov=np.array(covs))
    assert standard_errors(result, exact).max() < 0.1 and oracles.rms_error(result, exact) < 0.03
    assert result.log_likelihood == pytest.approx(total, abs=0.15)


@pytest.mark.scheduled
def test_a_first_scan_that_misses_the_target_leaves_the_prior_and_is_not_flagged():
    start, spread = np.array([300.0, 0, 0, 10]), np.array([25.0, 2, 25, 2])
    radar = jf.catalog.radar(cov=[5.0**2, 0.02**2], position=(0, 2))
    clutter = jf.Clutter(radar, 5, [20, -0.8], [800, 1.6], 0.8, 2)
    model = jf.Model(jf.Gaussian(start, spread**2), jf.catalog.constant_velocity(0.5, 2), clutter)
    result = jf.filter(model, np.array([[[700, 1.2], [np.nan, np.nan]]]))
    assert result.ok and result.error[0] < 0.05
    np.testing.assert_allclose((result.mean[0] - start) / spread, 0, atol=0.01)
    np.testing.assert_allclose(result.std[0], spread, rtol=0.01)
