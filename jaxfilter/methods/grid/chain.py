"""Derivatives in a dense operator that every step shares.

Differentiated step by step, each step adds an outer product to the operator's cotangent, which
costs more than all the rest. Here only the recursion is a scan, and those products become one
matmul. The rule is a JVP written with the function itself, so higher derivatives stay right.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.control import batch_max, is_differentiated, once
from jaxfilter.core.linalg import mm
from jaxfilter.core.pytree import take
from jaxfilter.methods import weighing
from jaxfilter.methods.backward import lattice_flow
from jaxfilter.methods.base import Pass, Work, scan
from jaxfilter.methods.grid.transitions import Moved
from jaxfilter.methods.schedule import Tick
from jaxfilter.model.observations import Reading
from jaxfilter.operators.sampled import underflow

SHORTEST = 200  # steps; under this the longer compilation never pays
UNROLL = 4
BLOCK = 2**18  # steps × nodes that are held at once


def _posteriors(predictions: Array, factors: Array) -> tuple[Array, Array]:
    product = predictions * factors
    scale = 1 / product.sum(-1, keepdims=True)
    return product * scale, scale


def _sources(first: Array, posteriors: Array) -> Array:
    return jnp.concatenate([first[None], posteriors[:-1]])


@jax.custom_jvp
def _predictions(first: Array, matrix: Array, factors: Array, moves: Array) -> Array:
    """The prediction of every step, (T, N), given its likelihood (T, N) and whether it moves."""

    def step(p: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        predicted = jnp.where(row[1], mm(p, matrix), p)
        return _posteriors(predicted, row[0])[0], predicted

    return lax.scan(step, first, (factors, moves), unroll=UNROLL)[1]


@_predictions.defjvp
def _predictions_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    first, matrix, factors, moves = primals
    d_first, d_matrix, d_factors, _ = tangents
    predictions = _predictions(*primals)
    posteriors, scale = _posteriors(predictions, factors)
    pushes = jnp.where(moves[:, None], mm(_sources(first, posteriors), d_matrix), 0)

    gains, forcing = factors * scale, predictions * scale * d_factors

    def step(dp: Array, row: Any) -> tuple[Array, Array]:
        push, gain, force, moves = row
        d_predicted = jnp.where(moves, mm(dp, matrix), dp) + push
        return d_predicted * gain + force, d_predicted

    # With the scales held fixed the loop is shorter. What that adds to each total comes off after.
    unscaled = lax.scan(step, d_first, (pushes, gains, forcing, moves), unroll=UNROLL)[1]
    excess = (unscaled * gains + forcing).sum(1, keepdims=True)
    return predictions, unscaled - predictions * _sources(jnp.zeros(1), excess)


def sweep(engine: Any, only: Any, work: Work, belief: Any, ticks: Tick, readings: Reading) -> Pass:
    """`scan`, by the rule above if the operator is differentiated and no step is special."""
    matrix, widened = only.operator.matrix, only.operator.repair.widened
    flow, points, steps = lattice_flow(engine.model), engine.lattice.points(), len(ticks.t)

    def score(reading: Reading) -> Array:
        seen, signals = engine.model.observation, work.shared.signals
        return weighing.log_likelihoods(seen, flow, reading, points, signals)

    def finish(source: Array, predicted: Array, row: Any, tick: Tick, reading: Reading) -> Any:
        moved = Moved(predicted, jnp.full((), underflow(), float), only.flags(source))
        before = belief._replace(
            masses=source, fresh=jnp.array(False), whole=lax.stop_gradient(source.sum())
        )
        return engine.update(
            work.shared, row, engine.arrive(row, before, moved, tick.slot > 0), reading
        )

    def block(first: Array, inputs: Any) -> tuple[Array, Any]:
        log_factors = once(jax.vmap(score)(inputs[2]))
        top = lax.stop_gradient(log_factors).max(1, keepdims=True)
        factors = jnp.exp(log_factors - top)
        predictions = _predictions(first, matrix, factors, inputs[1].slot > 0)
        posteriors, scale = _posteriors(predictions, factors)
        _, estimates = jax.vmap(finish)(_sources(first, posteriors), predictions, *inputs)
        # So that a caller who wants only this pays for nothing of `finish`.
        estimates = estimates._replace(log_likelihood=(top - jnp.log(scale))[:, 0])
        return posteriors[-1], (estimates, (scale < 1e15).all())

    def chained() -> tuple[Pass, Array]:
        count = -(-steps * engine.lattice.size // BLOCK)
        size = -(-steps // count)
        inputs = (work.rows, ticks, readings)
        if count == 1:
            last, (estimates, sound) = block(belief.masses, inputs)
        else:  # the last block is filled with steps that neither move nor see
            index = jnp.arange(count * size).reshape(count, size)
            rows, padded, seen = take(inputs, jnp.minimum(index, steps - 1))
            real = index < steps
            padded = padded._replace(slot=jnp.where(real, padded.slot, 0))
            real = real.reshape(real.shape + (1,) * (seen.seen.ndim - 2))
            seen = seen._replace(seen=seen.seen & real, gap=jnp.where(index < steps, seen.gap, 0))
            body = jax.checkpoint(block, prevent_cse=False)
            last, (estimates, sound) = lax.scan(body, belief.masses, (rows, padded, seen))
            estimates = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:steps], estimates)
        return Pass(
            belief._replace(masses=last, whole=jnp.ones(()), noise=jnp.zeros(())), estimates, None
        ), sound.all()

    @jax.checkpoint
    def stepwise() -> Pass:
        return scan(engine, work, belief, ticks, readings, False)

    # This is a constant, so without a derivative the compiler drops the chain and its memory.
    wanted = is_differentiated(matrix) > 0
    return lax.cond(
        wanted,
        lambda: _guarded(chained, stepwise, belief.fresh | (widened is not None and widened)),
        stepwise,
    )


def _guarded(chained: Any, stepwise: Any, special: Array) -> Pass:
    passed, sound = chained()
    failed = batch_max(special | ~sound)
    return lax.cond(failed, stepwise, lambda: passed)
