"""What `GaussianSum` carries from step to step. These classes are part of the stored format."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians

T = TypeVar("T")


class Diagnostics(NamedTuple):
    """The running statistics from which the error estimate and the status flags are computed.

    Attributes:
        error: The estimated squared error of the mean, in posterior variances.
        was_cut: Whether a component has ever been split, which truncates its tails.
        escapes: The number of recent measurements that favoured a state far outside the mixture,
            less the number that did not.
        far: That state, of shape (n,).
        fresh: Whether the belief is still the prior.
        evidence: The CUSUM statistic for innovations that are larger than the model says.
        drift: How far the data have moved each constant state, in its prior standard deviations.
        scale: Each constant state's standard deviation over its prior one.
    """

    error: Array
    was_cut: Array
    escapes: Array
    far: Array
    fresh: Array
    evidence: Array
    drift: Array
    scale: Array


def initial_diagnostics(error: Array, origin: Array) -> Diagnostics:
    """The diagnostics of a prior whose approximation by a mixture has this squared error."""
    zero, zeros = jnp.zeros(()), jnp.zeros_like(origin)
    return Diagnostics(
        error, jnp.array(False), zero, origin, jnp.array(True), zero, zeros, 1 + zeros
    )


class SumBelief(NamedTuple):
    """The posterior, as a mixture for each of K regimes.

    Attributes:
        gaussians: The mixtures, stacked on a first axis. All the weights together sum to one.
        origin: The point (n,) that the means are relative to. It follows the posterior mean, so
            that small changes of a large state are not rounded away.
        diagnostics: See `Diagnostics`.
        untilted: For dynamics with a potential ψ, the posterior divided by exp ψ, on which the
            kernel acts. It is empty until the first step, as ψ may depend on the time.
    """

    gaussians: Gaussians
    origin: Array
    diagnostics: Diagnostics
    untilted: Gaussians | None


def flattened(regimes: T) -> T:
    """The mixtures of all regimes as one: each array (K, ..., N) becomes (..., K N)."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), regimes)


def recentred(belief: SumBelief, offset: Array, space: Space) -> SumBelief:
    """The same belief, with its origin moved by `offset`."""
    origin = space.plus(belief.origin, jnp.where(jnp.isfinite(offset), offset, 0))
    shift = (origin - belief.origin)[:, None]  # exactly what the origin moved by, after rounding

    def shifted(gaussians: Gaussians) -> Gaussians:
        return gaussians._replace(means=space.minus(gaussians.means, shift))

    untilted = None if belief.untilted is None else shifted(belief.untilted)
    return belief._replace(
        gaussians=jax.vmap(shifted)(belief.gaussians), origin=origin, untilted=untilted
    )
