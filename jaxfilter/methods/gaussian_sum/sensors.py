"""The factor of a measurement with additive Gaussian noise: a sigma-point Kalman update."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import is_angle
from jaxfilter.core.linalg import LOG_2PI, cholesky, diagonal, eps, inverse_lower, mm, safe_divide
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
    weighted_sum,
)
from jaxfilter.methods.gaussian_sum.factors import MIN_NOISE_SCALE, Factor
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.nonlinearity import Probes, secants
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
MAX_WRAP_COST = 7.0  # nats, past which an angle's second-nearest winding gets no children


class _NoiseScale(NamedTuple):
    """The whitening of a sensor's noise.

    Attributes:
        white: The inverse (m, m) of the noise's root, with zeros for the missing channels.
        log_scale: The logarithm of the normal density's denominator.
        floored: `white`, with each noiseless channel given a standard deviation of
            `MIN_NOISE_SCALE` times that of its predicted signal.
        noiseless: Whether any channel has no noise.
    """

    white: Array
    log_scale: Array
    floored: Array
    noiseless: Array


def is_nonlinear_sensor(observation: Observation, n: int, measurement: Measurement) -> bool:
    """Whether it adds Gaussian noise to a function of n states that is not affine."""
    if not isinstance(observation, Additive) or observation.has_matrix:
        return False
    return not is_affine(observation.h, n, measurement.u)


def _noise_scale(noise: Array, measurement: Measurement, signal_std: Array) -> _NoiseScale:
    """Whiten the noise (m, m). A noiseless channel is given the rounding error of its signal.

    If the signal has no predicted variance either, it has no density. It then adds nothing to the
    evidence where it agrees with the measurement, to a few hundred units in the last place.
    """
    root, seen = cholesky(noise), measurement.seen
    noiseless, ulp = diagonal(root) == 0, eps() * jnp.abs(lax.stop_gradient(measurement.y))
    certain = noiseless & (signal_std <= 10 * ulp)
    floor = jnp.where(certain, 300 * ulp, 8 * eps() * signal_std + ulp)
    floor = jnp.where(floor > 0, floor, 1e-15)
    root += jnp.diag(jnp.where(noiseless, floor, 0))
    white = jnp.where(seen[None], inverse_lower(root), 0)
    ratio = jnp.where(noiseless, floor / (floor + MIN_NOISE_SCALE * signal_std), 1)
    log_scale = jnp.where(certain, 0, jnp.log(diagonal(root))).sum()
    log_scale += 0.5 * LOG_2PI * (seen & ~certain).sum().astype(float)
    return _NoiseScale(white, log_scale, ratio[:, None] * white, noiseless.any())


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
    applied: Array,
    predicted: Gaussians,
    split_at_branch_cut: bool = True,
) -> Factor:
    """The likelihood of a measurement, for children of the `predicted` mixture.

    Its `update` takes another value of y as an optional third argument. With `split_at_branch_cut`,
    the jump in an angle's residual, opposite the measured angle, counts as nonlinearity.
    """
    seen, exposure = measurement.seen, sensor.exposure(measurement.gap)
    m, nonlinear = len(seen), is_nonlinear_sensor(sensor, len(origin), measurement)

    def signals(points: Array) -> Array:
        # A missing measurement is evaluated too, and must not put NaN in a gradient.
        points = jnp.where(seen.any(), points, lax.stop_gradient(points))
        return jnp.where(seen[:, None], sensor.signals(points, measurement.t, measurement.u), 0)

    fixed = lax.stop_gradient(predicted)
    parents = origin[:, None] + fixed.means, batched.cholesky(fixed.covs)
    parent_h = lax.stop_gradient(sigma.expand(signals, *parents, sensor.space))
    signal_variances = total(parent_h.slopes**2, 1) + total(parent_h.remainder**2, 1)
    signal_std = exposure * jnp.sqrt(weighted_sum(signal_variances, fixed.weights))
    noise_at = partial(sensor.noise, measurement)
    if sensor.has_state_noise:
        parent_noise = lax.stop_gradient(expected_cov(noise_at, *parents)[0])
        mean_noise = weighted_sum(parent_noise, fixed.weights)
    else:
        mean_noise = sensor.noise(measurement)
    scale = _noise_scale(mean_noise, measurement, signal_std)
    white = jnp.where(applied, scale.white, 0)

    def whitened_noise(x: Array) -> Array:
        unused = ~(applied & seen)
        x = jnp.where(unused.all(), lax.stop_gradient(x), x)
        cov = mm(white, noise_at(x), white.T)
        return jnp.where(unused[:, None] | unused[None], jnp.eye(m), cov)

    def update(means: Array, roots: Array, y: Array = measurement.y) -> Reweighted:
        points, signal_white = origin[:, None] + means, white * exposure
        h = sigma.expand(signals, points, roots, sensor.space if nonlinear else VECTORS)
        residuals = sensor.residual(measurement._replace(y=y), h.value)
        innovation, H = mapped(white, residuals), mapped(signal_white, h.slopes)
        scatter = gram(mapped(signal_white, h.remainder))
        precision = applied * total((exposure * scale.floored) ** 2)[:, None]
        if sensor.has_state_noise:
            (shift, cov, log_evidence, skew, _, _), variances = state_noise_update(
                points, roots, innovation, H, scatter, whitened_noise
            )
            precision /= variances
        else:
            noise, skew = scatter + batched.identity(m), jnp.zeros(())
            shift, cov, log_evidence = sigma.update(roots, innovation, H, noise)
        # The error indicators compare the linearisation error with the innovation and the noise.
        errors = sigma.linearisation_error(h, points, roots)
        fractions = precision * errors / (1 + precision * (errors + total(h.slopes**2, 1)))
        error = total(precision * errors)
        for a in sensor.angles:
            # Across a wide Gaussian the residual of an angle may wrap, which no difference shows.
            variance, margin = total(h.slopes[a] ** 2) + 1e-20, np.pi - jnp.abs(residuals[a])
            tail = jnp.exp(-0.5 * jnp.minimum(margin**2 / variance, 100))
            error += (applied & seen[a]) * variance * tail
        residual, log_evidence = (error + skew) / (1 + error), log_evidence - scale.log_scale
        return Reweighted(shift, cov, log_evidence, residual, total(fractions**2), h.finite)

    def slopes(probes: Probes) -> Array:
        changes = secants(lambda x: sensor.residual(measurement, signals(x)), probes)
        smooth = sensor.space.canonical(changes)
        rows = [mapped(scale.floored, smooth)]
        if sensor.has_state_noise:
            rows.append(noise_slopes(noise_at, probes))
        if sensor.angles and split_at_branch_cut:
            # The residual jumps by 2π there, which separates two modes.
            rows.append((changes - smooth)[np.array(sensor.angles)] / np.pi)
        return jnp.concatenate(rows)

    def propose(row_variances: Array) -> tuple[SplitProposal, Array]:
        """A Kalman update of each parent, with its linearisation error inflated."""
        white, eye = jnp.where(applied, scale.floored, 0), batched.identity(m)
        residuals = sensor.residual(measurement, parent_h.value)
        innovation, H = mapped(white, residuals), mapped(white * exposure, parent_h.slopes)
        S, scatter = gram(H) + eye, gram(mapped(white * exposure, parent_h.remainder))
        if sensor.has_state_noise:
            noise = batched.sandwiched(white, parent_noise)
            S += noise - (1 - MIN_PROPOSAL_NOISE) * eye
            scatter += noise * row_variances[m : 2 * m].sum(0)[None, None]
        uncertainty = PROPOSAL_INFLATION * (scatter + eye * row_variances[:m, None])
        inverse = batched.inverse_root(S + uncertainty, MIN_PROPOSAL_NOISE)[0]
        # An uncertain proposal is wide, and covers both sides of an angle's branch cut as it is.
        trusted = jnp.where(diagonals(uncertainty) < diagonals(S), diagonals(S), 0)
        trusted = safe_divide(trusted, diagonal(white)[:, None] ** 2)
        wrapped = mapped(white, _wrapped_residuals(residuals, trusted, sensor.space))
        # The alternative hypothesis: independent channels, with the mixture's variances inflated.
        mean = weighted_sum(innovation, fixed.weights)
        variances = diagonals(S + scatter) + (innovation - mean[:, None]) ** 2
        variances = INFLATION * weighted_sum(variances, fixed.weights)
        ratio = diagonal(scale.floored) / diagonal(scale.white)
        terms = mean**2 / variances + jnp.log(variances / ratio**2)
        log_alternative = -0.5 * jnp.where(seen, terms, 0).sum() - scale.log_scale
        return SplitProposal(times(inverse, H), times(inverse, wrapped)), log_alternative

    needs_split = nonlinear or sensor.has_state_noise or (sensor.angles and split_at_branch_cut)
    return Factor(update, slopes if needs_split else None, propose, scale.noiseless)


def clutter_factor(
    clutter: Clutter, scan: Measurement, origin: Array, applied: Array, predicted: Gaussians
) -> Factor:
    """The likelihood of a scan: a missed detection, and a Kalman update for each return.

    It has no proposal, as the target may have been missed.
    """
    returns, log_weights = clutter.associations(scan._replace(seen=scan.seen & applied))
    log_weights, m = jnp.maximum(log_weights, NEVER), returns.y.shape[1]
    any_return = scan._replace(y=jnp.zeros(m), seen=jnp.broadcast_to(scan.seen, m))
    sensor = sensor_factor(
        clutter.sensor, any_return, origin, applied, predicted, split_at_branch_cut=False
    )

    def update(means: Array, roots: Array) -> Reweighted:
        # The sigma points and the gain are the same for every return, and `vmap` shares them.
        found = jax.vmap(sensor.update, (None, None, 0), -2)(means, roots, returns.y[1:])
        zero = jnp.zeros(means.shape[1])
        missed = Reweighted(0 * means, gram(roots), zero, zero, zero, zero == 0)
        each = jax.tree.map(lambda a, b: jnp.concatenate([a[..., None, :], b], -2), missed, found)
        each = each._replace(log_evidence=each.log_evidence + log_weights[:, None])
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), each)

    return Factor(update, sensor.slopes, terms=len(log_weights))
