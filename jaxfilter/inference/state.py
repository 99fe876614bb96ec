"""What a filter carries from one measurement to the next."""

import copy
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import real
from jaxfilter.core.pytree import Pytree, describe, is_traced
from jaxfilter.core.status import Status
from jaxfilter.engine.contract import Belief, Method
from jaxfilter.records.clock import Clock
from jaxfilter.stored import format as stored


def describe_flags(status: Any) -> str:
    if is_traced(status) or not hasattr(status, "dtype"):
        return f"status={describe(status)}"
    bits = int(np.bitwise_or.reduce(np.ravel(status), initial=0))
    return f"ok=False, flags={Status(bits).name}" if bits else "ok=True"


class Estimates(Pytree):
    """The fields that only some methods and models fill, and the way to and from a pickle."""

    status: Array
    _error: Array | None = None
    _regimes: Array | None = None

    @property
    def error(self) -> Any:
        """The estimated error of the mean, in posterior deviations. NaN if there is no estimate."""
        # Made by NumPy, and only when asked for, so that `jax.debug_nans` finds none.
        return np.full(self.status.shape, np.nan, real()) if self._error is None else self._error

    @property
    def regimes(self) -> Array:
        """The probability of each regime, along a last axis. Without switching there is one."""
        return jnp.ones((*self.status.shape, 1)) if self._regimes is None else self._regimes

    def __getstate__(self) -> tuple[int, Any]:
        return stored.pack(vars(self))

    def __setstate__(self, state: Any) -> None:
        vars(self).update(stored.unpack(state))
        # A scan can carry a State only if it has every field that `step` gives it.
        for name in ("_error", "_regimes"):
            vars(self).setdefault(name, None)

    # Copies don't go by way of the stored form, which would take arrays off their devices.
    def __copy__(self) -> Self:
        return self._replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self._replace(**copy.deepcopy(vars(self), memo))


class State(Estimates):
    """Everything a filter needs to go on: a pytree of fixed shape, for `step` or `filter`.

    Attributes:
        mean: The posterior mean, of shape (n,).
        cov: The posterior covariance, of shape (n, n).
        log_likelihood: The log-likelihood of every measurement so far.
        status: Every bit of `Status` that has been set so far.
        steps: The number of steps so far.
        method: The method that carries the posterior.
    """

    _static = ("_unit",)

    def __init__(
        self,
        method: Method,
        belief: Belief,
        mean: Array,
        cov: Array,
        clock: Clock,
        unit: int | None,
    ) -> None:
        self.mean = mean
        self.cov = cov
        self.log_likelihood = jnp.zeros((), float)
        self.status = jnp.zeros((), jnp.int32)
        self.steps = jnp.zeros((), jnp.int32)
        self.method = method
        self._belief = belief
        self._clock = clock
        self._unit = unit
        self._rounding = jnp.zeros((), float)  # what the running log-likelihood could not hold
        self._error = None
        self._regimes = None

    @property
    def ok(self) -> Array:
        """Whether no bit has been set so far."""
        return self.status == 0

    @property
    def time(self) -> Array:
        """The time of the last step, as the model's functions see it."""
        return (self._clock.now - self._clock.epoch).sum(-1)

    def __repr__(self) -> str:
        return (
            f"State(steps={describe(self.steps)}, mean={describe(self.mean)}, "
            f"log_likelihood={describe(self.log_likelihood)}, {describe_flags(self.status)})"
        )


# A pickle names a class by its module, and only the top of the package is sure to stay.
State.__module__ = "jaxfilter"
