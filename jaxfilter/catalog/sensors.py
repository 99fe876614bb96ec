"""Common observations.

`position` names the components of the state that are coordinates, such as (0, 2) for
(x, vx, y, vy). `origin` is where the sensor stands: a point, or a function of `(t, u)` for one that
moves.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.tree_util import Partial

from jaxfilter.core.linalg import LOG_2PI, by_precision, safe_sqrt
from jaxfilter.core.pytree import is_traced
from jaxfilter.core.xla import matmul
from jaxfilter.model import arguments
from jaxfilter.model.functions import Function
from jaxfilter.model.likelihood import Likelihood
from jaxfilter.model.sensors import Sensor


def _components(x: Array, which: Sequence[int], name: str) -> Array:
    # JAX would clamp an index that is out of range.
    if max(which) >= len(x):
        raise ValueError(f"`{name}` must name components below {len(x)}, got {max(which)}.")
    return jnp.stack([x[k] for k in which])


def _range(offset: Array) -> Array:
    return safe_sqrt((offset**2).sum())


def _bearing(offset: Array) -> Array:
    return jnp.arctan2(offset[1], jnp.where((offset == 0).all(), 1, offset[0]))


def _range_and_bearing(offset: Array) -> Array:
    return jnp.stack([_range(offset), _bearing(offset)])


def _steered(measure: Any, position: Any, origin: Any, x: Array, t: Any, u: Any) -> Array:
    place = arguments.value_at(origin, t, u)
    if place.shape not in ((), (len(position),)):
        raise ValueError(f"`origin` has shape {place.shape}. Make it ({len(position)},).")
    return measure(_components(x, position, "position") - place)


def _moving(measure: Any, position: Any, origin: Any, x: Array, t: Any) -> Array:
    return _steered(measure, position, origin, x, t, None)


def _fixed(measure: Any, position: Any, origin: Any, x: Array) -> Array:
    return _steered(measure, position, origin, x, None, None)


def _signal(measure: Callable[[Array], Array], position: Sequence[int], origin: Any) -> Partial:
    position = tuple(arguments.count(k, "position", 0) for k in np.atleast_1d(position))
    if not position or (measure is not _range and len(position) != 2):
        raise ValueError(f"`position` must name a plane's two components, got {position}.")
    origin = arguments.coefficient(origin, "origin")
    if not isinstance(origin, Function):
        return Partial(_fixed, Partial(measure), position, origin)
    return Partial(_steered if origin.takes("u") else _moving, Partial(measure), position, origin)


def range_sensor(cov: Any, position: Sequence[int] = (0, 1), origin: Any = 0.0) -> Sensor:
    """The distance from `origin`, in any number of coordinates, with the noise variance `cov`."""
    return Sensor(_signal(_range, position, origin), cov)


def bearing_sensor(cov: Any, position: Sequence[int] = (0, 1), origin: Any = 0.0) -> Sensor:
    """The direction from `origin`, in radians anticlockwise from the first axis. It wraps at ±π."""
    return Sensor(_signal(_bearing, position, origin), cov, angles=0)


def radar(cov: Any, position: Sequence[int] = (0, 1), origin: Any = 0.0) -> Sensor:
    """Range and bearing, where `cov` is their two variances or their covariance matrix."""
    return Sensor(_signal(_range_and_bearing, position, origin), cov, angles=1)


def _log_mean(rate: Array, component: Any, x: Array) -> Array:
    """`component` is an index, or a matrix of loadings."""
    if not jnp.ndim(component):
        return jnp.log(rate) + _components(x, [component], "component")[0]
    if jnp.shape(x) != component.shape[1:]:
        raise ValueError(
            f"`loadings` has shape {component.shape}. Give it a column for each of {len(x)} states."
        )
    return jnp.log(rate) + matmul(component, x)


@jax.custom_jvp
def _exp_remainder(d: Array) -> Array:
    """exp d − 1 − d, with its digits near zero."""
    near = jnp.abs(d) < by_precision(0.3, 0.03)
    small, series = jnp.where(near, d, 0), 1.0
    for k in range(8, 2, -1):
        series = 1 + series * small * (1 / k)  # type: ignore[assignment]
    return jnp.where(near, 0.5 * small**2 * series, jnp.exp(d) - 1 - d)


# The series' own second derivative would be most of the cost of a Laplace step.
_exp_remainder.defjvps(lambda change, _, d: change * jnp.expm1(d))


def _poisson_log_prob(rate: Array, component: int, y: Array, x: Array) -> Array:
    """With d = log(mean / y), it is −y (exp d − 1 − d) plus its value at d = 0.

    The usual form has terms of size y log y, which float32 rounds by more than 1 at y = 1e6.
    """
    y, channels = y.astype(float), np.broadcast_shapes(jnp.shape(rate), jnp.shape(component)[:1])
    if channels and y.shape != channels:
        raise ValueError(f"`ys` has rows of shape {y.shape}, but there are {channels[0]} channels.")
    level, many = jnp.maximum(y, 1), y > by_precision(8, 100)
    d = _log_mean(rate / level, component, x)
    r = 1 / level
    stirling = -0.5 * (LOG_2PI + jnp.log(level)) - r * (1 / 12 - r**2 * (1 / 360 - r**2 / 1260))
    few = jnp.where(many, 1, y)
    exact = few * jnp.log(jnp.maximum(few, 1)) - jnp.maximum(few, 1) - gammaln(few + 1)
    return jnp.where(many, stirling, exact) + (y - level) * d - level * _exp_remainder(d)


def _poisson_sample(rate: Array, component: int, key: Array, x: Array) -> Array:
    mean = jnp.exp(_log_mean(rate, component, x))
    if jax.random.key_impl(key) != "threefry2x32":  # the only generator that JAX's sampler takes
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    # JAX's sampler uses the usual form in float32. Past 1e4, a skewed normal is the closer.
    z = jax.random.normal(jax.random.fold_in(key, 1), mean.shape)
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)
    counts = jax.random.poisson(key, jnp.minimum(mean, 1e4))
    return jnp.where(mean > 1e4, large.astype(counts.dtype), counts)


def _volatility_log_prob(variance: Array, component: int, y: Array, x: Array) -> Array:
    log_variance, y = _log_mean(variance, component, x), y.astype(float)
    # Capped, or a return of exactly zero would meet an infinite precision.
    precision = jnp.exp(jnp.minimum(-log_variance, by_precision(87.0, 700.0)))
    return -0.5 * (y**2 * precision + log_variance + LOG_2PI)


def _volatility_sample(variance: Array, component: int, key: Array, x: Array) -> Array:
    return jnp.exp(_log_mean(variance, component, x) / 2) * jax.random.normal(key)


def positive_scalar(value: Any, name: str) -> Any:
    """The value as an array. Its sign is checked unless it is traced."""
    value = arguments.numbers(value, name)
    if value.ndim or (not is_traced(value) and not value > 0):
        raise ValueError(f"`{name}` must be a positive scalar, got {value}.")
    return value


def poisson(rate: Any = 1.0, component: int = 0, *, loadings: Any = None) -> Likelihood:
    """Counts y ~ Poisson(rate · exp x[component]), or Poisson(rate · exp(loadings x)).

    Args:
        rate: A positive number, or one for each channel.
        component: The component of the state that sets the rates, if there are no `loadings`.
        loadings: A matrix of shape (m, n). Any channel may then be NaN.
    """
    rate, reading = arguments.numbers(rate, "rate"), arguments.count(component, "component", 0)
    if rate.ndim > 1 or not (is_traced(rate) or (rate > 0).all()):
        raise ValueError(f"`rate` must be a positive scalar, or one for each channel, got {rate}.")
    if loadings is not None:
        reading = matrix = arguments.numbers(loadings, "loadings")
        if matrix.ndim != 2 or rate.shape not in ((), matrix.shape[:1]):
            raise ValueError(
                f"`loadings` has shape {matrix.shape} and `rate` {rate.shape}. Give a row of "
                "loadings for each channel, and one rate or as many."
            )
    bound = rate, reading
    return Likelihood(Partial(_poisson_log_prob, *bound), Partial(_poisson_sample, *bound))


def volatility(scale: Any = 1.0, component: int = 0) -> Likelihood:
    """Returns y ~ N(0, scale² · exp x[component])."""
    bound = positive_scalar(scale, "scale") ** 2, arguments.count(component, "component", 0)
    return Likelihood(Partial(_volatility_log_prob, *bound), Partial(_volatility_sample, *bound))
