"""The clock that a filter carries, and the schedule from it to the times of a record."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.control import is_differentiated
from jaxfilter.core.linalg import eps, real
from jaxfilter.core.pytree import is_traced
from jaxfilter.core.status import Status, flag
from jaxfilter.records.schedule import Interval, Schedule
from jaxfilter.records.stamps import Stamps

MAX_COMMON = 5  # gaps that get an operator of their own
NEGLIGIBLE = 1e-3  # of the mean gap: less rounding of a time than this is ignored


class Clock(NamedTuple):
    """The present time, and the epoch from which the model's functions count it.

    Each is the sum of three floats: float32 alone holds a Unix time to 128 seconds.
    """

    now: Array
    epoch: Array


def _difference(a: Array, b: Array) -> Array:
    """a − b as floats, for traced times. Integers are subtracted exactly, and never wrap around."""
    if not jnp.issubdtype(a.dtype, jnp.integer):
        return (a - b).astype(float)
    size = (jnp.maximum(a, b) - jnp.minimum(a, b)).astype(f"u{a.dtype.itemsize}").astype(float)
    return jnp.where(a < b, -size, size)


def split(time: Stamps) -> Any:
    """One time as three floats of the working precision."""
    if is_traced(time.values):
        high = time.values.astype(float)
        low = _difference(time.values, high.astype(time.values.dtype))
        return jnp.stack([high, low, jnp.zeros_like(high)])
    terms, dtype = [float(time.values), float(time.low)], real()
    for _ in range(3):
        terms.append(-float(dtype.type(math.fsum(terms))))
    return 0 - np.array(terms[2:], dtype)


def start_clock(t0: Stamps) -> Clock:
    """A clock at t0. With dates, the model's time counts from there."""
    if np.ndim(t0.values) != 0:
        raise ValueError(f"`t0` must be one time, got shape {np.shape(t0.values)}.")
    return Clock(split(t0), split(t0 if t0.dated else Stamps(0.0, 0.0, False)))


def _offsets_and_gaps(stamps: Stamps) -> tuple[Any, Any]:
    """Each time less the first, and less the one before."""
    values = stamps.values
    if is_traced(values):
        return _difference(values, values[0]), _difference(values[1:], values[:-1])
    low = np.broadcast_to(stamps.low, values.shape)
    return (values - values[0]) + (low - low[0]), np.diff(values) + np.diff(low)


def _group(gaps: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge gaps that differ by rounding. Return them, the commonest, and each step's slot."""
    order = np.argsort(gaps, kind="stable")
    ranked, slack = gaps[order], np.minimum(tolerance, 0.1 * gaps)[order]
    first = np.flatnonzero(np.diff(ranked, prepend=-np.inf) > slack)
    sizes = np.diff(first, append=len(gaps))
    means = np.add.reduceat(ranked, first) / sizes
    tight = np.maximum.reduceat(ranked, first) - ranked[first] <= 2 * slack[first]
    group = np.empty(len(gaps), int)
    group[order] = np.repeat(np.arange(len(first)), sizes)
    ranking = np.argsort(-sizes, kind="stable")
    common = ranking[(tight & (means > 0))[ranking]]
    if len(common) > MAX_COMMON:
        common = common[sizes[common] >= max(0.1 * len(gaps), 2)][:MAX_COMMON]
    slots = np.full(len(first), len(common) + 1)
    slots[common] = np.arange(1, len(common) + 1)
    merged = np.where(tight[group], means[group], gaps)
    return merged, means[common], np.where(gaps > 0, slots[group], 0)


def _concrete_gaps(stamps: Stamps, clock: Clock) -> tuple[Any, Any, Any]:
    now, epoch = (np.asarray(parts, float) for parts in clock)
    first, (offsets, later) = stamps.at(0), _offsets_and_gaps(stamps)
    gaps = np.concatenate([[math.fsum([first.values, first.low, *-now])], later])
    # The clock's own rounding must not count as a step, in either direction.
    if abs(gaps[0]) <= 2e-19 * abs(now[0]):
        gaps[0] = 0
    if (gaps < 0).any():
        k = int(np.argmax(gaps < 0))
        before = f"times[{k - 1}]" if k else "`t0`, or the time of the `state`"
        raise ValueError(
            f"`times` must not run backwards, but times[{k}] is before {before}. Sort the rows "
            "by time."
        )
    times = math.fsum([first.values, first.low, *-epoch]) + offsets
    if not epoch.any():  # as the user gave them, to the last digit
        times = stamps.values + stamps.low
    return times, gaps, np.concatenate([[math.fsum([*now, *-epoch])], times[:-1]])


def _traced_gaps(stamps: Stamps, clock: Clock) -> tuple[Any, Any, Any]:
    first, (offsets, later) = split(stamps.at(0)), _offsets_and_gaps(stamps)
    gaps = jnp.concatenate([jnp.reshape((first - clock.now).sum(), 1), jnp.asarray(later, float)])
    times = (first - clock.epoch).sum() + jnp.asarray(offsets, float)
    return times, gaps, jnp.concatenate([(clock.now - clock.epoch).sum().reshape(1), times[:-1]])


def _time_error(stamps: Stamps, clock: Clock, times: Any, gaps: Any) -> Any:
    """The largest error of the times in the working precision, or None if it is negligible."""
    if not is_traced(times):
        error = np.abs(times - times.astype(real())).max()
        return np.asarray(error, real()) if error > NEGLIGIBLE * (gaps.mean() or 1) else None
    if is_traced(stamps.values) and jnp.issubdtype(stamps.values.dtype, jnp.floating):
        return None  # they came rounded
    high, middle, low = split(stamps.at(0)) - clock.epoch
    offsets = jnp.asarray(_offsets_and_gaps(stamps)[0], float)
    error = jax.lax.stop_gradient(jnp.abs((high - times) + offsets + (middle + low)).max())
    return jnp.where(error > NEGLIGIBLE * jnp.where(gaps.any(), gaps.mean(), 1), error, 0)


def make_schedule(
    stamps: Stamps, clock: Clock, inputs: Any, constant: bool, discrete: bool, timed: bool
) -> tuple[Schedule, Clock, Any]:
    """The schedule of at least one step, the clock after it, and each step's status.

    Args:
        stamps: The times of the steps.
        clock: The time before the first.
        inputs: A pytree with a row for each step, or None.
        constant: Whether equal gaps have equal transitions.
        discrete: Whether the length of a gap doesn't matter to the transition.
        timed: Whether a function of the model takes the time.
    """
    traced = is_traced((stamps.values, clock))
    xp: Any = jnp if traced else np
    times, gaps, starts = (_traced_gaps if traced else _concrete_gaps)(stamps, clock)
    # A date's fraction of a unit is rounded to float64.
    ulp = stamps.rounding * xp.abs(times).max() + 2e-16 * stamps.dated
    coarse = (ulp > 0.5 * gaps.mean()) & (gaps.mean() > 0) & (stamps.rounding > 1e-10)
    status: Any = xp.full(len(gaps), Status.PRECISION.value, np.int32) * coarse.astype(np.int32)
    if traced:
        status |= flag(~(gaps >= 0), Status.INVALID_INPUT)
        gaps = jnp.where(gaps > 0, gaps, 0)
    slots, irregular = gaps > 0, False
    time_error = _time_error(stamps, clock, times, gaps) if timed else None
    common: Any
    if not constant:
        common, irregular = np.zeros(0), True
    elif discrete:
        common = np.ones(1)
    elif len(gaps) == 1:
        common = xp.where(gaps > 0, gaps, 1)
    elif traced:
        gaps, common, slots = _share_one_gap(gaps, 2 * ulp)
        irregular = True
    else:
        gaps, common, slots = _group(gaps, 2 * ulp + 2 * eps() * gaps)
        irregular = bool(slots.max() > len(common))
    starts, gaps, times, common = [xp.asarray(a, real()) for a in (starts, gaps, times, common)]
    intervals = Interval(starts, gaps, times, inputs, slots.astype(np.int32))
    # A single step always allows for a pause, so that a stream compiles once.
    pauses = traced or len(gaps) == 1 or not slots.all()
    return (
        Schedule(intervals, common, irregular, pauses, time_error),
        clock._replace(now=split(stamps.at(-1))),
        status,
    )


def _share_one_gap(gaps: Array, tolerance: Array) -> tuple[Array, Array, Array]:
    """For traced times: the middle step's gap is common, along with all within rounding of it."""
    fixed = jax.lax.stop_gradient(gaps)
    guess = fixed[len(gaps) // 2]
    shared = (jnp.abs(fixed - guess) <= jnp.minimum(tolerance, 0.1 * guess)) & (fixed > 0)
    # A shared operator would hide each step's own derivative in its gap.
    shared &= is_differentiated(gaps) == 0
    common = guess + jnp.where(shared, fixed - guess, 0).sum() / jnp.maximum(
        shared.sum(dtype=float), 1
    )
    slots = jnp.where(shared, 1, jnp.where(fixed > 0, 2, 0))
    return jnp.where(shared, common, gaps), jnp.where(common > 0, common, 1).reshape(1), slots
