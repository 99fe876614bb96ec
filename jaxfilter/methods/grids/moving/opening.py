"""A prior on a moving grid: its first lattice, and its own formula for the first step.

A Gaussian needs no formula, since it is exact on its lattice at any width.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, mm, normal_log_prob, safe_sqrt
from jaxfilter.core.status import Status, flag
from jaxfilter.kernels import Kernel, identity
from jaxfilter.methods.grids.moving import frames, tails
from jaxfilter.methods.grids.moving.belief import LOG_FLOOR, Field, MovingBelief
from jaxfilter.methods.grids.moving.whiten import Whitening, from_root
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, narrower_than, nodes
from jaxfilter.model.priors import Density, Mixture, Prior


def _log_volume(frame: Lattice) -> Array:
    return jnp.linalg.slogdet(frame.basis)[1]


def mixture_field(
    prior: Mixture, log_weights: Array, kernel: Kernel, white: Whitening, frame: Lattice
) -> Field:
    """The mixture after a kernel. Components too narrow for the frame are widened, and flagged."""
    _, means, covs = prior.components()
    to_cells = jnp.linalg.inv(frame.basis)
    back = mm(to_cells, white.back)
    idle = mm(to_cells, white.idle(), to_cells.T)
    means = mm(means, kernel.A.T) + (kernel.b - white.mean)[None]
    means = mm(means, back.T) - mm(to_cells, frame.origin)[None]

    def root(cov: Array) -> tuple[Array, Array]:
        cov = mm(back, mm(kernel.A, cov, kernel.A.T) + kernel.Q, back.T) + idle
        thin = narrower_than(cov, 0.36)
        return cholesky(cov + thin * 0.36 * jnp.eye(len(cov))), thin

    roots, thin = jax.vmap(root)(covs)
    u = nodes(frame.shape)

    def add(total: Array, part: tuple[Array, Array, Array]) -> tuple[Array, None]:
        return jnp.logaddexp(total, part[0] + normal_log_prob(u - part[1][:, None], part[2])), None

    parts = (
        jnp.maximum(log_weights, -1e30),
        means,
        jnp.broadcast_to(roots, (len(means), *idle.shape)),
    )
    total, _ = lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.full(frame.size, -1e30), parts)
    status = flag((thin & (log_weights > log_weights.max() - 20)).any(), Status.UNRESOLVED)
    return Field(total - _log_volume(frame), jnp.zeros(frame.size), status)


def density_field(prior: Density, white: Whitening, frame: Lattice) -> Field:
    """The density itself, with the edge of its box spread over a cell."""
    points = white.mean[:, None] + mm(white.root, frame.points())
    cell = jnp.abs(mm(white.root, frame.basis)).max(1)
    log_density = prior.log_cell_density(points, cell) - prior.log_normaliser() + white.log_det
    return Field(jnp.maximum(log_density, LOG_FLOOR), jnp.zeros(frame.size), jnp.int32(0))


def _first_frame(prior: Prior, white: Whitening, shape: Shape) -> Lattice:
    n = len(shape)
    if n > 2:
        return Lattice(jnp.zeros(n), jnp.diag(frames.normal_cells(shape)), shape)
    reach = math.sqrt(2 * frames.depth(shape))
    low, high = jnp.full(n, -reach), jnp.full(n, reach)
    if isinstance(prior, Mixture):
        _, means, covs = prior.components()
        means = mm(means - white.mean[None], white.back.T)
        widths = jax.vmap(lambda cov: diagonal(mm(white.back, cov, white.back.T) + white.idle()))(
            covs
        )
        widths = reach * safe_sqrt(widths) + (0.5 if prior.atomic else 0)
        low, high = (means - widths).min(0), (means + widths).max(0)
    return frames.box(jnp.zeros(n), jnp.eye(n), low, high, shape)


def first_belief(prior: Prior, shape: Shape) -> MovingBelief:
    """The prior on a lattice fitted to it."""
    n = len(shape)
    mean, cov = prior.moments()
    white = from_root(mean, cholesky(cov))
    frame = lax.stop_gradient(_first_frame(prior, white, shape))
    weights = jnp.zeros(0)
    if isinstance(prior, Density):
        if n <= 2:  # upright, with the edges of the box between two nodes
            white = from_root((prior.lower + prior.upper) / 2, jnp.diag(prior.upper - prior.lower))
            inside = jnp.asarray(shape, float) - 2 * (frames.rim(shape) + 1).astype("float32")
            frame = Lattice(jnp.zeros(n), jnp.diag(1 / inside), shape)
        log_density = density_field(prior, white, frame).log_density
    elif isinstance(prior, Mixture):
        log_weights = prior.components()[0]
        weights = jnp.exp(log_weights)
        log_density = mixture_field(prior, log_weights, identity(n), white, frame).log_density
    else:
        log_density = -0.5 * (frame.points() ** 2).sum(0)
    lattice = Lattice(white.mean + mm(white.root, frame.origin), mm(white.root, frame.basis), shape)
    log_masses = jnp.maximum(jax.nn.log_softmax(log_density), LOG_FLOOR)
    extrapolated = jnp.zeros(frame.size if n <= 2 else 0)
    return MovingBelief(
        lattice, log_masses, extrapolated, weights, jnp.array(True), tails.unknown(len(shape))
    )
