"""Draws that give consistent derivatives of the filter's estimates, with a low variance.

A derivative can go through a particle's position, by reparameterisation, or through its weight, by
the score function (Fisher's identity). The first misses any discrete choice, and grows without
limit along an unstable flow. The second needs a density, and its variance grows as the noise
shrinks. Each draw here comes with a score: zero, with the derivative that its log weight is to
take. Resampling passes scores on to the offspring, as in Ścibior and Wood (2021).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.derivatives import with_derivative
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm
from jaxfilter.core.pytree import take
from jaxfilter.core.quadrature import pick
from jaxfilter.engine.draws import KernelSampler, Sampler
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.methods.particles.cloud import moments
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import DiscreteTime, GaussianStep
from jaxfilter.model.paths import normals
from jaxfilter.model.priors import Density, Mixture, Prior
from jaxfilter.records.schedule import Interval

# Noise with this share of the cloud's variance puts half of a derivative on the weights.
NOISE_SHARE = 0.01


def _less_itself(value: Array) -> Array:
    return value - lax.stop_gradient(value)


def tangent_of(value: Array) -> Array:
    """Zero, with every derivative of `value`. The compiler drops the work of the value itself."""
    return with_derivative(jnp.zeros_like(value), _less_itself, value)


class CloudContext(NamedTuple):
    """What a draw needs of the whole cloud: weights (N,), `Cloud.informed`, and the space."""

    weights: Array
    informed: Array
    space: Space


def draw_prior(prior: Prior, keys: Array) -> tuple[Array, Array]:
    """Points (n, N) and their scores (N,)."""
    points = jax.vmap(prior.draw, out_axes=1)(keys)
    if isinstance(prior, Mixture):
        log_weights = prior.components()[0]
        chosen = jax.vmap(lambda key: pick(jax.random.split(key)[0], log_weights))(keys)
        return points, tangent_of(log_weights[chosen])
    if isinstance(prior, Density):  # a point keeps its relative position in the box, which may move
        volume = jnp.log(jnp.asarray(prior.upper - prior.lower, float)).sum()
        return points, tangent_of(prior.unnormalised(points) - prior.log_normaliser() + volume)
    return points, jnp.zeros(len(keys))


def draw_gaussians(
    key: Array, means: Array, roots: Array, context: CloudContext
) -> tuple[Array, Array]:
    """Points m + L z and their scores, for means (n, N) and roots (n, n) or (n, n, N).

    Where the parameters would move a point by d, its z moves by −G d, and its weight takes the
    ratio of the densities of the two z. That is exact for any G. With Q = L Lᵀ and the cloud's
    covariance P, G = Lᵀ (Q + ε (P + Q))⁻¹ holds the point still in the directions where noise
    matters, and lets it move in the rest. ε is larger while measurements hardly tell the
    particles apart, since a move then costs little.
    """
    cov = moments(lax.stop_gradient(means), context.weights, context.space)[1]
    spread, space = jnp.diag(diagonal(cov)), context.space.unwrapped

    def one(mean: Array, root: Array, z: Array) -> tuple[Array, Array]:
        fixed = lax.stop_gradient(root)
        noise = (context.informed + NOISE_SHARE) * mm(fixed, fixed.T)
        whitener = inverse_lower(cholesky(noise + NOISE_SHARE * spread))
        gain = context.informed * mm(mm(whitener, fixed).T, whitener)
        point = space.local(mean, lax.stop_gradient(mean)) + mm(root, z)
        shift, stretch = -mm(gain, tangent_of(point)), mm(gain, tangent_of(root))
        # log det(I − stretch) to second order, so that Hessians are right too.
        log_jacobian = -diagonal(stretch).sum() - 0.5 * (stretch * stretch.T).sum()
        score = log_jacobian - mm(shift, z + 0.5 * shift)
        return space.plus(mean, mm(root, z) + tangent_of(mm(root, shift))), tangent_of(score)

    axes = (1, 2 if roots.ndim == 3 else None, 1)
    return jax.vmap(one, axes, (1, 0))(means, roots, normals(key, means.shape))


def _gaussian_step(
    dynamics: GaussianStep, key: Array, points: Array, interval: Interval, context: CloudContext
) -> tuple[Array, Array]:
    def root(x: Array) -> Array:
        return cholesky(dynamics.cov_at(x, interval.t, interval.u))

    means = over_points(lambda x: dynamics.mean_at(x, interval.t, interval.u), points)
    roots = over_points(root, points) if dynamics.has_state_noise else root(points[:, 0])
    return draw_gaussians(key, means, roots, context)


def _by_density(
    dynamics: DiscreteTime, key: Array, points: Array, interval: Interval
) -> tuple[Array, Array]:
    """Fisher's identity, which holds for draws of whole numbers too."""
    keys, t, u = jax.random.split(key, points.shape[1]), interval.t, interval.u

    def draw() -> Array:
        return jax.vmap(dynamics.draw, (0, 1, None, None), 1)(keys, points, t, u)

    moved = lax.stop_gradient(draw())
    scores = jax.vmap(dynamics.log_prob_at, (1, 1, None, None))(moved, points, t, u)
    # A log density that is zero everywhere is a placeholder, so the draws are differentiated.
    pathwise = when((scores == 0).all(), lambda: tangent_of(draw()), jnp.zeros_like(moved))
    return moved + tangent_of(pathwise), tangent_of(scores)


def _under_potential(
    sampler: Sampler, moved: Array, shared: Any, row: Any, points: Array, interval: Interval
) -> tuple[Array, Array]:
    """Fisher's identity if the exact kernel has a density, as its draws make a discrete choice."""
    flow, (start, gap, t, u, _), fixed = sampler.flow, interval, lax.stop_gradient(moved)
    log_density = sampler.log_density(shared, row, interval, VECTORS)
    assert log_density is not None
    scores = log_density(fixed, points) + flow.gauge(fixed, t, u)
    regular = (diagonal(cholesky(flow.kernel(start, gap, u)[0].Q)) > 0).all()
    has_density = regular & jnp.isfinite(scores).all()
    pathwise = tangent_of(jnp.where(has_density, 0, moved))
    return fixed + pathwise, tangent_of(jnp.where(has_density, scores, 0))


def draw_step(
    sampler: Sampler,
    key: Array,
    shared: Any,
    row: Any,
    points: Array,
    interval: Interval,
    context: CloudContext,
) -> tuple[Array, Array, Array]:
    """`sampler.move` with scores: the new points (n, N), their scores (N,) and a status."""
    flow, dynamics = sampler.flow, sampler.flow.dynamics
    if isinstance(sampler, KernelSampler) and not flow.gauged:
        A, b, root = take(shared, row[0])
        return *draw_gaussians(key, mm(A, points) + b[:, None], root, context), row[1]
    if isinstance(dynamics, GaussianStep):
        moved, scores = _gaussian_step(dynamics, key, points, interval, context)
    elif isinstance(dynamics, DiscreteTime) and dynamics.has_density:
        moved, scores = _by_density(dynamics, key, points, interval)
    else:
        moved, status = sampler.move(key, shared, row, points, interval)
        if dynamics.has_kernel:
            return *_under_potential(sampler, moved, shared, row, points, interval), status
        return moved, jnp.zeros(points.shape[1]), status
    advances = interval.gap > 0
    return jnp.where(advances, moved, points), jnp.where(advances, scores, 0), jnp.int32(0)
