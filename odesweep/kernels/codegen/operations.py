"""Writes the graph's operations in LLVM."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from odesweep.kernels.jit.vector_math import FUNCTIONS, call_elementary
from odesweep.kernels.jit.vectors import DOUBLE, INT32, call_llvm, vector
from odesweep.kernels.symbolic import graph

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_ORDERED = {"lt": "<", "le": "<=", "eq": "=="}


class Table(NamedTuple):
    data: ir.Value
    last: float  # the largest index


def constant_array(builder: ir.IRBuilder, values: Any, element: ir.Type = DOUBLE) -> ir.Value:
    """A pointer to these doubles or 32-bit integers, which the module holds once."""
    data = np.ascontiguousarray(values, np.float64 if element is DOUBLE else np.int32).tobytes()
    if (name := f"table.{hashlib.sha256(data).hexdigest()}") not in builder.module.globals:
        constant_data(builder.module, name, data)
    return builder.bitcast(builder.module.globals[name], element.as_pointer())


def constant_data(module: ir.Module, name: str, data: bytes) -> None:
    table = ir.GlobalVariable(module, kind := ir.ArrayType(ir.IntType(8), len(data)), name)
    text = "\\" + data.hex("\\")  # far quicker to write and to parse than a list of numbers
    table.global_constant, table.initializer, table.align = True, ir.FormattedConstant(kind, f'c"{text}"'), 8


def table_of(builder: ir.IRBuilder, values: Any) -> Table:
    return Table(constant_array(builder, values), len(values) - 1.0)


def zero_outside(builder: ir.IRBuilder, base: ir.Value, power: ir.Value) -> ir.Value:
    negative, undefined = builder.fcmp_ordered("<", base, base.type(None)), builder.fcmp_unordered("uno", power, power)
    return builder.select(builder.and_(negative, undefined), base.type(None), power)


def _entry(builder: ir.IRBuilder, table: Table, index: ir.Value) -> ir.Value:
    """An index into the call's table is in range, or else not positive in a lane that has had no draw yet."""
    lanes, (data, last) = index.type, table
    for test, bound in (">", 0.0), ("<", last):  # NaN reads the first
        limit = lanes([bound] * lanes.count)
        index = builder.select(builder.fcmp_ordered(test, index, limit), index, limit)
    whole, result = builder.fptosi(index, vector(lanes.count, INT32)), lanes(ir.Undefined)
    for lane in map(INT32, range(lanes.count)):
        result = builder.insert_element(
            result, builder.load(builder.gep(data, [builder.extract_element(whole, lane)])), lane
        )
    return result


def operation(builder: ir.IRBuilder, op: str, args: list[Any], flags: tuple[str, ...]) -> ir.Value:
    a, b = args[0], args[-1]
    if op in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[op])(*args, flags=flags)
    if op == "fading":
        product = builder.fmul(a, b)
        small = builder.fcmp_ordered("<", call_llvm(builder, "fabs", a), a.type([graph.FADED] * a.type.count))
        wild = builder.fcmp_unordered("==", call_llvm(builder, "fabs", product), a.type([math.inf] * a.type.count))
        return builder.select(builder.and_(small, wild), a.type(None), product)
    if op in ("piece", "entry"):
        return a if op == "piece" else _entry(builder, a, b)
    if op == "factorial":
        whole = builder.fcmp_ordered("==", call_llvm(builder, "fabs", call_llvm(builder, "floor", a)), a)
        value = _entry(builder, table_of(builder, graph.FACTORIALS), a)
        return builder.select(whole, value, a.type([math.nan] * a.type.count))
    if op in graph.COMPARISONS:
        holds = builder.fcmp_unordered("!=", a, b) if op == "ne" else builder.fcmp_ordered(_ORDERED[op], a, b)
        return builder.select(holds, a.type([1.0] * a.type.count), a.type(None))  # far quicker than a conversion
    if op == "where":
        return builder.select(builder.fcmp_unordered("!=", a, a.type(None)), args[1], b)
    if op in ("min", "max"):
        # max(NaN, 0) must stay NaN, or a failed draw would pass for a good one.
        first = builder.fcmp_ordered("<" if op == "min" else ">", a, b)
        return builder.select(builder.or_(first, builder.fcmp_unordered("uno", a, a)), a, b)
    if op in FUNCTIONS:
        return call_elementary(builder, op, *args)
    return call_llvm(builder, "fabs" if op == "abs" else op, *args)
