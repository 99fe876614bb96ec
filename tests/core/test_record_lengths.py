"""From Python, one program serves every record length, and JAX's persistent cache keeps it."""

import os
import subprocess
import sys

import jax
import numpy as np
import oracles
import pytest
from every_method import METHODS
from jax._src.core import jaxprs_in_params
from watching import compilations

import jaxfilter as jf
from jaxfilter.inference import blocks

MODEL = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.1), jf.Sensor(1.0, 0.5))
YS = np.random.default_rng(0).normal(size=2 * blocks.ROWS + 7)
YS[5::7] = np.nan


def kalman(ys):
    steps = [(np.eye(1), 0, 0)] + [(0.9 * np.eye(1), 0, 0.1)] * (len(ys) - 1)
    return oracles.kalman(0.0, 1.0, steps, 1.0, 0.5, ys)


def repeatable(name):
    """Among many particles, one rounding changes an ancestor, and so all later draws."""
    return jf.Particles(200, jax.random.key(1)) if name == "Particles" else METHODS[name](-6.0, 6.0)


def test_a_new_length_compiles_nothing():
    jf.filter(MODEL, YS[:3])
    with compilations() as seen:
        for length in (1, 2, 37, blocks.ROWS, blocks.ROWS + 1, len(YS)):
            ys, exact = jax.device_put(YS[:length]), kalman(YS[:length])
            result, total = jax.device_get((jf.filter(MODEL, ys), jf.log_likelihood(MODEL, ys)))
            np.testing.assert_allclose(result.mean, exact.mean, atol=1e-5)
            np.testing.assert_allclose(result.state.cov, exact.cov[-1], atol=1e-5)
            totals = [total, result.log_likelihood, result.state.log_likelihood]
            np.testing.assert_allclose(totals, exact.log_likelihood, rtol=1e-5)
            assert result.state.steps == length
            assert result.state.time == length - 1
    assert not seen


def test_a_new_length_compiles_nothing_to_look_back_or_to_draw():
    key = jax.random.key(0)

    def run(length):
        ys = YS[:length]
        drawn = jf.sample_paths(key, MODEL, ys, count=300), jf.simulate(key, MODEL, range(length))
        return jax.device_get((jf.smooth(MODEL, ys), *drawn))

    longest = run(blocks.ROWS)[2]
    with compilations() as seen:
        for length in (1, 2, 37):
            (smoothed, paths, simulated), exact = run(length), kalman(YS[:length]).smoothed
            np.testing.assert_allclose(smoothed.mean, exact.mean, atol=1e-5)
            np.testing.assert_allclose(smoothed.cov, exact.cov, atol=1e-5)
            np.testing.assert_allclose(paths.mean(0), exact.mean, atol=0.15)
            for part, whole in zip(simulated, longest, strict=True):
                np.testing.assert_array_equal(part, whole[:length])
    assert not seen


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_spare_rows_change_no_draw(generator):
    def run(key):
        return jf.simulate(key, MODEL, np.arange(7))

    key = jax.random.key(3, impl=generator)
    for padded, whole in zip(run(key), jax.jit(run)(key), strict=True):
        np.testing.assert_allclose(padded, whole, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in METHODS if name != "Direct-parallel"])
def test_blocks_give_what_one_scan_gives(name, monkeypatch):
    monkeypatch.setattr(blocks, "ROWS", 16)
    method, times = repeatable(name), np.cumsum(np.arange(11) % 7 / 8)
    model = jf.Model(MODEL.prior, jf.Affine(lambda t: -0.1 * t, 0.5), MODEL.observation)

    def run(ys):
        result = jf.filter(model, ys, times, method=method, keep_posteriors=True)
        kept = result.posteriors[-2].log_prob(np.zeros(1))
        return result.mean, result.cov, result.log_likelihoods, result.state.mean, kept

    for cut, whole in zip(run(YS[:11]), jax.jit(run)(YS[:11]), strict=True):
        np.testing.assert_allclose(cut, whole, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Direct", "Grid", "EKF", "Particles"])
def test_spare_rows_change_no_look_back(name):
    method = repeatable(name)

    def run(ys):
        result = jf.smooth(MODEL, ys, method=method, keep_posteriors=True)
        paths = jf.sample_paths(jax.random.key(0), MODEL, ys, count=3, method=method)
        kept = result.posteriors[-1].expect(lambda x: x)
        return result.mean, result.cov, result.state.mean, kept, paths

    for padded, whole in zip(run(YS[:7]), jax.jit(run)(YS[:7]), strict=True):
        np.testing.assert_allclose(padded, whole, atol=1e-4)


def test_the_step_of_direct_has_no_branch_or_loop_that_depends_on_data():
    def inside(jaxpr, in_step):
        for eqn in jaxpr.eqns:
            if not eqn.params.get("branches_platforms"):  # that choice is made when compiling
                yield eqn.primitive.name, in_step
            is_step = eqn.primitive.name == "scan" and eqn.params["length"] == 37
            for inner in jaxprs_in_params(eqn.params):
                yield from inside(inner, in_step or is_step)

    traced = jax.make_jaxpr(lambda ys: jf.filter(MODEL, ys))(YS[:37])
    names = {name for name, in_step in inside(traced.jaxpr, False) if in_step}
    assert "mul" in names
    assert not names & {"cond", "while"}


PROGRAM = """
import sys, jax, jaxfilter as jf
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event))
gain, rows = float(sys.argv[1]), int(sys.argv[2])
model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.1), jf.Sensor(lambda x: gain * x, 0.5))
jf.filter(model, [1.0] * rows, method=jf.Direct())
print(*(events.count(f"/jax/compilation_cache/cache_{kind}") for kind in ("hits", "misses")))
"""


@pytest.mark.slow
def test_the_persistent_cache_serves_another_process_with_other_numbers(tmp_path):
    settings = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run(*arguments):
        command = [sys.executable, "-c", PROGRAM, *arguments]
        return tuple(map(int, subprocess.check_output(command, env=settings).split()))

    hits, misses = run("1.5", "10")
    assert hits == 0 and misses > 0
    assert run("2.5", "25") == (misses, 0)
