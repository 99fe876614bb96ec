"""Lattices, and sums over the masses on them."""

import math
from functools import reduce
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import is_angle
from jaxfilter.core.indexing import sum_by_index
from jaxfilter.core.linalg import by_rows, cholesky, diagonal, mm, safe_sqrt
from jaxfilter.core.pytree import Pytree
from jaxfilter.core.quadrature import product
from jaxfilter.gaussian.space import Space

Shape = tuple[int, ...]


def axis(size: int) -> Array:
    """The coordinates along one axis."""
    return jnp.arange(size, dtype=float) - (size - 1) / 2


def nodes(shape: Shape) -> Array:
    """The coordinates of every node, of shape (n, N)."""
    if len(shape) == 1 or math.prod(shape) > 2**21:
        return product(*map(axis, shape))
    # In floating point from one flat index, which vectorises, where a reshaped mesh does not.
    index = jnp.arange(math.prod(shape), dtype=float) + 0.5
    counts = [jnp.floor(index / math.prod(shape[a:])) for a in range(len(shape) + 1)]
    return jnp.stack([counts[a + 1] - s * counts[a] - (s - 1) / 2 for a, s in enumerate(shape)])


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

    _static: ClassVar[tuple[str, ...]] = ("shape",)
    angles: tuple[int, ...] = ()  # the periodic axes of a `Torus`

    def __init__(self, origin: Array, basis: Array, shape: Shape) -> None:
        self.origin = origin
        self.basis = basis
        self.shape = shape

    @property
    def size(self) -> int:
        """The number N of nodes."""
        return math.prod(self.shape)

    @property
    def space(self) -> Space:
        """The space in which the periodic axes are angles."""
        return Space(self.angles)

    def at(self, coordinates: Array) -> Array:
        """The points at coordinates of shape (n, M)."""
        return self.space.canonical(by_rows(self.basis, coordinates, self.origin))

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

    def truncation_bias(self, angles: tuple[int, ...] = ()) -> Array:
        """About how far the mean would move, in standard deviations, on an unbounded lattice."""
        ends = jnp.stack([jnp.abs(m[0]) + jnp.abs(m[-1]) for m in self.marginals])
        ends = jnp.where(is_angle(len(ends), angles), 0, ends) if angles else ends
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


def weighted_moments(weights: Array, points: Array) -> tuple[Array, Array]:
    """The mean and covariance of points (K, n), under weights that sum to one."""
    mean = mm(weights, points)
    spread = points - mean[None]
    return mean, mm(spread.T * weights[None], spread)


def is_unresolved(masses: Array, angles: tuple[int, ...] = ()) -> Array:
    """Whether too much of masses that sum to one lies in detail finer than their lattice.

    pᵢ₋₁pᵢ₊₁ / pᵢ² is exp(−1/σ²) at every node of a Gaussian, wherever its peak falls. In 1-D
    the limit is σ = 0.6 cells, where a sum is off by 2e-3. With more axes, errors along a ridge or
    over many modes average out, so more mass may be somewhat fine, though little may be very fine.
    """
    counted = None
    if angles:  # each end of a periodic axis gets its neighbour, which is itself not counted
        margins = [(int(a in angles),) * 2 for a in range(masses.ndim)]
        counted = jnp.pad(jnp.ones(masses.shape, bool), margins).reshape(-1)
        masses = jnp.pad(masses, margins, "wrap")
    flat, size = lax.stop_gradient(masses).reshape(-1), masses.size
    strides = [math.prod(masses.shape[a + 1 :]) for a in range(masses.ndim)]
    first = strides[0]
    inner = lambda shift: flat[first + shift : size - first + shift]  # noqa: E731
    pairs = (inner(-stride) * inner(stride) for stride in strides)
    least, square = reduce(jnp.minimum, pairs), inner(0) ** 2
    fine, weight = (0.062, 50.0) if masses.ndim == 1 else (0.03, 1.25)
    mass = jnp.abs(inner(0))
    mass = mass if counted is None else jnp.where(counted[first : size - first], mass, 0)
    share = jnp.where(least < fine * square, weight * mass, 0)
    if masses.ndim > 1:
        share = jnp.where(least < 1e-6 * square, (weight + 4) * mass, share)
    return share.sum() > 1


def max_on_faces(values: Array) -> Array:
    """The largest of the values on a lattice's boundary."""
    faces = (lax.index_in_dim(values, end, a) for a in range(values.ndim) for end in (0, -1))
    return reduce(jnp.maximum, (face.max() for face in faces))


def slopes(values: Array) -> Array:
    """Central differences along each axis, stacked on a new first one."""
    return jnp.stack([jnp.asarray(jnp.gradient(values, axis=a)) for a in range(values.ndim)])


def narrower_than(cov: Array, variance: Array | float) -> Array:
    """Whether a covariance is below this variance in some direction."""
    return (diagonal(cholesky(lax.stop_gradient(cov) - variance * jnp.eye(len(cov)))) == 0).any()


def main_effects(values: Array) -> tuple[list[Array], Array]:
    """Split values on a lattice into a term for each axis, and a remainder of mean zero."""
    n = values.ndim
    terms = [values.mean(other_axes(n, a)) - values.mean() * (n - 1) / n for a in range(n)]
    return terms, values - sum(along(term, a, n) for a, term in enumerate(terms))


def deposit(coordinates: Array, weights: Array, shape: Shape) -> Array:
    """Share each weighted point among the nodes around it, keeping its mean. Shape (N,)."""
    limit = jnp.asarray(shape, float)[:, None] - 1
    position = jnp.clip(coordinates + limit / 2, 0, limit)
    below = jnp.minimum(jnp.floor(position), limit - 1)
    masses = jnp.zeros(math.prod(shape))
    for corner in np.ndindex((2,) * len(shape)):
        node = below + np.array(corner, np.float32)[:, None]
        share = (1 - jnp.abs(position - node)).prod(0)
        index = jnp.ravel_multi_index(tuple(node.astype(int)), shape, mode="clip")
        masses += sum_by_index(weights * share, index, masses.size)
    return masses
