"""Parts from outside the package give what the package's own do, and `check_method` can fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxfilter as jf
from jaxfilter import extend

YS = [1.1, np.nan, 0.7, 1.6]
PRIOR, SENSOR = jf.Gaussian(1.0, 0.01), jf.Sensor(1.0, 0.05)


class Geometric(extend.Continuous):
    def drift_at(self, x, t, u):
        return 0.1 * x

    def diffusion_at(self, x, t, u):
        return jnp.diag(0.04 * x**2)


class Growth(extend.GaussianStep):
    def mean_at(self, x, t, u):
        return x + 0.1 * jnp.sin(x)

    def cov_at(self, x, t, u):
        return jnp.diag(0.04 * x**2)


class Walk(extend.DiscreteTime):
    def draw(self, key, x, t, u):
        return x + 0.2 * jax.random.normal(key)


class Reading(extend.Observation):
    def log_prob_at(self, y, x, t, u):
        return norm.logpdf(y, x[0], 0.05**0.5)


GROWS = jf.StateDependent(lambda x: 0.04 * x**2)
PAIRS = {
    "Continuous": (Geometric(), jf.SDE(lambda x: 0.1 * x, GROWS), jf.UKF()),
    "GaussianStep": (
        Growth(),
        jf.Discrete(lambda x: x + 0.1 * jnp.sin(x), GROWS),
        jf.GaussianSum(8),
    ),
    "DiscreteTime": (Walk(), jf.Markov(sample=lambda k, x: x + 0.2 * jax.random.normal(k)), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PAIRS)
def test_dynamics_from_outside(kind):
    *both, method = PAIRS[kind]
    own, known = (jf.smooth(jf.Model(PRIOR, part, SENSOR), YS, method=method) for part in both)
    np.testing.assert_allclose(own.mean, known.mean, atol=1e-3)
    np.testing.assert_allclose(own.cov, known.cov, rtol=1e-2)


def test_an_observation_from_outside():
    walk = jf.Discrete(1.0, 0.04)
    own = jf.filter(jf.Model(PRIOR, walk, Reading()), YS, method=jf.Grid(-1, 3, 200))
    np.testing.assert_allclose(own.mean, jf.filter(jf.Model(PRIOR, walk, SENSOR), YS).mean, 1e-4)
    with pytest.raises(ValueError, match="`Reading` has no"):
        jf.simulate(jax.random.key(0), jf.Model(PRIOR, walk, Reading()), [0.0])


class Deaf(extend.Method):
    def bind(self, model, schedule):
        return DeafEngine(model)


class DeafEngine(extend.Engine):
    def __init__(self, model):
        self.model = model

    def init(self):
        return self.model.prior_moments()

    def predict(self, shared, row, belief, interval):
        return belief

    def update(self, shared, row, prediction, measurement):
        return prediction, extend.Estimate(*prediction, jnp.zeros(()), jnp.int32(0))

    def posterior(self, belief, interval):
        return extend.gaussian_posterior(*belief)


def test_a_wrong_method_fails_the_check_and_a_filter_alone_refuses_to_smooth():
    with pytest.raises(AssertionError, match=r"The filter is off by .* in a mean"):
        extend.check_method(Deaf())
    with pytest.raises(TypeError, match="`method` Deaf cannot look back"):
        jf.smooth(jf.Model(PRIOR, jf.Discrete(1.0, 1.0), SENSOR), YS, method=Deaf())
