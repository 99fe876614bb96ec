"""Pictures of a named state carry its names, and draw a rotation by its rotation vector."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf

matplotlib.use("Agg")
import matplotlib.pyplot as plt


@pytest.mark.slow
def test_names_choose_and_label_the_axes():
    mean = {"place": np.array([1.0, 2.0]), "turn": jf.Rotation.from_rotvec([0, 0, 2.5])}
    model = jf.Model(
        jf.Gaussian(mean, 0.01), jf.Discrete(1.0, 0.0), jf.Sensor(lambda x: x["place"], 1)
    )
    result = jf.filter(model, np.full((3, 2), np.nan), method=jf.EKF(), keep_posteriors=True)
    ax = jf.plot.track(result, axis="turn[2]", truth=result.mean, levels=0.6827)
    assert ax.get_ylabel() == "turn[2]"
    assert_allclose([line.get_ydata() for line in ax.lines], 2.5, 1e-5)
    assert_allclose(np.unique(ax.collections[0].get_paths()[0].vertices[:, 1].round(3)), [2.4, 2.6])
    ax = jf.plot.marginal(result, axes="place", truth=result.mean)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("place[0]", "place[1]")
    with pytest.raises(ValueError, match=r"`axis` must name one .* such as 'turn\[2\]'"):
        jf.plot.track(result, axis="place")
    plt.close("all")
