"""What one step of each method asks of an accelerator: kernels to launch, and answers to wait for.

XLA's GPU runtime copies the predicate of a `conditional`, and of a `while` with no known trip
count, to the host, and blocks until it is there.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

import jaxfilter as jf
from benchmarks import field_problems
from benchmarks.problems import publish
from benchmarks.timing import device, essentials, table

KERNELS = "fusion|dot|custom-call|reduce|reduce-window|sort|fft|convolution|scatter"
STEPS = 37  # no other loop has this length, or one more, as it has where the first row is rehearsed


def _steps(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """The bodies of the scans over the record."""
    for equation in jaxpr.eqns:
        is_scan = equation.primitive.name == "scan"
        is_record = is_scan and equation.params["length"] in (STEPS, STEPS + 1)
        for inner in jaxprs_in_params(equation.params):
            yield from [inner] if is_record else _steps(inner)


def _waits(jaxpr: Jaxpr) -> Counter[str]:
    """The branches and the loops of unknown length, leaving out those for a CPU alone."""
    found: Counter[str] = Counter()
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [inner[next(k for k, p in enumerate(platforms) if p is None or "cuda" in p)]]
        elif equation.primitive.name in ("cond", "while"):
            found[equation.primitive.name] += 1
        for part in inner:
            found += _waits(part)
    return found


def _kernels(program: str, repeated: bool) -> int:
    """The instructions that do work in the largest compiled loop over the record.

    If `repeated`, those in a loop of known length count for each of its turns.
    """
    bodies = dict(re.findall(r"^(%[\w.-]+) .*?\{$(.*?)^\}$", program, re.M | re.S))

    def count(name: str) -> int:
        found = len(re.findall(rf" (?:{KERNELS})\(", bodies[name]))
        for control in re.findall(r" (?:while|conditional|call)\(.*", bodies[name]):
            called = [each for each in re.findall(r"%[\w.-]+", control) if each in bodies]
            turns = re.search(r'"known_trip_count":{"n":"(\d+)"', control)
            found += sum(map(count, called)) * (int(turns[1]) if repeated and turns else 1)
        return found

    loops = re.findall(
        rf'body=(%[\w.-]+).*"known_trip_count":{{"n":"(?:{STEPS}|{STEPS + 1})"', program
    )
    return max(map(count, loops))


def _counts(model: jf.Model, method: Any, channels: int) -> list[int]:
    """The kernels, launches, branches and loops of a step, as it is traced for a GPU."""
    run = jax.jit(lambda ys: essentials(jf.filter(model, ys, method=method)))
    traced = run.trace(np.zeros((STEPS, channels)))
    waits = max(map(_waits, _steps(traced.jaxpr.jaxpr)), key=Counter.total)
    program = traced.lower().compile().as_text()
    return [_kernels(program, False), _kernels(program, True), waits["cond"], waits["while"]]


def run() -> None:
    """Kernels and branches in one step, which decide the speed on a GPU.

    The models are `turn` and a linear flow with two states. Only `Direct` gets a linear sensor.
    """
    prior, flow = jf.Gaussian(np.zeros(2), 1.0), jf.Affine(-0.1, 1.0)
    linear, bent = (jf.Model(prior, flow, jf.Sensor(h, 1.0)) for h in (np.eye(2), jnp.sin))
    cases = [
        (linear, jf.Direct()),
        (bent, jf.Grid(-8, 8, 64)),
        (bent, jf.MovingGrid()),
        (bent, jf.EKF()),
        (bent, jf.UKF()),
        (bent, jf.Particles(1000, jax.random.key(0))),
        (bent, jf.GaussianSum(axes=0)),
        (bent, jf.GaussianSum()),
    ]
    rows = []
    for model, method in cases:
        name = type(method).__name__ + "(axes=0)" * (getattr(method, "axes", None) == 0)
        rows.append([f"`{name}`", *_counts(model, method, 2)])
    turn = field_problems.model(field_problems.turn())
    rows.append(["`GaussianSum` on `turn`", *_counts(turn, jf.GaussianSum(), 2)])
    headings = "method", "kernels", "launches", "branches", "loops of unknown length"
    publish("launches", f"{device()}.\n\n{table(headings, rows)}")
