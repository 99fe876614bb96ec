"""Ready dynamics, observations and models. Labels such as (B.1) cite Balaji's Appendix B."""

from jaxfilter.catalog.examples import (
    bearings_only,
    benes_example,
    chen_luo_yau,
    falling_body,
    triangular,
)
from jaxfilter.catalog.inertial import attitude, strapdown
from jaxfilter.catalog.linear import (
    constant_acceleration,
    constant_velocity,
    coordinated_turn,
    join,
    jump_mean_acceleration,
    markov_acceleration,
    mean_adaptive_acceleration,
    ornstein_uhlenbeck,
    oscillatory_target,
    planar_constant_turn,
    planar_variable_turn,
    random_walk,
    rotation,
    singer,
)
from jaxfilter.catalog.manoeuvres import manoeuvring_target, unicycle
from jaxfilter.catalog.nonlinear import (
    benes_erf,
    benes_log_sum_exp,
    benes_tanh,
    double_well,
    pendulum,
    unknown_turn,
)
from jaxfilter.catalog.sensors import bearing_sensor, poisson, radar, range_sensor, volatility
from jaxfilter.model.potentials import LogSumExp

__all__ = [
    "LogSumExp",
    "attitude",
    "bearing_sensor",
    "bearings_only",
    "benes_erf",
    "benes_example",
    "benes_log_sum_exp",
    "benes_tanh",
    "chen_luo_yau",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "double_well",
    "falling_body",
    "join",
    "jump_mean_acceleration",
    "manoeuvring_target",
    "markov_acceleration",
    "mean_adaptive_acceleration",
    "ornstein_uhlenbeck",
    "oscillatory_target",
    "pendulum",
    "planar_constant_turn",
    "planar_variable_turn",
    "poisson",
    "radar",
    "random_walk",
    "range_sensor",
    "rotation",
    "singer",
    "strapdown",
    "triangular",
    "unicycle",
    "unknown_turn",
    "volatility",
]
