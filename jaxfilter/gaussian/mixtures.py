"""The weights and the moments of a mixture of Gaussians."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxfilter.core.angles import wrap, wrapped
from jaxfilter.core.linalg import mm, symmetrize

NEVER = -1e30  # the log weight of what cannot happen; −inf would put NaN in gradients
WIDE = 1.2  # the deviation past which a wrapped normal is best summed by its harmonics


def _wrapped_normal(offset: Array, variance: Array) -> tuple[Array, Array, Array]:
    """E w, E w′ and E w² for w = wrapped(θ), θ ~ N(offset, variance) and |offset| ≤ π."""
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
    fades = [(k, 2 * (-1) ** k * jnp.exp(-0.5 * k**2 * variance)) for k in range(1, 5)]
    wide = (
        -sum(fade * jnp.sin(k * offset) / k for k, fade in fades),
        -sum(fade * jnp.cos(k * offset) for k, fade in fades),
        np.pi**2 / 3 + sum(2 * fade * jnp.cos(k * offset) / k**2 for k, fade in fades),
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
    slopes, extra = jnp.ones_like(means), jnp.zeros_like(mean)
    for a in angles:
        variances = jnp.zeros_like(weights) if covs is None else covs[a, a]
        pulls = weights * jnp.exp(0.5 * (lax.stop_gradient(variances.min()) - variances))
        near = lax.stop_gradient(means[a, jnp.argmax(pulls)])
        sine, cosine = ((pulls * f(means[a] - near)).sum() for f in (jnp.sin, jnp.cos))
        cosine = jnp.where(sine**2 + cosine**2 > 1e-20, cosine, 1)
        mean = mean.at[a].set(wrapped(near + jnp.arctan2(sine, cosine)))
    spread = wrap(means - mean[:, None], angles)
    for a in angles if covs is not None else ():
        assert covs is not None
        first, slope, second = _wrapped_normal(spread[a], covs[a, a])
        spread, slopes = spread.at[a].set(first), slopes.at[a].set(slope)
        extra = extra.at[a].set((weights * (second - first**2 - slope**2 * covs[a, a])).sum())
    cov = mm(spread * weights[None], spread.T)
    if covs is not None:
        cov += (covs * slopes[None] * (slopes * weights[None])[:, None]).sum(2) + jnp.diag(extra)
    return mean, symmetrize(cov)
