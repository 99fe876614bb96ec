"""One call of `step`, against filters in NumPy. Each call ends with the mean on the host."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxfilter as jf
from benchmarks import timing

CALLS, ROUNDS, DT = 200, 9, 0.01
GRAVITY, EYE = np.array([0.0, 0.0, -9.80665]), np.eye(3)
GYROSCOPE, ACCELEROMETER, FIX = np.array([0.01, 0.02, 0.1]), 0.01 - GRAVITY, np.zeros(3)


def _skew(v: np.ndarray) -> np.ndarray:
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def _exp(v: np.ndarray) -> np.ndarray:
    angle, K = max(float(np.sqrt(v @ v)), 1e-12), _skew(v)
    return EYE + np.sin(angle) / angle * K + (1 - np.cos(angle)) / angle**2 * K @ K


class ErrorState:
    """Solà's (2017) inertial filter, with first-order Jacobians by hand and no diagnostics."""

    def __init__(self) -> None:
        self.R, self.x, self.P, self.Q = EYE, np.zeros(15), 0.01 * np.eye(15), 1e-6 * np.eye(15)

    def __call__(self) -> None:
        (p, v, angle, ba, bg), x = (slice(k, k + 3) for k in range(0, 15, 3)), self.x
        force, turn = ACCELEROMETER - x[ba], _exp((GYROSCOPE - x[bg]) * DT)
        F, acceleration = np.eye(15), self.R @ force + GRAVITY
        F[p, v], F[v, angle], F[v, ba] = DT * EYE, -DT * self.R @ _skew(force), -DT * self.R
        F[angle, angle], F[angle, bg] = turn.T, -DT * EYE
        x[p] += DT * (x[v] + DT / 2 * acceleration)
        x[v] += DT * acceleration
        P = F @ self.P @ F.T + self.Q
        K, rest = P[:, p] @ np.linalg.inv(P[p, p] + EYE), np.eye(15)
        rest[:, p] -= K
        x += K @ (FIX - x[p])
        self.R, self.P, x[angle] = self.R @ turn @ _exp(x[angle]), rest @ P @ rest.T + K @ K.T, 0


def _stream(model: Any, y: Any, u: Any, compiled: bool, **options: Any) -> Callable[[], None]:
    def step(state: jf.State, y: Any, t: Any, u: Any) -> jf.State:
        return jf.step(model, state, y, t, u)

    each, state, t = jax.jit(step) if compiled else step, jf.init(model, **options), 0.0

    def call() -> None:
        nonlocal state, t
        t += DT
        state = each(state, y, t, u)
        np.asarray(state.mean["position"] if model.layout else state.mean)

    return call


def _race(title: str, peer: Callable[[], Any], model: Any, y: Any, u: Any, **options: Any) -> None:
    calls = {
        "NumPy": peer,
        "plain": _stream(model, y, u, False, **options),
        "under `jit`": _stream(model, y, u, True, **options),
        "plain, `lag=10`": _stream(model, y, u, False, lag=10, **options),
    }
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(ROUNDS):
        for name, call in calls.items():
            call()
            began = time.process_time()
            for _ in range(CALLS):
                call()
            samples[name].append((time.process_time() - began) / CALLS)
    rows = [
        (name, timing.spread(own, 1e6), f"{np.median(own) / np.median(samples['NumPy']):.1f}")
        for name, own in samples.items()
    ]
    print(f"\n### {title}\n\n{timing.table(('step', 'CPU time (µs)', 'ratio'), rows)}", flush=True)


def run() -> None:
    """One call of `step`, against filterpy and an inertial filter in NumPy."""
    if timing.has("filterpy.kalman"):
        from filterpy.kalman import KalmanFilter

        peer, y = KalmanFilter(4, 2), np.ones(2)
        peer.F, peer.H = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
        parts = jf.Gaussian(np.zeros(4), 1.0), jf.Discrete(peer.F, 1.0), jf.Sensor(peer.H, 1.0)
        both = lambda: (peer.predict(), peer.update(y))  # noqa: E731
        _race("A Kalman filter of four states, against filterpy", both, jf.Model(*parts), y, None)
    names = "position", "velocity", "gyroscope_bias", "accelerometer_bias"
    mean = {name: np.zeros(3) for name in names} | {"attitude": jf.Rotation.identity()}
    sensor = jf.Sensor(lambda x: x["position"], 1.0)
    model = jf.Model(jf.Gaussian(mean, 0.01), jf.catalog.strapdown(), sensor)
    u = {"gyroscope": GYROSCOPE, "accelerometer": ACCELEROMETER}
    _race("`EKF` on `catalog.strapdown`", ErrorState(), model, FIX, u, method=jf.EKF())
