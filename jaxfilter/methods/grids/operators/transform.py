"""Fourier sums between lattices that are related by a triangular map.

Σ p(u) exp(−i k·B u) with B triangular splits into one small matmul and one phase for each axis,
so a sheared or stretched transform needs no interpolation. Frequencies are odd multiples of half
their spacing, and the last axis holds only the positive ones, as the masses are real.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.xla import once
from jaxfilter.methods.grids.operators.lattice import Shape, along, axis, contract


def frequencies(modes: Shape, periods: Array) -> list[Array]:
    """The frequencies of each axis, for an even count of modes."""
    steps = [axis(count) for count in modes]
    steps[-1] = steps[-1][modes[-1] // 2 :]
    return [step * (2 * jnp.pi / periods[a]) for a, step in enumerate(steps)]


def cis(angle: Array) -> Array:
    """exp(i · angle)."""
    return lax.complex(once(jnp.cos(angle)), once(jnp.sin(angle)))


def combination(weights: Array, vectors: Sequence[Array]) -> Array:
    """Σ weights[a] · vectors[a], each vector along its own axis."""
    n = len(vectors)
    return reduce(jnp.add, (along(weights[a] * v, a, n) for a, v in enumerate(vectors)))


def _phase(k: Array, a: int, row: Array, others: Sequence[int], shape: Shape) -> Array:
    """exp(i k_a Σ row[b] u_b) over the other axes, as a product of small tables."""
    n = len(shape)
    tables = (cis(along(k, a, n) * along(row[b] * axis(shape[b]), b, n)) for b in others)
    return reduce(jnp.multiply, tables)


def forward(masses: Array, B: Array, k: list[Array]) -> Array:
    """Σ p(u) exp(−i k·B u) for lower triangular B, and zero past the Nyquist frequency of u."""
    shape, n = masses.shape, masses.ndim
    values = masses
    for a in reversed(range(n)):
        angle = -B[a, a] * axis(shape[a])[:, None] * k[a][None, :]
        if a == n - 1:
            values = lax.complex(*(contract(values, f(angle), a) for f in (jnp.cos, jnp.sin)))
        else:
            values = contract(values, cis(angle), a)
        if a:
            values *= _phase(-k[a], a, B[a], range(a), shape)
    B = lax.stop_gradient(B)
    known = reduce(jnp.logical_and, (jnp.abs(combination(B[:, b], k)) <= jnp.pi for b in range(n)))
    return jnp.where(known, values, 0)


def inverse(spectrum: Array, T: Array, k: list[Array], shape: Shape, lower: bool) -> Array:
    """2 Re Σ spectrum(k) exp(i k·T v) at the nodes v, for lower or upper triangular T."""
    order = list(range(len(shape)) if lower else reversed(range(len(shape))))
    values = spectrum
    for done, a in enumerate(order):
        if done:
            values *= _phase(k[a], a, T[a], order[:done], shape)
        angle = T[a, a] * k[a][:, None] * axis(shape[a])[None, :]
        if a != order[-1]:
            values = contract(values, cis(angle), a)
    cos, sin = 2 * jnp.cos(angle), 2 * jnp.sin(angle)
    return contract(values.real, cos, a) - contract(values.imag, sin, a)


def quadratic_form(cov: Array, k: list[Array]) -> Array:
    """kᵀ cov k on the lattice of frequencies."""
    n = len(k)
    return reduce(jnp.add, (along(k[a], a, n) * combination(cov[a], k) for a in range(n)))
