"""Identify Schoukens and Noël's cascaded tanks through the filter, by physics and by a network.

A pump fills one tank, which drains into a second, whose level is read every 4 s. Both overflow. The
models are fitted on `uEst` and `yEst` alone. The score is the RMS error, in volts, of simulating
`yVal` from `uVal` and its own first value.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxfilter as jf
from benchmarks.problems import OPTIONS, data, publish
from benchmarks.timing import device, table

FULL = 10.0  # volts, at which a tank overflows
HIDDEN, PIECE, STRIDE, UPDATES = 32, 256, 8, 3000
Move = Callable[[Any, Array, Array], Array]  # of the parameters, the two levels and the voltage

PHYSICS = {
    "pump": np.array([-0.1, 0.13, 0.0]),
    "drain": 0.03,
    "area": 2.0,
    "spill": 1.0,
    "outlet": np.array([0.2, 0.0]),
    "floor": 0.0,
    "upper": 7.0,
    "log_noise": -2.0,
}


def physics(p: Any, x: Array, u: Array) -> Array:
    """Two Euler steps of the levels.

    The pump's flow is quadratic in its voltage. The upper tank drains linearly, and a share of its
    overflow is caught. The lower drains by Torricelli's law with a linear correction.
    """
    upper, lower = x
    pumped = jnp.maximum(p["pump"] @ jnp.stack([1, u, u**2]), 0)
    for _ in range(2):
        head = jnp.maximum(lower - p["floor"], 1e-4)
        between, out = p["drain"] * upper, p["outlet"] @ jnp.stack([head**0.5, head])
        filled = upper + (pumped - between) / 2
        upper = jnp.minimum(filled, FULL)
        lower += (p["area"] * between - out) / 2 + p["spill"] * (filled - upper)
        lower = jnp.minimum(lower, FULL)
    return jnp.stack([upper, lower])


def network(p: Any, x: Array, u: Array) -> Array:
    """A network gives each level's change. The upper one's does not see the lower level.

    Each level also decays a little, so that the network starts from a stable system.
    """
    scaled = jnp.stack([x[0], (u - 3) / 1.5, (x[1] - 6) / 2])
    hidden = jax.nn.relu((p["in"] * np.tri(2, 3, 1)[:, None]) @ scaled + p["bias"])
    return x + 0.05 * ((p["out"] * hidden).sum(1) - 0.5 * scaled[::2])


def model_of(move: Move, p: Any, prior: jf.Gaussian) -> jf.Model:
    """With so little process noise, the likelihood rewards a good simulation over many steps."""
    dynamics = jf.Discrete(lambda x, t, u: move(p, x, u), 1e-6)
    return jf.Model(prior, dynamics, jf.Sensor([[0.0, 1.0]], jnp.exp(p["log_noise"])))


def _before(us: np.ndarray) -> np.ndarray:
    """The voltage over the interval that ends at each row."""
    return np.append(us[0], us[:-1])


def fit_physics(us: np.ndarray, ys: np.ndarray) -> tuple[Any, float]:
    """The constants by L-BFGS on the whole record, and the upper tank's first level."""

    def build(p: Any) -> jf.Model:
        return model_of(physics, p, jf.Gaussian(jnp.stack([p["upper"], ys[0]]), 1e-4))

    fit = jf.fit(build, PHYSICS, ys, inputs=_before(us), method=jf.EKF(), steps=200, stderr=False)
    return fit.params, fit.params["upper"]


def fit_network(us: np.ndarray, ys: np.ndarray, seed: int) -> tuple[Any, float]:
    """The weights by Adam on overlapping pieces, whose first states the filter integrates out."""
    rng, prior = np.random.default_rng(seed), jf.Gaussian([0.0, 6.0], [1.0, 4.0])
    start = {
        "in": 0.5 * rng.normal(size=(2, HIDDEN, 3)),
        "bias": 0.5 * rng.normal(size=(2, HIDDEN)),
        "out": 0.05 * rng.normal(size=(2, HIDDEN)),
        "log_noise": 0.0,
    }
    rows = np.arange(0, len(ys) - PIECE + 1, STRIDE)[:, None] + np.arange(PIECE)[None]
    decayed = {name: name != "log_noise" for name in start}
    adam = optax.adamw(optax.cosine_decay_schedule(0.01, UPDATES), weight_decay=0.05, mask=decayed)
    p = jf.fit(
        lambda p: model_of(network, p, prior),
        start,
        ys[rows],
        inputs=_before(us)[rows],
        method=jf.EKF(),
        optimizer=optax.chain(optax.clip_by_global_norm(1.0), adam),
        steps=UPDATES,
        batched=True,
        batch_size=4,
    ).params
    smoothed = jf.smooth(
        model_of(network, p, prior), ys[:PIECE], inputs=_before(us)[:PIECE], method=jf.EKF()
    )
    return p, smoothed.mean[0, 0]


def score(move: Move, p: Any, upper: float, us: np.ndarray, ys: np.ndarray) -> float:
    """The RMS error of a simulation. The benchmark's two records begin in the same state."""
    step = lambda x, u: (move(p, x, u), x[1])  # noqa: E731
    levels = jax.lax.scan(step, jnp.array([upper, ys[0]]), us)[1]
    return float(np.sqrt(np.mean((levels.clip(max=FULL) - ys) ** 2)))


def run() -> None:
    """Real tanks, identified by physics and by --records networks. Needs --data."""
    if (path := data("tanks.csv")) is None:
        return
    us, new_us, ys, new_ys = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4)).T
    fitted = {"physical": (physics, *fit_physics(us, ys))}
    for seed in range(OPTIONS.records):
        fitted[f"neural, seed {seed}"] = network, *fit_network(us, ys, seed)
    rows = [
        [name, f"{score(*found, us, ys):.3f}", f"{score(*found, new_us, new_ys):.3f}"]
        for name, found in fitted.items()
    ]
    publish("tanks", f"{device()}.\n\n{table(('model', 'in training (V)', 'held out (V)'), rows)}")
