"""A prior as a lattice of weighted points, and the tests that a lattice still suffices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, mm, solve_lower
from jaxfilter.core.status import Status, flag
from jaxfilter.methods.direct.bank import KalmanBank, make_bank
from jaxfilter.model.priors import Prior

ROUGH = 0.8  # what a Gaussian of 0.7 cells scores in `inspect`
EDGE = 1e-4  # the weight that the outermost nodes may hold


def inspect(weights: Array, bounded: bool) -> Array:
    """The status of weights that sum to one, on lattices stacked along the first axis.

    Args:
        weights: Of shape (lattices, size, …, size).
        bounded: Whether the density truly ends where a lattice does.
    """
    weights = lax.stop_gradient(weights)
    rough, edge = jnp.array(False), jnp.zeros(())
    for axis in range(1, weights.ndim):
        jumps = jnp.diff(weights, axis=axis, prepend=0.0, append=0.0)
        within = tuple(range(1, weights.ndim))
        # Each lattice is judged by its own shape, and counts by its weight.
        coarse = (jumps**2).sum(within) > ROUGH * (weights**2).sum(within)
        rough |= jnp.where(coarse, weights.sum(within), 0).sum() > EDGE
        edge += jnp.take(weights, np.array([0, weights.shape[axis] - 1]), axis).sum()
    return flag(rough, Status.UNRESOLVED) | flag((edge > EDGE) & (not bounded), Status.OUT_OF_REACH)


class Points(NamedTuple):
    """The layout of a prior's points: a lattice for each component, or one for a Density."""

    lattices: int
    size: int
    n: int
    bounded: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the points' weights."""
        return (self.lattices,) + (self.size,) * self.n

    @property
    def total(self) -> int:
        """The number of points."""
        return self.lattices * self.size**self.n

    def bank(self, prior: Prior) -> KalmanBank:
        """The points, as Gaussians of no width."""
        points, log_weights = prior.cloud(self.total)
        return make_bank(log_weights, points.T, jnp.zeros((1, self.n)))

    def status(self, log_weights: Array) -> Array:
        """Whether the points still resolve and cover the first state, given the data."""
        return inspect(jax.nn.softmax(log_weights.ravel()).reshape(self.shape), self.bounded)

    def blur(self, log_weights: Array, means: Array, cov: Array) -> Array:
        """What `cov` lacks to fill the gaps between neighbouring components."""
        weights = jax.nn.softmax(log_weights.ravel()).reshape(self.shape)
        lattice, cell = means.reshape(self.n, *self.shape), jnp.zeros_like(cov)
        for axis in range(1, self.n + 1):
            steps = jnp.diff(lattice, axis=axis + 1).reshape(self.n, -1)
            shares = lax.slice_in_dim(weights, 1, None, axis=axis).reshape(1, -1)
            cell += 0.5 * mm(steps * shares, steps.T)
        share = (solve_lower(cholesky(cov + cell), cholesky(cell)) ** 2).sum()
        return jnp.clip(2 * share - 1, 0, 1) * cell
