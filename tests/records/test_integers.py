"""Integer inputs and times give what exact arithmetic gives, and still serve as indices."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.model.recorded import recorded

TABLE = np.array([0.5, 1.5, 2.5])
EPOCH = 1_700_000_001


@pytest.mark.parametrize(
    ("function", "u", "expected"),
    [
        (lambda u: 1e-10 * u**2, np.int32(250_000), 6.25),
        (lambda u: u**3, np.int32(-2000), -8e9),
        (lambda u: 2**u, np.int32(40), 2.0**40),
        (lambda u: u * 86_400, np.int32(30_000), 2.592e9),
        (lambda u: (u - 5) / 2, np.uint8(3), -1),
        (lambda u: (u * u).sum(), np.int16([200, 300]), 130_000),
        (lambda u: u @ u, np.int32([30_000, 40_000]), 2.5e9),
        (lambda u: jnp.square(u) // 1000 + 1, np.int32(100_000), 1e7 + 1),
        (lambda u: jnp.where(u**2 > 10, 1.0, 0.0), np.int32(65_536), 1),
        (lambda u: jnp.array([1, u, u**2]) @ jnp.array([0, 0, 1e-10]), np.int32(100_000), 1),
        (lambda u: jnp.asarray(TABLE)[u[0] + 1] * u[1] ** 2, np.int32([1, 100_000]), 2.5e10),
        (lambda u: jax.lax.cond(u > 0, lambda: 1.0 * u**2, lambda: 0.0), np.int32(10**5), 1e10),
        (lambda u: jax.lax.fori_loop(0, 2, lambda i, s: s + u**2, 0.0), np.int32(10**5), 2e10),
        (lambda u: (0.5 * u**2).sum(), np.int32([100_000, 200_000]), 2.5e10),
        (lambda u: jax.random.poisson(jax.random.key(0), 0.0 * (u + 1)), np.int32(3), 0),
        (lambda u: 2 * (u - EPOCH), np.int32(EPOCH + 3), 6),
        (lambda u: (3 * u) % 7, np.int32(100_000_001), 300_000_003 % 7),
    ],
)
def test_arithmetic_is_that_of_python(function, u, expected):
    sensor = recorded(jf.Sensor(lambda x, t, u: function(u), 1.0), 1, u)
    found = jax.jit(sensor.signal_at)(jnp.zeros(1), 0.0, u)
    assert found[0] == pytest.approx(expected, rel=1e-6)


def test_a_filter_and_its_gradient_with_large_inputs_and_indices():
    inputs = {"size": np.arange(1, 4) * 50_000, "which": np.array([2, 0, 1])}
    ys = np.array([3.0, 1.0, 4.0])

    def total(scale):
        h = lambda x, t, u: x + scale * u["size"] ** 2 + jnp.asarray(TABLE)[u["which"]]  # noqa: E731
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.0, 1.0), jf.Sensor(h, 1.0))
        return jf.log_likelihood(model, ys, inputs=inputs)

    errors = ys - 1e-10 * inputs["size"] ** 2 - TABLE[inputs["which"]]
    value, slope = jax.value_and_grad(total)(1e-10)
    assert value == pytest.approx(-(errors**2 / 4 + np.log(4 * np.pi) / 2).sum(), rel=1e-5)
    assert slope == pytest.approx(errors @ inputs["size"] ** 2 / 2, rel=1e-4)


@pytest.mark.parametrize(
    "times",
    [np.uint32([2**31 + 200, 2**31 + 201, 2**31 + 900]), np.int8([-100, 100, 101])],
    ids=["unsigned", "small"],
)
def test_traced_integer_times_do_not_wrap_around(times):
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 1.0), jf.Sensor(1.0, 1.0))
    run = jax.jit(lambda t: jf.filter(model, np.full(3, np.nan), t, t0=float(times[0]) - 1))
    result, elapsed = run(times), times.astype(float) - times[0] + 1
    assert result.ok
    np.testing.assert_allclose(result.cov[:, 0, 0], 1 + elapsed, rtol=1e-6)
    assert run(times[[0, 2, 1]]).status[2] & jf.Status.INVALID_INPUT


@pytest.mark.parametrize("index", [[20260131, 20260201], [202612, 202701], [1.7e9, 1.8e9]])
def test_an_index_of_dates_as_numbers_is_refused(index):
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 1.0), jf.Sensor(1.0, 1.0))
    with pytest.raises(ValueError, match=r"`ys\.index` .*pandas\.to_datetime"):
        jf.filter(model, pd.Series([1.0, 2.0], index), time_unit="D")
