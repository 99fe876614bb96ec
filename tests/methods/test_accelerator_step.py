"""A step that is exported for CUDA has nothing for the host to wait on."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.core.pytree import take
from jaxfilter.engine.scan import advance
from jaxfilter.inference.problem import pose
from jaxfilter.records.measurements import read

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
    problem, _ = pose(model, np.zeros((4, n)), None, method, None, None, None, None)
    engine, schedule = problem.engine, problem.timing.schedule

    def arguments(engine, schedule, ys):
        tables, intervals = engine.prepare(schedule), schedule.intervals
        row = take((tables.rows, intervals, read(engine.model, ys, intervals)[0]), 1)
        return engine, tables.shared, engine.init(), *row

    shapes = jax.eval_shape(arguments, engine, schedule, problem.ys)
    lowered = jax.jit(advance).trace(*shapes).lower(lowering_platforms=("cuda",))
    assert list(control_flow(jax.jit(branching).lower(1.0).compiler_ir().operation))
    found = list(control_flow(lowered.compiler_ir().operation))
    # A stated count of substeps is a loop of fixed length.
    assert found == (["stablehlo.while"] if isinstance(dynamics, jf.SDE) else [])


def waits(module):
    """The branches, and the loops that are not counted up to a constant."""
    text = str(module)
    branches = [name for name in control_flow(module.operation) if name != "stablehlo.while"]
    # A scan's condition is its bound, one comparison with it, and the return of that.
    conditions = re.findall(r"cond \{\n(.*?)\} do", text, re.S)
    counted = r"\s*(%\S+) = stablehlo.constant .*\n.*compare +LT, %iterArg\w*, \1,.*\n.*return.*\s*"
    return branches + [c for c in conditions if not re.fullmatch(counted, c)]


def pendulum(dynamics=None):
    swing = lambda x: x + 0.3 * jnp.array([x[1], -jnp.sin(x[0])])  # noqa: E731
    sensor = jf.Sensor(lambda x: x[0] ** 2, 0.01)
    return jf.Model(jf.Gaussian([0.3, 0.0], 0.5), dynamics or jf.Discrete(swing, 0.02), sensor)


SUMS = {
    "curved": pendulum,
    "linear dynamics": lambda: pendulum(jf.Discrete(0.9, 0.1)),
    "substeps": lambda: pendulum(jf.SDE(jnp.sin, 0.1, substeps=2)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "batch"), [*((name, ()) for name in SUMS), ("curved", (3,))])
def test_a_gaussian_sum_is_exported_without_its_branches(name, batch):
    def run(ys):
        return jf.filter(SUMS[name](), ys, method=jf.GaussianSum(256)).mean

    traced = jax.jit(jax.vmap(run) if batch else run).trace(np.zeros((*batch, 5)))
    here, there = (traced.lower(lowering_platforms=(p,)).compiler_ir() for p in ("cpu", "cuda"))
    assert len(waits(here)) > 3
    assert not waits(there)


@pytest.mark.slow
def test_a_gaussian_sum_without_branches_gives_the_same_answer(monkeypatch):
    def value(noise, ys):
        dynamics = jf.Discrete(lambda x: x / 2 + 3 * x / (1 + x**2) + 0.5, noise)
        model = jf.Model(jf.Gaussian(0.3, 2.0), dynamics, jf.Sensor(jnp.square, 0.05))
        result = jf.filter(model, ys, method=jf.GaussianSum(64))
        return result.log_likelihood, result

    run, ys = jax.value_and_grad(value, has_aux=True), [1.2, 6.0, np.nan, 9.0, 5.0]
    (total, result), slope = jax.jit(run)(0.5, np.array(ys))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # One more row, which is missing, so that the first trace cannot serve.
    longer = np.array([*ys, np.nan])
    lowered = jax.jit(run).lower(0.5, longer)
    assert "stablehlo.case" not in lowered.as_text()
    (straight_total, straight), straight_slope = lowered.compile()(0.5, longer)
    assert straight.ok
    assert np.abs((straight.mean[:-1] - result.mean) / result.cov[:, 0] ** 0.5).max() < 2e-3
    np.testing.assert_allclose(straight.error[:-1], result.error, rtol=0.02)
    np.testing.assert_allclose(straight_total, total, atol=2e-3)
    np.testing.assert_allclose(straight_slope, slope, rtol=0.01)
