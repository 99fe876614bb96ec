"""`MovingGrid`, as the user states it."""

import math
from typing import Any

from jaxfilter.engine.contract import MAX_BYTES, Engine, Method, Unsupported
from jaxfilter.methods.grids import sizes
from jaxfilter.methods.grids.base import lattice_flow
from jaxfilter.methods.grids.moving.engine import MovingEngine
from jaxfilter.methods.grids.nonlinear import check_density
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.records.schedule import Schedule

POINTS = {1: 512, 2: 128, 3: 40, 4: 20}
POINTS_WITHOUT_KERNEL = {1: 256, 2: 48}  # each step builds a dense operator


class MovingGrid(Method):
    """The optimal filter on a grid that follows the posterior, in 1 to 4 dimensions.

    In one and two dimensions the grid is a box around all the mass, so it keeps minor modes. In
    three and four it is fitted to the covariance, and suits a posterior with one main mode.

    Args:
        points: The count on each axis, or one count for all. By default 512, 128, 40 or 20 in 1, 2,
            3 or 4 dimensions, and 256 or 48 for dynamics that have no exact kernel.
        max_bytes: A grid, an operator or the stored steps of a record may take this much memory.
    """

    _static = ("points", "_max_bytes")

    def __init__(self, points: Any = None, *, max_bytes: float = MAX_BYTES) -> None:
        self.points = None if points is None else sizes.read_points(points, 8)
        self._max_bytes = float(max_bytes)

    def kernel_flow(self, model: Model) -> Flow:
        return lattice_flow(model)

    def bind(self, model: Model, schedule: Schedule | None) -> Engine:
        check_density(model.dynamics, "MovingGrid")
        n, exact = model.dim, model.dynamics.has_kernel
        if not exact and n > 2:
            raise Unsupported(
                f"`method` MovingGrid serves nonlinear dynamics in 1 or 2 dimensions, and the "
                f"prior has {n}."
            )
        default = (POINTS if exact else POINTS_WITHOUT_KERNEL).get(n, 0)
        shape = sizes.lattice_shape(self.points or (default,), n, "MovingGrid")
        sizes.check_lattice(shape, self._max_bytes, "Use fewer `points`")
        if not exact or n == 1:
            dense = not exact or lattice_flow(model).killed
            entries = math.prod(shape) ** 2 / (1 if dense else 8)
            sizes.check_size("A prediction", shape, entries, self._max_bytes, "Use fewer `points`")
        return MovingEngine(model, shape)
