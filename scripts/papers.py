"""The papers' experiments, for reproduce.py and the tests. The references use NumPy and SciPy."""

from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
from scipy import stats
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm

import jaxfilter as jf
from jaxfilter import catalog

STEP_TIMES = np.arange(1, 1001) / 100
STEP_COUNTS = np.array([8, 16, 32, 64])
SOLVERS = ("Direct", "split", "yau-yau")


def benes_example(number: int, paths: int) -> SimpleNamespace:
    """The kernel of an example at t = 2, against paths by Heun's method."""
    drifts = [(lambda x: -0.5 * x, 10), (lambda x: 1.2 - 0.2 * x, 20), (np.tanh, 1)]
    (drift, noise), (dynamics, start) = drifts[number - 1], catalog.benes_example(number)
    rng, x, h = np.random.default_rng(number), np.full(paths, start), 0.02
    for _ in range(100):
        kick = rng.normal(size=paths) * np.sqrt(noise * h)
        x += h / 2 * (drift(x) + drift(x + h * drift(x) + kick)) + kick
    line = np.linspace(-20, 70, 9001)
    density = np.exp(jf.transition_log_prob(dynamics, line, start, 2.0))
    distance = stats.kstest(x, lambda x: np.interp(x, line + 0.005, density.cumsum() / 100))[0]
    return SimpleNamespace(samples=x, line=line, density=density, distance=distance)


def bearings_only(runs: int, four_quadrant: bool) -> SimpleNamespace:
    """The sparse filter on the paper's grid, for true states that start from the prior."""
    model, times = catalog.bearings_only(four_quadrant=four_quadrant), np.arange(1, 121) / 2
    grid = jf.Grid([-25, -25], [25, 25], 51, operator="sparse", threshold=10.0)
    keys = jax.random.split(jax.random.key(0), runs)
    states, ys = jax.vmap(lambda key: jf.simulate(key, model, times, t0=0.0))(keys)
    result = jax.jit(jax.vmap(lambda y: jf.filter(model, y, times, t0=0.0, method=grid)))(ys)
    return SimpleNamespace(
        times=times,
        states=np.asarray(states),
        mean=np.asarray(result.mean),
        spread=np.sqrt(np.einsum("rtii->rti", result.cov)),
        rmse=np.sqrt(np.mean(np.square(result.mean - states), 0)),
        sparsity=float(grid.sparsity(model, 0.5)),
        outside=(np.abs(states) > 25).any((1, 2)),
        left=(np.asarray(result.status) & jf.Status.LEFT_GRID).any(1),
    )


@cache
def _example_79(name: str) -> jax.stages.Wrapped:
    method = jf.EKF() if name == "EKF" else jf.Grid(-40, 40, 801)

    def means(mean: jax.Array, cov: jax.Array, ys: jax.Array) -> jax.Array:
        model = catalog.chen_luo_yau(mean, cov)
        return jf.filter(model, ys, STEP_TIMES, t0=0.0, method=method).mean[:, 0]

    return jax.jit(jax.vmap(means, (0, None, 0)))


def paths_79(runs: int) -> tuple[np.ndarray, np.ndarray]:
    """States (runs, steps) and increments (runs, steps, 2), by Euler–Maruyama as in the paper."""
    rng, x, states, ys = np.random.default_rng(0), np.full(runs, 0.1), [], []
    for t in STEP_TIMES - 0.01:
        ys.append(0.01 * x * np.array([np.sin(x), np.cos(x)]) + 0.1 * rng.normal(size=(2, runs)))
        x = x + 0.01 * t / 40 * x + 0.1 * rng.normal(size=runs)
        states.append(x)
    return np.transpose(states), np.transpose(ys, (2, 0, 1))


def chen_luo_yau(cov: float, runs: int, name: str) -> np.ndarray:
    """Squared errors (runs, steps) of "Grid" or "EKF".

    As in the paper, the prior is centred on the true start, and the EKF's mean is drawn from it.
    """
    states, ys = paths_79(runs)
    guesses = np.random.default_rng(1).normal(0.1, np.sqrt(cov) * (name == "EKF"), runs)
    return (np.asarray(_example_79(name)(guesses, float(cov), ys)) - states) ** 2


def fourier_example(n: int) -> SimpleNamespace:
    """The triangular prior under an affine drift, by the Fourier operator and by quadrature."""
    F = np.array([[0.5]] if n == 1 else [[-0.5, 2.0], [0.0, -1.0]])
    offset, t = np.full(n, 0.3), 0.25
    model = jf.Model(catalog.triangular([0] * n, 1), jf.Affine(F, 1.0, offset), jf.Sensor(1.0, 1.0))
    grid = jf.Grid([-3] * n, [5] * n, 513 if n == 1 else 257, operator="fourier")
    blind = np.full((1, n), np.nan)
    result = jf.filter(model, blind, [t], t0=0.0, method=grid, keep_posteriors=True)
    b = quad_vec(lambda s: expm(F * s) @ offset, 0, t)[0]
    Q = quad_vec(lambda s: expm(F * s) @ expm(F * s).T, 0, t)[0]
    points = _product(np.linspace(-2, 3.5, 353 if n == 1 else 45), n)
    half, rule = np.polynomial.legendre.leggauss(8)  # on each side of the triangle
    nodes = np.concatenate([1 + half, 3 + half]) / 4
    shares = _product(np.tile(rule, 2) * np.minimum(nodes, 1 - nodes), n).prod(1)
    centres = _product(nodes, n) @ expm(F * t).T + b
    exact = stats.multivariate_normal.pdf(points[:, None] - centres, np.zeros(n), Q) @ shares
    density = np.exp(result.posteriors[0].log_prob(points))
    error = np.abs(density - exact).max() / exact.max()
    return SimpleNamespace(points=points, density=density, exact=exact, error=error)


def _product(axis: np.ndarray, n: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[axis] * n), -1).reshape(-1, n)


# Yau and Yau's scalar system: the drift is D x + D1, and h is C x + C1.
D, D1, C, C1 = -0.4, 0.3, 1.5, 0.2


def _observed(t: np.ndarray) -> np.ndarray:
    return np.sin(3 * t) + t


@cache
def yau_yau_density() -> tuple[np.ndarray, np.ndarray, float]:
    """Points, the posterior at t = 1 and its log mass, by Yau and Yau's equations (13) to (18)."""
    e = -D - np.hypot(C, D)  # (13)

    def statistics(t: float, values: np.ndarray) -> list[float]:
        (a, b, _), y = values, _observed(t)
        return [
            -D * a + C**2 * b + y * D * C - D1 * e + C1 * C,  # (16)
            a - C * y + D * b,  # (18)
            y * C * (D * b + D1)
            - D1 * a
            + (a**2 + (C * b + C1) ** 2 - (y * C) ** 2 - e) / 2,  # (17)
        ]

    a, b, c = solve_ivp(statistics, (0, 1), [0, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    # (14) is the Fokker–Planck equation of a linear drift, here from a triangle on [−1, 2].
    rate, starts, line = D + e, np.linspace(-1, 2, 3001), np.linspace(-6, 6, 601)
    first = np.exp(e * starts**2 / 2) * stats.triang.pdf(starts, 0.5, -1, 3) * 1e-3
    centres = np.exp(rate) * starts + D1 * np.expm1(rate) / rate
    x = line - b
    solved = stats.norm.pdf(x[:, None], centres, np.sqrt(np.expm1(2 * rate) / (2 * rate))) @ first
    robust = solved * np.exp(-(e * x**2 / 2 + a * x + c))  # (15)
    density = robust * np.exp((C * line + C1) * _observed(1.0))
    mass = density.sum() * 0.02
    return line, density / mass, np.log(mass)


def yau_yau_errors(name: str) -> np.ndarray:
    """For each of STEP_COUNTS, a solver's L¹ error in the density and its error in the log mass."""
    line, density, log_mass = yau_yau_density()
    scheme = "split" if name == "Direct" else name
    method = jf.Direct() if name == "Direct" else jf.Grid(-6, 6, 601)
    errors = []
    with jax.enable_x64():
        observation = jf.Increments(lambda x: C * x + C1, 1.0, scheme)
        model = jf.Model(catalog.triangular(-1, 2), jf.Affine(D, 1.0, D1), observation)
        for count in STEP_COUNTS:
            times = np.arange(count + 1) / count
            ys = np.diff(_observed(times))
            # Empty intervals give the records one length, and so one compiled program.
            padded = np.pad(ys, (0, STEP_COUNTS[-1] - count), constant_values=np.nan)
            ends = np.pad(times[1:], (0, STEP_COUNTS[-1] - count), mode="edge")
            result = jf.filter(model, padded, ends, t0=0.0, method=method, keep_posteriors=True)
            distance = np.abs(np.exp(result.posteriors[-1].log_prob(line)) - density).sum() * 0.02
            # The DMZ equation measures likelihood against that of noise alone.
            ratio = result.log_likelihood - stats.norm.logpdf(ys, 0, count**-0.5).sum()
            errors.append([distance, abs(float(ratio) - log_mass)])
    return np.array(errors)
