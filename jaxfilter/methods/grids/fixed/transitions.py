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
from jaxfilter.methods.grids.fixed import wrapped
from jaxfilter.methods.grids.operators import dense, fourier, separable, sparse
from jaxfilter.methods.grids.operators.base import LatticeKernel, Operator
from jaxfilter.methods.grids.operators.lattice import Lattice, nodes
from jaxfilter.methods.grids.operators.periodic import Torus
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
    """Predicted masses (N,), their noise floor, and a status."""

    masses: Array
    floor: Array
    status: Array


class Transition(Pytree, abc.ABC):
    """An interval's effect on masses."""

    @abc.abstractmethod
    def apply(self, masses: Array) -> Moved:
        """Move masses over the interval."""


class SingleStep(Transition):
    """One operator, and the flags it sets: `status` always, and others according to the masses.

    Each of `risks` weighs the sources (K,), and sets its flag if `masses @ risk` exceeds one.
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
        return Moved(*self.operator.apply(masses), self.flags(masses))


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
            rates += wrapped.angular_rates(fixed[0], lax.stop_gradient(lattice), *fixed[1:])
        # A batch shares the operator, so the count can't depend on the posterior. The flag does.
        count = dynamics.substeps or cumulants.substeps_for(
            jnp.nanmedian(rates), gap, cumulants.BASE**2
        )
        self.flow, self.lattice, self.start, self.u = flow, lattice, start, u
        self.count = jnp.int32(count)
        self.h = gap / self.count.astype(float)
        self.stiffness = jnp.minimum(jnp.nan_to_num(self.h * rates / cumulants.MAX_RATE), 100)
        self.shared = self._build(start) if is_constant(flow) else None

    def _build(self, start: Array) -> tuple[SingleStep, Array]:
        flow, target = self.flow, as_target(self.lattice)
        points = self.lattice.points()
        steps, invalid = nonlinear.cumulants_from(
            flow, points, start, self.h, self.u, by_series=True
        )
        operator = _gaussian_operator(steps, invalid, self.lattice)
        if isinstance(flow.dynamics, YauType) and not self.lattice.angles:
            operator = nonlinear.strang_operator(flow, target, start, self.h, self.u, operator)
        risks = {Status.NOT_FINITE: invalid / 1e-4, Status.LONG_STEP: self.stiffness}
        return SingleStep(operator, risks), nonlinear.half_step_survival(
            flow, points, start + self.h / 2, self.h, self.u
        )

    def apply(self, masses: Array) -> Moved:
        def substep(i: Array, last: Moved) -> Moved:
            single, survival = self.shared or self._build(self.start + i.astype(float) * self.h)
            moved = single.apply(last.masses * survival)
            return Moved(moved.masses * survival, moved.floor, moved.status | last.status)

        first = Moved(masses, jnp.zeros_like(masses), jnp.int32(0))
        count = getattr(self.flow.dynamics, "substeps", None)
        if count is None:
            return repeat(substep, first, self.count, cumulants.BASE)
        return lax.fori_loop(0, count, jax.checkpoint(substep, prevent_cse=False), first)


def takes_substeps(flow: Flow, lattice: Lattice) -> bool:
    """Whether an interval is covered in short steps. Only a plain Gaussian kernel can wrap."""
    inexact = not flow.dynamics.has_kernel or (flow.killed and bool(lattice.angles))
    return inexact and flow.dynamics.is_continuous


def _gaussian_operator(steps: cumulants.Cumulants, invalid: Array, lattice: Lattice) -> dense.Dense:
    if lattice.angles:
        return wrapped.gaussian_operator(steps, invalid, lattice)
    return nonlinear.gaussian_operator(steps, invalid, as_target(lattice))


def as_target(lattice: Lattice) -> nonlinear.Target:
    """An axis-aligned lattice with the inverse of its basis."""
    cell = diagonal(jnp.asarray(lattice.basis))
    return nonlinear.Target(lattice, jnp.diag(1 / cell), jnp.log(cell).sum())


def to_lattice(kernel: Kernel, lattice: Lattice) -> LatticeKernel:
    """The Gaussian part of a kernel, in the coordinates of an axis-aligned lattice."""
    cell = diagonal(jnp.asarray(lattice.basis))
    shift = mm(kernel.A - jnp.eye(len(cell)), lattice.origin) + kernel.b
    M = kernel.A * (cell[None, :] / cell[:, None])
    return LatticeKernel(M, shift / cell, kernel.Q / cell[:, None] / cell[None, :])


def _lattice_kernel(
    flow: Flow, kernel: Kernel, sources: Array, lattice: Lattice, interval: Interval
) -> LatticeKernel:
    in_cells = to_lattice(kernel, lattice)
    if not flow.killed:
        return in_cells
    source = log_survival(kernel, sources) - flow.gauge(sources, interval.start, interval.u)
    target = flow.gauge(lattice.points(), interval.t, interval.u).reshape(lattice.shape)
    # Where ψ overflowed the kernel is set to zero. Mass that goes there is lost, and so flagged.
    source, target = (jnp.where(jnp.isfinite(a), a, -1e4) for a in (source, target))
    return in_cells._replace(source=source, target=target)


def from_points(
    flow: Flow, kernel: Kernel | None, sources: Array, lattice: Lattice, interval: Interval
) -> SingleStep:
    """The dense operator from points (n, K), for dynamics that need no substeps."""
    target = as_target(lattice)
    if kernel is not None and lattice.angles:
        return SingleStep(wrapped.affine(*kernel[:3], sources, lattice))
    if kernel is not None:
        coordinates = mm(target.inverse, sources - lattice.origin[:, None])
        in_cells = _lattice_kernel(flow, kernel, sources, lattice, interval)
        return SingleStep(dense.from_points(in_cells, coordinates, lattice.shape))
    if nonlinear.by_density(flow.dynamics):
        operator, invalid = nonlinear.markov_operator(
            flow.dynamics, sources, target, interval.t, interval.u
        )
        excess = jnp.maximum(operator.matrix.sum(1) - 1, 0)
        risks = {Status.NOT_FINITE: invalid / NAN_MASS, Status.UNRESOLVED: excess / 5e-3}
        return SingleStep(operator, risks)
    steps, invalid = nonlinear.cumulants_from(
        flow, sources, interval.start, interval.gap, interval.u
    )
    return SingleStep(
        _gaussian_operator(steps, invalid, lattice), {Status.NOT_FINITE: invalid / NAN_MASS}
    )


def build(
    flow: Flow, kernel: Kernel | None, lattice: Lattice, plan: Plan, interval: Interval
) -> Transition:
    """The transition over an interval, whose kernel is given if the dynamics have one."""
    shape = lattice.shape
    if takes_substeps(flow, lattice):
        return Substeps(flow, lattice, interval.start, interval.gap, interval.u)
    if kernel is None:
        single = from_points(flow, None, lattice.points(), lattice, interval)
        assert isinstance(single.operator, dense.Dense)
        gaps = nonlinear.leaves_gap(single.operator.matrix, shape) / nonlinear.GAP_MASS
        return single._replace(bits=(*single.bits, Status.UNRESOLVED), risks=(*single.risks, gaps))
    if isinstance(lattice, Torus):
        if plan.operator == "dense":
            return from_points(flow, kernel, lattice.points(), lattice, interval)
        coupled = separable.couples_axes(to_lattice(kernel, lattice), shape)
        return SingleStep(
            wrapped.separable_affine(*kernel[:3], lattice),
            status=flag(coupled, Status.OUT_OF_CLASS),
        )
    in_cells = _lattice_kernel(flow, kernel, lattice.points(), lattice, interval)
    if in_cells.source is not None:
        in_cells = in_cells._replace(source=in_cells.source.reshape(shape))
    if plan.operator == "dense":
        return SingleStep(dense.from_points(in_cells, nodes(shape), shape, plan.wide))
    if plan.operator == "separable":
        coupled = flag(separable.couples_axes(in_cells, shape), Status.OUT_OF_CLASS)
        return SingleStep(separable.build(in_cells, shape, plan.wide), status=coupled)
    if plan.operator == "sparse":
        banded = sparse.Sparse(in_cells, shape, plan.tiling, plan.threshold, plan.limit, plan.wide)
        dropped = banded.dropped
        return SingleStep(banded, None if dropped is None else {Status.TRUNCATED: dropped / 1e-3})
    return SingleStep(fourier.Fourier(in_cells, shape, plan.layout))
