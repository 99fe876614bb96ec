"""A bank of weighted Gaussians, and one Kalman step of it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import eps, inverse_and_log_det, mm, symmetrize
from jaxfilter.core.xla import once
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.kalman import Normal, Step
from jaxfilter.gaussian.mixtures import NEVER, mixture_moments


class Bank(NamedTuple):
    """C groups of J Gaussians, where a group shares the covariance L W Lᵀ.

    The shapes are (C, J), (C, n, J), (C, n, n) and (C, n, n). One group drops the first axis.
    """

    log_weights: Array
    means: Array
    L: Array
    W: Array

    @property
    def covs(self) -> Array:
        """The covariance of each group."""
        return jax.vmap(lambda L, W: symmetrize(mm(L, W, L.T)))(self.L, self.W)


def make_bank(log_weights: Array, means: Array, covs: Array) -> Bank:
    """A bank from log weights (K,), means (K, n) and covariances (1 or K, n, n)."""
    groups, n = covs.shape[:2]
    return Bank(
        jnp.maximum(log_weights, NEVER).reshape(groups, -1),
        means.reshape(groups, -1, n).transpose(0, 2, 1),
        jnp.broadcast_to(jnp.eye(n), covs.shape),
        covs,
    )


def centred(normals: Normal) -> Bank:
    """Each Gaussian's deviation from its mean, as a group of one. Leading axes are kept."""
    zeros = jnp.zeros_like(normals.mean)
    return Bank(zeros[..., :1], zeros[..., None], normals.L, normals.W)


def kill(group: Bank, survival: tuple[Array, Array, Array] | None) -> Bank:
    """One group times exp(−½ xᵀJ x + ηᵀx + c)."""
    if survival is None:
        return group
    (J, eta, c), (log_weights, means, L, W) = survival, group
    M, log_det = inverse_and_log_det(jnp.eye(len(L)) + mm(W, mm(L.T, J, L)))
    W = symmetrize(mm(M, W))
    slopes = eta[:, None] - mm(J, means)
    shifts = mm(L, mm(W, mm(L.T, slopes)))
    gained = 0.5 * ((eta[:, None] + slopes) * means + slopes * shifts).sum(0) + c - 0.5 * log_det
    return Bank(log_weights + gained, means + shifts, L, W)


def _advance_group(
    group: Bank, rests: Array, step: Step, all_noisy: bool
) -> tuple[Bank, Array, Array]:
    group, n = kill(group, step.survival), len(group.L)
    kept, change = kalman.moved_means(step.A, step.b, group.means, rests)
    predicted = kept + change
    update = kalman.update(group.L, group.W, step, once(step.y[:, None] - mm(step.H, predicted)))
    means, rests = kalman.two_sum(kept[:n], change[:n] + update.corrections)
    refuted = jnp.zeros(means.shape[1], bool)
    if not all_noisy:
        size = jnp.abs(step.y)[:, None] + mm(jnp.abs(step.H), jnp.abs(predicted))
        refuted = update.refuted(1e3 * eps() * size)
    log_weights = group.log_weights + update.log_likelihoods
    return Bank(log_weights, means, update.given.L, update.given.W), rests, refuted


def normalise(bank: Bank) -> tuple[Bank, Array]:
    """The bank with weights that sum to one, and the log of their sum before."""
    if bank.log_weights.size == 1:
        return bank._replace(log_weights=jnp.zeros((1, 1))), bank.log_weights[0, 0]
    peak = lax.stop_gradient(bank.log_weights.max())
    total = logsumexp(bank.log_weights - peak)
    log_weights = jnp.maximum(bank.log_weights - peak - total, NEVER)
    return bank._replace(log_weights=log_weights), peak + total


def advance_exactly(
    bank: Bank, rests: Array, step: Step, all_noisy: bool = False
) -> tuple[Bank, Array, Array]:
    """The normalised bank after a step, its rests, and the log of the mass that the step left.

    The means are `bank.means + rests`. `all_noisy` spares the test of channels that have no noise.
    """
    each = partial(_advance_group, step=step, all_noisy=all_noisy)
    bank, rests, refuted = jax.vmap(each)(bank, rests)
    impossible = refuted.all()
    log_weights = jnp.where(refuted & ~impossible, NEVER, bank.log_weights)
    bank, log_mass = normalise(bank._replace(log_weights=log_weights))
    return bank, rests, jnp.where(impossible, -jnp.inf, log_mass)


def moments(log_weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """The mean and covariance of a sum of Gaussians, laid out as in a bank."""
    if log_weights.size == 1:
        return means[0, :, 0], covs[0]
    weights = jax.nn.softmax(log_weights, axis=None)
    points = means.transpose(1, 0, 2).reshape(means.shape[1], -1)
    mean, between = mixture_moments(weights.reshape(-1), points)
    return mean, between + (weights.sum(1)[:, None, None] * covs).sum(0)
