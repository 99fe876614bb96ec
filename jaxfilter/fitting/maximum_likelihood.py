"""Maximum likelihood through the filter."""

import warnings
from collections.abc import Callable
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import real
from jaxfilter.core.progress import progress_bar
from jaxfilter.core.pytree import Pytree, describe, is_traced
from jaxfilter.core.reuse import reused
from jaxfilter.core.status import AccuracyWarning, explain
from jaxfilter.engine.contract import Method
from jaxfilter.fitting import minibatches, monte_carlo, search, surface
from jaxfilter.fitting.curvature import Optimum, Point, measure_curvature
from jaxfilter.fitting.objective import (
    NoGradient,
    Task,
    log_start,
    loss_and_steps,
    with_default_optimizer,
)
from jaxfilter.fitting.parameters import Parameters
from jaxfilter.fitting.records import arrange
from jaxfilter.fitting.surface import Steps
from jaxfilter.inference.keywords import pointing_to_methods
from jaxfilter.methods.particles import Particles
from jaxfilter.model import arguments
from jaxfilter.model.keys import as_key
from jaxfilter.model.switching import AnyModel


class Fit(Pytree):
    """What `fit` found.

    Attributes:
        params: The best parameters, or after noisy steps the last, in the tree that was given.
        log_likelihood: The log-likelihood there, summed over sequences.
        log_likelihood_stderr: Its Monte Carlo standard error under `Particles`, and else zero.
        converged: Whether a local maximum is within `tolerance` of that log-likelihood.
        stderr: Standard errors from the observed information, in a tree like `params`, or None
            where they were skipped. One is infinite where the data don't determine the
            parameter, and NaN where it is on an edge of its range or not at a maximum.
        history: The loss, which is minus the log-likelihood, at the start and after each step.
            With a `batch_size`, all but the last are estimates from one batch.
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


def _model_and_method(built: Any) -> tuple[AnyModel, Particles | None]:
    """What `build` gave: a model, and the method if it came with one."""
    model, method = built if isinstance(built, tuple) and len(built) == 2 else (built, None)
    if not isinstance(model, AnyModel):
        raise TypeError(f"`build` must return a Model or a Switching, got {type(model).__name__}.")
    if method is not None and getattr(method, "proposal", None) is None:
        raise TypeError(
            "Beside the model, `build` may return only Particles with a `proposal`. Give any other "
            "method as `method`."
        )
    return model, method


def _layout_and_built(build: Callable[[Any], Any], params: Any) -> tuple[Parameters, Any]:
    """The numbers to fit, and what is built at the start."""
    layout = Parameters(params)
    try:
        return layout, build(layout.tree(layout.start))
    except (TypeError, IndexError):
        # `build` may need its integers, as sizes or indices. If not, this fails in its own words.
        built = build(params)
        return Parameters(params, integers=False), built


def _without_gradient(task: Task, method: Method | None) -> Optimum:
    """The search that serves `Particles`, for a log-likelihood that has steps instead of noise."""
    start = task.layout.start
    run = reused(lambda x, data: task.scored(x, data, method)[:2], start.astype(real()), task.data)

    def point(x: np.ndarray) -> Point:
        return monte_carlo.point_at(lambda x: run(x, task.data), x)

    task.log(point(start).loss)
    scale, steps = task.layout.scale(start, by_leaf=False), Steps(task.steps, task.log)
    end = surface.minimise(lambda x: point(x).loss, start, scale, steps, task.tolerance)
    return Optimum(point(end.x), 0.0, end.converged, end.stderr)


def _with_exact_filter(task: Task, method: Method | None, stderr: bool) -> Optimum:
    try:
        loss, start, points = loss_and_steps(task, method)
    except NoGradient:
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


def _train(task: Task, method: Particles) -> np.ndarray:
    """Where an optimiser ends. The lowest of its noisy losses would be biased."""
    _, at, points = loss_and_steps(with_default_optimizer(task), method)
    for at in islice(points, task.steps if at.gradient.any() else 0):  # noqa: B020
        task.log(at.loss)
    return at.x


def _with_particles(task: Task, method: Particles) -> Optimum:
    """Draws may have no derivative, so only the log-likelihood itself can tell convergence."""
    x, steps = task.layout.start, task.steps
    runs = monte_carlo.Runs(lambda *a: task.scored(*a)[:2], task.data, method, x)
    if task.optimizer is None and len(x) <= monte_carlo.MOST:
        log_start(task, runs.start(x))
    else:
        x, steps = _train(task, method), 0
    scale = task.layout.scale(x, by_leaf=False)
    return monte_carlo.search(runs, x, scale, Steps(steps, task.log), task.tolerance)


@pointing_to_methods
def fit(
    build: Callable[[Any], Any],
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
    batch_size: int | None = None,
    key: Array | None = None,
) -> Fit:
    """Maximise the log-likelihood of `build(params)`.

    A step into invalid parameters, such as a negative variance, is shortened until it is valid.
    Under `Particles`, as for a bare simulator, up to 20 parameters are searched with no gradient,
    by quadratics that are fitted to many runs of the filter. So they are under any method if a
    parameter moves a jump, as the offset of a sensor that rounds does.

    Args:
        build: A JAX function from parameters to a `Model` or a `Switching`. Make the rows of a
            transition matrix by `jax.nn.softmax`, so that they keep summing to one. To train a
            proposal too, return the pair of the model and `Particles(..., proposal=...)`.
        params: The start, as any pytree. Its floats are fitted, and so are integers in plain
            dicts, lists and tuples, unless `build` needs integers. Other leaves, as in an Equinox
            module, stay as they are, and so do the running statistics of a Flax module.
        ys: One record as in `filter`, or a batch of records: a list of any lengths, or an array
            that is padded with NaN.
        times: As in `filter`. For a batch, one vector for all or one for each sequence.
        optimizer: An optax optimiser, which minimises minus the log-likelihood. The default is
            L-BFGS in units that it measures, so the parameters need no scaling.
        method: As in `filter`.
        inputs: As in `filter`. In a batch, an array that begins (sequences, T) is per sequence,
            and so is a list beside a list of records.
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
        batch_size: With `batched=True`, the records that each step sees. The default optimiser is
            then Adam, all `steps` are taken, and convergence is tested only with `stderr=True`.
        key: A JAX random key for the order of the records. The default is the same at every call.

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
    if batch_size is not None:
        batch_size = arguments.count(batch_size, "batch_size")
        if not batched:
            raise ValueError(
                "`batch_size` needs several records. Pass `batched=True`, with `ys` as a list of "
                "records or of shape (records, T, ...). Cut a long record into pieces first."
            )
    layout, built = _layout_and_built(build, params)
    model, learned = _model_and_method(built)
    if learned is not None and method is not None:
        raise ValueError("`build` returns the method, so leave `method` out.")
    method = learned or method
    score, data, chosen = arrange(model, ys, times, method, inputs, t0, time_unit, batched)

    @full_precision
    def scored(x: Array, data: Any, method: Method | None) -> tuple[Array, Array, Array]:
        model, own = _model_and_method(build(layout.tree(x)))
        if own is not None and method is not None:
            method = method._replace(proposal=own.proposal)
        return score(model, data, method)

    history: list[float] = []
    is_noisy = batch_size is not None or learned is not None
    total = steps if is_noisy or optimizer is not None else None
    with progress_bar(progress, "fit", "step", total) as bar:

        def log(loss: float) -> None:
            history.append(loss)
            bar.set_postfix_str(f"log-likelihood {-loss:.4f}", refresh=False)
            bar.update(len(history) > 1)

        task = Task(scored, data, layout, optimizer, steps, tolerance, log)
        if is_noisy:
            order = jax.random.key(0) if key is None else as_key(key)
            optimum = minibatches.train(task, chosen, batch_size, order, bool(stderr))
            history[-1] = optimum.point.loss
        elif isinstance(chosen, Particles):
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
