"""`NO_GRADIENT` and a derivative of NaN, where a jump in the model would make it wrong.

If a parameter moves a jump, as it does in an integer draw or in a sensor that rounds, JAX's
derivative of the function lacks the effect of that move. The function's operations say whether it
may jump. Since `where(x > 0, x, 0)` does not, its values near the posterior then decide. The test
is traced only when a derivative is taken.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfilter.core.control import full_precision
from jaxfilter.core.jumps import CONTRAST, Curve, jump_in, may_jump, roughest_window, rounding_step
from jaxfilter.core.linalg import diagonal, safe_divide, safe_sqrt
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate, Method, Record
from jaxfilter.gaussian.low_rank import variances
from jaxfilter.methods.enkf import EnKF
from jaxfilter.methods.kalman import EKF, UKF
from jaxfilter.methods.particles import Particles
from jaxfilter.model.functions import Function, functions_in, with_gaps
from jaxfilter.model.recorded import Recorded
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import per_regime

T = TypeVar("T")

SEGMENTS = 128  # on which a jump is sought
REACH = 2.0  # posterior deviations: the farthest that a segment's middle lies from the mean
SHIFT = 0.01  # the change in the parameters that shows whether they move a jump
STEPS = 8  # the most over which such a change is followed through the state


class Rows(NamedTuple):
    """Where the functions are called: the posterior's moments, and the row's y, t and u."""

    mean: Array
    deviation: Array
    y: Array
    t: Array
    u: Any


# Of a relative and an absolute change (2,) in the parameters, a row, a key, and offsets (2, n) of
# the state and of the next state from the mean, in deviations.
Value = Callable[[Array, Array, Array, Array], Array]


def _is_varied(tangents: Any) -> bool:
    return not all(isinstance(a, SymbolicZero) for a in jax.tree.leaves(tangents))


def _changed(tree: T, tangents: T, change: Array) -> T:
    """The tree with each differentiated number raised, by a different multiple of the change."""
    leaves, structure = jax.tree.flatten(tree)
    for k, (leaf, tangent) in enumerate(zip(leaves, jax.tree.leaves(tangents), strict=True)):
        if _is_varied(tangent):
            uneven = 1 + 0.5 * jnp.cos(k + jnp.arange(leaf.size, dtype=float)).reshape(leaf.shape)
            leaves[k] = (leaf + uneven * (change[0] * jnp.abs(leaf) + change[1])).astype(leaf.dtype)
    return jax.tree.unflatten(structure, leaves)


def _functions(model: Any, method: type[Method]) -> tuple[list[Function], list[Function]]:
    """The functions of the dynamics and of the observation that a method differentiates."""
    draws = method is EnKF or not getattr(model.dynamics, "has_density", False)
    of_dynamics = [f for f in functions_in(model.dynamics) if draws or not f.takes("key")]
    return of_dynamics, [f for f in functions_in(model.observation) if not f.takes("key")]


def _value_of(function: Function, model: Any, rows: Rows, tangents: Any) -> Value:
    """`tangents` are those of the function and of the inputs."""

    def value(change: Array, index: Array, key: Array, offsets: Array) -> Array:
        row = take(rows, index)
        changed, u = _changed((function, row.u), tangents, change)
        x, x_next = model.space.unwrapped.plus(row.mean[None], row.deviation[None] * offsets, 1)
        given = {"x": x, "x_next": x_next, "t": row.t, "u": u, "key": key}
        if function.takes("y"):
            given["y"] = model.observation.layout.unflatten(row.y)
        if function.takes("w"):
            spread = safe_sqrt(diagonal(model.dynamics.noise_at(row.t, row.u)))
            given["w"] = spread * jax.random.normal(key, spread.shape)
        arguments = (given[name] for name in function.parameters[: function.arity] if name != "dt")
        return changed(*arguments).astype(float).reshape(-1)

    return value


def _has_jump(function: Function, value: Value, rows: Rows, along: Array | None) -> Array:
    """Whether the parameters move a jump, or else whether there is one `along` these components."""
    (steps, n), is_density = rows.mean.shape, function.name == "log_prob"
    is_random = along is None and (function.takes("key") or function.takes("w"))

    def segment(k: Array, key: Array, uniform: Array, size: Array) -> tuple[Array, Array, Array]:
        index, middle = k * (steps / SEGMENTS), REACH * uniform[0]
        index, direction = index.astype(jnp.int32), jnp.sign(uniform[1]) + uniform[1] / 2
        direction *= 1 if along is None else along[None]
        # A key has no neighbours, so most segments of a draw lie in the parameters.
        stride = jnp.where(k % 4 > 0, jnp.sign(size) * 10 ** (2.5 * jnp.abs(size) - 2), 0)
        stride *= jnp.stack([1, k % 2]).astype(float)
        direction *= (k % 4 == 0) | (not is_random)

        def curve(shift: Array) -> Curve:
            def at(s: Array) -> Array:
                change = shift + s * stride if is_random else shift
                return value(change, index, key, middle + (s - 0.5) * direction)

            if not is_density:
                return at
            top = jnp.nanmax(jax.vmap(at)(jnp.linspace(0, 1, 5)))
            return lambda s: jnp.exp(at(s) - top)  # in which a jump to −inf is finite

        window, values = roughest_window(curve(jnp.zeros(2)))
        # One loop body serves every shift, so that a jump that stays is rounded alike in each.
        shifts = jnp.array([[0, 0], [SHIFT, 0], [SHIFT, SHIFT]][: 3 if along is None else 1], float)
        contrasts = jnp.where(shifts.any(1), CONTRAST / 10, CONTRAST)
        sizes = lax.map(lambda each: jump_in(curve(each[0]), window, each[1]), (shifts, contrasts))
        counts = (sizes[1:] == 0).any(0) | (along is not None)
        ratio = safe_divide(jnp.abs(rows.mean[index]), rows.deviation[index]).max()
        return counts & (sizes[0] > rounding_step(values, ratio)), sizes[0], jnp.ptp(values, 0)

    keys = jax.random.split(jax.random.key(0), SEGMENTS + 2)
    uniform = jax.random.uniform(keys[0], (SEGMENTS, 2, 2, n), minval=-1)
    size = jax.random.uniform(keys[1], (SEGMENTS,), minval=-1)
    counts, sizes, extents = jax.vmap(segment)(jnp.arange(SEGMENTS), keys[2:], uniform, size)
    typical = jnp.ones(1) if is_density else jnp.nanmedian(extents, 0)
    return (counts & (sizes > 1e-4 * typical[None])).any()


def _varied_components(model: Any, rows: Rows, tangents: Any) -> Array:
    """The components (n,) of a sampled state that change with the parameters."""
    steps, n = rows.mean.shape

    def path(change: Array, index: Array) -> Array:
        row, keys = take(rows, index), jax.random.split(jax.random.key(index), min(n, STEPS) + 1)
        prior, dynamics, u = _changed((model.prior, model.dynamics, row.u), tangents, change)
        first = prior.draw(keys[0])
        step = lambda x, key: (dynamics.draw(key, x, row.t, u),) * 2  # noqa: E731
        return jnp.concatenate([first[None], lax.scan(step, first, keys[1:])[1]])

    indices = jnp.linspace(0, steps - 1, 16).astype(jnp.int32)
    changes = jnp.array([[0, 0], [SHIFT, 0], [SHIFT, SHIFT]], float)
    paths = lax.map(lambda change: jax.vmap(partial(path, change))(indices), changes)
    return (jnp.abs(paths[1:] - paths[:1]) > 0).any((0, 1, 2))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _jumps(method: type[Method], model: Any, rows: Rows) -> Array:
    """Zero. Under a derivative that a jump makes wrong it is one instead, with a slope of NaN."""
    return jnp.zeros(())


@partial(_jumps.defjvp, symbolic_zeros=True)
@full_precision
def _jumps_rule(method: type[Method], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (model, rows), (d_model, d_rows) = lax.stop_gradient(primals), tangents
    of_dynamics, of_sensor = _functions(model, method)
    # Some methods pass derivatives through the state itself, and so across any jump in it.
    known = model.dynamics.has_kernel or getattr(model.dynamics, "has_density", False)
    crossed = of_sensor if method in (EKF, UKF) else []
    d_state: Any = d_model, d_rows.u
    if method is EnKF or (method is Particles and not known):
        crossed = of_dynamics + of_sensor
    if method is Particles:  # whose points do not depend on the observation
        d_state = d_model.prior, d_model.dynamics, d_rows.u

    tests, (d_dynamics, d_sensor) = [], _functions(d_model, method)
    for function, tangent in zip(of_dynamics + of_sensor, d_dynamics + d_sensor, strict=True):
        own = tangent, d_rows.u
        value = _value_of(function, model, rows, own)
        arguments = jnp.zeros(2), 0, jax.random.key(0), jnp.zeros((2, model.dim))
        traced = jax.make_jaxpr(value)(*arguments).jaxpr
        change, _, *random = traced.invars  # a jump that is the same in every state has no mass
        if may_jump(traced, [change], random):
            tests.append((_has_jump(function, value, rows, None), own))
        if function in crossed and _is_varied(d_state) and may_jump(traced, random[-1:], random):
            along = jnp.ones(model.dim, bool)
            if method is Particles and not model.dynamics.is_continuous:
                along = _varied_components(model, rows, d_state)
            tests.append((_has_jump(function, value, rows, along), d_state))
    found = slope = jnp.zeros(())
    for jumps, causes in tests:
        varied = [a.sum().astype(float) for a in jax.tree.leaves(causes) if _is_varied(a)]
        found, slope = (
            jnp.where(jumps, 1, found),
            slope + jnp.where(jumps, jnp.nan, 0) * sum(varied),
        )
    return found, slope


def guarded(
    method: Method, model: AnyModel, record: Record, estimates: Estimate, kept: T
) -> tuple[Estimate, T]:
    """The same results, but flagged and with derivatives of NaN if a jump makes those wrong."""
    regimes = zip(model.models, per_regime(record.measurements), strict=True)
    factors = [(part, *pair) for part, rows in regimes for pair in part.observation.factors(rows)]
    for part, observation, (y, _, t, gap, u) in factors:
        part, u = part._replace(observation=observation), with_gaps(part.dynamics, u, gap)
        of_dynamics, of_sensor = _functions(part, type(method))
        traced = [f.jaxpr for f in of_dynamics + of_sensor if isinstance(f, Recorded)]
        if any(may_jump(jaxpr, jaxpr.invars, jaxpr.invars) for jaxpr in traced):
            mean, cov, y, t = lax.stop_gradient((estimates.mean, estimates.cov, y, t))
            rows = Rows(mean, safe_sqrt(variances(cov)), y, t, u)
            found = _jumps(type(method), jax.tree.map(jnp.asarray, part), rows)
            status = estimates.status | flag(found > 0, Status.NO_GRADIENT)
            zero = found - lax.stop_gradient(found)
            outputs = estimates._replace(status=status), kept
            estimates, kept = jax.tree.map(partial(_plus, zero), outputs)
    return estimates, kept


def _plus(zero: Array, leaf: Any) -> Any:
    return leaf + zero if jnp.result_type(leaf) == zero.dtype else leaf
