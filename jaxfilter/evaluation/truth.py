"""The true states and the measurements of one run, from a model or from the user's function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import real
from jaxfilter.inference.problem import first_row
from jaxfilter.inference.simulate import named, plan
from jaxfilter.inference.trajectory import trajectory
from jaxfilter.model.layout import is_named, parts_of
from jaxfilter.model.recorded import recorded
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import as_array, as_inputs, as_record

FORMS = "a Model, or a function of a key that returns `(xs, ys)` or `(xs, ys, inputs)`"


class Run(NamedTuple):
    """The flat true states (T, n), what the methods get, and the simulation's status (T,).

    `inputs` are None unless the run has its own.
    """

    xs: Array
    ys: Any
    inputs: Any
    status: Array


def runs_of(
    truth: Any, model: AnyModel, key: Array, times: Any, steps: int, options: dict[str, Any]
) -> Callable[[Array], Run]:
    """The function that makes a run from its key. `options` are those of `simulate`."""
    if isinstance(truth, AnyModel):
        return _simulated(truth, model, key, times, options)
    if not callable(truth):
        raise TypeError(f"`truth` must be {FORMS}, got {type(truth).__name__}.")

    def run(key: Array) -> Run:
        found = truth(key)
        if not isinstance(found, tuple | list) or len(found) not in (2, 3):
            size = f" of length {len(found)}" if isinstance(found, tuple | list) else ""
            raise TypeError(f"`truth` must be {FORMS}. It returns {type(found).__name__}{size}.")
        xs, ys, inputs = (*found, None)[:3]
        if inputs is not None and options["inputs"] is not None:
            raise ValueError("`truth` returns each run's inputs, so leave `inputs` out.")
        ys, inputs = as_record(ys, "truth"), as_inputs(inputs, None, "truth")
        for name, rows in (("ys", ys), ("inputs", inputs)):
            for leaf in jax.tree.leaves(rows):
                if leaf.shape[:1] != (steps,):
                    raise ValueError(
                        f"`truth` returns `{name}` of shape {leaf.shape}. Give one row for each of "
                        f"the {steps} `times`."
                    )
        return Run(_flat_states(xs, model, steps), ys, inputs, np.zeros(steps, np.int32))  # type: ignore[arg-type]

    return run


def _simulated(
    truth: AnyModel, model: AnyModel, key: Array, times: Any, options: dict[str, Any]
) -> Callable[[Array], Run]:
    if not (model.layout and truth.layout) and truth.dim != model.dim:
        raise ValueError(
            f"`truth` must be a Model with a state of dimension {model.dim}, got {truth.dim}. For "
            "another, give a function of a key that simulates it and returns the filter's states."
        )
    schedule = plan(truth, times, **options)
    assert schedule is not None
    traced = recorded(truth, truth.dim, first_row(schedule)[1], keys=key)

    def run(key: Array) -> Run:
        flat, rows, _, status = trajectory(key, traced, schedule, None, False)
        xs, ys = named(traced, flat, rows)
        if model.layout and truth.layout and model.layout != truth.layout:
            flat = _flat_states(xs, model, len(schedule))
        return Run(flat, ys, None, status)

    return run


def _flat_states(xs: Any, model: AnyModel, steps: int) -> Any:
    """True states as (T, n). Named parts that the filter lacks are left out."""
    layout, n = model.layout, model.dim
    if layout and is_named(xs):
        wanted = {name: part for name, part in parts_of(xs)[0].items() if name in layout.spans}
        xs = layout.flatten(wanted.get("", wanted), "truth", 1)
    elif layout or (is_named(xs) and not isinstance(xs, tuple)):
        raise ValueError(f"`truth` must return `xs` like the filter's state, which is {layout}.")
    xs = as_array(xs, "truth")
    if xs.shape != (steps, n) and (xs.shape, n) != ((steps,), 1):
        raise ValueError(
            f"`truth` returns `xs` of shape {xs.shape}. Make it ({steps}, {n}): one row for each "
            "time, with the filter's states alone."
        )
    return jnp.asarray(xs, real()).reshape(steps, n)
