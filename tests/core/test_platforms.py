"""A function that is traced anew for an accelerator is the same under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.core.platforms import for_each_platform, is_for_cpu

ROWS = np.linspace(0.1, 1.0, 9, dtype=np.float32).reshape(3, 3)  # square, to hide a transposition


def scanned(gain, rows):
    wave = jnp.sin if is_for_cpu() else jnp.tan
    step = lambda x, row: (wave(gain * x + row),) * 2  # noqa: E731
    return jax.lax.scan(step, jnp.zeros(()), rows)[1], 2 * gain


def each(function):
    return lambda gain: jax.vmap(function, (None, 0))(gain, ROWS)


TRANSFORMS = {
    "vmap": each,
    "jacrev of vmap": lambda f: jax.jacrev(each(f)),
    "vmap of jacrev": lambda f: each(jax.jacrev(f)),
    "hessian of vmap": lambda f: jax.hessian(each(f)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_is_the_function(name):
    wrapped = jax.jit(lambda *args: for_each_platform(scanned, *args))
    found, expected = (TRANSFORMS[name](f)(0.7) for f in (wrapped, scanned))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_each_platform_gets_its_own_trace():
    traced = jax.jit(each(lambda *args: for_each_platform(scanned, *args))).trace(0.7)
    here, there = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    assert ".sine" in here and ".tan" not in here
    assert ".tan" in there and ".sine" not in there
