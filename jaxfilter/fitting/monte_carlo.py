"""Maximum likelihood through `Particles`, whose log-likelihood is noisy and may have no slope."""

from collections.abc import Callable
from itertools import count
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfilter.core.linalg import real
from jaxfilter.core.reuse import reused
from jaxfilter.core.status import Status
from jaxfilter.fitting import surface
from jaxfilter.fitting.curvature import Optimum, Point
from jaxfilter.methods.particles import Particles

MOST = 20  # parameters, as a round of the search runs the filter about once for each pair
FIRST_COUNT = 1000  # many cheap runs show a surface better than a few exact ones
GROWTH = 4  # of the count, which halves the noise
RUNS = 6, 32  # the fewest and the most that give the last log-likelihood
PRECISION = 0.1  # its standard error, at which no more are made

Terms = Callable[[Array, Any, Particles], tuple[Array, Array]]  # and the status, of (x, data, ...)


def point_at(run: Callable[[np.ndarray], tuple[Array, Array]], x: np.ndarray) -> Point:
    """One run of a filter, with no gradient. Its loss is NaN where the model is invalid."""
    with np.errstate(over="ignore"), jax.debug_nans(False):
        terms, status = jax.device_get(run(x.astype(real())))
    invalid = (status & (Status.INVALID_INPUT | Status.NOT_FINITE)).any()
    loss = np.nan if invalid else -terms.sum(dtype=float)
    return Point(x, loss, np.zeros(len(x)), 0.0, status)


class Runs:
    """Runs of a particle filter, each with a key of its own, and with few particles at first."""

    def __init__(self, terms: Terms, data: Any, method: Particles, x: np.ndarray) -> None:
        self._terms, self._data, self._method = terms, data, method
        self._like, self._indices = x.astype(real()), count()
        self._compile(FIRST_COUNT)

    def _compile(self, particles: int) -> None:
        self._particles = min(particles, self._method.count)
        method = self._method._replace(count=self._particles)
        self._run = reused(
            lambda x, data, index: self._terms(x, data, method.for_run(index)),
            *(self._like, self._data, np.int32(0)),
        )

    def refine(self) -> bool:
        """Take more particles from here on, unless the method has no more."""
        more = self._particles < self._method.count
        if more:
            # A step that is short of the whole count by less than half is not worth compiling.
            wanted = GROWTH * self._particles
            self._compile(wanted if 2 * wanted < self._method.count else self._method.count)
        return more

    def point(self, x: np.ndarray) -> Point:
        """One more run."""
        return point_at(lambda x: self._run(x, self._data, np.int32(next(self._indices))), x)

    def start(self, x: np.ndarray) -> Point:
        """A run with as few particles as can explain the data. It is invalid if none can."""
        while True:
            for _ in range(surface.REPEATS):
                point = self.point(x)
                if not np.isinf(point.loss):
                    return point
            if not self.refine():
                return point

    def average(self, x: np.ndarray) -> tuple[Point, float]:
        """The loss and its standard error, from the mean of likelihoods, which has no bias."""
        points = [self.point(x)]
        while points[0].status.any() and self.refine():
            points = [self.point(x)]
        while True:
            points.append(self.point(x))
            losses = np.array([point.loss for point in points])
            if len(points) < RUNS[0]:
                continue
            if not np.isfinite(losses.min()):  # one run was invalid, or all were impossible
                return points[losses.argmin()], np.nan
            ratios = np.exp(losses.min() - losses)
            error = float(ratios.std(ddof=1) / ratios.mean() / np.sqrt(len(ratios)))
            if error < PRECISION or len(points) >= RUNS[1]:
                return points[0]._replace(loss=losses.min() - np.log(ratios.mean())), error


def search(
    runs: Runs, x: np.ndarray, scale: np.ndarray, steps: surface.Steps, tolerance: float
) -> Optimum:
    """The search from x, with more particles for as long as the noise is large."""
    if len(x) > MOST:
        return Optimum(*runs.average(x), False, None)
    while True:
        end = surface.minimise(lambda x: runs.point(x).loss, x, scale, steps, tolerance)
        x = end.x
        if end.noise <= surface.MOST_NOISE or not runs.refine():
            return Optimum(*runs.average(x), end.converged, end.stderr)
