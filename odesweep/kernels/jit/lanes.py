"""Numba types over LLVM vectors, with one draw in each lane.

Code written with them reads like scalar code and is always vectorised. No operation mixes lanes
except `any_of`, which may only decide whether to skip masked work. A draw's bits therefore do not
depend on its neighbours.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from odesweep.kernels.jit.pipeline import compiled as compiled
from odesweep.kernels.jit.vectors import DOUBLE, FUSE, INT32, INT64, broadcast, call_llvm, pin, vector

# Annotations for compiled functions. These values exist only inside Numba.
Lanes: TypeAlias = Any  # a double for each draw
Mask: TypeAlias = Any  # a truth value for each draw
Rows: TypeAlias = Any  # an array of Lanes
Pointer: TypeAlias = Any  # the data of a NumPy array
int64, uint64 = types.int64, types.uint64


class OfWidth(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")


class LanesType(OfWidth):
    pass


class MaskType(OfWidth):
    pass


class RowsType(OfWidth):
    pinned = False


class PinnedRowsType(RowsType):
    """Rows that are written exactly as the code says.

    Left to itself LLVM turns `x = where(mask, y, x)` into a masked store, which is very slow on AMD.
    """

    pinned = True


class OneLaneType(OfWidth):
    """One lane of some rows, which reads as if every lane held its values."""


def represent(numba_type: type, llvm_type: Callable[[int], ir.Type]) -> None:
    @register_model(numba_type)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, instance: OfWidth) -> None:
            super().__init__(manager, instance, llvm_type(instance.width))


represent(LanesType, vector)
represent(MaskType, lambda width: vector(width, ir.IntType(1)))
represent(RowsType, lambda width: vector(width).as_pointer())
represent(PinnedRowsType, lambda width: vector(width).as_pointer())
represent(OneLaneType, lambda width: DOUBLE.as_pointer())


def _define(function: Any, takes: str, gives: str, emit: Callable[..., ir.Value]) -> None:
    """Teach Numba an operation. L stands for lanes (or a number to broadcast), M for a mask."""
    wide = {"L": LanesType, "M": MaskType}
    scalar = {"L": types.float64, "M": types.boolean}

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        width = next(arg.width for arg in signature.args if isinstance(arg, OfWidth))
        return emit(builder, *(broadcast(builder, arg, width) for arg in args))

    class Typing(AbstractTemplate):
        key = function

        def generic(self, args: Any, kwargs: Any) -> Any:
            if len(args) != len(takes):
                return None
            pairs = list(zip(takes, args, strict=True))
            widths = [arg.width for kind, arg in pairs if isinstance(arg, wide[kind])]
            if not widths:
                return None
            result = wide[gives](widths[0]) if gives else types.boolean
            return result(*(arg if isinstance(arg, wide[kind]) else scalar[kind] for kind, arg in pairs))

    infer_global(function, types.Function(Typing))
    for choice in range(1, 2 ** len(takes)):
        forms = [wide[kind] if choice >> i & 1 else scalar[kind] for i, kind in enumerate(takes)]
        lower_builtin(function, *forms)(lower)


def _operation(takes: str, gives: str) -> Callable[[Callable[..., ir.Value]], Callable[..., Any]]:
    """In compiled code, a call of the decorated function becomes the instructions that it emits."""

    def register(emit: Callable[..., ir.Value]) -> Callable[..., Any]:
        _define(emit, takes, gives, emit)
        return emit

    return register


def _instruction(name: str, *before: Any, **options: Any) -> Callable[..., ir.Value]:
    return lambda builder, *args: getattr(builder, name)(*before, *args, **options)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), "LL", "L", _instruction(_code, flags=FUSE))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), "LL", "M", _instruction("fcmp_ordered", _code))
for _name, _code in {"and_": "and_", "iand": "and_", "or_": "or_", "ior": "or_"}.items():
    _define(getattr(operator, _name), "MM", "M", _instruction(_code))
_define(operator.ne, "LL", "M", _instruction("fcmp_unordered", "!="))
_define(operator.invert, "M", "M", _instruction("not_"))
_define(operator.neg, "L", "L", _instruction("fneg"))
_define(abs, "L", "L", lambda builder, x: call_llvm(builder, "fabs", x))


@_operation("MLL", "L")
def where(builder: ir.IRBuilder, mask: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(mask, a, b)


@_operation("LL", "L")
def larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """The larger of two values, and the second if either is NaN: one instruction on x86."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_operation("LL", "L")
def smaller(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """The smaller of two values, and the second if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_operation("LL", "L")
def worse(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """The larger of two magnitudes to six digits, and NaN if either is: one instruction on x86.

    Doubles without a sign are ordered like their upper halves, with NaN above infinity.
    """
    x, y = (builder.bitcast(value, vector(2 * a.type.count, INT32)) for value in (a, b))
    return builder.bitcast(builder.select(builder.icmp_unsigned(">", x, y), x, y), a.type)


@_operation("L", "L")
def sqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return call_llvm(builder, "sqrt", x)


@_operation("L", "L")
def rough_log2(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Within 0.09 below the logarithm, from the bits alone. Zero gives -1023, and infinity or NaN about 1024."""
    width = x.type.count
    bits = builder.lshr(builder.bitcast(x, vector(width, INT64)), broadcast(builder, INT64(20), width))
    whole = builder.bitcast(builder.or_(bits, broadcast(builder, INT64(0x4130000000000000), width)), x.type)
    return builder.fsub(whole, broadcast(builder, DOUBLE(2.0**20 + 1023), width))


@_operation("L", "L")
def rough_reciprocal(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Within 6 % of 1 / x, for a positive x between 1e-307 and 1e307."""
    width = x.type.count
    bits = builder.sub(broadcast(builder, INT64(0x7FDE623822FC16E6), width), builder.bitcast(x, vector(width, INT64)))
    return builder.bitcast(bits, x.type)


@_operation("L", "L")
def _from_log2(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """The inverse of `rough_log2`."""
    width = x.type.count
    bits = builder.bitcast(builder.fadd(x, broadcast(builder, DOUBLE(2.0**20 + 1023), width)), vector(width, INT64))
    return builder.bitcast(builder.shl(bits, broadcast(builder, INT64(20), width)), x.type)


@_operation("L", "L")
def _floor(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """For a small number that is not whole. Without SSE4 the true floor would be a library call."""
    width = x.type.count
    half, rounder = broadcast(builder, DOUBLE(0.5), width), broadcast(builder, DOUBLE(1.5 * 2**52), width)
    return builder.fsub(builder.fadd(builder.fsub(x, half), rounder), rounder)


@compiled
def rough_exp2(x: Lanes) -> Lanes:
    """Within 0.3 % of 2^x, for x between -1022 and 1023."""
    part = x - _floor(x)
    return _from_log2(x - 0.344 * part * (1.0 - part))


@_operation("M", "")
def any_of(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    bits = ir.IntType(mask.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


@infer_global(operator.getitem)
class _GetRow(AbstractTemplate):
    def generic(self, args: Any, kwargs: Any) -> Any:
        return LanesType(args[0].width)(args[0], types.intp) if isinstance(args[0], RowsType | OneLaneType) else None


@infer_global(operator.setitem)
class _SetRow(AbstractTemplate):
    def generic(self, args: Any, kwargs: Any) -> Any:
        if not isinstance(args[0], RowsType):
            return None
        return types.void(args[0], types.intp, args[2] if isinstance(args[2], LanesType) else types.float64)


@lower_builtin(operator.getitem, RowsType, types.intp)
def _get_row(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    return builder.load(builder.gep(args[0], [args[1]], inbounds=True))


@lower_builtin(operator.getitem, OneLaneType, types.intp)
def _get_lane(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    width = signature.args[0].width
    return broadcast(builder, builder.load(builder.gep(args[0], [builder.mul(args[1], INT64(width))])), width)


@intrinsic
def one_lane(_: Any, rows: RowsType, lane: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.gep(builder.bitcast(args[0], DOUBLE.as_pointer()), [args[1]])

    return OneLaneType(rows.width)(rows, types.intp), lower


@lower_builtin(operator.setitem, RowsType, types.intp, types.Any)
def _set_row(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    value = broadcast(builder, args[2], signature.args[0].width)
    store = builder.store(value, builder.gep(args[0], [args[1]], inbounds=True))
    if signature.args[0].pinned:
        pin(store)
    return context.get_dummy_value()


@intrinsic
def rows_from(_: Any, rows: RowsType, first: Any) -> Any:
    """The rows from this one on."""
    return rows(rows, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]], inbounds=True)


@intrinsic
def at(_: Any, rows: RowsType, doubles: Any) -> Any:
    """The same for a row from a table, which counts in doubles so that the address takes no arithmetic."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        first = builder.bitcast(args[0], DOUBLE.as_pointer())
        return builder.bitcast(builder.gep(first, [args[1]], inbounds=True), args[0].type)

    return rows(rows, types.intp), lower


@intrinsic
def weighed(_: Any, rows: RowsType, stride: Any, weights: Any, count: Any) -> Any:
    """The sum of weights[j] * rows[j * stride] for j below the count, which must be a constant once all is inlined."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        total = None
        for j in range(len(weights)):
            row = builder.load(builder.gep(args[0], [builder.mul(args[1], INT64(j))]))
            term = builder.fmul(broadcast(builder, builder.extract_value(args[2], j), rows.width), row, flags=FUSE)
            wanted = builder.icmp_signed("<", INT64(j), args[3])
            total = builder.select(wanted, builder.fadd(total, term, flags=FUSE), total) if j else term
        return total

    return LanesType(rows.width)(rows, types.intp, weights, types.intp), lower


@intrinsic
def plain(_: Any, rows: RowsType) -> Any:
    """The same rows, not pinned. For code that has no masks."""
    return RowsType(rows.width)(rows), lambda context, builder, _, args: args[0]


@intrinsic
def as_rows(_: Any, data: Any, like: OfWidth) -> Any:
    """An aligned array's data."""
    pointer = vector(like.width).as_pointer()
    return RowsType(like.width)(data, like), lambda context, builder, _, args: builder.bitcast(args[0], pointer)


def _addresses(builder: ir.IRBuilder, data: ir.Value, offset: ir.Value, index: ir.Value) -> list[ir.Value]:
    # Indices are doubles like every other lane value; 32-bit conversion is one instruction everywhere.
    width = index.type.count
    whole, base = builder.fptosi(index, vector(width, INT32)), builder.gep(data, [offset])
    return [builder.gep(base, [builder.extract_element(whole, INT32(lane))]) for lane in range(width)]


@intrinsic
def gather(_: Any, data: Any, offset: Any, index: Any) -> Any:
    """data[offset + index] for each lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        result = vector(index.width)(ir.Undefined)
        for lane, address in enumerate(_addresses(builder, *args)):
            result = builder.insert_element(result, builder.load(address), INT32(lane))
        return result

    return index(data, types.intp, index), lower


@intrinsic
def scatter(_: Any, data: Any, offset: Any, index: Any, value: Any, mask: Any) -> Any:
    """data[offset + index] = value for each lane in the mask."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        # The other lanes write to a dummy, which is cheaper than a branch that cannot be predicted.
        dummy = cgutils.alloca_once(builder, DOUBLE)
        for lane, address in enumerate(_addresses(builder, *args[:3])):
            element, chosen = (builder.extract_element(arg, INT32(lane)) for arg in args[3:])
            builder.store(element, builder.select(chosen, address, dummy))
        return context.get_dummy_value()

    return types.void(data, types.intp, index, value, mask), lower


@intrinsic
def rarely(_: Any) -> Any:
    """Keep the calling function out of line, so that it takes no registers from the loop around it."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        builder.function.attributes.add("cold")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), lower


@intrinsic
def apart(_: Any) -> Any:
    """The same for a function that runs often, and whose own loop needs all the registers."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), lower


@intrinsic
def is_set(_: Any, flag: Any) -> Any:
    """Read a flag that another thread writes. A plain load would be moved out of the loop."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        value = builder.load_atomic(args[0], "monotonic", 8)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(flag), lower


@intrinsic
def lane_numbers(_: Any, like: OfWidth) -> Any:
    numbers = vector(like.width)([float(lane) for lane in range(like.width)])
    return LanesType(like.width)(like), lambda *_: numbers


@intrinsic
def in_lane(_: Any, values: OfWidth, lane: Any) -> Any:
    """One lane's number, or its truth value in a mask."""
    scalar = types.boolean if isinstance(values, MaskType) else types.float64
    return scalar(values, types.intp), lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic
def count_of(_: Any, mask: MaskType) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.ctpop(builder.zext(builder.bitcast(args[0], ir.IntType(mask.width)), INT64))

    return types.intp(mask), lower


@intrinsic
def read_run(_: Any, data: Any, offset: Any, like: OfWidth) -> Any:
    """Consecutive elements of an array, one in each lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.load(builder.bitcast(builder.gep(args[0], [args[1]]), vector(like.width).as_pointer()), align=8)

    return LanesType(like.width)(data, types.intp, like), lower


@intrinsic
def write_run(_: Any, data: Any, offset: Any, value: LanesType) -> Any:
    """Also fetches the memory ahead: the processor cannot follow a stream for each draw and value."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        builder.store(args[2], builder.bitcast(builder.gep(args[0], [args[1]]), args[2].type.as_pointer()), align=8)
        ahead = builder.gep(args[0], [builder.add(args[1], INT64(24))])
        kind = ir.FunctionType(ir.VoidType(), [ahead.type, INT32, INT32, INT32])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [ahead, INT32(1), INT32(3), INT32(1)])  # for writing, into the nearest data cache
        return context.get_dummy_value()

    return types.void(data, types.intp, value), lower
