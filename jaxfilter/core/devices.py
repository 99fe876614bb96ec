"""Running under `jax.shard_map`, which types each value by the mesh axes along which it varies.

It then refuses a loop that starts from a constant and goes on with data, and a branch that
returns one where the other returns data. A filter never talks to another device, so its inputs are
typed as constants on the way in, and its results as varying on the way out.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfilter.core.pytree import is_key, is_traced

T = TypeVar("T")
P = ParamSpec("P")


def unchecked(trace: Callable[[], T]) -> T:
    """Trace without the casts that `shard_map` puts between constants and varying values."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.manual_axes:
        return trace()
    found: list[T] = []
    # Only a `shard_map` can turn the casts off, and JAX 0.12 wants one to have axes to take over.
    released = mesh.update_axis_types(dict.fromkeys(mesh.manual_axes, jax.sharding.AxisType.Auto))
    with jax.sharding.use_abstract_mesh(released):
        inner = jax.shard_map(
            lambda: found.append(trace()),
            in_specs=(),
            out_specs=None,
            axis_names=set(mesh.manual_axes),
            check_vma=False,
        )
        jax.eval_shape(inner)
    return found[0]


def outside_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that lays out devices by itself, whatever `jax.set_mesh` says."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.sharding.get_abstract_mesh().empty or is_traced((args, kwargs)):
            return function(*args, **kwargs)

        def moved(leaf: Any) -> Any:
            """Arrays that were made under the mesh are tied to its devices."""
            if not isinstance(leaf, jax.Array):
                return leaf
            if not is_key(leaf):
                return jax.numpy.asarray(jax.device_get(leaf))
            data = moved(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))

        def move(value: Any) -> Any:
            if isinstance(value, dict):  # whose order JAX would not keep
                return {name: move(entry) for name, entry in value.items()}
            return jax.tree.map(moved, value)

        with jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())):
            return function(*map(move, args), **move(kwargs))

    return wrapped


def is_local(tree: Any) -> bool:
    """Whether every leaf is concrete, and is on the host or free to go to the default device."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return not is_traced(arrays) and not any(array.committed for array in arrays)


def _axes(aval: Any) -> frozenset[Any]:
    kind = getattr(aval, "manual_axis_type", None)
    return getattr(aval, "vma", frozenset()) if kind is None else kind.varying


def _retyped(aval: Any, *, axes: frozenset[Any], before: frozenset[Any]) -> Any:
    kind = getattr(aval, "manual_axis_type", None)
    if kind is None:
        return aval.update(vma=axes)
    return aval.update(manual_axis_type=kind.update(varying=axes))


# The identity, and so is its transpose, where that of `lax.pcast` is a sum over devices.
_retype = core.Primitive("jaxfilter_retype")
_retype.def_impl(lambda value, **_: value)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, value, **_: [value])
ad.deflinear2(_retype, lambda bar, _, axes, before: [_retype.bind(bar, axes=before, before=axes)])
batching.defvectorized(_retype)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The mesh axes along which some leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(_axes(jax.typeof(leaf)) for leaf in leaves))


def _vary(leaf: Any, axes: frozenset[Any]) -> Any:
    cast = partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"]
    return cast(leaf, tuple(axes))


def _leave(axes: frozenset[Any], leaf: Any) -> Any:
    if jax.typeof(leaf).sharding.mesh.empty:  # a constant from outside the mesh
        return _vary(leaf, axes)
    return _retype.bind(leaf, axes=axes, before=frozenset())


def _enter(axes: frozenset[Any], leaf: Any) -> Any:
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    own = _axes(jax.typeof(leaf))
    if own != axes and jax.dtypes.issubdtype(leaf.dtype, jax.numpy.inexact):
        # A shared parameter's gradient is summed over the devices here, once.
        leaf, own = _vary(leaf, axes - own), axes
    return _retype.bind(leaf, axes=frozenset(), before=own) if own else leaf


def on_each_device(function: Callable[..., T], axes: frozenset[Any], *args: Any) -> T:
    """`function(*args)`, for arguments that vary along these mesh axes."""
    result = function(*jax.tree.map(partial(_enter, axes), args))
    return jax.tree.map(partial(_leave, axes), result)


@contextmanager
def advising_on_shardings(tree: Any) -> Iterator[None]:
    """Say what to do when JAX refuses data whose type holds its sharding."""
    try:
        yield
    except Exception as error:
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        explicit = any(jax.typeof(array).sharding.mesh.explicit_axes for array in arrays)
        if not (explicit and re.search(r"[sS]hard|mesh|replicated", repr(error))):
            raise
        raise ValueError(
            "`ys` or the model is sharded on a mesh with explicit axes, as `jax.make_mesh` makes "
            "by default, and a filter cannot run on those. Pass it "
            "axis_types=(jax.sharding.AxisType.Auto,), or filter inside jax.shard_map."
        ) from error
