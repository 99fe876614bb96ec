"""The update of one regime's Gaussian, by a rule that linearises the observation."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.tree_util import Partial

from jaxfilter.core.control import when
from jaxfilter.core.linalg import eps, mm
from jaxfilter.engine import monitors, transitions
from jaxfilter.gaussian import kalman, laplace
from jaxfilter.gaussian.factored import Factored, summed, triangular
from jaxfilter.gaussian.kalman import Channels, Normal
from jaxfilter.gaussian.linearisation import Linearisation, Variable, expected, taylor
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.kalman.regime import differentiable_if
from jaxfilter.model.likelihood import Likelihood
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.student import StudentSensor

ROUNDING_ULPS = 2e3  # by which a noiseless channel may differ from a prediction that is certain


class RegimeUpdate(NamedTuple):
    """One regime after a measurement.

    Attributes:
        normal: Its Gaussian.
        log_likelihood: Of the measurement.
        is_impossible: Whether the measurement is impossible.
        log_ratio: The measurement's `monitors.log_ratio`, for the test of divergence.
        coarse: Whether a channel is rounded too coarsely to be used.
        unsettled: Whether a Laplace step found no smooth peak.
    """

    normal: Normal
    log_likelihood: Array
    is_impossible: Array
    log_ratio: Array
    coarse: Array
    unsettled: Any = np.False_


def _linearised(
    linearise: Linearisation,
    model: Any,
    sensor: Any,
    z: Normal,
    measurement: Measurement,
    ys: Array,
) -> tuple[Channels, Array, Array]:
    """A sensor as channels of z, the residuals of readings ys (m, J), and h's magnitude (m,)."""
    n, (_, seen, t, gap, u) = model.dim, measurement
    if transitions.appends_increments(model):
        residuals = (ys - z.mean[n:, None]) - z.compensation[n:, None]
        return transitions.appended_channels(n, seen), residuals, jnp.abs(z.mean[n:])

    def signal(x: Array) -> Array:
        values = sensor.signal_at(differentiable_if(seen.any(), x), t, u)
        return sensor.exposure(gap) * jnp.where(seen, values, 0)

    def cov(x: Array) -> Array:
        return sensor.compact_noise(measurement, differentiable_if(seen.any(), x))

    x = Variable(z.mean, z.cov, model.space)
    noise = expected(linearise, cov, x) if sensor.has_state_noise else cov(x.mean)
    if sensor.has_matrix:
        H, scatter = sensor.exposure(gap) * sensor.matrix(n), None
        value, shift, size = mm(H, x.mean), jnp.zeros(len(H)), mm(jnp.abs(H), jnp.abs(x.mean))
    else:
        value, shift, H, scatter, size = linearise(signal, x, sensor.space)
    residuals = sensor.space.unwrapped.minus(ys, value[:, None])
    residuals = sensor.space.flat.minus(residuals, (shift + mm(H, z.compensation))[:, None])
    return Channels(H, noise, seen, scatter), residuals, size


def update(
    linearise: Linearisation, model: Any, z: Normal, measurement: Measurement
) -> RegimeUpdate:
    """The state given a measurement, from the predicted z."""
    if isinstance(model.observation, Additive) or model.observation.terms > 1:
        if linearise is not taylor and len(z.mean) == model.dim:
            z = z._replace(cov=triangular(z.cov))  # which the sigma points and the update share
        return _update_by(linearise, model, model.observation, z, measurement)
    if isinstance(model.observation, Likelihood):  # a branch round it would only add to compile
        z = z._replace(cov=triangular(z.cov))
        return _by_laplace(linearise, model, model.observation, z, measurement)
    # One sensor after another, and only those that are not silent, as each may cost much.
    zero, no = jnp.zeros(()), jnp.array(False)
    total = RegimeUpdate(z._replace(cov=triangular(z.cov)), zero, no, zero, no, no)
    for part, row in model.observation.factors(measurement):
        apply = partial(_update_by, linearise, model, part, total.normal, row)
        one = when(row.seen.any(), apply, RegimeUpdate(total.normal, zero, no, zero, no, no))
        total = RegimeUpdate(one.normal, *map(jnp.add, total[1:], one[1:]))
    return total


def _corrected(
    linearise: Linearisation, model: Any, z: Normal, correction: Array, cov: Factored
) -> Normal:
    """The state moved by a correction, with its covariance taken to the new mean's tangents."""
    n, space = model.dim, model.space
    if space.points:
        cov = cov._replace(L=space.transported(cov.L, z.mean, correction))
        cov = cov if linearise is taylor and len(model.observation.parts) == 1 else triangular(cov)
    return Normal(*kalman.moved(space, z.mean[:n], z.compensation[:n] + correction), cov)


def _with_heavy_tails(
    linearise: Linearisation, model: Any, student: StudentSensor, z: Normal, row: Measurement
) -> RegimeUpdate:
    """The exact mean and covariance under t noise, for the linearised sensor."""
    y, residuals, size = _linearised(linearise, model, student.sensor, z, row, row.y[:, None])
    residuals = jnp.where(row.seen[:, None], residuals, 0)
    signal = summed(z.cov.mapped(y.H), *([] if y.scatter is None else [y.scatter])).matrix
    same = student.equivalent(signal, y.noise, residuals[:, 0], row.seen)
    both = jnp.concatenate([residuals, same.spread], 1)
    each = kalman.update(z.cov, model.dim, y._replace(noise=same.noise), both)
    spread = each.corrections[:, 1:]
    cov = kalman.merge(jnp.ones(1), [each.cov], jnp.ones(spread.shape[1]), spread)
    return RegimeUpdate(
        _corrected(linearise, model, z, each.corrections[:, 0], cov),
        same.log_likelihood,
        jnp.array(False),
        monitors.log_ratio(same.nis, row.seen.sum().astype(float)),
        monitors.is_coarse(size, each.variances),
    )


def _log_likelihood(
    observation: Observation, space: Space, z: Normal, row: Measurement, deviation: Array
) -> Array:
    x = space.unwrapped.plus(z.mean, deviation + z.compensation)
    value = observation.log_prob_at(row.y, differentiable_if(row.seen, x), row.t, row.u)
    return jnp.where(row.seen.any(), value, 0)


def _by_laplace(
    linearise: Linearisation, model: Any, observation: Observation, z: Normal, row: Measurement
) -> RegimeUpdate:
    """The update by any likelihood."""
    function = Partial(_log_likelihood, observation, model.space, z, row)
    found = laplace.update(linearise, function, z.cov)
    return RegimeUpdate(
        _corrected(linearise, model, z, found.correction, found.cov),
        found.log_likelihood,
        found.log_likelihood == -jnp.inf,
        monitors.log_ratio(found.squares, found.degrees),
        jnp.array(False),
        ~found.converged,
    )


def _update_by(
    linearise: Linearisation, model: Any, observation: Any, z: Normal, measurement: Measurement
) -> RegimeUpdate:
    """The update by one of the observation's parts."""
    if isinstance(observation, StudentSensor):
        return _with_heavy_tails(linearise, model, observation, z, measurement)
    if not observation.has_moments:
        return _by_laplace(linearise, model, observation, z, measurement)
    if observation.terms == 1:
        sensor, ys, present = observation, measurement.y[:, None], measurement.seen[:, None]
    else:
        returns, log_weights = observation.associations(measurement)
        sensor, ys, present = observation.sensor, returns.y.T, returns.seen.T
        measurement = measurement._replace(seen=present.any(1))
    channels, residuals, size = _linearised(linearise, model, sensor, z, measurement, ys)
    each = kalman.update(z.cov, model.dim, channels, jnp.where(present, residuals, 0))
    log_ratios = monitors.log_ratio(each.nis, (each.variances > 0).sum().astype(float))
    if observation.terms == 1:
        is_impossible = (jnp.abs(each.violations[:, 0]) > ROUNDING_ULPS * eps() * size).any()
        found = (
            each.corrections[:, 0],
            each.cov,
            each.log_likelihoods[0],
            is_impossible,
            log_ratios[0],
        )
    else:
        found = _associate(z.cov, each, log_weights, log_ratios)
    correction, cov, term, is_impossible, log_ratio = found
    normal = _corrected(linearise, model, z, correction, cov)
    return RegimeUpdate(
        normal, term, is_impossible, log_ratio, monitors.is_coarse(size, each.variances)
    )


def _associate(
    predicted: Factored, each: kalman.Update, log_weights: Array, log_ratios: Array
) -> tuple[Array, Factored, Array, Array, Array]:
    """Probabilistic data association: the updates by each return, merged into one Gaussian.

    The first term is a missed detection, which leaves the prediction as it is.
    """
    scores = log_weights + each.log_likelihoods.at[0].set(0)
    is_impossible, scores = (scores == -jnp.inf).all(), jnp.maximum(scores, NEVER)
    log_chances = jax.nn.log_softmax(scores)
    chances = jnp.exp(log_chances)
    correction = mm(each.corrections, chances)
    weights, offsets = (
        jnp.stack([chances[0], chances[1:].sum()]),
        each.corrections - correction[:, None],
    )
    cov = kalman.merge(weights, [predicted, each.cov], chances, offsets)
    return (
        correction,
        cov,
        logsumexp(scores),
        is_impossible,
        logsumexp(log_chances + log_ratios.at[0].set(0)),
    )
