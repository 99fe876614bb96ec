"""Set-ups with published scores: RTSNet's (Revach and others, 2023) and DAPPER's (Raanes and
others, 2024). The records are drawn anew, so a score differs from theirs by chance too.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxfilter as jf
from benchmarks.problems import OPTIONS, publish
from benchmarks.timing import table

# By 1/r² in dB, the mean square errors in dB of their EKF and of their trained smoother.
RTSNET = {-10: (24.69, 19.85), 0: (12.20, 6.10), 10: (-6.34, -8.12)}
RUNS, ROWS = 100, 20


class Twin(NamedTuple):
    """A twin experiment with no process noise, which is scored after its first `burn_in` steps."""

    model: jf.Model
    steps: int
    burn_in: int


def _flow(slope: Any, gap: float, substeps: int) -> jf.Discrete:
    """Steps of fourth-order Runge–Kutta."""

    def step(_: Any, x: Array) -> Array:
        first = gap * slope(x)
        second = gap * slope(x + first / 2)
        third = gap * slope(x + second / 2)
        return x + (first + 2 * second + 2 * third + gap * slope(x + third)) / 6

    return jf.Discrete(lambda x: lax.fori_loop(0, substeps, step, x), 0)


def _lorenz_matrix(x: Array) -> Array:
    """A(x), with which Lorenz's 1963 system is dx/dt = A(x) x."""
    return jnp.array([[-10, 10, 0], [28 - x[2], -1, 0], [x[1], 0, -8 / 3]])


def _lorenz63() -> Twin:
    def slope(x: Array) -> Array:
        return (_lorenz_matrix(x) * x).sum(1)

    prior = jf.Gaussian([1.509, -1.531, 25.46], 2.0)
    return Twin(jf.Model(prior, _flow(slope, 0.01, 25), jf.Sensor(1.0, 2.0)), 1000, 64)


def _lorenz96(n: int, seen: Any = 1.0, variance: float = 1.0) -> Twin:
    def slope(x: Array) -> Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    prior = jf.Gaussian(np.eye(n)[0], 0.001)
    return Twin(jf.Model(prior, _flow(slope, 0.05, 1), jf.Sensor(seen, variance)), 1280, 400)


def _scores(twin: Twin, method: Any) -> list[str]:
    """For each record, the mean over time of the RMS error. And how many were flagged."""
    times, scores, flagged = 1.0 + np.arange(twin.steps), [], 0
    for seed in range(OPTIONS.seed, OPTIONS.seed + OPTIONS.records):
        xs, ys = jf.simulate(jax.random.key(seed), twin.model, times, t0=0.0)
        result = jf.filter(twin.model, ys, times, t0=0.0, method=method)
        scores.append(np.sqrt(np.mean(np.square(result.mean - xs), 1))[twin.burn_in :].mean())
        flagged += not result.ok
    return [", ".join(f"{score:.3f}" for score in scores), str(flagged)]


def _spherical(variance: float) -> jf.Model:
    """Lorenz's system by five terms of exp(0.02 A(x)), seen in spherical coordinates.

    As in the paper, the azimuth lies in [0, 2π), and the noise added to it is not wrapped.
    """

    def step(x: Array) -> Array:
        matrix, moved = 0.02 * _lorenz_matrix(x), x
        for order in range(5, 0, -1):
            moved = x + (matrix * moved).sum(1) / order
        return moved

    def seen(x: Array) -> Array:
        radius = jnp.linalg.norm(x)
        return jnp.stack([radius, jnp.arccos(x[2] / radius), jnp.arctan2(x[1], x[0]) % (2 * np.pi)])

    prior = jf.Gaussian(np.ones(3), 0.0)
    return jf.Model(prior, jf.Discrete(step, variance), jf.Sensor(seen, variance))


def _tracked(level: int) -> list[str]:
    """The mean square error in dB, of the EKF, the default filter and the default smoother."""
    model, times = _spherical(10 ** (-level / 10)), 1.0 + np.arange(ROWS)
    keys = jax.random.split(jax.random.key(OPTIONS.seed), RUNS)
    xs, ys = jax.vmap(lambda key: jf.simulate(key, model, times, t0=0.0))(keys)
    cells = []
    for verb in (partial(jf.filter, method=jf.EKF()), jf.filter, jf.smooth):
        results = [verb(model, record, times, t0=0.0) for record in np.asarray(ys)]
        errors = np.stack([result.mean for result in results]) - xs
        flagged = sum(not result.ok for result in results)
        cells.append(f"{10 * np.log10(np.mean(errors**2)):.2f} ({flagged} flagged)")
    return cells


def run() -> None:
    """The default method beside the scores published for RTSNet and DAPPER."""
    rows = [[level, *theirs, *_tracked(level)] for level, theirs in RTSNET.items()]
    headings = "1/r² (dB)", "their EKF", "RTSNet", "our `EKF`", "default filter", "default smoother"
    twins = [
        ("Lorenz 63", "0.27, by 4,000 particles", _lorenz63()),
        ("Lorenz 96, 10 states", "0.28", _lorenz96(10, np.eye(10)[::2], 2.25)),
        ("Lorenz 96, 40 states", "0.18, by a square-root EnKF", _lorenz96(40)),
    ]
    scores = [[name, best, *_scores(twin, None)] for name, best, twin in twins]
    dapper = table(("set-up", "DAPPER's best", "default, on each record", "flagged"), scores)
    publish("published", f"{table(headings, rows)}\n\n{dapper}")


def ensembles() -> None:
    """`EnKF` on Lorenz's 1996 model, with forty states and with a thousand."""
    apart = np.abs((np.arange(1000)[:, None] - np.arange(1000) + 500) % 1000 - 500)
    rows = []
    for n, members, taper in [(40, 24, None), (1000, 40, np.exp(-(apart**2) / 72))]:
        method = jf.EnKF(members, jax.random.key(0), inflation=1.02, localisation=taper)
        rows.append([n, members, *_scores(_lorenz96(n), method)])
    publish("ensembles", table(("states", "members", "score on each record", "flagged"), rows))
