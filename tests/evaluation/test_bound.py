"""`cramer_rao` against Kalman's covariance, and against the published recursion in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.scipy import stats

import jaxfilter as jf

KEY = jax.random.key(0)
F, G, H = np.array([[0.0, 1.0], [-0.5, -0.2]]), np.diag([0.0, 0.4]), np.array([[1.0, 0.0]])
TIMES = np.array([0.5, 1.0, 1.0, 3.0, 3.1, 4.0])


def relative(found, exact):
    scale = np.sqrt(np.diagonal(exact, 0, 1, 2)) + 1e-30
    return np.abs((np.asarray(found) - exact) / scale[:, None] / scale[:, :, None]).max()


def kalman(prior, noise=0.3):
    steps = oracles.affine_steps(F, G, TIMES, 0.0)
    return oracles.kalman([1.0, 0.0], np.diag(prior), steps, H, noise, np.zeros(6)).cov


def linear(dynamics, prior, noise=0.3):
    model = jf.Model(jf.Gaussian([1.0, 0.0], prior), dynamics, jf.Sensor(H, noise))
    return jf.cramer_rao(KEY, model, TIMES, runs=4, t0=0.0)


@pytest.mark.parametrize("prior", [[2.0, 1.0], [1e7, 1e4], [0.0, 0.0]])
def test_it_is_kalmans_covariance_on_a_linear_model(prior):
    assert relative(linear(jf.Affine(F, G), prior), kalman(prior)) < 1e-4


@pytest.mark.slow
def test_substeps_and_gradients():
    assert relative(linear(jf.SDE(lambda x: F @ x, G), [2.0, 1.0]), kalman([2.0, 1.0])) < 5e-3
    slope = jax.grad(lambda noise: linear(jf.Affine(F, G), [2.0, 1.0], noise)[-1, 1, 1])(0.3)
    above, below = (kalman([2.0, 1.0], noise)[-1, 1, 1] for noise in (0.301, 0.299))
    assert slope == pytest.approx((above - below) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_an_increment_is_an_integral():
    model = jf.Model(jf.Gaussian(0.0, 0.5), jf.Affine(0.0, 2.0), jf.Increments(1.0, 0.1))
    exact = 2.5 - (0.5 + 1) ** 2 / (0.5 + 2 / 3 + 0.1)
    found = jf.cramer_rao(KEY, model, [1.0, 1.0], runs=2, t0=0.0)
    np.testing.assert_allclose(found.ravel(), exact, rtol=0.01)


A = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])
Q = 1e-3 * np.kron(np.eye(2), [[0.25, 0.5], [0.5, 1.0]])  # of rank 2
OBSERVER = np.c_[0.5 * np.arange(20.0), 3 * np.sin(np.arange(20) / 3)]
START, SPREAD = np.array([20.0, -0.2, 25.0, 0.1]), np.array([9.0, 0.04, 9.0, 0.04])


def bearings():
    sensor = jf.catalog.bearing_sensor(0.02**2, (0, 2), lambda t, u: u)
    return jf.Model(jf.Gaussian(START, SPREAD), jf.Discrete(A, Q), sensor)


@pytest.mark.slow
def test_bearings_only_with_singular_noise_and_no_filter_beats_it():
    rng, P, exact = np.random.default_rng(0), np.diag(SPREAD), []
    xs = rng.normal(START, SPREAD**0.5, (100_000, 4))
    for observer in OBSERVER:
        east, north = (xs[:, ::2] - observer).T
        slopes = np.c_[-north, 0 * east, east, 0 * east] / (east**2 + north**2)[:, None]
        exact.append(np.linalg.inv(np.linalg.inv(P) + slopes.T @ slopes / len(xs) / 0.02**2))
        P, xs = A @ exact[-1] @ A.T + Q, xs @ A.T + rng.multivariate_normal(np.zeros(4), Q, len(xs))
    bound = jf.cramer_rao(KEY, bearings(), np.arange(20), runs=20_000, inputs=OBSERVER)
    assert relative(bound, np.array(exact)) < 0.03
    report = jf.evaluate(
        KEY,
        bearings(),
        np.arange(20),
        {"UKF": jf.UKF()},
        runs=500,
        inputs=OBSERVER,
        progress=False,
        nis=False,
    )
    assert (
        report["UKF"].state_rmse > (1 - 3 / 1000**0.5) * np.diagonal(bound, 0, 1, 2) ** 0.5
    ).all()


@pytest.mark.slow
def test_it_is_close_where_noise_is_singular_and_the_dynamics_bend():
    prior = jf.Gaussian([30.0, 1.0, 10.0, 1.0, 0.1], [1.0, 0.1, 1.0, 0.1, 1e-3])
    radar = jf.catalog.radar([0.1, 1e-4], (0, 2))
    model, times = jf.Model(prior, jf.catalog.unknown_turn(0.01, 1e-4), radar), np.arange(8)
    bound = jf.cramer_rao(KEY, model, times, runs=500)
    report = jf.evaluate(KEY, model, times, {"EKF": jf.EKF()}, runs=500, progress=False, nis=False)
    ratios = report["EKF"].state_rmse / np.diagonal(bound, 0, 1, 2) ** 0.5
    assert ratios.min() > 1 - 3 / 1000**0.5 and ratios.max() < 1.4


def move(x):
    return 0.8 * x + jnp.sin(x)


def spread(x):
    return 0.5 + 0.1 * x[0] ** 2


MARKOV = jf.Markov(
    lambda after, x: stats.norm.logpdf(after[0], move(x[0]), spread(x) ** 0.5),
    lambda key, x: move(x) + spread(x) ** 0.5 * jax.random.normal(key),
)
SCALED = jf.Sensor(0.0, jf.StateDependent(lambda x: jnp.exp(x[0])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "observation", "growth"),
    [
        (jf.Discrete(move, jf.StateDependent(spread)), SCALED, 0.1),
        (MARKOV, jf.catalog.volatility(), 0.1),
        (jf.NonAdditive(lambda x, w: move(x) + w, 0.5), SCALED, 0.0),
    ],
)
def test_the_published_recursion_for_any_density(dynamics, observation, growth):
    rng, grid = np.random.default_rng(0), np.linspace(-9, 9, 4001)
    density = (oracles.normal(grid, -1, 0.5) + oracles.normal(grid, 1, 0.5)) / 2
    # A variance of exp x gives an information of ½ at each row.
    J = [np.trapezoid(np.gradient(density, grid) ** 2 / density, grid) + 0.5]
    x = rng.normal(rng.choice([-1, 1], 200_000), 0.5**0.5)
    for _ in range(4):
        q, slope = 0.5 + growth * x**2, 0.8 + np.cos(x)
        d11, d12 = (slope**2 / q + 0.5 * (2 * growth * x / q) ** 2).mean(), (slope / q).mean()
        J.append((1 / q).mean() + 0.5 - d12**2 / (J[-1] + d11))
        x = rng.normal(0.8 * x + np.sin(x), q**0.5)
    model = jf.Model(jf.Mixture(1.0, [-1.0, 1.0], 0.5), dynamics, observation)
    found = jf.cramer_rao(KEY, model, np.arange(5), runs=40_000)
    np.testing.assert_allclose(found.ravel(), 1 / np.array(J), rtol=0.03)


@pytest.mark.slow
def test_with_no_process_noise_it_is_van_treess_bound_on_a_function_of_the_start():
    model = jf.Model(jf.Gaussian(1.0, 0.2), jf.Discrete(move, 0.0), jf.Sensor(1.0, 0.1))
    x, slope, J, exact = np.random.default_rng(0).normal(1, 0.2**0.5, 200_000), 1.0, 5.0, []
    for _ in range(3):
        J += np.mean(slope**2) / 0.1
        exact.append(np.mean(slope) ** 2 / J)
        x, slope = 0.8 * x + np.sin(x), slope * (0.8 + np.cos(x))
    found = jf.cramer_rao(KEY, model, np.arange(3), runs=40_000)
    np.testing.assert_allclose(found.ravel(), exact, rtol=0.03)


@pytest.mark.slow
def test_clutter_takes_information_away():
    def bound(observation):
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.3), observation)
        return float(jf.cramer_rao(KEY, model, [0.0], runs=20_000)[0, 0, 0])

    # With no false returns, a scan is the sensor's reading or nothing.
    clear = jf.Clutter(jf.Sensor(1.0, 0.25), 0.0, -10, 10, detection=1.0, slots=12)
    assert bound(clear) == pytest.approx(0.2, rel=0.02)
    assert 0.25 < bound(clear._replace(rate=np.array(2.0), detection=np.array(0.8))) < 0.5


LINE = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 1.0), jf.Sensor(1.0, 1.0))
UNIFORM = jf.Likelihood(
    lambda y, x: stats.uniform.logpdf(y, x[0]), lambda key, x: x[0] + jax.random.uniform(key)
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jf.Switching([LINE, LINE], np.eye(2)), "regime is discrete"),
        (LINE._replace(dynamics=jf.Markov(sample=MARKOV.sample)), "no `log_prob`"),
        (LINE._replace(observation=jf.Likelihood(UNIFORM.log_prob)), "no `sample`"),
        (LINE._replace(observation=UNIFORM), "support"),
        (LINE._replace(observation=jf.Sensor(1.0, 0.0)), "singular"),
        (LINE._replace(observation=jf.Sensor(jnp.floor, 1.0)), "jumps"),
        (LINE._replace(observation=jf.Sensor(lambda x: x + (x > 0), 1.0)), "jumps"),
        (LINE._replace(prior=jf.Density(lambda x: 0 * x[0], -1, 1)), "`prior`"),
        (LINE._replace(prior=jf.Mixture(1.0, [-1.0, 1.0], 0.0)), "`prior`"),
    ],
)
def test_a_model_with_no_bound_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        jf.cramer_rao(KEY, model, np.arange(3), runs=100)


@pytest.mark.scheduled
def test_a_kink_has_a_bound_and_a_jump_in_the_dynamics_has_none():
    folded = LINE._replace(observation=jf.Sensor(lambda x: jnp.where(x > 0, x, -x), 1.0))
    assert jf.cramer_rao(KEY, folded, np.arange(3), runs=100)[0, 0, 0] == pytest.approx(0.5, 1e-4)
    friction = LINE._replace(dynamics=jf.Discrete(lambda x: x - 0.3 * jnp.sign(x), 1.0))
    with pytest.raises(ValueError, match="jumps"):
        jf.cramer_rao(KEY, friction, np.arange(3), runs=100)
