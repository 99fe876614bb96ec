"""A peak of the likelihood far from the posterior, as heavy tails allow after a shift in level."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.model.likelihood import Likelihood
from jaxfilter.model.observations import Additive, Observation
from jaxfilter.model.recorded import is_own
from jaxfilter.model.several import MixedSensors

Score = Callable[[Array], Array]  # the log-likelihood at points (n, N)

PROBES = 48  # points on each ray of the search for a peak


def may_be_heavy(observation: Observation) -> bool:
    """Whether a likelihood may have heavy tails, which those of the catalogue have not."""
    if isinstance(observation, MixedSensors):
        return any(map(may_be_heavy, observation.parts))
    if isinstance(observation, Additive):
        return observation.has_state_noise
    return not (isinstance(observation, Likelihood) and is_own(observation.log_prob))


def far_peak(score: Score, mean: Array, root: Array) -> tuple[Array, Array, Array]:
    """The likeliest point on rays from the mean: its offset, its log-likelihood ratio, and a test.

    The test is that the log-likelihood rises above its tangent at the mean, as no concave one does.
    """
    n, distances = len(mean), np.geomspace(1.0, 1e4, PROBES)
    directions = jnp.concatenate([root, -root], 1)

    def along(directions: Array, distances: Array) -> Array:
        offsets = directions[:, :, None] * distances[None, None]
        scores = score(mean[:, None] + offsets.reshape(n, -1)).reshape(-1, len(distances))
        return jnp.where(scores < jnp.inf, scores, -jnp.inf)

    reach = jnp.asarray(np.r_[0.0, distances], float)
    scores = along(directions, reach)
    gains = scores - scores[:, :1]
    excess = gains - jnp.maximum(gains[:, 1:2], 0) * reach[None]
    ray, k = jnp.unravel_index(jnp.argmax(jnp.where(excess > 0, gains, -jnp.inf)), gains.shape)
    near = reach[k] * jnp.linspace(0.8, 1.2, PROBES)
    close = along(directions[:, ray, None], near)[0] - scores[ray, 0]
    return directions[:, ray] * near[jnp.argmax(close)], close.max(), excess.max() > 1
