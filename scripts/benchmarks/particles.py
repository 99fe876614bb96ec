"""The time to reach an accuracy, against particle filters."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxfilter as jf
from benchmarks import peers, problems
from benchmarks.timing import Entry, compiled, distance_from, essentials, has, race, report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# cuthbert keeps every step's particles, which at 100,000 is over a gigabyte.
COUNTS = {"Particles": (1_000, 10_000, 100_000), "cuthbert": (1_000, 10_000)}
SEEDS = 6  # an error is the RMS over this many keys, or three times as many for few particles


class Contest(NamedTuple):
    """A record, grids from coarse to fine, the error to reach, and the model for cuthbert."""

    title: str
    record: problems.Record
    grids: dict[str, Any]
    error: Callable[[Any], float]
    goal: float
    first: Callable[[Array], Array]
    move: Callable[[Array, Array, Array], Array]
    log_prob: Callable[[Array, Array], Array]


def _time_varying() -> Contest:
    record = problems.time_varying(None)

    def move(key: Array, x: Array, t: Array) -> Array:
        return x * jnp.exp((t - 0.005) / 4000) + 0.1 * jax.random.normal(key, (1,))

    def log_prob(y: Array, x: Array) -> Array:
        return norm.logpdf(y, 0.01 * x * jnp.concatenate([jnp.sin(x), jnp.cos(x)]), 0.1).sum()

    grids = {f"Grid, {n} points": jf.Grid(-35, 35, n) for n in (500, 640)}
    error = distance_from(problems.converged(record, jf.Grid(-35, 35, 2000)))
    first = lambda key: 0.1 + 0.1**0.5 * jax.random.normal(key, (1,))  # noqa: E731
    return Contest("Example (79)", record, grids, error, 0.003, first, move, log_prob)


def _volatility() -> Contest:
    record, (phi, sigma, beta) = problems.volatility(), problems.VOLATILITY
    exact = problems.converged(record, jf.Grid(-6, 6, 512)).log_likelihood
    return Contest(
        "Volatility, in log-likelihood",
        record,
        {f"Grid, {n} points": jf.Grid(-4.5, 4.5, n) for n in (48, 96, 256)},
        lambda output: abs(float(output[2]) - exact),
        0.01,
        lambda key: sigma / np.sqrt(1 - phi**2) * jax.random.normal(key, (1,)),
        lambda key, x, t: phi * x + sigma * jax.random.normal(key, (1,)),
        lambda y, x: norm.logpdf(y, 0, beta * jnp.exp(x[0] / 2)),
    )


def _radar() -> Contest:
    record, root = problems.radar(), np.linalg.cholesky(0.5 * peers.Q)
    mean, deviation = record.model.prior.mean, np.sqrt(np.diag(record.model.prior.cov))
    return Contest(
        "Radar in 4-D",
        record,
        {f"MovingGrid, {n}⁴": jf.MovingGrid(n) for n in (10, 12, 16)},
        distance_from(problems.converged(record, jf.MovingGrid(32))),
        0.003,
        lambda key: mean + deviation * jax.random.normal(key, (4,)),
        lambda key, x, t: peers.A @ x + root @ jax.random.normal(key, (4,)),
        problems.radar_log_prob,
    )


def cuthbert_bootstrap(
    first: Callable[[Array], Array],
    move: Callable[[Array, Array, Array], Array],
    log_prob: Callable[[Array, Array, Array], Array],
    ys: Any,
    times: Any,
    count: int,
    key: Array,
) -> Any:
    """cuthbert's particle filter, from `first(key)`, `move(key, x, t)` and `log_prob(y, x, t)`."""
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    bootstrap = build_filter(
        first,
        lambda key, x, row: move(key, x, row[1]),
        lambda before, x, row: log_prob(row[0], x, row[1]),
        count,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )
    start, rest = jax.random.split(key)
    rows = jnp.asarray(ys), jnp.asarray(times, float)
    found = cuthbert.filter(bootstrap, rows, bootstrap.init_prepare(key=start), key=rest)
    means = jnp.einsum("tp,tpn->tn", jax.nn.softmax(found.log_weights), found.particles)
    return means[1:], None, found.log_normalizing_constant[-1]


def _particles(contest: Contest, name: str, run: Callable[[int, Array], Any]) -> list[Entry]:
    entries = []
    for count in COUNTS[name]:
        entry = compiled(f"{name}, {count:,}", partial(run, count), jax.random.key(0))
        keys = jax.random.split(jax.random.key(1), SEEDS * (1 if count > 10_000 else 3))
        entry.error = float(np.sqrt(np.mean([contest.error(entry.call(key)) ** 2 for key in keys])))
        entries.append(entry)
    return entries


def _contend(contest: Contest) -> dict[str, list[Entry]]:
    record = contest.record
    grids = [
        compiled(name, lambda ys, grid=grid: essentials(record.filter(ys, grid)), record.ys)
        for name, grid in contest.grids.items()
    ]
    runs = {"Particles": lambda n, key: essentials(record.filter(record.ys, jf.Particles(n, key)))}
    if has("cuthbert.smc.particle_filter"):
        parts = contest.first, contest.move, lambda y, x, t: contest.log_prob(y, x)
        runs["cuthbert"] = partial(cuthbert_bootstrap, *parts, record.ys, record.times)
    rivals = {name: _particles(contest, name, run) for name, run in runs.items()}
    everyone = grids + [entry for entries in rivals.values() for entry in entries]
    race(everyone)
    for entry in grids:
        entry.error = contest.error(entry.output)
    report(f"{contest.title}: error against time", everyone)
    ours = min(entry.seconds for entry in grids if entry.error <= contest.goal)
    print(f"\nTime to an error of {contest.goal}: the grid {1e3 * ours:.1f} ms.")
    for name, entries in rivals.items():
        # Error² × count is constant, and time is in proportion to the count.
        counts = COUNTS[name]
        variance = np.mean([e.error**2 * n for e, n in zip(entries[1:], counts[1:], strict=True)])
        count = variance / contest.goal**2
        seconds = count * min(e.seconds / n for e, n in zip(entries, counts, strict=True))
        figures = f"{count:.2g} particles, {seconds:.3g} s, {seconds / ours:,.0f}×"
        print(f"{name}, extrapolated by 1/√N: {figures}.")
    return {"jaxfilter's grid": grids, **rivals}


PROBLEMS = {"time-varying": _time_varying, "volatility": _volatility, "student-radar": _radar}


def time_to_accuracy() -> "Figure | None":
    """Grids against particle filters on three problems, with a picture."""
    from matplotlib.figure import Figure

    makers = [PROBLEMS[name] for name in problems.chosen(PROBLEMS)]
    if not makers:
        return None
    figure = Figure(figsize=(11 / 3 * len(makers), 3.6), layout="constrained")
    for ax, make in zip(figure.subplots(1, len(makers), squeeze=False)[0], makers, strict=True):
        contest = make()
        for name, entries in _contend(contest).items():
            ax.loglog([e.seconds for e in entries], [e.error for e in entries], "o-", label=name)
        ax.axhline(contest.goal, color="0.6", linestyle=":", label="goal")
        unit = "log-likelihood" if make is _volatility else "posterior deviations"
        ax.set(title=contest.title.split(",")[0], xlabel="time (s)", ylabel=f"error ({unit})")
    figure.axes[len(makers) // 2].legend(loc="lower right")
    return figure
