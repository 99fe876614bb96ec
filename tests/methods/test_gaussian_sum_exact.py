"""GaussianSum where the answer has a closed form."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import cov_error, standard_errors

import jaxfilter as jf

KEY = jax.random.key(0)


@pytest.mark.slow
def test_ten_linear_states_match_kalman_through_gaps_and_ties():
    rng, n = np.random.default_rng(0), 10
    F, H = rng.normal(size=(n, n)) / 4 - 0.5 * np.eye(n), rng.normal(size=(3, n))
    F[-1], G = 0, np.diag([*rng.uniform(0.1, 1, n - 2), 0, 0])  # the last state is a constant
    times = np.cumsum(rng.choice([0.0, 0.3, 1.1], 20))
    steps, R = oracles.affine_steps(F, G, times), np.diag([0.1, 0.5, 1.0])
    ys = oracles.simulate_linear(rng, np.ones(n), np.eye(n), steps, H, R)
    ys[3], ys[7, 1] = np.nan, np.nan
    model = jf.Model(jf.Gaussian(np.ones(n), 1.0), jf.Affine(F, G), jf.Sensor(H, R))
    exact = oracles.kalman(np.ones(n), np.eye(n), steps, H, R, ys)
    for verb, reference in ((jf.filter, exact), (jf.smooth, exact.smoothed)):
        result = verb(model, ys, times, method=jf.GaussianSum())
        assert standard_errors(result, reference).max() < 1e-3
        assert cov_error(result, reference) < 2e-3
        assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("variance", [1e2, 1e4])
def test_a_vague_prior_is_smoothed_though_its_prediction_is_nearly_singular(variance):
    F, G, H, times = np.eye(2, k=1), np.diag([0, 0.01]), np.eye(1, 2), np.arange(10.0)
    ys = (2 * times + np.random.default_rng(0).normal(size=10))[:, None]
    steps = oracles.affine_steps(F, G, times)
    exact = oracles.kalman(np.zeros(2), variance * np.eye(2), steps, H, np.eye(1), ys)
    model = jf.Model(jf.Gaussian(np.zeros(2), variance), jf.Affine(F, G), jf.Sensor(H, 1.0))
    result = jf.smooth(model, ys, times, method=jf.GaussianSum(16))
    assert standard_errors(result, exact.smoothed).max() < 0.01


@pytest.mark.scheduled
def test_six_benes_states_match_their_closed_form():
    times, rng = 0.3 * np.arange(1, 21), np.random.default_rng(1)
    ys = times[:, None] * rng.choice([-1, 1], 6)[None] + rng.normal(size=(20, 6))
    ys[4] = np.nan
    dynamics = jf.Benes(lambda x: jnp.logaddexp(x, -x).sum(), 1.0)
    model = jf.Model(jf.Gaussian(np.full(6, 0.2), 0.0), dynamics, jf.Sensor(1.0, 1.0))
    result = jf.filter(model, ys, times, t0=0.0, method=jf.GaussianSum())
    axes = [oracles.benes(0.2, 0.0, times, 1.0, y, t0=0.0) for y in ys.T]
    mean, sd = np.hstack([a.mean for a in axes]), np.hstack([a.cov[:, 0] ** 0.5 for a in axes])
    assert np.abs((result.mean - mean) / sd).max() < 0.02
    np.testing.assert_allclose(np.einsum("tii->ti", result.cov) ** 0.5, sd, rtol=0.02)
    total = sum(a.log_likelihood for a in axes)
    assert result.log_likelihood == pytest.approx(total, abs=0.02)


@pytest.mark.slow
def test_the_gradient_of_a_batch_matches_kalman():
    batch = np.random.default_rng(0).normal(size=(3, 3))  # square, to hide a transposition

    def ours(q):
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, q), jf.Sensor(1.0, 0.5))
        each = jax.vmap(lambda ys: jf.filter(model, ys, method=jf.GaussianSum(256)))(batch)
        return each.log_likelihoods[0].sum()

    def exact(q):
        steps = [(np.eye(1), 0, 0)] + [(0.9 * np.eye(1), 0, q)] * 2
        return oracles.kalman(0.0, 1.0, steps, 1.0, 0.5, batch[0]).log_likelihood

    expected = (exact(0.3 + 1e-5) - exact(0.3 - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(ours))(0.3) == pytest.approx(expected, rel=1e-3)


A = np.array([[[1.0, 1.0], [0.0, 1.0]], [[1.0, 0.5], [0.0, 0.4]]])
Q = np.array([np.diag([0.01, 0.02]), np.diag([0.3, 1.0])])
R, CHAIN = (0.3, 0.6), np.array([[0.9, 0.1], [0.25, 0.75]])


def two_regimes(chain):
    prior, H = jf.Gaussian([0.0, 1.0], 1.0), np.array([[1.0, 0.0]])
    models = [jf.Model(prior, jf.Discrete(A[k], Q[k]), jf.Sensor(H, R[k])) for k in range(2)]
    return jf.Switching(models, chain, probabilities=[0.5, 0.5])


def enumerated(ys, chain):
    """Kalman and Rauch–Tung–Striebel for every history of regimes at once."""
    paths = np.array(list(itertools.product(range(2), repeat=len(ys))))
    m, P = np.tile([0.0, 1.0], (len(paths), 1)), np.tile(np.eye(2), (len(paths), 1, 1))
    chances = np.c_[(0.5 * chain.sum(0))[paths[:, 0]], chain[paths[:, :-1], paths[:, 1:]]]
    weights, filtered, ahead, each = np.ones(len(paths)), [], [], []
    for k, y in enumerate(ys):
        F = A[paths[:, k]]
        m, P = np.einsum("pij,pj->pi", F, m), F @ P @ F.swapaxes(1, 2) + Q[paths[:, k]]
        ahead.append((F, m, P))
        S, e = P[:, 0, 0] + np.take(R, paths[:, k]), y - m[:, 0]
        weights = weights * chances[:, k] * np.exp(-0.5 * e**2 / S) / np.sqrt(2 * np.pi * S)
        gain = P[:, 0] / S[:, None]
        m, P = m + gain * e[:, None], P - gain[:, :, None] * P[:, None, 0]
        filtered.append((m, P))
        each.append(weights)
    smoothed = filtered[-1:]
    for (m, P), (F, m1, P1) in zip(filtered[-2::-1], ahead[:0:-1], strict=True):
        G, (ms, Ps) = P @ F.swapaxes(1, 2) @ np.linalg.inv(P1), smoothed[0]
        smoothed.insert(0, (m + np.einsum("pij,pj->pi", G, ms - m1), P + G @ (Ps - P1) @ G.mT))

    def summary(pairs, each):
        w = np.array([a / a.sum() for a in each])
        m, P = map(np.array, zip(*pairs, strict=True))
        mean = np.einsum("tp,tpi->ti", w, m)
        d = m - mean[:, None]
        cov = np.einsum("tp,tpij->tij", w, P + d[..., None] * d[..., None, :])
        return SimpleNamespace(mean=mean, cov=cov, second=(w * paths.T).sum(1))

    return summary(filtered, each), summary(smoothed, [weights] * len(ys)), np.log(weights.sum())


YS = np.array([1.2, 1.9, 3.3, 3.9, 3.4, 2.0, 2.2, 1.1, 0.2, -0.9, 1.5, 2.4])


@pytest.mark.slow
def test_two_linear_regimes_match_enumeration():
    times = np.arange(1.0, 13)
    for chain in (CHAIN, np.array([[0.8, 0.2], [0.0, 1.0]])):
        *references, total = enumerated(YS, chain)
        for verb, exact in zip((jf.filter, jf.smooth), references, strict=True):
            result = verb(two_regimes(chain), YS, times, t0=0.0, method=jf.GaussianSum())
            assert standard_errors(result, exact).max() < 0.01
            assert cov_error(result, exact) < 0.02
            np.testing.assert_allclose(result.regimes[:, 1], exact.second, atol=0.005)
            assert result.log_likelihood == pytest.approx(total, abs=0.005)


@pytest.mark.scheduled
def test_paths_and_gradients_of_two_regimes_match_enumeration():
    options = dict(times=np.arange(1.0, 13), t0=0.0, method=jf.GaussianSum())
    paths = np.asarray(jf.sample_paths(KEY, two_regimes(CHAIN), YS, count=4000, **options))
    drawn = SimpleNamespace(mean=paths.mean(0), cov=[np.cov(x.T) for x in paths.swapaxes(0, 1)])
    exact = enumerated(YS, CHAIN)[1]
    assert standard_errors(drawn, exact).max() < 0.07
    assert cov_error(drawn, exact) < 0.12

    leave = np.array([[-1.0, 1.0], [0.0, 0.0]])
    slope = jax.grad(lambda e: jf.log_likelihood(two_regimes(CHAIN + e * leave), YS, **options))(
        0.0
    )
    ends = [enumerated(YS, CHAIN + e * leave)[2] for e in (-1e-4, 1e-4)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=0.01)
