"""A state with no prior variance and no noise stays known, although the dynamics move it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

KEY, TIMES = jax.random.key(0), np.arange(6.0)
METHODS = {
    "default": None,
    "EKF": jf.EKF(),
    "UKF": jf.UKF(),
    "EnKF": jf.EnKF(300, KEY),
    "Particles": jf.Particles(3000, KEY),
}
DYNAMICS = {
    "Discrete": (
        jf.Discrete(lambda x: jnp.stack([jnp.sin(x[0]) + x[1], 0.9 * x[1]]), [0.1, 0]),
        0.9**TIMES,
    ),
    "SDE": (jf.SDE(lambda x: jnp.stack([x[1] - jnp.sin(x[0]), -x[1]]), [0.1, 0]), np.exp(-TIMES)),
}
# Each draw from an SDE takes its own substeps, so its members differ by their integration errors.
CASES = [("Discrete", method) for method in METHODS] + [("SDE", "default"), ("SDE", "UKF")]


@pytest.mark.scheduled
@pytest.mark.parametrize(("kind", "method"), CASES)
def test_it_has_no_variance_and_raises_no_flag(kind, method):
    dynamics, decay = DYNAMICS[kind]
    sensor = jf.Sensor(lambda x: x[0] + 0.1 * x[0] ** 2, 1.0)
    model = jf.Model(jf.Gaussian([0.3, 2.1], [1.0, 0]), dynamics, sensor)
    ys = jf.simulate(KEY, model, TIMES)[1]
    for verb in (jf.filter, jf.smooth):
        result = verb(model, ys, TIMES, method=METHODS[method])
        assert result.ok and not result.std[:, 1].any()
        np.testing.assert_allclose(result.mean[:, 1], 2.1 * decay, atol=0.01)
