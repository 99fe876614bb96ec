"""The update of a Gaussian by a measurement with Student's t noise.

That noise is N(0, R / λ) for λ ~ Gamma(ν / 2, ν / 2). Given λ the update is Kalman's, so the
posterior's mean, its covariance and the evidence are integrals over one number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from jaxfilter.core.linalg import (
    LOG_2PI,
    cholesky,
    inverse_lower,
    log_diagonal,
    mm,
    solve_lower,
    symmetrize,
)

NODES = 32  # of the rule in log λ
DEPTH = 10.0  # nats below its peak, to which the integrand is covered
STIRLING = 10.0  # from which two terms of Stirling's series are exact to 1e-8


def _stirling_error(a: Array) -> Array:
    """log Γ(a) less (a − ½) log a − a + ½ log 2π."""
    small, large = jnp.minimum(a, STIRLING), jnp.maximum(a, STIRLING)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - 0.5 * LOG_2PI
    return jnp.where(a < STIRLING, direct, (1 - 1 / (30 * large**2)) / (12 * large))


def log_gamma_ratio(a: Array, h: Array) -> Array:
    """log Γ(a + h) − log Γ(a) − h log a, which keeps its digits for a large a."""
    return (a + h - 0.5) * jnp.log1p(h / a) - h + _stirling_error(a + h) - _stirling_error(a)


def log_scale_density(s: Array, dof: Array) -> Array:
    """The log density of s = log λ."""
    a = dof / 2
    return 0.5 * (jnp.log(a) - LOG_2PI) - _stirling_error(a) - a * (jnp.expm1(s) - s)


def scale_range(shape: Array) -> tuple[Array, Array]:
    """How far the log of a gamma variable of this shape reaches below and above its mode."""
    level = DEPTH / shape
    return level + jnp.sqrt(level), jnp.log1p(level + jnp.sqrt(2 * level))


class Equivalent(NamedTuple):
    """The Gaussian update that has the moments of one with t noise.

    Attributes:
        noise: The R (m, m) with which a Kalman update gives the mean, and the mean over λ of the
            covariance.
        spread: Columns (m, NODES), which as residuals of that update give corrections whose outer
            products sum to the covariance over λ of the mean.
        log_likelihood: Of the measurement.
        nis: The normalised innovation squared under that R, which an outlier leaves small.
    """

    noise: Array
    spread: Array
    log_likelihood: Array
    nis: Array


def equivalent(signal: Array, noise: Array, residual: Array, seen: Array, dof: Array) -> Equivalent:
    """For a residual (m,) whose covariance given λ is `signal` + `noise` / λ, each (m, m)."""
    both, m = seen[:, None] & seen[None], seen.sum().astype(float)
    root = cholesky(jnp.where(both, noise, jnp.eye(len(seen))))
    white = inverse_lower(root)
    signal, e = mm(white, jnp.where(both, signal, 0), white.T), mm(white, residual)

    def given(s: Array, signal: Array, e: Array, dof: Array) -> tuple[Array, Array]:
        """The log of the integrand, and the whitening of the residual over √λ."""
        factor = cholesky(jnp.exp(s) * signal + jnp.eye(len(e)))
        square = jnp.exp(s) * (solve_lower(factor, e) ** 2).sum()
        log_density = 0.5 * (m * (s - LOG_2PI) - square) - log_diagonal(factor)
        return log_density + log_scale_density(s, dof), inverse_lower(factor)

    # Every mode lies between the λ of an outlier and that of a residual of zero. A first pass
    # over that range finds the part of it that has the mass.
    each, fixed = jax.vmap(given, (0, None, None, None)), lax.stop_gradient((signal, e, dof))
    below, above = scale_range(fixed[2] / 2)
    low = -jnp.log1p(jnp.minimum((fixed[1] ** 2).sum() / fixed[2], 1e30)) - below
    high, fractions = jnp.log1p(m / fixed[2]) + above, np.linspace(0, 1, NODES, dtype=e.dtype)
    nodes, step = low + (high - low) * fractions, (high - low) / (NODES - 1)
    logs = each(nodes, *fixed)[0]
    held = logs >= logs.max() - DEPTH
    low, high = jnp.where(held, nodes, high).min() - step, jnp.where(held, nodes, low).max() + step
    nodes = low + (high - low) * fractions
    logs, whiteners = each(nodes, signal, e, dof)
    weights, scales = jax.nn.softmax(logs), jnp.exp(nodes)

    # With S the covariance given λ, the equivalent one is E[S⁻¹]⁻¹. That less the signal's is
    # E[S⁻¹]⁻¹ E[S⁻¹ / λ], which has no cancellation.
    inverses = jax.vmap(lambda w: mm(w.T, w))(whiteners)  # each S⁻¹ / λ
    half = inverse_lower(cholesky(((weights * scales)[:, None, None] * inverses).sum(0)))
    S = mm(half.T, half)
    R = symmetrize(mm(S, (weights[:, None, None] * inverses).sum(0)))
    pulls = scales[None] * (inverses * e[None, None]).sum(2).T
    pull = mm(pulls, weights)
    spread = mm(root, S, pulls - pull[:, None]) * jnp.exp(0.5 * jax.nn.log_softmax(logs))[None]
    log_likelihood = logsumexp(logs) + jnp.log((high - low) / (NODES - 1)) - log_diagonal(root)
    return Equivalent(mm(root, R, root.T), spread, jnp.where(m > 0, log_likelihood, 0), mm(e, pull))
