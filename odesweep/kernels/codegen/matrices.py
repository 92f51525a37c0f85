"""Writes the product of a dense matrix and a vector.

Reading the weights takes longer than multiplying by them. Those of a contact matrix are parameters, and so have a row
each, but are mostly the same in all lanes. They are then read from a packed copy, with the same result.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from odesweep.kernels.codegen.operations import constant_array
from odesweep.kernels.codegen.rolling import tile
from odesweep.kernels.codegen.routines import Code, Product
from odesweep.kernels.jit.vectors import DOUBLE, FUSE, INT32, INT64, broadcast, counted_loop
from odesweep.kernels.symbolic.graph import Node


class Packed(NamedTuple):
    row: int  # of the constants. Its first number tells if the lanes agree, and the copy follows it.
    weights: Any  # their own rows, in the order in which they are read


def _tiled(weights: Any) -> Any:
    """By tile, column and row. The last tile is filled with rows whose sums nothing reads."""
    height = tile(len(weights))
    filled = np.resize(weights, (-(-len(weights) // height) * height, weights.shape[1]))
    return filled.reshape(-1, height, weights.shape[1]).swapaxes(1, 2).ravel()


def pack(codes: Iterable[Code], constants: Mapping[Node, int], width: int) -> tuple[dict[bytes, Packed], int]:
    """A place after the constants for each matrix that is among them, and the rows of all together."""
    packed, row = dict[bytes, Packed](), len(constants)
    for code in codes:
        products = [step for step in code.steps if isinstance(step, Product) and step.weights.array == "constants"]
        rows = code.constant_rows(constants) if products else np.empty(0)
        for weights in (_tiled(rows[product.weights.index]) for product in products):
            if weights.tobytes() not in packed:
                packed[weights.tobytes()] = Packed(row, weights)
                row += 1 - len(weights) // -width
    return packed, row


def _at(builder: ir.IRBuilder, array: ir.Value, index: ir.Value | int) -> ir.Value:
    return builder.gep(array, [INT64(index) if isinstance(index, int) else index])


def _doubles(builder: ir.IRBuilder, rows: ir.Value, row: int) -> ir.Value:
    return builder.bitcast(_at(builder, rows, row), DOUBLE.as_pointer())


def _indexed(builder: ir.IRBuilder, rows: ir.Value, index: Any) -> Callable[[ir.Value], ir.Value]:
    table = constant_array(builder, index, INT32)
    return lambda i: builder.load(_at(builder, rows, builder.sext(builder.load(_at(builder, table, i)), INT64)))


def emit_packing(builder: ir.IRBuilder, packed: Packed, constants: ir.Value) -> None:
    width, copy = constants.type.pointee.count, _doubles(builder, constants, packed.row + 1)
    weight, agree = _indexed(builder, constants, packed.weights), _doubles(builder, constants, packed.row)
    builder.store(DOUBLE(1), agree)
    with counted_loop(builder, len(packed.weights)) as i:
        builder.store(first := builder.extract_element(value := weight(i), INT32(0)), _at(builder, copy, i))
        lanes = builder.bitcast(
            builder.fcmp_unordered("!=", value, broadcast(builder, first, width)), ir.IntType(width)
        )
        with builder.if_then(builder.icmp_unsigned("!=", lanes, lanes.type(0)), likely=False):
            builder.store(DOUBLE(0), agree)


def emit_product(
    builder: ir.IRBuilder, product: Product, arrays: Mapping[str, ir.Value], rows: Any, packs: Mapping[bytes, Packed]
) -> None:
    """`rows` has the true row of each of the code's constants."""
    constants, width = arrays["constants"], arrays["constants"].type.pointee.count

    def shared(numbers: ir.Value) -> None:
        _multiply(builder, product, arrays, lambda i: broadcast(builder, builder.load(_at(builder, numbers, i)), width))

    if product.weights.array == "numbers":
        return shared(constant_array(builder, _tiled(product.weights.index)))
    packed = packs[_tiled(rows[product.weights.index]).tobytes()]
    agree = builder.fcmp_ordered("!=", builder.load(_doubles(builder, constants, packed.row)), DOUBLE(0))
    with builder.if_else(agree) as (alike, apart):
        with alike:
            shared(_doubles(builder, constants, packed.row + 1))
        with apart:
            _multiply(builder, product, arrays, _indexed(builder, constants, packed.weights))
    return None


def _multiply(
    builder: ir.IRBuilder, product: Product, arrays: Mapping[str, ir.Value], weight: Callable[[ir.Value], ir.Value]
) -> None:
    (turns, padded), (rows, columns) = product.sums.index.shape, product.weights.index.shape
    height, lanes = tile(rows), arrays["work"].type.pointee
    value = _indexed(builder, arrays[product.values.array], product.values.index)

    def place(outer: ir.Value, stride: int, inner: ir.Value | int) -> ir.Value:
        return builder.add(builder.mul(outer, INT64(stride)), INT64(inner) if isinstance(inner, int) else inner)

    with builder.goto_entry_block():
        sums = [builder.alloca(lanes) for _ in range(height)]
    with counted_loop(builder, turns) as turn, counted_loop(builder, padded // height) as part:
        for total in sums:
            builder.store(lanes(None), total)
        with counted_loop(builder, columns) as column:
            x, cell = value(place(turn, columns, column)), place(part, columns, column)
            for i, total in enumerate(sums):
                term = builder.fmul(weight(place(cell, height, i)), x, flags=FUSE)
                builder.store(builder.fadd(builder.load(total), term, flags=FUSE), total)
        first = place(turn, padded, place(part, height, int(product.sums.index[0, 0])))
        for i, total in enumerate(sums):
            builder.store(builder.load(total), _at(builder, arrays["work"], builder.add(first, INT64(i))))
