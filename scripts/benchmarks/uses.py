"""Error and cost by `components` in three uses: a training loop, a batch and a first call."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxfilter as jf
from benchmarks import field_problems, first_calls, gaussian_peers
from benchmarks.field_problems import Problem
from benchmarks.problems import OPTIONS, publish
from benchmarks.timing import Entry, compiled, device, distance_from, race, spread, table

ROWS, RECORDS, MINIBATCH, UPDATES = 30, 256, 16, 200
RUNS, GRADED, STEPS = 64, 8, 40
BATCHED = "lorenz", "robot", "turn"


class Outcome(NamedTuple):
    """What one contender cost, in seconds for each unit of work, and its error."""

    name: str
    costs: np.ndarray
    compile_seconds: float
    error: float


def _force(x: Array) -> Array:
    return -4 * jnp.sin(x[0]) - 0.3 * x[1]


def _network(weights: dict[str, Array], x: Array) -> Array:
    return jnp.tanh(x @ weights["in"] + weights["bias"]) @ weights["out"]


def _pendulum(force: Any) -> Problem:
    def swing(x: Array, t: Any) -> Array:
        speed = x[1] + 0.15 * force(x)
        return jnp.stack([x[0] + 0.15 * speed, speed])

    noises = {"Q": np.diag([1e-4, 0.02]), "R": 0.01 * np.eye(1)}
    return Problem(
        np.zeros(2), 0.6 * np.eye(2), swing, h=lambda x, t: jnp.sin(x[:1]), steps=ROWS, **noises
    )


def _trained(name: str, run: gaussian_peers.Filter, xs: Array, ys: Array) -> Outcome:
    """The time of each update, and the RMS error of the force after the last."""
    adam = optax.adam(optax.cosine_decay_schedule(0.03, UPDATES))
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), adam)
    rng = np.random.default_rng(OPTIONS.seed)

    def loss(weights: Any, ys: Array) -> Array:
        return -jax.vmap(partial(run, _pendulum(partial(_network, weights))))(ys)[1].mean() / ROWS

    def update(weights: Any, state: Any, ys: Array) -> Any:
        change, state = optimizer.update(jax.grad(loss)(weights, ys), state)
        return optax.apply_updates(weights, change), state

    shapes = {"in": (0.7, (2, 32)), "bias": (0.0, 32), "out": (0.1, 32)}
    weights = {k: jnp.asarray(s * rng.normal(size=shape)) for k, (s, shape) in shapes.items()}
    entry = compiled(name, update, weights, optimizer.init(weights), ys[:MINIBATCH])
    step, entry.output = entry.call, (weights, optimizer.init(weights))
    batches = iter([ys[rng.choice(RECORDS, MINIBATCH, replace=False)] for _ in range(UPDATES)])
    entry.call = lambda: step(*entry.output, next(batches))
    race([entry], rounds=UPDATES)
    gaps = jax.vmap(lambda x: _network(entry.output[0], x) - _force(x))(xs.reshape(-1, 2))
    error = np.sqrt(np.mean(np.square(gaps))).item()
    return Outcome(name, np.array(entry.samples), entry.compile_seconds, error)


@cache
def _training() -> list[Outcome]:
    model = field_problems.model(_pendulum(_force))
    draw = partial(jf.simulate, model=model, times=1.0 + np.arange(ROWS), t0=0.0)
    xs, ys = jax.vmap(draw)(jax.random.split(jax.random.key(OPTIONS.seed), RECORDS))

    def ours(method: Any, problem: Problem, ys: Array) -> Any:
        stated = field_problems.model(problem)
        return None, jf.log_likelihood(stated, ys, problem.times, t0=0.0, method=method)

    runs = {name: partial(ours, method) for name, method in first_calls.METHODS.items()}
    return [_trained(*pair, xs, ys) for pair in (gaussian_peers.installed() | runs).items()]


@cache
def _batch(name: str) -> list[Outcome]:
    problem = field_problems.PROBLEMS[name]()._replace(steps=STEPS)
    ys = np.stack([field_problems.record(problem, OPTIONS.seed + k)[1] for k in range(RUNS)])
    run = partial(jf.filter, field_problems.model(problem), times=problem.times, t0=0.0)
    fine = [run(y, method=jf.GaussianSum(1024)) for y in ys[:GRADED]]

    def error(means: Array) -> float:
        errors = [distance_from(own)([means[k]]) for k, own in enumerate(fine)]
        return np.median(np.nan_to_num(errors, nan=np.inf)).item()

    entries: list[Entry] = [
        compiled(label, jax.vmap(lambda y, peer=peer: peer(problem, y)[0]), ys)
        for label, peer in gaussian_peers.installed().items()
    ] + [
        compiled(label, jax.vmap(lambda y, method=method: run(y, method=method).mean), ys)
        for label, method in first_calls.METHODS.items()
    ]
    race(entries, error, 3)
    return [
        Outcome(e.name, np.array(e.samples) / RUNS / STEPS, e.compile_seconds, e.error)
        for e in entries
    ]


def _cells(outcome: Outcome, unit: float) -> list[str]:
    cost = spread(list(outcome.costs), 1 / unit)
    return [outcome.name, cost, f"{outcome.compile_seconds:.1f}", f"{outcome.error:.3f}"]


def _training_table() -> str:
    rows = [_cells(outcome, 1e-3) for outcome in _training()]
    return table(("method", "ms an update", "compile (s)", "force error"), rows)


def _batch_table() -> str:
    rows = [[name, *_cells(outcome, 1e-6)] for name in BATCHED for outcome in _batch(name)]
    return table(("problem", "method", "µs a step of a run", "compile (s)", "error"), rows, 2)


def training() -> None:
    """A network of 32 units learns a pendulum's force from the sine of its angle."""
    publish("training", f"{device()}.\n\n{_training_table()}")


def batch() -> None:
    """Runs under `vmap`, of which the first few are graded against 1,024 components."""
    publish("batch", f"{device()}.\n\n{_batch_table()}")


def gpu() -> None:
    """The training and batch workloads on an accelerator, saved as one file."""
    if jax.default_backend() == "cpu":
        raise SystemExit(
            'JAX finds no accelerator. Install "jax[cuda12]", "jax[cuda13]" or "jax[tpu]", '
            "or run the sections `training` and `batch` on the CPU."
        )
    publish("gpu", "\n\n".join([f"{device()}.", _training_table(), _batch_table()]))
    print(f"\nPlease send us {OPTIONS.out / 'gpu.md'}.")


def picture() -> None:
    """Error against cost in the three uses. The batch and the first call are of `robot`."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    batched = _batch("robot")
    waits = first_calls.measured([f"robot: {outcome.name}" for outcome in batched])[:, 0]
    first = [outcome._replace(costs=own) for outcome, own in zip(batched, waits, strict=True)]
    mean_error = "error of the mean (standard deviations)"
    panels = [
        ("Training", _training(), 1e3, "ms an update", "RMS error of the learnt force"),
        (f"A batch of {RUNS} runs", batched, 1e6, "µs a step of a run", mean_error),
        ("A first call", first, 1, "seconds, with compiling", mean_error),
    ]
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for ax, (title, outcomes, scale, cost, error) in zip(
        figure.subplots(1, 3), panels, strict=True
    ):
        for outcome in outcomes:
            marker = "o" if "KF" not in outcome.name else "x" if "'s" in outcome.name else "+"
            point = scale * np.median(outcome.costs), outcome.error
            ax.loglog(*point, marker, markersize=9, markeredgewidth=2, label=outcome.name)
        ax.set(title=title, xlabel=cost, ylabel=error)
        ax.spines[["top", "right"]].set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    OPTIONS.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(OPTIONS.out / "uses.png", dpi=110)
