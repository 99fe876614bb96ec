"""`fit` where the log-likelihood is noisy, and draws have no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter.fitting import surface

KEY = jax.random.key(0)
TILT = np.random.default_rng(1).normal(size=(5, 5)) * np.logspace(0, 1.5, 5)[:, None]


def noisy_minimum(function, start, seed, steps=200):
    rng, start = np.random.default_rng(seed), np.array(start, float)

    def loss(x):
        with np.errstate(all="ignore"):
            value = function(x)
            return value + (0.3 + 0.05 * value) * rng.normal()

    scale = np.where(start != 0, np.abs(start), 1)
    return surface.minimise(loss, start, scale, surface.Steps(steps, lambda loss: None), 1e-3)


def coin(p):
    return -80 * np.log(p / 0.8) - 20 * np.log((1 - p) / 0.2)


LOSSES = {
    "correlated": (
        lambda x: 0.5 * np.sum((TILT @ (x - 1)) ** 2),
        [3, 0, -1, 2, 1],
        np.sqrt(np.diag(np.linalg.inv(TILT.T @ TILT))),
    ),
    "variances": (lambda x: 50 * (np.log(x) + 1 / x - 1).sum(), [30, 0.03], [0.141, 0.141]),
    "chance": (lambda x: coin(x[0]), [0.01], [0.04]),
    "scales": (lambda x: (x[0] * 1e9 - 3) ** 2 + (x[1] / 1e6 - 1) ** 2, [0, 1], [7e-10, 7e5]),
    "saddle": (lambda x: (x[0] ** 2 - 4) ** 2 + x[1] ** 2, [0, 0], [0.177, 0.707]),
    # At the start, the noise of the first term hides all that the second can gain.
    "hidden": (lambda x: 10 * x[0] ** 2 + 20 * np.tanh(x[1] - 1) ** 2, [30, 2], [0.224, 0.158]),
    "ridge": (lambda x: (x[0] + x[1] - 1) ** 2, [3, 4], [np.inf, np.inf]),
    "unused": (lambda x: (x[0] - 1) ** 2, [3, 4], [0.707, np.inf]),
}


@pytest.mark.parametrize(("function", "start", "stderr"), LOSSES.values(), ids=LOSSES)
def test_the_search_on_noisy_losses(function, start, stderr):
    ends = [noisy_minimum(function, start, seed) for seed in range(9)]
    assert max(function(end.x) for end in ends) < 0.2
    assert sum(end.converged for end in ends) >= 8
    np.testing.assert_allclose(np.median([end.stderr for end in ends], 0), stderr, rtol=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_a_search_that_did_not_arrive_has_not_converged(seed):
    assert not noisy_minimum(lambda x: 0.0, [0, 1], seed).converged
    assert not noisy_minimum(lambda x: (x**2).sum(), [30, 20], seed, steps=1).converged
    assert not noisy_minimum(lambda x: x[0] ** 2, [1.0], seed, steps=0).converged


@pytest.mark.parametrize("start", [[200, 0.03], [1000, 0.007]], ids=str)
def test_a_narrow_curved_ridge_is_followed_to_its_end(start):
    """A saturation curve, whose data fix only the product of its two parameters at the start."""
    u = np.linspace(0, 1, 60)
    curve = lambda p: p[0] * (1 - np.exp(-p[1] * u))  # noqa: E731
    function = lambda p: 25 * ((curve(p) - curve([10, 0.8])) ** 2).sum()  # noqa: E731
    for seed in range(6):
        rng, at = np.random.default_rng(seed), np.array(start)
        loss = lambda p, rng=rng: function(p) + 0.2 * rng.normal()  # noqa: E731
        with np.errstate(all="ignore"):
            end = surface.minimise(loss, at, at, surface.Steps(200, lambda loss: None), 1e-3)
        assert function(at) > 90 and function(end.x) < 0.3


def test_a_minimum_is_recognised_with_no_step():
    ends = [noisy_minimum(lambda x: 9 * (x[0] - 1) ** 2, [1.0], seed, 0) for seed in range(40)]
    assert sum(end.converged and end.x == 1 for end in ends) >= 38


COUNTS = np.arange(41.0)
SEEN = np.array([20.0, 14, 17, 11, 9, 12, 15, 10, 6, 9, 8, 13, 12, 16, 11, 9, 5, 8, 11, 10])


def flock(p):
    """Each of 40 places is kept with one chance, and taken with another."""

    def year(key, x):
        chances = jnp.where(jnp.arange(40) < x[0], p["keep"], p["take"])
        return (jax.random.uniform(key, (40,)) < chances).sum()

    return jf.Model(jf.Gaussian(20.0, 0.0), jf.Markov(sample=year), jf.Sensor(1.0, 2.0))


def exact(keep, take):
    kernel = [
        np.convolve(stats.binom.pmf(COUNTS, n, keep), stats.binom.pmf(COUNTS, 40 - n, take))[:41]
        for n in COUNTS
    ]
    masses = 1.0 * (COUNTS == 20)
    for y in SEEN:
        masses = (masses * stats.norm.pdf(y, COUNTS, 2**0.5)) @ np.array(kernel)
    return np.log(masses.sum())


@pytest.mark.slow
@pytest.mark.optimised
def test_a_simulator_of_whole_numbers_against_its_exact_chain():
    result = jf.fit(flock, {"keep": 0.8, "take": 0.25}, SEEN, progress=False)
    best = optimize.minimize(lambda p: -exact(*p), [0.5, 0.2], bounds=2 * [(0.01, 0.99)])
    there = exact(float(result.params["keep"]), float(result.params["take"]))
    assert result.converged and result.ok and there > -best.fun - 0.2
    assert 0 < result.log_likelihood_stderr < 0.12 and "±" in repr(result).splitlines()[0]
    assert abs(result.log_likelihood - there) < 4 * result.log_likelihood_stderr
    assert result.history[0] > result.history[-1] == -result.log_likelihood
    axes = 0.01 * np.eye(2)
    f = lambda d: exact(*(best.x + d))  # noqa: E731
    hessian = [[f(a + b) - f(a - b) - f(b - a) + f(-a - b) for a in axes] for b in axes]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-4)))
    np.testing.assert_allclose([result.stderr["keep"], result.stderr["take"]], errors, rtol=0.25)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_optimiser_is_refused_where_the_draws_have_no_gradient():
    start, method = {"keep": 0.6, "take": 0.22}, jf.Particles(1000, KEY)
    with pytest.raises(ValueError, match=r"integer draw.*no `optimizer`"):
        jf.fit(flock, start, SEEN, optimizer=optax.adam(0.1), method=method, progress=False)


@pytest.mark.scheduled
@pytest.mark.optimised
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)], ids=["default", "adam"])
def test_a_batch_under_particles_agrees_with_the_exact_filter(optimizer):
    build = lambda b: jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.5, 1.0, b), jf.Sensor(1.0, 1.0))  # noqa: E731
    ys = 1 + np.random.default_rng(0).normal(size=(3, 10))
    wanted = jf.fit(build, -1.0, ys, progress=False)
    options = {"method": jf.Particles(1000, KEY), "optimizer": optimizer, "steps": 150}
    found = jf.fit(build, -1.0, ys, progress=False, **options)
    assert found.converged and abs(found.params - wanted.params) < 0.45 * wanted.stderr
    assert found.stderr == pytest.approx(float(wanted.stderr), rel=0.2)
    assert wanted.log_likelihood_stderr == 0
