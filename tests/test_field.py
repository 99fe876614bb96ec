"""The default method on some of the benchmark's problems, against its NumPy particle filter."""

import jax
import manoeuvres
import numpy as np
import pytest
from benchmarks import field_problems, oracle

import jaxfilter as jf

pytestmark = [pytest.mark.optimised, pytest.mark.scheduled]


def stated(name):
    if name in manoeuvres.PROBLEMS:
        return manoeuvres.PROBLEMS[name]()
    problem = field_problems.PROBLEMS[name]()
    return problem, field_problems.model(problem)


@pytest.mark.parametrize(
    ("name", "components", "particles", "limit"),
    [
        ("growth", None, 100_000, 0.02),
        ("growth", 512, 100_000, 0.02),
        ("vanderpol", 512, 200_000, 0.02),
        ("radar", None, 200_000, 0.02),
        ("bearings-alone", 1536, 500_000, 0.05),
    ],
)
def test_a_standard_problem_is_solved(name, components, particles, limit):
    problem, model = stated(name)
    ys = field_problems.record(problem)[1]
    answer = oracle.solve(problem, ys, particles)
    assert answer["noise"] < limit / 2
    method = components and jf.GaussianSum(components)
    result = jf.filter(model, ys, problem.times, t0=0.0, method=method)
    assert result.ok
    assert oracle.mean_error(result.mean, answer) < limit
    assert oracle.deviation_error(result.cov, answer) < 0.05
    assert abs(result.log_likelihood - answer["loglik"]) < max(0.2, 3 * answer["loglik_noise"])


def test_a_pendulum_stays_calibrated(size):
    problem = field_problems.pendulum()._replace(steps=size(10_000, 100_000))
    plain = field_problems.model(problem)
    model = jf.Model(plain.prior, plain.dynamics, plain.observation, angles=0)
    xs, ys = jf.simulate(jax.random.key(0), model, problem.times, t0=0.0)
    result = jf.filter(model, ys, problem.times, t0=0.0)
    errors = np.array(xs - result.mean, float)
    errors[:, 0] = np.angle(np.exp(1j * errors[:, 0]))
    squares = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(result.cov), errors)
    print(squares.mean())
    assert result.ok
    assert squares.mean() == pytest.approx(2, abs=size(0.25, 0.1))


@pytest.mark.parametrize("name", ["lorenz", "turn"])
def test_the_gradient_does_not_grow_along_a_record(name):
    """Against Fisher's identity. Derivatives that follow each piece are off by tens here."""
    problem = field_problems.PROBLEMS[name]()
    ys = field_problems.record(problem)[1]
    answer = oracle.solve(problem, ys, 100_000)

    def value(log_scales):
        return jf.log_likelihood(field_problems.model(problem, log_scales), ys, problem.times, t0=0)

    np.testing.assert_allclose(jax.jit(jax.grad(value))(np.zeros(2)), answer["score"], atol=2)
