"""Product quadrature rules, with nodes of shape (n, N), and drawing from weighted points."""

from functools import cache
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

REACH = 9.0  # deviations


def per_axis(budget: int, n: int) -> int:
    """The largest count for each of n axes that makes at most `budget` points."""
    return max(int(budget ** (1 / n) + 1e-9), 1)


def product(*axes: Array) -> Array:
    """Every combination of one value from each axis, of shape (n, N), the last axis fastest."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def midpoint_rule(size: int, n: int) -> Array:
    """The centres of size ** n equal cells of the unit cube."""
    return product(*[(jnp.arange(size, dtype=float) + 0.5) / size] * n)


def normal_rule(size: int, n: int) -> tuple[Array, Array]:
    """Nodes and log weights for N(0, I), with `size` nodes on each axis.

    Few nodes are Gauss–Hermite. Many are evenly spaced out to at most `REACH` deviations, which
    copes better with an integrand much narrower than the normal.
    """
    if size <= 12:
        nodes, weights = np.polynomial.hermite_e.hermegauss(size)
        log_weights = np.log(weights)
    else:
        nodes = np.linspace(-1, 1, size) * min(REACH, np.sqrt(np.pi * size / 2))
        log_weights = -0.5 * nodes**2
    log_weights -= np.logaddexp.reduce(log_weights)
    return (
        product(*[jnp.asarray(nodes, float)] * n),
        product(*[jnp.asarray(log_weights, float)] * n).sum(0),
    )


@cache
def even_normals(n: int, count: int) -> np.ndarray:
    """Normals (n, count) that are even over any run: a scrambled Halton sequence."""
    primes = [p for p in range(2, 20 * n) if all(p % q for q in range(2, int(p**0.5) + 1))][:n]
    rng, rows = np.random.default_rng(0), []
    for base in primes:
        index, level, unit = np.arange(count), np.zeros(count), 1.0
        while unit * count > 0.5:
            unit /= base
            index, digit = np.divmod(index, base)
            level += unit * rng.permutation(base)[digit]
        rows.append(np.vectorize(NormalDist().inv_cdf)(level + unit / 2))
    return np.array(rows)


def pick(key: Array, log_weights: Array, shape: tuple[int, ...] = ()) -> Array:
    """Indices drawn in proportion to exp(log_weights).

    By the inverse CDF, whose table all draws share, where Gumbel noise is drawn for each weight.
    """
    cdf = jnp.cumsum(jax.nn.softmax(log_weights))
    return jnp.searchsorted(cdf, cdf[-1] * (1 - jax.random.uniform(key, shape)))
