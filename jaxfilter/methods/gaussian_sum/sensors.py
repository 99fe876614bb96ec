"""The factor of a measurement with additive Gaussian noise: a sigma-point Kalman update."""

from functools import partial
from typing import NamedTuple

import jax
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
    safe_sqrt,
)
from jaxfilter.engine.monitors import INFLATION
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.methods.gaussian_sum import batched, sigma
from jaxfilter.methods.gaussian_sum.batched import (
    diagonals,
    gram,
    mapped,
    times,
    total,
    transposed,
    weighted_sum,
)
from jaxfilter.methods.gaussian_sum.conditioning import Conditioned, condition
from jaxfilter.methods.gaussian_sum.factors import MIN_NOISE_SCALE, Factor, slope_power
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.nonlinearity import Nonlinearity, Probes, secants
from jaxfilter.methods.gaussian_sum.sigma import Reweighted
from jaxfilter.methods.gaussian_sum.split import SplitProposal
from jaxfilter.methods.gaussian_sum.state_noise import (
    expected_cov,
    noise_slopes,
    state_noise_update,
)
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.structure import is_affine

PROPOSAL_INFLATION = 8.0  # of a parent's linearisation error, so that its proposal misses no mode
MIN_PROPOSAL_NOISE = 1e-6  # relative to the mixture's mean noise, for where the noise vanishes
AGREEMENT = 300.0  # roundings, within which a noiseless channel agrees with a signal that is known
SHARP = 5.0  # the linearisation error, in noise variances, past which a jump decides the weights
MAX_WRAP_COST = 7.0  # nats, past which an angle's second-nearest winding gets no children


class _NoiseScale(NamedTuple):
    """The whitening of a sensor's noise.

    Attributes:
        white: The inverse of the noise's root, with zeros for the missing channels. It is (m, m),
            or its diagonal (m,) for independent channels.
        log_scales: Each channel's term (m,) of the logarithm of the normal density's denominator.
        damping: Factors (m,) on the whitened channels, which give each noiseless one a standard
            deviation of `MIN_NOISE_SCALE` times that of its predicted signal.
        noiseless: The mask (m,) of the channels that have no noise.
    """

    white: Array
    log_scales: Array
    damping: Array
    noiseless: Array

    def whitened(self, values: Array, factors: Array) -> Array:
        """Values (m, ...) whitened, and then multiplied by `factors` (m,)."""
        if self.white.ndim == 2:
            return mapped(factors[:, None] * self.white, values)
        return (factors * self.white).reshape(-1, *[1] * (values.ndim - 1)) * values

    @property
    def precisions(self) -> Array:
        """The diagonal (m,) of the inverse of the noise's covariance, after damping."""
        if self.white.ndim == 2:
            return total((self.damping[:, None] * self.white) ** 2)
        return (self.damping * self.white) ** 2


def is_nonlinear_sensor(observation: Observation, n: int, measurement: Measurement) -> bool:
    """Whether it adds Gaussian noise to a function of n states that is not affine."""
    if not isinstance(observation, Additive) or observation.has_matrix:
        return False
    return not is_affine(observation.h, n, measurement.u)


def is_linear_sensor(observation: Observation, n: int, measurement: Measurement) -> bool:
    """Whether a Kalman update is exact for it."""
    if not isinstance(observation, Additive) or observation.has_state_noise or observation.angles:
        return False
    return not is_nonlinear_sensor(observation, n, measurement)


def _noise_scale(noise: Array, measurement: Measurement, signal_std: Array) -> _NoiseScale:
    """Whiten noise (m, m) or (m,). A noiseless channel is given the rounding error of its signal.

    If the signal has no predicted variance either, it has no density. It then adds nothing to the
    evidence where it agrees with the measurement, to `AGREEMENT` units in the last place.
    """
    seen = measurement.seen
    if noise.ndim == 2:
        root = cholesky(jnp.where(seen[:, None] & seen[None], noise, jnp.eye(len(seen))))
        pivots = diagonal(root)
    else:
        pivots = safe_sqrt(jnp.where(seen, noise, 1))
    noiseless, ulp = pivots == 0, eps() * jnp.abs(lax.stop_gradient(measurement.y))
    certain = noiseless & (signal_std <= 10 * ulp)
    floor = jnp.where(certain, AGREEMENT * ulp, 8 * eps() * signal_std + ulp)
    floor = jnp.where(noiseless, jnp.where(floor > 0, floor, 1e-15), 0)
    white = inverse_lower(root + jnp.diag(floor)) if noise.ndim == 2 else 1 / (pivots + floor)
    return _NoiseScale(
        white=jnp.where(jnp.broadcast_to(seen, white.shape), white, 0),
        log_scales=jnp.where(seen & ~certain, jnp.log(pivots + floor) + 0.5 * LOG_2PI, 0),
        damping=jnp.where(noiseless, floor / (floor + MIN_NOISE_SCALE * signal_std), 1),
        noiseless=noiseless,
    )


def _with_remainder(slopes: Array, remainder: Array) -> Array:
    """Whitened slopes (m, n, N), and beside them the fewest columns for the remainder."""
    if len(remainder) < remainder.shape[1]:
        remainder = batched.cholesky(gram(remainder), 1e-12)
    return jnp.concatenate([slopes, remainder], 1)


def _log_densities(given: Conditioned, slopes: Array, scale: _NoiseScale, power: Array) -> Array:
    """The log density (m, N) of each channel, given those before it.

    A noiseless channel that those determine has no density, as in `_noise_scale`.
    """
    squares, variances = given.innovations[:, 0] ** 2, given.variances
    densities = (
        -0.5 * (squares / variances + jnp.log(variances)) - power * scale.log_scales[:, None]
    )
    determined = (variances < AGREEMENT) & (total(slopes**2, 1) > AGREEMENT * variances)
    disagreement = jnp.maximum(squares / AGREEMENT**2 - 1, 0)
    return jnp.where(scale.noiseless[:, None] & determined, -0.5 * disagreement, densities)


def _wrapped_residuals(residuals: Array, variances: Array, space: Space) -> Array:
    """G versions (m, G, N) of the residuals (m, N), with each angle taken either way round.

    A version that is too unlikely under the `variances` (m, N) repeats the nearest. More than two
    angles are wrapped in two groups, so G ≤ 4.
    """
    plausible = 2 * np.pi * (np.pi - jnp.abs(residuals)) < MAX_WRAP_COST * variances
    turns, versions = jnp.where(plausible, -2 * np.pi * jnp.sign(residuals), 0), [residuals]
    for group in filter(None, (space.angles[::2], space.angles[1::2])):
        versions += [each + turns * is_angle(len(turns), group)[:, None] for each in versions]
    return jnp.stack(versions, 1)


def sensor_factor(
    sensor: Additive,
    measurement: Measurement,
    origin: Array,
    power: Array,
    predicted: Gaussians,
    split_at_branch_cut: bool = True,
) -> Factor:
    """The likelihood of a measurement to a `power`, for children of the `predicted` mixture.

    Its `update` takes another value of y as an optional third argument. With `split_at_branch_cut`,
    the jump in an angle's residual, opposite the measured angle, counts as nonlinearity.
    """
    seen, exposure = measurement.seen, sensor.exposure(measurement.gap)
    across = Space(charts=sensor.space.charts)
    m, nonlinear = len(seen), is_nonlinear_sensor(sensor, len(origin), measurement)

    def signals(points: Array) -> Array:
        # A missing measurement is evaluated too, and must not put NaN in a gradient.
        points = jnp.where(seen.any(), points, lax.stop_gradient(points))
        return jnp.where(seen[:, None], sensor.signals(points, measurement.t, measurement.u), 0)

    fixed = lax.stop_gradient(predicted)
    parents = origin[:, None] + fixed.means, fixed.roots
    parent_h = lax.stop_gradient(sigma.expand(signals, *parents, sensor.space))
    signal_variances = total(parent_h.slopes**2, 1) + total(parent_h.remainder**2, 1)
    signal_std = exposure * jnp.sqrt(weighted_sum(signal_variances, fixed.weights))
    noise_at = partial(sensor.noise, measurement)
    if sensor.has_state_noise:
        parent_noise = lax.stop_gradient(expected_cov(noise_at, *parents)[0])
        mean_noise = weighted_sum(parent_noise, fixed.weights)
    else:
        mean_noise = sensor.compact_noise(measurement)
    scale = _noise_scale(mean_noise, measurement, signal_std)
    strength = jnp.full(m, jnp.sqrt(power))

    def whitened_noise(x: Array) -> Array:
        unused = ~((power > 0) & seen)
        x = jnp.where(unused.all(), lax.stop_gradient(x), x)
        cov = mm(scale.white, noise_at(x), scale.white.T)
        return jnp.where(unused[:, None] | unused[None], jnp.eye(m), cov)

    def update(means: Array, roots: Array, y: Array = measurement.y) -> Reweighted:
        points = origin[:, None] + means
        h = sigma.expand(signals, points, roots, sensor.space if nonlinear else VECTORS)
        residuals = sensor.residual(measurement._replace(y=y), h.value)
        innovation = scale.whitened(residuals, strength)
        H, remainder = (scale.whitened(a, exposure * strength) for a in (h.slopes, h.remainder))
        precision = (power * exposure**2 * scale.precisions)[:, None]
        if sensor.has_state_noise:
            new, variances = state_noise_update(
                points, roots, innovation, H, gram(remainder), whitened_noise, power
            )
            shift, root, skew, reach = new.shift, new.root, new.residual, 0.0
            log_evidence = new.log_evidence - power * scale.log_scales.sum()
            precision /= variances
        else:
            H = _with_remainder(H, remainder) if nonlinear else H
            given = condition(roots, H, innovation[:, None])
            shift, root, skew = given.shift[:, 0], given.root, jnp.zeros(())
            log_evidence = total(_log_densities(given, H, scale, power))
            reach = total((given.innovations[:, 0] / given.variances) ** 2 * (given.variances - 1))
        # The error indicators compare the linearisation error with the innovation and the noise.
        errors = sigma.linearisation_error(h, points, roots)
        fractions = precision * errors / (1 + precision * (errors + total(h.slopes**2, 1)))
        error = total(precision * errors)
        # The remainder grows as the square of the distance that the update moves the mean.
        misfit = error * (1 + reach**2 / 8)
        jump = total(fractions**2) * (1 - 1 / (1 + (error / SHARP) ** 2))
        for a in sensor.angles:
            # Across a wide Gaussian the residual of an angle may wrap, which no difference shows.
            variance, margin = total(h.slopes[a] ** 2) + 1e-20, np.pi - jnp.abs(residuals[a])
            tail = jnp.exp(-0.5 * jnp.minimum(margin**2 / variance, 100))
            error += power * seen[a] * variance * tail
        residual = (error + skew) / (1 + error)
        return Reweighted(shift, root, log_evidence, residual, jump, misfit, h.finite)

    def slopes(probes: Probes) -> Array:
        changes = secants(lambda x: sensor.residual(measurement, signals(x)), probes, across)
        smooth = sensor.space.canonical(changes)
        rows = [scale.whitened(smooth, jnp.sqrt(slope_power(power)) * scale.damping)]
        if sensor.has_state_noise:
            rows.append(noise_slopes(noise_at, probes))
        if sensor.angles and split_at_branch_cut:
            # The residual jumps by 2π there, which separates two modes.
            rows.append((changes - smooth)[np.array(sensor.angles)] / np.pi)
        return jnp.concatenate(rows)

    # What follows is of the parents, whitened with damping.
    damped, residuals = strength * scale.damping, sensor.residual(measurement, parent_h.value)
    H, remainder = (scale.whitened(a, exposure * damped) for a in parent_h[1:3])
    signal, scatter = total(H**2, 1), total(remainder**2, 1)
    noise = None
    if sensor.has_state_noise:
        noise = batched.sandwiched(scale.damping[:, None] * scale.white, parent_noise)
    expected = signal + (1 if noise is None else diagonals(noise))

    def propose(nonlinearity: Nonlinearity) -> SplitProposal:
        """A Kalman update of each parent, with its linearisation error inflated."""
        uncertainty = PROPOSAL_INFLATION * nonlinearity.row_variances[:m]
        # An uncertain proposal is wide, and covers both sides of an angle's branch cut as it is.
        trusted = jnp.where(uncertainty + PROPOSAL_INFLATION * scatter < expected, expected, 0)
        trusted = safe_divide(trusted, power * scale.precisions[:, None])
        measured = scale.whitened(_wrapped_residuals(residuals, trusted, sensor.space), damped)
        columns = _with_remainder(H, PROPOSAL_INFLATION**0.5 * remainder)
        if noise is None:
            white = lax.rsqrt(1 + uncertainty)[:, None]
            columns, measured = white * columns, white * measured
        else:
            varying = 1 + PROPOSAL_INFLATION * nonlinearity.row_variances[m : 2 * m].sum(0)
            added = batched.identity(m) * (uncertainty + MIN_PROPOSAL_NOISE)[None]
            white = batched.inverse_root(noise * varying[None, None] + added, MIN_PROPOSAL_NOISE)[0]
            columns, measured = times(white, columns), times(white, measured)
        given = condition(transposed(nonlinearity.directions), columns, measured)
        return SplitProposal(given.shift, gram(given.root))

    # The alternative hypothesis: independent channels, with the mixture's variances inflated.
    innovation = scale.whitened(residuals, damped)
    mean = weighted_sum(innovation, fixed.weights)
    variances = expected + scatter + (innovation - mean[:, None]) ** 2
    variances = INFLATION * weighted_sum(variances, fixed.weights)
    terms = mean**2 / variances + jnp.log(variances / scale.damping**2)
    log_alternative = -0.5 * jnp.where(seen, terms, 0).sum() - scale.log_scales.sum()

    splits = nonlinear or sensor.has_state_noise or (sensor.angles and split_at_branch_cut)
    return Factor(
        update, slopes if splits else None, propose, log_alternative, scale.noiseless.any()
    )


def clutter_factor(
    clutter: Clutter, scan: Measurement, origin: Array, power: Array, predicted: Gaussians
) -> Factor:
    """The likelihood of a scan: a missed detection, and a Kalman update for each return.

    It has no proposal, as the target may have been missed. The `power` is zero or one.
    """
    returns, log_weights = clutter.associations(scan._replace(seen=scan.seen & (power > 0)))
    log_weights, m = jnp.maximum(log_weights, NEVER), returns.y.shape[1]
    any_return = scan._replace(y=jnp.zeros(m), seen=jnp.broadcast_to(scan.seen, m))
    sensor = sensor_factor(
        clutter.sensor, any_return, origin, power, predicted, split_at_branch_cut=False
    )

    def update(means: Array, roots: Array) -> Reweighted:
        # The sigma points and the gain are the same for every return, and `vmap` shares them.
        found = jax.vmap(sensor.update, (None, None, 0), -2)(means, roots, returns.y[1:])
        zero = jnp.zeros(means.shape[1])
        same = jnp.pad(roots, ((0, 0), (0, found.root.shape[1] - len(roots)), (0, 0)))
        missed = Reweighted(0 * means, same, zero, zero, zero, zero, zero == 0)
        each = jax.tree.map(lambda a, b: jnp.concatenate([a[..., None, :], b], -2), missed, found)
        each = each._replace(log_evidence=each.log_evidence + log_weights[:, None])
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), each)

    return Factor(update, sensor.slopes, terms=len(log_weights))
