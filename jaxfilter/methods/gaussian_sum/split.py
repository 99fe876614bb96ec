"""Each Gaussian as weighted pieces that are narrow where the model bends.

Write a Gaussian as m + L z, for standard z. Along a direction v, z·v = √(1 − s²) ξ + s e for
standard ξ and e. A piece fixes ξ at a point of a rule and keeps e, so it is s times as wide.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfilter.core.xla import once
from jaxfilter.gaussian import batched
from jaxfilter.gaussian.batched import mapped, square, times, total
from jaxfilter.methods.gaussian_sum.bending import Bending
from jaxfilter.methods.gaussian_sum.gaussians import Frame, Gaussians
from jaxfilter.methods.gaussian_sum.points import joint_rule, separate_rule

# These were chosen by a search on the ten standard problems and on random models. Errors change
# little over a factor of two in any of them.
GAIN = 10.0  # on the bending, with 64 Gaussians; finer pieces add more of their rule's own error
ALONE = 20.0  # times that on a line, where the rule has almost no error
CELLS = 0.45  # the most that a split divides a volume by, for each piece, so that they overlap
HELP = 0.3  # the power of the number of overlapping Gaussians by which that may grow
MINOR = 0.4  # a direction is left whole if it would be split less than this against the first


class SplitSum(NamedTuple):
    """Log weights (P,), means (n, P) and roots (n, n, P). Those of one Gaussian are neighbours."""

    log_weights: Array
    means: Array
    roots: Array


class Guide(NamedTuple):
    """Where a measurement will take each Gaussian: to z ~ N(Cᵀ e, I − Cᵀ C).

    The shapes are (m, n, N) for `C` and (m, G, N) for `e`, which has G places to share the pieces.
    """

    C: Array
    e: Array


class Crowding(NamedTuple):
    """For each Gaussian, how many cover its place with it, and whether it is one of many copies."""

    overlap: Array
    alike: Array


def crowding(gaussians: Gaussians, frame: Frame) -> Crowding:
    """Gaussians overlap after much process noise, and those of a prior are copies."""
    z, log_weights = mapped(frame.white, gaussians.means), gaussians.log_weights
    apart = total((z[:, :, None] - z[:, None]) ** 2) / 4
    apart += jnp.abs(log_weights[:, None] - log_weights[None])
    near = once(jnp.exp(-jnp.minimum(apart, 30)))
    overlap, copies = near.sum(1), (near > 1 - 1e-6).sum(1, dtype=float)
    return Crowding(overlap, copies >= max(min(gaussians.size, 8), 2))


def _within(wanted: Array, room: Array) -> Array:
    """Amounts (k, N), all lowered alike but not below zero, until they sum to at most `room`."""
    subsets = (np.arange(1, 2 ** len(wanted))[:, None] >> np.arange(len(wanted))[None]) % 2
    excesses = [(sum(wanted[a] for a in np.flatnonzero(s)) - room) / int(s.sum()) for s in subsets]
    return jnp.maximum(wanted - jnp.maximum(jnp.stack(excesses).max(0), 0)[None], 0)


def _repeated(values: Array, count: int) -> Array:
    return once(jnp.repeat(values, count, -1))


def _sharpness(variances: Array, left: Array, crowd: Crowding, count: int) -> Array:
    """1/s² − 1 for each direction and Gaussian, as bending asks and `count` pieces allow.

    `left` is the share of each variance that the measurement leaves. Only that needs covering.
    """
    k, size = variances.shape
    # More Gaussians resolve finer bending, and each has less need to strain its few pieces.
    on_a_line = k == 1 or crowd.alike & (variances[1] < 0.01 * variances[0])
    gain = GAIN * (size / 64) ** 0.25 * jnp.where(on_a_line, ALONE, jnp.ones(size))[None]
    cells = CELLS * np.clip(8 / size, 1 / 16, 1) ** 0.25
    # The root evens out a curve's error. The second term is for a jump or a peak, which is missed
    # by most probes, and so is sharper than it seems.
    wanted = once(0.5 * jnp.log1p(gain * (jnp.sqrt(variances) + 2 * variances) * left))
    room = float(np.log(cells * count)) + jnp.where(crowd.alike, 1, HELP) * jnp.log(crowd.overlap)
    return once(jnp.expm1(2 * _within(wanted, room)) / left)


def _rule(shares: Array, alike: Array, count: int) -> tuple[Array, Array, Array]:
    """Places (k, N, K) and log weights (N, K), and the directions (k, N) that they cover.

    A rule covers fewer directions more evenly, so it leaves out those that are hardly split.
    """
    k, size = shares.shape
    used, together = [shares[0] >= 0], alike & (shares[0] > 0.25)
    for a in range(1, k):
        used.append(used[-1] & (reduce(jnp.maximum, shares[a:]) > MINOR * shares[0]))
    places, log_weights = jnp.zeros((k, size, count)), jnp.zeros((size, count))
    for a in range(k):
        for rule, chosen in ((separate_rule, used[a]), (joint_rule, used[a] & together)):
            points, logs = rule(a + 1, size, count)
            points = np.pad(points, ((0, k - a - 1), (0, 0), (0, 0)))
            places = jnp.where(chosen[None, :, None], jnp.asarray(points, float), places)
            log_weights = jnp.where(chosen[:, None], jnp.asarray(logs, float), log_weights)
    return places, log_weights, jnp.stack(used)


def _guided(places: Array, centres: Array, cov: Array) -> tuple[Array, Array]:
    """Standard places (k, N, K) moved to N(centre, cov), and their importance weights.

    They take turns at the G `centres` (k, G, N), and are weighed against the mixture of all.
    """
    ways, (size, count) = centres.shape[1], places.shape[1:]
    turns = (np.arange(size)[:, None] + np.arange(count)[None]) % ways

    def own(values: Array) -> Array:
        return reduce(jnp.add, (values[:, g, :, None] * (turns == g)[None] for g in range(ways)))

    if ways == 1:
        spread = batched.cholesky(cov, 1e-6)
    else:
        spread, inverse = batched.root_and_inverse(cov, 1e-6)
    guided = once(own(centres) + times(spread[..., None], places))
    log_ratios = 0.5 * total(places**2 - guided**2) + batched.log_determinant(spread)[:, None]
    if ways == 1:
        return guided, log_ratios
    apart = times(inverse, centres)
    gaps = places[:, None] + (own(apart)[:, None] - apart[..., None])
    others = jnp.exp(jnp.maximum(0.5 * total(places[:, None] ** 2 - gaps**2), -30))
    return guided, log_ratios - jnp.log(total(others) / ways)


@jax.custom_jvp
def _slid(means: Array, covs: Array, axes: Array) -> Array:
    """Zeros (k, N), whose derivative is how far each mean moves along its axes, in deviations."""
    return 0 * (axes[0] + means[:1] + covs[0, :1])  # so that `vmap` batches it like its derivative


@_slid.defjvp
def _slid_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, covs, axes = lax.stop_gradient(primals)
    along = times(batched.transposed(axes), batched.inverse_root(covs)[0])
    return _slid(*primals), (jnp.where(jnp.isfinite(along), along, 0) * tangents[0][None]).sum(1)


def split(
    gaussians: Gaussians,
    roots: Array,
    bending: Bending,
    crowd: Crowding,
    guide: Guide | None,
    count: int,
    narrowest: float = 0.0,
) -> tuple[SplitSum, Array]:
    """`count` pieces of each Gaussian, and the share (N,) of variance that lies between them.

    With no guide the pieces have their Gaussian's mass, mean and covariance exactly. A guide moves
    them to where the posterior will be, with importance weights. No piece is less than `narrowest`
    times as wide as its Gaussian.

    In derivatives, a mean that moves along a split changes the weights of its pieces, and not their
    places. Pieces that went along would be like particles, whose derivatives grow without bound.
    """
    V, (k, size) = bending.directions, bending.variances.shape
    left = jnp.ones((k, size))
    if guide is not None:
        seen = batched.times_transposed(batched.transposed(V), guide.C)
        left = jnp.maximum(1 - total(seen**2, 1), 1e-4)
    sharp = _sharpness(bending.variances, left, crowd, count)
    sharp = jnp.minimum(sharp, narrowest**-2 - 1) if narrowest else sharp
    places, log_shares, used = _rule(sharp / (1 + sharp), crowd.alike, count)
    sharp = jnp.where(used, sharp, 0)
    narrow, apart = lax.rsqrt(1 + sharp), jnp.sqrt(sharp / (1 + sharp))
    if guide is not None:
        seen = once(seen * apart[:, None])
        places, log_ratios = _guided(
            places, times(seen, guide.e), batched.identity(k) - square(seen)
        )
        log_shares += log_ratios
    shrink = batched.identity(len(V)) - batched.times_transposed(V * (1 - narrow)[None], V)
    plan = log_shares, places, V * apart[None], once(shrink)
    log_shares, places, axes, shrink = (checkpoint_name(part, "keep") for part in plan)
    slid = _slid(gaussians.means, gaussians.covs, axes)[:, :, None]
    log_shares, places = log_shares + total(slid * (places - slid / 2)), places - slid
    offsets = times(_repeated(times(roots, axes), count), once(places.reshape(k, -1)))
    pieces = SplitSum(
        (gaussians.log_weights[:, None] + log_shares).ravel(),
        once(_repeated(gaussians.means, count) + offsets),
        _repeated(times(roots, shrink), count),
    )
    return pieces, reduce(jnp.maximum, apart) ** 2
