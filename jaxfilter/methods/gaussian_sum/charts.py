"""A mixture over rotations, or any manifold, as an ordinary one in the chart of its origin.

The origin holds a point of each manifold, and the means hold tangent vectors there. A step runs on
the model as that chart sees it. The chart moves with the dynamics, so that turning every component
by the same gyroscope reading is linear, and after an update it moves to the posterior's mean.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.engine.contract import Estimate
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.backward_kernel import JointStep
from jaxfilter.methods.gaussian_sum.batched import transposed
from jaxfilter.methods.gaussian_sum.belief import SumBelief, flattened
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians, triangular
from jaxfilter.model.charts import charted, charted_observation
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Measurement
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import per_regime
from jaxfilter.records.schedule import Interval

KEPT_SPREAD = 0.9  # the share of the mean square distance under which a new centre must bring it


class _ChartedModel(Model):
    """A model whose parts take the coordinates of a chart."""

    @property
    def space(self) -> Space:
        return super().space.charted


def _with_parts(model: AnyModel, changes: list[dict[str, Any]]) -> AnyModel:
    parts = []
    for part, own in zip(model.models, changes, strict=True):
        parts.append(object.__new__(_ChartedModel))
        vars(parts[-1]).update(vars(part), **own)
    return model.with_models(parts)


def chart_after(model: AnyModel, origin: Array, interval: Interval, applied: Any = True) -> Array:
    """The origin, with its points of manifolds moved by a discrete step of the first regime."""
    dynamics: Any = model.models[0].dynamics
    if not model.space.points or dynamics.is_continuous:
        return origin
    dynamics, origin, (_, gap, t, u, _) = lax.stop_gradient((dynamics, origin, interval))
    if dynamics.has_shocks:
        moved = dynamics.step_at(origin, jnp.zeros(len(dynamics.noise_at(t, u))), t, u)
    else:
        moved = dynamics.mean_at(origin, t, u)
    moves = model.space.is_curved(len(origin)) & (gap > 0) & applied & jnp.isfinite(moved).all()
    return jnp.where(moves, moved, origin)


def for_step(model: AnyModel, belief: SumBelief, end: Array) -> tuple[AnyModel, SumBelief]:
    """The model and the belief of a flat step, which leaves the means in the chart of `end`."""
    if not model.space.points:
        return model, belief
    changes = [{"dynamics": charted(part.dynamics, belief.origin, end)} for part in model.models]
    return _with_parts(model, changes), belief._replace(origin=model.space.centred(belief.origin))


def for_update(model: AnyModel, centre: Array, measurements: Any) -> tuple[AnyModel, Any]:
    """The model and the measurements of a flat update, in the chart of `centre`."""
    if not any(part.space.points or part.observation.space.points for part in model.models):
        return model, measurements
    changes, rows = [], []
    for part, row in zip(model.models, per_regime(measurements), strict=True):
        changes.append(
            {"observation": charted_observation(part.observation, part.space, centre, row.y)}
        )
        rows.append(row._replace(y=part.observation.space.centred(row.y)))
    return _with_parts(model, changes), rows[0] if isinstance(measurements, Measurement) else tuple(
        rows
    )


def tangents_in(space: Space, means: Array, old: Array, new: Array) -> Array:
    """Means (n, N) in the chart of `old`, as the shortest in that of `new`."""
    return space.local(space.placed(means, old[:, None]), new[:, None])


def _carried(
    space: Space, rows: Array, old: Array, before: Array, new: Array, after: Array
) -> Array:
    """Changes (n, k, N) at the means `before` in one chart, as those at `after` in another."""

    def one(rows: Array, before: Array, after: Array) -> Array:
        return space.transported(space.transported(rows, old, before), new, after, back=True)

    return jax.vmap(one, -1, -1)(rows, before, after)


def recharted(space: Space, mixture: Gaussians, old: Array, new: Array) -> Gaussians:
    """A mixture in the chart of `old` as one in that of `new`, to first order at each mean."""
    if not space.points:
        return mixture
    means = tangents_in(space, mixture.means, old, new)
    roots = _carried(space, mixture.roots, old, mixture.means, new, means)
    return triangular(mixture._replace(means=means, roots=roots))


def on_both_sides(space: Space, joint: JointStep, end: Array) -> JointStep:
    """Each component of a step, and next to it the same one as reached the other way round.

    A later state near a half turn from `end` may have come from a component on either side.
    """
    if not space.points:
        return joint
    (log_weights, means, roots), step = joint
    others = space.charted.nearest(means, -means)
    carried = partial(_carried, space, old=end, before=means, new=end, after=others)
    twin = JointStep(
        Gaussians(jnp.where((others != means).any(0), log_weights, NEVER), others, carried(roots)),
        step._replace(slopes=carried(step.slopes), noise=carried(transposed(carried(step.noise)))),
    )
    return jax.tree.map(
        lambda *both: jnp.stack(both, -1).reshape(*both[0].shape[:-1], -1), joint, twin
    )


def centre_of(space: Space, mixture: Gaussians, origin: Array) -> Array:
    """The origin, with its points of manifolds at the mixture's mean.

    A mixture that is nearly uniform has no clear mean. It keeps its chart, which each change would
    distort a little.
    """
    if not space.points:
        return origin
    weights, means, origin = lax.stop_gradient((mixture.weights, mixture.means, origin))
    points = space.placed(means, origin[:, None])
    mean = space.mean(weights, points)
    spreads = [
        space.distance(space.local(points, at[:, None])) ** 2 @ weights for at in (mean, origin)
    ]
    moves = space.is_curved(len(origin)) & (spreads[0] < KEPT_SPREAD * spreads[1])
    return jnp.where(moves, mean, origin)


def moments(space: Space, mixture: Gaussians, origin: Array) -> tuple[Array, Array]:
    """The mean and the covariance of a mixture that is relative to an origin near its mean."""
    mean, cov = mixture.moments(space.charted)
    return space.plus(origin, mean), space.transported_cov(cov, origin, mean)


def after_update(
    space: Space, belief: SumBelief, estimate: Estimate, centre: Array
) -> tuple[SumBelief, Estimate]:
    """The results of a flat update in the chart of `centre`, as a belief around its own mean."""
    if not space.points:
        return belief, estimate
    curved = space.is_curved(len(centre))
    offset, origin = jnp.where(curved, belief.origin, 0), jnp.where(curved, centre, belief.origin)
    regimes = belief.gaussians._replace(means=belief.gaussians.means + offset[None, :, None])
    new = centre_of(space, flattened(regimes), origin)
    regimes = jax.vmap(lambda own: recharted(space, own, origin, new))(regimes)
    mean, cov = moments(space, flattened(regimes), new)
    known = (estimate.cov == 0).all(0) & ~curved
    estimate = estimate._replace(mean=mean, cov=jnp.where(known[:, None] | known[None], 0, cov))
    return belief._replace(gaussians=regimes, origin=new), estimate


def in_own_tangents(space: Space, mixture: Gaussians, origin: Array) -> tuple[Array, Array]:
    """Each component's mean (N, n) as a state, and its covariance (N, n, n) there."""
    covs = jax.vmap(space.transported_cov, (2, None, 1))(mixture.covs, origin, mixture.means)
    return space.plus(origin[:, None], mixture.means).T, covs
