"""What a Gaussian filter can check as it runs: its innovations, and their rounding."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import eps
from jaxfilter.core.status import Status, flag

INFLATION = 4.0  # the alternative hypothesis: innovations with this many times their variance
CUSUM_THRESHOLD = (
    16.0  # the CUSUM that is flagged; a right model reaches it at most once in e¹⁶ steps
)
MAX_CUSUM = 20.0  # so that the flag clears soon after the filter finds its track again
COARSEST = 0.01  # the rounding of a channel, in deviations of its innovation


def log_ratio(squares: Array, channels: Array) -> Array:
    """The alternative's log-likelihood less the model's, from squared standardised innovations."""
    return 0.5 * ((1 - 1 / INFLATION) * squares - math.log(INFLATION) * channels)


def accumulate(cusum: Array, ratio: Array) -> tuple[Array, Array]:
    """Page's CUSUM of `log_ratio` one step on, and the status that it sets."""
    cusum = lax.stop_gradient(jnp.clip(jnp.nan_to_num(cusum + ratio), 0, MAX_CUSUM))
    return cusum, flag(cusum > CUSUM_THRESHOLD, Status.INCONSISTENT)


def monitor_innovations(evidence: Array, squares: Array, channels: Array) -> tuple[Array, Array]:
    """Page's CUSUM test for large innovations, one row on, and `INCONSISTENT` if it fails.

    Args:
        evidence: The CUSUM that the last row gave, or zero at the start.
        squares: The sum of the squares of the row's standardised innovations.
        channels: Their number.
    """
    return accumulate(evidence, log_ratio(squares, channels))


def is_coarse(size: Array, variances: Array) -> Array:
    """Whether a channel is rounded so coarsely that its slope, and so the gain, may be lost."""
    return (((eps() / 4 * size) ** 2 > COARSEST**2 * variances) & (variances > 0)).any(-1)
