import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.model.potentials import LogSumExp

KEY = jax.random.key(0)
RUNS = 20_000
SENSOR = jf.Sensor(1.0, 1.0)
slow = pytest.mark.slow


def draws(model, times, runs=RUNS, **options):
    keys = jax.random.split(KEY, runs)
    xs, ys = jax.vmap(lambda key: jf.simulate(key, model, times, **options))(keys)
    return np.asarray(xs, float), np.asarray(ys, float)


def after(dynamics, x0, t, runs=RUNS):
    return draws(jf.Model(jf.Gaussian(x0, 0.0), dynamics, SENSOR), [t], runs, t0=0.0)[0][:, 0]


def assert_moments(samples, mean, cov):
    """Within 4.5 standard errors."""
    spread, error = np.sqrt(np.diag(cov)), 4.5 / np.sqrt(len(samples))
    assert (np.abs(samples.mean(0) - mean) <= error * spread).all()
    assert (np.abs(np.cov(samples.T) - cov) <= 1.42 * error * np.outer(spread, spread)).all()


def assert_follows(samples, cdf):
    assert stats.kstest(samples, cdf).pvalue > 1e-3


def benes_cdf(x0, t):
    up, normal = (1 + np.tanh(x0)) / 2, stats.norm(x0, np.sqrt(t)).cdf
    return lambda x: up * normal(x - t) + (1 - up) * normal(x + t)


def log_cosh(x):
    return jnp.log(jnp.cosh(x)).sum()


def test_affine_with_singular_noise_and_tied_times():
    F, G, offset = np.array([[0.0, 1.0], [-2.0, -0.3]]), np.diag([0.0, 0.7]), np.array([0.1, 0.4])
    R = np.array([[0.5, 0.2], [0.2, 0.3]])
    model = jf.Model(jf.Gaussian([1.0, 0.0], 0.2), jf.Affine(F, G, offset), jf.Sensor(1.0, R))
    xs, ys = draws(model, [0.0, 0.5, 0.5, 3.0])
    A, b, Q = oracles.discretise(F, G, 3.0, offset)
    assert_moments(xs[:, 3], A[:, 0] + b, 0.2 * A @ A.T + Q)
    assert_moments((ys - xs)[:, 1], 0.0, R)
    np.testing.assert_array_equal(xs[:, 1], xs[:, 2])


@pytest.mark.parametrize(
    "potential",
    [pytest.param(log_cosh, marks=slow), LogSumExp([1.0, -1.0])],
    ids=["plain", "exact"],
)
def test_benes_at_any_step(potential):
    model = jf.Model(jf.Gaussian(0.4, 0.0), jf.Benes(potential, 1.0), SENSOR)
    times = [0.01, 1.0, 6.0, 60.0, 200.0, 1000.0]
    xs, _ = draws(model, times, t0=0.0)
    for k, t in enumerate(times):
        assert_follows(xs[:, k, 0], benes_cdf(0.4, t))


@slow
def test_quadratic_potential_at_any_step():
    H, G = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[1.0, 0.3], [0.3, 0.5]])
    dynamics = jf.Benes(lambda x: -0.5 * x @ H @ x + x[0], G)
    xs, _ = draws(jf.Model(jf.Gaussian([3.0, 1.0], 0.0), dynamics, SENSOR), [0.7, 1e6], t0=0.0)
    for k, t in enumerate([0.7, 1e6]):
        A, b, Q = oracles.discretise(-G @ H, G, t, G[:, 0])
        assert_moments(xs[:, k], A @ [3.0, 1.0] + b, Q)


@slow
@pytest.mark.optimised
def test_a_potential_with_no_shortcut_takes_substeps():
    a = np.array([0.6, 0.8])
    xs = after(jf.Benes(lambda x: jnp.logaddexp(x @ a, -x @ a), 1.0), 0.4 * a, 8.0)
    assert_follows(xs @ a, benes_cdf(0.4, 8.0))
    assert_follows(xs @ [0.8, -0.6], stats.norm(0, np.sqrt(8)).cdf)


@pytest.mark.parametrize("sigma", [0.5, 1.3])
@slow
@pytest.mark.optimised
def test_square_root_noise_stays_positive(sigma):
    xs = after(jf.SDE(lambda x: 1.5 * (0.4 - x), lambda x: sigma**2 * x), 0.1, 1.0, 8000)[:, 0]
    scale = sigma**2 * (1 - np.exp(-1.5)) / 6
    assert xs.min() >= 0
    assert_follows(xs, stats.ncx2(2.4 / sigma**2, 0.1 * np.exp(-1.5) / scale, scale=scale).cdf)


@slow
@pytest.mark.parametrize(
    ("dynamics", "x0", "t", "psi"),
    [
        (jf.SDE(lambda x: x - x**3, 1.0), 30.0, 20.0, lambda x: x**2 / 2 - x**4 / 4),
        (jf.SDE(lambda x: x - x**3, 1.0), 3**-0.5, 20.0, lambda x: x**2 / 2 - x**4 / 4),
        (jf.SDE(lambda x: -jnp.tanh(x), 1.0), 12.0, 60.0, lambda x: -np.log(np.cosh(x))),
    ],
    ids=["steep", "inflection", "plateau"],
)
@pytest.mark.optimised
def test_one_long_step_reaches_the_stationary_density(dynamics, x0, t, psi):
    x = np.linspace(-12, 12, 20001)
    cdf = np.cumsum(np.exp(2 * psi(x)))
    assert_follows(after(dynamics, x0, t, 4000)[:, 0], lambda at: np.interp(at, x, cdf / cdf[-1]))


@slow
def test_too_few_substeps_stay_finite():
    xs = after(jf.Yau(lambda x: x[0] ** 2 / 2 - x[0] ** 4 / 4, 1.0, substeps=1), 8.0, 5.0, 1000)
    assert np.abs(xs).max() < 3.5


@pytest.mark.parametrize(
    ("dynamics", "h"),
    [
        (jf.Affine(-0.8, 1.5), 2.0),
        pytest.param(jf.Affine(-0.8, 1.5), lambda x: 2 * x[0], marks=slow),
        pytest.param(jf.Affine(lambda t: -0.8 + 0 * t, 1.5), 2.0, marks=slow),
        pytest.param(jf.SDE(lambda x: -0.8 * x, 1.5), 2.0, marks=slow),
    ],
    ids=["exact", "function", "varying", "substeps"],
)
def test_increments_are_integrals(dynamics, h):
    model = jf.Model(jf.Gaussian(1.0, 0.0), dynamics, jf.Increments(h, lambda t: 0.3 * t))
    xs, ys = draws(model, [1.0, 1.0, 3.0], t0=0.0)
    A, _, Q = oracles.discretise([[-0.8, 0.0], [2.0, 0.0]], np.diag([1.5, 0.0]), 3.0)
    assert_moments(np.stack([xs[:, 2, 0], ys.sum(1)], 1), A[:, 0], Q + np.diag([0, 1.35]))
    assert not ys[:, 1].any()


@slow
def test_discrete_functions_markov_and_inputs():
    counts = jf.Likelihood(lambda y, x: 0.0, lambda key, x: jax.random.poisson(key, x[0] ** 2))
    for dynamics in (
        jf.Discrete(lambda x, t, u: x / 2 + u * t, 0.25),
        jf.Markov(lambda a, x: 0.0, lambda k, x, t, u: x / 2 + u * t + jax.random.normal(k) / 2),
    ):
        model = jf.Model(jf.Gaussian(2.0, 0.0), dynamics, counts)
        xs, ys = draws(model, [0.0, 2.0, 2.0], 4000, inputs=[9.0, 0.5, 9.0])
        assert_follows(xs[:, 2, 0], stats.norm(2.0, 0.5).cdf)
        assert ys[:, 2].mean() == pytest.approx(4.25, abs=0.2)


def test_shapes_and_angles():
    def shape(n, h, times=(0, 1, 2)):
        model = jf.Model(jf.Gaussian(np.zeros(n), 1.0), jf.Discrete(1.0, 1.0), jf.Sensor(h, 1.0))
        return jax.eval_shape(lambda key: jf.simulate(key, model, times), KEY)[1].shape

    assert shape(1, 1.0) == shape(2, lambda x: x[0]) == (3,)
    assert shape(1, lambda x: x) == shape(2, [[1.0, 0.0]]) == (3, 1)
    assert shape(2, 1.0) == (3, 2)
    assert shape(2, 1.0, []) == (0, 2)
    sensor = jf.Sensor(1.0, 1.0, angles=[1])
    model = jf.Model(jf.Gaussian([9.0, 9.0], 0.0), jf.Discrete(1.0, 0.0), sensor)
    ys = jf.simulate(jax.random.PRNGKey(0), model, np.arange(200))[1]
    assert np.abs(ys[:, 1]).max() <= np.pi < ys[:, 0].min()


@pytest.mark.parametrize(
    "make",
    [
        lambda a: jf.Affine(-a, 1.0),
        lambda a: jf.SDE(lambda x: -a * x, 1.0),
        lambda a: jf.Benes(lambda x: -a * x @ x / 2, 1.0),
    ],
    ids=["affine", "sde", "benes"],
)
@slow
def test_pathwise_gradient_of_the_mean(make):
    def mean(a):
        model = jf.Model(jf.Gaussian(100.0, 0.0), make(a), SENSOR)
        return jf.simulate(KEY, model, jnp.array([0.0, 1.0, 2.0]))[0][-1, 0]

    assert jax.jit(jax.grad(mean))(0.5) == pytest.approx(-200 / np.e, rel=0.04)


def test_an_invalid_traced_covariance_gives_nan():
    def run(q):
        return jf.simulate(
            KEY, jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, q), SENSOR), [0, 1]
        )

    assert np.isnan(jax.jit(run)(-1.0)[0][1]).all()


def test_errors_name_the_remedy():
    prior, walk, flat = jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 1.0), lambda a, b: 0.0
    with pytest.raises(ValueError, match="`Likelihood` has no `sample`"):
        jf.simulate(KEY, jf.Model(prior, walk, jf.Likelihood(flat)), [0.0])
    with pytest.raises(ValueError, match="`Markov` has no `sample`"):
        jf.simulate(KEY, jf.Model(prior, jf.Markov(flat), SENSOR), [0.0])
    with pytest.raises(TypeError, match="`key`"):
        jf.simulate(0, jf.Model(prior, walk, SENSOR), [0.0])
    with pytest.raises(ValueError, match="`t0`"):
        jf.simulate(KEY, jf.Model(prior, walk, jf.Increments(1.0, 1.0)), [1.0])


def test_increments_of_discrete_dynamics_with_inputs_in_a_tuple():
    dynamics = jf.Discrete(lambda x, t, u: u[0] * x + u[1], 0.0)
    model = jf.Model(jf.Gaussian(1.0, 0.0), dynamics, jf.Increments(1.0, 0.0))
    inputs = np.array([2.0, 3.0]), np.array([0.0, 1.0])
    xs, ys = jf.simulate(jax.random.key(0), model, [0.5, 2.5], t0=0.0, inputs=inputs)
    np.testing.assert_allclose(np.c_[xs, ys], [[2, 1], [7, 14]])
