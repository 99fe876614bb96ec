"""Long gaps in an `SDE`, against SciPy's integrator and against laws that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxfilter as jf

slow, scheduled = pytest.mark.slow, pytest.mark.scheduled
MU, RADIUS = 398600.4418, 7000.0
TURN = 2 * np.pi * (RADIUS**3 / MU) ** 0.5
VARIANCES = np.array([1e-6, 1e-6, 1e-12, 1e-12])  # a metre, and a millimetre a second
ANGLE = 1e-9


def gravity(x, xp=jnp):
    return xp.concatenate([x[2:], -MU * x[:2] / (x[0] ** 2 + x[1] ** 2) ** 1.5])


def apogee(eccentricity=0.0):
    radius = RADIUS * (1 + eccentricity)
    return np.array([radius, 0, 0, (MU * (1 - eccentricity) / radius) ** 0.5])


def orbit(start, scale=1.0):
    sensor = jf.Sensor(lambda x: jnp.arctan2(x[1], x[0]), ANGLE, angles=0)
    prior = jf.Gaussian(start, scale**2 * VARIANCES)
    return jf.Model(prior, jf.SDE(gravity, [0, 0, 1e-24, 1e-24]), sensor)


def path(start, times):
    return integrate.solve_ivp(
        lambda t, x: gravity(x, np), (0, times[-1]), start, "DOP853", times, rtol=1e-13, atol=1e-13
    ).y.T


def squared_lengths(errors, covs):
    return (errors * np.linalg.solve(covs, errors[..., None])[..., 0]).sum(-1)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "method",
    [
        jf.EKF(),
        pytest.param(jf.UKF(), marks=slow),
        pytest.param(jf.GaussianSum(8), marks=scheduled),
    ],
    ids=lambda method: type(method).__name__,
)
def test_an_orbit_is_right_to_its_own_spread(method, x64):
    for turns, eccentricity in [(5, 0), (15, 0), (50, 0), (3, 0.7)]:
        start, times = apogee(eccentricity), [turns * TURN]
        # Under a wider prior the orbit's curvature would move the true mean off this path.
        result = jf.filter(orbit(start, 0.3), [np.nan], times, t0=0.0, method=method)
        errors = (result.mean - path(start, times))[0] / np.diag(result.cov[0]) ** 0.5
        assert result.ok and np.abs(errors).max() < 0.1, (turns, errors)


@slow
def test_draws_follow_an_orbit(x64):
    known = orbit(apogee(), 0.0)
    xs, _ = jf.simulate(jax.random.key(0), known, [5 * TURN], t0=0.0)
    np.testing.assert_allclose(xs[:, :2], path(apogee(), [5 * TURN])[:, :2], atol=1e-3)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("verb", "method", "scale"),
    [
        pytest.param(jf.smooth, jf.EKF(), 0.1, marks=slow, id="smooth-EKF"),
        pytest.param(jf.filter, jf.UKF(), 0.1, marks=scheduled, id="UKF"),
        pytest.param(jf.filter, None, 10.0, marks=scheduled, id="default"),
    ],
)
def test_an_orbit_seen_by_angles_alone_is_consistent(verb, method, scale, x64):
    """One Gaussian needs a narrow prior, since it cannot bend along the orbit."""
    runs, rng, times = 20, np.random.default_rng(0), 5 * TURN * np.arange(1, 3)
    starts = apogee() + scale * VARIANCES**0.5 * rng.normal(size=(runs, 4))
    xs = np.stack([path(start, times) for start in starts])
    ys = np.arctan2(xs[..., 1], xs[..., 0]) + ANGLE**0.5 * rng.normal(size=(runs, len(times)))
    model = orbit(apogee(), scale)
    result = jax.vmap(lambda ys: verb(model, ys, times, t0=0.0, method=method))(ys)
    nees = squared_lengths(np.asarray(result.mean - xs), result.cov).mean(0)
    low, high = np.array(stats.chi2.interval(0.99, 4 * runs)) / runs
    print(nees, low, high)
    assert not result.status.any() and (low < nees).all() and (nees < high).all()


def decay(rate, start):
    return jf.Model(jf.Gaussian(start, 1e-6), jf.SDE(lambda x: -rate * x**3, 0), jf.Sensor(1, 1))


@pytest.mark.parametrize(
    "method",
    [pytest.param(jf.EKF(), marks=slow), pytest.param(jf.GaussianSum(1), marks=scheduled)],
    ids=lambda method: type(method).__name__,
)
def test_a_batch_of_gradients_passes_steps_that_overflowed(method):
    """The first step that is tried is the whole gap, which is far too long from 3."""

    def end(rate, start):
        return jf.filter(decay(rate, start), [np.nan], [20.0], t0=0.0, method=method).mean[0, 0]

    starts = np.array([0.01, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end), (None, 0)))(1.0, starts)
    exact = starts / np.sqrt(1 + 40 * starts**2)
    np.testing.assert_allclose(values, exact, rtol=1e-4)
    np.testing.assert_allclose(slopes, -20 * exact**3, rtol=0.05)


def test_a_row_that_runs_out_of_steps_is_flagged():
    model = jf.Model(jf.Gaussian(1.0, 1.0), jf.SDE(lambda x: -x, 1.0), jf.Sensor(1.0, 1.0))
    with pytest.warns(jf.AccuracyWarning, match="LONG_STEP at step 1:"):
        result = jf.filter(model, [np.nan] * 2, [1e3, 1e6], t0=0.0, method=jf.EKF())
    assert result.cov[0, 0, 0] == pytest.approx(0.5, rel=1e-3)


def geometric(after, before):
    return stats.lognorm(0.6, scale=before * np.exp(-0.18)).pdf(after)


def square_root(after, before):
    scale = 1.69 * (1 - np.exp(-1)) / 4
    return stats.ncx2(4 / 1.69, before * np.exp(-1) / scale, scale=scale).pdf(after)


NOISES = {
    "GBM": (geometric, (0.0, 0.36, 0.0)),
    "CIR": (square_root, (1.0, 0.0, 1.69)),
}


@scheduled
@pytest.mark.optimised
@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize(("density", "coefficients"), NOISES.values(), ids=NOISES)
def test_strong_noise_that_depends_on_the_state(density, coefficients, n):
    """A second state is independent of the first, and takes no part in the exact answer."""
    (pull, square, linear), ys = coefficients, np.array([0.9, 0.3, 1.1, 3.0, 0.8, 0.1, -0.1, 0.5])
    x = np.linspace(0.002, 3.5, 700) ** 2
    widths = np.gradient(x)
    kernel, p = density(x[:, None], x[None]) * widths[:, None], stats.norm.pdf(x, 2, 0.2) * widths
    means, deviations, total = [], [], 0.0
    for y in ys:
        p = kernel @ p * stats.norm.pdf(y, x, 0.2)
        total, p = total + np.log(p.sum()), p / p.sum()
        means.append(p @ x)
        deviations.append((p @ (x - p @ x) ** 2) ** 0.5)

    dynamics = jf.SDE(
        lambda s: jnp.stack([pull * (1 - s[0]), -0.5 * s[-1]][:n]),
        lambda s: jnp.stack([square * s[0] ** 2 + linear * jnp.maximum(s[0], 0), 1.0][:n]),
    )
    prior = jf.Gaussian([2.0, 0.0][:n], [0.04, 1.0][:n])
    model = jf.Model(prior, dynamics, jf.Sensor(np.eye(n)[:1], 0.04))
    result = jf.filter(model, ys, 1.0 + np.arange(len(ys)), t0=0.0)
    errors = (result.mean[:, 0] - np.array(means)) / np.array(deviations)
    print(errors, result.log_likelihood - total)
    assert result.ok and np.abs(errors).max() < 0.06
    assert result.log_likelihood == pytest.approx(total, abs=0.1)
