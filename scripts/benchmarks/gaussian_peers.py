"""The nonlinear Gaussian filters of dynamax and cuthbert, on a `Problem`.

Each gives the filtered means and the log-likelihood. Neither library wraps an angle's residual.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.field_problems import Problem
from benchmarks.timing import has

Filter = Callable[[Problem, Array], tuple[Array, Array]]


def _for_dynamax(problem: Problem) -> Any:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM

    # It starts with an update, so its prior is ours after one linearised step.
    start = jnp.asarray(problem.mean)
    slope = jax.jacfwd(problem.f)(start, 1.0)
    return ParamsNLGSSM(
        problem.f(start, 1.0),
        slope @ problem.cov @ slope.T + problem.Q,
        lambda x, t: problem.f(x, t + 1),
        jnp.asarray(problem.Q),
        problem.h,
        jnp.asarray(problem.R),
    )


def _times(ys: Array) -> Array:
    return 1.0 + jnp.arange(len(ys))


def dynamax_ekf(problem: Problem, ys: Array) -> tuple[Array, Array]:
    """dynamax's extended Kalman filter."""
    from dynamax.nonlinear_gaussian_ssm import extended_kalman_filter

    found = extended_kalman_filter(_for_dynamax(problem), jnp.asarray(ys), inputs=_times(ys))
    return found.filtered_means, jnp.ravel(found.marginal_loglik)[-1]


def dynamax_ukf(problem: Problem, ys: Array) -> tuple[Array, Array]:
    """dynamax's unscented Kalman filter."""
    from dynamax.nonlinear_gaussian_ssm import UKFHyperParams, unscented_kalman_filter

    ys = jnp.asarray(ys)
    found = unscented_kalman_filter(_for_dynamax(problem), ys, UKFHyperParams(), _times(ys))
    return found.filtered_means, found.marginal_loglik


def cuthbert_ekf(problem: Problem, ys: Array) -> tuple[Array, Array]:
    """cuthbert's filter by linearised moments, which is a square-root extended Kalman filter."""
    import cuthbert
    from cuthbert.gaussian.moments import build_filter

    start, process, sensor = (
        jnp.asarray(np.linalg.cholesky(cov)) for cov in (problem.cov, problem.Q, problem.R)
    )
    kalman = build_filter(
        jnp.asarray(problem.mean),
        start,
        lambda state, row: (lambda x: (problem.f(x, row[1]), process), state.mean),
        lambda state, row: (lambda x: (problem.h(x, row[1]), sensor), state.mean, row[0]),
    )
    found = cuthbert.filter(kalman, (jnp.asarray(ys), _times(ys)), kalman.init_prepare())
    return found.mean[1:], found.log_normalizing_constant[-1]


def installed() -> dict[str, Filter]:
    """Those that can be run here, by name."""
    found: dict[str, Filter] = {}
    if has("dynamax.nonlinear_gaussian_ssm"):
        found |= {"dynamax's EKF": dynamax_ekf, "dynamax's UKF": dynamax_ukf}
    if has("cuthbert.gaussian.moments"):
        found["cuthbert's EKF"] = cuthbert_ekf
    return found
