"""GaussianSum where the noise depends on the state, is not added, or is absent."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import cov_error, normal, standard_errors
from scipy import stats

import jaxfilter as jf
from jaxfilter.extend import Continuous, GaussianStep, Observation

pytestmark = pytest.mark.slow
KEY, SUM, NAN = jax.random.key(0), jf.GaussianSum(), np.nan
LOGS = np.linspace(-2.5, 4.5, 700)
X = np.exp(LOGS)
COUNTS = np.array([6.5, 13.1, 4.2, 9.7, NAN, 12.0, 7.9, 17.5, 3.4, 11.2, NAN, NAN])
RATES = np.array([1.5, 0.25, 0.2])  # of growth, and the relative deviations of shocks and counts


def ricker(kind, rate, shock, error):
    """Growth to a capacity of ten, and a sensor whose variance grows with the level."""
    grow = lambda x: x * jnp.exp(rate * (1 - x / 10))  # noqa: E731
    if kind == "log-normal":
        dynamics = jf.NonAdditive(lambda x, w: grow(x) * jnp.exp(w), shock**2)
    else:
        dynamics = jf.Discrete(grow, jf.StateDependent(lambda x: (0.7 * shock * grow(x)) ** 2))
    sensor = jf.Sensor(1.0, jf.StateDependent(lambda x: (error * x) ** 2))
    return jf.Model(jf.Gaussian(6.0, 1.0), dynamics, sensor)


def on_a_grid(kind, rate, shock, error):
    grown = (X * np.exp(rate * (1 - X / 10)))[:, None]
    if kind == "log-normal":
        moves = normal(LOGS[None], np.log(grown), shock**2)
    else:
        moves = normal(X[None], grown, (0.7 * shock * grown) ** 2) * X
    rows = [1 if np.isnan(y) else normal(y, X, (error * X) ** 2) for y in COUNTS]
    return oracles.on_grid(X, normal(X, 6, 1) * X, moves + 1e-100, rows)


@pytest.mark.scheduled
@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["log-normal", "normal"])
def test_ricker_growth_is_smoothed_and_differentiated_as_on_a_dense_grid(kind):
    exact = on_a_grid(kind, *RATES)
    smoothed = jf.smooth(ricker(kind, *RATES), COUNTS, method=SUM)
    assert standard_errors(smoothed, exact.smoothed).max() < 0.02
    assert cov_error(smoothed, exact.smoothed) < 0.03

    def run(rates):
        result = jf.filter(ricker(kind, *rates), COUNTS, method=SUM)
        return result.log_likelihood, result

    slopes, result = jax.jit(jax.grad(run, has_aux=True))(RATES)
    assert result.ok and standard_errors(result, exact).max() < 0.01
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.01)
    ends = [
        [on_a_grid(kind, *RATES + d).log_likelihood for d in step * np.eye(3)]
        for step in (1e-4, -1e-4)
    ]
    np.testing.assert_allclose(slopes, np.subtract(*ends) / 2e-4, rtol=0.02)


@pytest.mark.scheduled
@pytest.mark.optimised
def test_shocks_in_paths_streams_and_forecasts():
    model, exact = ricker("log-normal", *RATES), on_a_grid("log-normal", *RATES)
    paths = np.asarray(jf.sample_paths(KEY, model, COUNTS, count=2000))
    drawn = SimpleNamespace(mean=paths.mean(0), cov=paths.var(0)[..., None])
    assert standard_errors(drawn, exact.smoothed).max() < 0.08
    assert cov_error(drawn, exact.smoothed) < 0.15
    state = jf.init(model)
    for k, y in enumerate(COUNTS[:10]):
        state = jf.step(model, state, y, float(k))
    ahead = jf.forecast(model, state, np.array([10.0, 11.0]))
    last = SimpleNamespace(mean=exact.mean[10:], cov=exact.cov[10:])
    assert standard_errors(ahead, last).max() < 0.01 and cov_error(ahead, last) < 0.02


def test_shocks_that_are_linear_give_kalmans_smoother():
    """Four shocks, one of them idle, drive two states."""
    rng = np.random.default_rng(0)
    A, B, W = np.array([[0.9, 0.3], [-0.2, 0.8]]), rng.normal(size=(2, 4)), np.array([1, 0, 2, 0.1])
    steps, ys = [(A, np.zeros(2), B * W @ B.T)] * 6, rng.normal(size=6)
    dynamics = jf.NonAdditive(lambda x, w: A @ x + B @ w, W)
    model = jf.Model(jf.Gaussian([1.0, 0.0], 1.0), dynamics, jf.Sensor([[1.0, 0.0]], 0.5))
    result = jf.smooth(model, ys, np.arange(1.0, 7), t0=0.0, method=jf.GaussianSum(4))
    exact = oracles.kalman([1.0, 0.0], np.eye(2), steps, [[1.0, 0.0]], 0.5, ys)
    assert standard_errors(result, exact.smoothed).max() < 1e-3
    assert cov_error(result, exact.smoothed) < 2e-3
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)


def test_a_state_that_shows_only_in_the_size_of_correlated_noise():
    """Stochastic volatility in two channels, of which one is sometimes missing."""
    x, shape = np.linspace(-7, 7, 500), np.array([[1.0, 0.6], [0.6, 2.0]])
    ys = np.array([[0.3, -0.2], [2.5, 3.0], [NAN, 0.1], [NAN, NAN], [-4.0, NAN], [0.01, 0.02]])

    def likelihood(y):
        seen = ~np.isnan(y)
        law = stats.multivariate_normal(cov=shape[np.ix_(seen, seen)])
        return law.pdf(y[seen] * np.exp(-x / 2)[:, None]) * np.exp(-x * seen.sum() / 2)

    rows = [1 if np.isnan(y).all() else likelihood(y) for y in ys]
    exact = oracles.on_grid(x, normal(x, 0, 1), normal(x, 0.9 * x[:, None], 0.2), rows)
    sensor = jf.Sensor(np.zeros((2, 3)), jf.StateDependent(lambda s: jnp.exp(s[0]) * shape))
    result = jf.filter(jf.Model(jf.Gaussian(np.zeros(3), 1.0), jf.Discrete(0.9, 0.2), sensor), ys)
    first = SimpleNamespace(mean=result.mean[:, :1], cov=result.cov[:, :1, :1])
    assert standard_errors(first, exact).max() < 0.02 and cov_error(first, exact) < 0.03
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e5])
def test_an_angle_that_is_read_exactly_leaves_a_linear_model_of_its_rate(scale):
    angles = 1.4 * np.cos(0.2 * np.arange(20))
    # Given the angles, each step of them is a reading of the rate before it.
    steps = [(np.eye(1), 0, 0)] + [(np.eye(1), -0.5 * np.sin(a), 0.01) for a in angles[:-1]]
    exact = oracles.kalman(0.0, 0.25, steps, 0.1, 1e-4, np.r_[np.diff(angles), NAN])
    total = exact.log_likelihood + stats.norm.logpdf(0, 0, 0.5) - 20 * np.log(scale)
    dynamics = jf.Discrete(jax.tree_util.Partial(swing, scale), np.array([1e-4, 0.01]) * scale**2)
    prior = jf.Gaussian([1.4 * scale, 0.0], 0.25 * scale**2)
    result = jf.smooth(jf.Model(prior, dynamics, jf.Sensor([[1.0, 0.0]], 0.0)), scale * angles)
    rate = SimpleNamespace(mean=result.mean[:, 1:] / scale, cov=result.cov[:, 1:, 1:] / scale**2)
    assert result.ok and not result.cov[:, 0].any()
    assert standard_errors(rate, exact.smoothed).max() < 0.005
    assert cov_error(rate, exact.smoothed) < 0.005
    assert result.log_likelihood == pytest.approx(total, abs=0.005)


@pytest.mark.parametrize("start", [0.0, 1.3])
def test_an_exact_reading_of_a_known_start_adds_nothing(start):
    model = jf.Model(jf.Gaussian(start, 0.0), jf.Discrete(jnp.sin, 0.1), jf.Sensor(1.0, 0.0))
    result = jf.filter(model, [start, 0.4], method=jf.GaussianSum(4))
    terms = [0, stats.norm.logpdf(0.4, np.sin(start), 0.1**0.5)]
    assert result.ok
    np.testing.assert_allclose(result.log_likelihoods, terms, atol=1e-3)


@pytest.mark.filterwarnings("ignore:INACCURATE")
def test_with_no_split_varying_noise_is_still_weighed():
    sensor = jf.Sensor(1.0, jf.StateDependent(lambda x: 0.01 * x**2))
    model = jf.Model(jf.Gaussian(6.0, 1.0), jf.NonAdditive(lambda x, w: x + w, 1.0), sensor)
    result = jf.filter(model, [7.0], [1.0], t0=0.0, method=jf.GaussianSum(axes=0))
    exact = oracles.on_grid(X, normal(X, 6, 2) * X, np.eye(len(X)), [normal(7, X, 0.01 * X**2)])
    assert standard_errors(result, exact).max() < 0.02


def swing(scale, x):
    return jnp.stack([x[0] + 0.1 * x[1], x[1] - 0.5 * scale * jnp.sin(x[0] / scale)])


def test_an_exact_range_leaves_the_state_on_a_circle():
    ranges, turn = [3.3, 3.1, 3.6, 3.5, 2.9], np.linspace(-np.pi, np.pi, 400, endpoint=False)
    unit, centres, weights = np.stack([np.cos(turn), np.sin(turn)]), np.array([[3.0], [1.0]]), [1]
    moments, total = [], 0.0
    for k, y in enumerate(ranges):
        density = normal(y * unit[:, :, None], centres[:, None], 0.09 if k else 1.0).prod(0)
        weights = density @ weights * y * 2 * np.pi / 400
        total, weights, centres = total + np.log(weights.sum()), weights / weights.sum(), y * unit
        moments.append((centres @ weights, np.cov(centres, aweights=weights, ddof=0)))
    sensor = jf.Sensor(jnp.linalg.norm, 0.0)
    result = jf.filter(
        jf.Model(jf.Gaussian([3.0, 1.0], 1.0), jf.Discrete(1.0, 0.09), sensor), ranges, method=SUM
    )
    assert standard_errors(result, oracles.moments(moments)).max() < 0.02
    assert result.log_likelihood == pytest.approx(total, abs=0.02)


@pytest.mark.optimised
def test_an_epidemic_that_starts_from_one_case():
    """Influenza as a diffusion, against Euler's method with 400 steps. Many paths die out."""
    rng, count = np.random.default_rng(0), 40_000
    S, I = np.full(count, 762.0), np.ones(count)
    for _ in range(400):
        flows = np.stack([1.8 * S * I / 763, 0.48 * I]) / 400
        ill, well = flows + flows**0.5 * rng.normal(size=flows.shape)
        S, I = S - ill, np.maximum(I + ill - well, 0)
    weights = stats.poisson.pmf(3, I + 0.1)

    def rates(x):
        return jnp.maximum(x[1], 0) * jnp.array([1.8 * x[0] / 763, 0.48])

    change = np.array([[-1.0, 0.0], [1.0, -1.0]])
    dynamics = jf.SDE(lambda x: change @ rates(x), lambda x: change @ jnp.diag(rates(x)) @ change.T)
    counts = jf.Likelihood(lambda y, x: jax.scipy.stats.poisson.logpmf(y, x[1].clip(0) + 0.1))
    result = jf.filter(jf.Model(jf.Gaussian([762.0, 1.0], 0.0), dynamics, counts), [3], [1.0], t0=0)
    assert result.ok and result.mean[0, 1] == pytest.approx(weights @ I / weights.sum(), abs=0.05)
    assert result.log_likelihood == pytest.approx(np.log(weights.mean()), abs=0.03)


class Geometric(Continuous):
    def drift_at(self, x, t, u):
        return 0 * x

    def diffusion_at(self, x, t, u):
        return 0.04 * x[None] ** 2


class Proportional(GaussianStep):
    def mean_at(self, x, t, u):
        return x

    def cov_at(self, x, t, u):
        return 0.04 * x[None] ** 2


class Counts(Observation):
    def log_prob_at(self, y, x, t, u):
        return jax.scipy.stats.poisson.logpmf(y, jnp.abs(x[0]))


@pytest.mark.parametrize("dynamics", [Geometric(), Proportional()], ids=lambda a: type(a).__name__)
def test_the_parts_of_an_outsider(dynamics):
    ys = np.array([7.0, 4.0, NAN, 11.0])
    if isinstance(dynamics, Geometric):
        moves = normal(LOGS, LOGS[:, None] - 0.02, 0.04)
    else:
        moves = normal(X, X[:, None], 0.04 * X[:, None] ** 2) * X
    rows = [1 if np.isnan(y) else stats.poisson.pmf(y, X) for y in ys]
    exact = oracles.on_grid(X, normal(X, 6, 1) * X, moves, rows)
    result = jf.filter(jf.Model(jf.Gaussian(6.0, 1.0), dynamics, Counts()), ys, method=SUM)
    assert standard_errors(result, exact).max() < 0.02 and cov_error(result, exact) < 0.03
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.02)
