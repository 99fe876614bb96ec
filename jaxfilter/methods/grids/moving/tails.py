"""Likelihoods with heavy tails, under which a second mode can grow far from the first.

After a shift of level, each row is taken for an outlier, while a mode at the new level gains on
the old one from hundreds below it in logarithm. On a line, the box is made as wide as the cells
allow, so that it holds that mode and its ancestors. A mode beyond any box is bounded, and flagged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm
from jaxfilter.methods.grids.moving import frames
from jaxfilter.methods.grids.operators.lattice import Lattice, half_widths, nodes, summarise

Score = Callable[[Array], Array]  # the log-likelihood at points (n, N)

FLAT = 400.0  # the most that the logarithm of a heavy tail falls over a wide box
BEND = 0.25  # the most that a log-likelihood may curve over a cell
RUN = 3  # rows that must agree on a far mode, as outliers seldom do
PROBES = 48  # on each ray


class Tails(NamedTuple):
    """The rows seen so far, whether their likelihood is heavy, and a mode beyond the box.

    That mode lies at `offset` from the mean, has gained for `run` rows, and has a log weight of
    at most `level`.
    """

    rows: Array
    heavy: Array
    offset: Array
    run: Array
    level: Array


def unknown(n: int) -> Tails:
    """Before any measurement."""
    none = jnp.zeros((), jnp.int32)
    return Tails(none, jnp.array(False), jnp.zeros(n), none, jnp.zeros(()))


def is_due(tails: Tails) -> Array:
    """Whether to try a wide box: at rows 0, 1, 2, 4, 8, …, and always once it is needed."""
    return tails.heavy | (tails.rows & (tails.rows - 1) == 0)


def sags(scores: Array) -> Array:
    """Whether a log-likelihood on a line is convex, as it is in the heavy tail of an outlier."""
    first, middle, last = scores[0], scores[len(scores) // 2], scores[-1]
    rise = jnp.abs(last - first)
    return (first + last - 2 * middle > 0.02 * rise + 1e-5 * (1 + jnp.abs(middle))) & (rise < 10)


def _second_differences(values: Array, stride: int) -> Array:
    bends = values[: -2 * stride] - 2 * values[stride:-stride] + values[2 * stride :]
    return jnp.where(jnp.isfinite(bends), bends, 0)


def widen(
    frame: Lattice, trial: frames.Trial, coarsest: Array, heavy: Array
) -> tuple[Lattice, Array]:
    """On a line, the frame with the largest cells that resolve everything, if tails are heavy.

    Args:
        frame: The frame around the mass.
        trial: As in `frames`.
        coarsest: The largest cell that resolves the noise of a step.
        heavy: Whether the tails are already known to be heavy. The second result is the same.
    """
    size, fine = frame.size, frame.basis[0, 0]
    level = jnp.add(*trial(frame))
    spread = jnp.sqrt(summarise(jax.nn.softmax(jnp.where(level < jnp.inf, level, -jnp.inf))).cov)
    finer = min((512 / size) ** 0.5, 1.0)  # more points buy accuracy as well as reach

    def with_cell(cell: Array) -> Lattice:
        return Lattice(frame.origin, jnp.fmax(cell, fine).reshape(1, 1), frame.shape)

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, heavy = carry
        scores = trial(with_cell(cell))[1]
        top = jnp.nanmax(scores)
        drop = top - jnp.where(scores > -jnp.inf, scores, top).min()
        convex = _second_differences(scores, max(size // 32, 1)).max() > 1e-3 * (1 + drop)
        bend = -_second_differences(scores, 1).min() / finer**2
        return cell * jnp.sqrt(BEND / jnp.maximum(bend, BEND)), heavy | (convex & (drop < FLAT))

    first = finer * jnp.minimum(0.5 * spread[0, 0] * fine, coarsest)
    cell, heavy = lax.stop_gradient(lax.fori_loop(0, 2, refine, lax.stop_gradient((first, heavy))))
    return with_cell(jnp.where(heavy, cell, fine)), heavy


def _far_peak(score: Score, mean: Array, root: Array) -> tuple[Array, Array, Array]:
    """The offset of the likeliest point on rays from the mean, its gain, and if that is real.

    It is where it lies above the tangent at the mean, as no log-concave likelihood does.
    """
    n, distances = len(mean), np.geomspace(1.0, 1e4, PROBES)
    directions = jnp.concatenate([root, -root], 1)

    def along(directions: Array, distances: Array) -> Array:
        offsets = directions[:, :, None] * distances[None, None]
        scores = score(mean[:, None] + offsets.reshape(n, -1)).reshape(-1, len(distances))
        return jnp.where(scores < jnp.inf, scores, -jnp.inf)

    reach = jnp.asarray(np.r_[0.0, distances], float)
    scores = along(directions, reach)
    gains = scores - scores[:, :1]
    excess = gains - jnp.maximum(gains[:, 1:2], 0) * reach[None]
    ray, k = jnp.unravel_index(jnp.argmax(jnp.where(excess > 0, gains, -jnp.inf)), gains.shape)
    near = reach[k] * jnp.linspace(0.8, 1.2, PROBES)
    close = along(directions[:, ray, None], near)[0] - scores[ray, 0]
    return directions[:, ray] * near[jnp.argmax(close)], close.max(), excess.max() > 1


def watch(
    tails: Tails, score: Score, lattice: Lattice, log_masses: Array, mean: Array, cov: Array
) -> Tails:
    """Follow a mode that gains beyond the box, from the level of the box's rim."""
    offset, gain, real = _far_peak(score, mean, cholesky(cov))
    stayed = jnp.diff(score(mean[:, None] + jnp.stack([0 * mean, tails.offset], 1)))[0]
    inner = jnp.asarray(half_widths(lattice.shape) - frames.rim(lattice.shape), float)
    root = cholesky(mm(lattice.basis, lattice.basis.T))
    back = inverse_lower(root)
    place = mm(mm(back, lattice.basis).T, mm(back, mean + offset - lattice.origin))
    on_rim = (jnp.abs(nodes(lattice.shape)) > inner[:, None]).any(0)
    rim = jnp.where(on_rim, log_masses, -jnp.inf).max() - log_masses.max()
    begins = real & (jnp.abs(place) > inner).any() & (diagonal(root) > 0).all()
    goes_on = (tails.run > 0) & (stayed > 1)
    return tails._replace(
        offset=jnp.where(real, offset, tails.offset),
        run=jnp.where(goes_on, tails.run + 1, begins.astype(jnp.int32)),
        level=jnp.where(
            goes_on, jnp.maximum(tails.level, rim) + stayed, jnp.where(begins, rim + gain, 0)
        ),
    )


def is_overtaken(tails: Tails) -> Array:
    """Whether a mode beyond the box may hold mass that matters."""
    return (tails.run >= RUN) & (tails.level > -10)
