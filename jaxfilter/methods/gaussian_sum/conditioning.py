"""The Kalman update of a batch of Gaussians, one channel at a time, in Potter's square-root form.

No innovation covariance is formed. So the cost is linear in the channels, and a measurement may be
far more precise than the prediction, or repeat another.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.xla import once
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import times, total, transposed

FEW = 6  # channels, past which they are taken in a loop


class Conditioned(NamedTuple):
    """The result of `condition`, for G versions of the measurement.

    Attributes:
        shift: The posterior means (r, G, N).
        root: A root (r, d, N) of the posterior covariance.
        innovations: Each channel's (m, G, N), given the channels before it.
        variances: Their variances (m, N).
    """

    shift: Array
    root: Array
    innovations: Array
    variances: Array


def _one_channel(shift: Array, root: Array, slopes: Array, innovation: Array) -> tuple[Array, ...]:
    """Update shift + root z by innovation = slopes·z + N(0, 1), and give the latter's variance."""
    variance, cross = 1 + total(slopes**2), times(root, slopes)
    shift += (cross / variance[None])[:, None] * innovation[None]
    root -= (cross / (variance + jnp.sqrt(variance))[None])[:, None] * slopes[None]
    return shift, once(root), variance


def condition(root: Array, slopes: Array, measured: Array) -> Conditioned:
    """The distribution of root z, for standard z, given that measured = slopes z + N(0, I).

    The shapes are (r, up to d, N), (m, d, N) and (m, G, N). Missing columns of `root` are zero.
    """
    (m, d, size), versions = slopes.shape, measured.shape[1:]
    root = jnp.pad(root, ((0, 0), (0, d - root.shape[1]), (0, 0)))
    if m <= FEW:  # the channels still to come are updated along with the state
        root = jnp.concatenate([slopes, root])
        shift, found = jnp.zeros((len(root), *versions)), []
        for value in jnp.unstack(measured):
            innovation = value - shift[0]
            shift, root, variance = _one_channel(shift[1:], root[1:], root[0], innovation)
            found.append((innovation, variance))
        return Conditioned(shift, root, *map(jnp.stack, zip(*found, strict=True)))

    def update_z(z: tuple[Array, Array], channel: tuple[Array, Array]) -> Any:
        (mean, root), (slopes, value) = z, channel
        innovation = value - times(transposed(mean), slopes)
        mean, root, variance = _one_channel(mean, root, times(transposed(root), slopes), innovation)
        return (mean, root), (innovation, variance)

    standard = jnp.zeros((d, *versions)), jnp.broadcast_to(batched.identity(d), (d, d, size))
    (z_mean, z_root), channels = lax.scan(update_z, standard, (slopes, measured))
    return Conditioned(times(root, z_mean), times(root, z_root), *channels)
