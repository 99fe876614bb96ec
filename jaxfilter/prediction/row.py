"""The predicted law of one row over all regimes: its moments, residuals, quantiles and draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr, ndtri

from jaxfilter.core.angles import wrapped
from jaxfilter.core.control import when
from jaxfilter.core.linalg import LOG_2PI, eps, safe_divide, safe_log
from jaxfilter.core.pytree import take
from jaxfilter.core.quadrature import pick
from jaxfilter.gaussian.space import Space
from jaxfilter.model.functions import plain_input
from jaxfilter.model.switching import AnyModel
from jaxfilter.posteriors.mixture import invert
from jaxfilter.posteriors.particles import ParticlePosterior
from jaxfilter.prediction import charts, readings, tails
from jaxfilter.prediction.readings import FINE, Budget, Marginals, SampledReading
from jaxfilter.records.schedule import Interval

FAR = 10.0  # deviations, past which a tail is taken by its series, as float32 soon loses it
LOG_FAR = -53.2313  # log Φ(−FAR)
WIDEST = 4.0  # a wrapped normal that is wider is uniform to 0.1%, and five turns cover it
NEGLIGIBLE = 1e-12  # the weight of a component that no quantile can fall in
LOG_RAREST = -1e4  # of a regime, so that one which is impossible still has a law
FEW = 16  # draws in a tail, below which their count is too noisy
LOG_REACH = -23.9  # log Φ(−6.5), about where a grid ends
BANDWIDTH = 0.2  # of the usual distance to a draw, for the derivative of a count of draws


class Ahead(NamedTuple):
    """What is known before a row: each of K regimes' log probability and posterior, and the step.

    The posteriors are of the state at the row's time, or before its interval for an increment that
    `is_integrated`. `number` counts rows from the prior.
    """

    log_chances: Array
    posteriors: Any
    interval: Interval
    number: Array


def space_of_rows(model: AnyModel) -> Space:
    """Where a row lives, in any regime."""
    spaces = [part.observation.space for part in model.models]
    return Space(tuple(sorted({j for space in spaces for j in space.angles})), spaces[0].points)


def _log_ndtr(z: Array) -> Array:
    """log Φ(z). JAX's own has a derivative that overflows far out."""
    far = jnp.clip(z, -1e15, -FAR)
    series = -0.5 * (far**2 + LOG_2PI) - jnp.log(-far) + jnp.log1p(3 / far**4 - 1 / far**2)
    return jnp.where(z > -FAR, jnp.log(ndtr(jnp.clip(z, -FAR, FAR))), series)


def _normal_score(log_p: Array) -> Array:
    """Φ⁻¹(exp(log_p))."""
    square = level = -2 * jnp.clip(log_p, -1e30, LOG_FAR) - LOG_2PI
    for _ in range(3):
        square = level - jnp.log(square) + 2 * jnp.log1p(-1 / square)
    near = ndtri(jnp.exp(jnp.clip(log_p, LOG_FAR, -eps())))
    return jnp.where(log_p > LOG_FAR, near, -jnp.sqrt(square))


def _log_masses(gaps: Array, deviations: Array) -> Array:
    """The log of each component's mass below its gap. An atom that is met counts by half."""
    atoms = safe_log(0.5 + 0.5 * jnp.sign(lax.stop_gradient(gaps)))
    return jnp.where(deviations > 0, _log_ndtr(safe_divide(gaps, deviations)), atoms)


def _log_tail(mixture: Marginals, x: Array, side: Array, is_angle: bool) -> Array:
    """The log of one channel's mass below x for a side of 1, and above it for −1.

    An angle is measured from its circular mean, and its tails end opposite that.
    """
    log_weights, means, deviations = mixture
    terms = log_weights + _log_masses(side * (x - means), deviations)
    in_logs = logsumexp(jnp.maximum(terms, -1e31))
    if not is_angle:
        return in_logs
    images = side * means[None] + jnp.asarray(2 * np.pi * np.arange(-2, 3), float)[:, None]
    scale = jnp.clip(deviations, eps(), WIDEST)[None]
    # An image beyond the cut is summed from its other end, where it keeps its digits.
    flip = jnp.where(images < -np.pi, -1.0, 1.0)
    inner, outer = (ndtr(flip * (end - images) / scale) for end in (side * x, -np.pi))
    mass = (jnp.exp(log_weights)[None] * flip * (inner - outer)).sum()
    return jnp.where(in_logs > LOG_FAR, jnp.log(jnp.maximum(mass, np.exp(LOG_FAR))), in_logs)


def _slope_of_count(drawn: SampledReading, j: int, x: Array, side: Array) -> Array:
    """Zero, with the derivative that the share of continuous draws beyond x has on average."""
    gaps = side * (x - jnp.where(drawn.good, drawn.values[j], 0))
    scale = lax.stop_gradient(jnp.exp(jnp.log(jnp.abs(gaps) + 1e-30).mean()))
    smooth = ndtr(jnp.clip(gaps / (BANDWIDTH * scale), -FAR, FAR)).mean()
    return jnp.where(drawn.counts, 0, smooth - lax.stop_gradient(smooth))


class Row:
    """The law of a row, given what was known before it.

    Where a row holds rotations, its mean, its readings and its queries are in `local` coordinates
    around `centre`, a typical row. `local` and `placed` convert rows to and from those.

    Attributes:
        mean: Of shape (m,), circular for angles.
        cov: Of shape (m, m), of the wrapped differences for angles.
        drawn: Whether it is known by draws alone.
        undefined: The probability of the states at which the observation gave NaN.
    """

    def __init__(self, model: AnyModel, ahead: Ahead, budget: Budget = FINE) -> None:
        self.curved = space_of_rows(model)
        self.space = self.curved.flat
        self.log_chances = jnp.maximum(ahead.log_chances, LOG_RAREST)
        interval, key = ahead.interval, jax.random.fold_in(jax.random.key(0), ahead.number)
        self.key = jax.random.fold_in(key, 1)
        interval = interval._replace(u=plain_input(interval.u))
        laws = [(part, take(ahead.posteriors, k)) for k, part in enumerate(model.models)]
        self.centre: Any = charts.typical_row(*laws[0], interval) if self.curved.points else None
        self.readings = [
            readings.of_integral(*law, interval)
            if readings.is_integrated(model, interval.u)
            else readings.of_state(*charts.in_charts(*law, self.centre), interval, key, budget)
            for law in laws
        ]
        self.drawn = all(isinstance(reading, SampledReading) for reading in self.readings)
        joints = [reading.joint() for reading in self.readings]
        chances = jnp.exp(self.log_chances)
        weights = jnp.concatenate([p * j.weights for p, j in zip(chances, joints, strict=True)])
        means = jnp.concatenate([joint.means for joint in joints], 1)
        self.undefined, shares = 1 - weights.sum(), weights / weights.sum()
        if self.space.angles:
            covs = [jnp.broadcast_to(j.covs, (len(means), *j.means.shape)) for j in joints]
            self.mean, self.cov = self.space.moments(shares, means, jnp.concatenate(covs, 2))
        else:  # a noise that all nodes share is not copied for each
            self.mean, between = self.space.moments(shares, means)
            within = sum(p * j.within for p, j in zip(chances, joints, strict=True))
            self.cov = between + within / weights.sum()

    def local(self, y: Array) -> Array:
        """A row (m,) in the coordinates of `mean`."""
        return self.curved.local(y, self.centre)

    def placed(self, y: Array) -> Array:
        """The inverse of `local`."""
        return self.curved.placed(y, self.centre)

    def _by_channel(self, function: Any, values: Array, regimes: Sequence[int]) -> Array:
        """`function(marginal, value, is_angle)` of each channel. An angle's is centred."""
        each = [self.readings[k].marginals() for k in regimes]
        each = [
            part._replace(log_weights=part.log_weights + self.log_chances[k])
            for part, k in zip(each, regimes, strict=True)
        ]
        mixture = jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), *each)
        mixture = mixture._replace(log_weights=jax.nn.log_softmax(mixture.log_weights, 1))
        found = jax.vmap(lambda *a: function(*a, False))(mixture, values)
        for j in self.space.angles:
            one = take(mixture, j)
            one = one._replace(means=wrapped(one.means - self.mean[j]))
            found = found.at[j].set(function(one, values[j], True))
        return found

    def _log_tails(self, regimes: list[int], y: Array, side: Array) -> Array:
        """The log probability of one of these regimes, with each channel in its tail beyond y."""
        given = self._by_channel(
            lambda mixture, at, is_angle: _log_tail(mixture, at[0], at[1], is_angle),
            jnp.stack([y, side], 1),
            regimes,
        )
        return given + logsumexp(self.log_chances[np.array(regimes)])

    def _log_drawn_tails(self, k: int, y: Array, side: Array) -> Array:
        """`_log_tails` for a regime of draws: their count, or quadrature where that is small."""
        drawn, log_chance = self.readings[k], self.log_chances[k]
        assert isinstance(drawn, SampledReading)
        counted, one = self._log_tails([k], y, side) - log_chance, -np.log(len(drawn.weights))
        slope = jnp.stack([_slope_of_count(drawn, j, y[j], side[j]) for j in range(len(y))])
        sloped = counted + slope * lax.stop_gradient(jnp.exp(-jnp.maximum(counted, one)))
        rough = jnp.where(counted > one - 1, sloped, one - np.log(2))

        def channel(j: Array) -> Array:
            def integrated() -> Array:
                found = tails.log_tail(drawn, j, y[j], side[j], self.key)
                # The count of draws is used if `log_prob` disagrees with it.
                too_high = ~(found < one + np.log(4 * FEW))
                too_low = (found < one - np.log(FEW)) & (counted[j] > one + np.log(1.5))
                return jnp.where(too_high | too_low, rough[j], found)

            return when(counted[j] < one + np.log(FEW), integrated, rough[j])

        return log_chance + lax.map(channel, jnp.arange(len(y)))

    def residual(self, y: Array, log_prob: Any) -> Array:
        """Φ⁻¹ of each channel's distribution function at y, from the tail on y's own side."""
        innovation = self.space.minus(y, self.mean)
        side = jnp.where(innovation > 0, -1.0, 1.0)
        for j in self.space.angles:
            y = y.at[j].set(innovation[j])
        drawn = [k for k, part in enumerate(self.readings) if isinstance(part, SampledReading)]
        closed = [k for k in range(len(self.readings)) if k not in drawn]
        each = [self._log_drawn_tails(k, y, side) for k in drawn]
        each += [self._log_tails(closed, y, side)] if closed else []
        log_tail = each[0] if len(each) == 1 else logsumexp(jnp.stack(each), 0)
        if drawn and len(y) == 1:
            # The states end before the filter's density does, which bounds a tail no lighter than
            # a Gaussian's: that is p(y) |y − mean| / z².
            level = jnp.clip(log_prob + safe_log(jnp.abs(innovation)), -1e30, -1)
            log_tail = jnp.maximum(log_tail, jnp.minimum(level - jnp.log(-2 * level), LOG_REACH))
        return side * _normal_score(log_tail)

    def quantile(self, q: Array) -> Array:
        """The quantiles q (M,) of each channel, of shape (M, m), from the mean for a rotation."""

        def find(mixture: Marginals, centre: Array, is_angle: bool) -> Array:
            def tail(x: Array, side: Array) -> Array:
                return jnp.exp(_log_tail(mixture, x, side, is_angle))

            if is_angle:
                return centre + invert(tail, jnp.array([-np.pi, np.pi]), q)
            log_weights, means, deviations = mixture
            if self.drawn:
                return ParticlePosterior(means[None], log_weights)._quantile(q)
            held = log_weights > np.log(NEGLIGIBLE)
            low = jnp.where(held, means - FAR * deviations, jnp.inf).min()
            high = jnp.where(held, means + FAR * deviations, -jnp.inf).max()
            return invert(tail, jnp.stack([low, high]), q)

        found = self._by_channel(find, self.mean, range(len(self.readings))).T
        return found - (self.mean - self.curved.centred(self.mean))[None]

    def sample(self, key: Array, count: int) -> Array:
        """Independent rows, of shape (count, m)."""
        which, within = jax.random.split(key)
        rows = jnp.stack([reading.sample(within, count) for reading in self.readings])
        regimes = pick(which, self.log_chances, (count,))
        return jax.vmap(self.placed)(self.space.canonical(rows[regimes, jnp.arange(count)], 1))
