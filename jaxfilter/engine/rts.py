"""The Rauch–Tung–Striebel smoother, for C groups of J Gaussians that share a covariance.

It works on deviations from the filter's means, since the gain would magnify the rounding of the
means themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import cholesky, mm, symmetrize
from jaxfilter.engine.contract import Record
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import Factored
from jaxfilter.gaussian.space import VECTORS, Space


class BackwardKernel(NamedTuple):
    """x' − m' = shifts + G (x − m) + N(0, cov), where m' and m are the filter's means.

    x' is the state before a step, and x the state after it. The shapes for one group are (n, J),
    (n, n) and (n, n).
    """

    shifts: Array
    G: Array
    cov: Array


def innovation_of(
    predicted: Factored, corrections: Array, increments: Array, seen: Array
) -> tuple[Factored, Array]:
    """The covariance of z, and the mean of z after the update less that before it, (k, J).

    Args:
        predicted: The covariance of z, which is the state and any increments appended to it.
        corrections: By which the update moved the state's means, (n, J).
        increments: The increments less their predictions, (k − n, J).
        seen: Which channels were measured. A missing increment is left out of z.
    """
    if not len(increments):
        return predicted, corrections
    known = jnp.pad(seen, (len(corrections), 0), constant_values=True)
    changes = jnp.concatenate([corrections, increments])
    return predicted.masked(known), jnp.where(known[:, None], changes, 0)


def backward_kernel(before: Factored, predicted: Factored, changes: Array) -> BackwardKernel:
    """One group's kernel, from its covariance before the step and what `innovation_of` gave."""
    gain, given = kalman.reverse(before, predicted)
    return BackwardKernel(mm(gain, changes), gain[:, : len(gain)], given.cov.matrix)


def pull_shifts(kernel: BackwardKernel, shifts: Array) -> Array:
    """The smoothed means less the filter's, one step earlier."""
    return kernel.shifts + jax.vmap(mm)(kernel.G, shifts)


def pull_covs(kernel: BackwardKernel, covs: Array) -> Array:
    """The smoothed covariances, one step earlier."""
    return symmetrize(kernel.cov + jax.vmap(lambda G, P: mm(G, P, G.T))(kernel.G, covs))


def draw_paths(
    key: Array,
    which: tuple[Array, Array],
    deviations: Array,
    means: Array,
    kernels: BackwardKernel,
    record: Record,
    space: Space = VECTORS,
) -> Array:
    """Paths (count, T, n), by backward sampling.

    Args:
        key: A random key.
        which: The group and the member of each path.
        deviations: Of each path's last state from that member's mean, (count, n).
        means: The filter's, (T, C, n, J).
        kernels: Of each step.
        record: The rows that were filtered.
        space: That of the state.
    """
    group, member = which

    def step(deviations: Array, row: tuple[Array, Array, BackwardKernel]) -> tuple[Array, Array]:
        key, means, kernel = row
        roots, noise = jax.vmap(cholesky)(kernel.cov), jax.random.normal(key, deviations.shape)
        moved = jax.vmap(lambda c, d, e: mm(kernel.G[c], d) + mm(roots[c], e))
        earlier = kernel.shifts[group, :, member] + moved(group, deviations, noise)
        return earlier, space.plus(means[group, :, member], deviations, 1)

    rows = jax.random.split(key, len(means)), means, kernels
    return record.scan(step, deviations, rows, reverse=True)[1].transpose(1, 0, 2)
