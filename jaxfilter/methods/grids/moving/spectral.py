"""The prediction in three and four dimensions, where an axis has few nodes.

The Gaussian with the posterior's moments is predicted in closed form, and only the difference goes
through the Fourier transform. Truncation, wrap-around and rounding then scale with that
difference, and the tails beyond the lattice fall off as the Gaussian's do.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import LOG_2PI, cholesky, diagonal, eps, inverse_lower, log_diagonal, mm
from jaxfilter.core.xla import once
from jaxfilter.kernels import Kernel
from jaxfilter.methods.grids.moving import frames
from jaxfilter.methods.grids.moving.belief import FrameDensity, MovingPrediction
from jaxfilter.methods.grids.moving.whitening import triangularise, whiten
from jaxfilter.methods.grids.operators import transform
from jaxfilter.methods.grids.operators.lattice import Lattice, along, max_on_faces, summarise


def _log_normal(rows: Array) -> Array:
    return -0.5 * (reduce(jnp.add, (row**2 for row in jnp.unstack(rows))) + len(rows) * LOG_2PI)


def predict(lattice: Lattice, log_masses: Array, kernel: Kernel, gauged: bool) -> MovingPrediction:
    """Move log masses (N,) by the Gaussian part of a kernel. If `gauged`, they hold exp(−ψ)."""
    shape, n = lattice.shape, len(lattice.shape)
    log_total = jnp.zeros(())
    if gauged:
        log_total = lax.stop_gradient(logsumexp(log_masses))
    masses = jnp.exp(log_masses - log_total).reshape(shape)
    mean, cov, _ = summarise(lax.stop_gradient(masses))
    root = cholesky(cov)
    root = jnp.where(diagonal(root).min() > 0.5, root, cholesky(cov + 0.4 * jnp.eye(n)))
    inverse_root = inverse_lower(root)
    standard = Lattice(-mm(inverse_root, mean), inverse_root, shape)
    gaussian = jnp.exp(_log_normal(standard.points()) - log_diagonal(root))
    difference = masses - gaussian.reshape(shape)

    centre = mm(kernel.A, lattice.origin + mm(lattice.basis, mean)) + kernel.b
    white, K = triangularise(*whiten(centre, mm(kernel.A, lattice.basis, root), kernel.Q))
    modes = tuple(size + size % 2 for size in shape)
    periods = jnp.asarray(np.sqrt(2 * np.pi * np.array(modes)), float)
    k = transform.frequencies(modes, periods)
    noise = jnp.exp(-0.5 * transform.quadratic_form(jnp.eye(n) - mm(K, K.T), k)) / periods.prod()
    spectrum = transform.forward(difference, mm(K, inverse_root), k) * noise
    # The difference on the faces estimates the part of it that the lattice truncates.
    truncated = lax.stop_gradient(max_on_faces(jnp.abs(difference)) / masses.max())
    floor = (eps() / 15 + 0.05 * truncated) * (2 * np.pi) ** (-n / 2)

    def approximate(frame: Lattice) -> Array:
        return _log_normal(frame.points())

    def accurate(frame: Lattice) -> FrameDensity:
        offset = frame.origin - mm(K, standard.origin)
        phases = (along(transform.cis(offset[a] * k[a]), a, n) for a in range(n))
        moved = transform.inverse(
            spectrum * reduce(jnp.multiply, phases), frame.basis, k, shape, True
        )
        rows = frame.points()
        within = reduce(jnp.logical_and, (jnp.abs(w) < periods[a] / 2 for a, w in enumerate(rows)))
        log_gaussian = once(_log_normal(rows))
        reciprocal = jnp.exp(jnp.minimum(-log_gaussian, 40))
        ratio = 1 + jnp.where(within, moved.ravel(), 0) * reciprocal
        # Ringing that would turn the density negative is cut off, and counted as extrapolated.
        kept = jnp.maximum(ratio, 1e-3)
        error = lax.stop_gradient((floor * reciprocal + kept - ratio) / kept)
        return FrameDensity(log_gaussian + jnp.log(kept) + log_total, error, jnp.int32(0))

    return MovingPrediction(
        white, approximate, accurate, lambda trial: frames.around_moments(trial, shape)
    )
