"""What a model does to a sum of Gaussians in one interval, as a list of moves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.angles import wrap
from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm
from jaxfilter.core.status import Status, flag
from jaxfilter.kernels import Kernel
from jaxfilter.methods.gaussian_sum import batched, quadrature, sigma
from jaxfilter.methods.gaussian_sum.axes import Bending
from jaxfilter.methods.gaussian_sum.batched import mapped, sandwiched
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.sigma import Link, Map, Outcome
from jaxfilter.model import cumulants
from jaxfilter.model.dynamics import Continuous, Discrete, YauType
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import Function, over_points
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive, Measurement
from jaxfilter.records.schedule import Interval

STEP_RATE = 0.5  # the default substep of a diffusion, times its rate
MOST_SUBSTEPS = 500
LEGS = 32  # two nested loops of this length hold the legs of that many substeps
UNKNOWN = LEGS**2  # the bound on the legs of a diffusion whose substeps go by its rates


class Move(NamedTuple):
    """A step that is exact where the model is linear across each Gaussian.

    Attributes:
        step: Takes the Gaussians and which of the `repeats` this is.
        bending: The functions whose curvature a cut should resolve, or None if the step is linear.
        repeats: How many times the step is taken in this interval, perhaps not at all.
        weighs: Whether it changes the weights, so that a cut should follow its result.
        most: The most `repeats`.
        lean: Takes its Gaussians to a guess of the posterior, if they are not that themselves.
    """

    step: Callable[[Gaussians, Array], Outcome]
    bending: Bending | None
    repeats: Array
    weighs: bool = False
    most: int = 1
    lean: Callable[[Gaussians], Gaussians] | None = None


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


def _once_if(condition: Array) -> Array:
    return jnp.asarray(condition).astype(jnp.int32)


def _by_kernel(flow: Flow, kernel: Kernel, origin: Array, interval: Interval, linked: bool) -> Move:
    A, Q = kernel.A, kernel.Q[:, :, None]

    def step(before: Gaussians, _: Array) -> Outcome:
        if flow.killed:
            before = quadrature.kill(before, origin, kernel)
        # The origin's own motion is found apart, as A x + b would round it away from a large x.
        drift = mm(A - jnp.eye(len(A)), origin) + kernel.b
        means = mapped(A, before.means) + drift[:, None]
        after = Gaussians(before.log_weights, means, sandwiched(A, before.covs) + Q)
        link = None
        if linked:
            root = batched.cholesky(before.covs)
            link = Link(before.means, root, mapped(A, root), jnp.broadcast_to(Q, root.shape))
        return Outcome(after, jnp.zeros(before.size), jnp.zeros(()), link)

    return Move(step, None, _once_if(interval.gap > 0))


def _curving(function: Map, noise: Callable[[Array], Array], angles: tuple[int, ...]) -> Bending:
    """A motion in units of its noise, or of a part of the next spread where it has little."""

    def bending(points: Array, root: Array) -> Array:
        values = function(points)
        values = jnp.where(jnp.isfinite(values), values, points)
        # An angle that the function wraps is made continuous again.
        values = points + wrap(values - points, angles)
        spread = values - values.mean(1, keepdims=True)
        cov = 0.03 * batched.gram(spread, spread) / spread.shape[1] + noise(points.mean(1))
        white = inverse_lower(cholesky(cov + 1e-4 * jnp.diag(diagonal(cov))))
        return mapped(white, spread)

    return bending


def _by_function(model: Model, origin: Array, interval: Interval, linked: bool) -> Move:
    dynamics, (_, gap, t, u, _) = model.dynamics, interval
    assert isinstance(dynamics, Discrete)
    Q = dynamics.cov_at(model.dim, t, u)

    def function(points: Array) -> Array:
        return over_points(lambda x: dynamics.mean_at(x, t, u), points)

    def step(before: Gaussians, _: Array) -> Outcome:
        noise = lambda means, slopes: Q[:, :, None]  # noqa: E731
        return sigma.predict(before, origin, function, noise, model.angles, linked)

    return Move(step, _curving(function, lambda _: Q, model.angles), _once_if(gap > 0))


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
        wanted = jnp.ceil(turns / STEP_RATE * (4 if cumulants.has_state_noise(dynamics) else 1))
    count = jnp.clip(wanted, 1, MOST_SUBSTEPS)
    return count.astype(jnp.int32), flag(turns > 4 * STEP_RATE * count, Status.LONG_STEP)


def _by_substeps(
    model: Model, origin: Array, interval: Interval, count: Array, linked: bool
) -> Move:
    """A diffusion as its drift's flow, with the noise added at the nodes of Simpson's rule.

    That is of weak order two, and of order four for linear dynamics. Each leg but the first flows
    for half a substep, by Runge–Kutta, and then gets the noise of its node.
    """
    dynamics, (start, gap, _, u, _) = model.dynamics, interval
    assert isinstance(dynamics, Continuous)
    h = gap / count.astype(float)

    def flow(t: Array, length: Array) -> Map:
        def stage(carry: Any, rule: Array) -> tuple[Any, None]:
            (points, slope, change), (node, weight) = carry, rule
            drift = lambda x: dynamics.drift_at(x, t + node * length, u)  # noqa: E731
            slope = over_points(drift, points + node * length * slope)
            return (points, slope, change + weight * length * slope), None

        rule = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]])
        return lambda x: x + lax.scan(stage, (x, 0 * x, 0 * x), rule)[0][2]

    def step(before: Gaussians, leg: Array) -> Outcome:
        length, end = jnp.where(leg > 0, h / 2, 0), start + leg.astype(float) * h / 2
        weight = jnp.where(leg % 2 == 1, 2 / 3, jnp.where(leg % (2 * count) == 0, 1 / 6, 1 / 3))

        def noise(means: Array, slopes: Array) -> Array:
            if not cumulants.has_state_noise(dynamics):
                return (weight * h * dynamics.diffusion_at(origin, end, u))[:, :, None]
            points = means[:, None] + len(means) ** 0.5 * jnp.concatenate([slopes, -slopes], 1)
            G = over_points(
                lambda x: dynamics.diffusion_at(x, end, u), points.reshape(len(means), -1)
            )
            G = jnp.where(jnp.isfinite(G), G, 0).reshape(len(means), *points.shape).mean(2)
            # Past a boundary where G vanishes, it may be negative.
            return weight * h * batched.square(batched.cholesky(G))

        return sigma.predict(
            before, origin, flow(end - length, length), noise, model.angles, linked
        )

    def typical_noise(x: Array) -> Array:
        return jnp.nan_to_num(h * dynamics.diffusion_at(x, start, u))

    curving = _curving(flow(start, h), typical_noise, model.angles)

    def bending(points: Array, root: Array) -> Array:
        if not cumulants.has_state_noise(dynamics):
            return curving(points, root)
        # Noise that varies across a Gaussian skews it, as a curved drift would.
        G = over_points(lambda x: diagonal(dynamics.diffusion_at(x, start, u)), points)
        relative = G / (jnp.abs(G).mean(1, keepdims=True) + 1e-30) - 1
        return jnp.concatenate([curving(points, root), relative**2])

    most = UNKNOWN if dynamics.substeps is None else 2 * min(dynamics.substeps, MOST_SUBSTEPS) + 1
    return Move(step, bending, jnp.where(gap > 0, 2 * count + 1, 0), most=most)


def transition(
    model: Model,
    flow: Flow | None,
    kernel: Kernel | None,
    origin: Array,
    before: Gaussians,
    interval: Interval,
    linked: bool = False,
) -> tuple[Move, Array]:
    """The move over an interval, and a status. If `linked`, its outcomes have a `link`."""
    fine = jnp.zeros((), jnp.int32)
    if flow is not None:
        assert kernel is not None
        return _by_kernel(flow, kernel, origin, interval, linked), fine
    if isinstance(model.dynamics, Discrete):
        return _by_function(model, origin, interval, linked), fine
    mean, cov = before.moments()
    count, status = substeps(model, (origin + mean, cov), interval)
    return _by_substeps(model, origin, interval, count, linked), status


def _unlike_a_quadratic(function: quadrature.LogFunction) -> Bending:
    """A function's slopes bend unless it is quadratic. Its own value shows a step or an edge."""

    def bending(points: Array, root: Array) -> Array:
        values = jnp.nan_to_num(function(points), nan=-jnp.inf)
        level = 0.15 * jnp.maximum(values - values.max(), -15)
        return jnp.concatenate(
            [mapped(root.T, quadrature.slopes_of(function, points)), level[None]]
        )

    return bending


def measuring(model: Model, origin: Array, measurement: Measurement) -> Move:
    """The move that weighs by a measurement."""
    observation, count = model.observation, _once_if(measurement.seen.any())
    if not isinstance(observation, Additive):
        function = lambda points: observation.log_likelihood(measurement, points)  # noqa: E731
        weigh = lambda before, _: quadrature.weigh(before, origin, function)  # noqa: E731
        return Move(weigh, _unlike_a_quadratic(function), count, weighs=True)

    def bending(points: Array, root: Array) -> Array:
        signals = observation.signals(points, measurement.t, measurement.u)
        white = sigma.whitener(observation, measurement)[0]
        return mapped(white, observation.residual(measurement, signals))

    update = lambda before, _: sigma.update(before, origin, observation, measurement)  # noqa: E731
    bends = isinstance(observation.h, Function) or bool(observation.angles)
    return Move(update, bending if bends else None, count, weighs=True)


def tilting(flow: Flow, origin: Array, t: Array, sign: float, count: Array) -> Move:
    """The move that multiplies by exp(± ψ)."""

    def function(points: Array) -> Array:
        return sign * flow.gauge(points, t, None)

    def step(before: Gaussians, _: Array) -> Outcome:
        outcome = quadrature.weigh(before, origin, function)
        # Only moments are asked of exp ψ, and the quadrature has those right until it degenerates.
        return outcome._replace(residuals=outcome.residuals**4) if sign > 0 else outcome

    return Move(step, _unlike_a_quadratic(function), count, weighs=sign > 0)
