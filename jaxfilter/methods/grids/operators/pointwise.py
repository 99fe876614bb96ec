"""What the operators that sample their kernel have in common."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import by_precision, cholesky, diagonal, normal_log_prob
from jaxfilter.core.xla import once
from jaxfilter.methods.grids.operators import narrow
from jaxfilter.methods.grids.operators.base import LatticeKernel, when_or_select
from jaxfilter.methods.grids.operators.lattice import Shape, main_effects, narrower_than


def underflow() -> float:
    """The mass under which products of masses and kernel entries start to underflow."""
    return by_precision(1e-30, 1e-250)


def deviations(nodes: Array, means: Array) -> Any:
    """nodes − means, row by row, which XLA vectorises where slices of one array it does not."""
    return [node - mean for node, mean in zip(nodes, means, strict=True)]


def sampling_error(means: Sequence[Array] | Array, cov: Array) -> Array:
    """Σₐ 2 exp(−2π² covₐₐ) cos(2π meanₐ): how far N(mean, cov) sums above one over the integers.

    This is the first term of Poisson's summation formula. It is 1e-4 at the narrow limit, which
    would accumulate in a long record's log-likelihood.
    """
    damping = jnp.exp(-2 * np.pi**2 * diagonal(cov))
    waves = (2 * damping[a] * jnp.cos(2 * np.pi * (mean % 1)) for a, mean in enumerate(means))
    return reduce(jnp.add, waves)


def log_samples(nodes: Array, means: Array, cov: Array) -> Array:
    """log N(nodes; means, cov), both of shape (n, ...), scaled to sum to one over the integers."""
    excess = once(sampling_error(means, cov))
    return normal_log_prob(deviations(nodes, means), cholesky(cov)) - excess


class Deconvolution(NamedTuple):
    """What follows a sampled kernel: nothing, unless the kernel had to be widened.

    `widened` is None where the kernel is known to be wide. `gauges` are the terms of the target's
    log factor that were folded into the kernel, one for each axis, and `remainder` is the rest.
    """

    widened: Array | None
    gauges: list[Array] | None = None
    remainder: Array | None = None

    def apply(
        self, masses: Array, floor: Array, shape: Shape, angles: tuple[int, ...] = ()
    ) -> tuple[Array, Array]:
        """Masses (N,) and their noise floor, deconvolved if the kernel was widened."""
        if self.widened is None:
            return masses, floor

        def deconvolved() -> tuple[Array, Array]:
            sharp = narrow.deconvolve(masses, shape, angles, self.gauges)
            sharp = sharp if self.remainder is None else sharp * jnp.exp(self.remainder)
            return sharp, jnp.maximum(floor, narrow.noise_floor(sharp.reshape(shape), angles))

        unchanged = masses, jnp.broadcast_to(floor, masses.shape)
        return when_or_select(self.widened, deconvolved, unchanged)


def widen(
    kernel: LatticeKernel, wide: bool, limit: float | None = None
) -> tuple[LatticeKernel, Deconvolution]:
    """A kernel wide enough to sample, and what undoes the widening. `wide` rules out the need."""
    if wide:
        return kernel, Deconvolution(None)
    widened = narrower_than(kernel.cov, limit or narrow.limit(len(kernel.cov)))
    kernel = kernel._replace(
        cov=kernel.cov + widened * narrow.widening() * jnp.eye(len(kernel.cov))
    )
    if kernel.target is None:
        return kernel, Deconvolution(widened)
    # Deconvolution goes axis by axis, so it can carry only the separable part of the factor.
    gauges, remainder = main_effects(kernel.target)
    kernel = kernel._replace(target=kernel.target - widened * remainder)
    return kernel, Deconvolution(widened, gauges, remainder.reshape(-1))
