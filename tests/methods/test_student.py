"""A Sensor with t noise, against quadrature with SciPy's densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfilter as jf

KEY = jax.random.key(0)
SCALE = np.array([[0.3, 0.1], [0.1, 0.2]])


def one_row(y, prior, dof):
    """The mean, covariance and log evidence of two states with N(0, prior), seen directly."""
    axis = np.linspace(-9, 9, 601)
    x = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2) * prior**0.5
    seen = np.isfinite(y)
    noise = stats.multivariate_t(y[seen], SCALE[seen][:, seen], dof)
    mass = stats.norm.pdf(x, 0, prior**0.5).prod(1) * noise.pdf(x[:, seen]) * 0.03**2 * prior
    return mass @ x / mass.sum(), np.cov(x.T, aweights=mass, ddof=0), np.log(mass.sum())


@jax.jit
def updated(y, prior, dof):
    model = jf.Model(
        jf.Gaussian([0, 0], prior), jf.Discrete(1.0, 0.0), jf.Sensor(1.0, SCALE, dof=dof)
    )
    result = jf.filter(model, y[None], method=jf.EKF())
    return result.mean[0], result.cov[0], result.log_likelihood


@pytest.mark.parametrize("dof", [1.0, 4.0, 300.0])
@pytest.mark.parametrize("prior", [0.05, 4.0])
@pytest.mark.parametrize("y", [[0.1, 0.0], [5.0, -4.0], [2.0, np.nan], [3e3, 1e3]], ids=str)
def test_the_ekf_has_the_exact_moments_of_one_update(y, prior, dof):
    y = np.array(y)
    if dof > 100 and y[0] > 1e3:
        y /= 1e3  # where the reference's density does not underflow
    (mean, cov, term), wanted = updated(y, prior, dof), one_row(y, prior, dof)
    assert_allclose(mean, wanted[0], atol=3e-3 * wanted[1].max() ** 0.5)
    assert_allclose(cov, wanted[1], atol=5e-3 * wanted[1].max())
    assert_allclose(term, wanted[2], atol=3e-3)


@pytest.mark.slow
def test_the_ekfs_gradient_in_dof_is_right_and_a_large_dof_is_gaussian():
    y = np.array([2.0, -1.0])
    slope = jax.grad(lambda dof: updated(y, 0.5, dof)[2])(4.0)
    assert_allclose(slope, (one_row(y, 0.5, 4.01)[2] - one_row(y, 0.5, 3.99)[2]) / 0.02, 0.02)
    gaussian = stats.multivariate_normal.logpdf(y, cov=SCALE + 100 * np.eye(2))
    assert_allclose(updated(y, 100.0, 1e6)[2], gaussian, atol=2e-3)


YS = np.array([0.2, -0.4, 9.0, 0.1, np.nan, 3.0, 0.5, -25.0, 0.8])


def on_a_grid():
    x, found, total = np.linspace(-10, 10, 2001), [], 0.0
    mass = stats.norm.pdf(x) * 0.01
    for k, y in enumerate(YS):
        mass = stats.norm.pdf(x[:, None], 0.9 * x, 0.2**0.5) @ mass * 0.01 if k else mass
        mass = mass * (1 if np.isnan(y) else stats.t.pdf(y, 4, x, 0.5))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        found.append([mass @ x, (mass @ x**2 - (mass @ x) ** 2) ** 0.5])
    return *np.transpose(found), total


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        pytest.param(None, 0.01, marks=pytest.mark.slow),
        *(
            pytest.param(*case, marks=pytest.mark.scheduled)
            for case in [
                (jf.GaussianSum(), 0.05),
                (jf.Particles(50_000, KEY), 0.05),
                (jf.UKF(), 0.25),
                (jf.EnKF(5000, KEY), 0.25),
            ]
        ),
    ],
    ids=repr,
)
def test_a_record_with_outliers_matches_a_dense_grid(method, tolerance):
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.2), jf.Sensor(1.0, 0.25, dof=4))
    result, (means, deviations, total) = jf.filter(model, YS, method=method), on_a_grid()
    assert abs((result.mean[:, 0] - means) / deviations).max() < tolerance
    assert abs(result.std[:, 0] / deviations - 1).max() < tolerance
    assert abs(result.log_likelihood - total) < tolerance


@pytest.mark.slow
def test_outliers_cost_the_ekf_little():
    def model(dof):
        sensor = jf.Sensor(lambda x: x[jnp.array([0, 2])], 4.0, dof=dof)
        dynamics = jf.catalog.join(*[jf.catalog.constant_velocity(0.1)] * 2)
        return jf.Model(jf.Gaussian(np.zeros(4), 10.0), dynamics, sensor)

    xs, ys = jf.simulate(KEY, model(None), np.arange(500))
    rng = np.random.default_rng(0)
    thrown = ys + (rng.random((500, 1)) < 0.15) * rng.normal(0, 60, (500, 2))
    clean, robust = (
        np.sqrt(((jf.filter(model(dof), rows, method=jf.EKF()).mean - xs)[:, ::2] ** 2).mean())
        for dof, rows in ((None, ys), (4, thrown))
    )
    assert robust < 1.3 * clean


def test_a_bad_dof_and_a_method_that_needs_gaussian_noise_are_refused():
    for dof in (0, -1.0, [4, 4]):
        with pytest.raises(ValueError, match="`dof` must be one positive number"):
            jf.Sensor(1.0, 1.0, dof=dof)
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.2), jf.Sensor(1.0, 0.25, dof=4))
    with pytest.raises(ValueError, match=r"`dof`, but Direct.* EKF"):
        jf.filter(model, YS, method=jf.Direct())
