"""A factor is what an update multiplies the mixture by: a likelihood, or any positive function."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.methods.gaussian_sum.batched import diagonals, mapped, total
from jaxfilter.methods.gaussian_sum.nonlinearity import (
    Nonlinearity,
    Probes,
    SlopeFunction,
    along_steps,
)
from jaxfilter.methods.gaussian_sum.quadrature import LogFunction, quadrature_update, with_gradient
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
        propose: Gives a proposal for a split along the directions of a `Nonlinearity`.
        log_alternative: The log evidence under the hypothesis of larger innovations.
        noiseless: Whether a channel has no noise, so that a state may be left with no variance.
        terms: The number of association hypotheses, of which it is the sum. `update` returns N
            Gaussians for each in turn.
    """

    update: Callable[..., Reweighted]
    slopes: SlopeFunction | None
    propose: Callable[[Nonlinearity], SplitProposal] | None = None
    log_alternative: Array | float = NEVER
    noiseless: Array | bool = False
    terms: int = 1


def slope_power(power: Array) -> Array:
    """The power for a factor's `slopes`. A round that only splits does so for the whole of it."""
    return jnp.where(power > 0, power, 1)


def function_factor(function: LogFunction, origin: Array) -> Factor:
    """The factor exp(function). It counts as nonlinear as far as the function is not quadratic."""

    def slopes(probes: Probes) -> Array:
        start, end = along_steps(with_gradient(function), probes)
        curvatures = mapped(probes.steps[:, :, 0, 0].T, end[1:] - start[1:]) * probes.signs
        # The trapezoid rule is exact for a quadratic, and misses a jump, an edge or a narrow peak.
        missed = end[0] - start[0] - total((start[1:] + end[1:]) * probes.steps) / 2
        missed = jnp.clip(jnp.nan_to_num(missed), -10, 10)
        # Where it is concave at every probe, the product is narrower and spans less of the change.
        widths = lax.rsqrt(1 + (-diagonals(curvatures)).min(1, keepdims=True).clip(0))
        rows = jnp.concatenate([widths[:, None] * curvatures / 2, (widths * missed)[None]])
        return rows * widths[None] ** 2

    def update(means: Array, roots: Array) -> Reweighted:
        return quadrature_update(origin[:, None] + means, roots, function)

    return Factor(update, slopes)


def likelihood_factor(
    observation: Observation, measurement: Measurement, origin: Array, power: Array
) -> Factor:
    """The likelihood of any observation model, by its `log_likelihood`, to a `power`."""

    def function(points: Array) -> Array:
        # A missing measurement is evaluated too, and must not put NaN in a gradient.
        points = jnp.where(measurement.seen.any(), points, lax.stop_gradient(points))
        return observation.log_likelihood(measurement, points)

    scale = slope_power(power)
    tempered = function_factor(lambda x: jnp.where(power > 0, power * function(x), 0), origin)
    return tempered._replace(slopes=function_factor(lambda x: scale * function(x), origin).slopes)
