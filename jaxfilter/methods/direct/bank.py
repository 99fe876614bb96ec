"""A bank of Kalman filters: weighted Gaussians, in groups that share a covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import eps, mm
from jaxfilter.engine.transitions import LinearTransition
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import Factored, factor
from jaxfilter.gaussian.kalman import Channels
from jaxfilter.gaussian.mixtures import NEVER, mixture_moments


class KalmanBank(NamedTuple):
    """C groups of J Gaussians N(mean + compensation, cov). One group drops the first axis.

    `log_weights` has shape (C, J), and the means and their rounding errors (C, n, J).
    """

    log_weights: Array
    means: Array
    compensation: Array
    cov: Factored

    @property
    def covs(self) -> Array:
        """The covariance of each group, (C, n, n)."""
        return jax.vmap(lambda cov: cov.matrix)(self.cov)


def make_bank(log_weights: Array, means: Array, covs: Array) -> KalmanBank:
    """A bank from log weights (K,), means (K, n), and 1 or K covariances or their diagonals."""
    groups, n = len(covs), means.shape[1]
    means = means.reshape(groups, -1, n).transpose(0, 2, 1)
    log_weights = jnp.maximum(log_weights, NEVER).reshape(groups, -1)
    return KalmanBank(log_weights, means, jnp.zeros_like(means), jax.vmap(factor)(covs))


def survivors(group: KalmanBank, survival: tuple[Array, Array, Array] | None) -> KalmanBank:
    """One group times a kernel's exp(−½ xᵀJ x + ηᵀx + c), if it has that factor."""
    if survival is None:
        return group
    (J, eta, c), means = survival, group.means
    slopes = eta[:, None] - mm(J, means)
    shifts, _, cov, log_det = kalman.add_information(group.cov, J, slopes)
    gained = 0.5 * ((eta[:, None] + slopes) * means + slopes * shifts).sum(0) + c - 0.5 * log_det
    return KalmanBank(group.log_weights + gained, means + shifts, group.compensation, cov)


def predict(group: KalmanBank, transition: LinearTransition) -> KalmanBank:
    """One group's law of z, which is the next state and any increments."""
    A, b, noise, _ = transition
    means = kalman.predict_means(A, b, group.means, group.compensation)
    return KalmanBank(group.log_weights, *means, kalman.predict(group.cov, A, noise))


def update(group: KalmanBank, n: int, channels: Channels, y: Array) -> tuple[KalmanBank, Array]:
    """One predicted group given y, and which members y rules out, by a channel with no noise."""
    H, means = channels.H, group.means
    residuals = (y[:, None] - mm(H, means)) - mm(H, group.compensation)
    found = kalman.update(group.cov, n, channels, jnp.where(channels.seen[:, None], residuals, 0))
    rounding = 1e3 * eps() * (jnp.abs(y)[:, None] + mm(jnp.abs(H), jnp.abs(means)))
    corrected = kalman.two_sum(means[:n], group.compensation[:n] + found.corrections)
    after = KalmanBank(group.log_weights + found.log_likelihoods, *corrected, found.cov)
    return after, (jnp.abs(found.violations) > rounding).any(0)


def normalise(bank: KalmanBank) -> tuple[KalmanBank, Array]:
    """The bank with weights that sum to one, and the log of their sum before."""
    if bank.log_weights.size == 1:
        return bank._replace(log_weights=jnp.zeros((1, 1))), bank.log_weights[0, 0]
    peak = lax.stop_gradient(bank.log_weights.max())
    total = logsumexp(bank.log_weights - peak)
    log_weights = jnp.maximum(bank.log_weights - peak - total, NEVER)
    return bank._replace(log_weights=log_weights), peak + total


def moments(log_weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """The mean and covariance of a sum of Gaussians, laid out as in a bank."""
    if log_weights.size == 1:
        return means[0, :, 0], covs[0]
    weights = jax.nn.softmax(log_weights, axis=None)
    points = means.transpose(1, 0, 2).reshape(means.shape[1], -1)
    mean, between = mixture_moments(weights.reshape(-1), points)
    return mean, between + (weights.sum(1)[:, None, None] * covs).sum(0)
