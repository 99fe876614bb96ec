"""The batching rules of a CPU, against a loop over the members."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfilter.core.batch_last import FEWEST
from jaxfilter.core.batching import in_parts
from jaxfilter.core.control import batch_max, when
from jaxfilter.engine.scan import vectorised_loop

TABLE = np.linspace(-1, 2, 12, dtype=np.float32).reshape(4, 3)


@jax.custom_jvp
def steep(x):
    return x


steep.defjvp(lambda primals, tangents: (primals[0], 3 * tangents[0]))


def run(loop, scale, ys):
    """A step with an operation for each rule, and several for none. `count` has no batch."""

    def step(carry, y):
        x, count = carry
        square = jnp.outer(x, y) + jnp.eye(3)
        key = jax.random.fold_in(jax.random.key(0), (y[0] > 0).astype(jnp.int32))
        key = jnp.stack([key, jax.random.key(1)])[0]
        parts = [
            square @ y,
            (square.T @ square).sum(0),
            (TABLE @ x)[1:],
            jnp.concatenate([jnp.ones(1), square.reshape(-1)[::5]]),
            jnp.asarray(TABLE)[jnp.argmax(y)],
            jnp.where(y[0] > 0, x, 0.5),
            jnp.clip(jnp.pad(x[:1], (1, 1), constant_values=y[1]), -0.5, y[2] ** 2),
            when(y[1] > 1, lambda: jnp.cumsum(x), y),
            lax.cond(y[2] > 0, jnp.sin, jnp.cos, x),
            lax.fori_loop(0, 2, lambda k, x: x * y[k], x),
            jax.random.normal(key, (3,)),
            steep(x) * scale,
        ]
        x = jnp.tanh(0.2 * jnp.stack(parts, 1).sum(1))
        return (x, count + scale), (x, count)

    return loop(step, (jnp.ones(3), jnp.zeros(())), ys)


def draw(*shape):
    return jnp.asarray(np.random.default_rng(0).normal(size=shape), float)


def assert_close(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-4, atol=2e-5)


@pytest.mark.parametrize("size", [3, FEWEST + 1])
def test_a_vectorised_loop_has_the_values_and_gradients_of_each_member(size):
    def both(loop, mapped):
        def total(scale, ys):
            found = mapped(lambda ys: run(loop, scale, ys), ys)
            return (found[1][0] ** 2).sum() + found[1][1].sum(), found

        return jax.jit(jax.grad(total, (0, 1), has_aux=True))(0.7, draw(size, 4, 3))

    assert_close(both(vectorised_loop, lambda f, ys: jax.vmap(f)(ys)), both(lax.scan, lax.map))


def test_a_vectorised_loop_takes_two_batches_and_a_gradient_inside_them():
    def gradients(loop):
        def total(ys):
            return loop(lambda x, y: (jnp.sin(x * y), x.sum()), jnp.ones(3), ys)[1].sum()

        each = lambda ys: (total(ys), jax.grad(total)(ys))  # noqa: E731
        return jax.jit(jax.vmap(jax.vmap(each, 1)))(draw(2, 4, FEWEST, 3))

    assert_close(gradients(vectorised_loop), gradients(lax.scan))


def test_a_vectorised_loop_is_exported_with_each_platforms_own_branch():
    def one(ys):
        step = lambda x, y: (lax.platform_dependent(x + y, cpu=jnp.sin, default=jnp.tanh), None)  # noqa: E731
        return vectorised_loop(step, jnp.zeros(()), ys)[0]

    for platform, wanted in (("cpu", "sine"), ("cuda", "tanh"), ("tpu", "tanh")):
        exported = jax.export.export(jax.jit(jax.vmap(one)), platforms=[platform])(draw(FEWEST, 3))
        found = [name for name in ("sine", "tanh") if f"stablehlo.{name}" in exported.mlir_module()]
        assert found == [wanted]


def test_what_the_members_share_stays_out_of_the_batch():
    def one(ys):
        def step(count, y):
            return when(batch_max(y > 0), lambda: count + 1, count), None

        return vectorised_loop(step, jnp.zeros(()), ys)[0]

    ys = -jnp.ones((FEWEST, 5)).at[2, 1].set(-1).at[7, 3].set(-1)
    assert jax.vmap(one, out_axes=None)(ys) == 2


@pytest.mark.parametrize("size", [2, 3 * FEWEST + 2])
def test_parts_of_a_batch_that_overlap_count_each_member_once(size):
    def total(scale, ys):
        found = jax.vmap(lambda y: in_parts(lambda: jnp.sin(scale * y)))(ys)
        return found.sum(), found

    ys = draw(size, 2)
    expected = ((ys * np.cos(0.7 * ys)).sum(), 0.7 * np.cos(0.7 * ys)), np.sin(0.7 * ys)
    assert_close(jax.grad(total, (0, 1), has_aux=True)(0.7, ys), expected)
