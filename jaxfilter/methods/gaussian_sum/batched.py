"""Small matrices in batches: shape (rows, columns, ...), with the batch axes last.

Every product is a sum of elementwise terms along the batch, which fuses and vectorises. LAPACK
would be called once for each matrix. `core.linalg` has the same operations for a single matrix.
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

UNROLLED = 12  # rows, above which a loop or a matmul compiles faster and costs no more


def _expand_dims(values: Array | np.ndarray, ndim: int) -> Array:
    """The values with axes of length one added at the end, up to `ndim` axes."""
    return jnp.asarray(values).reshape(values.shape + (1,) * (ndim - values.ndim))


def identity(n: int, ndim: int = 3) -> Array:
    """The identity, of shape (n, n, 1, ...)."""
    return _expand_dims(jnp.eye(n), ndim)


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


def _tangent_product(da: Array, b: Array) -> Array:
    """da bᵀ for a tangent da. With copies in place of a broadcast, reverse mode is unrolled too.

    Otherwise it has a reduction for each term, which is slow to compile and to run.
    """
    if _is_large(da, b):
        return times_transposed(da, b)
    return (jnp.stack([da] * len(b), 1) * b[None]).sum(2)


@partial(_unrolled.defjvp, symbolic_zeros=True)
def _product_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    left = 0 if isinstance(da, SymbolicZero) else _tangent_product(da, b)
    right = 0 if isinstance(db, SymbolicZero) else transposed(_tangent_product(db, a))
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


def gram(a: Array) -> Array:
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
    """M P Mᵀ, for symmetric P (q, q, N), and one matrix M (p, q) or a batch (p, q, N)."""
    if matrix.ndim > 2:
        return times_transposed(times(matrix, covs), matrix)
    return mapped(matrix, transposed(mapped(matrix, covs)))


def weighted_sum(values: Array, weights: Array) -> Array:
    """Σ wᵢ values[..., i], for weights (N,)."""
    return jnp.matmul(values, weights, precision=lax.Precision.HIGHEST)


def _eliminated(a: Array, min_pivot: float) -> Array:
    """L⁻¹ a, for a = [A B] of shape (n, n + r, ...) and A = L Lᵀ, by Gaussian elimination.

    A pivot lost in rounding gives a row of zeros. Pivots are raised to `min_pivot`, and then L is
    the root of A plus a diagonal.
    """
    n = len(a)
    rows, columns = (_expand_dims(index, a.ndim) for index in np.indices(a.shape[:2]))

    def pivot(rest: Array, original: Array) -> tuple[Array, Array]:
        raised = jnp.maximum(rest, min_pivot)
        kept = raised > 4 * eps() * jnp.abs(original)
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
def _factors(a: Array, min_pivot: float) -> tuple[Array, Array]:
    """L and L⁻¹."""
    eye = jnp.broadcast_to(identity(len(a), a.ndim), a.shape)
    upper, inverse = jnp.split(once(_eliminated(jnp.concatenate([a, eye], 1), min_pivot)), 2, 1)
    return transposed(upper), inverse


@_factors.defjvp
def _factors_rule(min_pivot: float, primals: Any, tangents: Any) -> Any:
    """From dA = dL Lᵀ + L dLᵀ, in a few products. It holds for a singular A of fixed rank too."""
    (root, inverse), n = _factors(*primals, min_pivot), len(primals[0])
    lower = _expand_dims(np.tri(n) - np.eye(n) / 2, root.ndim).astype(root.dtype)
    half = _tangent_product(tangents[0], inverse)
    change = lower * _tangent_product(transposed(half), inverse)  # L⁻¹ dL
    slopes = (
        half - transposed(_tangent_product(change, root)),
        -_tangent_product(change, transposed(inverse)),
    )
    return (root, inverse), slopes


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _root(a: Array, min_pivot: float) -> Array:
    return once(transposed(_eliminated(a, min_pivot)))


@_root.defjvp
def _root_rule(min_pivot: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    roots, slopes = _factors_rule(min_pivot, primals, tangents)
    return roots[0], slopes[0]


@partial(jax.jit, static_argnames="min_pivot")
def cholesky(a: Array, min_pivot: float = 0.0) -> Array:
    """Lower triangular roots. A pivot lost in rounding gives a column of zeros."""
    return _root(a, min_pivot)


@partial(jax.jit, static_argnames="min_pivot")
def inverse_root(a: Array, min_pivot: float = 0.0) -> tuple[Array, Array]:
    """L⁻¹ and log det L, for L Lᵀ = a with its pivots raised to `min_pivot`."""
    inverse = _factors(a, min_pivot)[1]
    return inverse, -log_determinant(inverse)


@partial(jax.jit, static_argnames="min_pivot")
def root_and_inverse(a: Array, min_pivot: float = 0.0) -> tuple[Array, Array]:
    """L and L⁻¹, from one elimination."""
    return _factors(a, min_pivot)


def log_determinant(root: Array) -> Array:
    """log det L, for each of the batch."""
    return total(jnp.log(diagonals(root)))
