"""`Clutter`: its likelihood, its draws and its checks."""

import jax
import numpy as np
import oracles
import pytest
from oracles import normal

import jaxfilter as jf

KEY = jax.random.key(0)
X = np.linspace(-10, 10, 2001)
NAN = np.nan
NONE = [jf.Clutter.missing] * 3
SCANS = np.array([[0.3, -4.0, NAN], [NAN] * 3, [2.0, 0.1, 7.0], NONE, [NAN, -0.8, NAN]])


def model_of(rate=1.5, slots=3, detection=0.8):
    sensor = jf.Clutter(jf.Sensor(1.0, 0.25), rate, -10, 10, detection, slots)
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.3), sensor)


def exact(rate=1.5):
    c, rows = rate / 20, []
    for scan in SCANS:
        zs = scan[~np.isnan(scan)]
        hits = sum(normal(z, X, 0.25) for z in zs)
        rows.append(
            np.exp(-rate) * c ** len(zs) * (0.2 + 0.8 * hits / c) if list(zs) != NONE else 1
        )
    return oracles.on_grid(X, normal(X, 0, 1), normal(X, 0.9 * X[:, None], 0.3), rows)


def test_a_grid_weighs_scans_by_the_stated_likelihood():
    def run(rate):
        result = jf.filter(model_of(rate), SCANS, method=jf.Grid(-8, 8, 200))
        return result.log_likelihood, result

    slope, result = jax.grad(run, has_aux=True)(1.5)
    assert result.ok and oracles.standard_errors(result, exact()).max() < 1e-3
    assert result.log_likelihood == pytest.approx(exact().log_likelihood, abs=1e-3)
    above, below = (exact(rate).log_likelihood for rate in (1.51, 1.49))
    assert slope == pytest.approx((above - below) / 0.02, rel=1e-3)


@pytest.mark.parametrize(
    "method",
    [
        jf.EKF(),
        pytest.param(jf.GaussianSum(4), marks=pytest.mark.slow),
        pytest.param(jf.Particles(500, KEY), marks=pytest.mark.slow),
        pytest.param(jf.UKF(), marks=pytest.mark.scheduled),
        pytest.param(jf.MovingGrid(), marks=pytest.mark.scheduled),
        pytest.param(jf.Grid(-8, 8, 200), marks=pytest.mark.scheduled),
    ],
    ids=lambda method: type(method).__name__,
)
def test_an_empty_scan_counts_and_a_missing_one_does_not(method):
    scans = np.array([[NAN] * 3, NONE, [NAN] * 3])
    result = jf.filter(model_of(), scans, method=method)
    empty = -1.5 + np.log(0.2)
    assert result.ok
    np.testing.assert_allclose(result.log_likelihoods, [empty, 0, empty], atol=1e-4)
    with pytest.warns(jf.AccuracyWarning, match="at step 0"):
        certain = jf.filter(model_of(detection=1.0), scans, method=method)
    assert certain.log_likelihood == -np.inf and np.isfinite(certain.mean).all()


def test_padding_under_jit_and_forecasts_are_not_scans():
    @jax.jit
    def padded(scans):
        longer = jax.numpy.pad(scans, ((0, 3), (0, 0)), constant_values=jf.Clutter.missing)
        return jf.filter(model_of(), longer, method=jf.Grid(-8, 8, 200))

    result = padded(SCANS)
    assert result.ok and result.log_likelihood == pytest.approx(exact().log_likelihood, abs=1e-3)
    assert np.abs(jf.forecast(model_of(), result.state, [9, 10]).log_likelihoods).max() < 1e-5
    partly = padded(np.where(SCANS == 7, jf.Clutter.missing, SCANS))
    assert partly.status[2] & jf.Status.INVALID_INPUT


@pytest.mark.slow
def test_a_fit_to_padded_scans_counts_the_empty_ones():
    # With no false returns, the best chance of detection is the share of scans with a return.
    batch = np.array([[[0.1], [0.0], [0.3], [NAN]], [[0.2], [NAN], NONE[:1], NONE[:1]]])
    times = np.array([[0, 1, 2, 3], [0, 1, NAN, NAN]])
    build = lambda p: model_of(0.0, 1, jax.nn.sigmoid(p))  # noqa: E731
    fit = jf.fit(build, 0.0, batch, times, method=jf.EKF(), progress=False)
    assert jax.nn.sigmoid(fit.params) == pytest.approx(4 / 6, abs=0.005)


def test_simulated_scans_have_the_stated_counts_and_no_order():
    xs, scans = map(np.asarray, jf.simulate(KEY, model_of(slots=14), np.arange(3000)))
    counts = np.isfinite(scans[..., 0]).sum(1)
    assert scans.shape == (3000, 14, 1) and np.nanmax(np.abs(scans)) <= 10
    assert counts.mean() == pytest.approx(2.3, abs=0.08)
    assert counts.var() == pytest.approx(1.5 + 0.8 * 0.2, abs=0.15)
    near = np.abs(scans[counts == 2, :2, 0] - xs[counts == 2]) < 1.5
    assert abs(near[:, 0].mean() - near[:, 1].mean()) < 0.08 and near.any(1).mean() > 0.8


def test_a_scan_that_overflows_its_slots_is_flagged_and_missing():
    with pytest.warns(jf.AccuracyWarning, match="`slots`"):
        xs, scans = jf.simulate(KEY, model_of(rate=30.0), np.arange(4))
    assert np.isfinite(xs).all() and (scans == jf.Clutter.missing).all()


def test_a_return_outside_the_box_is_flagged():
    scans = np.where(SCANS == 7, 11, SCANS)
    with pytest.warns(jf.AccuracyWarning, match="INVALID_INPUT at step 2:.*box"):
        jf.filter(model_of(), scans, method=jf.Grid(-8, 8, 200))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.filter(model_of(slots=4), SCANS), r"`ys` has rows of shape \(3,\).*\(4, 1\)"),
        (lambda: model_of(rate=-1), "`rate`"),
        (lambda: jf.Clutter(jf.Sensor(1.0, 1.0), 1, 0, 1, detection=1.2), "`detection`"),
        (lambda: jf.Clutter(jf.Increments(1.0, 1.0), 1, 0, 1), "`sensor` must be a Sensor"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
