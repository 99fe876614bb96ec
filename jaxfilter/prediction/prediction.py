"""What `predict` returns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.control import full_precision
from jaxfilter.core.linalg import cholesky, squared_distance
from jaxfilter.core.pytree import Pytree, describe, is_traced
from jaxfilter.core.status import explain
from jaxfilter.core.xla import jit
from jaxfilter.engine.scan import loop
from jaxfilter.model import arguments
from jaxfilter.model.keys import as_key
from jaxfilter.model.layout import Layout
from jaxfilter.model.switching import AnyModel
from jaxfilter.posteriors.base import as_levels
from jaxfilter.prediction import diagnostics
from jaxfilter.prediction.row import Ahead, Row, space_of_rows

REPLICAS = 200  # rows drawn at each step, to tell what a right model would give


def normalised_square(innovation: Array, cov: Array, seen: Array) -> Array:
    """eᵀS⁻¹e over the channels that were seen, for e of shape (m,)."""
    root = cholesky(jnp.where(seen[:, None] & seen[None], cov, 0))
    return squared_distance(root, jnp.where(seen, innovation, 0))


class Prediction(Pytree):
    """The law of each of T rows of m channels, given the rows before it.

    Printing it checks the model. Whatever needs a measurement is NaN where that is missing. With
    several sensors, `prediction[name]` is that of one, and the fields but `log_prob` and `status`
    are dicts.

    Attributes:
        mean: The predicted measurements, of shape (T, m). That of an angle is circular. Where h
            returns a `Rotation` this is a stack of them, and the other fields have three channels.
        cov: Their covariances, noise included, of shape (T, m, m).
        innovation: The measurements less `mean`, wrapped for angles, of shape (T, m).
        nis: The normalised square of the innovation over the channels present, of shape (T,).
            Under a right model its mean is the number of those channels.
        residual: Φ⁻¹ of each channel's predicted distribution function at the measurement, of
            shape (T, m), so standard normal under a right model. A count is put at the middle of
            its jump.
        log_prob: The terms of the log-likelihood, of shape (T,). A missing row's is zero.
        status: The bits of `Status` for each step, of shape (T,).
        angles: The channels that wrap.
    """

    mean: Any
    cov: Array
    innovation: Array
    nis: Array
    residual: Array
    log_prob: Array
    status: Array

    def __init__(self, model: AnyModel, ahead: Ahead, fields: dict[str, Array]) -> None:
        fields = fields | {"mean": model.models[0].observation.layout.unflatten(fields["mean"])}
        vars(self).update(sorted(fields.items()))
        self._model = model
        self._ahead = ahead
        self._stated = None

    def __getstate__(self) -> dict[str, Any]:
        # `_model` holds the functions as they were traced. Only the user's own can be pickled.
        return vars(self) | {"_model": self._stated or self._model}

    def _traced(self) -> "Prediction":
        """Without the user's functions, for each of which a program would compile again."""
        return self._replace(_stated=None)

    @property
    def _layout(self) -> Layout:
        return self._model.models[0].observation.layout

    @property
    def angles(self) -> tuple[int, ...]:
        """The channels that wrap."""
        return space_of_rows(self._model).angles

    @property
    def ok(self) -> Array:
        """Whether no bit of `status` is set. That is about the filter's accuracy, not the fit."""
        return (self.status == 0).all(-1)

    def explain(self) -> str:
        """Each flag that is set, with its first step, cause and remedy. Empty if `ok`."""
        return explain(self.status)

    def quantile(self, q: Any) -> Any:
        """The quantiles of each channel, of shape (T, m), or (T, *q.shape, m) for several levels.

        Those of an angle lie within π of `mean`, so they stay in order across ±π. Those of a
        rotation are of the rotation vector from `mean`.
        """
        return _quantile(self._traced(), as_levels(q))

    def sample(self, key: Array, count: int) -> Any:
        """Draws of shape (count, T, m). Each row is drawn on its own, so they are not paths."""
        drawn = _sample(self._traced(), as_key(key), arguments.count(count, "count"))
        return self._layout.unflatten(drawn)

    def __repr__(self) -> str:
        if (
            is_traced(self)
            or np.ndim(self.status) != 1
            or not np.isfinite(np.asarray(self.nis)).any()
        ):
            return f"Prediction(mean={describe(self.mean)})"
        fields = jax.device_get((self.nis, self.residual, *_replicated(self._traced())))
        return "\n".join(filter(None, [diagnostics.text(*fields), self.explain()]))


def _each_record(function: Callable[..., Any], prediction: Prediction, *rest: Any) -> Any:
    """Apply a function of one record to each of those that `vmap` stacked."""
    for _ in prediction.status.shape[1:]:
        function = jax.vmap(function)
    return function(prediction, *rest)


def _rows(function: Callable[[Row, Array], Array], prediction: Prediction) -> Array:
    def one(_: None, ahead: Ahead) -> tuple[None, Array]:
        return None, function(Row(prediction._model, ahead), ahead.number)

    return loop(one, None, prediction._ahead)[1]


@jit()
@full_precision
def _quantile(prediction: Prediction, q: Array) -> Array:
    found = _each_record(partial(_rows, lambda row, _: row.quantile(q.ravel())), prediction)
    return found.reshape(*prediction.status.shape, *q.shape, prediction.cov.shape[-1])


@jit("count")
@full_precision
def _sample(prediction: Prediction, key: Array, count: int) -> Array:
    def record(one: Prediction, key: Array) -> Array:
        drawn = _rows(lambda row, index: row.sample(jax.random.fold_in(key, index), count), one)
        return drawn.swapaxes(0, 1)

    return _each_record(record, prediction, jax.random.split(key, prediction.status.shape[:-1]))


@jit()
@full_precision
def _replicated(prediction: Prediction) -> tuple[Array, Array]:
    """Rows drawn from the predicted laws (REPLICAS, T, m), and the NIS of each."""
    drawn = _sample(prediction, jax.random.key(0), REPLICAS)
    mean = prediction._layout.flatten(prediction.mean, "mean")
    innovations = space_of_rows(prediction._model).minus(drawn, mean[None], 2)
    squares = jax.vmap(jax.vmap(normalised_square), (0, None, None))
    curved = space_of_rows(prediction._model).is_curved(mean.shape[-1])
    drawn = jnp.where(curved[None, None], innovations, drawn)
    return drawn, squares(innovations, prediction.cov, ~jnp.isnan(prediction.innovation))


# A pickle names a class by its module, and only the top of the package is sure to stay.
Prediction.__module__ = "jaxfilter"
