"""What can be shown of accelerators without one, and that importing changes nothing."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxfilter as jf
from jaxfilter.core import xla

slow = pytest.mark.slow
CASES = {
    "dense": (1, jf.Grid(-8, 8, 64)),
    "separable": (2, jf.Grid(-8, 8, 24, "separable")),
    "sparse": (2, jf.Grid(-8, 8, 24, "sparse")),
    "fourier": (2, jf.Grid(-8, 8, 24, "fourier")),
    "moving 1-D": (1, jf.MovingGrid()),
    "moving 2-D": (2, jf.MovingGrid(32)),
    "moving 3-D": (3, jf.MovingGrid(12)),
    "direct": (1, jf.Direct()),
    "gaussian sum": (2, jf.GaussianSum(256)),
    "EKF": (8, jf.EKF()),
}
QUICK = ("dense",)


@pytest.mark.parametrize(
    ("n", "method"),
    [pytest.param(*case, id=k, marks=() if k in QUICK else slow) for k, case in CASES.items()],
)
def test_the_filter_and_its_gradient_export(n, method):
    def run(noise, ys, times):
        dynamics = jf.Benes(lambda x: jnp.logaddexp(x, -x).sum(), noise[0])
        sensor = jf.Sensor(lambda x: jnp.eye(n) @ x, noise[1])
        result = jf.filter(
            jf.Model(jf.Gaussian(np.zeros(n), 1.0), dynamics, sensor), ys, times, method=method
        )
        return result.log_likelihood, (result.mean, result.cov, result.status)

    both = jax.jit(jax.value_and_grad(run, has_aux=True))
    args = jnp.ones(2), jnp.zeros((5, n)), jnp.arange(5.0)
    program = export.export(both, platforms=["cuda", "tpu"])(*args).mlir_module()
    assert "callback" not in re.sub(r"loc\(.*", "", program)
    # Attributes are 64-bit whatever the program does, so only its values are looked at.
    assert not re.search(r"-> .*tensor<[^>]*(f64|xi64)", program)
    if "-> tensor<i64>" in program:  # JAX 0.12 counts through its own cumsum that way on CUDA
        program = export.export(both, platforms=["tpu"])(*args).mlir_module()
    assert not re.search(r"-> .*tensor<[^>]*i64", program)
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@slow
def test_importing_changes_no_setting_and_loads_nothing_optional():
    script = """
import sys, jax, optax, chex
before = dict(jax.config.values)
import jaxfilter
assert dict(jax.config.values) == before
assert not {"matplotlib", "tqdm", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("faulty", [False, True])
def test_a_vector_times_a_matrix_keeps_full_precision(faulty, monkeypatch):
    monkeypatch.setattr(xla, "HAS_FAULTY_PRODUCTS", faulty)
    rows = np.random.default_rng(0).uniform(size=(65, 64)).astype(np.float32)
    product = jax.jit(lambda rows: xla.matmul(rows[0], rows[1:]))
    np.testing.assert_allclose(product(rows), rows[0].astype(float) @ rows[1:], rtol=1e-6)
    program = export.export(product, platforms=["cuda", "tpu"])(rows).mlir_module()
    assert program.count("stablehlo.dot_general") == program.count("[HIGHEST, HIGHEST]") > 0


def test_the_variance_of_many_points_on_a_line_reads_no_stale_memory():
    script = """
import jax, numpy as np, jaxfilter as jf
for count in (4096, 8192, 200_000):
    points = np.random.default_rng(0).normal(1, 2, count)
    moments = jax.jit(lambda points: jf.Mixture(1.0, points, 0.0).moments())
    for _ in range(3):
        np.testing.assert_allclose(moments(points)[1], points.var(), rtol=1e-4)
uniform = jf.Density(lambda x: 0 * x[0], -1, 1)
np.testing.assert_allclose(jax.jit(jf.Density.moments)(uniform)[1], 1 / 3, rtol=1e-4)
"""
    # glibc then fills new memory with a pattern, where chance would often leave zeros.
    settings = os.environ | {"MALLOC_PERTURB_": "1"}
    subprocess.run([sys.executable, "-c", script], env=settings, check=True)
