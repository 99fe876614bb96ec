import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import cli

matplotlib.use("Agg")
import matplotlib.pyplot as plt

DATES = np.datetime64("2024-03-01") + np.array([0, 1, 1, 4, 9, 20], "m8[D]")
YS = np.random.default_rng(0).normal(size=(6, 2))
MODEL = jf.Model(jf.Gaussian([0.0, 3.0], 1.0), jf.Affine(0.0, 0.1), jf.Sensor(1.0, [1.0, 4.0]))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return jf.filter(MODEL, YS, DATES, time_unit="D", keep_posteriors=True)


@pytest.mark.parametrize("kept", [True, False])
def test_track_has_bands_truth_and_dates(result, kept):
    ax = plt.subplots()[1]
    shown = result if kept else result._replace(posteriors=None)
    assert jf.plot.track(shown, DATES, truth=YS, axis=1, levels=0.9, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.mean[:, 1])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), YS[:, 1])
    top = stats.norm.ppf(0.95, result.mean[:, 1], np.sqrt(result.cov[:, 1, 1])).max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top, abs=0.01)
    ax.figure.canvas.draw()
    assert "Mar" in [label.get_text() for label in ax.get_xticklabels()]


def test_density_peaks_at_the_mean_and_marks_flags(result):
    flagged = result._replace(status=np.array([0, 0, 1, 0, 3, 0]))
    ax = jf.plot.density(flagged, axis=1, limits=(-2, 6))
    peaks = -2 + 8 * (ax.collections[0].get_array().argmax(0) + 0.5) / 400
    np.testing.assert_allclose(peaks, result.mean[:, 1], atol=0.02)
    marks = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert marks == {"LEFT_GRID": [2, 4], "UNRESOLVED": [4]}


def test_marginal_puts_the_first_axis_across(result):
    ax = jf.plot.marginal(result, 2, truth=YS, limits=((-4, 4), (-4, 4)))
    row, column = np.unravel_index(ax.images[0].get_array().argmax(), (160, 160))
    np.testing.assert_allclose(np.array([column, row]) / 20 - 3.975, result.mean[2], atol=0.05)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), YS[:3])


@pytest.mark.slow
def test_animation_of_particles(tmp_path):
    from PIL import Image

    result = jf.filter(
        MODEL, YS, method=jf.Particles(2000, jax.random.key(0)), keep_posteriors=True
    )
    jf.plot.animate(result, DATES, truth=YS, every=2).save(tmp_path / "a.gif", writer="pillow")
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 3


@pytest.mark.slow
def test_report_and_history():
    model = lambda r: jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, 1.0), jf.Sensor(1.0, r))  # noqa: E731
    methods = {"_raw $x^$": lambda ys: ys}
    report = jf.evaluate(jax.random.key(0), model(1.0), [0, 1], methods, runs=3, progress=False)
    ax = jf.plot.report(report)
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), report["_raw $x^$"].rmse)
    fit = jf.fit(model, 1.0, YS[:, 0], steps=2, progress=False)
    np.testing.assert_array_equal(jf.plot.history(fit).lines[0].get_ydata(), fit.history)


def test_errors_name_the_remedy(result):
    with pytest.raises(ValueError, match="keep_posteriors=True"):
        jf.plot.density(result._replace(posteriors=None))
    with pytest.raises(ValueError, match="`times`"):
        jf.plot.track(result, DATES[1:])
    with pytest.raises(ValueError, match="`axis`"):
        jf.plot.track(result, axis=2)


def test_importing_leaves_matplotlib_and_tqdm_alone():
    check = "import sys, jaxfilter.cli; assert not {'matplotlib', 'tqdm'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize("name", ["volatility", pytest.param("terrain", marks=pytest.mark.slow)])
@pytest.mark.optimised
def test_demo(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["demo"] if name == "volatility" else ["demo", name]) == 0
    printed = capsys.readouterr().out
    assert "ok=True" in printed and "device" in printed and "time" in printed
    assert plt.imread(tmp_path / f"{name}.png").std() > 0.05
    if name == "volatility":
        value = float(printed.split("log-likelihood")[1].split()[0])
        assert value == pytest.approx(-2246.519768, abs=0.02)
    else:
        assert float(printed.split("at first,")[1].split()[0]) < 4
