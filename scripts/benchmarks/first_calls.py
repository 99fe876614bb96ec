"""What a user waits for: a first call in a new process, with no cache, and then another length."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks import field_problems, gaussian_peers, peers, problems
from benchmarks.timing import device, has, spread, table

ROUNDS = 3
DYNAMAX, AGAINST = "dynamax's Kalman filter", ", in `--against`"
METHODS = {
    "EKF": jf.EKF(),
    "UKF": jf.UKF(),
    **{f"{count} components": jf.GaussianSum(count) for count in (4, 8, 32)},
    "default": None,
}
Case = tuple[Callable[[int], Any], int]  # a call on so many steps, and the first count of them


def _readme() -> Case:
    dynamics = jf.Discrete(lambda x: x + 0.2 * (x - x**3 / 4), cov=0.1)
    model = jf.Model(jf.Gaussian(0.5, 1.0), dynamics, jf.Sensor(lambda x: x**2 + 0.2 * x, cov=1.0))
    key = jax.random.key(0)
    return lambda steps: jf.filter(model, jf.simulate(key, model, np.arange(steps))[1]), 100


def _kalman(ours: bool) -> Case:
    ys = np.random.default_rng(0).normal(size=(1000, 2))
    if ours:
        model = problems.constant_velocity_model()
        return lambda steps: jf.filter(model, ys[:steps], 1 + np.arange(steps), t0=0.0), len(ys)
    has("dynamax.linear_gaussian_ssm")
    run = jax.jit(peers.dynamax_kalman)
    return lambda steps: run(ys[:steps]), len(ys)


def _robot(name: str) -> Case:
    problem = field_problems.robot()
    ys = field_problems.record(problem, 0)[1]
    if name in METHODS:
        run = partial(jf.filter, field_problems.model(problem), t0=0.0, method=METHODS[name])
        return lambda steps: run(ys[:steps], problem.times[:steps]), len(ys)
    peer = jax.jit(partial(gaussian_peers.installed()[name], problem))
    return lambda steps: peer(ys[:steps]), len(ys)


README = "the README's `simulate` and `filter`"
CASES: dict[str, Callable[[], Case]] = {
    README: _readme,
    "`Direct`, 4 states": partial(_kalman, True),
    DYNAMAX: partial(_kalman, False),
}


def _time(name: str) -> list[float]:
    """The seconds of the first call, of the same again, and of a shorter record."""
    jax.config.update("jax_enable_compilation_cache", False)
    call, steps = CASES[name]() if name in CASES else _robot(name.removeprefix("robot: "))
    seconds = []
    jnp.zeros(1).block_until_ready()  # starting the backend is no part of anyone's call
    for count in (steps, steps, steps * 7 // 10):
        began = time.perf_counter()
        jax.block_until_ready(call(count))
        seconds.append(time.perf_counter() - began)
    return seconds


@cache
def _in_new_process(name: str, turn: int) -> list[float]:
    checkout = problems.OPTIONS.against.resolve() if name.endswith(AGAINST) else None
    paths = [checkout, Path(__file__).parents[1], os.environ.get("PYTHONPATH")]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, paths)))}
    command = [sys.executable, "-P", "-m", __name__, name.removesuffix(AGAINST)]
    return json.loads(subprocess.check_output(command, env=settings).splitlines()[-1])


def measured(names: list[str]) -> np.ndarray:
    """Seconds of shape (case, call, round). The cases take turns, and none is measured twice."""
    samples = [[_in_new_process(name, turn) for name in names] for turn in range(ROUNDS)]
    return np.transpose(samples, (1, 2, 0))


def run() -> None:
    """First calls in new processes. With --against, the README's in that checkout too."""
    names = [name for name in CASES if name != DYNAMAX or has("dynamax")]
    names += [f"robot: {name}" for name in gaussian_peers.installed() | METHODS]
    if problems.OPTIONS.against is not None:
        names.append(README + AGAINST)
    rows = [
        [name, spread(first, 1), spread(again, 1e3), spread(shorter, 1e3)]
        for name, (first, again, shorter) in zip(names, measured(names), strict=True)
    ]
    headings = "call", "first (s)", "again (ms)", "another length (ms)"
    problems.publish("first-calls", f"{device()}.\n\n{table(headings, rows)}")


if __name__ == "__main__":
    print(json.dumps(_time(sys.argv[1])))
