"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

`animate` returns its animation. matplotlib is imported on first use.
"""

from jaxfilter.plot.checks import residuals
from jaxfilter.plot.posteriors import animate, density, marginal
from jaxfilter.plot.scores import report
from jaxfilter.plot.series import flags, history, regimes, track

__all__ = [
    "animate",
    "density",
    "flags",
    "history",
    "marginal",
    "regimes",
    "report",
    "residuals",
    "track",
]
