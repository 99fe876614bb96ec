"""Derivatives through the grids, against finite differences of an independent Kalman filter."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf

TIMES = np.array([0.0, 0.5, 0.5, 1.0, 1.5, 2.5, 3.0])
YS = np.random.default_rng(0).normal(size=(len(TIMES), 2))
YS[3], YS[4, 0] = np.nan, np.nan
INPUTS = np.linspace(-1, 1, len(TIMES))


def parts(p, n, xp):
    """At p = 0: F = −I/2 and G = I, whose eigenvalues repeat, and zeros in every other place."""
    corner, eye = np.eye(n)[::-1] * np.triu(np.ones((n, n))), np.eye(n)
    F = -0.5 * eye + p[0] * corner
    G = eye + p[1] * (corner + corner.T) / 2
    H = np.eye(2, n) + p[2] * np.ones((2, n))
    return (
        F,
        G,
        p[3] * np.ones(n),
        H,
        2 * xp.exp(p[4]) * np.eye(2),
        p[5] * np.ones(n),
        eye * (1 + p[6]),
    )


def kalman(p, n):
    F, G, l, H, R, m, P = parts(p, n, np)
    return oracles.kalman(m, P, oracles.affine_steps(F, G, TIMES, None, l), H, R, YS + p[7])


def model_at(p, n):
    F, G, l, H, R, m, P = parts(p, n, jnp)
    return jf.Model(jf.Gaussian(m, P), jf.Affine(F, G, l), jf.Sensor(lambda x: H @ x, R))


def differences(f, h):
    return lambda p: np.array([(f(p + h * e) - f(p - h * e)) / (2 * h) for e in np.eye(len(p))])


CASES = {
    "MovingGrid 1-D": (1, jf.MovingGrid(128)),
    "dense": (2, jf.Grid(-6, 6, 26, "dense")),
    "sparse": (2, jf.Grid(-6, 6, 26, "sparse")),
    "fourier": (2, jf.Grid(-7, 7, 32, "fourier")),
    "MovingGrid 2-D": (2, jf.MovingGrid(48)),
    "MovingGrid 3-D": (3, jf.MovingGrid(18)),
}


def value_of(n, method):
    return lambda p: jf.log_likelihood(model_at(p, n), YS + p[7], TIMES, method=method)


def test_gradients(x64):
    expected = differences(lambda p: kalman(p, 1).log_likelihood, 1e-5)(np.zeros(8))
    found = jax.jit(jax.grad(value_of(1, jf.Grid(-8, 8, 100))))(np.zeros(8))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@functools.cache
def exact_derivatives(n):
    slope = differences(lambda p: kalman(p, n).log_likelihood, 1e-4)
    return differences(slope, 1e-4)(np.zeros(8)), slope(np.zeros(8))


@pytest.mark.scheduled
@pytest.mark.parametrize(("n", "method"), CASES.values(), ids=CASES)
def test_hessians_and_gradients(n, method, x64):
    slope = jax.grad(value_of(n, method))
    found = jax.jit(jax.jacfwd(lambda p: (slope(p),) * 2, has_aux=True))(np.zeros(8))
    for ours, expected in zip(found, exact_derivatives(n), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jf.Grid(-8, 8, 100), jf.MovingGrid(128)], ids=["fixed", "moving"]
)
def test_moments_in_forward_mode(method):
    def loss(result):
        return (result.mean**2).sum() + result.cov.sum()

    value = lambda p: loss(jf.filter(model_at(p, 1), YS + p[7], TIMES, method=method))  # noqa: E731
    expected = differences(lambda p: loss(kalman(p, 1)), 1e-5)(np.zeros(8))
    np.testing.assert_allclose(jax.jit(jax.jacfwd(value))(jnp.zeros(8)), expected, atol=1e-3)


@pytest.mark.parametrize(
    "method", [jf.Grid(-10, 10, 160), jf.MovingGrid(128)], ids=["fixed", "moving"]
)
@pytest.mark.scheduled
def test_the_weights_inside_a_potential(method):
    """dx = a tanh(a x) dt + dW is the standard Beneš system in the units a·x and a²·t."""
    ys = YS[:, 1]

    def value(a):
        potential = jax.tree_util.Partial(lambda a, x: jnp.logaddexp(a * x[0], -a * x[0]), a)
        prior = jf.Mixture(0.5, jnp.stack([a, -a]), 1.0)
        model = jf.Model(prior, jf.Benes(potential, 1.0), jf.Sensor(1.0, 1.0))
        return jf.log_likelihood(model, ys, TIMES, method=method)

    def closed_form(a):
        scaled = oracles.benes(0.0, a**2, TIMES * a**2, a**2, a * ys)
        return scaled.log_likelihood + np.isfinite(ys).sum() * np.log(a)

    expected = (closed_form(0.8 + 1e-5) - closed_form(0.8 - 1e-5)) / 2e-5
    assert abs(jax.jit(jax.grad(value))(0.8) - expected) < 1e-3


@pytest.mark.slow
def test_inputs_and_times(x64):
    def value(inputs, times):
        dynamics = jf.Affine(-0.5, 1.0, lambda t, u: u)
        model = jf.Model(jf.Gaussian(0.0, 1.0), dynamics, jf.Sensor(1.0, 2.0))
        return jf.log_likelihood(model, YS[:, 1], times, inputs=inputs, method=jf.Grid(-8, 8, 100))

    def oracle(inputs, times):
        gaps = np.diff(times, prepend=times[0])
        steps = [oracles.discretise(-0.5, 1.0, *pair) for pair in zip(gaps, inputs, strict=True)]
        return oracles.kalman(0.0, 1.0, steps, 1.0, 2.0, YS[:, 1]).log_likelihood

    times = np.arange(7.0) / 2
    found = jax.jit(jax.grad(value, (0, 1)))(INPUTS, times)
    np.testing.assert_allclose(
        found[0], differences(lambda u: oracle(u, times), 1e-5)(INPUTS), atol=1e-5
    )
    np.testing.assert_allclose(
        found[1], differences(lambda t: oracle(INPUTS, t), 1e-5)(times), atol=1e-5
    )


@pytest.mark.scheduled
@pytest.mark.parametrize("method", [jf.Direct(), jf.MovingGrid(128)], ids=["direct", "moving"])
def test_a_mixed_derivative_through_the_users_own_scan(method):
    """The inner derivative leaves the kernel alone, and JAX then drops any custom rule in it."""
    times = np.arange(1.0, 4.0)

    def value(rate, shift):
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(-rate, 1.0), jf.Sensor(1.0, 1.0))
        step = lambda state, t: (jf.step(model, state, shift, t), None)  # noqa: E731
        return jax.lax.scan(step, jf.init(model, method=method), times)[0].log_likelihood

    def oracle(p):
        moves = oracles.affine_steps(-p[0], 1.0, times, 0.0)
        return oracles.kalman(0.0, 1.0, moves, 1.0, 1.0, np.full(3, p[1])).log_likelihood

    expected = differences(differences(oracle, 1e-4), 1e-4)(np.array([0.7, 1.0]))[0, 1]
    assert abs(jax.jit(jax.grad(jax.grad(value, 1)))(0.7, 1.0) - expected) < 1e-3


@pytest.mark.slow
def test_a_missing_row_never_reaches_a_likelihood_that_would_give_nan():
    def value(scale):
        lognormal = jf.Likelihood(lambda y, x: -0.5 * ((jnp.log(y) - x[0]) / scale) ** 2)
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.5, 1.0), lognormal)
        return jf.log_likelihood(model, [np.nan, 2.0, np.nan], method=jf.Grid(-8, 8, 64))

    variance = 1 + 1.25  # of log y, and the value is log N(log y; 0, variance) + log(scale) + c
    expected = 1 - 1 / variance + np.log(2) ** 2 / variance**2
    assert abs(jax.jit(jax.grad(value))(1.0) - expected) < 1e-4


def long_record(steps):
    """Long and regular, so that the shared operator's derivative is taken in blocks."""
    ys = np.random.default_rng(1).normal(size=steps)
    ys[5:9] = np.nan

    def value(p, ys):
        model = jf.Model(jf.Gaussian(p[0], 1.0), jf.Discrete(p[1], p[2]), jf.Sensor(1.0, p[3]))
        return jf.log_likelihood(model, ys, method=jf.Grid(-10, 10, 128))

    def oracle(p, ys=ys):
        moves = [(np.eye(1), 0, 0)] + [(p[1] * np.eye(1), 0, p[2])] * (steps - 1)
        return oracles.kalman(p[0], 1.0, moves, 1.0, p[3], ys).log_likelihood

    return ys, value, oracle, np.array([0.2, 0.7, 0.5, 1.2])


@pytest.mark.scheduled
@pytest.mark.optimised
def test_a_shared_operator_on_a_long_record(x64):
    steps = 2101
    ys, value, oracle, p = long_record(steps)
    slope = jax.jit(jax.value_and_grad(value))
    surprising = np.where(np.arange(steps) == 20, 14.0, ys)  # too far out for the fast way
    for record in (ys, surprising):
        expected = differences(lambda p, record=record: oracle(p, record), 1e-5)(p)
        assert abs(slope(p, record)[0] - oracle(p, record)) < 1e-4
        np.testing.assert_allclose(slope(p, record)[1], expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_each_step_of_a_shared_operator(derivative):
    ys, _, _, p = long_record(250)

    def outputs(result, xp):
        return xp.stack([result.mean[:, 0], result.cov[:, 0, 0], result.log_likelihoods])[:, ::31]

    def ours(p):
        model = jf.Model(jf.Gaussian(p[0], 1.0), jf.Discrete(p[1], p[2]), jf.Sensor(1.0, p[3]))
        return outputs(jf.filter(model, ys, method=jf.Grid(-10, 10, 128)), jnp)

    def oracle(p):
        moves = [(np.eye(1), 0, 0)] + [(p[1] * np.eye(1), 0, p[2])] * (len(ys) - 1)
        return outputs(oracles.kalman(p[0], 1.0, moves, 1.0, p[3], ys), np)

    expected = np.moveaxis(differences(oracle, 1e-5)(p), 0, -1)
    np.testing.assert_allclose(jax.jit(derivative(ours))(p), expected, atol=1e-4)


@pytest.mark.slow
def test_the_hessian_of_a_shared_operator(x64):
    ys, value, oracle, p = long_record(250)
    expected = differences(differences(oracle, 1e-4), 1e-4)(p)
    both = jax.jacfwd(lambda p, ys: (jax.grad(value)(p, ys),) * 2, has_aux=True)
    hessian, gradient = jax.jit(both)(p, ys)
    np.testing.assert_allclose(hessian, expected, atol=1e-3)
    np.testing.assert_allclose(gradient, differences(oracle, 1e-5)(p), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [30, 200], ids=["stepwise", "chained"])
def test_a_fixed_grid_after_a_jump_in_the_data(steps):
    """The evidence of one row is so small that its square underflows."""
    k, calm = np.arange(steps), 0.2 * np.random.default_rng(0).normal(size=steps)

    def value(s, ys):
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.1 * s), jf.Sensor(1.0, 0.05 * s))
        return jf.log_likelihood(model, ys, method=jf.Grid(-10, 10, 200))

    def oracle(s, ys):
        moves = [(np.eye(1), 0, 0)] + [(0.9 * np.eye(1), 0, 0.1 * s)] * (steps - 1)
        return oracles.kalman(0.0, 1.0, moves, 1.0, 0.05 * s, ys).log_likelihood

    slope = jax.jit(jax.grad(value))
    for ys in (calm + 4 * (k >= 15), calm + 4.5 * (k >= 15), calm + 3.5 * (k == 15)):
        expected = (oracle(1.001, ys) - oracle(0.999, ys)) / 0.002
        assert slope(1.0, ys) == pytest.approx(expected, rel=0.01)
    assert np.isfinite([slope(1.0, calm + size * (k == 15)) for size in (5, 6, 9, 30)]).all()
