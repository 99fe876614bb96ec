"""What a filter carries from one measurement to the next."""

import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import real
from jaxfilter.core.pytree import Pytree, describe, is_traced
from jaxfilter.core.status import Status
from jaxfilter.engine.contract import Belief, Method
from jaxfilter.gaussian.low_rank import LowRank, dense, variances
from jaxfilter.model.layout import Layout
from jaxfilter.records.clock import Clock, split
from jaxfilter.records.stamps import Stamps
from jaxfilter.records.window import Window
from jaxfilter.stored import format as stored


def describe_flags(status: Any) -> str:
    if is_traced(status) or not hasattr(status, "dtype"):
        return f"status={describe(status)}"
    bits = int(np.bitwise_or.reduce(np.ravel(status), initial=0))
    return f"ok=False, flags={Status(bits).name}" if bits else "ok=True"


class Estimates(Pytree):
    """The fields that only some methods and models fill, and the way to and from a pickle."""

    mean: Any
    cov: Any
    status: Array
    _error: Array | None = None
    _regimes: Array | None = None

    @property
    def layout(self) -> Layout:
        """Where each part of a named state lies in `cov`."""
        return Layout.of(self.mean, np.ndim(self.status))

    @property
    def std(self) -> Any:
        """The standard deviations, shaped like `mean`. A rotation has three, in radians."""
        cov = LowRank(self._root) if hasattr(self, "_root") else self.cov
        return self.layout.split(jnp.sqrt(jnp.maximum(variances(cov), 0)))

    def cov_of(self, name: str) -> Array:
        """The covariance (..., k, k) of the part of a named state that has k components."""
        at = self.layout.span(name)
        if hasattr(self, "_root"):
            return dense(LowRank(self._root[..., at, :]))
        return self.cov[..., at, at]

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
        mean: The posterior mean, of shape (n,), or a named state.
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
        self._window: Window | None = None

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_window", None)

    @property
    def lag(self) -> int:
        """The number of rows by which a measurement may be late, as given to `init`."""
        return 0 if self._window is None else self._window.lag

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


def read_state(state: Any) -> State:
    """A verb's `state`, checked and with its times in the working precision."""
    if state is None:
        raise TypeError("`state` is None. Make the first one with `init(model)`.")
    if not isinstance(state, State):
        raise TypeError(
            f"`state` must be a State, from `init`, `step` or `result.state`, got "
            f"{type(state).__name__}."
        )
    return _in_working_precision(state)


def _in_working_precision(state: State) -> State:
    """A state that was stored in float64 keeps the digits of its times in float32."""
    if state._clock.now.dtype.itemsize <= real().itemsize:
        return state

    def resplit(times: Any) -> Any:
        one = lambda parts: split(Stamps(parts[0], 0.0, False, parts[1]))  # noqa: E731
        return np.apply_along_axis(one, -1, times)

    state, window = state._replace(_clock=jax.tree.map(resplit, state._clock)), state._window
    if window is None:
        return state
    rows = window.rows._replace(times=resplit(window.rows.times))
    start = _in_working_precision(window.start)
    return state._replace(_window=window._replace(start=start, rows=rows))


# A pickle names a class by its module, and only the top of the package is sure to stay.
State.__module__ = "jaxfilter"
