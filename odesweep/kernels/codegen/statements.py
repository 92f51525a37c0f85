"""Cuts a routine's graph into statements, and gathers those of one shape.

A statement is a tree of operations that ends where a value is used twice. Its shape is that tree without its operands.
The equations of a stratified model have a few shapes, however many groups there are.
"""

from collections import Counter
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

from odesweep.kernels.codegen.long_sums import SplitSums
from odesweep.kernels.symbolic.graph import CALL_TABLE, TIME, Node

LARGEST_STATEMENT = 24  # operations


class Statement(NamedTuple):
    node: Node  # the vector, for a product with a matrix
    shape: int
    operands: tuple[Node, ...]
    result: int  # its row among the results, or -1 if other statements read it


class Statements:
    """`order` has the operations under the split results. Equal shapes agree on which of them are in the `marks`.

    A shape is an operation, its marks and the shapes of its arguments, or else "operand" and where that is read.
    """

    def __init__(self, split: SplitSums, order: list[Node], reads: Container[Node], marks: list[set[Node]]) -> None:
        self.shapes: dict[Any, int] = {}
        self.all: list[Statement] = []
        self._reads = reads
        self._trees: dict[Node, tuple[int, tuple[Node, ...], int]] = {}  # the shape, the operands and the size
        trees, marked = self._trees, set[Node]().union(*marks)
        uses = Counter([*split.results, *(arg for node in order for arg in node.args)])
        for node in order:
            if node.op == "vector":
                self._multiply(node, split)
            elif node.op != "row":
                parts = [trees.get(arg) or self._operand(arg) for arg in node.args]
                while (size := sum([part[2] for part in parts])) >= LARGEST_STATEMENT:
                    self._cut(max(node.args, key=lambda arg: trees[arg][2]))
                    parts = [trees[arg] for arg in node.args]
                flags = tuple(node in each for each in marks) if node in marked else ()
                shape = self._shape(node.op, flags, *[part[0] for part in parts])
                trees[node] = shape, sum([part[1] for part in parts], ()), size + 1
                # A multiple of an operand is as quick to compute again as to read.
                cheap = not size and node.op == "mul" and node.args[0].static != node.args[1].static
                if (uses[node] > 1 and not cheap) or node in split.pieces:
                    self._cut(node)
        for row, node in enumerate(split.results):
            shape, operands, _ = trees.get(node) or self._operand(node)
            self.all.append(Statement(node, shape, operands, row))

    def _shape(self, *parts: Any) -> int:
        return self.shapes.setdefault(parts, len(self.shapes))

    def _operand(self, node: Node, array: str = "") -> tuple[int, tuple[Node, ...], int]:
        if array or node in self._reads:
            shape = self._shape("operand", array or "reads", node.stateful, node.timed)
        elif node is TIME or node is CALL_TABLE:
            shape = self._shape("operand", node.op, node)
        elif node.op in ("number", "table"):
            shape = self._shape("operand", f"{node.op}s", node.data.shape)
        else:
            shape = self._shape("operand", "constants")
        tree = self._trees[node] = shape, (node,), 0
        return tree

    def _cut(self, node: Node) -> None:
        shape, operands, size = self._trees.get(node) or self._operand(node)
        if size:
            self.all.append(Statement(node, shape, operands, -1))
            self._operand(node, "work")

    def _multiply(self, vector: Node, split: SplitSums) -> None:
        weights, rows = split.matrices[vector]
        for value in vector.args:
            self._cut(value)
        for row in rows:
            self._operand(row, "work")
        self.all.append(Statement(vector, self._shape("product", weights, bool(vector.args[0].args)), vector.args, -1))

    def groups(self) -> Iterator[list[Statement]]:
        """Each has one shape, and reads only what earlier groups or its own earlier statements give."""
        statements, makers = self.all, dict[Node, int]()
        users, waiting = [list[int]() for _ in statements], list[int]()
        for i, statement in enumerate(statements):
            needs = {makers.get(x.args[0] if x.op == "row" else x) for x in statement.operands if x.args} - {None}
            for maker in needs:
                users[maker].append(i)  # type: ignore[index]
            waiting.append(len(needs))
            if statement.result < 0:
                makers[statement.node] = i
        heights = [0] * len(statements)  # the longest chain of statements that wait for it
        for i in reversed(range(len(statements))):
            if users[i]:
                heights[i] = 1 + max([heights[user] for user in users[i]])
        kinds = [2 * each.shape + (each.result < 0) for each in statements]
        left, ready, tallest = Counter(kinds), dict[int, list[int]](), Counter[int]()

        def release(i: int) -> None:
            ready.setdefault(kinds[i], []).append(i)
            if heights[i] > tallest[kinds[i]]:
                tallest[kinds[i]] = heights[i]

        for i in (i for i, count in enumerate(waiting) if not count):
            release(i)
        last = 0
        while ready:
            # A whole group first, and of the last one's length, so that the two can share a loop.
            kind = max(ready, key=lambda x: (whole := len(ready[x]) == left[x], whole and left[x] == last, tallest[x]))
            for i in ready[kind]:  # it grows
                for user in users[i]:
                    waiting[user] -= 1
                    if not waiting[user]:
                        release(user)
            group, tallest[kind] = sorted(ready.pop(kind)), 0
            left[kind] -= (last := len(group))
            yield [statements[i] for i in group]
