"""The time to a good gradient of the log-likelihood, beside particle estimates of the score."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxfilter as jf
from benchmarks import oracle
from benchmarks.field_problems import PROBLEMS, Problem, factor, model
from benchmarks.problems import OPTIONS, chosen, publish, scaled
from benchmarks.timing import compiled, device, figure, keyed, race, spread, table

GOAL = 0.05
PARTICLES = 100_000
ROUNDS = 9
HEADINGS = (
    "problem",
    "method",
    "error",
    "value and gradient (ms)",
    "times the value",
    f"ms to {GOAL:.0%}",
    "compile (s)",
)


def _particle_score(
    problem: Problem, ys: np.ndarray, count: int, key: Array
) -> tuple[Array, Array]:
    """A bootstrap filter's log-likelihood, up to a constant, and its score by Fisher's identity.

    It is written for these two parameters, and needs no automatic differentiation.
    """
    ((f, root),), first = problem.motions, factor(problem.cov)

    def resampled(key: Array, x: Array, scores: Array, log_weights: Array) -> Any:
        edges = jnp.ceil(count * jnp.cumsum(jnp.exp(log_weights)) - jax.random.uniform(key))
        parents = jnp.zeros(count, int).at[edges[:-1].astype(int)].add(1, mode="drop").cumsum()
        return x[parents], scores[parents], jnp.full(count, -np.log(count))

    def step(cloud: Any, row: Any) -> tuple[Any, Array]:
        key, y, t = row
        choosing, moving = jax.random.split(key)
        thin = count * jnp.exp(2 * cloud[2]).sum() > 2
        x, scores, log_weights = lax.cond(thin, resampled, lambda _, *same: same, choosing, *cloud)
        z = jax.random.normal(moving, (count, root.shape[1]))
        x = jax.vmap(f, (0, None))(x, t) + z @ root.T
        e = jax.vmap(problem.misfit, (None, 0, None))(y, x, t)
        scores += 0.5 * jnp.stack([(z**2 - 1).sum(1), (e**2 - 1).sum(1)], 1)
        log_weights -= 0.5 * (e**2).sum(1)
        term = jax.nn.logsumexp(log_weights)
        return (x, scores, log_weights - term), term

    keys = jax.random.split(key, len(ys) + 1)
    x = problem.mean[None] + jax.random.normal(keys[0], (count, first.shape[1])) @ first.T
    cloud = x, jnp.zeros((count, 2)), jnp.full(count, -np.log(count))
    (_, scores, log_weights), terms = lax.scan(step, cloud, (keys[1:], ys, problem.times))
    return terms.sum(), jnp.exp(log_weights) @ scores


def _measure(name: str) -> tuple[list[list[str]], str]:
    problem, count = PROBLEMS[name](), scaled(PARTICLES)
    answer = oracle.cached(name, problem, scaled(problem.particles), OPTIONS.seed)
    score, origin = answer["score"], jnp.zeros(2)

    def value(log_scales: Array, method: Any = None) -> Array:
        stated = model(problem, log_scales)
        return jf.log_likelihood(stated, answer["ys"], problem.times, t0=0.0, method=method)

    def error(output: Any) -> float:
        return float(np.linalg.norm(np.asarray(output[1]) - score) / np.linalg.norm(score))

    both = jax.value_and_grad(value)
    estimates = {
        f"Particles({count:_})": lambda key: both(origin, jf.Particles(count, key)),
        "Fisher's identity, as many": partial(_particle_score, problem, answer["ys"], count),
    }
    plain, default = compiled("value", value, origin), compiled("default", both, origin)
    sampled = [keyed(label, estimate) for label, estimate in estimates.items()]
    values = [keyed("value", lambda key, f=f: f(key)[0]).entry for f in estimates.values()]
    race([plain, default, *values, *(each.entry for each in sampled)], None, ROUNDS)
    default.error = error(default.output)
    to_goal = [figure(1e3 * default.seconds) if default.error <= GOAL else "not reached"]
    for entry, outputs in sampled:
        entry.error = oracle.rms([error(each) for each in outputs])
        to_goal.append(figure(1e3 * entry.seconds * (entry.error / GOAL) ** 2) + ", extrapolated")
    entries = [default, *(each.entry for each in sampled)]
    rows = [
        [
            name,
            entry.name,
            f"{entry.error:.1%}",
            spread(entry.samples, 1e3),
            figure(entry.seconds / alone.seconds),
            time,
            f"{entry.compile_seconds:.1f}",
        ]
        for entry, alone, time in zip(entries, [plain, *values], to_goal, strict=True)
    ]
    noise = answer["score_noise"] / np.linalg.norm(score)
    exact = f"({score[0]:.2f}, {score[1]:.2f})"
    return (
        rows,
        f"On {name} the oracle's gradient is {exact}, with a standard error of {noise:.1%}.",
    )


def run() -> None:
    """Gradients in the log scales of the two noises, against particle estimates."""
    found = [_measure(name) for name in chosen(PROBLEMS, ["vanderpol"])]
    if found:
        rows = [row for rows, _ in found for row in rows]
        notes = "\n".join(note for _, note in found)
        publish("gradients", f"{device()}.\n\n{table(HEADINGS, rows, labels=2)}\n\n{notes}")
