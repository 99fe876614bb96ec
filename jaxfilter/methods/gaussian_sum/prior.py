"""Any prior as a Gaussian mixture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import cholesky, diagonal, mm, normal_log_prob, safe_sqrt
from jaxfilter.core.quadrature import midpoint_rule, per_axis
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.covering import covering
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.merge import resized
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.model.priors import Components, Density, Prior
from jaxfilter.model.wide import split_wide

POINTS = 2**15  # at which a `Density` is evaluated
UNIFORM_VARIANCE = 16.0  # past which a wrapped normal is uniform to 0.1%
MAX_SECTORS = 8  # of a uniform angle, with a Gaussian each; more leave too few copies of each
ADAPTATIONS = 12  # of the importance sampler, which serves above three dimensions


def _replicated(
    log_weights: Array, means: Array, covs: Array, copies: int, space: Space
) -> Gaussians:
    """Equal copies of each component. Those of a uniform angle are spaced round the circle.

    Each slot has its own probes and children, so copies are split more finely than one Gaussian.
    """
    sectors = min(per_axis(copies, len(space.angles)), MAX_SECTORS) if space.angles else 1
    copies -= copies % sectors ** len(space.angles)
    size = len(log_weights)
    log_weights, means, covs = (jnp.tile(a, copies) for a in (log_weights, means, covs))
    width = 2 * np.pi / sectors if sectors >= 4 else 0.0
    for digit, a in enumerate(space.angles):
        uniform, others = covs[a, a] > UNIFORM_VARIANCE, np.arange(len(means)) != a
        sector = np.arange(len(log_weights)) // size // sectors**digit % sectors
        turned = means[a] + width * jnp.asarray(sector, float)
        means = means.at[a].set(jnp.where(uniform, turned, means[a]))
        independent = jnp.where((others[:, None] & others[None])[:, :, None], covs, 0)
        independent = independent.at[a, a].set((0.6 * width) ** 2 or UNIFORM_VARIANCE)
        covs = jnp.where(uniform[None, None], independent, covs)
    return Gaussians(jnp.maximum(log_weights, NEVER), means, batched.cholesky(covs)).normalised()


def _on_a_grid(prior: Density) -> Gaussians:
    """A Gaussian in each cell of a grid, whose box is first shrunk twice to where the mass is."""
    n, size = prior.dim, per_axis(POINTS, prior.dim)
    lower, upper = (jnp.asarray(a, float)[:, None] for a in (prior.lower, prior.upper))
    low, high, unit = lower, upper, midpoint_rule(size, n)
    for _ in range(2):
        points, cell = low + (high - low) * unit, (high - low) / size
        values = lax.stop_gradient(prior.unnormalised(points))
        has_mass = (values > jnp.nanmax(values) - 18)[None]
        first = jnp.where(has_mass, points, jnp.inf).min(1, keepdims=True)
        last = jnp.where(has_mass, points, -jnp.inf).max(1, keepdims=True)
        low, high = jnp.maximum(first - 1.5 * cell, lower), jnp.minimum(last + 1.5 * cell, upper)
    points, cell = low + (high - low) * unit, (high - low) / size
    values = jnp.maximum(prior.unnormalised(points), NEVER)
    masses = Gaussians(values, points, jnp.zeros((n, n, size**n))).normalised()
    return _kernel_smoothed(masses, 0.4 * cell[:, 0])


def _kernel_smoothed(points: Gaussians, widths: Array) -> Gaussians:
    """Point masses as Gaussians of these widths, shrunk towards the mean to keep the variances."""
    mean, cov = points.moments()
    shrink = jnp.sqrt(jnp.clip(1 - widths**2 / (diagonal(cov) + 1e-36), 0.25, 1))
    means = mean[:, None] + shrink[:, None] * (points.means - mean[:, None])
    kernel = jnp.diag(safe_sqrt(diagonal(cov) * (1 - shrink**2)))
    return Gaussians(points.log_weights, means, points.roots + kernel[:, :, None])


def _by_importance_sampling(prior: Density) -> tuple[Gaussians, Array]:
    """A Gaussian at each of some weighted draws, and Σ w², the squared error of their mean.

    Half of the draws are uniform in the box, and half are from a normal that is adapted to them.
    """
    n, half, rng = prior.dim, POINTS // 4, np.random.default_rng(0)
    lower, upper = jnp.asarray(prior.lower, float), jnp.asarray(prior.upper, float)
    drawn = rng.random((n, half)) - 0.5, rng.normal(size=(n, half))
    no_width = jnp.zeros((n, 1, POINTS))
    uniform, normal = (jnp.asarray(np.concatenate([a, -a], 1), float) for a in drawn)

    def weighted(mean: Array, cov: Array) -> Gaussians:
        root = cholesky(2 * cov)
        in_box = ((lower + upper) / 2)[:, None] + (upper - lower)[:, None] * uniform
        points = jnp.concatenate([in_box, mean[:, None] + mm(root, normal)], 1)
        inside = ((points >= lower[:, None]) & (points <= upper[:, None])).all(0)
        proposal = jnp.logaddexp(
            normal_log_prob(points - mean[:, None], root), -jnp.log(upper - lower).sum()
        )
        ratios = jnp.where(inside, prior.unnormalised(points) - proposal, NEVER)
        return Gaussians(jnp.maximum(ratios, NEVER), points, no_width).normalised()

    def adapt(moments: tuple[Array, Array], _: None) -> tuple[Any, None]:
        draws = weighted(*moments)
        # Tempering keeps an effective sample of a few hundred while the proposal is still poor.
        powers = 0.25 ** jnp.arange(12.0)
        tempered = jax.nn.softmax(powers[:, None] * draws.log_weights[None], 1)
        weights = tempered[jnp.argmax((tempered**2).sum(1) < 1 / 300)]
        mean = mm(draws.means, weights)
        spread = draws.means - mean[:, None]
        return lax.stop_gradient((mean, mm(spread * weights[None], spread.T))), None

    first = lax.stop_gradient(((lower + upper) / 2, jnp.diag((upper - lower) ** 2 / 12)))
    draws = weighted(*lax.scan(adapt, first, length=ADAPTATIONS)[0])
    # Shrinking the means makes up for the kernels' width, so the covariance is unchanged.
    mean, cov = draws.moments()
    means = mean[:, None] + 0.98 * (draws.means - mean[:, None])
    roots = jnp.tile(cholesky((1 - 0.98**2) * cov)[:, :, None], POINTS)
    smoothed = Gaussians(draws.log_weights, means, roots)
    return smoothed, lax.stop_gradient((draws.weights**2).sum())


def _in_chart(prior: Components, origin: Array, budget: Budget) -> Gaussians:
    """A prior over manifolds, in the chart of the origin."""
    space, (log_weights, means, covs) = prior.layout.space, prior.components()
    covs = jnp.broadcast_to(covs, (len(means), *covs.shape[1:]))
    local = space.local(means, origin[None], 1)
    own = jax.vmap(space.transported_cov, (0, None, 0, None), 2)(covs, origin, local, True)
    copies, flat = max(budget.size // len(means), 1), space.centred(origin)[:, None]
    narrow = _replicated(log_weights, local.T - flat, own, copies, budget.space)
    narrow = resized(narrow, budget.size, budget.space)
    if prior.atomic:
        return narrow
    is_wide = jax.vmap(split_wide, (0, None))(covs, space)[1].any()
    return when(
        is_wide, lambda: covering(log_weights, means, covs, space, origin, budget.size), narrow
    )


def prior_mixture(prior: Prior, origin: Array, budget: Budget) -> tuple[Gaussians, Array]:
    """The prior as `budget.size` components about an origin, and the squared error of its mean."""
    error = jnp.zeros(())
    if prior.layout.points:
        assert isinstance(prior, Components)
        return _in_chart(prior, origin, budget), error
    if isinstance(prior, Components):
        log_weights, means, covs = prior.components()
        covs = jnp.broadcast_to(jnp.moveaxis(covs, 0, -1), (*covs.shape[1:], len(means)))
        copies = max(budget.size // len(means), 1)
        mixture = _replicated(log_weights, means.T, covs, copies, budget.space)
    else:
        assert isinstance(prior, Density)
        if prior.dim <= 3:
            mixture = _on_a_grid(prior)
        else:
            mixture, error = _by_importance_sampling(prior)
    mixture = mixture._replace(means=mixture.means - origin[:, None])
    return resized(mixture, budget.size, budget.space), error
