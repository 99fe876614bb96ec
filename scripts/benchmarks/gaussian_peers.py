"""The nonlinear Gaussian filters of dynamax, on a `Problem`.

They give the filtered means, covariances and the log-likelihood, and wrap no angle's residual.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.field_problems import Problem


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


def dynamax(kind: str, problem: Problem, ys: Array) -> tuple[Array, Array, Array]:
    """dynamax's "EKF" or "UKF"."""
    from dynamax import nonlinear_gaussian_ssm as ssm

    params, ys, times = _for_dynamax(problem), jnp.asarray(ys), 1.0 + jnp.arange(len(ys))
    if kind == "EKF":
        found = ssm.extended_kalman_filter(params, ys, inputs=times)
    else:
        found = ssm.unscented_kalman_filter(params, ys, ssm.UKFHyperParams(), times)
    return found.filtered_means, found.filtered_covariances, jnp.ravel(found.marginal_loglik)[-1]
