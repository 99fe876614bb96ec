"""The fixed grid against closed forms and real data, for every operator."""

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import integrate, stats

import jaxfilter as jf

TOLERANCE = {"float32": 1e-3, "float64": 1e-7}
slow = pytest.mark.slow


def log_cosh(x):
    return jnp.logaddexp(x[0], -x[0])


def linear_case(F, G, H, R, times, mean, cov, t0=None, offset=0.0, seed=0):
    steps = oracles.affine_steps(F, G, times, t0, offset)
    ys = oracles.simulate_linear(np.random.default_rng(seed), mean, cov, steps, H, R)
    ys[3] = np.nan
    model = jf.Model(jf.Gaussian(mean, cov), jf.Affine(F, G, offset), jf.Sensor(H, R))
    return model, ys, oracles.kalman(mean, cov, steps, H, R, ys)


def assert_close(result, reference, tolerance):
    assert result.ok
    assert oracles.standard_errors(result, reference).max() < tolerance
    assert oracles.cov_error(result, reference) < 3 * tolerance
    assert abs(result.log_likelihood - reference.log_likelihood) < 10 * tolerance


# Each operator meets each precision once, here or in the next test.
@pytest.mark.parametrize(
    ("operator", "precision"),
    [
        ("dense", "float64"),
        ("separable", "float32"),
        pytest.param("sparse", "float64", marks=slow),
        ("fourier", "float32"),
    ],
    indirect=["precision"],
)
def test_every_operator_matches_kalman_in_two_dimensions(operator, precision):
    coupled = operator != "separable"
    F = np.array([[-0.6, 0.5 * coupled], [-0.2 * coupled, -0.8]])
    G = np.array([[1.0, 0.3 * coupled], [0.3 * coupled, 1.2]])
    H, R = np.array([[1.0, 0.5], [0.0, 1.0]]), np.diag([1.0, 2.0])
    model, ys, reference = linear_case(F, G, H, R, np.arange(12) * 0.5, [0.3, 0], 0.8 * np.eye(2))
    grid = jf.Grid(-6.5, 6.5, (44, 41), operator)
    result = jf.filter(model, ys, np.arange(12) * 0.5, method=grid)
    assert_close(result, reference, TOLERANCE[precision])


@pytest.mark.parametrize(
    ("operator", "precision"),
    [
        pytest.param("dense", "float32", marks=slow),
        pytest.param("separable", "float64", marks=slow),
        ("sparse", "float32"),
        pytest.param("fourier", "float64", marks=slow),
    ],
    indirect=["precision"],
)
def test_every_operator_matches_the_benes_filter(operator, precision):
    times = np.arange(20) * 0.2
    ys = np.random.default_rng(1).normal(0.6 * times, 1.0)
    ys[5:8] = np.nan
    prior = jf.Mixture(*oracles.benes_prior(0.2, 0.8))
    model = jf.Model(prior, jf.Benes(log_cosh, 1.0), jf.Sensor(1.0, 1.0))
    result = jf.filter(model, ys, times, method=jf.Grid(-12, 12, 200, operator))
    assert_close(result, oracles.benes(0.2, 0.8, times, 1.0, ys), TOLERANCE[precision])


@slow
@pytest.mark.parametrize(
    ("kind", "operator"),
    [
        ("few gaps", "auto"),
        ("irregular", "fourier"),
        ("traced", "auto"),
        ("milliseconds", "auto"),
        ("milliseconds", "fourier"),
    ],
)
def test_any_spacing_of_times(kind, operator):
    rng = np.random.default_rng(2)
    gaps = {
        "few gaps": rng.choice([0.0, 0.5, 1.0, 3.0], 40),
        "irregular": rng.exponential(0.5, 40),
        "traced": np.r_[np.full(30, 0.25), rng.exponential(0.5, 10)],
        "milliseconds": rng.choice([1e-3, 2e-6, 1.0], 40),
    }[kind]
    times = np.cumsum(gaps)
    model, ys, reference = linear_case(-0.3, 0.6, 1.0, 0.5, times, 0.5, 1.0, offset=0.2)
    run = lambda times: jf.filter(model, ys, times, method=jf.Grid(-7, 8, 150, operator))  # noqa: E731
    assert_close((jax.jit(run) if kind == "traced" else run)(times), reference, 1e-3)


@pytest.mark.parametrize(
    ("cov", "t0"),
    [(0.0, -0.5), (1e-6, None), (np.diag([0.0, 1.0]), None), (np.diag([0.0, 1.0]), -0.5)],
    ids=["point", "narrow", "line", "line, moved first"],
)
@slow
def test_priors_finer_than_a_cell(cov, t0):
    cov, times = cov * np.eye(2), np.arange(8) * 0.5
    F, eye = np.array([[-0.3, 0.4], [-0.4, -0.3]]), np.eye(2)
    model, ys, reference = linear_case(F, eye, eye, eye, times, [0.33, -0.71], cov, t0)
    result = jf.filter(model, ys, times, t0=t0, method=jf.Grid(-6, 6, 48))
    assert result.ok
    np.testing.assert_allclose(result.mean, reference.mean, atol=1e-3)
    np.testing.assert_allclose(result.cov, reference.cov, atol=1e-3)
    assert abs(result.log_likelihood - reference.log_likelihood) < 1e-3


def turn(model, ys):
    return jf.filter(model, ys, method=jf.Grid(-6, 6, (48, 56), "fourier"))


@pytest.mark.parametrize(
    ("angle", "traced"),
    [(np.pi / 2, False), (3.0, False), (0.7, True), (np.pi / 2, True), (3.0, True)],
)
@slow
def test_fourier_operator_turns_by_any_angle(angle, traced):
    F, G = np.array([[-0.1, -angle], [angle, -0.1]]), np.diag([0.0, 0.3])
    times = np.arange(8.0)
    model, ys, reference = linear_case(F, G, [[1.0, 0.0]], 1.0, times, [1.5, 0], 0.5 * np.eye(2))
    assert_close((jax.jit(turn) if traced else turn)(model, ys), reference, 1e-3)


@slow
def test_four_dimensions():
    F = np.kron(np.eye(2), [[-0.5, 0.4], [0.0, -0.5]])
    H = np.eye(4)[::2]
    model, ys, reference = linear_case(
        F, np.eye(4), H, 4 * np.eye(2), np.arange(5.0), np.zeros(4), np.eye(4)
    )
    assert_close(jf.filter(model, ys, method=jf.Grid(-6, 6, 18)), reference, 1e-3)


@pytest.mark.parametrize("operator", ["dense", "fourier"])
@slow
def test_triangular_prior_spreads_as_quadrature_says(operator):
    a, d, t = -0.7, 0.4, 0.3
    prior = jf.Density(lambda x: jnp.log(0.5 - jnp.abs(x[0] - 0.5)), 0.0, 1.0)
    model = jf.Model(prior, jf.Affine(a, 1.0, d), jf.Sensor(1.0, 1.0))
    grid = jf.Grid(-3.5, 4.5, 801, operator)
    result = jf.filter(model, [np.nan], [t], t0=0.0, method=grid, keep_posteriors=True)
    A, b, Q = (part.item() for part in oracles.discretise(a, 1.0, t, d))
    xs = np.linspace(-1.0, 2.0, 13)

    def density(x):
        integrand = lambda z: 4 * (0.5 - abs(z - 0.5)) * stats.norm.pdf(x, A * z + b, Q**0.5)  # noqa: E731
        return integrate.quad(integrand, 0, 1, points=[0.5])[0]

    found = np.exp(result.posteriors[0].log_prob(xs))
    np.testing.assert_allclose(found, [density(x) for x in xs], atol=5e-5)
    assert abs(result.log_likelihood) < 1e-5  # with nothing seen, this is the log of the mass


@slow
def test_non_normal_drift_spreads_as_quadrature_says():
    F, t = np.array([[-1.0, 2.0], [0.0, -0.5]]), 0.6
    prior = jf.Density(lambda x: jnp.log1p(jnp.cos(x)).sum(), [-np.pi] * 2, [np.pi] * 2)
    model = jf.Model(prior, jf.Affine(F, 1.0, [0.3, -0.2]), jf.Sensor(1.0, 1.0))
    grid = jf.Grid(-8, 8, 128, "fourier")
    result = jf.filter(model, [[np.nan] * 2], [t], t0=0.0, method=grid, keep_posteriors=True)
    A, b, Q = oracles.discretise(F, np.eye(2), t, [0.3, -0.2])
    z, w = np.polynomial.legendre.leggauss(60)
    starts = np.pi * np.stack(np.meshgrid(z, z), -1).reshape(-1, 2)
    weights = np.outer(w, w).ravel() * (1 + np.cos(starts)).prod(1) / 4
    xs = np.random.default_rng(0).normal(size=(10, 2))
    expected = [weights @ stats.multivariate_normal(x - b, Q).pdf(starts @ A.T) for x in xs]
    np.testing.assert_allclose(np.exp(result.posteriors[0].log_prob(xs)), expected, rtol=2e-4)
    assert abs(result.log_likelihood) < 1e-5


@pytest.mark.parametrize(
    ("load", "grid"),
    [
        (datasets.sdv, jf.Grid(-5, 5, 256)),
        (datasets.polio, jf.Grid(-5, 5, 128)),
        (datasets.ou2, jf.Grid(-30, 30, 100)),
        (datasets.prices, jf.Grid(-5, 8, 200)),
        (datasets.agn, jf.Grid(1e-15, 5e-15, 400)),
        (datasets.nile, jf.Grid(300, 1800, 200)),
    ],
)
@pytest.mark.scheduled
@pytest.mark.optimised
def test_real_data(load, grid):
    data = load()
    result = datasets.run(data, method=grid)
    assert result.ok
    assert abs(result.log_likelihood - data.expected) < 0.01


@slow
def test_wrapped_angles():
    sensor = jf.Sensor(lambda x: x, 0.04, angles=(0,))
    model = jf.Model(jf.Gaussian(3.0, 0.1), jf.Affine(0.0, 0.02), sensor)
    ys = np.array([3.1, 3.3, 3.05, 3.4])
    reference = oracles.kalman(3.0, 0.1, oracles.affine_steps(0, 0.02, range(4)), 1.0, 0.04, ys)
    wrapped = np.angle(np.exp(1j * ys))
    assert_close(jf.filter(model, wrapped, method=jf.Grid(1, 5, 128)), reference, 1e-3)


@slow
@pytest.mark.optimised
def test_a_constant_parameter_survives_a_long_record():
    times = np.arange(3000) * 1.0
    F, G = np.diag([-1.0, 0.0]), np.diag([1.0, 0.0])
    model, ys, reference = linear_case(F, G, [[1.0, 0.1]], 1.0, times, [0, 0], np.eye(2))
    assert_close(jf.filter(model, ys, method=jf.Grid(-6, 6, (40, 80))), reference, 1e-3)


def test_a_batch_shares_one_operator():
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(-0.5, 1.0), jf.Sensor(jnp.sin, 0.5))
    run = jax.vmap(lambda ys: jf.filter(model, ys, method=jf.Grid(-6, 6, 97, "dense")).mean)
    program = jax.jit(run).lower(jnp.zeros((7, 30))).as_text()
    assert "(tensor<7x97xf32>, tensor<97x97xf32>) -> tensor<7x97xf32>" in program
    assert "7x97x97" not in program
    assert "30x97x" not in program and "30x7x97x" not in program
