"""`GaussianSum`, as the user states it."""

from collections.abc import Iterable

import numpy as np

from jaxfilter.core.linalg import real
from jaxfilter.engine.contract import MAX_BYTES, Engine, Method, Unsupported
from jaxfilter.methods.gaussian_sum import discrete
from jaxfilter.methods.gaussian_sum.engine import SumEngine
from jaxfilter.methods.gaussian_sum.merge import SEEDS
from jaxfilter.methods.gaussian_sum.moves import exact_flow
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.model import arguments
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.schedule import Schedule

COMPONENTS = {1: 128, 2: 72, 3: 80, 4: 112}  # by the number of states, for about 0.02 deviations
# Of a Gaussian, by its directions. In one they are cheap, and otherwise the fewest that lie evenly.
PIECES = (1, 32, 8, 16)
DIRECTIONS = 3  # along which one split narrows a Gaussian; later splits take others
MOST_AXES = 4  # that `axes` may ask for


class GaussianSum(Method):
    """A sum of Gaussians that are split where the model bends, weighed, and merged again.

    Each Gaussian moves by the exact kernel or by sigma points. It is then split into pieces that
    are narrow along the directions in which the model bends, each piece is updated, and the pieces
    are merged by clustering. It takes every model but `Markov` dynamics. `Result.error` estimates
    the error of the mean, and past 0.1 deviations a step is flagged `INACCURATE`.

    Args:
        components: The Gaussians that are carried, shared among the regimes. Cost follows it. Try
            4 for training, 8 for a large batch, and 1,024 for a reference. The default is about
            100, for an error of about 0.02 deviations, and fewer past ten states.
        axes: The most directions that one split narrows, of which up to 3 are used. A tuple of the
            state's components counts as its length. With 0 this is a Gaussian filter.
        max_bytes: A filter that needs more memory than this is refused.
    """

    _static = ("components", "axes", "_max_bytes")
    takes_exact_sensors = True
    takes_angles = True
    takes_switching = True

    def __init__(
        self,
        components: int | None = None,
        axes: int | Iterable[int] | None = None,
        *,
        max_bytes: float = MAX_BYTES,
    ) -> None:
        self.components = None if components is None else arguments.count(components, "components")
        self.axes = _read_axes(axes)
        self._max_bytes = float(max_bytes)

    def kernel_flow(self, model: Model) -> Flow | None:
        return exact_flow(model, switching=False)

    def bind(self, model: AnyModel, schedule: Schedule | None) -> Engine:
        for dynamics in (part.dynamics for part in model.models):
            if not dynamics.has_moments:
                raise Unsupported(
                    f"`dynamics` is {type(dynamics).__name__}, which has no mean for GaussianSum "
                    "to follow. State it as Discrete or NonAdditive if you can."
                )
        budget = self._budget(model)
        needed = _bytes(model, budget)
        if needed > self._max_bytes:
            raise ValueError(
                f"{budget.size * len(model.models):,} `components` of {model.dim} states need "
                f"{needed / 2**30:.3g} GiB of memory, above the limit of "
                f"{self._max_bytes / 2**30:.3g} GiB. Use fewer `components`, or raise `max_bytes`."
            )
        return SumEngine(model, budget)

    def _budget(self, model: AnyModel) -> Budget:
        n, regimes = model.dim, len(model.models)
        if isinstance(self.axes, tuple) and any(a >= n for a in self.axes):
            raise ValueError(
                f"`axes` must name components of the state below {n}, got {self.axes}."
            )
        if self.components is not None and self.components < regimes:
            raise ValueError(f"`components` must be at least {regimes}, one for each regime.")
        axes = len(self.axes) if isinstance(self.axes, tuple) else self.axes
        # A regime splits the Gaussians of all regimes, and clutter updates each piece for every
        # return. So half as many pieces of each are enough.
        branches = regimes > 1 or _terms(model) > 1
        usual = DIRECTIONS - 1 if branches else DIRECTIONS
        directions = min(n, DIRECTIONS, usual if axes is None else axes)
        return Budget(self._size(n, regimes), PIECES[directions], directions, model.space)

    def _size(self, n: int, regimes: int) -> int:
        """The Gaussians of each regime."""
        if self.components is not None:
            return self.components // regimes
        return 1 if self.axes == 0 else _default_size(n, regimes)


def _default_size(n: int, regimes: int) -> int:
    """The Gaussians of each regime. One costs n³, so past ten states their number falls as that."""
    size = COMPONENTS.get(n, COMPONENTS[max(COMPONENTS)])
    return max(int(size * min(1, (10 / n) ** 3) / min(regimes, 2)), 1)


def _read_axes(axes: int | Iterable[int] | None) -> int | tuple[int, ...] | None:
    if axes is None:
        return None
    read = (
        arguments.indices(axes, "axes") if np.iterable(axes) else arguments.count(axes, "axes", 0)
    )
    rank = len(set(read)) if isinstance(read, tuple) else read
    if rank > MOST_AXES or (isinstance(read, tuple) and rank < len(read)):
        raise ValueError(
            f"`axes` must be a count up to {MOST_AXES}, or that many distinct components of the "
            f"state, got {axes}."
        )
    return read if rank else 0


def _terms(model: AnyModel) -> int:
    """The most Gaussians that an update makes of one piece."""
    return max(part.observation.terms for part in model.models)


def _bytes(model: AnyModel, budget: Budget) -> float:
    """What a step holds at once: each piece's sigma points and moments, and its distances."""
    n, regimes = model.dim, len(model.models)
    sources = regimes * budget.size
    each = 6 * (n + 2) ** 2 + 2 * min(budget.size, SEEDS)
    pieces = budget.pieces * _terms(model)
    if budget.directions and any(m.dynamics.has_shocks for m in model.models):
        pieces += discrete.PIECES
    pairs = sources**2 if budget.directions else 0
    return real().itemsize * regimes * (sources * pieces * each + pairs)
