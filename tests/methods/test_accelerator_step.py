"""A step that is exported for CUDA has nothing for the host to wait on."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks import launches

import jaxfilter as jf
from jaxfilter.core.pytree import take
from jaxfilter.inference.problem import build_problem
from jaxfilter.records.measurements import read

slow = pytest.mark.slow
WALK = jf.Affine(-0.1, 1e-3)
CASES = {
    "dense": (1, jf.Benes(lambda x: jnp.logaddexp(x[0], -x[0]), 1.0), "dense", ()),
    "nonlinear": (1, jf.Discrete(jnp.sin, 1.0), "auto", ()),
    "substeps": (1, jf.SDE(jnp.sin, 1.0, substeps=3), "auto", ()),
    "separable": (2, WALK, "separable", ()),
    "sparse": (2, WALK, "sparse", ()),
    "fourier": (2, WALK, "fourier", ()),
    "periodic": (2, WALK, "dense", 1),
}


def branching(x):
    return jax.lax.cond(x > 0, jnp.sin, jnp.cos, x)


def control_flow(operation):
    """Every loop, and every choice between branches by a value that is not a constant."""
    if operation.name in ("stablehlo.case", "stablehlo.if") and len(operation.regions) > 1:
        if getattr(operation.operands[0].owner, "name", None) != "stablehlo.constant":
            yield operation.name
    elif operation.name == "stablehlo.while":
        yield operation.name
    for region in operation.regions:
        for block in region:
            for inner in block:
                yield from control_flow(inner.operation)


@pytest.mark.parametrize(
    ("n", "dynamics", "operator", "angles"),
    [
        pytest.param(*case, id=name, marks=() if name == "dense" else pytest.mark.slow)
        for name, case in CASES.items()
    ],
)
def test_a_regular_step_has_no_branch(n, dynamics, operator, angles):
    model = jf.Model(jf.Gaussian(np.zeros(n), 0.01), dynamics, jf.Sensor(jnp.sin, 1.0), angles)
    method = jf.Grid(-8, 8, 24, operator)
    problem, _ = build_problem(model, np.zeros((4, n)), None, method, None, None, None, None)
    engine, schedule = problem.engine, problem.timing.schedule

    def arguments(engine, schedule, ys):
        tables, intervals = engine.prepare(schedule), schedule.intervals
        row = take((tables.rows, intervals, read(engine.model, ys, intervals)), 1)
        return engine, tables.shared, engine.init(), row

    shapes = jax.eval_shape(arguments, engine, schedule, problem.ys)
    lowered = (
        jax.jit(lambda engine, *rest: engine.step(*rest).estimate)
        .trace(*shapes)
        .lower(lowering_platforms=("cuda",))
    )
    assert list(control_flow(jax.jit(branching).lower(1.0).compiler_ir().operation))
    found = list(control_flow(lowered.compiler_ir().operation))
    # A stated count of substeps is a loop of fixed length.
    assert found == (["stablehlo.while"] if isinstance(dynamics, jf.SDE) else [])


def pendulum(dynamics=None):
    swing = lambda x: x + 0.3 * jnp.array([x[1], -jnp.sin(x[0])])  # noqa: E731
    sensor = jf.Sensor(lambda x: x[0] ** 2, 0.01)
    return jf.Model(jf.Gaussian([0.3, 0.0], 0.5), dynamics or jf.Discrete(swing, 0.02), sensor)


SUMS = {
    "curved": pendulum,
    "linear dynamics": lambda: pendulum(jf.Discrete(0.9, 0.1)),
    "substeps": lambda: pendulum(jf.SDE(jnp.sin, 0.1, substeps=2)),
    "regimes": lambda: jf.Switching([pendulum(), pendulum(jf.Discrete(0.9, 0.1))], np.eye(2)[::-1]),
}
USES = {"alone": lambda run: run, "vmap": jax.vmap, "grad": jax.grad}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "use"), [*((name, "alone") for name in SUMS), ("curved", "vmap"), ("curved", "grad")]
)
def test_a_gaussian_sum_has_nothing_to_wait_for(name, use):
    def run(ys):
        return jf.filter(SUMS[name](), ys, method=jf.GaussianSum(16)).mean.sum()

    ys = np.zeros((3, launches.ROWS) if use == "vmap" else launches.ROWS)
    found = launches.counts(launches.jitted(USES[use](run), ys)[0], launches.ROWS)
    assert not found["waits"] and not found["solvers"]


@slow
def test_a_plain_call_of_a_gaussian_sum_waits_once():
    found = launches.of_filter(launches.plain, pendulum(), jf.GaussianSum(), 1)
    assert found["waits"] <= 1 and not found["solvers"]


def test_only_what_a_cuda_graph_cannot_hold_counts_as_a_wait():
    def factored(x):
        return jnp.linalg.cholesky(x[None, None] ** 2)[0, 0]

    def found(step):
        def run(ys):
            return jax.lax.scan(lambda x, y: (step(x + y), None), 1.0, ys)[0]

        return launches.counts(*launches.jitted(run, np.zeros(launches.ROWS)))

    assert not found(branching)
    assert found(factored) == {"solvers": 1}
    assert found(lambda x: jax.lax.cond(x > 0, factored, jnp.sin, x))["waits"] == 1
    assert found(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x**2, x)) == {"loops": 1}
    assert found(lambda x: jax.lax.while_loop(lambda x: x < 9, jnp.exp, x))["waits"] == 1


@pytest.mark.parametrize("route", [launches.plain, pytest.param(launches.jitted, marks=slow)])
@pytest.mark.parametrize(
    "method",
    [jf.EKF(), *(pytest.param(each, marks=slow) for each in (jf.UKF(), jf.Grid(-4, 4, 24)))],
    ids=lambda method: type(method).__name__,
)
def test_a_small_step_is_one_cuda_graph(method, route):
    for dynamics in (None, jf.Affine(-0.1, 1.0)):
        assert not launches.of_filter(route, pendulum(dynamics), method, 1)


@slow
@pytest.mark.parametrize("n", [1, 2])
def test_sparse_smoothing_adds_no_floats_in_an_order_that_varies(n):
    def float_sums(run, *args):
        text = str(launches.jitted(run, *args)[0])
        return re.findall(r'stablehlo.scatter"[^\n]*\n[^\n]*\n[^\n]*stablehlo.add [^\n]*f32', text)

    model = jf.Model(jf.Gaussian(np.zeros(n), 1.0), jf.Affine(-0.1, 0.3), jf.Sensor(jnp.sin, 1.0))
    grid = jf.Grid(-8, 8, 48, "sparse", threshold=10.0)
    assert float_sums(lambda ys: jnp.zeros(2).at[ys.astype(int)].add(ys), np.zeros(3))
    assert not float_sums(lambda ys: jf.smooth(model, ys, method=grid).mean, np.zeros((5, n)))
