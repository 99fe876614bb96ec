"""`Grid`, as the user states it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfilter.core.angles import is_angle
from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import cholesky, mm, solve_lower
from jaxfilter.core.pytree import is_traced
from jaxfilter.engine.contract import MAX_BYTES, Engine, Method
from jaxfilter.methods.grids import sizes
from jaxfilter.methods.grids.base import lattice_flow
from jaxfilter.methods.grids.fixed.engine import GridEngine
from jaxfilter.methods.grids.fixed.plan import default_threshold, make_plan, periodic_plan
from jaxfilter.methods.grids.fixed.transitions import to_lattice
from jaxfilter.methods.grids.nonlinear import check_density
from jaxfilter.methods.grids.operators.lattice import Lattice, nodes
from jaxfilter.methods.grids.operators.periodic import Torus
from jaxfilter.model import arguments
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.records.schedule import Schedule

OPERATORS = ("auto", "dense", "separable", "fourier", "sparse")


class Grid(Method):
    """The optimal filter on a fixed, evenly spaced grid in 1 to 4 dimensions.

    The axis of one of the model's `angles` must span a turn, with or without its last cell. It is
    periodic, with `points` distinct nodes from `lower` on, and takes the dense or the separable
    operator.

    Args:
        lower: The first point of each axis, or one number for all.
        upper: The last point of each axis.
        points: The count on each axis, or one count for all.
        operator: How predictions are computed: "dense", "separable" (for dynamics that don't
            couple the axes), "sparse", "fourier", or "auto" for the fastest accurate one.
        threshold: The sparse operator drops entries whose exponent ½ dᵀQ⁻¹d is above this. The
            default drops nothing that the precision could show.
        stencil: How many cells a sparse kernel reaches to each side. It is needed only on a large
            grid when the dynamics or the times are traced, so that the reach can't be computed.
        max_bytes: A grid, an operator or the stored steps of a record may take this much memory.
    """

    _static = ("points", "operator", "threshold", "stencil", "_max_bytes")
    takes_angles = True

    def __init__(
        self,
        lower: Any,
        upper: Any,
        points: Any,
        operator: str = "auto",
        *,
        threshold: float | None = None,
        stencil: int | None = None,
        max_bytes: float = MAX_BYTES,
    ) -> None:
        if operator not in OPERATORS:
            raise ValueError(f"`operator` must be one of {OPERATORS}, got {operator!r}.")
        if threshold is not None and not (operator in ("auto", "sparse") and threshold > 0):
            raise ValueError(
                f"`threshold` must be positive and goes with operator='sparse', got {threshold} "
                f"with {operator!r}. It bounds the exponent: 10 keeps entries above exp(−10)."
            )
        self.lower, self.upper = arguments.box(lower, upper)
        self.points = sizes.read_points(points, 2)
        self.operator = operator
        self.threshold = None if threshold is None else float(threshold)
        self.stencil = None if stencil is None else arguments.count(stencil, "stencil")
        self._max_bytes = float(max_bytes)

    def _lattice(self, n: int) -> Lattice:
        shape = sizes.lattice_shape(self.points, n, "Grid")
        if len(self.lower) not in (1, n):
            raise ValueError(
                f"`lower` and `upper` have {len(self.lower)} entries, but the prior has {n} "
                "dimension(s). Give one number, or one for each axis."
            )
        sizes.check_lattice(shape, self._max_bytes, "Use fewer `points`")
        # The spacing comes from the ends: a difference of neighbours would have lost digits.
        cell = (self.upper - self.lower) / (np.array(shape) - 1)
        return Lattice((self.lower + self.upper) / 2 * np.ones(n), cell[:, None] * np.eye(n), shape)

    def _torus(self, n: int, angles: tuple[int, ...]) -> Torus:
        lattice, turns = self._lattice(n), is_angle(n, angles)
        shape = np.array(lattice.shape)
        xp: Any = jnp if is_traced(self) else np
        stated, cell = xp.diagonal(xp.asarray(lattice.basis)), 2 * np.pi / shape
        if not is_traced(self) and (short := turns & (np.asarray(stated) < 0.99 * cell)).any():
            a = int(np.argmax(short))
            raise ValueError(
                f"`lower` and `upper` span {stated[a] * (shape[a] - 1):.4g} on axis {a}, which is "
                "one of the model's `angles`. Give it a whole turn, such as -pi to pi."
            )
        origin = xp.where(turns, self.lower + cell * (shape - 1) / 2, lattice.origin)
        return Torus(origin, xp.diag(xp.where(turns, cell, stated)), lattice.shape, angles)

    def kernel_flow(self, model: Model) -> Flow:
        return lattice_flow(model)

    def bind(self, model: Model, schedule: Schedule | None) -> Engine:
        check_density(model.dynamics, "Grid")
        if model.angles:
            torus = self._torus(model.dim, model.angles)
            plan = periodic_plan(model, torus, schedule, self.operator, self._max_bytes)
            return GridEngine(model, torus, plan)
        lattice = self._lattice(model.dim)
        options = (self.operator, self.threshold, self.stencil, self._max_bytes)
        return GridEngine(model, lattice, make_plan(model, lattice, schedule, *options))

    @full_precision
    def sparsity(self, model: Model, gap: float, t0: float = 0.0, u: Any = None) -> float:
        """The share of the kernel's entries that `threshold` drops, for a step of length `gap`."""
        flow, lattice = lattice_flow(model), self._lattice(model.dim)
        if not flow.dynamics.has_kernel:
            raise ValueError("`model` has no exact kernel, so only the dense operator serves it.")
        in_cells = to_lattice(flow.kernel(jnp.asarray(t0), jnp.asarray(gap), u)[0], lattice)
        root, at = cholesky(in_cells.cov), nodes(lattice.shape)
        targets = np.asarray(solve_lower(root, at))
        means = np.asarray(solve_lower(root, mm(in_cells.M, at) + in_cells.shift[:, None]))
        bound = 2 * (self.threshold or default_threshold(flow.n))
        kept = sum((((targets - mean[:, None]) ** 2).sum(0) <= bound).sum() for mean in means.T)
        return float(1 - kept / lattice.size**2)
