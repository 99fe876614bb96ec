"""What `posteriors[k]` offers, for a posterior that is known to be Gaussian."""

import jax
import numpy as np
import pytest
from scipy import stats
from watching import compilations

import jaxfilter as jf

MEAN, COV = np.array([1.0, -2.0]), np.array([[1.0, 1.2], [1.2, 4.0]])
MODEL = jf.Model(jf.Gaussian(MEAN, COV), jf.Affine(0.0, 1.0), jf.Sensor(1.0, 1.0))
METHODS = {"Grid": jf.Grid([-8, -17], [10, 13], (50, 60)), "MovingGrid": jf.MovingGrid(48)}


@pytest.fixture(scope="module", params=METHODS.values(), ids=METHODS)
def posteriors(request):
    ys = np.full((2, 2), np.nan)
    return jf.filter(MODEL, ys, method=request.param, keep_posteriors=True).posteriors


@pytest.mark.slow
def test_points_weights_and_expectations(posteriors):
    first = posteriors[0]
    assert len(posteriors) == 2 and posteriors.weights.shape == (2, len(first.points))
    np.testing.assert_allclose(first.weights @ first.points, MEAN, atol=1e-5)
    assert abs(first.expect(lambda x: jax.numpy.cos(x[0])) - np.cos(1) * np.exp(-0.5)) < 1e-5


def test_density_mode_and_quantiles(posteriors):
    x = np.random.default_rng(0).multivariate_normal(MEAN, COV, 5)
    first, q = posteriors[0], np.array([0.05, 0.5, 0.9])
    np.testing.assert_allclose(
        first.log_prob(x), stats.multivariate_normal(MEAN, COV).logpdf(x), atol=1e-3
    )
    assert first.log_prob([1e3, 0.0]) == -np.inf
    np.testing.assert_allclose(first.mode(), MEAN, atol=1e-3)
    np.testing.assert_allclose(
        first.quantile(q), stats.norm.ppf(q[:, None], MEAN, [1, 2]), atol=3e-3
    )
    np.testing.assert_allclose(
        first.marginal(1).log_prob(x[:, 1]), stats.norm.logpdf(x[:, 1], -2, 2), atol=5e-3
    )


def test_states_broadcast_against_the_stack(posteriors):
    x = np.random.default_rng(0).multivariate_normal(MEAN, COV, (3, 2))
    steps = [stats.multivariate_normal(MEAN, COV + k * np.eye(2)) for k in range(2)]
    exact = np.stack([step.logpdf(x) for step in steps], -1)  # by draw, state and posterior
    for stack, at, expected in [
        (posteriors, x[0], exact[0].diagonal()),
        (posteriors, x, exact.diagonal(0, 1, 2)),
        (posteriors, x[:, :1], exact[:, 0]),
        (posteriors, x[0, 0], exact[0, 0]),
        (posteriors[:1], x[:, 0], exact[:, 0, 0]),
        (posteriors[:, None], x[:, 0], exact[:, 0].T),
    ]:
        assert stack.log_prob(at).shape == expected.shape
        np.testing.assert_allclose(stack.log_prob(at), expected, atol=2e-3)
    with pytest.raises(ValueError, match=r"`x` .* shape \(M, 1, 2\)"):
        posteriors.log_prob(x[:, 0])


def test_samples(posteriors):
    draws = np.asarray(posteriors[-1].sample(jax.random.key(0), 40_000))
    np.testing.assert_allclose(draws.mean(0), MEAN, atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), COV + np.eye(2), rtol=0.05)


@pytest.mark.slow
def test_a_query_is_one_program_for_any_step_and_any_numbers(posteriors):
    def ask(posterior, level):
        found = posterior.log_prob(jax.device_put(np.full(2, level, np.float32)))
        return found, posterior.quantile(jax.device_put(np.float32(level))), posterior.mode()

    first, last = posteriors
    with compilations() as seen:
        ask(first, 0.3), ask(posteriors, 0.3)
    assert len(seen) <= 6
    with compilations() as seen:
        answers = jax.device_get((ask(last, 0.6), ask(posteriors, 0.6)))
    assert not seen
    for alone, stacked in zip(*answers, strict=True):
        np.testing.assert_allclose(alone, stacked[-1], atol=1e-4)


def test_misuse(posteriors):
    with pytest.raises(IndexError, match="out of range"):
        posteriors[2]
    with pytest.raises(ValueError, match="`axis` must name distinct"):
        posteriors.marginal(2)
    with pytest.raises(ValueError, match="`q` must lie between"):
        posteriors.quantile(95)
