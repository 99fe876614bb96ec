"""What a new method, dynamics or observation needs. The docs have an example of each."""

from jaxfilter.core.angles import wrap
from jaxfilter.core.manifold import Manifold
from jaxfilter.core.status import Status, flag
from jaxfilter.engine.contract import (
    Engine,
    Estimate,
    Method,
    Predictive,
    RandomMethod,
    Record,
    Smoothing,
    Step,
    Tables,
    Unsupported,
)
from jaxfilter.engine.draws import Sampler, sampler_for
from jaxfilter.engine.monitors import monitor_innovations
from jaxfilter.engine.scan import loop
from jaxfilter.extend.checks import check_method
from jaxfilter.gaussian.low_rank import LowRank
from jaxfilter.gaussian.mixtures import mixture_moments
from jaxfilter.gaussian.space import Space
from jaxfilter.model.arguments import count as as_count
from jaxfilter.model.arguments import numbers as as_numbers
from jaxfilter.model.model import Model
from jaxfilter.model.motion import Continuous, DiscreteTime, Dynamics, GaussianStep
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.student import StudentSensor
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.making import gaussian_posterior, particle_posterior
from jaxfilter.records.schedule import Interval, Schedule

__all__ = [
    "Additive",
    "Continuous",
    "DiscreteTime",
    "Dynamics",
    "Engine",
    "Estimate",
    "GaussianStep",
    "Interval",
    "LowRank",
    "Manifold",
    "Measurement",
    "Method",
    "Model",
    "Observation",
    "Posterior",
    "Predictive",
    "RandomMethod",
    "Record",
    "Sampler",
    "Schedule",
    "Smoothing",
    "Space",
    "Status",
    "Step",
    "StudentSensor",
    "Tables",
    "Unsupported",
    "as_count",
    "as_numbers",
    "check_method",
    "flag",
    "gaussian_posterior",
    "loop",
    "mixture_moments",
    "monitor_innovations",
    "particle_posterior",
    "sampler_for",
    "wrap",
]
