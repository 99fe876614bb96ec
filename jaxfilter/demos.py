"""The demos of the command line. Their data ships with matplotlib or is simulated."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import ndimage, stats
from jax.tree_util import Partial

import jaxfilter as jf

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TERRAIN_STEPS = 60
BEACONS = np.array([[-4.0, 0.0], [7.0, -3.0], [5.0, 9.0]])  # metres east and north


def _sample_data(name: str, field: str) -> np.ndarray:
    from matplotlib.cbook import get_sample_data

    archive: Any = get_sample_data(name)
    with archive:
        return archive[field]


def daily_returns() -> tuple[np.ndarray, np.ndarray]:
    """The dates and the log returns in percent of Google's shares, from 2004 to 2008."""
    table = _sample_data("goog.npz", "price_data")
    return table["date"][1:], 100 * np.diff(np.log(table["adj_close"]))


def _return_log_prob(y: Array, x: Array) -> Array:
    return stats.norm.logpdf(y, 0, jnp.exp(x[0] / 2))


def _return_sample(key: Array, x: Array) -> Array:
    return jnp.exp(x[0] / 2) * jax.random.normal(key)


def volatility_model() -> jf.Model:
    """Returns N(0, exp x), whose log variance obeys dx = −0.05 (x − 1.2) dt + dW in days."""
    dynamics = jf.Affine(-0.05, diffusion=0.1, offset=0.05 * 1.2)
    return jf.Model(
        jf.Gaussian(1.2, 1.0), dynamics, jf.Likelihood(_return_log_prob, _return_sample)
    )


def elevation() -> np.ndarray:
    """Heights in metres around the Jacksboro fault, of shape (344, 403)."""
    return _sample_data("jacksboro_fault_dem.npz", "elevation").astype(float)


def _height(heights: Array, x: Array) -> Array:
    return ndimage.map_coordinates(heights, [x[1], x[0]], order=1, mode="nearest")


def terrain_model(start: Any = (120.0, 120.0), velocity: Any = (1.5, 1.0)) -> jf.Model:
    """An aircraft that measures the height of the ground, with the state (column, row) in pixels.

    The prior's deviation is 15 pixels, the process noise 0.5 pixels a step, and the noise of the
    altimeter 15 m.
    """
    altimeter = jf.Sensor(Partial(_height, elevation()), 15.0**2)
    return jf.Model(jf.Gaussian(start, 15.0**2), jf.Discrete(1.0, 0.5**2, velocity), altimeter)


def _beacon(t: Array, u: Array) -> Array:
    return u[2:]


def robot_model() -> jf.Model:
    """A robot with the state (x, y, heading) that measures its range to a beacon, to 0.4 m.

    The prior's deviation is 8 m, and its heading is uniform. A row of the inputs is the odometry
    (distance, turn), and then the beacon's position.
    """
    prior = jf.Gaussian([0.0, 0.0, 0.0], [8.0**2, 8.0**2, 100.0])
    wheels = jf.catalog.unicycle([0.08**2, 0.08**2, 0.03**2])
    return jf.Model(prior, wheels, jf.catalog.range_sensor(0.4**2, origin=_beacon), angles=2)


def robot_log() -> tuple[Array, Array, np.ndarray]:
    """The true states, the ranges and the inputs of a simulated drive of 60 steps.

    The robot hears one beacon for five steps, a second for ten, and then all three in turn.
    """
    heard = np.r_[np.full(5, 0), np.full(10, 1), (2 + np.arange(45)) % 3]
    turns = np.repeat([0.0, 0.16, 0.0, 0.2, 0.04], 12)
    inputs = np.c_[np.full(60, 0.4), turns, BEACONS[heard]]
    model = robot_model()
    placed = jf.Model(jf.Gaussian([0.0, 4.5, -1.2], 1e-6), model.dynamics, model.observation, 2)
    xs, ys = jf.simulate(jax.random.key(0), placed, np.arange(60), inputs=inputs)
    return xs, ys, inputs


def _timed(run: Callable[[], jf.Result]) -> jf.Result:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    print(result)
    print(f"log-likelihood  {result.log_likelihood:.3f}")
    print(f"device          {jax.devices()[0].device_kind} ({jax.default_backend()})")
    print(f"time            {seconds[1]:.3f} s, or {seconds[0]:.1f} s with compiling")
    return result


def volatility() -> "Figure":
    """Filter the volatility of real daily prices, and check the model against them."""
    from matplotlib.figure import Figure

    (dates, returns), model = daily_returns(), volatility_model()
    print(f"The volatility of {len(returns):,} daily returns of GOOG, {dates[0]} to {dates[-1]}")
    result = _timed(lambda: jf.filter(model, returns, dates, time_unit="D", keep_posteriors=True))
    mean, deviation = result.mean[-1, 0], result.cov[-1, 0, 0] ** 0.5
    print(f"last log variance {mean:.4f} ± {deviation:.4f}, or {np.exp(mean / 2):.1f}% a day")
    prediction = jf.predict(model, returns, dates, time_unit="D")
    print(f"\nDoes the model fit?\n{prediction}")
    figure = Figure(figsize=(10, 10), layout="constrained")
    filtered, checked = np.asarray(figure.subfigures(2))
    checked.suptitle("Does the model fit?")
    jf.plot.residuals(prediction, dates, ax=checked.subplots(2, 2))[0, 0].set_ylabel("return (%)")
    above, below = filtered.subplots(2, sharex=True, height_ratios=(1, 2))
    above.plot(dates, returns, color="0.25", linewidth=0.6)
    above.set(ylabel="return (%)", title="Daily returns of GOOG, and their filtered volatility")
    below.set_ylabel("log variance of the return")
    jf.plot.density(result, dates, ax=below)
    below.plot(dates, result.mean[:, 0], color="navy", linewidth=0.7, label="posterior mean")
    below.legend(loc="upper center")
    return figure


def draw_terrain(figure: "Figure", result: jf.Result, truth: Any, steps: tuple[int, ...]) -> None:
    """The posterior over the map at some steps, side by side."""
    truth, heights = np.asarray(truth), elevation()
    panels = figure.subplots(1, len(steps), squeeze=False)[0]
    for ax, k in zip(panels, steps, strict=True):
        ground = ax.imshow(heights, cmap="gray", origin="lower", vmin=0, vmax=heights.max())
        centre = (truth[k] + np.asarray(result.mean[k])) / 2
        box = np.stack([centre - 45, centre + 45], 1)
        ax.set(xlabel="column (pixels)", ylabel="row (pixels)", title=f"after measurement {k + 1}")
        jf.plot.marginal(result, k, truth=truth, limits=box, color="red", colorbar=False, ax=ax)
    figure.colorbar(ground, ax=panels, label="height (m)", shrink=0.8, pad=0.01)


def terrain() -> "Figure":
    """Navigate by altimeter over a real elevation map."""
    from matplotlib.figure import Figure

    model, method = terrain_model(), jf.MovingGrid(256)
    xs, ys = jf.simulate(jax.random.key(1), model, np.arange(TERRAIN_STEPS))
    print(f"Navigation by {len(ys)} altimeter measurements over the Jacksboro fault")
    result = _timed(lambda: jf.filter(model, ys, method=method, keep_posteriors=True))
    first, last = np.linalg.norm(result.mean - xs, axis=1)[[0, -1]]
    print(f"position error  {first:.1f} pixels at first, {last:.1f} at the end")
    figure = Figure(figsize=(14, 3.6), layout="constrained")
    figure.suptitle("Terrain navigation: the posterior (red) collapses from many modes to one")
    draw_terrain(figure, result, xs, (0, 3, 9, TERRAIN_STEPS - 1))
    return figure


def _draw_robot(ax: "Axes", result: jf.Result, truth: np.ndarray, inputs: Any, k: int) -> None:
    """The posterior of the position at step k, among the beacons that have been heard by then."""
    heard = np.unique(inputs[: k + 1, 2:], axis=0)
    ax.plot(*BEACONS.T, "^", color="0.6", markerfacecolor="none", markersize=9, label="beacon")
    ax.plot(*heard.T, "^", color="tab:green", markersize=9, label="beacon heard")
    ax.plot(*truth[: k + 1, :2].T, "k--", linewidth=1, label="truth")
    x, y, heading = truth[k]
    ahead = x + 2.5 * np.cos(heading), y + 2.5 * np.sin(heading)
    ax.annotate("", ahead, (x, y), arrowprops={"arrowstyle": "->", "shrinkA": 0})
    ax.set(xlabel="east (m)", ylabel="north (m)", title=f"after range {k + 1}", aspect="equal")
    jf.plot.marginal(result, k, limits=((-13, 12), (-11, 11)), color="red", colorbar=False, ax=ax)


def robot() -> "Figure":
    """Find a robot's position and heading from its odometry and its ranges to beacons."""
    from matplotlib.figure import Figure

    model, (xs, ys, inputs) = robot_model(), robot_log()
    print(f"A robot with unknown position and heading, from {len(ys)} simulated ranges")
    method = jf.GaussianSum(256)  # a ring with any heading needs more Gaussians than the default
    result = _timed(
        lambda: jf.filter(model, ys, inputs=inputs, method=method, keep_posteriors=True)
    )
    truth, steps = np.asarray(xs), (0, 5, 14, len(ys) - 1)
    errors = (np.asarray(result.mean) - truth)[[0, -1]]
    first, last = np.linalg.norm(errors[:, :2], axis=1)
    print(f"position error  {first:.1f} m at first, {last:.2f} at the end")
    print(f"heading error   {np.degrees(np.arccos(np.cos(errors[1, 2]))):.1f}° at the end")
    figure = Figure(figsize=(13, 6.2), layout="constrained")
    figure.suptitle("A robot finds itself from ranges: the posterior (red) starts as a ring")
    panels = figure.subplot_mosaic("abcd;hhhh", height_ratios=(3, 2))
    for name, k in zip("abcd", steps, strict=True):
        _draw_robot(panels[name], result, truth, inputs, k)
        panels[name].legend().set_visible(name == "d")
    below, count = panels["h"], np.arange(1, len(ys) + 1)
    below.set_ylabel("heading")
    jf.plot.density(result, count, truth=truth, axis=2, color="red", colorbar=False, ax=below)
    below.set_xlabel("ranges measured")
    below.set_yticks(np.pi * np.linspace(-1, 1, 5), ["west", "south", "east", "north", "west"])
    return figure
