"""The differential equations of a Gaussian's mean and covariance under a diffusion."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxfilter.core.control import repeat
from jaxfilter.core.linalg import mm, safe_divide
from jaxfilter.core.runge_kutta import runge_kutta
from jaxfilter.core.status import Status, flag
from jaxfilter.gaussian.factored import factor
from jaxfilter.gaussian.kalman import Normal
from jaxfilter.gaussian.linearisation import Linearisation, Variable, expected, taylor
from jaxfilter.model import cumulants
from jaxfilter.records.schedule import Interval

BASE = 32
MOST_SUBSTEPS = BASE**2


class Moments(NamedTuple):
    """z = (start's mean, 0) + change + A (x − start's mean) + N(0, Q), for the start x."""

    change: Array
    A: Array
    Q: Array


def integrate(
    linearise: Linearisation, model: Any, start: Normal, interval: Interval
) -> tuple[Moments, Array]:
    """The moments over an interval, by fourth-order Runge–Kutta, and a status.

    With f and G averaged by the linearisation, and D its slope of f: change′ = f, A′ = D A and
    Q′ = D Q + Q Dᵀ + G. Increments are appended to the state.
    """
    n, u, cov, dynamics = len(start.mean), interval.u, start.cov.matrix, model.dynamics
    increments = model.observation if model.observation.is_integral else None
    m = 0 if increments is None else increments.channels(n, u)

    def coefficients(now: Moments, t: Array) -> tuple[Array, Array, Array]:
        def drift(x: Array) -> Array:
            f = dynamics.drift_at(x, t, u)
            return f if increments is None else jnp.append(f, increments.signal_at(x, t, u))

        def diffusion(x: Array) -> Array:
            return dynamics.diffusion_at(x, t, u)

        P = mm(now.A[:n], cov, now.A[:n].T) + now.Q[:n, :n]
        x = Variable(start.mean + now.change[:n], factor(P), model.space)
        f = linearise(drift, x)
        G = expected(linearise, diffusion, x) if dynamics.has_state_noise else diffusion(x.mean)
        G = G if increments is None else block_diag(G, increments.cov_at(m, t, u))
        return f.value + f.shift, f.slope, G

    def rate(now: Moments, t: Array, D: Array) -> Array:
        at_mean = cumulants.rate(dynamics, start.mean + now.change[:n], t, u)
        if linearise is taylor:
            return lax.stop_gradient(at_mean)
        # Over a wide Gaussian the drift can be far steeper than at its mean.
        return lax.stop_gradient(jnp.fmax(at_mean, jnp.sqrt(jnp.abs(D[:n] * D[:n].T).sum())))

    first = Moments(
        jnp.pad(start.compensation, (0, m)), jnp.eye(n + m, n), jnp.zeros((n + m, n + m))
    )
    count = dynamics.substeps or _default_substeps(coefficients, rate, first, interval)
    h = interval.gap / jnp.asarray(count, float)

    def slope(now: Moments, t: Array) -> tuple[Moments, Array]:
        f, D, G = coefficients(now, t)
        DQ = mm(D, now.Q[:n])
        return Moments(f, mm(D, now.A[:n]), DQ + DQ.T + G), D

    def substep(i: Array, carry: Any) -> Any:
        (now, fastest), t = carry, interval.start + h * jnp.asarray(i, float)
        after, slopes = runge_kutta(slope, now, t, h)
        return after, jnp.fmax(fastest, rate(now, t, slopes[-1]))

    if isinstance(count, int):
        last, fastest = lax.fori_loop(0, count, substep, (first, jnp.zeros(())))
    else:
        last, fastest = repeat(substep, (first, jnp.zeros(())), count, BASE)
    return last, flag(fastest * h > cumulants.MAX_RATE, Status.LONG_STEP)


def _default_substeps(
    coefficients: Callable[[Moments, Array], tuple[Array, Array, Array]],
    rate: Callable[[Moments, Array, Array], Array],
    first: Moments,
    interval: Interval,
) -> Array:
    """Enough substeps for the fastest rate along a rough path of the moments."""
    gap, size = interval.gap, len(first.change)

    def walk(carry: Any) -> Any:
        now, elapsed, fastest, _ = carry
        t = interval.start + jnp.minimum(elapsed, gap)
        f, D, G = coefficients(now, t)
        here = rate(now, t, D)
        h = jnp.maximum(safe_divide(0.5 * gap, here * gap + 2), gap / MOST_SUBSTEPS)
        E = jnp.eye(size) + h * jnp.pad(D, ((0, 0), (0, size - D.shape[1])))
        now = Moments(now.change + h * f, mm(E, now.A), mm(E, now.Q, E.T) + h * G)
        return lax.stop_gradient((now, elapsed + h, jnp.fmax(fastest, here), elapsed < 0.999 * gap))

    start = lax.stop_gradient((first, jnp.zeros(()), jnp.zeros(()), gap > 0))
    fastest = lax.while_loop(lambda carry: carry[3], walk, start)[2]
    return cumulants.substeps_for(fastest, gap, MOST_SUBSTEPS)
