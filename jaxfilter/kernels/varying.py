"""The kernel of time-varying coefficients: sixth-order Magnus steps, composed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import repeat
from jaxfilter.core.linalg import by_precision, mm, safe_divide
from jaxfilter.kernels.constant import from_generator, generator, solve
from jaxfilter.kernels.kernel import Coefficients, Kernel, compose, compose_gaussians, identity

BASE = 32
MAX_PIECES = BASE**2
GAUSS_3 = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
GAUSS_2 = 0.5 + np.sqrt(1 / 12) * np.array([-1.0, 1.0])


def _bracket(a: Array, b: Array) -> Array:
    return mm(a, b) - mm(b, a)


def _magnus_6(H: Array) -> Array:
    """log Φ of one piece from h·H at its three Gauss nodes (Blanes, Casas and Ros, 2000)."""
    a1 = H[1]
    a2 = 15**0.5 / 3 * (H[2] - H[0])
    a3 = 10 / 3 * (H[2] - 2 * H[1] + H[0])
    c1 = _bracket(a1, a2)
    c2 = -_bracket(a1, 2 * a3 + c1) / 60
    return a1 + a3 / 12 + _bracket(c1 - 20 * a1 - a3, a2 + c2) / 240


def _magnus_4(H: Array) -> Array:
    """log Φ of one piece from h·H at its two Gauss nodes."""
    return (H[0] + H[1]) / 2 - 3**0.5 / 12 * _bracket(H[0], H[1])


def _relative_error(error: Array, size: Array, killed: bool) -> Array:
    """The largest error among the coefficients, each against its own size."""
    errors, sizes = (
        jax.tree.map(jnp.max, jax.tree.map(jnp.abs, from_generator(H, killed)))
        for H in (error, size)
    )
    spread = jnp.sqrt(sizes.G)
    ratios = [errors.F, safe_divide(errors.G, sizes.G), safe_divide(errors.l, sizes.l + spread)]
    if killed:
        # The rate is measured by what it kills over the spread of the step, and then by itself.
        ratios += [
            errors.W * sizes.G / (1 + sizes.W * sizes.G),
            errors.w * spread / (1 + sizes.w * spread),
            errors.w0 / (1 + sizes.w0),
        ]
    return jnp.stack(ratios).max()


def solve_varying(
    coefficients: Callable[[Array], Coefficients], t0: Array | float, duration: Array | float
) -> tuple[Kernel, Array]:
    """The kernel from t0 to t0 + duration, for coefficients that are a function of time.

    The interval is cut into equal pieces, up to 1,024, until the fourth- and sixth-order Magnus
    steps agree to 1e-5 in float32 or 1e-8 in float64. The sixth-order steps are then composed.
    The coefficients need not commute, and G may be singular.

    Returns:
        The kernel, and whether the error estimate came within 1e-3. It doesn't where the
        coefficients swing faster than the pieces can follow.
    """
    shapes = jax.eval_shape(coefficients, jnp.asarray(t0, float))
    n, killed = shapes.l.shape[0], shapes.W is not None

    def sample(i: Array, count: Array, nodes: np.ndarray) -> Array:
        h = duration / count.astype(float)
        times = t0 + h * (i.astype(float) + jnp.asarray(nodes, float))
        return h * jax.vmap(lambda t: generator(coefficients(t)))(times)

    def refine(search: tuple[Array, Array]) -> tuple[Array, Array]:
        count = jnp.maximum(2 * search[0], 1)

        def add(i: Array, totals: Array) -> Array:
            H = lax.stop_gradient(sample(i, count, np.concatenate([GAUSS_3, GAUSS_2])))
            fine = _magnus_6(H[:3])
            return totals + jnp.abs(jnp.stack([fine - _magnus_4(H[3:]), fine]))

        error, size = lax.fori_loop(jnp.int32(0), count, add, jnp.zeros((2, 2 * n + 2, 2 * n + 2)))
        return count, _relative_error(error, size, killed)

    count, error = lax.while_loop(
        lambda search: (search[1] > by_precision(1e-5, 1e-8)) & (search[0] < MAX_PIECES),
        refine,
        (jnp.int32(0), jnp.full((), jnp.inf, float)),
    )

    def extend(i: Array, kernel: Kernel) -> Kernel:
        H = sample(i, count, GAUSS_3)
        mean = from_generator(_magnus_6(H), killed)
        if mean.w0 is None:
            return compose_gaussians(kernel, solve(mean, 1.0))
        # The bracket of G and W gives the mean F a trace that is no divergence of the drift.
        divergence = jnp.trace((5 * H[0] + 8 * H[1] + 5 * H[2])[:n, :n]) / 18
        mean = mean._replace(w0=mean.w0 - 0.5 * (jnp.trace(mean.F) - divergence))
        return compose(kernel, solve(mean, 1.0))

    return repeat(extend, identity(n), count, BASE), error < 1e-3
