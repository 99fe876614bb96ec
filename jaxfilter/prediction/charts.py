"""A row's prediction in local coordinates, where rotations of the state and the row are vectors."""

from typing import Any

import jax
from jax import Array, lax

from jaxfilter.model.functions import plain_input
from jaxfilter.model.model import Model
from jaxfilter.model.noise import StateDependent
from jaxfilter.model.observations import Additive, Likelihood, Sensor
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


def in_charts(
    model: Model, posterior: Posterior, interval: Interval, row: Array | None
) -> tuple[Model, Posterior]:
    """A model and a posterior around the state's mean, whose rows are `local` around `row`."""
    observation, space, into = model.observation, model.space, model.observation.space
    if not (space.points or into.points):
        return model, posterior
    centre, t, u = _centre(model, posterior), interval.t, plain_input(interval.u)
    given: Any = row

    def h(x: Array) -> Array:
        assert isinstance(observation, Additive)
        return into.local(observation.signal_at(space.placed(x, centre), t, u), given)

    def cov(x: Array) -> Array:
        assert isinstance(observation, Additive)
        return observation.cov_at(len(h(x)), t, u, space.placed(x, centre))

    def log_prob(y: Array, x: Array) -> Array:
        return observation.log_prob_at(into.placed(y, given), space.placed(x, centre), t, u)

    def sample(key: Array, x: Array) -> Array:
        return into.local(observation.draw(key, space.placed(x, centre), t, u), given)

    flat: Any = Likelihood(log_prob, sample)
    if isinstance(observation, Additive):
        noise = StateDependent(cov) if observation.has_state_noise else cov(space.centred(centre))
        flat = Sensor(h, noise, observation.angles)
        flat = observation._replace(h=flat.h) if observation.is_integral else flat
    around = posterior.around(centre) if isinstance(posterior, CurvedPosterior) else posterior
    return model._replace(observation=flat), around
