"""The sum of a log-likelihood's terms, without those whose measurement is missing."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.model.layout import Layout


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
            f"`log_prob` returns shape {shape}{name} for a y of shape {y.shape}. Return a scalar, "
            "or one term for each channel of y."
        )
    return ~jnp.isnan(y).reshape(*shape, -1).any(-1).ravel()


def summed_terms(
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
