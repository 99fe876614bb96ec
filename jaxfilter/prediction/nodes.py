"""Where to evaluate a sensor that bends, so as to average it over a distribution of the state."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import safe_divide, safe_sqrt
from jaxfilter.core.quadrature import normal_rule, per_axis
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.gaussians import WeightedGaussians
from jaxfilter.posteriors.mixture import RULE_POINTS

FEWEST_NODES = 32  # of a Gaussian, for moments
MOST_ALONG = 1024  # nodes along one axis
SLICES = 4096  # that all Gaussians share by their weights, for a distribution function
FEWEST = 16  # slices of any Gaussian: with these, their width is still under half of its own
REACH = 9.0  # deviations
OVERLAP = 0.6  # a slice's deviation over their spacing, which leaves a ripple of 0.2%


@cache
def _even_normals(n: int, count: int) -> np.ndarray:
    """Normal points (n, count) of which any run is evenly spread: a Kronecker sequence."""
    candidates = (k for k in itertools.count(2) if all(k % d for d in range(2, math.isqrt(k) + 1)))
    primes = list(itertools.islice(candidates, n))
    uniform = np.outer(np.sqrt(primes), np.arange(1, count + 1)) % 1
    return np.vectorize(NormalDist().inv_cdf)(uniform)


def _rule(budget: int, n: int) -> tuple[Array, Array]:
    """Nodes (n, N) and log weights for N(0, I), exact up to the third moments.

    Past two states a product rule has too few distinct values along the axes that a sensor reads.
    """
    if n <= 2:
        return normal_rule(min(per_axis(budget, n), MOST_ALONG), n)
    left, _, right = np.linalg.svd(_even_normals(n, max(budget // 2, n)), full_matrices=False)
    half = jnp.asarray(left @ right * np.sqrt(right.shape[1]), float)
    return jnp.concatenate([half, -half], 1), jnp.full(
        2 * half.shape[1], -math.log(2 * half.shape[1])
    )


def for_moments(posterior: Posterior, most: int) -> tuple[Array, Array]:
    """Points (n, N) and weights (N,), with at most so many for each Gaussian."""
    if not posterior._wide:
        points, weights = posterior._rule()
        return points.T, weights
    blobs = posterior._gaussians()
    n, count = blobs.means.shape
    nodes, log_rule = _rule(int(np.clip(RULE_POINTS // count, FEWEST_NODES, most)), n)
    points = blobs.means[:, :, None] + jnp.einsum("ijc,jk->ick", blobs.roots, nodes)
    return points.reshape(n, -1), jnp.exp(blobs.log_weights[:, None] + log_rule[None]).ravel()


def sliced(
    blobs: WeightedGaussians, rise: Callable[[Array, Array], Array], channels: int
) -> WeightedGaussians:
    """Each Gaussian cut into thin slices across the direction in which one channel rises.

    Along that direction the slices lie evenly and overlap, so that a linear channel keeps its law
    far into the tails, however little noise it has. In the other directions they are points.

    Args:
        blobs: Gaussians with square roots.
        rise: The channel at the first points (n, N), less the channel at the second.
        channels: How many will be sliced for, which share the work.
    """
    fixed = lax.stop_gradient(blobs)
    n, count = blobs.means.shape
    slopes = jax.vmap(lambda step: rise(fixed.means + step, fixed.means - step), 1)(fixed.roots)
    slopes = jnp.nan_to_num(lax.stop_gradient(slopes), posinf=0, neginf=0)
    slopes = safe_divide(slopes, jnp.abs(slopes).max(0, keepdims=True))
    slopes = jnp.where(slopes.any(0)[None], slopes, jnp.eye(n, 1))
    directions = slopes / safe_sqrt((slopes**2).sum(0))[None]

    shared = SLICES // max(channels // 2, 1)
    shares = jnp.cumsum(jnp.exp(0.5 * fixed.log_weights))
    ends = jnp.round(shared * shares / shares[-1]) + FEWEST * jnp.arange(1, count + 1, dtype=float)
    index = jnp.arange(shared + FEWEST * count, dtype=float)
    parent = jnp.searchsorted(ends, index, side="right")
    size = jnp.diff(ends, prepend=0.0)[parent]
    # Few slices span less, so that their spacing and their tails are equally good.
    spacing = jnp.minimum(2 * REACH / size, jnp.sqrt(2 * np.pi / size))
    place = spacing * (index - ends[parent] + (size + 1) / 2)
    width = OVERLAP * spacing
    along, across = directions[:, parent], jnp.asarray(_even_normals(n, len(index)), float)
    white = across + along * (place * jnp.sqrt(1 - width**2) - (along * across).sum(0))[None]
    roots = blobs.roots[:, :, parent]
    return WeightedGaussians(
        jax.nn.log_softmax(blobs.log_weights[parent] + jnp.log(spacing) - 0.5 * place**2),
        blobs.means[:, parent] + (roots * white[None]).sum(1),
        (roots * (width[None] * along)[None]).sum(1, keepdims=True),
    )
