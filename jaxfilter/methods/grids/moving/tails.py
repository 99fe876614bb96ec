"""Likelihoods with heavy tails, under which a second mode can grow far from the first.

After a jump of the state each measurement looks like an outlier, while a mode at the new value
gains on the old one from a log weight that is hundreds lower. In 1-D the box is made as wide as
the cells allow, so that it holds that mode from the start. The weight of a mode outside the box
is bounded from above, and flagged when it may matter.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm
from jaxfilter.engine.far_modes import Score, far_peak
from jaxfilter.methods.grids.moving import frames
from jaxfilter.methods.grids.operators.lattice import Lattice, summarise

HEAVY_DROP = 400.0  # the most that the logarithm of a heavy tail falls over a wide box
CURVATURE = 0.25  # the largest second difference of a log-likelihood that the cells resolve
RUN = 3  # consecutive rows that must favour a far mode, as outliers seldom do


class Tails(NamedTuple):
    """The count of measurements, whether the likelihood has heavy tails, and a far mode.

    That mode lies outside the box, at `offset` (n,) from the mean. The last `run` rows have
    favoured it, and its log weight is at most `level`.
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


def should_widen(tails: Tails) -> Array:
    """Whether to try a wide box: at rows 0, 1, 2, 4, 8, …, and always once it is needed."""
    return tails.heavy | (tails.rows & (tails.rows - 1) == 0)


def is_convex(scores: Array) -> Array:
    """Whether a 1-D log-likelihood is convex and nearly flat, as in the tail of an outlier."""
    first, middle, last = scores[0], scores[len(scores) // 2], scores[-1]
    rise = jnp.abs(last - first)
    return (first + last - 2 * middle > 0.02 * rise + 1e-5 * (1 + jnp.abs(middle))) & (rise < 10)


def _second_differences(values: Array, stride: int) -> Array:
    differences = values[: -2 * stride] - 2 * values[stride:-stride] + values[2 * stride :]
    return jnp.where(jnp.isfinite(differences), differences, 0)


def widen(
    frame: Lattice, trial: frames.Trial, coarsest: Array, heavy: Array
) -> tuple[Lattice, Array]:
    """The 1-D frame with the largest cells that still resolve the step, if tails are heavy.

    Args:
        frame: The frame around the mass.
        trial: The predicted log density and the log-likelihood on a frame.
        coarsest: The largest cell that resolves the noise of a step.
        heavy: Whether the tails are already known to be heavy. It is returned, updated.
    """
    size, fine = frame.size, frame.basis[0, 0]
    log_density = jnp.add(*trial(frame))
    masses = jax.nn.softmax(jnp.where(log_density < jnp.inf, log_density, -jnp.inf))
    spread = jnp.sqrt(summarise(masses).cov)
    finer = min((512 / size) ** 0.5, 1.0)  # extra points go to both accuracy and width

    def with_cell(cell: Array) -> Lattice:
        return Lattice(frame.origin, jnp.fmax(cell, fine).reshape(1, 1), frame.shape)

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, heavy = carry
        scores = trial(with_cell(cell))[1]
        top = jnp.nanmax(scores)
        drop = top - jnp.where(scores > -jnp.inf, scores, top).min()
        convex = _second_differences(scores, max(size // 32, 1)).max() > 1e-3 * (1 + drop)
        curvature = -_second_differences(scores, 1).min() / finer**2
        shrink = jnp.sqrt(CURVATURE / jnp.maximum(curvature, CURVATURE))
        return cell * shrink, heavy | (convex & (drop < HEAVY_DROP))

    first = finer * jnp.minimum(0.5 * spread[0, 0] * fine, coarsest)
    cell, heavy = lax.stop_gradient(lax.fori_loop(0, 2, refine, lax.stop_gradient((first, heavy))))
    return with_cell(jnp.where(heavy, cell, fine)), heavy


def track_far_mode(
    tails: Tails, score: Score, lattice: Lattice, log_masses: Array, mean: Array, cov: Array
) -> Tails:
    """Update the bound on a far mode: the margin's highest mass, times the likelihood ratios."""
    offset, gain, not_concave = far_peak(score, mean, cholesky(cov))
    log_ratio = jnp.diff(score(mean[:, None] + jnp.stack([0 * mean, tails.offset], 1)))[0]
    root = cholesky(mm(lattice.basis, lattice.basis.T))
    inverse = inverse_lower(root)
    coordinates = mm(mm(inverse, lattice.basis).T, mm(inverse, mean + offset - lattice.origin))
    at_edge = jnp.where(frames.in_margin(lattice.shape), log_masses, -jnp.inf).max()
    at_edge -= log_masses.max()
    outside = (jnp.abs(coordinates) > frames.interior(lattice.shape)).any()
    begins = not_concave & outside & (diagonal(root) > 0).all()
    continues = (tails.run > 0) & (log_ratio > 1)
    level = jnp.where(begins, at_edge + gain, 0)
    return tails._replace(
        offset=jnp.where(not_concave, offset, tails.offset),
        run=jnp.where(continues, tails.run + 1, begins.astype(jnp.int32)),
        level=jnp.where(continues, jnp.maximum(tails.level, at_edge) + log_ratio, level),
    )


def far_mode_matters(tails: Tails) -> Array:
    """Whether a mode outside the box may hold mass that matters."""
    return (tails.run >= RUN) & (tails.level > -10)


def widened_if_heavy(
    frame: Lattice, trial: frames.Trial, coarsest: Array, state: Tails, seen: Array
) -> tuple[Lattice, Tails]:
    """The frame, widened if the likelihood turns out to have heavy tails, and the tails' state."""
    wanted = should_widen(state) & (seen | state.heavy)
    wider = partial(widen, frame, trial, coarsest, state.heavy)
    frame, heavy = lax.stop_gradient(when(wanted, wider, (frame, state.heavy)))
    return frame, state._replace(rows=state.rows + seen.astype(jnp.int32), heavy=heavy)
