"""Consistency tests of a model: NIS, coverage, bias and whiteness, as a printed table."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

LEVEL = 0.9  # of the intervals whose coverage is checked
SIGNIFICANCE = 0.01  # the chance that a right model fails one test
LAGS = 10


def chi_squared_range(degrees: float, level: float) -> tuple[float, float]:
    """The central interval of χ² over its degrees of freedom, by Wilson and Hilferty's cube."""
    z, variance = NormalDist().inv_cdf(0.5 + level / 2), 2 / (9 * degrees)
    low, high = (max(1 - variance + side * z * variance**0.5, 0) ** 3 for side in (-1, 1))
    return low, high


def _chi_squared_tail(value: float, degrees: int) -> float:
    """P(χ² > value), by the finite series that whole degrees of freedom have."""
    half = max(value / 2, 1e-300)
    powers = np.arange(degrees / 2 - 1, -0.25, -1)
    terms = sum(math.exp(k * math.log(half) - half - math.lgamma(k + 1)) for k in powers)
    return min(terms + degrees % 2 * math.erfc(half**0.5), 1.0)


def autocorrelation(series: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At lags 1 to `lags` of the entries that are not missing, and its variance for white noise.

    Lags count measurements, so that a channel which is read every tenth row has them too.
    """
    values = series[np.isfinite(series)].astype(float)
    count, shifts = len(values), np.arange(1, min(lags, len(values) - 1) + 1)
    values -= values.sum() / max(count, 1)
    products = np.array([values[k:] @ values[:-k] for k in shifts])
    return products / (values @ values or 1), (count - shifts) / max(count * (count + 2), 1)


class TestResult(NamedTuple):
    """One line of the table, and the likely cause if the test failed."""

    name: str
    found: str
    expected: str
    failure: str


def _mean_nis(nis: np.ndarray, counted: np.ndarray, replicas: np.ndarray) -> TestResult:
    """The mean NIS, against a χ² with the variance that it has under the predicted laws."""
    rows = np.isfinite(nis)
    mean, channels = nis[rows].mean(), counted[rows].sum()
    variance = np.nanvar(replicas[:, rows].astype(float), 0, ddof=1).sum()
    right = channels / rows.sum()
    degrees = 2 * max(channels, 1) ** 2 / max(variance, 1e-12)
    low, high = (right * end for end in chi_squared_range(degrees, 1 - SIGNIFICANCE))
    failure = ""
    if mean > high:
        failure = (
            "the innovations are too large: a noise variance is too small, or there are outliers"
        )
    elif mean < low:
        failure = "the innovations are too small: a noise variance is too large"
    return TestResult("mean NIS", f"{mean:.3g}", f"{right:.3g} ({low:.3g} to {high:.3g})", failure)


def _coverage(residual: np.ndarray, drawn: np.ndarray) -> TestResult:
    """The share of residuals inside the central interval. For counts that is not quite `LEVEL`."""
    seen = np.isfinite(residual)
    inside = np.abs(residual) < NormalDist().inv_cdf(0.5 + LEVEL / 2)
    middles = [
        (np.searchsorted(column, column) + np.searchsorted(column, column, "right")) / 2
        for column in np.sort(drawn[:, seen], 0).T
    ]
    right = (np.abs(np.array(middles) / len(drawn) - 0.5) < LEVEL / 2).mean()
    share, count = inside.sum() / seen.sum(), float(seen.sum())
    # The channels of a row may miss together, which widens the range.
    together = ((inside.sum(1) - share * seen.sum(1)) ** 2).sum()
    count /= max(together / (count * share * (1 - share) or np.inf), 1)
    z = NormalDist().inv_cdf(1 - SIGNIFICANCE / 2)
    half_width = z * (right * (1 - right) / count) ** 0.5 + 0.5 / count
    low, high = max(right - half_width, 0), min(right + half_width, 1)
    failure = (
        ""
        if low <= share <= high
        else "the intervals are too " + ("narrow", "wide")[int(share > high)]
    )
    return TestResult(
        f"{LEVEL:.0%} coverage", f"{share:.1%}", f"{right:.1%} ({low:.1%} to {high:.1%})", failure
    )


def _bias(residual: np.ndarray) -> TestResult:
    """The mean residual of the channel where it is the most significant."""
    counts, m = np.maximum(np.isfinite(residual).sum(0), 1), residual.shape[1]
    means = np.nansum(residual, 0) / counts
    worst = int(np.argmax(np.abs(means) * counts**0.5))
    half_width = NormalDist().inv_cdf(1 - SIGNIFICANCE / (2 * m)) / counts[worst] ** 0.5
    where = f" of channel {worst}" if m > 1 else ""
    failure = f"the predictions{where} are biased" if abs(means[worst]) > half_width else ""
    return TestResult(
        "mean residual",
        f"{means[worst]:.2f}",
        f"0 ({-half_width:.2f} to {half_width:.2f})",
        failure,
    )


def _whiteness(residual: np.ndarray) -> TestResult:
    """Ljung and Box's test on each channel, with Bonferroni's correction for their number."""
    chances = []
    for series in residual.T:
        r, variances = autocorrelation(series, min(LAGS, np.isfinite(series).sum() // 5))
        chances.append(_chi_squared_tail((r**2 / variances).sum(), len(r)) if len(r) else 1.0)
    worst, p = int(np.argmin(chances)), min(min(chances) * len(chances), 1)
    where = f" of channel {worst}" if len(chances) > 1 else ""
    failure = f"the residuals{where} are correlated in time: check the dynamics and both noises"
    return TestResult(
        "whiteness, p", f"{p:.2g}", f"above {SIGNIFICANCE}", failure if p < SIGNIFICANCE else ""
    )


def text(nis: np.ndarray, residual: np.ndarray, drawn: np.ndarray, replicas: np.ndarray) -> str:
    """The check of one record, given rows drawn from its predicted laws and the NIS of those."""
    tests = [
        _mean_nis(nis, np.isfinite(residual) & (drawn != drawn[:1]).any(0), replicas),
        _coverage(residual, drawn),
        _bias(residual),
        _whiteness(residual),
    ]
    steps, m = residual.shape
    lines = [
        f"Prediction of {steps:,} row{'s' * (steps > 1)} of {m} channel{'s' * (m > 1)}, "
        f"{np.isfinite(nis).sum():,} measured",
        f"{'':14}{'found':>9}   a right model ({1 - SIGNIFICANCE:.0%} range)",
        *(f"{t.name:14}{t.found:>9}   {t.expected}{'   FAILS' * bool(t.failure)}" for t in tests),
    ]
    failures = [f"- {test.failure}" for test in tests if test.failure]
    closing = (
        ["The model does not fit:", *failures] if failures else ["The model passes these checks."]
    )
    return "\n".join(lines + closing)
