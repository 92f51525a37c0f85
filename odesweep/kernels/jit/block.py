"""The Numba type of a block: the solver's only view of the model.

Sizes, offsets and routines are only declared here, and a model's module defines them.
So Numba's slow front end sees the solver once, however many models there are.
"""

from types import ModuleType
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, lower_setattr_generic

from odesweep.kernels.jit import block_layout
from odesweep.kernels.jit.lanes import LanesType, MaskType, OfWidth, PinnedRowsType, RowsType, represent
from odesweep.kernels.jit.vectors import DOUBLE, INT32, INT64, broadcast, pin, routine_type, vector

Block: TypeAlias = Any


class _ForStepper(OfWidth):
    def __init__(self, width: int, stepper: ModuleType) -> None:
        super().__init__(width)
        self.stepper = stepper
        self.name += stepper.__name__


class BlockType(_ForStepper):
    pass


class MemoryType(_ForStepper):
    """The array that holds the blocks."""


# Its memory, how many rows the two ends of the step lie from their places in the layout, and the call's table.
represent(BlockType, lambda width: ir.LiteralStructType([vector(width).as_pointer(), INT64, DOUBLE.as_pointer()]))
represent(MemoryType, lambda width: vector(width).as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = BlockType

    def generic_resolve(self, block: BlockType, name: str) -> Any:
        for names, kind in (
            (block_layout.VALUES, LanesType),
            (block_layout.MASKS, MaskType),
            ((*block_layout.ARRAYS, "carried"), PinnedRowsType),
        ):
            if name in names:
                return kind(block.width)
        if name == "stepper":
            return types.Module(block.stepper)
        return types.intp  # a fact; linking fails if the program has none of this name


def _declared(builder: ir.IRBuilder, name: str, kind: ir.Type) -> ir.Value:
    if name not in builder.module.globals:
        ir.GlobalVariable(builder.module, kind, name).global_constant = True
    return builder.module.globals[name]


def _number(builder: ir.IRBuilder, name: str) -> ir.Value:
    return builder.load(_declared(builder, name, INT64))


def _address(builder: ir.IRBuilder, block: ir.Value, name: str) -> ir.Value:
    row = _number(builder, f"offset.{name}")
    if name in (*block_layout.BEHIND, *block_layout.AHEAD):
        row = (builder.add if name in block_layout.BEHIND else builder.sub)(row, builder.extract_value(block, 1))
    return builder.gep(builder.extract_value(block, 0), [row], inbounds=True)


@lower_getattr_generic(BlockType)
def _get(context: Any, builder: ir.IRBuilder, kind: BlockType, block: ir.Value, name: str) -> ir.Value:
    if name == "stepper":
        return context.get_dummy_value()
    if name in block_layout.ARRAYS or name == "carried":
        return _address(builder, block, name)
    if name in block_layout.VALUES:
        return builder.load(_address(builder, block, name))
    if name in block_layout.MASKS:
        bits = builder.bitcast(builder.load(_address(builder, block, name)), vector(kind.width, INT64))
        return builder.icmp_signed("<", bits, bits.type(None))
    return _number(builder, f"fact.{name}")


@lower_setattr_generic(BlockType)
def _set(context: Any, builder: ir.IRBuilder, signature: Any, args: Any, name: str) -> None:
    (block, value), width = args, signature.args[0].width
    if name in block_layout.MASKS:
        value = builder.bitcast(builder.sext(value, vector(width, INT64)), vector(width))
    pin(builder.store(value, _address(builder, block, name)))


@intrinsic
def nth(_: Any, first: BlockType, index: Any) -> Any:
    """The block that lies so many blocks after the first."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        rows = builder.mul(args[1], _number(builder, "offset.size"))
        return builder.insert_value(args[0], builder.gep(builder.extract_value(args[0], 0), [rows]), 0)

    return first(first, types.intp), lower


@intrinsic
def moved_on(_: Any, block: BlockType) -> Any:
    """The same block, with the end of its last step as the beginning of the next."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        distance = builder.sub(_number(builder, "offset.t1"), _number(builder, "offset.t0"))
        return builder.insert_value(args[0], builder.sub(distance, builder.extract_value(args[0], 1)), 1)

    return block(block), lower


@intrinsic
def first_block(_: Any, memory: MemoryType, table: Any) -> Any:
    block = BlockType(memory.width, memory.stepper)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.insert_value(builder.insert_value(context.get_constant_null(block), args[0], 0), args[1], 2)

    return block(memory, table), lower


@intrinsic
def fill(_: Any, block: BlockType, value: Any) -> Any:
    """The same number in every lane."""
    signature = LanesType(block.width)(block, types.float64)
    return signature, lambda context, builder, _, args: broadcast(builder, args[1], block.width)


@intrinsic(prefer_literal=True)
def scratch(_: Any, block: BlockType, size: Any) -> Any:
    """Rows that last until the function returns: so many, or as many as the named fact says.

    For a small model LLVM turns them into registers.
    """

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        with builder.goto_entry_block():
            value = size.literal_value
            count = _number(builder, f"fact.{value}") if isinstance(value, str) else value
            return builder.alloca(vector(block.width), count, f"scratch.{value}")  # `linker` counts these

    return RowsType(block.width)(block, size), lower


@intrinsic(prefer_literal=True)
def indices(_: Any, block: BlockType, name: Any) -> Any:
    """The named table of the program."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        table = _declared(builder, f"index.{name.literal_value}", ir.ArrayType(INT32, 0))
        return builder.bitcast(table, INT32.as_pointer())

    return types.CPointer(types.int32)(block, name), lower


def _call(builder: ir.IRBuilder, name: str, block: ir.Value, args: list[ir.Value]) -> None:
    symbol = f"routine.{name}"
    if symbol not in builder.module.globals:
        ir.Function(builder.module, routine_type(args[0].type.count), symbol).attributes.add("nounwind")
    builder.call(builder.module.globals[symbol], [*args, builder.extract_value(block, 2)])


@intrinsic(prefer_literal=True)
def evaluate(_: Any, block: BlockType, name: Any, t: Any, reads: Any, out: Any) -> Any:
    """Run the named routine of the program, and write its results to `out`."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        _call(builder, name.literal_value, args[0], [*args[2:4], _address(builder, args[0], "constants"), args[4]])
        return context.get_dummy_value()

    return types.void(block, name, t, reads, out), lower


@intrinsic(prefer_literal=True)
def evaluate_with(_: Any, block: BlockType, name: Any, t: Any, reads: Any, constants: Any, out: Any) -> Any:
    """The same, with other constants than a block's own."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        _call(builder, name.literal_value, args[0], list(args[2:]))
        return context.get_dummy_value()

    return types.void(block, name, t, reads, constants, out), lower
