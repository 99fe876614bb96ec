"""Write the states of `GaussianSum` that test_stored.py resumes.

With the source of commit 4b689a3 on PYTHONPATH, `python make_sums.py` writes `sums-1.pkl.gz`.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np

import jaxfilter as jf
from jaxfilter import catalog

YS, TIMES = np.array([0.9, np.nan, 1.2, 0.8, 1.1, 0.7]), 0.5 * np.arange(1, 7)


def cases():
    """A model and a method for each layout of the belief."""
    place, ranged = jf.Gaussian([1.0, 0.5], 0.3), catalog.range_sensor(0.1, origin=[-0.5, 0.0])
    swing = jf.Model(place, catalog.pendulum(1.0), ranged)
    calm, wild = (jf.Model(place, jf.Affine(-0.2, noise), ranged) for noise in (0.05, 0.5))
    tilted = jf.Model(jf.Gaussian(0.2, 0.5), catalog.benes_tanh(), jf.Sensor(1.0, 0.5))
    return {
        "default": (swing, None),
        "named axes": (calm, jf.GaussianSum(300, axes=(0, 1))),
        "one": (jf.Model(place, jf.Affine(-0.2, 0.5), jf.Sensor([1, 0], 0.5)), jf.GaussianSum(1)),
        "regimes": (jf.Switching([calm, wild], [[0.9, 0.1], [0.2, 0.8]]), None),
        "potential": (tilted, jf.GaussianSum()),
    }


def run(model, method):
    """The first half of a record, and the numbers of the second half."""
    head = jf.filter(model, YS[:3], TIMES[:3], t0=0.0, method=method)
    tail = jf.filter(model, YS[3:], TIMES[3:], state=head.state)
    assert head.ok and tail.ok
    names = ("mean", "cov", "log_likelihood")
    return {
        "model": model,
        "result": head,
        "rest": (YS[3:], TIMES[3:]),
        "resumed": {name: np.asarray(getattr(tail, name)) for name in names},
    }


if __name__ == "__main__":
    content = {name: run(*case) for name, case in cases().items()}
    path = Path(__file__).with_name("sums-1.pkl.gz")
    path.write_bytes(gzip.compress(pickle.dumps(content), mtime=0))
