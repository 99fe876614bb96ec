"""Tables of inputs, and inputs that are missing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf

YS = np.array([1.0, np.nan, 4.0])
TABLE = pd.DataFrame({"gain": [1.0, 2.0, 3.0], "site": [0, 1, 1]})
OFFSETS = np.array([0.5, -0.5])


def model_of(observation):
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.0, 1.0), observation)


def exact(gain=(1.0, 3.0), offset=(0.5, -0.5)):
    """The log-likelihood of the two measured rows, whose states are independent."""
    variance = np.square(gain) + 1
    return -0.5 * ((YS[::2] - offset) ** 2 / variance + np.log(2 * np.pi * variance)).sum()


BY_NAME = jf.Sensor(lambda x, t, u: u["gain"] * x + jnp.asarray(OFFSETS)[u["site"]], 1.0)


def test_a_table_is_read_by_name_or_by_position():
    by_position = jf.Sensor(lambda x, t, u: u[0] * x + 0.5 - u[1], 1.0)
    for sensor, table in [(BY_NAME, TABLE), (BY_NAME, TABLE.assign(a="b")), (by_position, TABLE)]:
        assert jf.log_likelihood(model_of(sensor), YS, inputs=table) == pytest.approx(exact(), 1e-5)


@pytest.mark.slow
def test_the_other_verbs_read_a_table_by_name():
    model, table = model_of(BY_NAME), TABLE.assign(label="a")
    state = jf.init(model, method=jf.EKF())
    for k, y in enumerate(YS):
        state = jf.step(model, state, y, k, table.iloc[k])
    assert state.log_likelihood == pytest.approx(exact(), 1e-5)
    drawn = [
        jf.simulate(jax.random.key(0), model, [0, 1, 2], inputs=inputs)[1]
        for inputs in (table, TABLE.to_dict("list"))
    ]
    np.testing.assert_array_equal(*drawn)

    def build(offset):
        return model_of(jf.Likelihood(lambda y, x, t, u: -((y - offset * u["gain"]) ** 2)))

    fit = jf.fit(build, 0.0, YS, inputs=table, method=jf.Grid(-6, 6, 32), progress=False)
    assert fit.params == pytest.approx(13 / 10, abs=0.01)


@pytest.mark.parametrize(
    "method",
    [
        jf.Direct(),
        *(
            pytest.param(method, marks=pytest.mark.scheduled)
            for method in (jf.UKF(), jf.GaussianSum(1), jf.Grid(-6, 6, 100), jf.MovingGrid())
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_an_input_may_be_missing_where_the_measurement_is(method):
    def run(scale, gains):
        sensor = jf.Sensor(lambda x, t, u: scale * u * x, lambda t, u: u / u)
        result = jf.filter(model_of(sensor), YS, inputs=gains, method=method)
        return result.log_likelihood, result.ok

    run = jax.jit(jax.value_and_grad(run, has_aux=True))
    (value, ok), slope = run(1.0, np.array([1, np.nan, 3]))
    assert ok and value == pytest.approx(exact(offset=0), 1e-4)
    above, below = (exact((s, 3 * s), 0) for s in (1.001, 0.999))
    assert slope == pytest.approx((above - below) / 0.002, abs=1e-3)
    assert not run(1.0, np.array([1, 2, np.nan]))[0][1]


def test_a_row_without_its_input_has_no_prediction_and_no_flag():
    model = model_of(jf.Sensor(lambda x, t, u: x + u, 1.0))
    found = jf.predict(model, YS, inputs=[1, None, 3])
    assert found.ok
    np.testing.assert_allclose(found.mean[:, 0], [1, np.nan, 3], atol=1e-6)


@pytest.mark.parametrize("verb", [jf.filter, jf.smooth, jf.log_likelihood, jf.predict, jf.fit])
def test_an_option_of_a_method_points_to_it(verb):
    with pytest.raises(TypeError, match=r"method=GaussianSum\(8\)"):
        verb(model_of(BY_NAME), YS, components=8)
