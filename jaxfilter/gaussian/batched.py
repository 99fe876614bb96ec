"""Small matrices in batches: shape (rows, columns, ...), with the batch axes last.

Every product is a sum of elementwise terms along the batch, which fuses and vectorises. LAPACK
would be called once for each matrix.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfilter.core.linalg import eps
from jaxfilter.core.xla import once

UNROLLED = 12  # rows, above which a loop or a matmul compiles sooner and costs no more


def spread_over(values: Array | np.ndarray, ndim: int) -> Array:
    """The values with axes of length one added at the end, up to `ndim` axes."""
    return jnp.asarray(values).reshape(values.shape + (1,) * (ndim - values.ndim))


def identity(n: int, ndim: int = 3) -> Array:
    """The identity, of shape (n, n, 1, ...)."""
    return spread_over(jnp.eye(n), ndim)


def diagonals(a: Array) -> Array:
    """The diagonals (n, ...) of matrices (n, n, ...)."""
    return a.reshape(-1, *a.shape[2:])[:: len(a) + 1]


def transposed(a: Array) -> Array:
    """Each matrix transposed."""
    return a.swapaxes(0, 1)


@partial(jax.jit, static_argnames="axis")
def total(values: Array, axis: int = 0) -> Array:
    """The sum over a short axis. As a reduction it is several times slower on a CPU."""
    if values.shape[axis] > 3 * UNROLLED:
        return values.sum(axis)
    return reduce(jnp.add, jnp.unstack(values, axis=axis))


@jax.custom_jvp
def _unrolled(a: Array, b: Array) -> Array:
    pairs = zip(jnp.unstack(a, axis=1), jnp.unstack(b, axis=1), strict=True)
    return once(reduce(jnp.add, (x[:, None] * y[None] for x, y in pairs)))


def _changed(da: Array, b: Array) -> Array:
    """da bᵀ for a tangent da. With copies in place of a broadcast, reverse mode is unrolled too.

    Otherwise it has a reduction for each term, which is slow to compile and to run.
    """
    if _is_large(da, b):
        return times_transposed(da, b)
    return (jnp.stack([da] * len(b), 1) * b[None]).sum(2)


@partial(_unrolled.defjvp, symbolic_zeros=True)
def _product_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    left = 0 if isinstance(da, SymbolicZero) else _changed(da, b)
    right = 0 if isinstance(db, SymbolicZero) else transposed(_changed(db, a))
    value = _unrolled(a, b)
    # The division does for a cotangent what `once` does for a value.
    return value, (left + right) / jnp.where(jnp.isnan(value), 2, 1).astype(value.dtype)


def _is_large(a: Array, b: Array) -> bool:
    return a.shape[1] > 3 * UNROLLED or min(len(a), len(b)) > UNROLLED


@jax.jit
def times_transposed(a: Array, b: Array) -> Array:
    """a bᵀ, for shapes (p, q, N) and (r, q, N)."""
    if _is_large(a, b):
        return jnp.einsum("pq...,rq...->pr...", a, b, precision=lax.Precision.HIGHEST)
    return _unrolled(a, b) if a.shape[1] > 1 else a * transposed(b)


def times(a: Array, b: Array) -> Array:
    """a b, for shapes (p, q, ...) and (q, r, ...) or (q, ...)."""
    if b.ndim < a.ndim:
        return times_transposed(a, b[None])[:, 0]
    return times_transposed(a, transposed(b))


def square(a: Array) -> Array:
    """a aᵀ."""
    return times_transposed(a, a)


def mapped(matrix: Array, values: Array) -> Array:
    """One matrix (p, q) applied to the first axis of values (q, ...)."""
    if len(values) <= 3:
        product = times(matrix[:, :, None], values.reshape(len(values), -1, values.shape[-1]))
        return product.reshape(len(matrix), *values.shape[1:])
    flat = jnp.matmul(matrix, values.reshape(len(values), -1), precision=lax.Precision.HIGHEST)
    return flat.reshape(len(matrix), *values.shape[1:])


def sandwiched(matrix: Array, covs: Array) -> Array:
    """M P Mᵀ, for one matrix M and symmetric P of shape (n, n, ...)."""
    return mapped(matrix, transposed(mapped(matrix, covs)))


def averaged(values: Array, weights: Array) -> Array:
    """The weighted sum over the last axis."""
    return jnp.matmul(values, weights, precision=lax.Precision.HIGHEST)


def _eliminated(a: Array, least: float) -> Array:
    """L⁻¹ a, for a = [A B] of shape (n, n + r, ...) and A = L Lᵀ, by Gaussian elimination.

    A pivot lost in rounding gives a row of zeros. Pivots are raised to `least`, and then L is the
    root of A plus a diagonal.
    """
    n = len(a)
    rows, columns = (spread_over(index, a.ndim) for index in np.indices(a.shape[:2]))

    def pivot(rest: Array, own: Array) -> tuple[Array, Array]:
        raised = jnp.maximum(rest, least)
        kept = raised > 4 * eps() * jnp.abs(own)
        return kept, jnp.where(kept, raised, 1)

    def eliminate(rest: Array, j: Array | int) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(rest, j)
        kept, size = pivot(lax.dynamic_index_in_dim(row, j, 1), a[j, j][None, None])
        changed = kept & (rows > j) & (columns > j)
        ratios = jnp.where(changed, transposed(row[:, :n]), 0) / jnp.where(changed, size, 1)
        return once(rest - ratios * row), None

    rest = a = once(a)
    if n > UNROLLED:
        rest = lax.scan(eliminate, a, jnp.arange(n - 1))[0]
    for j in range(n - 1 if n <= UNROLLED else 0):
        rest = eliminate(rest, j)[0]
    kept, size = pivot(diagonals(rest[:, :n])[:, None], diagonals(a[:, :n])[:, None])
    upper = kept & (columns >= rows)
    scaled = jnp.where(rows == columns, size, rest) / jnp.sqrt(jnp.where(upper, size, 1))
    return jnp.where(upper, scaled, 0)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _factors(a: Array, least: float) -> tuple[Array, Array]:
    """L and L⁻¹."""
    eye = jnp.broadcast_to(identity(len(a), a.ndim), a.shape)
    upper, inverse = jnp.split(once(_eliminated(jnp.concatenate([a, eye], 1), least)), 2, 1)
    return transposed(upper), inverse


@_factors.defjvp
def _factors_rule(least: float, primals: Any, tangents: Any) -> Any:
    """From dA = dL Lᵀ + L dLᵀ, in a few products. It holds for a singular A of fixed rank too."""
    (root, inverse), n = _factors(*primals, least), len(primals[0])
    lower = spread_over(np.tri(n) - np.eye(n) / 2, root.ndim).astype(root.dtype)
    half = _changed(tangents[0], inverse)
    change = lower * _changed(transposed(half), inverse)  # L⁻¹ dL
    slopes = half - transposed(_changed(change, root)), -_changed(change, transposed(inverse))
    return (root, inverse), slopes


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _root(a: Array, least: float) -> Array:
    return once(transposed(_eliminated(a, least)))


@_root.defjvp
def _root_rule(least: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    roots, slopes = _factors_rule(least, primals, tangents)
    return roots[0], slopes[0]


@partial(jax.jit, static_argnames="least")
def cholesky(a: Array, least: float = 0.0) -> Array:
    """Lower triangular roots. A pivot lost in rounding gives a column of zeros."""
    return _root(a, least)


@partial(jax.jit, static_argnames="least")
def inverse_root(a: Array, least: float = 0.0) -> tuple[Array, Array]:
    """L⁻¹ and log det L, for L Lᵀ = a with its pivots raised to `least`."""
    inverse = _factors(a, least)[1]
    return inverse, -log_determinant(inverse)


@partial(jax.jit, static_argnames="least")
def root_and_inverse(a: Array, least: float = 0.0) -> tuple[Array, Array]:
    """L and L⁻¹, from one elimination."""
    return _factors(a, least)


def log_determinant(root: Array) -> Array:
    """log det L, for each of the batch."""
    return total(jnp.log(diagonals(root)))
