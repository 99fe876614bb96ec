"""The compiled part of `simulate`: a path of the state, and its measurements."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import cholesky, is_covariance, mm, real, safe_log
from jaxfilter.core.pytree import take
from jaxfilter.core.quadrature import pick
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import jit
from jaxfilter.engine.draws import BenesSampler, KernelSampler, Sampler, SubstepSampler, sampler_for
from jaxfilter.engine.scan import loop
from jaxfilter.gaussian.space import Space
from jaxfilter.inference.large_times import is_time_lost_on_path
from jaxfilter.model.dynamics import Affine
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import is_constant, plain_input
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous
from jaxfilter.model.observations import Additive, Measurement
from jaxfilter.model.paths import walk
from jaxfilter.model.sensors import Increments
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.records.schedule import Interval, Schedule

PIECES = 32  # exact steps in each interval, for the integral of h
SHORT = 2048  # steps times states


class Timeline(NamedTuple):
    """What a path is drawn over.

    Attributes:
        schedule: The intervals.
        padding: As in `Record`.
        exact: Leave out the substeps of a `BenesSampler`, and flag a step that needs them.
    """

    schedule: Schedule
    padding: Array | None = None
    exact: bool = False


def _path(
    key: Array,
    sampler: Sampler,
    x: Array,
    timeline: Timeline,
    space: Space,
    kept: int | None = None,
) -> tuple[Array, Array]:
    """The states (T, n) and statuses. Components from `kept` on restart at zero at each step."""
    schedule, tables = timeline.schedule, sampler.prepare(timeline.schedule)
    move = (
        sampler.move_exactly
        if timeline.exact and isinstance(sampler, BenesSampler)
        else sampler.move
    )
    carried = np.arange(len(x)) < (kept or len(x))

    def step(x: Array, inputs: Any) -> tuple[Array, tuple[Array, Array]]:
        key, row, interval = inputs
        moved, status = move(key, tables.shared, row, x[:, None], interval)
        moved = space.canonical(moved)
        return jnp.where(carried, moved[:, 0], 0), (moved[:, 0], status)

    rows = jax.random.split(key, len(schedule)), tables.rows, schedule.intervals
    return loop(step, x, rows, timeline.padding)[1]


def _with_integral(dynamics: Affine, C: Array, has_input: bool) -> Affine:
    """The dynamics of (x, ∫ C x dt)."""
    m, n = C.shape

    def part(which: int) -> Any:
        def at(t: Array, u: Any) -> Array:
            F, l, G = dynamics.affine_at(n, t, u)
            F = jnp.pad(jnp.concatenate([F, C]), ((0, 0), (0, m)))
            return (F, jnp.pad(G, (0, m)), jnp.pad(l, (0, m)))[which]

        if is_constant(dynamics):
            return at(jnp.zeros(()), None)
        return at if has_input else lambda t: at(t, None)

    return Affine(part(0), part(1), part(2))


def _refine(timeline: Timeline) -> Timeline:
    """Every interval cut into `PIECES`."""
    schedule, padding, exact = timeline
    start, gap, _, u, slot = jax.tree.map(lambda a: jnp.repeat(a, PIECES, 0), schedule.intervals)
    gap = gap / PIECES
    start = start + gap * jnp.tile(jnp.arange(PIECES, dtype=float), len(schedule))
    intervals = Interval(start, gap, start + gap, u, slot)
    fine = Schedule(intervals, schedule.common / PIECES, schedule.irregular)
    return Timeline(fine, None if padding is None else jnp.repeat(padding, PIECES), exact)


def _integrate(
    key: Array, model: Model, x: Array, timeline: Timeline
) -> tuple[Array, Array, Array]:
    """The states, ∫ h dt over each interval, and the statuses."""
    dynamics, observation, n = model.dynamics, model.observation, model.dim
    schedule, steps = timeline.schedule, len(timeline.schedule)
    assert isinstance(observation, Increments)
    sampler, signals = sampler_for(dynamics, n), jax.vmap(observation.signal_at)
    if not isinstance(dynamics, Continuous):
        xs, status = _path(key, sampler, x, timeline, model.space)
        _, gap, t, u, _ = schedule.intervals
        return xs, gap[:, None] * signals(xs, t, u), status
    if isinstance(dynamics, Affine) and observation.has_matrix:
        C = observation.matrix(n)
        joint = Flow(_with_integral(dynamics, C, schedule.intervals.u is not None), n + len(C))
        start = jnp.pad(x, (0, len(C)))
        both, status = _path(key, KernelSampler(joint), start, timeline, model.space, n)
        return both[:, :n], both[:, n:], status
    if isinstance(sampler, SubstepSampler):

        def step(x: Array, inputs: tuple[Array, Interval]) -> tuple[Array, Any]:
            key, (start, gap, _, u, _) = inputs
            h = lambda x, t: observation.signal_at(x, t, u)  # noqa: E731
            x, area, status = walk(key, dynamics, x, start, gap, u, h)
            x = model.space.canonical(x)
            return x, (x[:, 0], area[:, 0], status)

        rows = jax.random.split(key, steps), schedule.intervals
        return loop(step, x[:, None], rows, timeline.padding)[1]
    fine = _refine(timeline)
    xs, status = _path(key, sampler, x, fine, model.space)
    start, gap, t, u, _ = fine.schedule.intervals
    ends = signals(jnp.concatenate([x[None], xs[:-1]]), start, u) + signals(xs, t, u)
    areas = (0.5 * gap[:, None] * ends).reshape(steps, PIECES, -1).sum(1)
    return xs[PIECES - 1 :: PIECES], areas, status.reshape(steps, PIECES).max(1)


def _noise_cov(observation: Additive, m: int, interval: Interval, x: Array) -> Array:
    if not observation.is_integral:
        return observation.cov_at(m, interval.t, interval.u, x)
    nodes, weights = np.polynomial.legendre.leggauss(1 if is_constant(observation.cov) else 8)
    times = interval.start + interval.gap * jnp.asarray(nodes + 1, float) / 2
    rates = jax.vmap(lambda t: observation.cov_at(m, t, interval.u))(times)
    return interval.gap * (jnp.asarray(weights / 2, float)[:, None, None] * rates).sum(0)


def _add_noise(
    key: Array, observation: Additive, signals: Array, xs: Array, intervals: Interval
) -> tuple[Array, Array]:
    """The measurements, and whether each step's covariance is valid."""

    def one(interval: Interval, x: Array, z: Array) -> tuple[Array, Array]:
        cov = _noise_cov(observation, len(z), interval, x)  # a constant one is factored once
        return mm(cholesky(cov), z), is_covariance(cov)

    noise, valid = jax.vmap(one)(intervals, xs, jax.random.normal(key, signals.shape))
    ys = observation.space.plus(signals, noise, 1)
    return ys.reshape(len(ys), *observation.row_shape(xs.shape[1], take(intervals.u, 0))), valid


def _where_valid(values: Array, valid: Array, otherwise: float) -> Array:
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    return jnp.where(jnp.expand_dims(valid, range(1, values.ndim)), values, otherwise)


def _propagate(key: Array, model: Model, x: Array, timeline: Timeline) -> tuple[Array, Any, Array]:
    """The states from x on, ∫ h dt over each interval for `Increments`, and the statuses."""
    if model.observation.is_integral:
        return _integrate(key, model, x, timeline)
    xs, status = _path(key, sampler_for(model.dynamics, model.dim), x, timeline, model.space)
    return xs, None, status


def _observe(
    key: Array, model: Model, xs: Array, signals: Any, intervals: Interval
) -> tuple[Array, Array, Array, Array]:
    """The measurements, and for each step if it is finite, and its dynamics and noise valid."""
    observation, finite = model.observation, jnp.isfinite(xs).all(1)
    rows = (xs, intervals.t, intervals.u)
    dynamics_valid = jax.vmap(model.dynamics.is_valid)(*rows) | (intervals.gap == 0) | ~finite
    intervals = intervals._replace(u=plain_input(intervals.u))
    rows = (xs, intervals.t, intervals.u)
    if isinstance(observation, Additive):
        signals = jax.vmap(observation.signal_at)(*rows) if signals is None else signals
        ys, noise_valid = _add_noise(key, observation, signals, xs, intervals)
        # A Likelihood may draw NaN for a measurement that is missing, but an h may not.
        return ys, finite & jnp.isfinite(signals).all(1), dynamics_valid, noise_valid
    ys = jax.vmap(observation.draw)(jax.random.split(key, len(xs)), *rows)
    drawn = Measurement(ys, finite, intervals.t, intervals.gap, intervals.u)
    return (
        ys,
        finite,
        dynamics_valid,
        jax.vmap(partial(observation.is_valid, definite=False))(drawn, xs),
    )


def _switch(
    first: Array, moves: Array, model: Switching, timeline: Timeline
) -> tuple[Array, list[Any], Array, Array]:
    """As `_propagate`, with an integral for each regime, valid where it acts, and the regimes."""
    which, within = jax.random.split(first)
    regime = pick(which, safe_log(model.initial_probabilities()))
    x = jnp.stack([part.prior.draw(within) for part in model.models])[regime]

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Interval]) -> tuple[Any, Any]:
        (regime, x), (key, interval) = carry, inputs
        which, within = jax.random.split(key)
        regime = pick(which, safe_log(model.transition_over(interval.gap)[regime]))
        alone = interval._replace(slot=(interval.gap > 0).astype(jnp.int32))
        one = Timeline(Schedule(take(alone, None), jnp.zeros(0), True))
        no_integrals = [
            jnp.zeros(m.observation.channels(m.dim, interval.u))
            if isinstance(m.observation, Increments)
            else None
            for m in model.models
        ]

        def act(k: int) -> tuple[Array, list[Any], Array]:
            after, integral, status = take(_propagate(within, model.models[k], x, one), 0)
            return after, [*no_integrals[:k], integral, *no_integrals[k + 1 :]], status

        moved = lax.switch(regime, [partial(act, k) for k in range(len(no_integrals))])
        return (regime, moved[0]), (*moved, regime)

    rows = (jax.random.split(moves, len(timeline.schedule)), timeline.schedule.intervals)
    return loop(step, (regime, model.space.canonical(x)), rows, timeline.padding)[1]


def _by_regime(regimes: Array, *each: Array) -> Array:
    """Each step's row from the array of its own regime."""
    if len({a.size for a in each}) > 1:
        raise ValueError(
            f"`models` give measurements of the shapes {[a.shape[1:] for a in each]}. Give every "
            "regime the same channels."
        )
    shape = max((a.shape for a in each), key=len)
    dtype = each[0].dtype if len({a.dtype for a in each}) == 1 else real()
    return jnp.stack([a.reshape(shape).astype(dtype) for a in each])[
        regimes, jnp.arange(shape[0], dtype=regimes.dtype)
    ]


def _repeat_at_equal_times(xs: Array, timeline: Timeline) -> Array:
    """Equal states at equal times, to the last digit: XLA may round a scan's output on its own.

    Padding gets the last state, so that the model's functions can take them.
    """
    index, moved = jnp.arange(len(xs)), timeline.schedule.intervals.gap > 0
    return xs[lax.cummax(jnp.where(moved, index, 0))]


def _is_small(key: Array, model: AnyModel, schedule: Schedule, padding: Any, exact: bool) -> bool:
    """A short path of exact steps takes a millisecond, however it is compiled."""
    quick = (KernelSampler, BenesSampler) if exact else KernelSampler
    cheap = all(isinstance(sampler_for(m.dynamics, m.dim), quick) for m in model.models)
    return cheap and len(schedule) * model.dim <= SHORT


@jit("exact", is_small=_is_small)
@full_precision
def trajectory(
    key: Array, model: AnyModel, schedule: Schedule, padding: Any, exact: bool
) -> tuple[Array, Array, Array, Array]:
    """The states, the measurements, the regimes and the status of each step of a `Timeline`."""
    timeline = Timeline(schedule, padding, exact)
    first, moves, noise = jax.random.split(key, 3)
    intervals = schedule.intervals
    if isinstance(model, Switching):
        xs, integrals, status, regimes = _switch(first, moves, model, timeline)
        xs = _repeat_at_equal_times(xs, timeline)
        pairs = zip(model.models, integrals, strict=True)
        each = [_observe(noise, part, xs, integral, intervals) for part, integral in pairs]
        ys, finite, dynamics_valid, noise_valid = jax.tree.map(partial(_by_regime, regimes), *each)
    else:
        x = model.space.canonical(model.prior.draw(first))
        xs, integral, status = _propagate(moves, model, x, timeline)
        xs = _repeat_at_equal_times(xs, timeline)
        ys, finite, dynamics_valid, noise_valid = _observe(noise, model, xs, integral, intervals)
        regimes = jnp.zeros(len(xs), jnp.int32)
    moved = (jnp.cumsum(~dynamics_valid, dtype=jnp.int32) == 0) & model.is_valid()
    valid = moved & noise_valid
    status |= flag(~valid, Status.INVALID_INPUT) | flag(~finite, Status.NOT_FINITE)
    status |= flag(is_time_lost_on_path(model, xs, ys, schedule), Status.PRECISION)
    ys = _where_valid(ys, valid, model.models[0].observation.missing)
    return _where_valid(xs, moved, jnp.nan), ys, regimes, status
