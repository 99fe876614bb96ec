"""Timing contenders against each other, and printing the outcome."""

import dataclasses
import importlib.util
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

ROUNDS = 5


@dataclasses.dataclass
class Entry:
    """One contender: a call that needs no arguments, and what was measured of it."""

    name: str
    call: Callable[..., Any]
    compile_seconds: float = 0.0
    megabytes: float = 0.0
    seconds: float = np.inf
    output: Any = None
    error: float = np.nan


def compiled(name: str, function: Callable[..., Any], *args: Any) -> Entry:
    """A JAX contender. Its memory is the compiled program's temporaries and outputs."""
    began = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    seconds, memory = time.perf_counter() - began, program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Entry(name, lambda *others: program(*(others or args)), seconds, size / 1e6)


def called(name: str, function: Callable[[], Any]) -> Entry:
    """A JAX contender with no `jit` around it. Compiling is what its first call takes longer."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    return Entry(name, function, seconds[0] - seconds[1], np.nan)


def interpreted(name: str, function: Callable[[], Any]) -> Entry:
    """A NumPy contender. Its memory is the peak of Python's allocations in one call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Entry(name, function, 0.0, peak / 1e6)


def race(
    entries: list[Entry], error: Callable[[Any], float] | None = None, rounds: int = ROUNDS
) -> None:
    """Time the entries in turn, so that a change in the machine's load meets them all."""
    for _ in range(rounds):
        for entry in entries:
            began = time.perf_counter()
            entry.output = jax.block_until_ready(entry.call())
            entry.seconds = min(entry.seconds, time.perf_counter() - began)
    for entry in entries:
        entry.error = entry.error if error is None else error(entry.output)


def report(title: str, entries: list[Entry]) -> None:
    """A Markdown table, with each time also as a multiple of the first."""
    print(f"\n### {title}\n\n| contender | time (ms) | ratio | error | compile (s) | memory (MB) |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for entry in entries:
        ratio = entry.seconds / entries[0].seconds
        error = "" if np.isnan(entry.error) else f"{entry.error:.1e}"
        memory = "" if np.isnan(entry.megabytes) else f"{entry.megabytes:,.1f}"
        print(
            f"| {entry.name} | {1e3 * entry.seconds:,.1f} | {ratio:.2f} | {error} "
            f"| {entry.compile_seconds:.1f} | {memory} |",
            flush=True,
        )


def has(peer: str) -> bool:
    """Whether a peer is installed. If not, say how to get it."""
    found = importlib.util.find_spec(peer) is not None
    if not found:
        print(f'\nLeaving out {peer}: pip install ".[benchmark]" to include it.')
    return found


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
