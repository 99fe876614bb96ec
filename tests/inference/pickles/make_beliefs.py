"""Write the results of commit ee47624 that test_stored.py opens, resumes and computes again.

With that commit's source on PYTHONPATH, `python make_beliefs.py` writes `beliefs-1.pkl.gz`.
"""

import gzip
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from jaxfilter import catalog

YS, TIMES = np.array([0.9, np.nan, 1.2, 0.8, 1.1, 0.7]), 0.5 * np.arange(1, 7)


def sine(x):
    return jnp.sin(x)


def laplace(y, x):
    return -jnp.abs(y - x[0]) - jnp.log(2.0)


def cases():
    """A model and a method for each layout of a belief."""
    place, ranged = jf.Gaussian([1.0, 0.5], 0.3), catalog.range_sensor(0.1, origin=[-0.5, 0.0])
    swing, seen = jf.Model(place, catalog.pendulum(1.0), ranged), jf.Sensor([1.0, 0.3], 0.5)
    calm, wild = (jf.Model(place, jf.Affine(-0.2, noise), ranged) for noise in (0.05, 0.5))
    regimes = jf.Switching([calm, wild], [[0.9, 0.1], [0.2, 0.8]])
    line, decay, key = jf.Gaussian(0.2, 0.5), jf.Affine(-0.5, 1.0), jax.random.key(0)
    phase = jf.Model(line, jf.Affine(0.0, 0.3, 2.0), jf.Sensor(sine, 0.5), angles=0)
    two = jf.Mixture([0.3, 0.7], [[-1.0, 0.0], [1.0, 0.5]], 0.4)
    return {
        "Direct": (jf.Model(place, decay, seen), jf.Direct()),
        "Direct, mixture": (jf.Model(two, decay, seen), jf.Direct()),
        "EKF": (swing, jf.EKF()),
        "UKF, regimes": (regimes, jf.UKF()),
        "UKF, angle": (phase, jf.UKF()),
        "GaussianSum": (jf.Model(place, jf.Discrete(sine, 0.1), ranged), jf.GaussianSum(32)),
        "GaussianSum, regimes": (regimes, jf.GaussianSum(32)),
        "Grid, angle": (phase, jf.Grid(-np.pi, np.pi, 48)),
        "MovingGrid, tails": (jf.Model(line, decay, jf.Likelihood(laplace)), jf.MovingGrid(128)),
        "Particles, regimes": (regimes, jf.Particles(500, key)),
        "EnKF": (calm, jf.EnKF(50, key)),
    }


def numbers(result):
    names = ("mean", "cov", "log_likelihoods", "regimes")
    return {name: np.asarray(getattr(result, name)) for name in names}


def run(model, method):
    """The first half of a record, and the numbers of the second half and of the smoothed whole."""
    head = jf.filter(model, YS[:3], TIMES[:3], t0=0.0, method=method, keep_posteriors=True)
    tail = jf.filter(model, YS[3:], TIMES[3:], state=head.state)
    smoothed = jf.smooth(model, YS, TIMES, t0=0.0, method=method)
    assert head.ok and tail.ok and smoothed.ok
    return {
        "model": model,
        "method": method,
        "result": head,
        "cosines": np.asarray(head.posteriors.expect(jnp.cos)),
        "resumed": numbers(tail),
        "smoothed": numbers(smoothed),
    }


if __name__ == "__main__":
    from pickles import make_beliefs  # so that the pickle names its functions by this module

    content = {name: run(*case) for name, case in make_beliefs.cases().items()}
    content["prediction"] = jf.predict(content["Direct"]["model"], YS, TIMES)
    path = Path(__file__).with_name("beliefs-1.pkl.gz")
    path.write_bytes(gzip.compress(pickle.dumps(content), mtime=0))
