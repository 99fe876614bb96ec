"""Draws from the transition of any dynamics, for `simulate`, `Particles` and `EnKF`."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter import kernels
from jaxfilter.core.control import when
from jaxfilter.core.linalg import by_precision, cholesky, diagonal, mm, safe_divide, safe_sqrt
from jaxfilter.core.pytree import Pytree, take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import Tables, Unsupported
from jaxfilter.gaussian.linearisation import tangent
from jaxfilter.gaussian.space import Space
from jaxfilter.kernels import Coefficients, Kernel
from jaxfilter.kernels.kernel import log_survival
from jaxfilter.model.dynamics import Discrete, NonAdditive, YauType
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import is_constant, over_points
from jaxfilter.model.motion import Continuous, DiscreteTime, Dynamics, GaussianStep
from jaxfilter.model.paths import normals, walk
from jaxfilter.model.potentials import LogSumExp
from jaxfilter.posteriors.normal import angles_last, log_gaussians
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

LogDensity = Callable[[Array, Array], Array]  # of points after and before, each (n, M)


class Sampler(Pytree, abc.ABC):
    """Moves points of shape (n, N) over an interval. They stay where its gap is zero."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow

    @property
    def kernel_flow(self) -> Flow | None:
        """The flow, if the draws use its exact kernel."""
        return self.flow if isinstance(self, KernelSampler) else None

    def prepare(self, schedule: Schedule) -> Tables:
        """What does not depend on the points."""
        return Tables(None, None)

    @abc.abstractmethod
    def move(
        self, key: Array, shared: Any, row: Any, points: Array, interval: Interval
    ) -> tuple[Array, Array]:
        """The new points and a status."""

    @abc.abstractmethod
    def log_density(
        self, shared: Any, row: Any, interval: Interval, space: Space
    ) -> LogDensity | None:
        """log p(after | before) for pairs of points, up to a term in `after` alone.

        It is None where no density is known, and −inf for a pair that is not known to connect.
        """


def _factor(table: Kernel) -> tuple[Array, Array, Array]:
    return table.A, table.b, jax.vmap(cholesky)(table.Q)


def _gaussian_density(mean: Callable[[Array], Array], cov: Array, space: Space) -> LogDensity:
    """The density of mean(before) plus noise that may be singular, wrapped in any angles."""
    order = angles_last(len(cov), space.angles)
    root = cholesky(cov[order][:, order])[:, :, None]

    def log_density(after: Array, before: Array) -> Array:
        means = mean(before)
        changes = space.unwrapped.minus(after, means) if space.points else None
        offsets = [after[a] - means[a] if changes is None else changes[a] for a in order]
        curved = space.is_curved(len(order))
        sizes = [jnp.abs(after[a]) + jnp.abs(means[a]) + float(curved[a]) for a in order]
        return log_gaussians(offsets, sizes, root, len(space.angles))

    return log_density


def _gauged_density(flow: Flow, interval: Interval, space: Space) -> LogDensity:
    """The density under a potential, from its exact kernel if it is of Beneš type."""
    start, gap, _, u, _ = interval
    kernel, status = flow.kernel(start, gap, u)
    exact = ~flow.breaks_class(flow.probes(start, u), start, u) & (status == 0)
    gaussian = _gaussian_density(lambda x: mm(kernel.A, x) + kernel.b[:, None], kernel.Q, space)

    def log_density(after: Array, before: Array) -> Array:
        source = log_survival(kernel, before) - flow.gauge(before, start, u)
        # NaN where ψ overflows, so that no comparison with it holds.
        source = jnp.where(jnp.isfinite(source), source, jnp.nan)
        return jnp.where(exact, gaussian(after, before) + source, -jnp.inf)

    return log_density


def _log_sum_exp(dynamics: Dynamics) -> LogSumExp | None:
    if not isinstance(dynamics, YauType) or dynamics.potential is None:
        return None
    potential = dynamics.potential.unwrap()
    return potential if isinstance(potential, LogSumExp) else None


class KernelSampler(Sampler):
    """Exact draws from N(x; A x' + b, Q), times exp ψ(x) for a `LogSumExp` potential.

    That product is a mixture: with m = A x' + b, the component N(m + Q aⱼ, Q) has the log weight
    aⱼ·m + cⱼ + ½ aⱼᵀQ aⱼ.
    """

    def prepare(self, schedule: Schedule) -> Tables:
        table, index, status = kernel_table(self.flow, schedule)
        return Tables(_factor(table), (index, status))

    def move(
        self, key: Array, shared: Any, row: Any, points: Array, interval: Interval
    ) -> tuple[Array, Array]:
        A, b, root = take(shared, row[0])
        mean = mm(A, points) + b[:, None]
        potential = _log_sum_exp(self.flow.dynamics)
        if potential is None:
            return mean + mm(root, normals(key, points.shape)), row[1]
        which, noise = jax.random.split(key)
        tilts = mm(potential.slopes, root)
        log_weights = potential.offsets + 0.5 * (tilts**2).sum(1)
        chosen = jax.random.categorical(which, mm(potential.slopes, mean) + log_weights[:, None], 0)
        return mean + mm(root, tilts.T[:, chosen] + normals(noise, points.shape)), row[1]

    def log_density(self, shared: Any, row: Any, interval: Interval, space: Space) -> LogDensity:
        if self.flow.gauged:
            return _gauged_density(self.flow, interval, space)
        A, b, root = take(shared, row[0])
        return _gaussian_density(lambda x: mm(A, x) + b[:, None], mm(root, root.T), space)


class DiscreteSampler(Sampler):
    """Exact draws from dynamics in discrete time that have no kernel."""

    def prepare(self, schedule: Schedule) -> Tables:
        """The root of the noise, where that is a constant."""
        dynamics = self.flow.dynamics
        if not isinstance(dynamics, Discrete) or callable(dynamics.cov):
            return Tables(None, None)
        return Tables(cholesky(dynamics.cov_at(jnp.zeros(self.flow.n), jnp.zeros(()), None)), None)

    def move(
        self, key: Array, shared: Any, row: Any, points: Array, interval: Interval
    ) -> tuple[Array, Array]:
        dynamics, t, u = self.flow.dynamics, interval.t, interval.u
        assert isinstance(dynamics, DiscreteTime)
        # Gaussian noise is drawn for all points at once, in antithetic pairs.
        if isinstance(dynamics, GaussianStep):

            def step(x: Array, z: Array) -> Array:
                root = cholesky(dynamics.cov_at(x, t, u)) if shared is None else shared
                return dynamics.space.plus(dynamics.mean_at(x, t, u), mm(root, z))

            moved = jax.vmap(step, 1, 1)(points, normals(key, points.shape))
        elif isinstance(dynamics, NonAdditive):
            root = cholesky(dynamics.noise_at(t, u))
            shocks = mm(root, normals(key, (len(root), points.shape[1])))
            moved = jax.vmap(dynamics.step_at, (1, 1, None, None), 1)(points, shocks, t, u)
        else:
            keys = jax.random.split(key, points.shape[1])
            moved = jax.vmap(dynamics.draw, (0, 1, None, None), 1)(keys, points, t, u)
        return jnp.where(interval.gap > 0, moved, points), jnp.int32(0)

    def log_density(
        self, shared: Any, row: Any, interval: Interval, space: Space
    ) -> LogDensity | None:
        dynamics, t, u = self.flow.dynamics, interval.t, interval.u
        assert isinstance(dynamics, DiscreteTime)

        def pair(after: Array, before: Array) -> Array:
            if isinstance(dynamics, GaussianStep):
                mean, cov = dynamics.mean_at(before, t, u), dynamics.cov_at(before, t, u)
                density = _gaussian_density(lambda _: mean[:, None], cov, space)
                return density(after[:, None], before[:, None])[0]
            nearest = before + space.flat.minus(after, before) if space.angles else after
            return dynamics.log_prob_at(nearest, before, t, u)

        return jax.vmap(pair, 1) if dynamics.has_density else None


class SubstepSampler(Sampler):
    """Draws from any diffusion, by steps of weak order two."""

    def move(
        self, key: Array, shared: Any, row: Any, points: Array, interval: Interval
    ) -> tuple[Array, Array]:
        assert isinstance(self.flow.dynamics, Continuous)
        moved, _, status = walk(
            key, self.flow.dynamics, points, interval.start, interval.gap, interval.u
        )
        return moved, status

    def log_density(
        self, shared: Any, row: Any, interval: Interval, space: Space
    ) -> LogDensity | None:
        return (
            _gauged_density(self.flow, interval, space) if self.flow.dynamics.has_kernel else None
        )


class BenesSampler(Sampler):
    """Draws for a constant potential that is given as a function, exact for two kinds of drift.

    A quadratic ψ has an affine drift. A sum of log cosh terms, one for each axis, has a drift with
    Gᵢᵢ ∂ᵢfᵢ + fᵢ² = kᵢ², and its path is a Brownian motion at the velocity +kᵢ with probability
    (1 + fᵢ / kᵢ) / 2, else −kᵢ. Both are recognised while running, so that a traced model gives the
    same draws as a concrete one. Any other drift takes substeps.
    """

    def prepare(self, schedule: Schedule) -> Tables:
        dynamics, n, zero = self.flow.dynamics, self.flow.n, jnp.zeros(())
        assert isinstance(dynamics, YauType)
        G = dynamics.affine_at(n, zero, None)[2]

        linearised = partial(tangent, lambda x: dynamics.drift_at(x, zero, None))

        probes = lax.stop_gradient(self.flow.probes(zero, None))
        F, f = linearised(probes[:, 0])
        squares = diagonal(G) * diagonal(F) + f**2
        Fs, fs = lax.stop_gradient(jax.vmap(linearised, 1)(probes))
        tolerance = by_precision(1e-4, 1e-9)
        affine = (jnp.abs(Fs - F[None]) <= tolerance * jnp.abs(F)[None]).all()
        # The second derivative of log f is wrong where f² overflows.
        trusted = jnp.abs(self.flow.gauge(probes, zero, None)) < 40
        trusted |= ~trusted.any()
        misfit = jnp.abs(diagonal(G)[None] * diagonal(Fs) + fs**2 - squares[None])
        off_diagonal = 1 - jnp.eye(n)
        fits = (misfit <= tolerance * squares[None]).all(1) & (Fs * off_diagonal[None] == 0).all(
            (1, 2)
        )
        tanh = (fits | ~trusted).all() & (G * off_diagonal == 0).all()
        # Under either form, the noise is that of an affine flow.
        F, l = jnp.where(tanh, 0, F), jnp.where(tanh, 0, f - mm(F, probes[:, 0]))
        _, gaps, _, index = schedule.distinct()
        table = jax.vmap(kernels.solve, (None, 0))(
            Coefficients(F, l, G), jnp.where(affine | tanh, gaps, 0)
        )
        return Tables((_factor(table), affine, tanh, safe_sqrt(squares)), index)

    def move(
        self, key: Array, shared: Any, row: Any, points: Array, interval: Interval
    ) -> tuple[Array, Array]:
        moved, status = self.move_exactly(key, shared, row, points, interval)
        stepped = lambda: SubstepSampler(self.flow).move(key, None, None, points, interval)  # noqa: E731
        return when(status != 0, stepped, (moved, status))

    def move_exactly(
        self, key: Array, shared: Any, row: Any, points: Array, interval: Interval
    ) -> tuple[Array, Array]:
        """`move` for the two kinds of drift, and a flag for any other."""
        dynamics = self.flow.dynamics
        assert isinstance(dynamics, YauType)
        table, affine, tanh, speed = shared
        A, b, root = take(table, row)
        which, noise = jax.random.split(key)
        fixed, x = lax.stop_gradient((dynamics, points))
        drift = over_points(lambda x: fixed.drift_at(x, interval.start, None), x)
        # log(cosh(x)) overflows far from the origin, where its slope is known.
        bias = jnp.where(jnp.isfinite(drift), safe_divide(drift, speed[:, None]), jnp.sign(x))
        sign = jnp.where(jax.random.uniform(which, x.shape, minval=-1) < bias, 1.0, -1.0)
        shift = b[:, None] + jnp.where(tanh, interval.gap * speed, 0)[:, None] * sign
        moved = mm(A, points) + shift + mm(root, normals(noise, x.shape))
        return moved, flag(~(affine | tanh), Status.OUT_OF_CLASS)

    def log_density(self, shared: Any, row: Any, interval: Interval, space: Space) -> LogDensity:
        return _gauged_density(self.flow, interval, space)


def sampler_for(dynamics: Dynamics, n: int) -> Sampler:
    """The most exact sampler that the dynamics admit."""
    flow = Flow(dynamics, n)
    if isinstance(dynamics, DiscreteTime) and not dynamics.has_draws:
        raise Unsupported(
            f"`{type(dynamics).__name__}` has no `sample`, so its transitions cannot be drawn. "
            "Pass sample=lambda key, x: ... to draw them."
        )
    if dynamics.has_kernel and (not flow.gauged or _log_sum_exp(dynamics) is not None):
        return KernelSampler(flow)
    if not dynamics.is_continuous:
        return DiscreteSampler(flow)
    if dynamics.has_kernel and is_constant(dynamics):
        return BenesSampler(flow)
    return SubstepSampler(flow)
