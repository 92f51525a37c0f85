"""Writes a program as an LLVM module: its facts as constants, and its routines as functions."""

import math
from collections.abc import Sequence

from llvmlite import ir

from odesweep.kernels.codegen.matrices import Matrix, emit_product, padded
from odesweep.kernels.codegen.program import Program
from odesweep.kernels.jit.vector_math import FUNCTIONS, call_elementary
from odesweep.kernels.jit.vectors import DOUBLE, FUSE, INT32, INT64, call_llvm, pin, routine_type, vector
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.domain import is_root
from odesweep.kernels.symbolic.graph import LITERALS, TIME, Node, walk
from odesweep.kernels.symbolic.hoisting import exact_nodes

# A routine with more operations is compiled once and called, not copied into each stage.
LARGEST_INLINED = 150
# In a large routine, a value stays in its register for this many operations, or fewer if it was loaded.
NEAR, NEAR_LOAD = 120, 8

# These routines give results. In all others a root of a negative number is 0: see `symbolic.domain`.
_STRICT = {"kept", "outputs", "samples", "watched", "seed"}
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_ORDERED = {"lt": "<", "le": "<=", "eq": "=="}


def emit(program: Program) -> str:
    """Nothing that the user wrote appears in the text but numbers."""
    module = ir.Module()
    numbers = {f"fact.{name}": value for name, value in program.facts.items()}
    numbers |= {f"offset.{name}": value for name, value in program.offsets.items()}
    for name, value in numbers.items():
        constant = ir.GlobalVariable(module, INT64, name)
        constant.global_constant, constant.initializer = True, INT64(int(value))
    exact = exact_nodes(node for routine in program.routines.values() for node in routine.results)
    for name in program.routines:
        _Routine(module, program, name, exact).write()
    return str(module)


class _Routine:
    """Writes one routine.

    A large one keeps in memory whatever is not used again soon, and says so to LLVM with volatile
    accesses. Left to itself LLVM copies such values to the stack, and takes quadratic time to decide to.
    """

    def __init__(self, module: ir.Module, program: Program, name: str, exact: set[Node]) -> None:
        self.lanes, self.exact = vector(program.facts["width"]), exact
        reads, self.results, self.preferred = program.routines[name]
        function = ir.Function(module, routine_type(self.lanes.count), f"routine.{name}")
        self.time, read_rows, self.constants, self.out, self.table = function.args
        self.out.add_attribute("noalias")
        self.constant_rows = {node: i for i, node in enumerate(program.routines["constants"].results)}
        self.homes = {node: (read_rows, i) for i, node in enumerate(reads)}
        if name not in ("constants", "changed constants"):
            self.homes |= {node: (self.constants, i) for node, i in self.constant_rows.items()}
        self.lenient = name not in _STRICT
        self.matrices = program.matrices.get(name, {})
        self.order = self._schedule()
        self.large = len(self.order) > LARGEST_INLINED or bool(self.matrices)
        function.attributes.add("noinline" if self.large else "alwaysinline")
        entry, body = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(entry).branch(body)
        self.builder = ir.IRBuilder(body)
        self.recent: dict[Node, ir.Value] = {}
        self.fresh_until: dict[Node, int] = {}

    def _needs(self, node: Node) -> Sequence[Node]:
        return list(self.matrices[node].columns) if node in self.matrices else node.args

    def _schedule(self) -> list[Node]:
        numbers = {node for node in walk(self.results, self.homes) if node.op in LITERALS}
        known = {TIME, *numbers, *self.homes}
        needed = set(walk(self.results, known, self._needs))
        return walk([*(node for node in self.preferred if node in needed), *self.results], known, self._needs)

    def write(self) -> None:
        last_use = {arg: step for step, node in enumerate(self.order) for arg in self._needs(node)}
        rows = {node: i for i, node in enumerate(self.results)}
        written = set()
        for step, node in enumerate(self.order):
            if node in self.matrices:
                if node not in self.homes:
                    self._multiply(self.matrices[node], step)
                continue
            args = [self._value(arg, step) for arg in node.args]
            value = _emit(self.builder, node.op, args, () if node in self.exact else FUSE)
            if self.lenient and is_root(node):
                value = _zero_outside(self.builder, args[0], value)
            self.recent[node], self.fresh_until[node] = value, step + NEAR
            if node in rows:
                self.homes[node] = self.out, rows[node]
                written.add(rows[node])
            elif self.large and last_use[node] - step > NEAR:
                self.homes[node] = self._memory(1), 0
            else:
                continue
            self._store(value, *self.homes[node])
        for row, node in enumerate(self.results):
            if row not in written:
                self._store(self._value(node, len(self.order)), self.out, row)
        self.builder.ret_void()

    def _multiply(self, matrix: Matrix, step: int) -> None:
        values, sums = self._memory(len(matrix.columns)), self._memory(padded(len(matrix.rows)))
        for row, node in enumerate(matrix.columns):
            self._store(self._value(node, step), values, row)
        emit_product(self.builder, matrix, values, self.constants, self.constant_rows, sums)
        self.homes |= {node: (sums, row) for row, node in enumerate(matrix.rows)}

    def _memory(self, rows: int) -> ir.Value:
        with self.builder.goto_entry_block():
            return self.builder.alloca(self.lanes, rows)

    def _store(self, value: ir.Value, array: ir.Value, row: int) -> None:
        store = self.builder.store(value, self.builder.gep(array, [INT32(row)], inbounds=True))
        if self.large:
            pin(store)

    def _value(self, node: Node, step: int) -> ir.Value:
        if node is TIME:
            return self.time
        if node.op == "number":
            return self.lanes([node.value] * self.lanes.count)
        if node.op == "table":
            return self.table if node is graph.CALL_TABLE else _table(self.builder.module, node)
        if node in self.recent and (not self.large or node not in self.homes or step <= self.fresh_until[node]):
            return self.recent[node]
        array, row = self.homes[node]
        load = self.builder.load(self.builder.gep(array, [INT32(row)], inbounds=True))
        if self.large:
            self.fresh_until[node], self.recent[node] = step + NEAR_LOAD, pin(load)
        return load


def _zero_outside(builder: ir.IRBuilder, base: ir.Value, power: ir.Value) -> ir.Value:
    negative, undefined = builder.fcmp_ordered("<", base, base.type(None)), builder.fcmp_unordered("uno", power, power)
    return builder.select(builder.and_(negative, undefined), base.type(None), power)


def _table(module: ir.Module, node: Node) -> ir.Value:
    if (name := f"table.{node.name}") not in module.globals:
        data = bytearray(node.data.tobytes())  # far quicker to write and to parse than a list of numbers
        table = ir.GlobalVariable(module, kind := ir.ArrayType(ir.IntType(8), len(data)), name)
        table.global_constant, table.initializer, table.align = True, kind(data), 8
    return module.globals[name]


def _entry(builder: ir.IRBuilder, table: ir.Value, index: ir.Value) -> ir.Value:
    """An index into the call's table is in range, or else not positive in a lane that has had no draw yet."""
    last = table.value_type.count // 8 - 1.0 if isinstance(table, ir.GlobalVariable) else math.inf
    lanes, data = index.type, builder.bitcast(table, DOUBLE.as_pointer())
    for test, bound in (">", 0.0), ("<", last):  # NaN reads the first
        limit = lanes([bound] * lanes.count)
        index = builder.select(builder.fcmp_ordered(test, index, limit), index, limit)
    whole, result = builder.fptosi(index, vector(lanes.count, INT32)), lanes(ir.Undefined)
    for lane in map(INT32, range(lanes.count)):
        result = builder.insert_element(
            result, builder.load(builder.gep(data, [builder.extract_element(whole, lane)])), lane
        )
    return result


def _emit(builder: ir.IRBuilder, op: str, args: list[ir.Value], flags: tuple[str, ...]) -> ir.Value:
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
        value = _entry(builder, _table(builder.module, graph.table(graph.FACTORIALS)), a)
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
