"""What the operators that sample their kernel have in common."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import when
from jaxfilter.core.linalg import by_precision, cholesky, diagonal, normal_log_prob
from jaxfilter.core.xla import once
from jaxfilter.methods.grids.operators import narrow
from jaxfilter.methods.grids.operators.base import Move
from jaxfilter.methods.grids.operators.lattice import Shape, main_effects, narrower_than


def underflow() -> float:
    """The mass under which products of masses and kernel entries start to underflow."""
    return by_precision(1e-30, 1e-250)


def deviations(nodes: Array, means: Array) -> Any:
    """nodes − means, row by row, which XLA vectorises where slices of one array it does not."""
    return [node - mean for node, mean in zip(nodes, means, strict=True)]


def log_samples(nodes: Array, means: Array, cov: Array) -> Array:
    """log N(nodes; means, cov), both of shape (n, ...), scaled to sum to one over a lattice.

    The sum of a sampled Gaussian ripples with its mean. It is 1e-4 at the narrow limit, which a
    long record's log-likelihood would collect.
    """
    damping = jnp.exp(-2 * np.pi**2 * diagonal(cov))
    waves = (2 * damping[a] * jnp.cos(2 * np.pi * (mean % 1)) for a, mean in enumerate(means))
    ripple = reduce(jnp.add, waves)
    return normal_log_prob(deviations(nodes, means), cholesky(cov)) - once(ripple)


class Repair(NamedTuple):
    """What is left to do after a sampled kernel: nothing, unless it had to be widened.

    `widened` is None where the kernel is known to be wide. `gauges` are the terms of the target's
    log factor that were folded into the kernel, one for each axis, and `rest` is the other part.
    """

    widened: Array | None
    gauges: list[Array] | None = None
    rest: Array | None = None

    def finish(
        self, masses: Array, shape: Shape, level: Callable[[Array], Array | float] | None = None
    ) -> tuple[Array, Array]:
        """The masses, sharpened if need be, and the level below which they can't be trusted."""
        floor = jnp.full((), underflow(), float)
        if level is not None:
            floor = jnp.maximum(floor, level(lax.stop_gradient(masses)))
        if self.widened is None:
            return masses, floor

        def sharpened() -> tuple[Array, Array]:
            sharp = narrow.sharpen(masses, shape, self.gauges)
            sharp = sharp if self.rest is None else sharp * jnp.exp(self.rest)
            return sharp, jnp.maximum(floor, narrow.noise(sharp.reshape(shape)).ravel())

        return when(self.widened, sharpened, (masses, jnp.broadcast_to(floor, masses.shape)))


def widen(move: Move, wide: bool, limit: float | None = None) -> tuple[Move, Repair]:
    """A move that can be sampled, and its repair. `wide` says that it is known to need none."""
    if wide:
        return move, Repair(None)
    widened = narrower_than(move.cov, limit or narrow.limit(len(move.cov)))
    move = move._replace(cov=move.cov + widened * narrow.widening() * jnp.eye(len(move.cov)))
    if move.target is None:
        return move, Repair(widened)
    # Sharpening goes axis by axis, so it can see through only that part of the target's factor.
    gauges, rest = main_effects(move.target)
    move = move._replace(target=move.target - widened * rest)
    return move, Repair(widened, gauges, rest.reshape(-1))
