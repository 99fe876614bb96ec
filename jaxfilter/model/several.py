"""Several observations of one state, as one observation whose row holds theirs side by side."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxfilter.core.linalg import real
from jaxfilter.core.program import UNTRACEABLE
from jaxfilter.core.pytree import namespace
from jaxfilter.gaussian.space import Space
from jaxfilter.model import noise
from jaxfilter.model.functions import STATE, Function, functions_in
from jaxfilter.model.layout import FLAT, Layout, Part, block_diagonal, whole_type
from jaxfilter.model.observations import Additive, Measurement, Observation
from jaxfilter.model.recorded import Recorder, state_and_time
from jaxfilter.model.sensors import Sensor
from jaxfilter.model.student import with_tails


def _one_array(shape: tuple[int, ...], dtype: str = "") -> Layout:
    return Layout.of_part(Part("", shape, None, dtype))


def _row_layout(part: Observation, n: int, u: Any, ys: Any) -> Layout:
    """The layout of one row of a recorded observation: as in `ys`, or else as it draws."""
    if part.layout:
        return part.layout
    if ys is not None and not (part.by_channel or part.terms > 1):
        return _one_array(ys.shape[1:], whole_type(ys))
    if not part.has_draws:
        return FLAT
    if isinstance(part, Additive):
        return _one_array(part.row_shape(n, u))
    x, t = state_and_time(n)
    row = jax.eval_shape(type(part).draw, part, jax.eval_shape(jax.random.key, 0), x, t, u)
    return _one_array(row.shape, whole_type(row))


class Several(Observation):
    """Observations by name, whose noises are independent. Their rows lie in sorted order.

    The width of a row is known only once the model has been recorded. One that has no `sample`
    and no rows in `ys` then has no width.
    """

    _static = ("n",)
    _rows: dict[str, Layout] | None = None

    def __init__(self, sensors: dict[str, Observation], n: int) -> None:
        self.sensors = dict(sorted(sensors.items()))
        self.n = n

    def __getitem__(self, name: str) -> Observation:
        return self.sensors[name]

    def _recorded(self, record: Recorder) -> Self:
        given = record.ys if isinstance(record.ys, dict) else {}
        sensors, rows = {}, dict(self._rows or {})
        for name, part in self.sensors.items():
            own = record._replace(ys=given.get(name))
            part = own(part)
            if name in given or not rows.get(name):
                try:
                    rows[name] = _row_layout(part, self.n, record.u, given.get(name))
                except UNTRACEABLE:  # as for want of an input; it will raise when it is called
                    rows[name] = FLAT
            if name not in given and rows[name]:
                part = own._replace(ys=rows[name].example())(part)
            sensors[name] = part
        return self._replace(sensors=sensors, _rows=rows)

    @property
    def columns(self) -> dict[str, slice]:
        """Where each sensor that has a width lies in a row."""
        sizes = {name: row.size for name, row in (self._rows or {}).items() if row}
        ends = accumulate(sizes.values())
        return {
            name: slice(e - size, e) for (name, size), e in zip(sizes.items(), ends, strict=True)
        }

    @property
    def layout(self) -> Layout:
        return Layout.joined({name: row for name, row in (self._rows or {}).items() if row})

    @property
    def space(self) -> Space:
        spaces = [(at.start, self.sensors[name].space) for name, at in self.columns.items()]
        angles = tuple(start + a for start, space in spaces for a in space.angles)
        return Space(angles, self.layout.points)

    def row_of(self, name: str, rows: Any) -> Any:
        """One sensor's part of rows (..., m), in the shape that it reads."""
        part, own = self.sensors[name], rows[..., self.columns[name]]
        assert self._rows is not None
        if part.by_channel or part.layout:
            return own
        return own.reshape(*rows.shape[:-1], *self._rows[name].parts[0].shape)

    def share_of(self, name: str, measurement: Measurement) -> Measurement:
        """One sensor's part of a measurement, or of stacked ones."""
        seen = jnp.broadcast_to(measurement.seen, measurement.y.shape)[..., self.columns[name]]
        present = seen.any(-1)
        u = jax.tree.map(Partial(_unless_silent, present), measurement.u)
        seen = seen if self.sensors[name].by_channel else present
        return measurement._replace(y=self.row_of(name, measurement.y), seen=seen, u=u)

    def shaped(self, ys: Any, n: int, u: Any, name: str) -> Any:
        if not isinstance(ys, dict):
            raise TypeError(
                f"`{name}` must be a dict with the keys {list(self.sensors)}, one for each sensor. "
                "Merge streams that have their own times with `align`."
            )
        faults = [f"has the unknown key {key!r}" for key in ys if key not in self.sensors]
        faults += [
            f"lacks the key {key!r}" for key in self.sensors if key not in ys and name == "ys"
        ]
        if faults:
            raise ValueError(
                f"`{name}` {' and '.join(faults)}. The sensors are {list(self.sensors)}, and NaN "
                "marks one that is silent."
            )
        steps, blocks = max((len(a) for a in jax.tree.leaves(ys)), default=1), []
        for key, part in self.sensors.items():
            if key in ys:
                rows = part.shaped(ys[key], n, u, f"{name}[{key!r}]")
                blocks.append(rows.reshape(steps, math.prod(rows.shape[1:])).astype(real()))
            elif key in self.columns:
                at = self.columns[key]
                blocks.append(np.full((steps, at.stop - at.start), part.missing, real()))
        blocks = blocks or [np.full((steps, 1), np.nan, real())]
        with jax.debug_nans(False):  # they mean missing
            return namespace(*blocks).concatenate(blocks, 1)

    def __repr__(self) -> str:
        return repr(self.sensors)


class MixedSensors(Several):
    """Several observations of any kinds. `seen` has an entry for each column of a row."""

    @property
    def has_draws(self) -> bool:
        return all(part.has_draws for part in self.sensors.values())

    @property
    def kind(self) -> str:
        kinds = (f"{part.kind} {name!r}" for name, part in self.sensors.items())
        return f"dict of {', '.join(kinds)}"

    @property
    def parts(self) -> list[Observation]:
        return list(self.sensors.values())

    def factors(self, measurement: Measurement) -> list[tuple[Observation, Measurement]]:
        return [(self.sensors[name], self.share_of(name, measurement)) for name in self.columns]

    def log_likelihood(self, measurement: Measurement, points: Array) -> Array:
        def term(part: Observation, row: Measurement) -> Array:
            # A silent sensor is evaluated too, and must not put NaN in a gradient.
            return part.log_likelihood(
                row, jnp.where(row.seen.any(), points, lax.stop_gradient(points))
            )

        return sum((term(*pair) for pair in self.factors(measurement)), jnp.zeros(points.shape[1]))

    def log_prob_at(self, y: Array, x: Array, t: Array, u: Any) -> Array:
        rows = {name: self.row_of(name, y) for name in self.columns}
        terms = (self.sensors[name].log_prob_at(row, x, t, u) for name, row in rows.items())
        return sum(terms, jnp.zeros(()))

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        pairs = zip(self.parts, jax.random.split(key, len(self.sensors)), strict=True)
        return jnp.concatenate([part.draw(k, x, t, u).ravel().astype(float) for part, k in pairs])

    def is_valid(self, measurement: Measurement, x: Array, definite: bool) -> Array:
        each = [part.is_valid(row, x, definite) for part, row in self.factors(measurement)]
        return jnp.array(each, bool).all()

    def is_known_valid(self, definite: bool) -> bool:
        return all(part.is_known_valid(definite) for part in self.parts)


def _unless_silent(present: Array, inputs: Array) -> Array:
    """An input that only a silent sensor would read may be NaN, which must reach no gradient."""
    if not jnp.issubdtype(inputs.dtype, jnp.floating):
        return inputs
    silent = jnp.expand_dims(~present, range(present.ndim, inputs.ndim))
    return jnp.where(jnp.isnan(inputs) & silent, 1, inputs)


class GaussianSensors(Several, Additive):
    """Several of `Sensor`, which are one whose `h` is stacked and whose `cov` is block diagonal."""

    sensors: dict[str, Sensor]  # type: ignore[assignment]

    def exposure(self, gap: Array) -> Array:
        return jnp.ones(())

    @property
    def angles(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.space.angles

    @property
    def has_matrix(self) -> bool:
        return all(part.has_matrix for part in self.sensors.values())

    @property
    def has_state_noise(self) -> bool:
        return any(part.has_state_noise for part in self.sensors.values())

    def _function(self, method: Any, name: str, parameters: tuple[str, ...]) -> Function:
        """A method as a `Function`, which takes what the parts' own functions take."""
        own = functions_in([getattr(part, name) for part in self.sensors.values()])
        arity = max(sum(any(f.takes(p) for f in own) for p in parameters), "x" in parameters)
        return Function(Partial(method, self), name, parameters)._replace(arity=int(arity))

    @property
    def h(self) -> Any:  # type: ignore[override]
        if self.has_matrix:
            return jnp.concatenate([part.matrix(self.n) for part in self.sensors.values()])
        return self._function(GaussianSensors.signal_at, "h", STATE)

    def signal_at(self, x: Array, t: Any = None, u: Any = None) -> Array:
        def signal(part: Sensor) -> Array:
            if part.has_matrix or not part.h.takes("u"):
                return part.signal_at(x, t, u)
            # Where its input is NaN the signal is too, but not its derivative, as it may be silent.
            known = part.signal_at(x, t, jax.tree.map(Partial(_unless_silent, jnp.array(False)), u))
            return jnp.where(
                jnp.isnan(part.signal_at(*lax.stop_gradient((x, t, u)))), jnp.nan, known
            )

        return jnp.concatenate([signal(part) for part in self.sensors.values()])

    def _cov_given(self, x: Any = None, t: Any = None, u: Any = None) -> Array:
        pairs = ((self.sensors[name], at.stop - at.start) for name, at in self.columns.items())
        return block_diagonal([noise.compact_cov_at(part.cov, m, x, t, u) for part, m in pairs])

    def _cov_in_time(self, t: Any = None, u: Any = None) -> Array:
        return self._cov_given(None, t, u)

    @property
    def cov(self) -> Any:  # type: ignore[override]
        if self.has_state_noise:
            return self._function(GaussianSensors._cov_given, "cov", STATE)
        covs = [part.cov for part in self.sensors.values()]
        if any(map(callable, covs)):
            return self._function(GaussianSensors._cov_in_time, "cov", ("t", "u"))
        if len(self.columns) < len(covs):  # which is enough to tell whether they are valid
            return block_diagonal([cov if cov.ndim else cov[None] for cov in covs])
        pairs = zip(covs, self.columns.items(), strict=True)
        return block_diagonal(
            [noise.compact(cov, at.stop - at.start, f"cov of {name}") for cov, (name, at) in pairs]
        )

    def row_shape(self, n: int, u: Any) -> tuple[int, ...]:
        return (self.channels(n, u),)


def several(sensors: Mapping[str, Any], n: int) -> Observation:
    """The one observation that stands for these, of a state with n components."""
    if not sensors or not all(isinstance(name, str) for name in sensors):
        raise TypeError("A dict as `observation` needs one or more sensors, each under a string.")
    for name, part in sensors.items():
        if not isinstance(part, Observation) or isinstance(part, Several):
            raise TypeError(
                f"`observation[{name!r}]` must be a Sensor, Clutter or Likelihood, got "
                f"{type(part).__name__}."
            )
        if part.is_integral:
            raise TypeError(
                f"`observation[{name!r}]` is Increments, whose intervals the other sensors' rows "
                "would cut. Add its integral to the state, and read that with a Sensor."
            )
    parts = {name: with_tails(part) for name, part in sensors.items()}
    gaussian = all(isinstance(part, Sensor) for part in parts.values())
    return (GaussianSensors if gaussian else MixedSensors)(parts, n)
