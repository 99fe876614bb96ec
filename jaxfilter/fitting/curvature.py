"""The shape of the loss around a point, from differences of its gradient.

Differences reuse the one compiled gradient. They also look a fraction of a standard error away, so
they see an edge of the valid region, or the end of a plateau, that a Hessian would miss.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfilter.core.linalg import by_precision, eps

TRIES = 20  # step lengths tried along each axis


class Point(NamedTuple):
    """Parameters with their loss, its gradient, the loss's noise and the filter's status.

    The loss is infinite where the parameters are invalid. Its noise is rounding, plus the `jumps`
    of a method whose discretisation changes with the parameters.
    """

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    noise: float
    status: np.ndarray
    jumps: float = 0.0

    @property
    def valid(self) -> bool:
        return bool(np.isfinite(self.loss))


Loss = Callable[[np.ndarray], Point]


class Optimum(NamedTuple):
    """Where a search ended, the standard error of the loss there, and those of the parameters."""

    point: Point
    loss_stderr: float
    converged: bool
    stderr: np.ndarray | None


class Curvature(NamedTuple):
    """What the Hessian at a point says about the minimum.

    Attributes:
        basis: Columns in which the loss has unit curvature.
        gain: How much lower the minimum is expected to be.
        stderr: Standard errors: infinite where the loss is flat, and NaN on an edge or a saddle.
        best: The lowest point that was seen.
    """

    basis: np.ndarray
    gain: float
    stderr: np.ndarray
    best: Point


def _probe(loss: Loss, at: Point, axis: int, step: float, target: float) -> tuple[Point, str]:
    """Go downhill along an axis until step² × curvature is near the target.

    Returns the point, and "curved", "flat" or "edge".
    """
    unit = np.where(np.arange(len(at.x)) == axis, -1.0 if at.gradient[axis] > 0 else 1.0, 0)
    short, long, blocked, found = 0.0, np.inf, False, at
    least = 4 * eps() * abs(at.x[axis])
    for _ in range(TRIES):
        step = max(step, least)
        point = loss(at.x + step * unit)
        if point.valid:
            found = point
            curvature = step * abs(point.gradient[axis] - at.gradient[axis])
            change = abs(point.loss - at.loss) - at.noise
            # The slope decays with no gain, as for the logarithm of a vanishing variance.
            decays = abs(point.gradient[axis]) < 0.1 * abs(at.gradient[axis])
            if decays and change < 0.01 * target and curvature > 0.1 * target:
                return point, "flat"
            curvature = max(curvature, change - step * abs(at.gradient[axis]))
            if 0.2 < curvature / target < 5 or (curvature > target and step == least):
                return point, "curved"
            factor = float(np.clip(np.sqrt(target / max(curvature, 1e-300)), 1e-3, 30))
        else:
            blocked, factor = True, 0.1
        short, long = (step, long) if factor > 1 else (short, step)
        if long < 1.2 * short or long == least:
            break
        step *= factor
        if not short < step < long:
            step = np.sqrt(short * long)
    if found.loss == at.loss and found.gradient[axis] == 0 and found is not at:
        return found, "flat"
    return found, "edge" if blocked else "flat" if np.isinf(long) else "curved"


def measure_curvature(loss: Loss, at: Point, guess: np.ndarray) -> Curvature:
    """Measure the Hessian, starting from probes of the guessed lengths."""
    # Where the loss jumps so does its gradient, and probes must reach far enough to outweigh that.
    size, target = len(at.x), max(by_precision(1e-2, 1e-5), min(20 * at.jumps, 0.5))
    hessian, steps, kinds, best = np.zeros((size, size)), guess.copy(), [], at

    def visit(x: np.ndarray) -> Point:
        nonlocal best
        point = loss(x)
        best = point if point.loss < best.loss else best
        return point

    for axis in range(size):
        ahead, kind = _probe(visit, at, axis, guess[axis], target)
        behind = visit(2 * at.x - ahead.x)
        kinds.append(kind)
        if kind != "flat":
            steps[axis] = abs(ahead.x[axis] - at.x[axis])
        if kind == "curved":
            behind = behind if behind.valid else at
            hessian[axis] = (ahead.gradient - behind.gradient) / (ahead.x - behind.x)[axis]
    edge = np.array(kinds) == "edge"
    curved = (np.array(kinds) == "curved") & (np.diag(hessian) != 0)
    unit = np.abs(np.diag(hessian)[curved]) ** -0.5
    scaled = hessian[np.ix_(curved, curved)] * np.outer(unit, unit)
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    floor = by_precision(1e-4, 1e-7)  # the error of the differences
    # Near an edge, the distance to it is the unit, so that the other axes can still move.
    basis = np.diag(steps * edge)
    inner = unit[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), floor))[None]
    basis[np.ix_(curved, curved)] = inner
    if (values < -floor).any():
        descent = basis[:, np.flatnonzero(curved)[0]] * np.sqrt(target)
        visit(at.x + descent)
        visit(at.x - descent)
    # Only an edge at zero can be a minimum. Another may be oblique, or an overflow on the way down.
    to_zero = np.abs(at.gradient) * np.maximum(steps, np.abs(at.x))
    gain = 0.5 * ((at.gradient @ basis)[curved] ** 2).sum() + to_zero[edge].sum()
    # A loss that changes by steps, or not at all, gives a search no slope to follow.
    no_slope = (at.gradient == 0) & (np.diag(hessian) == 0)
    if no_slope.all() or (no_slope & (np.array(kinds) == "curved")).any():
        gain = np.inf
    variance = (inner**2).sum(1)
    variance[(vectors[:, values < floor] ** 2).sum(1) > 1e-3] = np.inf
    variance[(vectors[:, values < -100 * floor] ** 2).sum(1) > 1e-3] = np.nan
    stderr = np.where(edge, np.nan, np.inf)
    stderr[curved] = np.sqrt(variance)
    return Curvature(basis, max(gain, at.loss - best.loss - at.noise), stderr, best)
