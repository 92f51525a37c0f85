"""The routines that factorise shift - J for the stiff method, and solve with the factors.

The rows of a block's `matrix` are the entries of shift - J, the rates' slopes by time, a zero, the fill, and the core
by columns. The factors replace the entries, with the reciprocal of each pivot in its place. A small system is solved
by straight-line code, and a large one by `Sweep`s through tables, which take no longer to compile.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from odesweep.kernels.codegen.routines import INVERTED, UNSCALED, Code, Item, Loop, Routine, Rows, Sweep
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.elimination import Entry, eliminated
from odesweep.kernels.symbolic.graph import ONE, TIME, ZERO, Node, state
from odesweep.kernels.symbolic.sparse_jacobian import sparse_jacobian

# Multiplications in a routine.
LONGEST_UNROLLED = 400
SHIFT = state("the shift")


class LinearSystem:
    """Its unknowns are the states, and then the Jacobian's border. `plan` is None if it cannot be factorised."""

    def __init__(self, states: Sequence[Node], rates: Sequence[Node]) -> None:
        self.states, self.rates = states, rates
        self.rows = sparse_jacobian(rates, states).rows
        self.plan = eliminated(self.rows)

    def cost(self, solves: int) -> float:
        """Of one factorisation and so many solutions, roughly in operations."""
        if self.plan is None:
            return np.inf
        return 3 * self.plan.updates + len(self.plan.core) ** 3 / 2 + (2 + 2 * solves) * self.plan.entries

    @cached_property
    def entries(self) -> dict[Entry, Node]:
        entries = {(i, j): -slope for i, row in enumerate(self.rows) for j, slope in row.items()}
        for i, row in enumerate(self.rows):
            entries[i, i] = (SHIFT if i < len(self.states) else ONE) - row.get(i, ZERO)
        return entries

    @cached_property
    def jacobian(self) -> Routine:
        drift = tangents(self.rates, {TIME: ONE}) if any(rate.timed for rate in self.rates) else []
        return Routine((*self.states, SHIFT), (*self.entries.values(), *drift))

    def routines(self) -> tuple[dict[str, Code], dict[str, int]]:
        """All but the Jacobian's, and the facts that go with them."""
        plan = self.plan
        assert plan
        zero, own = len(self.jacobian.results), {entry: row for row, entry in enumerate(self.entries)}
        lines = {k: [(k, k), *((i, k) for i in plan.below[k]), *((k, j) for j in plan.beside[k])] for k in plan.pivots}
        fill = [entry for line in lines.values() for entry in line if entry not in own]
        rows, first = own | {entry: zero + 1 + i for i, entry in enumerate(fill)}, zero + 1 + len(fill)
        order = {k: i for i, k in enumerate([*plan.pivots, *plan.core])}
        inside, products = {k: i for i, k in enumerate(plan.core)}, plan.products()
        core = [(i, j) for i, j in own | products if i in inside and j in inside]
        rows |= {(i, j): first + inside[j] * len(inside) + inside[i] for i, j in core}

        def item(i: int, j: int) -> Item:
            scale = UNSCALED if j in inside else INVERTED if i == j else rows[j, j] if order[j] < order[i] else UNSCALED
            terms = [(rows[i, k], rows[k, j]) for k in products.get((i, j), ())]
            return Item(rows[i, j], own.get((i, j), zero), terms, scale)

        factorise = [item(*entry) for line in (*lines.values(), core) for entry in line]
        lower = {i: list[tuple[int, int]]() for i in order}
        for k in plan.pivots:
            for i in plan.below[k]:
                lower[i].append((rows[i, k], order[k]))
        forward = [Item(order[i], order[i], terms, UNSCALED) for i, terms in lower.items()]
        backward = [
            Item(order[k], order[k], [(rows[k, j], order[j]) for j in plan.beside[k]], rows[k, k])
            for k in reversed(plan.pivots)
        ]
        count, places = len(self.states), [order[i] for i in range(len(order))]
        codes = {
            "factorise": _code([(factorise, "out", "out")], zero),
            "forward": _code(
                [_copy(range(count), places[:count]), _clear(places[count:]), (forward, "factors", "out")], zero
            ),
            "backward": _code([(backward, "factors", "reads"), _copy(places[:count], range(count))], zero),
            "pivots": _code([_copy([rows[k, k] for k in range(len(order))], range(len(order)))], zero),
        }
        facts = {
            "matrix_rows": first + len(inside) ** 2,
            "unknowns": len(order),
            "drift_row": len(own),
            "zero_row": zero,
            "core_row": first,
            "core": len(inside),
        }
        return codes, facts


def _copy(sources: Sequence[int], targets: Sequence[int]) -> Loop:
    value = state("a row")
    return Loop(len(targets), {value: Rows("reads", np.array(sources))}, [(value, Rows("out", np.array(targets)))])


def _clear(targets: Sequence[int]) -> Loop:
    return Loop(len(targets), {}, [(ZERO, Rows("out", np.array(targets)))])


def _code(parts: Sequence[Any], zero: int) -> Code:
    """Each part is a loop that copies, or items with the arrays of their factors and their values."""
    steps: list[Any] = []
    for part in parts:
        if isinstance(part, Loop):
            steps += [part] * bool(part.turns)
        elif items := [x for x in part[0] if x.terms or x.scale != UNSCALED or x.source != x.target]:
            steps.append(Sweep(items, part[1], part[2], zero))
    size = sum(x.turns if isinstance(x, Loop) else sum(1 + len(item.terms) for item in x.items) for x in steps)
    return Code([_straight(steps)] if size <= LONGEST_UNROLLED else steps, (), set())


def _straight(steps: Sequence[Loop | Sweep]) -> Loop:
    loop, written = Loop(1), dict[tuple[str, int], Node]()

    def read(array: str, row: int) -> Node:
        if (array, row) in written:
            return written[array, row]
        loop.sources[leaf := state(f"row {row} of {array}")] = Rows(array, (row,))
        return leaf

    for step in steps:
        if isinstance(step, Loop):
            ((node, targets),) = step.targets
            for turn, row in enumerate(targets.index.tolist()):
                written["out", row] = read("reads", int(step.sources[node].index[turn])) if step.sources else node
            continue
        for target, source, terms, scale in step.items:
            value = ZERO if (step.values, source) == (step.factors, step.zero) else read(step.values, source)
            for a, b in terms:
                value -= read(step.factors, a) * read(step.values, b)
            if scale != UNSCALED:
                value = ONE / value if scale == INVERTED else value * read(step.factors, scale)
            written[step.values, target] = value
    loop.targets = [(node, Rows("out", (row,))) for (array, row), node in written.items() if array == "out"]
    return loop
