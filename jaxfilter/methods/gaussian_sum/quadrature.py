"""Each Gaussian times any positive function, by its moments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.xla import once
from jaxfilter.gaussian import batched
from jaxfilter.gaussian.batched import mapped, square, times, total, transposed
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.sigma import STEP, Reweighted, at_points
from jaxfilter.kernels import Kernel
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians

IMPOSSIBLE = -1e20  # the log evidence of a Gaussian at whose every point the function is zero
FLATTEST = 0.5  # the least precision of a proposal, against that of its Gaussian

LogFunction = Callable[[Array], Array]  # from points (n, N) to values (N,)


def _rule(n: int, batch: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (n, Q, *batch) and log weights (Q, 1, ...) for N(0, I), exact to the third moments.

    Past two dimensions the nodes differ within the batch, so that their errors average out.
    """
    ones = (1,) * len(batch)
    if n <= 2:
        nodes, weights = np.polynomial.hermite_e.hermegauss(7 if n == 1 else 4)
        points, masses = (np.stack(np.meshgrid(*[a] * n)).reshape(n, -1) for a in (nodes, weights))
        log_weights = np.log(masses.prod(0) / masses.prod(0).sum())
        return points.reshape(n, -1, *ones), log_weights.reshape(-1, *ones)
    drawn = np.random.default_rng(0).normal(size=(*batch, n, 2 * n))
    left, _, right = np.linalg.svd(drawn, full_matrices=False)
    half = np.moveaxis(left @ right * np.sqrt(2 * n), (-2, -1), (0, 1))
    return np.concatenate([half, -half], 1), np.full((4 * n, *ones), -np.log(4 * n))


def slopes_of(function: LogFunction, points: Array) -> Array:
    """The gradients (n, N) at points (n, N), and zero where they are not finite."""
    values, pull = jax.vjp(function, points)
    slopes = pull(jnp.ones_like(values))[0]
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def _completed(precision: Array, slope: Array, least: float) -> tuple[Array, Array, Array]:
    """For exp(slope·z − ½ zᵀΛ z): a root of Λ⁻¹, its log determinant, and the mode."""
    inverse, log_det = batched.inverse_root(precision, least)
    spread = transposed(inverse)
    return spread, -log_det, times(spread, times(inverse, slope))


def weigh(
    centres: Array, root: Array, function: LogFunction, steepest: float | None = None
) -> Reweighted:
    """Gaussians with means (n, ...) and roots (n, n, ...), times exp(function).

    Gradients at sigma points fit a quadratic to the function, and that gives a proposal for
    importance quadrature. So a quadratic is exact however sharp it is, and the spread of the
    importance weights measures how far the function is from one. The fit takes no slope as more
    than `steepest` in a deviation, if that is given.
    """
    n, eye = len(centres), batched.identity(len(centres), root.ndim)
    points = centres[:, None] + STEP * jnp.concatenate([root, -root], 1)
    slopes = at_points(lambda x: slopes_of(function, x), points)
    up, down = jnp.split(
        times(transposed(root), slopes).clip(steepest and -steepest, steepest), 2, 1
    )
    H = (up - down) / (2 * STEP)
    precision, slope = eye - (H + transposed(H)) / 2, total(up + down, 1) / (2 * n)
    spread, log_det, mode = _completed(precision, slope, FLATTEST)

    nodes, log_rule = (jnp.asarray(a, float) for a in _rule(n, centres.shape[1:]))
    z = once(mode[:, None] + times(spread, nodes))
    values = at_points(lambda x: function(x)[None], centres[:, None] + times(root, z))[0]
    ratios = values + 0.5 * total(nodes**2 - z**2)
    ratios = jnp.where(jnp.isfinite(ratios), ratios, IMPOSSIBLE)
    peak = lax.stop_gradient(ratios.max(0))
    terms = once(jnp.exp(jnp.maximum(ratios - peak[None], -60) + log_rule))
    mass = total(terms)
    weights = terms / mass[None]

    uneven = lax.stop_gradient(total(weights**2 * jnp.exp(-log_rule)))
    residual = jnp.where(peak > IMPOSSIBLE / 2, jnp.maximum(1 - 1 / uneven - 1e-6, 0), 1)
    mean = once(total(nodes * weights[None], 1))
    deviations = nodes - mean[:, None]
    cov = batched.times_transposed(deviations * weights[None], deviations)
    cov += residual[None, None] ** 8 * eye  # one point alone would give none
    reach = times(root, spread)
    defined = total((~jnp.isnan(values) & (values < jnp.inf)).astype(float)) > len(values) / 2
    return Reweighted(
        times(root, mode) + times(reach, mean),
        batched.times_transposed(times(reach, once(cov)), reach),
        peak + jnp.log(mass) + log_det,
        residual,
        residual**2 / 10,  # quadrature follows a jump far better than sigma points do
        defined,
    )


def kill(gaussians: Gaussians, origin: Array, kernel: Kernel) -> Gaussians:
    """Gaussians about an origin, times a kernel's exp(−½ xᵀJ x + ηᵀx + c)."""
    centres, root = origin[:, None] + gaussians.means, batched.cholesky(gaussians.covs)
    pull = kernel.eta[:, None] - mapped(kernel.J, centres)
    precision = batched.identity(len(origin)) + times(transposed(root), mapped(kernel.J, root))
    slope = times(transposed(root), pull)
    spread, log_det, mode = _completed(precision, slope, 0.0)
    gained = 0.5 * (total((kernel.eta[:, None] + pull) * centres) + total(slope * mode))
    return Gaussians(
        jnp.maximum(gaussians.log_weights + gained + kernel.c + log_det, NEVER),
        gaussians.means + times(root, mode),
        square(times(root, spread)),
    )
