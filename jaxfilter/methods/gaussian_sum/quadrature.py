"""The moments of each Gaussian times any positive function, by importance quadrature."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import repeat_while
from jaxfilter.core.xla import once
from jaxfilter.gaussian.linearisation import STEP
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import times, total, transposed
from jaxfilter.methods.gaussian_sum.sigma import Map, Reweighted, at_points, guarded

IMPOSSIBLE = -1e20  # the log evidence of a Gaussian at whose every node the function is zero
MIN_PRECISION = 0.5  # of a proposal, relative to that of the last
MAX_DIVERGENCE = 0.5  # nats from the last proposal, past which one is fitted again
FITS = 8  # at most
# States. With more, the weights add more noise to a lone Gaussian's moments than they remove bias.
MOST_REWEIGHTED = 16

LogFunction = Callable[[Array], Array]  # from points (n, N) to values (N,)


def _rule(n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (n, Q, 1 or size) and log weights (Q, 1) for N(0, I), exact to the third moments.

    Up to two dimensions it is Gauss–Hermite. Above, it is a spherical rule of 4 n nodes, drawn anew
    for each of the batch so that the errors average out.
    """
    if n <= 2:
        nodes, weights = np.polynomial.hermite_e.hermegauss(7 if n == 1 else 4)
        points, masses = (np.stack(np.meshgrid(*[a] * n)).reshape(n, -1) for a in (nodes, weights))
        return points[:, :, None], np.log(masses.prod(0) / masses.prod(0).sum())[:, None]
    drawn = np.random.default_rng(0).normal(size=(size, n, 2 * n))
    left, _, right = np.linalg.svd(drawn, full_matrices=False)
    half = np.moveaxis(left @ right * np.sqrt(2 * n), 0, -1)
    return np.concatenate([half, -half], 1), np.full((4 * n, 1), -np.log(4 * n))


def gradients(function: LogFunction, points: Array) -> Array:
    """The gradients (n, N) at points (n, N), and zero where they are not finite."""
    values, pullback = jax.vjp(function, points)
    slopes = pullback(jnp.ones_like(values))[0]
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def with_gradient(function: LogFunction) -> Map:
    """The values above their `gradients`, (1 + n, N)."""
    return lambda points: jnp.concatenate([function(points)[None], gradients(function, points)])


def complete_square(precision: Array, slope: Array, min_pivot: float) -> tuple[Array, Array, Array]:
    """For exp(slope·z − ½ zᵀΛ z): a root of Λ⁻¹, its log determinant, and the mode Λ⁻¹ slope."""
    inverse, log_det = batched.inverse_root(precision, min_pivot)
    root = transposed(inverse)
    return root, -log_det, times(root, times(inverse, slope))


def _variance(values: Array, weights: Array) -> Array:
    """The weighted variance of each column, which is large if no value has any weight."""
    mass, values = total(weights), values.clip(-1e6)
    mean = total(weights * values) / mass
    return jnp.where(mass > 0, total(weights * (values - mean[None]) ** 2) / mass, 1e6)


class _Proposal(NamedTuple):
    """z ~ N(mode, root rootᵀ), and log det root."""

    mode: Array
    root: Array
    log_det: Array


class _Search(NamedTuple):
    """The `last` fit, and the share of the batch that it `moved`.

    `best` is the proposal with the highest evidence lower `bound` so far. `chosen` is the
    last fit if it was made from the best proposal, and else that proposal.
    """

    last: _Proposal
    moved: Array
    best: _Proposal
    bound: Array
    chosen: _Proposal


def _is_unweighted(means: Array) -> bool:
    """Whether the proposal itself gives the moments, so that it must fit the mean, not the mode."""
    return means.shape[1] == 1 and len(means) > MOST_REWEIGHTED


def _where(mask: Array, a: Array, b: Array) -> Array:
    return jnp.where(jnp.broadcast_to(mask, a.shape), a, b)


def _fitted_proposal(
    means: Array, roots: Array, function: LogFunction, max_slope: float | None
) -> _Proposal:
    """A Gaussian near the product, for x = means + roots z, by an iterated Laplace step.

    Gradients at the last proposal's sigma points fit a quadratic to the function. The first
    proposal is z ~ N(0, I), and a fit that hardly changes it is the last.
    """
    n, size = means.shape

    def refit(_: Array, search: _Search) -> _Search:
        last = search.last
        axes, centres = times(roots, last.root), means + times(roots, last.mode)
        points = centres[:, None] + STEP * jnp.concatenate([axes, -axes], 1)
        found = at_points(guarded(with_gradient(function)), points)
        slopes = times(transposed(axes), found[1:])
        up, down = jnp.split(slopes.clip(max_slope and -max_slope, max_slope), 2, 1)
        H, root_t = (up - down) / (2 * STEP), transposed(last.root)
        precision = batched.gram(root_t) - (H + transposed(H)) / 2
        slope = total(up + down, 1) / (2 * n)
        if _is_unweighted(means):  # the points span only STEP² / n of each variance
            centre = times(transposed(axes), gradients(function, centres))
            slope += (n / STEP**2 - 1) * (slope - centre.clip(max_slope and -max_slope, max_slope))
        slope -= times(root_t, last.mode)
        root, log_det, step = complete_square(precision, slope, MIN_PRECISION)
        divergence = (total(step**2 + total(root**2, 1)) - n) / 2 - log_det
        moved = lax.stop_gradient(divergence > MAX_DIVERGENCE).mean(dtype=float)
        mode = last.mode + times(last.root, step)
        new = _Proposal(mode, times(last.root, root), last.log_det + log_det)

        # Where the function is not concave the fits may diverge, and the best one stands.
        values = jnp.where(found[0] > IMPOSSIBLE, found[0], IMPOSSIBLE).mean(0)
        bound = values + last.log_det - total(last.mode**2 + total(last.root**2, 1)) / 2
        better = bound >= search.bound - 1
        pick = partial(jax.tree.map, partial(_where, better))
        bound = lax.stop_gradient(jnp.where(better, bound, search.bound))
        return _Search(new, moved, pick(last, search.best), bound, pick(new, search.best))

    first = _Proposal(0 * means, batched.identity(n) + 0 * roots, jnp.zeros(size))
    search = _Search(first, jnp.ones(()), first, jnp.full(size, -jnp.inf), first)
    return repeat_while(refit, search, lambda search: search.moved > 0.25, FITS, 1).chosen


def quadrature_update(
    means: Array, roots: Array, function: LogFunction, max_slope: float | None = None
) -> Reweighted:
    """Gaussians with means (n, N) and roots (n, n, N), times exp(function).

    The proposal is exact for a quadratic, however sharp. The residual, 1 − the relative effective
    sample size, measures how far the function is from one. The fit of the proposal clips each
    slope, per standard deviation, at `max_slope`.
    """
    (n, size), eye = means.shape, batched.identity(len(means))
    mode, proposal_root, log_det = _fitted_proposal(means, roots, function, max_slope)
    nodes, log_rule = (jnp.asarray(a, float) for a in _rule(n, size))
    z = once(mode[:, None] + times(proposal_root, nodes))
    values = at_points(guarded(lambda x: function(x)[None]), means[:, None] + times(roots, z))[0]
    log_ratios = values + 0.5 * total(nodes**2 - z**2)
    positive = jnp.isfinite(log_ratios)
    log_ratios = jnp.where(positive, log_ratios, IMPOSSIBLE)
    peak = lax.stop_gradient(log_ratios.max(0))
    terms = once(jnp.exp(jnp.maximum(log_ratios - peak[None], -60) + log_rule))
    mass = total(terms)
    weights = terms / mass[None]

    inverse_ess = lax.stop_gradient(total(weights**2 * jnp.exp(-log_rule)))
    residual = jnp.where(peak > IMPOSSIBLE / 2, jnp.maximum(1 - 1 / inverse_ess - 1e-6, 0), 1)
    mean = once(total(nodes * weights[None], 1))
    deviations = nodes - mean[:, None]
    cov = batched.times_transposed(deviations * weights[None], deviations)
    cov += residual[None, None] ** 8 * eye  # with all the weight on one node it would be zero
    if _is_unweighted(means):
        mean, cov = 0 * mean, eye + 0 * cov
    to_state = times(roots, proposal_root)
    defined = total((~jnp.isnan(values) & (values < jnp.inf)).astype(float)) > len(values) / 2
    return Reweighted(
        shift=times(roots, mode) + times(to_state, mean),
        root=times(to_state, batched.cholesky(cov)),
        log_evidence=peak + jnp.log(mass) + log_det,
        residual=residual**3,  # the weights correct for a poor proposal, until they degenerate
        discontinuity=residual**2 / 10,  # quadrature follows a jump far better than sigma points do
        misfit=_variance(lax.stop_gradient(log_ratios - peak[None]), positive * jnp.exp(log_rule)),
        finite=defined,
    )
