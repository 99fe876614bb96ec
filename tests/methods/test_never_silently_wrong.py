"""Random systems, records and grids: a run is accurate or it is flagged, and seldom both.

`scripts/campaigns.py flags` makes 1,000 draws, or as many as `--draws` says, and prints the counts.
"""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf

STEPS = 25
compiled = jax.jit(lambda model, ys, times, method: jf.filter(model, ys, times, method=method))


def between(rng, low, high):
    """Log-uniform between two powers of ten."""
    return 10 ** rng.uniform(low, high)


def draw_times(rng):
    gaps = rng.exponential(between(rng, -1.5, 0.3), STEPS)
    gaps *= rng.choice([0, 1e-3, 1, 20], STEPS, p=[0.05, 0.05, 0.87, 0.03])
    return np.cumsum(gaps).astype(np.float32).astype(float)


def spoil(rng, ys, deviation):
    ys = ys.copy()
    if rng.random() < 0.4:
        for k in rng.integers(STEPS, size=rng.integers(1, 4)):
            ys[k] += rng.choice([-1, 1]) * deviation * between(rng, 0.5, 1.6)
    ys[rng.random(ys.shape) < rng.choice([0, 0.1, 0.5])] = np.nan
    return ys.astype(np.float32).astype(float)


def draw_linear(rng, n):
    units, times = np.array([between(rng, -6, 6) for _ in range(n)]), draw_times(rng)
    F = rng.normal(size=(n, n)) * (1 - np.eye(n)) * between(rng, -2, 0)
    F -= np.eye(n) * (np.linalg.eigvals(F).real.max() + between(rng, -2, 0.5))
    S, B = rng.normal(size=(2, n, n))
    S *= between(rng, -1.5, 0.3) * (rng.random(n) < 0.85)[None]
    G, P = S @ S.T, (B @ B.T + 0.1 * np.eye(n)) * between(rng, -1, 1.5)
    H, R = rng.normal(size=(1, n)) / units[None], np.array([[between(rng, -2.5, 1)]])
    F, G, P = F * np.outer(units, 1 / units), *(C * np.outer(units, units) for C in (G, P))
    steps, mean = oracles.affine_steps(F, G, times), rng.normal(size=n) * units
    unit_steps = [
        (A * np.outer(1 / units, units), b, Q / np.outer(units, units)) for A, b, Q in steps
    ]
    scaled = mean / units, P / np.outer(units, units), unit_steps, H * units[None], R
    ys = spoil(rng, oracles.simulate_linear(rng, *scaled), np.sqrt(R[0, 0] + 0.1))
    model = jf.Model(jf.Gaussian(mean, P), jf.Affine(F, G), jf.Sensor(H, R))
    return model, ys, times, oracles.kalman(mean, P, steps, H, R, ys)


def log_cosh(unit, x):
    return jnp.logaddexp(x[0] / unit, -x[0] / unit)


def draw_benes(rng):
    unit, times = between(rng, -3, 3), draw_times(rng)
    m, P, R = rng.normal(), between(rng, -1, 0.7), between(rng, -2, 1.5)
    weights, means, _ = oracles.benes_prior(m, P)
    side = rng.choice(2, p=weights)
    noise = np.cumsum(rng.normal(0, np.sqrt(np.diff(times, prepend=times[0]))))
    xs = rng.normal(means[side], P**0.5) + (1 - 2 * side) * (times - times[0]) + noise
    ys = spoil(rng, rng.normal(xs, R**0.5)[:, None], np.sqrt(R + 0.1))
    reference = oracles.benes(m, P, times, R, ys)
    reference.mean, reference.cov = reference.mean * unit, reference.cov * unit**2
    dynamics = jf.Benes(jax.tree_util.Partial(log_cosh, unit), unit**2)
    prior = jf.Mixture(weights, means * unit, P * unit**2)
    return jf.Model(prior, dynamics, jf.Sensor(1 / unit, R)), ys, times, reference


def draw_grid(rng, model, reference, points, operator):
    """A grid that covers the posteriors, or that is too small, too coarse or off to one side."""
    mean, cov = jax.tree.map(np.asarray, model.prior.moments())
    means = np.vstack([mean, reference.mean])
    spreads = np.sqrt(np.vstack([np.diag(cov), np.diagonal(reference.cov, axis1=1, axis2=2)]))
    low, high = (means - 6.5 * spreads).min(0), (means + 6.5 * spreads).max(0)
    centre, half = (low + high) / 2, (high - low) / 2
    if rng.random() < 0.5:
        centre, half = centre + half * rng.normal(0, 0.3), half * between(rng, -0.6, 0.8)
    return jf.Grid(centre - half, centre + half, points, operator)


KINDS = {
    "linear 1-D, dense": (lambda rng: draw_linear(rng, 1), 256, "dense"),
    "Beneš, moving": (draw_benes, None, None),
    "linear 1-D, moving": (lambda rng: draw_linear(rng, 1), None, None),
    "Beneš, dense": (draw_benes, 256, "dense"),
    "linear 1-D, Fourier": (lambda rng: draw_linear(rng, 1), 256, "fourier"),
    "Beneš, Fourier": (draw_benes, 256, "fourier"),
    "linear 2-D, Fourier": (lambda rng: draw_linear(rng, 2), 96, "fourier"),
    "linear 2-D, moving": (lambda rng: draw_linear(rng, 2), 64, None),
    "linear 3-D, moving": (lambda rng: draw_linear(rng, 3), 20, None),
    "linear 2-D, coarse moving": (lambda rng: draw_linear(rng, 2), 16, None),
}


def one_run(kind, seed):
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    draw, points, operator = KINDS[kind]
    model, ys, times, reference = draw(rng)
    method = (
        draw_grid(rng, model, reference, points, operator) if operator else jf.MovingGrid(points)
    )
    result = compiled(model, ys, times, method)
    return np.nan_to_num(oracles.standard_errors(result, reference), nan=np.inf).max(), result


def tally(kinds, draws):
    counts, wrong = Counter(), []
    for kind in kinds:
        for seed in range(draws // len(kinds)):
            error, result = one_run(kind, seed)
            band = "within 1e-3" if error < 1e-3 else "within 0.1" if error <= 0.1 else "off"
            counts[band, "ok" if result.ok else "flagged"] += 1
            if band == "off" and result.ok:
                wrong.append((kind, seed, error))
    print(sorted(counts.items()))
    accurate = counts["within 1e-3", "ok"] + counts["within 1e-3", "flagged"]
    assert not wrong
    assert accurate > 0.3 * draws and counts["off", "flagged"] > 0
    assert counts["within 1e-3", "flagged"] < 0.05 * accurate


@pytest.mark.slow
def test_a_few_draws():
    tally(list(KINDS)[:2], 100)


@pytest.mark.scheduled
@pytest.mark.optimised
def test_many_draws(request, size):
    tally(KINDS, request.config.getoption("--draws") or size(200, 1000))
