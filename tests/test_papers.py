"""The experiments of scripts/papers.py give the papers' figures.

`scripts/campaigns.py papers` makes 1,000 runs where these make a few hundred.
"""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

papers = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "papers.py")))
slow = pytest.mark.slow


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.optimised
@pytest.mark.slow
def test_benes_examples_agree_with_simulation(number):
    # Kolmogorov's bound at the 1% level.
    assert papers.benes_example(number, 20_000).distance < 1.63 / np.sqrt(20_000)


@pytest.mark.parametrize(
    ("name", "order", "error"),
    [("Direct", 2, 1e-4), ("split", 1, 2e-2), ("yau-yau", 1, 2e-2)],
)
@pytest.mark.scheduled
def test_convergence_to_the_equations_of_yau_and_yau(name, order, error):
    errors = papers.yau_yau_errors(name)
    assert (np.diff(errors[:, 0]) < 0).all()
    assert abs(np.log2(errors[-2, 0] / errors[-1, 0]) - order) < 0.15
    assert errors[-1, 0] < error
    # Increments miss the variance of h within a step, so every likelihood is of first order.
    assert abs(np.log2(errors[-2, 1] / errors[-1, 1]) - 1) < 0.15


@slow
@pytest.mark.parametrize("n", [1, 2])
def test_fourier_examples(n):
    assert papers.fourier_example(n).error < 2e-3


@slow
@pytest.mark.parametrize(("cov", "published"), [(0.1, 1.9671), (3, 2.1196), (10, 2.2753)])
@pytest.mark.optimised
def test_example_79_beats_the_published_table(cov, published, size):
    assert papers.chen_luo_yau(cov, size(200, 1000), "Grid").mean() < published


@slow
def test_example_79_equals_a_dense_filter_in_numpy():
    (states, ys), x = papers.paths_79(10), np.linspace(-25, 25, 601)
    h, p, means = x * np.array([np.sin(x), np.cos(x)]), np.exp(-((x - 0.1) ** 2) / 6), []
    for t, y in zip(papers.STEP_TIMES, ys.transpose(1, 0, 2), strict=True):
        growth = np.exp((t - 0.005) / 4000)
        kernel = np.exp(-np.minimum((x - growth * x[:, None]) ** 2 / (0.02 * growth), 200))
        p = p @ kernel * np.exp(y @ h - 0.005 * x**2)
        p /= p.sum(1, keepdims=True)
        means.append(p @ x)
    expected = ((np.transpose(means) - states) ** 2).mean(1)
    np.testing.assert_allclose(papers.chen_luo_yau(3, 10, "Grid").mean(1), expected, rtol=2e-3)


@slow
@pytest.mark.optimised
def test_the_ekf_loses_example_79():
    assert 6.5 < papers.chen_luo_yau(0.1, 1000, "EKF").mean() < 9


@slow
@pytest.mark.parametrize(("four_quadrant", "rmse"), [(True, 2.6), (False, 4.1)])
@pytest.mark.optimised
def test_bearings_only(four_quadrant, rmse, size):
    """The expected errors are those of a dense filter in NumPy, over 900 other runs."""
    found = papers.bearings_only(size(300, 1000), four_quadrant)
    assert 0.98 < found.sparsity < 0.995
    np.testing.assert_allclose(found.rmse[-1], rmse, rtol=0.15)
    assert 0.01 < found.outside.mean() < 0.1
    assert found.left[found.outside].all()
