"""The cascaded tanks, fitted through the filter on the training record."""

import datasets
import numpy as np
import pytest
from benchmarks import tanks


@pytest.mark.scheduled
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxfilter.AccuracyWarning")
def test_the_physical_model_simulates_the_held_out_record():
    table = np.loadtxt(datasets.path("tanks.csv"), delimiter=",", skiprows=1, usecols=range(4))
    us, new_us, ys, new_ys = table.T
    assert tanks.score(tanks.physics, *tanks.fit_physics(us, ys), new_us, new_ys) < 0.23
