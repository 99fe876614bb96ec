"""Draw a path of the state and its measurements from a model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import real
from jaxfilter.core.pytree import is_traced, take
from jaxfilter.core.status import warn_if_flagged
from jaxfilter.engine.draws import BenesSampler, sampler_for
from jaxfilter.inference import blocks
from jaxfilter.inference.problem import check_dynamics, check_model, first_row, time_record
from jaxfilter.inference.trajectory import trajectory
from jaxfilter.model import arguments
from jaxfilter.model.flow import Flow, check_class
from jaxfilter.model.keys import as_key
from jaxfilter.model.observations import Additive
from jaxfilter.model.priors import Gaussian
from jaxfilter.model.recorded import recorded
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import as_inputs
from jaxfilter.records.schedule import Schedule
from jaxfilter.records.stamps import nanoseconds


def simulate(
    key: Array,
    model: AnyModel,
    times: Any,
    *,
    inputs: Any = None,
    t0: Any = None,
    time_unit: Any = None,
    return_regimes: bool = False,
    start: Any = None,
    start_regime: Any = None,
) -> tuple[Any, ...]:
    """Draw the states and the measurements at `times`.

    Transitions of any length are exact for `Affine` and in discrete time. They are exact for
    `Benes` and `Yau` where ψ is a `LogSumExp`, and, with constant coefficients, where ψ is
    quadratic or a sum of log cosh terms along the axes. Every other diffusion takes steps of weak
    order two, each a twentieth of the time in which the drift or the noise changes at that point
    of the path. A count in `substeps` replaces that rule, and is raised only to stay stable.

    An increment is ∫ h dt plus noise. The integral is exact for `Affine` with a matrix h. Otherwise
    it is the trapezoid rule, on 32 exact steps or on at least 8 substeps.

    Gradients are pathwise. They leave out the probabilities of discrete choices: the component of
    a `Mixture`, the cell of a `Density`, the regime, and the direction under log cosh or
    `LogSumExp`.

    Args:
        key: A JAX random key.
        model: The model. A `Likelihood` and `Markov` dynamics need their `sample`.
        times: Numbers or datetimes that don't decrease.
        inputs: One row for each time, as in `filter`.
        t0: When the prior holds; `times[0]` by default. `Increments` require it.
        time_unit: With datetimes, one unit of the model's time.
        return_regimes: Also return the regime at each time, as integers of shape (T,).
        start: The true state at `t0`, in place of a draw from the prior. To take one step from it,
            give the time that it has as `t0`, and the next time in `times`.
        start_regime: The regime of a `Switching` at `t0`. By default it is drawn from the model's
            `probabilities`.

    Returns:
        `xs` of shape (T, n), with its `angles` in (−π, π], and `ys` of shape (T, m), or (T,) where
        h gives a scalar. A named state and several sensors come in their own structures, with T
        rows in each part. Both are NaN where they depend on an invalid value. Outside a trace,
        an inaccurate path gives an `AccuracyWarning`.
    """
    key, model = as_key(key), _starting_at(model, start, start_regime)
    schedule = _schedule(model, times, inputs, t0, time_unit)
    if schedule is None:
        u = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), as_inputs(inputs, 0))
        one = plan(model, [0.0], u, 0.0, None)
        traced = recorded(model, model.dim, take(u, 0), keys=key)
        shapes = jax.eval_shape(partial(trajectory, padding=None, exact=False), key, traced, one)
        *drawn, status = (jnp.zeros((0, *a.shape[1:]), a.dtype) for a in shapes)
    else:
        traced = recorded(model, model.dim, first_row(schedule)[1], keys=key)
        _check_shapes(traced, schedule)
        *drawn, status = _draw(key, traced, schedule)
    warn_if_flagged(status)
    xs, ys = named(traced, *drawn[:2])
    return (xs, ys, drawn[2]) if return_regimes else (xs, ys)


def named(model: AnyModel, xs: Array, ys: Array) -> tuple[Any, Any]:
    """Flat states and rows that were drawn from a recorded model, as users get them."""
    return model.layout.unflatten(xs), model.models[0].observation.layout.unflatten(ys)


def _starting_at(model: AnyModel, start: Any, regime: Any) -> AnyModel:
    """The model whose prior is certain of this state and this regime, where they are given."""
    check_model(model)
    if regime is not None:
        model = _in_regime(model, regime)
    if start is None:
        return model
    x = arguments.numbers(model.layout.flatten(start, "start", 0), "start")
    if x.shape != (model.dim,) and (x.shape, model.dim) != ((), 1):
        raise ValueError(
            f"`start` has shape {x.shape}. Make it ({model.dim},), one state; batch with jax.vmap."
        )
    prior = Gaussian(model.layout.unflatten(x), 0.0)
    return model.with_models([part._replace(prior=prior) for part in model.models])


def _in_regime(model: AnyModel, regime: Any) -> AnyModel:
    count = len(model.models)
    if np.ndim(regime) or not (is_traced(regime) or regime in range(count)):
        raise ValueError(
            f"`start_regime` must be one integer from 0 to {count - 1}, got {regime!r:.60}."
        )
    certain = (np.arange(count) == regime).astype(real())
    return model._replace(probabilities=certain) if model.switches else model


def _draw(key: Array, model: AnyModel, schedule: Schedule) -> Any:
    if not blocks.is_plain((key, model, schedule)):
        _check_class(model, schedule)
        return trajectory(key, model, schedule, None, False)
    size = blocks.rows_at_once(schedule, model.dim, 64 * model.dim, key)
    block, padding = blocks.padded(schedule, size)

    def run(exact: bool) -> Any:
        return blocks.trimmed(trajectory(key, model, block, padding, exact), len(schedule))

    # The test of the class and the substeps take longer to compile than all the rest, and a drift
    # that the sampler recognises needs neither.
    sampler = sampler_for(model.models[0].dynamics, model.dim)
    if not model.switches and isinstance(sampler, BenesSampler):
        drawn = run(exact=True)
        if not drawn[-1].any():
            return jax.device_put(drawn)
    _check_class(model, schedule)
    return jax.device_put(run(exact=False))


def plan(model: AnyModel, times: Any, inputs: Any, t0: Any, time_unit: Any) -> Schedule | None:
    """Check that a model can be simulated, and make its schedule."""
    schedule = _schedule(model, times, inputs, t0, time_unit)
    if schedule is not None:
        traced = recorded(model, model.dim, first_row(schedule)[1])
        _check_shapes(traced, schedule)
        _check_class(traced, schedule)
    return schedule


def _schedule(model: AnyModel, times: Any, inputs: Any, t0: Any, time_unit: Any) -> Schedule | None:
    check_model(model)
    for part in model.models:
        sampler_for(part.dynamics, part.dim)
        if not part.observation.has_draws:
            raise ValueError(
                f"`{part.observation.kind}` has no `sample`, so its measurements cannot "
                "be drawn. Pass sample=lambda key, x: ... beside `log_prob`."
            )
    return time_record(model, None, times, inputs, t0, nanoseconds(time_unit)).schedule


def _check_shapes(model: AnyModel, schedule: Schedule) -> None:
    t, u = first_row(schedule)
    for part in model.models:
        check_dynamics(part, t, u)
        if isinstance(part.observation, Additive):
            part.observation.channels(model.dim, u)


def _check_class(model: AnyModel, schedule: Schedule) -> None:
    for part in model.models:
        check_class(Flow(part.dynamics, model.dim), *first_row(schedule))
