"""Interacting multiple models: mixing the regimes' Gaussians, and looking back through that.

Index i is the regime before a step, and j the regime during it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxfilter.core.angles import wrap
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm, safe_log, symmetrize
from jaxfilter.core.pytree import take
from jaxfilter.engine.contract import Record
from jaxfilter.engine.scan import loop
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import condition
from jaxfilter.gaussian.kalman import Normal, Step, two_sum
from jaxfilter.gaussian.mixtures import NEVER, mixture_moments
from jaxfilter.posteriors.mixture import standard_rule

NODES = 64  # of the rule that averages over a regime's smoothed Gaussian
NEGLIGIBLE = 1e-15  # a probability whose square, which a derivative divides by, the type holds


class Mixing(NamedTuple):
    """p(i | j) of shape (K, K), j first, and each old mean less the mixed one, (K, K, n)."""

    weights: Array
    offsets: Array


class Passage(NamedTuple):
    """What looking back needs of one step: each regime's Gaussian around it, and what it did."""

    before: Normal
    mixing: Any  # a Mixing, or None with one regime
    steps: Step
    corrections: Array
    after: Normal


def mix(
    log_weights: Array, normals: Normal, transition: Array, angles: tuple[int, ...]
) -> tuple[Array, Normal, Mixing]:
    """The log probability of each next regime, and the Gaussian of the old state given it."""
    n = normals.mean.shape[1]

    def into(chances: Array) -> tuple[Array, Normal, Mixing]:
        reachable = lax.stop_gradient(log_weights + safe_log(chances)).max() > NEVER / 2
        # A regime that cannot occur follows the others, so that its numbers stay finite.
        chances = jnp.where(reachable, chances, 1)
        scores = lax.stop_gradient(log_weights + safe_log(chances))
        peak, heaviest = scores.max(), jnp.argmax(scores)
        # The chances stay outside the logarithm, so that one of zero has its derivative.
        terms = chances * jnp.exp(jnp.minimum(log_weights - peak, jnp.where(chances > 0, 85, 30)))
        weights, origin = terms / terms.sum(), lax.stop_gradient(normals.mean[heaviest])
        offsets = wrap(normals.mean - origin[None], angles, 1) + normals.rest
        centre = mm(weights, offsets)
        offsets -= centre[None]
        rows = jnp.concatenate([*normals.L, offsets.T], 1)
        metric = block_diag(*(weights[:, None, None] * normals.W), jnp.diag(weights))
        L, W = condition(rows, metric, 0)[3:]
        return (
            jnp.where(reachable, peak + jnp.log(terms.sum()), NEVER),
            Normal(*two_sum(origin, centre), L.reshape(n, n), W),
            Mixing(weights, offsets),
        )

    return jax.vmap(into)(transition.T)


class Backward(NamedTuple):
    """For a pair of regimes, the old state given the new one's deviation d from its filtered mean.

    e = centre + unmixing d has independent entries with these `variances`. The old state's
    deviation from its own filtered mean is gain e + N(0, cov). Its weight is exp(log_weight) p(e).
    """

    log_weight: Array
    centre: Array
    unmixing: Array
    variances: Array
    gain: Array
    cov: Array


def _backward(passage: Passage) -> Backward:
    """The backward kernel of every pair, stacked as (j, i)."""
    n = passage.corrections.shape[1]

    def into(mixing: Mixing, step: Step, correction: Array, after: Normal) -> Backward:
        m = len(step.y)

        def pair(before: Normal, weight: Array, offset: Array) -> Backward:
            given = kalman.reverse(before.L, before.W, step)
            moved, unmixing = mm(step.A, offset), inverse_lower(given.mixing)
            centre = mm(unmixing, jnp.append(step.y - mm(step.H, moved), correction - moved[:n]))
            cov = mm(given.L, given.W, given.L.T)
            log_weight = safe_log(jnp.where(weight > NEGLIGIBLE**2, weight, 0))
            return Backward(log_weight, centre, unmixing[:, m:], given.variances, given.gain, cov)

        pairs = jax.vmap(pair)(passage.before, *mixing)
        # Densities of different ranks can be compared only once each is a little blurred.
        blur = 1e-6 * pairs.variances.max(0)
        blur += jnp.pad(1e-6 * diagonal(after.W) + 1e-10 * diagonal(after.cov), (m, 0))
        return pairs._replace(variances=pairs.variances + lax.stop_gradient(blur)[None])

    return jax.vmap(into)(passage.mixing, passage.steps, passage.corrections, passage.after)


def _origins(pairs: Backward, deviation: Array) -> tuple[Array, Array]:
    """Given j and the new state, the log odds of each i (K,) and the old state's mean (K, n)."""
    e = pairs.centre + (pairs.unmixing * deviation[None, None]).sum(2)
    noisy = pairs.variances > 0
    variances = jnp.where(noisy, pairs.variances, 1)
    unit = lax.stop_gradient(lax.rsqrt(variances))
    squares = jnp.minimum((e * unit) ** 2 / (variances * unit * unit), 1e30)
    misfit = jnp.where(noisy, squares + jnp.log(variances), 0).sum(1)
    return pairs.log_weight - 0.5 * misfit, (pairs.gain * e[:, None]).sum(2)


def smooth(log_weights: Array, passages: Passage, record: Record) -> tuple[Array, Array, Array]:
    """Each regime's smoothed probability (T, K), shift of its mean (T, K, n) and covariance.

    Kim's smoother takes the old regime to be independent of the new state, given the new regime.
    This one weighs it by that state too, at the nodes of a rule for its smoothed Gaussian, and
    then merges what falls to each old regime: expectation correction. `log_weights` are the
    filter's last.
    """
    last = take(passages.after, record.last)
    nodes, log_rule = standard_rule(NODES, last.mean.shape[1])

    def retreat(carry: tuple[Array, Array, Array], passage: Passage) -> tuple[tuple, tuple]:
        (probabilities, shifts, covs), pairs = carry, _backward(passage)
        points = shifts[:, :, None] + jax.vmap(lambda cov: mm(cholesky(cov), nodes))(covs)
        odds, means = jax.vmap(jax.vmap(_origins, (None, 1), -1))(pairs, points)
        masses = jax.nn.softmax(odds, 1) * jnp.exp(log_rule)[None, None]
        masses *= probabilities[:, None, None]

        def merge(masses: Array, means: Array, covs: Array, old: Normal) -> tuple:
            total = masses.sum()
            weights = masses / jnp.where(total > NEGLIGIBLE, total, 1)
            mean, cov = mixture_moments(weights.reshape(-1), jnp.concatenate(list(means), 1))
            cov += (weights.sum(1)[:, None, None] * covs).sum(0)
            return total, mean, jnp.where(total > NEGLIGIBLE, symmetrize(cov), old.cov)

        totals, shifts, covs = jax.vmap(merge, (1, 1, 1, 0))(
            masses, means, pairs.cov, passage.before
        )
        return (totals / totals.sum(), shifts, covs), carry

    end = jnp.exp(log_weights), jnp.zeros_like(last.mean), jax.vmap(lambda one: one.cov)(last)
    return loop(retreat, end, passages, record.steps, reverse=True)[1]


def draw_paths(
    key: Array, regimes: Array, deviations: Array, passages: Passage, steps: Array | None
) -> Array:
    """Paths (count, T, n), from each one's last regime and deviation from that regime's mean."""

    def retreat(carry: tuple[Array, Array], inputs: tuple[Array, Passage]) -> tuple[tuple, Array]:
        (regimes, deviations), (key, passage) = carry, inputs
        pairs = _backward(passage)
        roots = jax.vmap(jax.vmap(cholesky))(pairs.cov)

        def one(key: Array, j: Array, deviation: Array) -> tuple[Array, Array]:
            choice, noise = jax.random.split(key)
            odds, means = _origins(take(pairs, j), deviation)
            i = jax.random.categorical(choice, odds - odds.max()).astype(j.dtype)
            return i, means[i] + mm(roots[j, i], jax.random.normal(noise, deviation.shape))

        earlier = jax.vmap(one)(jax.random.split(key, len(regimes)), regimes, deviations)
        return earlier, passage.after.mean[regimes] + deviations

    keyed = jax.random.split(key, len(passages.corrections)), passages
    return loop(retreat, (regimes, deviations), keyed, steps, reverse=True)[1].transpose(1, 0, 2)
