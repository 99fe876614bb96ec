"""The differential equations of a Gaussian's mean and covariance under a diffusion."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxfilter.core import runge_kutta
from jaxfilter.core.linalg import by_precision, diagonal, eps, mm, safe_divide, symmetrize
from jaxfilter.core.status import Status, flag
from jaxfilter.gaussian.factored import factor
from jaxfilter.gaussian.kalman import Normal
from jaxfilter.gaussian.linearisation import Linearisation, Variable, expected
from jaxfilter.model.charts import charted
from jaxfilter.records.schedule import Interval

# An interval has at most base ** depth substeps. Each level makes a gradient slower to compile, and
# only float64 can hold a state precisely enough to need the most.
BUDGETS = (64, 2), (16, 4)
LONGEST_TURN = 5.0  # radians in one interval, as a rotation's local coordinates end at 2π


class Moments(NamedTuple):
    """z = (start's mean, 0) + change + A (x − start's mean) + N(0, Q), for the start x."""

    change: Array
    A: Array
    Q: Array


def integrate(
    linearise: Linearisation, model: Any, start: Normal, interval: Interval
) -> tuple[Moments, Array]:
    """The moments over an interval, and a status.

    With f and G averaged by the linearisation, and D its slope of f: change′ = f, A′ = D A and
    Q′ = D Q + Q Dᵀ + G. Increments are appended to the state. A rotation is followed in the
    local coordinates of its start.
    """
    n, u, cov, space, centre = (
        len(start.mean),
        interval.u,
        start.cov.matrix,
        model.space,
        start.mean,
    )
    dynamics, start = charted(model.dynamics, centre), start._replace(mean=space.centred(centre))
    increments = model.observation if model.observation.is_integral else None
    m = 0 if increments is None else increments.channels(n, u)

    def slope(now: Moments, t: Array) -> Moments:
        def drift(x: Array) -> Array:
            f = dynamics.drift_at(x, t, u)
            if increments is None:
                return f
            return jnp.append(f, increments.signal_at(space.placed(x, centre), t, u))

        def diffusion(x: Array) -> Array:
            return dynamics.diffusion_at(x, t, u)

        P = mm(now.A[:n], cov, now.A[:n].T) + now.Q[:n, :n]
        x = Variable(start.mean + now.change[:n], factor(P), space.flat)
        f = linearise(drift, x)
        G = expected(linearise, diffusion, x) if dynamics.has_state_noise else diffusion(x.mean)
        G = G if increments is None else block_diag(G, increments.cov_at(m, t, u))
        DQ = mm(f.slope, now.Q[:n])
        return Moments(f.value + f.shift, mm(f.slope, now.A[:n]), DQ + DQ.T + G)

    def measure(now: Moments, error: Moments) -> Array:
        mean, P = lax.stop_gradient((start.mean, cov))
        cross = mm(P, now.A.T)
        P, P_error = mm(now.A, cross) + now.Q, 2 * symmetrize(mm(error.A, cross)) + error.Q
        sizes = jnp.abs(jnp.pad(mean, (0, m))) + jnp.abs(now.change)
        deviations = jnp.sqrt(jnp.abs(diagonal(P))) + eps() * sizes
        relative = safe_divide(safe_divide(P_error, deviations[:, None]), deviations[None])
        of_mean = runge_kutta.in_deviations(error.change, sizes, P)
        return jnp.maximum(of_mean, jnp.abs(relative).max() / 2)

    first = Moments(
        jnp.pad(start.compensation, (0, m)), jnp.eye(n + m, n), jnp.zeros((n + m, n + m))
    )
    steps = dynamics.substeps or by_precision(*BUDGETS)
    last, too_long = runge_kutta.integrate(
        slope, first, interval.start, interval.gap, measure, steps
    )
    if space.points:
        change, A, Q = last
        last = Moments(
            change, space.transported(A, centre, change), space.transported_cov(Q, centre, change)
        )
        too_long |= space.distance(change) > LONGEST_TURN
    return last, flag(too_long, Status.LONG_STEP)
