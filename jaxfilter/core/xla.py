"""The shared workarounds for XLA, each with the jaxlib that needs it."""

import inspect
import os
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax
from jax.extend import core

from jaxfilter.core.devices import advising_on_shardings, on_each_device, varying_axes

T = TypeVar("T")
P = ParamSpec("P")

# jaxlib 0.10 still has its first CPU emitter, which compiles in half the time. Later ones have not.
HAS_QUICK_EMITTER = jaxlib.version.__version__.startswith("0.10.")
# Later ones make some products slow, and one wrong: see `with_vector` and `matmul`.
HAS_FAULTY_PRODUCTS = jaxlib.version.__version_info__ >= (0, 11)
MOST_UNROLLED = 16  # steps of a `short_scan`
# JAX 0.7.2 has this in `jax.core` alone, where 0.10 deprecates it.
_trace_state = (
    core if hasattr(core, "get_opaque_trace_state") else jax.core
).get_opaque_trace_state
# JAX 0.7.2 has this in `jax.experimental` alone, from which later versions drop it.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def is_outermost() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation encloses the call."""
    present = _trace_state()
    with jax.core.eval_context():
        return present == _trace_state()


def _options(small: bool) -> dict[str, Any]:
    """What an outermost program asks of jaxlib 0.10's compiler, to be ready sooner."""
    quick = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    }
    return quick | ({"xla_backend_optimization_level": 0} if small else {})


def jit(
    *static_argnames: str, is_small: Callable[..., bool] = lambda *args, **kwargs: False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit`, which compiles sooner where no transformation encloses the call.

    JAX takes compiler options only on an outermost `jit`, and they hold for that program alone.
    `is_small` tells from the arguments that there is too little work to be worth optimising.
    Under `jax.shard_map` the function runs on each device apart.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        nested = jax.jit(function, static_argnames=static_argnames)
        signature = inspect.signature(function)

        @cache
        def outermost(small: bool) -> Callable[..., T]:
            options = _options(small)
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if axes := varying_axes((args, kwargs)):
                traced = signature.bind(*args, **kwargs).arguments
                fixed = {name: traced.pop(name) for name in static_argnames if name in traced}
                return on_each_device(lambda traced: nested(**traced, **fixed), axes, traced)
            with advising_on_shardings((args, kwargs)):
                if HAS_QUICK_EMITTER and is_outermost() and jax.default_backend() == "cpu":
                    return outermost(is_small(*args, **kwargs))(*args, **kwargs)
                return nested(*args, **kwargs)

        return call

    return decorate


def once(values: Array) -> Array:
    """The same values, computed once and stored.

    XLA copies cheap operations, sines among them, into every loop that reads their result, and
    computes them again for each element of a broadcast. It never copies a division. Seen on
    jaxlib 0.10.
    """
    return values / jnp.where(jnp.isnan(values), 2, 1).astype(values.dtype)


def short_scan(
    step: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any, reverse: bool = False
) -> tuple[T, Any]:
    """`lax.scan` over the rows of a matrix, which an accelerator unrolls if they are few.

    A CPU compiles a loop sooner. On a GPU it cuts the step's CUDA graph, and makes the host wait
    for any branch that holds it.
    """
    scan = partial(lax.scan, step, carry, rows, reverse=reverse)
    if len(jax.tree.leaves(rows)[0]) > MOST_UNROLLED:
        return scan()
    return lax.platform_dependent(cpu=scan, default=partial(scan, unroll=True))


def with_vector(product: Callable[..., Array], a: Array, b: Array) -> Array:
    """product(a, b, precision=...) at full precision, where one factor is a vector or a stack.

    jaxlib 0.12 gives such a product to a slow loop if it asks for full precision, which a CPU
    gives without being asked.
    """
    asking = partial(product, precision=lax.Precision.HIGHEST)
    if not HAS_FAULTY_PRODUCTS:
        return asking(a, b)
    plain = partial(product, precision=lax.Precision.DEFAULT)
    return lax.platform_dependent(a, b, cpu=plain, default=asking)


def matmul(a: Array, b: Array) -> Array:
    """a @ b at full precision. The default is TF32 on a GPU and bfloat16 on a TPU."""
    if HAS_FAULTY_PRODUCTS and a.size == b.size == a.shape[-1]:
        # jaxlib 0.11 and 0.12 add uninitialised memory to (x[None] * w[None] * x[None]).sum(), the
        # variance of points on a line, from 4,096 points up. Stored factors are safe.
        a, b = once(a), once(b)
    if min(a.ndim, b.ndim) == 1:
        return with_vector(jnp.matmul, a, b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
