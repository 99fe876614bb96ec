"""A gradient that a jump in the model would make wrong is NaN, and no other is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from scipy import optimize, stats

import jaxfilter as jf

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
YS = np.round(np.random.default_rng(0).normal(size=20) * 0.7 + 0.8)
GRID, PARTICLES = jf.Grid(-7, 7, 200), jf.Particles(500, KEY)
X = np.linspace(-7, 7, 1401)


def seen_by(observation, scale=1.0):
    return jf.Model(jf.Gaussian(0.0, scale**2), jf.Discrete(0.8, 0.36 * scale**2), observation)


def sensor(h):
    return lambda p: seen_by(jf.Sensor(lambda x: h(x, p), 0.25))


def simulator(draw, prior=(1.0, 0.0)):
    return lambda p: jf.Model(
        jf.Gaussian(*prior), jf.Markov(sample=lambda k, x: draw(k, x, p)), jf.Sensor(jnp.sum, 4.0)
    )


def slope(build, at, method, ys=YS):
    return jax.jit(jax.grad(lambda p: jf.log_likelihood(build(p), ys, method=method)))(at)


def on_grid(log_likelihood, a=0.8):
    """The log-likelihood of YS under the dynamics of `seen_by`, by a dense sum."""
    kernel, masses = stats.norm.pdf(X[:, None], a * X, 0.6) * 0.01, stats.norm.pdf(X) * 0.01
    for y in YS:
        masses = kernel @ (masses * np.exp(log_likelihood(y, X)))
    return np.log(masses.sum())


def drifting(p):
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.8, 0.36, p), jf.Sensor(jnp.round, 0.25))


rounding = sensor(lambda x, p: jnp.round(x + p))
WRONG = {
    "rounding": (rounding, 0.0, None),
    "rounding, EKF": (rounding, 1e-7, jf.EKF()),
    "rounding, particles": (rounding, 0.3, PARTICLES),
    "rounding of a moving mean": (drifting, 0.0, jf.UKF()),
    "rounding of moving members": (drifting, 0.0, jf.EnKF(50, KEY)),
    "fine rounding": (sensor(lambda x, p: jnp.floor(200 * p * x) / 200), 1.0, GRID),
    "threshold beside a slope": (sensor(lambda x, p: p * x + 0.2 * (x > p)), 1.0, jf.UKF()),
    "edge of a density": (
        lambda p: seen_by(jf.Likelihood(lambda y, x: densities.uniform.logpdf(y, x[0] - p, 2 * p))),
        1.0,
        GRID,
    ),
    "Bernoulli": (
        simulator(lambda k, x, p: jax.random.bernoulli(k, p, (9,)).sum()),
        0.1,
        PARTICLES,
    ),
    "binomial": (simulator(lambda k, x, p: jax.random.binomial(k, x + 3, p)), 0.3, PARTICLES),
    "Poisson beside a slope": (
        simulator(lambda k, x, p: p * x + jax.random.poisson(k, jnp.exp(p))),
        0.0,
        PARTICLES,
    ),
    "choice": (
        simulator(lambda k, x, p: jax.random.choice(k, 2, p=jnp.stack([p, 1 - p]))),
        0.5,
        PARTICLES,
    ),
    "categorical": (
        simulator(lambda k, x, p: jax.random.categorical(k, p * jnp.arange(3.0))),
        0.0,
        PARTICLES,
    ),
    "through the state": (
        simulator(
            lambda k, x, p: jnp.stack([p * x[0] + jax.random.normal(k), x[0] > 0]), ([0, 0], 1.0)
        ),
        0.5,
        PARTICLES,
    ),
}
QUICK = ("rounding, EKF", "Bernoulli")


def cases(table, quick):
    scheduled = pytest.mark.scheduled
    return [pytest.param(*v, id=k, marks=() if k in quick else scheduled) for k, v in table.items()]


@pytest.mark.parametrize(("build", "at", "method"), cases(WRONG, QUICK))
def test_a_parameter_that_moves_a_jump_has_no_gradient(build, at, method):
    assert np.isnan(slope(build, at, method))


def test_outside_jit_it_is_an_error_and_without_a_derivative_no_flag():
    def run(p):
        result = jf.filter(rounding(p), YS, method=jf.EKF())
        return result.log_likelihood, result.status & jf.Status.NO_GRADIENT

    with pytest.raises(ValueError, match=r"no gradient.*`log_prob`"):
        jax.grad(run, has_aux=True)(0.0)
    assert jax.jit(jax.grad(run, has_aux=True))(0.0)[1].all() and not jax.jit(run)(0.0)[1].any()


@pytest.mark.scheduled
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_in_other_units_and_under_other_transformations(scale):
    def last_mean(p, ys):
        model = seen_by(jf.Sensor(lambda x: jnp.round((x + p) / scale), 0.25), scale)
        return jf.smooth(model, ys, method=jf.UKF()).mean.sum()

    assert np.isnan(
        jax.jit(jax.vmap(jax.jacfwd(last_mean), (None, 0)))(0.0, jnp.stack([YS] * 2))
    ).all()


def huber(xp):
    return lambda r, p: -xp.where(xp.abs(r) < p, r**2 / 2, p * (xp.abs(r) - p / 2))


RIGHT = {
    "kink": (lambda xp: lambda y, x, p: huber(xp)(y - x, p), 0.7),
    "fixed jump": (lambda xp: lambda y, x, p: huber(xp)(y - p * xp.round(x + 1e-4), 0.7), 0.9),
    "far jump": (lambda xp: lambda y, x, p: xp.where(x > 9 * p, -9, -p * (y - x) ** 2), 1.0),
    "wrapped": (
        lambda xp: lambda y, x, p: -((y - x - p - 3 * xp.round((y - x - p) / 3)) ** 2),
        0.505,
    ),
}


@pytest.mark.parametrize(("density", "at"), cases(RIGHT, ("kink",)))
def test_other_gradients_through_steps_are_right(density, at):
    build = lambda p: seen_by(jf.Likelihood(lambda y, x: density(jnp)(y, x[0], p)))  # noqa: E731
    exact = lambda p: on_grid(lambda y, x: density(np)(y, x, p))  # noqa: E731
    expected = (exact(at + 1e-3) - exact(at - 1e-3)) / 2e-3
    assert slope(build, at, jf.Grid(-7, 7, 1401)) == pytest.approx(expected, rel=0.01)


@pytest.mark.scheduled
def test_a_draw_that_no_parameter_moves_keeps_its_gradient():
    """The first component is a coin that switches the noise, which is the same either way."""

    def draw(key, x, p):
        coin, noise = jax.random.split(key)
        shock = jnp.where(x[0] > 0.5, 0.6, -0.6) * jax.random.normal(noise)
        return jnp.stack([jax.random.bernoulli(coin), p * x[1] + shock])

    def build(p):
        dynamics = jf.Markov(sample=lambda key, x: draw(key, x, p))
        return jf.Model(jf.Gaussian([0.0, 0.0], [0.0, 1.0]), dynamics, jf.Sensor([[0, 1.0]], 1.0))

    exact = lambda a: on_grid(stats.norm.logpdf, a)  # noqa: E731
    expected = (exact(0.501) - exact(0.499)) / 2e-3
    assert slope(build, 0.5, jf.Particles(20_000, KEY)) == pytest.approx(expected, rel=0.1)


@pytest.mark.scheduled
def test_a_slope_that_the_user_chose_is_kept():
    straight = sensor(lambda x, p: x + p + jax.lax.stop_gradient(jnp.round(x + p) - x - p))
    exact = lambda b: on_grid(lambda y, x: stats.norm.logpdf(y, np.round(x + 1e-4) + b, 0.5))  # noqa: E731
    expected = (exact(1e-3) - exact(-1e-3)) / 2e-3
    assert slope(straight, 0.0, jf.Grid(-7, 7, 1401)) == pytest.approx(expected, rel=0.02)


@pytest.mark.scheduled
@pytest.mark.optimised
def test_fit_searches_without_the_gradient():
    exact = lambda b: on_grid(lambda y, x: stats.norm.logpdf(y, np.round(x + b), 0.5))  # noqa: E731
    best = optimize.minimize_scalar(lambda b: -exact(b), bounds=(-1, 2), options={"xatol": 0.01})
    found = jf.fit(rounding, -0.5, YS, method=jf.Grid(-7, 7, 700), progress=False)
    assert found.converged and exact(float(found.params)) > -best.fun - 0.1
