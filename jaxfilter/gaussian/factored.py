"""A covariance held as L W Lᵀ, and conditioning by Gram–Schmidt orthogonalisation of L.

The value of W is diagonal, as in Thornton's UD filter, so a variance of 1e-2 survives beside one
of 1e7 in float32. `factor` and `condition` hold their L constant and put the whole derivative in W,
as a full matrix. So derivatives are right where a covariance is singular, which those of a square
root are not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.linalg import block_diag

from jaxfilter.core.derivatives import with_derivative
from jaxfilter.core.linalg import cholesky, diagonal, eps, mm, solve_lower, symmetrize
from jaxfilter.core.pytree import take
from jaxfilter.core.xla import matmul, short_scan

UNROLLED = 12  # rows, up to which the orthogonalisation of a batch is unrolled


class Factored(NamedTuple):
    """The covariance L W Lᵀ of k variables, for L of shape (k, q).

    W is block diagonal, and `blocks` are its blocks: one for each independent source of variance.
    """

    L: Array
    blocks: tuple[Array, ...]

    @property
    def W(self) -> Array:
        """The one block of what `factor`, `triangular` or `condition` gave."""
        (block,) = self.blocks
        return block

    @property
    def variances(self) -> Array:
        """The diagonal of W, of shape (q,)."""
        return jnp.concatenate([diagonal(W) for W in self.blocks])

    @property
    def matrix(self) -> Array:
        """The covariance, of shape (k, k)."""
        scaled = self.L * jnp.sqrt(lax.stop_gradient(self.variances))[None]
        return with_derivative(mm(scaled, scaled.T), _product, *self)

    def mapped(self, A: Array) -> "Factored":
        """The covariance of A x."""
        return self._replace(L=mm(A, self.L))

    def rows(self, which: slice) -> "Factored":
        """The covariance of some of the variables."""
        return self._replace(L=self.L[which])

    def masked(self, kept: Array) -> "Factored":
        """The covariance with zeros for the variables that are not `kept`."""
        return self._replace(L=jnp.where(kept[:, None], self.L, 0))

    def scaled(self, factor: Array) -> "Factored":
        """The covariance times a number that is not negative."""
        return self._replace(blocks=tuple(factor * W for W in self.blocks))


class Conditional(NamedTuple):
    """Unobserved variables given observed ones, all less their means.

    The observed are M e, where the innovations e are independent with these `variances`, and M is
    the unit lower triangular `innovation_factor`. The unobserved are `gain @ e` + N(0, cov), so
    `gain` is the Kalman gain times M.
    """

    innovation_factor: Array
    variances: Array
    gain: Array
    cov: Factored


def _diagonal_matrix(values: Array) -> Array:
    return jnp.where(np.eye(len(values), dtype=bool), values[None], 0)


def _product(L: Array, blocks: tuple[Array, ...]) -> Array:
    parts = jnp.split(L, np.cumsum([len(W) for W in blocks[:-1]], dtype=int), 1)
    terms = (mm(part, W, part.T) for part, W in zip(parts, blocks, strict=True))
    return symmetrize(reduce(jnp.add, terms))


def _in_basis(lower: Array, cov: Array) -> Array:
    return symmetrize(solve_lower(lower, solve_lower(lower, cov).T))


def _without(rows: Array, multiples: Array, row: Array) -> Array:
    """Each row less a multiple of one. What is only rounding becomes zero, as W may magnify it."""
    rest = rows - multiples[:, None] * row[None]
    return jnp.where(jnp.abs(rest) <= 2 * eps() * jnp.abs(rows), 0, rest)


def _quotient(values: Array, pivots: Array) -> Array:
    return values / jnp.where(pivots > 0, pivots, jnp.inf)


def _eliminate(
    rows: Array, products: Callable[[Array, Array, Array], Array]
) -> tuple[Array, Array]:
    """Write rows = U rest, for a unit lower triangular U, by taking each row out of those below.

    `products(rows, row, j)` gives column j of U D. The results are U, with D on its diagonal in
    place of the ones, and `rest`.
    """
    index = np.arange(len(rows))

    def step(rows: Array, j: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(rows, j, keepdims=False, allow_negative_indices=False)
        column = products(rows, row, j)
        pivot = lax.dynamic_index_in_dim(column, j, allow_negative_indices=False)
        below = jnp.where(index > j, _quotient(column, pivot), 0)
        return _without(rows, below, row), jnp.where(index == j, pivot, below)

    rest, columns = short_scan(step, rows, jnp.asarray(index))
    return columns.T, rest


def _kept(rows: Array) -> Array:
    """Reverse mode stores a small factorisation, which is a tenth less to compile."""
    return checkpoint_name(rows, "keep") if len(rows) <= UNROLLED else rows


def _unpacked(packed: Array) -> tuple[Array, Array]:
    """U and the diagonal of D, from what `_eliminate` gave."""
    return jnp.where(np.eye(len(packed), dtype=bool), 1, packed), diagonal(packed)


def factor(cov: Array) -> Factored:
    """The unit lower triangular factors of a covariance (k, k), or of its diagonal (k,)."""
    if cov.ndim == 1 or len(cov) <= 1:
        return Factored(jnp.eye(len(cov)), (_diagonal_matrix(cov.reshape(-1)),))
    fixed = lax.stop_gradient(cov)
    rounding = 4 * eps() * diagonal(fixed)

    def products(rows: Array, row: Array, j: Array) -> Array:
        """A pivot that is lost in rounding is zero, so no jitter is added."""
        return jnp.where(row[j] <= rounding[j], 0, row)

    L, variances = _unpacked(_kept(_eliminate(fixed, products)[0]))
    return Factored(L, (with_derivative(_diagonal_matrix(variances), _in_basis, L, cov),))


def summed(*parts: Factored) -> Factored:
    """The covariance of a sum of independent variables."""
    return Factored(jnp.concatenate([p.L for p in parts], 1), sum((p.blocks for p in parts), ()))


def independent(first: Factored, second: Factored) -> Factored:
    """The covariance of two independent sets of variables, one after the other."""
    above = first._replace(L=jnp.pad(first.L, ((0, len(second.L)), (0, 0))))
    return summed(above, second._replace(L=jnp.pad(second.L, ((len(first.L), 0), (0, 0)))))


def joint(first: Factored, second: Factored) -> Factored:
    """The covariance of two sets of variables, if the second's blocks are the first of `first`."""
    below = jnp.pad(second.L, ((0, 0), (0, first.L.shape[1] - second.L.shape[1])))
    return first._replace(L=jnp.concatenate([first.L, below]))


@jax.custom_batching.custom_vmap
def _orthogonalise(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Modified Gram–Schmidt in the inner product with these weights, as `_eliminate` gives it."""
    return _eliminate(rows, lambda rows, row, _: (rows * (weights * row)[None]).sum(1))


def _orthogonalise_unrolled(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The same on the rows that are left alone. It takes half the time, and longer to compile."""
    columns, rest = [], []
    for j in range(len(rows)):
        row = rows[0]
        products = matmul(rows, weights * row)
        below = _quotient(products[1:], products[0])
        rows = _without(rows[1:], below, row)
        columns.append(jnp.concatenate([np.zeros(j, row.dtype), products[:1], below]))
        rest.append(row)
    return jnp.stack(columns, 1), jnp.stack(rest)


@_orthogonalise.def_vmap
def _orthogonalise_batch(size: int, batched: list[bool], rows: Array, weights: Array) -> Any:
    """A batch repays unrolling. An axis of length one, as for a single regime, is no batch."""
    if size == 1:
        single = (a[0] if mapped else a for a, mapped in zip((rows, weights), batched, strict=True))
        return take(_orthogonalise(*single), None), (True, True)
    each = _orthogonalise_unrolled if rows.shape[-2] <= UNROLLED else _orthogonalise.fun
    axes = [0 if mapped else None for mapped in batched]
    return jax.vmap(each, axes)(rows, weights), (True, True)


def _blocks_of(lower: Array, variances: Array, observed: int) -> tuple[Array, ...]:
    W = _diagonal_matrix(variances[observed:])
    return lower[:observed, :observed], variances[:observed], lower[observed:, :observed], W


def _condition_in_basis(
    lower: Array, variances: Array, W: Array, observed: int
) -> tuple[Array, ...]:
    """`_blocks_of` for the covariance U W Uᵀ, where W is full and its value is diag(variances).

    It is the textbook formula, which is safe here, as the matrix that it factors is the identity.
    """
    W += lax.stop_gradient(_diagonal_matrix(variances) - W)
    if not observed:
        return *_blocks_of(lower, variances, 0)[:3], W
    noisy = variances[:observed] > 0
    unit = jnp.where(noisy, lax.rsqrt(jnp.where(noisy, variances[:observed], 1)), 0)
    scaled = W[:observed] * unit[:, None]
    root = cholesky(scaled[:, :observed] * unit[None] + _diagonal_matrix(1.0 - noisy))
    cross, scale = solve_lower(root, scaled[:, observed:]), diagonal(root)
    per_innovation = (unit / scale)[None]
    below = jnp.tril(root, -1) * per_innovation * jnp.sqrt(variances[:observed, None])
    columns = mm(lower, jnp.concatenate([jnp.eye(observed) + below, cross.T * per_innovation]))
    own = jnp.where(noisy, variances[:observed] * scale**2, diagonal(W)[:observed])
    return columns[:observed], own, columns[observed:], W[observed:, observed:] - mm(cross.T, cross)


@dataclass(frozen=True)
class _Derivative:
    """The formula by which `condition` is differentiated. Equal ones share a compiled program."""

    observed: int

    def __call__(self, lower: Array, variances: Array, rest: Array, x: Factored) -> Any:
        rest += solve_lower(lower, x.L - lax.stop_gradient(x.L))
        return _condition_in_basis(lower, variances, _product(rest, x.blocks), self.observed)


def condition(x: Factored, observed: int) -> Conditional:
    """The other variables given the first `observed`. Their L is unit lower triangular."""
    fixed = lax.stop_gradient(x)
    packed, rest = map(_kept, _orthogonalise(fixed.L, fixed.variances))
    lower, variances = _unpacked(packed)
    M, own, gain, W = with_derivative(
        _blocks_of(lower, variances, observed), _Derivative(observed), lower, variances, rest, x
    )
    return Conditional(M, own, gain, Factored(lower[observed:, observed:], (W,)))


def triangular(x: Factored) -> Factored:
    """The same covariance, with a unit lower triangular L."""
    return condition(x, 0).cov


def _diagonalised(L: Array, blocks: tuple[Array, ...]) -> tuple[Array, ...]:
    W = block_diag(*blocks)
    return _condition_in_basis(L, lax.stop_gradient(diagonal(W)), W, len(W))[:2]


def diagonalise(x: Factored) -> tuple[Array, ...]:
    """The U and d of U diag(d) Uᵀ, each with its derivative, for a unit lower triangular L."""
    return with_derivative((x.L, x.variances), _diagonalised, *x)
