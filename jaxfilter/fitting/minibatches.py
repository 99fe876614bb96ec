"""Maximum likelihood by an optimiser that sees a few of the records at each step."""

from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import real
from jaxfilter.core.pytree import take
from jaxfilter.engine.contract import Method, RandomMethod
from jaxfilter.fitting.curvature import Optimum, Point, measure_curvature
from jaxfilter.fitting.objective import Task, loss_and_steps, with_default_optimizer

PASSES = 6  # over all records, which give the log-likelihood of a random method


class Batch(NamedTuple):
    """Some records by their indices, the weight of each in the loss, and a number for any key."""

    indices: Any
    weights: Any
    run: Any


def _shuffled(key: Array, records: int, size: int) -> Iterator[Batch]:
    """Batches without end. Each pass takes every record once, in an order of its own."""
    generator = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    order = (index for _ in count() for index in generator.permutation(records))
    weights = np.full(size, records / size, real())
    for run in count():
        yield Batch(np.fromiter(islice(order, size), np.int32), weights, np.int32(run))


def _over_all(
    loss: Callable[[np.ndarray, Batch], Point], x: np.ndarray, records: int, size: int, run: int
) -> Point:
    """The loss of every record, in batches of the size that has been compiled."""
    points = []
    for first in range(0, records, size):
        indices = np.arange(first, first + size, dtype=np.int32)
        weights, number = (indices < records).astype(real()), 2**30 + run * records + first
        points.append(loss(x, Batch(indices.clip(max=records - 1), weights, np.int32(number))))
    total, gradient = sum(p.loss for p in points), np.sum([p.gradient for p in points], 0)
    jumps = float(np.linalg.norm([p.jumps for p in points]))
    noise = sum(p.noise - p.jumps for p in points) + jumps
    status = np.concatenate([p.status for p in points])
    return Point(points[0].x, total, gradient, noise, status, jumps)


def train(task: Task, method: Method, size: int | None, key: Array, stderr: bool) -> Optimum:
    """Take all the task's steps, with new draws for a random method at each, and score the end.

    With no `size`, each step sees all the data.
    """
    records = 1 if size is None else len(task.data[0])
    each, is_random = min(size or 1, records), isinstance(method, RandomMethod)

    def scored(x: Array, both: tuple[Any, Batch], method: Method) -> tuple[Array, Array, Array]:
        data, (indices, weights, run) = both
        if size is None:
            return task.scored(x, data, method.for_run(run))
        terms, status, errors = task.scored(x, take(data, indices), method.for_run(run))
        return terms * weights[:, None], status, errors

    batches = ((task.data, batch) for batch in _shuffled(key, records, each))
    noisy = with_default_optimizer(task._replace(scored=scored))  # type: ignore[arg-type]
    loss, at, points = loss_and_steps(noisy, method, batches)
    for at in islice(points, task.steps):
        task.log(at.loss)

    def whole(x: np.ndarray, run: int = 0) -> Point:
        point = _over_all(lambda x, batch: loss(x, (task.data, batch)), x, records, each, run)
        return point._replace(status=point.status[:records]) if size else point

    if is_random:
        ends = [whole(at.x, run) for run in range(PASSES)]
        losses = np.array([end.loss for end in ends])
        with np.errstate(invalid="ignore"):
            error = float(losses.std(ddof=1) / PASSES**0.5)
        return Optimum(ends[0]._replace(loss=float(losses.mean())), error, False, None)
    end = whole(at.x)
    if not (stderr and end.valid):
        return Optimum(end, 0.0, False, None)
    curvature = measure_curvature(whole, end, 0.01 * task.layout.scale(end.x, by_leaf=True))
    return Optimum(end, 0.0, curvature.gain < max(task.tolerance, end.jumps), curvature.stderr)
