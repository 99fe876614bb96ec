"""Predict and update on a lattice that follows the posterior."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfilter.core.control import when
from jaxfilter.core.linalg import solve_lower
from jaxfilter.core.pytree import select, take
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import once
from jaxfilter.engine.contract import Estimate, Tables
from jaxfilter.engine.far_modes import may_be_heavy
from jaxfilter.kernels import Kernel, identity
from jaxfilter.methods.grids import bayes
from jaxfilter.methods.grids.base import MassEngine
from jaxfilter.methods.grids.moving import (
    dropped,
    gaussian_smoother,
    initial,
    ratio,
    spectral,
    tails,
    transport,
)
from jaxfilter.methods.grids.moving.belief import (
    LOG_FLOOR,
    MovingBelief,
    MovingPrediction,
    log_source,
)
from jaxfilter.methods.grids.moving.whitening import hold_nodes, log_volume
from jaxfilter.methods.grids.operators.lattice import (
    Lattice,
    Shape,
    deposit,
    is_unresolved,
    summarise,
)
from jaxfilter.methods.grids.posterior import LatticePosterior
from jaxfilter.methods.grids.support import Support
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Measurement, is_linear_gaussian
from jaxfilter.model.priors import Gaussian, Mixture
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

TRUNCATION = 1e-2  # the most `Summary.truncation_bias` that is not flagged


class _Prediction(NamedTuple):
    """What `predict` hands to `update`.

    `coarsest` is as in `tails.widen`, or None if unused. `source` is the belief before the step,
    and `kernel` is the identity where the dynamics have none.
    """

    belief: MovingBelief
    density: MovingPrediction
    status: Array
    interval: Interval
    coarsest: Array | None
    source: MovingBelief
    kernel: Kernel


class MovingEngine(MassEngine):
    """A model on a moving lattice of a given shape."""

    _static = ("shape",)

    def __init__(self, model: Model, shape: Shape) -> None:
        self.model = model
        self.shape = shape

    @property
    def _atomic(self) -> bool:
        """Whether the prior is a set of points, which keep their own weights until time passes."""
        return isinstance(self.model.prior, Mixture) and self.model.prior.atomic

    @property
    def _may_be_heavy(self) -> bool:
        return may_be_heavy(self.model.observation)

    @property
    def _may_drop_modes(self) -> bool:
        """Whether the box follows several modes, and the posterior may have more than one."""
        flow, seen = self.flow, self.model.observation
        concave = is_linear_gaussian(seen) or not (seen.has_moments or self._may_be_heavy)
        linear = flow.dynamics.has_kernel and not flow.gauged
        return flow.n <= 2 and not (concave and linear and isinstance(self.model.prior, Gaussian))

    @property
    def _widens(self) -> bool:
        """Whether the box may be widened for heavy tails, which takes a Gaussian kernel in 1-D."""
        flow = self.flow
        return self._may_be_heavy and flow.n == 1 and flow.dynamics.has_kernel and not flow.killed

    def _atoms(self) -> Array:
        return self.model.prior.cloud(0)[0] if self._atomic else jnp.zeros((self.model.dim, 0))

    def init(self) -> MovingBelief:
        return initial.belief(self.model.prior, self.shape)

    def prepare(self, schedule: Schedule) -> Tables:
        if not self.model.dynamics.has_kernel:
            return Tables(None, None)
        table, index, status = kernel_table(self.flow, schedule)
        return Tables(table, (index, status))

    def predict(self, shared: Any, row: Any, belief: MovingBelief, interval: Interval) -> Any:
        flow, moves, before = self.flow, interval.slot > 0, belief
        if flow.dynamics.has_kernel:
            kernel, status = take(shared, row[0]), row[1]
            source = log_source(flow, kernel, belief.lattice.points(), belief.log_masses, interval)
        else:
            belief, status = when(
                moves, lambda: self._transport(belief, interval), (belief, jnp.int32(0))
            )
            kernel, source = identity(flow.n), belief.log_masses
        gauged, coarsest = flow.killed and flow.dynamics.has_kernel, None
        if self._widens:
            # Far tails come from the far tail of a step's noise, which the cells must resolve.
            cell = jnp.where(belief.fresh, jnp.inf, jnp.abs(belief.lattice.basis[0, 0]))
            noise = lax.stop_gradient(kernel.Q[0, 0])
            coarsest = lax.stop_gradient(jnp.where(noise > 0, jnp.sqrt(noise), cell))
        if flow.n > 2:
            density = spectral.predict(belief.lattice, source, kernel, gauged)
        else:
            keep_tails = gauged or self._widens
            density = ratio.predict(belief.lattice, source, belief.extrapolated, kernel, keep_tails)
        density = initial.with_exact_prior(
            density, self.model.prior, flow, belief, kernel, interval, self._widens
        )
        return _Prediction(belief, density, status, interval, coarsest, before, kernel)

    def _transport(self, belief: MovingBelief, interval: Interval) -> tuple[MovingBelief, Array]:
        atoms, size = self._atoms(), belief.lattice.size
        extrapolated = jnp.pad(belief.extrapolated, (0, atoms.shape[1]))
        transported = transport.Transported(
            belief.lattice, self.masses(belief), extrapolated, jnp.int32(0)
        )
        lattice, masses, extrapolated, status = transport.propagate(
            self.flow, transported, atoms, interval
        )
        log_masses, fresh = transport.to_logs(masses[:size]), jnp.array(False)
        after = belief._replace(lattice=lattice, log_masses=log_masses, fresh=fresh)
        return after._replace(extrapolated=extrapolated[:size]), status

    def update(
        self, shared: Any, row: Any, prediction: _Prediction, measurement: Measurement
    ) -> tuple[MovingBelief, Estimate]:
        belief, (white, approximate, accurate, search), status, interval, coarsest, *_ = prediction
        flow = self.flow
        score = partial(self.log_likelihoods, measurement)

        def gauge(points: Array) -> Array | float:
            if not (flow.gauged and flow.dynamics.has_kernel):
                return 0.0
            psi = flow.gauge(points, interval.t, interval.u)
            return jnp.where(jnp.isfinite(psi), psi, LOG_FLOOR)

        def trial(frame: Lattice) -> tuple[Array, Array]:
            points = white.to_state(frame).points()
            return once(approximate(frame) + gauge(points)), once(score(points))

        frame, tail_state = search(trial), belief.tails
        if coarsest is not None:
            coarsest *= lax.stop_gradient(jnp.abs(white.inverse[0, 0]))
            frame, tail_state = tails.widened_if_heavy(
                frame, trial, coarsest, tail_state, measurement.seen.any()
            )
        frame = hold_nodes(jax.tree.map(partial(checkpoint_name, name="keep"), frame), white)
        lattice = white.to_state(frame)
        points, density = lattice.points(), accurate(frame)
        predicted = density.log_density + gauge(points) + log_volume(frame)
        scores = once(score(points))
        log_masses, evidence, update_status = bayes.weigh_logs(once(predicted), scores)
        masses = jnp.exp(log_masses)
        estimate = self._estimate(lattice, masses)
        fixed = lax.stop_gradient(masses)
        unreliable = (fixed * density.extrapolated).sum() > bayes.EXTRAPOLATED
        status |= (
            density.status
            | update_status
            | estimate.status
            | flag(is_unresolved(fixed.reshape(self.shape)), Status.UNRESOLVED)
            | flag(unreliable, Status.OUT_OF_REACH)
        )
        if flow.gauged and flow.dynamics.has_kernel:
            overflow = ~jnp.isfinite(flow.gauge(lax.stop_gradient(points), interval.t, interval.u))
            status |= flag(overflow.any(), Status.NOT_FINITE)
        if self._may_be_heavy:
            heavy = tail_state.heavy
            if self._widens:
                heavy |= tails.is_convex(scores)
            tail_state = tail_state._replace(heavy=heavy)
            posterior = lax.stop_gradient((lattice, log_masses, estimate.mean, estimate.cov))
            track = partial(tails.track_far_mode, tail_state, score, *posterior)
            wanted = measurement.seen.any() & (heavy | (not self._widens))
            tail_state = when(wanted, lambda: lax.stop_gradient(track()), tail_state)
            status |= flag(tails.far_mode_matters(tail_state), Status.OUT_OF_REACH)
        modes = belief.dropped
        if self._may_drop_modes:
            modes = self._follow_dropped(prediction, measurement, evidence, lattice)
            status |= flag(dropped.matters(modes), Status.OUT_OF_REACH)
        # Once flagged, the extrapolated share decays over a few steps, as the error does.
        extrapolated = belief.extrapolated  # empty in three and four dimensions
        if extrapolated.size:
            extrapolated = density.extrapolated * jnp.where(unreliable, 0.5, 1)
        log_masses, fresh = jnp.maximum(log_masses, LOG_FLOOR), jnp.array(False)
        after = MovingBelief(
            lattice, log_masses, extrapolated, belief.components, fresh, tail_state, modes
        )
        # A step that is not finite leaves the belief as it was, so that the filter can recover.
        finite = jnp.isfinite(estimate.mean).all() & jnp.isfinite(estimate.cov).all()
        status |= flag(~finite, Status.NOT_FINITE)
        estimate = estimate._replace(log_likelihood=evidence, status=status)
        result = select(finite, after, belief), estimate
        if not self._atomic:
            return result

        def on_atoms() -> tuple[MovingBelief, Estimate]:
            weights, estimate = bayes.weigh_atoms(self.model, belief.components, score)
            return belief._replace(components=weights), estimate

        return when(belief.fresh & (interval.slot == 0), on_atoms, result)

    def _follow_dropped(
        self, prediction: _Prediction, measurement: Measurement, evidence: Array, lattice: Lattice
    ) -> dropped.DroppedModes:
        step = prediction.source, prediction.kernel, prediction.interval
        fixed = lax.stop_gradient((self, *step, measurement, evidence, lattice))
        engine, source, kernel, interval, measurement, evidence, lattice = fixed
        move = dropped.mover(engine.flow, kernel, source.lattice, interval)
        score = partial(engine.model.observation.log_likelihood, measurement)
        before = source.lattice, source.log_masses
        return dropped.follow(source.dropped, before, move, score, evidence, lattice)

    def _estimate(self, lattice: Lattice, masses: Array) -> Estimate:
        summary = summarise(masses.reshape(self.shape))
        status = flag(lax.stop_gradient(summary).truncation_bias() > TRUNCATION, Status.LEFT_GRID)
        return Estimate(*lattice.moments(summary.mean, summary.cov), jnp.zeros(()), status)

    def support(self, belief: MovingBelief) -> Support:
        return Support(belief.lattice, self._atoms())

    def masses(self, belief: MovingBelief) -> Array:
        masses = jnp.exp(belief.log_masses)
        if not self._atomic:
            return masses
        return jnp.concatenate([masses * ~belief.fresh, belief.components * belief.fresh])

    def logs(self, belief: MovingBelief) -> Array | None:
        return belief.log_masses if self._may_be_heavy and not self._atomic else None

    def correct_smoothed(
        self, shared: Any, row: Any, masses: Array, estimate: Estimate, later: Estimate, keep: bool
    ) -> Estimate:
        (belief, (kernel_row, _, _)), kernel = row, None
        if self.flow.dynamics.has_kernel and not self.flow.killed:
            kernel = take(shared, kernel_row[0])
        on_nodes = masses[: belief.lattice.size]
        corrected = gaussian_smoother.correct(
            belief.lattice, belief.log_masses, on_nodes, estimate, kernel, later, keep
        )
        return select(belief.fresh, estimate, corrected)

    def tilted(self, belief: MovingBelief, log_factors: Array) -> MovingBelief:
        on_nodes, on_atoms = jnp.split(log_factors, [belief.lattice.size])
        components = belief.components * jnp.exp(on_atoms) if self._atomic else belief.components
        return belief._replace(log_masses=belief.log_masses + on_nodes, components=components)

    def describe(self, belief: MovingBelief, masses: Array) -> tuple[Estimate, Posterior]:
        lattice = belief.lattice
        masses, weights = jnp.split(masses, [lattice.size])
        estimate = self._estimate(lattice, masses)
        if self._atomic:
            atoms = self._atoms()
            estimate = select(belief.fresh, bayes.estimate_atoms(self.model, weights), estimate)
            # While there are atoms the lattice is the prior's, whose basis is triangular.
            at = solve_lower(lattice.basis, atoms - lattice.origin[:, None])
            masses += deposit(jnp.where(belief.fresh, at, 0), weights, self.shape)
        return estimate, LatticePosterior(lattice, masses, False)
