"""The prediction in one and two dimensions: positive, and accurate far into the tails.

Write the posterior as g·r, with g a Gaussian that fills its lattice. The Gaussian is predicted in
closed form, and what remains is an average of r under the backward kernel:

    p⁺(w) = N(w; 0, I) · (r ∗ N(0, I − KᵀK))(Kᵀw)

That kernel is never wider than the lattice, whether the noise is zero or dominates, and
nothing is inverted. The convolution is taken at the nodes, and its logarithm is interpolated.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import by_precision, diagonal, eps, mm, safe_sqrt
from jaxfilter.core.xla import once
from jaxfilter.kernels import Kernel
from jaxfilter.methods.grids.moving import frames
from jaxfilter.methods.grids.moving.belief import FrameDensity, MovingPrediction
from jaxfilter.methods.grids.moving.whitening import whiten
from jaxfilter.methods.grids.operators import interpolate
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, contract, half_widths, nodes

BLOCK = 16  # outputs in each row of the matmul of a 1-D convolution


def _deviations(shape: Shape) -> Array:
    """The standard deviations (n,) of g, in cells."""
    return jnp.asarray(frames.interior(shape) / math.sqrt(2 * frames.log_range(shape)), float)


def _log_taps(variance: Array, size: int) -> tuple[Array, Array]:
    """A sampled Gaussian at least half a cell wide, and the share of it that gives this variance.

    The other share stays in place. The mixture is positive, and smooth down to a variance of zero.
    """
    offsets, wide = jnp.arange(1 - size, size, dtype=float), jnp.maximum(variance, 0.25)
    # The samples' sum and variance by Poisson's formula, whose third term is below 1e-19.
    q = jnp.exp(-2 * np.pi**2 * wide)
    total = 1 + 2 * (q + q**4)
    sampled = wide - 8 * np.pi**2 * wide**2 * (q + 4 * q**4) / total
    return -0.5 * (offsets**2 / wide + jnp.log(2 * np.pi * wide * total**2)), variance / sampled


def _convolve_axis(values: Array, variance: Array, a: int) -> Array:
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
    convolved = jnp.einsum("Is,ics->cIi", rows, columns, precision=lax.Precision.HIGHEST)
    # The sum is one but for rounding. Reading the taps twice keeps XLA from computing them again
    # for each entry of `rows`.
    return convolved.reshape(len(values), -1)[:, :size] * (1 / taps.sum())


def _convolve_logs(log_r: Array, extrapolated: Array, variance: Array) -> tuple[Array, Array]:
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
    # Scaling the peak up puts the whole range of the exponent to use.
    headroom, floor = by_precision((55.0, 1e-32), (300.0, 1e-280))
    top = lax.stop_gradient(log_r.max()) - headroom
    r = jnp.exp(log_r - top)
    second = (np.arange(2) == 1).reshape((2,) + (1,) * r.ndim)
    # This is stack([r, r * extrapolated]), which XLA would run more slowly.
    both = r[None] * jnp.where(second, extrapolated[None], 1)
    for a, variance in enumerate(variances):
        both = _convolve_axis(both, variance, a + 1)
    known = both[0] > floor
    fixed = lax.stop_gradient(jnp.where(known, both[0], floor))
    # Divided by its own value first, or second derivatives would overflow.
    log_convolved = jnp.log(jnp.where(known, both[0] * (1 / fixed), 1)) + jnp.log(fixed) + top
    return log_convolved, jnp.where(known, lax.stop_gradient(both[1]) / fixed, 1)


def _shear(C: Array) -> tuple[Array, Array, Array]:
    """A shear E that makes E⁻¹C E⁻ᵀ diagonal and covers the old box, E⁻¹, and that diagonal."""
    first = C[0, 0] >= C[1, 1]
    slope = C[0, 1] / (jnp.maximum(C[0, 0], C[1, 1]) + 16 * eps())
    unit = jnp.where(
        first, np.array([[0, 0], [1, 0]], np.float32), np.array([[0, 1], [0, 0]], np.float32)
    )
    stretch = 1 + lax.stop_gradient(jnp.abs(slope)) * unit.sum(1)
    inverse = (jnp.eye(2) - slope * unit) / stretch[:, None]
    E = (jnp.eye(2) + slope * unit) * stretch[None, :]
    return E, inverse, diagonal(mm(inverse, C, inverse.T))


def predict(
    lattice: Lattice, log_masses: Array, extrapolated: Array, kernel: Kernel, keep_tails: bool
) -> MovingPrediction:
    """Move log masses (N,) by the Gaussian part of a kernel.

    `keep_tails` says that exp(ψ) or later measurements may bring their far tails back.
    """
    shape, n = lattice.shape, len(lattice.shape)
    sigma = _deviations(shape)
    z = nodes(shape) / sigma[:, None]
    mean = mm(kernel.A, lattice.origin) + kernel.b
    white, K = whiten(mean, mm(kernel.A, lattice.basis) * sigma[None, :], kernel.Q)
    # The factors 2π of g and of N(w; 0, I) cancel.
    log_r = (log_masses + 0.5 * (z**2).sum(0) + jnp.log(sigma).sum()).reshape(shape)
    extrapolated = jnp.where(frames.in_margin(shape), 1, extrapolated).reshape(shape)
    C = jnp.eye(n) - mm(K.T, K)
    to_source, variances = K.T, diagonal(C)
    if n == 2:
        # With no noise C is all rounding. If XLA computed it twice, E and E⁻¹ would not match.
        E, inverse, variances = _shear(once(C))
        at = sigma[:, None] * mm(E, z)
        log_r = interpolate.cubic(log_r, at).reshape(shape)
        extrapolated = interpolate.nearest(extrapolated, at).reshape(shape)
        to_source = mm(inverse, K.T)
    # Rounding may leave a variance just below zero. Only its value is raised, not its gradient.
    variances = (variances - lax.stop_gradient(jnp.minimum(variances, 0))) * sigma**2
    to_source = sigma[:, None] * to_source
    convolved = _convolve(log_r, extrapolated, variances)
    if keep_tails and n == 1:
        # The far end of the ratio must not underflow.
        ends = jnp.minimum(log_r[frames.margin(shape)[0] + 2], log_r[-frames.margin(shape)[0] - 3])
        underflows = ends < log_r.max() - by_precision(110, 800)
        in_logs = partial(_convolve_logs, log_r, extrapolated, variances[0])
        convolved = when(underflows, in_logs, convolved)
    log_convolved, extrapolated = convolved

    def approximate(frame: Lattice) -> Array:
        w = frame.points()
        return interpolate.linear(log_convolved, mm(to_source, w)) - 0.5 * (w**2).sum(0)

    def accurate(frame: Lattice) -> FrameDensity:
        w = frame.points()
        at = mm(to_source, w)
        log_density = interpolate.cubic(log_convolved, at) - 0.5 * (w**2).sum(0)
        outside = (jnp.abs(at) > jnp.asarray(half_widths(shape), float)[:, None]).any(0)
        return FrameDensity(
            log_density, jnp.where(outside, 1, interpolate.nearest(extrapolated, at)), jnp.int32(0)
        )

    # The first trial covers the image of the whole lattice, corners too, and the noise.
    deviations = safe_sqrt(jnp.abs(K).sum(1) ** 2 + 1 - (K**2).sum(1))
    reach = deviations * math.sqrt(2 * frames.log_range(shape))
    first = frames.box(jnp.zeros(n), jnp.eye(n), -reach, reach, shape)
    noise = jnp.where(diagonal(kernel.Q).sum() > 0, kernel.Q, jnp.eye(n))
    whitener = white.inverse / jnp.maximum(jnp.abs(white.inverse).max(), 1e-30)
    metric = mm(whitener, noise / jnp.abs(noise).max(), whitener.T)
    return MovingPrediction(
        white, approximate, accurate, lambda trial: frames.around_mass(trial, first, metric)
    )
