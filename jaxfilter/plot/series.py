"""Lines over time or over steps."""

import itertools
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.core.status import Status
from jaxfilter.fitting.maximum_likelihood import Fit
from jaxfilter.inference.results import Result
from jaxfilter.plot import common
from jaxfilter.plot.named import flattened

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _around(x: np.ndarray, mean: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """The times, means and bands (T, L, 2) of an angle, cut where the mean jumps."""
    offsets = ends - mean[:, None, None]
    middles = offsets.mean(2, keepdims=True)
    offsets = np.clip(offsets + common.wrap_about(middles) - middles, -np.pi, np.pi)
    rows = common.cut_at_jumps(np.c_[x, mean, offsets.reshape(len(x), -1)], 1)
    return rows[:, 0], rows[:, 1], (rows[:, 1:2] + rows[:, 2:]).reshape(len(rows), *ends.shape[1:])


def track(
    result: Result,
    times: Any = None,
    *,
    truth: Any = None,
    axis: int | str = 0,
    levels: Any = (0.5, 0.95),
    label: str = "mean",
    color: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One component's mean over time, with credible bands and flagged steps.

    Args:
        result: From `filter`, `smooth` or `forecast`. The bands lie between quantiles if it kept
            its posteriors, and are those of a normal distribution otherwise.
        times: Numbers or dates; the step by default.
        truth: The true states, of shape (T, n) or (T,), or like a named state.
        axis: The component to draw, by its index or by a name such as "velocity[2]". The lines and
            bands of an angle wrap at ±π. A rotation is drawn by its rotation vector.
        levels: The probability of each band.
        label: The line's name in the legend.
        color: The colour of the line and the bands.
        ax: Where to draw.
    """
    result, truth, (axis,), (name,) = flattened(result, truth, axis, 1)
    steps, n = common.check_result(result)
    levels = np.sort(np.atleast_1d(np.asarray(levels, float)))
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"`levels` must lie between 0 and 1, got {levels}.")
    ax = common.axes_or_new(ax)
    ax.set_ylabel(ax.get_ylabel() or name)
    x, mean = common.time_axis(ax, times, steps), np.asarray(result.mean)[:, axis]
    q = 0.5 + np.outer(levels, [-0.5, 0.5])
    if result.posteriors is None or not len(levels):
        z = np.reshape([NormalDist().inv_cdf(p) for p in q.flat], q.shape)
        deviation = np.sqrt(np.maximum(np.asarray(result.cov)[:, axis, axis], 0))
        ends = mean[:, None, None] + deviation[:, None, None] * z[None]
    else:
        ends = np.asarray(result.posteriors.marginal(axis).quantile(q))[..., 0]
    real = None if truth is None else np.c_[x, common.read_truth(truth, steps, n)[:, axis]]
    turns = [0.0]
    if axis % n in result.angles:
        x, mean, ends = _around(x, mean, ends)
        real = None if real is None else common.cut_at_jumps(real, 1)
        if (np.abs(ends) > np.pi).any() or np.isnan(x).any():
            turns += [-2 * np.pi, 2 * np.pi]
            ax.set_ylim(-np.pi, np.pi)
    (line,) = ax.plot(x, mean, color=color, linewidth=1.3, label=label)
    for k, turn in itertools.product(range(len(levels)), turns):
        shown = " and ".join(f"{100 * p:g}%" for p in levels) if k == turn == 0 else None
        band = ends[:, k].T + turn
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.2, lw=0, label=shown)
    if real is not None:
        ax.plot(*real.T, "k--", lw=1, label="truth")
    ax.margins(x=0)
    return flags(result, times, ax=ax)


def regimes(
    result: Result,
    times: Any = None,
    *,
    truth: Any = None,
    labels: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The probability of each regime over time, stacked, with flagged steps.

    Args:
        result: From `filter`, `smooth` or `forecast` on a `Switching`.
        times: Numbers or dates; the step by default.
        truth: The true regimes, of shape (T,), drawn as a strip along the top.
        labels: The name of each regime in the legend.
        ax: Where to draw.
    """
    steps, _ = common.check_result(result)
    chances = np.asarray(result.regimes)
    count = chances.shape[1]
    names = [f"regime {k}" for k in range(count)] if labels is None else list(labels)
    if len(names) != count:
        raise ValueError(f"`labels` has {len(names)} names. Give one for each of {count} regimes.")
    if truth is not None and (
        np.shape(truth) != (steps,) or not np.isin(truth, range(count)).all()
    ):
        raise ValueError(f"`truth` must hold one regime below {count} for each of {steps} steps.")
    ax = common.axes_or_new(ax, (8, 2.5))
    x, colors = common.time_axis(ax, times, steps), [f"C{k}" for k in range(count)]
    # A regime acts over the interval that ends at its step.
    ax.stackplot(x, chances.T, labels=names, colors=colors, step="pre", alpha=0.7, lw=0)
    if truth is not None:
        strip = 0.06 * (np.asarray(truth)[None] == np.arange(count)[:, None])
        for color, height in zip(colors, strip, strict=True):
            ax.fill_between(x, 1.03, 1.03 + height, color=color, step="pre", lw=0)
        ax.set_yticks([0, 0.5, 1.06], ["0", "0.5", "truth"])
    ax.set(ylim=(0, 1 if truth is None else 1.09), ylabel=ax.get_ylabel() or "probability")
    ax.margins(x=0)
    return flags(result, times, ax=ax)


def flags(result: Result, times: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Mark the flagged steps along the bottom of the axes, in one row for each bit of `Status`."""
    steps, _ = common.check_result(result)
    ax = common.axes_or_new(ax, (8, 1.8))
    x, status = common.time_axis(ax, times, steps), np.asarray(result.status)
    colors = ("tab:red", "darkviolet", "saddlebrown", "deeppink")
    for row, bit in enumerate(bit for bit in Status if (status & int(bit)).any()):
        at = x[status & int(bit) != 0]
        style: Any = {"color": colors[row % len(colors)], "transform": ax.get_xaxis_transform()}
        ax.plot(at, np.full(len(at), 0.03 + 0.05 * row), "|", label=bit.name, **style)
    common.legend(ax)
    return ax


def history(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """The loss at each step of a `fit`."""
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` must be a Fit, got {type(fit).__name__}.")
    ax = common.axes_or_new(ax, (5.5, 3.5))
    ax.plot(fit.history, marker="." if len(fit.history) < 60 else "")
    ax.set(xlabel="step", ylabel="loss (−log-likelihood)")
    ax.locator_params("x", integer=True)
    return ax
