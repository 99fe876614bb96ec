"""The moving grid with the other priors, dynamics and observations, against Direct."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxfilter as jf
from jaxfilter import catalog

pytestmark = pytest.mark.slow
CV2, CV4 = catalog.constant_velocity(), catalog.constant_velocity(axes=2)
PLANE, SPACE = jf.Sensor([1.0, 0.0], 1.0), jf.Sensor(np.eye(4)[::2], 1.0)
SWAY = jf.Affine(
    lambda t: jnp.array([[-0.2, jnp.sin(t)], [-0.5, -0.1 * t]]), 0.5, lambda t: jnp.cos(t)
)
TANH = jf.Benes(lambda x: jnp.logaddexp(x, -x).sum(), 1.0)
SAMPLES = np.random.default_rng(0).normal(size=(200, 4))

MODELS = {
    "time-varying": (jf.Gaussian([0, 1], 1.0), SWAY, PLANE, 64),
    "mixture, 4-D": (jf.Mixture([1, 2], SAMPLES[:2] / 2, 1.0), CV4, SPACE, 16),
    "samples, 4-D": (jf.Mixture(1.0, SAMPLES / 3, 0.0), CV4, SPACE, 16),
    "samples, 2-D": (jf.Mixture(1.0, SAMPLES[:, :2], 0.0), CV2, PLANE, None),
    "box, 2-D": (jf.Density(lambda x: x[0], [-1, -2], [2, 1]), CV2, PLANE, None),
    "Beneš, 2-D": (jf.Gaussian([0, 1], 1.0), TANH, PLANE, None),
    "Beneš, 3-D": (jf.Gaussian([0, 1, 0], 0.0), TANH, jf.Sensor(1.0, 0.5), None),
    "wide Beneš": (jf.Mixture(*oracles.benes_prior(0.0, 150.0)), TANH, jf.Sensor(1.0, 400.0), None),
}


@pytest.mark.scheduled
@pytest.mark.parametrize("case", MODELS.values(), ids=MODELS)
def test_against_direct(case):
    model, times = jf.Model(*case[:3]), np.cumsum([0, 0, 1, 0.3, 0.7, 0, 1, 0.5])
    channels = model.observation.channels(model.dim, None)
    ys = times[:, None] + np.random.default_rng(1).normal(size=(len(times), channels))
    ys[4] = np.nan
    result = jf.filter(model, ys, times, method=jf.MovingGrid(case[3]), keep_posteriors=True)
    if case[0] is MODELS["wide Beneš"][0]:
        reference = oracles.benes(0.0, 150.0, times, 400.0, ys)
    else:
        reference = jf.filter(model, ys, times, method=jf.Direct())
    assert result.ok and oracles.standard_errors(result, reference).max() < 5e-3
    assert abs(result.log_likelihood - reference.log_likelihood) < 5e-3
    means = jax.jit(lambda posteriors: posteriors.expect(lambda x: x))(result.posteriors)
    np.testing.assert_allclose(means, result.mean, atol=1e-3)


@pytest.mark.scheduled
@pytest.mark.parametrize("scheme", ["split", "yau-yau"])
def test_increments_agree_with_the_fixed_grid(scheme):
    model, times = catalog.chen_luo_yau(scheme=scheme), 0.01 * np.arange(1, 101)
    ys = np.random.default_rng(0).normal(0.01, 0.1, (100, 2))
    fixed, moving = (
        jf.filter(model, ys, times, t0=0, method=m) for m in (jf.Grid(-8, 8, 400), None)
    )
    assert oracles.standard_errors(moving, fixed).max() < 1e-3
    assert abs(moving.log_likelihood - fixed.log_likelihood) < 1e-3


@pytest.mark.optimised
def test_a_constant_parameter_over_a_long_record_with_an_outage(size):
    F, G, H = np.diag([-1.0, 0.0]), np.diag([1.0, 0.0]), [1.0, 0.2]
    steps = [oracles.discretise(F, G, 1.0)] * size(2400, 6000)
    ys = oracles.simulate_linear(np.random.default_rng(0), [0, 0], np.eye(2), steps, H, 1.0)
    ys[500 : size(1800, 4000)] = np.nan
    model = jf.Model(jf.Gaussian([0, 0], 1.0), jf.Affine(F, G), jf.Sensor(H, 1.0))
    result = jf.filter(model, ys, t0=-1, method=jf.MovingGrid(48))
    assert oracles.rms_error(result, oracles.kalman([0, 0], np.eye(2), steps, H, 1.0, ys)) < 5e-3
