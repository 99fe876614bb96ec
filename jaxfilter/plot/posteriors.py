"""Whole posteriors: a heat map over time, and the marginal of two components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxfilter.inference.results import Result
from jaxfilter.plot import common
from jaxfilter.plot.named import flattened
from jaxfilter.plot.series import flags
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.particles import ParticlePosterior
from jaxfilter.posteriors.wrapped import WrappedParticles

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

ROWS = 400  # of a heat map
PIXELS = 160  # along each side of a marginal
TAIL = 1e-3  # the mass that default limits may cut on each side
SHADE = "density / its peak"


def _posteriors(result: Result) -> Posterior:
    if result.posteriors is None:
        raise ValueError("`result` holds no posteriors. Filter with keep_posteriors=True.")
    return result.posteriors


def _between(stack: Posterior, tail: float) -> np.ndarray:
    return np.asarray(stack.quantile(np.array([tail, 1 - tail])), float)


def _limits(posterior: Posterior, truth: np.ndarray | None) -> np.ndarray:
    """A range for each component, of shape (n, 2), that holds every posterior and the truth."""
    values = _between(posterior, TAIL).reshape(-1, posterior.dim)
    if truth is not None:
        turned = np.isin(np.arange(posterior.dim), posterior.angles)[None]
        values = np.concatenate([values, np.where(turned, common.wrap_about(truth), truth)])
    values = np.ma.masked_invalid(values)
    low, high = values.min(0).filled(0), values.max(0).filled(0)
    margin = np.where(high > low, 0.08 * (high - low), 1.0)
    box = np.stack([low - margin, high + margin], 1)
    for a in posterior.angles:
        box[a] = (-np.pi, np.pi) if np.abs(box[a]).max() > np.pi else box[a]
    return box


def _line(path: np.ndarray, angles: Sequence[int], box: np.ndarray) -> np.ndarray:
    """The coordinates (2, T') of a path (T, 2), cut where its angles leave the turn of the box."""
    for a in angles:
        path = common.cut_at_jumps(path, a, box[a].mean())
    return path.T


def _shades(stack: Posterior, limits: np.ndarray, size: int) -> np.ndarray:
    """Each of a stack's densities in a box, as a share of its peak, of shape (T, size, ...)."""
    edges = [np.linspace(low, high, size + 1) for low, high in limits]
    shades = np.zeros((len(stack),) + (size,) * stack.dim)
    # Particles have no density, and one narrower than a pixel can fall between the centres.
    counted = np.full(len(stack), True)
    if not isinstance(stack, ParticlePosterior | WrappedParticles):
        centres = np.stack(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij"), -1)
        log_densities = np.asarray(stack.log_prob(centres[..., None, :]), float)
        shades = np.exp(np.moveaxis(log_densities, -1, 0))
        widths = np.diff(_between(stack, 0.16), axis=1)[:, 0]
        counted = (widths < (limits[:, 1] - limits[:, 0])[None] / size).any(1)
    for k in np.flatnonzero(counted):
        points, weights = np.array(stack[k].points), np.asarray(stack[k].weights)
        for a in stack.angles:
            points[:, a] = common.wrap_about(points[:, a], limits[a].mean())
        shades[k] = np.histogramdd(points, edges, weights=weights)[0]
    shades = np.nan_to_num(shades, posinf=0)
    peaks = shades.max(tuple(range(1, shades.ndim)), keepdims=True)
    return shades / np.where(peaks > 0, peaks, 1)


def _colours(color: Any) -> dict[str, Any]:
    """From clear to a colour, so that a map shows through. The root brings out minor modes."""
    from matplotlib import colors

    ends = [colors.to_rgba(color, 0.0), colors.to_rgba(color, 1.0)]
    shading = colors.LinearSegmentedColormap.from_list("posterior", ends)
    return {"cmap": shading, "norm": colors.PowerNorm(0.5, 0, 1)}


def density(
    result: Result,
    times: Any = None,
    *,
    truth: Any = None,
    axis: int | str = 0,
    limits: tuple[float, float] | None = None,
    color: Any = "tab:blue",
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """One component's posterior as a heat map over time, each step scaled to its own peak.

    Args:
        result: A result made with `keep_posteriors=True`. Its flagged steps are marked.
        times: Numbers or dates; the step by default.
        truth: The true states, of shape (T, n) or (T,), or like a named state.
        axis: The component to draw, by its index or its name, as in `track`.
        limits: The range of the component. By default it holds nearly all the mass.
        color: The colour of the peak.
        colorbar: Add a colour bar.
        ax: Where to draw.
    """
    result, truth, (axis,), (name,) = flattened(result, truth, axis, 1)
    steps, n = common.check_result(result)
    stack = _posteriors(result).marginal(axis)
    path = None if truth is None else common.read_truth(truth, steps, n)[:, [axis]]
    box = _limits(stack, path) if limits is None else np.array([limits], float)
    ax = common.axes_or_new(ax)
    x = common.time_axis(ax, times, steps)
    spread = x if x[-1] > x[0] else x[0] + np.linspace(-0.5, 0.5, steps + 1)
    columns = np.concatenate([spread[:1], (x[1:] + x[:-1]) / 2, spread[-1:]])
    rows, shades = np.linspace(box[0, 0], box[0, 1], ROWS + 1), _shades(stack, box, ROWS)
    mesh = ax.pcolormesh(columns, rows, shades.T, rasterized=True, **_colours(color))
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=SHADE, pad=0.02)
    if path is not None:
        line = _line(np.c_[x, path], [1] * len(stack.angles), box[[0, 0]])
        ax.plot(*line, "k--", linewidth=1, label="truth")
    ax.set(ylim=box[0], ylabel=ax.get_ylabel() or name)
    return flags(result, times, ax=ax)


def _image(ax: "Axes", shades: np.ndarray, box: np.ndarray, color: Any, names: list[str]) -> Any:
    extent = (box[0, 0], box[0, 1], box[1, 0], box[1, 1])
    style = {"origin": "lower", "extent": extent, "aspect": ax.get_aspect(), **_colours(color)}
    image = ax.imshow(shades.T, **style)
    ax.set(xlim=box[0], ylim=box[1])
    ax.set(xlabel=ax.get_xlabel() or names[0], ylabel=ax.get_ylabel() or names[1])
    return image


def marginal(
    result: Result | Posterior,
    step: int = -1,
    *,
    truth: Any = None,
    axes: Sequence[int | str] | str = (0, 1),
    limits: Any = None,
    color: Any = "tab:blue",
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """The joint posterior of two components at one step, clear where it has no mass.

    Args:
        result: A result made with `keep_posteriors=True`, or one `Posterior`.
        step: The step to draw.
        truth: The true states (T, n), drawn as a path up to the step, or one state (n,).
        axes: The horizontal and the vertical component, by index or name, or a part with two.
        limits: `((left, right), (bottom, top))`. By default they hold nearly all the mass.
        color: The colour of the peak.
        colorbar: Add a colour bar.
        ax: Where to draw, perhaps over a map.
    """
    result, truth, pair, names = flattened(result, truth, axes, 2)
    stack = result if isinstance(result, Posterior) else _posteriors(result)
    one, n = stack[step] if stack.batch_shape else stack, stack.dim
    path = None
    if truth is not None:
        states = np.atleast_2d(np.asarray(truth, float))
        path = common.read_truth(states, len(states), n)[: step % len(states) + 1, pair]
    joint = jax.tree.map(lambda leaf: leaf[None], one.marginal(pair))
    box = _limits(joint, None if path is None else path[-1:]) if limits is None else limits
    box = np.asarray(box, float)
    ax = common.axes_or_new(ax, (5.5, 4.5))
    image = _image(ax, _shades(joint, box, PIXELS)[0], box, color, names)
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label=SHADE)
    if path is not None:
        line = _line(path, joint.angles, box)
        ax.plot(*line, "k+--", linewidth=1, markersize=9, markevery=[-1], label="truth")
    common.legend(ax)
    return ax


def animate(
    result: Result,
    times: Any = None,
    *,
    truth: Any = None,
    axes: Sequence[int | str] | str = (0, 1),
    limits: Any = None,
    color: Any = "tab:blue",
    every: int = 1,
    interval: float = 100.0,
    ax: "Axes | None" = None,
) -> "FuncAnimation":
    """`marginal` at every step, as a matplotlib animation: use its `save` or `to_jshtml`.

    `every` is the number of steps between frames, and `interval` their milliseconds. The title
    gives the time, and says where a step is flagged. The other arguments are those of `marginal`.
    """
    from matplotlib.animation import FuncAnimation

    common.check_result(result)
    result, truth, pair, names = flattened(result, truth, axes, 2)
    steps, n = result.mean.shape
    stamps = common.read_times(times, steps)
    stack, status = _posteriors(result).marginal(pair), np.asarray(result.status)
    path = None if truth is None else common.read_truth(truth, steps, n)[:, pair]
    box = _limits(stack, path) if limits is None else np.asarray(limits, float)
    frames = np.arange(0, steps, every)
    shades, drawn = _shades(stack[frames], box, PIXELS), common.axes_or_new(ax, (5, 4.5))
    image = _image(drawn, shades[0], box, color, names)
    (line,) = drawn.plot([], [], "k+--", linewidth=1, markersize=9)

    def show(frame: int) -> list[Any]:
        k = frames[frame]
        image.set_data(shades[frame].T)
        if path is not None:
            line.set(data=_line(path[: k + 1], stack.angles, box), markevery=[-1])
        when = f"{stamps[k]:g}" if stamps.dtype.kind == "f" else str(stamps[k])
        drawn.set_title(
            f"{'step' if times is None else 'time'} {when}{', flagged' * bool(status[k])}"
        )
        return [image, line]

    figure: Any = drawn.get_figure(root=True)
    return FuncAnimation(figure, show, len(frames), interval=interval)
