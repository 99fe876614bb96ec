"""A prior on a fixed lattice."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import cholesky, diagonal, mm, normal_log_prob
from jaxfilter.core.pytree import is_traced
from jaxfilter.model.priors import DENSITY_POINTS, Components, Density, Gaussian, Mixture, Prior
from jaxfilter.operators import narrow
from jaxfilter.operators.lattice import Lattice, Shape, half_widths, narrower_than, nodes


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
    """Whether the prior is known to be wide enough for its values at the nodes to stand for it."""
    if not isinstance(prior, Gaussian | Mixture):
        return True
    covs = prior.cov if isinstance(prior, Gaussian) else prior.covs
    if is_traced((covs, lattice.basis)):
        return False
    cell = np.diag(np.asarray(lattice.basis, float))
    return bool(
        np.linalg.eigvalsh(covs / np.outer(cell, cell)).min() > 1.05 * narrow.limit(prior.dim)
    )


def gaussians(weights: Array, means: Array, covs: Array, shape: Shape) -> tuple[Array, Array]:
    """The masses of Gaussians given in lattice coordinates, and whether any had to be sharpened."""
    widened = jax.vmap(lambda cov: narrower_than(cov, narrow.limit(len(cov))))(covs).any()
    roots = jax.vmap(lambda cov: cholesky(cov + widened * narrow.widening() * jnp.eye(len(cov))))(
        covs
    )
    roots = jnp.broadcast_to(roots, (len(means), *covs.shape[1:]))
    at = nodes(shape)

    def add(masses: Array, part: tuple[Array, Array, Array]) -> tuple[Array, None]:
        weight, mean, root = part
        return masses + weight * jnp.exp(normal_log_prob(at - mean[:, None], root)), None

    masses, _ = lax.scan(add, jnp.zeros(at.shape[1]), (weights, means, roots))
    return when(widened, lambda: narrow.sharpen(masses, shape), masses), widened


def place(prior: Prior, lattice: Lattice) -> tuple[Array, Array]:
    """The prior's masses, which lack whatever lies outside, and whether they were sharpened."""
    cell = diagonal(lattice.basis)
    if isinstance(prior, Components):
        log_weights, means, covs = prior.components()
        means = (means - lattice.origin[None]) / cell[None]
        covs = covs / cell[None, :, None] / cell[None, None, :]
        return gaussians(jnp.exp(log_weights), means, covs, lattice.shape)
    assert isinstance(prior, Density)
    log_values = prior.log_cell_density(lattice.points(), cell)
    masses = jnp.exp(log_values - lax.stop_gradient(jnp.maximum(log_values.max(), -1e30)))
    fine, log_weights = prior.cloud(DENSITY_POINTS)
    reach = cell * jnp.asarray(half_widths(lattice.shape) + 0.5, float)
    outside = (jnp.abs(fine - lattice.origin[:, None]) > reach[:, None]).any(0)
    inside = 1 - mm(jnp.exp(log_weights), outside.astype(float))
    return masses * inside / jnp.maximum(masses.sum(), 1e-30), jnp.array(False)
