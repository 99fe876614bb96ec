"""An observation that is stated by its log density, whole or as a term for each channel."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.program import UNTRACEABLE
from jaxfilter.gaussian.space import Space
from jaxfilter.model import arguments
from jaxfilter.model.functions import STATE, Function
from jaxfilter.model.layout import FLAT, Layout
from jaxfilter.model.observations import Observation
from jaxfilter.model.recorded import Recorded, Recorder


def _filled(y: Array) -> Array:
    """y with its least entry in place of each NaN. That lies in the support, as zero may not."""
    if not jnp.issubdtype(y.dtype, jnp.floating):
        return y
    least = lax.stop_gradient(jnp.where(jnp.isnan(y), jnp.inf, y).min())
    return jnp.where(jnp.isnan(y), jnp.where(jnp.isfinite(least), least, 1), y)


def _present(y: Array, shape: tuple[int, ...], name: str) -> Array:
    """For each term, whether all of its entries of y were measured."""
    if shape != y.shape[: len(shape)] and (shape, y.shape) != ((1,), ()):
        raise ValueError(
            f"`log_prob` returns shape {shape}{name} for a y of shape {y.shape}. Return one term "
            "for each channel of y, or their sum."
        )
    return ~jnp.isnan(y).reshape(*shape, -1).any(-1).ravel()


def _summed_terms(
    log_prob: Callable[[Any], Array], y: Array, row: Layout, shape: tuple[int, ...], terms: Layout
) -> Array:
    """The sum over the channels that are present in a row y, whose layout is `row`.

    `log_prob` takes y as the user states it. Its flat result has this shape, and the layout `terms`
    where the user returns a pytree like y.
    """
    if not row and not terms:
        return jnp.where(_present(y, shape, ""), log_prob(_filled(y)).ravel(), 0).sum()
    if list(terms.spans) != list(row.spans):
        raise ValueError(
            f"`log_prob` returns {terms} for a y that is {row}. Return a scalar, or the terms of "
            "each part of y under its name."
        )
    parts = [
        y[at].reshape(p.tangent_shape) for p, at in zip(row.parts, row.spans.values(), strict=True)
    ]
    present = [
        _present(a, p.shape, f" as {p.name!r}") for a, p in zip(parts, terms.parts, strict=True)
    ]
    filled = jnp.concatenate([_filled(part).ravel() for part in parts])
    return jnp.where(jnp.concatenate(present), log_prob(row.unflatten(filled)), 0).sum()


class Likelihood(Observation):
    """Any measurement model.

    Args:
        log_prob: log p(y | x), a function of `(y, x, t, u)`. A row y may be an array, a `Rotation`
            or a pytree. If it returns one term for each channel, in an array or a pytree like y,
            those whose y is NaN are left out. If it returns a scalar, it gets any NaN in a row that
            is not all NaN.
        sample: A function of `(key, x, t, u)` that draws y, needed by `simulate` and `predict`.
    """

    _row: Layout = FLAT

    def __init__(
        self, log_prob: Callable[..., Any], sample: Callable[..., Any] | None = None
    ) -> None:
        self.log_prob = Function(log_prob, "log_prob", ("y", *STATE))
        self.sample = None if sample is None else Function(sample, "sample", ("key", *STATE))

    @property
    def has_draws(self) -> bool:
        return self.sample is not None

    @property
    def layout(self) -> Layout:
        return self._row

    @property
    def space(self) -> Space:
        return self._row.space

    def _recorded(self, record: Recorder) -> Self:
        """A row has the layout of those in `ys`, or else of those that it draws."""
        sample = record(self.sample)
        row = Layout.of(record.ys, 1, integers=True) or self._row or getattr(sample, "output", FLAT)
        log_prob = record._replace(ys=row.example() if row else record.ys)(self.log_prob)
        return self._replace(log_prob=log_prob, sample=sample, **({"_row": row} if row else {}))

    def terms_for(self, y: Any, x: Any, t: Any, u: Any) -> tuple[tuple[int, ...], Layout]:
        """The shape of the flat result of `log_prob`, and its layout if that is a pytree."""
        if isinstance(self.log_prob, Recorded):
            return self.log_prob.shape, self.log_prob.output
        terms, layout = jax.eval_shape(Function.with_layout, self.log_prob, y, x, t, u)
        return terms.shape, layout

    def is_sequence(self, y: Array, x: Array, t: Array, u: Any) -> bool:
        """Whether y is rather several rows than one, as each of its entries would do as a row."""
        if math.prod(self.terms_for(y, x, t, u)[0]) == 1:
            return False
        try:
            shape = self.terms_for(y[0], x, t, u)[0]
        except UNTRACEABLE:
            return False
        return shape == y[0].shape or math.prod(shape) == 1

    def log_prob_at(self, y: Array, x: Array, t: Array, u: Any) -> Array:
        shape, terms = self.terms_for(self._row.unflatten(y), x, t, u)
        if math.prod(shape) == 1 and not terms:
            return arguments.as_scalar(self.log_prob(self._row.unflatten(y), x, t, u), "log_prob")
        return _summed_terms(lambda y: self.log_prob(y, x, t, u), y, self._row, shape, terms)

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        assert self.sample is not None
        return self.sample(key, x, t, u)
