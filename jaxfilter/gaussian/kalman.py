"""The Kalman step and its reverse, for Gaussians that share a factored covariance L W Lᵀ.

A mean is a sum of two floats, `mean + rest`, which keeps moves that are below the spacing of one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxfilter.core.linalg import LOG_2PI, diagonal, inverse_lower, mm, symmetrize
from jaxfilter.core.xla import once
from jaxfilter.gaussian.factored import Conditional, condition


class Normal(NamedTuple):
    """N(mean + rest, L W Lᵀ)."""

    mean: Array
    rest: Array
    L: Array
    W: Array

    @property
    def cov(self) -> Array:
        """The covariance, of shape (n, n)."""
        return symmetrize(mm(self.L, self.W, self.L.T))


class Step(NamedTuple):
    """z = A x' + b + N(0, Q), seen as y = H z + N(0, R). The new state is the first n of z.

    A missing channel is zero in y, H and R.

    Attributes:
        survival: A kernel's (J, η, c), if it kills.
        nudge: How far the new mean was moved by something other than y, if it was.
    """

    A: Array
    b: Array
    Q: Array
    H: Array
    y: Array
    R: Array
    survival: tuple[Array, Array, Array] | None = None
    nudge: Array | None = None


class Update(NamedTuple):
    """The new state given each of J measurements: its predicted mean + corrections + N(0, L W Lᵀ).

    Attributes:
        corrections: Of the mean, (n, J). They are `given.gain @ innovations`.
        innovations: Independent, with the variances of `given`, (m, J).
        squares: The sum of the squares of the standardised innovations, (J,).
        log_likelihoods: Of each measurement, over the channels that have a variance, (J,).
        given: The factors, L and W among them.
    """

    corrections: Array
    innovations: Array
    squares: Array
    log_likelihoods: Array
    given: Conditional

    def refuted(self, slack: Array) -> Array:
        """For each measurement, whether a channel with no variance is off by more than `slack`."""
        return ((self.given.variances <= 0)[:, None] & (jnp.abs(self.innovations) > slack)).any(0)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b as rounded, and the error of that rounding (Knuth)."""
    total = a + b
    part = total - a
    return total, lax.stop_gradient((a - (total - part)) + (b - part))


def moved_means(A: Array, b: Array, means: Array, rests: Array) -> tuple[Array, Array]:
    """A (means + rests) + b for means (n, J), as a part that is exact and a change to add to it.

    A component that mostly persists is moved by its change, which keeps its own digits.
    """
    n, below = len(means), ((0, len(A) - len(means)), (0, 0))
    kept = (jnp.abs(diagonal(A[:n]) - 1) < 0.5).astype(float)[:, None]
    change = mm(A - jnp.pad(kept * jnp.eye(n), below), means) + b[:, None]
    return jnp.pad(kept * means, below), once(change + jnp.pad(kept * rests, below))


def predicted(L: Array, W: Array, A: Array, Q: Array) -> tuple[Array, Array]:
    """The rows and the metric of A x' + N(0, Q), for x' ~ N(0, L W Lᵀ)."""
    return jnp.concatenate([mm(A, L), jnp.eye(len(A))], 1), block_diag(W, Q)


def _joint(L: Array, W: Array, step: Step) -> tuple[Array, Array]:
    """The rows and the metric of (y, x)."""
    (moved, metric), n, m = predicted(L, W, step.A, step.Q), len(L), len(step.H)
    rows = jnp.block([[mm(step.H, moved), jnp.eye(m)], [moved[:n], jnp.zeros((n, m))]])
    return rows, block_diag(metric, step.R)


def standardise(innovations: Array, variances: Array) -> tuple[Array, Array]:
    """Σ e² / v and Σ log 2πv, for e of shape (m, J), over the channels whose v is not zero."""
    noisy = variances > 0
    variances = jnp.where(noisy, variances, 1)
    # The derivative of a quotient squares its divisor, which overflows for tiny variances.
    unit = lax.stop_gradient(lax.rsqrt(variances))
    ratios = variances * unit * unit
    squares = jnp.where(noisy[:, None], (innovations * unit[:, None]) ** 2 / ratios[:, None], 0)
    return squares.sum(0), jnp.where(noisy, jnp.log(ratios) - 2 * jnp.log(unit) + LOG_2PI, 0).sum()


def update(L: Array, W: Array, step: Step, residuals: Array) -> Update:
    """Predict and update the covariance, and weigh J residuals y − H E z, of shape (m, J)."""
    given = condition(*_joint(L, W, step), len(step.H))
    innovations = once(mm(inverse_lower(given.mixing), residuals))
    squares, constant = standardise(innovations, given.variances)
    corrections = mm(given.gain, innovations)
    return Update(corrections, innovations, squares, -0.5 * (squares + constant), given)


def reverse(L: Array, W: Array, step: Step) -> Conditional:
    """The old state given the measurement and the new state: a Rauch–Tung–Striebel step."""
    rows, metric = _joint(L, W, step)
    old = jnp.pad(L, ((0, 0), (0, len(metric) - len(L))))
    return condition(jnp.concatenate([rows, old]), metric, len(rows))


def associate(each: Update, chances: Array) -> tuple[Array, Array, Array]:
    """The correction, L and W of a mixture of updates: probabilistic data association.

    `chances[0]` is that no measurement is the target's, and the first of `each` stands in for it
    with a residual of zero. With K the gain, S the innovations' covariance and β the chances,

        P = P⁺ + K (β₀ S + Σ βⱼ (eⱼ − ē)(eⱼ − ē)ᵀ) Kᵀ.
    """
    given, mean = each.given, mm(each.innovations, chances)
    spread = each.innovations - mean[:, None]
    between = jnp.diag(chances[0] * given.variances) + mm(spread * chances[None], spread.T)
    rows = jnp.concatenate([given.L, given.gain], 1)
    return mm(given.gain, mean), *condition(rows, block_diag(given.W, between), 0)[3:]
