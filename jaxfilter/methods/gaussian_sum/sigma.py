"""A batch of Gaussians through a function, by central differences at sigma points."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import is_differentiated
from jaxfilter.core.linalg import eps
from jaxfilter.core.xla import once
from jaxfilter.gaussian.linearisation import STEP
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import times, total

Map = Callable[[Array], Array]  # from points (n, N) to values (m, N)


class Expansion(NamedTuple):
    """g(m + L z) ≈ value + slopes z + remainder e, for standard z and e that are uncorrelated.

    `value` is the mean of g, and `slopes` is the statistical Jacobian times L.
    The shapes are (m, N), (m, n, N) and (m, more than n, N). `finite` (N,) says where g was finite.
    """

    value: Array
    slopes: Array
    remainder: Array
    finite: Array


class Reweighted(NamedTuple):
    """A batch of Gaussians times a positive function, each product matched by a Gaussian.

    Attributes:
        shift: The change (n, N) of each mean.
        root: The new roots (n, k, N).
        log_evidence: The logarithm (N,) of the function's mean under each Gaussian.
        residual: Between 0 and 1, how far each product is from a Gaussian.
        discontinuity: Small, unless the function jumps or peaks within the Gaussian.
        misfit: The variance of the function's logarithm about the quadratic that stood for it.
        finite: Where the function was finite.
    """

    shift: Array
    root: Array
    log_evidence: Array
    residual: Array
    discontinuity: Array
    misfit: Array
    finite: Array


def at_points(function: Map, points: Array) -> Array:
    """The values (m, ...) at points (n, ...)."""
    values = once(function(once(points).reshape(len(points), -1)))
    return values.reshape(len(values), *points.shape[1:])


def guarded(function: Map) -> Map:
    """The same function, but a point where it is not finite puts no NaN in a derivative.

    A faint component may lie outside its domain. A derivative then takes a valid point instead.
    """

    def at_valid_points(points: Array) -> Array:
        values = function(points)
        valid = jnp.isfinite(values).all(0) | (is_differentiated(values) == 0)
        other = lax.stop_gradient(points[:, valid.argmax(), None])
        kept = function(jnp.where(valid[None], points, other))
        return jnp.where(valid[None], kept, lax.stop_gradient(values))

    return at_valid_points


def _signs(n: int, size: int) -> np.ndarray:
    """Signs (n, size) of Walsh functions, whose rows are orthogonal over each block of columns."""
    both = np.arange(n)[:, None] & np.arange(size)[None]
    return 1.0 - 2 * (np.bitwise_count(both) % 2)


@cache
def _stencil(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Sigma points for N(0, I), and the matrix that takes g − g(0) at them to its expansion.

    The points are the centre, and a pair on each of n axes and d diagonals. The matrix's rows give
    the mean change, then the slopes, then the remainder.
    """
    corners = np.c_[np.ones(n), np.random.default_rng(0).choice([-1.0, 1.0], (n, d - 1))]
    steps = np.c_[STEP * np.eye(n), corners]
    up, down = np.split(np.eye(2 * (n + d) + 1)[1:], 2)
    odd, even = (up - down) / 2, (up + down) / 2
    slopes, curvatures = odd[:n] / STEP, even[:n] / STEP**2
    crossed, cubic = even[n:] - curvatures.sum(0), odd[n:] - corners.T @ slopes
    remainder = [2**0.5 * curvatures, crossed / d**0.5, cubic / d**0.5]
    return np.c_[np.zeros(n), steps, -steps], np.vstack([curvatures.sum(0), slopes, *remainder])


def expand(
    function: Map, means: Array, root: Array, space: Space, is_transition: bool = False
) -> Expansion:
    """Linearise a function under Gaussians with means (n, N) and roots (n, n, N).

    These are the second-order divided differences of Nørgaard, Poulsen and Ravn (2000). Their
    points on the axes detect neither cross terms nor cubic ones, so a pair on a diagonal is added.
    The diagonals differ within the batch, which has at least about n of them in all.

    The values lie in `space`. If the function `is_transition`, a step in an angle is expected to
    change that angle by as much, and only the difference from that is wrapped.
    """
    n = len(means)
    signs = jnp.asarray(_signs(*means.shape), float)
    nodes, differences = _stencil(n, max(n // means.shape[1], 1))
    steps = times(root * signs[None], jnp.asarray(nodes, float)[:, :, None])
    values = at_points(guarded(function), means[:, None] + steps)
    values = space.nearest(values, values[:, :1])
    expected: Any = steps[: len(values)] if is_transition and space.angles else 0
    changes = expected + space.minus(values - values[:, :1], expected)
    finite = jnp.isfinite(total(total(values, 1)))
    changes = once(jnp.where(finite[None, None], changes, 0))
    parts = batched.times_transposed(changes, jnp.asarray(differences, float)[:, :, None])
    value = jnp.where(finite[None], values[:, 0], 0) + parts[:, 0]
    slopes = parts[:, 1 : n + 1] * signs[None]
    return Expansion(value, slopes, parts[:, n + 1 :], finite)


def linearisation_error(expansion: Expansion, points: Array, root: Array) -> Array:
    """The variances (m, N) of the remainder, less what rounding would give, with no gradient.

    Rounding is left out because narrower Gaussians would only make it worse.
    """
    (value, slopes, remainder, _), points, root = lax.stop_gradient((expansion, points, root))
    variances = total(root**2, 1)
    rounding = jnp.minimum((eps() * points) ** 2 / jnp.maximum(variances, 1e-36), 1)
    rounding = total(jnp.where(variances > 0, rounding, 0))
    floor = (eps() * value) ** 2 + total(slopes**2, 1) * rounding[None]
    return jnp.maximum(total(remainder**2, 1) - (2 + len(points)) * floor, 0)
