"""Bind a method to a model, or refuse it and name the methods that do take it."""

import jax
import numpy as np

from jaxfilter.engine.contract import Engine, Method, Unsupported
from jaxfilter.inference.default import is_linear
from jaxfilter.methods.direct import Direct
from jaxfilter.methods.gaussian_sum import GaussianSum
from jaxfilter.methods.grids.fixed import Grid
from jaxfilter.methods.grids.moving import MovingGrid
from jaxfilter.methods.kalman import EKF, UKF
from jaxfilter.methods.particles import Particles
from jaxfilter.model.arguments import is_definite
from jaxfilter.model.observations import Additive
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.records.schedule import Schedule


def engine_for(model: AnyModel, method: Method, schedule: Schedule | None) -> Engine:
    """The method's engine. A refusal is completed with the methods that accept the same model."""
    try:
        return _bound(model, method, schedule)
    except Unsupported as refusal:
        able = [type(other).__name__ for other in _others(method) if _takes(model, other)]
        listed = " or ".join(filter(None, [", ".join(able[:-1]), *able[-1:]]))
        use = f" {refusal.remedy}, or use" if refusal.remedy else " Use"
        none = f" {refusal.remedy}." if refusal.remedy else " No other method takes this model."
        raise ValueError(f"{refusal}{use} {listed}." if able else f"{refusal}{none}") from None


def _bound(model: AnyModel, method: Method, schedule: Schedule | None) -> Engine:
    name = type(method).__name__
    if isinstance(model, Switching) and not method.takes_switching:
        raise Unsupported(f"`method` {name} cannot follow a Switching.")
    if model.angles and not method.takes_angles:
        raise Unsupported(f"`method` {name} cannot wrap the `angles` of a state.")
    for component in model.layout.parts:
        if component.kind is not None and not method.takes_manifolds:
            where = f" {component.name!r}" * bool(component.name)
            raise Unsupported(
                f"`method` {name} cannot carry the {component.kind.__name__}{where} of the state."
            )
    for part in model.models:
        sensors = [each for each in part.observation.parts if isinstance(each, Additive)]
        if (
            any(is_definite(each.cov) is False for each in sensors)
            and not method.takes_exact_sensors
        ):
            raise Unsupported(
                f"The observation's `cov` is singular, which {name} cannot weigh.",
                "Give every channel some noise",
            )
        method.kernel_flow(part)  # which refuses dynamics that a random method cannot draw
    return method.bind(model, schedule)


def _others(method: Method) -> list[Method]:
    """The package's other methods, from the most accurate down."""
    grid, particles = Grid(-np.pi, np.pi, 8), Particles(2, jax.random.key(0))
    every = [Direct(), MovingGrid(), grid, GaussianSum(), particles, EKF(), UKF()]
    return [other for other in every if type(other) is not type(method)]


def _takes(model: AnyModel, method: Method) -> bool:
    if isinstance(method, Direct) and not all(map(is_linear, model.models)):
        return False
    try:
        _bound(model, method, None)
    except ValueError:
        return False
    return True
