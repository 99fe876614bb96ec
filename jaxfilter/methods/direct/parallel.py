"""Every step's bank at once, by an associative scan of kernels conditioned on the measurements."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxfilter.core.linalg import diagonal, eps, mm, safe_sqrt, solve_lower
from jaxfilter.engine.gaussian.bank import Bank, kill, moments, normalise
from jaxfilter.gaussian.factored import condition
from jaxfilter.gaussian.kalman import Step, predicted
from jaxfilter.kernels import Kernel, compose


def _conditioned(step: Step) -> Kernel:
    """p(x, y | x') as a kernel from x' to x, without its constant."""
    (size, n), m = step.A.shape, len(step.y)
    rows = jnp.block([[step.H, jnp.eye(m)], [jnp.eye(n, size + m)]])
    given = condition(rows, block_diag(step.Q, step.R), m)
    # The innovations are e − C x'.
    C = solve_lower(given.mixing, mm(step.H, step.A))
    e = solve_lower(given.mixing, step.y - mm(step.H, step.b))
    noisy = given.variances > 0
    weighted = C.T * (noisy / jnp.where(noisy, given.variances, 1))[None]
    J, eta = (0.0, 0.0) if step.survival is None else step.survival[:2]
    return Kernel(
        A=step.A[:n] - mm(given.gain, C),
        b=step.b[:n] + mm(given.gain, e),
        Q=mm(given.L, given.W, given.L.T),
        J=J + mm(weighted, C),
        eta=eta + mm(weighted, e),
        c=jnp.zeros(()),
    )


def _apply(kernel: Kernel, bank: Bank) -> Bank:
    A, b, Q, J, eta, _ = kernel
    # The weights differ by little against the size of η·m, so they are taken about the mean.
    centre = lax.stop_gradient(moments(bank.log_weights, bank.means, bank.W)[0])

    def move(group: Bank) -> Bank:
        centred = group._replace(means=group.means - centre[:, None])
        alive = kill(centred, (J, eta - mm(J, centre), jnp.zeros(())))
        given = condition(*predicted(alive.L, alive.W, A, Q), 0)
        means = mm(A, alive.means) + (mm(A, centre) + b)[:, None]
        return Bank(alive.log_weights, means, given.L, given.W)

    return normalise(jax.vmap(move)(bank))[0]


def banks_after(bank: Bank, steps: Step) -> Bank:
    """The bank after each of the stacked steps."""
    prefixes = lax.associative_scan(jax.vmap(compose), jax.vmap(_conditioned)(steps))
    return jax.vmap(_apply, (0, None))(prefixes, bank)


def disagree(a: Bank, b: Bank) -> Array:
    """Whether two ways to one bank differ by more than a hundredth of a deviation."""
    (mean, cov), (other_mean, other_cov) = (moments(*x[:2], x.covs) for x in (a, b))
    spread, other_spread = safe_sqrt(diagonal(cov)), safe_sqrt(diagonal(other_cov))
    error = jnp.abs(mean - other_mean) + jnp.abs(spread - other_spread)
    return ~(error <= 0.01 * spread + 16 * eps() * jnp.abs(mean)).all()
