"""Writes a program as an LLVM module: its facts as constants, and its routines as functions."""

import math
from typing import Any

import numpy as np
from llvmlite import ir

from odesweep.kernels.codegen.matrices import emit_packing, emit_product
from odesweep.kernels.codegen.operations import Table, constant_array, constant_data, operation, table_of, zero_outside
from odesweep.kernels.codegen.program import Program
from odesweep.kernels.codegen.routines import Loop, Rows
from odesweep.kernels.jit.vectors import DOUBLE, FUSE, INT32, INT64, broadcast, counted_loop, pin, routine_type, vector
from odesweep.kernels.symbolic.domain import is_root
from odesweep.kernels.symbolic.graph import CALL_TABLE, TIME, Node

# A routine with more operations is compiled once and called, not copied into each stage.
LARGEST_INLINED = 150
# In long straight-line code, a value stays in its register for this many operations, or fewer if it was loaded.
NEAR, NEAR_LOAD = 120, 8

# These routines give results. In all others a root of a negative number is 0: see `symbolic.domain`.
_STRICT = {"kept", "outputs", "samples", "watched", "seed"}
# In these a power may be a few ulp off, which no tolerance can see.
_STEPPING = {
    "rates",
    "taylor",
    "jacobian",
    "features",
    "tame features",
    "pullback",
    "series pullback",
    "jacobian pullback",
}


def emit(program: Program) -> str:
    """Nothing that the user wrote appears in the text but numbers."""
    module = ir.Module()
    numbers = {f"fact.{name}": value for name, value in program.facts.items()}
    numbers |= {f"offset.{name}": value for name, value in program.offsets.items()}
    for name, value in numbers.items():
        constant = ir.GlobalVariable(module, INT64, name)
        constant.global_constant, constant.initializer = True, INT64(int(value))
    for name, rows in program.indices.items():
        constant_data(module, f"index.{name}", np.array(rows or [0], np.int32).tobytes())
    for name in program.codes:
        _Function(module, program, name)
    return str(module)


class _Function:
    def __init__(self, module: ir.Module, program: Program, name: str) -> None:
        self.code, self.lanes = program.codes[name], vector(program.facts["width"])
        self.constant_rows, self.lenient = self.code.constant_rows(program.constants), name not in _STRICT
        self.stepping = name in _STEPPING
        function = ir.Function(module, routine_type(self.lanes.count), f"routine.{name}")
        self.time, *arrays, self.table = function.args
        self.arrays = dict(zip(("reads", "constants", "out"), arrays, strict=True))
        self.arrays["out"].add_attribute("noalias")
        steps = self.code.steps
        straight = all(isinstance(step, Loop) and step.turns == 1 and len(steps) == 1 for step in steps)
        self.large = not straight or sum(len(x.operations()) for x in steps if isinstance(x, Loop)) > LARGEST_INLINED
        function.attributes.add("noinline" if self.large else "alwaysinline")
        entry, body = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(entry).branch(body)
        self.builder = builder = ir.IRBuilder(body)
        self.arrays["work"] = self.memory(max(self.code.work, 1))
        for step in steps:
            if not isinstance(step, Loop):
                emit_product(builder, step, self.arrays, self.constant_rows, program.packed)
            elif step.targets:
                _Body(self, step)
        if name in ("constants", "changed constants"):
            first = program.facts["steady_constants"] * (name != "constants")
            for packed in (each for each in program.packed.values() if each.weights.max() >= first):
                emit_packing(builder, packed, builder.gep(self.arrays["out"], [INT64(-first)]))
        builder.ret_void()

    def memory(self, rows: int) -> ir.Value:
        with self.builder.goto_entry_block():
            return self.builder.alloca(self.lanes, rows)


class _Body:
    """Writes one loop.

    Long straight-line code keeps in memory whatever is not used again soon, and says so to LLVM with volatile
    accesses. Left to itself LLVM copies such values to the stack, and takes quadratic time to decide to.
    """

    def __init__(self, function: _Function, loop: Loop) -> None:
        self.function, self.builder, self.loop = function, function.builder, loop
        self.pinned = function.large and loop.turns == 1
        self.homes: dict[Node, Any] = dict(loop.sources)  # rows, or an address
        self.recent: dict[Node, Any] = {}
        self.fresh_until: dict[Node, int] = {}
        self.offsets: dict[bytes, ir.Value] = {}
        if loop.turns == 1:
            self._write()
            return
        for node, rows in loop.sources.items():
            if rows.array != "tables" and not np.ptp(rows.index):
                self._value(node, 0)
        with counted_loop(self.builder, loop.turns) as self.turn:
            self._write()

    def _write(self) -> None:
        function, order, targets = self.function, self.loop.operations(), dict[Node, list[Rows]]()
        last_use = {arg: step for step, node in enumerate(order) for arg in node.args}
        for node, rows in self.loop.targets:
            targets.setdefault(node, []).append(rows)
        for step, node in enumerate(order):
            args = [self._value(arg, step) for arg in node.args]
            exact = node in function.code.exact
            op = "quick_pow" if node.op == "pow" and function.stepping and not exact else node.op
            value = operation(self.builder, op, args, () if exact else FUSE)
            if function.lenient and is_root(node):
                value = zero_outside(self.builder, args[0], value)
            self.recent[node], self.fresh_until[node] = value, step + NEAR
            spilled = self.pinned and node not in targets and last_use[node] - step > NEAR
            for home in [function.memory(1)] if spilled else targets.pop(node, ()):
                self._store(value, home)
                self.homes[node] = home
        for node, homes in targets.items():
            for home in homes:
                self._store(self._value(node, len(order)), home)

    def _store(self, value: ir.Value, home: Any) -> None:
        store = self.builder.store(value, self._address(home))
        if self.pinned:
            pin(store)

    def _address(self, home: Any) -> ir.Value:
        if not isinstance(home, Rows):
            return home
        builder, array, index = self.builder, self.function.arrays[home.array], np.asarray(home.index)
        index = self.function.constant_rows[index] if home.array == "constants" else index
        first = builder.gep(array, [INT32(int(index[0]))], inbounds=True)
        if len(index) == 1 or not (pattern := index - index[0]).any():
            return first
        if (pattern == np.arange(len(index)) * pattern[1]).all():
            return builder.gep(first, [builder.mul(self.turn, INT64(int(pattern[1])))])
        if pattern.tobytes() not in self.offsets:  # in doubles, which an address can be scaled by
            table = constant_array(builder, pattern * self.function.lanes.count, INT32)
            self.offsets[pattern.tobytes()] = builder.sext(builder.load(builder.gep(table, [self.turn])), INT64)
        doubles = builder.gep(builder.bitcast(first, DOUBLE.as_pointer()), [self.offsets[pattern.tobytes()]])
        return builder.bitcast(doubles, array.type)

    def _value(self, node: Node, step: int) -> Any:
        if node in self.recent and (not self.pinned or node not in self.homes or step <= self.fresh_until[node]):
            return self.recent[node]
        if node not in self.homes:
            return self._literal(node)
        home, builder = self.homes[node], self.builder
        if isinstance(home, Rows) and home.array == "tables":
            data, size = constant_array(builder, [each.data for each in home.index]), len(home.index[0].data)
            return Table(builder.gep(data, [builder.mul(self.turn, INT64(size))]), size - 1.0)
        if isinstance(home, Rows) and home.array == "numbers":
            number = builder.load(builder.gep(constant_array(builder, home.index), [self.turn]))
            return broadcast(builder, number, self.function.lanes.count)
        load = builder.load(self._address(home))
        if self.function.large:
            self.fresh_until[node], self.recent[node] = step + NEAR_LOAD, pin(load) if self.pinned else load
        return load

    def _literal(self, node: Node) -> Any:
        if node is TIME:
            return self.function.time
        if node.op == "number":
            return self.function.lanes([node.value] * self.function.lanes.count)
        return Table(self.function.table, math.inf) if node is CALL_TABLE else table_of(self.builder, node.data)
