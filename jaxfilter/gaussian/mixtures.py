"""The weights and the moments of a mixture of Gaussians."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxfilter.core.angles import wrap, wrapped
from jaxfilter.core.linalg import mm, safe_log, symmetrize

NEVER = -1e30  # the log weight of an impossible event; −inf would put NaN in gradients
WIDE = 1.2  # the standard deviation past which a wrapped normal is best summed as a Fourier series


def log_probabilities(probabilities: Array) -> Array:
    """Their logarithms. That of zero is `NEVER`, and has a derivative of zero."""
    return jnp.maximum(safe_log(probabilities), NEVER)


def _wrapped_normal(offset: Array, variance: Array) -> tuple[Array, Array, Array]:
    """E w, E w′ and E w² for w = wrapped(θ), θ ~ N(offset, variance) and |offset| ≤ π.

    A narrow normal crosses the cut at ±π at most once. A wide one needs four Fourier terms.
    """
    turn = 2 * np.pi
    s = jnp.sqrt(jnp.clip(variance, 1e-12, WIDE**2))
    over, under = (offset - np.pi) / s, (-offset - np.pi) / s
    edges = sum(jnp.exp(-0.5 * jnp.minimum(z**2, 120)) for z in (over, under)) / turn**0.5
    above, below = ndtr(jnp.maximum(over, -11)), ndtr(jnp.maximum(under, -11))
    above, below, edges = (jnp.where(a > 1e-20, a, 0) for a in (above, below, edges))
    narrow = (
        offset - turn * (above - below),
        1 - turn * edges / s,
        offset**2
        + variance
        + 2 * turn * ((np.pi - offset) * above + (np.pi + offset) * below - s * edges),
    )
    harmonics = [(k, 2 * (-1) ** k * jnp.exp(-0.5 * k**2 * variance)) for k in range(1, 5)]
    wide = (
        -sum(c * jnp.sin(k * offset) / k for k, c in harmonics),
        -sum(c * jnp.cos(k * offset) for k, c in harmonics),
        np.pi**2 / 3 + sum(2 * c * jnp.cos(k * offset) / k**2 for k, c in harmonics),
    )
    first, slope, second = (
        jnp.where(variance < WIDE**2, a, b) for a, b in zip(narrow, wide, strict=True)
    )
    return first, slope, second


def mixture_moments(
    weights: Array, means: Array, covs: Array | None = None, angles: tuple[int, ...] = ()
) -> tuple[Array, Array]:
    """The mean (n,) and covariance (n, n) of N Gaussians, or of points where `covs` is None.

    The shapes are (N,), summing to one, (n, N) and (n, n, N). For `angles` the mean is the
    circular one, in (−π, π], and the covariance is that of the wrapped differences from it.
    """
    rough = lax.stop_gradient(mm(means, weights))
    # A second pass removes the rounding of a long sum, which scales with the mean.
    mean = rough + mm(means - rough[:, None], weights)
    for a in angles:
        variances = jnp.zeros_like(weights) if covs is None else covs[a, a]
        resultants = weights * jnp.exp(0.5 * (lax.stop_gradient(variances.min()) - variances))
        pivot = lax.stop_gradient(means[a, jnp.argmax(resultants)])
        sine, cosine = ((resultants * f(means[a] - pivot)).sum() for f in (jnp.sin, jnp.cos))
        cosine = jnp.where(sine**2 + cosine**2 > 1e-20, cosine, 1)
        mean = mean.at[a].set(wrapped(pivot + jnp.arctan2(sine, cosine)))
    spread = wrap(means - mean[:, None], angles)
    if covs is None:
        return mean, symmetrize(mm(spread * weights[None], spread.T))
    # Each wrapped angle is regressed on the unwrapped one, and `extra` is the residual variance.
    slopes, extra = jnp.ones_like(means), jnp.zeros_like(mean)
    for a in angles:
        first, slope, second = _wrapped_normal(spread[a], covs[a, a])
        spread, slopes = spread.at[a].set(first), slopes.at[a].set(slope)
        extra = extra.at[a].set((weights * (second - first**2 - slope**2 * covs[a, a])).sum())
    within = (covs * slopes[None] * (slopes * weights[None])[:, None]).sum(2) + jnp.diag(extra)
    return mean, symmetrize(mm(spread * weights[None], spread.T) + within)
