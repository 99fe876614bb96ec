"""How dynamics move a sum of Gaussians over one interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import repeat
from jaxfilter.core.linalg import cholesky, diagonal, mm
from jaxfilter.core.pytree import select
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import once
from jaxfilter.engine.gaussian.bank import NEVER
from jaxfilter.engine.scan import rematerialised
from jaxfilter.kernels import Kernel
from jaxfilter.methods.gaussian_sum import batched, quadrature, sigma
from jaxfilter.methods.gaussian_sum.batched import (
    averaged,
    diagonals,
    mapped,
    sandwiched,
    square,
    total,
)
from jaxfilter.methods.gaussian_sum.bending import Probes, Slopes, secants
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.refine import Budget, refine
from jaxfilter.methods.gaussian_sum.sigma import Map
from jaxfilter.model import cumulants
from jaxfilter.model.dynamics import Continuous, Discrete, YauType
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import over_points
from jaxfilter.model.model import Model
from jaxfilter.model.structure import is_affine
from jaxfilter.records.schedule import Interval

STEP_RATE = 0.5  # the default substep of a diffusion, times its rate
AHEAD = 1.7  # the weight of a move's bending against a measurement's; its error lasts longer
SKEW = 0.1  # the most that noise which depends on the state may skew one substep by
STALE = 0.7  # a diffusion is refined again once a log variance changes by this: a factor of two
RESOLVED = 10  # states, up to which splits can resolve the bending of a move
MOST_SUBSTEPS = 500
LEGS = 32  # two nested loops of this length hold the legs of that many substeps


class Link(NamedTuple):
    """A leg as x = means + root z, and x⁺ less its mean = slopes z + N(0, noise)."""

    means: Array
    root: Array
    slopes: Array
    noise: Array


class Moved(NamedTuple):
    """Gaussians after a leg that treats each as if the dynamics were linear across it.

    Attributes:
        gaussians: The result.
        link: How each came from the one before.
        residual: The share of a typical Gaussian's variance that was not linear.
        lost: The share of the mass at which the dynamics were not finite.
        uneven: That of the `Losses` of the refinements between legs.
    """

    gaussians: Gaussians
    link: Link
    residual: Array
    lost: Array
    uneven: Array | float = 0.0


class Move(NamedTuple):
    """The dynamics over one interval.

    Attributes:
        leg: Takes the Gaussians and the number of the leg.
        bending: The functions whose bending the Gaussians should resolve beforehand.
        legs: For a diffusion, how many legs it takes, as a traced or a fixed number.
        kills: Whether it changes the weights, as the kernel of a potential does.
    """

    leg: Callable[[Gaussians, Array], Moved]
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


def _by_kernel(flow: Flow, kernel: Kernel, origin: Array) -> Move:
    A, Q, zero = kernel.A, kernel.Q[:, :, None], jnp.zeros(())

    def leg(before: Gaussians, _: Array) -> Moved:
        if flow.killed:
            before = quadrature.kill(before, origin, kernel)
        # The origin's own motion is found apart, as A x + b would round it away from a large x.
        drift = mm(A - jnp.eye(len(A)), origin) + kernel.b
        means = mapped(A, before.means) + drift[:, None]
        after = Gaussians(before.log_weights, means, sandwiched(A, before.covs) + Q)
        root = batched.cholesky(before.covs)
        link = Link(before.means, root, mapped(A, root), jnp.broadcast_to(Q, root.shape))
        return Moved(after, link, zero, zero)

    return Move(leg, [], kills=flow.killed)


def _through(
    before: Gaussians,
    origin: Array,
    function: Map,
    noise: Callable[[Array, Array], Array],
    angles: tuple[int, ...],
) -> Moved:
    """Gaussians about an origin, moved by a function. Those where it is not finite are dropped.

    `noise` gets the new means (n, N) and their slopes (n, n, N), and gives covariances to add.
    """
    points, root = origin[:, None] + before.means, batched.cholesky(before.covs)
    f = sigma.expand(function, points, root, angles, moves=True)
    # Past a few states, splits leave most of the bending. That is taken as white noise, but it
    # repeats from step to step and so adds up faster. Without this inflation chaos loses the track.
    inflation = max(len(points) / RESOLVED, 1)
    unexplained = once(inflation * square(f.bends) + noise(f.value, f.slopes))
    covs, weights = square(f.slopes) + unexplained, lax.stop_gradient(before.weights)
    finite = f.finite & (total(diagonals(covs)) < sigma.LARGEST)
    lost = averaged((~finite).astype(float), weights)
    after = Gaussians(
        jnp.where(finite | (lost > 0.999), before.log_weights, NEVER),
        jnp.where(finite[None], f.value - origin[:, None], before.means),
        jnp.where(finite[None, None], covs, before.covs),
    )
    bent, typical = averaged(
        jnp.stack(
            [jnp.where(finite[None], sigma.unexplained(f, points, root), 0), diagonals(after.covs)]
        ),
        weights,
    )
    residual = lax.stop_gradient((bent / jnp.maximum(typical, 1e-36)).mean())
    return Moved(after, Link(before.means, root, f.slopes, unexplained), residual, lost)


def _bending(function: Map, angles: tuple[int, ...]) -> Slopes:
    """The slopes of a motion, in units of the spread of a typical Gaussian."""

    def slopes(probes: Probes) -> Array:
        return mapped(AHEAD * probes.white, secants(function, probes, angles, moves=True))

    return slopes


def _by_function(model: Model, origin: Array, interval: Interval) -> Move:
    dynamics, (_, _, t, u, _) = model.dynamics, interval
    assert isinstance(dynamics, Discrete)
    Q = dynamics.cov_at(jnp.zeros(model.dim), t, u)

    def function(points: Array) -> Array:
        return over_points(lambda x: dynamics.mean_at(x, t, u), points)

    def leg(before: Gaussians, _: Array) -> Moved:
        return _through(before, origin, function, lambda *_: Q[:, :, None], model.angles)

    if is_affine(dynamics.transition, model.dim, u):
        return Move(leg, [])
    return Move(leg, [_bending(function, model.angles)])


def substeps(model: Model, spread: tuple[Array, Array], interval: Interval) -> tuple[Array, Array]:
    """The substeps that a diffusion takes from a mean and a covariance, and a status."""
    dynamics, (mean, cov), (start, gap, _, u, _) = lax.stop_gradient(
        (model.dynamics, spread, interval)
    )
    assert isinstance(dynamics, Continuous)
    root = cholesky(cov)
    # Noise alone may carry a narrow start to where the rates are higher.
    noise = cholesky(dynamics.diffusion_at(mean, start, u) * gap)
    rate = lambda x: cumulants.rate(dynamics, x, start, u)  # noqa: E731
    noise *= lax.rsqrt(1 + 2 * jnp.nan_to_num(rate(mean)) * gap)
    offsets = jnp.concatenate([jnp.zeros_like(root[:, :1]), root, -root, noise, -noise], 1)
    rates = over_points(rate, mean[:, None] + 1.5 * offsets)
    turns = lax.stop_gradient(jnp.where(jnp.isfinite(rates), rates, 0).max() * gap)
    if dynamics.substeps is not None:
        wanted = jnp.asarray(dynamics.substeps, float)
    else:
        wanted = jnp.ceil(turns / STEP_RATE)
        if dynamics.has_state_noise:
            skew = 3 * jnp.sqrt(
                jnp.nan_to_num(cumulants.noise_rate(dynamics, mean, start, u)) * gap
            )
            wanted = jnp.maximum(jnp.ceil(4 * turns / STEP_RATE), jnp.ceil(skew / SKEW))
    count = jnp.clip(wanted, 1, MOST_SUBSTEPS)
    return count.astype(jnp.int32), flag(turns > 4 * STEP_RATE * count, Status.LONG_STEP)


def _flowing(dynamics: Continuous, t: Array, length: Array, u: Any) -> Map:
    """The drift's flow from a time, by one Runge–Kutta step."""

    def stage(carry: Any, rule: Array) -> tuple[Any, None]:
        (points, slope, change), (node, weight) = carry, rule
        drift = lambda x: dynamics.drift_at(x, t + node * length, u)  # noqa: E731
        slope = over_points(drift, points + node * length * slope)
        return (points, slope, change + weight * length * slope), None

    rule = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]])
    return lambda x: x + lax.scan(stage, (x, 0 * x, 0 * x), rule)[0][2]


def _by_substeps(model: Model, origin: Array, interval: Interval, count: Array) -> Move:
    """A diffusion as its drift's flow, with the noise added at the nodes of Simpson's rule.

    That is of weak order two, and of order four for linear dynamics. Each leg but the first flows
    for half a substep, and then gets the noise of its node.
    """
    dynamics, (start, gap, _, u, _) = model.dynamics, interval
    assert isinstance(dynamics, Continuous)
    h, varies = gap / count.astype(float), dynamics.has_state_noise

    def leg(before: Gaussians, k: Array) -> Moved:
        length, end = jnp.where(k > 0, h / 2, 0), start + k.astype(float) * h / 2
        weight = jnp.where(k % 2 == 1, 2 / 3, jnp.where(k % (2 * count) == 0, 1 / 6, 1 / 3))

        def noise(means: Array, slopes: Array) -> Array:
            if not varies:
                return (weight * h * dynamics.diffusion_at(origin, end, u))[:, :, None]
            points = means[:, None] + len(means) ** 0.5 * jnp.concatenate([slopes, -slopes], 1)
            G = over_points(
                lambda x: dynamics.diffusion_at(x, end, u), points.reshape(len(means), -1)
            )
            G = jnp.where(jnp.isfinite(G), G, 0).reshape(len(means), *points.shape).mean(2)
            # Past a boundary where G vanishes, it may be negative.
            return weight * h * square(batched.cholesky(G))

        flow = _flowing(dynamics, end - length, length, u)
        return _through(before, origin, flow, noise, model.angles)

    def noise_slopes(probes: Probes) -> Array:
        """Noise that varies across a Gaussian skews it, as a curved drift would."""

        def deviations(x: Array) -> Array:
            return jnp.sqrt(jnp.maximum(gap * diagonal(dynamics.diffusion_at(x, start, u)), 0))

        changes = secants(lambda points: over_points(deviations, points), probes)
        spread = jnp.sqrt((probes.steps[:, :, 0, 0] ** 2).sum(1)) + 1e-18
        # With a sign for each probe, a constant slope of the noise counts as a varying one.
        return changes * probes.signs / spread[:, None, None, None]

    bending = [_bending(_flowing(dynamics, start, h, u), model.angles)]
    stated = dynamics.substeps and 2 * min(dynamics.substeps, MOST_SUBSTEPS) + 1
    legs = stated or jnp.where(gap > 0, 2 * count + 1, 0)
    return Move(leg, [*bending, noise_slopes] if varies else bending, legs)


def transition(
    model: Model,
    flow: Flow | None,
    kernel: Kernel | None,
    origin: Array,
    before: Gaussians,
    interval: Interval,
) -> tuple[Move, Array]:
    """The move over an interval, and a status."""
    fine = jnp.zeros((), jnp.int32)
    if flow is not None:
        assert kernel is not None
        return _by_kernel(flow, kernel, origin), fine
    if isinstance(model.dynamics, Discrete):
        return _by_function(model, origin, interval), fine
    mean, cov = before.moments()
    count, status = substeps(model, (origin + mean, cov), interval)
    return _by_substeps(model, origin, interval, count), status


def carry_out(
    move: Move, before: Gaussians, origin: Array, budget: Budget, legs: Array | None = None
) -> Moved:
    """Gaussians after a move, or after so many `legs` of it. A diffusion is refined between them.

    Their weights sum to one. The link is that of the last leg, and the losses of all add up.
    """
    if move.legs is None:
        return move.leg(before, jnp.int32(0))
    budget, zero = budget._replace(size=before.size), jnp.zeros(())

    def widths(gaussians: Gaussians) -> Array:
        variances = averaged(diagonals(gaussians.covs), gaussians.weights)
        return lax.stop_gradient(jnp.log(variances + 1e-30))

    def advance(k: Array, carry: tuple[Moved, Array]) -> tuple[Moved, Array]:
        last, refined_widths = carry
        refined = refine(last.gaussians, origin, None, move.bending, budget)
        # Each merge blurs the posterior a little, so it is kept only where it is due.
        due = (k == 0) | (jnp.abs(widths(last.gaussians) - refined_widths).max() > STALE)
        finer = refined.gaussians, last.uneven + refined.losses.uneven, widths(refined.gaussians)
        gaussians, uneven, since = select(due, finer, (last.gaussians, last.uneven, refined_widths))
        new = move.leg(gaussians, k)
        return Moved(*new[:2], last.residual + new.residual, last.lost + new.lost, uneven), since

    start = Moved(before, Link(before.means, *[before.covs] * 3), zero, zero, zero), widths(before)
    if legs is None and isinstance(move.legs, int):
        each = rematerialised(lambda last, k: (advance(k, last), None))
        return lax.scan(each, start, jnp.arange(move.legs, dtype=jnp.int32))[0][0]
    return repeat(advance, start, jnp.asarray(move.legs if legs is None else legs), LEGS)[0]
