"""The moving grid on hard problems, against a fine fixed grid and a million particles in NumPy."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import ndimage

import jaxfilter as jf
from jaxfilter import demos

pytestmark = pytest.mark.filterwarnings("ignore::jaxfilter.AccuracyWarning")
START, VELOCITY, CELL = np.array([140.0, 140.0]), np.array([1.5, 1.0]), 0.25
TERRAIN = demos.terrain_model(START, VELOCITY)


def weighted_moments(points, weights):
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)


def terrain_flight(seed, steps=40):
    """Readings, and the filter on a grid of quarter pixels that travels with the known velocity."""
    rng, heights = np.random.default_rng(seed), demos.elevation()

    def height(x):
        return ndimage.map_coordinates(heights, [x[..., 1], x[..., 0]], order=1, mode="nearest")

    offsets = np.stack(np.meshgrid(*[np.arange(-90, 90, CELL)] * 2, indexing="ij"), -1)
    p, x, ys, posteriors = np.exp(-(offsets**2).sum(-1) / 450), rng.normal(START, 15), [], []
    for k in range(steps):
        if k:
            x, p = rng.normal(x + VELOCITY, 0.5), ndimage.gaussian_filter(p, 0.5 / CELL, truncate=6)
        ys.append(rng.normal(height(x[None])[0], 15))
        live = p > 1e-20 * p.max()
        points = offsets[live] + START + k * VELOCITY
        p[live] *= np.exp(-((ys[-1] - height(points)) ** 2) / 450)
        p /= p.sum()
        posteriors.append(weighted_moments(points, p[live]))
        rows, columns = (np.flatnonzero(live.any(a)) for a in (1, 0))
        keep = np.ix_(
            *(
                range(max(i[0] - 15, 0), min(i[-1] + 16, len(live.any(a))))
                for i, a in ((rows, 1), (columns, 0))
            )
        )
        p, offsets = np.where(live, p, 0)[keep], offsets[keep]
    return np.array(ys), oracles.moments(posteriors)


@pytest.mark.scheduled
@pytest.mark.optimised
def test_terrain(size):
    for seed in range(size(2, 20)):
        ys, reference = terrain_flight(seed)
        fine, coarse = (jf.filter(TERRAIN, ys, method=jf.MovingGrid(n)) for n in (256, 24))
        errors = [oracles.rms_error(result, reference) for result in (fine, coarse)]
        print(seed, np.round(errors, 4), fine.ok, coarse.ok)
        assert errors[0] < 0.05
        assert np.isfinite(coarse.mean).all() and (errors[1] < 0.1 or not coarse.ok)


F = np.kron(np.eye(2), [[0.0, 1.0], [0.0, 0.0]])


def wrap(angle, xp):
    return xp.arctan2(xp.sin(angle), xp.cos(angle))


def radar(y, x, u, xp):
    """Range with Student-t noise of 4 degrees of freedom and scale 5, and bearing."""
    residual = (y[0] - xp.hypot(x[0], x[2])) / 5
    return (
        -2.5 * xp.log1p(residual**2 / 4)
        - 0.5 * (wrap(y[1] - xp.arctan2(x[2], x[0]), xp) / 0.02) ** 2
    )


def radar_noise(rng, x, u):
    return np.hypot(x[0], x[2]) + 5 * rng.standard_t(4), rng.normal(np.arctan2(x[2], x[0]), 0.02)


def bearing(y, x, u, xp):
    return -0.5 * (wrap(y[0] - xp.arctan2(x[2] - u[1], x[0] - u[0]), xp) / 0.05) ** 2


def bearing_noise(rng, x, u):
    return (rng.normal(np.arctan2(x[2] - u[1], x[0] - u[0]), 0.05),)


TRACKS = {
    "radar": (radar, radar_noise, [300.0, 5.0, 200.0, -3.0], [100.0, 4.0, 100.0, 4.0], 0.5),
    "bearings": (bearing, bearing_noise, [40.0, -0.5, 60.0, 0.2], [64.0, 0.09, 64.0, 0.09], 0.002),
}


def particle_filter(rng, log_prob, mean, variances, A, Q, ys, inputs, count=10**6):
    x, posteriors = rng.normal(mean, np.sqrt(variances), (count, 4)), []
    for k, (y, u) in enumerate(zip(ys, inputs, strict=True)):
        if k:
            x = x @ A.T + rng.standard_normal((count, 4)) @ np.linalg.cholesky(Q).T
        weights = np.exp(log_prob(y, x.T, u, np))
        weights /= weights.sum()
        posteriors.append(weighted_moments(x, weights))
        x = x[np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)]
    return oracles.moments(posteriors)


@pytest.mark.scheduled
@pytest.mark.parametrize("track", TRACKS.values(), ids=TRACKS)
def test_four_dimensions_converge_to_a_million_particles(track, size):
    log_prob, noise, mean, variances, rate = track
    rng, k = np.random.default_rng(0), np.arange(size(12, 25))
    G, inputs = np.diag([0, rate, 0, rate]), np.stack([1.5 * k, 15 * np.sin(k / 4)], 1)
    A, _, Q = oracles.discretise(F, G, 1.0)
    x, ys = rng.normal(mean, np.sqrt(variances)), []
    for u in inputs:
        ys.append(noise(rng, x, u))
        x = rng.multivariate_normal(A @ x, Q)
    seen = jf.Likelihood(lambda y, x, t, u: log_prob(y, x, u, jnp))
    model = jf.Model(jf.Gaussian(mean, variances), jf.Affine(F, G), seen)
    sizes = size((10, 20, 28), (10, 14, 20, 32))
    *results, finest = (jf.filter(model, ys, inputs=inputs, method=jf.MovingGrid(n)) for n in sizes)
    errors = [oracles.rms_error(result, finest) for result in results]
    reference = particle_filter(rng, log_prob, mean, variances, A, Q, ys, inputs)
    print(errors, oracles.rms_error(results[-1], reference), [r.status for r in (*results, finest)])
    assert (np.diff(np.log(errors)) < -np.log(1.5) * size(2, 1)).all()
    assert results[-1].ok and oracles.rms_error(results[-1], reference) < 0.02
