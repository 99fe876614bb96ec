"""A Gaussian prior on a manifold, which becomes uniform as it grows wide.

exp(δ) for a wide Gaussian δ is not uniform over rotations: its angle is, which favours small
turns. A long random walk is uniform. So up to a deviation of one radian the point is
`mean.plus(δ)`, and along any wider direction most of the variance is spent on a walk first.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, mm
from jaxfilter.gaussian.space import Space

WALK = 8  # steps, each of which leaves at most a third of the mean rotation matrix of a wide prior


def split_wide(cov: Array, space: Space) -> tuple[Array, Array]:
    """The covariance of the last step, and a root (n, n) of that of the walk before it.

    A principal deviation s above one becomes 1 / s in the last step, so that a wide heading leaves
    a narrow tilt as it is.
    """
    shrink, root = jnp.eye(len(cov)), jnp.zeros_like(cov)
    for start, kind in space.points:
        at = slice(start, start + kind.dim)
        variances, axes = jnp.linalg.eigh(lax.stop_gradient(cov[at, at]))
        variances = jnp.maximum(variances, 1)
        shrink = shrink.at[at, at].add(mm(axes * (1 / variances - 1)[None], axes.T))
        root = root.at[at, at].set(axes * jnp.sqrt(variances - 1 / variances)[None])
    return mm(shrink, cov, shrink), root


def walked(x: Array, root: Array, normals: Array, space: Space) -> Array:
    """The point x (n,) after a walk whose covariance has this root, for normals (WALK, n)."""
    steps = mm(normals, root.T) / WALK**0.5
    return lax.scan(lambda x, step: (space.plus(x, step), None), x, steps)[0]


def draw_around(key: Array, mean: Array, covs: Array, which: Array | int, space: Space) -> Array:
    """A draw (n,) with one of the covariances (K, n, n), which a batch of draws factors once."""
    last, roots = jax.vmap(split_wide, (0, None))(covs, space)
    normals = jax.random.normal(key, (WALK + 1, len(mean)))
    start = walked(mean, roots[which], normals[1:], space)
    return space.plus(start, mm(jax.vmap(cholesky)(last)[which], normals[0]))
