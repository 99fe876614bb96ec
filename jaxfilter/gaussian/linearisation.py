"""Two ways to make a function of a Gaussian affine: by its Jacobian, or by sigma points."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps, safe_sqrt
from jaxfilter.core.xla import once, short_scan
from jaxfilter.gaussian.factored import Factored, diagonalise, factor, triangular
from jaxfilter.gaussian.space import VECTORS, Space

STEP = 3**0.5  # deviations to a sigma point, which matches a Gaussian's fourth moment on each axis
LONGEST_ARC = 2.0  # radians from the mean to a sigma point; past π it would pass its mirror image
FEWEST_STEPS = 16  # of the floating-point type, from the mean to a sigma point


class Variable(NamedTuple):
    """x ~ N(mean, cov) in a space. If the L of `cov` is square, it is unit lower triangular."""

    mean: Array
    cov: Factored
    space: Space = VECTORS


class Linear(NamedTuple):
    """g(x) ≈ value + shift + slope (x − mean) + N(0, scatter), where value = g(mean).

    On a manifold, sums and differences are those of its space.
    `scatter` is the covariance of the linearisation error, and is None for a tangent. `size` is
    the scale of g's values, for estimating their rounding. It does not see cancellation inside g.
    """

    value: Array
    shift: Array
    slope: Array
    scatter: Factored | None
    size: Array


class Linearisation(Protocol):
    """A rule that makes a function of x affine. The function's values lie in the space `into`."""

    def __call__(
        self, function: Callable[[Array], Array], x: Variable, into: Space = VECTORS
    ) -> Linear: ...


def tangent(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The Jacobian and the value of a function at x."""
    return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)


def taylor(function: Callable[[Array], Array], x: Variable, into: Space = VECTORS) -> Linear:
    """The value and the Jacobian at the mean."""
    slope, value = map(once, tangent(function, x.mean))
    slope = into.from_coordinates(x.space.by_tangents(slope, x.mean), value)
    return Linear(value, jnp.zeros_like(value), slope, None, jnp.abs(value))


def unscented(function: Callable[[Array], Array], x: Variable, into: Space = VECTORS) -> Linear:
    """Regression on 2n + 1 sigma points, which lie √3 deviations out however large n is.

    With s_j a column of the Cholesky factor, and g± = g(mean ± √3 s_j):

        slope · √3 s_j = (g₊ − g₋) / 2          b_j = (g₊ + g₋) / 2 − g(mean)
        shift = Σ b_j / 3                       scatter = Σ b_j b_jᵀ / 3 − shift shiftᵀ

    That is Julier's rule with κ = 3 − n. Past three states its scatter may be negative, so there it
    is Σ 2 b_j b_jᵀ / 9, that of the divided differences of Nørgaard, Poulsen and Ravn (2000).
    """
    n, centre = len(x.mean), x.space.centred(x.mean)[:, None]
    directions, variances = diagonalise(x.cov if x.cov.L.shape == (n, n) else triangular(x.cov))
    spacing = _spacing(x, directions, variances)
    offsets = directions * spacing[None]
    # Offsets that the type can hold at the mean's magnitude leave the points symmetric.
    offsets += lax.stop_gradient(((centre + offsets) - centre) - offsets)
    points = jnp.concatenate([centre, centre + offsets, centre - offsets], 1)
    values = jax.vmap(function, 1, 1)(x.space.placed(points, x.mean[:, None]))
    first = values[:, 0]
    values = into.local(values, first[:, None])
    value = values[:, :1]
    # Where there is no variance a point only serves derivatives, and may be out of g's domain.
    usable = jnp.isfinite(values[:, 1:]) | jnp.tile(variances > 0, 2)[None]
    up, down = jnp.split(jnp.where(usable, values[:, 1:] - value, 0), 2, axis=1)
    # Angles that are nearly in line have not jumped by a turn, however far apart they are.
    jumped = jnp.abs(up + down) > 0.5
    up, down = (jnp.where(jumped, into.canonical(change), change) for change in (up, down))
    sizes = lax.stop_gradient(
        into.magnitudes(first)[:, None] + jnp.maximum(jnp.abs(up), jnp.abs(down))
    )
    slope = _slope(up - down, points[:, 1 : n + 1] - points[:, n + 1 :])
    # A point that was moved outwards has more curvature than the variance gives, by this ratio.
    unit = lax.stop_gradient(1 / spacing)
    share = STEP**2 * (variances * unit * unit) / (spacing * unit) ** 2
    curvatures = _without_rounding((up + down) / 2, 2 * eps() * sizes)
    curvatures *= jnp.where(share > 1.001, 1, share)[None] / STEP**2
    shift = curvatures.sum(1)
    # 3 I − 1 1ᵀ is 3 (I − c 1 1ᵀ)² for this c.
    root = curvatures - (1 - (1 - n / 3) ** 0.5) / n * shift[:, None] if n <= 3 else curvatures
    scatter = factor(jnp.full(n, 3.0 if n <= 3 else 2.0))._replace(L=root)
    return Linear(first, shift, slope, scatter, 2 * sizes.max(1))


def expected(linearise: Linearisation, function: Callable[[Array], Array], x: Variable) -> Array:
    """The mean of a function of any shape, by a rule."""
    value = function(x.mean)
    return value + linearise(lambda x: function(x).ravel(), x).shift.reshape(value.shape)


def _spacing(x: Variable, directions: Array, variances: Array) -> Array:
    """How far along each of the directions its points lie.

    That is √3 deviations where it can be. A square root has no derivative at zero, so there a short
    step finds the slope and the curvature, which the derivative of the variance then multiplies.
    """
    size = lax.stop_gradient(x.space.magnitudes(x.mean))
    width = safe_sqrt(lax.stop_gradient((directions**2 * variances[None]).sum(1)))
    short = jnp.where(width > 0, 0.1 * width, eps() ** (1 / 3) * jnp.where(size > 0, size, 1))
    spacing = jnp.where(variances > 0, STEP * safe_sqrt(variances), short)
    spacing = jnp.maximum(spacing, FEWEST_STEPS * eps() * size)
    if x.space != VECTORS:
        turns = [x.space.distance(directions), *(jnp.abs(directions[a]) for a in x.space.angles)]
        spacing /= jnp.maximum(jnp.stack(turns).max(0) * spacing / LONGEST_ARC, 1)
    return spacing


def _slope(rises: Array, runs: Array) -> Array:
    """The D with D runs = rises, for lower triangular runs, by back-substitution."""
    # The derivative of a quotient squares its divisor, which overflows for tiny runs.
    unit = lax.stop_gradient(1 / diagonal(runs))[None]
    rises, runs = rises * unit, runs * unit

    def substitute(rest: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        j, run = row
        column = lax.dynamic_index_in_dim(rest, j, 1, allow_negative_indices=False) / run[j]
        changed = _without_rounding(rest - column * run[None], 4 * eps() * jnp.abs(rest))
        return jnp.where((np.arange(len(runs)) == j)[None], column, changed), None

    return short_scan(substitute, rises, (jnp.arange(len(runs)), runs), reverse=True)[0]


def _without_rounding(values: Array, rounding: Array) -> Array:
    """Zero in place of what is only rounding, so that an affine function gains no variance."""
    return values - lax.stop_gradient(jnp.where(jnp.abs(values) <= rounding, values, 0))
