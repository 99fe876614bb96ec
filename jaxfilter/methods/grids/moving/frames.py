"""Finding the lattice for a posterior, by trial lattices. No gradient flows through a search.

A frame is a `Lattice` in whitened coordinates. A trial gives, on a frame's nodes, the log density
of the prediction and the log-likelihood.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, inverse_and_log_det, inverse_lower, mm
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, half_widths, nodes, summarise

Trial = Callable[[Lattice], tuple[Array, Array]]

SHALLOW = 14.0  # the depth that is accepted when the tails would cost the resolution


def rim(shape: Shape) -> np.ndarray:
    """How many nodes at each end of each axis lie beyond the mass that a box is fitted to."""
    return np.maximum(np.array(shape) // 32, 1)


def depth(shape: Shape) -> float:
    """How far below its peak, in logarithm, a box follows the density."""
    return min(40.0 if len(shape) == 1 else 26.0, 0.5 * ((min(shape) - 1) / 3) ** 2)


def box(centre: Array, axes: Array, low: Array, high: Array, shape: Shape) -> Lattice:
    """The frame that covers centre + axes · [low, high] inside its rim."""
    cell = (high - low) / jnp.asarray(np.array(shape) - 1 - 2 * rim(shape), float)
    return Lattice(centre + mm(axes, (low + high) / 2), axes * cell[None, :], shape)


def _temper(prior: Array, likelihood: Array, shape: Shape, limit: float) -> tuple[Array, Array]:
    """The log posterior with the likelihood flattened until the nodes resolve it, and its power.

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
    bends = jnp.abs(lines[:, 0] - 2 * lines[:, 1] + lines[:, 2])
    power = limit / jnp.maximum(jnp.where(jnp.isfinite(bends), bends, 0).max(), limit)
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
    back = inverse_lower(root / jnp.abs(root).max())
    (a, b), (_, c) = mm(back, metric, back.T)
    angle = 0.5 * jnp.arctan(2 * b / jnp.where(a == c, 1e-30, a - c))
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return mm(root, jnp.array([[cos, -sin], [sin, cos]]))


class _Search(NamedTuple):
    frame: Lattice
    depth: Array
    rounds: Array
    done: Array


def _search(
    refine: Callable[[_Search], _Search], frame: Lattice, depth: float, most: int
) -> Lattice:
    first = _Search(
        lax.stop_gradient(frame), jnp.full((), depth, float), jnp.int32(0), jnp.array(False)
    )

    def body(search: _Search) -> _Search:
        new = lax.stop_gradient(refine(search))
        sound = jnp.isfinite(new.frame.origin).all() & jnp.isfinite(new.frame.basis).all()
        frame = jax.tree.map(lambda a, b: jnp.where(sound, a, b), new.frame, search.frame)
        return new._replace(frame=frame, rounds=search.rounds + 1, done=new.done | ~sound)

    return lax.while_loop(lambda search: ~search.done & (search.rounds < most), body, first).frame


def around_mass(trial: Trial, first: Lattice, metric: Array) -> Lattice:
    """A box around all of the posterior down to `depth`, so that minor modes are kept."""
    shape = first.shape
    half = jnp.asarray(half_widths(shape), float)[:, None]

    def refine(search: _Search) -> _Search:
        frame, u = search.frame, nodes(shape)
        level, power = _temper(*trial(frame), shape, 2.0)
        excess = 1 + level / search.depth
        # Mass on a face goes on beyond it, the further the higher it is.
        on_face = jnp.abs(u) == half
        u = u * (1 + jnp.where(on_face, jnp.maximum(excess + 2 * excess**3, 0)[None], 0))
        axes = jnp.eye(1)
        if len(shape) > 1:
            cov = summarise(jax.nn.softmax(level).reshape(shape)).cov + 0.25 * jnp.eye(len(shape))
            back = inverse_and_log_det(frame.basis / jnp.abs(frame.basis).max())[0]
            axes = _orient(cov, mm(back, metric, back.T))
        back = inverse_and_log_det(axes)[0]
        projected, margin = mm(back, u), jnp.abs(back).sum(1)
        inside = (excess > 0)[None]
        reached, held = jnp.where(on_face.any(0), excess, 0).max(), inside.sum().astype(float)
        low = jnp.where(inside, projected, jnp.inf).min(1)
        high = jnp.where(inside, projected, -jnp.inf).max(1)
        low, high = low - margin, high + margin
        inner = box(jnp.zeros(len(shape)), axes, low, high, shape)
        stalled = jnp.linalg.det(inner.basis) > 0.75 if len(shape) > 1 else inner.basis[0, 0] > 0.75
        contained, shallow = reached < 0.6, search.depth <= SHALLOW
        # Few nodes on a narrow prediction or a bounded likelihood place the box only roughly.
        placed = (held > 0.02 * len(excess)) | stalled
        give_up = contained & (power < 1) & stalled
        return search._replace(
            frame=Lattice(
                frame.at(inner.origin[:, None])[:, 0], mm(frame.basis, inner.basis), shape
            ),
            depth=jnp.where(give_up, jnp.minimum(search.depth, SHALLOW), search.depth),
            done=(contained & placed & (power == 1)) | (give_up & shallow),
        )

    return _search(refine, first, depth(shape), 24)


def normal_cells(shape: Shape) -> Array:
    """The cell sizes, in deviations, that cut a Gaussian equally in space and in frequency."""
    return jnp.asarray(np.sqrt(2 * np.pi / np.array(shape)), float)


def around_moments(trial: Trial, shape: Shape) -> Lattice:
    """A lower triangular frame that whitens the posterior, for lattices with few nodes an axis."""
    n = len(shape)
    coarse = (8 if n > 3 else 14,) * n
    cell = math.sqrt(2 * np.pi / coarse[0]) * 1.15

    def refine(search: _Search) -> _Search:
        frame = search.frame
        level, power = _temper(*trial(frame), coarse, 8.0)
        mean, cov, _ = summarise(jax.nn.softmax(level).reshape(coarse))
        root = cholesky(cov)
        spread = diagonal(root)
        fits = (spread.min() > 0.5) & (spread.max() < 1.35 / cell) & (jnp.abs(mean).max() < 1.2)
        # Mass piled on a face says little of its width, so the frame travels before it shrinks.
        travelling = jnp.abs(mean) > coarse[0] / 2 - 1.5
        wider = cholesky(cov + jnp.diag(jnp.where(travelling, 1.5 / cell**2, 0.1)))
        done = fits & (power == 1)
        basis = mm(frame.basis, jnp.where(done, root, wider)) * cell
        return search._replace(
            frame=Lattice(frame.at(mean[:, None])[:, 0], basis, coarse), done=done
        )

    found = _search(refine, Lattice(jnp.zeros(n), cell * jnp.eye(n), coarse), 0.0, 48)
    return Lattice(found.origin, found.basis / cell * normal_cells(shape)[None, :], shape)
