"""Which method a model gets when none is named."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax import random
from scipy import stats

import jaxfilter as jf
from jaxfilter.inference.default import default_method
from jaxfilter.inference.problem import build_problem
from jaxfilter.model.functions import Function
from jaxfilter.model.structure import is_affine


@pytest.mark.parametrize(
    ("function", "affine"),
    [
        (lambda x, t, u: jnp.stack([x[0] + jnp.sin(t) * x[1], x.sum() / 3 + 2]), True),
        (lambda x, t, u: jnp.where(t > 1, x, -x) + u @ x, True),
        (lambda x, t, u: x[0] * x, False),
        (lambda x, t, u: jnp.abs(x), False),
        (lambda x, t, u: x + jnp.round(x), False),
        (lambda x, t, u: x + (x > 0), False),
        (lambda x, t, u: x % 1.0, False),
        (lambda x, t, u: jnp.arange(9.0)[x.astype(int)], False),
    ],
)
def test_affine_functions_are_told_by_their_operations(function, affine):
    assert is_affine(Function(function, "h", ("x", "t", "u")), 2, np.ones((2, 2))) == affine


def model(n, dynamics=0.9, h=1.0, **more):
    dynamics = (
        dynamics
        if isinstance(dynamics, jf.Benes | jf.Markov | jf.SDE)
        else jf.Discrete(dynamics, 1.0)
    )
    return jf.Model(jf.Gaussian(np.zeros(n), 1.0), dynamics, jf.Sensor(h, 1.0), **more)


BENES = jf.Benes(lambda x: jnp.logaddexp(x, -x).sum(), 1.0)


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        (model(3), jf.Direct),
        (model(8, lambda x: x[::-1], lambda x: 2 * x[0]), jf.Direct),
        (model(1, jnp.sin, jnp.sin), jf.MovingGrid),
        (model(2, h=jnp.sin), jf.MovingGrid),
        (model(2, jf.Markov(lambda z, x: -((z - x) ** 2).sum())), jf.MovingGrid),
        (model(3, BENES), jf.MovingGrid),
        (model(1, jf.SDE(jnp.sin, jnp.square)), jf.GaussianSum),
        (model(2, jnp.sin), jf.GaussianSum),
        (model(4, h=jnp.sin), jf.GaussianSum),
        (model(8, h=jnp.sin), jf.GaussianSum),
        (model(6, BENES), jf.GaussianSum),
        (model(1, angles=0), jf.GaussianSum),
        (jf.Switching([model(1)] * 2, np.eye(2)), jf.GaussianSum),
    ],
)
def test_the_default_follows_the_structure_inside_and_outside_jit(case, kind):
    chosen = [default_method(case)]
    jax.eval_shape(lambda case: chosen.append(default_method(case)), case)
    assert [type(method) for method in chosen] == [kind, kind]


def test_the_default_traces_a_function_once_a_call_and_sees_that_it_changed():
    calls, power = [], 1

    def h(x):
        calls.append(power)
        return x[0] ** power

    stated = model(3, h=h)
    for power, kind in [(1, jf.Direct), (2, jf.GaussianSum), (1, jf.Direct)]:  # noqa: B007
        assert (
            type(build_problem(stated, [0.0], None, None, None, None, None, None)[0].method) is kind
        )
    assert calls == [1, 2, 1]


@pytest.mark.parametrize(
    ("observation", "kind"),
    [
        (jf.Increments(lambda x, t, u: u * x, 1.0), jf.Direct),
        (jf.Sensor(lambda x, t, u: u * x, np.diag([0.0, 1, 1, 1, 1])), jf.Direct),
        (jf.Sensor(lambda x, t, u: u * x, 1.0), jf.GaussianSum),
        (jf.Sensor(lambda x, t, u: u * x, lambda t: 1 + t), jf.GaussianSum),
    ],
)
def test_before_any_input_a_large_model_gets_direct_where_nothing_else_is_exact(observation, kind):
    case = jf.Model(jf.Gaussian(np.zeros(5), 1.0), jf.Affine(-1.0, 1.0), observation)
    assert type(default_method(case)) is kind


@pytest.mark.parametrize(
    ("sample", "kind"),
    [
        (lambda k, x: x + random.normal(k, (2,)), jf.MovingGrid),
        (lambda k, x, t, u: u * x + random.t(k, 3.0, (2,)), jf.MovingGrid),
        (lambda k, x: x * random.gamma(k, 2.0, (2,)), jf.MovingGrid),
        (lambda k, x: random.beta(k, 1 + x**2, 2.0), jf.MovingGrid),
        (lambda k, x: random.poisson(k, x**2) + random.laplace(k, (2,)), jf.MovingGrid),
        (lambda k, x: jnp.array([random.normal(k), random.uniform(k)]), jf.MovingGrid),
        (lambda k, x: 1.0 * random.poisson(k, x**2), jf.Particles),
        (lambda k, x: random.binomial(k, x, 0.5), jf.Particles),
        (lambda k, x: jnp.round(x + random.normal(k, (2,))), jf.Particles),
        (lambda k, x: x + jnp.where(random.uniform(k, (2,)) < 0.5, 0.25, -0.25), jf.Particles),
        (lambda k, x: random.choice(k, jnp.array([0.1, 0.7]), (2,)), jf.Particles),
        (lambda k, x: jnp.array([random.normal(k), random.bernoulli(k)]), jf.Particles),
        (lambda k, x: x.at[0].add(random.normal(k)).at[1].set(random.poisson(k, 3)), jf.Particles),
    ],
)
def test_a_chain_with_discrete_draws_goes_to_particles(sample, kind):
    case = model(2, jf.Markov(lambda z, x: 0.0, sample))
    assert type(default_method(case)) is kind


@pytest.mark.slow
def test_a_chain_on_the_integers_with_a_density_is_filtered_and_smoothed():
    dynamics = jf.Markov(
        lambda z, x: jax.scipy.stats.poisson.logpmf(z[0], 0.8 * x[0] + 2),
        lambda key, x: random.poisson(key, 0.8 * x + 2),
    )
    x, ys = np.arange(60.0), 10 + 3 * np.sin(np.arange(8))
    kernel = stats.poisson.pmf(x[None], 0.8 * x[:, None] + 2)
    exact = oracles.on_grid(x, 1.0 * (x == 10), kernel, [oracles.normal(y, x, 4) for y in ys])
    result = jf.smooth(jf.Model(jf.Gaussian(10.0, 0.0), dynamics, jf.Sensor(1.0, 4.0)), ys)
    np.testing.assert_allclose(result.mean, exact.smoothed.mean, atol=0.15)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
