"""Writes a program as an LLVM module: its facts as constants, and its routines as functions."""

from collections.abc import Mapping

from llvmlite import ir

from odesweep.kernels.graph import TIME, Node, walk
from odesweep.kernels.hoisting import exact_nodes
from odesweep.kernels.program import Program
from odesweep.kernels.vectors import FUSE, INT32, INT64, call, call_llvm, routine_type, vector

# A routine with more operations is compiled once and called, not copied into each stage.
LARGEST_INLINED = 150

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
        _emit_routine(module, program, name, exact)
    return str(module)


def _emit_routine(module: ir.Module, program: Program, name: str, exact: set[Node]) -> None:
    width = program.facts["width"]
    function = ir.Function(module, routine_type(width), f"routine.{name}")
    reads, results = program.routines[name]
    time, read_rows, constant_rows, out = function.args
    stored = {node: (read_rows, i) for i, node in enumerate(reads)}
    if name != "constants":
        stored |= {node: (constant_rows, i) for i, node in enumerate(program.routines["constants"].results)}
    size = len(walk(results, {TIME, *stored}))
    function.attributes.add("alwaysinline" if size <= LARGEST_INLINED else "noinline")
    out.add_attribute("noalias")
    builder = ir.IRBuilder(function.append_basic_block())
    values = _Values(builder, stored, {TIME: time})
    for i, result in enumerate(results):
        for node in walk([result], values):
            if node.op == "number":
                values.computed[node] = vector(width)([node.value] * width)
            else:
                flags = () if node in exact else FUSE
                values.computed[node] = _emit(builder, node.op, [values[arg] for arg in node.args], flags)
        builder.store(values[result], builder.gep(out, [INT32(i)], inbounds=True))
    builder.ret_void()


class _Values:
    """The LLVM value of each node. A stored one is loaded where it is used."""

    def __init__(
        self,
        builder: ir.IRBuilder,
        stored: Mapping[Node, tuple[ir.Value, int]],
        computed: dict[Node, ir.Value],
    ) -> None:
        self.builder, self.stored, self.computed = builder, stored, computed

    def __contains__(self, node: object) -> bool:
        return node in self.computed or node in self.stored

    def __getitem__(self, node: Node) -> ir.Value:
        if node in self.computed:
            return self.computed[node]
        array, row = self.stored[node]
        return self.builder.load(self.builder.gep(array, [INT32(row)], inbounds=True))


def _emit(builder: ir.IRBuilder, op: str, args: list[ir.Value], flags: tuple[str, ...]) -> ir.Value:
    a, b = args[0], args[-1]
    if op in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[op])(*args, flags=flags)
    if op in _ORDERED:
        return builder.uitofp(builder.fcmp_ordered(_ORDERED[op], a, b), a.type)
    if op == "ne":
        return builder.uitofp(builder.fcmp_unordered("!=", a, b), a.type)
    if op == "where":
        return builder.select(builder.fcmp_unordered("!=", a, a.type(None)), args[1], b)
    if op in ("min", "max"):
        # max(NaN, 0) must stay NaN, or a failed draw would pass for a good one.
        first = builder.fcmp_ordered("<" if op == "min" else ">", a, b)
        return builder.select(builder.or_(first, builder.fcmp_unordered("uno", a, a)), a, b)
    if op == "tanh":  # older LLVM has no intrinsic for it
        for lane in map(INT32, range(a.type.count)):
            a = builder.insert_element(a, call(builder, "tanh", builder.extract_element(a, lane)), lane)
        return a
    return call_llvm(builder, "fabs" if op == "abs" else op, *args)
