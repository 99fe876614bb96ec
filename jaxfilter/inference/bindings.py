"""A model bound to a method, kept from one `step` to the next for as long as it is unchanged."""

from collections import OrderedDict, deque
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxfilter.core.linalg import real
from jaxfilter.core.pytree import copied, is_traced, take
from jaxfilter.core.snapshot import Snapshot
from jaxfilter.core.xla import is_outermost, jit
from jaxfilter.engine.contract import Engine, Method, Tables
from jaxfilter.inference import stepping
from jaxfilter.inference.audit import KnownValid, known_valid
from jaxfilter.inference.problem import bind, choose_method, is_time_invariant
from jaxfilter.inference.state import State
from jaxfilter.model.functions import functions_in
from jaxfilter.model.layout import is_named
from jaxfilter.model.recorded import is_recorded, recorded, without_unrecorded
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import shape_measurements

REMEMBERED = 16  # bindings of each model


class Form(NamedTuple):
    """A method and its engine apart from their numbers, as the static argument of a program."""

    structure: Any
    known: KnownValid

    def rebuilt(self, leaves: list[Any]) -> tuple[Method, Engine]:
        """The method and the engine."""
        return jax.tree.unflatten(self.structure, leaves)


@lru_cache(maxsize=256)
def _interned(form: Form) -> Form:
    """One object for equal forms, since `jit` compares others operation by operation."""
    return form


def takes_input(tree: Any) -> bool:
    """Whether any function in a model, or in a part of one, reads the input."""
    return any(function.takes("u") for function in functions_in(tree))


class Binding:
    """An engine, with its numbers on the device, and what earlier steps have made for it.

    Attributes:
        source: A copy of the recorded model and the method.
        reads_gaps: Whether its tables may depend on a gap's length, as a regime's `rates` do.
        tables: The engine's tables for the last few gaps.
    """

    def __init__(
        self, method: Method, source: Any, engine: Engine, key: Any, snapshot: Snapshot
    ) -> None:
        self.method, self.source, self.key, self.snapshot = method, source, key, snapshot
        self.model = engine.model
        self.leaves, structure = jax.tree.flatten((method, engine))
        self.form = _interned(Form(structure, known_valid(engine.model, method)))
        if not is_traced(self.leaves):
            with jax.core.eval_context():
                self.leaves = jax.device_put(self.leaves, may_alias=False)
        self.is_invariant = is_time_invariant(engine.model)
        continuous = any(part.dynamics.is_continuous for part in engine.model.models)
        self.reads_gaps = continuous or engine.model.switches
        self.takes_input = takes_input(engine.model)
        self.tables: OrderedDict[float, Tables] = OrderedDict()
        self._shape: tuple[int, ...] | None = None

    def packed(self, ys: Any, inputs: Any) -> Any:
        """A measurement as the engine reads it. The shapes of later ones need no new check."""
        if self._shape is not None and isinstance(ys, np.ndarray):
            return ys.astype(real()).reshape(self._shape)
        if is_named(ys) and is_outermost():
            return _packed(self.form, self.leaves, ys, inputs)
        rows = shape_measurements(self.model, ys, take(inputs, 0), "y")
        if all(part.observation.by_channel for part in self.model.models):
            self._shape = rows.shape
        return rows


@jit("form")
def _packed(form: Form, leaves: list[Any], ys: Any, inputs: Any) -> Any:
    return shape_measurements(form.rebuilt(leaves)[1].model, ys, take(inputs, 0), "y")


# Operators live here and not in the State, which would carry one for each member of a batch, and
# keep it after the model changed. They go when the user's model does.
_bindings: WeakKeyDictionary[AnyModel, deque[Binding]] = WeakKeyDictionary()


def _same_leaf(kept: Any, leaf: Any) -> bool:
    if isinstance(kept, jax.Array) or isinstance(leaf, jax.Array):
        return kept is leaf
    return np.array_equal(kept, leaf)


def _same(kept: Any, tree: Any) -> bool:
    if kept is tree:
        return True
    structure: Any
    (old, structure), (new, other) = jax.tree.flatten(kept), jax.tree.flatten(tree)
    return structure == other and all(map(_same_leaf, old, new))


def _record(model: AnyModel, state: State, ys: Any, inputs: Any) -> AnyModel:
    """The model as it computes now, on rows like these."""
    u, method = take(inputs, 0), choose_method(model, None, state)
    if state._window is not None:  # other rows may hold fractions where this one has integers
        floats = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, real()), ys)
        if is_recorded(current := recorded(model, model.dim, u, floats, method)):
            return current
    return recorded(model, model.dim, u, ys, method)


def _engine(model: AnyModel, state: State, ys: Any, inputs: Any, time: Any) -> Engine:
    """An engine for any gap. The model is checked at this time, if there is one."""
    if time is None:
        return without_unrecorded(bind(model, state.method, None))
    epoch = state._clock.epoch
    if is_traced((time, epoch)):
        times: Any = stepping.elapsed(epoch, time)[None]
    else:
        times = np.array([stepping.between(epoch, time)], real())
    schedule = stepping.schedule_of(model, times, np.ones(1, real()), times, inputs)
    engine, u = bind(model, state.method, schedule, planned=False), take(inputs, 0)
    if not functions_in(state.method):
        return engine
    rows = shape_measurements(model, ys, u, "y").astype(real())
    return copied(recorded(engine, model.dim, u, rows, state.method))


def for_rows(model: AnyModel, state: State, ys: Any, inputs: Any, time: Any) -> Binding:
    """The binding of a model, as it computes now, to a state's method.

    Args:
        model: The user's own object.
        state: Any state of the stream.
        ys: One measurement with a leading axis, or None where no row is to be taken.
        inputs: Its input, likewise.
        time: Its time as three floats, or None.
    """
    leaves, structure = jax.tree.flatten((ys, inputs, time, state.mean, state._regimes))
    shapes, method = [(a.shape, a.dtype) for a in leaves], state.method
    key = structure, shapes, state._window is None, real(), jax.sharding.get_abstract_mesh()
    candidates = []
    for binding in _bindings.get(model, ()):
        if binding.key == key and _same(binding.method, method):
            if binding.snapshot.is_current():
                return binding
            candidates.append(binding)
    # Taken first, so that a function which changes what it reads is traced again next time.
    snapshot, current = Snapshot(model, method), _record(model, state, ys, inputs)
    # A method's own functions are traced only with its engine.
    for binding in () if functions_in(method) else candidates:
        if _same(binding.source, (current, method)):
            binding.snapshot = snapshot
            return binding
    source = copied((current, method))
    binding = Binding(method, source, _engine(source[0], state, ys, inputs, time), key, snapshot)
    if not is_traced((source, binding.leaves)):
        _bindings.setdefault(model, deque(maxlen=REMEMBERED)).appendleft(binding)
    return binding
