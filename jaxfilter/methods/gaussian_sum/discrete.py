"""One step in discrete time, with noise that is additive or is an argument of the transition."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, mm, safe_divide
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.batched import diagonals, mapped, weighted_sum
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, reference_whitening
from jaxfilter.methods.gaussian_sum.nonlinearity import (
    Probes,
    measure_nonlinearity,
    probe_normals,
    secants,
)
from jaxfilter.methods.gaussian_sum.propagation import (
    Propagated,
    Propagator,
    by_sigma_points,
    transition_slopes,
)
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.methods.gaussian_sum.sigma import Map
from jaxfilter.methods.gaussian_sum.split import overlap_of, split
from jaxfilter.methods.gaussian_sum.state_noise import expected_cov
from jaxfilter.model.dynamics import Discrete, NonAdditive
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import GaussianStep
from jaxfilter.model.structure import is_affine
from jaxfilter.records.schedule import Interval

# These set the split of each component along its non-additive noise.
NOISE_CHILDREN = 32
NOISE_DIRECTIONS = 3  # at most
NOISE_WEIGHT = 4.0  # of the nonlinearity in the noise, which no earlier or later split resolves
MIN_WIDTH = 0.22  # of a child, relative to the noise; narrower ones would leave gaps in the tails


def _slopes_under_noise(function: Map, k: int, space: Space, probes: Probes) -> Array:
    """The slopes in x of a function of x and of k standard normals, which differ at each probe."""
    n, _, size = probes.points.shape
    noise = probe_normals(n + k, size)[n:]  # the first n dimensions placed the probes
    points = jnp.concatenate([probes.points, jnp.asarray(noise, float)])
    steps = jnp.pad(probes.steps, ((0, k), (0, 0), (0, 0), (0, 0)))
    return transition_slopes(function, space, probes._replace(points=points, steps=steps))


def additive_propagator(
    dynamics: GaussianStep, origin: Array, interval: Interval, space: Space
) -> Propagator:
    """The step x⁺ ~ N(f(x), Q(x)), by sigma points."""
    n, t, u = len(origin), interval.t, interval.u
    cov_at = lambda x: dynamics.cov_at(x, t, u)  # noqa: E731

    def f(points: Array) -> Array:
        return over_points(lambda x: dynamics.mean_at(x, t, u), points)

    def with_constant_noise(before: Gaussians, _: Array) -> Propagated:
        # It is constant in each point's own tangents, and so varies across a chart.
        Q = over_points(cov_at, origin[:, None] + (before.means if space.charts else 0))
        return by_sigma_points(before, origin, f, lambda *_: Q, space)

    def with_state_noise(before: Gaussians, _: Array) -> Propagated:
        means, roots = origin[:, None] + before.means, before.roots
        Q, variation = expected_cov(cov_at, means, roots)
        after = by_sigma_points(before, origin, f, lambda *_: Q, space)
        parts = jnp.stack([variation, diagonals(Q), diagonals(after.gaussians.covs)])
        variation, noise, variances = lax.stop_gradient(weighted_sum(parts, before.weights))
        variation, noise = (a / jnp.maximum(variances, 1e-36) for a in (variation, noise))
        # Noise that varies skews the new state only as far as that is correlated with the old.
        residual = after.errors.residual + (variation * (variation + 1 - noise)).mean()
        return after._replace(errors=after.errors._replace(residual=residual))

    def augmented(points: Array) -> Array:
        noise = over_points(lambda p: mm(cholesky(cov_at(p[:n])), p[n:]), points)
        return f(points[:n]) + noise

    noise = diagonal(cov_at(origin))
    if dynamics.has_state_noise:
        slopes = partial(_slopes_under_noise, augmented, n, space)
        return Propagator(with_state_noise, [slopes], noise)
    affine = dynamics.has_matrix or (
        isinstance(dynamics, Discrete) and is_affine(dynamics.transition, n, u)
    )
    slopes = partial(transition_slopes, f, space, noise=cov_at(origin))
    return Propagator(with_constant_noise, [] if affine else [slopes], noise)


def _augmented(gaussians: Gaussians, k: int) -> Gaussians:
    """The mixture with k independent standard normals appended to the state."""
    n, (log_weights, means, roots) = len(gaussians.means), gaussians
    noise = jnp.diag(jnp.arange(n + k) >= n).astype(float)[:, :, None]
    roots = jnp.pad(roots, ((0, k), (0, k), (0, 0))) + noise
    return Gaussians(log_weights, jnp.pad(means, ((0, k), (0, 0))), roots)


def non_additive_propagator(
    dynamics: NonAdditive, origin: Array, interval: Interval, budget: Budget
) -> Propagator:
    """The step x⁺ = f(x, w). Each component is split along w, and each child is propagated."""
    n, t, u, space = len(origin), interval.t, interval.u, budget.space
    noise_root = cholesky(dynamics.noise_at(t, u))
    k = len(noise_root)
    origin = jnp.pad(origin, (0, k))

    def f(points: Array) -> Array:
        return over_points(lambda p: dynamics.step_at(p[:n], mm(noise_root, p[n:]), t, u), points)

    def propagated(joint: Gaussians) -> Propagated:
        return by_sigma_points(joint, origin, f, lambda *_: jnp.zeros((n, n, 1)), space)

    def stage(before: Gaussians, _: Array) -> Propagated:
        joint = _augmented(before, k)
        if not budget.directions:
            return propagated(joint)
        fixed = lax.stop_gradient(joint)
        unsplit = lax.stop_gradient(propagated(fixed).gaussians)
        reference, white = reference_whitening(fixed), reference_whitening(unsplit).inverse

        def slopes(probes: Probes) -> Array:
            """Along the noise alone. The last update has split along the state."""
            changes = secants(f, probes._replace(steps=probes.steps[:, n:]), space)
            return jnp.pad(mapped(NOISE_WEIGHT * white, changes), ((0, 0), (n, 0), (0, 0), (0, 0)))

        overlap, directions = overlap_of(fixed, reference), min(k, NOISE_DIRECTIONS)
        nonlinearity = measure_nonlinearity(
            fixed, origin, reference, [slopes], overlap.is_copy, directions
        )
        children, _, _ = split(
            joint, lax.stop_gradient(nonlinearity), overlap, None, NOISE_CHILDREN, 0.0, MIN_WIDTH
        )
        after = propagated(children)
        fixed = lax.stop_gradient(after.gaussians)
        # The skew that is left in the children counts by their share of the predicted variance.
        share = safe_divide(fixed.within_variances, unsplit.within_variances).max().clip(max=1)
        return after._replace(errors=after.errors._replace(residual=after.errors.residual * share))

    shocked = f(origin[:, None] + jnp.eye(n + k, k + 1, -n))
    noise = (space.minus(shocked[:, :k], shocked[:, k:]) ** 2).sum(1)
    return Propagator(stage, [partial(_slopes_under_noise, f, k, space)], noise)
