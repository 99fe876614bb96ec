"""`simulate(start=)`, and a loop of world, filter and policy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import solve_discrete_are

import jaxfilter as jf

KEY, STEPS, EFFORT = jax.random.key(0), 12, 0.2
A, B, H = np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([0.125, 0.5]), np.array([[1.0, 0.0]])
MODEL = jf.Model(
    jf.Gaussian(np.zeros(2), 1.0),
    jf.Discrete(lambda x, t, u: A @ x + B * u, 0.05),
    jf.Sensor(H, 0.1),
)
# With this cost of the last state, the best gain is the same at every step.
FINAL = solve_discrete_are(A, B[:, None], np.eye(2), EFFORT)
BEST = B @ FINAL @ A / (EFFORT + B @ FINAL @ B)


def expected_cost(gain):
    """The estimate and its error are uncorrelated, so each has a recursion of its own."""
    error, estimate, total = np.eye(2), np.zeros((2, 2)), 0.0
    for _ in range(STEPS):
        total += np.trace(error + estimate) + EFFORT * gain @ estimate @ gain
        closed, predicted = A - np.outer(B, gain), A @ error @ A.T + 0.05 * np.eye(2)
        gained = np.outer(predicted[0], predicted[0]) / (predicted[0, 0] + 0.1)
        error, estimate = predicted - gained, closed @ estimate @ closed.T + gained
    return total + np.trace(FINAL @ (error + estimate))


def cost(gain, key, estimate=lambda state: state.mean):
    def step(carry, row):
        (x, state), (key, t) = carry, row
        u = -gain @ estimate(state)
        xs, ys = jf.simulate(key, MODEL, [t], inputs=[u], t0=t - 1, start=x)
        return (xs[0], jf.step(MODEL, state, ys[0], t, u)), x @ x + EFFORT * u**2

    keys, times = jax.random.split(key, STEPS + 1), jnp.arange(1.0, STEPS + 1)
    first = jf.simulate(keys[0], MODEL, [0.0], inputs=[0.0])[0][0], jf.init(MODEL, method=jf.EKF())
    (x, _), costs = jax.lax.scan(step, first, (keys[1:], times))
    return costs.sum() + x @ FINAL @ x


@pytest.mark.slow
@pytest.mark.optimised
def test_the_gradient_of_a_loop_is_right_and_leads_to_the_best_gain():
    each = jax.jit(jax.vmap(jax.grad(cost), (None, 0)))
    slopes = lambda gain, k: each(gain, jax.random.split(jax.random.fold_in(KEY, k), 1000))  # noqa: E731
    gain = np.array([0.5, 1.0], np.float32)
    drawn = np.concatenate([slopes(gain, k) for k in range(20)])
    exact = [(expected_cost(gain + h) - expected_cost(gain - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    stderr = drawn.std(0) / len(drawn) ** 0.5
    assert (np.abs(drawn.mean(0) - exact) < 3 * stderr).all()
    assert (stderr < 0.02 * np.abs(exact)).all()
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 120))
    memory = optimizer.init(gain)
    for k in range(120):
        change, memory = optimizer.update(slopes(gain, 20 + k).mean(0), memory)
        gain += np.asarray(change)
    np.testing.assert_allclose(gain, BEST, rtol=0.02)


@pytest.mark.scheduled
def test_a_policy_is_differentiated_through_the_posterior():
    def slope(*estimate):
        return jax.jit(jax.grad(lambda gain: cost(gain, KEY, *estimate)))(BEST)

    expected = lambda state: jf.posterior(MODEL, state).expect(lambda x: x)  # noqa: E731
    np.testing.assert_allclose(slope(expected), slope(), rtol=1e-3)


def test_a_path_begins_at_its_start():
    model = jf.Model(jf.Gaussian(9.0, 1.0), jf.Affine(-1.0, 0.0), jf.Sensor(1.0, 0.0))
    xs, ys = jf.simulate(KEY, model, [2.0, 3.0], start=2.0)
    np.testing.assert_allclose([xs[:, 0], ys], 2 * np.exp([[0, -1]] * 2), rtol=1e-6)
    with pytest.raises(ValueError, match=r"`start` has shape \(2,\)"):
        jf.simulate(KEY, model, [1.0], start=[1.0, 2.0])
    with pytest.raises(ValueError, match="`start_regime` must be"):
        jf.simulate(KEY, model, [1.0], start_regime=1)


def test_a_named_start():
    start = {"q": jf.Rotation.from_rotvec([0.0, 3.0, 0.0]), "p": np.ones(2)}
    prior = jf.Gaussian({"q": jf.Rotation.identity(), "p": np.zeros(2)}, 1.0)
    model = jf.Model(prior, jf.Discrete(1.0, 0.0), {"fix": jf.Sensor(lambda x: x["p"], 0.0)})
    xs, ys = jf.simulate(KEY, model, [1.0], t0=0.0, start=start)
    np.testing.assert_allclose(xs["q"].as_rotvec(), [[0, 3, 0]], atol=1e-5)
    np.testing.assert_array_equal(ys["fix"], [[1, 1]])
    with pytest.raises(ValueError, match="`start` lacks the part 'q'"):
        jf.simulate(KEY, model, [1.0], start={"p": np.ones(2)})


@pytest.mark.slow
def test_a_switching_goes_on_from_its_regime():
    regime = lambda a: jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(a, 0.0), jf.Sensor(1.0, 1.0))  # noqa: E731
    model = jf.Switching([regime(2.0), regime(-1.0)], [[0, 1], [1, 0]])

    def after(k):
        return jf.simulate(KEY, model, [1.0], t0=0.0, start=3.0, start_regime=k)[0][0, 0]

    np.testing.assert_array_equal(jax.vmap(after)(jnp.arange(2)), [-3, 6])
