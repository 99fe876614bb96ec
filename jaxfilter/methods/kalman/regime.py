"""The prediction of one regime's Gaussian, by a rule that linearises the model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps, mm
from jaxfilter.core.xla import once
from jaxfilter.engine import transitions
from jaxfilter.engine.contract import Tables
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import Factored, factor, independent, summed
from jaxfilter.gaussian.kalman import Normal
from jaxfilter.gaussian.linearisation import Linearisation, Variable, expected, tangent, taylor
from jaxfilter.methods.kalman.moment_equations import integrate
from jaxfilter.model.functions import is_constant
from jaxfilter.records.schedule import Interval, Schedule


class Motion(NamedTuple):
    """z = mean + compensation + A d + N(0, noise), where d is the old state less its mean.

    z is the new state, followed by any increments (see `engine.transitions`).
    """

    mean: Array
    compensation: Array
    A: Array
    noise: Factored


def _is_exact(model: Any) -> bool:
    """Whether the transition is linear, with no nonlinear h to integrate along it."""
    dynamics, sensor = model.dynamics, model.observation
    plain = not transitions.appends_increments(model) or (sensor.has_matrix and is_constant(sensor))
    return dynamics.has_kernel and dynamics.has_matrix and plain


def prepare(model: Any, schedule: Schedule) -> Tables:
    """The transitions that are exact, and so do not depend on the state."""
    return transitions.prepare(model, schedule) if _is_exact(model) else Tables(None, None)


def predict(
    linearise: Linearisation, model: Any, tables: Tables, before: Normal, interval: Interval
) -> tuple[Motion, Array]:
    """The motion over an interval, and a status. `tables` has the row of that interval."""
    n, status = model.dim, jnp.zeros((), jnp.int32)
    if _is_exact(model):
        (A, b, noise, _), status = transitions.transition_at(model, *tables, interval)
        motion = _affine(A, b, noise, before)
    elif model.dynamics.is_continuous:
        (change, A, Q), status = integrate(linearise, model, before, interval)
        start = jnp.pad(before.mean, (0, len(A) - n))
        motion = Motion(*kalman.moved(model.space, start, change), A, factor(Q))
    else:
        step = _with_shocks if model.dynamics.has_shocks else _with_added_noise
        mean, compensation, A, noise = step(linearise, model, before, interval)
        moves = interval.gap > 0
        motion = Motion(
            jnp.where(moves, mean, before.mean),
            jnp.where(moves, compensation, before.compensation),
            jnp.where(moves, A, jnp.eye(n)),
            jax.tree.map(lambda a: jnp.where(moves, a, 0), noise),
        )
    return motion._replace(mean=model.space.canonical(motion.mean)), status


def differentiable_if(used: Array, x: Array) -> Array:
    """A function whose value is not used need not have a derivative, nor put NaN in a gradient."""
    return jnp.where(used, x, lax.stop_gradient(x))


def _affine(A: Array, b: Array, noise: Factored, before: Normal) -> Motion:
    means = kalman.predict_means(A, b, before.mean[:, None], before.compensation[:, None])
    return Motion(means[0][:, 0], means[1][:, 0], A, noise)


def _with_scatter(noise: Factored, scatter: Factored | None) -> Factored:
    return noise if scatter is None else summed(noise, scatter)


def _with_shocks(
    linearise: Linearisation, model: Any, before: Normal, interval: Interval
) -> Motion:
    """A step to f(x, w), which is linearised in the state and the noise together."""
    n, (_, gap, t, u, _) = model.dim, interval
    shocks = factor(model.dynamics.noise_at(t, u))

    def transition(both: Array) -> Array:
        both = differentiable_if(gap > 0, both)
        return model.dynamics.step_at(both[:n], both[n:], t, u)

    mean, cov = jnp.pad(before.mean, (0, len(shocks.L))), independent(before.cov, shocks)
    f = linearise(transition, Variable(mean, cov, model.space), model.space)
    A, B = jnp.split(f.slope, [n], 1)
    moved = kalman.moved(model.space, f.value, f.shift + mm(A, before.compensation))
    return Motion(*moved, A, _with_scatter(shocks.mapped(B), f.scatter))


def _with_added_noise(
    linearise: Linearisation, model: Any, before: Normal, interval: Interval
) -> Motion:
    """A step to N(f(x), Q(x))."""
    dynamics, (_, gap, t, u, _) = model.dynamics, interval
    x = Variable(before.mean, before.cov, model.space)

    def transition(x: Array) -> Array:
        return dynamics.mean_at(differentiable_if(gap > 0, x), t, u)

    def cov(x: Array) -> Array:
        return dynamics.compact_cov_at(differentiable_if(gap > 0, x), t, u)

    noise = factor(expected(linearise, cov, x) if dynamics.has_state_noise else cov(x.mean))
    if dynamics.has_matrix:
        return _affine(*tangent(transition, jnp.zeros_like(x.mean)), noise, before)
    f = linearise(transition, x, model.space)
    change = f.shift + mm(f.slope, before.compensation)
    if linearise is taylor:
        change += model.space.centred(_rounding_error(transition, x.mean, f.value))
    return Motion(
        *kalman.moved(model.space, f.value, change), f.slope, _with_scatter(noise, f.scatter)
    )


def _rounding_error(transition: Callable[[Array], Array], x: Array, value: Array) -> Array:
    """The rounding error of f(x), for components of the form xᵢ + gᵢ with gᵢ independent of xᵢ.

    f gives gᵢ alone, with all its digits, when xᵢ is set to zero, so this costs n evaluations. A
    component of another form then differs by more than rounding, and gets an error of zero.
    """
    x, value = lax.stop_gradient((x, value))
    zeroed = jnp.where(np.eye(len(x), dtype=bool), 0, x[:, None])
    lost = (x - value) + lax.stop_gradient(diagonal(jax.vmap(transition, 1, 1)(zeroed)))
    return once(jnp.where(jnp.abs(lost) <= eps() * jnp.abs(value), lost, 0))
