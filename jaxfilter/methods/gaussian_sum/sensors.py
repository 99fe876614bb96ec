"""A measurement with Gaussian noise as a factor: a Kalman update of each piece."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import is_angle
from jaxfilter.core.linalg import (
    LOG_2PI,
    cholesky,
    diagonal,
    eps,
    inverse_lower,
    mm,
    safe_divide,
)
from jaxfilter.engine.monitors import INFLATION
from jaxfilter.gaussian import batched, sigma
from jaxfilter.gaussian.batched import (
    averaged,
    diagonals,
    mapped,
    sandwiched,
    square,
    times,
    total,
)
from jaxfilter.gaussian.sigma import Reweighted
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.methods.gaussian_sum.bending import Probes, secants
from jaxfilter.methods.gaussian_sum.factors import FINEST, Factor
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.noise import mean_cov, noise_slopes, varying_update
from jaxfilter.methods.gaussian_sum.split import Guide
from jaxfilter.model.functions import Function
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.structure import is_affine

DOUBT = 8.0  # on what a whole Gaussian's linear model misses, so that a guide drops no mode
LEAST = 1e-6  # of the usual noise, that a Gaussian where it vanishes is guided by
FAINT = 7.0  # nats, past which the other way round a circle is left without pieces


class Units(NamedTuple):
    """The units of a sensor's noise.

    Attributes:
        white: Makes the noise standard, and has zeros for the channels that are missing.
        log_scale: The logarithm of the normal density's denominator.
        gauge: The same as `white`, but coarser for a channel with no noise.
        exact: Whether a channel has no noise.
    """

    white: Array
    log_scale: Array
    gauge: Array
    exact: Array


def is_curved(observation: Observation, n: int, measurement: Measurement) -> bool:
    """Whether it adds Gaussian noise to a function of n states that is not affine."""
    if not isinstance(observation, Additive) or not isinstance(observation.h, Function):
        return False
    return not is_affine(observation.h, n, measurement.u)


def _units(noise: Array, measurement: Measurement, spread: Array) -> Units:
    """A channel with no noise gets as much as rounding gives to it, for signals of this spread.

    If its signal is known beforehand too, it has no density. It then adds nothing to the evidence
    where it agrees, to a few hundred floating-point steps.
    """
    root, seen = cholesky(noise), measurement.seen
    exact, step = diagonal(root) == 0, eps() * jnp.abs(lax.stop_gradient(measurement.y))
    certain = exact & (spread <= 10 * step)
    floor = jnp.where(certain, 300 * step, 8 * eps() * spread + step)
    floor = jnp.where(floor > 0, floor, 1e-15)
    root += jnp.diag(jnp.where(exact, floor, 0))
    white = jnp.where(seen[None], inverse_lower(root), 0)
    coarser = jnp.where(exact, floor / (floor + FINEST * spread), 1)
    log_scale = jnp.where(certain, 0, jnp.log(diagonal(root))).sum()
    log_scale += 0.5 * LOG_2PI * (seen & ~certain).sum().astype(float)
    return Units(white, log_scale, coarser[:, None] * white, exact.any())


def _ways_round(residuals: Array, variances: Array, space: Space) -> Array:
    """Residuals (m, G, N), for each way round the circle that a reading may lie from a Gaussian.

    A way that is too faint under the `variances` (m, N) repeats the nearest. Past two angles, they
    turn in two groups.
    """
    plausible = 2 * np.pi * (np.pi - jnp.abs(residuals)) < FAINT * variances
    turns, ways = jnp.where(plausible, -2 * np.pi * jnp.sign(residuals), 0), [residuals]
    for group in filter(None, (space.angles[::2], space.angles[1::2])):
        ways += [way + turns * is_angle(len(turns), group)[:, None] for way in ways]
    return jnp.stack(ways, 1)


def of_sensor(
    sensor: Additive,
    measurement: Measurement,
    origin: Array,
    applied: Array,
    predicted: Gaussians,
    parted: bool = True,
) -> Factor:
    """The likelihood of a measurement, for pieces of the `predicted` Gaussians.

    Its `weigh` may be given another reading. Unless `parted`, no split follows the cut in an angle.
    """
    seen, exposure = measurement.seen, sensor.exposure(measurement.gap)
    curved = is_curved(sensor, len(origin), measurement)

    def signals(points: Array) -> Array:
        # A row that is missing is weighed too, and must not put NaN in a gradient.
        points = jnp.where(seen.any(), points, lax.stop_gradient(points))
        return jnp.where(seen[:, None], sensor.signals(points, measurement.t, measurement.u), 0)

    fixed = lax.stop_gradient(predicted)
    located = origin[:, None] + fixed.means, batched.cholesky(fixed.covs)
    whole = lax.stop_gradient(sigma.expand(signals, *located, sensor.space))
    spread = averaged(total(whole.slopes**2, 1) + total(whole.bends**2, 1), fixed.weights)
    noise_at = partial(sensor.noise, measurement)
    if sensor.has_state_noise:
        each = lax.stop_gradient(mean_cov(noise_at, *located)[0])
        usual = averaged(each, fixed.weights)
    else:
        usual = sensor.noise(measurement)
    units = _units(usual, measurement, exposure * jnp.sqrt(spread))
    taken = jnp.where(applied, units.white, 0)

    def standard_noise(x: Array) -> Array:
        idle = ~(applied & seen)
        x = jnp.where(idle.all(), lax.stop_gradient(x), x)
        return jnp.where(
            idle[:, None] | idle[None], jnp.eye(len(seen)), mm(taken, noise_at(x), taken.T)
        )

    def weigh(means: Array, roots: Array, y: Array = measurement.y) -> Reweighted:
        points, scaled = origin[:, None] + means, taken * exposure
        h = sigma.expand(signals, points, roots, sensor.space if curved else VECTORS)
        residuals = sensor.residual(measurement._replace(y=y), h.value)
        linear = mapped(taken, residuals), mapped(scaled, h.slopes), square(mapped(scaled, h.bends))
        scale, skewed = applied * total((exposure * units.gauge) ** 2)[:, None], jnp.zeros(())
        if sensor.has_state_noise:
            (shift, cov, log_evidence, skewed, _, _), variances = varying_update(
                points, roots, *linear, standard_noise
            )
            scale /= variances
        else:
            noise = linear[2] + batched.identity(len(seen))
            shift, cov, log_evidence = sigma.update(roots, *linear[:2], noise)
        bent = sigma.unexplained(h, points, roots)
        abrupt = total((scale * bent / (1 + scale * (bent + total(h.slopes**2, 1)))) ** 2)
        bent = total(scale * bent)
        for a in sensor.angles:
            # Across a wide Gaussian the residual of an angle may wrap, which no difference shows.
            spread = total(h.slopes[a] ** 2) + 1e-20
            margin = np.pi - jnp.abs(residuals[a])
            bent += (
                (applied & seen[a]) * spread * jnp.exp(-0.5 * jnp.minimum(margin**2 / spread, 100))
            )
        log_evidence -= units.log_scale
        return Reweighted(shift, cov, log_evidence, (bent + skewed) / (1 + bent), abrupt, h.finite)

    def slopes(probes: Probes) -> Array:
        changes = secants(lambda x: sensor.residual(measurement, signals(x)), probes)
        smooth = sensor.space.canonical(changes)
        rows = [mapped(units.gauge, smooth)]
        if sensor.has_state_noise:
            rows.append(noise_slopes(noise_at, probes))
        if sensor.angles and parted:
            # The residual of an angle jumps by a turn opposite the reading, which parts two modes.
            rows.append((changes - smooth)[np.array(sensor.angles)] / np.pi)
        return jnp.concatenate(rows)

    def preview(rough: Array) -> tuple[Guide, Array]:
        white = jnp.where(applied, units.gauge, 0)
        residuals, eye = sensor.residual(measurement, whole.value), batched.identity(len(seen))
        innovation, slopes = mapped(white, residuals), mapped(white * exposure, whole.slopes)
        explained, bent = square(slopes) + eye, square(mapped(white * exposure, whole.bends))
        if sensor.has_state_noise:
            own = sandwiched(white, each)
            explained += own - (1 - LEAST) * eye
            bent += own * rough[len(seen) : 2 * len(seen)].sum(0)[None, None]
        doubt = DOUBT * (bent + eye * rough[: len(seen), None])
        inverse = batched.inverse_root(explained + doubt, LEAST)[0]
        # A guide that is in doubt is wide, and covers both ways better in one piece.
        trusted = jnp.where(diagonals(doubt) < diagonals(explained), diagonals(explained), 0)
        ways = _ways_round(
            residuals, safe_divide(trusted, diagonal(white)[:, None] ** 2), sensor.space
        )
        mean = averaged(innovation, fixed.weights)
        variances = diagonals(explained + bent) + (innovation - mean[:, None]) ** 2
        variances = INFLATION * averaged(variances, fixed.weights)
        coarser = diagonal(units.gauge) / diagonal(units.white)
        terms = mean**2 / variances + jnp.log(variances / coarser**2)
        rival = -0.5 * jnp.where(seen, terms, 0).sum() - units.log_scale
        return Guide(times(inverse, slopes), times(inverse, mapped(white, ways))), rival

    bends = curved or sensor.has_state_noise or (sensor.angles and parted)
    return Factor(weigh, slopes if bends else None, preview, units.exact)
