"""Finds products of a matrix and a vector in the graph, and writes them as loops.

A contact matrix written out term by term is thousands of operations. As straight-line code those are
slow to compile and outgrow the instruction cache; as a loop over a table they are neither.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from llvmlite import ir

from odesweep.kernels.jit.vectors import DOUBLE, FUSE, INT32, broadcast, counted_loop, pin, vector
from odesweep.kernels.symbolic.graph import ONE, ZERO, Node, walk

SHORTEST_ROW, FEWEST_TERMS = 6, 150
LEAST_FILLED = 0.4
# Rows summed side by side: enough to keep the multipliers busy, few enough to stay in registers.
TILE = 10


@dataclass(eq=False)
class Matrix:
    rows: dict[Node, dict[Node, Node]] = field(default_factory=dict)  # each sum's weight for each value
    columns: dict[Node, None] = field(default_factory=dict)
    terms: int = 0


def find_matrices(results: Sequence[Node]) -> dict[Node, Matrix]:
    """The matrix for each sum that is a row of one."""
    order = [node for node in walk(results) if not node.static]
    uses = Counter([*results, *(arg for node in order for arg in node.args)])
    inner = {node.args[0] for node in order if node.op == "add" and uses[node.args[0]] == 1}
    level: dict[Node, int] = {}  # the long sums on the longest path below: those on one level are independent
    groups: dict[tuple[int, bool], list[Matrix]] = {}
    for node in order:
        level[node] = max((level.get(arg, 0) for arg in node.args), default=0)
        row = _weights(node, inner) if node.op == "add" and node not in inner else {}
        if len(row) < SHORTEST_ROW:
            continue
        level[node] += 1
        group = groups.setdefault((level[node], all(weight.op == "number" for weight in row.values())), [])
        matrix = next((each for each in group[::-1][:8] if _fits(row, each)), None)
        if matrix is None:
            group.append(matrix := Matrix())
        matrix.rows[node] = row
        matrix.columns |= dict.fromkeys(row)
        matrix.terms += len(row)
    large = [matrix for group in groups.values() for matrix in group if matrix.terms >= FEWEST_TERMS]
    return {node: matrix for matrix in large if len(matrix.rows) >= TILE / 2 for node in matrix.rows}


def _weights(total: Node, inner: set[Node]) -> dict[Node, Node]:
    terms, rest = [], total
    while rest.op == "add" and (rest is total or rest in inner):
        rest, term = rest.args
        terms.append(term)
    row = {}
    for term in (rest, *reversed(terms)):
        weighted = term.op == "mul" and term.args[0].static and not term.static
        weight, value = term.args if weighted else (ONE, term)
        if value in row:
            return {}
        row[value] = weight
    return row


def _fits(row: dict[Node, Node], matrix: Matrix) -> bool:
    new = sum(value not in matrix.columns for value in row)
    cells = (len(matrix.rows) + 1) * (len(matrix.columns) + new)
    return 2 * new <= len(row) and matrix.terms + len(row) >= LEAST_FILLED * cells


def listed_numbers(matrices: Iterable[Matrix]) -> list[Node]:
    """The numbers that must be among the constants, since their matrix also has weights that vary."""
    numbers = []
    for matrix in dict.fromkeys(matrices):
        weights = [weight for row in matrix.rows.values() for weight in row.values()]
        if any(weight.op != "number" for weight in weights):
            numbers += [ZERO, *(weight for weight in weights if weight.op == "number")]
    return numbers


def padded(count: int) -> int:
    return -(-count // TILE) * TILE


def emit_product(
    builder: ir.IRBuilder, matrix: Matrix, values: ir.Value, constants: ir.Value, rows: dict[Node, int], out: ir.Value
) -> None:
    """`values` has a row for each column, and `out` gets the sums, padded to whole tiles.

    A weight is a number, or else `rows` says which of the constants it is.
    """
    width = values.type.pointee.count
    weights = [*matrix.rows.values(), *[{}] * (padded(len(matrix.rows)) - len(matrix.rows))]
    tiles = [weights[first : first + TILE] for first in range(0, len(weights), TILE)]
    cells = [row.get(column, ZERO) for tile in tiles for column in matrix.columns for row in tile]
    numeric = all(cell.op == "number" for cell in cells)
    kind = ir.ArrayType(DOUBLE if numeric else INT32, len(cells))
    table = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("weights"))
    table.global_constant = True
    table.initializer = kind([cell.value if numeric else rows[cell] for cell in cells])
    with builder.goto_entry_block():
        sums = [builder.alloca(vector(width)) for _ in range(TILE)]
    with counted_loop(builder, len(tiles)) as tile:
        for total in sums:
            builder.store(vector(width)(None), total)
        with counted_loop(builder, len(matrix.columns)) as column:
            value = builder.load(builder.gep(values, [column]))
            first = builder.mul(builder.add(builder.mul(tile, tile.type(len(matrix.columns))), column), tile.type(TILE))
            for i, total in enumerate(sums):
                cell = builder.load(builder.gep(table, [INT32(0), builder.add(first, first.type(i))], inbounds=True))
                weight = broadcast(builder, cell, width) if numeric else builder.load(builder.gep(constants, [cell]))
                builder.store(
                    builder.fadd(builder.load(total), builder.fmul(weight, value, flags=FUSE), flags=FUSE), total
                )
        for i, total in enumerate(sums):
            row = builder.add(builder.mul(tile, tile.type(TILE)), tile.type(i))
            pin(builder.store(builder.load(total), builder.gep(out, [row])))
