"""`Direct`, and the models that it takes."""

from jaxfilter.core.quadrature import per_axis
from jaxfilter.engine.contract import Engine, Method, Unsupported
from jaxfilter.methods.direct.affinity import check_affine, state_functions
from jaxfilter.methods.direct.engine import DirectEngine
from jaxfilter.methods.direct.points import Points
from jaxfilter.methods.direct.tilt import FEWEST_NODES, closed_form
from jaxfilter.model import arguments
from jaxfilter.model.dynamics import Discrete, YauType
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Additive
from jaxfilter.model.priors import Components, Mixture
from jaxfilter.model.sensors import Increments
from jaxfilter.model.student import StudentSensor
from jaxfilter.records.schedule import Schedule

FEWEST_POINTS = 13  # on each axis of a prior's lattice
MOST_TERMS = 2**25  # components times nodes, in one step
GRID_DIMENSIONS = 4


def _needs_quadrature(model: Model) -> bool:
    flow = Flow(model.dynamics, model.dim)
    return flow.gauged and closed_form(flow) is None


def _component_count(model: Model) -> int:
    return model.prior.means.shape[-2] if isinstance(model.prior, Mixture) else 1


def _layout(model: Model, size: int | None) -> Points | None:
    """The points that stand for the prior, or None where its Gaussians can be kept."""
    prior, n = model.prior, model.dim
    if isinstance(prior, Components) and (prior.atomic or not Flow(model.dynamics, n).gauged):
        return None
    lattices = _component_count(model)
    budget, most = (2**12, 2**10) if _needs_quadrature(model) else (2**16, 2**12)
    size = size or min(max(per_axis(budget // lattices, n), FEWEST_POINTS), most)
    return Points(lattices, size, n, not isinstance(prior, Components))


def _refusal(model: Model, size: int | None) -> str | None:
    """Why the structure of a model is beyond the method, if it is."""
    dynamics, observation = model.dynamics, model.observation
    if any(isinstance(part, StudentSensor) for part in observation.parts):
        return "The Sensor has a `dof`, but Direct needs Gaussian noise."
    if not isinstance(observation, Additive):
        kind = observation.kind
        return f"`observation` is a {kind}, but Direct needs a Sensor or Increments."
    if observation.has_state_noise or (isinstance(dynamics, Discrete) and dynamics.has_state_noise):
        return "`cov` is StateDependent, but Direct needs noise that is free of the state."
    if observation.angles:
        return "`angles` wrap, so the measurement is not affine in x, as Direct needs."
    if observation.space.points:
        return f"`h` returns {observation.layout}, which is not affine in x, as Direct needs."
    if not (dynamics.has_kernel or isinstance(dynamics, Discrete)):
        return (
            "`dynamics` must be Affine, Benes, Yau with no substeps or an affine Discrete for "
            f"Direct, got {type(dynamics).__name__}."
        )
    if isinstance(dynamics, Discrete) and isinstance(observation, Increments):
        return "`dynamics` must be in continuous time for Direct to integrate Increments."
    if isinstance(dynamics, YauType) and dynamics.potential and dynamics.potential.takes("u"):
        return "`potential` takes an input, so it jumps between steps, which Direct cannot follow."
    points = _layout(model, size)
    terms = _component_count(model) if points is None else points.total
    if _needs_quadrature(model):
        terms *= FEWEST_NODES**model.dim
    if terms > MOST_TERMS:
        return (
            f"`model` needs a quadrature of {terms:.1e} terms a step in Direct, over the limit of "
            f"{MOST_TERMS:.1e}. It needs none for a prior of samples, Mixture(1.0, samples, 0.0), "
            "with Affine dynamics or a catalog.LogSumExp potential."
        )
    return None


def is_closed_form(model: Model) -> bool:
    """Whether Direct is the default method, judged by a model's structure and not by its values.

    It is where it needs no quadrature and no function has to be affine. Beyond the dimensions of a
    grid, it is wherever it may run.
    """
    if _refusal(model, None) is not None:
        return False
    exact = _layout(model, None) is None and not _needs_quadrature(model)
    return model.dim > GRID_DIMENSIONS or (exact and not state_functions(model))


class Direct(Method):
    """The finite-dimensional filter, exact at any step and with no grid over the state.

    It takes `Affine`, `Benes`, `Yau` or affine `Discrete` dynamics, a `Sensor` or `Increments`
    that is affine in x, and any prior. It is closed-form in any dimension for affine dynamics with
    a `Gaussian` or `Mixture` prior, and for a `catalog.LogSumExp` potential with a prior of
    samples. Other priors become weighted points, and other potentials are integrated by
    quadrature, in up to about three dimensions.

    Args:
        parallel: Use an associative scan, whose depth is the logarithm of the record's length.
            It does more work in all, so it is meant for accelerators.
        points: Points on each axis, for a prior that becomes weighted points. Raise it if the
            result is flagged `UNRESOLVED`.
    """

    _static = ("parallel", "points")
    takes_exact_sensors = True

    def __init__(self, parallel: bool = False, points: int | None = None) -> None:
        self.parallel = bool(parallel)
        self.points = None if points is None else arguments.count(points, "points", FEWEST_POINTS)

    def kernel_flow(self, model: Model) -> Flow:
        return Flow(model.dynamics, model.dim)

    def bind(self, model: Model, schedule: Schedule | None) -> Engine:
        refusal = _refusal(model, self.points)
        if refusal is not None:
            raise Unsupported(refusal)
        check_affine(model, schedule)
        assert isinstance(model.observation, Additive)
        noisy = arguments.is_definite(model.observation.cov) is True
        return DirectEngine(model, _layout(model, self.points), self.parallel, noisy)
