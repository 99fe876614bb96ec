"""Mixture reduction: cluster the means, and replace each cluster by a moment-matched Gaussian."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfilter.core.linalg import safe_divide
from jaxfilter.core.xla import once, short_scan
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import gram, mapped, total, weighted_sum
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, preconditioner, whitening

ROUNDS = 4  # of seeding; each fills the gaps that the earlier ones left
SEEDS = 32  # the most in one round, whose distances are compared in one pass
TEMPER = 0.6  # the power of the weights by which seeds are drawn
FAINT_SHARE, FAINT_TEMPER = 0.2, 0.1  # the share of seeds that keep faint modes, and their power
MAX_DEPTH = 1000.0  # nats below the heaviest component, past which one is dropped


def _cluster_sums(values: Array, labels: Array, count: int) -> Array:
    """The sums (F, count) of the columns of values (F, P) that have each label.

    On an accelerator a scatter adds in any order, so that its result would vary from run to run.
    """

    def by_scatter(values: Array, labels: Array) -> Array:
        return jax.ops.segment_sum(values.T, labels, count, mode="promise_in_bounds").T

    def by_matmul(values: Array, labels: Array) -> Array:
        return weighted_sum(values, (labels[:, None] == jnp.arange(count)[None]).astype(float))

    return lax.platform_dependent(values, labels, cpu=by_scatter, default=by_matmul)


def cluster(points: Array, log_weights: Array, count: int, flat: Array | float = 0.0) -> Array:
    """The label (P,) of the nearest of `count` seeds, for weighted points (n, P).

    The seeds are those of k-means++ (Arthur and Vassilvitskii, 2007), drawn many at a time by
    systematic sampling: each point in proportion to its tempered weight times its squared distance
    from the seeds so far. Lloyd's iterations are not worth their cost.

    Later data may favour a faint mode or a far tail. So a share of the seeds follows weights that
    are nearly flat, and that fall only as a power of the log weight in the end. That share
    is at least `flat`.
    """
    depths = once(log_weights.max() - log_weights)
    weights = jnp.exp(-TEMPER * jnp.minimum(depths, 100))
    faint = jnp.exp(-FAINT_TEMPER * jnp.minimum(depths, 500)) + 1 / (10 + depths) ** 2
    weights = once(jnp.where(depths < MAX_DEPTH, jnp.stack([weights, faint]), 0))
    share = jnp.maximum(FAINT_SHARE, flat) * (count >= 16)  # a smaller mixture has none to spare
    rounds = max(min(ROUNDS, count), -(-count // SEEDS))
    per_round = -(-count // rounds)
    levels = jnp.asarray((np.arange(per_round) + 0.5) / per_round, float)

    # Positive floats are ordered as their bits are. With a seed's label in place of the last bits
    # of its distance, one minimum finds both, several times faster than `argmin` on a CPU.
    mask, points = 2 ** count.bit_length() - 1, points.clip(-1e9, 1e9).astype(jnp.float32)

    def nearer(nearest: Array, seeds: Array, labels: Array) -> Array:
        distances = once(total((once(seeds)[:, :, None] - points[:, None]) ** 2))
        packed = lax.bitcast_convert_type(distances, jnp.int32) & ~mask | labels[:, None]
        return reduce(jnp.minimum, jnp.unstack(packed), nearest)

    def add_seeds(nearest: Array, labels: Array) -> tuple[Array, None]:
        scores = weights * lax.bitcast_convert_type(nearest & ~mask, jnp.float32)[None]
        scores /= scores.sum(1, keepdims=True) + 1e-30
        cdf = jnp.cumsum((1 - share) * scores[0] + share * scores[1])
        drawn = (cdf[None] < levels[:, None] * cdf[-1]).sum(1, dtype=float)
        return nearer(nearest, points[:, drawn.astype(jnp.int32)], labels), None

    # Where the rounds have room for more than `count` seeds, the spare ones are never the nearest.
    labels = np.arange(per_round * rounds, dtype=np.int32)
    labels[count:] = np.iinfo(np.int32).max
    start = jnp.full(len(depths), np.float32(1e20).view(np.int32) & ~mask)
    return short_scan(add_seeds, start, jnp.asarray(labels.reshape(per_round, rounds).T))[0] & mask


def merge(gaussians: Gaussians, labels: Array, count: int) -> Gaussians:
    """For each label: w = Σ wᵢ, m = Σ wᵢ mᵢ / w and P = Σ wᵢ (Pᵢ + (mᵢ − m)(mᵢ − m)ᵀ) / w.

    Weights and means are taken relative to a cluster's heaviest member. So a faint cluster keeps
    its digits, second moments do not cancel, and no derivative divides by a tiny mass.
    """
    (n, size), fixed = gaussians.means.shape, lax.stop_gradient(gaussians)
    labels = checkpoint_name(labels, "keep")
    peaks = jax.ops.segment_max(fixed.log_weights, labels, count)
    heavy = jnp.where(fixed.log_weights >= peaks[labels] - 1, jnp.arange(size), 0)
    centres = fixed.means[:, jax.ops.segment_max(heavy, labels, count).clip(0)]
    used = peaks > jnp.maximum(peaks.max() - MAX_DEPTH, NEVER / 2)
    logs = gaussians.log_weights - peaks[labels]
    shares = once(jnp.where(logs > -60, jnp.exp(logs.clip(-60, 1)), 0))

    spread = gaussians.means - centres[:, labels]
    columns = jnp.concatenate([gaussians.roots, spread[:, None]], 1)
    root, white = preconditioner(
        gaussians._replace(roots=columns).sampled(max(count, 32)).within_cov
    )
    columns, (rows, others) = mapped(white, columns), np.triu_indices(n)
    terms = jnp.concatenate([jnp.ones((1, size)), columns[:, -1], gram(columns)[rows, others]])
    sums = _cluster_sums(shares[None] * terms, labels, count)
    mass = jnp.where(used, sums[0], 1)
    shift, squares = jnp.split(jnp.where(used[None], sums[1:] / mass[None], 0), [n])
    pair = np.zeros((n, n), int)
    pair[rows, others] = pair[others, rows] = np.arange(len(rows))
    roots = batched.cholesky(squares[pair] - shift[:, None] * shift[None])
    return Gaussians(
        jnp.where(used, peaks + jnp.log(mass), NEVER),
        jnp.where(used[None], centres + mapped(root, shift), 0),
        mapped(root, roots),
    )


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

    def log_widths(roots: Array) -> Array:
        """The log trace (1, N) of each whitened covariance. The floor is for a point mass."""
        return jnp.log(total(total(mapped(white, roots) ** 2))[None] + 1e-6)

    before = log_widths(fixed.roots)
    points = once(jnp.concatenate([mapped(white, fixed.means), before]))
    labels = cluster(points, fixed.log_weights, count)
    merged = merge(gaussians, labels, count)
    after = lax.stop_gradient(merged)
    growth = fixed.weights[None] * (log_widths(after.roots)[:, labels] - before)
    growth = _cluster_sums(growth, labels, count)[0]
    return merged, len(white) ** 2 * safe_divide(growth**2, after.weights).sum()


def resized(gaussians: Gaussians, size: int, space: Space) -> Gaussians:
    """A mixture in `size` slots: padded, or reduced by Mahalanobis distance if it has more."""
    if gaussians.size <= size:
        return gaussians.padded(size)
    normalised = gaussians.normalised().unwrapped(space)
    white = whitening(lax.stop_gradient(normalised).moments()[1]).inverse
    return merge_nearest(normalised, white, size).scaled(gaussians.log_mass)
