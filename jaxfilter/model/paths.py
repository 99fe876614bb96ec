"""Paths of any diffusion, by steps of weak order two whose length follows each path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import repeat_while
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm, safe_divide, safe_sqrt
from jaxfilter.core.pytree import select
from jaxfilter.core.status import Status, flag
from jaxfilter.model.charts import ChartedDiffusion, charted
from jaxfilter.model.cumulants import MAX_RATE, STEP_RATE, drift_rate, noise_rate, step_cumulants
from jaxfilter.model.dynamics import YauType
from jaxfilter.model.motion import Continuous

BASE, DEPTH = 16, 4  # an interval has at most BASE ** DEPTH substeps
BOUNDARY_STEPS = 256  # the most that noise may ask for, as its rate is infinite where it vanishes
QUADRATURE_STEPS = 8  # the fewest that an integral along the path gets

Integrand = Callable[[Array, Array], Array]


class _Path(NamedTuple):
    x: Array
    elapsed: Array
    integral: Array
    too_long: Array


def normals(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normals of shape (n, N), in antithetic pairs along N, from half as many draws."""
    half = jax.random.normal(key, (shape[0], (shape[1] + 1) // 2))
    return jnp.concatenate([half, -half], 1)[:, : shape[1]]


def _nonlinearity(dynamics: Continuous, x: Array, t: Array, h: Array, u: Any) -> Array:
    """The rate at which f and G leave their tangents, where a step of length h would land.

    A local rate is zero where the drift is flat or has an inflection, even beside a steep part.
    """

    def coefficients(x: Array, t: Array) -> tuple[Array, Array]:
        return dynamics.drift_at(x, t, u), diagonal(dynamics.diffusion_at(x, t, u))

    (f, g), tangent = jax.linearize(coefficients, x, t)
    spread = safe_sqrt(g * h)

    def towards(sign: float) -> Array:
        shift = h * f + sign * spread * np.linspace(1.5, 1.0, len(x), dtype=x.dtype)
        (f1, g1), (df, dg) = coefficients(x + shift, t + h), tangent(shift, h)
        reach = spread + h * (jnp.abs(f) + jnp.abs(f1) + jnp.abs(df))
        drift = safe_divide(jnp.abs(f1 - f - df), reach)
        noise = safe_divide(jnp.abs(g1 - g - dg), h * (jnp.abs(g) + jnp.abs(g1)))
        return jnp.where(jnp.isfinite(drift + noise), drift + noise, 0).max()

    return jnp.maximum(towards(1.0), towards(-1.0))


def _length(
    dynamics: Continuous, x: Array, t: Array, longest: Array, gap: Array, u: Any
) -> tuple[Array, Array]:
    """The length of the next substep, and whether the limit on their number makes it too long."""
    # A count that the user gave is only raised to keep the scheme stable.
    budget = STEP_RATE / 2 if dynamics.substeps is None else MAX_RATE / 2
    speed = drift_rate(dynamics, x, t, u)
    if isinstance(dynamics, ChartedDiffusion):  # noise alone takes a point out of its chart
        speed += mm(
            diagonal(dynamics.diffusion_at(x, t, u)),
            dynamics.dynamics.space.is_curved(len(x)) * 1.0,
        )
    if dynamics.has_state_noise:
        both = speed + noise_rate(dynamics, x, t, u)
        speed = jnp.fmax(speed, jnp.fmin(both, safe_divide(budget * BOUNDARY_STEPS, gap)))

    def shorten(_: Any, h: Array) -> Array:
        return jnp.fmin(h, budget / _nonlinearity(dynamics, x, t, h, u))

    h = lax.fori_loop(0, 2, shorten, jnp.fmin(longest, budget / speed))
    h = jnp.maximum(h, jnp.minimum(1.05 * gap / BASE**DEPTH, longest))
    return h, h * speed > MAX_RATE


def _step(dynamics: Continuous, x: Array, t: Array, h: Array, u: Any, z: Array) -> Array:
    """A polynomial in the normals z that has the cumulants of a step."""
    mean, cov, skew = step_cumulants(dynamics, x, t, h, u)
    if skew is not None:
        # The quadratic zᵀS z / 6 gives the skew, and its own variance is taken off the rest.
        white = inverse_lower(cholesky(cov))
        S = jnp.stack([mm(white, layer, white.T) for layer in skew]).reshape(len(x), -1)
        mean += mm(S, (jnp.outer(z, z) - jnp.eye(len(x))).reshape(-1)) / 6
        cov -= mm(S, S.T) / 18
    moved = mean + mm(cholesky(cov), z)
    if isinstance(dynamics, YauType):
        return moved
    # A step out of the domain, such as below zero under square-root noise, is not taken.
    fixed, there, then, v = lax.stop_gradient((dynamics, moved, t + h, u))
    inside = jnp.isfinite(fixed.drift_at(there, then, v)).all()
    inside &= (diagonal(fixed.diffusion_at(there, then, v)) >= 0).all()
    return jnp.where(inside | ~jnp.isfinite(there).all(), moved, x)


def walk(
    key: Array,
    dynamics: Continuous,
    points: Array,
    start: Array,
    gap: Array,
    u: Any,
    integrand: Integrand | None = None,
) -> tuple[Array, Array, Array]:
    """Move points of shape (n, N) over an interval, each by its own substeps.

    Returns:
        The new points, the trapezoid rule for ∫ integrand(x, t) dt of shape (m, N), and a status.
    """
    fewest = max(dynamics.substeps or 1, 1 if integrand is None else QUADRATURE_STEPS)
    along: Integrand = integrand or (lambda x, t: jnp.zeros(0))

    def advance(path: _Path, z: Array) -> _Path:
        # Time runs as a share of the gap, so that the path is differentiable in the gap.
        t, left = start + path.elapsed * gap, 1 - path.elapsed
        longest = gap * jnp.minimum(left, 1 / fewest)
        local, x = charted(dynamics, path.x), dynamics.space.centred(path.x)
        h, too_long = _length(*lax.stop_gradient((local, x, t, longest, gap, u)))
        share = lax.stop_gradient(safe_divide(h, gap))  # parameters may hide in a closure
        last = share >= 0.999 * left
        h = jnp.where(last, left, share) * gap
        x = dynamics.space.placed(_step(local, x, t, h, u, z), path.x)
        area = 0.5 * h * (along(path.x, t) + along(x, t + h))
        elapsed = jnp.where(last | ~jnp.isfinite(x).all(), 1, path.elapsed + share)
        moved = _Path(x, elapsed, path.integral + area, path.too_long | too_long)
        return select(path.elapsed < 1, moved, path)

    def substep(index: Array, carry: tuple[Array, _Path]) -> tuple[Array, _Path]:
        z = normals(jax.random.fold_in(key, index), points.shape)
        paths = jax.vmap(advance, in_axes=-1, out_axes=-1)(carry[1], z)
        return (paths.elapsed < 1).any(), paths

    size = points.shape[1]
    area = jnp.zeros((len(jax.eval_shape(along, points[:, 0], start)), size))
    elapsed = jnp.full(size, gap <= 0, points.dtype)
    first = gap > 0, _Path(points, elapsed, area, jnp.zeros(size, bool))
    _, paths = repeat_while(substep, first, lambda carry: carry[0], BASE, DEPTH)
    too_long = (paths.too_long | (paths.elapsed < 1)).any()
    return paths.x, paths.integral, flag(too_long, Status.LONG_STEP)
