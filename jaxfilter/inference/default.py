"""The method for a model when the user names none."""

from typing import Any

import jax
import numpy as np

from jaxfilter.engine.contract import Method
from jaxfilter.gaussian.space import VECTORS
from jaxfilter.methods.direct import Direct, is_closed_form
from jaxfilter.methods.gaussian_sum import GaussianSum
from jaxfilter.methods.grids.moving import MovingGrid
from jaxfilter.methods.grids.sizes import MAX_DIM
from jaxfilter.methods.particles import Particles
from jaxfilter.model.arguments import is_definite
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.dynamics import Discrete, NonAdditive
from jaxfilter.model.functions import functions_in
from jaxfilter.model.model import Model
from jaxfilter.model.motion import DiscreteTime
from jaxfilter.model.observations import Additive
from jaxfilter.model.sensors import Increments, Sensor
from jaxfilter.model.several import Several
from jaxfilter.model.structure import has_continuous_draws, is_affine
from jaxfilter.model.switching import AnyModel

PARTICLES = 10_000  # for an error of a few hundredths of a deviation


def _as_matrices(model: Model, u: Any) -> Model:
    """A stand-in with a matrix for each function of the state that is affine."""
    dynamics, observation, n = model.dynamics, model.observation, model.dim
    if (
        isinstance(dynamics, Discrete)
        and not dynamics.has_matrix
        and is_affine(dynamics.transition, n, u)
    ):
        dynamics = dynamics._replace(transition=np.ones(()))
    if (
        not observation.has_matrix
        and isinstance(observation, Additive)
        and is_affine(observation.h, n, u)
    ):
        if isinstance(observation, Several):
            observation = Sensor(1.0, 1.0, observation.angles)._replace(cov=observation.cov)
        observation = observation._replace(h=np.ones(()))
    return model._replace(dynamics=dynamics, observation=observation)


def is_linear(model: Model) -> bool:
    """Whether the dynamics have a kernel and h is affine, by the structure of their functions."""
    plain = _as_matrices(model, None)
    return plain.dynamics.has_kernel and plain.observation.has_matrix


def _only_direct_is_exact(model: Model) -> bool:
    """Whether the measurement is an integral along the path, or has a channel with no noise."""
    observation = model.observation
    definite = is_definite(observation.cov) if isinstance(observation, Additive) else None
    return definite is not None and (isinstance(observation, Increments) or not definite)


def default_method(model: AnyModel, u: Any = None) -> Method:
    """The method that is accurate soonest, judged by structure, so that a trace changes nothing.

    `Direct` is exact where it is closed-form. `MovingGrid` is exact to rounding in one dimension,
    and with an exact kernel in two. `Particles` take a simulator that no grid can, and
    `GaussianSum` takes the rest. `u` is the input of one step.
    """
    dynamics = [part.dynamics for part in model.models]
    bare = [part for part in dynamics if isinstance(part, DiscreteTime) and not part.has_moments]
    fits_grid = isinstance(model, Model) and model.space == VECTORS and model.dim <= 2
    for part in bare:
        has_density = part.has_density and fits_grid
        if part.has_draws and not (has_density and has_continuous_draws(part, model.dim, u)):
            return Particles(PARTICLES, jax.random.key(0))
    if (
        not isinstance(model, Model)
        or model.space != VECTORS
        or isinstance(model.dynamics, NonAdditive)
    ):
        return GaussianSum()
    plain, n = _as_matrices(model, u), model.dim
    has_kernel, linear = plain.dynamics.has_kernel, plain.observation.has_matrix
    if has_kernel and linear and is_closed_form(plain):
        return Direct()
    unknown = u is None and any(function.needs_input for function in functions_in(plain))
    if n > MAX_DIM and unknown and _only_direct_is_exact(model) and is_closed_form(model):
        return Direct()
    # Each return of a scan is a narrow mode, which a sum of Gaussians keeps apart.
    if any(isinstance(part, Clutter) for part in model.observation.parts) and not bare:
        return GaussianSum()
    # Such noise may be narrower than a cell in one place, and wider than the grid in another.
    if model.dynamics.is_continuous and model.dynamics.has_state_noise:
        return GaussianSum()
    if n == 1 or bare:
        return MovingGrid()
    has_kernel = model.dynamics.has_kernel
    # In three and four dimensions its grid suits one mode, which a curved sensor may not leave.
    suits = n == 2 or (n <= MAX_DIM and (linear or model.dynamics.has_potential))
    return MovingGrid() if has_kernel and suits else GaussianSum()
