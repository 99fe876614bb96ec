"""The fundamental solution: the density of one state given an earlier one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter import kernels
from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import cholesky, diagonal
from jaxfilter.core.pytree import is_traced
from jaxfilter.core.status import Status, flag, warn_if_flagged
from jaxfilter.core.xla import jit
from jaxfilter.model import arguments, naming
from jaxfilter.model.flow import Flow, breaks_class_anywhere, check_class
from jaxfilter.model.functions import with_gaps
from jaxfilter.model.layout import Layout
from jaxfilter.model.motion import DiscreteTime, Dynamics, GaussianStep
from jaxfilter.model.recorded import recorded
from jaxfilter.records.measurements import as_inputs


def _one(flow: Flow, u: Any, x: Array, x0: Array, t0: Array, gap: Array) -> tuple[Array, ...]:
    """The log density, a status, and whether the noise is singular."""
    dynamics, t, u = flow.dynamics, t0 + gap, with_gaps(flow, u, gap)
    status = flag(~(dynamics.is_valid(x0, t, u) & (gap > 0)), Status.INVALID_INPUT)
    if isinstance(dynamics, DiscreteTime):
        singular = jnp.array(False)
        if isinstance(dynamics, GaussianStep):
            singular = (diagonal(cholesky(dynamics.cov_at(x0, t, u))) == 0).any()
        return dynamics.log_prob_at(x, x0, t, u), status, singular
    kernel, converged = flow.kernel(t0, gap, u)
    gauge = flow.gauge(x[:, None], t, u)[0] - flow.gauge(x0[:, None], t0, u)[0]
    fixed, ends, *when = jax.lax.stop_gradient((flow, jnp.stack([x, x0], 1), t, u))
    outside = fixed.breaks_class(ends, *when) | breaks_class_anywhere(fixed, *when)
    status |= converged | flag(outside, Status.OUT_OF_CLASS)
    singular = (diagonal(cholesky(kernel.Q)) == 0).any() & jnp.isfinite(kernel.Q).all()
    return gauge + kernels.log_prob(kernel, x, x0), status, singular


@jit()
@full_precision
def _broadcast(flow: Flow, x: Array, x0: Array, t0: Array, gap: Array, u: Any) -> tuple[Array, ...]:
    rank = max(x.ndim - 1, x0.ndim - 1, gap.ndim)
    parts = [(x, rank + 1), (x0, rank + 1), (t0, rank), (gap, rank)]
    padded = [jnp.array(part, float, ndmin=ndim) for part, ndim in parts]
    # An axis of length one is not mapped, so points that share their times share a kernel.
    each = jnp.vectorize(partial(_one, flow, u), signature="(n),(n),(),()->(),(),()")
    value, status, singular = each(*padded)
    undefined = singular | (status & (Status.INVALID_INPUT | Status.OUT_OF_CLASS) != 0)
    value = jnp.where(undefined, jnp.nan, value)
    return value, status | flag(jnp.isnan(value) & ~undefined, Status.NOT_FINITE), singular


def _as_states(x: Any, x0: Any) -> tuple[Any, Any]:
    x, x0 = arguments.numbers(x, "x"), arguments.numbers(x0, "x0")
    if x.ndim == 0 or x0.ndim == 0:
        return tuple(a if a.shape[-1:] == (1,) else a[..., None] for a in (x, x0))
    if x.shape[-1] != x0.shape[-1]:
        raise ValueError(
            f"`x` has shape {x.shape} and `x0` has shape {x0.shape}. Make the last axis of both "
            "the dimension of the state."
        )
    return x, x0


def transition_log_prob(
    dynamics: Dynamics, x: Any, x0: Any, t: Any, t0: Any = 0.0, *, u: Any = None
) -> Array:
    """log p(x at time t | x0 at time t0), exact for a step of any length.

    The leading axes of `x` and `x0` broadcast with each other and with the times.

    Args:
        dynamics: `Affine`, `Benes`, `Yau` with no `substeps`, `Discrete` or `Markov`. Discrete
            dynamics act once.
        x: The later state, of shape (..., n). If it or `x0` is a scalar, n is 1 and the last
            axis is optional.
        x0: The earlier state. A stack of named states needs the `dynamics` of their model.
        t: The later time.
        t0: The earlier time.
        u: The input over the interval.

    Returns:
        The log density. Under a trace it is NaN where there is none: for singular noise, a
        potential that is not of Beneš type, or a time that doesn't advance.
    """
    if not isinstance(dynamics, Dynamics):
        raise TypeError(
            "`dynamics` must be Affine, Benes, Yau, Discrete or Markov, got "
            f"{type(dynamics).__name__}."
        )
    if isinstance(dynamics, DiscreteTime) and not dynamics.has_density:
        raise ValueError(
            f"`dynamics` is a {type(dynamics).__name__} with no density. State it as Markov with "
            "a `log_prob`."
        )
    if dynamics.is_continuous and not dynamics.has_kernel:
        raise ValueError(
            "`dynamics` is an SDE or has `substeps`, so its density has no closed form. State it "
            "as Affine, Benes or Yau if it is one; else `forecast` from Gaussian(x0, 0.0) on a "
            "Grid with keep_posteriors=True."
        )
    layout = getattr(dynamics, "_layout", None) or Layout.of(x0)
    naming.check_curved(dynamics, layout)
    dynamics = naming.adapted(dynamics, layout)
    x, x0 = _as_states(layout.flatten(x, "x"), layout.flatten(x0, "x0"))
    t, t0, u = arguments.numbers(t, "t"), arguments.numbers(t0, "t0"), as_inputs(u, None, "u")
    try:
        np.broadcast_shapes(x.shape[:-1], x0.shape[:-1], t.shape, t0.shape)
    except ValueError:
        raise ValueError(
            f"The leading axes of `x` {x.shape} and `x0` {x0.shape} must broadcast with `t` "
            f"{t.shape} and `t0` {t0.shape}."
        ) from None
    rank = max(t.ndim, t0.ndim)
    t, t0 = (a.reshape((1,) * (rank - a.ndim) + a.shape) for a in (t, t0))
    gap = t - t0
    if not is_traced(gap) and not (gap > 0).all():
        raise ValueError("`t` must be later than `t0`. It is the end time, not the step's length.")
    flow = recorded(Flow(dynamics, x.shape[-1]), x.shape[-1], u)
    if t0.size:
        check_class(flow, t0.reshape(-1)[0], u)
    value, status, singular = _broadcast(flow, x, x0, t0, gap, u)
    if not is_traced(singular) and singular.any():
        raise ValueError(
            "`dynamics` has no density, as its noise does not reach every direction of the state. "
            "Give it more noise, or take the mean and covariance from `jaxfilter.kernels.solve`."
        )
    warn_if_flagged(status.reshape(-1, 1))
    return value
