"""The posterior Cramér–Rao bound of a model."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core import runge_kutta
from jaxfilter.core.control import full_precision, repeat
from jaxfilter.core.jumps import CONTRAST, jump_in, may_jump, roughest_window, rounding_step
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, safe_divide
from jaxfilter.core.pytree import is_traced, select, take
from jaxfilter.core.xla import jit
from jaxfilter.engine.scan import loop
from jaxfilter.engine.transitions import appends_increments
from jaxfilter.evaluation import information
from jaxfilter.evaluation.information import Paths
from jaxfilter.inference.problem import check_model, first_row
from jaxfilter.inference.simulate import plan
from jaxfilter.model import arguments
from jaxfilter.model.cumulants import rate, substeps_for
from jaxfilter.model.dynamics import Affine, NonAdditive
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import plain_input
from jaxfilter.model.keys import as_key
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous, DiscreteTime, GaussianStep
from jaxfilter.model.observations import Additive
from jaxfilter.model.priors import DENSITY_POINTS, Components, Prior
from jaxfilter.model.recorded import recorded, state_and_time
from jaxfilter.model.sensors import Increments
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

DRAWS = 8  # of a row at each state, where its information is found by its score
FEWEST = 8  # substeps, which leave the variance of an integral of the noise 0.4% short
BASE = 32  # an interval has at most BASE² substeps
PERTURBATION = 0.1  # of the way to another path's state, to see whether a density's support moves
PAIRS = 16  # of paths, between whose states a jump is sought at each step
STEIN = 0.1  # by which a prior's score may miss E[s (x − mean)] = −1, as quadrature is coarse


class Fault(enum.IntFlag):
    """Why a model has no bound, where that shows only as it runs."""

    PRIOR = enum.auto()
    EXACT = enum.auto()
    JUMP = enum.auto()
    SUPPORT = enum.auto()
    STIFF = enum.auto()
    UNDEFINED = enum.auto()


REASONS = {
    Fault.PRIOR: "the `prior` has no smooth density: it is a set of points, or does not fall to "
    "zero at its edges. Use a Gaussian, or a Mixture of Gaussians that have some width.",
    Fault.EXACT: "the observation's `cov` is singular, so its information is infinite. Give every "
    "channel some noise.",
    Fault.JUMP: "`h` or the dynamics have jumps, which have no derivative. Smooth them, or state a "
    "`log_prob` that is smooth in x, with the noise before the jump.",
    Fault.SUPPORT: "the support of a `log_prob` moves with the state, as that of uniform noise "
    "does. Use noise whose density is positive everywhere.",
    Fault.STIFF: f"an interval needs over {BASE**2:,} substeps. Use times that lie closer.",
    Fault.UNDEFINED: "a value or a derivative is not finite on some path. Check that covariances "
    "are valid, that the functions are smooth wherever paths go, and that Clutter has enough "
    "`slots`.",
}


def cramer_rao(
    key: Array,
    model: Model,
    times: Any,
    *,
    runs: int,
    inputs: Any = None,
    t0: Any = None,
    time_unit: Any = None,
) -> Array:
    """The least error covariance that any filter can have at each time, of shape (T, n, n).

    This is the posterior bound of Tichavský, Muravchik and Nehorai, with derivatives by JAX and
    expectations over simulated paths. It is Kalman's covariance on a linear Gaussian model. Process
    noise and a Gaussian prior may be singular. No filter comes near it where the posterior has
    several modes, and for an angle it holds only while errors are well under a radian. A named
    state's parts lie in the order of `Result.cov`. It may not hold a `Rotation`.

    Args:
        key: A JAX random key.
        model: A `Model` that can be simulated. `Markov` dynamics need their `log_prob` too.
        times: The times of the measurements, none of which is missing.
        runs: The number of paths. The bound's sampling error falls as 1 / √runs.
        inputs: As in `filter`.
        t0: As in `filter`.
        time_unit: As in `filter`.

    Raises:
        ValueError: If the model has no bound. Under a trace, where that may show only as the
            program runs, the bound is NaN instead.
    """
    key, runs = as_key(key), arguments.count(runs, "runs", 2)
    check_model(model)
    if model.switches:
        raise ValueError(
            "`model` has no Cramér–Rao bound: a Switching's regime is discrete, so it has no "
            "derivative. Bound each of its `models`, or compare methods by `evaluate`."
        )
    dynamics = model.dynamics
    if isinstance(dynamics, DiscreteTime) and not (dynamics.has_moments or dynamics.has_density):
        raise ValueError(
            f"`model` has no Cramér–Rao bound: its {type(dynamics).__name__} dynamics have no "
            "`log_prob` to differentiate. Give one, or state them as NonAdditive."
        )
    schedule = plan(model, times, inputs, t0, time_unit)
    if schedule is None:
        return jnp.zeros((0, model.dim, model.dim))
    t, u = first_row(schedule)
    traced = recorded(model, model.dim, u, keys=key)
    for what, layout in (("state", model.layout), ("measurement", traced.observation.layout)):
        if layout.points:
            raise ValueError(
                f"`cramer_rao` cannot take a {what} that holds a {layout.points[0][1].__name__}. "
                "State a small rotation as a vector, or compare methods by `evaluate`."
            )
    x, u = state_and_time(model.dim)[0], plain_input(u)
    row = jax.eval_shape(type(traced.observation).draw, traced.observation, key, x, t, u)
    traced = recorded(traced, model.dim, u, jax.ShapeDtypeStruct((1, *row.shape), row.dtype), key)
    bound, faults = _bound(key, traced, schedule, runs)
    if not is_traced(faults) and (found := np.bitwise_or.reduce(np.asarray(faults))):
        first = next(fault for fault in Fault if fault & found)
        raise ValueError(f"`model` has no Cramér–Rao bound: {REASONS[first]}")
    return bound


def _fault(condition: Any, fault: Fault) -> Array:
    return jnp.where(condition, jnp.int32(fault), 0)


def _prior_root(prior: Prior) -> tuple[Array, Array]:
    """A root of the inverse of the prior's information, and a fault."""
    mean, cov = prior.moments()
    root = cholesky(cov)
    if isinstance(prior, Components):
        log_weights, means, covs = prior.components()
        if len(means) == 1 or prior.atomic:
            return root, _fault(len(means) > 1, Fault.PRIOR)
        covs = jnp.broadcast_to(covs, (len(means), *cov.shape))
        nodes, weights = MixturePosterior(log_weights[:, None], means[:, :, None], covs)._rule()
        points = nodes.T
    else:
        points, log_weights = prior.cloud(DENSITY_POINTS)
        weights = jnp.exp(log_weights)
    slopes = jax.grad(lambda x: prior.log_density(x).sum())(points)
    scores = root.T @ jnp.where(weights[None] > 0, slopes, 0)
    white, known = inverse_lower(root) @ (points - mean[:, None]), jnp.diag(diagonal(root) == 0)
    misfit = (scores * weights[None]) @ white.T + jnp.eye(len(mean)) - known
    unit = inverse_lower(cholesky((scores * weights[None]) @ scores.T + known))
    return root @ unit.T, _fault(~(jnp.abs(misfit) < STEIN).all(), Fault.PRIOR)


def _support_moves(log_prob: Callable[[Array, Array], Array], ys: Array, xs: Array) -> Array:
    """A fault if what was drawn at a state is impossible at one nearby."""
    nearby = xs + PERTURBATION * (jnp.roll(xs, 1, 0) - xs)
    here, there = (jax.vmap(log_prob)(ys, at) for at in (xs, nearby))
    return _fault((jnp.isfinite(here) & (there == -jnp.inf)).any(), Fault.SUPPORT)


def _jumps(function: Callable[[Array], Array], xs: Array) -> Array:
    """A fault if a function of the state is discontinuous between the states of some paths."""
    traced = jax.make_jaxpr(function)(xs[0]).jaxpr
    if not may_jump(traced, traced.invars, traced.invars):
        return jnp.int32(0)

    def between(start: Array, end: Array) -> tuple[Array, Array, Array]:
        curve = lambda s: lax.stop_gradient(function(start + s * (end - start)))  # noqa: E731
        window, values = roughest_window(curve)
        ratio = safe_divide(jnp.abs(start), jnp.abs(end - start)).max()
        return jump_in(curve, window, CONTRAST), rounding_step(values, ratio), jnp.ptp(values, 0)

    sizes, rounding, extents = jax.vmap(between)(xs[:PAIRS], jnp.roll(xs, 1, 0)[:PAIRS])
    return _fault((sizes > rounding + 1e-3 * extents.mean(0)[None]).any(), Fault.JUMP)


def _predict_diffusion(
    key: Array, model: Model, paths: Paths, interval: Interval
) -> tuple[Paths, Array]:
    """Substeps by Strang splitting: the drift for half a substep, the noise, and the drift."""
    dynamics, observation, n = model.dynamics, model.observation, model.dim
    start, gap, _, u, _ = interval
    assert isinstance(dynamics, Continuous)
    fixed, xs, now, v = lax.stop_gradient((dynamics, paths.states[:, :n], start, u))
    # Not the fastest path's, which near a boundary may be infinite.
    speed = jnp.nanquantile(jax.vmap(lambda x: rate(fixed, x, now, v))(xs), 0.9)
    fewest = min(max(FEWEST, dynamics.substeps or 1), BASE**2)
    count = jnp.maximum(substeps_for(speed, gap, BASE**2), fewest)
    h = gap / count

    def slope(x: Array, t: Array) -> Array:
        drift = dynamics.drift_at(x[:n], t, u)
        if isinstance(observation, Increments):
            drift = jnp.concatenate([drift, observation.signal_at(x[:n], t, u)])
        return drift

    def half_flow(x: Array, t: Array) -> Array:
        return x + runge_kutta.step(slope, x, t, h / 2)[0]

    def substep(k: Array, paths: Paths) -> Paths:
        t = start + k * h

        def step(x: Array, w: Array) -> Array:
            x = half_flow(x, t)
            root = cholesky(h * dynamics.diffusion_at(x[:n], t + h / 2, u))
            return half_flow(x + jnp.pad(root @ w, (0, len(x) - n)), t + h / 2)

        return information.predict_by_noise(jax.random.fold_in(key, k), paths, step, n)

    moved = repeat(substep, paths, jnp.where(gap > 0, count, 0), BASE)
    jumps = _jumps(lambda x: fixed.drift_at(x, now, v), xs)
    return moved, jumps | _fault(speed * gap > BASE**2, Fault.STIFF)


def _predict(
    key: Array, model: Model, paths: Paths, interval: Interval, kernel: Any
) -> tuple[Paths, Array]:
    """The paths after an interval that is not empty, and a fault."""
    dynamics, n, t, u, no_fault = model.dynamics, model.dim, interval.t, interval.u, jnp.int32(0)
    if kernel is not None:
        root = cholesky(kernel.Q)
        return information.predict_by_noise(
            key, paths, lambda x, w: kernel.A @ x + kernel.b + root @ w, n
        ), no_fault
    if isinstance(dynamics, GaussianStep):

        def step(x: Array, w: Array) -> Array:
            return dynamics.mean_at(x, t, u) + cholesky(dynamics.cov_at(x, t, u)) @ w

        moved = information.predict_by_noise(key, paths, step, n, dynamics.has_state_noise)
        return moved, _jumps(lambda x: dynamics.mean_at(x, t, u), paths.states)
    if isinstance(dynamics, NonAdditive):
        root = cholesky(dynamics.noise_at(t, u))
        jumps = _jumps(lambda x: dynamics.step_at(x, jnp.zeros(len(root)), t, u), paths.states)
        return information.predict_by_noise(
            key, paths, lambda x, w: dynamics.step_at(x, root @ w, t, u), len(root)
        ), jumps
    if not isinstance(dynamics, DiscreteTime):
        return _predict_diffusion(key, model, paths, interval)

    def log_prob(after: Array, x: Array) -> Array:
        return dynamics.log_prob_at(after, x, t, u)

    keys = jax.random.split(key, len(paths.states))
    after = jax.vmap(lambda key, x: dynamics.draw(key, x, t, u))(keys, paths.states)
    return information.predict_by_density(paths, after, log_prob), _support_moves(
        log_prob, after, paths.states
    )


def _update(key: Array, model: Model, paths: Paths, interval: Interval) -> tuple[Paths, Array]:
    """The paths after a row, and a fault."""
    observation, n, xs, (_, gap, t, u, _) = model.observation, model.dim, paths.states, interval
    u = plain_input(u)
    if not isinstance(observation, Additive):

        def log_prob(y: Array, x: Array) -> Array:
            missing = jnp.isnan(y).all()
            return jnp.where(
                missing,
                0,
                observation.log_prob_at(y, jnp.where(missing, lax.stop_gradient(x), x), t, u),
            )

        keys = jax.random.split(key, (len(xs), DRAWS))
        ys = jax.vmap(jax.vmap(lambda key, x: observation.draw(key, x, t, u), (0, None)))(keys, xs)
        fault = _support_moves(log_prob, ys[:, 0], xs) | _fault(
            jnp.isinf(ys).any(), Fault.UNDEFINED
        )
        return information.update_by_density(paths, ys, log_prob), fault
    exposure = observation.exposure(gap)

    def mean(x: Array) -> Array:
        return x[n:] if appends_increments(model) else exposure * observation.signal_at(x, t, u)

    def cov(x: Array) -> Array:
        return exposure * observation.cov_at(len(mean(x)), t, u, x[:n])

    values, slopes, covs = jax.vmap(lambda x: (mean(x), jax.jacfwd(mean)(x), cov(x)))(xs)
    flat = (values != values[:1]).any(0) & (slopes == 0).all((0, 2))
    exact = (diagonal(jax.vmap(cholesky)(covs)) == 0).any() & jnp.isfinite(covs).all()
    after = information.update_by_sensor(paths, mean, cov, observation.has_state_noise)
    if observation.is_integral:
        after = select(gap > 0, after, paths)
    return after, _fault(flat.any(), Fault.JUMP) | _jumps(mean, xs) | _fault(exact, Fault.EXACT)


@jit("runs")
@full_precision
def _bound(key: Array, model: Model, schedule: Schedule, runs: int) -> tuple[Array, Array]:
    """The bound at each step, and each step's faults."""
    n, first, later = model.dim, *jax.random.split(key)
    root, fault = _prior_root(model.prior)
    xs = jax.vmap(model.prior.draw)(jax.random.split(first, runs))
    extra, table, index = 0, None, None
    if appends_increments(model):
        assert isinstance(model.observation, Additive)
        extra = model.observation.channels(n, take(schedule.intervals.u, 0))
    elif isinstance(model.dynamics, Affine):
        table, index, _ = kernel_table(Flow(model.dynamics, n), schedule)
    state = np.arange(n + extra) < n

    def step(carry: tuple[Paths, Array], inputs: Any) -> tuple[Any, Any]:
        (paths, faults), ((move, measure), interval, index) = carry, inputs
        paths = Paths(paths.states * state[None], paths.variations * state[None, :, None])
        moved = _predict(move, model, paths, interval, take(table, index))
        paths, fault = select(interval.gap > 0, moved, (paths, jnp.int32(0)))
        paths = paths._replace(states=model.space.canonical(paths.states, 1))
        paths, other = _update(measure, model, paths, interval)
        valid = model.dynamics.is_valid(paths.states[0, :n], interval.t, interval.u) | (
            interval.gap == 0
        )
        valid &= (
            jnp.isfinite(paths.bound).all() & jnp.isfinite(paths.states).all() & model.is_valid()
        )
        faults |= fault | other | _fault(~valid, Fault.UNDEFINED)
        return (paths, faults), (jnp.where(faults == 0, paths.bound[:n, :n], jnp.nan), faults)

    variations = jnp.broadcast_to(jnp.pad(root, (0, extra)), (runs, n + extra, n + extra))
    start = Paths(jnp.pad(xs, ((0, 0), (0, extra))), variations)
    rows = (jax.random.split(later, (len(schedule), 2)), schedule.intervals, index)
    return loop(step, (start, fault), rows)[1]
