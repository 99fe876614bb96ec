import datasets
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from scipy import optimize

import jaxfilter as jf
from jaxfilter.fitting import search
from jaxfilter.fitting.curvature import Point
from jaxfilter.fitting.parameters import Parameters

KEY = jax.random.key(0)


def fit(*args, **options):
    return jf.fit(*args, progress=False, **options)


def level(p):
    return jf.Model(jf.Gaussian(0.0, 1e7), jf.Affine(0.0, p["level"]), jf.Sensor(1.0, p["noise"]))


def kalman_maximum(records, start):
    """The maximum of `level` over records of (times, ys), by SciPy."""

    def loss(logs):
        q, r = np.exp(logs)
        steps = lambda t: [(np.eye(1), 0.0, q * gap) for gap in np.diff(t, prepend=t[0])]  # noqa: E731
        return -sum(
            oracles.kalman(0.0, 1e7, steps(t), 1.0, r, y).log_likelihood for t, y in records
        )

    found = optimize.minimize(loss, np.log(start))
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize(
    "start",
    [(1, 1)]
    + [pytest.param(s, marks=pytest.mark.slow) for s in [(1e8, 1e8), (1e-3, 1e6), (1e6, 1e-3)]],
)
def test_nile_with_raw_variances(start):
    data = datasets.nile()
    result = fit(level, {"level": start[0], "noise": start[1]}, data.ys, data.times)
    assert result.converged and result.ok
    assert result.log_likelihood == pytest.approx(-641.585578, abs=1e-3)
    assert result.params["level"] == pytest.approx(1469.1, rel=0.02)
    assert result.history[0] > result.history[-1] == -result.log_likelihood

    def exact(d):
        steps = oracles.affine_steps(0.0, 1469.1 + d[0], data.times)
        return oracles.kalman(0.0, 1e7, steps, 1.0, 15099 + d[1], data.ys).log_likelihood

    axes = 10 * np.eye(2)
    hessian = [
        [exact(a + b) - exact(a - b) - exact(b - a) + exact(-a - b) for a in axes] for b in axes
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 400)))
    np.testing.assert_allclose([result.stderr["level"], result.stderr["noise"]], errors, rtol=0.03)


@pytest.mark.scheduled
@pytest.mark.optimised
def test_sdv_from_a_poor_start():
    ys = datasets.sdv().ys
    result = fit(lambda p: datasets.sdv(*p).model, jnp.array([0.5, 1.0, 2.0]), ys)
    assert result.converged and result.ok
    assert result.log_likelihood == pytest.approx(-918.650736, abs=0.01)
    np.testing.assert_allclose(np.abs(result.params), [0.97413, 0.17148, 0.63150], atol=3e-3)


@pytest.mark.scheduled
@pytest.mark.optimised
def test_polio(x64):
    data = datasets.polio()
    start = {"phi": 0.1, "sigma": 1.0, "b": np.zeros(6)}
    result = fit(lambda p: datasets.polio(**p).model, start, data.ys, **data.options)
    assert result.converged and result.ok
    assert -248.2551 <= result.log_likelihood < -248.2


@pytest.mark.slow
@pytest.mark.parametrize("padding", [np.nan, 0.0])
def test_padded_sequences_with_their_own_times(padding):
    rng = np.random.default_rng(0)
    times = 1.7e9 + np.cumsum(rng.exponential(size=(3, 20)), 1)
    ys = np.cumsum(rng.normal(size=(3, 20)), 1) + rng.normal(size=(3, 20))
    records = [(t[:k].copy(), y[:k].copy()) for t, y, k in zip(times, ys, [20, 9, 15], strict=True)]
    ys[1, 9:], ys[2, 15:], times[1, 9:], times[2, 15:] = np.nan, np.nan, padding, padding
    result = fit(level, {"level": 5.0, "noise": 5.0}, ys, times)
    params, best = kalman_maximum(records, [1.0, 1.0])
    assert result.converged and result.status.shape == (3, 20)
    assert result.log_likelihood == pytest.approx(best, abs=2e-3)
    assert result.params["noise"] == pytest.approx(params[1], rel=0.02)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_inputs_of_a_batch(shared):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(12,) if shared else (3, 12))
    ys = 2 * u + rng.normal(size=(3, 12))
    ys[0, 8:] = np.nan
    slope = np.nansum(u * ys) / (u**2 * ~np.isnan(ys)).sum()

    def build(gain):
        sensor = jf.Sensor(lambda x, t, u: gain * u + x[0], 1.0)
        return jf.Model(jf.Gaussian(0.0, 0.0), jf.Discrete(1.0, 0.0), sensor)

    inputs = u if shared else np.where(np.isnan(ys), np.nan, u)
    result = fit(build, 0.0, ys, inputs=inputs, method=jf.EKF(), batched=None if shared else True)
    assert result.params == pytest.approx(slope, abs=2e-3)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(1.0), optax.lbfgs()],
    ids=["adam", "lbfgs"],
)
@pytest.mark.slow
def test_any_optimiser_backs_out_of_invalid_steps(optimizer):
    ys = np.cumsum(np.random.default_rng(0).normal(size=40)) / 2
    ys += np.random.default_rng(1).normal(size=40) / 2
    result = fit(level, {"level": 0.9, "noise": 0.9}, ys, optimizer=optimizer)
    assert np.isfinite(result.history).all() and result.converged
    best = kalman_maximum([(np.arange(40), ys)], [0.3, 0.3])[1]
    assert result.log_likelihood == pytest.approx(best, abs=2e-3)


@pytest.mark.slow
def test_a_short_fit_on_a_flagged_filter_says_so():
    grid = jf.Grid(-2.0, 2.0, 64)
    build = lambda r: jf.Model(jf.Gaussian(0.0, 9.0), jf.Affine(0.0, 1.0), jf.Sensor(1.0, r))  # noqa: E731
    with pytest.warns(jf.AccuracyWarning, match="LEFT_GRID"):
        result = fit(build, 500.0, np.linspace(0, 3, 10), method=grid, steps=0)
    assert not result.ok and not result.converged
    assert "converged=False, ok=False" in repr(result)


@pytest.mark.slow
def test_sizes_and_names_are_left_alone():
    def build(p):
        prior = jf.Gaussian(jnp.zeros(p["n"]), 0.0)
        return jf.Model(prior, jf.Discrete(1.0, 0.0), jf.Sensor(1.0, p["noise"]))

    result = fit(build, {"n": 1, "name": "a", "noise": 1.0}, [1.0, -3.0, 2.0, 2.0])
    assert result.params == {"n": 1, "name": "a", "noise": pytest.approx(4.5, rel=0.01)}
    assert result.stderr == {"n": None, "name": None, "noise": pytest.approx(3.18, rel=0.05)}


def minimise(function, start):
    """The search alone, on a function that is NaN where it is invalid."""
    compiled = jax.jit(jax.value_and_grad(function))

    def loss(x):
        x = np.clip(x, -1e38, 1e38).astype(np.float32)
        value, gradient = (np.asarray(a, float) for a in compiled(x))
        if not np.isfinite([value, *gradient]).all():
            return Point(x.astype(float), np.inf, 0 * x, 0.0, None)
        return Point(x.astype(float), float(value), gradient, 2e-7 * abs(value), None)

    layout = Parameters(np.array(start, float))
    return search.minimise(loss, loss(layout.start), layout, 500, 1e-3, lambda point: None)


@pytest.mark.parametrize(
    ("function", "start", "lowest", "stderr"),
    [
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], 0, [0.707, 1.416]),
        (lambda x: x[0] + 0 * jnp.log(x[0]) + (x[1] - 9) ** 2, [1, 0], 0, [np.nan, 0.707]),
        (lambda x: jnp.exp(x[0]) + (x[1] - 9) ** 2, [1, 0], 0, [np.inf, 0.707]),
        (lambda x: (jnp.exp(x[0]) - 3) ** 2 + x[1] ** 2, [-20, 1], 0, [0.236, 0.707]),
        (lambda x: (x[0] + x[1] - 1) ** 2, [3, 4], 0, [np.inf, np.inf]),
        (lambda x: (x[0] - 1) ** 2, [3, 4], 0, [0.707, np.inf]),
        (lambda x: (x[0] ** 2 - 4) ** 2 + x[1] ** 2, [0, 0], 0, [0.177, 0.707]),
        (lambda x: (x[0] * 1e15 - 3) ** 2 + (x[1] / 1e9 - 1) ** 2, [0, 1], 0, [7.07e-16, 7.07e8]),
    ],
    ids=["valley", "edge", "asymptote", "plateau", "ridge", "unused", "saddle", "scales"],
)
def test_the_search_on_awkward_losses(function, start, lowest, stderr):
    outcome = minimise(function, start)
    assert outcome.gain < 1e-3 and outcome.point.loss < lowest + 1e-3
    np.testing.assert_allclose(outcome.curvature.stderr, stderr, rtol=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_ends_soon_on_a_loss_that_jumps(seed):
    rng, hessian, visited = np.random.default_rng(seed), np.array([[4.0, 5.0], [5.0, 25.0]]), []

    def loss(x):
        visited.append(x)
        value, gradient = 0.5 * (x - 3) @ hessian @ (x - 3), hessian @ (x - 3)
        gradient += 0.02 * np.sqrt(np.diag(hessian)) * rng.normal(size=2)
        return Point(x, value + 0.01 * rng.normal(), gradient, 0.02, None, jumps=0.02)

    layout = Parameters(np.array([1.0, 6.0]))
    outcome = search.minimise(loss, loss(layout.start), layout, 500, 1e-3, lambda point: None)
    wanted = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert outcome.gain < 0.02 and len(visited) < 30
    assert (np.abs(outcome.point.x - 3) < 0.2 * wanted).all()
    np.testing.assert_allclose(outcome.curvature.stderr, wanted, rtol=0.05)


def test_a_loss_with_no_minimum_has_not_converged():
    assert not minimise(lambda x: jnp.log(x[0]) + x[1] ** 2, [1, 1]).gain < 1e-3


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda x: jnp.floor(x[0] - 0.5) ** 2, [5.0]),
        (lambda x: (x[0] - 1) ** 2 + jnp.abs(jnp.round(x[1] * x[0])), [3.0, 4.0]),
        (lambda x: 0 * x[0], [1.0]),
        (lambda x: jnp.floor(x).sum(), np.ones(60)),
    ],
    ids=["steps", "steps along one axis", "constant", "many"],
)
def test_a_search_with_no_slope_to_follow_has_not_converged(function, start):
    assert not minimise(function, start).gain < 1e-3


@pytest.mark.slow
def test_an_optimiser_gets_the_loss_itself_or_is_refused_by_name():
    ys, start = np.random.default_rng(0).normal(size=12), {"level": 5.0, "noise": 5.0}
    result = fit(level, start, ys, optimizer=optax.contrib.sophia(0.1), steps=3)
    assert result.history[-1] < result.history[0]
    needy = optax.GradientTransformationExtraArgs(
        lambda p: (), lambda g, s, p, *, more, **_: (g, s)
    )
    with pytest.raises(TypeError, match=r"`optimizer`.*more"):
        fit(level, start, ys, optimizer=needy)


@pytest.mark.slow
def test_the_running_statistics_of_a_flax_module_are_not_trained():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind JAX
    norm = nnx.BatchNorm(1, use_running_average=True, rngs=nnx.Rngs(0))

    def build(h):
        return jf.Model(
            jf.Gaussian(1.0, 0.0), jf.Discrete(1.0, 0.0), jf.Sensor(lambda x: h(x), 1.0)
        )

    found = fit(build, norm, np.full(4, 3.0), method=jf.EKF()).params
    assert (found.mean[...], found.var[...]) == (0, 1)
    assert found(jnp.ones(1)) == pytest.approx(3, abs=0.02)
    linen = {"params": {"w": np.ones(2)}, "batch_stats": {"mean": np.zeros(3)}}
    assert len(Parameters(linen).start) == 2


def test_bad_arguments():
    with pytest.raises(TypeError, match="`build` must return"):
        fit(lambda p: p, 1.0, [1.0])
    with pytest.raises(ValueError, match="`params`"):
        fit(level, {"name": "a"}, [1.0])
    with pytest.raises(TypeError, match="`optimizer`"):
        fit(level, {"level": 1.0, "noise": 1.0}, [1.0], optimizer=optax.adam)
    with pytest.raises(ValueError, match="negative variance"):
        fit(level, {"level": -1.0, "noise": 1.0}, [1.0])


@pytest.mark.scheduled
@pytest.mark.optimised
def test_an_equinox_sensor_approaches_the_true_held_out_likelihood():
    eqx = pytest.importorskip("equinox")
    grid, times = jf.Grid(-6.0, 6.0, 96), np.arange(40)

    def build(h):
        return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.19), jf.Sensor(h, 0.25))

    def held_out(h):
        score = jax.vmap(lambda ys: jf.log_likelihood(build(h), ys, method=grid))
        return float(score(ys[32:]).sum()) / ys[32:].size

    truth = lambda x: jnp.tanh(2 * x) + 0.3 * x  # noqa: E731
    ys = jax.vmap(lambda key: jf.simulate(key, build(truth), times)[1])(jax.random.split(KEY, 64))
    start = eqx.nn.MLP(1, 1, 24, 1, jnp.tanh, key=KEY)
    result = fit(build, start, ys[:32], method=grid, optimizer=optax.adam(0.02), steps=300)
    assert isinstance(result.params, eqx.nn.MLP) and result.stderr is None
    assert held_out(start) < held_out(truth) - 0.2
    assert held_out(result.params) > held_out(truth) - 0.01


@pytest.mark.slow
@pytest.mark.optimised
def test_nuts_agrees_with_quadrature():
    blackjax = pytest.importorskip("blackjax")
    ys = np.cumsum(np.random.default_rng(0).normal(size=30))

    def log_density(log_q):
        model = jf.Model(
            jf.Gaussian(0.0, 1.0), jf.Discrete(1.0, jnp.exp(log_q)), jf.Sensor(1.0, 0.3)
        )
        return jf.log_likelihood(model, ys) - log_q**2 / 2

    nuts = blackjax.nuts(log_density, 0.3, jnp.ones(1))

    def step(state, key):
        state = nuts.step(key, state)[0]
        return state, state.position

    draws = jax.lax.scan(step, nuts.init(jnp.zeros(())), jax.random.split(KEY, 1500))[1]
    nodes = np.linspace(-4, 3, 71)
    steps = lambda q: oracles.affine_steps(0.0, q, np.arange(30))  # noqa: E731
    logs = [oracles.kalman(0, 1, steps(np.exp(a)), 1, 0.3, ys).log_likelihood for a in nodes]
    weights = np.exp(np.array(logs) - nodes**2 / 2)
    mean = np.average(nodes, weights=weights)
    assert draws.mean() == pytest.approx(mean, abs=0.06)
    assert draws.var() == pytest.approx(np.average((nodes - mean) ** 2, weights=weights), rel=0.2)
