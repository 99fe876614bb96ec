"""Timing filters on records and grading them against their oracles, as plain figures."""

import copy
import dataclasses
import time
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks import oracle
from benchmarks.timing import Entry, compiled, drawing, essentials, race, spread

KEYS = 6  # for each particle filter and record
RUNS = 64  # in a batch
HEADINGS = (
    "mean error",
    "deviation error",
    "log-likelihood gap",
    "`ok`",
    "ms a step",
    "first call (s)",
)
Figures = dict[str, Any]
Rival = tuple[int, Callable[[int, Any, Array], Any]]  # a count, and a run on (count, ys, key)


def _filter(model: Any, method: Any, ys: Any) -> jf.Result:
    return jf.filter(model, ys, 1.0 + np.arange(len(ys)), t0=0.0, method=method)


def _seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def _times(entry: Entry, scale: float) -> list[float]:
    return [scale * sample for sample in entry.samples]


def _graded(entry: Entry, answer: oracle.Answer) -> Figures:
    return {
        "error": oracle.mean_error(entry.output.mean, answer),
        "deviation_error": oracle.deviation_error(entry.output.cov, answer),
        "loglik_gap": float(entry.output.log_likelihood) - float(answer["loglik"]),
        "ok": bool(entry.output.ok),
        "seconds": entry.samples,
        "first_call": entry.compile_seconds,
    }


def contest(
    model: Any, answers: list[oracle.Answer], methods: dict[str, Any], rivals: dict[str, Rival]
) -> list[Figures]:
    """For each record, race `methods`, called with no `jit` around them, and particle filters."""
    first = answers[0]["ys"]
    jax.clear_caches()
    ours = {name: partial(_filter, model, method) for name, method in methods.items()}
    waits = {name: _seconds(partial(run, first)) for name, run in ours.items()}
    keys = jax.random.split(jax.random.key(1), (len(answers), KEYS))
    theirs = {
        name: compiled(name, partial(run, count), first, keys[0, 0]).call
        for name, (count, run) in rivals.items()
    }
    found = []
    for answer, own_keys in zip(answers, keys, strict=True):
        ys = answer["ys"]
        entries = [Entry(name, partial(run, ys), waits[name]) for name, run in ours.items()]
        sampled = [drawing(Entry(name, partial(run, ys)), own_keys) for name, run in theirs.items()]
        race(entries + [rival.entry for rival in sampled], None, KEYS - 1)
        found.append(
            {
                "states": answer["mean"].shape[1],
                "steps": len(ys),
                "noise": float(answer["noise"]),
                "loglik_noise": float(answer["loglik_noise"]),
                "methods": {entry.name: _graded(entry, answer) for entry in entries},
                "rivals": {
                    entry.name: {
                        "count": rivals[entry.name][0],
                        "errors": [oracle.mean_error(output[0], answer) for output in outputs],
                        "seconds": entry.samples,
                    }
                    for entry, outputs in sampled
                },
            }
        )
    return found


def under_vmap(
    model: Any, answers: list[oracle.Answer], rivals: dict[str, Rival], alone: list[Figures]
) -> list[Figures]:
    """The figures of `contest` for a batch, in which the records recur. Times are for one run.

    A batch of whole particle filters would not fit in memory. So they are timed with a twentieth
    of their particles, that time is scaled up, and their errors are those found `alone`. A particle
    filter that is faster one run at a time keeps that time.
    """
    ys = np.stack([answers[k % len(answers)]["ys"] for k in range(RUNS)])
    keys = jax.random.split(jax.random.key(1), RUNS)
    default = compiled("default", jax.vmap(partial(_filter, model, None)), ys)
    counts = {name: max(count // 20, 2) for name, (count, _) in rivals.items()}
    theirs = [
        compiled(name, jax.vmap(partial(rivals[name][1], count)), ys, keys)
        for name, count in counts.items()
    ]
    race([default, *theirs], None, 3)
    found = copy.deepcopy(alone)
    for k, (answer, figures) in enumerate(zip(answers, found, strict=True)):
        output = jax.tree.map(itemgetter(k), default.output)
        own = dataclasses.replace(default, output=output, samples=_times(default, 1 / RUNS))
        figures["methods"] = {"default": _graded(own, answer)}
        for entry in theirs:
            rival = figures["rivals"][entry.name]
            batched = _times(entry, rival["count"] / counts[entry.name] / RUNS)
            rival["seconds"] = min(batched, rival["seconds"], key=np.median)
    return found


def own_particles(model: Any) -> Callable[[int, Any, Array], Any]:
    """`Particles` as a rival."""
    return lambda count, ys, key: essentials(_filter(model, jf.Particles(count, key), ys))


def cells(method: Figures, steps: int) -> list[str]:
    """A method's figures under `HEADINGS`."""
    return [
        f"{method['error']:,.3f}",
        f"{method['deviation_error']:,.1%}",
        f"{method['loglik_gap']:+,.2f}",
        "yes" if method["ok"] else "no",
        spread(method["seconds"], 1e3 / steps),
        f"{method['first_call']:.1f}",
    ]


def equal_error(figures: Figures) -> float:
    """The default's own error, but no less than what the oracle can tell."""
    return float(np.maximum(figures["methods"]["default"]["error"], 2 * figures["noise"]))


def seconds_to(error: float, rival: Figures) -> float:
    """A particle filter's time to an error, if that falls as 1 / √N and time grows as N."""
    return float(np.median(rival["seconds"])) * (oracle.rms(rival["errors"]) / error) ** 2


def lead(figures: Figures, rival: str) -> float:
    """How many times sooner than a particle filter the default is, at equal error."""
    ours = float(np.median(figures["methods"]["default"]["seconds"]))
    return seconds_to(equal_error(figures), figures["rivals"][rival]) / ours


def least_lead(figures: Figures) -> float:
    """The `lead` over the faster particle filter."""
    return min(lead(figures, rival) for rival in figures["rivals"])
