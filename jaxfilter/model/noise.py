"""A noise covariance: a constant, or a function of the time or of the state."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxfilter.core.pytree import Pytree
from jaxfilter.model import arguments
from jaxfilter.model.functions import STEP, Function

STATE_NAMES = frozenset({"x", "xs", "x0", "x_prev", "s", "z", "state", "states"})


class StateDependent(Pytree):
    """A covariance that depends on the state, as the `cov` of `Discrete` or `Sensor`.

    Args:
        function: A function of `(x, t, u)` that returns a scalar, a diagonal or a matrix. For
            `Discrete`, x is the state before the step, and `dt` may follow u.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = Function(function, "cov", STEP)


def read_cov(cov: Any, parameters: tuple[str, ...] = ("t", "u")) -> Any:
    """A `cov` as a model keeps it: an array, or a function of `(t, u)` or of `(x, t, u)`."""
    cov = cov.function if isinstance(cov, StateDependent) else cov
    if depends_on_state(cov):
        return cov if "dt" in parameters else Function(cov, "cov", ("x", *parameters))
    read = arguments.covariance(cov, "cov", parameters)
    if isinstance(read, Function) and read.arity and (name := _first_name(cov)) in STATE_NAMES:
        warnings.warn(
            f"`cov` is a function of the time, but its first argument is named {name!r}. Wrap it "
            "in StateDependent(...) to give it the state, or name the argument t.",
            stacklevel=3,
        )
    return read


def unnamed(cov: Any) -> Any:
    """A covariance that is not of the state, and so has no parts. A tuple holds its rows."""
    if isinstance(cov, dict):
        raise TypeError(
            "`cov` has named parts, which only a covariance of the state may have. Give a scalar, "
            "a vector of variances or a matrix."
        )
    return list(cov) if isinstance(cov, tuple) else cov


def depends_on_state(cov: Any) -> bool:
    """Whether what `read_cov` gave is a function of the state."""
    return isinstance(cov, Function) and cov.parameters[0] == "x"


def compact_cov_at(cov: Any, size: int, x: Array | None, t: Array, u: Any) -> Array:
    """What `read_cov` gave, as variances (size,) if it is stated so, and otherwise as a matrix."""
    value = arguments.value_at(cov, *((x, t, u) if depends_on_state(cov) else (t, u)))
    return compact(value, size, "cov")


def compact(cov: Any, size: int, name: str) -> Any:
    """Variances (size,) from a scalar or a vector, and otherwise a matrix. NumPy stays NumPy."""
    if cov.shape in ((), (size,)):
        return cov.__array_namespace__().broadcast_to(cov, (size,))
    return arguments.as_covariance(cov, size, name)


def cov_at(cov: Any, size: int, x: Array | None, t: Array, u: Any) -> Array:
    """What `read_cov` gave, as a (size, size) matrix. x is needed only if it depends on x."""
    return arguments.as_covariance(compact_cov_at(cov, size, x, t, u), size, "cov")


def _first_name(function: Callable[..., Any]) -> str | None:
    try:
        return next(iter(inspect.signature(function).parameters), None)
    except (TypeError, ValueError):  # a built-in has no signature
        return None
