"""The flags that a running filter can set, and what to do about each."""

import enum
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.pytree import is_traced


class Status(enum.IntFlag):
    """The bits of `Result.status`. Test one with `result.status & Status.LEFT_GRID`.

    Attributes:
        OK: No bit is set.
        LEFT_GRID: Probability mass left the grid or reached its edge.
        UNRESOLVED: The density has detail finer than the points that carry it.
        OUT_OF_REACH: The measurement lies where the prediction is not known accurately.
        OUT_OF_CLASS: The model is outside the class that the method solves.
        INVALID_INPUT: A traced value is invalid, or a measurement is infinite.
        NOT_FINITE: A function of the model gave NaN, or a value overflowed.
        PRECISION: Rounding has moved the answer, as a value is too large against its spread.
        LONG_STEP: A time step is too long for the substeps that cover it.
        TRUNCATED: The sparse operator's threshold dropped too much mass.
        DEGENERATE: Too few particles carry weight.
        INACCURATE: The estimated error, `Result.error`, is over 0.1 posterior deviations.
        INCONSISTENT: A run of innovations is far beyond its own variance.
        NO_GRADIENT: A derivative is being taken across a jump in the model, and is NaN.
    """

    OK = 0
    LEFT_GRID = 1
    UNRESOLVED = 2
    OUT_OF_REACH = 4
    OUT_OF_CLASS = 8
    INVALID_INPUT = 16
    NOT_FINITE = 32
    PRECISION = 64
    LONG_STEP = 128
    TRUNCATED = 256
    DEGENERATE = 512
    INACCURATE = 1024
    INCONSISTENT = 2048
    NO_GRADIENT = 4096


class AccuracyWarning(UserWarning):
    """A result has a bit of `Status` set, so it may be inaccurate."""


# No method is named, since a flag does not know which others take the model.
ADVICE = {
    Status.LEFT_GRID: "mass left the grid or reached its edge. Widen `lower` and `upper`; on a "
    "grid that moves, raise `points`.",
    Status.UNRESOLVED: "the density is finer than the points that carry it. Raise `points`, or "
    "narrow a fixed grid's bounds.",
    Status.OUT_OF_REACH: "the measurement is beyond the reach of the prediction. Check it for an "
    "outlier and set it to NaN, or use a heavier-tailed Likelihood or more process noise. If a run "
    "of rows favours a far state, use a fixed grid that covers it. Under Clutter, NaN is an empty "
    "scan, which needs a `detection` below 1: mark a scan that was not made with Clutter.missing.",
    Status.OUT_OF_CLASS: "the model is outside the method's class. Give a potential that is not "
    "of Beneš type to Yau(..., substeps=k). For a nonlinear `h` or `transition` leave "
    "`method` out.",
    Status.INVALID_INPUT: "an input is invalid. Check that covariances are symmetric and "
    "positive, that times don't run backwards, that no measurement is infinite, and that the "
    "returns of a Clutter lie in its box and fit in its `slots`.",
    Status.NOT_FINITE: "a function of the model gave NaN, or a value overflowed. Make it finite "
    "wherever the state may be; write log cosh x as logaddexp(x, -x).",
    Status.PRECISION: "the state, a measurement, a time or a term in a function of the model is "
    "too large, against its spread, for the floating-point type. Subtract a reference point from "
    "the state and the data, or enable float64. If a function reads a large time, such as Unix "
    "time, count `times` from the record's start, or give dates and a `time_unit`.",
    Status.LONG_STEP: "a time step is too long for its substeps. Raise `substeps`, or add rows "
    "of NaN at times in between.",
    Status.TRUNCATED: "the sparse operator dropped too much mass. Raise `threshold`.",
    Status.DEGENERATE: "too few distinct particles carry weight. Raise `count`, or with little "
    "process noise, set `jitter`.",
    Status.INACCURATE: "the estimated error is over 0.1 deviations. Raise `components`. Under a "
    "single Gaussian, a Likelihood has no smooth peak: leave `method` out.",
    Status.INCONSISTENT: "a run of innovations is far beyond its own variance, so the filter has "
    "lost track or the model is wrong. Check its constants, its noise covariances and the timing "
    "of its inputs. If they are right, carry more of the posterior: raise `components`, raise an "
    "ensemble's `members` or `inflation`, or in place of a single Gaussian leave `method` out.",
    Status.NO_GRADIENT: "a parameter moves a jump in the model, as in an integer draw or a sensor "
    "that rounds, so its gradient would be wrong. State that part by a `log_prob` that is smooth "
    "in the parameter, or call `fit` with no `optimizer`, which needs no gradient for up to 20 "
    "parameters.",
}


def flag(condition: Any, bit: Status) -> Array:
    """The bit where the condition holds, and zero elsewhere."""
    return jnp.where(condition, jnp.int32(bit), jnp.int32(0))


def explain(status: Any, first_step: int = 0) -> str:
    """One line for each bit set in a concrete (..., T) status: its first step, cause and remedy."""
    rows = np.atleast_1d(np.asarray(status))
    lines = []
    for bit, advice in ADVICE.items():
        raised = (rows & int(bit)) != 0
        steps, runs = np.unique(np.nonzero(raised)[-1]), raised.any(-1)
        if steps.size:
            more = f" and {steps.size - 1} more" if steps.size > 1 else ""
            among = f", in {runs.sum()} of {runs.size} runs" if runs.size > 1 else ""
            lines.append(f"{bit.name} at step {first_step + steps[0]}{more}{among}: {advice}")
    return "\n".join(lines)


def warn_if_flagged(status: Array, first_step: Any = 0, stacklevel: int = 3) -> None:
    """Give one AccuracyWarning if the status is concrete and has a bit set."""
    if not is_traced((status, first_step)) and np.asarray(status).any():
        warnings.warn(explain(status, int(first_step)), AccuracyWarning, stacklevel=stacklevel)
