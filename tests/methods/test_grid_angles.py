"""`Grid` over a whole turn, against dense sums in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import jaxfilter as jf

slow = pytest.mark.slow
KEY = jax.random.key(0)
TURN = jf.Grid(-np.pi, np.pi, 96)
X = np.linspace(-np.pi, np.pi, 720, endpoint=False)
YS = np.array([-3.1, 2.9, -2.6, np.nan, -1.9])
COMPASS = jf.Sensor(1.0, 0.25, angles=0)


def turned(angle):
    return np.angle(np.exp(1j * np.asarray(angle, float)))


def normal(offset, variance):
    """The wrapped normal's mass in a cell of X."""
    nearest = (offset + np.pi) % (2 * np.pi) - np.pi
    images = (nearest + 2 * np.pi * k for k in range(-2, 3))
    density = sum(np.exp(np.maximum(-0.5 * image**2 / variance, -200)) for image in images)
    return density * (X[1] - X[0]) / np.sqrt(2 * np.pi * variance)


def forward(prior, kernel, likelihoods):
    """Filtered masses and the log-likelihood."""
    masses, value = [], 0.0
    for likelihood in likelihoods:
        joint = (masses[-1] @ kernel if masses else prior) * likelihood
        masses.append(joint / joint.sum())
        value += np.log(joint.sum())
    return np.array(masses), value


def smoothed(prior, kernel, likelihoods):
    masses, later = forward(prior, kernel, likelihoods)[0], np.ones(len(prior))
    for k in range(len(masses) - 2, -1, -1):
        later = kernel @ (likelihoods[k + 1] * later)
        masses[k] *= later / (masses[k] @ later)
    return masses


def compass(ys, x=X):
    return np.nan_to_num(stats.norm.pdf(turned(ys[:, None] - x), 0, 0.5), nan=1)


def moments(masses, x=X):
    mean = np.angle(masses @ np.exp(1j * x))
    return mean, np.sqrt((masses * turned(x - mean[:, None]) ** 2).sum(1))


def assert_close(result, masses, tolerance=0.003, x=X, axis=0):
    mean, deviation = moments(masses, x)
    assert np.abs(result.mean[:, axis]).max() < np.pi + 1e-6
    assert np.abs(turned(result.mean[:, axis] - mean) / deviation).max() < tolerance
    assert np.abs(np.sqrt(result.cov[:, axis, axis]) / deviation - 1).max() < tolerance


@pytest.mark.parametrize(
    "ends", [(-np.pi, np.pi), (0, 2 * np.pi), (0, 2 * np.pi * 95 / 96), (-3.14, 3.14), (-8, 8)]
)
@pytest.mark.parametrize("noise", [0.2, 1e-3, 6.0])
@pytest.mark.slow
def test_any_whole_turn_is_periodic(ends, noise):
    model = jf.Model(jf.Gaussian(3.0, 0.3), jf.Discrete(1.0, noise, 12.8), COMPASS, angles=0)
    ys = np.nan_to_num(YS, nan=-2.2)
    result = jf.filter(model, ys, method=jf.Grid(*ends, 96))
    masses, value = forward(normal(X - 3, 0.3), normal(X - X[:, None] - 12.8, noise), compass(ys))
    assert_close(result, masses)
    assert result.log_likelihood == pytest.approx(value, abs=1e-3)


@slow
@pytest.mark.parametrize("noise", [0.01, 1e-4])
def test_a_phase_that_turns_a_thousand_times_from_a_uniform_prior(noise):
    rng = np.random.default_rng(0)
    phase = np.cumsum(1.3 + noise**0.5 * rng.normal(size=5000))
    ys = np.c_[np.cos(phase), np.sin(phase)] + rng.normal(size=(5000, 2))
    sensor = jf.Sensor(lambda x: jnp.concatenate([jnp.cos(x), jnp.sin(x)]), 1.0)
    model = jf.Model(jf.Gaussian(0.0, 1e6), jf.Affine(0.0, noise, 1.3), sensor, angles=0)
    result = jf.filter(model, ys, method=jf.Grid(-np.pi, np.pi, 128))
    likelihoods = stats.norm.pdf(ys[:, :1], np.cos(X)) * stats.norm.pdf(ys[:, 1:], np.sin(X))
    masses, value = forward(np.full(720, 1 / 720), normal(X - X[:, None] - 1.3, noise), likelihoods)
    assert_close(result, masses, 0.005)
    assert result.log_likelihood == pytest.approx(value, abs=0.02)


def diffusion_kernel(drift, rate, gap):
    """By the spectral derivative on X."""
    k = np.fft.fftfreq(len(X), 1 / len(X)) * (np.abs(np.fft.fftfreq(len(X))) < 0.1)
    D = np.fft.ifft(1j * k[:, None] * np.fft.fft(np.eye(len(X)), axis=0), axis=0).real
    return linalg.expm(gap * (drift[:, None] * D + 0.5 * rate[:, None] * (D @ D)))


CASES = {
    "SDE, from a Density": lambda: (
        jf.Density(lambda x: 2 * jnp.cos(x[0] - 3), 0, 2 * np.pi),
        special.softmax(2 * np.cos(X - 3)),
        jf.SDE(lambda x: 6.5 + 0.5 * jnp.sin(x), lambda x: 0.3 + 0.1 * jnp.cos(x)),
        diffusion_kernel(6.5 + 0.5 * np.sin(X), 0.3 + 0.1 * np.cos(X), 1),
    ),
    "Yau, from a Gaussian": lambda: (
        jf.Gaussian(3.0, 0.3),
        normal(X - 3, 0.3),
        jf.Yau(lambda x: jnp.cos(x[0]), 0.3, offset=0.5, substeps=4),
        diffusion_kernel(0.5 - 0.3 * np.sin(X), np.full(720, 0.3), 1),
    ),
    "Discrete, from points": lambda: (
        jf.Mixture([0.5, 0.5], [X[700] + 4 * np.pi, X[5]], 0.0),
        0.5 * np.isin(np.arange(720), [5, 700]),
        jf.Discrete(lambda x: x + 0.3 + 0.2 * jnp.sin(x), 0.2),
        normal(X - (X + 0.3 + 0.2 * np.sin(X))[:, None], 0.2),
    ),
    "Markov, from a narrow Gaussian": lambda: (
        jf.Gaussian(3.13, 1e-3),
        normal(X - 3.13, 1e-3),
        jf.Markov(lambda z, x: 4 * jnp.cos(z[0] - x[0]) - np.log(2 * np.pi * special.i0(4))),
        special.softmax(4 * np.cos(X - X[:, None]), axis=1),
    ),
}


@slow
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_prior_and_dynamics_is_smoothed(case):
    prior, masses, dynamics, kernel = CASES[case]()
    result = jf.smooth(jf.Model(prior, dynamics, COMPASS, angles=0), YS, method=TURN)
    assert_close(result, smoothed(masses, kernel, compass(YS)), 0.01)
    assert result.log_likelihood == pytest.approx(forward(masses, kernel, compass(YS))[1], abs=0.01)


def drifting(offset):
    return jf.Model(jf.Gaussian(3.0, 0.3), jf.Discrete(1.0, 0.2, offset), COMPASS, angles=0)


def drifting_oracle(offset):
    return normal(X - 3, 0.3), normal(X - X[:, None] - offset, 0.2), compass(YS)


@slow
def test_paths_and_the_gradient():
    paths = jf.sample_paths(KEY, drifting(0.2), YS, count=8000, method=TURN)[..., 0]
    mean, deviation = moments(smoothed(*drifting_oracle(0.2)))
    errors = turned(paths - mean[None]) / deviation
    assert np.abs(paths).max() < np.pi + 1e-6
    np.testing.assert_allclose([errors.mean(0), errors.std(0) - 1], 0, atol=0.04)
    slope = jax.grad(lambda b: jf.log_likelihood(drifting(b), YS, method=TURN))(0.2)
    above, below = (forward(*drifting_oracle(b))[1] for b in (0.201, 0.199))
    assert slope == pytest.approx((above - below) / 0.002, rel=1e-3)


@slow
def test_the_posterior_across_the_jump_in_a_stream():
    model = jf.Model(jf.Gaussian(np.radians(179), 0.25), jf.Affine(0.0, 0.0), COMPASS, angles=0)
    state = jax.jit(jf.step)(model, jf.init(model, method=TURN), np.radians(-179), 0.0)
    assert abs(turned(state.mean[0] - np.pi)) < 1e-5
    one = jf.forecast(model, state, [1.0], keep_posteriors=True).posteriors[0]
    exact, x, q = stats.norm(np.pi, 0.125**0.5), np.array([2.5, 3.13, 3.15, 4]), [0.05, 0.5, 0.9]
    np.testing.assert_allclose(one.log_prob(turned(x)), exact.logpdf(x), atol=1e-3)
    np.testing.assert_allclose(turned(one.quantile(q)[:, 0] - exact.ppf(q)), 0, atol=1e-3)
    assert abs(turned(one.mode()[0] - np.pi)) < 1e-3
    assert turned(one.sample(KEY, 8000) - np.pi).std() == pytest.approx(exact.std(), rel=0.03)


@slow
@pytest.mark.parametrize("coupling", [0.0, 1.0])
def test_a_phase_beside_its_rate_is_the_kalman_filter_while_it_is_narrow(coupling):
    A, Q = np.array([[0.9, 0], [coupling, 1]]), np.diag([0.02, 0.0 if coupling else 0.03])
    b, ys = np.array([0.0, 2.0]), 3 + 2 * np.arange(8) + np.random.default_rng(0).normal(size=8) / 4
    sensor = jf.Sensor([[0.0, 1.0]], 0.1, angles=0)
    model = jf.Model(jf.Gaussian([0.0, 3.0], 0.1), jf.Discrete(A, Q, b), sensor, angles=1)
    result = jf.filter(model, turned(ys), method=jf.Grid([-1.8, 0], [1.8, 2 * np.pi], (36, 56)))
    mean, cov = np.array([0.0, 3.0]), 0.1 * np.eye(2)
    for k, y in enumerate(ys):
        mean, cov = (A @ mean + b, A @ cov @ A.T + Q) if k else (mean, cov)
        gain = cov[1] / (cov[1, 1] + 0.1)
        mean, cov = mean + gain * (y - mean[1]), cov - np.outer(gain, cov[1])
        np.testing.assert_allclose(turned(result.mean[k] - mean), 0, atol=2e-3)
        np.testing.assert_allclose(result.cov[k], cov, atol=5e-4)


def test_a_peak_between_the_last_node_and_the_first_is_flagged_if_it_is_too_fine():
    sharp = jf.Sensor(1.0, 1e-4, angles=0)
    model = jf.Model(jf.Gaussian(3.0, 0.3), jf.Discrete(1.0, 0.2, 0.0), sharp, angles=0)
    with pytest.warns(jf.AccuracyWarning, match="UNRESOLVED at step 0"):
        jf.filter(model, np.full(5, 3.11), method=TURN)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (jf.Grid(-1, 1, 32), "span 2 on axis 0.*whole turn"),
        (jf.Grid(-np.pi, np.pi, 32, "fourier"), "cannot wrap.*operator='auto'"),
        (jf.Grid(-np.pi, np.pi, 10**5), "GiB.*GaussianSum"),
    ],
)
def test_what_cannot_be_done_says_why(grid, message):
    with pytest.raises(ValueError, match=message):
        jf.filter(drifting(0.0), YS, method=grid)


@slow
def test_two_angles_under_jaxs_own_checks():
    """The first angle and the difference of the two are independent, each a filter of its own."""
    mix = np.array([[1.0, 0.0], [1.0, 1.0]])
    prior, sensor = jf.Gaussian([3.0, 6.0], 0.3 * mix @ mix.T), np.linalg.inv(mix)
    dynamics = jf.Discrete(1.0, 0.2 * mix @ mix.T, [0.2, 0.4])
    model = jf.Model(prior, dynamics, jf.Sensor(sensor, 0.25, (0, 1)), angles=(0, 1))
    ys, grid = np.c_[YS, YS], jf.Grid(0, 2 * np.pi, 24)
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.checking_leaks():
        result = jf.filter(model, ys, method=grid)
        paths = jf.sample_paths(KEY, model, ys, count=4000, method=grid)
    masses, value = forward(*drifting_oracle(0.2))
    assert_close(result, masses)
    assert result.log_likelihood == pytest.approx(2 * value, abs=2e-3)
    mean, deviation = moments(smoothed(*drifting_oracle(0.2)))
    errors = turned(np.diff(paths)[..., 0] - mean[None]) / deviation
    np.testing.assert_allclose([errors.mean(0), errors.std(0) - 1], 0, atol=0.06)
