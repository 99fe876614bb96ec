"""A prior on a moving grid: its first lattice, and its closed form for the first step.

A Gaussian needs no closed form, since it is exact on its lattice at any width.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import cholesky, mm, normal_log_prob, safe_log, safe_sqrt
from jaxfilter.core.status import Status, flag
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.kernels import Kernel, identity
from jaxfilter.methods.grids.moving import dropped, frames, tails
from jaxfilter.methods.grids.moving.belief import (
    LOG_FLOOR,
    FrameDensity,
    MovingBelief,
    MovingPrediction,
    log_source,
)
from jaxfilter.methods.grids.moving.whitening import Whitening, from_root
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, narrower_than, nodes
from jaxfilter.model.flow import Flow
from jaxfilter.model.priors import Density, Mixture, Prior
from jaxfilter.records.schedule import Interval

NARROWEST = 0.36  # cells²: a component with less variance is widened by this much


def mixture_on_frame(
    prior: Mixture, log_weights: Array, kernel: Kernel, white: Whitening, frame: Lattice
) -> FrameDensity:
    """The mixture after a kernel. Components too narrow for the frame are widened, and flagged."""
    _, means, covs = prior.components()
    to_cells = jnp.linalg.inv(frame.basis)
    from_state = mm(to_cells, white.inverse)
    null_cov = mm(to_cells, white.null_projector(), to_cells.T)
    means = mm(means, kernel.A.T) + (kernel.b - white.mean)[None]
    means = mm(means, from_state.T) - mm(to_cells, frame.origin)[None]

    def widened_root(cov: Array) -> tuple[Array, Array]:
        cov = mm(from_state, mm(kernel.A, cov, kernel.A.T) + kernel.Q, from_state.T) + null_cov
        is_narrow = narrower_than(cov, NARROWEST)
        return cholesky(cov + is_narrow * NARROWEST * jnp.eye(len(cov))), is_narrow

    roots, is_narrow = jax.vmap(widened_root)(covs)
    u = nodes(frame.shape)

    def add(total: Array, part: tuple[Array, Array, Array]) -> tuple[Array, None]:
        log_weight, mean, root = part
        return jnp.logaddexp(total, log_weight + normal_log_prob(u - mean[:, None], root)), None

    roots = jnp.broadcast_to(roots, (len(means), *null_cov.shape))
    parts = jnp.maximum(log_weights, NEVER), means, roots
    total, _ = lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.full(frame.size, NEVER), parts)
    status = flag((is_narrow & (log_weights > log_weights.max() - 20)).any(), Status.UNRESOLVED)
    return FrameDensity(total - jnp.linalg.slogdet(frame.basis)[1], jnp.zeros(frame.size), status)


def density_on_frame(prior: Density, white: Whitening, frame: Lattice) -> FrameDensity:
    """The density itself, with the edge of its box spread over a cell."""
    points = white.mean[:, None] + mm(white.root, frame.points())
    cell = jnp.abs(mm(white.root, frame.basis)).max(1)
    log_density = prior.log_cell_density(points, cell) - prior.log_normaliser() + white.log_det
    return FrameDensity(jnp.maximum(log_density, LOG_FLOOR), jnp.zeros(frame.size), jnp.int32(0))


def _first_frame(prior: Prior, white: Whitening, shape: Shape) -> Lattice:
    n = len(shape)
    if n > 2:
        return Lattice(jnp.zeros(n), jnp.diag(frames.normal_cells(shape)), shape)
    reach = math.sqrt(2 * frames.log_range(shape))
    low, high = jnp.full(n, -reach), jnp.full(n, reach)
    if isinstance(prior, Mixture):
        _, means, covs = prior.components()
        means = mm(means - white.mean[None], white.inverse.T)
        widths = reach * safe_sqrt(jax.vmap(white.variances)(covs)) + (0.5 if prior.atomic else 0)
        low, high = (means - widths).min(0), (means + widths).max(0)
    return frames.box(jnp.zeros(n), jnp.eye(n), low, high, shape)


def belief(prior: Prior, shape: Shape) -> MovingBelief:
    """The prior on a lattice fitted to it."""
    n = len(shape)
    mean, cov = prior.moments()
    white = from_root(mean, cholesky(cov))
    frame = lax.stop_gradient(_first_frame(prior, white, shape))
    weights = jnp.zeros(0)
    if isinstance(prior, Density):
        if n <= 2:  # axis-aligned, with the edges of the box between two nodes
            white = from_root((prior.lower + prior.upper) / 2, jnp.diag(prior.upper - prior.lower))
            inside = jnp.asarray(shape, float) - 2 * (frames.margin(shape) + 1).astype("float32")
            frame = Lattice(jnp.zeros(n), jnp.diag(1 / inside), shape)
        log_density = density_on_frame(prior, white, frame).log_density
    elif isinstance(prior, Mixture):
        log_weights = prior.components()[0]
        weights = jnp.exp(log_weights)
        log_density = mixture_on_frame(prior, log_weights, identity(n), white, frame).log_density
    else:
        log_density = -0.5 * (frame.points() ** 2).sum(0)
    log_masses = jnp.maximum(jax.nn.log_softmax(log_density), LOG_FLOOR)
    extrapolated = jnp.zeros(frame.size if n <= 2 else 0)
    lattice, far = white.to_state(frame), (tails.unknown(n), dropped.none(n))
    return MovingBelief(lattice, log_masses, extrapolated, weights, jnp.array(True), *far)


def with_exact_prior(
    prediction: MovingPrediction,
    prior: Prior,
    flow: Flow,
    belief: MovingBelief,
    kernel: Kernel,
    interval: Interval,
    widens: bool,
) -> MovingPrediction:
    """The prediction in closed form while the belief is the prior, which may be unresolved."""
    white, is_prior = prediction.white, belief.fresh
    gauged = flow.killed and flow.dynamics.has_kernel
    if isinstance(prior, Mixture):
        log_weights = safe_log(belief.components)
        if gauged and prior.atomic:
            log_weights = log_source(flow, kernel, prior.cloud(0)[0], log_weights, interval)
        closed_form = partial(mixture_on_frame, prior, log_weights, kernel, white)
        remove_gauge = gauged and not prior.atomic
        is_prior &= (interval.slot == 0) | (not remove_gauge)
    elif isinstance(prior, Density):
        closed_form, remove_gauge = partial(density_on_frame, prior, white), gauged
        is_prior &= interval.slot == 0
    elif widens:
        # A Gaussian is extrapolated exactly, which matters where the box is to be widened.
        def accurate(frame: Lattice) -> FrameDensity:
            density = prediction.accurate(frame)
            return density._replace(extrapolated=jnp.where(is_prior, 0, density.extrapolated))

        return prediction._replace(accurate=accurate)
    else:
        return prediction

    def prior_on(frame: Lattice) -> FrameDensity:
        value = closed_form(frame)
        if not remove_gauge:
            return value
        psi = flow.gauge(white.to_state(frame).points(), interval.t, interval.u)
        return value._replace(log_density=value.log_density - psi)

    return prediction._replace(
        approximate=lambda f: when(
            is_prior, lambda: prior_on(f).log_density, prediction.approximate(f)
        ),
        accurate=lambda f: when(is_prior, lambda: prior_on(f), prediction.accurate(f)),
    )
