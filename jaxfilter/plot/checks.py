"""Pictures that tell whether a model fits its data."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.plot import common
from jaxfilter.prediction import diagnostics
from jaxfilter.prediction.prediction import Prediction
from jaxfilter.prediction.several import SensorPredictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LAGS = 20
Z = NormalDist().inv_cdf(0.975)
BAND_STYLE: Any = {"color": "0.5", "alpha": 0.2, "lw": 0}


def _in_band(ax: "Axes", x: np.ndarray, prediction: Prediction, colors: list[str]) -> None:
    """Channels have their own units, so several are each scaled by their own spread."""
    mean = prediction._layout.flatten(prediction.mean, "prediction")
    # A rotation is drawn as its difference from the predicted one.
    mean = np.where(prediction._layout.space.is_curved(mean.shape[1])[None], 0, mean)
    ends = np.asarray(prediction.quantile([0.05, 0.95]))
    m = mean.shape[1]
    for j, color in enumerate(colors):
        middle = np.unwrap(mean[:, j]) if j in prediction.angles else mean[:, j]
        band = (ends[:, :, j] - mean[:, j : j + 1]).T + middle[None]
        lines = np.stack([middle, middle + np.asarray(prediction.innovation)[:, j], *band])
        # A diffuse prior's first band would flatten all the rest.
        reach = 0.6 * np.nanmedian(band[1] - band[0])
        low, high = np.nanmin(lines[:2, 1:] if len(x) > 1 else lines), np.nanmax(lines[:2])
        low, high = np.fmin(low, lines[1, 0]) - reach, high + reach
        if m > 1:
            lines = np.clip((lines - low) / (high - low or 1), 0, 1) + j - 0.5
        elif high > low:
            ax.set_ylim(low, high)
        ax.fill_between(x, *lines[2:], color=color, alpha=0.25, lw=0, label=None if j else "90%")
        ax.plot(x, lines[0], color=color, lw=1, label=None if j else "predicted")
        ax.plot(x, lines[1], "k.", ms=2.5, label=None if j else "measured")
    if m > 1:
        ax.set_yticks(range(m))
    ax.set_ylabel("measurement" if m == 1 else "channel")


def residuals(prediction: Prediction, times: Any = None, *, ax: Any = None) -> np.ndarray:
    """Four pictures of a model's fit. Grey marks where 95% of a right model's values would lie.

    They are the measurements in their predicted band, the residuals over time, the residuals'
    autocorrelation, and their quantiles against a normal's. Each channel has a colour.

    Args:
        prediction: From `predict`.
        times: Numbers or dates; the step by default.
        ax: Four axes, or one to divide into four.

    Returns:
        The axes, as an array of shape (2, 2).
    """
    if not isinstance(prediction, Prediction):
        raise TypeError(
            f"`prediction` must be a Prediction, from `predict`, got {type(prediction).__name__}."
        )
    if isinstance(prediction, SensorPredictions):
        raise TypeError(
            f"`prediction` holds the sensors {list(prediction)}. Draw one, as prediction[name]."
        )
    values = np.asarray(prediction.residual, float)
    if values.ndim != 2:
        raise ValueError(
            f"`prediction` has residuals of shape {values.shape}. Give one record; pick one from a "
            "batch with jax.tree.map(lambda a: a[i], prediction)."
        )
    steps, m = values.shape
    common.read_times(times, steps)
    axes = common.panels(ax, 2, 2, (10, 6))
    (band, series), (correlation, quantiles) = axes
    colors, x = [f"C{j}" for j in range(m)], common.time_axis(band, times, steps)
    _in_band(band, x, prediction, colors)
    common.time_axis(series, times, steps)
    series.axhspan(-Z, Z, **BAND_STYLE)
    for j, (column, color) in enumerate(zip(values.T, colors, strict=True)):
        series.plot(x, column, ".", ms=3, color=color, label=f"channel {j}" if 1 < m < 9 else None)
        r, _ = diagnostics.autocorrelation(column, LAGS)
        correlation.bar(
            np.arange(1, len(r) + 1) + 0.7 * ((j + 0.5) / m - 0.5), r, 0.7 / m, color=color
        )
        ranked = np.sort(column[np.isfinite(column)])
        normal = [NormalDist().inv_cdf((k + 0.5) / len(ranked)) for k in range(len(ranked))]
        quantiles.plot(normal, ranked, ".", ms=3, color=color)
    flagged = x[np.asarray(prediction.status) != 0]
    if len(flagged):
        bottom: Any = {"color": "tab:red", "transform": series.get_xaxis_transform()}
        series.plot(flagged, np.full(len(flagged), 0.03), "|", label="flagged", **bottom)
    reach = Z / max(np.isfinite(values).sum(0).min(), 1) ** 0.5
    correlation.axhspan(-reach, reach, **BAND_STYLE)
    quantiles.axline((0, 0), slope=1, color="0.5", lw=1)
    series.set_ylabel("residual")
    correlation.set(xlabel="lag", ylabel="autocorrelation")
    correlation.locator_params("x", integer=True)
    quantiles.set(xlabel="normal quantile", ylabel="residual")
    for over_time in (band, series):
        over_time.margins(x=0)
        common.legend(over_time)
    return axes
