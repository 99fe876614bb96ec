"""A scan of returns as a factor: each piece has one Kalman update for each association."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.gaussian.batched import square
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.sigma import Reweighted
from jaxfilter.methods.gaussian_sum.factors import Factor
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.sensors import of_sensor
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.observations import Measurement


def of_scan(
    clutter: Clutter, scan: Measurement, origin: Array, applied: Array, predicted: Gaussians
) -> Factor:
    """The likelihood of a scan. No guide moves the pieces, as the target may have been missed."""
    returns, log_weights = clutter.associations(scan._replace(seen=scan.seen & applied))
    log_weights, m = jnp.maximum(log_weights, NEVER), returns.y.shape[1]
    any_return = scan._replace(y=jnp.zeros(m), seen=jnp.broadcast_to(scan.seen, m))
    sensor = of_sensor(clutter.sensor, any_return, origin, applied, predicted, parted=False)

    def weigh(means: Array, roots: Array) -> Reweighted:
        # The sigma points and the gain are the same for every return, and `vmap` shares them.
        found = jax.vmap(sensor.weigh, (None, None, 0), -2)(means, roots, returns.y[1:])
        zero = jnp.zeros(means.shape[1])
        missed = Reweighted(0 * means, square(roots), zero, zero, zero, zero == 0)
        each = jax.tree.map(lambda a, b: jnp.concatenate([a[..., None, :], b], -2), missed, found)
        each = each._replace(log_evidence=each.log_evidence + log_weights[:, None])
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), each)

    return Factor(weigh, sensor.slopes, terms=len(log_weights))
