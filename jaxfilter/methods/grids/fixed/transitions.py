"""One interval of the dynamics as an operator on a fixed lattice."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import repeat
from jaxfilter.core.linalg import diagonal, mm
from jaxfilter.core.pytree import Pytree
from jaxfilter.core.status import Status, flag
from jaxfilter.kernels.kernel import Kernel, log_survival
from jaxfilter.methods.grids import nonlinear
from jaxfilter.methods.grids.bayes import NAN_MASS
from jaxfilter.methods.grids.fixed import circle
from jaxfilter.methods.grids.operators import branchless, dense, fourier, separable, sparse
from jaxfilter.methods.grids.operators.base import Move, Operator
from jaxfilter.methods.grids.operators.lattice import Lattice
from jaxfilter.methods.grids.operators.periodic import Periodic, Torus
from jaxfilter.model import cumulants
from jaxfilter.model.dynamics import YauType
from jaxfilter.model.flow import Flow
from jaxfilter.model.functions import is_constant, over_points
from jaxfilter.model.motion import Continuous
from jaxfilter.records.schedule import Interval


class Plan(NamedTuple):
    """The static choices for an operator. `wide` says that no kernel of the record is narrow."""

    operator: str
    wide: bool = False
    tiling: Any = None
    threshold: float = 0.0
    limit: float = 0.0
    layout: Any = None


class Moved(NamedTuple):
    """Predicted masses (N,), the level below which they can't be trusted, and a status."""

    masses: Array
    floor: Array
    status: Array


class Transition(Pytree, abc.ABC):
    """An interval's effect on masses."""

    @abc.abstractmethod
    def apply(self, masses: Array) -> Moved:
        """Move masses over the interval."""


class Once(Transition):
    """One operator, and the flags it sets: always, or if too much mass meets a weak spot.

    Each of `risks` weighs the sources, and sets the matching one of `bits` past a total of one.
    """

    _static = ("bits",)

    def __init__(
        self, operator: Operator, risks: dict[Status, Array] | None = None, status: Any = 0
    ) -> None:
        self.operator = operator
        self.bits = tuple(risks or ())
        self.risks = lax.stop_gradient(tuple((risks or {}).values()))
        self.status = jnp.int32(status)

    def flags(self, masses: Array) -> Array:
        """The status for moving these masses."""
        status = self.status
        for bit, risk in zip(self.bits, self.risks, strict=True):
            status |= flag(mm(lax.stop_gradient(masses), risk) > 1, bit)
        return status

    def apply(self, masses: Array) -> Moved:
        return Moved(*branchless.apply(self.operator, masses), self.flags(masses))


class Substeps(Transition):
    """A diffusion, by short steps. Where its coefficients are constant they share an operator."""

    def __init__(self, flow: Flow, lattice: Lattice, start: Array, gap: Array, u: Any) -> None:
        dynamics = flow.dynamics
        assert isinstance(dynamics, Continuous)
        fixed = lax.stop_gradient((dynamics, start + gap / 2, u))
        rates = over_points(
            lambda x: cumulants.rate(fixed[0], x, *fixed[1:]), lax.stop_gradient(lattice.points())
        )
        if lattice.angles:
            rates += circle.turning_rates(fixed[0], lax.stop_gradient(lattice), *fixed[1:])
        # The operator is shared by a batch, so the count can't follow the posterior. The flag can.
        count = dynamics.substeps or cumulants.substeps_for(
            jnp.nanmedian(rates), gap, cumulants.BASE**2
        )
        self.flow, self.lattice, self.start, self.u = flow, lattice, start, u
        self.count = jnp.int32(count)
        self.h = gap / self.count.astype(float)
        self.stiffness = jnp.minimum(jnp.nan_to_num(self.h * rates / cumulants.MAX_RATE), 100)
        self.shared = self._build(start) if is_constant(flow) else None

    def _build(self, start: Array) -> tuple[Once, Array]:
        flow, target = self.flow, as_target(self.lattice)
        points = self.lattice.points()
        steps, broken = nonlinear.cumulants_from(flow, points, start, self.h, self.u)
        operator = _spread(steps, broken, self.lattice)
        if isinstance(flow.dynamics, YauType) and isinstance(operator, dense.Dense):
            operator = nonlinear.split(flow, target, start, self.h, self.u, operator)
        risks = {Status.NOT_FINITE: broken / 1e-4, Status.LONG_STEP: self.stiffness}
        return Once(operator, risks), nonlinear.absorb(
            flow, points, start + self.h / 2, self.h, self.u
        )

    def apply(self, masses: Array) -> Moved:
        def substep(i: Array, last: Moved) -> Moved:
            once, survival = self.shared or self._build(self.start + i.astype(float) * self.h)
            moved = once.apply(last.masses * survival)
            return Moved(moved.masses * survival, moved.floor, moved.status | last.status)

        first = Moved(masses, jnp.zeros_like(masses), jnp.int32(0))
        count = getattr(self.flow.dynamics, "substeps", None)
        if count is None:
            return repeat(substep, first, self.count, cumulants.BASE)
        return lax.fori_loop(0, count, jax.checkpoint(substep, prevent_cse=False), first)


def takes_substeps(flow: Flow, lattice: Lattice) -> bool:
    """Whether an interval is covered in short steps. Only a plain Gaussian kernel can wrap."""
    inexact = not flow.dynamics.has_kernel or (flow.killed and bool(lattice.angles))
    return inexact and isinstance(flow.dynamics, Continuous)


def _spread(steps: cumulants.Cumulants, broken: Array, lattice: Lattice) -> Operator:
    if lattice.angles:
        return circle.spread(steps, broken, lattice)
    return nonlinear.spread(steps, broken, as_target(lattice))


def _matrix(operator: Operator) -> Array:
    assert isinstance(operator, dense.Dense | Periodic)
    return operator.matrices[0] if isinstance(operator, Periodic) else operator.matrix


def as_target(lattice: Lattice) -> nonlinear.Target:
    """An upright lattice with the inverse of its basis."""
    cell = diagonal(jnp.asarray(lattice.basis))
    return nonlinear.Target(lattice, jnp.diag(1 / cell), jnp.log(cell).sum())


def to_lattice(kernel: Kernel, lattice: Lattice) -> Move:
    """The Gaussian part of a kernel, in the coordinates of an upright lattice."""
    cell = diagonal(jnp.asarray(lattice.basis))
    shift = mm(kernel.A - jnp.eye(len(cell)), lattice.origin) + kernel.b
    M = kernel.A * (cell[None, :] / cell[:, None])
    return Move(M, shift / cell, kernel.Q / cell[:, None] / cell[None, :])


def _move(flow: Flow, kernel: Kernel, sources: Array, lattice: Lattice, interval: Interval) -> Move:
    move = to_lattice(kernel, lattice)
    if not flow.killed:
        return move
    source = log_survival(kernel, sources) - flow.gauge(sources, interval.start, interval.u)
    target = flow.gauge(lattice.points(), interval.t, interval.u).reshape(lattice.shape)
    # Where ψ overflowed there is no way through. Mass that tries is lost, and so flagged.
    source, target = (jnp.where(jnp.isfinite(a), a, -1e4) for a in (source, target))
    return move._replace(source=source, target=target)


def from_points(
    flow: Flow, kernel: Kernel | None, sources: Array, lattice: Lattice, interval: Interval
) -> Once:
    """The dense operator from points (n, K), for dynamics that need no substeps."""
    target = as_target(lattice)
    if kernel is not None and lattice.angles:
        return Once(circle.affine(*kernel[:3], sources, lattice))
    if kernel is not None:
        coordinates = mm(target.back, sources - lattice.origin[:, None])
        move = _move(flow, kernel, sources, lattice, interval)
        return Once(dense.from_points(move, coordinates, lattice.shape))
    if nonlinear.by_density(flow.dynamics):
        operator, broken = (
            circle.markov(flow.dynamics, sources, lattice, interval.t, interval.u)
            if lattice.angles
            else nonlinear.markov(flow.dynamics, sources, target, interval.t, interval.u)
        )
        excess = jnp.maximum(_matrix(operator).sum(1) - 1, 0)
        risks = {Status.NOT_FINITE: broken / NAN_MASS, Status.UNRESOLVED: excess / 5e-3}
        return Once(operator, risks)
    steps, broken = nonlinear.cumulants_from(
        flow, sources, interval.start, interval.gap, interval.u
    )
    return Once(_spread(steps, broken, lattice), {Status.NOT_FINITE: broken / NAN_MASS})


def build(
    flow: Flow, kernel: Kernel | None, lattice: Lattice, plan: Plan, interval: Interval
) -> Transition:
    """The transition over an interval, whose kernel is given if the dynamics have one."""
    shape = lattice.shape
    if takes_substeps(flow, lattice):
        return Substeps(flow, lattice, interval.start, interval.gap, interval.u)
    if kernel is None:
        once = from_points(flow, None, lattice.points(), lattice, interval)
        gaps = nonlinear.torn(_matrix(once.operator), shape) / nonlinear.TORN
        return once._replace(bits=(*once.bits, Status.UNRESOLVED), risks=(*once.risks, gaps))
    if isinstance(lattice, Torus):
        if plan.operator == "dense":
            return from_points(flow, kernel, lattice.points(), lattice, interval)
        coupled = separable.couples_axes(to_lattice(kernel, lattice), shape)
        return Once(circle.by_axis(*kernel[:3], lattice), status=flag(coupled, Status.OUT_OF_CLASS))
    move = _move(flow, kernel, lattice.points(), lattice, interval)
    if move.source is not None:
        move = move._replace(source=move.source.reshape(shape))
    if plan.operator == "dense":
        return Once(dense.build(move, shape, plan.wide))
    if plan.operator == "separable":
        coupled = flag(separable.couples_axes(move, shape), Status.OUT_OF_CLASS)
        return Once(separable.build(move, shape, plan.wide), status=coupled)
    if plan.operator == "sparse":
        banded = sparse.Sparse(move, shape, plan.tiling, plan.threshold, plan.limit, plan.wide)
        dropped = banded.dropped
        return Once(banded, None if dropped is None else {Status.TRUNCATED: dropped / 1e-3})
    return Once(fourier.Fourier(move, shape, plan.layout))
