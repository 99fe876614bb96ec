"""Smoothed moments that are far narrower than the filter's cells, as after a wide prior.

The smoothed masses are then signed interpolation weights, and their variance is lost in rounding.
Where the filter's posterior is Gaussian, the Rauch–Tung–Striebel step is exact and replaces them.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, mm, normal_log_prob, symmetrize
from jaxfilter.core.pytree import select
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import factor
from jaxfilter.kernels import Kernel
from jaxfilter.methods.grids.operators.lattice import Lattice, narrower_than, nodes, summarise

NARROW = 1e-3  # cells²: the smoothed variance under which the exact step is preferred
UNRESOLVED = 1e-4  # cells²: that under which the moments of the masses are wrong


def correct(
    lattice: Lattice,
    log_masses: Array,
    smoothed: Array,
    estimate: Estimate,
    kernel: Kernel | None,
    later: Estimate,
    keep: bool,
) -> Estimate:
    """The smoothed estimate of a step, corrected or flagged if it is too narrow.

    Args:
        lattice: The filter's lattice.
        log_masses: The filter's log masses on it.
        smoothed: The smoothed masses.
        estimate: Their moments.
        kernel: The Gaussian kernel to the next step, if there is one.
        later: The smoothed estimate of the next step.
        keep: Whether the masses themselves are returned to the user.
    """
    within = summarise(lax.stop_gradient(smoothed).reshape(lattice.shape)).cov
    unresolved = narrower_than(within, UNRESOLVED)
    if kernel is not None:
        masses = jnp.exp(log_masses)
        centre, cov, _ = summarise(masses.reshape(lattice.shape))
        misfit = log_masses - normal_log_prob(nodes(lattice.shape) - centre[:, None], cholesky(cov))
        gaussian = ((masses + jnp.abs(smoothed)) * jnp.abs(misfit)).sum() < 5e-3
        before = factor(cov).mapped(lattice.basis)
        G, given = kalman.reverse(before, kalman.predict(before, kernel.A, factor(kernel.Q)))
        mean = lattice.origin + mm(lattice.basis, centre)
        exact = estimate._replace(
            mean=mean + mm(G, later.mean - (mm(kernel.A, mean) + kernel.b)),
            cov=symmetrize(given.cov.matrix + mm(G, later.cov, G.T)),
        )
        estimate = select(gaussian & narrower_than(within, NARROW), exact, estimate)
        unresolved &= ~gaussian | keep
    return estimate._replace(status=estimate.status | flag(unresolved, Status.UNRESOLVED))
