"""A covariance stored as a low-rank factor, where the full matrix would not fit in memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal


class LowRank(NamedTuple):
    """root @ rootᵀ, for a root of shape (..., n, k). It may be the `cov` of an `Estimate`."""

    root: Array


def dense(cov: Array | LowRank) -> Array:
    """The matrices (..., n, n)."""
    if not isinstance(cov, LowRank):
        return cov
    return jnp.matmul(cov.root, jnp.swapaxes(cov.root, -1, -2), precision=lax.Precision.HIGHEST)


def variances(cov: Array | LowRank) -> Array:
    """The diagonals (..., n)."""
    return (cov.root**2).sum(-1) if isinstance(cov, LowRank) else diagonal(cov)
