"""What a user waits for: a first call in a new process, with no cache on disk."""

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
from benchmarks import field_problems, gaussian_peers, kalman
from benchmarks.problems import publish
from benchmarks.timing import device, has, spread, table

ROUNDS = 3
Call = Callable[[], Any]


def _readme() -> Call:
    dynamics = jf.Discrete(lambda x: x + 0.2 * (x - x**3 / 4), cov=0.1)
    model = jf.Model(jf.Gaussian(0.5, 1.0), dynamics, jf.Sensor(lambda x: x**2 + 0.2 * x, cov=1.0))
    key = jax.random.key(0)
    return lambda: jf.filter(model, jf.simulate(key, model, np.arange(100))[1])


def _kalman(contender: Callable) -> Call:
    return partial(contender, np.ones(2), np.random.default_rng(0).normal(size=(200, 2)))


def _turn(method: Any) -> Call:
    """By one of our methods, or by dynamax's filter of this name."""
    problem = field_problems.turn()
    ys = field_problems.record(problem)[1]
    if isinstance(method, str):
        return partial(jax.jit(partial(gaussian_peers.dynamax, method, problem)), ys)
    stated = field_problems.model(problem)
    return partial(jf.filter, stated, ys, problem.times, t0=0.0, method=method)


CASES: dict[str, Callable[[], Call]] = {
    "the README's `simulate` and `filter`": _readme,
    "`Direct`, 4 states": partial(_kalman, kalman.ours),
    "dynamax's Kalman filter": partial(_kalman, jax.jit(kalman.dynamax)),
    "`EKF` on `turn`": partial(_turn, jf.EKF()),
    "dynamax's EKF": partial(_turn, "EKF"),
    "`UKF` on `turn`": partial(_turn, jf.UKF()),
    "dynamax's UKF": partial(_turn, "UKF"),
    "the default on `turn`": partial(_turn, None),
}


def _time(name: str) -> list[float]:
    """The seconds of the first call, and of the same again."""
    jax.config.update("jax_enable_compilation_cache", False)
    if "dynamax" in name:
        has("dynamax.nonlinear_gaussian_ssm")
        has("dynamax.linear_gaussian_ssm")
    call, seconds = CASES[name](), []
    jnp.zeros(1).block_until_ready()  # starting the backend is no part of anyone's call
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return seconds


def _in_new_process(name: str) -> list[float]:
    paths = [Path(__file__).parents[1], os.environ.get("PYTHONPATH")]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, paths)))}
    command = [sys.executable, "-P", "-m", __name__, name]
    return json.loads(subprocess.check_output(command, env=settings).splitlines()[-1])


def run() -> None:
    """First calls in new processes, against dynamax under `jit`."""
    with_peer = has("dynamax")
    names = [name for name in CASES if with_peer or "dynamax" not in name]
    samples = [[_in_new_process(name) for name in names] for _ in range(ROUNDS)]
    rows = [
        [name, spread(first, 1), spread(again, 1e3)]
        for name, (first, again) in zip(names, np.transpose(samples, (1, 2, 0)), strict=True)
    ]
    publish("compile", f"{device()}.\n\n{table(('call', 'first (s)', 'again (ms)'), rows)}")


if __name__ == "__main__":
    print(json.dumps(_time(sys.argv[1])))
