"""What a method must offer, and the one scan that drives every method."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array, lax

from jaxfilter.core.pytree import Pytree
from jaxfilter.methods.posterior import Posterior
from jaxfilter.methods.schedule import Schedule, Tick
from jaxfilter.model.flow import Flow
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Reading

Belief = Any  # an engine's own pytree for the posterior, of fixed shape


class Estimate(NamedTuple):
    """What one step reports: mean (n,), cov (n, n), log p(y_k | y_1 … y_k−1) and a status."""

    mean: Array
    cov: Array
    log_likelihood: Array
    status: Array


class Work(NamedTuple):
    """What can be computed before any measurement: for all steps, and stacked for each step."""

    shared: Any
    rows: Any


class Pass(NamedTuple):
    """A pass over a record: the last belief, stacked estimates, and stacked beliefs if kept."""

    belief: Belief
    estimates: Estimate
    beliefs: Belief | None


class Engine(Pytree, abc.ABC):
    """A method bound to a model, with its static choices made.

    The shape of its belief depends on the method and the model alone, never on the schedule, so
    a belief can be handed from one record to the next.
    """

    model: Model

    @property
    def spectral(self) -> bool:
        """Whether it predicts by Fourier sums, which the quickest compiler makes a third slower."""
        return False

    @abc.abstractmethod
    def init(self) -> Belief:
        """The prior as a belief."""

    @abc.abstractmethod
    def prepare(self, schedule: Schedule) -> Work:
        """Kernels and operators. They don't depend on the data, so `vmap` shares them."""

    @abc.abstractmethod
    def predict(self, shared: Any, row: Any, belief: Belief, tick: Tick) -> Any:
        """Move a belief over the tick's interval, which may be empty."""

    @abc.abstractmethod
    def update(
        self, shared: Any, row: Any, prediction: Any, reading: Reading
    ) -> tuple[Belief, Estimate]:
        """Weigh a prediction by a reading, which may be missing in part or whole."""

    @abc.abstractmethod
    def posterior(self, belief: Belief, tick: Tick) -> Posterior:
        """The belief after a tick, as users see it."""


class Sweeping(Engine):
    """An engine that has a faster way over a whole record than `scan`, for some records."""

    @abc.abstractmethod
    def sweep(self, work: Work, belief: Belief, ticks: Tick, readings: Reading, keep: bool) -> Pass:
        """The same result as `scan`."""


class Smoothing(Engine):
    """An engine that can look back."""

    @abc.abstractmethod
    def smooth(
        self, work: Work, belief: Belief, ticks: Tick, readings: Reading, keep: bool
    ) -> tuple[Belief, Estimate, Posterior | None]:
        """The last belief, estimates with smoothed moments, and stacked posteriors if kept."""

    @abc.abstractmethod
    def sample_paths(
        self, key: Array, count: int, work: Work, belief: Belief, ticks: Tick, readings: Reading
    ) -> tuple[Array, Estimate]:
        """Paths of shape (count, T, n) given the whole record, and the filter's estimates."""


class Method(Pytree, abc.ABC):
    """What the user passes as `method=`."""

    _noiseless: ClassVar[bool] = False  # whether a Sensor's covariance may be singular

    @abc.abstractmethod
    def _flow(self, model: Model) -> Flow | None:
        """The flow whose exact kernel the method uses, so that its class is checked; or None."""

    @abc.abstractmethod
    def _engine(self, model: Model, schedule: Schedule | None) -> Engine:
        """Refuse a model that is not supported, or bind to it.

        This runs outside the filter's own `jit`, so it may plan with whatever values are
        concrete. The schedule is None where the times are not known yet.
        """


def advance(
    engine: Engine, shared: Any, belief: Belief, row: Any, tick: Tick, reading: Reading
) -> tuple[Belief, Estimate]:
    """One prediction and one update."""
    return engine.update(shared, row, engine.predict(shared, row, belief, tick), reading)


def rematerialised(step: Callable[..., Any]) -> Callable[..., Any]:
    """Reverse mode keeps a step's belief and what is named "keep", and computes the rest again."""
    policy = jax.checkpoint_policies.save_only_these_names("keep")
    return jax.checkpoint(step, prevent_cse=False, policy=policy)


def scan(
    engine: Engine, work: Work, belief: Belief, ticks: Tick, readings: Reading, keep: bool
) -> Pass:
    """Filter a record, one step after another."""

    def step(belief: Belief, inputs: Any) -> tuple[Belief, Any]:
        belief, estimate = advance(engine, work.shared, belief, *inputs)
        return belief, (estimate, belief if keep else None)

    last, outputs = lax.scan(rematerialised(step), belief, (work.rows, ticks, readings))
    return Pass(last, *outputs)
