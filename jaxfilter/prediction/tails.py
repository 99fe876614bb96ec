"""The tail of one channel of a `Likelihood`, beyond the reach of its draws.

This is conditional Monte Carlo. A row is drawn at each of many states, which reach far into the
tails. Then `log_prob` is integrated along a line through that row, to give the probability that
the channel lies beyond a level. The result is a ratio, so `log_prob` need not be normalised.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import safe_log
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.posteriors.gaussians import WeightedGaussians
from jaxfilter.prediction import nodes
from jaxfilter.prediction.readings import SampledReading, one_with_slope

FEWEST, MOST = 1024, 16384  # states
TEMPERING = 0.25  # the power of the weights by which many states are thinned
OFFSETS = np.append(0, 2.0 ** np.arange(-20, 9))  # of the trapezoid rule, in the line's own scale
REPEATS = 16  # draws that show where a channel rises
DEPENDENT = 0.15  # the mean product of the signs of two channels' noise, past which it is dependent


def _sliced(reading: SampledReading, j: Array, key: Array) -> WeightedGaussians:
    """The state's distribution, with wide Gaussians in slices across the rise of channel j."""
    gaussians = reading.posterior._gaussians()
    if not reading.posterior._wide:
        return gaussians

    def difference(points: Array, others: Array) -> Array:
        both = jnp.stack([points.T, others.T])
        rows = jax.vmap(lambda key: jax.vmap(lambda xs: reading.rows(key, xs))(both))
        drawn = rows(jax.random.split(key, REPEATS)).reshape(REPEATS, *both.shape[:2], -1)
        channel = lax.stop_gradient(drawn[..., j].astype(float))
        return (channel[:, 0] - channel[:, 1]).mean(0)[None]

    directions = jnp.ones_like(gaussians.means)
    if len(directions) > 1:
        directions = nodes.gradient_directions(gaussians, difference)[:, 0]
    return nodes.sliced(gaussians, directions, 2 * nodes.SLICES // FEWEST)


def _states(gaussians: WeightedGaussians, key: Array) -> tuple[Array, Array]:
    """States (N, n) and their log weights: as many for a light Gaussian as for a heavy one."""
    log_weights, _, roots = gaussians
    count = len(log_weights)
    if count <= MOST:
        parent = jnp.arange(count * -(-FEWEST // count)) % count
    else:
        log_shares = TEMPERING * lax.stop_gradient(log_weights)
        shares = jnp.cumsum(jax.nn.softmax(log_shares))
        parent = jnp.searchsorted(shares, shares[-1] * (jnp.arange(MOST, dtype=float) + 0.5) / MOST)
        log_weights -= jnp.maximum(log_shares, NEVER)
    white = jax.random.normal(key, (roots.shape[1], len(parent)))
    return gaussians.points(parent, white), jnp.maximum(log_weights[parent], NEVER)


def _direction(noise: Array, j: Array, counts: Array) -> Array:
    """The line on which channel j rises by one, and the others by their regression on it.

    `noise` (N, m) holds differences of two draws. The median of their ratios takes heavy tails.
    """
    axis = jax.nn.one_hot(j, noise.shape[1], dtype=noise.dtype)
    if len(axis) == 1:
        return axis
    ratios = jnp.nan_to_num(noise / noise[:, j, None])
    dependent = (jnp.abs(jnp.sign(ratios).mean(0)) > DEPENDENT) & ~counts & ~counts[j]
    return jnp.where(dependent & (axis == 0), jnp.median(ratios, 0), axis)


def _log_integrals(log_density: Callable[[Array], Array], starts: Array, offsets: Array) -> Array:
    """The trapezoid rule over starts + offsets, where the first axis of `offsets` runs along it."""
    ends = jnp.concatenate([offsets[:1], offsets, offsets[-1:]])
    log_widths = jnp.maximum(safe_log(jnp.abs(ends[2:] - ends[:-2]) / 2), NEVER)
    return logsumexp(log_widths + lax.map(log_density, starts[None] + offsets), 0)


def log_tail(reading: SampledReading, j: Array, level: Array, side: Array, key: Array) -> Array:
    """The log of channel j's mass below a level for a side of 1, and above it for −1.

    For counts the rule's nodes are whole numbers, so it takes half of the mass at the level.
    """
    rising, within, drawing = jax.random.split(key, 3)
    xs, log_weights = _states(_sliced(reading, j, rising), within)
    pairs = reading.rows(drawing, jnp.repeat(lax.stop_gradient(xs), 2, 0))
    rows, others = jnp.unstack(
        lax.stop_gradient(pairs).reshape(len(xs), 2, -1).astype(float), axis=1
    )
    good = jnp.isfinite(rows - others).all(1)
    kept = jnp.where(good, jnp.arange(len(xs)), jnp.argmax(good))
    xs, rows, noise = xs[kept], rows[kept], (rows - others)[kept]
    counts = (rows == jnp.round(rows)).all(0)
    direction, drawn = _direction(noise, j, counts), rows[:, j]

    def log_prob(shifts: Array) -> Array:
        def at(row: Array, x: Array) -> Array:
            row = row.reshape(pairs.shape[1:]).astype(pairs.dtype)
            return reading.observation.log_prob_at(row, x, reading.interval.t, reading.interval.u)

        moved = rows[None] + shifts[:, :, None] * direction[None, None]
        return jax.vmap(jax.vmap(at), (0, None))(moved, xs)

    def log_density(shifts: Array) -> Array:
        # Outside the support `log_prob` may be NaN, which must not reach a derivative.
        value = lax.stop_gradient(log_prob(shifts))
        inside = jnp.isfinite(value)
        slope = one_with_slope(log_prob(jnp.where(inside, shifts, 0))) - 1
        return jnp.where(inside, value + slope, NEVER)

    # Three integrals: from the draw outwards and inwards, and from the level away from the draw.
    gap, outwards = level - drawn, jnp.full_like(drawn, -side)
    beyond = gap * outwards < 0
    signs = jnp.stack([outwards, -outwards, jnp.where(beyond, -outwards, outwards)])
    width = jnp.abs(noise[:, j]) + counts[j]
    distance = width + lax.stop_gradient(jnp.abs(gap))
    near = jnp.minimum(distance, 1e3 * width)  # so that the rule resolves the peak
    offsets = (
        jnp.asarray(OFFSETS, float)[:, None, None]
        * (signs * jnp.stack([near, near, distance]))[None]
    )
    offsets = jnp.where(counts[j], jnp.round(offsets), offsets)
    # A `log_prob` may ignore the ends of its support, so the inward ones stop at the last draw.
    room = (side * drawn).max() - side * drawn
    offsets = offsets.at[:, 1].set(side * jnp.minimum(side * offsets[:, 1], room[None]))
    starts = jnp.stack([0 * drawn, 0 * drawn, gap])
    outer, inner, far = _log_integrals(log_density, starts, offsets)
    total = jnp.logaddexp(outer, inner)
    share = jnp.where(total > NEVER / 2, jnp.minimum(far - total, np.log(0.999)), NEVER)
    terms = jnp.where(beyond, jnp.log1p(-jnp.exp(share)), share)
    log_weights = jnp.where(good, log_weights, NEVER)
    return logsumexp(log_weights + terms) - logsumexp(log_weights)
