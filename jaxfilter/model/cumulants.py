"""One short step of any diffusion, by its cumulants, to weak order two."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core import runge_kutta
from jaxfilter.core.linalg import cholesky, diagonal, mm, safe_divide, symmetrize
from jaxfilter.model.functions import is_constant
from jaxfilter.model.motion import Continuous

STEP_RATE = 0.1  # the default substep, times the rate of the dynamics
BASE = 24  # on a lattice, the default count of substeps goes up to its square
MAX_RATE = 1.0  # above this a substep is flagged as too long


class Cumulants(NamedTuple):
    """The mean (n,), covariance (n, n) and third cumulant (n, n, n) of a step.

    The third cumulant is None where the noise doesn't depend on the state, as it is then O(h³).
    """

    mean: Array
    cov: Array
    skew: Array | None


def _by_drift(g: Callable[..., Array], x: Array, t: Array, f: Array) -> Array:
    """∂g/∂t + f·∇g."""
    return jax.jvp(g, (x, t), (f, jnp.ones_like(t)))[1]


def _by_noise(g: Callable[..., Array], x: Array, t: Array, G: Array) -> Array:
    """½ G:∇²g."""

    def second(a: Array, b: Array) -> Array:
        return jax.jvp(lambda x: jax.jvp(lambda x: g(x, t), (x,), (a,))[1], (x,), (b,))[1]

    return 0.5 * jax.vmap(second)(jnp.eye(len(x)), G).sum(0)


def _flow(drift: Callable[..., Array], x: Array, t: Array, h: Array, series: Array) -> Array:
    """The change of x under the drift alone.

    With little noise, an error of order two in it is many deviations. So Taylor's `series` is used
    only where Runge–Kutta does worse, as when its stages leave the drift's domain.
    """

    def judge(change: Array, error: Array) -> tuple[Array, None]:
        return jnp.abs(error).sum() < jnp.abs(change - lax.stop_gradient(series)).sum(), None

    change, accepted, _ = runge_kutta.trial_step(drift, x, t, h, judge)
    return jnp.where(accepted, change, series)


def step_cumulants(
    dynamics: Continuous, x: Array, t: Array, h: Array, u: Any, by_series: bool = False
) -> Cumulants:
    """The cumulants of x(t + h) given x(t) = x, each with an error of O(h³).

    With L the generator, D = ∇f and E = I + ½ h D:

        mean = the drift's flow from x, + ¼ h² G:∇²f
        cov  = h E (G + ½ h L G) Eᵀ + h³ D G Dᵀ / 12
        skew = ½ h² (G_il ∂_l G_jk + G_jl ∂_l G_ki + G_kl ∂_l G_ij)

    The last term of the covariance makes it exact for an integrator, whose G is singular.
    `by_series` takes the flow to second order only, which is enough at the scale of a fixed grid.
    """
    t = jnp.asarray(t, float)
    drift = lambda x, t: dynamics.drift_at(x, t, u)  # noqa: E731
    diffusion = lambda x, t: dynamics.diffusion_at(x, t, u)  # noqa: E731
    f, G, D = drift(x, t), diffusion(x, t), jax.jacfwd(drift)(x, t)
    series = h * f + 0.5 * h**2 * _by_drift(drift, x, t, f)
    flow = series if by_series else _flow(drift, x, t, h, series)
    mean = x + (flow + 0.5 * h**2 * _by_noise(drift, x, t, G))
    change = _by_drift(diffusion, x, t, f) + _by_noise(diffusion, x, t, G)
    middle, skew = G + 0.5 * h * change, None
    if dynamics.has_state_noise:
        # Near a boundary where G vanishes, the expansion can dip below zero.
        root = cholesky(middle)
        middle = mm(root, root.T)
        S = jax.vmap(lambda row: jax.jvp(lambda x: diffusion(x, t), (x,), (row,))[1])(G)
        S *= (diagonal(G) >= 0).all()  # past that boundary there is no noise to be skewed
        skew = 0.5 * h**2 * (S + S.transpose(1, 2, 0) + S.transpose(2, 0, 1))
    E = jnp.eye(len(x)) + 0.5 * h * D
    return Cumulants(
        mean, symmetrize(h * mm(E, middle, E.T) + h**3 / 12 * mm(D, middle, D.T)), skew
    )


def noise_rate(dynamics: Continuous, x: Array, t: Array, u: Any) -> Array:
    """The variance rate of the logarithm of the noise's deviation, along a path through x."""
    G = dynamics.diffusion_at(x, t, u)
    slopes = jax.jacfwd(lambda x: diagonal(dynamics.diffusion_at(x, t, u)))(x)
    relative = safe_divide(slopes, diagonal(G)[:, None])
    return 0.25 * diagonal(mm(relative, G, relative.T)).max()


def drift_rate(dynamics: Continuous, x: Array, t: Array, u: Any) -> Array:
    """How fast the drift changes along a path through x, per unit of time.

    The measures are free of the state's units: √Σ|D_ij D_ji|, and the frequency of a drift that
    depends on time.
    """
    t = jnp.asarray(t, float)
    D = jax.jacfwd(dynamics.drift_at)(x, t, u)
    total = jnp.sqrt(jnp.abs(D * D.T).sum())
    if is_constant(dynamics):
        return total
    drift = lambda t: dynamics.drift_at(x, t, u)  # noqa: E731
    f, f1, f2 = drift(t), jax.jacfwd(drift)(t), jax.jacfwd(jax.jacfwd(drift))(t)
    f3 = jax.jacfwd(jax.jacfwd(jax.jacfwd(drift)))(t)
    # For A sin ωt this is ω² at every phase.
    return total + jnp.sqrt(safe_divide(f2**2 + jnp.abs(f1 * f3), f1**2 + jnp.abs(f * f2)).max())


def rate(dynamics: Continuous, x: Array, t: Array, u: Any) -> Array:
    """How fast the drift and the noise change along a path through x, per unit of time."""
    return drift_rate(dynamics, x, t, u) + noise_rate(dynamics, x, jnp.asarray(t, float), u)


def substeps_for(rate: Array, gap: Array, most: int) -> Array:
    """The default number of substeps for an interval, between 1 and `most`."""
    wanted = jnp.nan_to_num(lax.stop_gradient(rate * gap) / STEP_RATE)
    return jnp.clip(jnp.ceil(wanted), 1, most).astype(jnp.int32)
