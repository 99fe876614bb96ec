"""Noise that separates the copies which resampling makes, and keeps the cloud's moments."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, mm, safe_divide, safe_sqrt
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.particles.cloud import Cloud, moments
from jaxfilter.methods.particles.scores import CloudContext, draw_gaussians

# Weighting lowers a variance by 1 / ESS on average, and its logarithm by 2 / ESS.
BIAS = 1.5


def jittered(
    key: Array, copies: Array, cloud: Cloud, width: Array, space: Space
) -> tuple[Array, Array]:
    """New points (n, N) and their scores, from the `copies` that were resampled from a cloud.

    Each shrinks towards the mean by √(1 − width²), and gets noise of width² times the covariance,
    as in Liu and West (2001).
    """
    mean, cov = moments(cloud.points, jnp.exp(cloud.log_weights), space)
    if space.points:  # around the mean, where they are vectors
        local = space.local(jnp.stack([copies, cloud.points]), mean[None, :, None], 1)
        points, scores = jittered(key, local[0], cloud._replace(points=local[1]), width, space.flat)
        return space.placed(points, mean[:, None]), scores
    shrunk = copies - (1 - jnp.sqrt(1 - width**2)) * space.minus(copies, mean[:, None])
    context = CloudContext(jnp.ones(copies.shape[1]), cloud.informed, space)
    points, scores = draw_gaussians(key, shrunk, width * cholesky(cov), context)
    # A constant state would accumulate the error of these draws, so the moments are restored.
    found_mean, found_cov = moments(points, context.weights, space)
    wanted = diagonal(cov) * (1 + BIAS / cloud.effective)
    stretch = safe_sqrt(safe_divide(wanted, diagonal(found_cov))) - 1
    correction = stretch[:, None] * space.minus(points, found_mean[:, None])
    return points + lax.stop_gradient(correction + space.minus(mean, found_mean)[:, None]), scores


def accumulated_errors(source: Cloud, points: Array, weights: Array, space: Space) -> Array:
    """The Monte Carlo errors (n,) of the mean, by a recursion, as jitter erases the scatter.

    A component keeps its error as far as it is correlated with its last value, and as far as the
    measurement leaves its variance. The spread that the weights have gained adds to it.
    """
    source, points, weights = lax.stop_gradient((source, points, weights))
    old = jnp.exp(source.log_weights)

    def centred(x: Array, weights: Array) -> Array:
        return space.minus(x, space.mean(weights, x)[:, None])

    before, moved, after = (
        centred(source.points, old),
        centred(points, old),
        centred(points, weights),
    )
    shared, predicted = mm(before * moved, old), mm(moved**2, old)
    memory = safe_divide(shared, mm(before**2, old)) * safe_divide(shared, predicted)
    kept = source.errors**2 * memory * safe_divide(mm(after**2, weights), predicted)
    fresh = jnp.maximum(mm(weights, weights) - mm(old, old), 0)
    return jnp.where(source.errors > 0, jnp.sqrt(jnp.nan_to_num(kept) + fresh), 0)
