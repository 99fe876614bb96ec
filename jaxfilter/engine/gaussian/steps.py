"""From a model and a Gaussian to the linear step of its deviation from the mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxfilter.core.linalg import diagonal, eps, mm
from jaxfilter.core.pytree import select, take
from jaxfilter.engine.contract import Tables
from jaxfilter.engine.gaussian.bank import Step, condition
from jaxfilter.engine.gaussian.kalman import Normal, two_sum
from jaxfilter.engine.gaussian.linear import linearise, prepare_kernels, sensed
from jaxfilter.engine.gaussian.linearisation import Linearisation, Taylor
from jaxfilter.engine.gaussian.moment_equations import integrate
from jaxfilter.model.dynamics import Affine, Continuous, Discrete
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import Function, is_constant
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Increments, Measurement
from jaxfilter.records.schedule import Interval, Schedule


class Motion(NamedTuple):
    """z = mean + rest + A (the old state's deviation) + N(0, Q).

    z is the new state, and then any increments. `size` is the magnitude of what was rounded on the
    way to its mean.
    """

    mean: Array
    rest: Array
    A: Array
    Q: Array
    size: Array


def integrated(model: Model) -> Increments | None:
    """The observation, if it is integrated along with the state."""
    observation, continuous = model.observation, isinstance(model.dynamics, Continuous)
    return observation if continuous and isinstance(observation, Increments) else None


def kernels_of(model: Model, schedule: Schedule) -> Tables:
    """The exact kernels of `Affine` dynamics, unless they need a nonlinear h integrated."""
    increments = integrated(model)
    linear = increments is None or (
        not isinstance(increments.h, Function) and is_constant(increments)
    )
    if not (isinstance(model.dynamics, Affine) and linear):
        return Tables(None, None)
    assert isinstance(model.observation, Additive)
    return prepare_kernels(Flow(model.dynamics, model.dim), model.observation, schedule)


def move(
    linearisation: Linearisation, model: Model, kernels: Tables, before: Normal, interval: Interval
) -> tuple[Motion, Array]:
    """The motion over an interval, and a status. `kernels` has the row of that interval."""
    dynamics, n = model.dynamics, model.dim
    if kernels.shared is not None:
        index, status = kernels.rows
        A, b, Q = take(kernels.shared, index)[:3]
        return _affine(A[:, :n], b, Q, before), status
    if isinstance(dynamics, Continuous):
        (change, A, Q), status = integrate(
            linearisation, dynamics, integrated(model), before, interval
        )
        size = mm(jnp.abs(A - jnp.eye(len(A), n)), jnp.abs(before.mean))
        return Motion(*two_sum(jnp.pad(before.mean, (0, len(A) - n)), change), A, Q, size), status
    assert isinstance(dynamics, Discrete)
    Q = dynamics.cov_at(before.mean, interval.t, interval.u)

    def transition(x: Array) -> Array:
        return dynamics.mean_at(_live(interval.gap > 0, x), interval.t, interval.u)

    if isinstance(dynamics.transition, Function):
        moved = _mapped(linearisation, transition, Q, before)
    else:
        moved = _affine(*linearise(transition, jnp.zeros(n)), Q, before)
    still = Motion(before.mean, before.rest, jnp.eye(n), jnp.zeros((n, n)), jnp.zeros(n))
    return select(interval.gap > 0, moved, still), jnp.zeros((), jnp.int32)


def _live(used: Array, x: Array) -> Array:
    """A function whose value is not used need not have a derivative, nor put NaN in a gradient."""
    return jnp.where(used, x, lax.stop_gradient(x))


def _affine(A: Array, b: Array, Q: Array, before: Normal) -> Motion:
    """A component that mostly persists is moved by its change, which keeps its own digits."""
    eye = np.eye(len(A), A.shape[1], dtype=bool)
    kept = (eye & (jnp.abs(A - 1) < 0.5)).astype(float)
    change = mm(A - kept, before.mean) + b + mm(A, before.rest)
    size = mm(jnp.where(eye & (A == 1), 0, jnp.abs(A)), jnp.abs(before.mean)) + jnp.abs(b)
    return Motion(*two_sum((kept * before.mean[None]).sum(1), change), A, Q, size)


def _mapped(
    linearisation: Linearisation, transition: Callable[[Array], Array], Q: Array, before: Normal
) -> Motion:
    x = before.mean
    f = linearisation(transition, x, lambda: (before.L, before.W), linearisation.angles)
    # Where f adds something to a component, that term alone is what f gives with the component
    # at zero, and it has the digits that the sum lost.
    probes = jnp.where(np.eye(len(x), dtype=bool), 0, lax.stop_gradient(x)[None])
    term = lax.stop_gradient(diagonal(jax.vmap(transition)(probes)))
    lost = lax.stop_gradient((x - f.value) + term)
    adds = jnp.abs(lost) <= eps() * jnp.abs(f.value)
    # The differences between sigma points have lost theirs, unless nothing was added.
    exact = adds & (term == 0) if linearisation.statistical else adds
    change = jnp.where(adds, lost, 0) + f.shift + mm(f.slope, before.rest)
    size = jnp.where(exact, jnp.abs(term), f.size)
    return Motion(*two_sum(f.value, change), f.slope, Q + f.scatter, size)


def sense(
    linearisation: Linearisation,
    model: Model,
    before: Normal,
    motion: Motion,
    measurement: Measurement,
) -> tuple[Step, Array]:
    """The step from deviation to deviation, and the magnitude behind each channel's residual."""
    observation, n, (y, seen, t, gap, u) = model.observation, model.dim, measurement
    mean, rest, A, Q, _ = motion
    assert isinstance(observation, Additive)
    if integrated(model) is not None:
        H, R = jnp.eye(len(y), len(A), n), jnp.zeros((len(y), len(y)))
        residual, size = (y - mean[n:]) - rest[n:], jnp.abs(mean[n:])
    else:

        def signal(x: Array) -> Array:
            values = observation.signal_at(_live(seen.any(), x), t, u)
            return observation.exposure(gap) * jnp.where(seen, values, 0)

        def factors() -> Any:
            rows = jnp.concatenate([mm(A, before.L), jnp.eye(n)], 1)
            return condition(rows, block_diag(before.W, Q), 0)[3:]

        is_matrix = not isinstance(observation.h, Function)
        h = (Taylor() if is_matrix else linearisation)(signal, mean, factors, observation.angles)
        H, R = h.slope, observation.noise(measurement) + h.scatter
        residual = observation.wrap((y - h.value) - (h.shift + mm(H, rest)))
        size = mm(jnp.abs(H), jnp.abs(mean)) if is_matrix else h.size
    return sensed(A, jnp.zeros(len(A)), Q, H, residual, R, seen), jnp.where(seen, size, 0)


def stacked(steps: list[Step]) -> Step:
    """The steps of several regimes, padded where only some of them append increments."""
    size = max(len(step.b) for step in steps)

    def padded(step: Step) -> Step:
        none, more = (0, 0), (0, size - len(step.b))
        return step._replace(
            A=jnp.pad(step.A, (more, none)),
            b=jnp.pad(step.b, more),
            Q=jnp.pad(step.Q, more),
            H=jnp.pad(step.H, (none, more)),
        )

    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(padded, steps))
