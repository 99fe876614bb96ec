"""Nonlinear dynamics on the moving grid, with noise that is singular or narrower than a cell."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import catalog
from jaxfilter.methods.grids.moving.decomposition import decompose

slow = pytest.mark.slow
PRIOR, SINE = jf.Gaussian([1.5, 0.0], 0.1), jf.Sensor(lambda x: jnp.sin(x[0]), 0.1)
DT = 0.05


def swing(x, dt, xp=np):
    """A leapfrog step of the pendulum."""
    angle = x[0] + dt / 2 * x[1]
    rate = x[1] - 9.81 * dt * xp.sin(angle)
    return xp.stack([angle + dt / 2 * rate, rate])


def pendulum_record(steps, pieces):
    """Measurements of a pendulum with no noise, and its posterior by a sum over starting points."""
    z = np.linspace(-6, 6, 201)
    starts = np.stack(np.meshgrid(z, z)).reshape(2, -1)
    x, p = [[1.5], [0.0]] + 0.1**0.5 * starts, stats.norm.pdf(starts).prod(0) * 0.06**2
    truth, rng, ys, pairs = np.array([1.3, 0.2]), np.random.default_rng(0), [], []
    for _ in range(steps):
        for _ in range(pieces):
            x, truth = swing(x, DT / pieces), swing(truth, DT / pieces)
        ys.append(rng.normal(np.sin(truth[0]), 0.1**0.5))
        p = p * stats.norm.pdf(ys[-1], np.sin(x[0]), 0.1**0.5)
        pairs.append((x @ p / p.sum(), np.cov(x, aweights=p, bias=True)))
    return np.array(ys), oracles.moments(pairs, log_likelihood=np.log(p.sum()))


def test_node_gaussians_give_the_density_between_the_nodes_far_into_its_tails():
    def density(u):
        bent = np.stack([u[..., 0], u[..., 1] - 0.02 * u[..., 0] ** 2], -1)
        return stats.multivariate_normal([0.3, -1.2], [[9.0, 2.0], [2.0, 4.0]]).pdf(bent)

    axis = np.arange(48) - 23.5
    masses = density(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1))
    parts = jax.device_get(jax.jit(decompose)(jnp.asarray(masses)))
    at = np.random.default_rng(0).uniform(-15, 15, (1000, 2))
    at = at[density(at) > 1e-8 * masses.max()]
    terms = zip(parts.masses, parts.centres, parts.roots, strict=True)
    total = sum(m * stats.multivariate_normal(c, root @ root.T).pdf(at) for m, c, root in terms)
    assert len(at) > 300 and parts.error < 1e-3
    np.testing.assert_allclose(total, density(at), rtol=0.02)


@pytest.mark.parametrize("shape", [(30,), (20, 14)])
def test_node_gaussians_keep_the_moments_of_rough_masses_and_report_them(shape):
    rng = np.random.default_rng(1)
    masses = rng.exponential(size=shape) * (rng.random(shape) < 0.5)
    parts = jax.device_get(jax.jit(decompose)(jnp.asarray(masses)))
    at = np.indices(shape).reshape(len(shape), -1) - (np.array(shape)[:, None] - 1) / 2
    weights, shares = masses.ravel() / masses.sum(), parts.masses / masses.sum()
    within = np.einsum("k,kij,klj->il", shares, parts.roots, parts.roots)
    between = np.cov(parts.centres.T, aweights=shares, bias=True)
    assert parts.error > 0.5 and shares.sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(shares @ parts.centres, at @ weights, atol=1e-4)
    np.testing.assert_allclose(within + between, np.cov(at, aweights=weights, bias=True), atol=1e-3)


@pytest.mark.scheduled
@pytest.mark.parametrize(
    ("dynamics", "pieces", "points"),
    [
        (catalog.pendulum(9.81, 0.0, substeps=4), 20, None),
        (jf.Discrete(lambda x: swing(x, DT, jnp), 0.0), 1, 64),
    ],
    ids=["SDE", "Discrete, more points"],
)
@pytest.mark.optimised
def test_a_pendulum_with_no_noise(dynamics, pieces, points):
    ys, reference = pendulum_record(20, pieces)
    model, times = jf.Model(PRIOR, dynamics, SINE), DT * np.arange(1, 21)
    result = jf.filter(model, ys, times, t0=0, method=jf.MovingGrid(points))
    assert result.ok and oracles.standard_errors(result, reference).max() < 0.02
    assert oracles.cov_error(result, reference) < 0.02
    assert abs(result.log_likelihood - reference.log_likelihood) < 0.02


@slow
def test_a_pendulum_on_too_few_points_is_flagged():
    ys, reference = pendulum_record(40, 1)
    model = jf.Model(PRIOR, jf.Discrete(lambda x: swing(x, DT, jnp), 0.0), SINE)
    with pytest.warns(jf.AccuracyWarning, match="UNRESOLVED"):
        result = jf.filter(model, ys, t0=-1, method=jf.MovingGrid(24))
    trusted = np.cumsum(result.status) == 0
    assert trusted[0] and oracles.standard_errors(result, reference)[trusted].max() < 0.05


def rotation(angle, xp=np):
    return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])


def oscillator(angle, noise):
    dynamics = jf.Discrete(lambda x: rotation(angle, jnp) @ x, jnp.array([0.0, noise]))
    return jf.Model(jf.Gaussian([1.0, 0.0], [0.5, 0.1]), dynamics, jf.Sensor([1.0, 0.0], 4.0))


def kalman(angle, noise, ys):
    steps = [(rotation(angle), np.zeros(2), np.diag([0.0, noise]))] * len(ys)
    return oracles.kalman([1.0, 0.0], np.diag([0.5, 0.1]), steps, [1.0, 0.0], 4.0, ys)


def noisy_cosine(steps):
    return np.cos(0.3 * np.arange(1, steps + 1)) + np.random.default_rng(2).normal(0, 2, steps)


@slow
@pytest.mark.optimised
def test_errors_do_not_build_up_over_a_long_record(precision, size):
    ys = noisy_cosine(400 if precision == "float32" else size(40, 400))
    result = jf.filter(oscillator(0.3, 1e-2), ys, t0=-1)
    reference = kalman(0.3, 1e-2, ys)
    assert result.ok and oracles.standard_errors(result, reference).max() < 0.01
    assert oracles.cov_error(result, reference) < 0.01


@pytest.mark.scheduled
@pytest.mark.parametrize(("points", "noise"), [(20, 0.0), (32, 0.0), (32, 1e-4)])
@pytest.mark.optimised
def test_errors_that_creep_in_from_the_margin_are_flagged_in_time(points, noise):
    ys = noisy_cosine(400)
    with pytest.warns(jf.AccuracyWarning, match="OUT_OF_REACH"):
        result = jf.filter(oscillator(0.3, noise), ys, t0=-1, method=jf.MovingGrid(points))
    trusted = np.cumsum(result.status) == 0
    assert trusted.sum() > points
    assert oracles.standard_errors(result, kalman(0.3, noise, ys))[trusted].max() < 0.1


@pytest.mark.scheduled
def test_gradients_and_hessians():
    ys = noisy_cosine(20)

    def log_likelihood(p):
        return jf.filter(oscillator(*p), ys, t0=-1, method=jf.MovingGrid(32)).log_likelihood

    def differences(f):
        return lambda p: np.array([(f(p + d) - f(p - d)) / 2e-5 for d in 1e-5 * np.eye(2)])

    slope = differences(lambda p: kalman(*p, ys).log_likelihood)
    both = jax.jit(jax.jacfwd(lambda p: (jax.grad(log_likelihood)(p),) * 2, has_aux=True))
    # The second derivative in the noise itself is only rough where that is far under a cell.
    for point, entries in ((np.array([0.3, 1e-2]), 4), (np.array([0.3, 1e-3]), 3)):
        hessian, gradient = both(point)
        np.testing.assert_allclose(gradient, slope(point), rtol=5e-3)
        expected = differences(slope)(point)
        np.testing.assert_allclose(hessian.ravel()[:entries], expected.ravel()[:entries], rtol=2e-2)


@pytest.mark.scheduled
def test_smoothing_and_paths():
    ys, model, grid = noisy_cosine(10), oscillator(0.3, 1e-3), jf.MovingGrid(32)
    reference = kalman(0.3, 1e-3, ys).smoothed
    result = jf.smooth(model, ys, t0=-1, method=grid)
    assert result.ok and oracles.standard_errors(result, reference).max() < 5e-3
    assert oracles.cov_error(result, reference) < 5e-3
    key = jax.random.key(0)
    paths = np.asarray(jf.sample_paths(key, model, ys, count=2000, t0=-1, method=grid))
    drawn = oracles.moments([(x.mean(0), np.cov(x.T)) for x in paths.swapaxes(0, 1)])
    assert oracles.standard_errors(drawn, reference).max() < 0.15
    assert oracles.cov_error(drawn, reference) < 0.2


@slow
def test_a_square_root_process_keeps_its_tail_near_the_boundary():
    """The skew of a step from near zero dips below zero, which must not cut the other tail."""
    x, ys = np.linspace(0.005, 8, 800), np.array([0.6, -0.4, 0.1, -0.5, 0.2, 2.4, 2.0])
    scale = 0.5 * (1 - np.exp(-0.2)) / 4
    kernel = stats.ncx2.pdf(x[None], 8, x[:, None] * np.exp(-0.2) / scale, scale=scale)
    p, pairs = stats.norm.pdf(x, 1.0, 0.1), []
    for y in ys:
        p = p @ kernel * stats.norm.pdf(y, x, 0.5**0.5)
        p /= p.sum()
        pairs.append(([p @ x], [[p @ (x - p @ x) ** 2]]))
    dynamics = jf.SDE(lambda x: 1 - x, lambda x: 0.5 * x)
    model = jf.Model(jf.Gaussian(1.0, 0.01), dynamics, jf.Sensor(1.0, 0.5))
    result = jf.filter(model, ys, 0.2 * np.arange(1, 8), t0=0, method=jf.MovingGrid())
    assert result.ok and oracles.standard_errors(result, oracles.moments(pairs)).max() < 0.02
