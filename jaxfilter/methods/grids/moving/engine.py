"""Predict and update on a lattice that follows the posterior."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfilter.core.control import when
from jaxfilter.core.linalg import inverse_and_log_det, log_diagonal, mm, safe_log, solve_lower
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import once
from jaxfilter.engine.contract import Estimate, Tables
from jaxfilter.kernels import Kernel, identity
from jaxfilter.methods.grids import bayes
from jaxfilter.methods.grids.moving import carry, narrowed, opening, ratio, spectral, tails
from jaxfilter.methods.grids.moving.belief import (
    LOG_FLOOR,
    Field,
    MovingBelief,
    MovingPrediction,
    log_source,
)
from jaxfilter.methods.grids.moving.whiten import Whitening
from jaxfilter.methods.grids.operators.lattice import (
    Lattice,
    Shape,
    deposit,
    is_unresolved,
    summarise,
)
from jaxfilter.methods.grids.posterior import LatticePosterior
from jaxfilter.methods.grids.smoothing import MassEngine
from jaxfilter.methods.grids.support import Support
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Likelihood, Measurement
from jaxfilter.model.priors import Density, Mixture
from jaxfilter.model.recorded import is_own
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

EDGE = 1e-2  # see Summary.edge


class MovingEngine(MassEngine):
    """A model on a moving lattice of a given shape."""

    _static = ("shape",)

    def __init__(self, model: Model, shape: Shape) -> None:
        self.model = model
        self.shape = shape

    @property
    def spectral(self) -> bool:
        """Whether it predicts by Fourier sums."""
        return len(self.shape) > 2

    @property
    def _samples(self) -> bool:
        """Whether the prior is a set of points, which keep their own weights until time moves."""
        return isinstance(self.model.prior, Mixture) and self.model.prior.atomic

    @property
    def _may_be_heavy(self) -> bool:
        """Whether the likelihood may have heavy tails, which those of the catalogue have not."""
        seen = self.model.observation
        if isinstance(seen, Additive):
            return seen.has_state_noise
        return not (isinstance(seen, Likelihood) and is_own(seen.log_prob))

    @property
    def _widens(self) -> bool:
        """Whether far tails can be predicted, which takes a Gaussian kernel on a line."""
        flow = self.flow
        return flow.n == 1 and flow.dynamics.has_kernel and not flow.killed

    def _atoms(self) -> Array:
        return self.model.prior.cloud(0)[0] if self._samples else jnp.zeros((self.model.dim, 0))

    def init(self) -> MovingBelief:
        return opening.first_belief(self.model.prior, self.shape)

    def prepare(self, schedule: Schedule) -> Tables:
        flow = self.flow
        if not flow.dynamics.has_kernel:
            return Tables(None, None)
        table, index, status = kernel_table(flow, schedule)
        return Tables(table, (index, status))

    def predict(self, shared: Any, row: Any, belief: MovingBelief, interval: Interval) -> Any:
        flow, moves = self.flow, interval.slot > 0
        if flow.dynamics.has_kernel:
            kernel, status = take(shared, row[0]), row[1]
            source = log_source(flow, kernel, belief.lattice.points(), belief.log_masses, interval)
        else:
            belief, status = when(
                moves, lambda: self._carry(belief, interval), (belief, jnp.int32(0))
            )
            kernel, source = identity(flow.n), belief.log_masses
        engine = spectral if self.spectral else ratio
        steep = flow.killed and flow.dynamics.has_kernel
        coarsest = None
        if self._may_be_heavy and self._widens:
            steep = True
            # Far tails come from the far tail of a step's noise, which the cells must resolve.
            cell = jnp.where(belief.fresh, jnp.inf, jnp.abs(belief.lattice.basis[0, 0]))
            noise = lax.stop_gradient(kernel.Q[0, 0])
            coarsest = lax.stop_gradient(jnp.where(noise > 0, jnp.sqrt(noise), cell))
        prediction = engine.predict(belief.lattice, source, belief.extrapolated, kernel, steep)
        prediction = self._open(prediction, belief, kernel, interval)
        return belief, prediction, status, interval, coarsest

    def _carry(self, belief: MovingBelief, interval: Interval) -> tuple[MovingBelief, Array]:
        atoms, size = self._atoms(), belief.lattice.size
        extrapolated = jnp.pad(belief.extrapolated, (0, atoms.shape[1]))
        transported = carry.Transported(
            belief.lattice, self.masses(belief), extrapolated, jnp.int32(0)
        )
        lattice, masses, extrapolated, status = carry.carry(self.flow, transported, atoms, interval)
        log_masses, fresh = carry.to_logs(masses[:size]), jnp.array(False)
        return MovingBelief(
            lattice, log_masses, extrapolated[:size], belief.components, fresh, belief.tails
        ), status

    def _open(
        self, prediction: MovingPrediction, belief: MovingBelief, kernel: Kernel, interval: Interval
    ) -> MovingPrediction:
        """Use the prior's own formula while it holds: no lattice resolves every prior."""
        flow, prior, white = self.flow, self.model.prior, prediction.white
        steep = flow.killed and flow.dynamics.has_kernel
        holds = belief.fresh
        if isinstance(prior, Mixture):
            log_weights = safe_log(belief.components)
            if steep and prior.atomic:
                log_weights = log_source(flow, kernel, self._atoms(), log_weights, interval)
            formula = partial(opening.mixture_field, prior, log_weights, kernel, white)
            ungauged = steep and not prior.atomic
            holds &= (interval.slot == 0) | (not ungauged)
        elif isinstance(prior, Density):
            formula, ungauged = partial(opening.density_field, prior, white), steep
            holds &= interval.slot == 0
        elif self._may_be_heavy and self._widens:
            # A Gaussian is extrapolated exactly, which matters where the box is to be widened.
            def exact(frame: Lattice) -> Field:
                field = prediction.exact(frame)
                return field._replace(extrapolated=jnp.where(holds, 0, field.extrapolated))

            return prediction._replace(exact=exact)
        else:
            return prediction

        def field(frame: Lattice) -> Field:
            value = formula(frame)
            if not ungauged:
                return value
            psi = flow.gauge(
                white.mean[:, None] + mm(white.root, frame.points()), interval.t, interval.u
            )
            return value._replace(log_density=value.log_density - psi)

        return prediction._replace(
            rough=lambda f: when(holds, lambda: field(f).log_density, prediction.rough(f)),
            exact=lambda f: when(holds, lambda: field(f), prediction.exact(f)),
        )

    def update(
        self, shared: Any, row: Any, prediction: Any, measurement: Measurement
    ) -> tuple[MovingBelief, Estimate]:
        belief, (white, rough, exact, search), status, interval, coarsest = prediction
        flow = self.flow
        score = partial(bayes.log_likelihoods, self.model.observation, flow, measurement)

        def gauge(points: Array) -> Array | float:
            if not (flow.gauged and flow.dynamics.has_kernel):
                return 0.0
            psi = flow.gauge(points, interval.t, interval.u)
            return jnp.where(jnp.isfinite(psi), psi, LOG_FLOOR)

        def trial(frame: Lattice) -> tuple[Array, Array]:
            points = _in_state(white, frame).points()
            return once(rough(frame) + gauge(points)), once(score(points))

        frame, watched = search(trial), belief.tails
        if coarsest is not None:
            coarsest *= lax.stop_gradient(jnp.abs(white.back[0, 0]))
            widened = partial(tails.widen, frame, trial, coarsest, watched.heavy)
            seen = measurement.seen.any()
            wanted = tails.is_due(watched) & (seen | watched.heavy)
            frame, heavy = lax.stop_gradient(when(wanted, widened, (frame, watched.heavy)))
            watched = watched._replace(rows=watched.rows + seen.astype(jnp.int32), heavy=heavy)
        frame = _pin(jax.tree.map(partial(checkpoint_name, name="keep"), frame), white)
        lattice = _in_state(white, frame)
        points, field = lattice.points(), exact(frame)
        predicted = field.log_density + gauge(points) + _log_volume(frame)
        scores = once(score(points))
        log_masses, evidence, weighed = bayes.weigh_logs(once(predicted), scores)
        masses = jnp.exp(log_masses)
        estimate = self._estimate(lattice, masses)
        fixed = lax.stop_gradient(masses)
        unreliable = (fixed * field.extrapolated).sum() > bayes.EXTRAPOLATED
        status |= (
            field.status
            | weighed
            | estimate.status
            | flag(is_unresolved(fixed.reshape(self.shape)), Status.UNRESOLVED)
            | flag(unreliable, Status.OUT_OF_REACH)
        )
        if flow.gauged and flow.dynamics.has_kernel:
            overflow = ~jnp.isfinite(flow.gauge(lax.stop_gradient(points), interval.t, interval.u))
            status |= flag(overflow.any(), Status.NOT_FINITE)
        if self._may_be_heavy:
            if coarsest is not None:
                watched = watched._replace(heavy=watched.heavy | tails.sags(scores))
            known = lax.stop_gradient((lattice, log_masses, estimate.mean, estimate.cov))
            wanted = measurement.seen.any() & (watched.heavy | (coarsest is None))
            watch = partial(tails.watch, watched, score, *known)
            watched = when(wanted, lambda: lax.stop_gradient(watch()), watched)
            status |= flag(tails.is_overtaken(watched), Status.OUT_OF_REACH)
        # Once reported, the share fades over a few steps, as the error does.
        extrapolated = (
            field.extrapolated * jnp.where(unreliable, 0.5, 1)
            if belief.extrapolated.size
            else belief.extrapolated
        )
        log_masses, fresh = jnp.maximum(log_masses, LOG_FLOOR), jnp.array(False)
        after = MovingBelief(lattice, log_masses, extrapolated, belief.components, fresh, watched)
        # A step that broke down leaves the belief as it was, for later measurements to pick up.
        sound = jnp.isfinite(estimate.mean).all() & jnp.isfinite(estimate.cov).all()
        status |= flag(~sound, Status.NOT_FINITE)
        result = (
            select(sound, after, belief),
            estimate._replace(log_likelihood=evidence, status=status),
        )
        if not self._samples:
            return result

        def on_atoms() -> tuple[MovingBelief, Estimate]:
            weights, estimate = bayes.weigh_atoms(self.model, belief.components, score)
            return belief._replace(components=weights), estimate

        return when(belief.fresh & (interval.slot == 0), on_atoms, result)

    def _estimate(self, lattice: Lattice, masses: Array) -> Estimate:
        summary = summarise(masses.reshape(self.shape))
        status = flag(lax.stop_gradient(summary).truncation_bias() > EDGE, Status.LEFT_GRID)
        return Estimate(*lattice.moments(summary.mean, summary.cov), jnp.zeros(()), status)

    def support(self, belief: MovingBelief) -> Support:
        return Support(belief.lattice, self._atoms())

    def masses(self, belief: MovingBelief) -> Array:
        masses = jnp.exp(belief.log_masses)
        if not self._samples:
            return masses
        return jnp.concatenate([masses * ~belief.fresh, belief.components * belief.fresh])

    def logs(self, belief: MovingBelief) -> Array | None:
        return belief.log_masses if self._may_be_heavy and not self._samples else None

    def correct_smoothed(
        self, shared: Any, row: Any, masses: Array, estimate: Estimate, later: Estimate, keep: bool
    ) -> Estimate:
        (belief, inputs), flow = row, self.flow
        plain = flow.dynamics.has_kernel and not flow.killed
        kernel, on_nodes = (
            take(shared, inputs[0][0]) if plain else None,
            masses[: belief.lattice.size],
        )
        mended = narrowed.mend(
            belief.lattice, belief.log_masses, on_nodes, estimate, kernel, later, keep
        )
        return select(belief.fresh, estimate, mended)

    def tilted(self, belief: MovingBelief, log_factors: Array) -> MovingBelief:
        on_nodes, on_atoms = jnp.split(log_factors, [belief.lattice.size])
        components = belief.components * jnp.exp(on_atoms) if self._samples else belief.components
        return belief._replace(log_masses=belief.log_masses + on_nodes, components=components)

    def describe(self, belief: MovingBelief, masses: Array) -> tuple[Estimate, Posterior]:
        lattice = belief.lattice
        masses, weights = jnp.split(masses, [lattice.size])
        estimate = self._estimate(lattice, masses)
        if self._samples:
            atoms = self._atoms()
            estimate = select(belief.fresh, bayes.estimate_atoms(self.model, weights), estimate)
            # While there are atoms the lattice is the prior's, whose basis is triangular.
            at = solve_lower(lattice.basis, atoms - lattice.origin[:, None])
            masses += deposit(jnp.where(belief.fresh, at, 0), weights, self.shape)
        return estimate, LatticePosterior(lattice, masses, False)


def _in_state(white: Whitening, frame: Lattice) -> Lattice:
    origin = white.mean + mm(white.root, frame.origin)
    return Lattice(origin, mm(white.root, frame.basis), frame.shape)


def _pin(frame: Lattice, white: Whitening) -> Lattice:
    """The same frame, with the derivatives that keep its nodes still in the state's space.

    Nodes that moved with the parameters would drift apart from the posterior along a record, and
    the gradient would be a small difference of growing terms.
    """
    fixed = lax.stop_gradient(white)
    origin = fixed.mean - white.mean + mm(fixed.root - white.root, frame.origin)
    basis = mm(white.back, fixed.root - white.root, frame.basis)
    if len(frame.shape) > 2:  # the transform needs a triangular frame, so only the centre is held
        basis = jnp.zeros_like(basis)
    return Lattice(frame.origin + mm(white.back, origin), frame.basis + basis, frame.shape)


def _log_volume(frame: Lattice) -> Array:
    if len(frame.shape) > 2:
        return log_diagonal(frame.basis)
    scale = lax.stop_gradient(jnp.abs(frame.basis).max())
    return inverse_and_log_det(frame.basis / scale)[1] + len(frame.shape) * jnp.log(scale)
