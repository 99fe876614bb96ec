"""A bank of weighted Gaussians, and one Kalman step of it in factored form.

A covariance is held as L W Lᵀ, with L unit triangular and W nearly diagonal. As in a square-root
filter, a variance of 1e-2 survives beside one of 1e7 in float32. Unlike there, no root is taken, so
derivatives are right where a covariance is singular.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import (
    LOG_2PI,
    SMALL,
    diagonal,
    eps,
    inverse_and_log_det,
    inverse_lower,
    mm,
    symmetrize,
)
from jaxfilter.core.xla import once

NEVER = -1e30  # the log weight of what cannot happen; −inf would put NaN in gradients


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


class Step(NamedTuple):
    """z = A x' + b + N(0, Q), seen as y = H z + N(0, R). The new state is the first n of z.

    A missing channel is zero in y, H and R. `survival` is a kernel's (J, η, c), or None.
    """

    A: Array
    b: Array
    Q: Array
    H: Array
    y: Array
    R: Array
    survival: tuple[Array, Array, Array] | None = None


class Conditional(NamedTuple):
    """Hidden variables given seen ones.

    The seen deviations are `mixing @ e`, for independent innovations e with these `variances`.
    The hidden ones are `gain @ e` + N(0, L W Lᵀ).
    """

    mixing: Array
    variances: Array
    gain: Array
    L: Array
    W: Array


def make_bank(log_weights: Array, means: Array, covs: Array) -> Bank:
    """A bank from log weights (K,), means (K, n) and covariances (1 or K, n, n)."""
    groups, n = covs.shape[:2]
    return Bank(
        jnp.maximum(log_weights, NEVER).reshape(groups, -1),
        means.reshape(groups, -1, n).transpose(0, 2, 1),
        jnp.broadcast_to(jnp.eye(n), covs.shape),
        covs,
    )


def condition(rows: Array, metric: Array, seen: int) -> Conditional:
    """Split `rows @ N(0, metric)` at its first `seen` entries, by modified Gram–Schmidt."""
    index = jnp.arange(len(rows))
    sizes = jnp.abs(diagonal(metric))
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def project(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rows, j = carry
        row = at(rows, j)
        products = (rows * (metric * row[None]).sum(1)[None]).sum(1)
        kept = at(products, j) > 4 * eps() * (row * sizes * row).sum()
        pivot = jnp.where(kept, at(products, j), 1)
        # The derivative of a quotient squares its divisor, which overflows for variances of 1e-30.
        unit = lax.stop_gradient(1 / pivot)
        column = jnp.where(kept & (index > j), (products * unit) / (pivot * unit), 0)
        # L is only a choice of basis: L W Lᵀ is the same function whichever one is taken.
        column = jnp.where(j < seen, column, lax.stop_gradient(column))
        rest = rows - column[:, None] * row[None]
        rounding = jnp.where(jnp.abs(rest) <= 2 * eps() * jnp.abs(rows), rest, 0)
        packed = jnp.where(kept & (index == j), products, column)
        return (rest - lax.stop_gradient(rounding), j + 1), packed

    # The last row has nothing below it to project.
    (rows, _), packed = lax.scan(project, (rows, jnp.int32(0)), length=len(rows) - 1)
    lower = jnp.where(np.eye(len(rows), dtype=bool), 1, jnp.pad(packed.T, ((0, 0), (0, 1))))
    hidden, pivots = rows[seen:], diagonal(packed[:seen, :seen])
    if len(hidden) > SMALL:
        W = mm(hidden, metric, hidden.T)
    else:  # these sums cost less than the launch of a matmul
        W = ((hidden[:, None] * metric[None]).sum(2)[:, None] * hidden[None]).sum(2)
    return Conditional(
        lower[:seen, :seen], pivots, lower[seen:, :seen], lower[seen:, seen:], symmetrize(W)
    )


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


def joint(group: Bank, step: Step) -> tuple[Array, Array]:
    """The rows of (y, x) over the old state's factors and the two noises, and their covariance."""
    n, m = len(group.L), len(step.y)
    moved = jnp.concatenate([mm(step.A, group.L), jnp.eye(len(step.b))], 1)
    rows = jnp.block([[mm(step.H, moved), jnp.eye(m)], [moved[:n], jnp.zeros((n, m))]])
    return rows, block_diag(group.W, step.Q, step.R)


def innovate(group: Bank, step: Step, mixing: Array) -> tuple[Array, Array]:
    """The predicted means of z, and the innovations of y."""
    predicted = once(mm(step.A, group.means) + step.b[:, None])
    residuals = once(step.y[:, None] - mm(step.H, predicted))
    return predicted, once(mm(inverse_lower(mixing), residuals))


def _move_means(
    group: Bank, rests: Array, step: Step, given: Conditional
) -> tuple[Array, Array, Array, Array]:
    """The predicted means of z, the innovations, and the new means with what they cannot hold.

    Where a component carries over, its small change is summed apart from it, as in Kahan's sum.
    """
    size, n = step.A.shape
    carried = (jnp.abs(lax.stop_gradient(diagonal(step.A[:n])) - 1) < 0.5).astype(float)[:, None]
    below = ((0, size - n), (0, 0))
    kept = carried * group.means
    change = mm(step.A - jnp.pad(carried * jnp.eye(n), below), group.means) + step.b[:, None]
    change = once(change + jnp.pad(carried * rests, below))
    predicted = jnp.pad(kept, below) + change
    residuals = once(step.y[:, None] - mm(step.H, predicted))
    innovations = once(mm(inverse_lower(given.mixing), residuals))
    change = change[:n] + mm(given.gain, innovations)
    means = kept + change
    return predicted, innovations, means, lax.stop_gradient((kept - means) + change)


def _advance_group(
    group: Bank, rests: Array, step: Step, all_noisy: bool
) -> tuple[Bank, Array, Array]:
    group = kill(group, step.survival)
    given = condition(*joint(group, step), len(step.y))
    predicted, innovations, means, rests = _move_means(group, rests, step, given)
    noisy = given.variances > 0
    variances = jnp.where(noisy, given.variances, 1)
    unit = lax.stop_gradient(lax.rsqrt(variances))
    ratios = variances * unit * unit
    squares = (innovations * unit[:, None]) ** 2 * (noisy / ratios)[:, None]
    constant = jnp.where(noisy, jnp.log(ratios) - 2 * jnp.log(unit) + LOG_2PI, 0).sum()

    refuted = jnp.zeros(means.shape[1], bool)
    if not all_noisy:  # a channel with no variance has to agree with its prediction
        slack = 1e3 * eps() * (jnp.abs(step.y)[:, None] + mm(jnp.abs(step.H), jnp.abs(predicted)))
        refuted = (~noisy[:, None] & (jnp.abs(innovations) > slack)).any(0)
    log_weights = group.log_weights - 0.5 * (squares.sum(0) + constant)
    return Bank(log_weights, means, given.L, given.W), rests, refuted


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
    points, flat = means.transpose(1, 0, 2).reshape(means.shape[1], -1), weights.reshape(-1)
    mean = mm(points, flat)
    # A second pass removes the rounding of a long sum, which scales with the mean.
    mean += mm(points - mean[:, None], flat)
    spread = points - mean[:, None]
    within = (weights.sum(1)[:, None, None] * covs).sum(0)
    return mean, within + symmetrize(mm(spread * flat[None], spread.T))
