"""What a method must offer: a prior belief, a prediction and an update."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jax import Array

from jaxfilter.core.pytree import Pytree
from jaxfilter.model.flow import Flow
from jaxfilter.model.keys import as_key
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Measurement
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.schedule import Interval, Schedule

Belief = Any  # an engine's own pytree for the posterior, of fixed shape


class Unsupported(ValueError):
    """Why a method refuses a model. The user's error goes on to name the methods that take it."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason)
        self.remedy = remedy  # a change to the model that would do as well


class Estimate(NamedTuple):
    """What one step reports: mean (n,), cov (n, n), log p(y_k | y_1 … y_k−1) and a status.

    `error` is the estimated error of the mean, in posterior deviations, if the method has one.
    `regimes` are the probabilities (K,) of a switching model. `cov` may be a `LowRank`.
    """

    mean: Array
    cov: Any
    log_likelihood: Array
    status: Array
    error: Any = None
    regimes: Any = None


class Tables(NamedTuple):
    """What can be computed before any measurement: for all steps, and stacked for each step."""

    shared: Any
    rows: Any


class Record(NamedTuple):
    """The rows that a pass takes, and the belief before them.

    If `steps` is given, only so many rows are real. What is returned for the rest is not read.
    """

    tables: Tables
    belief: Belief
    intervals: Interval
    measurements: Any
    steps: Array | None = None

    @property
    def rows(self) -> tuple[Any, Interval, Any]:
        """What each step takes, stacked."""
        return self.tables.rows, self.intervals, self.measurements

    @property
    def last(self) -> Any:
        """The index of the last real row."""
        return (len(self.intervals.t) if self.steps is None else self.steps) - 1


class ForwardPass(NamedTuple):
    """A pass over a record: the last belief, stacked estimates, and stacked beliefs if kept."""

    belief: Belief
    estimates: Estimate
    beliefs: Belief | None


class Engine(Pytree, abc.ABC):
    """A method bound to a model, with its static choices made.

    The shape of its belief depends on the method and the model alone, never on the schedule, so
    a belief can be handed from one record to the next. Under `Switching`, each measurement is a
    tuple with one for each regime, as their observations may read a row differently.
    """

    model: Any  # a Model, or a Switching if the method takes one

    @property
    def estimates_error(self) -> bool:
        """Whether its estimates have an `error`."""
        return False

    @property
    def running_origin(self) -> bool:
        """Whether it keeps moves of the mean that are below the mean's floating-point spacing.

        If not, steps that may be lost against a large state are flagged `PRECISION`.
        """
        return False

    @property
    def stepwise(self) -> bool:
        """Whether it takes one step after another, so that a record may be cut into blocks."""
        return True

    @abc.abstractmethod
    def init(self) -> Belief:
        """The prior as a belief."""

    def resume(self, belief: Any) -> Belief:
        """A state's belief as this engine carries it, in case an earlier release stored it."""
        return belief

    def laid_out_like(self, given: Any, belief: Any) -> Any:
        """A belief in the layout of one that was `given` to `resume`, to be the carry of a scan."""
        if type(given) is not type(belief) or not hasattr(belief, "_fields"):
            return belief
        return belief._replace(**{name: None for name, a in given._asdict().items() if a is None})

    def prepare(self, schedule: Schedule) -> Tables:
        """Kernels and operators, if any. They don't depend on the data, so `vmap` shares them."""
        return Tables(None, None)

    @abc.abstractmethod
    def predict(self, shared: Any, row: Any, belief: Belief, interval: Interval) -> Any:
        """Move a belief over the interval, which may be empty."""

    @abc.abstractmethod
    def update(
        self, shared: Any, row: Any, prediction: Any, measurement: Measurement
    ) -> tuple[Belief, Estimate]:
        """Weigh a prediction by a measurement, which may be missing in part or whole."""

    @abc.abstractmethod
    def posterior(self, belief: Belief, interval: Interval) -> Posterior:
        """The belief after an interval, as users see it."""


class RecordFiltering(Engine):
    """An engine that has a faster way over a whole record than `scan`, for some records."""

    @abc.abstractmethod
    def filter_record(self, record: Record, keep: bool) -> ForwardPass:
        """The same result as `scan`."""


class Smoothing(Engine):
    """An engine that can look back."""

    @abc.abstractmethod
    def smooth(self, record: Record, keep: bool) -> tuple[Belief, Estimate, Posterior | None]:
        """The last belief, estimates with smoothed moments, and stacked posteriors if kept."""

    @abc.abstractmethod
    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        """Paths of shape (count, T, n) given the whole record, and the filter's estimates."""


class Method(Pytree, abc.ABC):
    """What the user passes as `method=`.

    Attributes:
        takes_exact_sensors: Whether a Sensor's covariance may be singular.
        takes_angles: Whether it wraps the `angles` of a state.
        takes_switching: Whether it takes a `Switching`.
    """

    takes_exact_sensors: ClassVar[bool] = False
    takes_angles: ClassVar[bool] = False
    takes_switching: ClassVar[bool] = False

    @abc.abstractmethod
    def bind(self, model: Any, schedule: Schedule | None) -> Engine:
        """Bind to a model, or raise `Unsupported`.

        This runs outside the filter's own `jit`, so it may plan with whatever values are
        concrete. The schedule is None where the times are not known yet.
        """

    def kernel_flow(self, model: Model) -> Flow | None:
        """The flow whose exact kernel the method uses, so that its class is checked; or None."""
        return None

    def for_run(self, index: Array) -> Self:
        """The method for one of the runs of `evaluate`."""
        return self


class RandomMethod(Method):
    """A method that draws random numbers. A subclass lists "_generator" in its `_static`."""

    def __init__(self, key: Array) -> None:
        key = as_key(key)
        # As plain integers, a State can be selected, compared and saved like any other.
        self._bits = jax.random.key_data(key)
        self._generator = jax.random.key_impl(key)

    @property
    def key(self) -> Array:
        """The random key."""
        return self.key_from(self._bits)

    def key_from(self, bits: Array) -> Array:
        """The key whose `jax.random.key_data` a belief holds."""
        return jax.random.wrap_key_data(bits, impl=self._generator)

    def for_run(self, index: Array) -> Self:
        return self._replace(_bits=jax.random.key_data(jax.random.fold_in(self.key, index)))
