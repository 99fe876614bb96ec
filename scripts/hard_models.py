"""Random models of two states that strain a filter's tails, with a grid in NumPy as the oracle.

The first state x is seen, and the second, w, bends its dynamics. Each kind changes one thing:

- vague: the prior of x is 10 to 1,000 times wider, and the sensor is sharp;
- far constant: w is constant, and its truth is three to five prior deviations out;
- fresh noise: w has little memory, and x little noise of its own;
- weak mode: x² is read well and x badly, and the first 40% of the rows favour the wrong sign;
- outlier: one measurement is off by eight deviations of its noise.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

KINDS = ("vague", "far constant", "fresh noise", "weak mode", "outlier")
STEPS = 30
X, W = np.linspace(-9, 9, 1201), np.linspace(-8, 8, 201)  # W is in prior deviations


class System(NamedTuple):
    """x⁺ = a x + b sin(x) exp(w) + c w + N(0, q²), and y = mix · (x, x², x³, sin 2x) + N(0, r²).

    w is autoregressive, with the deviation `scale` and the coefficient `memory`.
    """

    mean: Any
    spread: Any
    a: Any
    b: Any
    c: Any
    q: Any
    scale: Any
    memory: Any
    mix: Any
    r: Any


def moved(system: System, x: Any, w: Any, xp: Any = np) -> Any:
    return system.a * x + system.b * xp.sin(x) * xp.exp(w) + system.c * w


def signals(system: System, x: Any, xp: Any = np) -> Any:
    return system.mix @ xp.stack([x, x**2, x**3, xp.sin(2 * x)])


def f(system: System, state: jax.Array) -> jax.Array:
    return jnp.stack([moved(system, state[0], state[1], jnp), system.memory * state[1]])


def h(system: System, state: jax.Array) -> jax.Array:
    return signals(system, state[0], jnp)


def draw(rng: np.random.Generator, kind: str) -> tuple[System, np.ndarray]:
    between = lambda low, high: np.exp(rng.uniform(np.log(low), np.log(high)))  # noqa: E731
    mix = np.array([[1, 0, between(0.02, 0.2), 0], [0, between(0.1, 0.5), 0, between(0.1, 0.5)]])
    a, b, c, q = rng.uniform(0.3, 0.7), rng.uniform(0.3, 0.8), between(0.2, 1), between(0.1, 0.4)
    system = System(1.0, 1.0, a, b, c, q, 0.3, 0.95, mix, between(0.2, 0.6) * np.ones(2))
    x, w = 1 + rng.normal(), rng.normal()
    if kind == "vague":
        system = system._replace(spread=between(10, 1000), r=system.r / 2)
    elif kind == "far constant":
        system = system._replace(scale=0.15, memory=1.0, q=q / 2, r=system.r / 2)
        w = rng.choice([-1, 1]) * rng.uniform(3, 5)
    elif kind == "fresh noise":
        system = system._replace(scale=between(0.3, 0.6), memory=rng.uniform(0, 0.8), q=0.05)
    elif kind == "weak mode":
        mix, r = np.eye(4)[[1, 0]], np.array([0.5, 3.0])
        system, x = System(0.0, 3.0, 1.0, 0.0, 0.05, 0.05, 0.3, 0.5, mix, r), rng.uniform(2.5, 3.5)
    w, ys = system.scale * w, []
    for _ in range(STEPS):
        ys.append(signals(system, x) + system.r * rng.normal(size=2))
        fresh = system.scale * np.sqrt(1 - system.memory**2) * rng.normal()
        x, w = moved(system, x, w) + system.q * rng.normal(), system.memory * w + fresh
    record = np.array(ys)
    if kind == "weak mode":
        record[:, 1] = np.sqrt(record[:, 0]) * np.sign(np.arange(STEPS) + 0.5 - 0.4 * STEPS)
    if kind == "outlier":
        record[STEPS // 2, 0] += 8 * rng.choice([-1, 1]) * system.r[0]
    return system, record


def oracle(system: System, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The filtered means and deviations. Each mass moves to the two nodes beside its image."""
    normal = lambda z: np.where(np.abs(z) < 20, np.exp(-0.5 * np.minimum(z**2, 400)), 0)  # noqa: E731
    cell, w, fresh = X[1] - X[0], system.scale * W, np.sqrt(1 - system.memory**2)
    # Sharing a mass between two nodes adds the variance cell² / 6.
    along_x = normal((X[:, None] - X) / np.sqrt(system.q**2 - cell**2 / 6))
    along_w = normal((W[:, None] - system.memory * W) / fresh) if fresh else np.eye(len(W))
    image = ((moved(system, X, w[:, None]) - X[0]) / cell).clip(0, len(X) - 1.001)
    below = (image.astype(int) + len(X) * np.arange(len(W))[:, None]).ravel()
    masses = normal(W)[:, None] * normal((X - system.mean) / system.spread)
    states, moments = np.stack(np.broadcast_arrays(X, w[:, None])), []
    for y in ys:
        squares = (((y[:, None] - signals(system, X)) / system.r[:, None]) ** 2).sum(0)
        masses = masses * normal(np.sqrt(squares - squares.min()))
        masses = np.where(masses > 1e-150 * masses.sum(), masses / masses.sum(), 0)
        mean = (states * masses).sum((1, 2))
        moments.append((mean, np.sqrt(((states - mean[:, None, None]) ** 2 * masses).sum((1, 2)))))
        shares = (masses * (1 - image % 1)).ravel(), (masses * (image % 1)).ravel()
        shared = sum(np.bincount(below + k, shares[k], masses.size) for k in (0, 1))
        masses = along_w @ np.reshape(shared, masses.shape) @ along_x
    means, deviations = np.swapaxes(moments, 0, 1)
    return means, deviations


def stated(system: System) -> jf.Model:
    system = jax.tree.map(np.float32, system)
    of = lambda function: jax.tree_util.Partial(function, system)  # noqa: E731
    return jf.Model(
        jf.Gaussian([system.mean, 0], [system.spread**2, system.scale**2]),
        jf.Discrete(of(f), [system.q**2, system.scale**2 * (1 - system.memory**2)]),
        jf.Sensor(of(h), system.r**2),
    )


def cases(count: int, seed: int) -> Iterator[tuple[jf.Model, np.ndarray, np.ndarray, np.ndarray]]:
    """Each model with its record, which starts at the prior, and the oracle's moments."""
    rng = np.random.default_rng(seed)
    for k in range(count):
        system, ys = draw(rng, KINDS[k % len(KINDS)])
        yield stated(system), ys, *oracle(system, ys)
