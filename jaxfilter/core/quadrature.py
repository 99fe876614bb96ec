"""Product quadrature rules, with nodes of shape (n, N), and drawing from weighted points."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def per_axis(budget: int, n: int) -> int:
    """The largest count for each of n axes that makes at most `budget` points."""
    return max(int(budget ** (1 / n) + 1e-9), 1)


def product(*axes: Array) -> Array:
    """Every combination of one value from each axis, of shape (n, N), the last axis fastest."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def midpoint_rule(size: int, n: int) -> Array:
    """The centres of size ** n equal cells of the unit cube."""
    return product(*[(jnp.arange(size, dtype=float) + 0.5) / size] * n)


def normal_rule(size: int, n: int, reach: float = 9.0) -> tuple[Array, Array]:
    """Nodes and log weights for N(0, I), with `size` nodes on each axis.

    Few nodes are Gauss–Hermite. Many are evenly spaced out to at most `reach` deviations, which
    copes better with an integrand much narrower than the normal.
    """
    if size <= 12:
        nodes, weights = np.polynomial.hermite_e.hermegauss(size)
        log_weights = np.log(weights)
    else:
        nodes = np.linspace(-1, 1, size) * min(reach, np.sqrt(np.pi * size / 2))
        log_weights = -0.5 * nodes**2
    log_weights -= np.logaddexp.reduce(log_weights)
    return (
        product(*[jnp.asarray(nodes, float)] * n),
        product(*[jnp.asarray(log_weights, float)] * n).sum(0),
    )


def pick(key: Array, log_weights: Array, shape: tuple[int, ...] = ()) -> Array:
    """Indices drawn in proportion to exp(log_weights).

    By the inverse CDF, whose table all draws share, where Gumbel noise is drawn for each weight.
    """
    cdf = jnp.cumsum(jax.nn.softmax(log_weights))
    return jnp.searchsorted(cdf, cdf[-1] * (1 - jax.random.uniform(key, shape)))
