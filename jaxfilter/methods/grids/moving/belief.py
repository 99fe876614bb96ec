"""What a moving grid carries, and what its predictions offer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfilter.kernels.kernel import Kernel, log_survival
from jaxfilter.methods.grids.moving.frames import Trial
from jaxfilter.methods.grids.moving.whitening import Whitening
from jaxfilter.methods.grids.operators.lattice import Lattice
from jaxfilter.model.flow import Flow
from jaxfilter.records.schedule import Interval

LOG_FLOOR = -1e4  # replaces a log mass of −inf, which interpolation cannot take


class MovingBelief(NamedTuple):
    """Log masses (N,) on a lattice, and weights (K,) on the components of a Mixture prior.

    `extrapolated` is the share of each node's mass that came from beyond an earlier lattice.
    `fresh` says that the belief is still the prior, which can be evaluated in closed form with the
    weights in `components`. `tails` changes only under a likelihood that may have heavy tails.
    `dropped` holds the modes that have left the lattice.
    """

    lattice: Lattice
    log_masses: Array
    extrapolated: Array
    components: Array
    fresh: Array
    tails: Any = None
    dropped: Any = None


class FrameDensity(NamedTuple):
    """A log density in whitened coordinates on a frame, its extrapolated share, and a status."""

    log_density: Array
    extrapolated: Array
    status: Array


class MovingPrediction(NamedTuple):
    """A predicted density, without its factor exp(ψ), that can be evaluated on any frame.

    `approximate` is a cheap log density for the trials of `search`, which finds the posterior's
    frame. `accurate` is evaluated once, on that frame.
    """

    white: Whitening
    approximate: Callable[[Lattice], Array]
    accurate: Callable[[Lattice], FrameDensity]
    search: Callable[[Trial], Lattice]


def log_source(
    flow: Flow, kernel: Kernel, points: Array, log_masses: Array, interval: Interval
) -> Array:
    """Log masses with the factors that the kernel puts on its source: exp(−ψ) and survival."""
    if not flow.killed:
        return log_masses
    factor = log_survival(kernel, points) - flow.gauge(points, interval.start, interval.u)
    return jnp.where(jnp.isfinite(factor), log_masses + factor, LOG_FLOOR)
