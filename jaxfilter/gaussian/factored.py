"""A covariance held as L W Lᵀ, with L unit triangular and W nearly diagonal.

As in a square-root filter, a variance of 1e-2 survives beside one of 1e7 in float32. Unlike there,
no root is taken, so derivatives are right where a covariance is singular.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import SMALL, diagonal, eps, mm, symmetrize


class Conditional(NamedTuple):
    """Hidden variables given seen ones.

    The seen deviations are `mixing @ e`, for independent innovations e with these `variances`.
    The hidden ones are `gain @ e` + N(0, L W Lᵀ).
    """

    mixing: Array
    variances: Array
    gain: Array
    L: Array
    W: Array


def _orthogonalise(rows: Array, metric: Array, exact: int) -> tuple[Array, Array, Array]:
    """rows = lower @ rest, by modified Gram–Schmidt in the metric. Also all pivots but the last.

    Only the first `exact` columns of `lower` have a derivative. The others are a choice of basis,
    and the covariance is the same function whichever one is taken.
    """
    index = jnp.arange(len(rows))
    sizes = jnp.abs(diagonal(metric))
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def project(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rows, j = carry
        row = at(rows, j)
        products = (rows * (metric * row[None]).sum(1)[None]).sum(1)
        kept = at(products, j) > 4 * eps() * (row * sizes * row).sum()
        pivot = jnp.where(kept, at(products, j), 1)
        # The derivative of a quotient squares its divisor, which overflows for variances of 1e-30.
        unit = lax.stop_gradient(1 / pivot)
        column = jnp.where(kept & (index > j), (products * unit) / (pivot * unit), 0)
        column = jnp.where(j < exact, column, lax.stop_gradient(column))
        rest = rows - column[:, None] * row[None]
        rounding = jnp.where(jnp.abs(rest) <= 2 * eps() * jnp.abs(rows), rest, 0)
        packed = jnp.where(kept & (index == j), products, column)
        return (rest - lax.stop_gradient(rounding), j + 1), packed

    # The last row has nothing below it to project.
    (rest, _), packed = lax.scan(project, (rows, jnp.int32(0)), length=len(rows) - 1)
    lower = jnp.where(np.eye(len(rows), dtype=bool), 1, jnp.pad(packed.T, ((0, 0), (0, 1))))
    return lower, rest, diagonal(packed[:, :-1])


def condition(rows: Array, metric: Array, seen: int) -> Conditional:
    """Split `rows @ N(0, metric)` at its first `seen` entries. With none, this only factors it."""
    lower, rest, pivots = _orthogonalise(rows, metric, seen)
    hidden = rest[seen:]
    if len(hidden) > SMALL:
        W = mm(hidden, metric, hidden.T)
    else:  # these sums cost less than the launch of a matmul
        W = ((hidden[:, None] * metric[None]).sum(2)[:, None] * hidden[None]).sum(2)
    return Conditional(
        lower[:seen, :seen], pivots[:seen], lower[seen:, :seen], lower[seen:, seen:], symmetrize(W)
    )


def diagonalise(rows: Array, metric: Array) -> tuple[Array, Array]:
    """The unit lower triangular U and the d for which `rows @ N(0, metric)` is N(0, U diag(d) Uᵀ).

    An entry of d that is lost in rounding is zero, and keeps its derivative.
    """
    lower, rest, _ = _orthogonalise(rows, metric, len(rows))
    variances = (rest[:, :, None] * metric[None] * rest[:, None]).sum((1, 2))
    lost = variances <= 4 * eps() * (rest**2 * jnp.abs(diagonal(metric))[None]).sum(1)
    return lower, variances - lax.stop_gradient(jnp.where(lost, variances, 0))
