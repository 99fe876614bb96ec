"""What multiplies a sum of Gaussians: a measurement's likelihood, or any positive function."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.gaussian.batched import mapped, total
from jaxfilter.gaussian.sigma import Reweighted
from jaxfilter.methods.gaussian_sum import quadrature
from jaxfilter.methods.gaussian_sum.bending import Probes, Slopes, along_steps
from jaxfilter.methods.gaussian_sum.quadrature import LogFunction
from jaxfilter.methods.gaussian_sum.split import Guide
from jaxfilter.model.observations import Measurement, Observation

FINEST = 0.1  # of a predicted deviation: what bending is measured against where there is no noise


class Factor(NamedTuple):
    """A positive function of the state, about an origin.

    Attributes:
        weigh: Multiplies Gaussians with means (n, N) and roots (n, n, N) by it.
        slopes: Shows its bending, or is None if `weigh` is exact.
        preview: From the roughness of its slopes, a guide to the result for each whole Gaussian,
            and the log evidence under a rival model whose innovations are larger.
        exact: Whether it may leave a state with no variance.
        terms: Of which it is the sum. `weigh` gives all the Gaussians for one after another.
    """

    weigh: Callable[..., Reweighted]
    slopes: Slopes | None
    preview: Callable[[Array], tuple[Guide, Array]] | None = None
    exact: Array | bool = False
    terms: int = 1


def of_function(function: LogFunction, origin: Array) -> Factor:
    """The factor exp(function). It bends as far as the function is not quadratic."""

    def with_gradient(points: Array) -> Array:
        return jnp.concatenate([function(points)[None], quadrature.slopes_of(function, points)])

    def slopes(probes: Probes) -> Array:
        start, end = along_steps(with_gradient, probes)
        curvatures = mapped(probes.steps[:, :, 0, 0].T, end[1:] - start[1:]) * probes.signs
        # The trapezoid rule is exact for a quadratic, and misses a jump, an edge or a narrow peak.
        missed = end[0] - start[0] - total((start[1:] + end[1:]) * probes.steps) / 2
        missed = jnp.clip(jnp.nan_to_num(missed), -10, 10)
        return jnp.concatenate([curvatures / 2, missed[None]])

    def weigh(means: Array, roots: Array) -> Reweighted:
        return quadrature.weigh(origin[:, None] + means, roots, function)

    return Factor(weigh, slopes)


def of_likelihood(
    observation: Observation, measurement: Measurement, origin: Array, applied: Array
) -> Factor:
    """Any observation, by its `log_likelihood`."""

    def function(points: Array) -> Array:
        points = jnp.where(measurement.seen.any(), points, lax.stop_gradient(points))
        return observation.log_likelihood(measurement, points)

    flat = of_function(lambda points: jnp.where(applied, function(points), 0), origin)
    return flat._replace(slopes=of_function(function, origin).slopes)
