"""Integrals of exp(ψ) against Gaussians that share a covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import by_precision, cholesky, diagonal, eps, mm, symmetrize
from jaxfilter.core.quadrature import per_axis, product
from jaxfilter.core.status import Status, flag
from jaxfilter.methods.direct.points import inspect
from jaxfilter.model.flow import Flow
from jaxfilter.model.potentials import LogSumExp

BUDGET = 2**21  # evaluations of ψ in a step
FEWEST_NODES = 14  # on each axis


class Pieces(NamedTuple):
    """exp(ψ) times each of K Gaussians, as P pieces N(mean + shift, cov).

    `log_weights` has shape (K, P), and `shifts` (n, K, P), or (n, 1, P) where all share them.
    """

    log_weights: Array
    shifts: Array
    cov: Array
    status: Array


class Tilted(NamedTuple):
    """The same by moments, laid out as in a bank, with one mean covariance for all components."""

    log_mass: Array
    log_weights: Array
    shifts: Array
    covs: Array
    status: Array


def closed_form(flow: Flow) -> LogSumExp | None:
    """The potential, if it is one whose integrals are known."""
    potential = getattr(flow.dynamics, "potential", None)
    function = None if potential is None else potential.unwrap()
    return function if isinstance(function, LogSumExp) else None


def _exponentials(potential: LogSumExp, log_weights: Array, means: Array, cov: Array) -> Pieces:
    """exp(a·x) N(x; m, P) = exp(a·m + ½ aᵀP a) N(x; m + P a, P)."""
    slopes = jnp.asarray(potential.slopes, float)
    shifts = mm(cov, slopes.T)
    heights = mm(means.T, slopes.T) + (potential.offsets + 0.5 * (slopes.T * shifts).sum(0))[None]
    return Pieces(log_weights[:, None] + heights, shifts[:, None], cov, jnp.zeros((), jnp.int32))


def _half_widths(flow: Flow, t: Array, log_weights: Array, means: Array, root: Array) -> Array:
    """How many deviations the nodes must span on each axis, as exp(ψ) drags the mass outwards."""
    heights = log_weights + flow.gauge(means, t, None)
    matters = heights > heights.max() - 20
    reach = by_precision(5.5, 8.0)

    def drag(offset: Array, direction: Array) -> Array:
        points = means + offset * direction[:, None]
        along = jnp.broadcast_to(direction[:, None], points.shape)
        slopes = jax.jvp(lambda x: flow.gauge(x, t, None), (points,), (along,))[1]
        return jnp.where(matters & jnp.isfinite(slopes), slopes, 0).max(initial=0)

    def widen(_: Array, widths: Array) -> Array:
        drags = jax.vmap(drag)(
            jnp.concatenate([widths, widths, 0 * widths, 0 * widths]),
            jnp.concatenate([root.T, -root.T] * 2),
        )
        return lax.stop_gradient(reach + drags.reshape(4, -1).max(0))

    return lax.fori_loop(0, 4, widen, jnp.full(flow.n, reach, float))


def split(
    flow: Flow, t: Array, log_weights: Array, means: Array, cov: Array, filled: bool = False
) -> Pieces:
    """The pieces of exp(ψ(x, t)) Σ wₖ N(x; mₖ, cov), for means of shape (n, K).

    Without a closed form they are evenly spaced nodes, which integrate to rounding. If `filled`,
    they are Gaussians just wide enough to overlap, which give a density too.
    """
    potential = closed_form(flow)
    if potential is not None:
        return _exponentials(potential, log_weights, means, cov)
    n, count = means.shape
    size = per_axis(BUDGET * (4 if filled else 1) // count, n)
    size = min(max(size, FEWEST_NODES), 256 if filled else by_precision(64, 96))
    root = cholesky(cov)
    # Nodes more than a deviation apart would not resolve the Gaussian.
    widths = jnp.minimum(_half_widths(flow, t, log_weights, means, root), (size - 1) / 2)
    nodes = widths[:, None] * product(*[jnp.linspace(-1.0, 1.0, size)] * n)
    log_rule = jax.nn.log_softmax(-0.5 * (nodes**2).sum(0))
    shares = 0.7 * (2 * widths / (size - 1)) ** 2 if filled else jnp.zeros(n)
    shifts = mm(root, jnp.sqrt(1 - shares)[:, None] * nodes)[:, None]
    points = (means[:, :, None] + shifts).reshape(n, -1)
    heights = flow.gauge(points, t, None)
    if filled:
        # Each narrow piece is tilted in turn, by ψ to second order.
        def whitened(x: Array) -> tuple[Array, Array]:
            slope = jax.grad(lambda z: flow.gauge((x + mm(root, z))[:, None], t, None)[0])
            return slope(jnp.zeros(n)), diagonal(jax.jacfwd(slope)(jnp.zeros(n)))

        slopes, curvatures = map(jnp.nan_to_num, jax.vmap(whitened, 1, 1)(points))
        heights += 0.5 * (shares[:, None] * (slopes**2 + curvatures)).sum(0)
        shifts = shifts + mm(root, shares[:, None] * slopes).reshape(n, count, -1)
    pieces = log_weights[:, None] + log_rule[None] + heights.reshape(count, -1)
    by_node = jax.nn.softmax(pieces, axis=None).sum(0).reshape((1,) + (size,) * n)
    return Pieces(pieces, shifts, mm(root * shares[None], root.T), inspect(by_node, False))


def tilt(flow: Flow, t: Array, log_weights: Array, means: Array, covs: Array) -> Tilted:
    """A bank's components times exp(ψ(x, t)), by their moments."""
    if not flow.gauged:
        zero = jnp.zeros(())
        return Tilted(zero, log_weights, jnp.zeros_like(means), covs, zero.astype(jnp.int32))
    pieces = split(flow, t, log_weights[0], means[0], covs[0])
    masses = logsumexp(pieces.log_weights, 1)
    log_mass, weights = logsumexp(masses), jax.nn.softmax(masses)
    within, nodes = jax.nn.softmax(pieces.log_weights, 1), pieces.shifts[:, 0]
    shifts = mm(nodes, within.T)
    # Moments about the common shift don't cancel where that shift is large.
    centre = lax.stop_gradient(mm(shifts, weights))[:, None]
    spread = mm((nodes - centre) * mm(weights, within)[None], (nodes - centre).T)
    spread -= mm((shifts - centre) * weights[None], (shifts - centre).T)
    status = pieces.status | flag(eps() * jnp.abs(log_mass) > 0.02, Status.PRECISION)
    cov = pieces.cov + symmetrize(spread)
    return Tilted(log_mass, (masses - log_mass)[None], shifts[None], cov[None], status)
