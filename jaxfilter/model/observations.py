"""What observations offer to the methods."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.angles import wrapped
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
)
from jaxfilter.core.pytree import Pytree, overrides
from jaxfilter.core.xla import is_outermost
from jaxfilter.gaussian.kalman import whitening
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.model import arguments, noise
from jaxfilter.model.arguments import value_at
from jaxfilter.model.functions import Function, over_points
from jaxfilter.model.layout import FLAT, Layout, is_named
from jaxfilter.model.recorded import Recorded, recorded, state_and_time


class Measurement(NamedTuple):
    """One row of `ys`, with harmless values in place of the missing ones, and its time.

    `seen` has shape (m,) for a Sensor, Increments or several sensors, and () for any other
    observation. `gap` is the length of the interval that ends at `t`.
    """

    y: Array
    seen: Array
    t: Array
    gap: Array
    u: Any

    @staticmethod
    def of_channels(y: Array, t: Array, u: Any) -> "Measurement":
        """A row in which any channel may be NaN, over one unit of time."""
        seen = jnp.isfinite(y).reshape(-1)
        return Measurement(jnp.where(seen, y.reshape(-1), 0), seen, t, jnp.ones(()), u)


class Observation(Pytree, abc.ABC):
    """What an observation offers. A new one needs `log_prob_at`, and may offer `draw`."""

    is_integral: ClassVar[bool] = False  # whether a row is an integral over the interval before it
    missing: ClassVar[float] = math.nan  # what fills a row that was not measured
    by_channel: ClassVar[bool] = False  # whether each entry of a row may be missing alone
    _roles: ClassVar[dict[str, str]] = {}  # of its arguments, for `naming.adapted`

    @property
    def space(self) -> Space:
        """Where a measurement lives."""
        return VECTORS

    @property
    def layout(self) -> Layout:
        """That of a row which is not one array. It is known once the model has been recorded."""
        return FLAT

    @property
    def kind(self) -> str:
        """Its class, as an error names it."""
        return type(self).__name__

    @property
    def parts(self) -> list["Observation"]:
        """The observations whose likelihoods a method must apply in turn. Most are their own."""
        return [self]

    def factors(self, measurement: Measurement) -> list[tuple["Observation", Measurement]]:
        """Each of the `parts` with its own share of a row, or of stacked rows."""
        return [(self, measurement)]

    @property
    def has_matrix(self) -> bool:
        """Whether it adds Gaussian noise to a matrix times the state."""
        return False

    @property
    def has_moments(self) -> bool:
        """Whether it has an h with Gaussian noise, so that a Gaussian filter can take it."""
        return False

    @property
    def terms(self) -> int:
        """The number of associations, of which its likelihood is the sum."""
        return 1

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
        if not self.layout and is_named(ys):
            raise TypeError(
                f"`{name}` holds {Layout.of(ys, 1)} in each row, but the observation gives an "
                "array. For several sensors, give Model a dict of them."
            )
        return self.layout.flatten(ys, name, 1)

    def is_valid(self, measurement: Measurement, x: Array, definite: bool) -> Array:
        """Whether a row and the coefficients are valid at x. `definite` refuses singular noise."""
        return jnp.array(True)

    def is_known_valid(self, definite: bool) -> bool:
        """Whether concrete constants show that `is_valid` holds everywhere, so it is not traced."""
        return not overrides(self, Observation.is_valid)


class Additive(Observation):
    """y = s·h(x) + N(0, s·cov(x)), where the exposure s is 1 or the length of the interval."""

    h: Any
    cov: Any
    angles: tuple[int, ...]
    by_channel = True
    _roles: ClassVar = {"h": "matrix"}

    @abc.abstractmethod
    def exposure(self, gap: Array) -> Array:
        """s, which is positive even for an empty interval."""

    @property
    def has_matrix(self) -> bool:
        return not isinstance(self.h, Function)

    @property
    def has_moments(self) -> bool:
        return True

    @property
    def space(self) -> Space:
        return Space(self.angles, self.layout.points)

    @property
    def layout(self) -> Layout:
        return FLAT if self.has_matrix else self.h.output

    @property
    def has_state_noise(self) -> bool:
        """Whether `cov` depends on the state. If so, `cov_at` and `noise` need x."""
        return noise.depends_on_state(self.cov)

    def signal_at(self, x: Array, t: Array, u: Any) -> Array:
        """h(x), of shape (m,)."""
        if self.has_matrix:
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
        current = recorded(self, n, u)
        if isinstance(current.h, Recorded) and len(current.h.shape) < 2:
            m = math.prod(current.h.shape)
        else:
            m = len(jax.eval_shape(type(self).signal_at, current, *state_and_time(n), u))
        if any(channel >= m for channel in self.angles):
            raise ValueError(f"`angles` must name channels below {m}, got {self.angles}.")
        return m

    def row_shape(self, n: int, u: Any) -> tuple[int, ...]:
        """The shape of a row that is drawn: (m,), or () where h gives a scalar."""
        if self.has_matrix:
            return () if jnp.ndim(self.h) == 0 and n == 1 else (len(self.matrix(n)),)
        h = recorded(self.h, n, u)
        if isinstance(h, Recorded):
            return h.shape
        return jax.eval_shape(type(h).__call__, h, *state_and_time(n), u).shape

    def shaped(self, ys: Any, n: int, u: Any, name: str) -> Any:
        m, ys = self.channels(n, u), Observation.shaped(self, ys, n, u, name)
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

    def compact_noise(self, measurement: Measurement, x: Array | None = None) -> Array:
        """The covariance of y given x: variances (m,) if they are stated so, and else a matrix.

        What it holds for a missing channel is finite, and is to be ignored.
        """
        _, seen, t, gap, u = measurement
        cov = self.exposure(gap) * noise.compact_cov_at(self.cov, len(seen), x, t, u)
        if not callable(self.cov):
            return cov
        return jnp.where(seen if cov.ndim == 1 else seen[:, None] & seen[None], cov, 0)

    def residual(self, measurement: Measurement, signal: Array) -> Array:
        """y − s·h for signals of shape (m, ...): wrapped for angles, zero where missing."""
        column = (-1,) + (1,) * (signal.ndim - 1)
        expected = self.exposure(measurement.gap) * signal
        residual = self.space.minus(measurement.y.reshape(column), expected)
        return jnp.where(measurement.seen.reshape(column), residual, 0)

    def signals(self, points: Array, t: Array, u: Any) -> Array:
        """h at points of shape (n, N), of shape (m, N)."""
        if self.has_matrix:
            return by_rows(self.matrix(len(points)), points)
        return over_points(lambda x: self.signal_at(x, t, u), points)

    def score(self, measurement: Measurement, signals: Array) -> Array:
        """log p(y | x) from the signals at the points, for noise that is free of the state."""
        if len(signals) > SMALL and (variances := self.compact_noise(measurement)).ndim == 1:
            white, log_det = whitening(jnp.where(measurement.seen, variances, 0))
            scaled = white[:, None] * self.residual(measurement, signals)
            return -0.5 * ((scaled**2).sum(0) + log_det)
        root, exposure = cholesky(self.noise(measurement)), self.exposure(measurement.gap)
        if len(signals) > SMALL or self.layout.points:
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
        return self.log_likelihood(Measurement.of_channels(y, t, u), x[:, None])[0]

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        """For `Increments` it is that of one unit of time."""
        signal = self.signal_at(x, t, u)
        root = cholesky(self.cov_at(len(signal), t, u, x))
        return self.space.plus(signal, mm(root, jax.random.normal(key, signal.shape)))

    def is_valid(self, measurement: Measurement, x: Array, definite: bool) -> Array:
        # Noise that depends on the state may vanish at a mean that lies between two modes.
        definite = definite and not self.has_state_noise
        variances = self.compact_noise(measurement, x)
        if variances.ndim == 2:
            return is_covariance(self.noise(measurement, x), definite)
        positive = variances > 0 if definite else variances >= 0
        return ((positive & (variances < jnp.inf)) | ~measurement.seen).all()

    def is_known_valid(self, definite: bool) -> bool:
        return arguments.are_valid_constants(self.cov, definite=definite)


def is_linear_gaussian(observation: Observation) -> bool:
    """Whether it is a matrix times the state, plus Gaussian noise that is free of the state."""
    if not isinstance(observation, Additive):
        return False
    return observation.has_matrix and not (observation.has_state_noise or observation.angles)
