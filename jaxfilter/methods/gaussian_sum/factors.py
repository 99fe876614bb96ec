"""A factor is what an update multiplies the mixture by: a likelihood, or any positive function."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.methods.gaussian_sum.batched import mapped, total
from jaxfilter.methods.gaussian_sum.nonlinearity import Probes, SlopeFunction, along_steps
from jaxfilter.methods.gaussian_sum.quadrature import LogFunction, gradients, quadrature_update
from jaxfilter.methods.gaussian_sum.sigma import Reweighted
from jaxfilter.methods.gaussian_sum.split import SplitProposal
from jaxfilter.model.observations import Measurement, Observation

# Where there is no noise, nonlinearity is measured in this many predicted standard deviations.
MIN_NOISE_SCALE = 0.1


class Factor(NamedTuple):
    """A positive function of the state.

    Attributes:
        update: Multiplies Gaussians with means (n, N), relative to the origin, and roots
            (n, n, N) by it.
        slopes: For measuring its nonlinearity, or None if `update` is exact.
        propose: From `Nonlinearity.row_variances`, a proposal for the split, and the log evidence
            under the alternative hypothesis that the innovations have an inflated variance.
        noiseless: Whether a channel has no noise, so that a state may be left with no variance.
        terms: The number of association hypotheses, of which it is the sum. `update` returns N
            Gaussians for each in turn.
    """

    update: Callable[..., Reweighted]
    slopes: SlopeFunction | None
    propose: Callable[[Array], tuple[SplitProposal, Array]] | None = None
    noiseless: Array | bool = False
    terms: int = 1


def function_factor(function: LogFunction, origin: Array) -> Factor:
    """The factor exp(function). It counts as nonlinear as far as the function is not quadratic."""

    def with_gradient(points: Array) -> Array:
        return jnp.concatenate([function(points)[None], gradients(function, points)])

    def slopes(probes: Probes) -> Array:
        start, end = along_steps(with_gradient, probes)
        curvatures = mapped(probes.steps[:, :, 0, 0].T, end[1:] - start[1:]) * probes.signs
        # The trapezoid rule is exact for a quadratic, and misses a jump, an edge or a narrow peak.
        missed = end[0] - start[0] - total((start[1:] + end[1:]) * probes.steps) / 2
        missed = jnp.clip(jnp.nan_to_num(missed), -10, 10)
        return jnp.concatenate([curvatures / 2, missed[None]])

    def update(means: Array, roots: Array) -> Reweighted:
        return quadrature_update(origin[:, None] + means, roots, function)

    return Factor(update, slopes)


def likelihood_factor(
    observation: Observation, measurement: Measurement, origin: Array, applied: Array
) -> Factor:
    """The likelihood of any observation model, by its `log_likelihood`."""

    def function(points: Array) -> Array:
        # A missing measurement is evaluated too, and must not put NaN in a gradient.
        points = jnp.where(measurement.seen.any(), points, lax.stop_gradient(points))
        return observation.log_likelihood(measurement, points)

    masked = function_factor(lambda points: jnp.where(applied, function(points), 0), origin)
    return masked._replace(slopes=function_factor(function, origin).slopes)
