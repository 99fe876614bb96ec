"""What both grids share: the likelihood on points, smoothing and path sampling.

The smoothed mass of a node is the derivative of the later log-likelihood in the logarithm of its
filtered mass. So the backward pass is the adjoint of the forward step, whatever its operator, and
never divides by a prediction that may be zero.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, mm, normal_log_prob, safe_divide, safe_log, safe_sqrt
from jaxfilter.core.pytree import take
from jaxfilter.core.quadrature import pick
from jaxfilter.engine.contract import Belief, Estimate, Record, Smoothing, belief_after
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import factor
from jaxfilter.kernels.kernel import log_survival
from jaxfilter.methods.grids.posterior import soften
from jaxfilter.methods.grids.support import Place, Support
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Measurement
from jaxfilter.model.sensors import Increments
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.schedule import Interval

NODE_VARIANCE = 0.36  # cells², so that a singular kernel can still connect neighbouring nodes


def lattice_flow(model: Model) -> Flow:
    """The flow that a lattice applies, with the energy of the Yau–Yau scheme inside."""
    seen = model.observation
    absorbed = seen if isinstance(seen, Increments) and seen.scheme == "yau-yau" else None
    return Flow(model.dynamics, model.dim, absorbed)


class MassEngine(Smoothing):
    """An engine whose belief is masses on points, and whose step is linear up to scale."""

    @property
    def flow(self) -> Flow:
        """The flow that the lattice applies."""
        return lattice_flow(self.model)

    @abc.abstractmethod
    def support(self, belief: Belief) -> Support:
        """The points of a belief."""

    @abc.abstractmethod
    def masses(self, belief: Belief) -> Array:
        """The mass of each point, of shape (N + K,)."""

    @abc.abstractmethod
    def tilted(self, belief: Belief, log_factors: Array) -> Belief:
        """The belief with each mass multiplied, and not normalised again."""

    @abc.abstractmethod
    def describe(self, belief: Belief, masses: Array) -> tuple[Estimate, Posterior]:
        """The moments, the status and the posterior of other masses on a belief's points."""

    def log_likelihoods(
        self, measurement: Measurement, points: Array, signals: Array | None = None
    ) -> Array:
        """The log-likelihood (N,) at points (n, N). `signals` are h there, if at hand."""
        observation, absorbed = self.model.observation, self.flow.absorbed
        if not isinstance(observation, Additive) or observation.has_state_noise:
            return observation.log_likelihood(measurement, points)
        if signals is None:
            signals = observation.signals(points, measurement.t, measurement.u)
        value = observation.score(measurement, signals)
        if absorbed is None:
            return value
        # The kernel has already killed by the energy. With no channel missing, exp(yᵀS⁻¹h) is left.
        return value + measurement.gap * absorbed.energy(signals, measurement.t, measurement.u)

    def posterior(self, belief: Belief, interval: Interval) -> Posterior:
        return self.describe(belief, self.masses(belief))[1]

    def logs(self, belief: Belief) -> Array | None:
        """The log masses, if the belief holds them where the masses would underflow."""
        return None

    def correct_smoothed(
        self, shared: Any, row: Any, masses: Array, estimate: Estimate, later: Estimate, keep: bool
    ) -> Estimate:
        """A smoothed estimate, if the engine can do better than the moments of its masses.

        `row` is the filter's belief and the inputs of the next step, whose estimate is `later`.
        """
        return estimate

    def _adjoint(self, shared: Any, belief: Belief, inputs: Any) -> Any:
        """The linear map from smoothed masses after a step to those before it."""

        def step(log_factors: Array) -> tuple[Array, Array]:
            _, _, after, estimate, *_ = self.step(shared, self.tilted(belief, log_factors), inputs)
            logs = self.logs(after)
            return self.masses(after) if logs is None else logs, estimate.log_likelihood

        (filtered, _), transpose = jax.vjp(step, jnp.zeros_like(self.masses(belief)))
        if self.logs(belief) is not None:
            return lambda later: transpose((later, later.sum()))[0]
        return lambda later: transpose((safe_divide(later, filtered), later.sum()))[0]

    def smooth(self, record: Record, keep: bool) -> tuple[Belief, Estimate, Posterior | None]:
        (last, filtered, beliefs), tables = self.filter_record(record, belief_after), record.tables

        def report(belief: Belief, masses: Array) -> tuple[Estimate, Posterior | None]:
            estimate, posterior = self.describe(belief, masses)
            return estimate, posterior if keep else None

        def step(later: tuple[Array, Estimate], row: Any) -> tuple[Any, Any]:
            masses = self._adjoint(tables.shared, *row)(later[0])
            # A step whose measurement was impossible has no adjoint, so the filtered masses stay.
            usable = jnp.isfinite(masses).all() & (masses.sum() > 0)
            masses = jnp.where(usable, masses, self.masses(row[0]))
            masses /= masses.sum()
            estimate, posterior = report(row[0], masses)
            estimate = self.correct_smoothed(tables.shared, row, masses, estimate, later[1], keep)
            return (masses, estimate), (estimate, posterior)

        rows, end = (take(beliefs, slice(-1)), take(record.rows, slice(1, None))), self.masses(last)
        final = report(last, end)
        smoothed, posteriors = record.scan_back(step, (end, final[0]), rows, final)
        status = filtered.status | smoothed.status
        estimates = filtered._replace(mean=smoothed.mean, cov=smoothed.cov, status=status)
        return last, estimates, posteriors

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        (last, filtered, beliefs), tables = self.filter_record(record, belief_after), record.tables
        flow = self.flow
        keys = jax.random.split(key, (len(record.intervals.t), count))
        size = len(self.masses(last))
        batch = max(min(2**21 // size, count), 1)

        def back_by_kernel(later: Array, row: Any) -> tuple[Array, Array]:
            belief, (_, interval, _), keys = row
            logs = self.logs(belief)
            logs = safe_log(self.masses(belief)) if logs is None else logs
            draw = _backward_sampler(flow, self.support(belief), logs, interval)
            drawn = lax.map(lambda pair: draw(*pair), (keys, later), batch_size=batch)
            drawn = jnp.where(interval.gap > 0, drawn, later)
            return drawn, drawn

        def back_by_adjoint(later: Place, row: Any) -> tuple[Place, Array]:
            belief, inputs, keys = row
            adjoint, support = self._adjoint(tables.shared, belief, inputs), self.support(belief)
            draw = lambda pair: support.draw_before(pair[0], adjoint, pair[1])  # noqa: E731
            places = lax.map(draw, (keys, later), batch_size=batch)
            return places, support.locate(places)

        rows = take(beliefs, slice(-1)), take(record.rows, slice(1, None)), keys[1:]
        which, within = jax.random.split(keys[0, 0])
        periodic = bool(self.model.angles)  # the adjoint wraps as the step does, a kernel does not
        index = pick(keys[0, 0] if periodic else which, safe_log(self.masses(last)), (count,))
        if flow.dynamics.has_kernel and not periodic:
            centres, root = _node_gaussians(self.support(last), self.masses(last))
            end = (centres[:, index] + mm(root, jax.random.normal(within, (flow.n, count)))).T
            paths = record.scan_back(back_by_kernel, end, rows, end)
        else:
            support = self.support(last)
            places = Place(index, support.coordinates().T[index])
            paths = record.scan_back(back_by_adjoint, places, rows, support.locate(places))
        return paths.swapaxes(0, 1), filtered


def _node_gaussians(support: Support, masses: Array) -> tuple[Array, Array]:
    """Centres (n, N + K) and a shared root covariance, for a Gaussian at each point."""
    lattice = support.lattice
    on_nodes = jnp.maximum(masses[: lattice.size], 0)
    centres, width = soften(
        safe_divide(on_nodes, on_nodes.sum()).reshape(lattice.shape), NODE_VARIANCE
    )
    return jnp.concatenate([lattice.at(centres), support.atoms], 1), width * lattice.basis


def _backward_sampler(flow: Flow, support: Support, log_masses: Array, interval: Interval) -> Any:
    """A function that draws the state before an interval, given the state after it."""
    kernel, _ = flow.kernel(interval.start, interval.gap, interval.u)
    if flow.killed:
        points = support.points()
        log_masses += log_survival(kernel, points) - flow.gauge(points, interval.start, interval.u)
    centres, root = _node_gaussians(support, jax.nn.softmax(log_masses))
    node_cov = factor(jnp.ones(flow.n)).mapped(root)
    G, given = kalman.reverse(node_cov, kalman.predict(node_cov, kernel.A, factor(kernel.Q)))
    predicted_root = given.innovation_factor * safe_sqrt(given.variances)[None]
    conditional_root = mm(given.cov.L, cholesky(given.cov.W))
    means = mm(kernel.A, centres) + kernel.b[:, None]

    def draw(key: Array, later: Array) -> Array:
        which, within = jax.random.split(key)
        i = pick(which, log_masses + normal_log_prob(later[:, None] - means, predicted_root))
        noise = mm(conditional_root, jax.random.normal(within, (flow.n,)))
        return centres[:, i] + mm(G, later - means[:, i]) + noise

    return draw
