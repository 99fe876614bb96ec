"""The Kalman filter's steps and the smoother's, on factored covariances.

A mean is a sum of two floats, `mean + compensation`, as in Kahan summation. That keeps steps which
are smaller than the spacing of one float. J means that share a covariance are the columns of one
array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import (
    LOG_2PI,
    cholesky,
    diagonal,
    eps,
    inverse_and_log_det,
    inverse_lower,
    mm,
    solve_lower,
    symmetrize,
)
from jaxfilter.core.xla import once
from jaxfilter.gaussian.factored import (
    Conditional,
    Factored,
    condition,
    factor,
    independent,
    joint,
    summed,
    triangular,
)
from jaxfilter.gaussian.space import Space

FEW = 8  # channels, up to which an update is never in information form
INFORMATION_ERROR = 1e-3  # deviations, by which rounding may move a mean in information form


class Normal(NamedTuple):
    """N(mean + compensation, cov), where `compensation` is the rounding error of the mean."""

    mean: Array
    compensation: Array
    cov: Factored


class Channels(NamedTuple):
    """A measurement y = H z + N(0, noise) + N(0, scatter), of m channels.

    Attributes:
        H: Of shape (m, k).
        noise: A matrix (m, m), or the variances (m,) of independent channels.
        seen: Which channels are present. The others are ignored, and their residuals are zero.
        scatter: The covariance of the linearisation error, or None.
    """

    H: Array
    noise: Array
    seen: Array
    scatter: Factored | None = None


class Update(NamedTuple):
    """The state given each of J residuals: its predicted mean + corrections + N(0, cov).

    Attributes:
        corrections: Of shape (n, J).
        cov: Its L is unit lower triangular.
        nis: The normalised innovation squared rᵀS⁻¹r, of shape (J,).
        log_det: log det 2πS, for the innovation covariance S.
        variances: Of each channel given those before it, (m,), or in information form of its
            noise. It is zero for a channel that is missing, or is predicted with no uncertainty.
        violations: The innovation of each channel whose variance is zero, (m, J).
    """

    corrections: Array
    cov: Factored
    nis: Array
    log_det: Array
    variances: Array
    violations: Array

    @property
    def log_likelihoods(self) -> Array:
        """Of each residual, over the channels that have a variance."""
        return -0.5 * (self.nis + self.log_det)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b as rounded, and the error of that rounding (Knuth)."""
    total = a + b
    part = total - a
    return total, lax.stop_gradient((a - (total - part)) + (b - part))


def moved(space: Space, mean: Array, change: Array) -> tuple[Array, Array]:
    """`two_sum` in a space, with angles left unwrapped. A manifold's point has no compensation."""
    total, compensation = two_sum(mean, change)
    if not space.points:
        return total, compensation
    local = jnp.where(space.is_curved(len(mean)), change, total)
    return space.placed(local, mean), space.centred(compensation)


def predict_means(A: Array, b: Array, means: Array, compensation: Array) -> tuple[Array, Array]:
    """A (means + compensation) + b and its compensation, for A (k, n) and means (n, J).

    A component that mostly persists is moved by its change, which keeps its own digits.
    """
    n, below = len(means), ((0, len(A) - len(means)), (0, 0))
    kept = (jnp.abs(diagonal(A[:n]) - 1) < 0.5).astype(float)[:, None]
    change = mm(A - jnp.pad(kept * jnp.eye(n), below), means) + b[:, None]
    return two_sum(jnp.pad(kept * means, below), once(change + jnp.pad(kept * compensation, below)))


def predict(cov: Factored, A: Array, noise: Factored) -> Factored:
    """A P Aᵀ + Q. It is left as a sum, since a diffuse P would round Q away."""
    return summed(cov.mapped(A), noise)


def whitening(variances: Array) -> tuple[Array, Array]:
    """1 / √v, and Σ log 2πv. Channels whose variance v is zero get zero, and are left out."""
    noisy = variances > 0
    variances = jnp.where(noisy, variances, 1)
    # The derivative of 1 / √v overflows for tiny variances, so it is taken at one.
    unit = lax.stop_gradient(lax.rsqrt(variances))
    ratios = variances * unit * unit
    logs = jnp.log(ratios) - 2 * jnp.log(unit) + LOG_2PI
    return jnp.where(noisy, unit * lax.rsqrt(ratios), 0), jnp.where(noisy, logs, 0).sum()


def observed(z: Factored, y: Channels) -> Factored:
    """The covariance H P Hᵀ + R of a measurement. Its first blocks are those of z."""
    scatter = [] if y.scatter is None else [y.scatter]
    return summed(z.mapped(y.H), *scatter, factor(y.noise)).masked(y.seen)


def _update_jointly(z: Factored, n: int, y: Channels, residuals: Array) -> Update:
    given = condition(joint(observed(z, y), z.rows(slice(n))), len(y.H))
    innovations = once(solve_lower(given.innovation_factor, residuals))
    white, log_det = whitening(given.variances)
    nis = ((white[:, None] * innovations) ** 2).sum(0)
    violations = jnp.where((given.variances > 0)[:, None], 0, innovations)
    return Update(mm(given.gain, innovations), given.cov, nis, log_det, given.variances, violations)


def _update_in_groups(x: Factored, y: Channels, residuals: Array) -> Update:
    """Independent channels, a few at a time, each group given those before it."""
    (m, n), size = y.H.shape, max(len(x.L), FEW)

    def grouped(a: Array) -> Array:
        return jnp.pad(a, [(0, -m % size)] + [(0, 0)] * (a.ndim - 1)).reshape(
            -1, size, *a.shape[1:]
        )

    def one(so_far: tuple[Array, Factored], group: tuple[Channels, Array]) -> tuple[tuple, tuple]:
        (corrections, cov), (y, residuals) = so_far, group
        residuals = jnp.where(y.seen[:, None], residuals - mm(y.H, corrections), 0)
        found = _update_jointly(cov, n, y, residuals)
        return (corrections + found.corrections, found.cov), found[2:]

    start, groups = (jnp.zeros((n, residuals.shape[1])), x), jax.tree.map(grouped, (y, residuals))
    last, (nis, log_dets, variances, violations) = lax.scan(jax.checkpoint(one), start, groups)
    violations = violations.reshape(-1, residuals.shape[1])[:m]
    return Update(last[0], last[1], nis.sum(0), log_dets.sum(), variances.ravel()[:m], violations)


def add_information(x: Factored, J: Array, eta: Array) -> tuple[Array, Array, Factored, Array]:
    """N(0, P) times exp(ηᵀx − ½ xᵀJ x), for each column of η (n, J). P may be singular.

    Gives the new means m, each mᵀP⁻¹m, the new covariance (I + P J)⁻¹ P, and log det(I + P J).
    """
    (L, (W,)), variances = x, lax.stop_gradient(x.variances)
    # In these units the matrix that is inverted is symmetric, and the state's units don't matter.
    scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    root, W = L * scale[None], W / scale[:, None] / scale[None]
    inverse, log_det = inverse_and_log_det(jnp.eye(len(L)) + mm(root.T, J, root, W))
    pull = mm(inverse, mm(root.T, eta))
    after = factor(symmetrize(mm(W, inverse)))
    L = mm(root, after.L) / scale[None]
    shifts = mm(W, pull)
    cov = Factored(L, (after.W * scale[:, None] * scale[None],))
    return mm(root, shifts), (pull * shifts).sum(0), cov, log_det


def _keeps_digits(x: Factored, J: Array) -> Array:
    """Whether rounding in J is negligible, which under a diffuse prior it may not be."""
    x, J = lax.stop_gradient((x, J))
    root = x.L * jnp.sqrt(x.variances)[None]
    sizes = mm(jnp.sqrt(diagonal(J)), jnp.abs(root)) ** 2
    pivots = diagonal(cholesky(jnp.eye(len(J)) + mm(root.T, J, root)))
    return (eps() * sizes < INFORMATION_ERROR * pivots).all()


def _update_by_information(x: Factored, y: Channels, residuals: Array) -> Update:
    """Many independent channels, summed into Hᵀ R⁻¹ H and Hᵀ R⁻¹ e at a cost of m n².

    That form cannot take a channel with no noise, and squares the condition number. Where either
    matters, the channels are taken in groups.
    """
    variances = jnp.where(y.seen, y.noise, 0)
    white, log_det = whitening(variances)
    H, e = white[:, None] * y.H, white[:, None] * residuals
    J = mm(H.T, H)
    safe = _keeps_digits(x, J) & ((variances > 0) == y.seen).all()
    corrections, moved, cov, gained = add_information(x, jnp.where(safe, J, 0), mm(H.T, e))
    nis = ((e - mm(H, corrections)) ** 2).sum(0) + moved
    found = Update(corrections, cov, nis, log_det + gained, variances, jnp.zeros_like(e))
    grouped = jax.checkpoint(_update_in_groups)
    return when(~safe, lambda: grouped(x, y, residuals), found)


def update(z: Factored, n: int, y: Channels, residuals: Array) -> Update:
    """The first n variables of z, given each of J residuals y − H E z, of shape (m, J)."""
    if y.noise.ndim == 2 or len(y.H) <= max(FEW, 2 * n) or len(z.L) > n:
        return _update_jointly(z, n, y, residuals)
    x, H = triangular(z), y.H
    if y.scatter is not None:  # its sources join the state, so that the channels stay independent
        sources = y.scatter._replace(L=jnp.eye(y.scatter.L.shape[1]))
        x, H = triangular(independent(x, sources)), jnp.concatenate([H, y.scatter.L], 1)
    found = _update_by_information(x, Channels(H, y.noise, y.seen), residuals)
    cov = Factored(found.cov.L[:n, :n], (found.cov.W[:n, :n],))
    return found._replace(corrections=found.corrections[:n], cov=cov)


def merge(weights: Array, covs: list[Factored], shares: Array, offsets: Array) -> Factored:
    """The covariance Σ wᵢ Pᵢ + Σ sⱼ dⱼ dⱼᵀ of a mixture, for the offsets d (n, J) of its means."""
    within = [cov.scaled(weight) for weight, cov in zip(weights, covs, strict=True)]
    return triangular(summed(*within, factor(shares).mapped(offsets)))


def reverse(old: Factored, new: Factored) -> tuple[Array, Conditional]:
    """The Rauch–Tung–Striebel gain (n, k), and the old state given what `predict` made of it."""
    given = condition(joint(new, old), len(new.L))
    return mm(given.gain, inverse_lower(given.innovation_factor)), given
