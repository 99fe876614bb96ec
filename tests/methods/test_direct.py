"""Direct against the Kalman filter, for affine dynamics."""

import functools

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter.methods.direct import is_closed_form

F = np.array([[-0.3, 1.0], [-0.5, -0.1]])
G = np.array([[0.5, 0.1], [0.1, 0.3]])
H = np.array([[1.0, 0.5], [0.0, 1.0]])
R = np.array([[0.4, 0.1], [0.1, 0.2]])
TIMES = np.array([0.0, 0.4, 0.4, 1.4, 1.5, 3.0, 3.001, 4.0, 5.0, 9.0])
STEPS = oracles.affine_steps(F, G, TIMES, offset=0.2)
YS = np.random.default_rng(0).normal(size=(len(TIMES), 2))
YS[3], YS[5, 0] = np.nan, np.nan
slow = pytest.mark.slow


def linear(prior=None):
    return jf.Model(prior or jf.Gaussian([1.0, -1.0], 2.0), jf.Affine(F, G, 0.2), jf.Sensor(H, R))


def reference(ys=YS):
    return oracles.kalman([1.0, -1.0], 2 * np.eye(2), STEPS, H, R, ys)


def assert_close(result, expected, tolerance):
    assert oracles.standard_errors(result, expected).max() < tolerance
    assert oracles.cov_error(result, expected) < tolerance


def mix(weights, parts, smoothed=False):
    """The moments of a mixture of Kalman filters."""
    evidence = np.log(weights)[:, None] + np.cumsum([p.log_likelihoods for p in parts], 1)
    total = special.logsumexp(evidence[:, -1])
    if smoothed:
        evidence, parts = evidence[:, -1:] + 0 * evidence, [p.smoothed for p in parts]
    w = special.softmax(evidence, 0)
    means, covs = np.array([p.mean for p in parts]), np.array([p.cov for p in parts])
    mean = np.einsum("kt,kti->ti", w, means)
    covs = covs + np.einsum("kti,ktj->ktij", means - mean, means - mean)
    pairs = zip(mean, np.einsum("kt,ktij->tij", w, covs), strict=True)
    return oracles.moments(pairs, log_likelihood=total)


@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=slow)])
def test_equals_kalman(x64, parallel):
    result = jf.filter(linear(), YS, TIMES, method=jf.Direct(parallel))
    assert_close(result, reference(), 1e-9)
    np.testing.assert_allclose(result.log_likelihoods, reference().log_likelihoods, atol=1e-9)


@pytest.mark.parametrize("varying", [False, True])
@slow
def test_increments_are_exact_at_a_step_of_one(x64, varying):
    """The oracle keeps y in the state, and sees it without noise."""
    joint = np.block([[F, np.zeros((2, 2))], [H, np.zeros((2, 2))]])
    noise = np.block([[G, np.zeros((2, 2))], [np.zeros((2, 2)), R]])
    A, b, Q = oracles.discretise(joint, noise, 1.0, [0.2, 0.2, 0.7, 0.7])
    A[:, 2:] = 0
    start = np.diag([2.0, 2, 0, 0])
    full = oracles.kalman([1, -1, 0, 0], start, [(A, b, Q)] * 10, np.eye(4)[2:], 0 * R, YS)
    h = (lambda x, t: H @ x + 0.7) if varying else (lambda x: H @ x + 0.7)
    model = jf.Model(linear().prior, linear().dynamics, jf.Increments(h, R))
    for verb, expected in ((jf.filter, full), (jf.smooth, full.smoothed)):
        result = verb(model, YS, np.arange(1, 11), t0=0, method=jf.Direct())
        np.testing.assert_allclose(result.mean, expected.mean[:, :2], atol=1e-9, rtol=0)
        np.testing.assert_allclose(result.cov, expected.cov[:, :2, :2], atol=1e-9, rtol=0)
        assert abs(result.log_likelihood - full.log_likelihood) < 1e-9


@pytest.mark.parametrize(
    "load", [datasets.nile, *(pytest.param(d, marks=slow) for d in (datasets.ou2, datasets.agn))]
)
def test_real_records(load):
    data = load()
    assert is_closed_form(data.model)
    assert abs(datasets.run(data).log_likelihood - data.expected) < 0.005


@slow
def test_gradient_at_tiny_scale():
    data = datasets.agn()

    def value(scale):
        dynamics = jf.Affine(-0.01, scale * 1.8e-33, 3e-17)
        model = jf.Model(data.model.prior, dynamics, data.model.observation)
        return jf.log_likelihood(model, data.ys, data.times, **data.options)

    def oracle(scale):
        m, P, total, before = 3.0, 0.09, 0.0, data.times[0]
        for t, y, e in zip(data.times, data.ys * 1e15, data.options["inputs"] * 1e15, strict=True):
            a, before = np.exp(-0.01 * (t - before)), t
            m, P = 3 + a * (m - 3), a * a * P + 0.09 * scale * (1 - a * a)
            total += stats.norm.logpdf(y, m, np.sqrt(P + e * e))
            m, P = m + P / (P + e * e) * (y - m), P * e * e / (P + e * e)
        return total

    assert jax.grad(value)(1.0) == pytest.approx((oracle(1.001) - oracle(0.999)) / 0.002, rel=1e-3)


@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=slow)])
def test_diffuse_prior_in_float32(parallel):
    """No axis is seen alone, so the covariance is ill-conditioned in every basis of axes."""
    chain, noise, h = np.eye(3, k=1), np.diag([0, 0, 0.01]), np.array([[1.0, 1, 0], [1, 1, 0]])
    steps = oracles.affine_steps(chain, noise, np.arange(30))
    ys = oracles.simulate_linear(np.random.default_rng(1), [5, 1, 0], np.eye(3), steps, h, R / 20)
    model = jf.Model(jf.Gaussian(np.zeros(3), 1e7), jf.Affine(chain, noise), jf.Sensor(h, R / 20))
    expected = oracles.kalman(np.zeros(3), 1e7 * np.eye(3), steps, h, R / 20, ys)
    result = jf.filter(model, ys, method=jf.Direct(parallel))
    assert_close(result, expected, 2e-3)
    assert abs(result.log_likelihood - expected.log_likelihood) < 0.01


@slow
@pytest.mark.optimised
def test_long_record_stays_positive():
    model = jf.Model(
        jf.Gaussian([0.0, 0.0], 1e4), jf.catalog.constant_velocity(1e-6), jf.Sensor([1, 0], 1e-2)
    )
    cov = np.asarray(jf.filter(model, np.zeros(200_000)).cov, float)
    steps = oracles.affine_steps(np.eye(2, k=1), np.diag([0, 1e-6]), np.arange(500))
    steady = oracles.kalman([0, 0], 1e4 * np.eye(2), steps, [1, 0], 1e-2, np.zeros(500)).cov[-1]
    assert (cov == cov.swapaxes(1, 2)).all() and np.linalg.eigvalsh(cov).min() > 0
    np.testing.assert_allclose(cov[-1], steady, rtol=1e-4)


@slow
def test_fifty_dimensions_with_a_mixture():
    rng, n, times = np.random.default_rng(2), 50, np.arange(8) / 2
    matrix, h = rng.normal(size=(n, n)) / 8 - 0.5 * np.eye(n), rng.normal(size=(5, n)) / 7
    weights, means, scales = np.array([0.2, 0.3, 0.5]), rng.normal(size=(3, n)), [0.5, 1, 2]
    covs, ys = np.array([s * np.eye(n) for s in scales]), rng.normal(size=(8, 5))
    model = jf.Model(jf.Mixture(weights, means, covs), jf.Affine(matrix, 1.0), jf.Sensor(h, 0.5))
    steps = oracles.affine_steps(matrix, np.eye(n), times)
    parts = [oracles.kalman(means[k], covs[k], steps, h, np.eye(5) / 2, ys) for k in range(3)]
    expected, result = mix(weights, parts), jf.filter(model, ys, times, keep_posteriors=True)
    assert_close(result, expected, 1e-4)
    assert abs(result.log_likelihood - expected.log_likelihood) < 1e-3
    squares = np.diag(expected.cov[-1]) + expected.mean[-1] ** 2
    np.testing.assert_allclose(result.posteriors[-1].expect(jnp.square), squares, rtol=1e-3)


@slow
def test_unobservable_and_unstable(x64):
    matrix, times = np.diag([0.4, 0.2]), np.arange(30.0)
    steps = oracles.affine_steps(matrix, G, times)
    ys = oracles.simulate_linear(np.random.default_rng(3), [0, 0], np.eye(2), steps, [1, 0], 1.0)
    model = jf.Model(jf.Gaussian([0, 0], 1.0), jf.Affine(matrix, G), jf.Sensor([1, 0], 1.0))
    expected = oracles.kalman([0, 0], np.eye(2), steps, [1, 0], 1.0, ys)
    assert_close(jf.filter(model, ys, times), expected, 1e-9)


def test_noiseless_sensor():
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 1.0), jf.Sensor(0.3, 0.0))
    result = jf.filter(model, [0.3, 0.3, 0.9], [0, 0, 1])
    np.testing.assert_allclose(result.mean[:, 0], [1, 1, 3], rtol=1e-6)
    terms = [stats.norm.logpdf(0.3, 0, 0.3), 0, stats.norm.logpdf(0.6, 0, 0.3)]
    np.testing.assert_allclose(result.log_likelihoods, terms, atol=1e-5)
    with pytest.warns(jf.AccuracyWarning, match="OUT_OF_REACH at step 1"):
        assert jf.filter(model, [0.3, 0.4, 0.9], [0, 0, 1]).log_likelihood == -np.inf


@slow
def test_batches_with_equal_and_unequal_gaps():
    batched = jax.jit(jax.vmap(lambda ys: jf.filter(linear(), ys, TIMES)))
    for other in (YS + 1, YS[::-1]):
        results = batched(np.stack([YS, other]))
        for k, ys in enumerate((YS, other)):
            assert_close(jax.tree.map(lambda a, k=k: a[k], results), reference(ys), 1e-5)


@pytest.mark.parametrize("shared", [False, True])
@slow
def test_smoothing_and_paths_of_a_mixture(x64, shared):
    weights, means = np.array([0.3, 0.7]), np.array([[2.0, 0.0], [-1.0, 1.0]])
    covs = np.zeros((1, 2, 2)) if shared else np.array([np.eye(2), G])
    model = linear(jf.Mixture(weights, means, covs))
    parts = [oracles.kalman(means[k], covs[k % len(covs)], STEPS, H, R, YS) for k in range(2)]
    expected = mix(weights, parts, smoothed=True)
    result = jf.smooth(model, YS, TIMES)
    np.testing.assert_allclose(result.mean, expected.mean, atol=1e-9)
    np.testing.assert_allclose(result.cov, expected.cov, atol=1e-9)
    paths = np.asarray(jf.sample_paths(jax.random.key(0), model, YS, TIMES, count=40_000))
    np.testing.assert_allclose(paths.mean(0), expected.mean, atol=0.02)
    np.testing.assert_allclose(paths.var(0), np.einsum("tii->ti", expected.cov), atol=0.02)


@slow
def test_paths_have_the_covariance_between_steps():
    paths = np.asarray(jf.sample_paths(jax.random.key(0), linear(), YS, TIMES, count=40_000))
    paths = paths - paths.mean(0)
    lagged = np.einsum("cti,ctj->tij", paths[:, :-1], paths[:, 1:]) / len(paths)
    np.testing.assert_allclose(lagged, reference().smoothed.lagged, atol=0.01)


@pytest.mark.parametrize(("order", "parallel"), [(2, False), (1, True)])
@slow
def test_derivatives_equal_finite_differences(x64, order, parallel):
    """Also at G = I with F = 0, and where the noise or the prior's covariance is zero."""

    def parts(p, xp):
        matrix = xp.array([[p[0], p[1]], [0.0, p[0]]])
        return matrix, p[2] * xp.eye(2), p[3] * xp.array(G), R * p[4]

    def value(p):
        matrix, noise, cov, sensed = parts(p, jnp)
        prior = jf.Gaussian(jnp.array([p[5], 0.0]), cov)
        model = jf.Model(prior, jf.Affine(matrix, noise), jf.Sensor(H, sensed))
        return jf.log_likelihood(model, YS, TIMES, method=jf.Direct(parallel))

    @functools.cache
    def steps(*p):
        return oracles.affine_steps(*parts([*p, 0, 0], np)[:2], TIMES)

    @functools.cache
    def at(*p):
        cov, sensed = parts(p, np)[2:]
        return oracles.kalman([p[5], 0], cov, steps(*p[:3]), H, sensed, YS).log_likelihood

    def differences(f, h):
        def one(p, e):
            return (8 * (f(p + e) - f(p - e)) - f(p + 2 * e) + f(p - 2 * e)) / (12 * h)

        return lambda p: np.array([one(p, h * e) for e in np.eye(len(p))])

    slope, exact = jax.grad(value), differences(lambda p: at(*p), 1e-4)
    if order == 1:
        ours, theirs = jax.jit(lambda p: [slope(p)]), [exact]
    else:
        ours = jax.jit(jax.jacfwd(lambda p: (slope(p),) * 2, has_aux=True))
        theirs = [differences(exact, 1e-4), exact]
    for p in ([0, 0, 1, 1, 1, 0.5], [-0.3, 1, 0.5, 0, 2, 0], [-0.3, 1, 0, 0, 1, 0.5]):
        p = np.array(p, float)
        for found, expected in zip(ours(p), theirs, strict=True):
            np.testing.assert_allclose(found, expected(p), rtol=1e-5, atol=1e-5)


@slow
def test_streaming_and_forecast(x64):
    model = linear()
    state = jf.init(model)
    for y, t in zip(YS, TIMES, strict=True):
        state = jf.step(model, state, y, t)
    np.testing.assert_allclose(state.mean, reference().mean[-1], atol=1e-9)
    assert abs(state.log_likelihood - reference().log_likelihood) < 1e-9
    A, b, _ = oracles.discretise(F, G, 2.0, 0.2)
    ahead = jf.forecast(model, state, [11.0]).mean[0]
    np.testing.assert_allclose(ahead, A @ reference().mean[-1] + b, atol=1e-9)


@pytest.mark.slow
def test_mixture_posterior():
    weights, means, spreads = np.array([0.3, 0.7]), np.array([-2.0, 1.0]), np.array([0.2, 1.0])
    covs = np.array([np.diag([s**2, 1.0]) for s in spreads])
    model = linear(jf.Mixture(weights, np.stack([means, [0, 0]], 1), covs))
    posterior = jf.filter(model, np.full((1, 2), np.nan), keep_posteriors=True).posteriors[0]
    x, levels = np.linspace(-3, 3, 7), np.array([0.001, 0.2, 0.5, 0.999])
    density = stats.norm.pdf(x[:, None], means, spreads) @ weights
    np.testing.assert_allclose(posterior.marginal(0).log_prob(x), np.log(density), atol=1e-4)
    quantiles = np.asarray(posterior.quantile(levels))[:, :1]
    np.testing.assert_allclose(stats.norm.cdf(quantiles, means, spreads) @ weights, levels, 1e-4)
    cosine = weights @ (np.cos(3 * means) * np.exp(-4.5 * spreads**2))
    assert posterior.expect(lambda x: jnp.cos(3 * x[0])) == pytest.approx(cosine, abs=1e-5)
    np.testing.assert_allclose(posterior.mode(), [-2, 0], atol=5e-3)
    draws = np.asarray(posterior.sample(jax.random.key(0), 20_000))
    assert (draws[:, 0] < quantiles[2]).mean() == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observation": jf.Sensor(lambda x: x**2, 1.0)}, "`h` is not affine"),
        ({"observation": jf.Sensor(jnp.abs, 1.0)}, "`h` is not affine"),
        ({"observation": jf.Sensor(1.0, 1.0, angles=0)}, "`angles`"),
        ({"observation": jf.catalog.poisson()}, "Likelihood"),
        ({"dynamics": jf.Discrete(jnp.tanh, 1.0)}, "`transition` is not affine"),
        ({"dynamics": jf.catalog.double_well()}, "got SDE"),
        ({"dynamics": jf.Benes(lambda x, t, u: u * x[0], 1.0)}, "takes an input"),
    ],
)
def test_refusals_name_another_method(change, message):
    parts = {"dynamics": jf.Affine(0.0, 1.0), "observation": jf.Sensor(1.0, 1.0)} | change
    model = jf.Model(jf.Gaussian(0.0, 1.0), **parts)
    assert not is_closed_form(model)
    with pytest.raises(ValueError, match=f"{message}.*MovingGrid"):
        jf.filter(model, [1.0, 2.0], method=jf.Direct())


def test_a_traced_function_that_bends_is_flagged():
    @jax.jit
    def status(bend):
        sensor = jf.Sensor(lambda x: 2 * x + 1 + bend * x**2, 1.0)
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(lambda x: x / 2, 1.0), sensor)
        return jf.filter(model, [1.0, 2.0], method=jf.Direct()).status

    assert not status(0.0).any()
    assert (status(0.01) == jf.Status.OUT_OF_CLASS).all()
