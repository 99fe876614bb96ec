"""Lattices, and sums over the masses on them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, mm, safe_divide, safe_sqrt
from jaxfilter.core.pytree import Pytree
from jaxfilter.core.quadrature import product

Shape = tuple[int, ...]


def axis(size: int) -> Array:
    """The coordinates along one axis."""
    return jnp.arange(size, dtype=float) - (size - 1) / 2


def nodes(shape: Shape) -> Array:
    """The coordinates of every node, of shape (n, N)."""
    return product(*map(axis, shape))


def half_widths(shape: Shape) -> np.ndarray:
    """The coordinates of the last node."""
    return (np.array(shape) - 1) / 2


def along(values: Array, a: int, n: int) -> Array:
    """A vector shaped to broadcast along axis `a` of n."""
    return values.reshape((1,) * a + (-1,) + (1,) * (n - a - 1))


def other_axes(n: int, *kept: int) -> tuple[int, ...]:
    """The axes of n that are not kept."""
    return tuple(a for a in range(n) if a not in kept)


def contract(values: Array, matrix: Array, a: int) -> Array:
    """Multiply axis `a` by a matrix of shape (old size, new size)."""
    product = jnp.tensordot(values, matrix, (a, 0), precision=lax.Precision.HIGHEST)
    return jnp.moveaxis(product, -1, a)


class Lattice(Pytree):
    """The points origin + basis · u, for the coordinates u of a box of nodes."""

    _static = ("shape",)

    def __init__(self, origin: Array, basis: Array, shape: Shape) -> None:
        self.origin = origin
        self.basis = basis
        self.shape = shape

    @property
    def size(self) -> int:
        """The number N of nodes."""
        return math.prod(self.shape)

    def at(self, coordinates: Array) -> Array:
        """The points at coordinates of shape (n, M)."""
        return self.origin[:, None] + mm(self.basis, coordinates)

    def points(self) -> Array:
        """Every node, of shape (n, N)."""
        return self.at(nodes(self.shape))

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """A mean and covariance, from lattice coordinates to the state's."""
        cov = mm(self.basis, cov, self.basis.T)
        return self.origin + mm(self.basis, mean), 0.5 * (cov + cov.T)


class Summary(NamedTuple):
    """The mean and covariance of masses in lattice coordinates, and each axis's marginal."""

    mean: Array
    cov: Array
    marginals: list[Array]

    def edge(self) -> Array:
        """About how far the mean would move, in deviations, if the lattice went on past its ends."""
        ends = jnp.stack([jnp.abs(m[0]) + jnp.abs(m[-1]) for m in self.marginals])
        return (ends * jnp.maximum(safe_sqrt(diagonal(self.cov)), 1)).max()


def summarise(masses: Array) -> Summary:
    """Moments of masses that sum to one. They are centred first, which float32 needs."""
    n = masses.ndim
    pairs = {(a, b): masses.sum(other_axes(n, a, b)) for a in range(n) for b in range(a)}
    marginals = (
        [masses] if n == 1 else [pairs[1, 0].sum(1)] + [pairs[a, 0].sum(0) for a in range(1, n)]
    )
    means = [(m * axis(len(m))).sum() for m in marginals]
    spread = [axis(size) - mean for size, mean in zip(masses.shape, means, strict=True)]

    def entry(a: int, b: int) -> Array:
        if a == b:
            return (marginals[a] * spread[a] ** 2).sum()
        return ((pairs[a, b] * spread[a][None, :]).sum(1) * spread[b]).sum()

    cov = jnp.array([[entry(max(a, b), min(a, b)) for b in range(n)] for a in range(n)])
    return Summary(jnp.stack(means), cov, marginals)


def _correlation(masses: Array, lag: int) -> Array:
    """The least of Σ pᵢpᵢ₊ₗ / Σ pᵢ² over the axes: exp(−l² / 4σ²) for a Gaussian."""
    sums = [
        (
            lax.slice_in_dim(masses, lag, None, axis=a) * lax.slice_in_dim(masses, 0, -lag, axis=a)
        ).sum()
        for a in range(masses.ndim)
    ]
    return safe_divide(jnp.stack(sums).min(), (masses**2).sum())


def is_rough(masses: Array) -> Array:
    """Whether masses have detail too fine for their lattice.

    The limit is a deviation of 0.65 cells, where a sum is off by 5e-4. It must exceed the ½ of a
    spike that falls midway between two nodes. In a plane, errors along a ridge or over many modes
    average out, so 0.53 cells is allowed, and second neighbours tell that from the spike.
    """
    masses = lax.stop_gradient(masses)
    if masses.ndim == 2:
        return (_correlation(masses, 1) < 0.33) | (_correlation(masses, 2) < 0.03)
    return _correlation(masses, 1) < 0.55


def narrower_than(cov: Array, variance: float) -> Array:
    """Whether a covariance is below this variance in some direction."""
    return (diagonal(cholesky(lax.stop_gradient(cov) - variance * jnp.eye(len(cov)))) == 0).any()


def main_effects(values: Array) -> tuple[list[Array], Array]:
    """Split values on a lattice into a term for each axis, and a rest that has mean zero."""
    n = values.ndim
    terms = [values.mean(other_axes(n, a)) - values.mean() * (n - 1) / n for a in range(n)]
    return terms, values - sum(along(term, a, n) for a, term in enumerate(terms))


def deposit(coordinates: Array, weights: Array, shape: Shape) -> Array:
    """Share each weighted point among the nodes around it, keeping its mean. Shape (N,)."""
    limit = jnp.asarray(shape, float)[:, None] - 1
    position = jnp.clip(coordinates + limit / 2, 0, limit)
    below = jnp.minimum(jnp.floor(position), limit - 1)
    masses = jnp.zeros(shape)
    for corner in np.ndindex((2,) * len(shape)):
        node = below + np.array(corner, np.float32)[:, None]
        share = (1 - jnp.abs(position - node)).prod(0)
        masses = masses.at[tuple(node.astype(int))].add(weights * share)
    return masses.reshape(-1)
