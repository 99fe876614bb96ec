"""Looking back through linear steps: the Rauch–Tung–Striebel recursion for each component."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.core.linalg import cholesky, inverse_lower, mm, safe_sqrt, symmetrize
from jaxfilter.core.pytree import take
from jaxfilter.engine.gaussian.bank import Bank, kill
from jaxfilter.engine.scan import loop
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.kalman import Step


class Back(NamedTuple):
    """x' − m' = shifts + G (x − m) + N(0, cov), for the filter's means m' and m around a step.

    Deviations from the filter's means keep digits that G would magnify the loss of.
    """

    shifts: Array
    G: Array
    cov: Array


def reverse(A: Array, L: Array, W: Array, Q: Array) -> tuple[Array, Array, Array, Array]:
    """For x' ~ N(0, L W Lᵀ) and x = A x' + N(0, Q): a root of Cov(x), and x' given x.

    That is G x + N(0, L' W' L'ᵀ), returned as G, L' and W'. It keeps its digits however wide x' is.
    """
    n = len(A)
    unseen = Step(A, jnp.zeros(n), Q, jnp.zeros((0, n)), jnp.zeros(0), jnp.zeros((0, 0)))
    given = kalman.reverse(L, W, unseen)
    G = mm(given.gain, inverse_lower(given.mixing))
    return given.mixing * safe_sqrt(given.variances)[None], G, given.L, given.W


def _reverse_group(group: Bank, step: Step) -> Back:
    alive, m = kill(group, step.survival), len(step.y)
    given = kalman.reverse(alive.L, alive.W, step)
    residuals = step.y[:, None] - mm(step.H, mm(step.A, alive.means) + step.b[:, None])
    innovations = mm(inverse_lower(given.mixing[:m, :m]), residuals)
    shifts = alive.means - group.means + mm(given.gain[:, :m], innovations)
    G = mm(given.gain[:, m:], inverse_lower(given.mixing[m:, m:]))
    if step.nudge is not None:
        shifts += mm(G, step.nudge)[:, None]
    return Back(shifts, G, mm(given.L, given.W, given.L.T))


def look_back(
    body: Callable[[Any, Back, Any], Any],
    report: Callable[[Any, Bank], Any],
    carry: Any,
    banks: Bank,
    step_at: Callable[[Any], Step],
    rows: Any,
    steps: Array | None,
) -> Any:
    """Carry something from the last step to the first, and stack a report on it at each.

    Args:
        body: Takes the carry, a step's `Back` and its row to the carry before that step.
        report: A function of the carry and the filter's bank at the same time.
        carry: Its value at the last step.
        banks: The filter's banks after each step.
        step_at: Makes a step from its row.
        rows: One for each step.
        steps: How many of those are real, if not all.
    """

    def retreat(carry: Any, inputs: Any) -> tuple[Any, Any]:
        k, row = inputs
        # Before the first step there is nothing to report, so any bank will do.
        back = jax.vmap(_reverse_group, (0, None))(take(banks, jnp.maximum(k - 1, 0)), step_at(row))
        return body(carry, back, row), report(carry, take(banks, k))

    return loop(retreat, carry, (jnp.arange(len(banks.L)), rows), steps, reverse=True)[1]


def pull_shifts(back: Back, shifts: Array) -> Array:
    """Deviations of the smoothed means, one step earlier."""
    return back.shifts + jax.vmap(mm)(back.G, shifts)


def pull_covs(back: Back, covs: Array) -> Array:
    """Smoothed covariances, one step earlier."""
    return symmetrize(back.cov + jax.vmap(lambda G, P: mm(G, P, G.T))(back.G, covs))


def draw_paths(
    key: Array,
    which: tuple[Array, Array],
    deviations: Array,
    banks: Bank,
    step_at: Callable[[Any], Step],
    rows: Any,
    steps: Array | None,
) -> Array:
    """Paths (count, T, n), from each one's group, member and last deviation from that mean."""
    group, member = which

    def body(deviations: Array, back: Back, row: Any) -> Array:
        roots, noise = jax.vmap(cholesky)(back.cov), jax.random.normal(row[0], deviations.shape)
        moved = jax.vmap(lambda c, d, e: mm(back.G[c], d) + mm(roots[c], e))
        return back.shifts[group, :, member] + moved(group, deviations, noise)

    def report(deviations: Array, bank: Bank) -> Array:
        return bank.means[group, :, member] + deviations

    keyed = (jax.random.split(key, len(banks.L)), rows)
    paths = look_back(body, report, deviations, banks, lambda row: step_at(row[1]), keyed, steps)
    return paths.transpose(1, 0, 2)
