"""What `GaussianSum` carries from step to step. These classes are part of the stored format."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians

T = TypeVar("T")


class Diagnostics(NamedTuple):
    """What the flags remember from step to step.

    Attributes:
        error: The estimated squared error of the mean, in posterior variances.
        was_cut: Whether a Gaussian has ever been split, which trims its tails.
        escapes: The recent rows that favoured a far state, less those that did not.
        far: That state.
        fresh: Whether the belief is still the prior.
        evidence: That the innovations are larger than the model says, as a log-likelihood ratio.
        drift: How far the data have lately moved each state that the dynamics leave alone.
        variances: Of the last posterior.
    """

    error: Array
    was_cut: Array
    escapes: Array
    far: Array
    fresh: Array
    evidence: Array
    drift: Array
    variances: Array


def first_diagnostics(error: Array, origin: Array) -> Diagnostics:
    """Those of a prior, whose Gaussians have this squared error."""
    zero, zeros = jnp.zeros(()), jnp.zeros_like(origin)
    return Diagnostics(error, jnp.array(False), zero, origin, jnp.array(True), zero, zeros, zeros)


class SumBelief(NamedTuple):
    """Gaussians about an origin, stacked for each of K regimes, with weights that sum to one.

    Attributes:
        gaussians: The posterior.
        origin: Near the mean, so that small steps of a large state are not rounded away.
        diagnostics: What the flags remember.
        untilted: Under a potential, the posterior over exp ψ, on which the kernel acts. It has no
            weight until the first step, as ψ may depend on the time.
    """

    gaussians: Gaussians
    origin: Array
    diagnostics: Diagnostics
    untilted: Gaussians | None


def flattened(stack: T) -> T:
    """The Gaussians of all regimes as one sum."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), stack)


def recentred(belief: SumBelief, centre: Array, space: Space) -> SumBelief:
    """The same belief, with its origin moved by `centre`."""
    origin = space.plus(belief.origin, jnp.where(jnp.isfinite(centre), centre, 0))
    shift = (origin - belief.origin)[:, None]  # exactly what the origin moved by, after rounding

    def shifted(gaussians: Gaussians) -> Gaussians:
        return gaussians._replace(means=space.minus(gaussians.means, shift))

    untilted = None if belief.untilted is None else shifted(belief.untilted)
    return belief._replace(
        gaussians=jax.vmap(shifted)(belief.gaussians), origin=origin, untilted=untilted
    )
