"""One step back: from points of the later state to the earlier one, through a sum of Gaussians.

Given the later state, the earlier one is a sum of Gaussians too. Each is weighed by its predicted
density at that point, and conditioned on it as in the Rauch–Tung–Striebel smoother.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import wrap
from jaxfilter.core.linalg import by_precision, cholesky, diagonal, mm
from jaxfilter.core.xla import once
from jaxfilter.engine.gaussian.bank import NEVER
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import mapped, sandwiched, square, times, total
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, centre_of, frame_of
from jaxfilter.methods.gaussian_sum.moves import Link
from jaxfilter.methods.gaussian_sum.points import even_normals

POINTS = 4096  # that stand for a smoothed posterior


class Joint(NamedTuple):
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


def points_of(gaussians: Gaussians, angles: tuple[int, ...]) -> Array:
    """Equally weighted points (n, POINTS) with the mean and covariance of a sum, exactly."""
    gaussians = gaussians.gathered(angles)
    levels = jnp.asarray((np.arange(POINTS) // 2 + 0.5) * 2 / POINTS, float)
    running = jnp.cumsum(lax.stop_gradient(gaussians.weights))
    drawn = jnp.searchsorted(running, levels * running[-1])
    half = even_normals(len(gaussians.means), POINTS // 2)
    normals = jnp.asarray(np.stack([half, -half], -1).reshape(-1, POINTS), float)
    points = gaussians.means[:, drawn] + times(
        batched.cholesky(gaussians.covs[:, :, drawn]), normals
    )
    mean, cov = gaussians.moments()
    spread = points - points.mean(1, keepdims=True)
    # The map between the two covariances is found in white coordinates, where it is near I.
    white, root = _whitening(lax.stop_gradient(cov))
    z = mapped(white, spread)
    floor = 1e-4 * jnp.eye(len(mean))
    have, want = cholesky(mm(z, z.T) / POINTS + floor), cholesky(mm(white, cov, white.T) + floor)
    stretch = jax.scipy.linalg.solve_triangular(have, want.T, trans="T", lower=True).T
    return mean[:, None] + mapped(mm(root, stretch), z)


def _monomials(z: Array) -> Array:
    rows, columns = np.triu_indices(len(z))
    return jnp.concatenate([jnp.ones_like(z[:1]), z, z[rows] * z[columns]])


def _reverse(joint: Joint, mean: Array, white: Array, angles: tuple[int, ...]) -> _Reversed:
    (log_weights, means, covs), link = joint
    n, eye = len(mean), batched.identity(len(mean))
    centres, covs = mapped(white, wrap(means - mean[:, None], angles)), sandwiched(white, covs)
    # The floors give a singular prediction a density, and keep the scores from cancelling.
    least = by_precision(1e-4, 1e-9)
    inverse, log_det = batched.inverse_root(covs + least * eye, least / 2)
    precision = square(batched.transposed(inverse))
    pull, (rows, columns) = times(precision, centres), np.triu_indices(n)
    constant = log_weights - log_det - 0.5 * total(pull * centres)
    halves = jnp.asarray(np.where(rows == columns, -0.5, -1.0)[:, None], float)
    scores = jnp.concatenate([constant[None], pull, halves * precision[rows, columns]])

    least = by_precision(1e-6, 1e-13)
    inverse = batched.inverse_root(covs + least * eye, least / 2)[0]
    slopes = mapped(white, link.slopes)
    gain = once(times(batched.times_transposed(link.root, times(inverse, slopes)), inverse))
    noise = times(gain, sandwiched(white, link.noise))
    rest = square(once(link.root - times(gain, slopes))) + batched.times_transposed(noise, gain)
    return _Reversed(scores, centres, link.means, gain, rest)


def _prepare(
    joint: Joint, points: Array, cov: Array, angles: tuple[int, ...]
) -> tuple[Array, _Reversed]:
    """The points in white coordinates, and the reversed steps."""
    equal = jnp.full(points.shape[1], -np.log(points.shape[1]), float)
    mean = centre_of(Gaussians(equal, points, points[None]), angles)
    white = _whitening(lax.stop_gradient(cov))[0]
    return mapped(white, wrap(points - mean[:, None], angles)), _reverse(joint, mean, white, angles)


def pull_back(joint: Joint, points: Array, angles: tuple[int, ...]) -> Gaussians:
    """The law of the earlier state, one Gaussian for each of the joint's, given later points."""
    n, count = points.shape
    spread = points - points.mean(1, keepdims=True)
    z, step = _prepare(joint, points, mm(spread, spread.T) / count, angles)
    monomials = _monomials(z)
    scores = mm(step.scores.T, monomials)
    terms = once(jnp.exp(jnp.maximum(scores - lax.stop_gradient(scores.max(0))[None], -60)))
    sums = mm(terms, (monomials / terms.sum(0)[None]).T).T / count

    rows, columns = np.triu_indices(n)
    places = np.zeros((n, n), int)
    places[rows, columns] = places[columns, rows] = 1 + n + np.arange(len(rows))
    held = sums[0] > 1e-12
    moments = sums / jnp.where(held, sums[0], 1)[None]
    mean = moments[1 : n + 1]
    cov = once(moments[places] - mean[:, None] * mean[None])
    return Gaussians(
        jnp.where(held, jnp.log(jnp.where(held, sums[0], 1)), NEVER),
        step.means + times(step.gain, jnp.where(held[None], mean - step.centres, 0)),
        step.covs + batched.times_transposed(times(step.gain, cov), step.gain),
    ).normalised()


def draw_back(
    key: Array, joint: Joint, points: Array, angles: tuple[int, ...]
) -> tuple[Array, Array]:
    """For each later point, a draw of the earlier state and of the Gaussian that it is from."""
    z, steps = _prepare(
        joint, points, joint.predicted.normalised().gathered(angles).moments()[1], angles
    )
    choice, noise = jax.random.split(key)
    scores = lax.stop_gradient(mm(_monomials(z).T, steps.scores))
    drawn = jax.random.categorical(choice, scores).astype(jnp.int32)
    step = jax.tree.map(lambda a: a[..., drawn], steps)
    scatter = times(batched.cholesky(step.covs), jax.random.normal(noise, z.shape))
    return step.means + times(step.gain, z - step.centres) + scatter, drawn
