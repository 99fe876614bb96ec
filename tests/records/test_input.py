"""Input as people have it gives the same answer as clean arrays, and bad input a clear error."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf

MODEL = jf.Model(jf.Gaussian([0.0, 0.0], 4.0), jf.Affine(-0.1, 1.0), jf.Sensor(1.0, 1.0))
YS = np.array([[1.0, 2.0], [np.nan, 1.0], [3.0, 0.0], [np.nan, np.nan]])
SECONDS = np.array([0.0, 1.0, 3.0, 3600.0])
NAIVE = pd.Timestamp("2026-03-29 00:30") + pd.to_timedelta(SECONDS, "s")
BERLIN = NAIVE.tz_localize("UTC").tz_convert("Europe/Berlin")  # the clocks change on the way
NULLABLE = pd.DataFrame({"a": pd.array([1, None, 3, None]), "b": pd.array([2.0, 1.0, 0.0, None])})


def assert_same(**changes):
    expected = jf.filter(MODEL, YS, SECONDS)
    result = jf.filter(MODEL, **{"ys": YS, "times": SECONDS, **changes})
    np.testing.assert_array_equal(result.mean, expected.mean)
    assert result.log_likelihood == expected.log_likelihood


@pytest.mark.parametrize(
    "ys",
    [
        YS.tolist(),
        [[1, 2], [None, 1], [3, 0], [None, None]],
        np.ma.masked_equal([[1, 2], [-9, 1], [3, 0], [-9, -9]], -9),
        pd.DataFrame(YS),
        NULLABLE,
        jnp.asarray(YS),
    ],
)
def test_measurements(ys):
    assert_same(ys=ys)


def test_a_nullable_series_and_integers():
    model = jf.Model(jf.Gaussian(0.0, 1.0), MODEL.dynamics, MODEL.observation)
    for messy, clean in [(NULLABLE["a"], YS[:, 0]), ([1, 2, 3, 4], np.arange(1.0, 5))]:
        np.testing.assert_array_equal(jf.filter(model, messy).mean, jf.filter(model, clean).mean)


@pytest.mark.parametrize(
    "times",
    [
        [0, 1, 3, 3600],
        SECONDS + 1.7e9,
        (SECONDS + 1.7e9).astype(np.int64),
        pd.Series(SECONDS, dtype="Int64", index=[5, 6, 7, 8]),
    ],
)
def test_numeric_times(times):
    assert_same(times=times)


@pytest.mark.parametrize(
    "times",
    [
        NAIVE,
        BERLIN,
        pd.Series(BERLIN),
        NAIVE.to_numpy(),
        list(BERLIN.to_pydatetime()),
        list(NAIVE.to_pydatetime()),
        NAIVE - NAIVE[0],
    ],
)
@pytest.mark.parametrize("unit", ["s", datetime.timedelta(seconds=1)])
def test_datetimes(times, unit):
    assert_same(times=times, time_unit=unit)


def test_integer_unix_times_under_jit():
    run = jax.jit(lambda times: jf.filter(MODEL, YS, times).mean)
    stamps = (SECONDS + 1.7e9 + 1).astype(np.int32)
    np.testing.assert_allclose(run(stamps), jf.filter(MODEL, YS, SECONDS).mean, atol=1e-6)


@pytest.mark.parametrize("method", [jf.Direct(), jf.Grid(-9, 9, 32), jf.MovingGrid(32)], ids=repr)
def test_an_empty_record(method):
    result = jf.filter(MODEL, [], method=method, keep_posteriors=True)
    assert result.mean.shape == (0, 2) and result.cov.shape == (0, 2, 2)
    assert result.ok and result.log_likelihood == 0 and len(result.posteriors) == 0
    np.testing.assert_allclose(result.state.cov, 4 * np.eye(2))


@pytest.mark.parametrize("method", [jf.Direct(), jf.Grid(-9, 9, 48)], ids=repr)
def test_a_single_measurement(method):
    result = jf.smooth(MODEL, YS[:1], method=method)
    np.testing.assert_allclose(result.mean, 0.8 * YS[:1], atol=1e-5)


def run(prior=MODEL.prior, dynamics=MODEL.dynamics, observation=MODEL.observation, ys=YS, **more):
    return jf.filter(jf.Model(prior, dynamics, observation), ys, **more)


GRID = jf.Grid(-9, 9, 32)
WELL = jf.SDE(lambda x: -(x**3), 1.0)
ERRORS = [
    (lambda: jf.Gaussian(np.zeros((2, 2)), 1.0), "`mean` has shape.*jax.vmap"),
    (lambda: jf.Gaussian(np.nan, 1.0), "`mean` holds NaN"),
    (lambda: jf.Gaussian("a", 1.0), "`mean` must be a real number"),
    (lambda: jf.Gaussian(0.0, 1e-50), "`cov` is of size.*Change the units"),
    (lambda: jf.Gaussian([0, 0], np.eye(3)), r"`cov` has shape \(3, 3\). Make it"),
    (lambda: jf.Gaussian(0.0, -1.0), "`cov` is not a covariance.*negative"),
    (lambda: jf.Affine(0.0, [[1, 0], [1, 1]]), "`diffusion`.*not symmetric.*S @ S.T"),
    (lambda: jf.Sensor(1.0, [[1, 2], [2, 1]]), "`cov`.*not positive semi-definite"),
    (lambda: jf.Mixture([1, -1], [0, 1], 1.0), "`weights` must not be negative"),
    (lambda: jf.Mixture([1], [0, 1], 1.0), "`weights` has shape"),
    (lambda: jf.Mixture(1.0, np.eye(2), np.eye(2)), "`covs`.*could be one covariance"),
    (lambda: jf.Density(lambda x: 0.0, 1.0, 0.0), "`lower` must be below `upper`"),
    (lambda: jf.Benes(1.0, 1.0), "`potential` must be a function of"),
    (lambda: jf.Sensor(lambda x, t, u, v: x, 1.0), "`h` requires 4 arguments.*Partial"),
    (lambda: jf.Increments(1.0, 1.0, "euler"), "`scheme` must be 'split' or"),
    (lambda: jf.Yau(jnp.sum, 1.0, substeps=0), "`substeps` must be at least 1"),
    (lambda: jf.Model(MODEL.dynamics, MODEL.prior, MODEL.observation), "`prior` must be Gaussian"),
    (lambda: jf.Grid(0, 1, 10.5), "`points` must be a Python integer"),
    (lambda: jf.Grid(0, 1, 10, "fft"), "`operator` must be one of"),
    (lambda: jf.Grid(0, 1, 10, "sparse", threshold=-1), "`threshold` must be positive"),
    (lambda: jf.filter(MODEL.prior, YS), "`model` must be a Model"),
    (lambda: run(method=jf.Direct), "`method` must be an instance"),
    (lambda: run(ys=np.zeros((4, 3))), "`ys` has rows of shape.*2 channel"),
    (lambda: run(ys=[["a", "b"]]), "`ys` must be a rectangular array"),
    (lambda: run(ys=1.0), "`ys` is a scalar"),
    (lambda: run(times=[0, 1]), "`times` has shape.*one for each row"),
    (lambda: run(times=[0, 2, 1, 3]), r"`times` must not run backwards.*times\[2\].*Sort"),
    (lambda: run(times=SECONDS, t0=1.0), "`times` must not run backwards.*`t0`"),
    (lambda: run(times=[0, 1, np.nan, 3]), "`times` has missing"),
    (lambda: run(times=NAIVE), "`times` holds dates.*`time_unit`"),
    (lambda: run(times=NAIVE, time_unit="month"), "`time_unit` must be one of"),
    (lambda: run(times=NAIVE, time_unit="s", t0=0.0), "`t0` and `times` must both be dates"),
    (lambda: run(inputs=np.zeros(3)), "`inputs` has shape.*each of 4"),
    (lambda: run(observation=jf.Sensor(lambda x, t, u: x, 1.0)), "`h` takes an input.*`inputs`"),
    (lambda: run(observation=jf.Sensor(np.eye(3), 1.0)), r"`h` has shape \(3, 3\)"),
    (lambda: run(observation=jf.Sensor(1.0, np.eye(3))), r"`cov` has shape \(3, 3\)"),
    (lambda: run(observation=jf.Sensor(1.0, 1.0, (2,))), "`angles` must name channels below 2"),
    (lambda: run(observation=jf.Sensor(1.0, 0.0), method=GRID), "`cov` is singular.*use Direct"),
    (lambda: run(observation=jf.Increments(1.0, 1.0)), "`t0` is required with Increments"),
    (
        lambda: run(observation=jf.Likelihood(lambda y, x: jnp.r_[y, x])),
        "`log_prob` returns shape.*sum",
    ),
    (lambda: run(dynamics=jf.Affine(np.eye(3), 1.0)), r"`matrix` has shape \(3, 3\)"),
    (lambda: run(dynamics=jf.Affine(0.0, 1.0, [1, 2, 3])), r"`offset` has shape \(3,\)"),
    (lambda: run(dynamics=jf.SDE(jnp.sum, 1.0)), r"`drift` returns shape \(\)"),
    (
        lambda: run(dynamics=jf.Benes(lambda x: -(x[0] ** 4), 1.0)),
        "`potential` is not of Beneš.*substeps",
    ),
    (lambda: run(dynamics=jf.Benes(lambda x: jnp.logaddexp(x[0], -x[0]) / 2, 1.0)), "`potential`"),
    (
        lambda: run(observation=jf.Increments(jnp.sin, 1.0, "yau-yau"), t0=-1),
        "`scheme='yau-yau'` needs.*Use scheme='split'",
    ),
    (lambda: run(method=jf.Grid(0, 1, (8, 8, 8))), "`points` has 3 entries"),
    (lambda: run(method=jf.Grid([0] * 3, 1, 8)), "`lower` and `upper` have 3 entries"),
    (lambda: run(jf.Gaussian(np.zeros(5), 1.0), method=GRID), "up to 4 dimensions.*Use Direct"),
    (
        lambda: run(jf.Gaussian(np.zeros(3), 1.0), WELL, method=jf.MovingGrid()),
        "MovingGrid serves nonlinear.*Use Grid",
    ),
    (lambda: run(dynamics=WELL, method=jf.Grid(0, 1, 8, "fourier")), "Use operator='dense'"),
    (
        lambda: run(
            dynamics=jf.Affine([[0, 1], [0, 0]], 1.0), method=jf.Grid(0, 1, 8, "separable")
        ),
        "`operator` 'separable' needs.*Use operator='auto'",
    ),
    (lambda: run(method=jf.Grid(0, 1, 1000, "dense")), r"3.73e\+03 GiB.*MovingGrid.*`max_bytes`"),
    (lambda: run(method=jf.Grid(0, 1, 10**6)), "A grid on 1000000 × 1000000 `points` needs"),
    (lambda: run(method=jf.MovingGrid(10**5)), "GiB.*fewer `points`"),
    (lambda: run(method=jf.Grid(0, 1, 64, "dense", max_bytes=1e6)), "above the limit"),
    (lambda: run(method=jf.GaussianSum(10**6)), "`components`.*need .* GiB"),
    (lambda: run(method=jf.GaussianSum(axes=(7,))), "`axes` must name components"),
    (lambda: jf.GaussianSum(axes=5), "`axes` must be a count up to 4"),
    (lambda: jf.GaussianSum(0), "`components` must be at least"),
]


@pytest.mark.parametrize(("call", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_errors_name_the_argument_and_the_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_models_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        MODEL.prior.mean = 1.0
