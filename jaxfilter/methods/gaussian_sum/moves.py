"""How dynamics move a sum of Gaussians over one interval."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import mm
from jaxfilter.core.xla import once
from jaxfilter.gaussian import batched, sigma
from jaxfilter.gaussian.batched import (
    averaged,
    diagonals,
    mapped,
    sandwiched,
    square,
    total,
)
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.gaussian.sigma import Map
from jaxfilter.gaussian.space import Space
from jaxfilter.kernels import Kernel
from jaxfilter.methods.gaussian_sum import quadrature
from jaxfilter.methods.gaussian_sum.bending import Probes, Slopes, secants
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.model.dynamics import YauType
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model

AHEAD = 1.7  # the weight of a move's bending against a measurement's; its error lasts longer
RESOLVED = 10  # states, up to which splits can resolve the bending of a move


class Link(NamedTuple):
    """A leg as x = means + root z, and x⁺ less its mean = slopes z + N(0, noise)."""

    means: Array
    root: Array
    slopes: Array
    noise: Array


class Propagated(NamedTuple):
    """Gaussians after a leg that treats each as if the dynamics were linear across it.

    Attributes:
        gaussians: The result. Where each was split before it moved, these are all the pieces.
        link: How each came from the one before.
        residual: The share of a typical Gaussian's variance that was not linear.
        lost: The share of the mass at which the dynamics were not finite.
        uneven: That of the `Losses` of the splits on the way.
    """

    gaussians: Gaussians
    link: Link
    residual: Array
    lost: Array
    uneven: Array | float = 0.0


class Propagation(NamedTuple):
    """The dynamics over one interval.

    Attributes:
        leg: Takes the Gaussians and the number of the leg.
        bending: The functions whose bending the Gaussians should resolve beforehand.
        legs: For a diffusion, how many legs it takes, as a traced or a fixed number.
        kills: Whether it changes the weights, as the kernel of a potential does.
    """

    leg: Callable[[Gaussians, Array], Propagated]
    bending: list[Slopes]
    legs: Array | int | None = None
    kills: bool = False


def exact_flow(model: Model, switching: bool) -> Flow | None:
    """The flow, if it is taken by its kernel. Any other is taken by sigma points.

    A potential is carried as a factor exp ψ beside the Gaussians, which can't be done where it
    changes with the regime or the input.
    """
    dynamics, flow = model.dynamics, Flow(model.dynamics, model.dim)
    if flow.gauged:
        assert isinstance(dynamics, YauType) and dynamics.potential is not None
        if switching or model.angles or dynamics.potential.takes("u"):
            return None
    return flow if dynamics.has_kernel else None


def by_kernel(flow: Flow, kernel: Kernel, origin: Array) -> Propagation:
    A, Q, zero = kernel.A, kernel.Q[:, :, None], jnp.zeros(())

    def leg(before: Gaussians, _: Array) -> Propagated:
        if flow.killed:
            before = quadrature.kill(before, origin, kernel)
        # The origin's own motion is found apart, as A x + b would round it away from a large x.
        drift = mm(A - jnp.eye(len(A)), origin) + kernel.b
        means = mapped(A, before.means) + drift[:, None]
        after = Gaussians(before.log_weights, means, sandwiched(A, before.covs) + Q)
        root = batched.cholesky(before.covs)
        link = Link(before.means, root, mapped(A, root), jnp.broadcast_to(Q, root.shape))
        return Propagated(after, link, zero, zero)

    return Propagation(leg, [], kills=flow.killed)


def through(
    before: Gaussians,
    origin: Array,
    function: Map,
    noise: Callable[[Array, Array], Array],
    space: Space,
) -> Propagated:
    """Gaussians about an origin, moved by a function. Those where it is not finite are dropped.

    `noise` gets the new means (n, N) and their slopes (n, n, N), and gives covariances to add.
    The Gaussians may have rows for a noise after the n of the state, which the function takes too.
    """
    points, root = origin[:, None] + before.means, batched.cholesky(before.covs)
    f = sigma.expand(function, points, root, space, moves=True)
    n = len(f.value)
    # Past a few states, splits leave most of the bending. That is taken as white noise, but it
    # repeats from step to step and so adds up faster. Without this inflation chaos loses the track.
    inflation = max(n / RESOLVED, 1)
    unexplained = once(inflation * square(f.bends) + noise(f.value, f.slopes))
    covs, weights = square(f.slopes) + unexplained, lax.stop_gradient(before.weights)
    finite = f.finite & (total(diagonals(covs)) < sigma.LARGEST)
    lost = averaged((~finite).astype(float), weights)
    after = Gaussians(
        jnp.where(finite | (lost > 0.999), before.log_weights, NEVER),
        jnp.where(finite[None], f.value - origin[:n, None], before.means[:n]),
        jnp.where(finite[None, None], covs, before.covs[:n, :n]),
    )
    bent, typical = averaged(
        jnp.stack(
            [jnp.where(finite[None], sigma.unexplained(f, points, root), 0), diagonals(after.covs)]
        ),
        weights,
    )
    residual = lax.stop_gradient((bent / jnp.maximum(typical, 1e-36)).mean())
    return Propagated(
        after, Link(before.means[:n], root[:n], f.slopes, unexplained), residual, lost
    )


def bending_of(function: Map, space: Space) -> Slopes:
    """The slopes of a motion, in units of the spread of a typical Gaussian."""

    def slopes(probes: Probes) -> Array:
        return mapped(AHEAD * probes.white, secants(function, probes, space, moves=True))

    return slopes
