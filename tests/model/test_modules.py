import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxfilter as jf


@pytest.mark.slow
def test_a_module_that_is_updated_in_place_is_seen_by_every_call():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind JAX
    layer = nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0))
    model = jf.Model(jf.Gaussian(1.0, 0.0), jf.Discrete(1.0, 0.0), jf.Sensor(layer, 1.0))
    value = lambda model: jf.log_likelihood(model, [0.5], method=jf.EKF())  # noqa: E731
    compiled, state = jax.jit(value), jf.init(model, method=jf.EKF())
    for gain in (2.0, -1.0):
        layer.kernel[...] = jnp.full((1, 1), gain)
        found = value(model), compiled(model), jf.step(model, state, 0.5, 0.0).log_likelihood
        assert [float(a) for a in found] == pytest.approx(3 * [stats.norm.logpdf(0.5, gain)])
        assert jax.grad(value)(model).observation.h.weights[0] == pytest.approx(0.5 - gain)
    # A model that JAX has rebuilt holds the weights that it was given.
    copy = jax.tree.map(lambda a: a, model)
    layer.kernel[...] = jnp.zeros((1, 1))
    assert value(copy) == pytest.approx(stats.norm.logpdf(0.5, -1.0))
