"""Split each component into weighted children that are narrow where the model is nonlinear.

Write a component as m + L z, for standard z. Along a direction v, z·v = √(1 − s²) ξ + s e for
standard ξ and e. A child fixes ξ at a node of a quadrature rule and keeps e, so its standard
deviation along v is s times its parent's.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfilter.core.xla import once
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import (
    diagonals,
    gram,
    mapped,
    times,
    times_transposed,
    total,
    transposed,
)
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, Whitening
from jaxfilter.methods.gaussian_sum.nonlinearity import Nonlinearity
from jaxfilter.methods.gaussian_sum.points import joint_rule, separate_rule

# These were chosen by a search on the ten standard problems and on random models. Errors change
# little over a factor of two in any of them.
GAIN = 10.0  # from nonlinearity to added precision, at 64 components; more adds quadrature error
GAIN_1D = 20.0  # a further factor for a split along one direction, whose rule has almost no error
TOLERATED = 0.5  # taken off that precision along a constant state
VOLUME_PER_CHILD = 0.45  # K children divide a volume by at most this times K, so that they overlap
OVERLAP_POWER = 0.3  # that limit grows as this power of the number of overlapping components
MINOR_DIRECTION = 0.4  # a direction is not split if its 1 − s² is below this share of the first's
MIN_CONSTANT = 0.2  # the share of a direction along constant states, past which that matters


class SplitProposal(NamedTuple):
    """Each component's approximate posterior along its k split directions, to place its children.

    It is an equal mixture of G Gaussians, one for each winding of angular innovations, with means
    (k, G, N) and covariances (k, k, N) in the component's whitened coordinates.
    """

    means: Array
    covs: Array


class Overlap(NamedTuple):
    """How many components (N,) overlap each one, and whether it is one of many identical copies."""

    neighbours: Array
    is_copy: Array


def overlap_of(gaussians: Gaussians, reference: Whitening) -> Overlap:
    """neighbours_i = Σ_j exp(−|z_i − z_j|² / 4 − |log w_i − log w_j|), for whitened means z.

    Components overlap after much process noise, and those of a prior are copies.
    """
    z, log_weights = mapped(reference.inverse, gaussians.means), gaussians.log_weights
    distances = total((z[:, :, None] - z[:, None]) ** 2) / 4
    distances += jnp.abs(log_weights[:, None] - log_weights[None])
    similarity = once(jnp.exp(-jnp.minimum(distances, 30)))
    copies = (similarity > 1 - 1e-6).sum(1, dtype=float)
    return Overlap(similarity.sum(1), copies >= max(min(gaussians.size, 8), 2))


def _water_fill(wanted: Array, limit: Array) -> Array:
    """max(wanted − λ, 0), of shape (k, N), for the least λ ≥ 0 that makes the sum ≤ `limit`."""
    subsets = (np.arange(1, 2 ** len(wanted))[:, None] >> np.arange(len(wanted))[None]) % 2
    levels = [(sum(wanted[a] for a in np.flatnonzero(s)) - limit) / int(s.sum()) for s in subsets]
    return jnp.maximum(wanted - jnp.maximum(jnp.stack(levels).max(0), 0)[None], 0)


def _repeated(values: Array, count: int) -> Array:
    return once(jnp.repeat(values, count, -1))


def _constant_share(roots: Array, directions: Array, constant: Array | float) -> Array:
    """How much (k, N) of each direction lies along the `constant` states.

    A split cuts the tails, and no noise restores those of a constant, where its truth may lie.
    """
    shares = times(roots, directions) ** 2 / (total(roots**2, 1)[:, None] + 1e-36)
    return total(jnp.reshape(constant, (-1, 1, 1)) * shares) / (total(shares) + 1e-36)


def _added_precision(
    variances: Array, remaining: Array, tolerated: Array, overlap: Overlap, count: int, gentle: bool
) -> tuple[Array, Array]:
    """The precision 1/s² − 1 that a split adds along each direction, (k, N), and the shortfall.

    It grows with the `variances` of the slopes, and is capped by water-filling so that `count`
    children still overlap.
    `remaining` is the posterior variance over the prior's. The children need to cover only that.
    """
    k, size = variances.shape
    is_1d = k == 1 or overlap.is_copy & (variances[1] < 0.01 * variances[0])
    # A larger mixture resolves weaker nonlinearity, and needs less narrowing from any one split.
    is_first = (np.arange(k) == 0)[:, None]
    gain = (
        GAIN * (size / 64) ** 0.25 * jnp.where(is_first & jnp.reshape(is_1d, (1, -1)), GAIN_1D, 1)
    )
    volume = VOLUME_PER_CHILD * np.clip(8 / size, 1 / 16, 1) ** (0.45 if gentle else 0.25)
    # The square root equalises the errors of a smooth function. The linear term is for a jump or a
    # peak, which most probes miss, and whose nonlinearity is therefore underestimated.
    wanted = (gain * (jnp.sqrt(variances) + 2 * variances) - tolerated).clip(0)
    wanted = once(0.5 * jnp.log1p(wanted * remaining))
    power = jnp.where(overlap.is_copy, 1, OVERLAP_POWER)
    limit = float(np.log(volume * count)) + power * jnp.log(overlap.neighbours)
    granted = _water_fill(wanted, limit)
    return once(jnp.expm1(2 * granted) / remaining), wanted[0] - granted[0]


def _choose_rule(
    fractions: Array, is_copy: Array, constant: Array, count: int
) -> tuple[Array, Array, Array]:
    """Nodes (k, N, K), log weights (N, K), and a mask (k, N) of the directions that they cover.

    `fractions` (k, N) are 1 − s². A rule is more accurate in fewer dimensions, so it leaves out
    the directions that are hardly split. Copies of one component share one fine rule. If a
    direction is `constant` (k, N), that rule has a long axis, to reach its far tails.
    """
    k, size = fractions.shape
    used, joint = [fractions[0] >= 0], is_copy & (fractions[0] > 0.25)
    for a in range(1, k):
        is_major = reduce(jnp.maximum, fractions[a:]) > MINOR_DIRECTION * fractions[0]
        used.append(used[-1] & is_major)
    nodes, log_weights = jnp.zeros((k, size, count)), jnp.zeros((size, count))
    long = joint & (constant.max(0) > MIN_CONSTANT)
    rules = (separate_rule, True), (joint_rule, joint), (partial(joint_rule, long=True), long)
    for a in range(k):
        for rule, applies in rules:
            (points, logs), chosen = rule(a + 1, size, count), used[a] & applies
            points = np.pad(points, ((0, k - a - 1), (0, 0), (0, 0)))
            nodes = jnp.where(chosen[None, :, None], jnp.asarray(points, float), nodes)
            log_weights = jnp.where(chosen[:, None], jnp.asarray(logs, float), log_weights)
    if k > 1:
        swapped = joint & used[1] & (constant[1] > constant[0] + MIN_CONSTANT)
        nodes = jnp.where(swapped[None, :, None], nodes[np.r_[1, 0, 2:k]], nodes)
    return once(nodes), log_weights, jnp.stack(used)


def _importance_nodes(nodes: Array, centres: Array, cov: Array) -> tuple[Array, Array]:
    """Standard nodes (k, N, K) moved to q = Σ_g N(centre_g, cov) / G, and log N(0, I) / q at them.

    The nodes are assigned in turn to the G `centres` (k, G, N). `cov` is (k, k, N).
    """
    modes, (size, count) = centres.shape[1], nodes.shape[1:]
    mode = (np.arange(size)[:, None] + np.arange(count)[None]) % modes

    def assigned(values: Array) -> Array:
        return reduce(jnp.add, (values[:, g, :, None] * (mode == g)[None] for g in range(modes)))

    if modes == 1:
        root = batched.cholesky(cov, 1e-6)
    else:
        root, inverse = batched.root_and_inverse(cov, 1e-6)
    moved = once(assigned(centres) + times(root[..., None], nodes))
    log_ratios = 0.5 * total(nodes**2 - moved**2) + batched.log_determinant(root)[:, None]
    if modes == 1:
        return moved, log_ratios
    white_centres = times(inverse, centres)
    offsets = nodes[:, None] + (assigned(white_centres)[:, None] - white_centres[..., None])
    densities = jnp.exp(jnp.maximum(0.5 * total(nodes[:, None] ** 2 - offsets**2), -30))
    return moved, log_ratios - jnp.log(total(densities) / modes)


@jax.custom_jvp
def _mean_shift(means: Array, roots: Array, axes: Array) -> Array:
    """Zeros (k, N) with the tangent axesᵀ L⁻¹ d(means): each mean's whitened shift on its axes."""
    return 0 * (axes[0] + means[:1] + roots[0, :1])  # so that `vmap` batches it like its derivative


@_mean_shift.defjvp
def _mean_shift_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, roots, axes = lax.stop_gradient(primals)
    along = times(transposed(axes), batched.inverse_root(gram(roots))[0])
    along = jnp.where(jnp.isfinite(along), along, 0)
    return _mean_shift(*primals), (along * tangents[0][None]).sum(1)


def split(
    gaussians: Gaussians,
    nonlinearity: Nonlinearity,
    overlap: Overlap,
    proposal: SplitProposal | None,
    count: int,
    constant: Array | float = 0.0,
    min_width: float = 0.0,
    gentle: bool = False,
) -> tuple[Gaussians, Array, Array]:
    """`count` children of each component, side by side, its largest 1 − s², and its shortfall.

    The shortfall (N,) is the logarithm of the factor by which the children are wider than wanted.

    With no proposal the children match their parent's mass, mean and covariance. Identical copies
    share one rule, so only their children taken together do. A proposal moves the children to where
    the posterior will be, with importance weights. `min_width` bounds s below. A `gentle` split
    narrows less and has less quadrature error. `constant` is each state's `constancy`.

    In derivatives, a mean that moves along a split direction changes the weights of its children
    and not their positions. Children that moved with it would be like particles, whose derivatives
    grow without bound.
    """
    V, (k, size) = nonlinearity.directions, nonlinearity.variances.shape
    remaining = jnp.ones((k, size)) if proposal is None else diagonals(proposal.covs).clip(1e-4)
    constant = _constant_share(lax.stop_gradient(gaussians.roots), V, constant)
    precision, shortfall = _added_precision(
        nonlinearity.variances, remaining, TOLERATED * constant, overlap, count, gentle
    )
    precision = jnp.minimum(precision, min_width**-2 - 1) if min_width else precision
    V, precision, is_copy, constant, proposal = jax.tree.map(  # reverse mode stores these
        lambda part: checkpoint_name(part, "keep"),
        (V, precision, overlap.is_copy, constant, proposal),
    )
    nodes, log_weights, used = _choose_rule(precision / (1 + precision), is_copy, constant, count)
    precision = jnp.where(used, precision, 0)
    s, spread = lax.rsqrt(1 + precision), jnp.sqrt(precision / (1 + precision))
    if proposal is not None:
        cov = batched.identity(k) * s[None] ** 2 + proposal.covs * spread[:, None] * spread[None]
        nodes, log_ratios = _importance_nodes(nodes, spread[:, None] * proposal.means, cov)
        log_weights += log_ratios
    shrink = once(batched.identity(len(V)) - times_transposed(V * (1 - s)[None], V))
    axes, roots = V * spread[None], gaussians.roots
    shift = _mean_shift(gaussians.means, roots, axes)[:, :, None]
    log_weights, nodes = log_weights + total(shift * (nodes - shift / 2)), nodes - shift
    offsets = times(_repeated(times(roots, axes), count), once(nodes.reshape(k, -1)))
    children = Gaussians(
        once(gaussians.log_weights[:, None] + log_weights).ravel(),
        once(_repeated(gaussians.means, count) + offsets),
        _repeated(times(roots, shrink), count),
    )
    return children, reduce(jnp.maximum, spread) ** 2, shortfall
