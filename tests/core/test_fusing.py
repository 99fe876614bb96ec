"""A loop that is compiled as one kernel gives the same numbers, and the rest is left alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxfilter as jf
from jaxfilter.core import fusing

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.skipif(not fusing.CAN_FUSE, reason="this jaxlib is left to its own rules"),
]
RNG = np.random.default_rng(0)


def run(function, *args):
    """The result, and how many of our kernels its program has."""
    lowered = jax.jit(function).lower(*args)
    return lowered.compile()(*args), lowered.as_text().count("xla_cpu_small_call")


def agree(function, *args):
    """Whether it was fused, after a check that this changes nothing."""
    found, kernels = run(lambda *args: fusing.fused(lambda: function(*args)), *args)
    for a, b in zip(*map(jax.tree.leaves, (found, jax.jit(function)(*args))), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-5, atol=2e-5)
    return kernels > 0


def decay(rate, ys):
    return fusing.fused_scan(lambda x, y: (rate * x + y,) * 2, jnp.zeros(3), ys)[1].sum()


def test_a_loop_and_its_gradient_are_fused():
    ys = RNG.normal(size=(20, 3)).astype(np.float32)
    (value, slope), kernels = run(jax.value_and_grad(decay), 0.5, ys)
    total = lambda r: sum(r ** (i - j) * ys[j].sum() for i in range(20) for j in range(i + 1))  # noqa: E731
    assert kernels == 2
    np.testing.assert_allclose(
        [value, slope], [total(0.5), (total(0.51) - total(0.49)) / 0.02], 2e-3
    )


def test_a_batch_is_judged_by_its_own_size():
    def total(x):
        return fusing.fused(lambda: (x**2).sum())

    for batch, expected in [(4, 1), (4096, 0)]:
        found, kernels = run(jax.vmap(total), np.ones((batch, 8), np.float32))
        assert kernels == expected and (found == 8).all()


def test_every_plain_operation(precision):
    def everything(x, k):
        unary = "abs acos asin atan ceil cos cosh erf erf_inv erfc exp expm1 floor lgamma log log1p"
        parts = [
            getattr(lax, name)(x) for name in (unary + " rsqrt sign sin sinh sqrt tan").split()
        ]
        parts += [jnp.tanh(-x), jnp.round(9 * x), lax.round(9 * x), jnp.square(x), x**x, x % 0.3]
        parts += [jnp.arctan2(x, x[::-1]), lax.clamp(0.2, x, 0.6), x[k], special.expit(x)]
        bits = jax.random.normal(jax.random.key(0), x.shape), ~k >> 1, jnp.isfinite(x)
        return jnp.pad(jnp.stack(parts).T, 1), jnp.cumsum(x), bits

    assert agree(everything, jnp.linspace(0.1, 0.9, 5), jnp.array([4, 0, 1, 1, 3]))


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: jnp.fft.fft(x).real,
        lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
        lambda x: x.at[(x > 0).astype(int)].add(1.0),
        lambda x: jnp.convolve(x, x),
        lambda x: lax.top_k(x, 2)[0],
    ],
)
def test_what_needs_a_library_is_not_fused(function):
    assert not agree(function, jnp.asarray(RNG.normal(size=5), float))


@pytest.mark.parametrize(
    ("left", "right", "fused"),
    [
        ((7, 7), (7, 7), True),
        ((2, 8), (8, 2), False),
        ((8, 2), (2, 2), False),
        ((2, 4, 3), (3, 2), False),
        ((50, 4, 4), (50, 4, 4), True),
        ((256,), (256, 256), True),
        ((5000,), (5000,), False),
        ((61, 1, 166), (61, 166, 1), False),
        ((10, 20, 20), (10, 20, 1), True),
        ((1024, 1024), (1024,), False),
    ],
)
def test_products_on_either_side_of_a_librarys_size(left, right, fused):
    x, y = (RNG.normal(size=shape).astype(np.float32) / 30 for shape in (left, right))
    assert agree(jnp.matmul, x, y) == fused


@pytest.mark.parametrize("shape", [(4095,), (4096,), (63, 65), (33, 3, 41), (4, 1024)])
def test_sums_on_either_side_of_a_librarys_size(shape):
    x = RNG.normal(size=shape).astype(np.float32) / 30
    assert agree(lambda x: (x.sum(), x.max(0), x.sum(-1), x.cumsum(0)), x) == (x.size < 4096)


def test_arguments_that_the_compiler_finds_unused():
    assert agree(lambda x: jnp.where(False, x, 1.0), jnp.ones(3))
    agree(lambda x: lax.scan(lambda c, y: (c * x, y), x, jnp.zeros((0, 3)))[1], jnp.ones(3))


def test_a_kalman_filter_is_fused_unless_it_is_exported_or_xla_has_other_rules(monkeypatch):
    model = jf.Model(jf.Gaussian(np.zeros(2), 1.0), jf.Discrete(0.9, 0.1), jf.Sensor(1.0, 0.5))
    means, ys = lambda ys: jf.filter(model, ys).mean, np.ones((9, 2), np.float32)
    assert "xla_cpu_small_call" in jax.jit(means).lower(ys).as_text()
    assert "xla_cpu_small_call" not in jax.export.export(jax.jit(means))(ys).mlir_module()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_onednn=true")
    assert "xla_cpu_small_call" not in jax.jit(lambda ys: 2 * means(ys)).lower(ys).as_text()
