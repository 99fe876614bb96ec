"""Linear algebra for small matrices that may be singular, at any scale, with finite gradients.

Up to `SMALL` rows everything is elementwise. That fuses into its neighbours, where a LAPACK call
or a matmul would cost more to launch than to run.
"""

from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.xla import matmul

ASYMMETRY = 0.02  # of a correlation, as A @ P @ A.T leaves it where products round to bfloat16
SMALL = 6
LOG_2PI = float(np.log(2 * np.pi))
T = TypeVar("T")


def real() -> np.dtype:
    """The working precision: float32, or float64 where JAX has it enabled."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def eps() -> float:
    """The spacing of the working precision at 1."""
    return float(np.finfo(real()).eps)


def by_precision(single: T, double: T) -> T:
    """One value for float32 and another for float64."""
    return single if real() == np.float32 else double


@jax.jit  # traced and lowered once for each pair of shapes
def _product(a: Array, b: Array) -> Array:
    if a.ndim > 2 or b.ndim > 2 or not 0 < a.shape[-1] <= SMALL:
        return matmul(a, b)
    if a.ndim == 2 and b.ndim == 2:
        return reduce(jnp.add, (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))))
    return reduce(jnp.add, (a[..., k] * b[k] for k in range(len(b))))


def mm(*factors: Any) -> Array:
    """The product of matrices and vectors, from the left, at full precision."""
    return reduce(_product, map(jnp.asarray, factors))


def by_rows(matrix: Array, points: Array, offset: Array | None = None) -> Array:
    """matrix @ points + offset for points (n, N), as a stack that is free to take apart again."""
    if not 0 < max(matrix.shape) <= SMALL or not len(matrix):
        return mm(matrix, points) + (0 if offset is None else offset[:, None])
    parts = jnp.unstack(points)  # the transpose of indexing would pad each row to the whole
    rows = [reduce(jnp.add, map(jnp.multiply, row, parts)) for row in matrix]
    return jnp.stack(rows if offset is None else list(map(jnp.add, rows, offset)))


def symmetrize(a: Array) -> Array:
    """(a + aᵀ) / 2."""
    return 0.5 * (a + jnp.swapaxes(a, -1, -2))


def diagonal(a: Array) -> Array:
    """The diagonal of the last two axes, by a slice: `jnp.diagonal` compiles to a gather."""
    *batch, _, n = a.shape
    return lax.slice_in_dim(jnp.reshape(a, (*batch, n * n)), 0, n * n, n + 1, len(batch))


def safe_sqrt(x: Array) -> Array:
    """√max(x, 0), with a zero gradient at and below zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def safe_divide(a: Array | float, b: Array) -> Array:
    """a / b, and zero where b is zero."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def safe_log(x: Array) -> Array:
    """log x, and −inf with a zero gradient at and below zero."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf)


@jax.jit
def cholesky(a: Array) -> Array:
    """Lower triangular L with L Lᵀ = a, for a positive semi-definite (n, n) matrix.

    A pivot lost in rounding gives a column of zeros. The test is relative to that row's own
    variance, so no jitter is added and units don't matter.
    """
    a = jnp.asarray(a)
    rows = jnp.arange(len(a))

    def column(j: Any, rest: Array, pivot: Array) -> Array:
        """Column j of L, from what the earlier columns leave of column j of a."""
        kept = pivot > 4 * eps() * jnp.abs(a[j, j])
        root = jnp.sqrt(jnp.where(kept, pivot, 1))
        return jnp.where(kept & (rows >= j), rest / root, 0)

    def append(j: Array, upper: Array) -> Array:
        rest = a[:, j] - mm(upper[:, j], upper)
        return upper.at[j].set(column(j, rest, rest[j]))

    if len(a) > SMALL:
        return lax.fori_loop(0, len(a), append, jnp.zeros_like(a)).T
    rest, root = a, jnp.zeros_like(a)
    for j in range(len(a)):
        new = column(j, rest[:, j], rest[j, j])
        rest, root = rest - new[:, None] * new[None], jnp.where(rows[None] == j, new[:, None], root)
    return root


def solve_lower(root: Array, b: Array) -> Array:
    """Solve L x = b for b of shape (n, ...). Rows at a zero pivot are zero."""
    n = len(root)
    if n > SMALL:
        kept = diagonal(root) != 0
        filled = jnp.where(kept[:, None], root, jnp.eye(n))
        flat = jnp.where(kept[:, None], b.reshape(n, -1), 0)
        return jax.scipy.linalg.solve_triangular(filled, flat, lower=True).reshape(b.shape)
    return jnp.stack(_substitute(root, b))


def _substitute(root: Array, b: Array) -> list[Array]:
    rows: list[Array] = []
    for i, part in enumerate(b if isinstance(b, list) else jnp.unstack(b)):
        rest = reduce(jnp.subtract, (root[i, j] * rows[j] for j in range(i)), part)
        rows.append(rest * safe_divide(1.0, root[i, i]))
    return rows


def squared_distance(root: Array, b: Array) -> Array:
    """|L⁻¹ b|² for b of shape (n, ...). The rows are never stacked, which would cost the most."""
    if len(root) > SMALL:
        return (solve_lower(root, b) ** 2).sum(0)
    return reduce(jnp.add, (row**2 for row in _substitute(root, b)))


def inverse_lower(root: Array) -> Array:
    """L⁻¹, with rows of zeros at zero pivots."""
    return solve_lower(root, jnp.eye(len(root)))


def log_diagonal(root: Array) -> Array:
    """log det L over the pivots that aren't zero."""
    pivots = jnp.abs(diagonal(root))
    return jnp.log(jnp.where(pivots > 0, pivots, 1)).sum(-1)


def inverse_and_log_det(a: Array) -> tuple[Array, Array]:
    """a⁻¹ and log det a. The logarithm is NaN where the determinant is negative."""
    if len(a) == 1:
        return 1 / a, jnp.log(a[0, 0])
    if len(a) == 2:
        det = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
        return jnp.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]]) / det, jnp.log(det)
    sign, log_det = jnp.linalg.slogdet(a)
    return jnp.linalg.inv(a), jnp.where(sign > 0, log_det, jnp.nan)


def normal_log_prob(deviation: Array, root: Array) -> Array:
    """log N(deviation; 0, L Lᵀ) for deviations of shape (n, ...)."""
    squares = squared_distance(root, deviation)
    return -0.5 * squares - (log_diagonal(root) + 0.5 * len(root) * LOG_2PI)


def is_symmetric(unit: Any) -> Any:
    """Whether correlation matrices (..., n, n) are symmetric, but for rounding in bfloat16.

    A square root is not, however close it is to diagonal.
    """
    xp = unit.__array_namespace__()
    asymmetry = xp.abs(unit - xp.swapaxes(unit, -1, -2)).max((-2, -1))
    full = xp.tril(unit, -1).any((-2, -1)) & xp.triu(unit, 1).any((-2, -1))
    return asymmetry < xp.where(full, ASYMMETRY, 1e-4)


@partial(jax.jit, static_argnames="definite")
def is_covariance(a: Array, definite: bool = False) -> Array:
    """Whether an (n, n) matrix is finite, symmetric and positive semi-definite, or `definite`."""
    a = lax.stop_gradient(a)
    if len(a) == 1:
        return (a[0, 0] > 0 if definite else a[0, 0] >= 0) & (a[0, 0] < jnp.inf)
    scale = safe_sqrt(diagonal(a))
    unit = safe_divide(safe_divide(a, scale[:, None]), scale[None, :])
    # Rounding leaves a singular covariance slightly indefinite, which the margin forgives.
    margin = 0 if definite else 1e-4
    # Of the lower triangle, which is what a filter factors.
    root = lax.linalg.cholesky(unit + margin * jnp.eye(len(a)), symmetrize_input=False)
    positive = (diagonal(root) ** 2 > 4 * eps()).all()
    idle_rows_are_zero = jnp.where((scale == 0)[:, None], a == 0, True)
    return positive & is_symmetric(unit) & (idle_rows_are_zero & jnp.isfinite(a)).all()
