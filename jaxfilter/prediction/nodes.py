"""Quadrature nodes for averaging a nonlinear sensor over a distribution of the state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import cholesky, mm, safe_divide, safe_sqrt, solve_lower
from jaxfilter.core.quadrature import even_normals, normal_rule, per_axis
from jaxfilter.posteriors.gaussians import WeightedGaussians

NODES = 2**14  # that all Gaussians share equally, for moments
FEWEST_NODES = 32  # of a product rule
NODES_PER_STATE = 16  # the fewest of an importance rule, as whitening fewer thins their tails
MOST_ALONG = 1024  # nodes along one axis of a product rule
STRETCH = 2.5  # the largest deviation of an importance density along its direction
RULES = 32  # runs of the Halton sequence that the Gaussians take in turn, so their errors cancel
SLICES = 4096  # that all Gaussians share by their weights, for a distribution function
FEWEST = 16  # slices of any Gaussian: with these, their width is still under half of its own
REACH = 9.0  # deviations
OVERLAP = 0.6  # a slice's deviation over their spacing, which leaves a ripple of 0.2%

Difference = Callable[[Array, Array], Array]  # h at points (n, N) less h at others, (m, N)


def _unit(vectors: Array) -> Array:
    """Vectors (n, k, C) scaled to length one. The first axis stands in for a vector of zeros."""
    vectors = jnp.nan_to_num(lax.stop_gradient(vectors), posinf=0, neginf=0)
    vectors = safe_divide(vectors, jnp.abs(vectors).max(0, keepdims=True))
    vectors = jnp.where(vectors.any(0)[None], vectors, jnp.eye(len(vectors), 1)[:, :, None])
    return vectors / safe_sqrt((vectors**2).sum(0))[None]


def gradient_directions(gaussians: WeightedGaussians, difference: Difference) -> Array:
    """Where each of m channels rises in each of C Gaussians, in whitened coordinates, (n, m, C)."""
    _, means, roots = lax.stop_gradient(gaussians)
    return _unit(jax.vmap(lambda step: difference(means + step, means - step), 1)(roots))


def _importance_rule(normals: Array, directions: Array, sizes: np.ndarray) -> tuple[Array, Array]:
    """Nodes (n, 2K) and log weights for N(0, I), exact up to the third moments.

    Of K normals, `sizes[j]` are stretched along the unit vector `directions[:, j]`. They are
    weighted as draws from the mixture of those densities, then whitened and mirrored. `normals`
    has n + 1 rows, of which the first and most even is the place along the direction.
    """
    # Few nodes are stretched less, or they would leave the middle empty.
    stretches = jnp.asarray(np.clip(np.log(sizes) / 2, 1, STRETCH), float)
    along, across = jnp.repeat(directions, sizes, 1), normals[1:]
    place = jnp.repeat(stretches, sizes) * normals[0]
    nodes = across + along * (place - (along * across).sum(0))[None]
    log_ratios = 0.5 * (1 - stretches[:, None] ** -2) * mm(directions.T, nodes) ** 2
    shares = jnp.asarray(sizes, float) / stretches
    log_weights = jax.nn.log_softmax(-logsumexp(log_ratios, 0, shares[:, None]))
    nodes = solve_lower(cholesky(mm(nodes * jnp.exp(log_weights)[None], nodes.T)), nodes)
    return jnp.concatenate([nodes, -nodes], 1), jnp.tile(log_weights - jnp.log(2.0), 2)


def _importance_rules(
    gaussians: WeightedGaussians, slopes: Array, budget: int
) -> tuple[Array, Array]:
    """Nodes (C, n, K) and log weights (C, K) that reach into each Gaussian's tails.

    The variance of exp(x) or x⁴ comes from four deviations out, where equally weighted nodes have
    none. So half reach out along the channels' gradients, and half along the state's components.
    """
    (n, m, count), axes = slopes.shape, _unit(gaussians.roots.swapaxes(0, 1))
    pairs = max(budget, NODES_PER_STATE * n) // 2
    sizes = np.concatenate([np.bincount(np.arange(pairs // 2) % k) for k in (m, n)])
    directions = jnp.concatenate([slopes[:, : len(sizes) - n], axes], 1)
    runs = min(count, RULES)
    normals = jnp.asarray(even_normals(n + 1, runs * sizes.sum()), float).reshape(n + 1, runs, -1)
    each = jax.vmap(_importance_rule, (1, 2, None))
    return each(normals[:, np.arange(count) % runs], directions, sizes)


def for_moments(
    gaussians: WeightedGaussians, difference: Difference, most: int
) -> tuple[Array, Array]:
    """Points (n, N) and weights (N,), with at most so many for each of many Gaussians.

    All channels share them. With a rule for each, a covariance that is nearly singular would not
    contain the innovations. Past two states a product rule has too few values along each axis.
    """
    n, count = gaussians.means.shape
    if n <= 2:
        budget = int(np.clip(NODES // count, FEWEST_NODES, most))
        nodes, log_rule = normal_rule(min(per_axis(budget, n), MOST_ALONG), n)
        offsets, log_rule = jnp.einsum("ijc,jk->ick", gaussians.roots, nodes), log_rule[None]
    else:
        # This rule converges more slowly, and few Gaussians can't cancel one another's errors.
        budget = min(4 * NODES // count, max(most, 4 * most // count))
        nodes, log_rule = _importance_rules(
            gaussians, gradient_directions(gaussians, difference), budget
        )
        offsets = jnp.einsum("ijc,cjk->ick", gaussians.roots, nodes)
    points = gaussians.means[:, :, None] + offsets
    return points.reshape(n, -1), jnp.exp(gaussians.log_weights[:, None] + log_rule).ravel()


def sliced(gaussians: WeightedGaussians, directions: Array, channels: int) -> WeightedGaussians:
    """Each Gaussian cut into thin slices across the direction in which one channel rises.

    Along that direction the slices lie evenly and overlap, so that a linear channel keeps its law
    far into the tails, however little noise it has. In the other directions they are points.

    Args:
        gaussians: C Gaussians with square roots.
        directions: The channel's `gradient_directions`, of shape (n, C).
        channels: How many will be sliced for, which share the work.
    """
    n, count = gaussians.means.shape
    shared = SLICES // max(channels // 2, 1)
    shares = jnp.cumsum(jnp.exp(0.5 * lax.stop_gradient(gaussians.log_weights)))
    ends = jnp.round(shared * shares / shares[-1]) + FEWEST * jnp.arange(1, count + 1, dtype=float)
    index = jnp.arange(shared + FEWEST * count, dtype=float)
    parent = jnp.searchsorted(ends, index, side="right")
    size = jnp.diff(ends, prepend=0.0)[parent]
    # Few slices span less, so that their spacing and their tails are equally good.
    spacing = jnp.minimum(2 * REACH / size, jnp.sqrt(2 * np.pi / size))
    place = spacing * (index - ends[parent] + (size + 1) / 2)
    width = OVERLAP * spacing
    along, across = directions[:, parent], jnp.asarray(even_normals(n, len(index)), float)
    white = across + along * (place * jnp.sqrt(1 - width**2) - (along * across).sum(0))[None]
    roots = gaussians.roots[:, :, parent]
    return WeightedGaussians(
        jax.nn.log_softmax(gaussians.log_weights[parent] + jnp.log(spacing) - 0.5 * place**2),
        gaussians.means[:, parent] + (roots * white[None]).sum(1),
        (roots * (width[None] * along)[None]).sum(1, keepdims=True),
    )
