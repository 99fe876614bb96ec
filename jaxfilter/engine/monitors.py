"""What a Gaussian filter can check as it runs: its innovations, and their rounding."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import eps
from jaxfilter.core.status import Status, flag

INFLATION = 4.0  # the alternative hypothesis: innovations with this many times their variance
ALARM = 16.0  # the evidence that is flagged; a right model reaches it at most once in e¹⁶ steps
MOST_EVIDENCE = 20.0  # so that the flag clears soon after the filter finds its track again
COARSEST = 0.01  # the rounding of a channel, in deviations of its innovation


def log_ratio(squares: Array, channels: Array) -> Array:
    """The alternative's log-likelihood less the model's, from squared standardised innovations."""
    return 0.5 * ((1 - 1 / INFLATION) * squares - math.log(INFLATION) * channels)


def accumulate(evidence: Array, ratio: Array) -> tuple[Array, Array]:
    """Page's CUSUM of `log_ratio` one step on, and the status that it sets."""
    evidence = lax.stop_gradient(jnp.clip(jnp.nan_to_num(evidence + ratio), 0, MOST_EVIDENCE))
    return evidence, flag(evidence > ALARM, Status.INCONSISTENT)


def monitor_innovations(evidence: Array, squares: Array, channels: Array) -> tuple[Array, Array]:
    """The evidence that innovations are too large, one row on, and `INCONSISTENT` if they are.

    Args:
        evidence: What the last row gave, or zero at the start.
        squares: The sum of the squares of the row's standardised innovations.
        channels: Their number.
    """
    return accumulate(evidence, log_ratio(squares, channels))


def is_coarse(size: Array, variances: Array) -> Array:
    """Whether a channel is rounded so coarsely that its slope, and so the gain, may be lost."""
    return (((eps() / 4 * size) ** 2 > COARSEST**2 * variances) & (variances > 0)).any(-1)
