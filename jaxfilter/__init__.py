"""Optimal nonlinear Bayesian filtering in JAX."""

from jaxfilter import catalog, extend, kernels, plot
from jaxfilter.core.rotation import Rotation
from jaxfilter.core.status import AccuracyWarning, Status
from jaxfilter.evaluation.bound import cramer_rao
from jaxfilter.evaluation.monte_carlo import evaluate
from jaxfilter.evaluation.report import Report, Score
from jaxfilter.fitting.maximum_likelihood import Fit, fit
from jaxfilter.inference.fixed_lag import smooth_lag
from jaxfilter.inference.results import Result
from jaxfilter.inference.simulate import simulate
from jaxfilter.inference.state import State
from jaxfilter.inference.streaming import forecast, init, posterior, step
from jaxfilter.inference.transition import transition_log_prob
from jaxfilter.inference.verbs import filter, log_likelihood, sample_paths, smooth
from jaxfilter.methods.direct import Direct
from jaxfilter.methods.enkf import EnKF
from jaxfilter.methods.gaussian_sum import GaussianSum
from jaxfilter.methods.grids.fixed import Grid
from jaxfilter.methods.grids.moving import MovingGrid
from jaxfilter.methods.kalman import EKF, UKF
from jaxfilter.methods.particles import Particles
from jaxfilter.model.clutter import Clutter
from jaxfilter.model.dynamics import SDE, Affine, Benes, Discrete, Markov, NonAdditive, Yau
from jaxfilter.model.likelihood import Likelihood
from jaxfilter.model.model import Model
from jaxfilter.model.noise import StateDependent
from jaxfilter.model.priors import Density, Gaussian, Mixture
from jaxfilter.model.sensors import Increments, Sensor
from jaxfilter.model.switching import Switching
from jaxfilter.posteriors.base import Posterior
from jaxfilter.prediction.predict import predict
from jaxfilter.prediction.prediction import Prediction
from jaxfilter.prediction.several import SensorPredictions as _SensorPredictions
from jaxfilter.records.streams import align
from jaxfilter.stored import exporting as _exporting

__version__ = "0.2.0"
_exporting.register(Prediction, _SensorPredictions, Result, State)

__all__ = [
    "EKF",
    "SDE",
    "UKF",
    "AccuracyWarning",
    "Affine",
    "Benes",
    "Clutter",
    "Density",
    "Direct",
    "Discrete",
    "EnKF",
    "Fit",
    "Gaussian",
    "GaussianSum",
    "Grid",
    "Increments",
    "Likelihood",
    "Markov",
    "Mixture",
    "Model",
    "MovingGrid",
    "NonAdditive",
    "Particles",
    "Posterior",
    "Prediction",
    "Report",
    "Result",
    "Rotation",
    "Score",
    "Sensor",
    "State",
    "StateDependent",
    "Status",
    "Switching",
    "Yau",
    "align",
    "catalog",
    "cramer_rao",
    "evaluate",
    "extend",
    "filter",
    "fit",
    "forecast",
    "init",
    "kernels",
    "log_likelihood",
    "plot",
    "posterior",
    "predict",
    "sample_paths",
    "simulate",
    "smooth",
    "smooth_lag",
    "step",
    "transition_log_prob",
]
