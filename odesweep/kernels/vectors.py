"""LLVM vector helpers, shared by the lane types and the generated routines."""

from llvmlite import ir

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
FUSE = ("contract",)  # the one fast-math flag allowed: the others remove checks for NaN


def vector(width: int, element: ir.Type = DOUBLE) -> ir.VectorType:
    return ir.VectorType(element, width)


def routine_type(width: int) -> ir.FunctionType:
    """A routine takes the time, the rows that it reads, the constants, and rows for its results."""
    return ir.FunctionType(ir.VoidType(), [vector(width), *[vector(width).as_pointer()] * 3])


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
