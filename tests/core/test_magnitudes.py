"""In float32, a large state or unusual units give the right answer or a flag."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from every_method import METHODS
from scipy import stats

import jaxfilter as jf

SLOW = pytest.mark.slow
ROWS = 40


def kalman(mean, cov, A, b, Q, H, R, ys):
    still = (np.eye(len(A)), 0, 0)
    return oracles.kalman(mean, cov, [still] + [(A, b, Q)] * (len(ys) - 1), H, R, ys)


def deviations(moments):
    return np.sqrt(np.einsum("tii->ti", np.asarray(moments.cov, float)))


def error(found, exact):
    """The largest error of a mean or of a deviation, in deviations."""
    means = np.abs(np.asarray(found.mean, float) - exact.mean) / deviations(exact)
    return max(means.max(), np.abs(deviations(found) / deviations(exact) - 1).max())


def moved_case(rng, shift, scale):
    """A model, a record and its box, with x moved by `shift` deviations and then scaled."""
    a, q = rng.choice([0.7, 0.98, 1.0]), 10 ** rng.uniform(-1.7, -0.7)
    drift, r = rng.choice([0, 0.02]), rng.uniform(1, 4)
    xs = [rng.normal()]
    for _ in range(ROWS - 1):
        xs.append(a * xs[-1] + drift + q**0.5 * rng.normal())
    ys = np.where(rng.random(ROWS) < 0.3, np.nan, xs + r**0.5 * rng.normal(size=ROWS))
    parts = np.array([[a]]), drift, np.array([[q]]), 1.0, r, ys
    c = shift * deviations(kalman(0.0, 1.0, *parts)).min()
    ys, b = scale * (ys + c), scale * (drift + (1 - a) * c)
    prior, q, r = (scale * c, scale**2), scale**2 * q, scale**2 * r
    model = jf.Model(jf.Gaussian(*prior), jf.Discrete(a, q, b), jf.Sensor(1.0, r))
    exact = kalman(*prior, np.array([[a]]), b, np.array([[q]]), 1.0, r, [*ys, *[np.nan] * 3])
    return model, ys, (scale * (c - 11), scale * (c + 11)), exact


def part(moments, rows):
    return oracles.moments(list(zip(moments.mean[rows], moments.cov[rows], strict=True)))


def by_filter(model, ys, method, exact):
    return error(jf.filter(model, ys, method=method), part(exact, slice(ROWS)))


def by_smooth(model, ys, method, exact):
    return error(jf.smooth(model, ys, method=method), part(exact.smoothed, slice(ROWS)))


def by_log_likelihood(model, ys, method, exact):
    """For each row, as rounding the measurements alone changes every term."""
    return abs(jf.log_likelihood(model, ys, method=method) - exact.log_likelihood) / ROWS**0.5


def by_step_and_forecast(model, ys, method, exact):
    state = jf.init(model, method=method)
    for t, y in enumerate(ys):
        state = jf.step(model, state, y, t)
    return error(jf.forecast(model, state, ROWS + np.arange(3)), part(exact, slice(ROWS, None)))


def by_paths(model, ys, method, exact):
    paths = np.array(jf.sample_paths(jax.random.key(0), model, ys, count=15_000, method=method))
    pairs = [(row.mean(0), row.var(0)[None]) for row in paths.astype(float).swapaxes(0, 1)]
    return error(oracles.moments(pairs), part(exact.smoothed, slice(ROWS)))


VERBS = [by_filter, by_smooth, by_log_likelihood, by_step_and_forecast, by_paths]


def pytest_generate_tests(metafunc):
    """Each method filters and takes one other verb. `--full-size` takes them all."""
    if "verb" in metafunc.fixturenames:
        cases = [
            pytest.param(name, verb, id=f"{name}-{verb.__name__}")
            for k, name in enumerate(METHODS)
            for verb in VERBS
            if verb in (by_filter, VERBS[1 + (k + 1) % 4]) or metafunc.config.option.full_size
        ]
        metafunc.parametrize(("name", "verb"), cases)


@pytest.mark.scheduled
def test_a_shift_or_a_change_of_units_gives_the_moved_answer_or_a_flag(name, verb, size):
    rng = np.random.default_rng(0)
    costly = name == "Particles" or verb is by_paths
    cases = [(1e2, 1e-6), (1e5, 1e6)] + [(0, 1e6), (-1e3, 1), (1e6, 1e-6)] * (not costly)
    cases += [
        (rng.choice([-1, 1]) * 10 ** rng.uniform(4, 5.7), 10 ** rng.uniform(-6, 6))
        for _ in range(size(0 if costly else 12, 100))
    ]
    for shift, scale in cases:
        model, ys, box, exact = moved_case(rng, shift, scale)
        try:
            assert verb(model, ys, METHODS[name](*box), exact) < 0.05, (shift, scale)
        except jf.AccuracyWarning:
            assert abs(shift) > 1e3, "a flag where none is due"


def walker(east, transition):
    """Metres on a map: predictions at 100 Hz, and a fix each second."""
    k, noise = np.arange(1500), np.random.default_rng(0).normal(size=1500)
    ys = np.where(k % 100 == 0, east + 0.014 * k + 5 * noise, np.nan)
    A, Q, P, H = np.array([[1, 0.01], [0, 1]]), np.diag([0, 1e-4]), np.diag([25, 1.0]), [[1.0, 0]]
    model = jf.Model(jf.Gaussian([east, 1.4], P), jf.Discrete(transition(A), Q), jf.Sensor(H, 25.0))
    return model, ys, kalman([east, 1.4], P, A, 0, Q, H, 25.0, ys)


def test_direct_keeps_small_steps_of_a_large_state():
    model, ys, exact = walker(5e5, lambda A: A)
    assert error(jf.filter(model, ys), exact) < 0.02


@SLOW
@pytest.mark.parametrize(
    ("method", "transition"),
    [(jf.MovingGrid(32), lambda A: A), (jf.UKF(), lambda A: lambda x: A @ x)],
    ids=["lattice", "function"],
)
def test_steps_that_are_lost_are_flagged(method, transition):
    model, ys, exact = walker(50.0, transition)
    assert error(jf.filter(model, ys, method=method), exact) < 0.02
    with pytest.warns(jf.AccuracyWarning, match="PRECISION"):
        jf.filter(*walker(5e5, transition)[:2], method=method)


OBSERVATIONS = {
    "offset": lambda c: (jf.Sensor(lambda x: x + c, 9.0), c),
    "cancelled": lambda c: (jf.Sensor(lambda x: jnp.abs(x + c) - c, 9.0), 0),
    "density": lambda c: (jf.Likelihood(lambda y, x: -((y - c - x[0]) ** 2) / 18), c),
    "huge terms": lambda c: (jf.Likelihood(lambda y, x: c - (y - x[0]) ** 2 / 18 - c), 0),
}


@SLOW
@pytest.mark.parametrize("name", OBSERVATIONS)
def test_a_function_that_rounds_the_answer_away_is_flagged(name):
    ys, one = 3 * np.random.default_rng(0).normal(size=ROWS), np.eye(1)

    def run(constant):
        seen, offset = OBSERVATIONS[name](constant)
        model = jf.Model(jf.Gaussian(0.0, 100.0), jf.Discrete(1.0, 0.01), seen)
        return jf.filter(model, ys + offset, method=jf.MovingGrid())

    assert error(run(2e4), kalman(0.0, 100.0, one, 0, 0.01 * one, 1.0, 9.0, ys)) < 0.01
    with pytest.warns(jf.AccuracyWarning, match="PRECISION at step [01]"):
        run(2.2e7)


@SLOW
def test_large_counts():
    rate, x = 1e6, np.linspace(-0.05, 0.05, 1500)
    ys = np.round(rate * np.exp(0.003 * np.cumsum(np.random.default_rng(0).normal(size=20))))
    p, total = stats.norm.pdf(x, 0, 0.01) * (x[1] - x[0]), 0
    for y in ys:
        p = p * stats.poisson.pmf(y, rate * np.exp(x))
        total += np.log(p.sum())
        p = stats.norm.pdf(x[:, None], x, 1e-5**0.5) @ (p / p.sum()) * (x[1] - x[0])
    model = jf.Model(jf.Gaussian(0.0, 1e-4), jf.Discrete(1.0, 1e-5), jf.catalog.poisson(rate))
    assert jf.log_likelihood(model, ys, method=jf.MovingGrid()) == pytest.approx(total, abs=5e-3)


@pytest.mark.scheduled
@pytest.mark.parametrize("method", [jf.Direct(), jf.MovingGrid(48)], ids=repr)
def test_looking_back_to_a_wide_prior(method):
    A, Q, H = np.array([[1.0, 1], [0, 1]]), np.diag([1e-2, 1e-4]), [[1.0, 0]]
    ys = np.arange(10) + 0.1 * np.random.default_rng(0).normal(size=10)
    # Any wider prior gives the same to 1e-6, and would round the oracle's own digits away.
    exact = kalman(np.zeros(2), 1e4 * np.eye(2), A, 0, Q, H, 0.01, ys).smoothed
    for wide in (1e4, 1e6, 1e8):
        model = jf.Model(jf.Gaussian(np.zeros(2), wide), jf.Discrete(A, Q), jf.Sensor(H, 0.01))
        assert error(jf.smooth(model, ys, method=method), exact) < 0.01
    paths = jf.sample_paths(jax.random.key(0), model, ys, count=3000, method=method)
    pairs = [(row.mean(0), np.cov(row.T)) for row in np.asarray(paths, float).swapaxes(0, 1)]
    assert error(oracles.moments(pairs), exact) < 0.08
