"""A prior on a fixed lattice."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import is_angle
from jaxfilter.core.control import when
from jaxfilter.core.linalg import cholesky, diagonal, mm, normal_log_prob
from jaxfilter.core.pytree import is_traced
from jaxfilter.core.quadrature import product
from jaxfilter.methods.grids.fixed import wrapped
from jaxfilter.methods.grids.operators import narrow, periodic
from jaxfilter.methods.grids.operators.lattice import Lattice, half_widths, narrower_than, nodes
from jaxfilter.model.priors import DENSITY_POINTS, Components, Density, Gaussian, Mixture, Prior


def is_atomic(prior: Prior) -> bool:
    """Whether the prior is a set of points."""
    return isinstance(prior, Components) and prior.atomic


def atoms_of(prior: Prior) -> tuple[Array, Array]:
    """The points (n, K) and weights of an atomic prior. Any other has none."""
    if not is_atomic(prior):
        return jnp.zeros((prior.dim, 0)), jnp.zeros(0)
    points, log_weights = prior.cloud(0)
    return points, jnp.exp(log_weights)


def is_resolved(prior: Prior, lattice: Lattice) -> bool:
    """Whether the prior is known to be wide enough to be sampled at the nodes."""
    if not isinstance(prior, Gaussian | Mixture):
        return True
    covs = prior.cov if isinstance(prior, Gaussian) else prior.covs
    if is_traced((covs, lattice.basis)):
        return False
    cell = np.diag(np.asarray(lattice.basis, float))
    return bool(
        np.linalg.eigvalsh(covs / np.outer(cell, cell)).min() > 1.05 * narrow.limit(prior.dim)
    )


def gaussians(weights: Array, means: Array, covs: Array, lattice: Lattice) -> tuple[Array, Array]:
    """The masses of Gaussians given in lattice coordinates, and whether any was too narrow."""
    shape, angles, n = lattice.shape, lattice.angles, means.shape[1]
    widened = jax.vmap(lambda cov: narrower_than(cov, narrow.limit(n)))(covs).any()
    covs += jnp.where(widened, narrow.widening(), 0) * jnp.eye(n)[None]
    spreads = jnp.broadcast_to(covs if angles else jax.vmap(cholesky)(covs), (len(means), n, n))
    at = nodes(shape)

    def add(masses: Array, part: tuple[Array, Array, Array]) -> tuple[Array, None]:
        weight, mean, spread = part
        if angles:
            return masses + weight * wrapped.normal_masses(lattice, mean, spread), None
        return masses + weight * jnp.exp(normal_log_prob(at - mean[:, None], spread)), None

    masses, _ = lax.scan(add, jnp.zeros(at.shape[1]), (weights, means, spreads))
    return when(widened, lambda: narrow.deconvolve(masses, shape, angles), masses), widened


def discretise(prior: Prior, lattice: Lattice) -> tuple[Array, Array]:
    """The prior's masses (N,), without what lies outside, and whether they were deconvolved."""
    cell = diagonal(lattice.basis)
    if isinstance(prior, Components):
        log_weights, means, covs = prior.components()
        covs = covs / cell[None, :, None] / cell[None, None, :]
        means = periodic.coordinates_of(lattice, means.T).T
        return gaussians(jnp.exp(log_weights), means, covs, lattice)
    assert isinstance(prior, Density)
    # An angle's density is summed over the images of each node, around the middle of its box.
    periodic_axes, most = is_angle(len(cell), lattice.angles), 3 if len(lattice.angles) == 1 else 1
    middle = jnp.where(periodic_axes, (prior.lower + prior.upper) / 2, lattice.origin)[:, None]
    points = lattice.points()
    points = jnp.where(periodic_axes[:, None], middle + lattice.space.minus(points, middle), points)
    shifts = product(
        *(2 * np.pi * jnp.arange(-most * a, most * a + 1.0) for a in map(int, periodic_axes))
    )
    images = points[:, None, :] + shifts[:, :, None]
    log_values = prior.log_cell_density(images.reshape(len(cell), -1), cell)
    masses = jnp.exp(log_values - lax.stop_gradient(jnp.maximum(log_values.max(), -1e30)))
    masses = masses.reshape(-1, lattice.size).sum(0)
    fine, log_weights = prior.cloud(DENSITY_POINTS)
    widths = (half_widths(lattice.shape) + 0.5) * np.where(periodic_axes, 2 * most + 1, 1)
    outside = (jnp.abs(fine - middle) > (cell * jnp.asarray(widths, float))[:, None]).any(0)
    inside = 1 - mm(jnp.exp(log_weights), outside.astype(float))
    return masses * inside / jnp.maximum(masses.sum(), 1e-30), jnp.array(False)
