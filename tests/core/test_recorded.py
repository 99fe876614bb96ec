"""Compiled programs follow what a model's functions compute, not which objects they are."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats
from watching import compilations

import jaxfilter as jf
from jaxfilter.inference import streaming
from jaxfilter.model.functions import Function
from jaxfilter.model.recorded import recorded

SETTINGS = {"gain": 1.0}
TABLE = np.ones(1)
DIRECT = jf.Direct()


def h(x):
    return SETTINGS["gain"] * x


def level(h, transition=0.9):
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(transition, 0.1), jf.Sensor(h, 0.5))


def exact_mean(gain):
    return gain / (gain**2 + 0.5)


def paths_mean(model):
    return jf.sample_paths(jax.random.key(0), model, [1.0], count=40_000, method=DIRECT).mean()


def evaluated(model):
    methods = {"direct": DIRECT}
    report = jf.evaluate(jax.random.key(0), model, [0.0], methods, runs=8000, progress=False)
    return report["direct"].mse


SLOW = pytest.mark.slow
VERBS = [
    pytest.param(lambda m: jf.filter(m, [1.0], method=DIRECT).mean[0, 0], exact_mean, id="filter"),
    pytest.param(
        lambda m: jf.step(m, jf.init(m, method=DIRECT), 1.0, 0.0).mean[0], exact_mean, id="step"
    ),
    pytest.param(
        lambda m: jf.log_likelihood(m, [1.0], method=DIRECT),
        lambda gain: stats.norm.logpdf(1, 0, np.sqrt(gain**2 + 0.5)),
        id="log_likelihood",
        marks=SLOW,
    ),
    pytest.param(
        lambda m: jf.smooth(m, [1.0], method=DIRECT).mean[0, 0], exact_mean, id="smooth", marks=SLOW
    ),
    pytest.param(paths_mean, exact_mean, id="sample_paths", marks=SLOW),
    pytest.param(evaluated, lambda gain: 0.5 / (gain**2 + 0.5), id="evaluate", marks=SLOW),
]


@pytest.mark.slow
def test_fit_compiles_for_a_changed_array_and_not_for_another_record():
    gain = np.ones(1)

    def estimate(y):
        def build(mean):
            sensor = jf.Sensor(lambda x: gain * x, 0.5)
            return jf.Model(jf.Gaussian(mean, 1.0), jf.Discrete(0.9, 0.1), sensor)

        return jf.fit(build, 0.5, [y], method=DIRECT, progress=False).params

    assert estimate(1.0) == pytest.approx(1, abs=0.01)
    with compilations() as seen:
        assert estimate(2.0) == pytest.approx(2, abs=0.01)
        assert not seen
    gain[0] = 4
    assert estimate(2.0) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(("verb", "exact"), VERBS)
def test_a_verb_sees_a_changed_global(verb, exact, monkeypatch):
    model = level(h)
    for gain in (1.0, 3.0):
        monkeypatch.setitem(SETTINGS, "gain", gain)
        assert verb(model) == pytest.approx(exact(gain), rel=0.05)


def test_dynamics_and_priors_see_a_changed_global(monkeypatch):
    prior = jf.Density(lambda x: -50 * (x[0] - SETTINGS["gain"]) ** 2, -5.0, 5.0)
    model, start = level(1.0, h), jf.init(level(1.0), method=DIRECT)
    for gain in (1.0, 3.0):
        monkeypatch.setitem(SETTINGS, "gain", gain)
        value = jf.transition_log_prob(model.dynamics, 2.0, 1.0, 1.0)
        assert value == pytest.approx(stats.norm.logpdf(2, gain, 0.1**0.5), rel=1e-5)
        assert jf.forecast(model, start, [1.0]).cov[0, 0, 0] == pytest.approx(gain**2 + 0.1)
        state = jf.init(jf.Model(prior, model.dynamics, model.observation), method=DIRECT)
        assert state.mean[0] == pytest.approx(gain, rel=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "spell", [lambda a: a, lambda a: lambda x: a @ x, lambda a: Partial(jnp.dot, a)]
)
def test_step_sees_an_array_that_changed_in_place(spell, dtype):
    gain = np.ones((1, 1), dtype)
    model = level(spell(gain))
    for value in (1.0, 3.0):
        gain[:] = value
        state = jf.step(model, jf.init(model, method=DIRECT), 1.0, 0.0)
        assert state.mean[0] == pytest.approx(exact_mean(value), rel=1e-5)


def test_fresh_lambdas_of_one_body_compile_once_and_are_not_kept():
    jf.filter(level(lambda x: 2.0 * x), [1.0], method=DIRECT)
    functions = weakref.WeakSet()
    with compilations() as seen:
        for gain in np.linspace(0.5, 3, 200).tolist():
            model = level(lambda x, gain=gain: gain * x)
            functions.add(model.observation.h.unwrap())
            result = jf.filter(model, [1.0], method=DIRECT)
            assert np.asarray(result.mean)[0, 0] == pytest.approx(exact_mean(gain), rel=1e-5)
    del model
    gc.collect()
    assert not seen
    assert not functions


def test_models_take_turns_and_their_operators_go_with_them(monkeypatch):
    built, prepare = [], streaming._prepare
    monkeypatch.setattr(
        streaming, "_prepare", lambda *args: built.append(tables := prepare(*args)) or tables
    )
    models = [level(np.array([[1.0 + k]])) for k in range(12)]
    states = [jf.init(model, method=DIRECT) for model in models]
    for t in (1.0, 2.0, 3.0):
        states = [jf.step(*pair, 1.0, t) for pair in zip(models, states, strict=True)]
    assert len(built) == len(models)
    operator = weakref.ref(jax.tree.leaves(built.pop())[0])
    del models
    gc.collect()
    assert operator() is None


def record(function):
    return recorded(Function(function, "h", ("x",)), 1)


def same_program(first, second):
    return jax.tree.structure(record(first)) == jax.tree.structure(record(second))


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: 2 * x)
    function.defjvps(lambda tangent, *_: slope * tangent)
    return lambda x: function(x)


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: 2 * x)
    function.defvjp(lambda x: (2 * x, None), lambda _, bar: (slope * bar,))
    return lambda x: function(x)


def in_a_loop(slope):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: slope * x, x)


def in_a_branch(slope):
    return lambda x: jax.lax.cond(x[0] > 0, lambda: slope * x, lambda: x)


def compiled(slope):
    table = np.array([slope])
    return jax.jit(lambda x: table * x)


def by_index(slope):
    return lambda x: jnp.array([3.0, 5.0])[int(slope > 4)] * x


def in_library_calls(slope):
    return lambda x: jnp.linalg.solve(jnp.eye(1) / slope, jax.nn.relu(x) + 0 * jnp.logaddexp(x, 1))


@pytest.mark.parametrize(
    "make", [with_jvp, with_vjp, in_a_loop, in_a_branch, compiled, by_index, in_library_calls]
)
def test_numbers_deep_in_a_function_are_told_apart(make):
    slope = jax.jit(jax.grad(lambda x, function: function(x)[0]))
    for value in (3.0, 5.0):
        assert slope(jnp.ones(1), record(make(value)))[0] == pytest.approx(value)
    assert same_program(make(3.0), make(3.0))


def test_operations_are_told_apart():
    assert same_program(lambda x: 2.5 * x + TABLE, lambda z: 0.1 * z + 3 * TABLE)
    assert not same_program(lambda x: x**2, lambda x: x**3)
    assert not same_program(lambda x: jnp.sin(x) - x, lambda x: x - jnp.sin(x))


def test_a_sampler_takes_a_key_of_any_generator():
    sample = recorded(Function(lambda key: jax.random.normal(key, (4000,)), "sample", ("key",)), 1)
    draws = [np.asarray(sample(jax.random.key(k, impl="rbg"))) for k in range(2)]
    assert np.std(draws[0] - draws[1]) == pytest.approx(2**0.5, rel=0.05)


def log_cosh(x):
    return jnp.logaddexp(x[0], -x[0])


@SLOW
def test_a_result_holds_the_users_own_function():
    model = jf.Model(jf.Gaussian(0.0, 0.0), jf.Benes(log_cosh, 1.0), jf.Sensor(1.0, 1.0))
    result = jf.filter(model, [np.nan, np.nan], method=DIRECT, keep_posteriors=True)
    density = np.exp(pickle.loads(pickle.dumps(result)).posteriors[1].log_prob(np.array([0.5])))
    assert density == pytest.approx(stats.norm.pdf(0.5, [-1, 1]).mean(), rel=1e-4)
    assert b"Recorded" not in pickle.dumps(result)
