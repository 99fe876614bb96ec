"""The search for the minimum of a loss that is noisy and has no gradient.

Each round probes an ellipsoid around the present point, fits a quadratic to all the losses that
were seen in it, and takes that quadratic's Newton step. The ellipsoid follows the curvature, and is
kept so wide that the loss rises across it by several times its noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxfilter.fitting.ranges import find_ranges
from jaxfilter.fitting.ridges import lowest_along_ridges

# It has new noise at each call. It is infinite for impossible data, and NaN for an invalid model.
NoisyLoss = Callable[[np.ndarray], float]

REPEATS = 4  # losses at each centre, which show the noise
CONTRAST = 4.0  # the rise across the ellipsoid, in deviations of the noise
LEAST_RISE = 0.5  # that of one standard error, within which a log-likelihood is nearly quadratic
NARROWEST = 1 / 8  # the share of that rise to which it shrinks if the loss is not quadratic
MOST_RISE = 6.0  # rises, past which a probe has left the quadratic and is shortened
REACH = 2.0  # radii: the longest step along an axis, and the most that an axis grows in a round
TRIES = 12  # lengths tried for a probe
PATIENCE = 6  # rounds with no progress, in which a flat axis grows 64-fold
MOST_NOISE = 1.0  # past this deviation a log-likelihood is also too low, by half its variance
TOLERANCE = 0.1  # the least gain that is worth telling from noise


@dataclass
class Steps:
    """The steps that are left, and where to report the loss after each."""

    left: int
    log: Callable[[float], None]

    def spend(self, loss: float) -> None:
        """Count a step that ended at this loss."""
        self.left -= 1
        self.log(loss)


class Centre(NamedTuple):
    """A point with the mean and the deviation of its losses."""

    x: np.ndarray
    loss: float
    noise: float


class Quadratic(NamedTuple):
    """slopes · v + curvatures · v², along `axes` in radii of the ellipsoid, with their errors."""

    axes: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    slope_errors: np.ndarray
    curvature_errors: np.ndarray
    residual: float  # the deviation of the losses from it

    @property
    def curved(self) -> np.ndarray:
        """The axes along which the loss is seen to have a minimum."""
        return self.curvatures > 2.5 * self.curvature_errors

    def step(self) -> np.ndarray:
        """Newton's step along each axis, and none where the loss is flat within its noise."""
        curvatures = np.maximum(self.curvatures, self.curvature_errors)
        lengths = np.clip(-self.slopes / (2 * curvatures), -REACH, REACH)
        return np.where(self.curved | (np.abs(self.slopes) > 3 * self.slope_errors), lengths, 0)

    def gain(self) -> float:
        """What the step would gain, and what the noise of its own length would lose."""
        step, curved = self.step(), self.curved
        lost = self.slope_errors[curved] ** 2 / (4 * self.curvatures[curved])
        return float(lost.sum() - step @ (self.slopes + self.curvatures * step))


class Minimum(NamedTuple):
    """The last point, the loss's noise there, standard errors, and the last ellipsoid's axes."""

    x: np.ndarray
    noise: float
    converged: bool
    stderr: np.ndarray
    basis: np.ndarray | None = None


def _terms(points: np.ndarray) -> np.ndarray:
    """1, v and each product vᵢ vⱼ, for points (M, d)."""
    i, j = np.triu_indices(points.shape[1])
    return np.hstack([np.ones((len(points), 1)), points, points[:, i] * points[:, j]])


def regress(points: np.ndarray, losses: np.ndarray) -> Quadratic:
    """The least-squares quadratic through losses (M,) at points (M, d)."""
    size, terms = points.shape[1], _terms(points)
    solver = np.linalg.pinv(terms)
    fitted = solver @ (losses - losses.mean())
    residual = losses - losses.mean() - terms @ fitted
    # A floor keeps a loss that is exactly constant from showing a shape in its rounding.
    deviation = np.sqrt(residual @ residual / max(len(losses) - len(fitted), 1)) + 1e-6
    form = np.zeros((size, size))
    form[np.triu_indices(size)] = fitted[1 + size :] / 2
    curvatures, axes = np.linalg.eigh(form + form.T)
    along = _terms(axes.T)
    of_slopes, of_curvatures = (
        deviation * np.linalg.norm(along[:, part] @ solver[part], axis=1)
        for part in (slice(1, 1 + size), slice(1 + size, None))
    )
    slopes = fitted[1 : 1 + size] @ axes
    return Quadratic(axes, slopes, curvatures, of_slopes, of_curvatures, deviation)


class Surface:
    """A noisy loss, and every finite value that it has given."""

    def __init__(self, loss: NoisyLoss) -> None:
        self._loss = loss
        self._rng = np.random.default_rng(0)
        self._seen: list[tuple[np.ndarray, float]] = []

    def loss(self, x: np.ndarray) -> float:
        """One more value."""
        value = self._loss(x)
        if not np.isfinite(value):
            return np.inf
        self._seen.append((x, value))
        return value

    def best(self) -> tuple[np.ndarray, float]:
        """The point with the lowest value so far, and that value."""
        return min(self._seen, key=lambda pair: pair[1])

    def level(self, x: np.ndarray) -> float:
        """The mean of the values so far at a point."""
        return float(np.mean([value for at, value in self._seen if (at == x).all()]))

    def centre(self, x: np.ndarray) -> Centre:
        """A point is invalid if half its losses are, as all particles may die by chance."""
        losses = np.array([self.loss(x) for _ in range(REPEATS)])
        finite = losses[np.isfinite(losses)]
        if 2 * len(finite) < REPEATS:
            return Centre(x, np.inf, np.inf)
        return Centre(x, finite.mean(), finite.std(ddof=1))

    def width(self, at: Centre, guess: np.ndarray, rise: float) -> float:
        """The multiple of an offset that changes the loss by about `rise`, or 0 if none does."""
        short, long, length = 0.0, np.inf, 1.0
        for _ in range(TRIES):
            changes = np.abs([self.loss(at.x + s * length * guess) - at.loss for s in (1, -1)])
            # At an edge, the side that is valid sets the unit.
            change = changes.min() if np.isinf(changes).any() else changes.max()
            if rise < change < MOST_RISE * rise:
                return length
            short, long = (length, long) if change <= rise else (short, length)
            if long < 2 * short:
                return short
            if short:
                length = 8 * length if np.isinf(long) else np.sqrt(short * long)
            else:
                length *= max(np.sqrt(rise / change), 1e-3)
        return 0.0 if np.isinf(long) else length

    def fit_quadratic(
        self, at: Centre, basis: np.ndarray, rise: float
    ) -> tuple[Quadratic, np.ndarray]:
        """Probe the ellipsoid at.x + basis v, |v| = 1. Returns its quadratic and its best point."""
        size, ceiling = basis.shape[1], at.loss + MOST_RISE * rise
        # Opposite pairs along random frames, until there are two probes for each coefficient.
        frames = -(-(size + 1) * (size + 2) // (2 * size))
        for _ in range(frames):
            frame = np.linalg.qr(self._rng.normal(size=(size, size)))[0]
            for offset in np.vstack([frame, -frame]) @ basis.T:
                for k in range(TRIES):
                    if self.loss(at.x + offset / 2**k) < ceiling:
                        break
        xs, losses = map(np.array, zip(*self._seen, strict=True))
        # Rows are scaled first, as parameters may differ by more orders than `pinv` resolves.
        units = np.maximum(np.linalg.norm(basis, axis=1), np.finfo(float).tiny)
        moves = np.where(basis.any(1), xs - at.x, 0) / units
        points = moves @ np.linalg.pinv(basis / units[:, None]).T
        near = (np.linalg.norm(points, axis=1) < 1.5) & (losses < ceiling)
        return regress(points[near], losses[near]), xs[near][np.argmin(losses[near])]

    def advance(self, at: Centre, ends: list[np.ndarray]) -> Centre:
        """The first of these points that is not plainly worse, or else the same point."""
        centres = (self.centre(x) for x in ends)
        return next((new for new in centres if new.loss < at.loss + 2 * at.noise), at)


def _stderr(basis: np.ndarray, quadratic: Quadratic) -> np.ndarray:
    """Infinite for a parameter that moves mostly along flat axes, or that has no effect."""
    squares, curved = (basis @ quadratic.axes) ** 2, quadratic.curved
    variance = (squares[:, curved] / (2 * quadratic.curvatures[curved])).sum(1)
    return np.where(squares[:, ~curved].sum(1) < variance, np.sqrt(variance), np.inf)


def _pooled(noise: float, before: Centre, after: Centre) -> float:
    """A few repeats give a rough deviation, so it is averaged for as long as the loss is level."""
    if abs(after.loss - before.loss) > CONTRAST * max(after.noise, TOLERANCE):
        return after.noise
    return float(np.sqrt((2 * noise**2 + after.noise**2) / 3))


def _descend(
    surface: Surface, at: Centre, basis: np.ndarray, rise: float, steps: Steps, tolerance: float
) -> Minimum:
    """Rounds from a first ellipsoid, across which the loss changes by `rise`."""
    noise, narrowing, lowest = at.noise, 1.0, at.loss
    # Rounds in a row: with no progress, near the minimum, and there with every axis curved.
    stalled = near_rounds = curved_rounds = 0
    while True:
        quadratic, best = surface.fit_quadratic(at, basis, rise)
        stderr, axes = _stderr(basis, quadratic), basis @ quadratic.axes
        saddle = (quadratic.curvatures < -3 * quadratic.curvature_errors).any()
        near = quadratic.gain() < max(tolerance, TOLERANCE) and not saddle
        # Where the loss is not quadratic across the ellipsoid, the two have different minima.
        if near and quadratic.residual > max(1.5 * noise, TOLERANCE / 2) and narrowing > NARROWEST:
            narrowing, near, stalled = narrowing / 2, False, 0
        near_rounds = near_rounds + 1 if near else 0
        curved_rounds = curved_rounds + 1 if near and quadratic.curved.all() else 0
        before, step = at, axes @ quadratic.step()
        if steps.left > 0:
            ends = [at.x + step, at.x + step / 3, best]
            at = surface.advance(at, ends[::-1] if saddle else ends)
            steps.spend(at.loss)
        elif quadratic.gain() > rise:
            return Minimum(at.x, noise, False, stderr)
        else:
            at = surface.centre(at.x)
        noise = _pooled(noise, before, at)
        lowest, stalled = (
            (at.loss, 0) if at.loss < lowest - noise - TOLERANCE else (lowest, stalled + 1)
        )
        if curved_rounds >= 2 or near_rounds >= PATIENCE:
            return Minimum(at.x, noise, bool(quadratic.curved.any()), stderr, basis)
        if stalled >= PATIENCE and not near:
            return Minimum(at.x, noise, False, stderr, basis)
        rise = max(narrowing * LEAST_RISE, max(narrowing, 0.5) * CONTRAST * noise)
        # Far from the minimum, the ellipsoid grows with the steps.
        rise = max(rise, (before.loss - at.loss) / MOST_RISE)
        growth = np.sqrt(rise / np.maximum(np.abs(quadratic.curvatures), rise / REACH**2))
        basis = axes * (np.minimum(growth, 1) / REACH if at is before and not near else growth)


def _descend_from(
    surface: Surface, at: Centre, scale: np.ndarray, steps: Steps, tolerance: float
) -> Minimum:
    """A descent, in units that are measured where it begins."""
    guesses, rise = np.diag(0.1 * scale), max(LEAST_RISE, CONTRAST * at.noise)
    widths = np.array([surface.width(at, guess, rise) for guess in guesses])
    if at.noise > MOST_NOISE:  # which may hide all that a parameter can gain
        widths = np.where(widths > 0, widths, 5)
    if not widths.any():
        return Minimum(at.x, at.noise, False, np.full(len(at.x), np.inf))
    best, lowest = surface.best()
    if steps.left > 0 and lowest < at.loss - rise:
        at = surface.advance(at, [best])
    return _descend(surface, at, (guesses * widths)[:, widths > 0], rise, steps, tolerance)


def _lower_on_ridge(surface: Surface, end: Minimum) -> Centre | None:
    """A point that is plainly lower, on a ridge through the end of a descent."""
    if end.basis is None:
        return None
    margin, level = max(2.0, CONTRAST * end.noise), surface.level(end.x)
    x = lowest_along_ridges(surface.loss, end.x, level, end.basis, margin)
    lower = None if x is None else surface.centre(x)
    return lower if lower and lower.loss < level - max(2 * end.noise, 2 * TOLERANCE) else None


def minimise(
    loss: NoisyLoss, start: np.ndarray, scale: np.ndarray, steps: Steps, tolerance: float
) -> Minimum:
    """The search from `start`, where `scale` is a first guess at each unit."""
    ranges = find_ranges(loss, start)
    surface, first = Surface(lambda free: loss(ranges.bound(free))), ranges.free(start)
    at, scale = surface.centre(first), np.where(ranges.positive, 1, scale)
    end = Minimum(first, np.inf, False, np.full(len(start), np.inf))
    while np.isfinite(at.loss):
        end = _descend_from(surface, at, scale, steps, tolerance)
        if lower := _lower_on_ridge(surface, end):
            at, end = lower, end._replace(converged=False)
            if steps.left > 0:
                steps.spend(at.loss)
                continue
        if steps.left <= 0 or (end.converged and np.isfinite(end.stderr).all()):
            break
        # Units from far away may have misled it, or hidden a parameter that matters here.
        before, at = at, surface.centre(end.x)
        if at.loss > before.loss - max(MOST_RISE * LEAST_RISE, 2 * at.noise):
            break
        # A parameter that had no effect may have strayed onto a plateau.
        at = surface.advance(at, [np.where(np.isinf(end.stderr), first, end.x)])
    x = np.where(end.x == first, start, ranges.bound(end.x))
    return end._replace(x=x, stderr=end.stderr * np.maximum(ranges.slopes(x), 1e-300))
