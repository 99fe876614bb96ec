"""A shift of level under heavy-tailed noise: the far mode is followed, or flagged in time."""

import warnings

import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats
from scipy.special import logsumexp

import jaxfilter as jf

pytestmark = pytest.mark.slow
METHODS = [jf.MovingGrid(), jf.GaussianSum()]
ROWS = 70


def student(degrees, scale, y, x):
    return jax.scipy.stats.t.logpdf(y, degrees, x[0], scale)


def case(shift, at, degrees, q, prior, scale=0.5):
    """The model, a record, and the filtered and smoothed moments on a dense grid, in logarithms."""
    ys = scale * np.random.default_rng(0).normal(size=ROWS) + shift * (np.arange(ROWS) >= at)
    ys[[3, at + 5]] = np.nan
    robust = jf.Likelihood(Partial(student, float(degrees), scale))
    model = jf.Model(jf.Gaussian(0.0, prior), jf.Discrete(1.0, q), robust)
    margin, cell = 6 * prior**0.5 + 25 * q**0.5, 0.6 * min(q, prior, scale**2) ** 0.5
    x = np.arange(min(shift, 0) - margin, max(shift, 0) + margin, cell)
    moves = stats.norm.logpdf(x[:, None], x, q**0.5)
    scores = np.nan_to_num(stats.t.logpdf(ys[:, None], degrees, x, scale))
    forward, backward = [stats.norm.logpdf(x, 0, prior**0.5) + scores[0]], [0 * x]
    for k in range(1, ROWS):
        forward.append(logsumexp(moves + forward[-1], 1) + scores[k])
        backward.insert(0, logsumexp(moves + backward[0] + scores[-k], 1))

    def moments(logs):
        p = np.exp(logs - logsumexp(logs, 1, keepdims=True))
        return p @ x, np.sqrt((p * (x - (p @ x)[:, None]) ** 2).sum(1))

    return model, ys, moments(np.array(forward)), moments(np.add(forward, backward))


def errors(result, mean, deviation):
    return np.abs(np.asarray(result.mean)[:, 0] - mean) / deviation


@pytest.mark.scheduled
@pytest.mark.parametrize(
    "setting",
    [(20, 30, 3, 0.1, 1.0), (-8, 6, 3, 0.1, 1.0), (25, 20, 1, 0.5, 4.0), (6, 25, 5, 0.02, 0.01)],
    ids=str,
)
def test_the_second_mode_is_followed(setting):
    method = jf.MovingGrid()
    model, ys, filtered, smoothed = case(*setting)
    assert abs(filtered[0][-1] - setting[0]) < 1
    assert errors(jf.filter(model, ys, method=method), *filtered).max() < 0.05
    assert errors(jf.smooth(model, ys, method=method), *smoothed).max() < 0.05


def assert_flagged_in_time(result, filtered):
    wrong, flagged = errors(result, *filtered) > 0.1, np.asarray(result.status) != 0
    assert not (wrong & (np.cumsum(flagged) == 0)).any()


@pytest.mark.scheduled
@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("setting", [(60, 10, 5, 0.2, 1.0), (300, 10, 3, 20.0, 1.0)], ids=str)
def test_a_mode_beyond_any_box_is_flagged_in_time(method, setting):
    model, ys, filtered, _ = case(*setting, scale=0.5 if setting[0] < 100 else 1.0)
    with warnings.catch_warnings(action="ignore", category=jf.AccuracyWarning):
        assert_flagged_in_time(jf.filter(model, ys, method=method), filtered)


@pytest.mark.scheduled
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_in_two_dimensions_a_shift_is_flagged_in_time_and_outliers_are_not(method):
    line, ys, filtered, _ = case(20, 30, 3, 0.1, 1.0)
    model = jf.Model(jf.Gaussian([0.0, 0.0], 1.0), line.dynamics, line.observation)
    with warnings.catch_warnings(action="ignore", category=jf.AccuracyWarning):
        assert_flagged_in_time(jf.filter(model, ys, method=method), filtered)
    ys = 0.5 * np.random.default_rng(1).standard_t(3, ROWS)
    ys[[10, 11, 12, 40, 41]] = 30, -50, 400, 15, 15
    assert jf.filter(model, ys, method=method).ok


@pytest.mark.optimised
def test_particles_flag_a_shift_in_time_and_outliers_or_a_calm_state_not():
    method = jf.Particles(10_000, jax.random.key(0))
    for setting in [(15, 15, 5, 0.09, 1.0), (-8, 30, 3, 0.1, 1.0), (25, 20, 1, 0.5, 1.0)]:
        model, ys, filtered, _ = case(*setting)
        with pytest.warns(jf.AccuracyWarning, match="OUT_OF_REACH"):
            assert_flagged_in_time(jf.filter(model, ys, method=method), filtered)
    ys = 0.5 * np.random.default_rng(1).standard_t(3, ROWS)
    ys[[10, 11, 12, 40, 41]] = 30, -50, 400, 15, 15
    assert jf.filter(case(0, 9, 3, 0.1, 1.0)[0], ys, method=method).ok
    assert jf.filter(case(0, 9, 3, 1.0, 1.0, scale=0.1)[0], np.zeros(ROWS), method=method).ok
