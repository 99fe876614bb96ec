"""Gaussian noise whose covariance depends on the state."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import diagonals, gram, times, total
from jaxfilter.methods.gaussian_sum.conditioning import condition
from jaxfilter.methods.gaussian_sum.nonlinearity import Probes, secants
from jaxfilter.methods.gaussian_sum.quadrature import quadrature_update
from jaxfilter.methods.gaussian_sum.sigma import Reweighted, guarded
from jaxfilter.model.functions import over_points

# Both limits are for states at which the noise vanishes.
MIN_VARIANCE = 1e-12  # of a proposal's noise, relative to the mixture's mean noise
MAX_SLOPE = 3.0  # of a logarithm, per standard deviation of the state

Covariance = Callable[[Array], Array]  # from one state (n,) to a matrix (m, m)


def _covs_at(cov_at: Covariance, points: Array) -> Array:
    """The matrices (m, m, P) at points (n, P), `guarded`."""
    flat = guarded(partial(over_points, lambda x: cov_at(x).ravel()))(points)
    return flat.reshape(math.isqrt(len(flat)), -1, points.shape[1])


def expected_cov(cov_at: Covariance, means: Array, roots: Array) -> tuple[Array, Array]:
    """E[R(x)], (m, m, N), and Var[√diag R(x)], (m, N), in each Gaussian, by the cubature rule.

    R is `cov_at`, and counts as zero where it is not finite, or about to overflow.
    """
    points = means[:, None] + len(means) ** 0.5 * jnp.concatenate([roots, -roots], 1)
    covs = _covs_at(cov_at, points.reshape(len(means), -1))
    covs = jnp.where(jnp.abs(covs) < 1e36, covs, 0).reshape(*covs.shape[:2], *points.shape[1:])
    deviations = jnp.sqrt(jnp.maximum(lax.stop_gradient(diagonals(covs)), 0))
    # Past a boundary where the noise vanishes R may be negative, which the factorisation removes.
    return gram(batched.cholesky(covs.mean(2))), deviations.var(1)


def noise_slopes(cov_at: Covariance, probes: Probes) -> Array:
    """The slopes of log √diag R(x).

    Even a constant slope skews the posterior, so the signs alternate to give it a variance.
    """

    def log_deviations(points: Array) -> Array:
        variances = over_points(lambda x: diagonal(cov_at(x)), points)
        return 0.5 * jnp.log(jnp.maximum(variances, 1e-36))

    return secants(log_deviations, probes).clip(-MAX_SLOPE, MAX_SLOPE) * probes.signs


def _posterior_of_z(innovation: Array, slopes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """For standard z and innovation = slopes z + N(0, noise): its mean, a root and its log det."""
    _, n, size = slopes.shape
    noise += MIN_VARIANCE * batched.identity(len(noise))
    white, eye = batched.inverse_root(noise, MIN_VARIANCE)[0], batched.identity(n)
    z = condition(jnp.tile(eye, size), times(white, slopes), times(white, innovation[:, None]))
    return z.shift[:, 0], z.root, -0.5 * total(jnp.log(z.variances))


def state_noise_update(
    means: Array,
    roots: Array,
    innovation: Array,
    slopes: Array,
    scatter: Array,
    cov_at: Covariance,
    power: Array,
) -> tuple[Reweighted, Array]:
    """The update of x = means + roots z by innovation = slopes z + N(0, scatter + cov_at(x)).

    A Kalman update with the noise held fixed is the proposal for importance quadrature, which adds
    what the size of the innovation tells of the state. The second result is the variances (m, N)
    of that fixed noise. The log evidence lacks the normal density's constant. The other arguments
    are already scaled for the likelihood's `power`, which applies here to its determinant.
    """
    n, size = means.shape
    standard = jnp.zeros((n, size)), batched.identity(n) + 0 * roots
    mean, root = standard
    for _ in range(2):  # with the noise at the prediction, and then at the first posterior
        noise = expected_cov(cov_at, means + times(roots, mean), times(roots, root))[0]
        mean, root, log_det = _posterior_of_z(innovation, slopes, noise + scatter)

    def log_ratio(nodes: Array) -> Array:
        nodes = nodes.reshape(n, -1, size)
        z = mean[:, None] + times(root, nodes)
        covs = _covs_at(cov_at, (means[:, None] + times(roots, z)).reshape(n, -1))
        covs = covs.reshape(*covs.shape[:2], -1, size)
        valid = jnp.isfinite(total(total(covs))) & (diagonals(covs) > 0).all(0)
        covs = jnp.where(valid[None, None], covs, batched.identity(len(covs), 4))
        covs = (covs + scatter[:, :, None]).reshape(*covs.shape[:2], -1)
        white, log_scale = batched.inverse_root(covs, MIN_VARIANCE**2)
        errors = times(white, (innovation[:, None] - times(slopes, z)).reshape(len(covs), -1))
        ratio = -0.5 * (total(errors**2) + total(z**2 - nodes**2).ravel()) - power * log_scale
        return jnp.where(valid.ravel(), ratio, -jnp.inf)

    correction, to_state = quadrature_update(*standard, log_ratio, MAX_SLOPE), times(roots, root)
    updated = correction._replace(
        shift=times(roots, mean) + times(to_state, correction.shift),
        root=times(to_state, correction.root),
        log_evidence=correction.log_evidence + log_det,
    )
    return updated, lax.stop_gradient(diagonals(noise)) + MIN_VARIANCE
