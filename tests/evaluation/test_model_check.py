"""Right models give the residuals that they should, and the printed check finds wrong ones."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.prediction import diagnostics

KEY, STEPS = jax.random.key(3), np.arange(1000)


def squared(noise=0.5):
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.2), jf.Sensor(lambda x: x**2, noise))


def counts():
    return jf.Model(jf.Gaussian(0.0, 0.5), jf.Discrete(0.9, 0.1), jf.catalog.poisson(8.0))


def pendulum():
    def swing(x):
        return x + 0.1 * jnp.array([x[1], -jnp.sin(x[0]) - 0.5 * x[1]])

    sensor = jf.Sensor(lambda x: jnp.sin(x[0]), 0.05)
    return jf.Model(jf.Gaussian([1.0, 0.0], 0.5), jf.Discrete(swing, [1e-3, 0.1]), sensor)


@pytest.mark.scheduled
@pytest.mark.optimised
@pytest.mark.parametrize("build", [squared, counts, pendulum])
def test_a_right_model_has_standard_normal_white_residuals(build):
    ys = np.asarray(jf.simulate(KEY, build(), STEPS)[1]).ravel()
    found = jf.predict(build(), ys)
    z, (low, high) = np.asarray(found.residual)[:, 0], found.quantile([0.05, 0.95])[..., 0].T
    error = 3 / len(z) ** 0.5
    assert abs(z.mean()) < error and abs(z.var() - 1) < 2**0.5 * error
    assert all(abs(np.corrcoef(z[k:], z[:-k])[0, 1]) < error for k in (1, 2, 3))
    # An interval of counts holds at least its share with its ends, and at most that without them.
    assert ((low <= ys) & (ys <= high)).mean() > 0.9 - 0.3 * error
    assert ((low < ys) & (ys < high)).mean() < 0.9 + 0.3 * error
    assert "passes" in repr(found)
    if build is squared:
        text = repr(jf.predict(squared(0.5 / 4), ys))
        assert "does not fit" in text and "noise variance is too small" in text


def check(z):
    drawn = np.random.default_rng(1).normal(size=(200, *z.shape))
    return diagnostics.text((z**2).sum(1), z, drawn, (drawn**2).sum(2))


def test_each_fault_is_named_and_a_right_model_seldom_fails():
    records = np.random.default_rng(0).normal(size=(100, 150, 2))
    assert sum("does not fit" in check(z) for z in records) <= 8
    z = records[0]
    assert "variance is too large" in check(0.6 * z) and "too wide" in check(0.6 * z)
    assert "channel 1 are biased" in check(z + np.array([[0, 0.4]]))
    assert "correlated" in check((z[1:] + z[:-1]) / 2**0.5)


def test_the_chi_squared_laws():
    for value, degrees in [(0.5, 1), (3.0, 2), (25.0, 9), (8.0, 10)]:
        assert diagnostics._chi_squared_tail(value, degrees) == pytest.approx(
            stats.chi2.sf(value, degrees)
        )
    exact = np.array(stats.chi2.interval(0.95, 40)) / 40
    np.testing.assert_allclose(diagnostics.chi_squared_range(40, 0.95), exact, rtol=2e-3)


def test_the_picture_holds_the_residuals():
    model = jf.Model(jf.Gaussian([0.0, 0.0], 1.0), jf.Discrete(0.9, 0.2), jf.Sensor(1.0, 0.5))
    ys = np.random.default_rng(0).normal(size=(40, 2))
    ys[5:9, 1] = np.nan
    days = np.arange("2026-01-01", "2026-02-10", dtype="datetime64[D]")
    found, given = jf.predict(model, ys), plt.subplots()[1]
    (band, series), (correlation, quantiles) = jf.plot.residuals(found, days, ax=given)
    assert band is given and len(given.figure.axes) == 4 and series.get_xlabel() == "date"
    z = np.asarray(found.residual, float)
    np.testing.assert_array_equal(series.lines[1].get_ydata(), z[:, 1])
    np.testing.assert_array_equal(quantiles.lines[0].get_ydata(), np.sort(z[:, 0]))
    c = z[:, 0] - z[:, 0].mean()
    assert correlation.containers[0][0].get_height() == pytest.approx(c[1:] @ c[:-1] / (c @ c))
    with pytest.raises(TypeError, match="must be a Prediction"):
        jf.plot.residuals(ys)
    plt.close("all")
