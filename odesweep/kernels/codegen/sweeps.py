"""Writes a `Sweep`: one loop through a table of items, whatever the size of the matrix."""

from collections.abc import Mapping

import numpy as np
from llvmlite import ir

from odesweep.kernels.codegen.operations import constant_array
from odesweep.kernels.codegen.routines import INVERTED, UNSCALED, Sweep
from odesweep.kernels.jit.vectors import DOUBLE, FUSE, INT32, INT64, counted_loop, not_unrolled

# Items with this many terms on average take four at a time, so that no sum waits for the one before.
LONG_ITEMS, ABREAST = 6, 4


def emit_sweep(builder: ir.IRBuilder, sweep: Sweep, arrays: Mapping[str, ir.Value]) -> None:
    lanes, items = arrays["out"].type.pointee, sweep.items
    abreast = ABREAST if sum(len(item.terms) for item in items) >= LONG_ITEMS * len(items) else 1
    padded = [[*x.terms, *[(sweep.zero, x.terms[0][1])] * (-len(x.terms) % abreast)] if x.terms else [] for x in items]
    # Rows are given in doubles, which an address can be scaled by.
    terms = constant_array(
        builder, np.array([term for each in padded for term in each] or [(0, 0)]) * lanes.count, INT32
    )
    rows = np.array([(item.target, item.source, item.scale) for item in items]) * lanes.count
    heads = constant_array(builder, np.column_stack([rows, 2 * np.cumsum(list(map(len, padded)))]), INT32)

    def number(table: ir.Value, first: ir.Value, offset: int) -> ir.Value:
        return builder.sext(builder.load(builder.gep(table, [builder.add(first, INT64(offset))])), INT64)

    def address(array: str, doubles: ir.Value) -> ir.Value:
        first = builder.bitcast(arrays[array], DOUBLE.as_pointer())
        return builder.bitcast(builder.gep(first, [doubles]), lanes.as_pointer())

    with builder.goto_entry_block():
        cursor, sums = builder.alloca(INT64), [builder.alloca(lanes) for _ in range(abreast)]
    builder.store(INT64(0), cursor)
    with counted_loop(builder, len(items)) as turn:
        target, source, scale, end = (number(heads, builder.mul(turn, INT64(4)), k) for k in range(4))
        for k, total in enumerate(sums):
            builder.store(lanes(None) if k else builder.load(address(sweep.values, source)), total)
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(builder.icmp_signed("<", at := builder.load(cursor), end), body, done)
        builder.position_at_end(body)
        for k, total in enumerate(sums):
            a = builder.load(address(sweep.factors, number(terms, at, 2 * k)))
            b = builder.load(address(sweep.values, number(terms, at, 2 * k + 1)))
            builder.store(builder.fsub(builder.load(total), builder.fmul(a, b, flags=FUSE), flags=FUSE), total)
        builder.store(builder.add(at, INT64(2 * abreast)), cursor)
        not_unrolled(builder.branch(test))
        builder.position_at_end(done)
        values = [builder.load(total) for total in sums]
        while len(values) > 1:
            values = [builder.fadd(a, b) for a, b in zip(values[::2], values[1::2], strict=True)]
        scales, home = {item.scale for item in items}, address(sweep.values, target)
        builder.store(value := values[0], home)
        if INVERTED in scales:
            with builder.if_then(builder.icmp_signed("==", scale, INT64(INVERTED * lanes.count))):
                builder.store(builder.fdiv(lanes([1.0] * lanes.count), value), home)
        if scales - {INVERTED, UNSCALED}:
            scaled = builder.icmp_signed(">=", scale, INT64(0)) if min(scales) < 0 else ir.IntType(1)(1)
            with builder.if_then(scaled):
                builder.store(builder.fmul(value, builder.load(address(sweep.factors, scale))), home)
