"""What the user passes as `method=Particles(...)`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxfilter.engine.contract import Engine, RandomMethod
from jaxfilter.engine.draws import sampler_for
from jaxfilter.methods.particles.engine import Bootstrap
from jaxfilter.methods.particles.proposal import Guided, Proposal, check_density
from jaxfilter.model import arguments
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.schedule import Schedule


class Particles(RandomMethod):
    """A particle filter, for any dynamics that `simulate` can draw from.

    With no `proposal` it is the bootstrap filter.
    Its error falls as 1 / √count, and `Result.error` estimates it. It draws transitions in
    antithetic pairs and resamples systematically. `Status.DEGENERATE` marks a step where some
    component of the state depends on fewer than 2 + √count / 4 independent particles, or 50 if that
    is less. The derivatives of its log-likelihood and its moments are right on average.

    Under `Switching` each particle tries every regime and keeps one. `smooth` and `sample_paths`
    sample backwards at a cost linear in `count`, and hold every step's particles. Where there is no
    transition density, paths follow their ancestors, and `DEGENERATE` marks the steps where too
    few are left. The derivatives of sampled paths leave out the choice of particles.

    Args:
        count: The number of particles.
        key: A JAX random key. The same key gives the same result.
        threshold: Resample once the effective sample size is below this share of `count`.
        jitter: The width of a Gaussian kernel that separates the copies which resampling makes, in
            standard deviations of the cloud. Try 0.3 for a state with little or no process noise.
            The cloud keeps its mean and its variances. Every component moves, so this does not
            suit a state of whole numbers.
        proposal: A function of `(x, y, t, u)` that returns a `Gaussian` over the next state, given
            the last state and the new measurement. Particles are drawn from it in place of the
            dynamics, which must have a density. That helps most with a sharp sensor. A `Sensor`'s
            y is a vector, with NaN for a missing channel. The dynamics stand in where the proposal
            is then NaN, and it is not used at a row with no gap, such as a first one at `t0`.
            The log-likelihood's gradient trains the numbers that it reads.
    """

    _static = ("count", "_generator")
    takes_angles = True
    takes_manifolds = True
    takes_switching = True
    jitter: float | np.ndarray = 0.0  # a field only where it is positive
    proposal: Proposal | None = None

    def __init__(
        self,
        count: int,
        key: Array,
        threshold: float = 0.5,
        *,
        jitter: float = 0.0,
        proposal: Callable[..., Any] | None = None,
    ) -> None:
        self.count = arguments.count(count, "count")
        if not 0 <= threshold <= 1:
            raise ValueError(f"`threshold` must lie between 0 and 1, got {threshold}.")
        if not 0 <= jitter <= 1:
            raise ValueError(
                f"`jitter` must lie between 0 and 1, as a share of the cloud's own deviation, got "
                f"{jitter}. Try 0.3."
            )
        self.threshold = np.asarray(threshold, float)
        if jitter > 0:
            self.jitter = np.asarray(jitter, float)
        if proposal is not None:
            self.proposal = Proposal(proposal)
        super().__init__(key)

    @property
    def _jitters(self) -> bool:
        return "jitter" in vars(self)

    def kernel_flow(self, model: Model) -> Flow | None:
        return sampler_for(model.dynamics, model.dim).kernel_flow

    def bind(self, model: AnyModel, schedule: Schedule | None) -> Engine:
        if self.proposal is None:
            return Bootstrap(model, self)
        check_density(model, schedule)
        return Guided(model, self)
