"""A posterior carried by masses on a lattice."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import (
    cholesky,
    diagonal,
    inverse_lower,
    mm,
    safe_divide,
    safe_log,
    safe_sqrt,
)
from jaxfilter.core.quadrature import pick
from jaxfilter.methods.grids.operators import interpolate
from jaxfilter.methods.grids.operators.lattice import (
    Lattice,
    axis,
    contract,
    deposit,
    half_widths,
    nodes,
    other_axes,
    slopes,
    summarise,
)
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.gaussians import WeightedGaussians

NODE_VARIANCE = 0.25  # cells²: Gaussians of this variance on every node sum to a constant within 1%


class LatticePosterior(Posterior):
    """Masses (N,) on a lattice. `aligned` says that the lattice's axes are the state's."""

    _static = ("aligned",)

    def __init__(self, lattice: Lattice, masses: Array, aligned: bool) -> None:
        # Ringing from a narrow kernel, or from smoothing, can leave small negative masses.
        masses = jnp.maximum(masses, 0)
        self.lattice = lattice
        self.masses = masses / masses.sum()
        self.aligned = aligned or len(lattice.shape) == 1

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.masses.shape[:-1]

    @property
    def dim(self) -> int:
        return len(self.lattice.shape)

    def _rule(self) -> tuple[Array, Array]:
        return self.lattice.points().T, self.masses

    def _gaussians(self) -> WeightedGaussians:
        centres, width = soften(self.masses.reshape(self.lattice.shape), NODE_VARIANCE)
        roots = (width * self.lattice.basis)[:, :, None]
        return WeightedGaussians(safe_log(self.masses), self.lattice.at(centres), roots)

    def _log_masses(self) -> Array:
        floor = np.log(np.finfo(self.masses.dtype).tiny)
        return jnp.maximum(safe_log(self.masses), floor).reshape(self.lattice.shape)

    def _log_prob(self, x: Array) -> Array:
        lattice = self.lattice
        scale = jnp.abs(lattice.basis).max(1)[:, None]
        unit = lattice.basis / scale
        u = mm(jnp.linalg.inv(unit), (x.T - lattice.origin[:, None]) / scale)
        inside = (jnp.abs(u) <= half_widths(lattice.shape)[:, None] + 1e-3).all(0)
        interpolant = (
            interpolate.cubic if min(lattice.shape) > 2 and self.dim < 4 else interpolate.linear
        )
        log_volume = jnp.linalg.slogdet(unit)[1] + jnp.log(scale).sum()
        return jnp.where(inside, interpolant(self._log_masses(), u) - log_volume, -jnp.inf)

    def _marginal(self, axes: tuple[int, ...]) -> Posterior:
        lattice, rows = self.lattice, np.array(axes)
        origin, basis = lattice.origin[rows], lattice.basis[rows]
        if self.aligned:
            masses = self.masses.reshape(lattice.shape).sum(other_axes(self.dim, *axes))
            masses = masses.transpose(np.argsort(np.argsort(rows)))
            return LatticePosterior(
                Lattice(origin, basis[:, rows], masses.shape), masses.ravel(), True
            )
        # A rotated lattice is binned on an axis-aligned one. Each node is spread over its cell, or
        # rows of nodes would show as stripes, and the nodes are shrunk to keep the variance.
        size = {1: 256, 2: 96}.get(len(axes), max(lattice.shape))
        shape = (size,) * len(axes)
        reach = mm(jnp.abs(basis), jnp.asarray(half_widths(lattice.shape), float))
        cell = 2 * jnp.where(reach > 0, reach, 1e-6 * (1 + jnp.abs(origin))) / (size - 1)
        summary = summarise(self.masses.reshape(lattice.shape))
        projection = basis / cell[:, None]
        blur = 0.36 * (projection**2).sum(1) + 1e-2
        variance = diagonal(mm(projection, summary.cov, projection.T))
        shrink = safe_sqrt(1 - jnp.minimum(safe_divide(blur + 1 / 6, variance), 0.75))
        spread = mm(projection, nodes(lattice.shape) - summary.mean[:, None])
        centre = mm(projection, summary.mean)[:, None]
        masses = deposit(centre + shrink[:, None] * spread, self.masses, shape).reshape(shape)
        offsets = axis(size)[:, None] - axis(size)[None, :]
        for a in range(len(axes)):
            masses = contract(masses, jax.nn.softmax(-0.5 * offsets**2 / blur[a], axis=1), a)
        return LatticePosterior(Lattice(origin, jnp.diag(cell), shape), masses.ravel(), True)

    def _quantile(self, q: Array) -> Array:
        # The masses are values of a smooth density, so the distribution function is built from
        # its interpolant. Spreading each over its cell would add a twelfth of a cell² of variance.
        size = self.lattice.shape[0]
        fine = axis(8 * (size - 1) + 1) / 8
        interpolant = interpolate.cubic if size > 2 else interpolate.linear
        density = jnp.exp(interpolant(self._log_masses(), fine[None]))
        step = self.lattice.basis[0, 0]
        u = trapezoid_quantiles(jnp.where(step < 0, 1 - q, q), fine, density)
        return self.lattice.origin[0] + step * u

    def _mode(self) -> Array:
        shape, n = self.lattice.shape, self.dim
        peak = jnp.stack(jnp.unravel_index(jnp.argmax(self.masses), shape))
        u = peak - jnp.asarray(half_widths(shape), float)
        if min(shape) > 2:  # one Newton step on the logarithm, from the nodes around the peak
            near = jax.lax.dynamic_slice(self._log_masses(), peak - 1, (3,) * n)
            first, middle = slopes(near), (..., *(1,) * n)
            # Along one axis, the difference of differences has taken two half steps.
            root = cholesky(-jax.vmap(slopes)(first)[middle] * (1 + jnp.eye(n)))
            step = jax.scipy.linalg.cho_solve((root, True), first[middle])
            inner = ((peak > 0) & (peak < np.array(shape) - 1)).all()
            u += jnp.where(inner & (jnp.abs(step) < 1.5).all(), step, 0)
        return self.lattice.at(u[:, None])[:, 0]

    def _sample(self, key: Array, count: int) -> Array:
        which, within = jax.random.split(key)
        centres, width = soften(self.masses.reshape(self.lattice.shape), 1 / 12)
        jitter = (jax.random.uniform(within, (self.dim, count)) - 0.5) * jnp.sqrt(12.0) * width
        return self.lattice.at(centres[:, pick(which, safe_log(self.masses), (count,))] + jitter).T


def trapezoid_quantiles(q: Array, x: Array, density: Array) -> Array:
    """The quantiles q of an unnormalised density, given at evenly spaced points x."""
    cdf = jnp.cumsum(density) - 0.5 * (density + density[0])
    return jnp.interp(q, cdf / cdf[-1], x)


def soften(masses: Array, wanted: float) -> tuple[Array, Array]:
    """Centres (n, N) and a standard deviation for a kernel on each node, of variance ≤ `wanted`.

    A kernel adds to the covariance, so the centres are shrunk towards the mean to keep it.
    """
    mean, cov, _ = summarise(masses)
    inverse = inverse_lower(cholesky(cov))
    spanned = (diagonal(inverse) > 0).all()
    variance = jnp.where(spanned, jnp.minimum(wanted, safe_divide(0.6, (inverse**2).sum())), 0)
    shrink = mm(cholesky(cov - variance * jnp.eye(len(mean))), inverse)
    return mean[:, None] + mm(shrink, nodes(masses.shape) - mean[:, None]), safe_sqrt(variance)
