"""Dynamics with no exact kernel, against laws that are known."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.scipy.stats import norm
from scipy import linalg, stats

import jaxfilter as jf

BLIND = jf.Sensor(lambda x: x[0], 1.0)
slow = pytest.mark.slow


def law(prior, dynamics, t, method):
    model = jf.Model(prior, dynamics, BLIND)
    return jf.filter(model, [np.nan], [t], t0=0.0, method=method, keep_posteriors=True)


def distance(result, density):
    """The L1 distance of the posterior from a density."""
    posterior = result.posteriors[0]
    x = np.asarray(posterior.points[:, 0], float)
    return np.abs(posterior.weights - density(x) * np.ptp(x) / (len(x) - 1)).sum()


def order(errors):
    """The order of convergence between counts of substeps that differ by a factor of four."""
    return np.log(errors[0] / errors[1]) / np.log(4)


def cir(substeps=None):
    return jf.SDE(lambda x: 1.0 - x, lambda x: 0.16 * jnp.maximum(x, 0), substeps)


def cir_law():
    scale = 0.16 * (1 - np.exp(-1.0)) / 4
    return stats.ncx2(4 / 0.16, 1.5 * np.exp(-1.0) / scale, scale=scale).pdf


def gbm(substeps=None):
    return jf.SDE(lambda x: 0.3 * x, lambda x: 0.04 * x**2, substeps)


def gbm_law():
    return stats.lognorm(0.2, scale=1.5 * np.exp(0.3 - 0.02)).pdf


def well(x):
    return x[0] ** 2 - x[0] ** 4 / 2


def well_law(x):
    density = np.exp(2 * x**2 - x**4)
    return density / np.trapezoid(density, x)


WELLS = {
    "Yau": lambda k: jf.Yau(well, 1.0, substeps=k),
    "SDE": lambda k: jf.SDE(lambda x: 2 * x - 2 * x**3, 1.0, k),
}


@slow
@pytest.mark.parametrize(
    ("make", "exact"), [(cir, cir_law()), (gbm, gbm_law())], ids=["CIR", "GBM"]
)
def test_state_dependent_noise_is_of_second_order(make, exact, x64):
    grid = jf.Grid(0.01, 7.01, 701)
    errors = [distance(law(jf.Gaussian(1.5, 0.0), make(k), 1.0, grid), exact) for k in (4, 16)]
    print(errors, order(errors))
    assert order(errors) > 1.8 and errors[1] < 1e-3


@slow
@pytest.mark.parametrize("make", WELLS.values(), ids=WELLS)
def test_the_double_well_settles_at_second_order(make, x64):
    grid = jf.Grid(-3, 3, 301)
    errors = [distance(law(jf.Gaussian(0.0, 0.2), make(k), 4.0, grid), well_law) for k in (80, 320)]
    print(errors, order(errors))
    assert order(errors) > 1.8 and errors[1] < 1e-3


@pytest.mark.parametrize(
    "method",
    [jf.Grid(0.01, 7, 256), pytest.param(jf.MovingGrid(), marks=slow)],
    ids=["fixed", "moving"],
)
def test_the_default_substeps(method):
    result = law(jf.Gaussian(1.5, 0.0), cir(), 1.0, method)
    assert result.ok and distance(result, cir_law()) < 3e-3


@pytest.mark.scheduled
@pytest.mark.parametrize("method", [jf.Grid(-3, 3, 128), None], ids=["fixed", "moving"])
def test_short_steps_in_a_double_well_match_a_fine_markov_chain(method):
    x = np.linspace(-3, 3, 1201)
    rates = np.exp(np.diff(x**2 - x**4 / 2)) / (2 * 0.005**2)
    generator = np.diag(rates, 1) + np.diag(1 / rates / (2 * 0.005**2) ** 2, -1)
    step = linalg.expm(0.01 * (generator - np.diag(generator.sum(1))))
    ys, p, means = np.random.default_rng(0).normal(0.5, 2, 100), stats.norm.pdf(x, 0, 0.5), []
    for y in ys:
        p = (p @ step) * stats.norm.pdf(y, x, 2)
        p /= p.sum()
        means.append(p @ x)
    model = jf.Model(jf.Gaussian(0.0, 0.25), WELLS["Yau"](4), jf.Sensor(1.0, 4.0))
    result = jf.filter(model, ys, 0.01 * np.arange(1, 101), t0=0.0, method=method)
    assert result.ok
    np.testing.assert_allclose(result.mean[:, 0], means, atol=1e-3)


A, Q = np.array([[0.9, 0.5], [-0.1, 0.7]]), np.array([[0.5, 0.1], [0.1, 0.4]])
F, G = np.array([[-0.2, 1.0], [-0.5, -0.5]]), np.diag([0.0, 1.0])


def markov(x_next, x):
    return -0.5 * (x_next - A @ x) @ np.linalg.inv(Q) @ (x_next - A @ x) - np.log(
        2 * np.pi * np.linalg.det(Q) ** 0.5
    )


PLANAR = {
    "Discrete": (jf.Discrete(lambda x: A @ x, Q), (A, np.zeros(2), Q)),
    "Markov": (jf.Markov(markov), (A, np.zeros(2), Q)),
    "SDE": (jf.SDE(lambda x: F @ x, G, substeps=8), oracles.discretise(F, G, 1.0)),
}


@pytest.mark.scheduled
@pytest.mark.parametrize("method", [jf.Grid(-7, 7, 40), jf.MovingGrid(40)], ids=["fixed", "moving"])
@pytest.mark.parametrize(("dynamics", "step"), PLANAR.values(), ids=PLANAR)
def test_linear_systems_in_disguise_in_two_dimensions(dynamics, step, method):
    ys = np.random.default_rng(1).normal(size=5)
    model = jf.Model(jf.Gaussian([0.5, 0.0], 1.0), dynamics, BLIND)
    result = jf.filter(model, ys, np.arange(1, 6), t0=0, method=method)
    reference = oracles.kalman([0.5, 0.0], np.eye(2), [step] * 5, [1.0, 0.0], 1.0, ys)
    assert result.ok
    assert oracles.standard_errors(result, reference).max() < 3e-3
    assert abs(result.log_likelihood - reference.log_likelihood) < 3e-3


def growth(x, t, xp=jnp):
    return x / 2 + 25 * x / (1 + x**2) + 8 * xp.cos(1.2 * t)


@pytest.mark.parametrize(
    ("dynamics", "method"),
    [
        (jf.Discrete(growth, 10.0), jf.Grid(-40, 40, 600)),
        (jf.Discrete(growth, 10.0), None),
        (jf.Markov(lambda z, x, t: norm.logpdf(z, growth(x, t), 10**0.5)), None),
    ],
)
@pytest.mark.scheduled
def test_the_growth_model_matches_a_naive_grid(dynamics, method):
    x, ys = np.linspace(-40, 40, 2001), np.array([0.3, 6.0, 1.0, 12.0, 0.5, 9.0, 2.0])
    p, means, total = stats.norm.pdf(x, 0, 2) * 0.04, [], 0.0
    for t, y in enumerate(ys):
        p = p if t == 0 else p @ stats.norm.pdf(x[None], growth(x, t, np)[:, None], 10**0.5) * 0.04
        p = p * stats.norm.pdf(y, x**2 / 20, 1)
        total += np.log(p.sum())
        p /= p.sum()
        means.append(p @ x)
    model = jf.Model(jf.Gaussian(0.0, 4.0), dynamics, jf.Sensor(lambda x: x**2 / 20, 1.0))
    result = jf.filter(model, ys, method=method)
    assert result.ok and abs(result.log_likelihood - total) < 1e-3
    np.testing.assert_allclose(result.mean[:, 0], means, atol=5e-3)
