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
from jaxfilter.methods.grids.fixed import chain, circle, start, transitions
from jaxfilter.methods.grids.fixed.transitions import Moved, Plan, Transition
from jaxfilter.methods.grids.operators.branchless import lightly_when
from jaxfilter.methods.grids.operators.dense import Dense
from jaxfilter.methods.grids.operators.lattice import Lattice, is_rough, slopes, summarise
from jaxfilter.methods.grids.operators.periodic import Torus, coordinates_of, deposit_around
from jaxfilter.methods.grids.operators.pointwise import underflow
from jaxfilter.methods.grids.periodic_posterior import PeriodicPosterior
from jaxfilter.methods.grids.posterior import LatticePosterior
from jaxfilter.methods.grids.smoothing import MassEngine, lattice_flow
from jaxfilter.methods.grids.support import Support
from jaxfilter.model.functions import is_constant
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Measurement, is_linear_gaussian
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

EDGE = 3e-3  # see Summary.edge
LOST = 2e-3  # the mass that one prediction may lose
RIPPLE = 5e-3  # the negative mass that a posterior may hold


class GridBelief(NamedTuple):
    """Masses (N,) on the nodes, and weights (K,) on the points of an atomic prior.

    `fresh` says that time has not yet moved a prior that is too fine for the lattice. Until then
    atoms carry their own weights, and narrow Gaussians are sharpened masses. `whole` is the share
    of the prior that is on the lattice, and one after the first step. `noise` is the level that
    untrusted masses of earlier steps may still have.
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
        self.resolved = start.is_resolved(model.prior, lattice)

    def init(self) -> GridBelief:
        if start.is_atomic(self.model.prior):
            weights = start.atoms_of(self.model.prior)[1]
            return GridBelief(
                jnp.zeros(self.lattice.size), weights, jnp.array(True), jnp.ones(()), jnp.zeros(())
            )
        masses, sharpened = start.place(self.model.prior, self.lattice)
        return GridBelief(
            masses, jnp.zeros(0), sharpened, lax.stop_gradient(masses.sum()), jnp.zeros(())
        )

    def prepare(self, schedule: Schedule) -> Tables:
        flow, seen = lattice_flow(self.model), self.model.observation
        first = take(schedule.intervals, 0)
        table, rows, signals = None, None, None
        if flow.dynamics.has_kernel and not transitions.takes_substeps(flow, self.lattice):
            table, index, status = kernel_table(flow, schedule)
            rows = index, status
        common = [
            self._build(table, 1 + i, first._replace(gap=gap, t=first.start + gap))
            for i, gap in enumerate(schedule.common)
        ]
        if isinstance(seen, Additive) and is_constant(seen.h):
            signals = seen.signals(self.lattice.points(), first.t, first.u)
        return Tables(Shared(common, table, signals, schedule), rows)

    def _build(self, table: Kernel | None, index: Any, interval: Interval) -> Transition:
        kernel = take(table, index)
        return transitions.build(
            lattice_flow(self.model), kernel, self.lattice, self.plan, interval
        )

    def _move(self, shared: Any, row: Any, masses: Array, interval: Interval) -> Moved:
        common, table, irregular = shared.common, shared.kernels, shared.irregular
        branches = [transition.apply for transition in common]
        if irregular:
            branches.append(lambda p: self._build(table, row and row[0], interval).apply(p))
        slot = jnp.maximum(interval.slot, 1)
        if irregular and common:
            # Under a vmap over times, one member's odd gap makes all build their own operators.
            slot = batch_max(slot)
            slot = jnp.where(
                batch_max((interval.slot > 0) & (interval.slot != slot)), len(branches), slot
            )
        return lax.switch(slot - 1, branches, masses)

    def _leave_atoms(self, shared: Any, row: Any, weights: Array, interval: Interval) -> Moved:
        flow, lattice = lattice_flow(self.model), self.lattice
        points = start.atoms_of(self.model.prior)[0]
        kernel = take(shared.kernels, row and row[0])
        size = max(min(2**22 // lattice.size, len(weights)), 1)
        extra = -len(weights) % size
        points = jnp.pad(points, ((0, 0), (0, extra)), "edge").reshape(flow.n, -1, size)

        def part(chunk: tuple[Array, Array]) -> Moved:
            return transitions.from_points(flow, kernel, chunk[0], lattice, interval).apply(
                chunk[1]
            )

        def add(total: Moved, chunk: tuple[Array, Array]) -> tuple[Moved, None]:
            new = part(chunk)
            return Moved(total[0] + new[0], total[1] + new[1], total[2] | new[2]), None

        chunks = points.swapaxes(0, 1), jnp.pad(weights, (0, extra)).reshape(-1, size)
        nothing = Moved(jnp.zeros(lattice.size), jnp.zeros(lattice.size), jnp.int32(0))
        return lax.scan(jax.checkpoint(add, prevent_cse=False), nothing, chunks)[0]

    def predict(self, shared: Any, row: Any, belief: GridBelief, interval: Interval) -> Any:
        flow, masses = lattice_flow(self.model), belief.masses
        moves, atomic = interval.slot > 0, belief.atoms.size > 0
        substeps = transitions.takes_substeps(flow, self.lattice)
        if atomic and substeps:
            means = coordinates_of(self.lattice, start.atoms_of(self.model.prior)[0]).T
            covs = jnp.zeros((1, flow.n, flow.n))
            placed = lambda: start.gaussians(belief.atoms, means, covs, self.lattice)[0]  # noqa: E731
            masses = when(belief.fresh & moves, placed, masses)
        moved = self._move(shared, row, masses, interval)
        if atomic and not substeps:

            def leave() -> Moved:
                first = self._leave_atoms(shared, row, belief.atoms, interval)
                return first._replace(floor=first.floor if moved.floor.ndim else first.floor.max())

            moved = when(belief.fresh & moves, leave, moved)
        elif not self.resolved:
            ripple = jnp.where(
                belief.fresh, jnp.maximum(-moved.masses.min(), eps() * moved.masses.max()), 0
            )
            moved = moved._replace(floor=jnp.maximum(moved.floor, lax.stop_gradient(ripple)))
        floor = jnp.full_like(moved.floor, underflow())
        if shared.pauses:
            moved = select(moves, moved, Moved(belief.masses, floor, jnp.int32(0)))
        moved = moved._replace(floor=jnp.maximum(moved.floor, belief.noise))
        return self._arrive(row, belief, moved, moves)

    def _arrive(self, row: Any, belief: GridBelief, moved: Moved, moves: Array) -> Any:
        """A prediction from moved masses: the belief, the masses, and how much is missing."""
        flow = lattice_flow(self.model)
        total = lax.stop_gradient(moved.masses.sum())
        status = (
            moved.status | flag(~jnp.isfinite(total), Status.NOT_FINITE) | (row[1] if row else 0)
        )
        lost = jnp.zeros(())
        if flow.absorbed is None:
            status |= flag(total > 1 + LOST, Status.UNRESOLVED)
            lost = jnp.where(belief.fresh & ~moves & (belief.atoms.size > 0), 0, 1 - total)
        # A prior that was cut before it moved may have been on its way in.
        status |= flag(moves & (belief.whole < 1 - LOST), Status.LEFT_GRID)
        after = belief._replace(fresh=belief.fresh & ~moves, whole=jnp.ones(()))
        return after, moved._replace(status=status), total, lost

    def _leaks(self, lost: Array, log_factors: Array, log_evidence: Array) -> Array:
        """Whether the mass that a prediction lost could matter to the posterior."""
        seen = self.model.observation
        if not is_linear_gaussian(seen):
            return lost > LOST
        # This likelihood is log-concave: if it falls towards every face, it is lower beyond them.
        values = log_factors.reshape(self.lattice.shape)
        faces = [
            lax.index_in_dim(values, end, a).max() for a in range(values.ndim) for end in (0, -1)
        ]
        bound = lax.stop_gradient(jnp.stack(faces).max() - log_evidence)
        return (lost > LOST) & (lost * jnp.exp(bound) > LOST)

    def update(
        self, shared: Any, row: Any, prediction: Any, measurement: Measurement
    ) -> tuple[GridBelief, Estimate]:
        belief, moved, total, lost = prediction
        shape = self.lattice.shape
        log_factors = self._score(shared, measurement)
        # With nothing left on the lattice, start again from knowing nothing.
        alive = (total > underflow()) & (total < jnp.inf)
        predicted = jnp.where(alive, moved.masses, 1 / self.lattice.size)
        masses, evidence, status, noise = bayes.weigh(predicted, log_factors, moved.floor)
        status |= flag(~alive | self._leaks(lost, log_factors, evidence), Status.LEFT_GRID)
        evidence += jnp.where(alive, 0, jnp.log(underflow()))
        rough = is_rough(masses.reshape(shape), self.lattice.angles)
        if not (self.plan.wide and self.resolved):
            # It is one level for the whole lattice, so it has to fade. The Fourier operator
            # renews its floor at every step and needs none.
            kept = (status == 0) & ~belief.fresh & (self.plan.operator != "fourier")
            belief = belief._replace(noise=jnp.where(kept, 0.3 * noise, 0))
            negative = -lax.stop_gradient(jnp.minimum(masses, 0).sum())
            rough |= negative > RIPPLE
            # Small ripple keeps the moments right, and stays. Large ripple would run away.
            runaway = (negative > 10 * RIPPLE) & ~belief.fresh
            masses = jnp.where(runaway, jnp.maximum(masses, 0) / (1 + negative), masses)
        else:
            belief = belief._replace(noise=jnp.zeros(()))
        if not self.resolved:
            rough = lightly_when(belief.fresh, lambda: _bends(log_factors, predicted, shape), rough)
            status &= ~flag(belief.fresh, Status.OUT_OF_REACH)
        estimate = self._estimate(masses)
        status |= estimate.status | flag(rough, Status.UNRESOLVED)
        result = (
            belief._replace(masses=masses),
            estimate._replace(log_likelihood=evidence, status=status),
        )
        if belief.atoms.size:

            def on_atoms() -> tuple[GridBelief, Estimate]:
                seen, flow = self.model.observation, lattice_flow(self.model)
                score = partial(bayes.log_likelihoods, seen, flow, measurement)
                weights, estimate = bayes.weigh_atoms(self.model.prior, belief.atoms, score)
                mean, cov = self._on_atoms(weights)[:2]
                return belief._replace(atoms=weights), estimate._replace(mean=mean, cov=cov)

            result = lightly_when(belief.fresh, on_atoms, result)
        return result[0], result[1]._replace(status=result[1].status | moved.status)

    def filter_record(self, record: Record, keep: Keep | None = None) -> ForwardPass:
        shared, belief = record.tables.shared, record.belief
        stepwise: Any = partial(super().filter_record, record, keep)
        only = shared.common[0] if len(shared.common) == 1 and not shared.irregular else None
        if not (isinstance(only, transitions.Once) and isinstance(only.operator, Dense)):
            return stepwise()
        # A padded record is never differentiated.
        short = record.padding is not None or len(record.intervals.t) < chain.SHORTEST
        if keep or belief.atoms.size or short:
            return stepwise()
        matrix, widened = only.operator.matrix, only.operator.repair.widened
        stepwise = jax.checkpoint(stepwise)

        def estimate(source: Array, predicted: Array, step: chain.Steps) -> Estimate:
            row, interval, measurement = step
            moved = Moved(predicted, jnp.full((), underflow(), float), only.flags(source))
            whole = lax.stop_gradient(source.sum())
            before = belief._replace(masses=source, fresh=jnp.array(False), whole=whole)
            prediction = self._arrive(row, before, moved, interval.slot > 0)
            return self.update(shared, row, prediction, measurement)[1]

        def chained() -> ForwardPass:
            masses, estimates, sound = chain.filter_record(
                belief.masses, matrix, record.rows, partial(self._score, shared), estimate
            )
            last = belief._replace(masses=masses, whole=jnp.ones(()), noise=jnp.zeros(()))
            special = belief.fresh | (widened is not None and widened) | ~sound
            return lax.cond(
                batch_max(special), stepwise, lambda: ForwardPass(last, estimates, None)
            )

        # This is a constant, so without a derivative the compiler drops the chain and its memory.
        return lax.cond(is_differentiated(matrix) > 0, chained, stepwise)

    def _score(self, shared: Shared, measurement: Measurement) -> Array:
        seen, flow = self.model.observation, lattice_flow(self.model)
        return bayes.log_likelihoods(seen, flow, measurement, self.lattice.points(), shared.signals)

    def _estimate(self, masses: Array) -> Estimate:
        lattice = self.lattice
        summary = summarise(masses.reshape(lattice.shape))
        status = flag(lax.stop_gradient(summary).edge(lattice.angles) > EDGE, Status.LEFT_GRID)
        mean, cov = summary[:2]
        if lattice.angles:
            mean, cov = self.model.space.moments(masses, lattice.points())
        cov -= jnp.diag(jnp.minimum(diagonal(cov), 0))  # ripple, on a point
        moments = (mean, cov) if lattice.angles else lattice.moments(mean, cov)
        return Estimate(*moments, jnp.zeros(()), status)

    def _on_atoms(self, weights: Array) -> Estimate:
        mean, cov = self.model.space.moments(weights, start.atoms_of(self.model.prior)[0])
        return Estimate(mean, cov, jnp.zeros(()), jnp.int32(0))

    def support(self, belief: GridBelief) -> Support:
        return Support(
            self.lattice, self.model.space.canonical(start.atoms_of(self.model.prior)[0])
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
            estimate = select(belief.fresh, self._on_atoms(weights), estimate)
            masses += deposit_around(self.lattice, self.support(belief).atoms, weights)
        if isinstance(self.lattice, Torus):
            cut = LatticePosterior(self.lattice.unrolled(), masses, True)
            return estimate, PeriodicPosterior(cut, self.lattice.angles)
        return estimate, LatticePosterior(self.lattice, masses, True)

    def posterior(self, belief: GridBelief, interval: Interval) -> Posterior:
        return self.describe(belief, self.masses(belief))[1]

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        if self.lattice.angles:
            return circle.sample_paths(self, key, count, record)
        return super().sample_paths(key, count, record)


def _bends(log_factors: Array, masses: Array, shape: tuple[int, ...]) -> Array:
    """Whether a likelihood changes too fast between nodes to be read off a sharpened prior."""
    values, weights = lax.stop_gradient(
        (log_factors.reshape(shape), jnp.abs(masses).reshape(shape))
    )
    change = (slopes(values) ** 2).sum(0)
    return ~(jnp.where(weights > 1e-3 * weights.max(), weights * change, 0).sum() < weights.sum())
