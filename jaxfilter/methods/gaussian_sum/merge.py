"""Many Gaussians as few, by clustering their means. Mass, mean and covariance are kept."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfilter.core.linalg import mm, safe_divide
from jaxfilter.core.xla import once
from jaxfilter.gaussian.batched import (
    averaged,
    mapped,
    total,
)
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, frame_of

TEMPER = 0.6  # seeds follow the weights to this power, so that the tails get some
ROUNDS = 4  # of seeding; each sees the gaps that those before it left
SEEDS = 32  # the most in one round, whose distances are compared in one pass
ONE_HOT = 2**22  # entries, past which adding by index costs far less than a matmul
FAINTEST = -75.0  # the log weight, against the largest, below which float32 has no normal number


def _sums(values: Array, labels: Array, count: int) -> Array:
    """The sums (F, count) of the columns of values (F, P) that have each label."""
    if count * len(labels) > ONE_HOT:
        return jax.ops.segment_sum(values.T, labels, count).T
    return averaged(values, (labels[:, None] == jnp.arange(count)[None]).astype(float))


def cluster(points: Array, log_weights: Array, count: int) -> Array:
    """The label of the nearest of `count` seeds, for weighted points (n, P).

    The seeds are those of k-means++ (Arthur and Vassilvitskii, 2007), drawn many at a time and
    systematically: each point in proportion to its weight and its squared distance from the seeds
    so far. Lloyd's iterations were not worth their cost.
    """
    pulls = once(jnp.exp(jnp.maximum(TEMPER * (log_weights - log_weights.max()), FAINTEST)))
    rounds = max(min(ROUNDS, count), -(-count // SEEDS))
    each = -(-count // rounds)
    levels = jnp.asarray((np.arange(each) + 0.5) / each, float)

    # Positive floats are ordered as their bits are. With a seed's label in place of the last bits
    # of its distance, one minimum finds both, several times sooner than `argmin` on a CPU.
    mask, points = 2 ** count.bit_length() - 1, points.clip(-1e9, 1e9).astype(jnp.float32)

    def seed(best: Array, names: Array) -> tuple[Array, None]:
        running = jnp.cumsum(pulls * lax.bitcast_convert_type(best & ~mask, jnp.float32))
        drawn = (running[None] < levels[:, None] * running[-1]).sum(1, dtype=float)
        seeds = once(points[:, drawn.astype(jnp.int32)])
        distances = once(total((seeds[:, :, None] - points[:, None]) ** 2))
        named = lax.bitcast_convert_type(distances, jnp.int32) & ~mask | names[:, None]
        return reduce(jnp.minimum, jnp.unstack(named), best), None

    # Where the rounds have room for more than `count` seeds, the spare ones are never the nearest.
    names = np.arange(each * rounds, dtype=np.int32)
    names[count:] = np.iinfo(np.int32).max
    start = jnp.full(len(pulls), np.float32(1e20).view(np.int32) & ~mask)
    return lax.scan(seed, start, jnp.asarray(names.reshape(each, rounds).T))[0] & mask


def merge(many: Gaussians, labels: Array, count: int) -> Gaussians:
    """One Gaussian for each label, with the moments of those that have it.

    A first pass finds each mass and mean roughly. Against those, second moments do not cancel, and
    no derivative divides by a tiny mass.
    """
    (n, size), peak = many.means.shape, lax.stop_gradient(many.log_weights.max())
    logs = many.log_weights - peak
    weights = jnp.where(logs > FAINTEST, jnp.exp(jnp.maximum(logs, FAINTEST)), 0)
    ones = jnp.ones((1, size))
    rough = lax.stop_gradient(
        _sums(weights[None] * jnp.concatenate([ones, many.means]), labels, count)
    )
    mass = jnp.where(rough[0] > 0, rough[0], 1)
    labels = checkpoint_name(labels, "keep")
    rough = checkpoint_name(jnp.concatenate([mass[None], rough[1:] / mass[None]]), "keep")
    own = rough[:, labels]
    shares, spread = once(weights / own[0]), once(many.means - own[1:])
    sums = _sums(shares[None] * jnp.concatenate([ones, spread]), labels, count)
    squares = shares[None, None] * (many.covs + spread[:, None] * spread[None])
    squares = _sums(squares.reshape(n * n, size), labels, count).reshape(n, n, count)
    used = sums[0] > 0.5
    share = jnp.where(used, sums[0], 1)
    shift = sums[1:] / share[None]
    covs = squares / share[None, None] - shift[:, None] * shift[None]
    log_weights = peak + jnp.log(rough[0]) + jnp.log(share)
    return Gaussians(jnp.where(used, log_weights, NEVER), rough[1:] + shift, covs)


def merge_unlike(many: Gaussians, count: int) -> tuple[Gaussians, Array]:
    """`count` Gaussians from many of unlike widths, whose weights sum to one, and what that blurs.

    A wide one and a narrow one may share a mean, so they are clustered by their widths too. The
    blur is the mean square, over the clusters, of how far a log volume grows by the merge.
    """
    fixed = lax.stop_gradient(many)
    white = frame_of(averaged(fixed.covs, fixed.weights)).white

    def widths(covs: Array) -> Array:
        """The log of each trace in white coordinates. The floor is for a point."""
        return jnp.log(
            mapped(mm(white.T, white).reshape(1, -1), covs.reshape(-1, covs.shape[-1])) + 1e-6
        )

    own = widths(fixed.covs)
    labels = cluster(
        once(jnp.concatenate([mapped(white, fixed.means), own])), fixed.log_weights, count
    )
    merged = merge(many, labels, count)
    after = lax.stop_gradient(merged)
    growth = _sums(fixed.weights[None] * (widths(after.covs)[:, labels] - own), labels, count)[0]
    return merged, len(white) ** 2 * safe_divide(growth**2, after.weights).sum()


def resized(gaussians: Gaussians, size: int, space: Space) -> Gaussians:
    """The same sum in so many slots, merged if it has more, with no regard to any model."""
    if gaussians.size <= size:
        return gaussians.padded(size)
    log_mass, whole = gaussians.log_mass, gaussians.normalised().gathered(space)
    fixed = lax.stop_gradient(whole)
    points = mapped(frame_of(fixed.moments()[1]).white, fixed.means)
    return merge(whole, cluster(points, fixed.log_weights, size), size).scaled(log_mass)
