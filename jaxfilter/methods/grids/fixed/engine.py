"""Predict and update on a fixed lattice."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import batch_max, is_differentiated, when
from jaxfilter.core.linalg import diagonal, eps
from jaxfilter.core.pytree import Pytree, select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Estimate, ForwardPass, Keep, Record, Tables
from jaxfilter.kernels import Kernel
from jaxfilter.methods.grids import bayes
from jaxfilter.methods.grids.base import MassEngine
from jaxfilter.methods.grids.fixed import chain, initial, transitions
from jaxfilter.methods.grids.fixed.transitions import Moved, Plan, Transition
from jaxfilter.methods.grids.operators.base import when_or_select
from jaxfilter.methods.grids.operators.dense import Dense
from jaxfilter.methods.grids.operators.lattice import (
    Lattice,
    is_unresolved,
    max_on_faces,
    slopes,
    summarise,
)
from jaxfilter.methods.grids.operators.periodic import Torus, coordinates_of, deposit_periodic
from jaxfilter.methods.grids.operators.pointwise import underflow
from jaxfilter.methods.grids.periodic_posterior import PeriodicPosterior
from jaxfilter.methods.grids.posterior import LatticePosterior
from jaxfilter.methods.grids.support import Support
from jaxfilter.model.functions import is_constant
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Measurement, is_linear_gaussian
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

TRUNCATION = 3e-3  # the most `Summary.truncation_bias` that is not flagged
LOST_MASS = 2e-3  # the most mass that one prediction may lose
NEGATIVE_MASS = 5e-3  # the most negative mass that a posterior may hold


class GridBelief(NamedTuple):
    """Masses (N,) on the nodes, and weights (K,) on the points of an atomic prior.

    `fresh` says that no time has passed since a prior that is too fine for the lattice. Until then
    atoms carry their own weights, and narrow Gaussians are deconvolved masses. `whole` is the
    prior's mass on the lattice, and one after the first step. `noise` is the noise floor that is
    left from earlier steps.
    """

    masses: Array
    atoms: Array
    fresh: Array
    whole: Array
    noise: Array


class Shared(Pytree):
    """The transitions of the common gaps, the table of kernels, and h at the nodes if constant."""

    _static = ("irregular", "pauses")

    def __init__(
        self, common: list[Transition], kernels: Kernel | None, signals: Any, schedule: Schedule
    ) -> None:
        self.common = common
        self.kernels = kernels
        self.signals = signals
        self.irregular = schedule.irregular
        self.pauses = schedule.pauses


class GridEngine(MassEngine):
    """A model on a fixed lattice."""

    _static = ("plan", "resolved")

    def __init__(self, model: Model, lattice: Lattice, plan: Plan) -> None:
        self.model = model
        self.lattice = lattice
        self.plan = plan
        self.resolved = initial.is_resolved(model.prior, lattice)

    def init(self) -> GridBelief:
        prior, noise = self.model.prior, jnp.zeros(())
        if initial.is_atomic(prior):
            masses, weights = jnp.zeros(self.lattice.size), initial.atoms_of(prior)[1]
            return GridBelief(masses, weights, jnp.array(True), jnp.ones(()), noise)
        masses, deconvolved = initial.discretise(prior, self.lattice)
        return GridBelief(masses, jnp.zeros(0), deconvolved, lax.stop_gradient(masses.sum()), noise)

    def prepare(self, schedule: Schedule) -> Tables:
        flow, observation = self.flow, self.model.observation
        first = take(schedule.intervals, 0)
        table, rows, signals = None, None, None
        if flow.dynamics.has_kernel and not transitions.takes_substeps(flow, self.lattice):
            table, index, status = kernel_table(flow, schedule)
            rows = index, status
        common = [
            self._build(table, 1 + i, first._replace(gap=gap, t=first.start + gap))
            for i, gap in enumerate(schedule.common)
        ]
        if isinstance(observation, Additive) and is_constant(observation.h):
            signals = observation.signals(self.lattice.points(), first.t, first.u)
        return Tables(Shared(common, table, signals, schedule), rows)

    def _build(self, table: Kernel | None, index: Any, interval: Interval) -> Transition:
        kernel = take(table, index)
        return transitions.build(self.flow, kernel, self.lattice, self.plan, interval)

    def _move(self, shared: Any, row: Any, masses: Array, interval: Interval) -> Moved:
        common, table, irregular = shared.common, shared.kernels, shared.irregular
        branches = [transition.apply for transition in common]
        if irregular:
            branches.append(lambda p: self._build(table, row and row[0], interval).apply(p))
        slot = jnp.maximum(interval.slot, 1)
        if irregular and common:
            # Under a vmap over times, one member's irregular gap makes all build an operator.
            slot = batch_max(slot)
            differ = batch_max((interval.slot > 0) & (interval.slot != slot))
            slot = jnp.where(differ, len(branches), slot)
        return lax.switch(slot - 1, branches, masses)

    def _move_atoms(self, shared: Any, row: Any, weights: Array, interval: Interval) -> Moved:
        flow, lattice = self.flow, self.lattice
        points = initial.atoms_of(self.model.prior)[0]
        kernel = take(shared.kernels, row and row[0])
        size = max(min(2**22 // lattice.size, len(weights)), 1)
        extra = -len(weights) % size
        points = jnp.pad(points, ((0, 0), (0, extra)), "edge").reshape(flow.n, -1, size)

        def add(total: Moved, chunk: tuple[Array, Array]) -> tuple[Moved, None]:
            new = transitions.from_points(flow, kernel, chunk[0], lattice, interval).apply(chunk[1])
            return Moved(total[0] + new[0], total[1] + new[1], total[2] | new[2]), None

        chunks = points.swapaxes(0, 1), jnp.pad(weights, (0, extra)).reshape(-1, size)
        nothing = Moved(jnp.zeros(lattice.size), jnp.zeros(lattice.size), jnp.int32(0))
        return lax.scan(jax.checkpoint(add, prevent_cse=False), nothing, chunks)[0]

    def predict(self, shared: Any, row: Any, belief: GridBelief, interval: Interval) -> Any:
        flow, masses = self.flow, belief.masses
        moves, atomic = interval.slot > 0, belief.atoms.size > 0
        substeps = transitions.takes_substeps(flow, self.lattice)
        if atomic and substeps:
            means = coordinates_of(self.lattice, initial.atoms_of(self.model.prior)[0]).T
            covs = jnp.zeros((1, flow.n, flow.n))
            placed = lambda: initial.gaussians(belief.atoms, means, covs, self.lattice)[0]  # noqa: E731
            masses = when(belief.fresh & moves, placed, masses)
        moved = self._move(shared, row, masses, interval)
        if atomic and not substeps:

            def from_atoms() -> Moved:
                first = self._move_atoms(shared, row, belief.atoms, interval)
                return first._replace(floor=first.floor if moved.floor.ndim else first.floor.max())

            moved = when(belief.fresh & moves, from_atoms, moved)
        elif not self.resolved:
            ringing = jnp.where(
                belief.fresh, jnp.maximum(-moved.masses.min(), eps() * moved.masses.max()), 0
            )
            moved = moved._replace(floor=jnp.maximum(moved.floor, lax.stop_gradient(ringing)))
        floor = jnp.full_like(moved.floor, underflow())
        if shared.pauses:
            moved = select(moves, moved, Moved(belief.masses, floor, jnp.int32(0)))
        moved = moved._replace(floor=jnp.maximum(moved.floor, belief.noise))
        return self._prediction(row, belief, moved, moves)

    def _prediction(self, row: Any, belief: GridBelief, moved: Moved, moves: Array) -> Any:
        """A prediction from moved masses: the belief, the masses, their sum and the lost mass."""
        total, lost = lax.stop_gradient(moved.masses.sum()), jnp.zeros(())
        status = moved.status | (row[1] if row else 0)
        status |= flag(~jnp.isfinite(total), Status.NOT_FINITE)
        if self.flow.absorbed is None:
            status |= flag(total > 1 + LOST_MASS, Status.UNRESOLVED)
            lost = jnp.where(belief.fresh & ~moves & (belief.atoms.size > 0), 0, 1 - total)
        # Prior mass that was outside the lattice might have moved into it.
        status |= flag(moves & (belief.whole < 1 - LOST_MASS), Status.LEFT_GRID)
        after = belief._replace(fresh=belief.fresh & ~moves, whole=jnp.ones(()))
        return after, moved._replace(status=status), total, lost

    def _loss_matters(self, lost: Array, log_factors: Array, log_evidence: Array) -> Array:
        """Whether the mass that a prediction lost could matter to the posterior."""
        observation = self.model.observation
        if not is_linear_gaussian(observation):
            return lost > LOST_MASS
        # This likelihood is log-concave: if it falls towards every face, it is lower beyond them.
        on_faces = max_on_faces(log_factors.reshape(self.lattice.shape))
        bound = lax.stop_gradient(on_faces - log_evidence)
        return (lost > LOST_MASS) & (lost * jnp.exp(bound) > LOST_MASS)

    def update(
        self, shared: Any, row: Any, prediction: Any, measurement: Measurement
    ) -> tuple[GridBelief, Estimate]:
        belief, moved, total, lost = prediction
        shape = self.lattice.shape
        log_factors = self._score(shared, measurement)
        # With no mass left on the lattice, start again from a uniform prediction.
        has_mass = (total > underflow()) & (total < jnp.inf)
        predicted = jnp.where(has_mass, moved.masses, 1 / self.lattice.size)
        masses, evidence, status, noise = bayes.weigh(predicted, log_factors, moved.floor)
        left = ~has_mass | self._loss_matters(lost, log_factors, evidence)
        status |= flag(left, Status.LEFT_GRID)
        evidence += jnp.where(has_mass, 0, jnp.log(underflow()))
        unresolved = is_unresolved(masses.reshape(shape), self.lattice.angles)
        if not (self.plan.wide and self.resolved):
            # The carried floor is one level for the whole lattice, so it has to decay. The Fourier
            # operator finds its floor again at every step, and carries none.
            kept = (status == 0) & ~belief.fresh & (self.plan.operator != "fourier")
            belief = belief._replace(noise=jnp.where(kept, 0.3 * noise, 0))
            negative = -lax.stop_gradient(jnp.minimum(masses, 0).sum())
            unresolved |= negative > NEGATIVE_MASS
            # A little negative mass keeps the moments right. More would grow without bound.
            diverging = (negative > 10 * NEGATIVE_MASS) & ~belief.fresh
            masses = jnp.where(diverging, jnp.maximum(masses, 0) / (1 + negative), masses)
        else:
            belief = belief._replace(noise=jnp.zeros(()))
        if not self.resolved:
            unresolved = when_or_select(
                belief.fresh, lambda: _is_steep(log_factors, predicted, shape), unresolved
            )
            status &= ~flag(belief.fresh, Status.OUT_OF_REACH)
        estimate = self._estimate(masses)
        status |= estimate.status | flag(unresolved, Status.UNRESOLVED)
        estimate = estimate._replace(log_likelihood=evidence, status=status)
        result = belief._replace(masses=masses), estimate
        if belief.atoms.size:

            def on_atoms() -> tuple[GridBelief, Estimate]:
                score = partial(self.log_likelihoods, measurement)
                weights, estimate = bayes.weigh_atoms(self.model, belief.atoms, score)
                return belief._replace(atoms=weights), estimate

            result = when_or_select(belief.fresh, on_atoms, result)
        return result[0], result[1]._replace(status=result[1].status | moved.status)

    def filter_record(self, record: Record, keep: Keep | None = None) -> ForwardPass:
        shared, belief = record.tables.shared, record.belief
        stepwise: Any = partial(super().filter_record, record, keep)
        only = shared.common[0] if len(shared.common) == 1 and not shared.irregular else None
        if not (isinstance(only, transitions.SingleStep) and isinstance(only.operator, Dense)):
            return stepwise()
        # A padded record is never differentiated.
        short = record.padding is not None or len(record.intervals.t) < chain.SHORTEST
        if keep or belief.atoms.size or short or self.lattice.angles:
            return stepwise()
        matrix, widened = only.operator.matrix, only.operator.deconvolution.widened
        stepwise = jax.checkpoint(stepwise)

        def estimate(source: Array, predicted: Array, step: chain.Steps) -> Estimate:
            row, interval, measurement = step
            moved = Moved(predicted, jnp.full((), underflow(), float), only.flags(source))
            whole = lax.stop_gradient(source.sum())
            before = belief._replace(masses=source, fresh=jnp.array(False), whole=whole)
            prediction = self._prediction(row, before, moved, interval.slot > 0)
            return self.update(shared, row, prediction, measurement)[1]

        def chained() -> ForwardPass:
            masses, estimates, reliable = chain.filter_record(
                belief.masses, matrix, record.rows, partial(self._score, shared), estimate
            )
            last = belief._replace(masses=masses, whole=jnp.ones(()), noise=jnp.zeros(()))
            needs_stepwise = belief.fresh | (widened is not None and widened) | ~reliable
            return lax.cond(
                batch_max(needs_stepwise), stepwise, lambda: ForwardPass(last, estimates, None)
            )

        # This is a constant, so without a derivative the compiler drops the chain and its memory.
        return lax.cond(is_differentiated(matrix) > 0, chained, stepwise)

    def _score(self, shared: Shared, measurement: Measurement) -> Array:
        return self.log_likelihoods(measurement, self.lattice.points(), shared.signals)

    def _estimate(self, masses: Array) -> Estimate:
        lattice = self.lattice
        summary = summarise(masses.reshape(lattice.shape))
        bias = lax.stop_gradient(summary).truncation_bias(lattice.angles)
        status = flag(bias > TRUNCATION, Status.LEFT_GRID)
        mean, cov = summary[:2]
        if lattice.angles:
            mean, cov = self.model.space.moments(masses, lattice.points())
        cov -= jnp.diag(jnp.minimum(diagonal(cov), 0))  # ringing can make a zero variance negative
        moments = (mean, cov) if lattice.angles else lattice.moments(mean, cov)
        return Estimate(*moments, jnp.zeros(()), status)

    def support(self, belief: GridBelief) -> Support:
        return Support(
            self.lattice, self.model.space.canonical(initial.atoms_of(self.model.prior)[0])
        )

    def masses(self, belief: GridBelief) -> Array:
        return jnp.concatenate([belief.masses, jnp.where(belief.fresh, belief.atoms, 0)])

    def tilted(self, belief: GridBelief, log_factors: Array) -> GridBelief:
        on_nodes, on_atoms = jnp.split(jnp.exp(log_factors), [self.lattice.size])
        return belief._replace(masses=belief.masses * on_nodes, atoms=belief.atoms * on_atoms)

    def describe(self, belief: GridBelief, masses: Array) -> tuple[Estimate, Posterior]:
        masses, weights = jnp.split(masses, [self.lattice.size])
        estimate = self._estimate(masses)
        if weights.size:
            estimate = select(belief.fresh, bayes.estimate_atoms(self.model, weights), estimate)
            masses += deposit_periodic(self.lattice, self.support(belief).atoms, weights)
        if isinstance(self.lattice, Torus):
            cut = LatticePosterior(self.lattice.unrolled(), masses, True)
            return estimate, PeriodicPosterior(cut, self.lattice.angles)
        return estimate, LatticePosterior(self.lattice, masses, True)


def _is_steep(log_factors: Array, masses: Array, shape: tuple[int, ...]) -> Array:
    """Whether a likelihood changes too fast between nodes to weigh a deconvolved prior."""
    values, weights = lax.stop_gradient(
        (log_factors.reshape(shape), jnp.abs(masses).reshape(shape))
    )
    change = (slopes(values) ** 2).sum(0)
    return ~(jnp.where(weights > 1e-3 * weights.max(), weights * change, 0).sum() < weights.sum())
