"""Optimal nonlinear Bayesian filtering in JAX."""

from jaxfilter import kernels
from jaxfilter.core.status import AccuracyWarning, Status
from jaxfilter.inference.results import Result, State
from jaxfilter.inference.streaming import forecast, init, step
from jaxfilter.inference.verbs import filter, log_likelihood, sample_paths, smooth
from jaxfilter.methods.posterior import Posterior
from jaxfilter.model.dynamics import SDE, Affine, Benes, Discrete, Markov, Yau
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Increments, Likelihood, Sensor
from jaxfilter.model.priors import Density, Gaussian, Mixture

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "AccuracyWarning",
    "Affine",
    "Benes",
    "Density",
    "Discrete",
    "Gaussian",
    "Increments",
    "Likelihood",
    "Markov",
    "Mixture",
    "Model",
    "Posterior",
    "Result",
    "Sensor",
    "State",
    "Status",
    "Yau",
    "filter",
    "forecast",
    "init",
    "kernels",
    "log_likelihood",
    "sample_paths",
    "smooth",
    "step",
]
