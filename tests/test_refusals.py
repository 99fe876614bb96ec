"""Bad arguments to the catalogue, the parts of a model and the verbs other than `filter`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import catalog

KEY, YS = jax.random.key(0), np.array([0.3, -0.4, 1.0])
LINE = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.1), jf.Sensor(1.0, 0.5))
PLANE = LINE._replace(prior=jf.Gaussian([0.0, 0.0], 1.0))
TWO, FLOW = jf.Switching([LINE] * 2, np.eye(2)), jf.Affine(0.0, 1.0)


def seen_by(observation, model=PLANE, **options):
    return jf.filter(model._replace(observation=observation), YS, **options)


def evaluate(times=(0, 1), methods=None, **options):
    methods = {"a": None} if methods is None else methods
    return jf.evaluate(KEY, LINE, times, methods, runs=2, progress=False, **options)


def fit(params=1.0, ys=YS, times=None, **options):
    build = lambda cov: LINE._replace(observation=jf.Sensor(1.0, cov))  # noqa: E731
    return jf.fit(build, params, ys, times, progress=False, **options)


REFUSALS = [
    (lambda: catalog.benes_example(4), "`number` must be 1, 2 or 3"),
    (lambda: catalog.join([FLOW, FLOW]), "`parts` must be.*separate arguments"),
    (lambda: catalog.constant_velocity([1.0, 2.0]), "`diffusion` has shape.*`join`"),
    (lambda: catalog.rotation([1.0, 2.0]), r"`omega` has shape \(2,\)"),
    (lambda: catalog.manoeuvring_target(LINE.prior, LINE.observation, []), "`omega`.*of rates"),
    (lambda: catalog.benes_erf(1.0), "`skew` must lie strictly between"),
    (lambda: catalog.bearing_sensor(1.0, position=(0,)), "`position` must name a plane's two"),
    (
        lambda: seen_by(catalog.bearing_sensor(1.0, (0, 1), np.ones(3))),
        r"`origin` has shape \(3,\)",
    ),
    (lambda: catalog.poisson(0.0), "`rate` must be a positive scalar"),
    (lambda: catalog.LogSumExp([]), "`slopes` has shape.*Make it"),
    (lambda: catalog.LogSumExp([1.0, -1.0], [0.0] * 3), r"`offsets` has shape \(3,\)"),
    (lambda: catalog.LogSumExp([1.0, -1.0])(jnp.zeros(2)), "`slopes`.*Give it 2 columns"),
    (lambda: jf.Gaussian(1j, 1.0), "`mean` must be a real number"),
    (lambda: jf.Gaussian(np.ma.masked_all(2), 1.0), "`mean` holds NaN"),
    (lambda: jf.Sensor(1.0, np.ones((2, 3))), "`cov` must be a scalar, a vector of variances"),
    (lambda: jf.Mixture(1.0, [], 1.0), "`means` has shape"),
    (lambda: jf.Mixture(1.0, np.zeros((3, 2)), np.ones(5)), r"`covs` has shape \(5,\)"),
    (lambda: jf.Density(jnp.sum, [0, 0], [1, 1, 1]), "`lower` has 2 entries and `upper` has 3"),
    (lambda: jf.Model(LINE.prior, FLOW, LINE.observation, 1), "`angles` must name components"),
    (lambda: jf.Switching(LINE, np.eye(1)), "`models` must be a list"),
    (lambda: jf.Switching([LINE, PLANE], np.eye(2)), r"`models\[1\]` has 2 states"),
    (lambda: jf.Switching([LINE] * 2), "Give one of `transition` and `rates`"),
    (lambda: jf.Switching([LINE] * 2, np.eye(3)), r"`transition` has shape \(3, 3\)"),
    (lambda: jf.Switching([LINE] * 2, [[1, 0], [1, 1]]), "In `transition`, row 1.*sums to 2"),
    (lambda: jf.Switching([LINE] * 2, rates=np.eye(2)), "In `rates`, row 0.*off the diagonal"),
    (lambda: jf.Particles(10, KEY, threshold=2), "`threshold` must lie between 0 and 1"),
    (lambda: jf.Particles(10, jax.random.split(KEY)), "`key` holds 2 keys"),
    (lambda: seen_by(jf.Sensor(lambda x: jnp.outer(x, x), 1.0)), r"`h` returns shape \(2, 2\)"),
    (lambda: jf.filter(TWO, YS, method=jf.Direct()), "Direct cannot follow a Switching"),
    (lambda: jf.filter(TWO, YS, method=jf.GaussianSum(1)), "`components` must be at least 2"),
    (lambda: jf.filter(LINE._replace(angles=(0,)), YS, method=jf.Direct()), "cannot wrap"),
    (lambda: jf.filter(PLANE, YS, state=jf.init(LINE)), r"`state` has a mean of shape \(1,\)"),
    (lambda: jf.step(LINE, None, 0.0, 1.0), "`state` is None.*`init"),
    (lambda: jf.step(LINE, jf.init(LINE), 0.0, [1.0, 2.0]), "`t` must be one time.*`filter`"),
    (lambda: jf.init(LINE, t0=[0.0, 1.0]), "`t0` must be one time"),
    (lambda: jf.sample_paths(0, LINE, YS, count=1), "`key` must be a JAX random key"),
    (lambda: jf.simulate(KEY, LINE, None), "`times` must be a vector of times"),
    (lambda: jf.simulate(KEY, LINE, 40), "`times` has shape.*np.arange"),
    (
        lambda: jf.simulate(KEY, LINE._replace(observation=jf.Sensor(1.0, 1.0, 1)), [0]),
        "`angles` must name channels below 1",
    ),
    (lambda: jf.transition_log_prob(LINE, 0.0, 0.0, 1.0), "`dynamics` must be Affine"),
    (lambda: jf.transition_log_prob(FLOW, [0, 0], [0, 0, 0], 1.0), "`x` has shape.*last axis"),
    (lambda: jf.transition_log_prob(FLOW, np.ones((2, 1)), 0.0, [1, 2, 3]), "must broadcast"),
    (lambda: evaluate(truth=PLANE), "`truth` must be a Model with a state of dimension 1"),
    (lambda: evaluate(methods=[jf.EKF()]), "`methods` must map names to methods"),
    (lambda: evaluate(methods={"a": lambda a, b, c, d: a}), r"`methods\['a'\]` must take"),
    (lambda: evaluate(level=95), "`level` must lie between 0 and 1"),
    (lambda: evaluate([]), "`times` is empty"),
    (lambda: jax.jit(lambda t0: evaluate(t0=t0))(0.0), "`evaluate` cannot run under jit"),
    (lambda: jf.fit(LINE, 1.0, YS), "`build` must be a function of `params`"),
    (lambda: jax.jit(fit)(1.0), "`fit` cannot run under jit"),
    (lambda: fit(tolerance=0.0), "`tolerance` must be positive"),
    (lambda: fit(np.nan), "`params` holds NaN"),
    (lambda: fit(ys=np.nan * YS), "`ys` holds no record to fit"),
    (lambda: fit(batched=True), "With `batched`, make it"),
    (lambda: fit(ys=np.ones((2, 3)), times=np.ones((2, 4))), "For 2 sequences of 3 rows"),
    (lambda: jf.plot.track(LINE), "`result` must be a Result"),
    (lambda: jf.plot.track(jf.filter(LINE, [])), "`result` has means of shape"),
    (lambda: jf.plot.track(jf.filter(LINE, YS), truth=[1.0]), "`truth` has shape"),
    (lambda: jf.plot.track(jf.filter(LINE, YS), levels=[95]), "`levels` must lie between"),
    (lambda: jf.plot.report(LINE), "`report` must be a Report"),
    (lambda: jf.plot.history(LINE), "`fit` must be a Fit"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_a_refusal_names_the_argument_and_the_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
