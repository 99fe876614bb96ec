"""A million steps in float32. `scripts/campaigns.py drift` gives the moving grid as many."""

import numpy as np
import pytest
from scipy import signal

import jaxfilter as jf

pytestmark = pytest.mark.optimised


@pytest.mark.scheduled
@pytest.mark.parametrize(
    "method",
    [jf.Direct(), jf.Grid(-8, 8, 64), jf.MovingGrid(64)],
    ids=["Direct", "Grid", "MovingGrid"],
)
def test_nothing_drifts(method, size):
    steps = size(10**5, 10**6) if isinstance(method, jf.MovingGrid) else 10**6
    rng, a, q, r = np.random.default_rng(0), 0.9, 0.19, 1.0
    ys = signal.lfilter([1], [1, -a], rng.normal(0, q**0.5, steps)) + rng.normal(0, r**0.5, steps)
    # From its stationary variance the Kalman filter is a fixed linear filter.
    predicted = np.roots([1, r * (1 - a**2) - q, -q * r]).max()
    gain = predicted / (predicted + r)
    means = signal.lfilter([gain], [1, -a * (1 - gain)], ys)
    innovations = ys - a * np.r_[0, means[:-1]]
    exact = -0.5 * (innovations**2 / (predicted + r) + np.log(2 * np.pi * (predicted + r))).sum()

    model = jf.Model(jf.Gaussian(0.0, predicted), jf.Discrete(a, q), jf.Sensor(1.0, r))
    result = jf.filter(model, ys, method=method)
    error = (result.mean[:, 0] - means) / (gain * r) ** 0.5
    print(np.abs(error).max(), result.log_likelihood / exact - 1)
    assert result.ok
    assert np.abs(error).max() < 1e-3 and abs(error[-(10**5) :].mean()) < 1e-5
    assert abs(result.log_likelihood / exact - 1) < 1e-5
