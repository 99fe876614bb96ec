"""The benchmark's command, at a small scale. Nothing here asserts a time."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from benchmarks import field_problems, gaussian_peers, grading, imu
from scipy.io import savemat

import jaxfilter as jf

pytestmark = pytest.mark.slow
SCRIPT = Path(__file__).parents[1] / "scripts" / "benchmark.py"


def benchmark(folder, *words):
    command = [sys.executable, SCRIPT, *words, "--out", folder]
    settings = os.environ | {"XDG_CACHE_HOME": str(folder), "JAX_PLATFORMS": "cpu"}
    return subprocess.run(command, env=settings, capture_output=True, text=True)


@pytest.mark.scheduled
def test_each_record_is_graded_against_its_own_oracle(tmp_path):
    done = benchmark(tmp_path, "field", "--problems", "growth", "--scale", "0.01", "--records", "2")
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "field.json").read_text())["problems"]["growth"]
    assert len({each["noise"] for each in found["alone"]}) == 2
    for each in found["alone"] + found["batched"]:
        assert each["methods"]["default"]["error"] < 3 * each["noise"]
        assert max(each["rivals"]["Particles"]["errors"]) < 0.5
    assert "| growth |" in (tmp_path / "field.md").read_text()
    assert (tmp_path / "field.png").exists()


def test_no_table_for_a_gpu_comes_from_a_cpu(tmp_path):
    done = benchmark(tmp_path, "gpu")
    assert done.returncode == 1 and "no accelerator" in done.stderr
    assert not (tmp_path / "gpu.md").exists()


def test_half_the_error_costs_particles_four_times_as_long():
    figures = {
        "noise": 0.001,
        "methods": {"default": {"error": 0.01, "seconds": [1.0, 2.0, 9.0]}},
        "rivals": {
            "slow": {"errors": [0.02], "seconds": [30.0]},
            "fast": {"errors": [0.02], "seconds": [3.0]},
        },
    }
    assert grading.least_lead(figures) == pytest.approx(4 * 3 / 2)


def test_dynamax_is_given_the_same_model():
    pytest.importorskip("dynamax")
    problem = field_problems.robot()._replace(steps=25)
    ys = field_problems.record(problem)[1]
    ours = jf.filter(field_problems.model(problem), ys, problem.times, t0=0.0, method=jf.EKF())
    with jax.numpy_rank_promotion("allow"):
        means, _, log_likelihood = gaussian_peers.dynamax("EKF", problem, ys)
    np.testing.assert_allclose(means, ours.mean, atol=2e-3)
    assert log_likelihood == pytest.approx(float(ours.log_likelihood), abs=2e-3)


def test_a_trial_is_read_from_either_kind_of_file(tmp_path):
    rng = np.random.default_rng(0)
    trial = {name: rng.normal(size=(5, 3)) for name in imu.PUBLISHED_NAMES}
    trial |= {"truth": rng.normal(size=(5, 4)), "scored": np.arange(5) > 0}
    trial["truth"][2] = np.nan
    np.savez(tmp_path / "a.npz", **trial)
    savemat(tmp_path / "b.mat", {imu.PUBLISHED_NAMES[name]: a for name, a in trial.items()})
    first, second = map(imu.load, imu.paths(tmp_path))
    jax.tree.map(np.testing.assert_array_equal, first, second)
    np.testing.assert_array_equal(first["scored"], [0, 1, 0, 1, 1])
