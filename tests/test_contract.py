"""Every method with every kind of model, as the support table of the docs says."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxfilter as jf

METHODS = {
    "Direct": jf.Direct(),
    "MovingGrid": jf.MovingGrid(96),
    "Grid": jf.Grid(-8, 8, 96),
    "EKF": jf.EKF(),
    "Particles": jf.Particles(2000, jax.random.key(0)),
}


def log_cosh(x):
    return jnp.logaddexp(x[0], -x[0])


def bend(x):
    return x + 0.1 * jnp.sin(x)


DYNAMICS = {
    "`Affine`": jf.Affine(-0.5, 1.0),
    "`Benes`": jf.Benes(log_cosh, 1.0),
    "`Yau`": jf.Yau(lambda x: -0.1 * x[0] ** 2, 1.0, -0.3, 0.1),
    "`Yau` with substeps": jf.Yau(lambda x: 0.2 * jnp.cos(x[0]), 1.0, -0.5, substeps=2),
    "`SDE`": jf.SDE(lambda x: -0.5 * bend(x), lambda x: 1 + 0.1 * jnp.tanh(x)),
    "`Discrete` with a matrix": jf.Discrete(0.8, 0.5),
    "`Discrete`, nonlinear": jf.Discrete(bend, 0.5),
    "`Markov`": jf.Markov(
        lambda z, x: norm.logpdf(z, bend(x), 0.7),
        lambda key, x: bend(x) + 0.7 * jax.random.normal(key),
    ),
}
OBSERVATIONS = {
    "`Sensor` with a matrix": jf.Sensor(1.0, 1.0),
    "`Sensor`, nonlinear": jf.Sensor(bend, 1.0),
    "`Likelihood`": jf.Likelihood(lambda y, x: norm.logpdf(y, bend(x))),
    "`Increments` with a matrix": jf.Increments(1.0, 1.0),
    "`Increments`, nonlinear": jf.Increments(bend, 1.0),
}
TIMES = np.array([0.25, 0.5, 0.75])
YS = np.array([[0.3, np.nan, -0.2], [0.1, 0.4, 0.2]])


def support_table():
    page = (Path(__file__).parents[1] / "docs" / "methods.md").read_text()
    head, _, *rows = re.search(r"^\| model \|.*?\n\n", page, re.DOTALL | re.MULTILINE)[0].split(
        "\n"
    )
    cells = lambda line: [cell.strip() for cell in line.strip("|").split("|")]  # noqa: E731
    return {
        (cells(row)[0], method): answer == "yes"
        for row in filter(None, rows)
        for method, answer in zip(cells(head)[1:], cells(row)[1:], strict=True)
    }


TABLE = support_table()


def model_of(dynamics="`Affine`", observation="`Sensor` with a matrix"):
    return jf.Model(jf.Gaussian(0.2, 0.5), DYNAMICS[dynamics], OBSERVATIONS[observation])


def pairings():
    """Each supported row once for each method, with the observations taken in turn."""
    for method in METHODS:
        dynamics, observations = (
            [k for k in kinds if TABLE[k, method]] for kinds in (DYNAMICS, OBSERVATIONS)
        )
        for k, name in enumerate(dynamics):
            # Discrete dynamics come last, and Direct takes no Increments with them.
            seen = observations[k % len(observations) if method != "Direct" else k == 1]
            marks = pytest.mark.slow if k else ()
            yield pytest.param(method, name, seen, marks=marks)


def test_the_table_names_every_kind_and_method():
    assert set(TABLE) == {(kind, method) for kind in DYNAMICS | OBSERVATIONS for method in METHODS}
    covered = {(kind, p.values[0]) for p in pairings() for kind in p.values[1:]}
    assert covered == {entry for entry, supported in TABLE.items() if supported}


@pytest.mark.parametrize(("method", "dynamics", "observation"), list(pairings()))
def test_under_jit_vmap_and_grad(method, dynamics, observation):
    def run(model, ys):
        result = jf.filter(model, ys, TIMES, t0=0.0, method=METHODS[method])
        return result.log_likelihood, result

    model = model_of(dynamics, observation)
    slopes, result = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))(model, YS)
    assert result.ok.all() and result.status.shape == result.log_likelihoods.shape == (2, 3)
    assert result.mean.shape == (2, 3, 1) and result.cov.shape == (2, 3, 1, 1)
    assert result.mean.dtype == result.cov.dtype == result.log_likelihood.dtype == jnp.float32
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    # The second record is the higher, so it gains more from a higher prior. Resampling has no
    # gradient, so that need not show in particles.
    assert result.mean[0, -1] < result.mean[1, -1]
    assert slopes.prior.mean[0, 0] < slopes.prior.mean[1, 0] or method == "Particles"
    assert (result.cov > 0).all() and (np.abs(result.mean) < 1).all()


@pytest.mark.parametrize(("kind", "method"), [entry for entry, works in TABLE.items() if not works])
def test_an_unsupported_pairing_says_what_to_use(kind, method):
    model = model_of(dynamics=kind) if kind in DYNAMICS else model_of(observation=kind)
    with pytest.raises((ValueError, TypeError), match=r"(?i)use .*Grid"):
        jf.filter(model, YS[0], TIMES, t0=0.0, method=METHODS[method])
