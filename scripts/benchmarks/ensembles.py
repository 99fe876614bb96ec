"""`EnKF` on Lorenz's 1996 model, in the set-up of DAPPER (Raanes and others, 2024)."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks.problems import publish
from benchmarks.timing import table

STEPS, BURN_IN, GAP = 1280, 400, 0.05


def _step(x: Array) -> Array:
    """One step of fourth-order Runge–Kutta."""

    def change(x: Array) -> Array:
        return GAP * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)

    first = change(x)
    second = change(x + first / 2)
    third = change(x + second / 2)
    return x + (first + 2 * second + 2 * third + change(x + third)) / 6


def _score(n: int, members: int, taper: Any, seed: int) -> tuple[float, bool, float]:
    """The mean over time of the RMS error, whether the result is `ok`, and its seconds."""
    model = jf.Model(jf.Gaussian(np.eye(n)[0], 0.001), jf.Discrete(_step, 0), jf.Sensor(1.0, 1.0))
    truth, ensemble = jax.random.split(jax.random.key(seed))
    xs, ys = jf.simulate(truth, model, 1 + np.arange(STEPS), t0=0)
    method = jf.EnKF(members, ensemble, inflation=1.02, localisation=taper)
    began = time.perf_counter()
    result = jf.filter(model, ys, 1 + np.arange(STEPS), t0=0, method=method)
    errors = np.sqrt(np.mean(np.square(result.mean - xs), 1))
    return errors[BURN_IN:].mean().item(), bool(result.ok), time.perf_counter() - began


def run() -> None:
    """Forty states on three records, and a thousand on one."""
    apart = np.abs((np.arange(1000)[:, None] - np.arange(1000) + 500) % 1000 - 500)
    rows = []
    for n, members, taper, seeds in [(40, 24, None, 3), (1000, 40, np.exp(-(apart**2) / 72), 1)]:
        scores, oks, seconds = np.transpose([_score(n, members, taper, k) for k in range(seeds)])
        figures = f"{scores.mean():.3f}", f"{oks.sum():.0f} of {seeds}", f"{np.median(seconds):.1f}"
        rows.append([str(n), str(members), *figures])
    publish("ensembles", table(("states", "members", "score", "ok", "seconds"), rows))
