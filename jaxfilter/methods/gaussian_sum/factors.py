"""What multiplies a sum of Gaussians: a measurement's likelihood, or any positive function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import LOG_2PI
from jaxfilter.engine.gaussian.monitors import INFLATION
from jaxfilter.methods.gaussian_sum import batched, quadrature, sigma
from jaxfilter.methods.gaussian_sum.batched import averaged, diagonals, mapped, square, times, total
from jaxfilter.methods.gaussian_sum.bending import Probes, Slopes, along_steps, secants
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.quadrature import LogFunction
from jaxfilter.methods.gaussian_sum.sigma import Weighed
from jaxfilter.methods.gaussian_sum.split import Guide
from jaxfilter.model.functions import Function
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.structure import is_affine

DOUBT = 8.0  # on what a whole Gaussian's linear model misses, so that a guide drops no mode


class Factor(NamedTuple):
    """A positive function of the state, about an origin.

    Attributes:
        weigh: Multiplies Gaussians with means (n, N) and roots (n, n, N) by it.
        slopes: Shows its bending, or is None if `weigh` is exact.
        preview: From whole Gaussians, their roots and the roughness of its slopes, a guide to the
            result, and the log evidence under a rival model whose innovations are larger.
    """

    weigh: Callable[[Array, Array], Weighed]
    slopes: Slopes | None
    preview: Callable[[Gaussians, Array, Array], tuple[Guide, Array]] | None = None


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

    def weigh(means: Array, roots: Array) -> Weighed:
        return quadrature.weigh(origin[:, None] + means, roots, function)

    return Factor(weigh, slopes)


def is_curved(observation: Observation, n: int, measurement: Measurement) -> bool:
    """Whether it adds Gaussian noise to a function of n states that is not affine."""
    if not isinstance(observation, Additive) or not isinstance(observation.h, Function):
        return False
    return not is_affine(observation.h, n, measurement.u)


def _of_sensor(sensor: Additive, measurement: Measurement, origin: Array, applied: Array) -> Factor:
    seen, n = measurement.seen, len(origin)
    white, log_det = (a[..., 0] for a in batched.inverse_root(sensor.noise(measurement)[..., None]))
    white = jnp.where(seen[None], white, 0)
    taken = jnp.where(applied, white, 0)
    scaled = taken * sensor.exposure(measurement.gap)
    constant = log_det + 0.5 * LOG_2PI * seen.sum().astype(float)

    def signals(points: Array) -> Array:
        # A row that is missing is weighed too, and must not put NaN in a gradient.
        points = jnp.where(seen.any(), points, lax.stop_gradient(points))
        return jnp.where(seen[:, None], sensor.signals(points, measurement.t, measurement.u), 0)

    def linearised(means: Array, roots: Array) -> Any:
        """h expanded, and in units of the noise its innovation, slopes and bent variance."""
        h = sigma.expand(signals, origin[:, None] + means, roots, sensor.angles)
        innovation = mapped(taken, sensor.residual(measurement, h.value))
        return h, innovation, mapped(scaled, h.slopes), square(mapped(scaled, h.bends))

    def weigh(means: Array, roots: Array) -> Weighed:
        h, innovation, slopes, noise = linearised(means, roots)
        noise += batched.identity(len(seen))
        shift, cov, log_evidence = sigma.update(roots, innovation, slopes, noise)
        bent = sigma.unexplained(h, origin[:, None] + means, roots)
        scale = total(scaled**2)[:, None]
        abrupt = total((scale * bent / (1 + scale * (bent + total(h.slopes**2, 1)))) ** 2)
        bent = total(scale * bent)
        for a in sensor.angles:
            # Across a wide Gaussian the residual of an angle may wrap, which no difference shows.
            spread = total(h.slopes[a] ** 2) + 1e-20
            margin = np.pi - jnp.abs(sensor.residual(measurement, h.value)[a])
            bent += (
                (applied & seen[a]) * spread * jnp.exp(-0.5 * jnp.minimum(margin**2 / spread, 100))
            )
        return Weighed(shift, cov, log_evidence - constant, bent / (1 + bent), abrupt, h.finite)

    def slopes(probes: Probes) -> Array:
        changes = secants(lambda x: sensor.residual(measurement, signals(x)), probes)
        if not sensor.angles:
            return mapped(white, changes)
        # The residual of an angle jumps by a turn opposite the reading, which parts two modes.
        smooth = sensor.wrap(changes)
        jumps = (changes - smooth)[np.array(sensor.angles)] / np.pi
        return jnp.concatenate([mapped(white, smooth), jumps])

    def preview(gaussians: Gaussians, roots: Array, rough: Array) -> tuple[Guide, Array]:
        _, innovation, slopes, bent = linearised(gaussians.means, roots)
        eye, weights = batched.identity(len(seen)), gaussians.weights
        explained = square(slopes) + eye
        inverse = batched.inverse_root(
            explained + DOUBT * (bent + eye * rough[: len(seen), None]), 1.0
        )[0]
        mean = averaged(innovation, weights)
        variances = diagonals(explained + bent) + (innovation - mean[:, None]) ** 2
        variances = INFLATION * averaged(variances, weights)
        rival = -0.5 * jnp.where(seen, mean**2 / variances + jnp.log(variances), 0).sum() - constant
        return Guide(times(inverse, slopes), times(inverse, innovation)), rival

    bends = is_curved(sensor, n, measurement) or sensor.angles
    return Factor(weigh, slopes if bends else None, preview)


def of_measurement(
    observation: Observation, measurement: Measurement, origin: Array, applied: Array
) -> Factor:
    """The likelihood of a measurement. Unless it is `applied` it is flat, but shows its bending."""
    if isinstance(observation, Additive):
        return _of_sensor(observation, measurement, origin, applied)

    def function(points: Array) -> Array:
        points = jnp.where(measurement.seen, points, lax.stop_gradient(points))
        return observation.log_likelihood(measurement, points)

    flat = of_function(lambda points: jnp.where(applied, function(points), 0), origin)
    return flat._replace(slopes=of_function(function, origin).slopes)
