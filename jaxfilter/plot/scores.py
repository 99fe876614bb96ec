"""The picture of a Monte Carlo report."""

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.evaluation.report import Report, Score
from jaxfilter.model.layout import FLAT
from jaxfilter.plot import common
from jaxfilter.prediction.diagnostics import chi_squared_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = 3


def _lines(ax: "Axes", report: Report, series: Callable[[Score], Any]) -> tuple[np.ndarray, list]:
    """One line for each method, in the same style on every panel, and the times."""
    x = common.time_axis(ax, report.times, len(report.times))
    ax.margins(x=0)
    return x, [
        ax.plot(x, series(score), ("-", "--", "-.", ":")[k % 4])[0]
        for k, score in enumerate(report.values())
    ]


def _floor(ax: "Axes", x: np.ndarray, floor: Any, at: slice) -> list:
    return [] if floor is None else ax.plot(x, floor[:, at].sum(1) ** 0.5, "k", lw=1)


def _total(report: Report, floor: Any, part: str | None, at: slice, ax: "Axes") -> None:
    """The RMSE of the whole of a flat state, or of one part of a named one."""
    own = lambda score: score if part is None else score.parts[part]  # noqa: E731
    x, lines = _lines(ax, report, lambda score: own(score).rmse)
    lines += _floor(ax, x, floor, at)
    names = [_plain(f"{name} (MSE {own(score).mse:.3g})") for name, score in report.items()]
    ax.legend(lines, [*names, "bound"][: len(lines)], fontsize="small")
    label = f"RMSE over {report.runs:,} runs" if part is None else _plain(f"RMSE of {part}")
    ax.set(ylabel=label, ylim=(0, None))


def _plain(text: str) -> str:
    """A pair of dollar signs in a name would be read as mathematics."""
    return text.replace("$", r"\$")


def _state_rmse(score: Score) -> np.ndarray:
    """Of every component, (T, n)."""
    if score.state_rmse is None:
        return np.zeros((len(score.rmse), 0))
    return np.hstack([own.state_rmse for own in (score.parts or {"": score}).values()])


def _component(report: Report, floor: Any, a: int, label: str, ax: "Axes") -> None:
    x, _ = _lines(ax, report, lambda score: _state_rmse(score)[:, a])
    _floor(ax, x, floor, slice(a, a + 1))
    ax.set(ylabel=_plain(f"RMSE of {label}"), ylim=(0, None))


def _consistency(report: Report, name: str, degrees: Any, ax: "Axes") -> None:
    """A normalised square, and where its average over the runs lies if errors are normal."""
    x, lines = _lines(ax, report, lambda score: getattr(score, f"step_{name.lower()}"))
    ends = np.array(
        [np.multiply(d, chi_squared_range(d * report.runs, report.level)) for d in degrees]
    )
    ax.fill_between(x, *ends.T, color="0.5", alpha=0.25, lw=0, label=f"χ², {100 * report.level:g}%")
    # A filter that has lost its track would flatten the band.
    if max(np.fmax.reduce(line.get_ydata(), initial=0) for line in lines) > 10 * np.nanmax(degrees):
        ax.set_yscale("log")
    ax.set_ylabel(name)
    common.legend(ax)


def report(report: Report, *, ax: Any = None, bound: Any = None) -> "Axes":
    """The scores of `evaluate` over time: RMSE, NEES, NIS, and the RMSE of each state.

    A named state has one RMSE for each part in place of the total. NEES and NIS have the χ² band of
    probability `report.level`. A panel that no method fills is left out.

    Args:
        report: From `evaluate`.
        ax: Axes for the first panels, in the order above. One alone gets the RMSE. By default a
            new figure gets them all.
        bound: From `cramer_rao`, of shape (T, n, n). It is drawn under every RMSE.

    Returns:
        The axes of the RMSE. The others are in its `figure.axes`.
    """
    if not isinstance(report, Report):
        raise TypeError(f"`report` must be a Report, got {type(report).__name__}.")
    steps, scores = len(report.times), list(report.values())
    n = _state_rmse(scores[0]).shape[1]
    floor = None
    if bound is not None:
        size = n or np.shape(np.atleast_1d(bound))[-1]
        if np.shape(bound) != (steps, size, size):
            raise ValueError(
                f"`bound` has shape {np.shape(bound)}. Make it ({steps}, {size}, {size}), by "
                "`cramer_rao` at the report's times."
            )
        floor = np.diagonal(np.asarray(bound, float), axis1=1, axis2=2)
    spans: dict[str | None, slice] = {}
    for part, own in (scores[0].parts or {}).items():
        first = max((at.stop for at in spans.values()), default=0)
        spans[part] = slice(first, first + own.state_rmse.shape[1])
    spans = spans or {None: slice(0, n or None)}
    panels = [partial(_total, report, floor, part, at) for part, at in spans.items()]
    for name, degrees in (("NEES", np.full(steps, n)), ("NIS", report.channels)):
        if n and any(np.isfinite(getattr(s, f"step_{name.lower()}")).any() for s in scores):
            panels.append(partial(_consistency, report, name, degrees))
    labels = report.labels or FLAT.labels(n)
    for components in (range(n)[at] for at in spans.values()):
        if len(components) > 1:
            panels += [partial(_component, report, floor, a, labels[a]) for a in components]
    if ax is None:
        columns = 2 if len(panels) == 4 else min(len(panels), max(COLUMNS, isqrt(len(panels))))
        rows = -(-len(panels) // columns)
        ax = common.panels(None, rows, columns, (max(4 * columns, 8), 0.8 + 2.7 * rows)).ravel()
        for spare in ax[len(panels) :]:
            spare.remove()
    axes = np.ravel(ax)
    for draw, one in zip(panels, axes, strict=False):
        draw(one)
    return axes[0]
