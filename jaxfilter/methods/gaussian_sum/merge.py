"""Mixture reduction: cluster the means, and replace each cluster by a moment-matched Gaussian."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfilter.core.linalg import mm, safe_divide
from jaxfilter.core.xla import once
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.batched import mapped, total, weighted_sum
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, whitening

TEMPER = 0.6  # seeds are drawn by the weights to this power, so that the tails get some
ROUNDS = 4  # of seeding; each fills the gaps that the earlier ones left
SEEDS = 32  # the most in one round, whose distances are compared in one pass
MAX_ONE_HOT = 2**22  # entries, past which `segment_sum` costs far less than a one-hot matmul
MIN_LOG_WEIGHT = -75.0  # relative to the largest; below it float32 has no normal numbers


def _cluster_sums(values: Array, labels: Array, count: int) -> Array:
    """The sums (F, count) of the columns of values (F, P) that have each label."""
    if count * len(labels) > MAX_ONE_HOT:
        return jax.ops.segment_sum(values.T, labels, count).T
    return weighted_sum(values, (labels[:, None] == jnp.arange(count)[None]).astype(float))


def cluster(points: Array, log_weights: Array, count: int) -> Array:
    """The label (P,) of the nearest of `count` seeds, for weighted points (n, P).

    The seeds are those of k-means++ (Arthur and Vassilvitskii, 2007), drawn many at a time by
    systematic sampling: each point in proportion to its tempered weight times its squared distance
    from the seeds so far. Lloyd's iterations are not worth their cost.
    """
    weights = once(jnp.exp(jnp.maximum(TEMPER * (log_weights - log_weights.max()), MIN_LOG_WEIGHT)))
    rounds = max(min(ROUNDS, count), -(-count // SEEDS))
    per_round = -(-count // rounds)
    levels = jnp.asarray((np.arange(per_round) + 0.5) / per_round, float)

    # Positive floats are ordered as their bits are. With a seed's label in place of the last bits
    # of its distance, one minimum finds both, several times faster than `argmin` on a CPU.
    mask, points = 2 ** count.bit_length() - 1, points.clip(-1e9, 1e9).astype(jnp.float32)

    def add_seeds(nearest: Array, labels: Array) -> tuple[Array, None]:
        cdf = jnp.cumsum(weights * lax.bitcast_convert_type(nearest & ~mask, jnp.float32))
        drawn = (cdf[None] < levels[:, None] * cdf[-1]).sum(1, dtype=float)
        seeds = once(points[:, drawn.astype(jnp.int32)])
        distances = once(total((seeds[:, :, None] - points[:, None]) ** 2))
        packed = lax.bitcast_convert_type(distances, jnp.int32) & ~mask | labels[:, None]
        return reduce(jnp.minimum, jnp.unstack(packed), nearest), None

    # Where the rounds have room for more than `count` seeds, the spare ones are never the nearest.
    labels = np.arange(per_round * rounds, dtype=np.int32)
    labels[count:] = np.iinfo(np.int32).max
    start = jnp.full(len(weights), np.float32(1e20).view(np.int32) & ~mask)
    return lax.scan(add_seeds, start, jnp.asarray(labels.reshape(per_round, rounds).T))[0] & mask


def merge(gaussians: Gaussians, labels: Array, count: int) -> Gaussians:
    """For each label: w = Σ wᵢ, m = Σ wᵢ mᵢ / w and P = Σ wᵢ (Pᵢ + (mᵢ − m)(mᵢ − m)ᵀ) / w.

    A first pass finds each w and m roughly. Relative to those, second moments do not cancel, and
    no derivative divides by a tiny mass.
    """
    (n, size), peak = gaussians.means.shape, lax.stop_gradient(gaussians.log_weights.max())
    logs, ones = gaussians.log_weights - peak, jnp.ones((1, size))
    weights = jnp.where(logs > MIN_LOG_WEIGHT, jnp.exp(jnp.maximum(logs, MIN_LOG_WEIGHT)), 0)
    rough = _cluster_sums(weights[None] * jnp.concatenate([ones, gaussians.means]), labels, count)
    rough = lax.stop_gradient(rough)
    mass = jnp.where(rough[0] > 0, rough[0], 1)
    labels = checkpoint_name(labels, "keep")
    rough = checkpoint_name(jnp.concatenate([mass[None], rough[1:] / mass[None]]), "keep")
    own = rough[:, labels]
    shares, spread = once(weights / own[0]), once(gaussians.means - own[1:])
    sums = _cluster_sums(shares[None] * jnp.concatenate([ones, spread]), labels, count)
    squares = shares[None, None] * (gaussians.covs + spread[:, None] * spread[None])
    squares = _cluster_sums(squares.reshape(n * n, size), labels, count).reshape(n, n, count)
    used = sums[0] > 0.5
    share = jnp.where(used, sums[0], 1)
    shift = sums[1:] / share[None]
    covs = squares / share[None, None] - shift[:, None] * shift[None]
    log_weights = peak + jnp.log(rough[0]) + jnp.log(share)
    return Gaussians(jnp.where(used, log_weights, NEVER), rough[1:] + shift, covs)


def merge_nearest(gaussians: Gaussians, metric: Array, count: int) -> Gaussians:
    """Reduce a mixture to `count` components, by the distances |metric · Δmean|."""
    log_weights, means, _ = lax.stop_gradient(gaussians)
    return merge(gaussians, cluster(once(mapped(metric, means)), log_weights, count), count)


def merge_by_mean_and_width(gaussians: Gaussians, count: int) -> tuple[Gaussians, Array]:
    """Reduce a normalised mixture whose widths differ greatly, and measure what that loses.

    A wide component and a narrow one may share a mean, so the log width is one more coordinate of
    the clustering. The loss is the mean square, over the clusters, of the growth in log volume.
    """
    fixed = lax.stop_gradient(gaussians)
    white = whitening(fixed.within_cov).inverse

    def log_widths(covs: Array) -> Array:
        """The log trace (1, N) of each whitened covariance. The floor is for a point mass."""
        traces = mapped(mm(white.T, white).reshape(1, -1), covs.reshape(-1, covs.shape[-1]))
        return jnp.log(traces + 1e-6)

    before = log_widths(fixed.covs)
    points = once(jnp.concatenate([mapped(white, fixed.means), before]))
    labels = cluster(points, fixed.log_weights, count)
    merged = merge(gaussians, labels, count)
    after = lax.stop_gradient(merged)
    growth = fixed.weights[None] * (log_widths(after.covs)[:, labels] - before)
    growth = _cluster_sums(growth, labels, count)[0]
    return merged, len(white) ** 2 * safe_divide(growth**2, after.weights).sum()


def resized(gaussians: Gaussians, size: int, space: Space) -> Gaussians:
    """A mixture in `size` slots: padded, or reduced by Mahalanobis distance if it has more."""
    if gaussians.size <= size:
        return gaussians.padded(size)
    normalised = gaussians.normalised().unwrapped(space)
    white = whitening(lax.stop_gradient(normalised).moments()[1]).inverse
    return merge_nearest(normalised, white, size).scaled(gaussians.log_mass)
