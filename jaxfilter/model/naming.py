"""The dynamics and the observation of a named state, adapted to the methods' flat vector."""

from typing import Any, TypeVar

import numpy as np

from jaxfilter.model import arguments
from jaxfilter.model.dynamics import SDE, Discrete, NonAdditive
from jaxfilter.model.functions import Function
from jaxfilter.model.layout import Layout, is_named
from jaxfilter.model.motion import Dynamics, GaussianStep
from jaxfilter.model.observations import Observation
from jaxfilter.model.priors import Prior, warn_of_order
from jaxfilter.model.several import Several

T = TypeVar("T", Dynamics, Observation)


def _unchanged(x: Any) -> Any:
    return x


def _constant(value: Any, name: str, role: str, layout: Layout) -> Any:
    """A covariance, a change in the state or a matrix that acts on it, for the flat state."""
    if role == "matrix":
        return value
    if layout and role == "cov":
        return layout.covariance(value, name)
    if not is_named(value):
        return value
    if layout:
        return layout.vector(value, name)
    if isinstance(value, tuple):  # of rows
        return (arguments.covariance if role == "cov" else arguments.coefficient)(list(value), name)
    raise TypeError(
        f"`{name}` has named parts, but the state has none. Give the prior a mean with those names."
    )


def _as_function(matrix: Any, name: str, parameters: tuple[str, ...]) -> Function:
    """The identity, for a `matrix` of one. No other matrix can act on a manifold."""
    if isinstance(matrix, np.ndarray) and matrix.shape == () and matrix == 1:
        return Function(_unchanged, name, parameters)
    raise TypeError(
        f"`{name}` is a matrix, which cannot act on a state that holds a Rotation or another "
        "Manifold. Give a function of the state."
    )


def adapted(part: T, layout: Layout) -> T:
    """Dynamics or an observation whose functions take and give flat vectors.

    Its `_roles` say which of its arguments give a "state", a "vector" or a "cov" of the state, or
    are a "matrix" that acts on it.
    """
    changes: dict[str, Any] = {}
    for name, value in vars(part).items():
        role = part._roles.get(name, "")
        if layout.points and role in ("state", "matrix") and not callable(value):
            value = value if value is None else _as_function(value, name, ("x", "t", "u"))
        if isinstance(value, Function):
            changes[name] = value.of_named(layout, "" if role == "matrix" else role)
        elif isinstance(value, Observation):
            changes[name] = adapted(value, layout)
        elif isinstance(part, Several) and name == "sensors":
            changes[name] = {key: adapted(sensor, layout) for key, sensor in value.items()}
        elif role and value is not None:
            changes[name] = _constant(value, name, "matrix" if role == "state" else role, layout)
    if isinstance(part, Discrete | SDE | NonAdditive) and (layout.points or part.space.points):
        changes["space"] = layout.space
        offset = changes.get("offset")
        if isinstance(offset, np.ndarray) and not offset.any():
            changes["offset"] = None  # adding zero to a rotation would cost time and digits
    if layout and part._roles:
        changes["_layout"] = layout
    if all(value is vars(part).get(name) for name, value in changes.items()):
        return part
    return part._replace(**changes)


def check_curved(dynamics: Dynamics, layout: Layout) -> None:
    """Raise unless the dynamics can move the state's rotations and other points of manifolds."""
    adds = dynamics.is_continuous or isinstance(dynamics, GaussianStep)
    if layout.points and adds and not isinstance(dynamics, Discrete | SDE):
        raise TypeError(
            f"`dynamics` is {type(dynamics).__name__}, which cannot move a "
            f"{layout.points[0][1].__name__}. Use SDE or Discrete."
        )


def check_order(prior: Prior, *parts: Dynamics | Observation) -> None:
    """Warn of an array over the whole state, if the prior's keys were not typed in its order."""
    for part in parts:
        for name in () if hasattr(part, "_layout") else part._roles:
            warn_of_order(prior, getattr(part, name), name, stacklevel=4)
