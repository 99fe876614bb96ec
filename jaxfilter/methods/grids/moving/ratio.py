"""MovingPrediction in one and two dimensions: positive, and accurate far into the tails.

Write the posterior as g·r, with g a Gaussian that fills its lattice. The Gaussian is predicted in
closed form, and what remains is an average of r under the backward kernel:

    p⁺(w) = N(w; 0, I) · (r ∗ N(0, I − KᵀK))(Kᵀw)

That kernel is never wider than the lattice, whether the step is zero or forgets everything, and
nothing is inverted. The convolution is taken at the nodes, and its logarithm is interpolated.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import by_precision, diagonal, eps, mm, safe_sqrt
from jaxfilter.core.xla import once
from jaxfilter.kernels import Kernel
from jaxfilter.methods.grids.moving import frames
from jaxfilter.methods.grids.moving.belief import Field, MovingPrediction
from jaxfilter.methods.grids.moving.whiten import whiten
from jaxfilter.methods.grids.operators import interpolate
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, contract, half_widths, nodes

BLOCK = 16


def deviations(shape: Shape) -> Array:
    """The deviations of g, in cells."""
    return jnp.asarray(
        (half_widths(shape) - frames.rim(shape)) / math.sqrt(2 * frames.depth(shape)), float
    )


def _log_taps(variance: Array, size: int) -> tuple[Array, Array]:
    """A sampled Gaussian at least half a cell wide, and the share of it that gives this variance.

    The other share stays in place. The mixture is positive, and smooth down to a variance of zero.
    """
    offsets, wide = jnp.arange(1 - size, size, dtype=float), jnp.maximum(variance, 0.25)
    # The samples' sum and variance by Poisson's formula, whose third term is below 1e-19.
    q = jnp.exp(-2 * np.pi**2 * wide)
    ripple = 1 + 2 * (q + q**4)
    sampled = wide - 8 * np.pi**2 * wide**2 * (q + 4 * q**4) / ripple
    return -0.5 * (offsets**2 / wide + jnp.log(2 * np.pi * wide * ripple**2)), variance / sampled


def _blur(values: Array, variance: Array, a: int) -> Array:
    """Convolve axis `a` of values (channels, ...) with a Gaussian."""
    size = values.shape[a]
    log_taps, share = _log_taps(variance, size)
    taps = once(share * jnp.exp(log_taps) + (1 - share) * (np.arange(2 * size - 1) == size - 1))
    if values.ndim > 2:
        index = jnp.arange(size)
        return contract(values, taps[index[None, :] - index[:, None] + size - 1], a)
    # out[B·I + i] = Σₛ taps[B·I − s] · values[s + i] is a matmul with no size × size matrix.
    shifts = jnp.arange(1 - BLOCK, size)
    rows = jnp.pad(taps, BLOCK)[
        jnp.arange(0, size, BLOCK)[:, None] - shifts[None, :] + size - 1 + BLOCK
    ]
    padded = jnp.pad(values, ((0, 0), (BLOCK - 1, BLOCK - 1)))
    columns = jax.vmap(lambda i: lax.dynamic_slice_in_dim(padded, i, len(shifts), 1))(
        jnp.arange(BLOCK)
    )
    blurred = jnp.einsum("Is,ics->cIi", rows, columns, precision=lax.Precision.HIGHEST)
    # The sum is one but for rounding. Reading the taps twice keeps XLA from computing them again
    # for each entry of `rows`.
    return blurred.reshape(len(values), -1)[:, :size] * (1 / taps.sum())


def _blur_logs(log_r: Array, extrapolated: Array, variance: Array) -> tuple[Array, Array]:
    """The convolution in one dimension, for a ratio whose range no float can hold."""
    size = len(log_r)
    log_taps, share = _log_taps(variance, size)
    index = jnp.arange(size)
    terms = log_taps[index[:, None] - index[None, :] + size - 1] + log_r[None, :]
    top = lax.stop_gradient(jnp.where(share > 0, terms.max(1), log_r))
    weights = share * jnp.exp(jnp.minimum(terms - top[:, None], 30))
    stay = (1 - share) * jnp.exp(jnp.minimum(log_r - top, 30))
    total = weights.sum(1) + stay
    return top + jnp.log(total), (mm(weights, extrapolated) + stay * extrapolated) / total


def _convolve(log_r: Array, extrapolated: Array, variances: Array) -> tuple[Array, Array]:
    # Lifting the peak puts the whole range of the exponent to use.
    lift, floor = by_precision((55.0, 1e-32), (300.0, 1e-280))
    top = lax.stop_gradient(log_r.max()) - lift
    r = jnp.exp(log_r - top)
    second = (np.arange(2) == 1).reshape((2,) + (1,) * r.ndim)
    both = r[None] * jnp.where(
        second, extrapolated[None], 1
    )  # a stack, which would be slow if written so
    for a, variance in enumerate(variances):
        both = _blur(both, variance, a + 1)
    known = both[0] > floor
    fixed = lax.stop_gradient(jnp.where(known, both[0], floor))
    # Divided by its own value first, or second derivatives would overflow.
    log_blurred = jnp.log(jnp.where(known, both[0] * (1 / fixed), 1)) + jnp.log(fixed) + top
    return log_blurred, jnp.where(known, lax.stop_gradient(both[1]) / fixed, 1)


def _shear(C: Array) -> tuple[Array, Array, Array]:
    """E, whose box covers the old one, E⁻¹, and the diagonal that E⁻¹C E⁻ᵀ comes to."""
    first = C[0, 0] >= C[1, 1]
    slope = C[0, 1] / (jnp.maximum(C[0, 0], C[1, 1]) + 16 * eps())
    unit = jnp.where(
        first, np.array([[0, 0], [1, 0]], np.float32), np.array([[0, 1], [0, 0]], np.float32)
    )
    stretch = 1 + lax.stop_gradient(jnp.abs(slope)) * unit.sum(1)
    back = (jnp.eye(2) - slope * unit) / stretch[:, None]
    return (jnp.eye(2) + slope * unit) * stretch[None, :], back, diagonal(mm(back, C, back.T))


def predict(
    lattice: Lattice, log_masses: Array, extrapolated: Array, kernel: Kernel, steep: bool
) -> MovingPrediction:
    """Move log masses (N,) by the Gaussian part of a kernel.

    `steep` says that their far tails may be lifted again, by exp(ψ) or by later measurements.
    """
    shape, n = lattice.shape, len(lattice.shape)
    sigma, u = deviations(shape), nodes(shape)
    z = u / sigma[:, None]
    mean = mm(kernel.A, lattice.origin) + kernel.b
    white, K = whiten(mean, mm(kernel.A, lattice.basis) * sigma[None, :], kernel.Q)
    # The factors 2π of g and of N(w; 0, I) cancel.
    log_r = (log_masses + 0.5 * (z**2).sum(0) + jnp.log(sigma).sum()).reshape(shape)
    inner = jnp.asarray(half_widths(shape) - frames.rim(shape), float)[:, None]
    extrapolated = jnp.where((jnp.abs(u) > inner).any(0), 1, extrapolated).reshape(shape)
    C = jnp.eye(n) - mm(K.T, K)
    to_source, variances = K.T, diagonal(C)
    if n == 2:
        # With no noise C is all rounding. Computed twice, it gives a shear and a wrong inverse.
        E, back, variances = _shear(once(C))
        at = sigma[:, None] * mm(E, z)
        log_r = interpolate.cubic(log_r, at).reshape(shape)
        extrapolated = interpolate.nearest(extrapolated, at).reshape(shape)
        to_source = mm(back, K.T)
    # Rounding may leave a variance just below zero. Only its value is raised, not its gradient.
    variances = (variances - lax.stop_gradient(jnp.minimum(variances, 0))) * sigma**2
    to_source = sigma[:, None] * to_source
    blurred = _convolve(log_r, extrapolated, variances)
    if steep and n == 1:
        # The far end of the ratio must not underflow.
        ends = jnp.minimum(log_r[frames.rim(shape)[0] + 2], log_r[-frames.rim(shape)[0] - 3])
        beyond = ends < log_r.max() - by_precision(110, 800)
        blurred = when(beyond, lambda: _blur_logs(log_r, extrapolated, variances[0]), blurred)
    log_blurred, extrapolated = blurred

    def rough(frame: Lattice) -> Array:
        w = frame.points()
        return interpolate.linear(log_blurred, mm(to_source, w)) - 0.5 * (w**2).sum(0)

    def exact(frame: Lattice) -> Field:
        w = frame.points()
        at = mm(to_source, w)
        log_density = interpolate.cubic(log_blurred, at) - 0.5 * (w**2).sum(0)
        outside = (jnp.abs(at) > jnp.asarray(half_widths(shape), float)[:, None]).any(0)
        return Field(
            log_density, jnp.where(outside, 1, interpolate.nearest(extrapolated, at)), jnp.int32(0)
        )

    # The first trial covers the image of the whole lattice, corners too, and the noise.
    reach = safe_sqrt(jnp.abs(K).sum(1) ** 2 + 1 - (K**2).sum(1)) * math.sqrt(
        2 * frames.depth(shape)
    )
    first = frames.box(jnp.zeros(n), jnp.eye(n), -reach, reach, shape)
    noise = jnp.where(diagonal(kernel.Q).sum() > 0, kernel.Q, jnp.eye(n))
    back = white.back / jnp.maximum(jnp.abs(white.back).max(), 1e-30)
    metric = mm(back, noise / jnp.abs(noise).max(), back.T)
    return MovingPrediction(
        white, rough, exact, lambda trial: frames.around_mass(trial, first, metric)
    )
