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

from jaxfilter.core.linalg import LOG_2PI, safe_sqrt
from jaxfilter.model import arguments
from jaxfilter.model.functions import Function
from jaxfilter.model.observations import Likelihood, Sensor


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


def _log_mean(rate: Array, component: int, x: Array) -> Array:
    return jnp.log(rate) + _components(x, [component], "component")[0]


def _poisson_log_prob(rate: Array, component: int, y: Array, x: Array) -> Array:
    log_mean, y = _log_mean(rate, component, x), y.astype(float)
    return y * log_mean - jnp.exp(log_mean) - gammaln(y + 1)


def _poisson_sample(rate: Array, component: int, key: Array, x: Array) -> Array:
    return jax.random.poisson(key, jnp.exp(_log_mean(rate, component, x)))


def _volatility_log_prob(variance: Array, component: int, y: Array, x: Array) -> Array:
    log_variance = _log_mean(variance, component, x)
    return -0.5 * (y**2 * jnp.exp(-log_variance) + log_variance + LOG_2PI)


def _volatility_sample(variance: Array, component: int, key: Array, x: Array) -> Array:
    return jnp.exp(_log_mean(variance, component, x) / 2) * jax.random.normal(key)


def _positive(value: Any, name: str) -> Any:
    value = arguments.numbers(value, name)
    if value.ndim or (isinstance(value, np.ndarray) and value <= 0):
        raise ValueError(f"`{name}` must be a positive scalar, got {value}.")
    return value


def poisson(rate: Any = 1.0, component: int = 0) -> Likelihood:
    """Counts y ~ Poisson(rate · exp x[component])."""
    bound = _positive(rate, "rate"), arguments.count(component, "component", 0)
    return Likelihood(Partial(_poisson_log_prob, *bound), Partial(_poisson_sample, *bound))


def volatility(scale: Any = 1.0, component: int = 0) -> Likelihood:
    """Returns y ~ N(0, scale² · exp x[component])."""
    bound = _positive(scale, "scale") ** 2, arguments.count(component, "component", 0)
    return Likelihood(Partial(_volatility_log_prob, *bound), Partial(_volatility_sample, *bound))
