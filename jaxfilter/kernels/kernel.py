"""The kernel, its value and its composition."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import (
    cholesky,
    diagonal,
    inverse_and_log_det,
    mm,
    normal_log_prob,
    symmetrize,
)


class Kernel(NamedTuple):
    """k(x | x') = N(x; A x' + b, Q) · exp(−½ x'ᵀJ x' + ηᵀx' + c).

    A, Q and J have shape (n, n), b and eta (n,), and c is a scalar.
    """

    A: Array
    b: Array
    Q: Array
    J: Array
    eta: Array
    c: Array


class Coefficients(NamedTuple):
    """dx = (F x + l) dt + dW with Cov(dW) = G dt, killed at the rate ½ xᵀW x + wᵀx + w0.

    F, G and W have shape (n, n), l and w (n,), and w0 is a scalar. Leave W, w and w0 as None
    where nothing is killed.
    """

    F: Array
    l: Array
    G: Array
    W: Array | None = None
    w: Array | None = None
    w0: Array | None = None


def gaussian(A: Array, b: Array, Q: Array) -> Kernel:
    """The kernel N(x; A x' + b, Q), which kills nothing."""
    return Kernel(A, b, Q, jnp.zeros_like(Q), jnp.zeros_like(b), jnp.zeros((), b.dtype))


def identity(n: int) -> Kernel:
    """The kernel of a step of length zero in n dimensions: (I, 0, 0, 0, 0, 0)."""
    return gaussian(jnp.eye(n), jnp.zeros(n), jnp.zeros((n, n)))


def compose(first: Kernel, second: Kernel) -> Kernel:
    """The kernel ∫ second(x | z) first(z | x') dz. The operation is associative.

    With M = (I + Q₁J₂)⁻¹ and r = η₂ − J₂b₁:

        A = A₂ M A₁                   J = A₁ᵀ Mᵀ J₂ A₁ + J₁
        b = A₂ M (b₁ + Q₁η₂) + b₂     η = A₁ᵀ Mᵀ r + η₁
        Q = A₂ M Q₁ A₂ᵀ + Q₂          c = c₁ + c₂ + ½ log det M − ½ b₁ᵀJ₂b₁ + η₂ᵀb₁ + ½ rᵀM Q₁ r
    """
    chex.assert_equal_shape([first.A, second.A])
    A1, b1, Q1, J1, eta1, c1 = first
    A2, b2, Q2, J2, eta2, c2 = second
    M, log_det = inverse_and_log_det(jnp.eye(len(b1)) + mm(Q1, J2))
    r = eta2 - mm(J2, b1)
    MA, MQ = mm(M, A1), mm(M, Q1)
    return Kernel(
        A=mm(A2, MA),
        b=mm(A2, mm(M, b1) + mm(MQ, eta2)) + b2,
        Q=symmetrize(mm(A2, MQ, A2.T)) + Q2,
        J=symmetrize(mm(MA.T, J2, A1)) + J1,
        eta=mm(r, MA) + eta1,
        c=c1 + c2 + 0.5 * (mm(eta2 + r, b1) + mm(r, MQ, r) - log_det),
    )


def compose_gaussians(first: Kernel, second: Kernel) -> Kernel:
    """`compose` for kernels that kill nothing, where M = I."""
    A = second.A
    return gaussian(
        mm(A, first.A), mm(A, first.b) + second.b, symmetrize(mm(A, first.Q, A.T)) + second.Q
    )


def log_survival(kernel: Kernel, x0: Array) -> Array:
    """−½ x'ᵀJ x' + ηᵀx' + c, for x' of shape (n,) or (n, N)."""
    return mm(kernel.eta, x0) - 0.5 * (x0 * mm(kernel.J, x0)).sum(0) + kernel.c


def log_prob(kernel: Kernel, x: Array, x0: Array) -> Array:
    """log k(x | x0), for x and x0 of shape (n,). NaN where Q is singular."""
    chex.assert_equal_shape([x, x0, kernel.b])
    root = cholesky(kernel.Q)
    value = normal_log_prob(x - mm(kernel.A, x0) - kernel.b, root) + log_survival(kernel, x0)
    return jnp.where((diagonal(root) > 0).all(), value, jnp.nan)
