"""Every method with every kind of model, as the support table of the docs says.

A new method is one line of `METHODS` and its column in docs/methods.md.
"""

import functools
import itertools
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import linalg, stats

import jaxfilter as jf

EXACT, ROUGH = 0.005, 0.2


class Entry(NamedTuple):
    """A method, and how near it must come to the oracle.

    The oracle weighs an increment at the interval's end, as grids do. A method that follows the
    path is only roughly the same there. `refuses` lists pairs whose halves it takes apart.
    """

    method: Any
    tolerance: float
    for_increments: float = ROUGH
    refuses: tuple = ()


DISCRETE_INCREMENTS = ("`Discrete` with a matrix", "`Increments` with a matrix")
METHODS = {
    "Direct": Entry(jf.Direct(), EXACT, refuses=(DISCRETE_INCREMENTS,)),
    "MovingGrid": Entry(jf.MovingGrid(96), EXACT, for_increments=EXACT),
    "Grid": Entry(jf.Grid(-8, 8, 96), EXACT, for_increments=EXACT),
    "EKF": Entry(jf.EKF(), ROUGH),
    "UKF": Entry(jf.UKF(), ROUGH),
    "GaussianSum": Entry(jf.GaussianSum(64), 0.02, for_increments=0.02),
    "Particles": Entry(jf.Particles(10_000, jax.random.key(0)), 0.05, for_increments=0.05),
    "EnKF": Entry(jf.EnKF(4000, jax.random.key(0)), ROUGH),
}


def log_cosh(x):
    return jnp.logaddexp(x[0], -x[0])


def bend(x):
    return x + 0.1 * jnp.sin(x)


def swell(x):
    return 0.5 + 0.05 * jnp.tanh(x)


DYNAMICS = {
    "`Affine`": jf.Affine(-0.5, 1.0),
    "`Benes`": jf.Benes(log_cosh, 1.0),
    "`Yau`": jf.Yau(lambda x: -0.1 * x[0] ** 2, 1.0, -0.3, 0.1),
    "`Yau` with substeps": jf.Yau(lambda x: 0.2 * jnp.cos(x[0]), 1.0, -0.5, substeps=2),
    "`SDE`": jf.SDE(lambda x: -0.5 * bend(x), lambda x: 1 + 0.1 * jnp.tanh(x)),
    "`Discrete` with a matrix": jf.Discrete(0.8, 0.5),
    "`Discrete`, nonlinear": jf.Discrete(bend, 0.5),
    "`Discrete` with `StateDependent`": jf.Discrete(0.8, jf.StateDependent(swell)),
    "`NonAdditive`": jf.NonAdditive(lambda x, w: 0.8 * x + jnp.sqrt(swell(x)) * w, 1.0),
    "`Markov`": jf.Markov(
        lambda z, x: norm.logpdf(z, bend(x), 0.7),
        lambda key, x: bend(x) + 0.7 * jax.random.normal(key),
    ),
}
OBSERVATIONS = {
    "`Sensor` with a matrix": jf.Sensor(1.0, 1.0),
    "`Sensor`, nonlinear": jf.Sensor(bend, 1.0),
    "`Sensor` with `StateDependent`": jf.Sensor(1.0, jf.StateDependent(lambda x: 2 * swell(x))),
    "`Likelihood`": jf.Likelihood(lambda y, x: norm.logpdf(y, bend(x))),
    "`Increments` with a matrix": jf.Increments(1.0, 1.0),
    "`Increments`, nonlinear": jf.Increments(bend, 1.0),
}
TIMES = np.array([0.25, 0.5, 0.75])
YS = np.array([[0.3, np.nan, -0.2], [0.1, 0.4, 0.2]])


def support_table():
    page = (Path(__file__).parents[2] / "docs" / "methods.md").read_text()
    section = page.split("## What each method supports")[1]
    head, _, *rows = section.split("\n\n")[1].splitlines()
    cells = lambda line: [cell.strip() for cell in line.strip("|").split("|")]  # noqa: E731
    return {
        (cells(row)[0], method): answer == "yes"
        for row in rows
        for method, answer in zip(cells(head)[1:], cells(row)[1:], strict=True)
    }


TABLE = support_table()


def model_of(dynamics="`Affine`", observation="`Sensor` with a matrix"):
    return jf.Model(jf.Gaussian(0.2, 0.5), DYNAMICS[dynamics], OBSERVATIONS[observation])


def pairings(name, every=False):
    """The pairs of dynamics and observation that a method takes, or a few with each kind in one.

    Each method starts at another observation, so that between them they try most pairs.
    """
    moves, sights = (
        [k for k in kinds if TABLE.get((k, name))] for kinds in (DYNAMICS, OBSERVATIONS)
    )
    allowed = [p for p in itertools.product(moves, sights) if p not in METHODS[name].refuses]
    shift, cover = list(METHODS).index(name), []
    for k in range(max(len(moves), len(sights))):
        partners = [pair for pair in allowed if pair[0] == moves[k % len(moves)]]
        cover.append(partners[(k + shift) % len(partners)])
    return allowed if every else cover


def pytest_generate_tests(metafunc):
    """Each method's first pair is quick. `--full-size` takes all pairs."""
    if "dynamics" in metafunc.fixturenames:
        cases = [
            pytest.param(name, *pair, marks=pytest.mark.scheduled if k else ())
            for name in METHODS
            for k, pair in enumerate(pairings(name, metafunc.config.option.full_size))
        ]
        metafunc.parametrize(("name", "dynamics", "observation"), cases)


X, GAP = np.linspace(-8, 8, 401), 0.25
CELL, BENT, SWELL = X[1] - X[0], X + 0.1 * np.sin(X), 0.5 + 0.05 * np.tanh(X)


@functools.cache
def numpy_transition(dynamics):
    """The matrix that moves masses on X, with diffusions by finite differences."""
    diffusions = {
        "`Affine`": (-0.5 * X, 1),
        "`Benes`": (np.tanh(X), 1),
        "`Yau`": (-0.5 * X + 0.1, 1),
        "`Yau` with substeps": (-0.5 * X - 0.2 * np.sin(X), 1),
        "`SDE`": (-0.5 * BENT, 1 + 0.1 * np.tanh(X)),
    }
    maps = {
        "`Discrete` with a matrix": (0.8 * X, 0.5),
        "`Discrete`, nonlinear": (BENT, 0.5),
        "`Discrete` with `StateDependent`": (0.8 * X, SWELL[:, None]),
        "`NonAdditive`": (0.8 * X, SWELL[:, None]),
        "`Markov`": (BENT, 0.49),
    }
    if dynamics in maps:
        mean, variance = maps[dynamics]
        return stats.norm.pdf(X, mean[:, None], variance**0.5) * CELL
    drift, rate = diffusions[dynamics]
    up, down = (rate / (2 * CELL**2) + sign * drift / (2 * CELL) for sign in (1, -1))
    return linalg.expm(GAP * (np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)))


def numpy_filter(dynamics, observation, ys, start=0.2):
    """Means, variances and the log-likelihood."""
    matrix = numpy_transition(dynamics)
    exposure = GAP if "Increments" in observation else 1
    signal = exposure * (X if " with " in observation else BENT)
    noise = 2 * SWELL if "StateDependent" in observation else exposure
    p, moments = stats.norm.pdf(X, start, 0.5**0.5) * CELL, []
    for y in ys:
        p = p @ matrix * (1 if np.isnan(y) else stats.norm.pdf(y, signal, noise**0.5))
        mean = p @ X / p.sum()
        moments.append((mean, p @ (X - mean) ** 2 / p.sum()))
    return *np.transpose(moments), np.log(p.sum())


def test_the_table_names_every_kind_and_method():
    assert set(TABLE) == {(kind, method) for kind in DYNAMICS | OBSERVATIONS for method in METHODS}
    covered = {(kind, name) for name in METHODS for pair in pairings(name) for kind in pair}
    assert covered == {entry for entry, supported in TABLE.items() if supported}


def test_under_jit_vmap_and_grad(name, dynamics, observation):
    entry = METHODS[name]

    def run(model, ys):
        result = jf.filter(model, ys, TIMES, t0=0.0, method=entry.method)
        return result.log_likelihood, result

    model = model_of(dynamics, observation)
    slopes, result = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))(model, YS)
    assert result.ok.all() and result.status.shape == result.log_likelihoods.shape == (2, 3)
    assert result.mean.shape == (2, 3, 1) and result.cov.shape == (2, 3, 1, 1)
    assert result.mean.dtype == result.cov.dtype == result.log_likelihood.dtype == jnp.float32
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    tolerance = entry.for_increments if "Increments" in observation else entry.tolerance
    for k, ys in enumerate(YS):
        mean, variance, value = numpy_filter(dynamics, observation, ys)
        above, below = (numpy_filter(dynamics, observation, ys, m)[2] for m in (0.21, 0.19))
        assert np.abs((result.mean[k, :, 0] - mean) / np.sqrt(variance)).max() < tolerance
        assert np.abs(np.sqrt(result.cov[k, :, 0, 0] / variance) - 1).max() < tolerance
        assert abs(result.log_likelihood[k] - value) < tolerance
        error = slopes.prior.mean[k, 0] - (above - below) / 0.02
        assert abs(error) < tolerance
    assert_pickles(result)


def assert_pickles(result):
    data = pickle.dumps(result)
    assert b"jaxfilter." not in data
    jax.tree.map(np.testing.assert_array_equal, pickle.loads(data), result)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_posteriors_pickle(name):
    """Their classes are what matters here, so they are filled with zeros and never compiled."""
    model, method = model_of(), METHODS[name].method
    for verb in (jf.filter, jf.smooth):
        run = functools.partial(verb, model, times=TIMES, method=method, keep_posteriors=True)
        shapes = jax.eval_shape(run, YS[0])
        assert_pickles(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Direct", "Grid", "UKF", "GaussianSum", "Particles", "EnKF"])
def test_the_public_check_passes(name):
    method = {"Grid": jf.Grid(-6, 6, 40)}.get(name, METHODS[name].method)
    jf.extend.check_method(method, tolerance=0.1 if hasattr(method, "key") else EXACT)


def refusals():
    for (kind, name), works in TABLE.items():
        if not works:
            yield name, (kind,)
    for name, entry in METHODS.items():
        yield from ((name, pair) for pair in entry.refuses)


@pytest.mark.parametrize(("name", "kinds"), list(refusals()), ids=str)
def test_a_refusal_names_a_method_that_takes_the_model(name, kinds):
    model = model_of(**{"dynamics" if k in DYNAMICS else "observation": k for k in kinds})
    able = [other for other in METHODS if other != name and all(TABLE[k, other] for k in kinds)]
    with pytest.raises((ValueError, TypeError), match=rf"[Uu]se .*\b({'|'.join(able)})"):
        jf.filter(model, YS[0], TIMES, t0=0.0, method=METHODS[name].method)
