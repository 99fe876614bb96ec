"""Gaussian noise whose covariance depends on the state."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal
from jaxfilter.gaussian import batched
from jaxfilter.gaussian.batched import diagonals, square, times, total, transposed
from jaxfilter.gaussian.sigma import Reweighted
from jaxfilter.methods.gaussian_sum import quadrature
from jaxfilter.methods.gaussian_sum.bending import Probes, secants
from jaxfilter.model.functions import over_points

FLOOR = 1e-12  # on a proposal's noise, in units of the usual noise, for where it vanishes
STEEPEST = 3.0  # the most that a slope counts as, in a deviation, for where the noise vanishes

Covariance = Callable[[Array], Array]  # from one state (n,) to a matrix (m, m)


def mean_cov(function: Covariance, means: Array, roots: Array) -> tuple[Array, Array]:
    """Its mean (m, m, N) over Gaussians, and the variance (m, N) of each deviation, by cubature.

    Where it is not finite it counts as zero.
    """
    points = means[:, None] + len(means) ** 0.5 * jnp.concatenate([roots, -roots], 1)
    covs = over_points(function, points.reshape(len(means), -1))
    covs = jnp.where(jnp.isfinite(covs), covs, 0).reshape(*covs.shape[:2], *points.shape[1:])
    deviations = jnp.sqrt(jnp.maximum(lax.stop_gradient(diagonals(covs)), 0))
    # Past a boundary where the noise vanishes, it may be negative.
    return square(batched.cholesky(covs.mean(2))), deviations.var(1)


def noise_slopes(function: Covariance, probes: Probes) -> Array:
    """The slopes of its log deviations. Even a constant one skews, so their signs alternate."""

    def logs(points: Array) -> Array:
        return 0.5 * jnp.log(
            jnp.maximum(over_points(lambda x: diagonal(function(x)), points), 1e-36)
        )

    return secants(logs, probes).clip(-STEEPEST, STEEPEST) * probes.signs


def _kalman_root(innovation: Array, slopes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """For standard z, given innovation = slopes z + N(0, noise): its mean, a root and its log det.

    The root is that of Andrews (1968), which keeps its digits under a sharp measurement.
    """
    eye = batched.identity(len(noise))
    white = batched.inverse_root(noise + FLOOR * eye, FLOOR)[0]
    H = times(white, slopes)
    S = square(H) + eye
    L, (inverse, log_det) = batched.cholesky(S, 1.0), batched.inverse_root(S, 1.0)
    C = transposed(times(inverse, H))
    shrink = times(C, times(batched.inverse_root(square(L + eye), 1.0)[0], H))
    mean = times(C, times(inverse, times(white, innovation)))
    return mean, batched.identity(len(C)) - shrink, -log_det


def varying_update(
    means: Array, roots: Array, innovation: Array, slopes: Array, bent: Array, noise: Covariance
) -> tuple[Reweighted, Array]:
    """The update of x = means + roots z by innovation = slopes z + N(0, bent + noise(x)).

    A Kalman update with the noise held fixed is the proposal for importance quadrature, which adds
    what the size of the innovation tells of the state. The second result is the variances (m, N)
    that were held. The log evidence lacks the normal density's constant.
    """
    n, size = means.shape
    mean, spread = jnp.zeros((n, size)), batched.identity(n) + 0 * roots
    for _ in range(2):  # the noise at the prediction, and then where the reading puts the state
        held = mean_cov(noise, means + times(roots, mean), times(roots, spread))[0]
        mean, spread, log_det = _kalman_root(innovation, slopes, held + bent)

    def log_ratio(nodes: Array) -> Array:
        nodes = nodes.reshape(n, -1, size)
        z = mean[:, None] + times(spread, nodes)
        covs = over_points(noise, (means[:, None] + times(roots, z)).reshape(n, -1))
        covs = covs.reshape(*covs.shape[:2], -1, size)
        valid = jnp.isfinite(total(total(covs))) & (diagonals(covs) > 0).all(0)
        covs = jnp.where(valid[None, None], covs, batched.identity(len(covs), 4)) + bent[:, :, None]
        white, log_scale = batched.inverse_root(covs.reshape(*covs.shape[:2], -1), FLOOR**2)
        errors = times(white, (innovation[:, None] - times(slopes, z)).reshape(len(covs), -1))
        ratio = -0.5 * (total(errors**2) + total(z**2 - nodes**2).ravel()) - log_scale
        return jnp.where(valid.ravel(), ratio, -jnp.inf)

    found = quadrature.weigh(
        jnp.zeros((n, size)), batched.identity(n) + 0 * roots, log_ratio, STEEPEST
    )
    reach = times(roots, spread)
    return found._replace(
        shift=times(roots, mean) + times(reach, found.shift),
        cov=batched.times_transposed(times(reach, found.cov), reach),
        log_evidence=found.log_evidence + log_det,
    ), lax.stop_gradient(diagonals(held)) + FLOOR
