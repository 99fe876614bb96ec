"""How measurements depend on the state."""

import abc
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.angles import wrap, wrapped
from jaxfilter.core.devices import is_local
from jaxfilter.core.linalg import (
    LOG_2PI,
    SMALL,
    by_rows,
    cholesky,
    diagonal,
    is_covariance,
    mm,
    normal_log_prob,
    real,
    squared_distance,
)
from jaxfilter.core.pytree import Pytree, overrides
from jaxfilter.core.xla import is_outermost
from jaxfilter.model import arguments, noise
from jaxfilter.model.arguments import value_at
from jaxfilter.model.functions import STATE, Function, over_points
from jaxfilter.model.recorded import Recorded, recorded


class Measurement(NamedTuple):
    """One row of `ys`, with harmless values in place of the missing ones, and its time.

    `seen` has shape (m,) for a Sensor or Increments, and () for any other observation. `gap` is the
    length of the interval that ends at `t`.
    """

    y: Array
    seen: Array
    t: Array
    gap: Array
    u: Any


class Observation(Pytree, abc.ABC):
    """What an observation offers. A new one needs `log_prob_at`, and may offer `draw`."""

    @abc.abstractmethod
    def log_prob_at(self, y: Array, x: Array, t: Array, u: Any) -> Array:
        """log p(y | x), a scalar, for one row of `ys`."""

    @property
    def has_draws(self) -> bool:
        """Whether `draw` is offered, as `simulate` and `predict` need."""
        return overrides(self, Observation.draw)

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        """A draw of one row, given the state."""
        raise NotImplementedError

    def log_likelihood(self, measurement: Measurement, points: Array) -> Array:
        """log p(y | x) for points of shape (n, N), and zero where nothing was seen."""
        y, seen, t, _, u = measurement
        return jnp.where(seen, over_points(lambda x: self.log_prob_at(y, x, t, u), points), 0)

    def shaped(self, ys: Any, n: int, u: Any, name: str) -> Any:
        """A record as this observation reads it. It raises for rows of the wrong shape."""
        return ys

    def is_valid(self, measurement: Measurement, x: Array, definite: bool) -> Array:
        """Whether a row and the coefficients are valid at x. `definite` refuses singular noise."""
        return jnp.array(True)


class Additive(Observation):
    """y = s·h(x) + N(0, s·cov(x)), where the exposure s is 1 or the length of the interval."""

    h: Any
    cov: Any
    angles: tuple[int, ...]

    @abc.abstractmethod
    def exposure(self, gap: Array) -> Array:
        """s, which is positive even for an empty interval."""

    @property
    def has_state_noise(self) -> bool:
        """Whether `cov` depends on the state. If so, `cov_at` and `noise` need x."""
        return noise.depends_on_state(self.cov)

    def signal_at(self, x: Array, t: Array, u: Any) -> Array:
        """h(x), of shape (m,)."""
        if not isinstance(self.h, Function):
            return mm(self.matrix(len(x)), x)
        signal = self.h(x, t, u).astype(float)
        if signal.ndim > 1:
            raise ValueError(f"`h` returns shape {signal.shape}. Return a scalar or a vector.")
        return signal.reshape(-1)

    def matrix(self, n: int) -> Array:
        """`h` as an (m, n) matrix, where it is not a function."""
        h = value_at(self.h)
        if h.ndim == 0:
            return h * jnp.eye(n)
        if h.ndim > 2 or h.shape[-1] != n:
            raise ValueError(
                f"`h` has shape {h.shape}. Make it (channels, {n}), to fit the prior's dimension."
            )
        return h.reshape(-1, n)

    def channels(self, n: int, u: Any) -> int:
        """The number m of channels. It raises unless the `angles` are among them."""
        today = recorded(self, n, u)
        if isinstance(today.h, Recorded) and len(today.h.shape) < 2:
            m = math.prod(today.h.shape)
        else:
            x, t = (jax.ShapeDtypeStruct(shape, real()) for shape in ((n,), ()))
            m = len(jax.eval_shape(type(self).signal_at, today, x, t, u))
        if any(channel >= m for channel in self.angles):
            raise ValueError(f"`angles` must name channels below {m}, got {self.angles}.")
        return m

    def shaped(self, ys: Any, n: int, u: Any, name: str) -> Any:
        m = self.channels(n, u)
        if ys.shape[1:] != (m,) and not (m == 1 and ys.ndim == 1):
            raise ValueError(
                f"`{name}` has rows of shape {ys.shape[1:]}, but `h` gives {m} channel(s). Give "
                "one row for each time and one column for each channel; batch with jax.vmap."
            )
        if isinstance(ys, np.ndarray) or (is_outermost() and is_local(ys)):
            # On the host, where a new length compiles nothing.
            return np.asarray(ys, real()).reshape(len(ys), m)
        with jax.debug_nans(False):  # they mean missing
            return ys.reshape(len(ys), m).astype(real())

    def cov_at(self, m: int, t: Array, u: Any, x: Array | None = None) -> Array:
        """`cov` as an (m, m) matrix."""
        return noise.cov_at(self.cov, m, x, t, u)

    def noise(self, measurement: Measurement, x: Array | None = None) -> Array:
        """The covariance of y given x, with the rows of the identity for missing channels."""
        seen = measurement.seen
        cov = self.cov_at(len(seen), measurement.t, measurement.u, x)
        cov = jnp.where(seen[:, None] & seen[None, :], cov, 0) * self.exposure(measurement.gap)
        return cov + jnp.diag((~seen).astype(float))

    def residual(self, measurement: Measurement, signal: Array) -> Array:
        """y − s·h for signals of shape (m, ...): wrapped for angles, zero where missing."""
        column = (-1,) + (1,) * (signal.ndim - 1)
        residual = measurement.y.reshape(column) - self.exposure(measurement.gap) * signal
        return jnp.where(measurement.seen.reshape(column), self.wrap(residual), 0)

    def wrap(self, values: Array) -> Array:
        """Bring the angles among channels of shape (m, ...) into (−π, π]."""
        return wrap(values, self.angles)

    def signals(self, points: Array, t: Array, u: Any) -> Array:
        """h at points of shape (n, N), of shape (m, N)."""
        if not isinstance(self.h, Function):
            return by_rows(self.matrix(len(points)), points)
        return over_points(lambda x: self.signal_at(x, t, u), points)

    def score(self, measurement: Measurement, signals: Array) -> Array:
        """log p(y | x) from the signals at the points, for noise that is free of the state."""
        root, exposure = cholesky(self.noise(measurement)), self.exposure(measurement.gap)
        if len(signals) > SMALL:
            residuals: Any = self.residual(measurement, signals)
        else:  # channel by channel, which XLA vectorises, where slices of one array it does not
            pairs = zip(measurement.y, jnp.unstack(signals), strict=True)
            residuals = [y - exposure * signal for y, signal in pairs]
            residuals = [wrapped(r) if j in self.angles else r for j, r in enumerate(residuals)]
            residuals = [
                jnp.where(s, r, 0) for s, r in zip(measurement.seen, residuals, strict=True)
            ]
        value = normal_log_prob(residuals, root)
        return value + 0.5 * LOG_2PI * (~measurement.seen).sum().astype(float)

    def log_likelihood(self, measurement: Measurement, points: Array) -> Array:
        signals = self.signals(points, measurement.t, measurement.u)
        if not self.has_state_noise:
            return self.score(measurement, signals)

        def one(x: Array, signal: Array) -> Array:
            cov = self.noise(measurement, x)
            root = cholesky(cov)
            value = normal_log_prob(self.residual(measurement, signal), root)
            # Where the noise vanishes, only an exact reading could have come from x.
            return jnp.where((diagonal(root) > 0).all() | jnp.isnan(cov).any(), value, -jnp.inf)

        missing = (~measurement.seen).sum().astype(float)
        return jax.vmap(one, 1)(points, signals) + 0.5 * LOG_2PI * missing

    def log_prob_at(self, y: Array, x: Array, t: Array, u: Any) -> Array:
        """For `Increments` it is that of one unit of time."""
        seen = jnp.isfinite(y).reshape(-1)
        row = Measurement(jnp.where(seen, y.reshape(-1), 0), seen, t, jnp.ones(()), u)
        return self.log_likelihood(row, x[:, None])[0]

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        """For `Increments` it is that of one unit of time."""
        signal = self.signal_at(x, t, u)
        root = cholesky(self.cov_at(len(signal), t, u, x))
        return self.wrap(signal + mm(root, jax.random.normal(key, signal.shape)))

    def is_valid(self, measurement: Measurement, x: Array, definite: bool) -> Array:
        cov = jax.lax.stop_gradient(self.noise(measurement, x))
        # Noise that depends on the state may vanish at a mean that lies between two modes.
        return is_covariance(cov, definite and not self.has_state_noise)


class Sensor(Additive):
    """y = h(x) + N(0, cov).

    Args:
        h: A scalar, an (m, n) matrix, or a function of `(x, t, u)` that returns shape (m,) or a
            scalar.
        cov: The noise covariance: a constant, a function of `(t, u)`, or `StateDependent`.
        angles: The channels that are angles in radians, whose residuals wrap at ±π.
    """

    _static = ("angles",)

    def __init__(self, h: Any, cov: Any, angles: Iterable[int] | int = ()) -> None:
        self.h = arguments.coefficient(h, "h", STATE)
        self.cov = noise.read_cov(cov)
        self.angles = arguments.indices(angles, "angles")

    def exposure(self, gap: Array) -> Array:
        return jnp.ones(())


class Increments(Additive):
    """dy = h(x) dt + dV with Cov(dV) = cov · dt. `ys[k]` is y(times[k]) − y(times[k − 1]).

    Args:
        h: A scalar, an (m, n) matrix, or a function of `(x, t, u)`.
        cov: The covariance rate S of the noise, a constant or a function of `(t, u)`.
        scheme: How grids solve the Zakai equation. `"split"` predicts and then weighs, for any h.
            `"yau-yau"` puts ½ hᵀS⁻¹h inside the kernel, and needs that term plus the Beneš rate
            of the dynamics to be quadratic. Both are of first order in the step. `Direct` is
            exact under either.
    """

    _static = ("angles", "scheme")

    def __init__(self, h: Any, cov: Any, scheme: str = "split") -> None:
        if scheme not in ("split", "yau-yau"):
            raise ValueError(f"`scheme` must be 'split' or 'yau-yau', got {scheme!r}.")
        self.h = arguments.coefficient(h, "h", STATE)
        self.cov = arguments.covariance(cov, "cov")
        self.angles = ()
        self.scheme = scheme

    def exposure(self, gap: Array) -> Array:
        return jnp.where(gap > 0, gap, 1)

    def energy(self, signals: Array, t: Array, u: Any) -> Array:
        """½ hᵀS⁻¹h, for signals of shape (m, ...)."""
        root = cholesky(self.cov_at(len(signals), t, u))
        return 0.5 * squared_distance(root, signals)


class Likelihood(Observation):
    """Any measurement model.

    Args:
        log_prob: log p(y | x), a scalar function of `(y, x, t, u)`. It gets a row of `ys` as it
            is, unless the whole row is NaN.
        sample: A function of `(key, x, t, u)` that draws y, needed by `simulate` and `predict`.
    """

    def __init__(
        self, log_prob: Callable[..., Any], sample: Callable[..., Any] | None = None
    ) -> None:
        self.log_prob = Function(log_prob, "log_prob", ("y", *STATE))
        self.sample = None if sample is None else Function(sample, "sample", ("key", *STATE))

    @property
    def has_draws(self) -> bool:
        return self.sample is not None

    def log_prob_at(self, y: Array, x: Array, t: Array, u: Any) -> Array:
        return arguments.as_scalar(self.log_prob(y, x, t, u), "log_prob")

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        assert self.sample is not None
        return self.sample(key, x, t, u)


def is_linear_gaussian(observation: Observation) -> bool:
    """Whether it is a matrix times the state, plus Gaussian noise that is free of the state."""
    if not isinstance(observation, Additive):
        return False
    return not (
        isinstance(observation.h, Function) or observation.has_state_noise or observation.angles
    )
