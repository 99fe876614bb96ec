"""The methods that the contracts in this folder hold to. A new method needs one line here."""

import jax
import numpy as np

import jaxfilter as jf

# Each takes the corners of a box that holds the state.
METHODS = {
    "Direct": lambda lower, upper: jf.Direct(),
    "Direct-parallel": lambda lower, upper: jf.Direct(parallel=True),
    "Grid": lambda lower, upper: jf.Grid(lower, upper, 256 if np.size(lower) == 1 else 64),
    "MovingGrid": lambda lower, upper: jf.MovingGrid(256 if np.size(lower) == 1 else 48),
    "EKF": lambda lower, upper: jf.EKF(),
    "UKF": lambda lower, upper: jf.UKF(),
    "GaussianSum": lambda lower, upper: jf.GaussianSum(32),
    "EnKF": lambda lower, upper: jf.EnKF(30_000, jax.random.key(0)),
    "Particles": lambda lower, upper: jf.Particles(60_000, jax.random.key(0)),
}
