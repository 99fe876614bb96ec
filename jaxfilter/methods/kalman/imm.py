"""Interacting multiple models: mixing the regimes' Gaussians, and smoothing through that.

Index i is the regime before a step, and j the regime during it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm, safe_log, symmetrize
from jaxfilter.core.pytree import stack, take
from jaxfilter.engine.contract import Record
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import Factored, condition, joint
from jaxfilter.gaussian.kalman import Normal
from jaxfilter.gaussian.mixtures import NEVER, mixture_moments
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.kalman.regime import Motion
from jaxfilter.posteriors.mixture import standard_rule

NODES = 64  # of the rule that averages over a regime's smoothed Gaussian
NEGLIGIBLE = 1e-15  # a probability whose square, which a derivative divides by, the type holds


class Mixing(NamedTuple):
    """p(i | j) of shape (K, K), j first, and each old mean less the mixed one, (K, K, n)."""

    weights: Array
    offsets: Array


# Each regime's probability (K,), its mean less the filter's (K, n), and its covariance (K, n, n).
Smoothed = tuple[Array, Array, Array]


def mix(
    log_weights: Array, normals: Normal, transition: Array, space: Space
) -> tuple[Array, Normal, Mixing]:
    """The log probability of each next regime, and the Gaussian of the old state given it."""
    covs = [take(normals.cov, i) for i in range(len(log_weights))]

    def into(chances: Array) -> tuple[Array, Normal, Mixing]:
        reachable = lax.stop_gradient(log_weights + safe_log(chances)).max() > NEVER / 2
        # A regime that cannot occur follows the others, so that its numbers stay finite.
        chances = jnp.where(reachable, chances, 1)
        scores = lax.stop_gradient(log_weights + safe_log(chances))
        peak, heaviest = scores.max(), jnp.argmax(scores)
        # The chances stay outside the logarithm, so that one of zero has its derivative.
        terms = chances * jnp.exp(jnp.minimum(log_weights - peak, jnp.where(chances > 0, 85, 30)))
        weights, origin = terms / terms.sum(), lax.stop_gradient(normals.mean[heaviest])
        offsets = space.minus(normals.mean, origin[None], 1) + normals.compensation
        centre = mm(weights, offsets)
        offsets -= centre[None]
        return (
            jnp.where(reachable, peak + jnp.log(terms.sum()), NEVER),
            Normal(
                *kalman.moved(space, origin, centre),
                kalman.merge(weights, covs, weights, offsets.T),
            ),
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


def backward_kernels(
    before: Normal,
    mixing: Mixing,
    motions: list[Motion],
    innovation: Callable[[int, Factored], tuple[Factored, Array]],
    after: Normal,
) -> tuple[Backward, Array]:
    """The kernel of every pair, stacked as (j, i), and the filter's covariances before the step.

    `innovation(j, cov)` is `rts.innovation_of` in regime j, for a predicted covariance.
    """
    n, longest = before.mean.shape[1], max(len(motion.A) for motion in motions)

    def into(j: int) -> Backward:
        A, noise, spare = motions[j].A, motions[j].noise, longest - len(motions[j].A)

        def pair(old: Factored, weight: Array, offset: Array) -> Backward:
            new, change = innovation(j, kalman.predict(old, A, noise))
            given = condition(joint(new, old), len(A))
            # Regimes that append no increments are padded to the size of those that do.
            unmixing = jnp.pad(inverse_lower(given.innovation_factor), ((0, spare), (0, 0)))
            return Backward(
                safe_log(jnp.where(weight > NEGLIGIBLE**2, weight, 0)),
                mm(unmixing, change[:, 0] - mm(A, offset)),
                unmixing[:, :n],
                jnp.pad(given.variances, (0, spare)),
                jnp.pad(given.gain, ((0, 0), (0, spare))),
                given.cov.matrix,
            )

        pairs, own = jax.vmap(pair)(before.cov, *take(mixing, j)), take(after.cov, j)
        # Densities of different ranks can be compared only once each is a little wider.
        floor = 1e-6 * pairs.variances.max(0)
        floor += jnp.pad(1e-6 * own.variances + 1e-10 * diagonal(own.matrix), (0, longest - n))
        return pairs._replace(variances=pairs.variances + lax.stop_gradient(floor)[None])

    return stack(map(into, range(len(motions)))), jax.vmap(lambda cov: cov.matrix)(before.cov)


def _origins(pairs: Backward, deviation: Array) -> tuple[Array, Array]:
    """Given j and the new state, the log odds of each i (K,) and the old state's mean (K, n)."""
    e = pairs.centre + (pairs.unmixing * deviation[None, None]).sum(2)
    noisy = pairs.variances > 0
    variances = jnp.where(noisy, pairs.variances, 1)
    unit = lax.stop_gradient(lax.rsqrt(variances))
    squares = jnp.minimum((e * unit) ** 2 / (variances * unit * unit), 1e30)
    misfit = jnp.where(noisy, squares + jnp.log(variances), 0).sum(1)
    return pairs.log_weight - 0.5 * misfit, (pairs.gain * e[:, None]).sum(2)


def smooth_back(later: Smoothed, kernels: tuple[Backward, Array]) -> Smoothed:
    """The smoothed regimes one step earlier, by expectation correction.

    Kim's smoother takes the old regime to be independent of the new state, given the new regime.
    This one weighs it by that state too, at the nodes of a rule for its smoothed Gaussian, and
    then merges what falls to each old regime.
    """
    (probabilities, shifts, covs), (pairs, filtered) = later, kernels
    nodes, log_rule = standard_rule(NODES, shifts.shape[1])
    points = shifts[:, :, None] + jax.vmap(lambda cov: mm(cholesky(cov), nodes))(covs)
    odds, means = jax.vmap(jax.vmap(_origins, (None, 1), -1))(pairs, points)
    masses = jax.nn.softmax(odds, 1) * jnp.exp(log_rule)[None, None]
    masses *= probabilities[:, None, None]

    def merge(masses: Array, means: Array, covs: Array, filtered: Array) -> Smoothed:
        total = masses.sum()
        weights = masses / jnp.where(total > NEGLIGIBLE, total, 1)
        mean, cov = mixture_moments(weights.reshape(-1), jnp.concatenate(list(means), 1))
        cov += (weights.sum(1)[:, None, None] * covs).sum(0)
        return total, mean, jnp.where(total > NEGLIGIBLE, symmetrize(cov), filtered)

    totals, shifts, covs = jax.vmap(merge, (1, 1, 1, 0))(masses, means, pairs.cov, filtered)
    return totals / totals.sum(), shifts, covs


def draw_paths(
    key: Array,
    regimes: Array,
    deviations: Array,
    means: Array,
    kernels: tuple[Backward, Array],
    record: Record,
    space: Space,
) -> Array:
    """Paths (count, T, n), from each one's last regime and its deviation from the filter's mean."""

    def step(carry: tuple[Array, Array], row: tuple[Array, Array, Backward]) -> tuple[tuple, Array]:
        (regimes, deviations), (key, means, pairs) = carry, row
        roots = jax.vmap(jax.vmap(cholesky))(pairs.cov)

        def one(key: Array, j: Array, deviation: Array) -> tuple[Array, Array]:
            choice, noise = jax.random.split(key)
            odds, shifts = _origins(take(pairs, j), deviation)
            i = jax.random.categorical(choice, odds - odds.max()).astype(j.dtype)
            return i, shifts[i] + mm(roots[j, i], jax.random.normal(noise, deviation.shape))

        earlier = jax.vmap(one)(jax.random.split(key, len(regimes)), regimes, deviations)
        return earlier, space.plus(means[regimes], deviations, 1)

    rows = jax.random.split(key, len(means)), means, kernels[0]
    return record.scan(step, (regimes, deviations), rows, reverse=True)[1].transpose(1, 0, 2)
