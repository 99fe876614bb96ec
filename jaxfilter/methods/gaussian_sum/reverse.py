"""One step back: from points of the later state to the earlier one, through a sum of Gaussians.

Given the later state, the earlier one is a sum of Gaussians too. Each is weighed by its predicted
density at that point, and conditioned on it as in the Rauch–Tung–Striebel smoother.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import by_precision, cholesky, diagonal, eps, mm
from jaxfilter.core.xla import once
from jaxfilter.gaussian import batched
from jaxfilter.gaussian.batched import (
    averaged,
    mapped,
    sandwiched,
    square,
    times,
    total,
)
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, centre_of, frame_of
from jaxfilter.methods.gaussian_sum.merge import merge
from jaxfilter.methods.gaussian_sum.moves import Link
from jaxfilter.methods.gaussian_sum.points import even_normals

POINTS = 4096  # that stand for a smoothed posterior
SHARE = 1e-3  # of a predicted Gaussian's covariance, in units that must serve a state read exactly
ROUNDING = 30  # floating-point steps of a variance, below which a singular one holds only noise


class JointStep(NamedTuple):
    """Predicted Gaussians, and how each came from the earlier state."""

    predicted: Gaussians
    link: Link


class _Reversed(NamedTuple):
    """For later points z in white coordinates: log weight = scores · monomials(z), and

    x = means + gain (z − centres) + N(0, covs).
    """

    scores: Array
    centres: Array
    means: Array
    gain: Array
    covs: Array


def _whitening(cov: Array) -> tuple[Array, Array]:
    """A root's inverse and the root, of a covariance that is widened until it is invertible."""
    root, white = frame_of(cov + jnp.diag(jnp.where(diagonal(cov) > 1e-36, 0, 1.0)))
    return white, root


def points_of(gaussians: Gaussians, space: Space) -> tuple[Array, Array]:
    """Points (n, POINTS) and their weights, with the mean and covariance of a sum.

    Each Gaussian gets pairs of points by the root of its weight. So a faint mode has points of its
    own, and the others need not be stretched to make up for it.
    """
    gaussians = gaussians.gathered(space)
    running = jnp.cumsum(lax.stop_gradient(jnp.exp(gaussians.log_weights / 2)))
    levels = jnp.asarray((np.arange(POINTS) // 2 + 0.5) * 2 / POINTS, float)
    drawn = jnp.searchsorted(running, levels * running[-1])
    counts = jnp.zeros(gaussians.size).at[drawn].add(1)
    weights = gaussians.weights[drawn] / counts[drawn]
    weights /= weights.sum()
    half = even_normals(len(gaussians.means), POINTS // 2)
    normals = jnp.asarray(np.stack([half, -half], -1).reshape(-1, POINTS), float)
    roots = batched.cholesky(gaussians.covs)[:, :, drawn]
    within = averaged(square(roots), weights)
    # The map between the two covariances is found in white coordinates, where it is near I.
    white, root = _whitening(lax.stop_gradient(within))
    z, floor = mapped(white, times(roots, normals)), 1e-4 * jnp.eye(len(within))
    have = cholesky(mm(z * weights[None], z.T) + floor)
    want = cholesky(mm(white, within, white.T) + floor)
    stretch = jax.scipy.linalg.solve_triangular(have, want.T, trans="T", lower=True).T
    return gaussians.means[:, drawn] + mapped(mm(root, stretch), z), weights


def _monomials(z: Array) -> Array:
    rows, columns = np.triu_indices(len(z))
    return jnp.concatenate([jnp.ones_like(z[:1]), z, z[rows] * z[columns]])


def _windings(n: int, space: Space) -> np.ndarray:
    """Whole turns (n, W) by which a Gaussian may have reached a point: one each way, or none.

    Past two angles, only one turns at a time.
    """
    turns = np.array(list(itertools.product((0, -1, 1), repeat=len(space.angles))))
    turns = turns[np.abs(turns).sum(1) <= 1] if len(space.angles) > 2 else turns
    return 2 * np.pi * np.eye(n)[:, list(space.angles)] @ turns.T


def _reverse(joint: JointStep, mean: Array, white: Array, space: Space) -> _Reversed:
    """The step back through each Gaussian, repeated for each winding."""
    n, eye, windings = len(mean), batched.identity(len(mean)), _windings(len(mean), space)
    turns = jnp.asarray(np.repeat(windings, joint.predicted.size, 1), float)
    (log_weights, means, covs), link = jax.tree.map(lambda a: jnp.tile(a, len(windings.T)), joint)
    centres = mapped(white, space.minus(means, mean[:, None]) + turns)
    own, covs = sandwiched(white, eye * covs), sandwiched(white, covs)
    rounding = ROUNDING * eps() * (own + eye * covs)  # in the model's coordinates and in white ones
    # The floors give a singular prediction a density, and keep the scores from cancelling.
    least = by_precision(1e-4, 1e-9)
    inverse, log_det = batched.inverse_root(covs + rounding + least * eye, least / 2)
    precision = square(batched.transposed(inverse))
    # By the root: the precision of a thin Gaussian loses its long axes to rounding.
    offsets, (rows, columns) = times(inverse, centres), np.triu_indices(n)
    pull = times(batched.transposed(inverse), offsets)
    constant = log_weights - log_det - 0.5 * total(offsets**2)
    halves = jnp.asarray(np.where(rows == columns, -0.5, -1.0)[:, None], float)
    scores = jnp.concatenate([constant[None], pull, halves * precision[rows, columns]])

    # Rounding may leave a singular noise indefinite, and the gain would then be too large.
    slopes, noise = mapped(white, link.slopes), mapped(white, batched.cholesky(link.noise))
    least = by_precision(1e-6, 1e-13)
    inverse = batched.inverse_root(square(slopes) + square(noise) + least * eye, least / 2)[0]
    gain = once(times(batched.times_transposed(link.root, times(inverse, slopes)), inverse))
    rest = square(once(link.root - times(gain, slopes))) + square(times(gain, noise))
    return _Reversed(scores, centres, link.means, gain, rest)


def _prepare(
    joint: JointStep, points: Array, weights: Array, space: Space
) -> tuple[Array, _Reversed]:
    """The points in white coordinates, and the reversed steps."""
    mean = centre_of(Gaussians(jnp.log(weights), points, points[None]), space)
    spread = space.minus(points, mean[:, None])
    predicted = joint.predicted.normalised()
    cov = mm(spread * weights[None], spread.T) + SHARE * averaged(predicted.covs, predicted.weights)
    white = _whitening(lax.stop_gradient(cov))[0]
    return mapped(white, spread), _reverse(joint, mean, white, space)


def pull_back(joint: JointStep, later: Gaussians, size: int, space: Space) -> Gaussians:
    """The law of the earlier state given the `later`, in the `size` Gaussians that were moved."""
    (points, weights), n = points_of(later, space), len(later.means)
    z, step = _prepare(joint, points, weights, space)
    monomials = _monomials(z)
    scores = mm(step.scores.T, monomials)
    terms = once(jnp.exp(jnp.maximum(scores - lax.stop_gradient(scores.max(0))[None], -60)))
    sums = mm(terms, (monomials * (weights / terms.sum(0))[None]).T).T

    rows, columns = np.triu_indices(n)
    places = np.zeros((n, n), int)
    places[rows, columns] = places[columns, rows] = 1 + n + np.arange(len(rows))
    held = sums[0] > 1e-12
    moments = sums / jnp.where(held, sums[0], 1)[None]
    mean = moments[1 : n + 1]
    # Rounding may leave that of a narrow mode indefinite.
    cov = square(batched.cholesky(moments[places] - mean[:, None] * mean[None]))
    earlier = Gaussians(
        jnp.where(held, jnp.log(jnp.where(held, sums[0], 1)), NEVER),
        step.means + times(step.gain, jnp.where(held[None], mean - step.centres, 0)),
        step.covs + batched.times_transposed(times(step.gain, cov), step.gain),
    ).normalised()
    parents = np.arange(earlier.size) % joint.predicted.size // (joint.predicted.size // size)
    return earlier if earlier.size == size else merge(earlier, jnp.asarray(parents), size)


def draw_back(key: Array, joint: JointStep, points: Array, space: Space) -> tuple[Array, Array]:
    """For each later point, a draw of the earlier state and of the Gaussian that it is from."""
    z, steps = _prepare(joint, points, jnp.full(points.shape[1], 1 / points.shape[1]), space)
    choice, noise = jax.random.split(key)
    scores = lax.stop_gradient(mm(_monomials(z).T, steps.scores))
    drawn = jax.random.categorical(choice, scores).astype(jnp.int32)
    step = jax.tree.map(lambda a: a[..., drawn], steps)
    scatter = times(batched.cholesky(step.covs), jax.random.normal(noise, z.shape))
    return step.means + times(step.gain, z - step.centres) + scatter, drawn % joint.predicted.size
