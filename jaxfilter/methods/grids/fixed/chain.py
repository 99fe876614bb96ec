"""A record filtered by one dense operator, with cheap derivatives in that operator.

Differentiated step by step, each step adds an outer product to the operator's cotangent, which
costs more than all the rest. Here only the recursion is a scan, and those products become one
matmul. The rule is a JVP written with the function itself, so higher derivatives stay right.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import mm
from jaxfilter.core.pytree import take
from jaxfilter.core.xla import once
from jaxfilter.engine.contract import Estimate
from jaxfilter.model.observations import Measurement
from jaxfilter.records.schedule import Interval

SHORTEST = 200  # steps; a shorter record has too little to gain to compile a second route for
BLOCK = 2**18  # steps × nodes that are held at once
LEAST_EVIDENCE = 1e-15  # as a share of the likelihood's peak; under it the tails may underflow

Steps = tuple[Any, Interval, Measurement]  # as in `Record.rows`


def _unroll(length: int) -> int:
    """A few steps that divide the record if any do, since a remainder costs a copy of the rest."""
    return next((count for count in (4, 5, 3, 6, 7) if length % count == 0), 4)


def _before(first: Array, rows: Array) -> Array:
    return jnp.concatenate([first[None], rows[:-1]])


@jax.custom_jvp
def _recursion(
    first: Array, matrix: Array, log_factors: Array, moves: Array
) -> tuple[Array, Array]:
    """Predictions (T, N) and evidences (T,), given log-likelihoods and which steps move."""

    def step(p: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        predicted = jnp.where(row[1], mm(p, matrix), p)
        # A record at the floor is filtered again, but a NaN here would still reach its gradient.
        evidence = jnp.maximum(mm(predicted, row[0]), LEAST_EVIDENCE)
        return predicted * row[0] * (1 / evidence), (predicted, evidence)

    return lax.scan(step, first, (jnp.exp(log_factors), moves), unroll=_unroll(len(moves)))[1]


@_recursion.defjvp
def _recursion_rule(primals: Any, tangents: Any) -> Any:
    first, matrix, log_factors, moves = primals
    d_first, d_matrix, d_log_factors, _ = tangents
    predictions, evidences = _recursion(*primals)
    factors, scales = jnp.exp(log_factors), 1 / evidences
    sources = jnp.where(moves[:, None], _before(first, predictions * factors * scales[:, None]), 0)
    reweighting = predictions * d_log_factors

    def step(dp: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
        forcing, factors, scale, moves = row
        change = jnp.where(moves, mm(dp, matrix), dp) + forcing
        dp = change * (factors * scale)
        return dp, (change, dp.sum())

    # With the evidences held fixed the loop is shorter. Each total then drifts from one by the
    # change in the log-likelihood so far, which comes off afterwards.
    rows = (mm(sources, d_matrix) + reweighting, factors, scales, moves)
    changes, drift = lax.scan(step, d_first, rows, unroll=_unroll(len(moves)))[1]
    earlier = _before(jnp.zeros(()), drift)
    d_predictions = changes - reweighting - predictions * earlier[:, None]
    return (predictions, evidences), (d_predictions, evidences * (drift - earlier))


def filter_record(
    first: Array,
    matrix: Array,
    steps: Steps,
    score: Callable[[Measurement], Array],
    estimate: Callable[[Array, Array, Steps], Estimate],
) -> tuple[Array, Estimate, Array]:
    """The last masses, the stacked estimates, and whether no evidence was near underflow.

    Args:
        first: The masses (N,) before the record.
        matrix: The operator (N, N).
        steps: The record.
        score: The log-likelihood (N,) of a measurement.
        estimate: One step's moments and status, from its masses before and after the operator.
    """

    def block(first: Array, steps: Steps) -> tuple[Array, Any]:
        log_factors = once(jax.vmap(score)(steps[2]))
        top = lax.stop_gradient(log_factors).max(1)
        log_factors -= top[:, None]
        predictions, evidences = _recursion(first, matrix, log_factors, steps[1].slot > 0)
        posteriors = predictions * jnp.exp(log_factors) * (1 / evidences)[:, None]
        estimates = jax.vmap(estimate)(_before(first, posteriors), predictions, steps)
        # From the recursion, so that `estimate` is dead code if only the log-likelihood is wanted.
        estimates = estimates._replace(log_likelihood=top + jnp.log(evidences))
        return posteriors[-1], (estimates, (evidences > LEAST_EVIDENCE).all())

    length = len(steps[1].t)
    count = -(-length * len(first) // BLOCK)
    if count == 1:
        last, (estimates, reliable) = block(first, steps)
        return last, estimates, reliable
    body = jax.checkpoint(block, prevent_cse=False)
    last, (estimates, reliable) = lax.scan(body, first, _in_blocks(steps, count))
    estimates = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:length], estimates)
    return last, estimates, reliable.all()


def _in_blocks(steps: Steps, count: int) -> Steps:
    """Equal blocks. The last is filled with steps that have no gap and no measurement."""
    length = len(steps[1].t)
    index = jnp.arange(count * -(-length // count)).reshape(count, -1)
    rows, intervals, measurements = take(steps, jnp.minimum(index, length - 1))
    real = index < length
    seen = measurements.seen & real.reshape(real.shape + (1,) * (measurements.seen.ndim - 2))
    measurements = measurements._replace(seen=seen, gap=jnp.where(real, measurements.gap, 0))
    return rows, intervals._replace(slot=jnp.where(real, intervals.slot, 0)), measurements
