"""Choosing an operator and its static sizes, from whatever values are concrete."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.control import evaluate_now, full_precision
from jaxfilter.core.linalg import by_precision
from jaxfilter.core.pytree import is_traced, take
from jaxfilter.core.xla import jit
from jaxfilter.methods.grids import sizes
from jaxfilter.methods.grids.base import lattice_flow
from jaxfilter.methods.grids.fixed.transitions import Plan, to_lattice
from jaxfilter.methods.grids.operators import fourier, narrow, separable, sparse
from jaxfilter.methods.grids.operators.base import LatticeKernel
from jaxfilter.methods.grids.operators.lattice import Lattice, Shape
from jaxfilter.model.dynamics import Discrete, YauType
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.records.schedule import Schedule, kernel_table

SMALL = 320  # up to this many nodes the dense operator is fastest, whatever the kernel


def default_threshold(n: int) -> float:
    """The exponent past which a kernel's entries are lost in rounding, with a margin."""
    return by_precision(36.0 if n == 1 else 25.0, 50.0)


@jit()
@full_precision
def _all_kernels(
    flow: Flow, lattice: Lattice, schedule: Schedule
) -> tuple[LatticeKernel, Array, Array, Array]:
    table, index, _ = kernel_table(flow, schedule)
    kernels = jax.vmap(to_lattice, (0, None))(table, lattice)
    coupled = jax.vmap(lambda kernel: separable.couples_axes(kernel, lattice.shape))(kernels)
    steepness = jnp.zeros(())
    if flow.gauged:
        t, u = take((schedule.intervals.t, schedule.intervals.u), -1)
        psi = flow.gauge(lattice.points(), t, u).reshape(lattice.shape)
        steepness += sum(abs(jnp.diff(psi, axis=a)).max() for a in range(flow.n))
    return kernels, index, coupled, steepness


def _survey(flow: Flow, lattice: Lattice, schedule: Schedule | None) -> Any:
    """A record's kernels, whether any couples the axes, and the most that ψ changes over a cell."""
    survey = None if schedule is None else evaluate_now(_all_kernels, flow, lattice, schedule)
    if survey is None:
        return None
    kernels, index, coupled, steepness = survey
    used = np.unique(index[index > 0])
    if not used.size or not all(np.isfinite(np.asarray(part)[used]).all() for part in kernels[:3]):
        return None
    return take(kernels, used), coupled[used].any(), float(steepness)


def _is_diagonal(flow: Flow) -> bool:
    """Whether the axes are uncoupled for every step, and for every derivative taken."""
    dynamics = flow.dynamics
    if isinstance(dynamics, Discrete):
        parts = dynamics.transition, dynamics.cov
    else:
        assert isinstance(dynamics, YauType)
        parts = dynamics.matrix, dynamics.diffusion

    def diagonal(part: Any) -> bool:
        if callable(part) or (is_traced(part) and part.ndim == 2):
            return False
        return part.ndim < 2 or not np.any(np.asarray(part) - np.diag(np.diag(np.asarray(part))))

    return not flow.killed and all(map(diagonal, parts))


def _copies(schedule: Schedule | None) -> int:
    """How many operators are held at once."""
    return 1 if schedule is None else len(schedule.common) + schedule.irregular


def _separable(shape: Shape, copies: int, max_bytes: float, wide: bool = False) -> Plan:
    entries = sum(s**2 for s in shape) * copies
    sizes.check_size("The separable operator", shape, entries, max_bytes, "Use fewer `points`")
    return Plan("separable", wide)


def periodic_plan(
    model: Model, torus: Lattice, schedule: Schedule | None, operator: str, max_bytes: float
) -> Plan:
    """The operator for a grid with angles: separable where that is known to hold, else dense."""
    flow, shape = lattice_flow(model), torus.shape
    copies = _copies(schedule)
    linear = flow.dynamics.has_kernel and not flow.killed
    if operator in ("sparse", "fourier") or (operator == "separable" and not linear):
        raise ValueError(
            f"`operator` {operator!r} cannot wrap the `angles` of this model. Use operator='auto'."
        )
    by_axis = operator == "separable" or (operator == "auto" and linear and _is_diagonal(flow))
    if by_axis and flow.n > 1:
        return _separable(shape, copies, max_bytes)
    other = " or GaussianSum" if model.dynamics.has_moments else ""
    remedy = f"A state with `angles` needs it: use fewer `points`{other}"
    sizes.check_size("The dense operator", shape, torus.size**2 * copies, max_bytes, remedy)
    return Plan("dense")


def make_plan(
    model: Model,
    lattice: Lattice,
    schedule: Schedule | None,
    operator: str,
    threshold: float | None,
    stencil: int | None,
    max_bytes: float,
) -> Plan:
    """The operator that was asked for, or for "auto" the fastest accurate one."""
    flow, shape, size = lattice_flow(model), lattice.shape, lattice.size
    copies = _copies(schedule)
    whole = size**2 * copies

    def dense(wide: bool = False, remedy: str = "Use operator='auto' or a MovingGrid") -> Plan:
        sizes.check_size("The dense operator", shape, whole, max_bytes, remedy)
        return Plan("dense", wide)

    if not flow.dynamics.has_kernel:
        if operator not in ("auto", "dense"):
            raise ValueError(
                f"`operator` {operator!r} needs an exact kernel, which these dynamics don't have. "
                "Use operator='dense'."
            )
        return dense(remedy="Nonlinear dynamics need it: use fewer `points`, leave `method` out")
    auto = operator == "auto"
    if operator == "dense" or (auto and size <= SMALL and (flow.n == 1 or not _is_diagonal(flow))):
        return dense()
    by_axis = sizes.fits(sum(s**2 for s in shape) * copies, max_bytes)
    if auto and flow.n > 1 and by_axis and _is_diagonal(flow):
        return Plan("separable")

    kernels, coupled, steepness = _survey(flow, lattice, schedule) or (None, None, np.inf)
    limit = narrow.limit(flow.n) if threshold is None else 0.49
    variances = np.zeros(1) if kernels is None else np.linalg.eigvalsh(kernels.cov)
    wide = bool(variances.min() > 1.01 * limit)
    if operator == "separable" or (auto and flow.n > 1 and by_axis and coupled is np.False_):
        if coupled:
            raise ValueError(
                "`operator` 'separable' needs dynamics that don't couple the axes: a diagonal "
                "matrix and noise. Use operator='auto'."
            )
        return _separable(shape, copies, max_bytes, wide and threshold is None)

    threshold = threshold or default_threshold(flow.n)
    if kernels is not None:
        reach = sparse.source_reach(kernels, threshold, limit)
    else:
        reach = np.eye(flow.n), np.full(flow.n, stencil or np.inf)
    tiling = sparse.choose_tiling(shape, *reach)
    banded, stored = Plan("sparse", wide, tiling, threshold, limit), tiling.entries(shape)
    if operator == "sparse":
        remedy = "Lower `threshold`, give a `stencil` if values are traced, use operator='fourier'"
        sizes.check_size("The sparse operator", shape, stored * copies, max_bytes, remedy)
        return banded
    if auto:
        # Sampled kernels keep their accuracy in the tails, so they are preferred at a similar cost.
        # With a potential they are preferred by more, as exp(ψ) magnifies the Fourier noise floor.
        rebuilt = schedule is not None and schedule.irregular
        affordable = 2**27 if flow.n == 1 or flow.killed else 2**22 if rebuilt else 2**24
        # exp(ψ) shifts the kernel by Q∇ψ, which must stay well inside the threshold.
        centred = steepness * math.sqrt(variances.max()) < 1.5
        small = min(size**2 / 2.5, affordable)
        if centred and stored < small and sizes.fits(stored * copies, max_bytes):
            return banded
        if size**2 <= affordable and sizes.fits(whole, max_bytes):
            return dense(wide and limit == narrow.limit(flow.n))
    layout = fourier.choose_layout(shape, kernels)
    tables = sum(2 * m * s for m, s in zip(layout.modes, shape, strict=True))
    entries = 4 * math.prod(layout.modes) + 2 * tables
    sizes.check_size("The Fourier operator", shape, entries, max_bytes, "Use fewer `points`")
    return Plan("fourier", layout=layout)
