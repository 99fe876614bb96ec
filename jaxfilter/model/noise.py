"""A covariance that depends on the state."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.pytree import Pytree
from jaxfilter.model import arguments
from jaxfilter.model.functions import STATE, Function

STATE_NAMES = frozenset({"x", "xs", "x0", "x_prev", "s", "z", "state", "states"})


class StateDependent(Pytree):
    """A covariance that depends on the state, as the `cov` of `Discrete` or `Sensor`.

    Args:
        function: A function of `(x, t, u)` that returns a scalar, a diagonal or a matrix. For
            `Discrete`, x is the state before the step.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = Function(function, "cov", STATE)


def read_cov(cov: Any) -> Any:
    """A `cov` as a model keeps it: an array, or a function of `(t, u)` or of `(x, t, u)`."""
    if isinstance(cov, StateDependent):
        return cov.function
    if depends_on_state(cov):
        return cov
    read = arguments.covariance(cov, "cov")
    if isinstance(read, Function) and read.arity and (name := _first_name(cov)) in STATE_NAMES:
        warnings.warn(
            f"`cov` is a function of the time, but its first argument is named {name!r}. Wrap it "
            "in StateDependent(...) to give it the state, or name the argument t.",
            stacklevel=3,
        )
    return read


def depends_on_state(cov: Any) -> bool:
    """Whether what `read_cov` gave is a function of the state."""
    return isinstance(cov, Function) and cov.parameters == STATE


def compact_cov_at(cov: Any, size: int, x: Array | None, t: Array, u: Any) -> Array:
    """What `read_cov` gave, as variances (size,) if it is stated so, and otherwise as a matrix."""
    value = arguments.value_at(cov, *((x, t, u) if depends_on_state(cov) else (t, u)))
    if value.shape in ((), (size,)):
        return jnp.broadcast_to(value, (size,))
    return arguments.as_covariance(value, size, "cov")


def cov_at(cov: Any, size: int, x: Array | None, t: Array, u: Any) -> Array:
    """What `read_cov` gave, as a (size, size) matrix. x is needed only if it depends on x."""
    return arguments.as_covariance(compact_cov_at(cov, size, x, t, u), size, "cov")


def _first_name(function: Callable[..., Any]) -> str | None:
    try:
        return next(iter(inspect.signature(function).parameters), None)
    except (TypeError, ValueError):  # a built-in has no signature
        return None
