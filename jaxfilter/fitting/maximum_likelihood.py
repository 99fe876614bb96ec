"""Maximum likelihood through the filter."""

import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import eps, real
from jaxfilter.core.progress import progress_bar
from jaxfilter.core.pytree import Pytree, describe, is_traced
from jaxfilter.core.reuse import reused
from jaxfilter.core.status import ADVICE, AccuracyWarning, Status, explain
from jaxfilter.engine.contract import Method
from jaxfilter.fitting import monte_carlo, search, surface
from jaxfilter.fitting.batches import arrange
from jaxfilter.fitting.curvature import Loss, Optimum, Point, measure_curvature
from jaxfilter.fitting.parameters import Layout
from jaxfilter.fitting.surface import Steps
from jaxfilter.inference.keywords import pointing_to_methods
from jaxfilter.methods.particles import Particles
from jaxfilter.model import arguments
from jaxfilter.model.switching import AnyModel

LEARNING_RATE = 0.02  # for the weights of a network, where L-BFGS fails on a noisy gradient


class Fit(Pytree):
    """What `fit` found.

    Attributes:
        params: The best parameters, in the tree that was given.
        log_likelihood: The log-likelihood there, summed over sequences.
        log_likelihood_stderr: Its Monte Carlo standard error under `Particles`, and else zero.
        converged: Whether a local maximum is within `tolerance` of that log-likelihood.
        stderr: Standard errors from the observed information, in a tree like `params`, or None
            where they were skipped. One is infinite where the data don't determine the
            parameter, and NaN where it is on an edge of its range or not at a maximum.
        history: The loss, which is minus the log-likelihood, at the start and after each step.
        status: The filter's bits of `Status` at `params`, of shape (T,) or (sequences, T).
    """

    log_likelihood_stderr: float = 0.0

    def __init__(self, params: Any, optimum: Optimum, stderr: Any, history: Any) -> None:
        self.params = params
        self.log_likelihood = -optimum.point.loss
        self.log_likelihood_stderr = optimum.loss_stderr
        self.converged = optimum.converged
        self.stderr = stderr
        self.history = np.array(history)
        self.status = optimum.point.status

    @property
    def ok(self) -> bool:
        """Whether the filter sets no flag at `params`."""
        return not self.status.any()

    def explain(self) -> str:
        """Each flag that is set, with its first step, cause and remedy. Empty if `ok`."""
        return explain(self.status)

    def __repr__(self) -> str:
        value, noise = self.log_likelihood, self.log_likelihood_stderr
        shown = f"{value:.2f} ± {noise:.2f}" if noise else f"{value:.4f}"
        lines = [
            f"Fit(log_likelihood={shown}, converged={self.converged}, "
            f"ok={self.ok}, steps={len(self.history) - 1})"
        ]
        errors = dict(jax.tree.leaves_with_path(self.stderr))
        leaves = jax.tree.leaves_with_path(self.params)
        for path, value in [pair for pair in leaves if isinstance(pair[1], Array)][:12]:
            error = f" ± {describe(errors[path])}" if path in errors and value.size <= 4 else ""
            lines.append(f"  params{jax.tree_util.keystr(path)} = {describe(value)}{error}")
        return "\n".join(lines)


def _layout_and_model(build: Callable[[Any], AnyModel], params: Any) -> tuple[Layout, AnyModel]:
    """The numbers to fit, and the model at the start."""
    layout = Layout(params)
    try:
        model = build(layout.tree(layout.start))
    except (TypeError, IndexError):
        # `build` may need its integers, as sizes or indices. If not, this fails in its own words.
        model = build(params)
        layout = Layout(params, integers=False)
    if not isinstance(model, AnyModel):
        raise TypeError(f"`build` must return a Model or a Switching, got {type(model).__name__}.")
    return layout, model


def _jumps(errors: np.ndarray) -> float:
    """How far a log-likelihood may jump where a merge changes, from each step's `error`.

    An error lasts about 30 steps, and moves the log-likelihood by about its own size. The limit
    keeps a flagged filter from ending a search.
    """
    return float(np.sqrt((np.nan_to_num(errors).clip(0, 0.05) ** 2).sum() / 30))


class _Task(NamedTuple):
    """What a search needs. `scored(x, data, method)` gives terms, status and errors."""

    scored: Callable[[Array, Any, Any], tuple[Array, Array, Array]]
    data: Any
    layout: Layout
    optimizer: Any
    steps: int
    tolerance: float
    log: Callable[[float], None]


class _NoGradient(ValueError):
    """A parameter moves a jump in the model."""


def _log_start(task: _Task, start: Point) -> None:
    if (start.status & Status.NO_GRADIENT).any():
        raise _NoGradient(f"The model has no gradient in `params`: {ADVICE[Status.NO_GRADIENT]}")
    if not start.valid:
        raise ValueError(
            "The log-likelihood or its gradient is not finite at the starting `params`. Start "
            f"where the model is valid and can explain the data.\n{explain(start.status)}".strip()
        )
    task.log(start.loss)


def _loss_and_steps(task: _Task, method: Method | None) -> tuple[Loss, Point, Iterator[Point]]:
    """The loss with its gradient, the start, and the steps that the task's optimiser would take."""
    layout, data = task.layout, task.data

    def traced(x: Array, data: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        terms, status, errors = task.scored(x, data, method)
        total = terms.sum()
        return jnp.where(jnp.isfinite(total), -total, jnp.inf), (terms, status, errors)

    compiled = reused(jax.grad(traced, has_aux=True), layout.start.astype(real()), data)

    def loss(x: np.ndarray) -> Point:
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
    _log_start(task, start)
    steps = search.optax_steps(task.optimizer, lambda *a: traced(*a)[0], data, loss, start, layout)
    return loss, start, steps


def _without_gradient(task: _Task, method: Method | None) -> Optimum:
    """The search that serves `Particles`, for a log-likelihood that has steps instead of noise."""
    start = task.layout.start
    run = reused(lambda x, data: task.scored(x, data, method)[:2], start.astype(real()), task.data)

    def point(x: np.ndarray) -> Point:
        return monte_carlo.point_at(lambda x: run(x, task.data), x)

    task.log(point(start).loss)
    scale, steps = task.layout.scale(start, by_leaf=False), Steps(task.steps, task.log)
    end = surface.minimise(lambda x: point(x).loss, start, scale, steps, task.tolerance)
    return Optimum(point(end.x), 0.0, end.converged, end.stderr)


def _with_exact_filter(task: _Task, method: Method | None, stderr: bool) -> Optimum:
    try:
        loss, start, points = _loss_and_steps(task, method)
    except _NoGradient:
        if task.optimizer is not None or len(task.layout.start) > monte_carlo.MOST:
            raise
        return _without_gradient(task, method)
    rest = (loss, start, task.layout, task.steps, task.tolerance, lambda at: task.log(at.loss))
    outcome = search.minimise(*rest) if task.optimizer is None else search.best_of(points, *rest)
    end, gain, curvature = outcome
    if stderr and curvature is None:
        curvature = measure_curvature(loss, end, 0.01 * task.layout.scale(end.x, by_leaf=True))
    converged = bool(gain < max(task.tolerance, end.jumps))
    return Optimum(end, 0.0, converged, None if curvature is None else curvature.stderr)


def _train(task: _Task, method: Particles) -> np.ndarray:
    """Where an optimiser ends. The lowest of its noisy losses would be biased."""
    import optax

    if task.optimizer is None:
        rate = optax.cosine_decay_schedule(LEARNING_RATE, max(task.steps, 1))
        task = task._replace(optimizer=optax.adam(rate))
    _, at, points = _loss_and_steps(task, method)
    for at in islice(points, task.steps if at.gradient.any() else 0):  # noqa: B020
        task.log(at.loss)
    return at.x


def _with_particles(task: _Task, method: Particles) -> Optimum:
    """Draws may have no derivative, so only the log-likelihood itself can tell convergence."""
    x, steps = task.layout.start, task.steps
    runs = monte_carlo.Runs(lambda *a: task.scored(*a)[:2], task.data, method, x)
    if task.optimizer is None and len(x) <= monte_carlo.MOST:
        _log_start(task, runs.start(x))
    else:
        x, steps = _train(task, method), 0
    scale = task.layout.scale(x, by_leaf=False)
    return monte_carlo.search(runs, x, scale, Steps(steps, task.log), task.tolerance)


@pointing_to_methods
def fit(
    build: Callable[[Any], AnyModel],
    params: Any,
    ys: Any,
    times: Any = None,
    *,
    optimizer: Any = None,
    method: Method | None = None,
    inputs: Any = None,
    t0: Any = None,
    time_unit: Any = None,
    batched: bool | None = None,
    steps: int = 1000,
    tolerance: float = 1e-3,
    stderr: bool | None = None,
    progress: bool = True,
) -> Fit:
    """Maximise the log-likelihood of `build(params)`.

    A step into invalid parameters, such as a negative variance, is shortened until it is valid.
    Under `Particles`, as for a bare simulator, up to 20 parameters are searched with no gradient,
    by quadratics that are fitted to many runs of the filter. So they are under any method if a
    parameter moves a jump, as the offset of a sensor that rounds does.

    Args:
        build: A JAX function from parameters to a `Model` or a `Switching`. Make the rows of a
            transition matrix by `jax.nn.softmax`, so that they keep summing to one.
        params: The start, as any pytree. Its floats are fitted, and so are integers in plain
            dicts, lists and tuples, unless `build` needs integers. Other leaves, as in an Equinox
            module, stay as they are, and so do the running statistics of a Flax module.
        ys: One record as in `filter`, or a batch of records padded with NaN to one length.
        times: As in `filter`. For a batch, one vector for all or one row for each sequence.
        optimizer: An optax optimiser, which minimises minus the log-likelihood. The default is
            L-BFGS in units that it measures, so the parameters need no scaling.
        method: As in `filter`.
        inputs: As in `filter`. In a batch, an array that begins (sequences, T) is per sequence.
        t0: As in `filter`. For a batch, one time for all or one for each sequence.
        time_unit: As in `filter`.
        batched: Whether `ys` has a leading axis of sequences. By default it has one where it
            cannot be a single record.
        steps: The most steps to take.
        tolerance: The log-likelihood that may be left to gain in a fit that has converged.
            Under `GaussianSum` it is raised to the size of the log-likelihood's own error,
            and under `Particles` to 0.1.
        stderr: Whether to give standard errors, at a few gradients for each parameter. By default
            they are given for up to 50 parameters.
        progress: Show a progress bar.

    Returns:
        A `Fit`. One that is not `ok` also gives an `AccuracyWarning`.
    """
    if not callable(build):
        raise TypeError(f"`build` must be a function of `params`, got {type(build).__name__}.")
    if is_traced((params, ys, times, inputs, t0)):
        raise TypeError("`fit` cannot run under jit, vmap or grad. Use `log_likelihood` there.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"`optimizer` must be such as optax.adam(0.01), got {optimizer!r:.60}.")
    if not tolerance > 0:
        raise ValueError(f"`tolerance` must be positive, got {tolerance}.")
    steps = arguments.count(steps, "steps", 0)
    layout, model = _layout_and_model(build, params)
    score, data, chosen = arrange(model, ys, times, method, inputs, t0, time_unit, batched)

    @full_precision
    def scored(x: Array, data: Any, method: Method | None) -> tuple[Array, Array, Array]:
        return score(build(layout.tree(x)), data, method)

    history: list[float] = []
    with progress_bar(progress, "fit", "step", None if optimizer is None else steps) as bar:

        def log(loss: float) -> None:
            history.append(loss)
            bar.set_postfix_str(f"log-likelihood {-loss:.4f}", refresh=False)
            bar.update(len(history) > 1)

        task = _Task(scored, data, layout, optimizer, steps, tolerance, log)
        if isinstance(chosen, Particles):
            optimum = _with_particles(task, chosen)
            history[-1] = optimum.point.loss
        else:
            optimum = _with_exact_filter(task, method, bool(stderr))
    errors = None
    if optimum.stderr is not None and stderr is not False:
        with jax.debug_nans(False):  # NaN is the standard error on an edge
            errors = layout.tree(optimum.stderr, others=False)
    result = Fit(layout.tree(optimum.point.x), optimum, errors, history)
    if not result.ok:
        message = f"The fit rests on a filter that is flagged at its `params`.\n{result.explain()}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result
