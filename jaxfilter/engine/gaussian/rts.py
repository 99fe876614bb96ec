"""Looking back through linear steps: the Rauch–Tung–Striebel recursion for each component."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxfilter.core.linalg import cholesky, mm, safe_sqrt, solve_lower, symmetrize
from jaxfilter.core.pytree import take
from jaxfilter.engine.gaussian.bank import Bank, Step, condition, innovate, joint, kill
from jaxfilter.engine.scan import loop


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
    rows = jnp.block([[mm(A, L), jnp.eye(n)], [L, jnp.zeros((n, n))]])
    given = condition(rows, block_diag(W, Q), n)
    G = mm(given.gain, solve_lower(given.mixing, jnp.eye(n)))
    return given.mixing * safe_sqrt(given.variances)[None], G, given.L, given.W


def _reverse_group(group: Bank, step: Step) -> Back:
    n, m = len(group.L), len(step.y)
    alive = kill(group, step.survival)
    rows, metric = joint(alive, step)
    before = jnp.pad(alive.L, ((0, 0), (0, len(metric) - n)))
    given = condition(jnp.concatenate([rows, before]), metric, m + n)
    innovations = innovate(alive, step, given.mixing[:m, :m])[1]
    return Back(
        alive.means - group.means + mm(given.gain[:, :m], innovations),
        mm(given.gain[:, m:], solve_lower(given.mixing[m:, m:], jnp.eye(n))),
        mm(given.L, given.W, given.L.T),
    )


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
