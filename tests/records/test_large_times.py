"""A function that reads a large time gets it rounded, which is flagged where it matters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

START = 1_700_000_000
SECONDS, YS = 10 * np.arange(12), np.zeros(12)


def model(offset=0.0, h=1.0):
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.5, offset), jf.Sensor(h, 0.1))


def test_months_are_counted():
    months = np.arange(12).astype("timedelta64[M]")
    walk = model()._replace(dynamics=jf.Affine(0.0, 1.0))
    for unit, scale in (("M", 1), ("Y", 1 / 12)):
        found = jf.filter(walk, YS, months, time_unit=np.timedelta64(1, unit))
        np.testing.assert_allclose(
            found.cov, jf.filter(walk, YS, scale * np.arange(12)).cov, rtol=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "reader",
    [
        model(offset=lambda t: 0.01 * (t - START)),
        model(offset=lambda t: 3 * (t % 32) / 32),
        model(h=lambda x, t: x + 2 * (t > START + 50)),
    ],
)
def test_a_function_that_loses_unix_time_is_flagged(reader):
    with pytest.warns(jf.AccuracyWarning, match="PRECISION.*count `times` from the record's start"):
        jf.filter(reader, YS, START + SECONDS)


@pytest.mark.slow
def test_so_it_is_under_jit_in_a_stream_and_in_simulate():
    reader = model(offset=lambda t: 0.01 * (t - START))
    assert not jax.jit(lambda times: jf.filter(reader, YS, times).ok)(START + SECONDS)
    with pytest.warns(jf.AccuracyWarning, match="PRECISION"):
        jf.step(reader, jf.init(reader, t0=START), 0.0, START + 50)
    with pytest.warns(jf.AccuracyWarning, match="PRECISION"):
        jf.simulate(jax.random.key(0), reader, START + SECONDS)


@pytest.mark.slow
def test_the_advice_works_and_what_does_not_matter_is_not_flagged():
    reader = model(offset=lambda t: 0.01 * t)
    dated = jf.filter(reader, YS, (START + SECONDS).astype("datetime64[s]"), time_unit="s")
    np.testing.assert_allclose(dated.mean, jf.filter(reader, YS, SECONDS).mean, rtol=1e-6)
    yearly = model(offset=lambda t, u: u + jnp.sin(2e-7 * t), h=lambda x, t, u: u * x)
    assert dated.ok and jf.filter(yearly, YS, START + SECONDS, inputs=np.ones(12)).ok
