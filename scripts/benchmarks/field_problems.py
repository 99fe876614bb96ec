"""Ten problems on which nonlinear filters are commonly tried, and records drawn from them.

Each is x' = f(x, t) + N(0, Q) and y = h(x, t) + N(0, R), with its prior at t = 0 and rows at
t = 1, 2, …. "After" marks a model whose form is the source's and whose numbers need not be.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

import jaxfilter as jf

Map = Callable[[Array, Any], Array]
COAST = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])  # of (x, vx, y, vy), over a unit of time


class Problem(NamedTuple):
    """A model in plain arrays and functions, which any filter can read."""

    mean: Any
    cov: Any
    f: Any  # a function, or a matrix
    Q: Any
    h: Map
    R: Any
    steps: int
    angles: tuple[int, ...] = ()  # the channels that wrap
    start: Any = None  # the true first state, if it is not drawn from the prior
    particles: int = 1_000_000  # in each run of the oracle
    others: tuple[tuple[Any, Any], ...] = ()  # the (f, Q) of further regimes
    transition: Any = ((1.0,),)  # between regimes, which start in their stationary law

    @property
    def times(self) -> np.ndarray:
        """The time of each row."""
        return 1.0 + np.arange(self.steps)

    @property
    def whitener(self) -> np.ndarray:
        """W with W R Wᵀ = I."""
        return np.linalg.inv(np.linalg.cholesky(self.R))

    def misfit(self, y: Array, x: Array, t: Array) -> Array:
        """The residual of a measurement, wrapped in its angles and whitened."""
        residual, wraps = y - self.h(x, t), np.isin(np.arange(len(self.R)), self.angles)
        if self.angles:
            residual -= wraps * 2 * np.pi * jnp.round(residual / (2 * np.pi))
        return self.whitener @ residual

    @property
    def motions(self) -> list[tuple[Map, np.ndarray]]:
        """For each regime, f as a function, and a factor L of full column rank with L Lᵀ = Q."""
        return [
            (f if callable(f) else lambda x, t, F=f: F @ x, factor(Q))
            for f, Q in ((self.f, self.Q), *self.others)
        ]

    @property
    def stationary(self) -> np.ndarray:
        """The chance of each regime at t = 0."""
        count = len(self.transition)
        return np.linalg.solve((np.eye(count) - self.transition + 1).T, np.ones(count))


def factor(cov: np.ndarray) -> np.ndarray:
    """L of shape (n, rank) with L Lᵀ = cov."""
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] * values[kept] ** 0.5


def model(problem: Problem, log_scales: Any = None) -> jf.Model:
    """A problem of one regime for jaxfilter, with Q and R times exp(`log_scales`)."""
    q, r = (1.0, 1.0) if log_scales is None else jnp.exp(log_scales)
    return jf.Model(
        jf.Gaussian(problem.mean, problem.cov),
        jf.Discrete(problem.f, q * problem.Q),
        jf.Sensor(problem.h, r * problem.R, angles=problem.angles),
    )


def record(problem: Problem, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """States and measurements, drawn in float64."""
    rng, motions = np.random.default_rng(seed), problem.motions

    def noise(root: np.ndarray) -> np.ndarray:
        return root @ rng.standard_normal(root.shape[1])

    x = problem.mean + noise(factor(problem.cov)) if problem.start is None else problem.start
    regime, rows = rng.choice(len(motions), p=problem.stationary), []
    with jax.enable_x64():
        steps, h = [(jax.jit(f), root) for f, root in motions], jax.jit(problem.h)
        for t in problem.times:
            regime = rng.choice(len(motions), p=problem.transition[regime])
            f, root = steps[regime]
            x = np.asarray(f(np.asarray(x), t)) + noise(root)
            rows.append((x, np.asarray(h(x, t)) + noise(factor(problem.R))))
    xs, ys = zip(*rows, strict=True)
    return np.stack(xs), np.stack(ys)


def independent(*deviations: float) -> np.ndarray:
    """The covariance of independent components."""
    return np.diag(np.asarray(deviations, float) ** 2)


def _acceleration(rate: float, gap: float = 1.0) -> np.ndarray:
    """What white acceleration adds to the covariance of (position, velocity)."""
    return rate * gap * np.array([[gap**2 / 3, gap / 2], [gap / 2, 1.0]])


def _runge_kutta(slope: Callable[..., list[Array]], gap: float, substeps: int) -> Map:
    """The classical fourth-order scheme, for a slope that takes the state's components."""
    dt = gap / substeps

    def f(x: Array, t: Any) -> Array:
        for _ in range(substeps):
            k = [jnp.stack(slope(*x))]
            for share in (0.5, 0.5, 1.0):
                k.append(jnp.stack(slope(*(x + share * dt * k[-1]))))
            x = x + dt / 6 * (k[0] + 2 * (k[1] + k[2]) + k[3])
        return x

    return f


@cache
def _elevations() -> np.ndarray:
    from matplotlib.cbook import get_sample_data

    return get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(np.float32)


def _ground(row: Array, column: Array) -> Array:
    """The height in metres on matplotlib's sample map of the Jacksboro fault, bilinear in cells."""
    heights = jnp.asarray(_elevations(), row.dtype)
    return jax.scipy.ndimage.map_coordinates(heights, [row, column], order=1, mode="nearest")


def growth() -> Problem:
    """The nonstationary growth model of Kitagawa (1987) and Gordon, Salmond and Smith (1993)."""
    return Problem(
        mean=np.zeros(1),
        cov=np.array([[5.0]]),
        f=lambda x, t: 0.5 * x + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t),
        Q=np.array([[10.0]]),
        h=lambda x, t: x**2 / 20,
        R=independent(1),
        steps=100,
    )


def pendulum() -> Problem:
    """A pendulum seen by its sideways position, after Särkkä (2013)."""
    return Problem(
        mean=np.array([1.5, 0.0]),
        cov=independent(0.3, 0.5),
        f=_runge_kutta(lambda angle, rate: [rate, -9.81 * jnp.sin(angle)], 0.05, 1),
        Q=_acceleration(0.1, 0.05),
        h=lambda x, t: jnp.sin(x[:1]),
        R=independent(0.3),
        steps=200,
        particles=400_000,
    )


def vanderpol() -> Problem:
    """Van der Pol's oscillator, seen by a square, so that two modes last for ever."""
    return Problem(
        mean=np.zeros(2),
        cov=independent(1, 1),
        f=_runge_kutta(lambda x, v: [v, (1 - x**2) * v - x], 0.2, 2),
        Q=independent(0.05, 0.1),
        h=lambda x, t: x[:1] ** 2,
        R=independent(0.7),
        steps=100,
        particles=500_000,
    )


def lorenz() -> Problem:
    """The system of Lorenz (1963), seen by its first state."""

    def slope(x: Array, y: Array, z: Array) -> list[Array]:
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    return Problem(
        mean=np.array([1.5, -1.5, 25.5]),
        cov=2 * np.eye(3),
        f=_runge_kutta(slope, 0.15, 3),
        Q=0.2 * np.eye(3),
        h=lambda x, t: x[:1],
        R=independent(3),
        steps=100,
        particles=400_000,
    )


def robot() -> Problem:
    """A robot (x, y, heading) on a circle, with the range to two beacons by turns of ten steps."""

    def drive(x: Array, t: Any) -> Array:
        return jnp.stack([x[0] + 0.5 * jnp.cos(x[2]), x[1] + 0.5 * jnp.sin(x[2]), x[2] + 0.08])

    def distance(x: Array, t: Any) -> Array:
        beacon = jnp.where(t % 20 < 10, jnp.array([0.0, 12.0]), jnp.array([12.0, -4.0]))
        return jnp.linalg.norm(x[:2] - beacon, keepdims=True)

    return Problem(
        mean=np.zeros(3),
        cov=independent(2, 2, 0.7),
        f=drive,
        Q=independent(0.05, 0.05, 0.03),
        h=distance,
        R=independent(0.4),
        steps=100,
    )


def bearings() -> Problem:
    """The target of Gordon, Salmond and Smith (1993), which passes close by a fixed observer."""
    kick = 0.001 * np.kron(np.eye(2), [[0.5], [1.0]])
    return Problem(
        mean=np.array([0.0, 0.0, 0.4, -0.05]),
        cov=independent(0.5, 0.005, 0.3, 0.01),
        f=COAST,
        Q=kick @ kick.T,
        h=lambda x, t: jnp.arctan2(x[2:3], x[:1]),
        R=independent(0.005),
        steps=24,
        angles=(0,),
        start=np.array([-0.05, 0.001, 0.7, -0.055]),
        particles=6_000_000,
    )


def passive() -> Problem:
    """Bearings from a ship that turns at minute 15, after Ristic, Arulampalam and Gordon (2004)."""

    def bearing(x: Array, t: Any) -> Array:
        before, after = jnp.minimum(t, 15), jnp.maximum(t - 15, 0)
        east, north = 0.1 * before + 0.053 * after, -0.118 * before + 0.145 * after
        return jnp.arctan2(x[:1] - east, x[2:3] - north)

    return Problem(
        mean=np.array([6.0, -0.05, 1.0, 0.0]),
        cov=independent(2, 0.1, 0.5, 0.1),
        f=COAST,
        Q=block_diag(_acceleration(4e-6), _acceleration(4e-6)),
        h=bearing,
        R=independent(0.02),
        steps=30,
        angles=(0,),
        start=np.array([4.93, -0.079, 0.87, -0.094]),
        particles=3_000_000,
    )


def terrain() -> Problem:
    """An aircraft that finds itself by the height of the ground, after Bergman (1999)."""
    return Problem(
        mean=np.array([250.0, -2.5, 110.0, 2.0]),
        cov=independent(8, 0.3, 8, 0.3),
        f=COAST,
        Q=block_diag(_acceleration(0.004), _acceleration(0.004)),
        h=lambda x, t: _ground(x[0], x[2])[None],
        R=independent(15),
        steps=50,
    )


def turn() -> Problem:
    """A turn at an unknown rate, seen by radar, after Arasaratnam and Haykin (2009)."""

    def arc(state: Array, t: Any) -> Array:
        x, vx, y, vy, rate = state
        # sin ω / ω and (1 − cos ω) / ω, in forms that hold at ω = 0.
        along, across = jnp.sinc(rate / np.pi), 0.5 * rate * jnp.sinc(0.5 * rate / np.pi) ** 2
        cos, sin = jnp.cos(rate), jnp.sin(rate)
        x, y = x + along * vx - across * vy, y + across * vx + along * vy
        return jnp.stack([x, cos * vx - sin * vy, y, sin * vx + cos * vy, rate])

    return Problem(
        mean=np.array([1000.0, 300.0, 1000.0, 0.0, -np.pi / 60]),
        cov=np.diag([100.0, 10.0, 100.0, 10.0, 1e-4]),
        f=arc,
        Q=block_diag(_acceleration(0.1), _acceleration(0.1), 1.75e-4),
        h=lambda x, t: jnp.stack([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])]),
        R=np.diag([100.0, 1e-5]),
        steps=50,
        angles=(1,),
    )


def inertial() -> Problem:
    """Terrain-aided inertial navigation, after Schön, Gustafsson and Nordlund (2005).

    Each axis has a position, a velocity and an accelerometer's bias. The altimeter has a bias
    that drifts.
    """
    axis = np.array([[1.0, 1.0, 0.5], [0.0, 1.0, 1.0], [0.0, 0.0, 0.98]])
    noise = block_diag(_acceleration(0.002), 1e-6)
    return Problem(
        mean=np.array([250.0, -2.5, 0.0, 110.0, 2.0, 0.0, 0.0, 0.0]),
        cov=independent(6, 0.2, 0.005, 6, 0.2, 0.005, 10, 0.1),
        f=block_diag(axis, axis, [[1.0, 1.0], [0.0, 0.95]]),
        Q=block_diag(noise, noise, independent(0.2, 0.02)),
        h=lambda x, t: (_ground(x[0], x[3]) + x[6])[None],
        R=independent(15),
        steps=50,
    )


_ALL = growth, pendulum, vanderpol, lorenz, robot, bearings, passive, terrain, turn, inertial
PROBLEMS = {build.__name__: build for build in _ALL}
