"""Each flag is provoked, and its warning names the step, the cause and the remedy."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.core.status import explain

GRID = jf.Grid(-8, 8, 128)


def run(method=GRID, ys=(0.1, 0.2, 0.3), times=None, prior=(0.0, 1.0), dynamics=None, seen=None):
    dynamics = dynamics or jf.Affine(0.0, 1.0, 0.0)
    model = jf.Model(jf.Gaussian(*prior), dynamics, seen or jf.Sensor(jnp.positive, 1.0))
    return jf.filter(model, np.array(ys), times, method=method)


def late_bump(x, t):
    return jnp.logaddexp(x[0], -x[0]) + jnp.where(t > 1.5, jnp.sin(x[0]), 0)


PROVOKE = {
    "LEFT_GRID": (
        lambda: run(dynamics=jf.Affine(0.0, 1.0, 6.0), ys=[0, 6, 12]),
        "1.*Widen `lower`",
    ),
    "UNRESOLVED": (lambda: run(seen=jf.Sensor(jnp.positive, 1e-4)), "0.*Raise `points`"),
    "OUT_OF_REACH": (lambda: run(jf.MovingGrid(), ys=[0, 60, 0]), "1.*outlier"),
    "OUT_OF_CLASS": (lambda: run(dynamics=jf.Benes(late_bump, 1.0)), "2.*substeps"),
    "INVALID_INPUT": (lambda: run(ys=[0, np.inf, 0]), "1.*no measurement is infinite"),
    "NOT_FINITE": (lambda: run(seen=jf.Sensor(jnp.sqrt, 1.0)), "0.*Make it finite"),
    "PRECISION": (lambda: run(jf.Direct(), [1e9] * 3, prior=(1e9, 1.0)), "0.*enable float64"),
    "LONG_STEP": (lambda: run(dynamics=jf.SDE(lambda x: -1.5 * x, 1.0, 1)), "1.*Raise `substeps`"),
    "TRUNCATED": (lambda: run(jf.Grid(-8, 8, 128, "sparse", threshold=2)), "1.*Raise `threshold`"),
    "DEGENERATE": (lambda: run(jf.Particles(100, jax.random.key(0)), [0, 30, 0]), "1.*`count`"),
    "INACCURATE": (
        lambda: run(
            jf.GaussianSum(axes=0), [4.0] * 3, prior=(0.5, 4.0), seen=jf.Sensor(jnp.square, 1.0)
        ),
        "0.*Raise `components`",
    ),
    "INCONSISTENT": (lambda: run(jf.EKF(), [9, -9] * 6), r"\d+.*lost track"),
}


# NO_GRADIENT raises where the others warn, and test_discontinuities.py has it.
@pytest.mark.parametrize("bit", list(~jf.Status.NO_GRADIENT), ids=lambda bit: bit.name)
def test_each_flag(bit):
    call, message = PROVOKE[bit.name]
    with pytest.warns(jf.AccuracyWarning, match=f"{bit.name} at step {message}") as caught:
        result = call()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not result.ok and (result.status & bit).any()
    assert np.isfinite(result.mean).all()
    assert bit.name in repr(result) and bit.name in result.explain()
    assert f"`{bit.name}`" in (Path(__file__).parents[2] / "docs/troubleshooting.md").read_text()


def test_a_mode_that_jumps_off_the_grid_is_flagged():
    with pytest.warns(jf.AccuracyWarning, match="LEFT_GRID at step 0"):
        run(jf.Grid(0.5, 8, 128), [9.0], prior=(0.0, 9.0), seen=jf.Sensor(jnp.square, 1.0))


def test_unix_times_in_float32_are_flagged():
    with pytest.warns(jf.AccuracyWarning, match="PRECISION"):
        run(jf.Direct(), np.zeros(300), jnp.asarray(1.7e9 + np.arange(300.0)))


def window(y, x):
    """A likelihood that is zero everywhere for y = 100, and NaN for y = 200."""
    return jnp.where(y == 100, -jnp.inf, jnp.where(y == 200, jnp.nan, -((y - x[0]) ** 2)))


@pytest.mark.parametrize("method", [GRID, jf.MovingGrid(128)], ids=["fixed", "moving"])
def test_a_bad_step_is_skipped_and_spoils_no_other_member_of_a_batch(method):
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 1.0), jf.Likelihood(window))
    ys = jnp.array([[0.5, y, 0.2] for y in (np.nan, np.inf, 100, 200)])
    result = jax.vmap(lambda ys: jf.filter(model, ys, method=method))(ys)
    bits = [0, jf.Status.INVALID_INPUT, jf.Status.OUT_OF_REACH, jf.Status.NOT_FINITE]
    np.testing.assert_array_equal(result.status, [[0, bit, 0] for bit in bits])
    np.testing.assert_allclose(result.mean, np.tile(result.mean[0], (4, 1, 1)), atol=1e-6)
    assert np.isfinite(result.log_likelihood[0]) and np.isneginf(result.log_likelihood[1:]).all()


def test_a_gaussian_sum_gives_no_likelihood_to_a_model_that_is_nan():
    @jax.jit
    def log_likelihood(a, b):
        dynamics = jf.Discrete(lambda x: jnp.sqrt(a) * jnp.sin(x), 0.2)
        sensor = jf.Sensor(lambda x: jnp.sqrt(b) * jnp.sin(x), 1.0)
        model = jf.Model(jf.Gaussian(0.0, 1.0), dynamics, sensor)
        return jf.log_likelihood(model, np.full(3, 3.0), method=jf.GaussianSum(4))

    assert np.isfinite(log_likelihood(1.0, 1.0))
    assert log_likelihood(-1.0, 1.0) == log_likelihood(1.0, -1.0) == -np.inf


def test_invalid_traced_values_are_flagged():
    @jax.jit
    def traced(prior, diffusion, noise, times):
        model = jf.Model(jf.Gaussian(0.0, prior), jf.Affine(0.0, diffusion), jf.Sensor(1.0, noise))
        return jf.filter(model, jnp.zeros(3), times, method=GRID)

    forward, backward = jnp.arange(3.0), jnp.array([0.0, 2.0, 1.0])
    assert traced(1.0, 1.0, 1.0, forward).ok
    for values in [(-1.0, 1.0, 1.0), (1.0, -1.0, 1.0), (1.0, 1.0, -1.0), (1.0, np.nan, 1.0)]:
        result = traced(*values, forward)
        assert (result.status & jf.Status.INVALID_INPUT).all() and result.log_likelihood == -np.inf
    assert traced(1.0, 1.0, 1.0, backward).status[2] == jf.Status.INVALID_INPUT


def test_a_batch_says_how_many_of_its_runs_are_flagged():
    status = np.zeros((3, 5), np.int32)
    status[0, 2:] = status[2, 4] = jf.Status.INACCURATE
    assert explain(status).startswith("INACCURATE at step 2 and 2 more, in 2 of 3 runs: ")
    assert explain(status[2]).startswith("INACCURATE at step 4: ")
