"""The ensemble Kalman filter. It uses only names that `jaxfilter.extend` exports."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxfilter.engine.contract import (
    Engine,
    Estimate,
    RandomMethod,
    Record,
    Smoothing,
    Step,
    Tables,
    Unsupported,
)
from jaxfilter.engine.draws import Sampler, sampler_for
from jaxfilter.engine.monitors import monitor_innovations
from jaxfilter.gaussian.low_rank import LowRank
from jaxfilter.gaussian.space import Space
from jaxfilter.model.arguments import count as as_count
from jaxfilter.model.arguments import numbers as as_numbers
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Measurement
from jaxfilter.model.student import StudentSensor
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.making import particle_posterior
from jaxfilter.records.schedule import Interval, Schedule

RIDGE = 100  # in units of eps, added to the diagonal of the correlations that the smoother inverts


class EnKF(RandomMethod):
    """A square-root ensemble Kalman filter, for models with many states.

    It takes any dynamics that `simulate` can draw from, and a `Sensor` or `Increments`. Channels
    are assimilated one at a time, as in Whitaker and Hamill (2002). It smooths by the ensemble
    Rauch–Tung–Striebel recursion of Raanes (2016). `ok` says that the innovations fit their own
    variance, not that one Gaussian was enough.

    With fewer members than states, `Result.cov` is formed only when it is read.

    Args:
        members: The size of the ensemble, at least 2.
        key: A JAX random key. The same key gives the same result.
        inflation: The factor on the members' deviations from their mean after each measurement.
            A small ensemble loses track without it: try 1.02 to 1.1.
        localisation: A taper of shape (n, m), between 0 and 1, on the gain from each channel to
            each state. A channel is taken to lie at the state where its taper is largest.
    """

    _static = ("members", "_generator")
    takes_angles = True
    takes_manifolds = True

    def __init__(
        self, members: int, key: Array, *, inflation: Any = 1.0, localisation: Any = None
    ) -> None:
        self.members = as_count(members, "members", 2)
        self.inflation = as_numbers(inflation, "inflation")
        self.localisation = (
            None if localisation is None else as_numbers(localisation, "localisation")
        )
        super().__init__(key)
        # Traced values are JAX arrays, and are not checked.
        factor, taper = self.inflation, self.localisation
        if factor.shape != () or not (isinstance(factor, Array) or factor > 0):
            raise ValueError(
                f"`inflation` must be one positive number, such as 1.02, got {factor}."
            )
        if not (taper is None or isinstance(taper, Array) or ((taper >= 0) & (taper <= 1)).all()):
            raise ValueError(
                "`localisation` must lie between 0 and 1. Give a taper, not distances."
            )

    def kernel_flow(self, model: Model) -> Any:
        return sampler_for(model.dynamics, model.dim).kernel_flow

    def bind(self, model: Model, schedule: Schedule | None) -> Engine:
        if not all(isinstance(part, Additive | StudentSensor) for part in model.observation.parts):
            raise Unsupported(
                f"`observation` is a {model.observation.kind}, which has no h for EnKF to "
                "regress on."
            )
        return EnsembleEngine(model, self)


class Ensemble(NamedTuple):
    """The members (n, N), the bits of the next key, and the CUSUM of `monitor_innovations`."""

    members: Array
    bits: Array
    evidence: Array


def _centre(members: Array, space: Space) -> tuple[Array, Array]:
    """The mean (n,), and the anomalies X (n, N), scaled so that X Xᵀ is the sample covariance."""
    size = members.shape[1]
    origin = space.mean(jnp.full(size, 1 / size), members)
    offsets = space.minus(members, origin[:, None])
    # From one member, so that rounding gives no variance to a state that is known exactly.
    shift = offsets[:, 0] + (offsets - offsets[:, :1]).mean(1)
    return space.unwrapped.plus(origin, shift), (offsets - shift[:, None]) / math.sqrt(size - 1)


def _members(mean: Array, X: Array, space: Space) -> Array:
    return space.plus(mean[:, None], math.sqrt(X.shape[1] - 1) * X)


def _analyse(X: Array, Y: Array, residual: Array, taper: Array | None) -> tuple[Array, ...]:
    """The mean's correction, the new X, and each channel's innovation and its variance.

    Y (m, N) and the residual are in units of the noise, which is independent between channels. Each
    channel j updates the states and the other channels alike, which are the rows of Z:

        s = Yⱼ·Yⱼ + 1        K = Z Yⱼ / s        Z ← Z − K Yⱼ / (1 + 1 / √s)
    """
    n, Z = len(X), jnp.concatenate([X, Y])
    tapers = None if taper is None else jnp.concatenate([taper, taper[taper.argmax(0)]]).T

    def assimilate(carry: tuple[Array, Array], channel: Any) -> tuple[Any, Any]:
        (shift, Z), (j, residual, taper) = carry, channel
        innovation, y = residual - shift[j], Z[j]
        s = y @ y + 1
        K = Z @ y / s * (1 if taper is None else taper)
        return (shift + K * innovation, Z - jnp.outer(K, y / (1 + lax.rsqrt(s)))), (innovation, s)

    channels = jnp.arange(n, len(Z)), residual, tapers
    (shift, Z), (innovations, variances) = lax.scan(assimilate, (jnp.zeros(len(Z)), Z), channels)
    return shift[:n], Z[:n], innovations, variances


def _regress(X: Array, F: Array, changes: Array, taper: Array | None) -> Array:
    """(X Fᵀ)(F Fᵀ)⁻¹ changes: the regression of the earlier anomalies X on the forecast's, F."""
    variances = lax.stop_gradient((F**2).sum(1, keepdims=True))
    unit = jnp.where(variances > 0, lax.rsqrt(variances), 0)
    F, changes, overlap = F * unit, changes * unit, jnp.ones(())
    ridge = RIDGE * jnp.finfo(F.dtype).eps

    def solve(gram: Array, values: Array) -> Array:
        return cho_solve((jnp.linalg.cholesky(gram + ridge * jnp.eye(len(gram))), True), values)

    if taper is not None:
        # Two states are localised by the overlap of their tapers: zero if no channel reaches one.
        rows = taper / jnp.maximum(jnp.linalg.norm(taper, axis=1, keepdims=True), ridge)
        overlap = jnp.maximum(rows @ rows.T, jnp.eye(len(F)))
    elif len(F) >= F.shape[1]:
        # The same in ensemble space, which is smaller. Adding ones removes the null space.
        ridge *= len(F) / F.shape[1]
        return X @ solve(F.T @ F + 1, F.T @ changes)
    return (X @ F.T * overlap) @ solve(F @ F.T * overlap, changes)


class EnsembleEngine(Smoothing):
    """`EnKF` bound to a model."""

    def __init__(self, model: Model, method: EnKF) -> None:
        self.model = model
        self.method = method

    @property
    def _sampler(self) -> Sampler:
        return sampler_for(self.model.dynamics, self.model.dim)

    @property
    def _taper(self) -> Array | None:
        taper = self.method.localisation
        return None if taper is None else jnp.asarray(taper, float)

    def init(self) -> Ensemble:
        key, first = jax.random.split(self.method.key)
        members = jax.vmap(self.model.prior.draw, 0, 1)(
            jax.random.split(first, self.method.members)
        )
        return Ensemble(members, jax.random.key_data(key), jnp.zeros(()))

    def prepare(self, schedule: Schedule) -> Tables:
        return self._sampler.prepare(schedule)

    def predict(
        self, shared: Any, row: Any, belief: Ensemble, interval: Interval
    ) -> tuple[Ensemble, Array]:
        key, noise = jax.random.split(self.method.key_from(belief.bits))
        moved, status = self._sampler.move(noise, shared, row, belief.members, interval)
        return Ensemble(moved, jax.random.key_data(key), belief.evidence), status

    def _signals(self, sensor: Any, members: Array, measurement: Measurement) -> tuple[Array, ...]:
        """The anomalies of h, the residual and the covariance of the noise."""
        _, seen, t, gap, u = measurement
        # A row that is missing must not put NaN in a gradient.
        members = jnp.where(seen.any(), members, lax.stop_gradient(members))
        signal, Y = _centre(
            jnp.where(seen[:, None], sensor.signals(members, t, u), 0), sensor.space
        )
        if sensor.has_state_noise:
            R = jax.vmap(sensor.noise, (None, 1))(measurement, members).mean(0)
        else:
            R = sensor.noise(measurement)
        return sensor.exposure(gap) * Y, sensor.residual(measurement, signal), R

    def _assimilate(
        self, key: Array, part: Any, mean: Array, X: Array, row: Measurement, taper: Array | None
    ) -> tuple[Array, Array, Array, Array]:
        """The mean and anomalies after one sensor's row, its log-likelihood and its NIS."""
        space, is_heavy = self.model.space.unwrapped, isinstance(part, StudentSensor)
        members = _members(mean, X, space)
        Y, residual, R = self._signals(part.sensor if is_heavy else part, members, row)
        residuals = residual[:, None]
        if is_heavy:
            same = part.equivalent(Y @ Y.T, R, residual, row.seen)
            R, residuals = same.noise, jnp.column_stack([residual, same.spread])
        root = jnp.linalg.cholesky(R)
        Y, residuals = (solve_triangular(root, a, lower=True) for a in (Y, residuals))
        analyse = jax.vmap(_analyse, (None, None, 1, None), (1, None, 1, None))
        corrections, X, innovations, variances = analyse(X, Y, residuals, taper)
        squares, channels = (innovations[:, 0] ** 2 / variances).sum(), row.seen.sum().astype(float)
        log_det = jnp.log(variances).sum() + 2 * jnp.log(jnp.diagonal(root)).sum()
        term = -0.5 * (squares + log_det + channels * math.log(math.tau))
        if is_heavy:  # t noise adds the variance of the update over the noise's scale
            normals = jax.random.normal(key, (same.spread.shape[1], X.shape[1]))
            normals = (normals - normals.mean(1, keepdims=True)) / math.sqrt(X.shape[1] - 1)
            X, term = X + corrections[:, 1:] @ normals, same.log_likelihood
        X = space.transported(X, mean, corrections[:, 0])
        return space.plus(mean, corrections[:, 0]), X, term, squares

    def update(
        self, shared: Any, row: Any, prediction: tuple[Ensemble, Array], measurement: Measurement
    ) -> tuple[Ensemble, Estimate]:
        (forecast, status), seen, space = prediction, measurement.seen, self.model.space
        if self._taper is not None and self._taper.shape != (self.model.dim, len(seen)):
            raise ValueError(
                f"`localisation` has shape {self._taper.shape}. Make it ({self.model.dim}, "
                f"{len(seen)}): a row for each state and a column for each channel."
            )
        (mean, X), term, squares, done = (
            _centre(forecast.members, space),
            jnp.zeros(()),
            jnp.zeros(()),
            0,
        )
        for part, own in self.model.observation.factors(measurement):
            columns, done = slice(done, done + len(own.seen)), done + len(own.seen)
            taper = None if self._taper is None else self._taper[:, columns]
            key = jax.random.fold_in(self.method.key_from(forecast.bits), done + 1)
            mean, X, *scores = self._assimilate(key, part, mean, X, own, taper)
            term, squares = term + scores[0], squares + scores[1]
        X *= jnp.where(seen.any(), self.method.inflation, 1)
        members = jnp.where(seen.any(), _members(mean, X, space), forecast.members)
        channels = seen.sum().astype(float)
        evidence, inconsistent = monitor_innovations(forecast.evidence, squares, channels)
        estimate = Estimate(*self._moments(mean, X), term, status | inconsistent)
        return Ensemble(members, forecast.bits, evidence), estimate

    def _moments(self, mean: Array, X: Array) -> tuple[Array, Any]:
        cov = LowRank(X) if len(X) > X.shape[1] else X @ X.T
        return self.model.space.canonical(mean), cov

    def posterior(self, belief: Ensemble, interval: Interval) -> Posterior:
        """The members, scaled about their mean to have the unbiased sample covariance."""
        (mean, X), size = _centre(belief.members, self.model.space), self.method.members
        points = self.model.space.unwrapped.plus(mean[:, None], math.sqrt(size) * X)
        return particle_posterior(points, jnp.full(size, -math.log(size)), self.model.space)

    def _smoothed_members(self, record: Record) -> tuple[Ensemble, Estimate, Array]:
        """The last ensemble, the filter's estimates, and the smoothed members (T, n, N)."""
        space = self.model.space

        def before_and_forecast(step: Step) -> tuple[Array, Array]:
            return step.before.members, step.prediction[0].members

        def backward(smoothed: Array, step: Any) -> tuple[Array, Array]:
            (before, forecast), inflated = step
            (mean, X), (centre, F) = _centre(before, space), _centre(forecast, space)
            changes = space.flat.minus(
                *(space.local(a, centre[:, None]) for a in (smoothed, forecast))
            )
            # Inflation acts as process noise, which lowers the smoother's gain.
            damping = jnp.where(inflated, self.method.inflation, 1) ** 2
            moved = space.local(before, mean[:, None]) + _regress(
                X / damping, F, changes, self._taper
            )
            return space.placed(moved, mean[:, None]), smoothed

        last, estimates, steps = self.filter_record(record, before_and_forecast)
        rows = steps, jnp.roll(record.measurements.seen.any(1), 1)
        smoothed = record.scan(backward, last.members, rows, reverse=True)[1]
        return last, estimates, smoothed

    def smooth(self, record: Record, keep: bool) -> tuple[Ensemble, Estimate, Posterior | None]:
        last, estimates, members = self._smoothed_members(record)
        mean, cov = jax.vmap(lambda each: self._moments(*_centre(each, self.model.space)))(members)
        posteriors = jax.vmap(self.posterior, (0, None))(Ensemble(members, None, None), None)  # type: ignore[arg-type]
        return last, estimates._replace(mean=mean, cov=cov), posteriors if keep else None

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        """Draws from the Gaussian that the members' smoothed paths span."""
        _, estimates, members = self._smoothed_members(record)
        mean, X = jax.vmap(lambda each: _centre(each, self.model.space))(members)
        weights = jax.random.normal(key, (count, self.method.members))
        return self.model.space.plus(
            mean[None], jnp.einsum("ck,tnk->ctn", weights, X), 2
        ), estimates
