"""How far the flags of GaussianSum can be trusted: random nonlinear models against particles.

    python scripts/nonlinear_campaign.py [--models 300] [--hard 50] [--seed 0]

Each model is filtered by the default method, and with a small budget. It is one of:

- smooth: curved dynamics and sensors;
- rough: a sensor with a dead zone, a kink, a step or a narrow peak;
- quiet: smooth, with almost no process noise;
- clutter: a Likelihood whose noise depends on the state, and of which a tenth is outliers;
- diffusion: an SDE whose noise depends on the state.

The hard kinds are those of `hard_models.py`.
"""

import argparse
import warnings
from functools import partial
from typing import Any, NamedTuple

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxfilter as jf

DIMENSIONS, STEPS, PARTICLES = (2, 3, 5, 8), 30, 100_000
KINDS = ("smooth", "rough", "smooth", "quiet", "rough", "clutter", "smooth", "diffusion")
SMOOTH, ROUGH = range(7), range(7, 11)  # among the shapes of a sensor
OUTLIERS, OUTLIER_SPREAD = 0.1, 10.0
SUBSTEPS = 16  # of the oracle's diffusion
METHODS = {"default": None, "8 components": jf.GaussianSum(8)}


class System(NamedTuple):
    """x⁺ = A x + C g(B x) + N(0, q²), and two channels y = Σ mix · shapes(H x) + N(0, r²)."""

    mean: Any
    spread: Any
    A: Any
    B: Any
    C: Any
    q: Any
    H: Any
    offsets: Any
    mix: Any
    r: Any


def f(system: System, x: Array) -> Array:
    a, b, c = system.B @ x
    return system.A @ x + system.C @ jnp.stack(
        [jnp.sin(a), jnp.tanh(b) * jnp.tanh(c), jnp.hypot(c, 0.5)]
    )


def h(system: System, x: Array) -> Array:
    a, b = system.H @ x + system.offsets
    shapes = [
        a,
        a**2 / 2,
        jnp.hypot(a, b),
        jnp.sin(2 * a) + 0.3 * a,
        a * b / 2,
        jnp.tanh(2 * a),
        a**3 / 6,
        2 * jnp.maximum(jnp.abs(a) - 1.5, 0),
        jnp.abs(a),
        2.0 * (a > 0),
        3 * jnp.exp(-8 * a**2) + 0.2 * a,
    ]
    return (system.mix * jnp.stack(shapes, 1)).sum(1)


def loudness(system: System, x: Array) -> Array:
    """The factor on a noise's deviation, where that depends on the state."""
    return 1 + 0.6 * jnp.tanh(system.B[0] @ x)


def log_prob(system: System, y: Array, x: Array) -> Array:
    """The likelihood of a model with clutter."""
    normal = jax.scipy.stats.norm.logpdf
    seen, y = ~jnp.isnan(y), jnp.nan_to_num(y)
    good = jnp.log(1 - OUTLIERS) + normal(y, h(system, x), system.r * loudness(system, x))
    either = jnp.logaddexp(good, jnp.log(OUTLIERS) + normal(y, 0, OUTLIER_SPREAD))
    return jnp.where(seen, either, 0).sum()


def drift(system: System, x: Array) -> Array:
    return f(system, x) - x


def diffusion(system: System, x: Array) -> Array:
    return jnp.diag((system.q * loudness(system, x)) ** 2)


def moved(kind: str, system: System, x: Array, normals: Any) -> Array:
    """States (n, N) one step later. `normals(k)` gives the noise of the kth substep."""
    each = lambda function, x: jax.vmap(partial(function, system), 1, -1)(x)  # noqa: E731
    if kind != "diffusion":
        return each(f, x) + system.q[:, None] * normals(0)

    def substep(k: Array, x: Array) -> Array:  # Heun's method for the drift
        kick = system.q[:, None] * each(loudness, x)[None] * normals(k) / SUBSTEPS**0.5
        slope = each(drift, x) / SUBSTEPS
        return x + kick + (slope + each(drift, x + slope + kick) / SUBSTEPS) / 2

    return lax.fori_loop(0, SUBSTEPS, substep, x)


def draw(rng: np.random.Generator, n: int, kind: str) -> tuple[System, np.ndarray]:
    """A system, from nearly linear to strongly bent and from noisy to nearly deterministic."""
    between = lambda low, high, *size: np.exp(rng.uniform(np.log(low), np.log(high), size or None))  # noqa: E731
    skew = rng.normal(size=(n, n)) * between(0.03, 0.5) / n**0.5
    turn = np.linalg.solve(np.eye(n) + skew - skew.T, np.eye(n) - skew + skew.T)
    C = rng.normal(size=(n, 3)) * between(0.03, 0.7) * (rng.random(3) < 0.6) * [1, 1, 0.2]
    system = System(
        mean=rng.normal(size=n),
        spread=between(0.3, 1.5) * np.ones(n),
        A=turn * (1 - between(0.02, 0.4)),
        B=rng.normal(size=(3, n)) / n**0.5,
        C=C,
        q=(0.01 if kind == "quiet" else between(0.03, 0.5)) * between(0.5, 1.5, n),
        H=rng.normal(size=(2, 2, n)) / n**0.5,
        offsets=rng.normal(size=(2, 2)),
        mix=np.eye(11)[[rng.choice(ROUGH if kind == "rough" else SMOOTH), rng.choice(SMOOTH)]],
        r=between(0.15, 1.0, 2),
    )
    system = jax.tree.map(np.float32, system)
    shapes = (n, 1), (STEPS, SUBSTEPS, n, 1), (STEPS, 2)
    ys = np.array(_record(kind, system, *(np.float32(rng.normal(size=shape)) for shape in shapes)))
    if kind == "clutter":
        ys = np.where(
            rng.random(ys.shape) < OUTLIERS, OUTLIER_SPREAD * rng.normal(size=ys.shape), ys
        )
    ys[:, 1] = np.where(rng.random() < 0.5, np.nan, ys[:, 1])
    return system, ys


@partial(jax.jit, static_argnums=0)
def _record(kind: str, system: System, start: Array, moves: Array, errors: Array) -> Array:
    def step(x: Array, noise: tuple[Array, Array]) -> tuple[Array, Array]:
        x = moved(kind, system, x, lambda k: noise[0][k])
        spread = system.r * (loudness(system, x[:, 0]) if kind == "clutter" else 1)
        return x, h(system, x[:, 0]) + spread * noise[1]

    return lax.scan(step, system.mean[:, None] + system.spread[:, None] * start, (moves, errors))[1]


@partial(jax.jit, static_argnums=0)
def _bootstrap(kind: str, system: System, ys: Array, normals: Array, key: Array) -> Any:
    """Means and variances by a plain particle filter, with noise cut from one long stream."""
    n = len(system.mean)

    def noise(key: Array) -> Array:
        starts = jax.random.randint(key, (n,), 0, len(normals) - PARTICLES)
        return jnp.stack([lax.dynamic_slice(normals, (start,), (PARTICLES,)) for start in starts])

    def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        y, (move, pick) = row[0], jax.random.split(row[1])
        x = moved(kind, system, x, lambda k: noise(jax.random.fold_in(move, k)))
        if kind == "clutter":
            weights = jax.nn.softmax(jax.vmap(partial(log_prob, system, y), 1)(x))
        else:
            misses = (y[:, None] - jax.vmap(partial(h, system), 1, 1)(x)) / system.r[:, None]
            weights = jax.nn.softmax(-0.5 * jnp.nansum(misses**2, 0))
        mean, running = x @ weights, jnp.cumsum(weights)
        ends = (running / running[-1] * PARTICLES + jax.random.uniform(pick)).astype(int)
        parents = jnp.cumsum(jnp.zeros(PARTICLES, int).at[ends].add(1, mode="drop"))
        return x[:, parents], (mean, (x - mean[:, None]) ** 2 @ weights)

    keys = jax.random.split(key, STEPS + 1)
    return lax.scan(
        step, system.mean[:, None] + system.spread[:, None] * noise(keys[0]), (ys, keys[1:])
    )[1]


def oracle(kind: str, system: System, ys: np.ndarray, normals: Array) -> Any:
    """Means, deviations and their RMS noise, from runs until that is 0.015 or there are eight."""
    runs: list[Any] = []
    while True:
        runs.append(_bootstrap(kind, system, ys, normals, jax.random.key(len(runs))))
        if len(runs) > 1:
            means, variances = np.array(runs, float).swapaxes(0, 1)
            variance = variances.mean(0) + means.var(0)
            noise = float(np.sqrt(np.mean(means.var(0, ddof=1) / variance) / len(runs)))
            if noise < 0.015 or len(runs) == 8:
                return means.mean(0), np.sqrt(variance), noise


def stated(kind: str, system: System) -> jf.Model:
    of = lambda function: jax.tree_util.Partial(function, system)  # noqa: E731
    return jf.Model(
        jf.Gaussian(system.mean, system.spread**2),
        jf.SDE(of(drift), of(diffusion))
        if kind == "diffusion"
        else jf.Discrete(of(f), system.q**2),
        jf.Likelihood(of(log_prob)) if kind == "clutter" else jf.Sensor(of(h), system.r**2),
    )


def run(model: jf.Model, ys: np.ndarray, method: Any, t0: float = 0.0) -> jf.Result:
    with warnings.catch_warnings(action="ignore", category=jf.AccuracyWarning):
        return jf.filter(model, ys, np.arange(1.0, STEPS + 1), t0=t0, method=method)


def cases(count: int, seed: int, dimensions: tuple[int, ...] = DIMENSIONS) -> Any:
    """Each model with its record, and the oracle's means and deviations.

    A case is left out if the oracle's own noise is over 0.05 deviations.
    """
    rng = np.random.default_rng(seed)
    normals = jnp.asarray(rng.normal(size=200 * PARTICLES), float)
    for k in range(count):
        kind, n = KINDS[k % len(KINDS)], dimensions[k * len(dimensions) // count]
        system, ys = draw(rng, min(n, 3) if kind == "diffusion" else n, kind)
        mean, sd, noise = oracle(kind, system, ys, normals)
        if noise <= 0.05:
            yield stated(kind, system), ys, mean, sd


def outcome(result: jf.Result, mean: np.ndarray, sd: np.ndarray) -> tuple[float, float, bool]:
    """The RMS error of the mean in deviations, the RMS of its estimate, and whether it is `ok`."""
    rms = lambda a: float(np.sqrt(np.mean(np.square(a))))  # noqa: E731
    return rms((np.asarray(result.mean) - mean) / sd), rms(result.error), bool(result.ok)


def report(name: str, outcomes: np.ndarray) -> str:
    """One row of the table, for outcomes of shape (models, 3)."""
    errors, estimates, ok = outcomes[:, 0], outcomes[:, 1], outcomes[:, 2] > 0
    good, bad, clear = errors <= 0.05, ~(errors <= 0.2), errors > 0.03
    ratios = np.quantile(estimates[clear] / errors[clear], [0.05, 0.5, 0.95]) if clear.any() else []
    cells = (
        name,
        good.sum(),
        (good & ~ok).sum(),
        bad.sum(),
        (bad & ok).sum(),
        ", ".join(f"{a:.2f}" for a in ratios),
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--hard", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    groups = {
        "": (cases(options.models, options.seed), 0.0),
        ", hard kinds": (hard_models.cases(options.hard, options.seed), 1.0),
    }
    print("| budget | within 0.05 | flagged | off by over 0.2 | unflagged | estimate ÷ error |")
    print("| --- " * 6 + "|")
    for group, (drawn, t0) in groups.items():
        outcomes = [
            [outcome(run(model, ys, method, t0), mean, sd) for method in METHODS.values()]
            for model, ys, mean, sd in drawn
        ]
        for k, name in enumerate(METHODS):
            print(report(name + group, np.array(outcomes)[:, k]), flush=True)


if __name__ == "__main__":
    main()
