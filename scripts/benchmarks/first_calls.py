"""What a user waits for: a first call in a new process, with no cache, and then another length."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks import field_problems, peers, problems
from benchmarks.timing import device, has, spread, table

ROUNDS = 3
Case = tuple[Callable[[int], Any], int]  # a call on so many steps, and the first count of them


def _readme() -> Case:
    dynamics = jf.Benes(lambda x: jnp.log(jnp.cosh(x[0])), diffusion=1.0)
    model = jf.Model(jf.Gaussian(0.0, 1.0), dynamics, jf.Sensor(lambda x: x**2, cov=0.5))
    key = jax.random.key(0)

    def run(steps: int) -> Any:
        times = np.linspace(0.0, 5.0, steps)
        return jf.filter(model, jf.simulate(key, model, times)[1], times)

    return run, 100


def _kalman(ours: bool) -> Case:
    ys = np.random.default_rng(0).normal(size=(1000, 2))
    if ours:
        model = problems.constant_velocity_model()
        return lambda steps: jf.filter(model, ys[:steps], 1 + np.arange(steps), t0=0.0), len(ys)
    has("dynamax.linear_gaussian_ssm")
    run = jax.jit(peers.dynamax_kalman)
    return lambda steps: run(ys[:steps]), len(ys)


def _turn(ours: bool, method: Any = None) -> Case:
    problem = field_problems.turn()
    ys = field_problems.record(problem, 0)[1]
    if ours:
        model = field_problems.model(problem)
        run = partial(jf.filter, model, t0=0.0, method=method)
        return lambda steps: run(ys[:steps], problem.times[:steps]), len(ys)
    has("dynamax.nonlinear_gaussian_ssm")
    run = jax.jit(partial(peers.dynamax_unscented, problem))
    return lambda steps: run(ys[:steps]), len(ys)


README = "the README's `simulate` and `filter`"
CASES: dict[str, Callable[[], Case]] = {
    README: _readme,
    "`Direct`, 4 states": partial(_kalman, True),
    "dynamax's Kalman filter": partial(_kalman, False),
    "the default on `turn`": partial(_turn, True),
    "`UKF` on `turn`": partial(_turn, True, jf.UKF()),
    "dynamax's unscented filter on `turn`": partial(_turn, False),
}


def _time(name: str) -> list[float]:
    """The seconds of the first call, of the same again, and of a shorter record."""
    jax.config.update("jax_enable_compilation_cache", False)
    (call, steps), seconds = CASES[name](), []
    jnp.zeros(1).block_until_ready()  # starting the backend is no part of anyone's call
    for count in (steps, steps, steps * 7 // 10):
        began = time.perf_counter()
        jax.block_until_ready(call(count))
        seconds.append(time.perf_counter() - began)
    return seconds


def _in_new_process(name: str, checkout: Path | None) -> list[float]:
    paths = [checkout, Path(__file__).parents[1], os.environ.get("PYTHONPATH")]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, paths)))}
    command = [sys.executable, "-P", "-m", __name__, name]
    return json.loads(subprocess.check_output(command, env=settings))


def run() -> None:
    """Each case in turn, and with --against the README's in that checkout too."""
    with_peer = has("dynamax")
    cases = {name: (name, None) for name in CASES if with_peer or "dynamax" not in name}
    if problems.OPTIONS.against is not None:
        cases[f"{README}, in `--against`"] = README, problems.OPTIONS.against.resolve()
    samples = np.array([[_in_new_process(*case) for case in cases.values()] for _ in range(ROUNDS)])
    rows = [
        [name, spread(first, 1), spread(again, 1e3), spread(shorter, 1e3)]
        for name, (first, again, shorter) in zip(cases, samples.transpose(1, 2, 0), strict=True)
    ]
    headings = "call", "first (s)", "again (ms)", "another length (ms)"
    problems.publish("first-calls", f"{device()}.\n\n{table(headings, rows)}")


if __name__ == "__main__":
    print(json.dumps(_time(sys.argv[1])))
