"""A routine as graphs, and as the loops that compute it."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.symbolic.graph import Node, walk
from odesweep.kernels.symbolic.hoisting import constants


class Routine(NamedTuple):
    """Computes `results` from the time, the draw's constants, and an array that holds `reads`."""

    reads: tuple[Node, ...]
    results: tuple[Node, ...]
    order: tuple[Node, ...] = ()  # nodes to compute in this order, where that matters for speed
    places: tuple[int, ...] = ()  # the row of each result, if they are not in order

    def place(self, result: int) -> int:
        return self.places[result] if self.places else result


class Rows(NamedTuple):
    """A row for each turn of a loop, in "reads", "constants", "work" or "out".

    For "numbers" and "tables" the index has those themselves.
    """

    array: str
    index: Any


@dataclass
class Loop:
    """Each turn reads the `sources`, which are nodes of one small graph, and writes the `targets`."""

    turns: int
    sources: dict[Node, Rows] = field(default_factory=dict)
    targets: list[tuple[Node, Rows]] = field(default_factory=list)
    order: Sequence[Node] = ()

    def operations(self) -> list[Node]:
        results = [node for node, _ in self.targets]
        needed = set(walk(results, self.sources))
        order = walk([*(node for node in self.order if node in needed), *results], self.sources)
        return [node for node in order if node.args]


@dataclass
class Product:
    """Each turn multiplies one matrix by a vector. The sums go to rows of "work", one after the other."""

    weights: Rows  # by row and column
    values: Rows  # by turn and column
    sums: Rows  # by turn and row, padded to whole tiles


@dataclass
class Code:
    steps: list[Loop | Product]
    constants: Sequence[Node]  # what the rows of "constants" stand for. A program gives each its true row.
    exact: set[Node]  # see `hoisting.exact_nodes`
    work: int = 0  # rows
    fading: set[Node] = field(default_factory=set)  # see `derivatives.fading_nodes`

    def constant_rows(self, rows: Mapping[Node, int]) -> NDArray[np.intp]:
        return np.array([rows[node] for node in self.constants], np.intp)

    def size(self) -> int:
        """Roughly in instructions."""
        return sum(
            len(step.operations()) + len(step.sources) + len(step.targets) + LOOP * (step.turns > 1)
            if isinstance(step, Loop)
            else PRODUCT
            for step in self.steps
        )

    def fingerprint(self) -> list[Any]:
        """Differs whenever the generated code would. Names play no part."""

        def plain(rows: Rows) -> tuple[str, Any]:
            if rows.array == "tables":
                return rows.array, [node.name for node in rows.index]
            index = np.asarray(rows.index)
            return rows.array, (index.shape, index.tobytes())

        def of_loop(loop: Loop) -> Any:
            order = [*loop.sources, *walk([*loop.operations(), *(x for x, _ in loop.targets)], loop.sources)]
            index = {node: i for i, node in enumerate(order)}
            nodes = [
                (plain(loop.sources[x]), x.stateful)
                if x in loop.sources
                else (x.op, x.name if x.op == "table" else x.value.hex(), x in self.exact, [index[y] for y in x.args])
                for x in order
            ]
            return loop.turns, nodes, [(index[node], plain(rows)) for node, rows in loop.targets]

        def of_step(step: Loop | Product) -> Any:
            return of_loop(step) if isinstance(step, Loop) else list(map(plain, vars(step).values()))

        return [self.work, *map(of_step, self.steps)]


# What a loop and a product cost to compile, in instructions.
LOOP, PRODUCT = 8, 80


def unrolled(routine: Routine, exact: Set[Node], hoisting: bool) -> Code:
    """As straight-line code. With `hoisting` it reads what is static from the constants."""
    hoisted = constants(routine.results) if hoisting else ()
    sources = {node: Rows("reads", (i,)) for i, node in enumerate(routine.reads)}
    sources |= {node: Rows("constants", (i,)) for i, node in enumerate(hoisted)}
    used = {arg for node in walk(routine.results, sources) for arg in node.args}.union(routine.results)
    targets = [(node, Rows("out", (routine.place(i),))) for i, node in enumerate(routine.results)]
    return Code(
        [Loop(1, {x: rows for x, rows in sources.items() if x in used}, targets, routine.order)], hoisted, used & exact
    )
