"""`GaussianSum`: its arguments, and the sizes that it chooses for a model."""

from collections.abc import Iterable

import numpy as np

from jaxfilter.core.linalg import real
from jaxfilter.engine.contract import MAX_BYTES, Engine, Method, Unsupported
from jaxfilter.methods.gaussian_sum import discrete
from jaxfilter.methods.gaussian_sum.engine import SumEngine
from jaxfilter.methods.gaussian_sum.merge import SEEDS
from jaxfilter.methods.gaussian_sum.propagation import exact_flow
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.model import arguments
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.schedule import Schedule

# The default size by the number of states, for an error of about 0.02 standard deviations.
COMPONENTS = {1: 128, 2: 128, 3: 80, 4: 112}
ROTATION_COMPONENTS = 256  # for up to six states, as a prior may cover all rotations
# The children of a component, by the number of split directions. In one direction they are cheap,
# and in more these are the fewest that cover the directions evenly.
CHILDREN = (1, 32, 8, 16)
DIRECTIONS = 3  # the most along which one split narrows a component; later splits take others
MAX_AXES = 4  # that `axes` may ask for


class GaussianSum(Method):
    """A Gaussian-sum filter that splits its components where the model is nonlinear.

    Each component is propagated by the exact kernel or by sigma points. It is then split into
    Gaussians that are narrow along the most nonlinear directions, each is updated, and the mixture
    is reduced again by clustering. It takes every model but `Markov` dynamics. `Result.error`
    estimates the error of the mean, and past 0.1 standard deviations a step is flagged
    `INACCURATE`.

    Args:
        components: The number of Gaussians, shared among the regimes, which sets the cost. Try 4
            for training, 8 for a large batch, and 1,024 for a reference. The default is about 100,
            for an error of about 0.02 standard deviations, and fewer past ten states.
        axes: The most directions that one split narrows, of which up to 3 are used. A tuple of the
            state's components counts as its length. With 0 this is a Gaussian filter.
        max_bytes: A filter that needs more memory than this is refused.
    """

    _static = ("components", "axes", "_max_bytes")
    takes_exact_sensors = True
    takes_angles = True
    takes_manifolds = True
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
        size = self._size(n, regimes, bool(model.space.points))
        axes = len(self.axes) if isinstance(self.axes, tuple) else self.axes
        # A regime splits the components of all regimes, and clutter updates each child for every
        # return. So half as many children are enough.
        has_hypotheses = regimes > 1 or _terms(model) > 1
        default = DIRECTIONS - 1 if has_hypotheses else DIRECTIONS
        # A split that is merged again is less accurate than quadrature, and with so many states
        # that the default is one Gaussian, it costs many times as much and gains nothing.
        has_sensor = any(_has_gaussian_noise(m) for m in model.models)
        if size == 1 and (self.components is None or not has_sensor):
            default = 0
        directions = min(n, DIRECTIONS, default if axes is None else axes)
        return Budget(size, CHILDREN[directions], directions, model.space.charted)

    def _size(self, n: int, regimes: int, is_curved: bool = False) -> int:
        """The number of components in each regime."""
        if self.components is not None:
            return self.components // regimes
        if self.axes == 0:
            return 1
        # A component costs n³, so past ten states their number falls as 1 / n³.
        size = COMPONENTS.get(n, COMPONENTS[max(COMPONENTS)]) * min(1, (10 / n) ** 3)
        if is_curved:
            size = max(size, ROTATION_COMPONENTS * min(1, (6 / n) ** 3))
        return max(int(size / min(regimes, 2)), 1)


def _read_axes(axes: int | Iterable[int] | None) -> int | tuple[int, ...] | None:
    if axes is None:
        return None
    read = (
        arguments.indices(axes, "axes") if np.iterable(axes) else arguments.count(axes, "axes", 0)
    )
    rank = len(set(read)) if isinstance(read, tuple) else read
    if rank > MAX_AXES or (isinstance(read, tuple) and rank < len(read)):
        raise ValueError(
            f"`axes` must be a count up to {MAX_AXES}, or that many distinct components of the "
            f"state, got {axes}."
        )
    return read if rank else 0


def _has_gaussian_noise(model: Model) -> bool:
    return model.observation.has_moments or model.observation.terms > 1


def _terms(model: AnyModel) -> int:
    """The most Gaussians that an update makes of one child."""
    return max(part.observation.terms for part in model.models)


def _bytes(model: AnyModel, budget: Budget) -> float:
    """The memory of one step: each child's sigma points, moments and distances to the seeds."""
    n, regimes = model.dim, len(model.models)
    parents = regimes * budget.size
    each = 6 * (n + 2) ** 2 + 2 * min(budget.size, SEEDS)
    children = budget.children * _terms(model)
    if budget.directions and any(m.dynamics.has_shocks for m in model.models):
        children += discrete.NOISE_CHILDREN
    pairs = parents**2 if budget.directions else 0
    return real().itemsize * regimes * (parents * children * each + pairs)
