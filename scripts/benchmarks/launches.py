"""What one step of each method asks of a GPU, read from its program as lowered for CUDA.

XLA records a step as a CUDA graph, which can hold a branch, but not a loop or a solver such as
Cholesky's. The host waits for the predicate of a loop of unknown length, and for that of a branch
that holds a loop or a solver. No GPU is needed to count them.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks import field_problems
from benchmarks.problems import publish
from benchmarks.timing import table
from jaxfilter.inference import driver

ROWS = 37  # no other loop has this length, or one more, as it has where the prior is split first
SOLVER = re.compile(r"cholesky|triangular_solve|solver|trsm|getrf|geqrf|potrf|syev|gesvd")
Call = Callable[[Any], Any]  # from the measurements to a result


def _for_cuda(function: Any, *args: Any) -> Any:
    return function.trace(*args).lower(lowering_platforms=("cuda",)).compiler_ir()


def jitted(call: Call, ys: np.ndarray) -> tuple[Any, int]:
    """The program of a call under `jit`, and its number of rows."""
    return _for_cuda(jax.jit(call), ys), len(ys)


def plain(call: Call, ys: np.ndarray) -> tuple[Any, int]:
    """The program of a call from Python, and its number of rows, which includes the padding."""
    program = driver._compiled
    with mock.patch.object(driver, "_compiled", side_effect=InterruptedError) as stand_in:
        try:
            call(ys)
        except InterruptedError:
            args = stand_in.call_args.args
    return _for_cuda(jax.jit(program, static_argnums=(1, 2, 3)), *args), len(args[0].ys)


def _turns(loop: Any) -> int | None:
    """The length of a loop whose condition is a comparison with a constant."""
    condition = [part.operation for part in loop.regions[0].blocks[0]]
    if [part.name for part in condition[:2]] != ["stablehlo.constant", "stablehlo.compare"]:
        return None
    bound = re.match(r"dense<(\d+)>", str(condition[0].attributes["value"]))
    return int(bound[1]) if bound and len(condition) == 3 else None


def counts(module: Any, rows: int) -> Counter[str]:
    """The "solvers", "loops" and "waits" of a step: the most in any loop over the rows.

    Each is counted once, whether a step meets it many times or, in a rare branch, never.
    """
    functions = {function.name.value: function.operation for function in module.body}

    def inside(operation: Any) -> Iterator[Any]:
        if operation.name == "func.call":
            operation = functions[operation.attributes["callee"].value]
        for region in operation.regions:
            for block in region:
                for inner in block:
                    yield inner.operation

    def of_body(operation: Any) -> Counter[str]:
        return sum(map(count, inside(operation)), Counter())

    def count(operation: Any) -> Counter[str]:
        found, name = of_body(operation), operation.name
        if name == "stablehlo.while":
            return found + Counter(loops=1, waits=int(_turns(operation) is None))
        if name in ("stablehlo.case", "stablehlo.if") and len(operation.regions) > 1:
            return found + Counter(waits=int(bool(found)))
        if name == "stablehlo.custom_call":
            name = operation.attributes["call_target_name"].value
        return found + Counter(solvers=int(bool(SOLVER.search(name))))

    def steps(operation: Any) -> Iterator[Counter[str]]:
        if operation.name == "stablehlo.while" and _turns(operation) in (rows, rows + 1):
            yield of_body(operation)
        else:
            for inner in inside(operation):
                yield from steps(inner)

    return max(steps(functions["main"]), key=Counter.total)


def of_filter(route: Any, model: jf.Model, method: Any, channels: int) -> Counter[str]:
    """The `counts` of a filter, by the route `jitted` or `plain`."""
    ys = np.zeros((ROWS, channels))
    return counts(*route(lambda ys: jf.filter(model, ys, method=method), ys))


def run() -> None:
    """Solver calls, inner loops and waits for the host in one step, which slow a GPU.

    The models are `turn` and a linear flow with two states. Only `Direct` gets a linear sensor.
    """
    prior, flow = jf.Gaussian(np.zeros(2), 1.0), jf.Affine(-0.1, 1.0)
    linear, bent = (jf.Model(prior, flow, jf.Sensor(h, 1.0)) for h in (np.eye(2), jnp.sin))
    turn = field_problems.model(field_problems.turn())
    cases = {
        "`Direct`": (linear, jf.Direct()),
        "`Grid`": (bent, jf.Grid(-8, 8, 64)),
        "`MovingGrid`": (bent, jf.MovingGrid()),
        "`EKF`": (bent, jf.EKF()),
        "`UKF`": (bent, jf.UKF()),
        "`Particles`": (bent, jf.Particles(1000, jax.random.key(0))),
        "`GaussianSum(axes=0)`": (bent, jf.GaussianSum(axes=0)),
        "`GaussianSum`": (bent, jf.GaussianSum()),
        "`EKF` on `turn`": (turn, jf.EKF()),
        "`UKF` on `turn`": (turn, jf.UKF()),
        "`GaussianSum` on `turn`": (turn, jf.GaussianSum()),
    }
    rows = []
    for name, (model, method) in cases.items():
        under_jit, from_python = (of_filter(route, model, method, 2) for route in (jitted, plain))
        keys = "solvers", "loops", "waits"
        rows.append([name, *(under_jit[key] for key in keys), from_python["waits"]])
    headings = "method", "solver calls", "inner loops", "waits under `jit`", "waits in a plain call"
    publish("launches", f"JAX {jax.__version__}, lowered for CUDA.\n\n{table(headings, rows)}")
