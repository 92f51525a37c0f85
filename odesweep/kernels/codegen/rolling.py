"""Rolls a routine into loops, so that its code does not grow with the number of groups in the model.

The graph has a node for each element, which lets every other part of odesweep ignore dimensions. The loops are found
again here, from what repeats. So they are also found in derivatives, in events, and in models that list every state.
A lane is a draw, so reading a row through a table of indices costs little more than reading the next row.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from odesweep.kernels.codegen.long_sums import SplitSums, Weights
from odesweep.kernels.codegen.routines import Code, Loop, Product, Routine, Rows, unrolled
from odesweep.kernels.codegen.statements import Statement, Statements
from odesweep.kernels.symbolic.derivatives import fading_nodes
from odesweep.kernels.symbolic.graph import Node, changing, stand_in, verbatim, walk

# Straight-line code is the fastest while it is this short. Up to the longer one it stays unless loops are far shorter.
SHORT, LONG, FAR_SHORTER = 250, 4000, 3
# The loops of an irregular network read everything through tables, at half the speed. That matters in a hot routine.
HOT_LONG, HOT_SHORTER = 9000, 10
# Loops of one length are joined up to this many operands.
WIDEST_LOOP = 24
# Rows of a matrix that are summed side by side: enough to keep the multipliers busy, few enough to stay in registers.
WIDEST_TILE = 12


def tile(rows: int) -> int:
    return -(-rows // -(-rows // WIDEST_TILE))


def coded(
    routine: Routine, exact: frozenset[Node], hoisting: bool = True, matrices: bool = True, hot: bool = False
) -> Code:
    """As loops, or as straight-line code if that is better. With `hoisting` it reads what is static as constants.

    A `hot` routine is run at every stage.
    """
    operations = _operations(routine.results, hoisting)
    if (size := len(operations) + len(routine.results)) > SHORT and not routine.order:
        code = rolled(routine, exact.intersection(operations), hoisting, matrices)
        hot = hot and size < HOT_LONG and not any(isinstance(step, Product) for step in code.steps)
        if code.size() * (HOT_SHORTER if hot else FAR_SHORTER if size < LONG else 1) < 2 * size:
            return code
    return unrolled(routine, exact, hoisting)


def _operations(results: Any, hoisting: bool) -> list[Node]:
    return changing(results) if hoisting else [node for node in walk(results) if node.args]


@lru_cache(4)
def rolled(routine: Routine, exact: frozenset[Node], hoisting: bool, matrices: bool) -> Code:
    order = _operations(routine.results, hoisting)
    split = SplitSums(routine.results, order, exact, matrices and hoisting)
    if split.new:
        order = _operations(split.results, hoisting)
    fading = {split.new.get(node, node) for node in fading_nodes(routine.results)}
    writer = _Writer(routine, split, Statements(split, order, set(routine.reads), [set(exact), fading]))
    return writer.finished()


class _Writer:
    def __init__(self, routine: Routine, split: SplitSums, statements: Statements) -> None:
        self.routine, self.split, self.shapes = routine, split, list(statements.shapes)
        self.rows = {"reads": {leaf: i for i, leaf in enumerate(routine.reads)}, "work": {}, "constants": {}}
        self.code = Code([], (), set())
        self.loop: Loop | None = None  # the last step, while more may join it
        self.known: dict[tuple[Node, ...], Node] = {}  # in that loop, the node that stands for these in turn
        self.first = 0  # its first row of work
        for group in statements.groups():
            if self.shapes[group[0].shape][0] == "product":
                self._product(group, self.shapes[group[0].shape][1])
            else:
                self._loop(group)

    def finished(self) -> Code:
        """Without the stores that nothing reads, since the value was at hand."""
        code, read = self.code, np.zeros(self.code.work, bool)
        for step in code.steps:
            for rows in step.sources.values() if isinstance(step, Loop) else [step.values]:
                if rows.array == "work":
                    read[rows.index] = True
        for loop in (step for step in code.steps if isinstance(step, Loop)):
            loop.targets = [(x, rows) for x, rows in loop.targets if rows.array == "out" or read[rows.index].any()]
        code.constants = list(self.rows["constants"])
        return code

    def _rows(self, array: str, nodes: Any) -> Rows:
        if array in ("numbers", "tables"):
            return Rows(array, np.array([node.value for node in nodes]) if array == "numbers" else nodes)
        rows = self.rows[array]
        found = [rows.setdefault(x, len(rows)) for x in nodes] if array == "constants" else [rows[x] for x in nodes]
        return Rows(array, np.array(found))

    def _work(self, nodes: Any, rows: int) -> Rows:
        first, self.code.work = self.code.work, self.code.work + rows
        self.rows["work"].update(zip(nodes, range(first, first + rows), strict=False))
        return Rows("work", np.arange(first, first + rows))

    def _product(self, group: list[Statement], weights: Weights) -> None:
        count, flat = len(weights), [weight for row in weights for weight in row]
        padded, self.loop = -(-count // tile(count)) * tile(count), None
        sums = [self._work(self.split.matrices[each.node].rows, padded).index for each in group]
        values = self._rows("work" if group[0].operands[0].args else "reads", [x for y in group for x in y.operands])
        array, index = self._rows("numbers" if all(weight.op == "number" for weight in flat) else "constants", flat)
        values = values._replace(index=values.index.reshape(len(group), -1))
        self.code.steps.append(Product(Rows(array, index.reshape(count, -1)), values, Rows("work", np.array(sums))))

    def _loop(self, group: list[Statement]) -> None:
        nodes, columns = tuple(each.node for each in group), list(zip(*(each.operands for each in group), strict=True))
        start = self.code.work
        results = Rows("out", np.array([self.routine.place(x.result) for x in group]))
        target = results if group[0].result >= 0 else self._work(nodes, len(nodes))
        if not self._joins(len(group), columns):
            self.loop, self.known, self.first = Loop(len(group)), {}, start
            self.code.steps.append(self.loop)
        assert self.loop
        node = self._template(group[0].shape, iter(columns))
        self.loop.targets.append((node, target))
        if target.array == "work":
            self.known[nodes] = node

    def _joins(self, turns: int, columns: list[tuple[Node, ...]]) -> bool:
        """Whether each turn needs nothing of the last loop but what the same turn has."""
        if not self.loop or self.loop.turns != turns or (turns > 1 and len(self.known) + len(columns) > WIDEST_LOOP):
            return False
        work = self.rows["work"]
        return all(x in self.known or all(work.get(node, -1) < self.first for node in x) for x in columns)

    def _template(self, shape: int, columns: Any) -> Node:
        op, kind, *args = self.shapes[shape]
        if op != "operand":
            node = verbatim(op, tuple(self._template(arg, columns) for arg in args))
            for marked, flag in zip((self.code.exact, self.code.fading), kind, strict=False):
                marked.update([node] * flag)
            return node
        nodes = next(columns)
        if kind not in self.rows and nodes.count(nodes[0]) == len(nodes):
            return nodes[0]  # the time, or the same number or table in each turn
        if nodes not in self.known:
            assert self.loop
            self.known[nodes] = stand_in(nodes[0], f"operand {len(self.known)} of loop {len(self.code.steps)}")
            self.loop.sources[self.known[nodes]] = self._rows(kind, nodes)
        return self.known[nodes]
