"""`vmap` with the batch as the last axis of every array, for arithmetic on small matrices.

JAX moves a batch to the front. XLA's loops on a CPU vectorise the last axis, which is then too
short to fill a register.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxfilter.core.jaxprs import as_jaxpr, evaluate
from jaxfilter.core.xla import stored

FEWEST = 16  # members, which fill a register or two
LONGEST_SUM = 32  # terms, up to which a sum is written out

# JAX's own rules leave the batch in place for the operations that have one operand.
_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min"}
_ELEMENTWISE |= {"and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge", "select_n"}


class _Value(NamedTuple):
    """An array, and whether it has the batch as an added last axis."""

    array: Any
    batched: bool


def _sum(terms: Array, axis: int) -> Array:
    """jaxlib 0.12 takes twenty times as long over a short axis that is not the last."""
    return stored(reduce(jnp.add, jnp.unstack(terms, axis=axis)))


def axes_of(batched: Any, axis: int) -> Any:
    """The axes that `jax.vmap` takes, from a boolean for each leaf."""
    return jax.tree.map(lambda has_batch: axis if has_batch else None, batched)


def batched_results(function: Callable[..., Any], axes: Any, *args: Any) -> Any:
    """For each result of `jax.vmap(function, axes)`, whether it differs between the members."""
    found = []
    report = jax.custom_batching.custom_vmap(lambda args, results: results)

    @report.def_vmap
    def _(size: int, batched: Any, args: Any, results: Any) -> Any:
        found.append(batched[1])
        return results, batched[1]

    jax.eval_shape(jax.vmap(lambda *args: report(args, function(*args)), axes), *args)
    return found[0]


def _by_vmap(eqn: Any, operands: list[_Value]) -> list[_Value]:
    """An operation under JAX's own rule."""
    function, (arrays, batched) = (
        partial(evaluate, as_jaxpr(eqn)),
        map(list, zip(*operands, strict=True)),
    )
    axes, batched = (axes_of(batched, -1),), [True] * len(eqn.outvars)
    if eqn.primitive.multiple_results and eqn.primitive.name not in ("split", "unstack"):
        batched = batched_results(function, axes, arrays)
    return list(map(_Value, jax.vmap(function, axes, axes_of(batched, -1))(arrays), batched))


class _Evaluator(NamedTuple):
    """Evaluates jaxprs for a batch of this size."""

    size: int

    def spread(self, value: _Value) -> Array:
        """The array, repeated for each member if it has no batch."""
        a = jnp.asarray(value.array)
        return a if value.batched else jnp.broadcast_to(a[..., None], (*a.shape, self.size))

    def run(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        """The results of a closed jaxpr."""
        jaxpr, given = closed.jaxpr, [*(_Value(a, False) for a in closed.consts), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, core.Literal) else values[atom]

        for eqn in jaxpr.eqns:
            found = self.apply(eqn, [read(atom) for atom in eqn.invars])
            values.update(zip(eqn.outvars, found, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, eqn: Any, operands: list[_Value]) -> list[_Value]:
        """The results of one operation."""
        name = eqn.primitive.name
        if not any(v.batched for v in operands):
            return [_Value(a, False) for a in evaluate(as_jaxpr(eqn), [v.array for v in operands])]
        if name == "jit":
            return self.run(eqn.params["jaxpr"], operands)
        if name == "cond" and not operands[0].batched:
            return self.switch(eqn, operands)
        found = self.by_own_rule(eqn, operands)
        return _by_vmap(eqn, operands) if found is None else [_Value(a, True) for a in found]

    def by_own_rule(self, eqn: Any, operands: list[_Value]) -> list[Array] | None:
        """The results of an operation whose rule in JAX moves the batch, or None for another."""
        name, params, first = eqn.primitive.name, eqn.params, operands[0]
        if eqn.primitive.multiple_results:
            return None
        shape = (*eqn.outvars[0].aval.shape, self.size)
        if name in _ELEMENTWISE:
            return evaluate(
                as_jaxpr(eqn), [jnp.broadcast_to(self.spread(v), shape) for v in operands]
            )
        if name in ("concatenate", "stack"):  # XLA vectorises nothing that it fuses into these
            return evaluate(as_jaxpr(eqn), [stored(self.spread(v)) for v in operands])
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(first.array, shape, axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [first.array.reshape(shape)]
        if name == "reduce_sum" and len(params["axes"]) == 1:
            (axis,) = params["axes"]
            return [_sum(first.array, axis)] if 0 < first.array.shape[axis] <= LONGEST_SUM else None
        if name == "dot_general" and all(v.batched for v in operands):
            return _product(eqn, *(v.array for v in operands))
        return None

    def switch(self, eqn: Any, operands: list[_Value]) -> list[_Value]:
        """The results of a branch that the whole batch takes."""
        arrays, batched = map(list, zip(*operands, strict=True))
        wanted = batched_results(partial(evaluate, as_jaxpr(eqn)), (axes_of(batched, -1),), arrays)
        each = [partial(self.results, b, operands[1:], wanted) for b in eqn.params["branches"]]
        if not (platforms := eqn.params.get("branches_platforms")):
            return list(map(_Value, lax.switch(arrays[0], each), wanted))
        # The program may yet be exported for another platform.
        named = {k: f for f, on in zip(each, platforms, strict=True) for k in on or ["default"]}
        return list(map(_Value, lax.platform_dependent(**named), wanted))

    def results(self, closed: Any, arguments: Sequence[_Value], wanted: list[bool]) -> list[Array]:
        """The results of a closed jaxpr, with the batch where it is `wanted`."""
        pairs = zip(self.run(closed, arguments), wanted, strict=True)
        return [self.spread(value) if has_batch else value.array for value, has_batch in pairs]


def _product(eqn: Any, a: Array, b: Array) -> list[Array] | None:
    """A product of matrices or vectors as a sum, or None if it is another or a long one."""
    (left, right), (stacked, _) = eqn.params["dimension_numbers"]
    if stacked or len(left) != 1 or not a.dtype == b.dtype == eqn.outvars[0].aval.dtype:
        return None
    if not 0 < a.shape[left[0]] <= LONGEST_SUM:
        return None
    a, b = jnp.moveaxis(stored(a), left[0], 0), jnp.moveaxis(stored(b), right[0], 0)
    rows, columns = range(1, a.ndim - 1), range(a.ndim - 1, a.ndim + b.ndim - 3)
    return [_sum(jnp.expand_dims(a, columns) * jnp.expand_dims(b, rows), 0)]


def vmap(function: Callable[..., Any], size: int, batched: Any, wanted: Any) -> Callable[..., Any]:
    """The function for a batch on the last axis of the `batched` arguments and `wanted` results.

    Each of those two has a boolean for each leaf.
    """

    def member(a: Array, has_batch: bool) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(a)
        shape = kind.shape[: kind.ndim - has_batch]
        return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)

    def mapped(*args: Any) -> Any:
        closed = jax.make_jaxpr(function)(*jax.tree.map(member, args, tuple(batched)))
        values = list(map(_Value, jax.tree.leaves(args), jax.tree.leaves(batched)))
        flags, structure = jax.tree.flatten(wanted)
        return jax.tree.unflatten(structure, _Evaluator(size).results(closed, values, flags))

    return mapped


def moved(tree: Any, batched: Any, source: int, destination: int) -> Any:
    """The arrays, with the batch moved to another axis in those that are `batched`."""
    move = partial(jnp.moveaxis, source=source, destination=destination)
    return jax.tree.map(lambda a, has_batch: move(a) if has_batch else a, tree, batched)
