"""Several models, between which a Markov chain switches."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, mm
from jaxfilter.core.pytree import Pytree, is_traced, namespace
from jaxfilter.gaussian.mixtures import mixture_moments
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.model import arguments
from jaxfilter.model.layout import Layout
from jaxfilter.model.model import Model

SLACK = 1e-4  # by which a row's sum may be off, as after rounding
SQUARINGS = 30


class Switching(Pytree):
    """A model with K regimes. It goes wherever a `Model` does.

    Each time that time advances, the regime changes first, and the new regime's dynamics act over
    the whole interval.

    Args:
        models: One `Model` for each regime, with its own prior, dynamics and observation. They
            share the state's dimension and its `angles`.
        transition: Shape (K, K). Entry (i, j) is the chance of going from regime i to regime j.
        rates: In place of `transition`, for irregular times: a generator of shape (K, K), whose
            rows sum to zero.
        probabilities: Of each regime at `t0`. By default the stationary ones, and where there are
            several, those that equal probabilities tend to.
    """

    switches: ClassVar[bool] = True

    def __init__(
        self,
        models: Iterable[Model],
        transition: Any = None,
        *,
        rates: Any = None,
        probabilities: Any = None,
    ) -> None:
        self.models = _read_models(models)
        size = len(self.models)
        if (transition is None) == (rates is None):
            raise TypeError(
                "Give one of `transition` and `rates`: probabilities for each step, or a generator "
                "for irregular times."
            )
        self.transition = _read_rows(transition, "transition", (size, size), 1)
        self.rates = _read_rows(rates, "rates", (size, size), 0)
        self.probabilities = _read_rows(probabilities, "probabilities", (size,), 1)

    @property
    def dim(self) -> int:
        """The dimension n of the state."""
        return self.models[0].dim

    @property
    def angles(self) -> tuple[int, ...]:
        """The components of the state that wrap at 2π."""
        return self.models[0].angles

    @property
    def layout(self) -> Layout:
        """Where each part of a named state lies among its n components."""
        return self.models[0].layout

    @property
    def space(self) -> Space:
        """Where the state lives."""
        return self.models[0].space

    def with_models(self, models: Sequence[Model]) -> "Switching":
        """The same chain, with another model for each regime."""
        return self._replace(models=tuple(models))

    def transition_over(self, gap: Array) -> Array:
        """The (K, K) probabilities over an interval: the identity where it is empty."""
        eye = jnp.eye(len(self.models))
        if self.rates is None:
            return jnp.where(gap > 0, jnp.asarray(self.transition, float), eye)
        # The difference from the identity keeps its digits through the squarings.
        short = jnp.asarray(self.rates, float) * (gap / 2**SQUARINGS)

        def square(D: Array, _: None) -> tuple[Array, None]:
            D = 2 * D + mm(D, D)
            return D - eye * D.sum(1, keepdims=True), None

        change = lax.scan(square, short + mm(short, short) / 2, length=SQUARINGS)[0]
        return jnp.where(eye + change < 0, 0, eye + change)

    def initial_probabilities(self) -> Array:
        """The probability of each regime at `t0`, of shape (K,)."""
        if self.probabilities is not None:
            return jnp.asarray(self.probabilities, float)
        eye = jnp.eye(len(self.models))
        rates = jnp.asarray(self.transition - eye if self.rates is None else self.rates, float)
        fastest = lax.stop_gradient(jnp.abs(diagonal(rates)).max())

        def square(P: Array, _: None) -> tuple[Array, None]:
            P = mm(P, P)
            return P / P.sum(1, keepdims=True), None

        # A lazy chain has the same stationary law, and reaches it even if the chain is periodic.
        lazy = eye + rates / jnp.where(fastest > 0, 2 * fastest, 1)
        return lax.scan(square, lazy, length=SQUARINGS)[0].mean(0)

    def prior_moments(self) -> tuple[Array, Array]:
        """The mean (n,) and the covariance (n, n) of the state at `t0`."""
        weights = self.initial_probabilities()
        if self.space != VECTORS:
            shares, *rest = zip(*(m.prior_gaussians() for m in self.models), strict=True)
            weights = jnp.concatenate([w * s for w, s in zip(weights, shares, strict=True)])
            means, covs = (jnp.concatenate(parts, -1) for parts in rest)
            return self.space.moments(weights, means, covs)
        means, covs = map(jnp.stack, zip(*(m.prior_moments() for m in self.models), strict=True))
        return mixture_moments(weights, means.T, jnp.moveaxis(covs, 0, -1))

    def is_valid(self) -> Array:
        """Whether the priors and the chain are valid, where they were traced and so not checked."""
        parts = ((self.transition, 1), (self.rates, 0), (self.probabilities, 1))
        rows = [_valid_rows(jnp.asarray(a, float), s).all() for a, s in parts if a is not None]
        return jnp.stack([*rows, *(model.is_valid() for model in self.models)]).all()


AnyModel = Model | Switching


def _read_models(models: Any) -> tuple[Model, ...]:
    listed = tuple(models) if np.iterable(models) else ()
    if not listed or not all(isinstance(model, Model) for model in listed):
        raise TypeError("`models` must be a list with one Model for each regime.")
    for k, model in enumerate(listed):
        names = [list(getattr(m.observation, "sensors", ())) for m in (model, listed[0])]
        if names[0] != names[1]:
            raise ValueError(
                f"`models[{k}]` has the sensors {names[0]}, but `models[0]` has {names[1]}. Give "
                "every regime the same names."
            )
        if model.layout != listed[0].layout:
            raise ValueError(
                f"The state of `models[{k}]` is {model.layout}, but that of `models[0]` is "
                f"{listed[0].layout}. Give every regime the same parts."
            )
        if (model.dim, model.angles) != (listed[0].dim, listed[0].angles):
            raise ValueError(
                f"`models[{k}]` has {model.dim} states and the angles {model.angles}, but "
                f"`models[0]` has {listed[0].dim} and {listed[0].angles}. Give every regime the "
                "same state, padding the smaller ones."
            )
    return listed


def _valid_rows(rows: Any, total: int) -> Any:
    """Whether each row sums to `total`, and is not negative but on a generator's diagonal."""
    xp = namespace(rows)
    rows = xp.atleast_2d(rows)
    free = np.eye(len(rows), rows.shape[1], dtype=bool) & (total == 0)
    sums_up = xp.abs(rows.sum(1) - total) <= SLACK * xp.abs(rows).sum(1)
    return sums_up & ((rows >= 0) | free).all(1)


def _read_rows(value: Any, name: str, shape: tuple[int, ...], total: int) -> Any:
    if value is None:
        return None
    rows = arguments.numbers(value, name)
    if rows.shape != shape:
        raise ValueError(f"`{name}` has shape {rows.shape}. Make it {shape}, to fit `models`.")
    if not is_traced(rows) and not (valid := _valid_rows(rows, total)).all():
        k = int(np.argmin(valid))
        row = np.atleast_2d(rows)[k]
        what = f"`{name}`" if rows.ndim == 1 else f"In `{name}`, row {k}"
        entries = "entries" if total else "entries off the diagonal"
        raise ValueError(
            f"{what} is {row} and sums to {row.sum():.6g}. Make it sum to {total}, with no "
            f"negative {entries}."
        )
    return rows
