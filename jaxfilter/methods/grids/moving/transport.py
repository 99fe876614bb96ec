"""The prediction for dynamics with no exact kernel: each step goes onto a lattice fitted to it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.control import repeat_while
from jaxfilter.core.linalg import cholesky, diagonal, mm, safe_divide, safe_log, safe_sqrt
from jaxfilter.core.pytree import select
from jaxfilter.core.status import Status, flag
from jaxfilter.methods.grids import nonlinear
from jaxfilter.methods.grids.moving import frames
from jaxfilter.methods.grids.moving.belief import LOG_FLOOR
from jaxfilter.methods.grids.moving.node_steps import steps_from_nodes
from jaxfilter.methods.grids.moving.whitening import from_root
from jaxfilter.methods.grids.operators import narrow
from jaxfilter.methods.grids.operators.dense import Dense
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape, half_widths
from jaxfilter.model import cumulants
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import over_points
from jaxfilter.model.motion import Continuous, DiscreteTime
from jaxfilter.records.schedule import Interval

MIN_SUBSTEPS = 2  # so that a rate which happens to vanish at the start is evaluated again
NARROWEST = 0.05  # cells²: a node's step with less variance, as at a fold of the map, is widened


class Transported(NamedTuple):
    """Masses and their extrapolated shares, on nodes and then on atoms, and the status so far."""

    lattice: Lattice
    masses: Array
    extrapolated: Array
    status: Array


def _around_steps(steps: cumulants.Cumulants, masses: Array, shape: Shape) -> nonlinear.Target:
    """A box that covers each weighted Gaussian until it falls `log_range` below the largest."""
    steps, masses = lax.stop_gradient((steps, masses / masses.sum()))
    mean = steps.mean[jnp.argmax(masses)]
    mean += mm(masses, steps.mean - mean[None])
    spread = steps.mean - mean[None]
    within = (masses[:, None, None] * steps.cov).sum(0)
    white = from_root(mean, cholesky(within + mm(spread.T * masses[None], spread)))
    variances = jax.vmap(white.variances)(steps.cov)
    height = (frames.log_range(shape) + safe_log(masses / masses.max()))[:, None]
    centres, reach = mm(spread, white.inverse.T), safe_sqrt(2 * jnp.maximum(height, 0) * variances)
    low = jnp.where(height > 0, centres - reach, jnp.inf).min(0)
    high = jnp.where(height > 0, centres + reach, -jnp.inf).max(0)
    n, one_cell = len(shape), (high - low) / jnp.asarray(shape, float)
    frame = frames.box(jnp.zeros(n), jnp.eye(n), low - one_cell, high + one_cell, shape)
    lattice, cell = white.to_state(frame), diagonal(frame.basis)
    null_cov = white.null_projector() / cell[:, None] / cell[None, :]
    return nonlinear.Target(lattice, white.inverse / cell[:, None], jnp.zeros(()), null_cov)


def _around_markov(
    dynamics: DiscreteTime, points: Array, transported: Transported, interval: Interval
) -> nonlinear.Target:
    """A box around the prediction, found by a search, as a density offers no moments."""
    shape, n = transported.lattice.shape, len(points)
    width = mm(jnp.abs(transported.lattice.basis), jnp.asarray(half_widths(shape), float))
    centre = mm(points, transported.masses) / transported.masses.sum()
    centre, width = lax.stop_gradient((centre, jnp.where(width > 0, width, 1 + jnp.abs(centre))))

    def trial(frame: Lattice) -> tuple[Array, Array]:
        targets = centre[:, None] + width[:, None] * frame.points()
        entries = nonlinear.markov_log_entries(dynamics, points, targets, interval.t, interval.u)
        entries = jnp.where(jnp.isnan(entries), -jnp.inf, entries)
        return jnp.zeros(frame.size), logsumexp(entries + safe_log(transported.masses)[:, None], 0)

    first = frames.box(jnp.zeros(n), jnp.eye(n), jnp.full(n, -1.5), jnp.full(n, 1.5), shape)
    frame = frames.around_mass(trial, first, jnp.eye(n))
    lattice = Lattice(centre + width * frame.origin, width[:, None] * frame.basis, shape)
    return nonlinear.Target(
        lattice, jnp.zeros((n, n)), jnp.linalg.slogdet(frame.basis)[1] + jnp.log(width).sum()
    )


def _apply(
    transported: Transported, operator: Dense, invalid: Array, lattice: Lattice
) -> Transported:
    """The masses after an operator onto a new lattice. `invalid` marks sources that gave NaN."""
    size, shape = lattice.size, lattice.shape
    extra = len(transported.masses) - size
    in_margin = jnp.pad(frames.in_margin(shape), (0, extra))
    extrapolated = jnp.where(in_margin, 1, transported.extrapolated)
    fixed = lax.stop_gradient(transported.masses)
    masses, _ = operator.apply(transported.masses)
    mass, extrapolated_mass = lax.stop_gradient(
        mm(jnp.stack([fixed, fixed * extrapolated]), operator.matrix)
    )
    # Ringing is cut from both sides of zero, or the next box would grow to cover its positive part.
    negative, widened = -lax.stop_gradient(jnp.minimum(masses, 0)), operator.deconvolution.widened
    amplitude = 0.0 if widened is None else jnp.where(widened, negative.max(), 0)
    known = masses > 1.5 * amplitude
    extrapolated = jnp.where(
        masses > 10 * amplitude, jnp.clip(safe_divide(extrapolated_mass, mass), 0, 1), 1
    )
    total, before = lax.stop_gradient(masses.sum()), fixed.sum()
    gaps = mm(fixed[:size], nonlinear.leaves_gap(operator.matrix[:size], shape).astype(float))
    unresolved = (negative.sum() > 5e-3 * total) | (gaps > nonlinear.GAP_MASS * before)
    status = flag(unresolved | ~(jnp.abs(total / before - 1) < 5e-3), Status.UNRESOLVED)
    status |= flag(mm(fixed, invalid.astype(float)) > 1e-4 * before, Status.NOT_FINITE)
    masses = jnp.where(known, masses, 0)
    masses *= safe_divide(transported.masses.sum(), masses.sum())
    moved = Transported(
        lattice, jnp.pad(masses, (0, extra)), jnp.pad(extrapolated, (0, extra)), status
    )
    return select(total > 0, moved, transported)._replace(status=transported.status | status)


def propagate(
    flow: Flow, transported: Transported, atoms: Array, interval: Interval
) -> Transported:
    """Move masses over an interval, which is not empty. Atoms move onto the lattice."""
    dynamics, shape = flow.dynamics, transported.lattice.shape
    # The steps from nodes add up to a smooth density, so each may be narrower than an atom's.
    limits = np.repeat(
        [NARROWEST, narrow.limit(len(shape))], [transported.lattice.size, atoms.shape[1]]
    )

    def points(transported: Transported) -> Array:
        return jnp.concatenate([transported.lattice.points(), atoms], 1)

    def step(transported: Transported, start: Array, h: Array) -> Transported:
        survival = nonlinear.half_step_survival(flow, points(transported), start, h, interval.u)
        masses, steps, invalid, status = steps_from_nodes(
            flow, transported.lattice, atoms, transported.masses * survival, start, h, interval.u
        )
        target = _around_steps(steps, jnp.where(invalid, 0, masses), shape)
        operator = nonlinear.gaussian_operator(
            steps, invalid, target, limits, masses / masses.sum()
        )
        transported = transported._replace(masses=masses, status=transported.status | status)
        transported = _apply(transported, operator, invalid, target.lattice)
        survival = nonlinear.half_step_survival(flow, points(transported), start + h, h, interval.u)
        return transported._replace(masses=transported.masses * survival)

    if nonlinear.by_density(dynamics):
        sources = points(transported)
        target = _around_markov(dynamics, sources, transported, interval)
        operator, invalid = nonlinear.markov_operator(
            dynamics, sources, target, interval.t, interval.u
        )
        return _apply(transported, operator, invalid, target.lattice)
    if not isinstance(dynamics, Continuous):
        return step(transported, interval.start, interval.gap)

    def rate(transported: Transported, t: Array) -> Array:
        fixed: Any = lax.stop_gradient((dynamics, transported, t, interval.u))
        rates = over_points(
            lambda x: cumulants.rate(fixed[0], x, *fixed[2:]),
            lax.stop_gradient(points(transported)),
        )
        return mm(jnp.nan_to_num(rates, posinf=0), fixed[1].masses) / fixed[1].masses.sum()

    def substep(i: Array, state: tuple[Transported, Array]) -> tuple[Transported, Array]:
        transported, left = state
        start = interval.start + (interval.gap - left)
        speed = rate(transported, start)
        if dynamics.substeps is None:  # the rate changes, so the count is chosen again each step
            count = cumulants.substeps_for(speed, left, cumulants.BASE**2)
            count = jnp.minimum(jnp.maximum(count, MIN_SUBSTEPS - i), cumulants.BASE**2 - i)
        else:
            count = dynamics.substeps - i
        h = left / count.astype(float)
        transported = step(transported, start, h)
        status = transported.status | flag(speed * h > cumulants.MAX_RATE, Status.LONG_STEP)
        return transported._replace(status=status), jnp.where(count > 1, left - h, 0)

    state = transported, interval.gap
    if dynamics.substeps is not None:
        body = jax.checkpoint(substep, prevent_cse=False)
        return lax.fori_loop(0, dynamics.substeps, body, state)[0]
    return repeat_while(substep, state, lambda state: state[1] > 0, cumulants.BASE)[0]


def to_logs(masses: Array) -> Array:
    """Log masses that interpolation can take."""
    return jnp.maximum(safe_log(jnp.where(masses > 1e-18, masses, 0)), LOG_FLOOR)
