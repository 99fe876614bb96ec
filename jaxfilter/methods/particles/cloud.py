"""Weighted points: their moments, and the Monte Carlo error of their mean."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps, safe_divide
from jaxfilter.gaussian.space import Space

BATCHES = 32  # they give an error to about an eighth of itself
SMALLEST_BATCH = 8


class Cloud(NamedTuple):
    """Points (n, N), their normalised log weights, the effective sample size and a key's bits.

    Under `Switching`, `regimes` holds that of each point. `errors` (n,) are those of the mean, in
    deviations. `informed` is the largest share of the sample size that measurements have cost.
    """

    points: Array
    log_weights: Array
    effective: Array
    bits: Array
    regimes: Any = None
    errors: Any = None
    informed: Any = None


def pick_regime(regimes: Array, each: list[Array]) -> Array:
    """The entries of each particle's own regime, from arrays whose last axis is over particles."""
    return lax.select_n(jnp.broadcast_to(regimes, each[0].shape), *each)


def moments(points: Array, weights: Array, space: Space) -> tuple[Array, Array]:
    """The mean and the covariance of points (n, N), with weights that need not sum to one."""
    return space.moments(weights / weights.sum(), points)


def _batch_sums(values: Array, batches: int) -> Array:
    """Sums (..., B) over runs of neighbours, of values (..., K, N) for K regimes."""
    spare = -values.shape[-1] % batches
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, spare)])
    return padded.reshape(*values.shape[:-1], batches, -1).sum((-3, -1))


def mean_errors(points: Array, weights: Array, mean: Array, cov: Array, space: Space) -> Array:
    """The Monte Carlo error (n,) of a mean, in deviations, for points (n, K N) and weights (K, N).

    Systematic resampling keeps relatives next to each other. So runs of neighbours are nearly
    independent batches, and their scatter counts the error that was inherited too. It is measured
    against the variance within the batches, which vanishes once few families are left. No error is
    put below that of independent draws with these weights.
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


def inherited(errors: Array, points: Array) -> Array:
    """The part of earlier errors (n,) that stays, as neighbours are still copies of each other.

    A cloud that has become one point has no scatter left to show how it got there.
    """
    copies = (points[:, 1:] == points[:, :-1]).sum(1).astype(float)
    return jnp.nan_to_num(errors) * copies / max(points.shape[1] - 1, 1)


def overall(errors: Array) -> Array:
    """The root mean square over the components that have an error."""
    return jnp.sqrt(safe_divide((errors**2).sum(), (errors > 0).sum().astype(float)))
