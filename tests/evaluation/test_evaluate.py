import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.evaluation import chunks

KEY = jax.random.key(0)
ROOT = Path(__file__).parents[2]
TIMES = np.arange(10.0)
MODEL = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.5), jf.Sensor(1.0, 2.0))
STEPS = [(np.eye(1), 0.0, 0.0)] + [(0.9 * np.eye(1), 0.0, 0.5)] * 9


def evaluate(methods, model=MODEL, **options):
    return jf.evaluate(KEY, model, TIMES, methods, progress=False, **options)


@pytest.fixture(scope="module")
def report():
    methods = {
        "kalman": None,
        "<b>raw</b>": lambda ys: (ys, jnp.full(10, 2.0)),
        "fragile": lambda model, ys, times: jnp.where(ys[0] > 0, jnp.nan, ys),
    }
    return evaluate(methods, runs=301, chunk=64, reference="kalman")


def test_scores_match_a_loop_over_the_same_runs(report):
    simulate = lambda i: jf.simulate(jax.random.fold_in(KEY, i), MODEL, TIMES)  # noqa: E731
    xs, ys = map(np.asarray, jax.vmap(simulate)(jnp.arange(301)))
    exact = [oracles.kalman(0.0, 1.0, STEPS, 1.0, 2.0, y) for y in ys]
    means, variances = np.array([e.mean[:, 0] for e in exact]), exact[0].cov[None, :, 0, 0]
    squares, score = (means - xs[..., 0]) ** 2, report["kalman"]
    assert score.mse == pytest.approx(squares.mean(), rel=1e-4)
    assert score.mse_stderr == pytest.approx(squares.mean(1).std(ddof=1) / 301**0.5, rel=1e-4)
    np.testing.assert_allclose(score.rmse, np.sqrt(squares.mean(0)), rtol=1e-4)
    assert score.nees == pytest.approx((squares / variances).mean(), rel=1e-4)
    np.testing.assert_allclose(score.state_rmse[:, 0], np.sqrt(squares.mean(0)), rtol=1e-4)
    np.testing.assert_allclose(score.step_nees, (squares / variances).mean(0), rtol=1e-4)
    innovations = ys - 0.9 * np.pad(means[:, :-1], ((0, 0), (1, 0)))
    spreads = np.append(1.0, 0.81 * variances[0, :-1] + 0.5) + 2
    np.testing.assert_allclose(score.step_nis, (innovations**2).mean(0) / spreads, rtol=1e-4)
    assert score.coverage == pytest.approx((squares / variances < 3.841459).mean(), abs=1e-3)
    assert score.distance == score.flagged == score.failed == 0 < score.seconds
    distance = np.sqrt(((ys - means) ** 2 / variances).mean())
    assert report["<b>raw</b>"].distance == pytest.approx(distance, rel=1e-4)
    fragile, kept = report["fragile"], ys[:, 0] <= 0
    assert fragile.failed == pytest.approx(1 - kept.mean())
    assert fragile.mse == pytest.approx(((ys - xs[..., 0])[kept] ** 2).mean(), rel=1e-4)
    assert np.isnan([fragile.nees, *fragile.step_nees, *fragile.step_nis]).all()


def test_the_picture_has_bands_and_the_bound(report):
    ax = jf.plot.report(report, bound=np.full((10, 1, 1), 0.25))
    _, nees, nis = ax.figure.axes
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), 0.5)
    np.testing.assert_array_equal(nis.lines[0].get_ydata(), report["kalman"].step_nis)
    heights = nees.collections[0].get_paths()[0].vertices[:, 1]
    exact = np.array(stats.chi2.interval(0.95, 301)) / 301
    np.testing.assert_allclose([heights.min(), heights.max()], exact, rtol=1e-3)
    with pytest.raises(ValueError, match="`bound`"):
        jf.plot.report(report, bound=np.ones(10))
    plt.close("all")


@pytest.mark.scheduled
def test_regimes_counts_and_clutter():
    def nis(model, method):
        return evaluate({"a": method}, model, runs=200)["a"].step_nis

    loud = MODEL._replace(observation=jf.Sensor(2.0, 9.0))
    assert nis(
        jf.Switching([MODEL, loud], [[0.9, 0.1], [0.3, 0.7]]), jf.EKF()
    ).mean() == pytest.approx(1, abs=0.1)
    counts = jf.Model(jf.Gaussian(0.0, 0.2), jf.Discrete(0.9, 0.04), jf.catalog.poisson(4.0))
    assert nis(counts, jf.Grid(-3, 3, 64)).mean() == pytest.approx(1, abs=0.1)
    scans = MODEL._replace(observation=jf.Clutter(MODEL.observation, 1.0, -15, 15, 0.9, slots=12))
    score = evaluate({"a": jf.Grid(-9, 9, 64)}, scans, runs=200)["a"]
    assert np.isnan(score.step_nis).all() and score.nees == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_each_program_fits_the_budget_by_its_own_account(monkeypatch):
    def hungry(key, ys):
        return ys + jnp.sort(jax.random.normal(key, (10, 2**13)), 1)[:, 2**12]

    whole, used, compile_within = (
        evaluate({"a": hungry}, runs=50, chunk=50),
        [],
        chunks.compile_within_memory,
    )

    def watched(*args):
        program = compile_within(*args)
        account = program.memory_analysis()
        used.append(account.temp_size_in_bytes + account.output_size_in_bytes)
        return program

    monkeypatch.setattr(chunks, "memory_of", lambda devices: 2**22)
    monkeypatch.setattr(chunks, "compile_within_memory", watched)
    assert evaluate({"a": hungry}, runs=50)["a"].mse == pytest.approx(whole["a"].mse, rel=1e-5)
    assert 2**21 < max(used) <= 2**22


def test_chunks_grow_with_the_memory_of_the_smallest_device():
    def device(limit):
        return SimpleNamespace(memory_stats=lambda: limit and {"bytes_limit": limit})

    small, large = chunks.memory_of([device(None)]), chunks.memory_of([device(6e10), device(9e10)])
    assert small == 2**28 and 6e10 / 8 < large <= 6e10 / 4
    assert chunks.most_runs(100, small) == 256 and chunks.most_runs(100, large) == 8192
    assert chunks.most_runs(2**24, large) == 32 * chunks.most_runs(2**24, small)


def test_tables(report):
    assert list(report) == ["kalman", "<b>raw</b>", "fragile"]
    assert "301 runs" in repr(report) and f"{report['kalman'].mse:.4g}" in repr(report)
    assert "&lt;b&gt;raw" in report._repr_html_() and "<b>" not in report._repr_html_()


@pytest.mark.slow
def test_chunks_change_nothing_and_particles_differ_between_runs():
    fixed = jf.Model(jf.Gaussian(0.0, 0.0), jf.Discrete(1.0, 0.0), jf.Sensor(1.0, 0.0))
    one, many = (
        evaluate({"few": jf.Particles(20, KEY)}, truth=fixed, runs=23, chunk=chunk)["few"]
        for chunk in (None, 5)
    )
    assert many.mse == pytest.approx(one.mse, rel=1e-5)
    assert one.mse_stderr > 0.01 * one.mse


@pytest.mark.slow
def test_flagged_runs_are_counted():
    methods = {"narrow": jf.Grid(-1.0, 1.0, 32)}
    assert evaluate(methods, runs=4)["narrow"].flagged == 1


def test_bad_arguments():
    with pytest.raises(ValueError, match="`reference`"):
        evaluate({"a": jf.EKF()}, runs=2, reference="b")
    with pytest.raises(TypeError, match="`methods\\['a'\\]`"):
        evaluate({"a": jf.EKF}, runs=2)
    with pytest.raises(ValueError, match="`runs`"):
        evaluate({"a": jf.EKF()}, runs=0)
    with pytest.raises(ValueError, match="`methods\\['a'\\]` returns"):
        evaluate({"a": lambda ys: ys[1:]}, runs=2)


@pytest.mark.scheduled
def test_devices_and_processes_give_the_same_report(tmp_path):
    def run(name, *launches):
        script = [sys.executable, ROOT / "scripts" / "monte_carlo.py", "--json", tmp_path / name]
        script += ["--example", "benes", "--steps", "10", "--runs", "37", "--particles", "200"]
        environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
        processes = [subprocess.Popen([*script, *more], env=environment) for more in launches]
        try:
            assert [process.wait(400) for process in processes] == [0] * len(launches)
        finally:
            for process in processes:
                process.kill()
        return json.loads((tmp_path / name).read_text())

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    host = ["--coordinator", address, "--processes", "2", "--chunk", "10", "--process-id"]
    one = run("one", [])
    for other in (run("four", ["--cpu-devices", "4"]), run("two", [*host, "0"], [*host, "1"])):
        for name, score in one.items():
            for key in score.keys() - {"seconds", "compile_seconds", "parts"}:
                np.testing.assert_allclose(other[name][key], score[key], rtol=1e-4, err_msg=key)


def test_a_mesh_and_a_function_that_takes_a_key_first():
    def noisy(key, ys):
        return 0 * ys + 10 * jax.random.normal(key, ys.shape)

    def score():
        return evaluate({"noisy": noisy}, runs=40)["noisy"].mse

    with jax.set_mesh(jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Explicit,))):
        inside = score()
    assert inside == pytest.approx(score()) == pytest.approx(101.8, rel=0.2)
