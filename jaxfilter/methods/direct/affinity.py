"""The test that a function h or a transition is affine in x."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.control import evaluate_now, full_precision
from jaxfilter.core.linalg import by_precision, cholesky, mm
from jaxfilter.core.pytree import is_traced, take
from jaxfilter.engine.contract import Unsupported
from jaxfilter.gaussian.linearisation import tangent
from jaxfilter.model.functions import Function, functions_in, over_points
from jaxfilter.model.model import Model
from jaxfilter.records.measurements import lacks_an_entry
from jaxfilter.records.schedule import Interval, Schedule


def state_functions(model: Model) -> dict[str, Callable[..., Array]]:
    """The parts that were given as functions of x, by the name of their argument."""
    parts: list[tuple[str, Any, str]] = [
        ("h", model.observation, "signal_at"),
        ("transition", model.dynamics, "mean_at"),
    ]
    return {
        name: getattr(part, method)
        for name, part, method in parts
        if isinstance(getattr(part, name, None), Function)
    }


def _is_nonlinear(function: Callable[..., Array], points: Array, t: Array, u: Any) -> Array:
    """Whether a function leaves its tangent at the origin, at any of the points (n, N)."""
    slope, offset = tangent(lambda x: function(x, t, u), jnp.zeros(len(points)))
    values = over_points(lambda x: function(x, t, u), points)
    size = mm(jnp.abs(slope), jnp.abs(points)) + jnp.abs(offset)[:, None]
    error = jnp.abs(values - mm(slope, points) - offset[:, None])
    unknown = jnp.isnan(error) & lacks_an_entry(u)
    return ~((error <= by_precision(2e-5, 1e-10) * size) | unknown).all()


@partial(jax.jit, static_argnames="name")
@full_precision
def _is_nonlinear_anywhere(model: Model, t: Array, u: Any, name: str) -> Array:
    radii = np.logspace(-1, 3, 24)
    probes = np.random.default_rng(0).normal(size=(model.dim, len(radii))) * radii
    return _is_nonlinear(state_functions(model)[name], jnp.asarray(probes, float), t, u)


def check_affine(model: Model, schedule: Schedule | None) -> None:
    """Raise if a function is concrete and not affine."""
    if schedule is not None:
        rows = (schedule.intervals.t, schedule.intervals.u)
        t, u = take(rows if is_traced(rows) else jax.tree.map(np.asarray, rows), -1)
    elif any(function.takes("t") for function in functions_in(model)):
        return
    else:
        t, u = 0.0, None
    for name in state_functions(model):
        if evaluate_now(partial(_is_nonlinear_anywhere, name=name), model, t, u):
            raise Unsupported(f"`{name}` is not affine in x, which Direct needs.")


def is_nonlinear_nearby(model: Model, intervals: Interval, means: Array, covs: Array) -> Array:
    """For each step, whether a function is not affine around the posterior or at the probes."""
    nonlinear = jnp.zeros(len(means), bool)
    for name, function in state_functions(model).items():

        def check(mean: Array, cov: Array, interval: Interval, function: Any = function) -> Array:
            root = cholesky(cov)
            points = mean[:, None] + jnp.concatenate([root, -3 * root], 1)
            return (
                _is_nonlinear(function, points, interval.t, interval.u) & jnp.isfinite(points).all()
            )

        here = jax.vmap(check)(means, covs, intervals)
        anywhere = _is_nonlinear_anywhere(model, *take((intervals.t, intervals.u), -1), name)
        # A transition doesn't act, and need not be defined, where time stands still.
        nonlinear |= (here | anywhere) & ((intervals.gap > 0) | (name == "h"))
    return nonlinear
