"""A test for a shift in level that heavy tails hide, as they leave the particles' weights even.

The alternative hypothesis is that the state lies where the last row's likelihood peaked. It
depends only on the past, so under a right model Page's CUSUM of its log-likelihood ratio reaches a
threshold h at most once in eʰ rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import diagonal, safe_sqrt
from jaxfilter.engine.contract import Estimate
from jaxfilter.engine.far_modes import Score, far_peak

THRESHOLD = 11.0
LARGEST_RATIO = 0.75 * THRESHOLD  # that one row counts for, so that two outliers are not flagged
REACH = 2.5  # posterior deviations, within which the particles cover a peak


class ShiftTest(NamedTuple):
    """The offset (n,) of the last likelihood's peak from the mean if it is far, and the CUSUM."""

    offset: Array
    cusum: Array

    @property
    def fails(self) -> Array:
        """Whether the state has shifted to where there are no particles."""
        return self.cusum > THRESHOLD


def unknown(n: int) -> ShiftTest:
    """Before any measurement."""
    return ShiftTest(jnp.zeros(n), jnp.zeros(()))


def advanced(test: ShiftTest, score: Score, predicted: Array, estimate: Estimate) -> ShiftTest:
    """The test after a row, given the predicted mean (n,) and the filter's estimate."""
    ratio = score((predicted + test.offset)[:, None])[0] - estimate.log_likelihood
    ratio = jnp.where(test.offset.any(), jnp.nan_to_num(ratio), -1)
    cusum = test.cusum + jnp.clip(ratio, -LARGEST_RATIO, LARGEST_RATIO)
    deviations = safe_sqrt(diagonal(estimate.cov))
    offset = far_peak(score, estimate.mean, jnp.diag(deviations))[0]
    offset = jnp.where(jnp.abs(offset) > REACH * deviations, offset, 0)
    return ShiftTest(offset, jnp.clip(cusum, 0, THRESHOLD + 1))
