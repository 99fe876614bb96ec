"""The search for a minimum. It runs on the host, around one compiled value and gradient."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfilter.core.linalg import by_precision, real
from jaxfilter.fitting.curvature import Curvature, Loss, Point, measure_curvature
from jaxfilter.fitting.parameters import Parameters

FEW = 50  # the most parameters whose whole Hessian is measured along the way
ROUND = 25  # L-BFGS iterations between two measurements of the Hessian
PATIENCE = 20  # iterations over which a loss must stay constant


class Assessment(NamedTuple):
    """The last point, how much is left to gain there, and its curvature if that was measured."""

    point: Point
    gain: float
    curvature: Curvature | None


def _line_search(loss: Loss, at: Point, direction: np.ndarray) -> tuple[Point, float] | None:
    """A lower point and its distance, where the slope has flattened if it does. Invalid is too far.

    Near the minimum the loss is lost in rounding before its slope is, so the slope decides there.
    """
    slope = at.gradient @ direction
    if not slope < 0:
        return None
    short, long, length, best = 0.0, np.inf, 1.0, None
    for _ in range(40):
        point = loss(at.x + length * direction)
        if np.array_equal(point.x, at.x) and np.isfinite(long):
            break
        lower = point.loss < at.loss + 1e-4 * length * slope
        new_slope = point.gradient @ direction
        if (lower or point.loss <= at.loss + at.noise) and abs(new_slope) <= -0.9 * slope:
            return point, length
        if lower and (best is None or point.loss < best[0].loss):
            best = point, length
        if point.loss <= at.loss + at.noise and new_slope < 0:
            short = length
        else:
            long = length
        if long < 1.3 * short or -long * slope < 0.01 * at.jumps:
            break
        length = 4 * length if np.isinf(long) else np.sqrt(short * long) if short else long / 5
    return best


@jax.jit
def _precondition(gradient: Any, position: Any, state: Any) -> tuple[Any, Any]:
    import optax  # imported late, as it takes a second

    memory = optax.scale_by_lbfgs(memory_size=20)
    return memory.update(gradient, memory.init(position) if state is None else state, position)


def _lbfgs(loss: Loss, at: Point, basis: np.ndarray, goal: float) -> Iterator[Point]:
    """L-BFGS in a basis, a matrix or its diagonal, until it has next to nothing left to gain."""
    times = np.multiply if basis.ndim == 1 else np.matmul
    # Dividing the loss by its first slope keeps squares of gradients within float32.
    weight = 1 / max(float(np.linalg.norm(times(at.gradient, basis))), 1.0)
    position, state, stalled = np.zeros(len(at.x)), None, 0
    while stalled < 3:
        gradient = weight * times(at.gradient, basis)
        step, state = _precondition(gradient.astype(real()), position.astype(real()), state)
        step = -np.asarray(step, float)
        if stalled and -(at.gradient @ times(basis, step)) < 0.1 * at.jumps:
            return
        found = _line_search(loss, at, times(basis, step))
        if found is None:
            return
        point, length = found
        position = position + length * step
        stalled = stalled + 1 if at.gradient @ (at.x - point.x) < max(goal, at.jumps / 2) else 0
        at = point
        yield at


def _gain_without_hessian(loss: Loss, at: Point, scale: np.ndarray, goal: float) -> float:
    """What a short run of L-BFGS gains from here. Infinite if it is blocked, or has no slope."""
    if not at.gradient.any():
        return np.inf
    trial = list(islice(_lbfgs(loss, at, scale, goal), PATIENCE))
    end = trial[-1] if trial else at
    downhill = end.gradient * scale
    length = float(np.linalg.norm(downhill))
    if length > 0 and not loss(end.x - scale * downhill * 1e-3 / max(length, 1) ** 2).valid:
        return np.inf
    return at.loss - end.loss - at.noise


def assess(loss: Loss, at: Point, layout: Parameters, tolerance: float) -> Assessment:
    """How far a point is from a minimum."""
    scale = layout.scale(at.x, by_leaf=len(at.x) > FEW)
    if len(at.x) > FEW:
        return Assessment(at, _gain_without_hessian(loss, at, scale, 0.01 * tolerance), None)
    curvature = measure_curvature(loss, at, 0.01 * scale)
    return Assessment(at, curvature.gain, curvature)


def minimise(
    loss: Loss,
    at: Point,
    layout: Parameters,
    steps: int,
    tolerance: float,
    log: Callable[[Point], None],
) -> Assessment:
    """Rounds of L-BFGS, each in units measured where the last one ended."""
    goal, many = tolerance * by_precision(1e-2, 1e-5), len(at.x) > FEW
    basis, stalls = layout.scale(at.x, by_leaf=many), 0
    while True:
        before = at
        for point in islice(_lbfgs(loss, at, basis, goal), steps if many else min(ROUND, steps)):
            at, steps = point, steps - 1
            log(at)
        outcome = assess(loss, at, layout, tolerance)
        stalls = stalls + 1 if before.loss - at.loss <= goal + at.noise else 0
        enough = max(tolerance if stalls else 10 * goal, at.jumps)
        if outcome.gain < enough or steps <= 0 or stalls > 2:
            return outcome
        if outcome.curvature is None:
            basis = layout.scale(at.x, by_leaf=True)
            continue
        basis, best = outcome.curvature.basis, outcome.curvature.best
        if best.loss < at.loss - at.noise:
            at, steps, stalls = best, steps - 1, 0
            log(at)


def _backtrack(loss: Loss, at: Point, step: np.ndarray) -> Point:
    """The end of a step, shortened until it is valid."""

    def shortened(step: np.ndarray) -> Point:
        points = (loss(at.x + step / 4**k) for k in range(16))
        return next((point for point in points if point.valid), at)

    point = loss(at.x + step)
    if point.valid or not np.isfinite(step).all():
        return point if point.valid else at
    if len(step) <= FEW:
        # One parameter at its edge must not hold the others back.
        step = np.array([shortened(alone).x[k] for k, alone in enumerate(np.diag(step))]) - at.x
    return shortened(step)


def _with_extras(
    update: Callable[..., Any], loss: Any, name: str = "value_fn", **extras: Any
) -> Any:
    """An optimiser's update. Sophia wants the loss as `obj_fn`, which line searches refuse."""
    try:
        return update(**extras, **{name: loss})
    except (TypeError, ValueError) as error:
        if name == "value_fn" and "obj_fn" in str(error):
            return _with_extras(update, loss, "obj_fn", **extras)
        raise TypeError(
            f"`optimizer` could not make a step from the loss and its gradient: {error}\n"
            "Use another, or your own loop around `log_likelihood`."
        ) from error


def optax_steps(
    optimizer: Any,
    value: Callable[[Any, Any], Any],
    batches: Iterator[Any],
    loss: Callable[[np.ndarray, Any], Point],
    at: Point,
    layout: Parameters,
) -> Iterator[Point]:
    """The steps of an optax optimiser on the user's own tree. `value(vector, data)` is traced.

    Each point has the loss of the next data in `batches`, and `at` has that of the first.
    """
    import optax

    optimizer, tree = optax.with_extra_args_support(optimizer), partial(layout.tree, others=False)

    @jax.jit
    def update(x: Any, height: Any, gradient: Any, state: Any, data: Any) -> tuple[Any, Any]:
        def value_fn(params: Any) -> Any:
            return value(layout.vector(params), data)

        step = partial(optimizer.update, tree(gradient), state, tree(x))
        updates, state = _with_extras(step, value_fn, value=height, grad=tree(gradient))
        return layout.vector(updates), state

    state = optimizer.init(tree(at.x))
    for data, following in pairwise(batches):
        step, state = update(*(np.asarray(a, real()) for a in at[:3]), state, data)
        at = _backtrack(lambda x, data=following: loss(x, data), at, np.asarray(step, float))  # type: ignore[misc]
        yield at


def best_of(
    points: Iterator[Point],
    loss: Loss,
    at: Point,
    layout: Parameters,
    steps: int,
    tolerance: float,
    log: Callable[[Point], None],
) -> Assessment:
    """The best of an optimiser's steps from `at`. It stops once they have converged."""
    best, recent, wait = at, [at.loss], PATIENCE
    for at in islice(points, steps):
        log(at)
        best = at if at.loss <= best.loss else best
        recent.append(at.loss)
        if len(recent) > wait and np.ptp(recent[-PATIENCE:]) < tolerance + at.noise:
            outcome = assess(loss, best, layout, tolerance)
            if outcome.gain < max(tolerance, best.jumps):
                return outcome
            wait = 2 * len(recent)
    return assess(loss, best, layout, tolerance)
