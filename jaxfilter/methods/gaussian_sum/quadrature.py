"""The moments of each Gaussian times any positive function, by importance quadrature."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.xla import once
from jaxfilter.gaussian.linearisation import STEP
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import times, total, transposed
from jaxfilter.methods.gaussian_sum.sigma import Reweighted, at_points

IMPOSSIBLE = -1e20  # the log evidence of a Gaussian at whose every node the function is zero
MIN_PRECISION = 0.5  # of a proposal, relative to that of its Gaussian

LogFunction = Callable[[Array], Array]  # from points (n, N) to values (N,)


def _rule(n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (n, Q, 1 or size) and log weights (Q, 1) for N(0, I), exact to the third moments.

    Up to two dimensions it is Gauss–Hermite. Above, it is a spherical rule of 4 n nodes, drawn anew
    for each of the batch so that the errors average out.
    """
    if n <= 2:
        nodes, weights = np.polynomial.hermite_e.hermegauss(7 if n == 1 else 4)
        points, masses = (np.stack(np.meshgrid(*[a] * n)).reshape(n, -1) for a in (nodes, weights))
        return points[:, :, None], np.log(masses.prod(0) / masses.prod(0).sum())[:, None]
    drawn = np.random.default_rng(0).normal(size=(size, n, 2 * n))
    left, _, right = np.linalg.svd(drawn, full_matrices=False)
    half = np.moveaxis(left @ right * np.sqrt(2 * n), 0, -1)
    return np.concatenate([half, -half], 1), np.full((4 * n, 1), -np.log(4 * n))


def gradients(function: LogFunction, points: Array) -> Array:
    """The gradients (n, N) at points (n, N), and zero where they are not finite."""
    values, pullback = jax.vjp(function, points)
    slopes = pullback(jnp.ones_like(values))[0]
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def complete_square(precision: Array, slope: Array, min_pivot: float) -> tuple[Array, Array, Array]:
    """For exp(slope·z − ½ zᵀΛ z): a root of Λ⁻¹, its log determinant, and the mode Λ⁻¹ slope."""
    inverse, log_det = batched.inverse_root(precision, min_pivot)
    root = transposed(inverse)
    return root, -log_det, times(root, times(inverse, slope))


def quadrature_update(
    means: Array, roots: Array, function: LogFunction, max_slope: float | None = None
) -> Reweighted:
    """Gaussians with means (n, N) and roots (n, n, N), times exp(function).

    Gradients at sigma points fit a quadratic to the function, and the Gaussian times the
    exponential of that is the proposal. So a quadratic is exact however sharp it is, and the
    residual, 1 − the relative effective sample size, measures how far the function is from one.
    The fit clips each slope, per standard deviation, at `max_slope`.
    """
    (n, size), eye = means.shape, batched.identity(len(means))
    points = means[:, None] + STEP * jnp.concatenate([roots, -roots], 1)
    slopes = times(transposed(roots), at_points(lambda x: gradients(function, x), points))
    up, down = jnp.split(slopes.clip(max_slope and -max_slope, max_slope), 2, 1)
    H = (up - down) / (2 * STEP)
    precision, slope = eye - (H + transposed(H)) / 2, total(up + down, 1) / (2 * n)
    proposal_root, log_det, mode = complete_square(precision, slope, MIN_PRECISION)

    nodes, log_rule = (jnp.asarray(a, float) for a in _rule(n, size))
    z = once(mode[:, None] + times(proposal_root, nodes))
    values = at_points(lambda x: function(x)[None], means[:, None] + times(roots, z))[0]
    log_ratios = values + 0.5 * total(nodes**2 - z**2)
    log_ratios = jnp.where(jnp.isfinite(log_ratios), log_ratios, IMPOSSIBLE)
    peak = lax.stop_gradient(log_ratios.max(0))
    terms = once(jnp.exp(jnp.maximum(log_ratios - peak[None], -60) + log_rule))
    mass = total(terms)
    weights = terms / mass[None]

    inverse_ess = lax.stop_gradient(total(weights**2 * jnp.exp(-log_rule)))
    residual = jnp.where(peak > IMPOSSIBLE / 2, jnp.maximum(1 - 1 / inverse_ess - 1e-6, 0), 1)
    mean = once(total(nodes * weights[None], 1))
    deviations = nodes - mean[:, None]
    cov = batched.times_transposed(deviations * weights[None], deviations)
    cov += residual[None, None] ** 8 * eye  # with all the weight on one node it would be zero
    to_state = times(roots, proposal_root)
    defined = total((~jnp.isnan(values) & (values < jnp.inf)).astype(float)) > len(values) / 2
    return Reweighted(
        shift=times(roots, mode) + times(to_state, mean),
        cov=batched.sandwiched(to_state, once(cov)),
        log_evidence=peak + jnp.log(mass) + log_det,
        residual=residual,
        discontinuity=residual**2 / 10,  # quadrature follows a jump far better than sigma points do
        finite=defined,
    )
