"""Every method runs under JAX's own checks and across devices, and gives the same answer."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_method import METHODS
from jax import export
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import stats

import jaxfilter as jf

pytestmark = pytest.mark.slow
YS = np.array([[0.3, np.nan, -0.4], [1.0, np.nan, 0.2]], np.float32)
GAINS = np.array([1.0, 1.5], np.float32)


def model(gain, rate=0.8):
    """The gain hides in a closure, where no argument shows it."""
    h = jf.Sensor(lambda x: jnp.where(gain > 0, gain * x, x), 0.5)
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(rate, 0.3), h)


def exact(gain, ys, rate=0.8):
    last = rate**4 + 0.3 * (1 + rate**2)
    cov = float(gain) ** 2 * np.array([[1, rate**2], [rate**2, last]]) + 0.5 * np.eye(2)
    return stats.multivariate_normal.logpdf(ys[::2], cov=cov)


def on_devices(function, *specs):
    """Mapped over the rows that each device gets."""
    mesh = jax.make_mesh((min(jax.device_count(), 2),), ("data",), (AxisType.Auto,))
    mapped = jax.vmap(function, tuple(0 if spec else None for spec in specs))
    specs = tuple(PartitionSpec("data") if spec else PartitionSpec() for spec in specs)
    return jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("data"))


@pytest.mark.scheduled
@pytest.mark.parametrize("name", METHODS)
def test_every_method_under_every_check(name):
    method = METHODS[name](-6.0, 6.0)
    expected = list(map(exact, GAINS, YS))

    def value(gain, ys):
        result = jf.smooth(model(gain), ys, method=method)
        return result.log_likelihood + jnp.where(result.ok, 0.0, 1.0), result.mean

    with jax.debug_nans(), jax.checking_leaks(), jax.numpy_dtype_promotion("strict"):
        sharded = jax.jit(on_devices(value, True, True))(GAINS, YS)[0]
        state = jf.init(model(1.0), method=method)
        for t, y in enumerate(YS[0]):
            state = jf.step(model(1.0), state, y, t)
    np.testing.assert_allclose(sharded, expected, atol=0.02)
    assert state.log_likelihood == pytest.approx(expected[0], abs=0.02)


def test_checks_pass_on_arrays_of_jax_and_traced_times():
    ys, times = jnp.asarray(YS[0]), jnp.arange(3)
    with jax.debug_nans(), jax.checking_leaks(), jax.numpy_dtype_promotion("strict"):
        result = jf.filter(model(1.0), ys, method=jf.Direct())
        ahead = jf.forecast(model(1.0), result.state, [3.0])
        drift = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 1.0), jf.Sensor(1.0, 1.0))
        later = jax.jit(lambda times: jf.filter(drift, ys, times).cov[1, 0, 0])(times)
    assert ahead.mean[0, 0] == pytest.approx(0.8 * result.mean[-1, 0])
    assert later == pytest.approx(1.5)


@pytest.mark.scheduled
@pytest.mark.parametrize("name", ["Direct", "GaussianSum", "Particles"])
def test_with_jit_off_and_through_a_serialised_export(name):
    def run(ys):
        return jf.filter(model(1.0), ys, method=METHODS[name](-6.0, 6.0))

    stored = export.export(jax.jit(run))(YS[0]).serialize()
    result = export.deserialize(stored).call(YS[0])
    assert result.ok and result.log_likelihood == pytest.approx(exact(1.0, YS[0]), abs=0.02)
    with jax.disable_jit():
        np.testing.assert_allclose(run(YS[0, :1]).mean[0], result.mean[0], atol=1e-4)


def check_two_devices():
    assert jax.device_count() == 2

    def value(rate, gain, ys):
        return jf.log_likelihood(model(gain, rate), ys, method=jf.Direct())

    def total(rate, gains):
        return on_devices(value, False, True, True)(rate, gains, YS).sum()

    def oracle(rate=0.0, gain=0.0):
        return np.array(
            [exact(float(g) + gain, y, 0.8 + rate) for g, y in zip(GAINS, YS, strict=True)]
        )

    shared, own = jax.jit(jax.grad(total, (0, 1)))(0.8, GAINS)
    np.testing.assert_allclose(shared, (oracle(1e-5) - oracle(-1e-5)).sum() / 2e-5, rtol=1e-3)
    np.testing.assert_allclose(own, (oracle(0, 1e-5) - oracle(0, -1e-5)) / 2e-5, rtol=1e-3)

    def sharded(kind):
        rows = NamedSharding(jax.make_mesh((2,), ("data",), (kind,)), PartitionSpec("data"))
        return jax.vmap(value, (None, 0, 0))(0.8, *jax.device_put((GAINS, YS), rows))

    with pytest.raises(ValueError, match=r"`ys`.*AxisType\.Auto"):
        sharded(AxisType.Explicit)
    np.testing.assert_allclose(sharded(AxisType.Auto), oracle(), rtol=1e-5)

    def score(key, **options):
        methods = {"direct": jf.Direct()}
        report = jf.evaluate(key, model(1.0), [0, 1], methods, runs=4, progress=False, **options)
        return report["direct"].mse

    plain = score(jax.random.key(0, impl="rbg"), chunk=1, devices=jax.devices()[:1])
    with jax.set_mesh(jax.make_mesh((2,), ("data",), (AxisType.Explicit,))):
        np.testing.assert_allclose(score(jax.random.key(0, impl="rbg")), plain, rtol=1e-5)
        np.testing.assert_allclose(value(0.8, 1.0, YS[0]), oracle()[0], rtol=1e-5)


@pytest.mark.scheduled
def test_gradients_and_evaluation_on_two_devices():
    settings = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, __file__], env=settings, check=True)


if __name__ == "__main__":
    check_two_devices()
