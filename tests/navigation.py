"""Models with a rotation, and references for them in NumPy and SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation as SciPy

import jaxfilter as jf

DIRECTIONS = np.array([[0.0, 0.0, 1.0], [0.6, 0.0, -0.8]])
START = np.array([0.3, -2.0, 2.2])  # a turn of 171°, so that paths cross the half turn
STEP, SEEN = np.array([0.004, 0.001, 0.002]), 0.04  # variances


def tumbling(cov=(0.03, 0.01, 0.002)):
    """A body turned by a gyroscope, which sees two known directions."""
    return jf.Model(
        jf.Gaussian({"q": jf.Rotation.from_rotvec(START)}, {"q": np.asarray(cov)}),
        jf.Discrete(lambda x, t, u: {"q": x["q"] * jf.Rotation.from_rotvec(u)}, {"q": STEP}),
        jf.Sensor(lambda x: jnp.ravel(x["q"].inv().apply(DIRECTIONS)), SEEN),
    )


def directions_seen(rotations):
    return np.concatenate([rotations.inv().apply(d) for d in DIRECTIONS], -1)


def tumbling_record(rows=4, seed=0, start=START):
    rng = np.random.default_rng(seed)
    turns, q, ys = rng.normal(size=(rows, 3)) * 0.6, SciPy.from_rotvec(start), []
    for k in range(rows):
        q = q * SciPy.from_rotvec(turns[k] * (k > 0))
        ys.append(directions_seen(q) + SEEN**0.5 * rng.normal(size=6))
    return np.array(ys), turns


def moments(rotations, weights):
    """The weighted mean, and the covariance of the rotation vectors from it."""
    mean = rotations.mean(weights)
    for _ in range(3):
        errors = (mean.inv() * rotations).as_rotvec()
        mean = mean * SciPy.from_rotvec(weights @ errors)
    return mean, errors.T @ (weights[:, None] * errors)


def importance_sampling(first, ys, turns, seed=1):
    """The filter's and the smoother's moments at each row, and the log-likelihood."""
    rng, paths, logs, filtered = np.random.default_rng(seed), [first], 0.0, []
    for k, y in enumerate(ys):
        if k:
            noise = SciPy.from_rotvec(STEP**0.5 * rng.normal(size=(len(first), 3)))
            paths.append(paths[-1] * SciPy.from_rotvec(turns[k]) * noise)
        squares = (directions_seen(paths[-1]) - y) ** 2 / SEEN + np.log(2 * np.pi * SEEN)
        logs = logs - 0.5 * np.nansum(squares, 1)
        weights = np.exp(logs - logs.max())
        filtered.append(moments(paths[-1], weights / weights.sum()))
    smoothed = [moments(each, weights / weights.sum()) for each in paths]
    return filtered, smoothed, logs.max() + np.log(weights.mean())


def errors_in_deviations(means, covs, wanted):
    """The largest whitened error of the means, and the largest of the whitened covariances."""
    worst = np.zeros(2)
    for quat, found, (mean, cov) in zip(np.asarray(means.as_quat()), covs, wanted, strict=True):
        white = np.linalg.inv(np.linalg.cholesky(cov))
        error = white @ (mean.inv() * SciPy.from_quat(quat)).as_rotvec()
        worst = np.maximum(
            worst, [abs(error).max(), abs(white @ found @ white.T - np.eye(3)).max()]
        )
    return worst
