"""Timing contenders against each other, and printing the outcome."""

import dataclasses
import importlib.util
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

ROUNDS = 5
MOST_KEYS = 32


@dataclasses.dataclass
class Entry:
    """One contender: a call that needs no arguments, and what was measured of it."""

    name: str
    call: Callable[..., Any]
    compile_seconds: float = 0.0
    megabytes: float = 0.0
    samples: list[float] = dataclasses.field(default_factory=list)
    output: Any = None
    error: float = np.nan

    @property
    def seconds(self) -> float:
        """The median time of a call."""
        return float(np.median(self.samples))


class Keyed(NamedTuple):
    """A random contender, and the output of each of its calls."""

    entry: Entry
    outputs: list[Any]


def device() -> str:
    """The version of JAX, the device that it computes on, and the host."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    host = f"{cores} core{'s' * (cores != 1)} of {named[1] if named else platform.machine()}"
    first = jax.devices()[0]
    place = host if first.platform == "cpu" else f"{first.device_kind}, with {host}"
    return f"JAX {jax.__version__} on {place}"


def compiled(name: str, function: Callable[..., Any], *args: Any) -> Entry:
    """A JAX contender. Its memory is the compiled program's temporaries and outputs."""
    args = jax.block_until_ready(jax.device_put(args))  # or each call would time the copy
    began = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    seconds, memory = time.perf_counter() - began, program.memory_analysis()
    size = np.nan if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Entry(name, lambda *others: program(*(others or args)), seconds, size / 1e6)


def compiled_afresh(name: str, function: Callable[..., Any], *args: Any) -> Entry:
    """The same, with no gain in compile time from what an earlier contender traced."""
    jax.clear_caches()
    return compiled(name, function, *args)


def drawing(entry: Entry, keys: jax.Array) -> Keyed:
    """The entry, with the next key at each call, so that one race gives both time and error."""
    program, left, outputs = entry.call, iter(list(keys)), []

    def call() -> Any:
        outputs.append(program(next(left)))
        return outputs[-1]

    jax.block_until_ready(call())  # untimed, since cuthbert compiles its resampler in this one
    entry.call = call
    return Keyed(entry, outputs)


def keyed(name: str, function: Callable[[jax.Array], Any]) -> Keyed:
    """A random JAX contender, compiled."""
    keys = jax.random.split(jax.random.key(1), MOST_KEYS)
    return drawing(compiled(name, function, keys[0]), keys)


def race(
    entries: list[Entry], error: Callable[[Any], float] | None = None, rounds: int = ROUNDS
) -> None:
    """Time the entries in turn, so that a change in the machine's load meets them all."""
    for _ in range(rounds):
        for entry in entries:
            began = time.perf_counter()
            entry.output = jax.block_until_ready(entry.call())
            entry.samples.append(time.perf_counter() - began)
    for entry in entries:
        entry.error = entry.error if error is None else error(entry.output)


def figure(value: float) -> str:
    """Two or three significant digits, with no exponent for a large number."""
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.1f}" if value >= 1 else f"{value:#.2g}"


def spread(samples: Sequence[float], scale: float) -> str:
    """The median, and the least and the greatest, each times `scale`."""
    least, median, greatest = map(figure, scale * np.quantile(samples, [0, 0.5, 1]))
    return f"{median} ({least}–{greatest})"


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1) -> str:
    """A Markdown table, whose columns after the first `labels` hold figures."""
    rule = ["---"] * labels + ["---:"] * (len(headings) - labels)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (headings, rule, *rows))


def _ratio(value: float) -> str:
    return f"{value:.2f}" if value >= 0.1 else figure(value)


def compared(entries: list[Entry]) -> str:
    """A table, with each median time also as a multiple of the first."""
    headings = "contender", "time (ms)", "ratio", "error", "compile (s)", "memory (MB)"
    rows = [
        [
            entry.name,
            spread(entry.samples, 1e3),
            _ratio(entry.seconds / entries[0].seconds),
            "" if np.isnan(entry.error) else f"{entry.error:.1e}",
            f"{entry.compile_seconds:.1f}",
            "" if np.isnan(entry.megabytes) else f"{entry.megabytes:,.1f}",
        ]
        for entry in entries
    ]
    return table(headings, rows)


def report(title: str, entries: list[Entry]) -> None:
    """Print that table."""
    print(f"\n### {title}\n\n{compared(entries)}", flush=True)


def has(module: str) -> bool:
    """Import a peer's module, or that would count as its compiling. If it is absent, say so."""
    peer = module.partition(".")[0]
    if importlib.util.find_spec(peer) is None:
        print(f'\nLeaving out {peer}: pip install ".[benchmark]" to include it.')
        return False
    importlib.import_module(module)
    return True


def distance_from(reference: Any) -> Callable[[Any], float]:
    """The RMS error of an output's first part, the means, in the reference's deviations."""
    mean = np.asarray(reference.mean, float)
    deviation = np.sqrt(np.diagonal(np.asarray(reference.cov, float), axis1=-2, axis2=-1))

    def error(output: Any) -> float:
        means = np.asarray(output[0], float).reshape(-1, *mean.shape[-2:])[
            : len(mean.reshape(-1, *mean.shape[-2:]))
        ]
        return float(np.sqrt(np.mean(((means - mean) / deviation) ** 2)))

    return error


def essentials(result: Any) -> tuple[Any, ...]:
    """What is asked of jaxfilter in every race: moments, log-likelihood and diagnostics."""
    return result.mean, result.cov, result.log_likelihood, result.status
