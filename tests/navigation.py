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


GRAVITY = np.array([0.0, 0.0, -9.80665])
DENSITIES = {
    "accelerometer_bias": 1e-4,
    "attitude": 1e-3,
    "gyroscope_bias": 1e-5,
    "position": 0.0,
    "velocity": 1e-2,
}
DEVIATIONS = {
    "accelerometer_bias": 0.05,
    "attitude": 0.02,
    "gyroscope_bias": 0.002,
    "position": 2.0,
    "velocity": 0.3,
}


def flight(seed, seconds=20.0, dt=0.05, heading=0.0, loop=False, every=10):
    """A weaving flight, perhaps with a whole turn in pitch: its states, fixes, times and inputs."""
    rng, times = np.random.default_rng(seed), np.arange(0, seconds, dt)
    x = {name: size * rng.normal(size=3) for name, size in DEVIATIONS.items()}
    q = SciPy.from_rotvec([0, 0, heading]) * SciPy.from_rotvec(x["attitude"])
    states, inputs = [], {"gyroscope": [], "accelerometer": []}
    for t in times:
        rate = np.array([0.1 * np.sin(t), loop * 2 * np.pi / seconds, 0.2 * np.cos(0.4 * t)])
        acceleration = 2 * np.array([np.sin(0.7 * t), np.cos(0.5 * t), 0.2 * np.sin(t)])
        force = (q * SciPy.from_rotvec(rate * dt / 2)).inv().apply(acceleration - GRAVITY)
        inputs["gyroscope"].append(rate + x["gyroscope_bias"])
        inputs["accelerometer"].append(force + x["accelerometer_bias"])
        if t > 0:
            noise = {name: size * dt**0.5 * rng.normal(size=3) for name, size in DENSITIES.items()}
            q = q * SciPy.from_rotvec(rate * dt) * SciPy.from_rotvec(noise["attitude"])
            noise["position"] = (x["velocity"] + acceleration * dt / 2) * dt
            noise["velocity"] += acceleration * dt
            x = {name: x[name] + noise[name] for name in x}
        states.append(x | {"attitude": q.as_quat()})
    xs = {name: np.array([state[name] for state in states]) for name in x}
    fixes = xs["position"] + rng.normal(size=(len(times), 3))
    fixes[np.arange(len(times)) % every > 0] = np.nan
    inputs = {name: np.array(rows) for name, rows in inputs.items()}
    return xs | {"attitude": jf.Rotation(xs["attitude"])}, {"gnss": fixes}, times, inputs


def navigator(heading_variance=DEVIATIONS["attitude"] ** 2, dof=None):
    mean = {name: np.zeros(3) for name in DEVIATIONS} | {"attitude": jf.Rotation.identity()}
    cov = {name: size**2 for name, size in DEVIATIONS.items()}
    cov["attitude"] = [cov["attitude"], cov["attitude"], heading_variance]
    sensors = {"gnss": jf.Sensor(lambda x: x["position"], 1.0, dof=dof)}
    return jf.Model(jf.Gaussian(mean, cov), jf.catalog.strapdown(), sensors)


def _skew(v):
    return np.cross(np.eye(3), v[None])


def error_state_filter(fixes, times, inputs):
    """Solà's (2017) filter with Jacobians by hand: its attitudes, means, covs and evidence."""
    ba, th, bg, p, v = (slice(3 * k, 3 * k + 3) for k in range(5))
    x, q, eye, found, total = np.zeros(15), SciPy.identity(), np.eye(3), [], 0.0
    P = np.diag(np.repeat(list(DEVIATIONS.values()), 3) ** 2)
    for k, dt in enumerate(np.diff(times, prepend=times[0])):
        turn, force = (inputs["gyroscope"][k] - x[bg]) * dt, inputs["accelerometer"][k] - x[ba]
        half = SciPy.from_rotvec(turn / 2)
        R, F = (q * half).as_matrix(), np.eye(15)
        F[th, th], F[th, bg] = SciPy.from_rotvec(-turn).as_matrix(), -dt * (eye - _skew(turn) / 2)
        F[v, th], F[v, ba] = -dt * R @ _skew(force) @ half.inv().as_matrix(), -dt * R
        F[v, bg] = dt**2 / 2 * R @ _skew(force)
        F[p] += dt / 2 * (F[v] + np.eye(15)[v])
        x[p] += x[v] * dt + (R @ force + GRAVITY) * dt**2 / 2
        x[v] += (R @ force + GRAVITY) * dt
        q, P = (
            q * half * half,
            F @ P @ F.T + np.diag(np.repeat(list(DENSITIES.values()), 3) ** 2 * dt),
        )
        if np.isfinite(fixes[k]).all():
            S, e = P[p, p] + eye, fixes[k] - x[p]
            K, G = P[:, p] @ np.linalg.inv(S), np.eye(15)
            total -= 0.5 * (e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1])
            x += K @ e
            G[th, th] -= _skew(x[th]) / 2
            q, P, x[th] = q * SciPy.from_rotvec(x[th]), G @ (P - K @ S @ K.T) @ G.T, 0
        found.append((q.as_quat(), x.copy(), P))
    return *map(np.array, zip(*found, strict=True)), total


def errors_of(result, truth):
    """The error (T, 15) of each mean, in the order of the covariance."""
    parts = [
        truth[name].minus(mean) if name == "attitude" else truth[name] - mean
        for name, mean in result.mean.items()
    ]
    return np.concatenate(parts, 1)
