"""The loss of a fit with its gradient, compiled once, and the steps of an optimiser on it."""

from collections.abc import Callable, Iterator
from itertools import chain, repeat
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import eps, real
from jaxfilter.core.reuse import reused
from jaxfilter.core.status import ADVICE, Status, explain
from jaxfilter.engine.contract import Method
from jaxfilter.fitting import search
from jaxfilter.fitting.curvature import Point
from jaxfilter.fitting.parameters import Parameters

LEARNING_RATE = 0.02  # for the weights of a network, where L-BFGS fails on a noisy gradient


def _jumps(errors: np.ndarray) -> float:
    """How far a log-likelihood may jump where a merge changes, from each step's `error`.

    An error lasts about 30 steps, and moves the log-likelihood by about its own size. The limit
    keeps a flagged filter from ending a search.
    """
    return float(np.sqrt((np.nan_to_num(errors).clip(0, 0.05) ** 2).sum() / 30))


class Task(NamedTuple):
    """What a search needs. `scored(x, data, method)` gives terms, status and errors."""

    scored: Callable[[Array, Any, Any], tuple[Array, Array, Array]]
    data: Any
    layout: Parameters
    optimizer: Any
    steps: int
    tolerance: float
    log: Callable[[float], None]


class NoGradient(ValueError):
    """A parameter moves a jump in the model."""


def log_start(task: Task, start: Point) -> None:
    """Log the first point, or raise if no search can start there."""
    if (start.status & Status.NO_GRADIENT).any():
        raise NoGradient(f"The model has no gradient in `params`: {ADVICE[Status.NO_GRADIENT]}")
    if not start.valid:
        raise ValueError(
            "The log-likelihood or its gradient is not finite at the starting `params`. Start "
            f"where the model is valid and can explain the data.\n{explain(start.status)}".strip()
        )
    task.log(start.loss)


def with_default_optimizer(task: Task) -> Task:
    """The task, with Adam unless it has an optimiser."""
    import optax

    rate = optax.cosine_decay_schedule(LEARNING_RATE, max(task.steps, 1))
    return task._replace(optimizer=optax.adam(rate)) if task.optimizer is None else task


def loss_and_steps(
    task: Task, method: Method | None, batches: Iterator[Any] | None = None
) -> tuple[Callable[..., Point], Point, Iterator[Point]]:
    """The loss with its gradient, the start, and the steps that the task's optimiser would take.

    Each step gets the next data in `batches`, which by default are always the task's.
    """
    batches = repeat(task.data) if batches is None else batches
    layout, data = task.layout, next(batches)

    def traced(x: Array, data: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        terms, status, errors = task.scored(x, data, method)
        total = terms.sum()
        return jnp.where(jnp.isfinite(total), -total, jnp.inf), (terms, status, errors)

    compiled = reused(jax.grad(traced, has_aux=True), layout.start.astype(real()), data)

    def loss(x: np.ndarray, data: Any = data) -> Point:
        with np.errstate(over="ignore"):
            x = x.astype(real())
        with jax.debug_nans(False):  # a trial step may leave the valid region
            gradient, (terms, status, errors) = jax.device_get(compiled(x, data))
        if not all(np.isfinite(a).all() for a in (x, gradient, terms)):
            return Point(x.astype(float), np.inf, np.zeros(len(x)), 0.0, status)
        # Summed in float64, a long record's loss keeps the digits that the search needs.
        total, jumps = -terms.sum(dtype=float), _jumps(errors)
        noise = 2 * eps() * np.abs(terms).sum(dtype=float) + jumps
        return Point(x.astype(float), total, gradient.astype(float), noise, status, jumps)

    start = loss(layout.start)
    log_start(task, start)
    every = chain([data], batches)
    steps = search.optax_steps(task.optimizer, lambda *a: traced(*a)[0], every, loss, start, layout)
    return loss, start, steps
