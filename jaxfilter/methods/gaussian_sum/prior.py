"""Any prior as a sum of Gaussians."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, mm, normal_log_prob
from jaxfilter.core.quadrature import midpoint_rule, per_axis
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.merge import resized
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.model.priors import Components, Density, Prior

POINTS = 2**15  # at which a Density is evaluated
UNIFORM = 16.0  # the variance past which a wrapped normal is uniform to 0.1%
AROUND = 8  # Gaussians that share a uniform turn; with more, too few copies of each are left
ROUNDS = 6  # of adaptive importance sampling, past three dimensions


def _copied(parts: Gaussians, copies: int, space: Space) -> Gaussians:
    """Equal copies of each Gaussian, which share out the turn of an angle that is uniform.

    Each slot has its own probes and pieces, so copies are split more finely than one Gaussian.
    """
    around = min(per_axis(copies, len(space.angles)), AROUND) if space.angles else 1
    copies -= copies % around ** len(space.angles)
    log_weights, means, covs = jax.tree.map(lambda a: jnp.tile(a, copies), parts)
    for place, a in enumerate(space.angles):
        uniform, others = covs[a, a] > UNIFORM, np.arange(len(means)) != a
        cell = 2 * np.pi / around if around >= 4 else 0.0
        turned = means[a] + cell * jnp.asarray(
            np.arange(len(log_weights)) // parts.size // around**place % around, float
        )
        means = means.at[a].set(jnp.where(uniform, turned, means[a]))
        alone = jnp.where((others[:, None] & others[None])[:, :, None], covs, 0)
        alone = alone.at[a, a].set((0.6 * cell) ** 2 or UNIFORM)
        covs = jnp.where(uniform[None, None], alone, covs)
    return Gaussians(jnp.maximum(log_weights - np.log(copies), NEVER), means, covs)


def _on_a_lattice(prior: Density) -> Gaussians:
    """A Gaussian in each cell of a box that is drawn in around the mass."""
    n, size = prior.dim, per_axis(POINTS, prior.dim)
    lower, upper = (
        jnp.asarray(prior.lower, float)[:, None],
        jnp.asarray(prior.upper, float)[:, None],
    )
    low, high, unit = lower, upper, midpoint_rule(size, n)
    for _ in range(2):
        points, cell = low + (high - low) * unit, (high - low) / size
        values = lax.stop_gradient(prior.unnormalised(points))
        held = (values > jnp.nanmax(values) - 18)[None]
        low = jnp.maximum(
            jnp.where(held, points, jnp.inf).min(1, keepdims=True) - 1.5 * cell, lower
        )
        high = jnp.minimum(
            jnp.where(held, points, -jnp.inf).max(1, keepdims=True) + 1.5 * cell, upper
        )
    points, cell = low + (high - low) * unit, (high - low) / size
    values = jnp.maximum(prior.unnormalised(points), NEVER)
    return _smoothed(
        Gaussians(values, points, jnp.zeros((n, n, size**n))).normalised(), 0.4 * cell[:, 0]
    )


def _smoothed(points: Gaussians, widths: Array) -> Gaussians:
    """Points as Gaussians of these deviations, drawn together so that their variances stay."""
    mean, cov = points.moments()
    shrink = jnp.sqrt(jnp.clip(1 - widths**2 / (diagonal(cov) + 1e-36), 0.25, 1))
    means = mean[:, None] + shrink[:, None] * (points.means - mean[:, None])
    return Gaussians(
        points.log_weights,
        means,
        points.covs + (cov * (1 - shrink[:, None] * shrink[None]) * jnp.eye(len(mean)))[:, :, None],
    )


def _by_importance(prior: Density) -> tuple[Gaussians, Array]:
    """Weighted fixed draws, half from the box and half from a fitted normal, and their error."""
    n, half, rng = prior.dim, POINTS // 4, np.random.default_rng(0)
    lower, upper = jnp.asarray(prior.lower, float), jnp.asarray(prior.upper, float)
    drawn = rng.random((n, half)) - 0.5, rng.normal(size=(n, half))
    even, normal = (jnp.asarray(np.concatenate([a, -a], 1), float) for a in drawn)

    def weighted(mean: Array, cov: Array) -> Gaussians:
        root = cholesky(2 * cov)
        flat = ((lower + upper) / 2)[:, None] + (upper - lower)[:, None] * even
        points = jnp.concatenate([flat, mean[:, None] + mm(root, normal)], 1)
        inside = ((points >= lower[:, None]) & (points <= upper[:, None])).all(0)
        proposal = jnp.logaddexp(
            normal_log_prob(points - mean[:, None], root), -jnp.log(upper - lower).sum()
        )
        ratios = jnp.where(inside, prior.unnormalised(points) - proposal, NEVER)
        return Gaussians(jnp.maximum(ratios, NEVER), points, jnp.zeros((n, n, 1))).normalised()

    def adapt(fit: tuple[Array, Array], _: None) -> tuple[Any, None]:
        draws = weighted(*fit)
        # Flatter weights keep a few hundred draws in play while the proposal is still poor.
        powers = 0.25 ** jnp.arange(12.0)
        tempered = jax.nn.softmax(powers[:, None] * draws.log_weights[None], 1)
        weights = tempered[jnp.argmax((tempered**2).sum(1) < 1 / 300)]
        mean = mm(draws.means, weights)
        spread = draws.means - mean[:, None]
        return lax.stop_gradient((mean, mm(spread * weights[None], spread.T))), None

    first = lax.stop_gradient(((lower + upper) / 2, jnp.diag((upper - lower) ** 2 / 12)))
    draws = weighted(*lax.scan(adapt, first, length=2 * ROUNDS)[0])
    draws = draws._replace(covs=jnp.zeros((n, n, POINTS)))
    mean, cov = draws.moments()
    means = mean[:, None] + 0.98 * (draws.means - mean[:, None])
    smoothed = Gaussians(draws.log_weights, means, draws.covs + (1 - 0.98**2) * cov[:, :, None])
    return smoothed, lax.stop_gradient((draws.weights**2).sum())


def open_prior(prior: Prior, origin: Array, budget: Budget) -> tuple[Gaussians, Array]:
    """The prior about an origin, in the budget's slots, and the squared error of its mean."""
    error = jnp.zeros(())
    if isinstance(prior, Components):
        log_weights, means, covs = prior.components()
        covs = jnp.broadcast_to(jnp.moveaxis(covs, 0, -1), (*covs.shape[1:], len(means)))
        parts = Gaussians(jnp.maximum(log_weights, NEVER), means.T, covs).normalised()
        parts = _copied(parts, max(budget.size // parts.size, 1), budget.space)
    else:
        assert isinstance(prior, Density)
        parts, error = (_on_a_lattice(prior), error) if prior.dim <= 3 else _by_importance(prior)
    parts = parts._replace(means=parts.means - origin[:, None])
    return resized(parts, budget.size, budget.space), error
