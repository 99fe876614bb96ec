"""Weighted points: their moments, and the Monte Carlo error of their mean."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps, safe_divide
from jaxfilter.gaussian.space import Space

BATCHES = 32  # enough to estimate an error to about an eighth of itself
SMALLEST_BATCH = 8


class Cloud(NamedTuple):
    """Points (n, N), their normalised log weights, the effective sample size and a key's bits.

    Under `Switching`, `regimes` (N,) holds that of each point. `errors` (n,) are the Monte Carlo
    errors of the mean, in standard deviations. `informed` is the largest 1 − ESS / N so far, which
    says how informative the measurements are. `shift` is a `ShiftTest`.
    """

    points: Array
    log_weights: Array
    effective: Array
    bits: Array
    regimes: Any = None
    errors: Any = None
    informed: Any = None
    shift: Any = None


def pick_regime(regimes: Array, each: list[Array]) -> Array:
    """The entries of each particle's own regime, from arrays whose last axis is over particles."""
    return lax.select_n(jnp.broadcast_to(regimes, each[0].shape), *each)


def moments(points: Array, weights: Array, space: Space) -> tuple[Array, Array]:
    """The mean and the covariance of points (n, N), with weights that need not sum to one."""
    return space.moments(weights / weights.sum(), points)


def _batch_sums(values: Array, batches: int) -> Array:
    """Sums (..., B) over B runs of neighbours, of values (..., K, N) for K regimes."""
    padding = -values.shape[-1] % batches
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, padding)])
    return padded.reshape(*values.shape[:-1], batches, -1).sum((-3, -1))


def mean_errors(points: Array, weights: Array, mean: Array, cov: Array, space: Space) -> Array:
    """The Monte Carlo error (n,) of a mean by batch means, for points (n, K N), weights (K, N).

    Systematic resampling keeps particles with a common ancestor next to each other. So runs of
    neighbours are nearly independent batches, and their scatter includes the error of earlier
    steps. It is in units of the standard deviation within the batches, which vanishes once few
    ancestors are left. It is at least the error of independent draws with these weights.
    """
    points, weights, mean, variance = lax.stop_gradient((points, weights, mean, diagonal(cov)))
    batches = min(max(weights.shape[1] // SMALLEST_BATCH, 1), BATCHES)
    weights = weights / weights.sum()
    spread = space.minus(points, mean[:, None]).reshape(-1, *weights.shape)
    squares = _batch_sums(spread * weights[None], batches) ** 2
    between = safe_divide(squares, _batch_sums(weights, batches)[None]).sum(1)
    scatter = safe_divide(squares.sum(1), jnp.maximum(variance - between, squares.sum(1)))
    varies = variance > (2 * eps() * mean) ** 2
    return jnp.where(varies, jnp.sqrt(jnp.maximum(scatter, (weights.sum(0) ** 2).sum())), 0)


def inherited_errors(errors: Array, points: Array) -> Array:
    """Earlier errors (n,), times the share of neighbouring points that are still equal.

    A cloud that has collapsed to one point has no scatter from which to estimate its error.
    """
    copies = (points[:, 1:] == points[:, :-1]).sum(1).astype(float)
    return jnp.nan_to_num(errors) * copies / max(points.shape[1] - 1, 1)


def rms_error(errors: Array) -> Array:
    """The root mean square over the components that have an error."""
    return jnp.sqrt(safe_divide((errors**2).sum(), (errors > 0).sum().astype(float)))
