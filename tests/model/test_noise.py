"""Noise that depends on the state, and noise that is not added, against a dense grid."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import normal

import jaxfilter as jf

KEY = jax.random.key(0)
X = np.linspace(0.02, 30, 1500)
YS = np.array([9.0, 10.5, np.nan, 12.0, 10.0, 8.5])
PRIOR = jf.Gaussian(9.0, 1.0)


def ricker(x, xp=jnp):
    return x * xp.exp(0.5 * (1 - x / 10))


def levels(scale=0.01):
    """Both variances grow with the state."""
    grows = jf.StateDependent(lambda x: scale * x**2)
    return jf.Model(PRIOR, jf.Discrete(ricker, grows), jf.Sensor(1.0, grows))


def shocks(variance=0.01):
    dynamics = jf.NonAdditive(lambda x, w: ricker(x) * jnp.exp(w), variance)
    return jf.Model(PRIOR, dynamics, jf.Sensor(1.0, 1.0))


def exact(build, value=0.01):
    if build is levels:
        moves = normal(X, ricker(X, np)[:, None], value * X[:, None] ** 2)
    else:
        moves = normal(np.log(X), np.log(ricker(X, np))[:, None], value) / X
    noise = value * X**2 if build is levels else 1.0
    rows = [1 if np.isnan(y) else normal(y, X, noise) for y in YS]
    return oracles.on_grid(X, normal(X, 9, 1), moves + 1e-300, rows)


PARTICLES = jf.Particles(20_000, KEY)
CASES = [
    (levels, jf.MovingGrid(), 0.01),
    (levels, jf.Grid(2, 22, 200), 0.01),
    (levels, PARTICLES, 0.05),
    (shocks, PARTICLES, 0.08),
]


@pytest.mark.scheduled
@pytest.mark.parametrize(("build", "method", "tolerance"), CASES, ids=lambda a: type(a).__name__)
def test_filter_smoother_and_gradient_match_a_dense_grid(build, method, tolerance):
    want = exact(build)
    smoothed = jf.smooth(build(), YS, method=method)
    assert oracles.standard_errors(smoothed, want.smoothed).max() < tolerance
    assert abs(smoothed.log_likelihood - want.log_likelihood) < tolerance
    slope = (exact(build, 0.0101).log_likelihood - exact(build, 0.0099).log_likelihood) / 2e-4
    value = lambda v, run: jf.log_likelihood(build(v), YS, method=method.for_run(run))  # noqa: E731
    runs = np.arange(16 if method is PARTICLES else 1)
    slopes = jax.vmap(jax.grad(value), (None, 0))(0.01, runs)
    assert slopes.mean() == pytest.approx(slope, rel=2 * tolerance)


@pytest.mark.parametrize("build", [levels, shocks])
def test_simulated_steps_have_the_stated_law(build):
    draw = jax.vmap(lambda key: jf.simulate(key, build(), np.arange(2)))
    xs, ys = (np.asarray(a).reshape(-1, 2) for a in draw(jax.random.split(KEY, 4000)))
    before, after = xs.T
    if build is levels:
        z = [(after - ricker(before, np)) / (0.1 * before), (ys[:, 1] - after) / (0.1 * after)]
    else:
        z = [np.log(after / ricker(before, np)) / 0.1]
    assert np.abs(np.mean(z, 1)).max() < 0.05 and np.abs(np.var(z, 1) - 1).max() < 0.07


def test_a_cov_that_looks_like_a_function_of_the_state_is_warned_of():
    for part in (jf.Discrete, jf.Sensor):
        with pytest.warns(UserWarning, match="StateDependent"):
            part(1.0, lambda x: x)


def test_a_cov_that_is_passed_on_still_depends_on_the_state():
    again = jf.Discrete(1.0, levels().dynamics.cov)
    assert again.cov_at(jnp.array([3.0]), 0.0, None)[0, 0] == pytest.approx(0.09)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.Increments(1.0, jf.StateDependent(jnp.square)), "`cov` cannot be State"),
        (lambda: jf.NonAdditive(lambda x: x, 1.0), "`transition` must take the noise"),
        (lambda: jf.Markov(), "`log_prob`, a `sample`"),
        (lambda: jf.filter(levels(), YS, method=jf.Direct()), "StateDependent.*Use"),
        (lambda: jf.filter(shocks(), YS, method=jf.MovingGrid()), "no density.*GaussianSum"),
        (lambda: jf.transition_log_prob(shocks().dynamics, 1.0, 1.0, 1.0), "no density"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
