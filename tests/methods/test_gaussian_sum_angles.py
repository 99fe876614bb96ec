"""GaussianSum with angles and regimes, on a dense periodic oracle and on real records."""

import itertools
from types import SimpleNamespace

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import normal

import jaxfilter as jf

pytestmark = pytest.mark.slow


def turned(angle):
    return np.angle(np.exp(1j * np.asarray(angle, float)))


def test_a_heading_across_the_jump():
    prior, sensor = jf.Gaussian(np.radians(179), 0.01), jf.Sensor(1.0, 0.01, angles=0)
    result = jf.filter(jf.Model(prior, jf.Discrete(1.0, 0.1), sensor, angles=0), [np.radians(-179)])
    assert abs(turned(result.mean[0, 0] - np.pi)) < 1e-4
    assert result.cov[0, 0, 0] == pytest.approx(0.005, rel=1e-3)


CIRCLE = np.linspace(-np.pi, np.pi, 360, endpoint=False)


def compass(ys, start, step, noise):
    """A heading beside an idle state; its filtered and smoothed masses, and the log-likelihood."""
    wound = lambda d, var: sum(normal(d + 2 * np.pi * k, 0, var) for k in range(-3, 4))  # noqa: E731
    moves = wound(CIRCLE - CIRCLE[:, None] - 0.3, step) * 2 * np.pi / 360
    p, rows, total = wound(CIRCLE, start) * 2 * np.pi / 360, [], 0.0
    for y in ys:
        p = p * (1 if np.isnan(y) else normal(turned(y - CIRCLE), 0, noise))
        rows.append(p / p.sum())
        p, total = rows[-1] @ moves, total + np.log(p.sum())
    back = rows[-1:]
    for p in rows[-2::-1]:
        back.insert(0, p * (moves @ (back[0] / (p @ moves))))
    sensor = jf.Sensor([[1.0, 0.0]], noise, angles=0)
    model = jf.Model(jf.Gaussian([0.0, 0.0], [start, 1.0]), jf.Discrete(1.0, step, 0.3), sensor, 0)
    return model, np.array(rows), np.array(back), total


def assert_circular_moments(result, masses, tolerance):
    mean = np.angle(masses @ np.exp(1j * CIRCLE))
    sd = (masses * turned(CIRCLE - mean[:, None]) ** 2).sum(1) ** 0.5
    assert np.abs(turned(result.mean[:, 0] - mean) / sd).max() < tolerance
    np.testing.assert_allclose(result.cov[:, 0, 0] ** 0.5, sd, rtol=tolerance)


@pytest.mark.parametrize(("start", "noise"), [(1.0, 0.1), (0.3, 0.3), (3.0, 0.01)])
def test_a_reading_opposite_the_prior_leaves_two_modes(start, noise):
    model, masses, _, total = compass([3.1], start, 0.1, noise)
    result = jf.filter(model, [3.1])
    assert_circular_moments(result, masses, 0.01)
    assert result.log_likelihood == pytest.approx(total, abs=0.01)


@pytest.mark.scheduled
@pytest.mark.parametrize(("step", "jump"), [(0.2, 2.5), (0.05, 3.0), (1.0, 2.5)])
def test_a_heading_may_have_gone_either_way_round_in_a_gap(step, jump):
    ys = turned(0.3 * np.arange(25) + jump * (np.arange(25) >= 20))
    ys[5:20] = np.nan
    model, _, masses, total = compass(ys, 0.1, step, 0.1)
    result = jf.smooth(model, ys)
    clear = np.abs(masses @ np.exp(1j * CIRCLE)) > 0.05  # a uniform heading has no mean
    assert_circular_moments(
        SimpleNamespace(mean=result.mean[clear], cov=result.cov[clear]), masses[clear], 0.04
    )
    assert result.log_likelihood == pytest.approx(total, abs=0.02)
    paths = np.asarray(jf.sample_paths(jax.random.key(0), model, ys, count=4000))[..., 0]
    for k in (1, 2):
        assert (
            np.abs(np.exp(1j * k * paths).mean(0) - masses @ np.exp(1j * k * CIRCLE)).max() < 0.05
        )


@pytest.mark.scheduled
@pytest.mark.optimised
def test_a_phase_that_turns_a_thousand_times_from_any_origin():
    rng, steps, speed, q, r = np.random.default_rng(0), 4000, 1.6, 0.02, 0.3
    ys = np.sin(np.cumsum(speed + q**0.5 * rng.normal(size=steps))) + r**0.5 * rng.normal(
        size=steps
    )
    x = np.arange(512) * 2 * np.pi / 512
    move = np.exp(-0.5 * turned(x[:, None] - x[None] - speed) ** 2 / q)
    p, moments, total = np.full(512, 1 / 512), [], 0.0
    for y in ys:
        p = p * np.exp(-0.5 * (y - np.sin(x)) ** 2 / r) / np.sqrt(2 * np.pi * r)
        p, total = p / p.sum(), total + np.log(p.sum())
        mean = np.angle(p @ np.exp(1j * x))
        moments.append((mean, np.sqrt(p @ turned(x - mean) ** 2)))
        p = move @ p / move[0].sum()
    mean, sd = np.transpose(moments)
    for origin in (0.0, 2.5):
        sensor = jf.Sensor(jax.tree_util.Partial(lambda a, x: jnp.sin(x - a), origin), r)
        model = jf.Model(jf.Gaussian(origin, 1e4), jf.Discrete(1.0, q, speed), sensor, angles=0)
        result = jf.filter(model, ys)
        assert np.abs(turned(result.mean[:, 0] - origin - mean) / sd).max() < 0.02
        np.testing.assert_allclose(result.cov[:, 0, 0] ** 0.5, sd, rtol=0.02)
        assert result.log_likelihood == pytest.approx(total, abs=0.2)
        assert np.abs(result.mean).max() <= np.float32(np.pi)


def drive(x, t, u):
    turn = u[1] - x[3] * u[2]
    along = x[2] + turn / 2
    return x + jnp.stack([u[0] * jnp.cos(along), u[0] * jnp.sin(along), turn, 0.0, 0.0])


def plaza():
    log = np.genfromtxt(datasets.path("plaza2_odometry.csv"), delimiter=",", skip_header=1)
    times = log[:, 0]
    inputs = np.c_[log[:, 1:3], np.diff(times, prepend=times[0]), np.nan_to_num(log[:, 3:5])]
    model = jf.Model(
        jf.Gaussian([-30, 30, 0, 0, 1], [225, 225, 100, 1e-4, 0.01]),
        jf.Discrete(drive, lambda t, u: u[2] * jnp.array([0.01, 0.01, 1e-5, 1e-8, 0])),
        jf.Sensor(lambda x, t, u: x[4] * jnp.linalg.norm(x[:2] - u[3:]), 0.36),
        angles=2,
    )
    return model, log[:, 5], times, inputs, log[:, 6:]


@pytest.mark.scheduled
@pytest.mark.optimised
def test_a_real_robot_finds_its_heading():
    model, ys, times, inputs, truth = plaza()
    result = jf.filter(model, ys, times, inputs=inputs)
    assert result.log_likelihood == pytest.approx(-1668.7, abs=1)
    misses = (result.mean[:, :2] - truth)[1000:]
    assert np.sqrt((misses**2).sum(1).mean()) == pytest.approx(0.309, abs=0.01)
    last = np.array([-42.875, 25.816, 1.6854, -0.00510, 1.06963])
    assert (
        np.abs((result.mean[-1] - last) / np.array([0.187, 0.213, 0.0188, 0.00071, 0.00043])).max()
        < 0.1
    )


def test_hamiltons_model_of_output():
    growth = np.loadtxt(datasets.path("gnp.csv"), delimiter=",", skiprows=1, usecols=1)
    levels, chain = (
        np.array([-0.358811, 1.163516]),
        np.array([[0.754673, 0.245327], [0.095915, 0.904085]]),
    )
    A = np.vstack([[0.013486, -0.057521, -0.246983, -0.212923], np.eye(3, 4)])
    stationary = chain[::-1].diagonal() / chain[::-1].diagonal().sum()

    def regime(k):
        paths = np.array([(*early, k) for early in itertools.product(range(2), repeat=3)])
        weights = stationary[paths[:, 0]] * chain[paths[:, :-1], paths[:, 1:]].prod(1)
        prior = jf.Mixture(weights, (growth[None, :4] - levels[paths])[:, ::-1], 0.0)
        sensor = jf.Sensor(lambda x: x[0] + levels[k], 1e-6)
        return jf.Model(prior, jf.Discrete(A, [0.769005**2, 0, 0, 0]), sensor)

    model = jf.Switching([regime(0), regime(1)], chain)
    result = jf.filter(model, growth[4:], np.arange(4, len(growth)), t0=3)
    assert result.log_likelihood == pytest.approx(-181.26339, abs=0.02)
    assert result.regimes[-1, 0] == pytest.approx(0.0723, abs=0.001)
