"""LLVM vector helpers, shared by the lane types and the generated routines."""

from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
FUSE = ("contract",)  # the one fast-math flag allowed: the others remove checks for NaN


def vector(width: int, element: ir.Type = DOUBLE) -> ir.VectorType:
    return ir.VectorType(element, width)


def routine_type(width: int) -> ir.FunctionType:
    """A routine takes the time, the rows that it reads, the constants, rows for its results, and the call's table."""
    return ir.FunctionType(ir.VoidType(), [vector(width), *[vector(width).as_pointer()] * 3, DOUBLE.as_pointer()])


def broadcast(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(vector(width, value.type)(ir.Undefined), value, INT32(0))
    return builder.shuffle_vector(first, first, vector(width, INT32)(None))


def call(builder: ir.IRBuilder, name: str, *args: ir.Value) -> ir.Value:
    """Call an outside function whose arguments and result have one type."""
    kind, module = args[0].type, builder.module
    function = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * len(args)), name)
    return builder.call(function, args)


def call_llvm(builder: ir.IRBuilder, name: str, *args: ir.Value) -> ir.Value:
    """Call the vector form of an LLVM intrinsic such as sqrt."""
    return call(builder, f"llvm.{name}.v{args[0].type.count}f64", *args)


def pin(access: ir.Instruction) -> ir.Instruction:
    """Make a load or a store volatile, for which llvmlite has no argument."""
    describe = access.descr

    def descr(text: list[str]) -> None:
        describe(text)
        text[-1] = text[-1].replace(access.opname, f"{access.opname} volatile", 1)

    access.descr = descr
    return access


@contextmanager
def counted_loop(builder: ir.IRBuilder, count: int) -> Iterator[ir.Value]:
    """Runs its body for 0 up to the count, which is at least 1."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(INT64)
    index.add_incoming(INT64(0), before)
    yield index
    following = builder.add(index, INT64(1))
    index.add_incoming(following, builder.block)
    not_unrolled(builder.cbranch(builder.icmp_unsigned("<", following, INT64(count)), body, after))
    builder.position_at_end(after)


def not_unrolled(branch: ir.Instruction) -> None:
    """For the branch that closes a loop: copies of its body would take longer to compile and be no faster."""
    hint = ir.MDValue(module := branch.module, [], str(len(module.metadata)))
    hint.operands = hint, module.add_metadata(["llvm.loop.unroll.disable"])  # LLVM wants it to name itself
    branch.set_metadata("llvm.loop", hint)
