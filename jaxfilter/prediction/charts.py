"""A row's prediction in local coordinates, where rotations of the state and the row are vectors."""

import jax
from jax import Array, lax

from jaxfilter.model.charts import charted_observation
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.curved import CurvedPosterior
from jaxfilter.records.schedule import Interval


def _centre(model: Model, posterior: Posterior) -> Array:
    if isinstance(posterior, CurvedPosterior):
        return lax.stop_gradient(posterior.centre())
    log_weights, means, _ = lax.stop_gradient(posterior._gaussians())
    return model.space.mean(jax.nn.softmax(log_weights), means)


def typical_row(model: Model, posterior: Posterior, interval: Interval) -> Array:
    """A row (m,) that the mean state gives."""
    observation, arguments = model.observation, (_centre(model, posterior), interval.t, interval.u)
    if isinstance(observation, Additive):
        return lax.stop_gradient(observation.signal_at(*arguments))
    return lax.stop_gradient(observation.draw(jax.random.key(0), *arguments))


def in_charts(model: Model, posterior: Posterior, row: Array | None) -> tuple[Model, Posterior]:
    """A model and a posterior around the state's mean, whose rows are `local` around `row`."""
    if not (model.space.points or model.observation.space.points):
        return model, posterior
    centre = _centre(model, posterior)
    observation = charted_observation(model.observation, model.space, centre, row)
    around = posterior.around(centre) if isinstance(posterior, CurvedPosterior) else posterior
    return model._replace(observation=observation), around
