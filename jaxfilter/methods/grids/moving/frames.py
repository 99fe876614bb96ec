"""The search for the lattice that holds a posterior. No gradient flows through it.

A frame is a `Lattice` in whitened coordinates. A `Trial` gives the predicted log density and the
log-likelihood at a frame's nodes, from which the search picks the next frame.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, inverse_and_log_det, inverse_lower, mm
from jaxfilter.core.pytree import select
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, half_widths, nodes, summarise

Trial = Callable[[Lattice], tuple[Array, Array]]

LEAST_LOG_RANGE = 14.0  # accepted in place of `log_range` where the cells would be too coarse


def margin(shape: Shape) -> np.ndarray:
    """How many nodes at each end of each axis lie beyond the mass that a box is fitted to."""
    return np.maximum(np.array(shape) // 32, 1)


def interior(shape: Shape) -> np.ndarray:
    """The coordinates (n,) of the last node inside the margin."""
    return half_widths(shape) - margin(shape)


def in_margin(shape: Shape) -> Array:
    """Which nodes (N,) lie in the margin."""
    return (jnp.abs(nodes(shape)) > interior(shape)[:, None]).any(0)


def log_range(shape: Shape) -> float:
    """How far below its peak the log density is covered by a box."""
    return min(40.0 if len(shape) == 1 else 26.0, 0.5 * ((min(shape) - 1) / 3) ** 2)


def box(centre: Array, axes: Array, low: Array, high: Array, shape: Shape) -> Lattice:
    """The frame that covers centre + axes · [low, high] inside its margin."""
    cell = (high - low) / jnp.asarray(np.array(shape) - 1 - 2 * margin(shape), float)
    return Lattice(centre + mm(axes, (low + high) / 2), axes * cell[None, :], shape)


def _temper(prior: Array, likelihood: Array, shape: Shape, limit: float) -> tuple[Array, Array]:
    """The log posterior with the likelihood tempered until the nodes resolve it, and the power.

    Untempered, a sharp likelihood would single out whichever node happens to be nearest one of
    its peaks, and the other peaks would be lost.
    """
    likelihood = jnp.where(likelihood < jnp.inf, likelihood, -jnp.inf)
    best = jnp.argmax(prior + likelihood)
    corner = jnp.maximum(jnp.stack(jnp.unravel_index(best, shape)) - 1, 0)
    near = lax.dynamic_slice(likelihood.reshape(shape), corner, (3,) * len(shape))
    lines = jnp.stack(
        [near[(1,) * a + (slice(None),) + (1,) * (near.ndim - a - 1)] for a in range(near.ndim)]
    )
    curvatures = jnp.abs(lines[:, 0] - 2 * lines[:, 1] + lines[:, 2])
    power = limit / jnp.maximum(jnp.where(jnp.isfinite(curvatures), curvatures, 0).max(), limit)
    tempered = prior + power * likelihood
    top, prior_top = lax.stop_gradient((tempered.max(), prior.max()))
    return jnp.where(top > -jnp.inf, tempered - top, prior - prior_top), power


def _orient(cov: Array, metric: Array) -> Array:
    """Axes that whiten `cov` and along which noise of covariance `metric` is uncorrelated.

    The next prediction then separates by axis, and needs no resampling of the posterior.
    """
    root = cholesky(cov)
    if len(cov) == 1:
        return root
    inverse = inverse_lower(root / jnp.abs(root).max())
    (a, b), (_, c) = mm(inverse, metric, inverse.T)
    angle = 0.5 * jnp.arctan(2 * b / jnp.where(a == c, 1e-30, a - c))
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return mm(root, jnp.array([[cos, -sin], [sin, cos]]))


class _Search(NamedTuple):
    frame: Lattice
    log_range: Array
    rounds: Array
    done: Array


def _search(
    refine: Callable[[_Search], _Search], frame: Lattice, log_range: float, max_rounds: int
) -> Lattice:
    first = _Search(
        lax.stop_gradient(frame), jnp.full((), log_range, float), jnp.int32(0), jnp.array(False)
    )

    def unfinished(search: _Search) -> Array:
        return ~search.done & (search.rounds < max_rounds)

    def body(search: _Search) -> _Search:
        new = lax.stop_gradient(refine(search))
        finite = jnp.isfinite(new.frame.origin).all() & jnp.isfinite(new.frame.basis).all()
        frame = select(finite, new.frame, search.frame)
        return _Search(frame, new.log_range, search.rounds + 1, new.done | ~finite)

    return lax.while_loop(unfinished, body, first).frame


def around_mass(trial: Trial, first: Lattice, metric: Array) -> Lattice:
    """A box around all of the posterior down to `log_range`, so that minor modes are kept."""
    shape, n = first.shape, len(first.shape)
    half = jnp.asarray(half_widths(shape), float)[:, None]

    def refine(search: _Search) -> _Search:
        frame, u = search.frame, nodes(shape)
        log_density, power = _temper(*trial(frame), shape, 2.0)
        height = 1 + log_density / search.log_range  # one at the peak, zero at the end of the range
        # Mass on a face continues beyond it, so the box grows there with the density on the face.
        on_face = jnp.abs(u) == half
        u = u * (1 + jnp.where(on_face, jnp.maximum(height + 2 * height**3, 0)[None], 0))
        axes = jnp.eye(1)
        if n > 1:
            cov = summarise(jax.nn.softmax(log_density).reshape(shape)).cov + 0.25 * jnp.eye(n)
            inverse = inverse_and_log_det(frame.basis / jnp.abs(frame.basis).max())[0]
            axes = _orient(cov, mm(inverse, metric, inverse.T))
        inverse = inverse_and_log_det(axes)[0]
        projected, one_cell = mm(inverse, u), jnp.abs(inverse).sum(1)
        inside = (height > 0)[None]
        low = jnp.where(inside, projected, jnp.inf).min(1)
        high = jnp.where(inside, projected, -jnp.inf).max(1)
        inner = box(jnp.zeros(n), axes, low - one_cell, high + one_cell, shape)
        stalled = (jnp.linalg.det(inner.basis) if n > 1 else inner.basis[0, 0]) > 0.75
        contained = jnp.where(on_face.any(0), height, 0).max() < 0.6
        # If few nodes hold mass, as under a bounded likelihood, the box is not yet accurate.
        placed = (inside.sum().astype(float) > 0.02 * len(height)) | stalled
        too_coarse = contained & (power < 1) & stalled
        done = contained & placed & (power == 1)
        done |= too_coarse & (search.log_range <= LEAST_LOG_RANGE)
        reduced = jnp.minimum(search.log_range, LEAST_LOG_RANGE)
        frame = Lattice(frame.at(inner.origin[:, None])[:, 0], mm(frame.basis, inner.basis), shape)
        return _Search(frame, jnp.where(too_coarse, reduced, search.log_range), search.rounds, done)

    return _search(refine, first, log_range(shape), 24)


def normal_cells(shape: Shape) -> Array:
    """The cells, in standard deviations, that truncate a Gaussian alike in space and frequency."""
    return jnp.asarray(np.sqrt(2 * np.pi / np.array(shape)), float)


def around_moments(trial: Trial, shape: Shape) -> Lattice:
    """A lower triangular frame that whitens the posterior, for lattices with short axes."""
    n = len(shape)
    coarse = (8 if n > 3 else 14,) * n
    cell = math.sqrt(2 * np.pi / coarse[0]) * 1.15

    def refine(search: _Search) -> _Search:
        frame = search.frame
        log_density, power = _temper(*trial(frame), coarse, 8.0)
        mean, cov, _ = summarise(jax.nn.softmax(log_density).reshape(coarse))
        root = cholesky(cov)
        spread = diagonal(root)
        fits = (spread.min() > 0.5) & (spread.max() < 1.35 / cell) & (jnp.abs(mean).max() < 1.2)
        # Mass piled on a face says little of its width, so the frame moves before it shrinks.
        at_boundary = jnp.abs(mean) > coarse[0] / 2 - 1.5
        wider = cholesky(cov + jnp.diag(jnp.where(at_boundary, 1.5 / cell**2, 0.1)))
        done = fits & (power == 1)
        basis = mm(frame.basis, jnp.where(done, root, wider)) * cell
        return search._replace(
            frame=Lattice(frame.at(mean[:, None])[:, 0], basis, coarse), done=done
        )

    found = _search(refine, Lattice(jnp.zeros(n), cell * jnp.eye(n), coarse), 0.0, 48)
    return Lattice(found.origin, found.basis / cell * normal_cells(shape)[None, :], shape)
