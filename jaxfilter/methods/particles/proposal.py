"""A particle filter that draws from the user's proposal, which sees the measurement.

Each particle moves to x⁺ ~ q(· | x, y), and its weight takes p(x⁺ | x) / q(x⁺ | x, y). A better q
raises the expected log-likelihood, so that trains it, as in variational sequential Monte Carlo.

The pathwise gradient in q's own parameters is mostly noise. But to first order in 1 / count, a
row's term falls short on average by half its variance, whose gradient is that of −Σ w² log q(x⁺)
at fixed draws x⁺ and normalised weights w. Those parameters get this less noisy gradient.
"""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, mm, normal_log_prob
from jaxfilter.core.pytree import select, take
from jaxfilter.engine.contract import Step, Unsupported
from jaxfilter.methods.particles.cloud import Cloud
from jaxfilter.methods.particles.engine import Bootstrap
from jaxfilter.methods.particles.scores import tangent_of
from jaxfilter.model import arguments
from jaxfilter.model.dynamics import Affine, Discrete
from jaxfilter.model.functions import Function
from jaxfilter.model.layout import FLAT, Layout
from jaxfilter.model.motion import DiscreteTime, GaussianStep
from jaxfilter.model.observations import Measurement
from jaxfilter.model.paths import normals
from jaxfilter.model.priors import Gaussian
from jaxfilter.model.structure import has_continuous_draws
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval, Schedule

if TYPE_CHECKING:
    from jaxfilter.methods.particles.method import Particles

STREAM = 2**20  # folded into a step's key, far from the indices that `split` uses


class Proposal(Function):
    """The user's function, whose Gaussian it returns as one array: the mean above a root's rows.

    Attributes:
        rows: The layout of a measurement, once the model is known.
    """

    rows: Layout = FLAT

    def __init__(self, function: Any) -> None:
        super().__init__(function, "proposal", ("x", "y", "t", "u"))
        if self.arity < 2:
            raise TypeError("`proposal` must take the state and the measurement, as (x, y).")

    def with_layout(self, *args: Any) -> tuple[Array, Layout]:
        x, y, *rest = args
        law = self._result((x, self.rows.unflatten(y), *rest))
        if not isinstance(law, Gaussian):
            raise TypeError(f"`proposal` must return a Gaussian, got {type(law).__name__}.")
        if (law.layout, law.dim) != (self.layout, len(x)):
            given = law.layout or f"{law.dim} state(s)"
            raise ValueError(
                f"`proposal` returns a Gaussian over {given}. Make it one over the next state, "
                f"which is {self.layout or f'of shape ({len(x)},)'}."
            )
        mean, cov = law.moments()
        return jnp.concatenate([mean[None], cholesky(cov)]), FLAT


def check_density(model: AnyModel, schedule: Schedule | None) -> None:
    """Refuse dynamics whose transition density is not known."""
    for dynamics in (part.dynamics for part in model.models):
        known = isinstance(dynamics, Affine)
        if isinstance(dynamics, Discrete):
            known = arguments.is_definite(dynamics.cov) is not False
        elif isinstance(dynamics, DiscreteTime) and dynamics.has_density:
            u = None if schedule is None else take(schedule.intervals.u, 0)
            known = schedule is None or has_continuous_draws(dynamics, model.dim, u)
        if not known:
            raise Unsupported(
                f"`proposal` needs a transition density, which this {type(dynamics).__name__} "
                "lacks: that of Affine, of Discrete with noise in every state, or of a continuous "
                "Markov with a `log_prob`.",
                "Leave `proposal` out",
            )


def _log_gaussian(offset: Array, root: Array) -> Array:
    """NaN where the covariance is singular, as there is no density."""
    return jnp.where((diagonal(root) > 0).all(), normal_log_prob(offset, root), jnp.nan)


class Move(NamedTuple):
    """What a step's draws need: the cloud after any resampling, the tables, and the row."""

    cloud: Cloud
    shared: Any
    row: Any
    interval: Interval
    measurement: Measurement


class Guided(Bootstrap):
    """`Particles` with a proposal. A row with no gap or no measurement takes the bootstrap's step.

    So does one for which the proposal is not finite, as it may not be where a channel is missing.
    A step's `prediction` is always the bootstrap's, since it must not have seen the measurement.
    """

    def __init__(self, model: AnyModel, method: "Particles") -> None:
        super().__init__(model, method._replace(proposal=None))
        assert method.proposal is not None
        rows = model.models[0].observation.layout
        self.proposal = method.proposal._replace(layout=model.layout, rows=rows)

    def _moved(
        self, k: int, tables: Any, interval: Interval, x: Array, law: Array, z: Array
    ) -> tuple[Array, Array]:
        """One particle's next state in regime k, and log p − log q there."""
        dynamics, space = self.model.models[k].dynamics, self.model.space
        centre, noise, t, u, mean, root = x, None, interval.t, interval.u, law[0], law[1:]
        if isinstance(dynamics, Affine):
            A, b, noise = take(tables[0][k], tables[1][k][0])
            centre = mm(A, x) + b
        elif isinstance(dynamics, GaussianStep):
            centre, noise = dynamics.mean_at(x, t, u), cholesky(dynamics.cov_at(x, t, u))
        if space.angles:  # both densities are then of the same turn
            mean += lax.stop_gradient(space.flat.minus(mean, centre) - (mean - centre))
        step = mm(root, z)
        moved = space.unwrapped.plus(mean, step)
        log_q = _log_gaussian(step, root) - space.log_volume(mean, step)
        if noise is None:
            return moved, dynamics.log_prob_at(moved, x, t, u) - log_q
        offset = space.unwrapped.minus(moved, centre)
        return moved, _log_gaussian(offset, noise) - space.log_volume(centre, offset) - log_q

    def _laws_and_normals(self, proposal: Function, move: Move) -> tuple[Array, Array]:
        """What the proposal gives for each particle, and the standard draws (n, N)."""
        points, (y, _, t, _, u) = move.cloud.points, move.measurement
        key = jax.random.fold_in(self.method.key_from(move.cloud.bits), STREAM)
        return jax.vmap(lambda x: proposal(x, y, t, u), 1)(points), normals(key, points.shape)

    def _proposed(self, proposal: Function, move: Move) -> tuple[list, list]:
        """Each regime's points and log weights before the measurement is weighed."""
        cloud, shared, (rows, log_transition), interval, _ = move
        draws, points, log_weights = self._laws_and_normals(proposal, move), [], []
        for k in range(len(self.model.models)):
            one = partial(self._moved, k, (shared, rows), interval)
            moved, ratios = jax.vmap(one, (1, 0, 1), (1, 0))(cloud.points, *draws)
            before = cloud.log_weights
            if log_transition is not None:
                before += log_transition[:, k][cloud.regimes]
            points.append(self.model.space.canonical(moved))
            log_weights.append(jnp.where(before > -jnp.inf, before + ratios, before))
        return points, log_weights

    def _training_term(self, proposal: Function, move: Move, log_weights: Array) -> Array:
        """½ Σ w² log q. Taking off the weights before the row changes no mean, and cuts noise."""
        move, log_weights, space = *lax.stop_gradient((move, log_weights)), self.model.space

        def log_q(law: Array, z: Array) -> Array:
            mean, root, fixed = law[0], law[1:], lax.stop_gradient(law)
            step = mm(fixed[1:], z)
            step += tangent_of(space.unwrapped.minus(space.unwrapped.plus(fixed[0], step), mean))
            return _log_gaussian(step, root) - space.log_volume(mean, step)

        squares = jnp.exp(2 * log_weights) - jnp.exp(2 * move.cloud.log_weights)
        return 0.5 * mm(squares, jax.vmap(log_q, (0, 1))(*self._laws_and_normals(proposal, move)))

    def step(self, shared: Any, belief: Cloud, inputs: tuple[Any, Interval, Any]) -> Step:
        row, interval, measurement = inputs
        bootstrap, view = self.predict(shared, row, belief, interval), per_regime(measurement)[0]
        fixed, cloud = lax.stop_gradient(self.proposal), bootstrap.source
        y = jnp.where(view.seen, view.y, jnp.nan) if view.seen.ndim else view.y
        trial = fixed(*lax.stop_gradient((cloud.points[:, 0], y, view.t, view.u)))
        usable = jnp.isfinite(trial).all() | view.seen.all()
        used = usable & view.seen.any() & (interval.gap > 0)
        move = Move(cloud, shared, row, interval, view._replace(y=jnp.where(usable, y, view.y)))
        # What is not used must put no NaN in a gradient.
        live = self.model, self.proposal, move
        model, proposal, move = select(used, live, lax.stop_gradient(live))
        found = self._replace(model=model)._proposed(fixed, move)
        points, log_weights = select(used, found, (bootstrap.points, bootstrap.log_weights))
        proposed = bootstrap._replace(points=points, log_weights=log_weights)
        after, estimate = self.update(shared, row, proposed, measurement)
        training = self._training_term(proposal, move, after.log_weights)
        training = tangent_of(jnp.where(used, training, 0))
        estimate = estimate._replace(log_likelihood=estimate.log_likelihood + training)
        return Step(belief, bootstrap, after, estimate, *inputs)
