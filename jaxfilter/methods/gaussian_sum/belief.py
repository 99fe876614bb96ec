"""What `GaussianSum` carries from step to step. These classes are part of the stored format."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.angles import wrap
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians

T = TypeVar("T")


class Diagnostics(NamedTuple):
    """What the flags remember.

    Attributes:
        error: The estimated squared error of the mean, in posterior variances.
        was_cut: Whether a Gaussian has ever been split, which trims its tails.
        escapes: The recent rows that favoured a far state, less those that did not.
        far: That state.
    """

    error: Array
    was_cut: Array
    escapes: Array
    far: Array


class Watch(NamedTuple):
    """What else the steps remember.

    Attributes:
        fresh: Whether the belief is still the prior.
        evidence: That the innovations are larger than the model says, as a log-likelihood ratio.
        drift: How far the data have lately moved each state that the dynamics leave alone.
        variances: Of the last posterior.
    """

    fresh: Array
    evidence: Array
    drift: Array
    variances: Array


def new_watch(n: int, fresh: bool) -> Watch:
    """One that has seen nothing."""
    return Watch(jnp.array(fresh), jnp.zeros(()), jnp.zeros(n), jnp.zeros(n))


class SumBelief(NamedTuple):
    """Gaussians about an origin, stacked for each of K regimes, with weights that sum to one.

    Attributes:
        gaussians: The posterior.
        origin: Near the mean, so that small steps of a large state are not rounded away.
        diagnostics: What the flags remember.
        untilted: Under a potential, the posterior over exp ψ, on which the kernel acts. It has no
            weight until the first step, as ψ may depend on the time.
        watch: The rest of what is remembered. A stored state may lack it.
        settled: Unused. A stored state may hold it, and then keeps it.
    """

    gaussians: Gaussians
    origin: Array
    diagnostics: Diagnostics
    untilted: Gaussians | None
    watch: Watch | None = None
    settled: Array | None = None


def flattened(stack: T) -> T:
    """The Gaussians of all regimes as one sum."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), stack)


def recentred(belief: SumBelief, centre: Array, angles: tuple[int, ...]) -> SumBelief:
    """The same belief, with its origin moved by `centre`."""
    origin = wrap(belief.origin + jnp.where(jnp.isfinite(centre), centre, 0), angles)
    shift = (origin - belief.origin)[:, None]  # exactly what the origin moved by, after rounding

    def shifted(gaussians: Gaussians) -> Gaussians:
        return gaussians._replace(means=wrap(gaussians.means - shift, angles))

    untilted = None if belief.untilted is None else shifted(belief.untilted)
    return belief._replace(
        gaussians=jax.vmap(shifted)(belief.gaussians), origin=origin, untilted=untilted
    )
