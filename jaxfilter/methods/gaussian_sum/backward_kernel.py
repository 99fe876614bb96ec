"""The backward kernel p(x | x⁺) of a propagated mixture, for smoothing and for sampling paths.

It is a Gaussian mixture too. Each component is weighted by its predicted density at x⁺, and is
conditioned on x⁺ as in the Rauch–Tung–Striebel smoother.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import by_precision, cholesky, eps, inverse_lower, mm
from jaxfilter.core.quadrature import even_normals
from jaxfilter.core.xla import once
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import (
    gram,
    mapped,
    times,
    total,
    transposed,
)
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, preconditioner, triangular
from jaxfilter.methods.gaussian_sum.merge import merge
from jaxfilter.methods.gaussian_sum.propagation import LinearTransition

POINTS = 4096  # the quadrature points of a smoothed posterior
PREDICTED_SHARE = 1e-3  # of the predicted covariance, which gives a scale to a state known exactly
ROUNDING_ULPS = 30  # of a variance, below which a singular covariance holds only rounding


class JointStep(NamedTuple):
    """The joint distribution of x and x⁺: a predicted mixture, and its components' transitions."""

    predicted: Gaussians
    transition: LinearTransition


class _Conditionals(NamedTuple):
    """Each component's x = means + gain (z − centres) + roots e, for standard e.

    z is the whitened x⁺. The log weight is quadratic in z, and equals coefficients · monomials(z).
    """

    coefficients: Array
    centres: Array
    means: Array
    gain: Array
    roots: Array


def _quadrature_points(gaussians: Gaussians, space: Space) -> tuple[Array, Array]:
    """Points (n, POINTS) and their weights, which have the mean and covariance of a mixture.

    Each component gets antithetic pairs in proportion to the square root of its weight. So a weak
    mode has points of its own, and the others need not be stretched to make up for it.
    """
    gaussians = gaussians.unwrapped(space)
    cdf = jnp.cumsum(lax.stop_gradient(jnp.exp(gaussians.log_weights / 2)))
    levels = jnp.asarray((np.arange(POINTS) // 2 + 0.5) * 2 / POINTS, float)
    drawn = jnp.searchsorted(cdf, levels * cdf[-1])
    counts = jnp.zeros(gaussians.size).at[drawn].add(1)
    weights = gaussians.weights[drawn] / counts[drawn]
    weights /= weights.sum()
    half = even_normals(len(gaussians.means), POINTS // 2)
    normals = jnp.asarray(np.stack([half, -half], -1).reshape(-1, POINTS), float)
    roots = gaussians.roots[:, :, drawn]
    within = batched.weighted_sum(gram(roots), weights)
    # The map from the sample covariance to `within` is found when whitened, where it is near I.
    root, white = preconditioner(within)
    z, floor = mapped(white, times(roots, normals)), 1e-4 * jnp.eye(len(within))
    sample = cholesky(mm(z * weights[None], z.T) + floor)
    target = cholesky(mm(white, within, white.T) + floor)
    stretch = mm(target, inverse_lower(sample))
    return gaussians.means[:, drawn] + mapped(mm(root, stretch), z), weights


def _monomials(z: Array) -> Array:
    """1, each z_i, and each z_i z_j with i ≤ j, stacked on the first axis."""
    rows, columns = np.triu_indices(len(z))
    return jnp.concatenate([jnp.ones_like(z[:1]), z, z[rows] * z[columns]])


def _windings(n: int, space: Space) -> np.ndarray:
    """The offsets (n, W), of 0 or ±2π in each angle, by which a component may reach a point.

    With more than two angles, only one is offset at a time.
    """
    turns = np.array(list(itertools.product((0, -1, 1), repeat=len(space.angles))))
    turns = turns[np.abs(turns).sum(1) <= 1] if len(space.angles) > 2 else turns
    return 2 * np.pi * np.eye(n)[:, list(space.angles)] @ turns.T


def _conditionals(joint: JointStep, mean: Array, white: Array, space: Space) -> _Conditionals:
    """The backward kernel for z = white (x⁺ − mean), with each component once for each winding."""
    n, eye, windings = len(mean), batched.identity(len(mean)), _windings(len(mean), space)
    turns = jnp.asarray(np.repeat(windings, joint.predicted.size, 1), float)
    (log_weights, means, roots), step = jax.tree.map(lambda a: jnp.tile(a, len(windings.T)), joint)
    centres = mapped(white, space.minus(means, mean[:, None]) + turns)
    covs = gram(mapped(white, roots))
    rounding = ROUNDING_ULPS * eps() * eye * covs
    # The floors give a singular prediction a density, and keep the log weights from cancelling.
    floor = by_precision(1e-4, 1e-9)
    inverse, log_det = batched.inverse_root(covs + rounding + floor * eye, floor / 2)
    precision = gram(transposed(inverse))
    # Through the root, as the precision of a thin component loses its long axes to rounding.
    offsets, (rows, columns) = times(inverse, centres), np.triu_indices(n)
    constant = log_weights - log_det - 0.5 * total(offsets**2)
    linear = times(transposed(inverse), offsets)
    halves = jnp.asarray(np.where(rows == columns, -0.5, -1.0)[:, None], float)
    coefficients = jnp.concatenate([constant[None], linear, halves * precision[rows, columns]])

    # Rounding may leave a singular noise indefinite, and the gain would then be too large.
    slopes, noise = mapped(white, step.slopes), mapped(white, batched.cholesky(step.noise))
    floor = by_precision(1e-6, 1e-13)
    inverse = batched.inverse_root(gram(slopes) + gram(noise) + floor * eye, floor / 2)[0]
    gain = once(times(batched.times_transposed(step.root, times(inverse, slopes)), inverse))
    joseph = jnp.concatenate([step.root - times(gain, slopes), times(gain, noise)], 1)
    return _Conditionals(coefficients, centres, step.means, gain, joseph)


def _kernel_at(
    joint: JointStep, points: Array, weights: Array, space: Space
) -> tuple[Array, _Conditionals]:
    """Weighted values (n, P) of x⁺, whitened by their own moments, and the kernel for those."""
    mean = space.mean(*lax.stop_gradient((weights, points)))
    spread = space.minus(points, mean[:, None])
    cov = mm(spread * weights[None], spread.T)
    cov += PREDICTED_SHARE * joint.predicted.normalised().within_cov
    white = preconditioner(cov).inverse
    return mapped(white, spread), _conditionals(joint, mean, white, space)


def smooth_back(joint: JointStep, later: Gaussians, size: int, space: Space) -> Gaussians:
    """∫ p(x | x⁺) later(x⁺) dx⁺, with one Gaussian for each of the `size` that were propagated."""
    (points, weights), n = _quadrature_points(later, space), len(later.means)
    z, kernel = _kernel_at(joint, points, weights, space)
    monomials = _monomials(z)
    logs = mm(kernel.coefficients.T, monomials)
    terms = once(jnp.exp(jnp.maximum(logs - lax.stop_gradient(logs.max(0))[None], -60)))
    # Each component's mass and first two moments of z, weighted by its responsibilities.
    sums = mm(terms, (monomials * (weights / terms.sum(0))[None]).T).T

    rows, columns = np.triu_indices(n)
    second = np.zeros((n, n), int)  # the index of each second moment among the monomials
    second[rows, columns] = second[columns, rows] = 1 + n + np.arange(len(rows))
    used = sums[0] > 1e-12
    mass = jnp.where(used, sums[0], 1)
    moments = sums / mass[None]
    mean = moments[1 : n + 1]
    # Rounding may leave the covariance of a narrow mode indefinite.
    root = batched.cholesky(moments[second] - mean[:, None] * mean[None])
    earlier = Gaussians(
        jnp.where(used, jnp.log(mass), NEVER),
        kernel.means + times(kernel.gain, jnp.where(used[None], mean - kernel.centres, 0)),
        jnp.concatenate([kernel.roots, times(kernel.gain, root)], 1),
    ).normalised()
    parents = np.arange(earlier.size) % joint.predicted.size // (joint.predicted.size // size)
    if earlier.size == size:
        return triangular(earlier)
    return merge(earlier, jnp.asarray(parents), size)


def draw_back(key: Array, joint: JointStep, points: Array, space: Space) -> tuple[Array, Array]:
    """For each x⁺ among points (n, P), a draw from p(x | x⁺) and the index of its component."""
    z, kernels = _kernel_at(joint, points, jnp.full(points.shape[1], 1 / points.shape[1]), space)
    choice, noise = jax.random.split(key)
    logs = lax.stop_gradient(mm(_monomials(z).T, kernels.coefficients))
    drawn = jax.random.categorical(choice, logs).astype(jnp.int32)
    kernel = jax.tree.map(lambda a: a[..., drawn], kernels)
    means = kernel.means + times(kernel.gain, z - kernel.centres)
    scatter = times(kernel.roots, jax.random.normal(noise, kernel.roots.shape[1:]))
    return means + scatter, drawn % joint.predicted.size
