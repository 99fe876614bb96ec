"""Operators on a lattice with periodic axes, where a Gaussian step is a wrapped Gaussian."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.angles import is_angle
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm
from jaxfilter.methods.grids.nonlinear import edgeworth_factor
from jaxfilter.methods.grids.operators import narrow, periodic, separable
from jaxfilter.methods.grids.operators.dense import Dense
from jaxfilter.methods.grids.operators.lattice import Lattice, half_widths, narrower_than, nodes
from jaxfilter.methods.grids.operators.periodic import Torus
from jaxfilter.methods.grids.operators.pointwise import Deconvolution, sampling_error
from jaxfilter.model.cumulants import Cumulants
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import Continuous
from jaxfilter.posteriors.normal import angles_last, log_gaussians


def normal_masses(torus: Lattice, mean: Array, cov: Array) -> Array:
    """The masses (N,) of a wrapped Gaussian that is wide enough to sample, all in cells."""
    n, angles = len(mean), torus.angles
    order = angles_last(n, angles)
    units = np.where(is_angle(n, angles), 2 * np.pi / np.array(torus.shape), 1)
    scale = jnp.asarray(units, float)
    root = cholesky((cov * scale[:, None] * scale[None, :])[order][:, order])[:, :, None]
    at = nodes(torus.shape)
    offsets = [(at[a] - mean[a]) * scale[a] for a in order]
    log_density = log_gaussians(offsets, offsets, root, len(angles))
    excess = sampling_error(mean + jnp.asarray(half_widths(torus.shape), float), cov)
    return jnp.exp(log_density + float(np.log(units).sum()) - excess)


def gaussian_operator(
    steps: Cumulants, invalid: Array, torus: Lattice, limit: float | None = None
) -> Dense:
    """The operator from K points, given the cumulants of a step from each, with K first."""
    cell, n = diagonal(torus.basis), len(torus.shape)
    means = periodic.coordinates_of(torus, steps.mean.T).T
    covs = steps.cov / (cell[:, None] * cell[None, :])[None]
    is_narrow = jax.vmap(narrower_than, (0, None))(covs, limit or narrow.limit(n))
    widened = (is_narrow & ~invalid).any()

    def row(mean: Array, cov: Array, skew: Array | None) -> Array:
        cov += jnp.where(widened, narrow.widening(), 0) * jnp.eye(n)
        entries = normal_masses(torus, mean, cov)
        if skew is None:
            return entries
        W = inverse_lower(cholesky(cov)) / cell[None]
        offsets = torus.space.canonical(cell[:, None] * (nodes(torus.shape) - mean[:, None]))
        return entries * edgeworth_factor(mm(W, offsets), W, skew)

    matrix = jnp.where(invalid[:, None], 0, jax.vmap(row)(means, covs, steps.skew))
    return Dense(matrix, Deconvolution(widened), torus.shape, torus.angles)


def affine(
    A: Array, b: Array, Q: Array, sources: Array, torus: Lattice, limit: float | None = None
) -> Dense:
    """The operator of N(A x + b, Q) from the points (n, K)."""
    means = mm(A, sources) + torus.space.canonical(b)[:, None]
    count = sources.shape[1]
    steps = Cumulants(means.T, jnp.broadcast_to(Q, (count, *Q.shape)), None)
    return gaussian_operator(steps, jnp.zeros(count, bool), torus, limit)


def separable_affine(A: Array, b: Array, Q: Array, torus: Torus) -> separable.Separable:
    """`affine` from the nodes, for a diagonal A and Q."""
    matrices, widened = [], jnp.array(False)
    for a in range(len(A)):
        one, line = slice(a, a + 1), torus.line(a)
        part = affine(A[one, one], b[one], Q[one, one], line.points(), line, narrow.limit(len(A)))
        constant = (A[a, a] == 1) & (Q[a, a] == 0) & (b[a] == 0)
        matrices.append(separable.axis_matrix(part, constant))
        assert part.deconvolution.widened is not None
        widened |= part.deconvolution.widened
    return separable.Separable(matrices, widened, angles=torus.angles)


def angular_rates(dynamics: Continuous, torus: Lattice, t: Array, u: Any) -> Array:
    """How fast each node sweeps through the angles on which the drift or the noise depends.

    A fast phase crosses the whole period of a coefficient, however small its slope.
    """

    def coefficients(x: Array) -> Array:
        return jnp.stack([dynamics.drift_at(x, t, u), diagonal(dynamics.diffusion_at(x, t, u))])

    slopes, (f, g) = over_points(
        lambda x: (jax.jacfwd(coefficients)(x), coefficients(x)), torus.points()
    )
    influential = (jnp.abs(slopes) > 0).any((0, 1, 3)) & is_angle(len(f), torus.angles)
    return jnp.where(influential[:, None], jnp.abs(f) + g / 2, 0).sum(0)
