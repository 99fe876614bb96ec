"""The ancestors of particles: resampling, and backward sampling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

PROPOSALS = 4  # Metropolis steps for each path and each interval


def ancestors(key: Array, weights: Array) -> Array:
    """Systematic resampling in O(N), for weights that sum to one.

    The running sum is in integers. In float32 its rounding is a sixteenth of a particle's share at
    a million particles, which would give offspring to points with no weight.
    """
    size = len(weights)
    running = jnp.cumsum(jnp.round(weights * 2.0**30).astype(jnp.int32), dtype=jnp.int32)
    shares = running.astype(float) / running[-1].astype(float)
    ends = jnp.floor(shares * size + jax.random.uniform(key))
    ends = jnp.where(running == running[-1], size, ends.astype(jnp.int32))
    marks = jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    return jnp.cumsum(marks, dtype=jnp.int32)


def draw_indices(key: Array, weights: Array, count: int) -> Array:
    """`count` indices, each drawn in proportion to the weights, in O(N + count)."""
    pool, which = jax.random.split(key)
    return ancestors(pool, weights)[jax.random.randint(which, (count,), 0, len(weights), jnp.int32)]


def backward_step(
    key: Array, weights: Array, parents: Array, log_density: Callable[[Array], Array]
) -> Array:
    """For each of M paths, an index j drawn in proportion to weights[j] · exp(log_density(j)).

    A path's parent is already such a draw, and Metropolis steps that propose from the weights
    leave its law unchanged while they separate paths. So any number of steps is valid, and the
    cost is O(N + M) where weighing every pair would take O(N M).
    """

    def metropolis(current: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        which, accept = jax.random.split(key)
        proposed = draw_indices(which, weights, len(parents))
        score = log_density(proposed)
        accepted = score > current[1] - jax.random.exponential(accept, parents.shape)
        return (
            jnp.where(accepted, proposed, current[0]),
            jnp.where(accepted, score, current[1]),
        ), None

    keys = jax.random.split(key, PROPOSALS)
    return lax.scan(metropolis, (parents, log_density(parents)), keys)[0][0]


def shares_of(indices: Array, size: int) -> Array:
    """The share of the paths that pass through each of `size` particles."""
    return jnp.zeros(size, jnp.int32).at[indices].add(1).astype(float) / len(indices)


def coalescence(shares: Array, count: int) -> Array:
    """The chance that two of `count` paths meet in a particle: one over their effective number."""
    return (count * (shares**2).sum() - 1) / max(count - 1, 1)
