"""What a method must offer: a prior belief, a prediction and an update."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.pytree import Pytree, take
from jaxfilter.core.status import Status
from jaxfilter.engine.scan import Body, loop
from jaxfilter.model.flow import Flow
from jaxfilter.model.keys import as_key
from jaxfilter.model.model import Model
from jaxfilter.model.observations import Measurement
from jaxfilter.posteriors.base import Posterior
from jaxfilter.records.schedule import Interval, Schedule

Belief = Any  # an engine's own pytree for the posterior, of fixed shape
MAX_BYTES = 2**31  # the memory past which a method refuses a job, by default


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

    A call from Python pads the rows to one of a few lengths, so that it seldom compiles again.
    `padding` is then a mask of the rows that were added at the end. They have no gap and no
    measurement, and `scan` and `scan_back` skip them.
    """

    tables: Tables
    belief: Belief
    intervals: Interval
    measurements: Any
    padding: Array | None = None

    @property
    def rows(self) -> tuple[Any, Interval, Any]:
        """What each step takes, stacked."""
        return self.tables.rows, self.intervals, self.measurements

    @property
    def last(self) -> Any:
        """The index of the last row that is not padding."""
        count = len(self.intervals.t)
        return count - 1 if self.padding is None else count - 1 - self.padding.sum(dtype=jnp.int32)

    def select(self, index: Any) -> "Record":
        """The record of some of the rows."""
        (rows, intervals, measurements), padding = take((self.rows, self.padding), index)
        tables = self.tables._replace(rows=rows)
        return Record(tables, self.belief, intervals, measurements, padding)

    def scan(self, step: Body, carry: Any, rows: Any, reverse: bool = False) -> Any:
        """`lax.scan` over arrays that have a row for each of the record's."""
        return loop(step, carry, rows, self.padding, reverse)

    def map(self, function: Callable[[Any], Any], rows: Any) -> Any:
        """`lax.map` over such arrays."""
        return self.scan(lambda _, row: (None, function(row)), None, rows)[1]

    def scan_back(self, step: Body, carry: Any, rows: Any, final: Any) -> Any:
        """The outputs of a reverse scan over the T − 1 intervals between rows, and then `final`."""
        earlier = loop(step, carry, rows, take(self.padding, slice(1, None)), reverse=True)[1]
        stacked = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, final)
        if self.padding is None:
            return stacked
        return jax.tree.map(lambda a, b: a.at[self.last].set(b), stacked, final)


class Step(NamedTuple):
    """One prediction and one update: the beliefs around them, and what they took and gave."""

    before: Belief
    prediction: Any
    after: Belief
    estimate: Estimate
    row: Any
    interval: Interval
    measurement: Any


Keep = Callable[[Step], Any]  # picks the arrays that a pass stores of each step


class ForwardPass(NamedTuple):
    """A pass over a record: the last belief, and the stacked estimates and arrays that it kept."""

    belief: Belief
    estimates: Estimate
    kept: Any


class Predictive(NamedTuple):
    """The law of the state before a measurement: K regimes' log chances and stacked posteriors."""

    log_chances: Array
    posteriors: Posterior
    status: Any = np.int32(0)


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
        """Whether it keeps increments of the mean smaller than one ulp, by compensated sums.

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

    def prepare(self, schedule: Schedule) -> Tables:
        """Kernels and operators, if any. They don't depend on the data, so `vmap` shares them."""
        return Tables(None, None)

    @abc.abstractmethod
    def predict(self, shared: Any, row: Any, belief: Belief, interval: Interval) -> Any:
        """Move a belief over an interval, which may be empty. `shared` and `row` are `Tables`'."""

    @abc.abstractmethod
    def update(
        self, shared: Any, row: Any, prediction: Any, measurement: Measurement
    ) -> tuple[Belief, Estimate]:
        """Weigh a prediction by a measurement, which may be missing in part or whole."""

    @abc.abstractmethod
    def posterior(self, belief: Belief, interval: Interval) -> Posterior:
        """The belief after an interval, as users see it."""

    def predictive(self, shared: Any, step: Step) -> Predictive:
        """A step's prediction as users see it. By default, an update that sees nothing gives it.

        An engine that takes a `Switching` must override this, to tell the regimes apart.
        """
        if self.model.switches:
            raise TypeError(
                f"{type(self).__name__} cannot predict the rows of a Switching. Give it a method "
                "`predictive`."
            )
        # XLA would take seconds to fold a constant mask through a large grid.
        unseen = lax.optimization_barrier(jnp.zeros_like(step.measurement.seen))
        nothing = step.measurement._replace(seen=unseen)
        belief, estimate = self.update(shared, step.row, step.prediction, nothing)
        # A grid may hold the posterior and yet be too narrow for the prediction.
        status = estimate.status & Status.LEFT_GRID.value
        return Predictive(jnp.zeros(1), take(self.posterior(belief, step.interval), None), status)

    def step(self, shared: Any, belief: Belief, inputs: tuple[Any, Interval, Any]) -> Step:
        """Predict and update, for one of `Record.rows`."""
        row, interval, measurement = inputs
        prediction = self.predict(shared, row, belief, interval)
        return Step(belief, prediction, *self.update(shared, row, prediction, measurement), *inputs)

    def filter_record(self, record: Record, keep: Keep | None = None) -> ForwardPass:
        """Filter a record, one step after another. An engine may know a faster way."""
        last, outputs = record.scan(self.scan_body(record, keep), record.belief, record.rows)
        return ForwardPass(last, *outputs)

    def scan_body(self, record: Record, keep: Keep | None) -> Body:
        """`step` as the body of a scan, whose outputs are the estimate and what is kept."""

        def body(belief: Belief, inputs: Any) -> tuple[Belief, Any]:
            step = self.step(record.tables.shared, belief, inputs)
            return step.after, (step.estimate, keep and keep(step))

        return body


def belief_after(step: Step) -> Belief:
    """What a pass keeps that is to keep its beliefs."""
    return step.after


class Smoothing(Engine):
    """An engine that can smooth."""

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
        takes_manifolds: Whether it takes a state that holds a `Rotation` or another `Manifold`.
        takes_switching: Whether it takes a `Switching`.
    """

    takes_exact_sensors: ClassVar[bool] = False
    takes_angles: ClassVar[bool] = False
    takes_manifolds: ClassVar[bool] = False
    takes_switching: ClassVar[bool] = False
    _max_bytes: float = np.inf  # the `max_bytes` of a method that has that argument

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
