"""The moving grid against closed forms, real data and fixed grids."""

import datasets
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats

import jaxfilter as jf

CV, CV_NOISE = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([0.0, 1.0])
TIMES = np.cumsum(np.random.default_rng(0).exponential(1.0, 40))
slow = pytest.mark.slow
lenient = pytest.mark.filterwarnings("ignore::jaxfilter.AccuracyWarning")


def twice(matrix):
    return np.kron(np.eye(2), matrix)


def run_linear(F, G, H, R, cov, points=None, times=TIMES, edit=None):
    """Every case of one dimension has the same shapes, so they share one compiled filter."""
    F, G, H, R, cov = (np.atleast_2d(a).astype(float) for a in (F, G, H, R, cov))
    steps, mean = oracles.affine_steps(F, G, times), np.zeros(len(F))
    ys = oracles.simulate_linear(np.random.default_rng(1), mean, cov, steps, H, R)
    if edit:
        edit(ys, lambda: oracles.kalman(mean, cov, steps, H, R, ys), H, R)
    model = jf.Model(jf.Gaussian(mean, cov), jf.Affine(F, G), jf.Sensor(H, R))
    result = jf.filter(model, ys, times, method=jf.MovingGrid(points))
    return result, oracles.kalman(mean, cov, steps, H, R, ys)


def outage(ys, *_):
    ys[10:30] = np.nan


def surprise(sigmas):
    def edit(ys, kalman, H, R):
        ys[20] = np.nan
        predicted = kalman()
        ys[20] = H @ predicted.mean[20]
        ys[20, 0] += sigmas * np.sqrt((H @ predicted.cov[20] @ H.T + R)[0, 0])
        ys[21:] = np.nan

    return edit


LINE = {
    "ordinary": (-0.1, 1.0, 1.0, 1.0, 1.0),
    "constant parameter": (0.0, 0.0, 1.0, 1.0, 4.0),
    "tiny noise": (0.0, 1e-9, 1.0, 1.0, 4.0),
    "sharp measurement": (-0.1, 1.0, 1.0, 1e-6, 1.0),
    "wide prior": (-1.0, 1.0, 1.0, 0.1, 1e4),
    "past forgotten": (-1e4, 2e4, 1.0, 1.0, 1.0),
    "unstable": (0.1, 1.0, 1.0, 1.0, 1.0),
    "near 1e-15": (-0.1, 1e-30, 1.0, 1e-30, 1e-30),
    "near 1e9": (-0.1, 1e18, 1.0, 1e18, 1e18),
}
PLANE = {
    "constant velocity": (CV, CV_NOISE, [1.0, 0.0], 1.0, np.eye(2)),
    "no noise": (CV, 0 * CV_NOISE, [1.0, 0.0], 1.0, np.diag([100.0, 1.0])),
    "sharp and oblique": (CV - np.eye(2), CV_NOISE, [1.0, 1.0], 1e-6, np.eye(2)),
    "singular prior": (CV, CV_NOISE, [1.0, 0.0], 1.0, np.diag([0.0, 1.0])),
    "constant parameter": (np.diag([-1.0, 0.0]), np.diag([1.0, 0.0]), [1.0, 1.0], 0.1, np.eye(2)),
    "rotation": ([[0.0, -2.0], [2.0, 0.0]], 0.01 * np.eye(2), [1.0, 0.0], 0.1, 4 * np.eye(2)),
    "past forgotten": (-1e3 * np.eye(2), 2e3 * np.eye(2), [1.0, 1.0], 0.1, np.eye(2)),
}


@pytest.mark.optimised
@pytest.mark.parametrize("edit", [None, outage])
@pytest.mark.parametrize(
    "case", [*LINE.values(), *PLANE.values()], ids=[*LINE, *(f"2-D {name}" for name in PLANE)]
)
def test_matches_kalman_in_one_and_two_dimensions(case, edit):
    result, reference = run_linear(*case, edit=edit)
    assert result.ok
    assert oracles.rms_error(result, reference) < 1e-3
    assert oracles.cov_error(result, reference) < 5e-3
    assert abs(result.log_likelihood - reference.log_likelihood) < 0.01


TURN = np.array([[0, 1, 0, 0], [0, 0, 0, -0.3], [0, 0, 0, 1], [0, 0.3, 0, 0]])
SINGER = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -0.5]])
SPACE = {
    "constant velocity": (twice(CV), twice(CV_NOISE), twice([[1.0, 0.0]]), np.eye(2), np.eye(4)),
    "constant turn": (TURN, twice(CV_NOISE), twice([[1.0, 0.0]]), np.eye(2), np.eye(4)),
    "sharp": (twice(CV), twice(CV_NOISE), twice([[1.0, 0.0]]), 0.01 * np.eye(2), 100 * np.eye(4)),
    "no noise": (twice(CV), np.zeros((4, 4)), twice([[1.0, 0.0]]), np.eye(2), np.eye(4)),
    "Singer": (SINGER, np.diag([0.0, 0.0, 1.0]), [1.0, 0.0, 0.0], 1.0, np.eye(3)),
}


@pytest.mark.parametrize("case", SPACE.values(), ids=SPACE)
@pytest.mark.scheduled
def test_tracking_models_at_16_points(case):
    result, reference = run_linear(*case, points=16)
    assert result.ok
    assert oracles.rms_error(result, reference) < 5e-4
    assert oracles.cov_error(result, reference) < 0.01


@pytest.mark.parametrize(
    ("case", "sigmas", "points"),
    [
        (LINE["ordinary"], 6, None),
        ((-0.01, 1e-3, 1.0, 1.0, 1.0), 6, None),
        (LINE["sharp measurement"], 6, None),
        (PLANE["constant velocity"], 6, None),
        ((CV, 1e-3 * CV_NOISE, [1.0, 0.0], 0.01, np.eye(2)), 6, None),
        pytest.param(SPACE["constant velocity"], 4, 16, marks=slow),
        pytest.param(SPACE["sharp"], 4, 16, marks=slow),
    ],
)
def test_a_surprising_measurement(case, sigmas, points):
    result, reference = run_linear(*case, points=points, edit=surprise(sigmas))
    assert result.ok
    assert oracles.standard_errors(result, reference).max() < 0.02


@lenient
@pytest.mark.parametrize(
    ("case", "points"),
    [
        (LINE["ordinary"], None),
        (PLANE["constant velocity"], None),
        pytest.param(SPACE["constant velocity"], 16, marks=slow),
    ],
)
def test_an_absurd_measurement_is_handled_or_flagged_and_then_forgotten(case, points):
    def edit(ys, *_):
        ys[5, 0] += 100

    result, reference = run_linear(*case, points=points, edit=edit)
    assert np.isfinite(result.mean).all() and np.isfinite(result.log_likelihood)
    errors = oracles.standard_errors(result, reference)
    assert not result.status[:5].any() and errors[result.status == 0].max() < 0.02
    assert errors[-5:].max() < 0.02 and not result.status[-5:].any()


@pytest.mark.parametrize("gap", [1.0, 30.0])
@slow
def test_a_benes_state_that_travels_far(gap):
    rng, times = np.random.default_rng(3), np.arange(0, 600, gap)
    ys = times + np.cumsum(rng.normal(0, gap**0.5, len(times))) + rng.normal(0, 1, len(times))
    ys[:3] = np.nan
    dynamics = jf.Benes(lambda x: jnp.logaddexp(x[0], -x[0]), 1.0)
    model = jf.Model(jf.Mixture(*oracles.benes_prior(0.0, 1.0)), dynamics, jf.Sensor(1.0, 1.0))
    result, reference = jf.filter(model, ys, times), oracles.benes(0.0, 1.0, times, 1.0, ys)
    assert result.ok
    assert oracles.standard_errors(result, reference).max() < 2e-3
    assert abs(result.log_likelihood - reference.log_likelihood) < 0.02


@pytest.mark.parametrize(
    "load",
    [
        datasets.sdv,
        datasets.polio,
        datasets.prices,
        lambda: datasets.nile(function=True),
        lambda: datasets.agn(function=True),
        lambda: datasets.ou2(function=True),
    ],
    ids=["sdv", "polio", "prices", "nile", "agn", "ou2"],
)
@pytest.mark.scheduled
@pytest.mark.optimised
def test_real_data_with_the_default_method(load):
    data = load()
    result = datasets.run(data)
    assert result.ok
    assert abs(result.log_likelihood - data.expected) < 0.02


@slow
@pytest.mark.optimised
def test_ranges_to_beacons():
    data = datasets.plaza()
    result = datasets.run(data)
    assert result.ok
    assert abs(result.log_likelihood - data.expected) < 0.1
    rmse = np.sqrt(((result.mean - data.truth)[10:] ** 2).sum(1).mean())
    assert abs(rmse - 1.191) < 1e-3


def mixture_reference(weights, means, covs, steps, H, R, ys):
    """A bank of Kalman filters."""
    bank = [oracles.kalman(m, P, steps, H, R, ys) for m, P in zip(means, covs, strict=True)]
    scores = np.log(weights)[:, None] + np.cumsum([k.log_likelihoods for k in bank], 1)
    total = np.logaddexp.reduce(scores, 0)
    shares, centres = np.exp(scores - total), np.array([k.mean for k in bank])
    mean = np.einsum("kt,kti->ti", shares, centres)
    spreads = np.array([k.cov for k in bank]) + np.einsum("kti,ktj->ktij", *[centres - mean] * 2)
    cov = np.einsum("kt,ktij->tij", shares, spreads)
    return oracles.moments(zip(mean, cov, strict=True), log_likelihood=total[-1])


@pytest.mark.parametrize(("n", "variance"), [(1, 0.0), (2, 0.2)], ids=["samples", "mixture"])
@slow
def test_a_minor_mode_is_kept_until_it_wins(n, variance):
    weights, means, eye = [1 - 1e-6, 1e-6], np.outer([-3.0, 3.0], np.ones(n)), np.eye(n)
    steps = oracles.affine_steps(0 * eye, 0.05 * eye, range(12))
    ys = np.full((12, n), 3.0)
    ys[:4] = np.nan
    reference = mixture_reference(weights, means, [variance * eye] * 2, steps, eye, 6 * eye, ys)
    model = jf.Model(jf.Mixture(weights, means, variance), jf.Affine(0, 0.05), jf.Sensor(1.0, 6.0))
    result = jf.filter(model, ys, method=jf.MovingGrid())
    assert result.ok and reference.mean[-1, 0] > 1
    assert oracles.rms_error(result, reference) < 2e-3
    assert abs(result.log_likelihood - reference.log_likelihood) < 2e-3


@slow
def test_a_uniform_prior_is_cut_where_it_ends():
    prior = jf.Density(lambda x: 0.0, 0.0, 1.0)
    result = jf.filter(
        jf.Model(prior, jf.Affine(0.0, 1.0), jf.Sensor(1.0, 0.09)), [0.9, 0.8], [0, 1]
    )
    truncated = stats.truncnorm(-3, 1 / 3, 0.9, 0.3)
    assert result.ok
    assert abs(result.mean[0, 0] - truncated.mean()) < 1e-3 * truncated.std()
    assert abs(np.exp(result.log_likelihoods[0]) - np.diff(stats.norm.cdf([-3, 1 / 3]))[0]) < 1e-4
