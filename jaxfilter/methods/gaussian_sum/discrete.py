"""One step in discrete time, with noise that is added or that the transition takes."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, mm, safe_divide
from jaxfilter.core.xla import once
from jaxfilter.gaussian import batched
from jaxfilter.gaussian.batched import averaged, diagonals, mapped, square
from jaxfilter.gaussian.sigma import Map
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.bending import PROBES, Probes, Slopes, measure, secants
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.merge import cluster, merge
from jaxfilter.methods.gaussian_sum.moves import Propagated, Propagation, bending_of, through
from jaxfilter.methods.gaussian_sum.noise import mean_cov
from jaxfilter.methods.gaussian_sum.points import even_normals
from jaxfilter.methods.gaussian_sum.refine import Budget, typical
from jaxfilter.methods.gaussian_sum.split import crowding, split
from jaxfilter.model.dynamics import Discrete, NonAdditive
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import GaussianStep
from jaxfilter.model.structure import is_affine
from jaxfilter.records.schedule import Interval

PIECES = 32  # into which the noise of each Gaussian is split
DIRECTIONS = 3  # the most along which it is
SHOCK = 4.0  # the weight of the noise's bending: no split before or after this one resolves it
NARROWEST = 0.22  # of a piece, against its noise; 32 narrower ones would leave gaps in the tails


def _bending_under_noise(function: Map, k: int, space: Space) -> Slopes:
    """The slopes in x of a function of x and of k standard normals, which each probe draws anew."""

    def slopes(probes: Probes) -> Array:
        n, _, size = probes.points.shape
        # Other dimensions of the sequence than those that placed the probes.
        drawn = even_normals(n + k, size * PROBES)[n:].reshape(k, size, PROBES).mT
        points = jnp.concatenate([probes.points, jnp.asarray(drawn, float)])
        steps = jnp.pad(probes.steps, ((0, k), (0, 0), (0, 0), (0, 0)))
        return bending_of(function, space)(probes._replace(points=points, steps=steps))

    return slopes


def by_moments(
    dynamics: GaussianStep, origin: Array, interval: Interval, space: Space
) -> Propagation:
    """A step to N(f(x), Q(x)), by sigma points."""
    n, (_, _, t, u, _) = len(origin), interval
    cov_at = lambda x: dynamics.cov_at(x, t, u)  # noqa: E731

    def function(points: Array) -> Array:
        return over_points(lambda x: dynamics.mean_at(x, t, u), points)

    def leg(before: Gaussians, _: Array) -> Propagated:
        if not dynamics.has_state_noise:
            return through(before, origin, function, lambda *_: cov_at(origin)[:, :, None], space)
        Q, varied = mean_cov(cov_at, origin[:, None] + before.means, batched.cholesky(before.covs))
        moved = through(before, origin, function, lambda *_: Q, space)
        parts = jnp.stack([varied, diagonals(Q), diagonals(moved.gaussians.covs)])
        varied, noise, whole = lax.stop_gradient(averaged(parts, before.weights))
        varied, noise = (a / jnp.maximum(whole, 1e-36) for a in (varied, noise))
        # Noise that varies skews the step only as far as the earlier state shows in it.
        return moved._replace(residual=moved.residual + (varied * (varied + 1 - noise)).mean())

    def drawn(points: Array) -> Array:
        noise = over_points(lambda p: mm(cholesky(cov_at(p[:n])), p[n:]), points)
        return function(points[:n]) + noise

    if dynamics.has_state_noise:
        return Propagation(leg, [_bending_under_noise(drawn, n, space)])
    affine = dynamics.has_matrix or (
        isinstance(dynamics, Discrete) and is_affine(dynamics.transition, n, u)
    )
    return Propagation(leg, [] if affine else [bending_of(function, space)])


def _with_noise(gaussians: Gaussians, k: int) -> Gaussians:
    """The law of the state and of k standard normals after it."""
    n, (log_weights, means, covs) = len(gaussians.means), gaussians
    noise = jnp.diag(jnp.arange(n + k) >= n).astype(float)[:, :, None]
    covs = jnp.pad(covs, ((0, k), (0, k), (0, 0))) + noise
    return Gaussians(log_weights, jnp.pad(means, ((0, k), (0, 0))), covs)


def by_shocks(
    dynamics: NonAdditive, origin: Array, interval: Interval, budget: Budget
) -> Propagation:
    """A step to f(x, w). Each Gaussian is split along its noise, and each piece is moved."""
    n, (_, _, t, u, _), space = len(origin), interval, budget.space
    root = cholesky(dynamics.noise_at(t, u))
    k = len(root)
    centre = jnp.pad(origin, (0, k))

    def function(points: Array) -> Array:
        return over_points(lambda p: dynamics.step_at(p[:n], mm(root, p[n:]), t, u), points)

    def moved(joint: Gaussians) -> Propagated:
        return through(joint, centre, function, lambda *_: jnp.zeros(()), space)

    def leg(before: Gaussians, _: Array) -> Propagated:
        joint = _with_noise(before, k)
        if not budget.directions:
            return moved(joint)
        roots = batched.cholesky(joint.covs)
        fixed, fixed_roots = lax.stop_gradient((joint, roots))
        frame, whole = typical(fixed), lax.stop_gradient(moved(fixed).gaussians)
        white = typical(whole).white

        def slopes(probes: Probes) -> Array:
            """Along the noise alone. The step before this one has split the state."""
            changes = secants(function, probes._replace(steps=probes.steps[:, n:]), space)
            return jnp.pad(mapped(SHOCK * white, changes), ((0, 0), (n, 0), (0, 0), (0, 0)))

        crowd, directions = crowding(fixed, frame), min(k, DIRECTIONS)
        bending = measure(fixed, fixed_roots, centre, frame, [slopes], crowd.alike, directions)
        pieces, between = split(
            joint, roots, lax.stop_gradient(bending), crowd, None, PIECES, NARROWEST
        )
        after = moved(Gaussians(pieces.log_weights, pieces.means, square(pieces.roots)))
        each = lax.stop_gradient(after.gaussians)
        # The skew that is left in the pieces counts as far as they make up the whole step.
        within = safe_divide(*(averaged(diagonals(g.covs), g.weights) for g in (each, whole)))
        uneven = averaged(jnp.repeat(between, PIECES) * each.weights, each.weights)
        return after._replace(residual=after.residual * within.max().clip(max=1), uneven=uneven)

    return Propagation(leg, [_bending_under_noise(function, k, space)])


def regrouped(pieces: Gaussians, size: int, space: Space) -> Gaussians:
    """What a step gave, as `size` Gaussians again if it split them."""
    if pieces.size == size:
        return pieces
    pieces = pieces.gathered(space)
    fixed = lax.stop_gradient(pieces)
    points = once(mapped(typical(fixed).white, fixed.means))
    return merge(pieces, cluster(points, fixed.log_weights, size), size)
