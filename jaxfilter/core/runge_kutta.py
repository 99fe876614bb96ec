"""The classical fourth-order Runge–Kutta step."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

TABLEAU = ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6))  # each stage's node and weight


def runge_kutta(
    slope: Callable[[T, Array], tuple[T, Any]], y: T, t: Array, h: Array
) -> tuple[T, Any]:
    """y(t + h) for a pytree with y′ = f(y, t).

    `slope` returns f and an auxiliary value, which comes back stacked over the four stages. They
    are a scan, so that f is compiled once.
    """

    def stage(carry: tuple[T, T], rule: Array) -> tuple[tuple[T, T], Any]:
        (f, change), (node, weight) = carry, rule
        f, auxiliary = slope(jax.tree.map(lambda a, k: a + node * h * k, y, f), t + node * h)
        return (f, jax.tree.map(lambda a, k: a + weight * h * k, change, f)), auxiliary

    zeros = jax.tree.map(jnp.zeros_like, y)
    (_, change), auxiliary = lax.scan(stage, (zeros, zeros), jnp.array(TABLEAU))
    return jax.tree.map(jnp.add, y, change), auxiliary
