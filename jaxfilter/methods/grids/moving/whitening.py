"""The coordinates in which a moving grid works: those where the prediction is about N(0, I).

They have no units, so any scale serves, and they stay regular where the prediction is singular.
An axis that the state doesn't span keeps a dummy N(0, 1), which has no effect on the state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import (
    diagonal,
    eps,
    inverse_and_log_det,
    inverse_lower,
    log_diagonal,
    mm,
    safe_divide,
    safe_sqrt,
)
from jaxfilter.methods.grids.operators.lattice import Lattice


class Whitening(NamedTuple):
    """x = mean + root · w, and w = inverse · (x − mean).

    `log_det` is log |root| over the axes that the state spans.
    """

    mean: Array
    root: Array
    inverse: Array
    log_det: Array

    def null_projector(self) -> Array:
        """The projection onto the axes of w that the state doesn't span."""
        return jnp.eye(len(self.mean)) - lax.stop_gradient(mm(self.inverse, self.root))

    def variances(self, cov: Array) -> Array:
        """The variances (n,) in w, for a covariance (n, n) in x."""
        return diagonal(mm(self.inverse, cov, self.inverse.T) + self.null_projector())

    def to_state(self, frame: Lattice) -> Lattice:
        """The same nodes in x, for a lattice in w."""
        origin = self.mean + mm(self.root, frame.origin)
        return Lattice(origin, mm(self.root, frame.basis), frame.shape)


def from_root(mean: Array, root: Array) -> Whitening:
    """The coordinates of a lower triangular root, which may have columns of zeros."""
    return Whitening(mean, root, inverse_lower(root), log_diagonal(root))


def whiten(mean: Array, M: Array, Q: Array) -> tuple[Whitening, Array]:
    """The coordinates of x = mean + M z + N(0, Q) with z ~ N(0, I), and K = Cov(w, z).

    Gram–Schmidt on the rows of [M, Q^½], with Q in the inner product so that its root is never
    taken. Forming M Mᵀ + Q would lose a strongly correlated posterior's narrow axis in float32.
    """
    n = len(mean)
    rows, mix = M, jnp.eye(n)  # what is left of each row is (rows[i], mix[i] Q^½)
    columns, K = [], []
    for j in range(n):
        products = mm(rows, rows[j]) + mm(mix, mm(Q, mix[j]))
        rounding = (8 * eps()) ** 2 * (M[j] ** 2).sum() + 4 * eps() * mm(mix[j] ** 2, diagonal(Q))
        scale = safe_divide(1.0, safe_sqrt(jnp.where(products[j] > rounding, products[j], 0)))
        column = jnp.where(jnp.arange(n) >= j, products * scale, 0)
        columns.append(column)
        K.append(rows[j] * scale)
        rows = rows - column[:, None] * K[j][None, :]
        mix = mix - column[:, None] * (mix[j] * scale)[None, :]
    return from_root(mean, jnp.stack(columns, 1)), jnp.stack(K)


def triangularise(white: Whitening, K: Array) -> tuple[Whitening, Array]:
    """Rotate w so that K is lower triangular. Givens rotations keep gradients at lost rank."""
    n = len(K)
    both = jnp.concatenate([K, jnp.eye(n)], 1)
    rows = list(both)
    for j in range(n - 1, 0, -1):
        for i in range(j):
            a, b = rows[j][j], rows[i][j]
            rotates = a**2 + b**2 > eps() ** 2
            length = jnp.sqrt(jnp.where(rotates, a**2 + b**2, 1))
            cos, sin = jnp.where(rotates, a / length, 1), jnp.where(rotates, b / length, 0)
            rows[i], rows[j] = cos * rows[i] - sin * rows[j], sin * rows[i] + cos * rows[j]
    K, rotation = jnp.split(jnp.stack(rows), 2, 1)
    return white._replace(
        root=mm(white.root, rotation.T), inverse=mm(rotation, white.inverse)
    ), jnp.tril(K)


def hold_nodes(frame: Lattice, white: Whitening) -> Lattice:
    """The same frame, with the derivatives that keep its nodes still in the state's space.

    Nodes that moved with the parameters would drift apart from the posterior along a record, and
    the gradient would be a small difference of growing terms.
    """
    fixed = lax.stop_gradient(white)
    origin = fixed.mean - white.mean + mm(fixed.root - white.root, frame.origin)
    basis = mm(white.inverse, fixed.root - white.root, frame.basis)
    if len(frame.shape) > 2:  # the transform needs a triangular frame, so only the centre is held
        basis = jnp.zeros_like(basis)
    return Lattice(frame.origin + mm(white.inverse, origin), frame.basis + basis, frame.shape)


def log_volume(frame: Lattice) -> Array:
    """Of one cell of a frame."""
    if len(frame.shape) > 2:
        return log_diagonal(frame.basis)
    scale = lax.stop_gradient(jnp.abs(frame.basis).max())
    return inverse_and_log_det(frame.basis / scale)[1] + len(frame.shape) * jnp.log(scale)
