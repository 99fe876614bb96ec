"""Axes, times and arguments, as every picture needs them."""

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.inference.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (8, 3.5)) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def panels(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """A table of axes: those given, a division of the one given, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
    given = np.asarray(ax, object)
    if given.size == rows * columns:
        return given.reshape(rows, columns)
    if given.size != 1:
        raise ValueError(f"`ax` has {given.size} axes. Give one to divide, or {rows * columns}.")
    first = given.item()
    cells = first.get_subplotspec().subgridspec(rows, columns)
    first.set_subplotspec(cells[0])
    rest = [first.figure.add_subplot(cells[k]) for k in range(1, rows * columns)]
    return np.array([first, *rest], object).reshape(rows, columns)


def check_result(result: Result) -> tuple[int, int]:
    """The steps and the dimension of one result."""
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be a Result, got {type(result).__name__}.")
    shape = result.layout.flatten(result.mean, "result").shape
    if len(shape) != 2 or not shape[0]:
        raise ValueError(
            f"`result` has means of shape {shape}. Give one record with a step or "
            "more; pick one from a batch with jax.tree.map(lambda a: a[i], result)."
        )
    return shape


def read_times(times: Any, steps: int) -> np.ndarray:
    """Times that matplotlib can place: numbers, dates, or durations in seconds."""
    values = np.arange(steps) if times is None else np.asarray(times)
    if values.shape != (steps,):
        raise ValueError(f"`times` has shape {values.shape}. Make it ({steps},), like the result.")
    if isinstance(values[0], datetime.timedelta) or values.dtype.kind == "m":
        return values.astype("m8[ns]") / np.timedelta64(1, "s")
    return values


def time_axis(ax: "Axes", times: Any, steps: int) -> np.ndarray:
    """Label the horizontal axis, and return the times as its coordinates."""
    values = read_times(times, steps)
    dated = values.dtype.kind == "M" or isinstance(values[0], datetime.date)
    if not ax.get_xlabel():
        ax.set_xlabel("step" if times is None else "date" if dated else "time")
    if not dated:
        return values.astype(float)
    from matplotlib import dates

    zone = getattr(values[0], "tzinfo", None)
    ax.xaxis_date(zone)
    locator = dates.AutoDateLocator(zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    return dates.date2num(values)


def read_truth(truth: Any, steps: int, n: int) -> np.ndarray:
    """True states of shape (T, n). One column stands for whichever component is drawn."""
    values = np.asarray(truth, float)
    if values.shape not in ((steps,), (steps, n)):
        raise ValueError(f"`truth` has shape {values.shape}. Make it ({steps}, {n}).")
    return np.broadcast_to(values.reshape(steps, -1), (steps, n))


def wrap_about(angles: np.ndarray, middle: float = 0.0) -> np.ndarray:
    """The same angles, within π of `middle`."""
    return angles - 2 * np.pi * np.round((angles - middle) / (2 * np.pi))


def cut_at_jumps(rows: np.ndarray, column: int, middle: float = 0.0) -> np.ndarray:
    """The points (T, k) of a line, with the angles of one column put within π of `middle`.

    Where the short way to the next point crosses the end of the turn, the line runs to that end,
    breaks at a row of NaN, and goes on from the other end.
    """
    rows = np.array(rows, float)
    rows[:, column] = wrap_about(rows[:, column], middle)
    steps = np.diff(rows, axis=0)
    jumps = np.flatnonzero(np.abs(steps[:, column]) > np.pi)
    steps = steps[jumps]
    end = -np.pi * np.sign(steps[:, column])
    steps[:, column] += 2 * end
    run = np.where(steps[:, column] == 0, 1, steps[:, column])
    leave = rows[jumps] + steps * ((middle + end - rows[jumps, column]) / run)[:, None]
    enter = leave.copy()
    enter[:, column] = middle - end
    added = np.stack([leave, leave * np.nan, enter], 1).reshape(-1, rows.shape[1])
    return np.insert(rows, np.repeat(jumps + 1, 3), added, axis=0)


def legend(ax: "Axes") -> None:
    """A legend, if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best", fontsize="small", framealpha=0.85)
