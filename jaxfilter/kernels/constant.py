"""The kernel of constant coefficients: a power series for a short step, then doubling."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import repeat
from jaxfilter.core.linalg import by_precision, inverse_and_log_det, mm, symmetrize
from jaxfilter.kernels.kernel import Coefficients, Kernel, compose, compose_gaussians, gaussian

SHORT = 0.25  # rate × step at which the series takes over
MAX_DOUBLINGS = 64


def generator(coefficients: Coefficients) -> Array:
    """H = [[F, G], [W, −Fᵀ]] for the state (x, 1), of shape (2n + 2, 2n + 2).

    The kernel's Riccati equations are the linear flow of H, read through Q = Φ₁₂ Φ₂₂⁻¹.
    """
    F, l, G, W, w, w0 = coefficients
    drift = jnp.pad(jnp.concatenate([F, l[:, None]], 1), ((0, 1), (0, 0)))
    rate = jnp.zeros_like(drift)
    if W is not None and w is not None and w0 is not None:
        rate = jnp.block([[W, w[:, None]], [w[None, :], 2 * w0.reshape(1, 1)]])
    return jnp.block([[drift, jnp.pad(G, (0, 1))], [rate, -drift.T]])


def from_generator(H: Array, killed: bool) -> Coefficients:
    """The inverse of `generator`."""
    n = len(H) // 2 - 1
    free = Coefficients(H[:n, :n], H[:n, n], symmetrize(H[:n, n + 1 : -1]))
    if not killed:
        return free
    return free._replace(W=symmetrize(H[n + 1 : -1, :n]), w=H[n + 1 : -1, n], w0=H[-1, n] / 2)


def _orders(n: int) -> Array:
    # A chain of n integrators first reaches its last variance at order 2n − 1.
    return jnp.arange(by_precision(9, 17) + 2 * min(n, 4) - 2, 1, -1, dtype=float)


def _short_free(step: Coefficients) -> tuple[Kernel, Array]:
    """Horner's rule on the series of A − I, b and Q, for coefficients scaled by the step."""
    F, l, G = step[:3]
    eye = jnp.eye(len(l))

    def term(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        S, Q = sums
        FQ = mm(F, Q)
        return (eye + mm(F, S) / k, G + (FQ + FQ.T) / k), None

    (S, Q), _ = lax.scan(term, (eye, G), _orders(len(l)))
    D = mm(F, S)
    return gaussian(eye + D, mm(S, l), Q), D


def _short_killed(step: Coefficients) -> tuple[Kernel, Array]:
    """The kernel from Φ = exp H: A = Φ₂₂⁻ᵀ, Q = Φ₁₂ Φ₂₂⁻¹ and J = Φ₂₂⁻¹ Φ₂₁."""
    n = len(step.l)
    H = generator(step)
    eye = jnp.eye(2 * n + 2)
    S, _ = lax.scan(lambda S, k: (eye + mm(H, S) / k, None), eye, _orders(n))
    E = mm(H, S)  # Φ − I
    x, p = slice(n), slice(n + 1, -1)
    At, log_det = inverse_and_log_det(jnp.eye(n) + E[p, p])
    b = -mm(E[-1, p], At)
    kernel = Kernel(
        A=At.T,
        b=b,
        Q=symmetrize(mm(E[x, p], At)),
        J=symmetrize(mm(At, E[p, x])),
        eta=-mm(At, E[p, n]),
        c=-0.5 * (E[-1, n] + mm(b, E[p, n]) + log_det + jnp.trace(step.F)),
    )
    return kernel, -mm(At, E[p, p]).T


def _double(kernel: Kernel, D: Array, killed: bool) -> tuple[Kernel, Array]:
    """Compose a kernel with itself, carrying D = A − I beside A.

    Near I, A has lost the digits that D holds; near 0 it is the other way round.
    """
    eye = jnp.eye(len(D))
    twice = (compose if killed else compose_gaussians)(kernel, kernel)
    D = 2 * D + mm(D, D)
    if killed:
        QJ = mm(kernel.Q, kernel.J)
        D -= mm(kernel.A, inverse_and_log_det(eye + QJ)[0], QJ, kernel.A)
    near = (jnp.abs(D) < 0.5) & (eye == 1)
    return twice._replace(A=jnp.where(near, eye + D, twice.A)), jnp.where(near, D, twice.A - eye)


def _norm(a: Array) -> Array:
    return jnp.abs(a).sum(1).max()


@jax.jit
def solve(coefficients: Coefficients, t: Array | float) -> Kernel:
    """The kernel after a time t ≥ 0, exact to rounding for any step.

    The six parts start from (I, 0, 0, 0, 0, 0) and obey

        A' = (F − Q W) A                 J' = Aᵀ W A
        b' = (F − Q W) b + l − Q w       η' = −Aᵀ (W b + w)
        Q' = F Q + Q Fᵀ + G − Q W Q      c' = −(½ bᵀW b + wᵀb + w₀ + ½ tr(W Q))

    Nothing is diagonalised, so defective F, singular G and repeated eigenvalues are no special
    cases, for the value or for its derivatives.
    """
    F, l, G, W, w, w0 = jax.tree.map(lambda a: jnp.asarray(a, float), coefficients)
    killed = not (W is None and w is None and w0 is None)
    rate = _norm(F)
    if killed:
        W = jnp.zeros_like(F) if W is None else W
        w = jnp.zeros_like(l) if w is None else w
        w0 = jnp.zeros(()) if w0 is None else w0
        rate += jnp.sqrt(_norm(G) * _norm(W))
    span = jnp.nan_to_num(lax.stop_gradient(rate * jnp.abs(t)) / SHORT)
    count = jnp.clip(jnp.ceil(jnp.log2(span)), 0, MAX_DOUBLINGS).astype(jnp.int32)
    h = t * jnp.ldexp(1.0, -count)
    step = jax.tree.map(lambda a: a * h, Coefficients(F, l, G, W, w, w0))
    short = (_short_killed if killed else _short_free)(step)
    return repeat(lambda _, pair: _double(*pair, killed), short, count, base=8)[0]
