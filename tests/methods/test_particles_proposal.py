"""`Particles(proposal=)`, against the Kalman filter and a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest

import jaxfilter as jf

KEY, Q, R, STEPS = jax.random.key(0), 1.0, 1e-3, 30
RNG = np.random.default_rng(0)
YS = np.zeros(STEPS)
for k in range(STEPS):
    YS[k] = 0.8 * YS[k - 1] * (k > 0) + RNG.normal()
YS += R**0.5 * RNG.normal(size=STEPS)
TIMES = np.arange(1.0, STEPS + 1)
SETTINGS = {"noise": R}
pytestmark = pytest.mark.filterwarnings("ignore::jaxfilter.AccuracyWarning")


def model(rate=0.8):
    return jf.Model(jf.Gaussian(0.0, 0.1), jf.Discrete(rate, Q), jf.Sensor(1.0, R))


def kalman(rate=0.8, ys=YS):
    return oracles.kalman(0, 0.1, [(rate * np.eye(1), 0, Q)] * STEPS, 1, R, ys)


def optimal(x, y):
    gain = Q / (Q + SETTINGS["noise"])
    return jf.Gaussian(0.8 * x + gain * (y - 0.8 * x), (1 - gain) * Q)


def estimates(proposal, runs=50):
    def one(key):
        method = jf.Particles(200, key, proposal=proposal)
        return jf.log_likelihood(model(), YS, TIMES, t0=0.0, method=method)

    return jax.jit(jax.vmap(one))(jax.random.split(KEY, runs))


@pytest.mark.slow
def test_the_optimal_proposal_gives_kalmans_answers_and_gradient():
    ys = np.where(TIMES == 7, np.nan, YS)

    def run(rate, key):
        method = jf.Particles(200, key, proposal=optimal)
        result = jf.filter(model(rate), ys, TIMES, t0=0.0, method=method)
        return result.log_likelihood, result

    each = jax.vmap(jax.grad(run, has_aux=True), (None, 0))
    slopes, results = jax.jit(each)(0.8, jax.random.split(KEY, 20))
    exact = kalman(ys=ys)
    assert results.ok.all()
    assert np.std(results.log_likelihood) < 0.1
    assert results.log_likelihood.mean() == pytest.approx(exact.log_likelihood, abs=0.05)
    errors = (results.mean[0] - exact.mean) / exact.cov[:, 0] ** 0.5
    assert np.abs(errors).max() < 0.2
    slope = (kalman(0.801, ys).log_likelihood - kalman(0.799, ys).log_likelihood) / 0.002
    assert abs(slopes.mean() - slope) < 4 * slopes.std() / 20**0.5 < 0.5


@pytest.mark.scheduled
@pytest.mark.optimised
def test_a_proposal_is_learned_from_a_random_start_with_the_model():
    def proposal(w):
        return lambda x, y: jf.Gaussian(w[0] * x + w[1] * y + w[2], jnp.exp(4 * w[3]))

    def build(p):
        return model(p["rate"]), jf.Particles(200, KEY, proposal=proposal(p["w"]))

    start = {"rate": 0.3, "w": 0.3 * jax.random.normal(KEY, (4,))}
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 600))
    fit = jf.fit(build, start, YS, TIMES, t0=0.0, optimizer=adam, steps=600, progress=False)
    learned, bootstrap = estimates(proposal(fit.params["w"])), estimates(None)
    assert learned.var() < bootstrap.var() / 100
    best = YS[1:] @ YS[:-1] / (YS[:-1] @ YS[:-1])
    assert fit.params["rate"] == pytest.approx(best, abs=0.03)


@pytest.mark.scheduled
def test_every_verb_takes_it_and_sees_a_changed_global(monkeypatch):
    built, method = model(), jf.Particles(200, KEY, proposal=optimal)
    options, exact = {"t0": 0.0, "method": method}, kalman()
    smoothed = jf.smooth(built, YS, TIMES, **options)
    np.testing.assert_allclose(smoothed.mean, exact.smoothed.mean, atol=0.3 * R**0.5)
    predicted = jf.predict(built, YS, TIMES, **options).mean
    np.testing.assert_allclose(predicted[1:], 0.8 * exact.mean[:-1], atol=0.05)
    state, found = jf.init(built, method=method), []
    for noise in (R, 1.0):
        monkeypatch.setitem(SETTINGS, "noise", noise)
        stepped = jf.step(built, state, YS[0], 1.0).log_likelihood
        found.append(jf.filter(built, YS, TIMES, **options).log_likelihoods[0])
        assert stepped == pytest.approx(found[-1], abs=1e-4)
    assert abs(found[0] - found[1]) > 1e-3
    assert jf.forecast(built, state, [1.0]).cov[0, 0, 0] == pytest.approx(1.064, rel=0.2)


def turning():
    prior = jf.Gaussian({"q": jf.Rotation.identity()}, 0.05)
    built = jf.Model(prior, jf.Discrete(1.0, 0.4), {"camera": jf.Sensor(lambda x: x["q"], 0.3)})
    ys = {"camera": jf.Rotation.from_rotvec(np.outer([1, 2, 3], [0.0, 0.5, 0.7]))}
    return built, ys, lambda x, y: jf.Gaussian({"q": y["camera"]}, 0.4)


def circling():
    dynamics, sensor = jf.Affine(0.0, 0.3, 1.0), jf.Sensor(1.0, 0.1, angles=0)
    built = jf.Model(jf.Gaussian(2.0, 0.1), dynamics, sensor, angles=0)
    return built, np.array([-3.1, -2.0, -1.2]), lambda x, y: jf.Gaussian(y, 0.2)


def switching():
    regimes = [
        jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(a, 0.5), jf.Sensor([[1], [2]], 0.3))
        for a in (0.9, -0.5)
    ]
    ys = np.array([[0.5, 1.0], [np.nan, 0.3], [-0.4, -1.0]])
    return jf.Switching(regimes, [[0.8, 0.2], [0.3, 0.7]]), ys, lambda x, y: jf.Gaussian(y[:1], 0.5)


@pytest.mark.scheduled
@pytest.mark.parametrize("case", [turning, circling, switching])
def test_the_likelihood_is_the_bootstraps(case):
    built, ys, proposal = case()
    found, wanted = (
        jf.log_likelihood(
            built, ys, TIMES[:3], t0=0.0, method=jf.Particles(50_000, KEY, proposal=q)
        )
        for q in (proposal, None)
    )
    assert found == pytest.approx(wanted, abs=0.05)
    state = jf.init(built, method=jf.Particles(500, KEY, proposal=proposal))
    state = jf.step(built, state, jax.tree.map(lambda a: a[0], ys), 1.0)
    assert jf.forecast(built, state, [2.0]).ok


@pytest.mark.parametrize(
    ("dynamics", "proposal", "message"),
    [
        (
            None,
            lambda x, y: jf.Gaussian(jnp.zeros(2), 1.0),
            r"`proposal` returns .* 2 state.*\(1,\)",
        ),
        (None, lambda x, y: (x, 1.0), "`proposal` must return a Gaussian"),
        (None, lambda x: x, "`proposal` must take"),
        (None, 1.0, "`proposal` must be a function"),
        (jf.SDE(jnp.sin, 1.0), optimal, "`proposal` needs a transition density"),
        (jf.Discrete(1.0, 0.0), optimal, "`proposal` needs a transition density"),
    ],
)
def test_misuse(dynamics, proposal, message):
    built = model()._replace(dynamics=dynamics or model().dynamics)
    with pytest.raises((TypeError, ValueError), match=message):
        jf.filter(built, YS, method=jf.Particles(10, KEY, proposal=proposal))


def test_a_method_that_holds_a_python_float_is_compared_with_a_states():
    proposal = jax.tree_util.Partial(lambda gain, x, y: jf.Gaussian(gain * y, R), 1.0)
    same = jf.Particles(10, KEY, proposal=proposal)
    state = jf.init(model(), method=jax.tree.map(jnp.asarray, same))
    assert jf.filter(model(), [], state=state, method=same).mean.shape == (0, 1)
    with pytest.raises(ValueError, match="Leave `method` out"):
        jf.filter(model(), [], state=state, method=jax.tree.map(lambda a: 2 * a, same))
