"""`predict` against a Kalman filter and a dense grid in NumPy."""

import pickle

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import normal
from scipy import stats
from scipy.optimize import brentq

import jaxfilter as jf

KEY = jax.random.key(0)
X = np.linspace(-9, 9, 3001)
LEVELS = np.array([0.05, 0.5, 0.95])


def kalman(m, P, steps, H, R, ys):
    """The mean and covariance of each row, given those before it."""
    after = oracles.kalman(m, P, steps, H, R, ys)
    before = zip([np.atleast_1d(m), *after.mean], [np.atleast_2d(P), *after.cov], strict=True)
    H = np.atleast_2d(H)
    return oracles.moments(
        [
            (H @ (A @ m + b), H @ (A @ P @ A.T + Q) @ H.T + R)
            for (m, P), (A, b, Q) in zip(before, steps, strict=False)
        ]
    )


def predicted(prior, moves, likelihoods):
    """The masses on the nodes before each row."""
    p, moves = prior / prior.sum(), moves / moves.sum(1, keepdims=True)
    for likelihood in likelihoods:
        yield p
        p = (p * likelihood / (p @ likelihood)) @ moves


def itself(x):
    return x


def test_the_nile_has_kalmans_innovations():
    data = datasets.nile()
    ys = np.append(data.ys, [5000.0, np.nan])
    found = jf.predict(data.model._replace(observation=jf.Sensor(itself, 15099.0)), ys)
    exact = kalman(0.0, 1e7, oracles.affine_steps(0.0, 1469.1, np.arange(102)), 1.0, 15099.0, ys)
    innovations, variances = ys - exact.mean[:, 0], exact.cov[:, 0, 0]
    np.testing.assert_allclose(found.innovation[:, 0], innovations, rtol=1e-4)
    np.testing.assert_allclose(found.cov[:, 0, 0], variances, rtol=1e-4)
    np.testing.assert_allclose(found.residual[:, 0], innovations / variances**0.5, atol=1e-4)
    np.testing.assert_allclose(found.nis, innovations**2 / variances, rtol=2e-4)
    assert found.log_prob[:100].sum() == pytest.approx(data.expected, rel=1e-6)
    assert found.ok and found.log_prob[-1] == 0 and "outliers" in repr(found)
    copy = pickle.loads(pickle.dumps(found))
    np.testing.assert_allclose(copy.quantile(0.5), exact.mean, atol=0.01)


@pytest.mark.scheduled
@pytest.mark.parametrize(
    "method", [None, jf.GaussianSum(), jf.Grid(-9, 9, 400), jf.Particles(200_000, KEY)]
)
@pytest.mark.optimised
def test_a_squared_sensor_matches_a_dense_grid(method):
    model = jf.Model(jf.Gaussian(0.5, 2.0), jf.Discrete(0.9, 0.5), jf.Sensor(lambda x: x**2, 0.1))
    ys = np.array(jf.simulate(jax.random.key(1), model, np.arange(20))[1]).ravel()
    ys[7] = np.nan
    found = jf.predict(model, ys, method=method)
    quantiles = np.asarray(found.quantile(LEVELS))
    rows = [np.ones_like(X) if np.isnan(y) else normal(y, X**2, 0.1) for y in ys]
    for k, p in enumerate(predicted(normal(X, 0.5, 2.0), normal(X, 0.9 * X[:, None], 0.5), rows)):

        def cdf(y, level=0.0, p=p):
            return p @ stats.norm.cdf(y, X**2, 0.1**0.5) - level

        deviation = (p @ (X**2 - p @ X**2) ** 2 + 0.1) ** 0.5
        exact = [p @ X**2, deviation, *(brentq(cdf, -9, 90, (level,)) for level in LEVELS)]
        ours = [found.mean[k, 0], found.cov[k, 0, 0] ** 0.5, *quantiles[k, :, 0]]
        np.testing.assert_allclose(ours, exact, atol=0.05 * deviation)
        np.testing.assert_allclose(found.residual[k, 0], stats.norm.ppf(cdf(ys[k])), atol=0.05)
    assert found.ok
    total = float(jf.log_likelihood(model, ys, method=method))
    assert found.log_prob.sum() == pytest.approx(total, rel=1e-4)


@pytest.mark.scheduled
def test_counts_sit_at_the_middle_of_their_jump_and_have_gradients():
    def run(rate):
        model = jf.Model(jf.Gaussian(0.0, 0.5), jf.Discrete(0.8, 0.2), jf.catalog.poisson(rate))
        return jf.predict(model, ys, method=jf.Grid(-5, 5, 100))

    ys = np.array([2, 0, 5, 3, 1, 60])
    found, rates = run(3.0), 3 * np.exp(X)
    rows = [stats.poisson.pmf(y, rates) for y in ys]
    masses = np.array([*predicted(normal(X, 0, 0.5), normal(X, 0.8 * X[:, None], 0.2), rows)])
    cdf = masses @ stats.poisson.cdf(np.arange(-1, 200)[None], rates[:, None])
    middles = (cdf[np.arange(6), ys] + cdf[np.arange(6), ys + 1]) / 2
    np.testing.assert_allclose(found.mean[:, 0], masses @ rates, rtol=0.03)
    np.testing.assert_allclose(found.residual[:5, 0], stats.norm.ppf(middles[:5]), atol=0.05)
    assert found.residual[5, 0] == pytest.approx(stats.norm.ppf(middles[5]), abs=0.05)
    quantiles, exact = (
        found.quantile(LEVELS)[..., 0],
        (cdf[:, None, 1:] < LEVELS[None, :, None]).sum(2),
    )
    assert (quantiles % 1 == 0).all() and np.abs(quantiles - exact).max() <= 1
    np.testing.assert_array_equal(found.residual, run(3.0).residual)
    assert jax.grad(lambda rate: run(rate).mean[0, 0])(3.0) == pytest.approx(np.exp(0.25), rel=0.06)


def lognormal(variance):
    return np.exp(variance / 2), (np.exp(variance) - 1) * np.exp(variance)


# A sensor of n standard normal states, and the mean and variance of its first channel.
NONLINEAR = {
    "exponential": (3, lambda x: jnp.exp(2 * x[0]), lognormal(4.0)),
    "oblique": (6, lambda x: jnp.exp(x[2:].sum()), lognormal(4.0)),
    "sum": (4, lambda x: jnp.exp(1.5 * x).sum(), 4 * np.array(lognormal(2.25))),
    "channels": (4, lambda x: jnp.exp(1.5 * x[::-1]), lognormal(2.25)),
    "chi-squared": (8, lambda x: (x**2).sum(), (8.0, 16.0)),
    "quartic": (20, lambda x: x[7] ** 4, (3.0, 96.0)),
}


@pytest.mark.scheduled
@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, jf.EKF()) for name in NONLINEAR), ("exponential", None), ("chi-squared", None)],
)
def test_moments_past_two_states(name, method):
    n, h, (mean, variance) = NONLINEAR[name]
    model = jf.Model(jf.Gaussian(np.zeros(n), 1.0), jf.Discrete(0.9, 0.19), jf.Sensor(h, 0.01))
    found = jf.predict(model, np.full((10, np.size(h(np.zeros(n)))), np.nan), method=method)
    np.testing.assert_allclose(found.mean[:, 0], mean, atol=0.02 * variance**0.5)
    np.testing.assert_allclose(found.cov[:, 0, 0], variance + 0.01, rtol=0.1)


@pytest.mark.slow
def test_linear_channels_beside_a_nonlinear_one_keep_their_singular_covariance():
    H = np.array([[1.0, 0, 2], [0, 1, -1], [1, 1, 1]])  # the last row is the sum of the others
    sensor = jf.Sensor(lambda x: jnp.append(H @ x, jnp.exp(x[0])), 1e-3)
    model = jf.Model(jf.Gaussian(np.zeros(3), 1.0), jf.Discrete(0.9, 0.19), sensor)
    found = jf.predict(model, np.full((1, 4), np.nan), method=jf.EKF())
    np.testing.assert_allclose(found.cov[0, :3, :3], H @ H.T + 1e-3 * np.eye(3), atol=1e-4)
    np.testing.assert_allclose(found.cov[0, 3, :3], np.exp(0.5) * H[:, 0], atol=0.02)


def tracker(noise=0.2):
    sensor = jf.Sensor(np.array([[1.0, 0.0], [1.0, 2.0]]), noise * np.array([[1, 0.5], [0.5, 2]]))
    dynamics = jf.Affine([[0.0, 1.0], [0.0, -0.3]], [0.0, 0.5], lambda t, u: jnp.array([0, u]))
    return jf.Model(jf.Gaussian([1.0, -1.0], 2.0), dynamics, sensor)


TIMES, INPUTS = np.array([0.5, 1.0, 2.5, 2.5, 3.0, 4.0]), np.array([1.0, 0, -2, 0, 0.5, 1])
YS = np.array([[0.2, -1], [np.nan, 0.3], [np.nan, np.nan], [-2, -5], [-3, np.nan], [-4, -4.0]])


def tracked(noise=0.2):
    gaps, F = np.diff(TIMES, prepend=0), [[0.0, 1.0], [0.0, -0.3]]
    steps = [
        oracles.discretise(F, np.diag([0, 0.5]), *a)
        for a in zip(gaps, np.outer(INPUTS, [0, 1]), strict=True)
    ]
    R = noise * np.array([[1, 0.5], [0.5, 2]])
    exact = kalman([1.0, -1.0], 2 * np.eye(2), steps, [[1, 0], [1, 2]], R, YS)
    rows = zip(YS - exact.mean, exact.cov, ~np.isnan(YS), strict=True)
    exact.nis = [
        e[s] @ np.linalg.solve(S[s][:, s], e[s]) if s.any() else np.nan for e, S, s in rows
    ]
    exact.residual = (YS - exact.mean) / np.diagonal(exact.cov, 0, 1, 2) ** 0.5
    return exact


@pytest.mark.scheduled
@pytest.mark.parametrize("method", [None, jf.UKF(), jf.GaussianSum(4), jf.MovingGrid()])
def test_missing_channels_inputs_and_a_state(method):
    state = jf.filter(tracker(), YS[:3], TIMES[:3], inputs=INPUTS[:3], t0=0, method=method).state
    first = jf.predict(tracker(), YS[:3], TIMES[:3], inputs=INPUTS[:3], t0=0, method=method)
    second = jf.predict(tracker(), YS[3:], TIMES[3:], inputs=INPUTS[3:], state=state)
    for name, exact in vars(tracked()).items():
        found = np.concatenate([getattr(first, name), getattr(second, name)])
        np.testing.assert_allclose(found, exact, rtol=3e-3, atol=3e-3)
    drawn = np.asarray(first.sample(KEY, 20_000))
    np.testing.assert_allclose(np.cov(drawn[:, 2].T), tracked().cov[2], rtol=0.05)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def score(noise):
        found = jf.predict(tracker(noise), YS, TIMES, inputs=INPUTS, t0=0)
        return jnp.nansum(found.residual) + jnp.nansum(found.nis), found

    def exact(noise):
        return np.nansum(tracked(noise).residual) + np.nansum(tracked(noise).nis)

    slopes, found = jax.jit(jax.vmap(jax.grad(score, has_aux=True)))(np.array([0.2, 0.5]))
    assert slopes[1] == pytest.approx((exact(0.501) - exact(0.499)) / 0.002, rel=1e-3)
    upper = tracked(0.5).mean + 1.6449 * np.diagonal(tracked(0.5).cov, 0, 1, 2) ** 0.5
    np.testing.assert_allclose(found.quantile(0.95)[1], upper, atol=1e-3)
    assert found.sample(KEY, 3).shape == (2, 3, 6, 2) and "[2,6,2]" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.GaussianSum(8), jf.EKF(), jf.Particles(100_000, KEY)])
def test_each_regime_has_its_own_sensor_and_state(method):
    parts = [(0.9, 0.1, 1.0, 0.1), (-0.5, 1.0, 3.0, 2.0)]
    models = [
        jf.Model(jf.Gaussian(2.0, 0.5), jf.Discrete(a, q), jf.Sensor(h, r)) for a, q, h, r in parts
    ]
    model = jf.Switching(models, [[0.8, 0.2], [0.4, 0.6]], probabilities=[0.5, 0.5])
    found = jf.predict(model, [0.7], [1.0], t0=0.0, method=method)
    a, q, h, r = np.array(parts).T
    chances, means, variances = np.array([0.6, 0.4]), 2 * a * h, h**2 * (0.5 * a**2 + q) + r
    assert found.mean[0, 0] == pytest.approx(chances @ means, abs=0.03)
    assert found.cov[0, 0, 0] == pytest.approx(
        chances @ (variances + means**2) - (chances @ means) ** 2, rel=0.02
    )
    level = chances @ stats.norm.cdf(0.7, means, variances**0.5)
    assert found.residual[0, 0] == pytest.approx(stats.norm.ppf(level), abs=0.02)
    assert (found.sample(KEY, 20_000) < 0.7).mean() == pytest.approx(level, abs=0.015)


@pytest.mark.scheduled
@pytest.mark.parametrize("method", [jf.UKF(), jf.EnKF(100_000, KEY)])
def test_a_bearing_wraps_and_noise_may_follow_the_state(method):
    def h(x):
        return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])

    cov = jf.StateDependent(lambda x: jnp.array([0.01 * x[0] ** 2, 1e-4]))
    model = jf.Model(
        jf.Gaussian([-5.0, 0.2], [1.0, 2.0]), jf.Discrete(1.0, 0.1), jf.Sensor(h, cov, 1)
    )
    found = jf.predict(model, [[6.0, -2.7]], method=method)
    rng = np.random.default_rng(0)
    x, y, e, f = rng.normal([-5, 0.2, 0, 0], [1, 2**0.5, 0.1, 0.01], (1_000_000, 4)).T
    rows = np.c_[np.hypot(x, y) + x * e, (np.arctan2(y, x) + f) % (2 * np.pi)]
    reading, deviations = np.array([6.0, 2 * np.pi - 2.7]), rows.std(0)
    np.testing.assert_allclose(
        found.innovation[0] / deviations, (reading - rows.mean(0)) / deviations, atol=0.02
    )
    np.testing.assert_allclose(np.diag(found.cov[0]), deviations**2, rtol=0.03)
    np.testing.assert_allclose(
        found.residual[0], stats.norm.ppf((rows < reading).mean(0)), atol=0.03
    )
    apart = (found.quantile(LEVELS)[0] - np.quantile(rows, LEVELS, 0)) / deviations[None]
    assert np.abs(apart).max() < 0.03


@pytest.mark.slow
def test_an_increment_is_an_integral_and_a_long_one_of_a_curved_signal_is_flagged():
    model = jf.Model(jf.Gaussian(1.0, 0.5), jf.Affine(0.0, 2.0), jf.Increments(3.0, 0.1))
    found = jf.predict(model, [4.0, 1.0], [2.0, 2.5], t0=0.0)
    assert found.mean[0, 0] == pytest.approx(6.0)
    assert found.cov[0, 0, 0] == pytest.approx(9 * (0.5 * 4 + 2 * 8 / 3) + 0.2, rel=1e-5)
    density = stats.norm.logpdf(found.innovation[:, 0], 0, found.cov[:, 0, 0] ** 0.5)
    np.testing.assert_allclose(found.log_prob, density, rtol=1e-4)
    curved = jf.Model(model.prior, model.dynamics, jf.Increments(lambda x: x**2, 0.1))
    with pytest.warns(jf.AccuracyWarning, match="LONG_STEP at step 1:"):
        found = jf.predict(curved, [0.02, 4.0], [0.01, 2.0], t0=0.0, method=jf.Grid(-12, 12, 400))
    assert found.mean[0, 0] == pytest.approx(0.01 * 1.51, rel=0.01)


@pytest.mark.parametrize(
    ("observation", "ys", "message"),
    [
        (jf.Likelihood(lambda y, x: -((y - x[0]) ** 2)), [1.0], "no `sample`"),
        (jf.Sensor(1.0, 1.0), np.zeros((3, 2)), "1 channel"),
        (jf.Sensor(1.0, 1.0), [], "no rows"),
    ],
)
def test_refusals(observation, ys, message):
    with pytest.raises(ValueError, match=message):
        jf.predict(jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 1.0), observation), ys)


def test_flat_rows_with_a_sample_of_one_channel():
    drawn = jf.Likelihood(
        lambda y, x: jax.scipy.stats.norm.logpdf(y, x[0]), lambda k, x: x + jax.random.normal(k, 1)
    )
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.0, 1.0), drawn)
    found = jf.predict(model, np.array([1.0, -2.0]), method=jf.Grid(-6, 6, 64))
    np.testing.assert_allclose(found.residual[:, 0], np.array([1, -2]) / 2**0.5, atol=0.06)


def test_in_clutter_the_targets_return_is_predicted():
    scans = jf.Clutter(jf.Sensor(2.0, 0.5), 3.0, -12, 12, 0.7, slots=16)
    model = jf.Model(jf.Gaussian(0.5, 1.0), jf.Discrete(0.0, 1.0, 0.5), scans)
    ys = np.array(jf.simulate(KEY, model, np.arange(3000))[1])
    ys[0], ys[1] = jf.Clutter.missing, np.nan
    found = jf.predict(model, ys, method=jf.EKF())
    np.testing.assert_allclose(found.mean, 1.0, atol=1e-5)
    np.testing.assert_allclose(found.cov, 4.5, rtol=1e-5)
    np.testing.assert_allclose(found.log_prob[:2], [0, -3 + np.log(0.3)], atol=1e-5)
    residuals = np.asarray(found.residual[:, 0])
    detected = np.isfinite(residuals)
    assert not detected[:2].any() and detected.mean() == pytest.approx(0.7, abs=0.03)
    assert stats.kstest(residuals[detected], "norm").pvalue > 0.01


@pytest.mark.scheduled
def test_a_radar_with_regimes_in_clutter_passes_its_checks():
    radar = jf.Sensor(lambda x: jnp.array([jnp.hypot(*x), jnp.arctan2(x[1], x[0])]), 0.01, angles=1)
    parts = [
        jf.Model(
            jf.Gaussian([-10.0, 0.0], 0.1),
            jf.Discrete(0.5, noise, np.array([-5.0, 0.0])),
            jf.Clutter(radar, 2.0, [5, -np.pi], [15, np.pi], detection, slots=12),
        )
        for noise, detection in [(0.02, 0.9), (0.3, 0.5)]
    ]
    model = jf.Switching(parts, [[0.9, 0.1], [0.2, 0.8]])
    found = jf.predict(model, jf.simulate(KEY, model, np.arange(400))[1], method=jf.UKF())
    assert found.angles == (1,) and "passes" in repr(found)
