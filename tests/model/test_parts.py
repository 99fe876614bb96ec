"""The priors' own densities and draws, how functions are called, and how things print."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.model.functions import Function

LINE = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.1), jf.Sensor(1.0, 0.5))
RAMP = jf.Density(lambda x: jnp.log(x[0]), 0.0, 2.0)


@pytest.mark.slow
def test_dynamics_that_are_infinite_far_from_the_prior_are_not_flagged():
    """A tram's speed, mass and drag in SI units. Force over mass is infinite at a mass of zero."""
    rng, speed, ys = np.random.default_rng(10), 0.0, []
    forces = 25e3 * np.tile(np.repeat([1.0, 0.0, -0.5], [15, 15, 10]), 3)
    for k, force in enumerate(forces):
        if k:
            speed += force / 41e3 - 0.013 * speed + 0.02 * rng.normal()
        ys.append(speed + 0.1 * rng.normal())
    move = jf.Discrete(lambda x, t, u: x.at[0].add(u / x[1] - x[2] * x[0]), [4e-4, 0.0, 0.0])
    prior = jf.Gaussian([0.0, 35e3, 0.01], [0.01, 5e3**2, 0.004**2])
    result = jf.filter(jf.Model(prior, move, jf.Sensor([[1.0, 0, 0]], 0.01)), ys, inputs=forces)
    deviations = np.sqrt(np.diag(result.cov[-1]))
    assert result.ok and deviations[1] < 500
    assert (np.abs(result.mean[-1] - np.array([speed, 41e3, 0.013])) < 3 * deviations).all()


@pytest.mark.parametrize("size", [3, 2100])
def test_the_density_of_a_mixture_of_any_size(size):
    means, x = np.linspace(-2, 2, size), np.linspace(-4, 4, 2100)
    found = jax.jit(lambda x: jf.Mixture(1.0, means, 0.25).log_density(x[None]))(x)
    exact = np.log(stats.norm.pdf(x[:, None], means[None], 0.5).mean(1))
    np.testing.assert_allclose(found, exact, atol=1e-3)


def test_a_density_is_normalised_on_its_box_and_drawn_from():
    found = jax.jit(RAMP.log_density)(np.array([[-1.0, 0.5, 1.5, 3.0]]))
    np.testing.assert_allclose(np.exp(found), [0, 0.25, 0.75, 0], atol=1e-4)
    drawn = jax.jit(jax.vmap(lambda key: RAMP.draw(key)))(jax.random.split(jax.random.key(0), 500))
    assert stats.kstest(drawn[:, 0], lambda x: x**2 / 4).pvalue > 0.01


@dataclasses.dataclass
class Gain:
    """It has no hash, as it compares by value."""

    factor: float

    def __call__(self, *args):
        return self.factor * args[0]


def test_a_callable_with_no_hash_and_no_named_arguments():
    gain = Gain(2.0)
    first, second = (jax.tree.structure(Function(gain, "h", ("x", "t", "u"))) for _ in range(2))
    assert first == second and hash(first) == hash(second)
    found = jf.filter(LINE._replace(observation=jf.Sensor(gain, 0.5)), [1.0])
    assert found.mean[0, 0] == pytest.approx(2 / 4.5)


def test_what_a_notebook_shows():
    assert "transition=sin" in repr(LINE._replace(dynamics=jf.Discrete(np.sin, 1.0)))
    result = jf.filter(LINE, np.zeros(6), keep_posteriors=True)
    assert repr(result.state).startswith("State(steps=6, mean=[0]")
    assert repr(result.posteriors) == "Posterior(dim=1, stack=(6,))"
    assert [repr(one) for one in result.posteriors if one] == ["Posterior(dim=1)"] * 6
    with pytest.raises(TypeError, match="one posterior, not a stack"):
        len(result.posteriors[0])
    batch = jax.tree.map(lambda a: np.stack([a] * 5), result.state)
    assert "mean=float32[5,1]" in repr(batch)
