"""Predictions under `Clutter`, which are those of the target's own return."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import cholesky, normal_log_prob, safe_log
from jaxfilter.core.quadrature import pick
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.observations import Measurement
from jaxfilter.model.switching import AnyModel
from jaxfilter.prediction.readings import Joint
from jaxfilter.prediction.row import Ahead, Row


def has_clutter(model: AnyModel) -> bool:
    """Whether the rows are scans in any regime."""
    return any(isinstance(part.observation, Clutter) for part in model.models)


def given_detection(model: Any, ahead: Ahead) -> tuple[AnyModel, Ahead]:
    """The model of the target's return, and the regimes' chances given that it is detected."""
    parts = tuple(part._replace(observation=part.observation.sensor) for part in model.models)
    detections = jnp.stack([jnp.asarray(m.observation.detection, float) for m in model.models])
    log_chances = ahead.log_chances + jnp.maximum(safe_log(detections), -80)[None]
    return model.with_models(parts), ahead._replace(log_chances=jax.nn.log_softmax(log_chances))


def _log_densities(joint: Joint, returns: Array, space: Space) -> Array:
    """The predicted log density of each of J returns, of shape (m, J)."""
    roots = jax.vmap(cholesky, -1)(joint.covs)
    roots = jnp.broadcast_to(roots, (len(joint.weights), *roots.shape[1:]))

    def one(weight: Array, mean: Array, root: Array) -> Array:
        log_prob = normal_log_prob(space.minus(returns, mean[:, None]), root)
        return jnp.where(weight > 0, safe_log(weight) + log_prob, NEVER)

    return logsumexp(jax.vmap(one, (0, 1, 0))(joint.weights, joint.means, roots), 0)


def targets_return(
    model: Any, row: Row, number: Array, log_chances: Array, scans: tuple[Measurement, ...]
) -> tuple[Array, Array]:
    """A draw of the target's return from the association probabilities, and if there is one.

    Under a right model the draw has exactly the predicted law of the target's return, which the
    nearest return and the weighted mean of the returns do not.
    """
    scores = []
    for k, (part, reading, scan) in enumerate(zip(model.models, row.readings, scans, strict=True)):
        returns, log_weights = part.observation.associations(scan)
        densities = _log_densities(reading.joint(), returns.y[1:].T, row.space)
        scores.append(jnp.maximum(log_chances[k] + log_weights + jnp.pad(densities, (1, 0)), NEVER))
    key = jax.random.fold_in(jax.random.key(1), number)
    chosen = pick(key, jax.nn.log_softmax(lax.stop_gradient(logsumexp(jnp.stack(scores), 0))))
    return returns.y[chosen], returns.seen[chosen]
