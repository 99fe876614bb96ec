"""Compile a loop over small arrays as one CPU kernel. A workaround for jaxlib 0.10.

XLA launches each operation of a loop as a kernel of its own, and in a Kalman step the launches
cost several times what the arithmetic does. It can emit a whole call as one kernel, but chooses
that only for loops that touch under a kilobyte. Here a call gets the attribute that asks for it.

Such a kernel can't use XLA's libraries, and which operations go to those depends on their sizes.
So the choice is made when the call is lowered, after any `vmap` or `grad` has changed it.
"""

import math
import os
import platform
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfilter.core.program import opened

T = TypeVar("T")

# What XLA gives to a library is known for this version and processor, with its default flags.
CAN_FUSE = jaxlib.version.__version__ == "0.10.2" and platform.machine() == "x86_64"
if CAN_FUSE:  # any other version runs nothing of this file but plain `lax.scan`
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import func as _func
    from jax.extend.mlir.dialects import stablehlo

    func: Any = _func  # its stubs lack the constructors that are written by hand
OTHER_RULES = re.compile("fusion_type|onednn|xnn|small_while_loop")
LIBRARY_SIZE = 4096  # the terms from which a library takes a sum
LIBRARY_SIDE = 8  # the side from which it takes a product of matrices
LARGEST = 2**15  # the values of one operation in a loop, past which threads gain more

_FREE = """return while case if constant tuple get_tuple_element reshape broadcast_in_dim slice
    dynamic_slice dynamic_update_slice"""
_PLAIN = """abs acos add and asin atan atan2 bitcast_convert ceil clamp compare concatenate convert
    cosh cosine divide erf erf_inv erfc exponential exponential_minus_one floor gather iota
    is_finite lgamma log log_plus_one maximum minimum multiply negate not or pad power remainder
    reverse round_nearest_afz round_nearest_even rsqrt select shift_left shift_right_arithmetic
    shift_right_logical sign sine sinh sqrt square subtract tan tanh transpose xor"""
FREE, PLAIN = frozenset(_FREE.split()), frozenset(_PLAIN.split())


def _size(value: Any) -> int:
    return math.prod(ir.RankedTensorType(value.type).shape)


def _callee(call: Any) -> str:
    return ir.FlatSymbolRefAttr(call.attributes["callee"]).value


def _is_own_product(op: Any) -> bool:
    """Whether XLA writes a product's loops itself: for tiny matrices, or with a vector."""
    axes = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
    shape = ir.RankedTensorType(op.operands[0].type).shape
    batch, inner = (
        math.prod(shape[a] for a in part)
        for part in (axes.lhs_batching_dimensions, axes.lhs_contracting_dimensions)
    )
    rows, columns = (_size(value) // max(batch * inner, 1) for value in op.operands)
    terms, (fewer, more) = batch * rows * inner * columns, sorted((rows, columns))
    if batch == fewer == 1 < more:
        return 0 < terms <= 4 * LARGEST
    # Some of these are rewritten as sums.
    return (fewer == 1 or max(more, inner) < LIBRARY_SIDE) and 0 < terms < LIBRARY_SIZE


def _is_allowed(op: Any, repeated: bool) -> bool:
    name = op.name.partition(".")[2]
    if name in ("reduce", "reduce_window"):
        return _size(op.operands[0]) < LIBRARY_SIZE
    if name == "dot_general":
        return _is_own_product(op)
    return name in FREE or (name in PLAIN and not (repeated and _size(op.results[0]) > LARGEST))


def _fits(op: Any, functions: Any, seen: set[tuple[str, bool]], repeated: bool = False) -> bool:
    """Whether one kernel can hold an operation and all inside it, and loses nothing by that."""
    if op.name == "func.call":
        if (_callee(op), repeated) in seen:
            return True
        seen.add((_callee(op), repeated))
        op = functions[_callee(op)].operation
    elif not _is_allowed(op, repeated):
        return False
    repeated |= op.name == "stablehlo.while"
    inside = (inner.operation for region in op.regions for block in region for inner in block)
    return all(_fits(inner, functions, seen, repeated) for inner in inside)


def _redirect(call: Any, module: Any) -> None:
    """Send a call through a function that XLA will emit as one kernel.

    XLA aborts if that function leaves an argument unused. So it takes one tuple, and a spare
    result reads a spare entry of it, whatever else is simplified away.
    """
    given, found = ([value.type for value in values] for values in (call.operands, call.results))
    bit = ir.RankedTensorType.get((), ir.IntegerType.get_signless(1))

    def define(arguments: list[Any], results: list[Any], body: Callable[..., list[Any]]) -> Any:
        with ir.InsertionPoint(module.module.body):
            new = func.FuncOp("fused", (arguments, results), visibility="private")
        module.symbol_table.insert(new)  # which makes its name unique
        with ir.InsertionPoint(new.add_entry_block()):
            func.ReturnOp(body(*new.arguments))
        return new

    def unpack(packed: Any) -> list[Any]:
        *parts, spare = (stablehlo.get_tuple_element(packed, k) for k in range(len(given) + 1))
        return [*func.CallOp(found, _callee(call), parts).results, stablehlo.not_(spare)]

    def pack(*parts: Any) -> list[Any]:
        inner = func.CallOp(kernel, [stablehlo.tuple([*parts, mlir.ir_constant(np.True_)])])
        wanted = {"xla_cpu_small_call": "true", "inlineable": "false"}
        inner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {key: ir.StringAttr.get(text) for key, text in wanted.items()}
        )
        return list(inner.results)[:-1]

    kernel = define([ir.TupleType.get_tuple([*given, bit])], [*found, bit], unpack)
    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(define(given, found, pack).name.value)


def _is_for_this_cpu(module: Any) -> bool:
    return (
        tuple(module.platforms) == ("cpu",)
        and getattr(module.axis_context, "num_devices", None) == 1
        and not module.lowering_parameters.for_export
        and not OTHER_RULES.search(os.environ.get("XLA_FLAGS", ""))
    )


def _lower(context: Any, value: Any) -> list[Any]:
    module, call = context.module_context, getattr(value.owner, "operation", None)
    is_ours = call is not None and call.name == "func.call" and "one_kernel" in _callee(call)
    if call is not None and is_ours and "examined" not in call.attributes:
        call.attributes["examined"] = ir.BoolAttr.get(True)
        if _is_for_this_cpu(module) and _fits(call, module.symbol_table, set()):
            _redirect(call, module)
    return [value]


def _mark(value: Any) -> Any:
    """The same value. When it is lowered, the call that gave it is examined."""
    if isinstance(value, ad.Zero) or not jax.dtypes.issubdtype(
        jax.typeof(value).dtype, np.floating
    ):
        return value
    return _identity.bind(value)


if CAN_FUSE:
    _identity = core.Primitive("mark_one_kernel")
    _identity.def_impl(lambda value: value)
    _identity.def_abstract_eval(lambda value: value)
    ad.deflinear2(_identity, lambda cotangent, _: [_mark(cotangent)])
    batching.defvectorized(_identity)
    mlir.register_lowering(_identity, _lower, cacheable=False)


def fused(function: Callable[[], T]) -> T:
    """`function()`, as one kernel where that is possible. So are its derivatives."""
    if not CAN_FUSE:
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    program = opened(traced)

    @jax.jit
    def one_kernel(*args: Any) -> list[Any]:
        return jax.core.eval_jaxpr(program, [], *args)

    # In reverse mode the arguments' marks are on the results.
    results = one_kernel(*map(_mark, traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_mark, results))


def fused_scan(step: Callable[..., Any], carry: Any, rows: Any, **options: Any) -> Any:
    """`lax.scan`, `fused`."""
    return fused(lambda: lax.scan(step, carry, rows, **options))
