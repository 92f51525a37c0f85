"""What the stiff method needs to factorise shift - J and to solve with it. `loops.steppers.linear_algebra` uses it.

A block's `matrix` has the reciprocal of each pivot, L and U in the order in which a solution reads them, and the core
by columns. Then come the rates' slopes by time, and how each direction of change moves the matrix.
A small system is factorised and solved by straight-line code. A large one gets tables, which take no time to compile.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from odesweep.kernels.codegen.routines import Code, Loop, Routine, Rows
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.elimination import Elimination, Entry, eliminated, packets
from odesweep.kernels.symbolic.graph import ONE, TIME, ZERO, Node, state
from odesweep.kernels.symbolic.sparse_jacobian import sparse_jacobian
from odesweep.kernels.uncollected import uncollected

# Up to so many entries of the factors, and multiplications to find them, the code is straight.
MOST_UNROLLED_ENTRIES, MOST_UNROLLED_UPDATES = 400, 800
SHIFT = state("the shift")


class Parts(NamedTuple):
    jacobian: Routine
    codes: dict[str, Code]
    facts: dict[str, int]
    indices: dict[str, list[int]]


class LinearSystem:
    """Its unknowns are the states, and then the Jacobian's border. `plan` is None if it cannot be factorised.

    With `directions` the states are followed by a change in each of them for each direction. The changes have the
    states' own Jacobian, so they share its factors.
    """

    def __init__(
        self, states: Sequence[Node], rates: Sequence[Node], directions: Sequence[Mapping[Node, Node]] = ()
    ) -> None:
        self.states, self.rates, self.directions = states, rates, directions
        self.count = len(states) // (1 + len(directions))
        self.rows = sparse_jacobian(rates[: self.count], states[: self.count]).rows

    @cached_property
    @uncollected()
    def plan(self) -> Elimination | None:
        plan = eliminated(self.rows)
        return eliminated(self.rows, with_core=False) if plan and plan.core and _is_short(plan) else plan

    def cost(self, solves: int) -> float:
        """Of one factorisation and so many solutions, roughly in operations."""
        if self.plan is None:
            return float("inf")
        passes = 2 + solves * (2 + 3 * len(self.directions))
        return 3 * self.plan.updates + len(self.plan.core) ** 3 / 2 + passes * self.plan.entries

    @cached_property
    def entries(self) -> dict[Entry, Node]:
        """Of shift - J, by rows."""
        entries = dict[Entry, Node]()
        for i, row in enumerate(self.rows):
            entries |= {(i, j): -slope for j, slope in row.items()}
            entries[i, i] = (SHIFT if i < self.count else ONE) - row.get(i, ZERO)
        return entries

    @cached_property
    def drift(self) -> list[Node]:
        """The rates' slopes by time, or nothing if all are zero."""
        slopes = tangents(self.rates, {TIME: ONE}) if any(rate.timed for rate in self.rates) else []
        return slopes if any(slope is not ZERO for slope in slopes) else []

    def parts(self, width: int, transposed: bool = False) -> Parts:
        """Rows in the tables are counted in doubles, which an address can be scaled by."""
        plan, size = self.plan, len(self.rows)
        assert plan
        unrolled = _is_short(plan) and not plan.core
        abreast, lower, upper = packets(plan, 1 if unrolled else None)
        rows, core_row = {(k, k): k for k in range(size)}, size + abreast * (len(lower) + len(upper))
        for turn, (i, columns) in enumerate((*lower, *upper)):
            rows |= {(i, j): size + abreast * turn + k for k, j in enumerate(columns)}
        inside = {k: i for i, k in enumerate(plan.core)}
        drift_row = core_row + len(inside) ** 2

        def place(i: int, j: int) -> int:
            return core_row + inside[j] * len(inside) + inside[i] if i in inside and j in inside else rows[i, j]

        moved = [
            (entry, slope, turn)
            for turn, seeds in enumerate(self.directions)
            for entry, slope in zip(self.entries, tangents(list(self.entries.values()), seeds), strict=True)
            if slope is not ZERO
        ]
        counts = [0] * (size * len(self.directions))
        for (i, _), _, turn in moved:
            counts[turn * size + i] += 1
        more, given = [*self.drift, *(slope for _, slope, _ in moved)], self.entries
        given = _factors(plan, given) if unrolled else given
        places = (*(place(*entry) for entry in given), *range(drift_row, drift_row + len(more)))
        pivots, lower, upper = ([], [], []) if unrolled else (plan.pivots, lower, upper)
        lines = [each for k in pivots for each in ([(i, k) for i in plan.below[k]], [(k, j) for j in plan.beside[k]])]
        scaled = {
            "pivots": pivots,
            "core": plan.core,
            # A place that a packet does not need keeps its factor of zero.
            "packets": [k for i, each in (*lower, *upper) for k in (i, *each, *each[:1] * (abreast - len(each)))],
            "lines": [rows[entry] for line in lines for entry in line],
            "targets": [place(*entry) for k in pivots for entry in _updates(plan.below[k], plan.beside[k])],
            "fill": [rows[entry] for line in lines for entry in line if entry not in given],
            "moved columns": [j for (_, j), _, _ in moved],
        }
        indices = {name: [width * row for row in each] for name, each in scaled.items()} | {
            "line ends": list(accumulate(map(len, lines), initial=0)),
            "moved": list(accumulate(counts, initial=0)),
        }
        facts = {
            "matrix_rows": drift_row + len(more),
            "unknowns": size,
            "stage_size": len(self.states) + size - self.count,
            "stage_rows": 8 * (len(self.states) + size - self.count),
            "unrolled": unrolled,
            "pivots": len(pivots),
            "abreast": abreast,
            "lower_packets": len(lower),
            "upper_packets": len(upper),
            "fill": len(scaled["fill"]),
            "core": len(inside),
            "core_row": core_row,
            "drift_row": drift_row,
            "drifts": len(self.drift),
            "directions": len(self.directions),
        }
        codes = {
            name: _solution(plan, rows, name != "solve") if unrolled else Code([], (), set())
            for name in ("solve", "solve transposed")[: 1 + transposed]
        }
        return Parts(Routine((*self.states, SHIFT), (*given.values(), *more), places=places), codes, facts, indices)


def _is_short(plan: Elimination) -> bool:
    return plan.entries <= MOST_UNROLLED_ENTRIES and plan.updates + len(plan.core) ** 3 / 3 <= MOST_UNROLLED_UPDATES


def _updates(below: list[int], beside: list[int]) -> list[Entry]:
    """The entries that one pivot changes: four columns at a time, then two, then one."""
    entries, first = list[Entry](), 0
    while left := len(beside) - first:
        columns = beside[first : (first := first + (4 if left >= 4 else 2 if left >= 2 else 1))]
        entries += [(i, j) for i in below for j in columns]
    return entries


def _factors(plan: Elimination, entries: Mapping[Entry, Node]) -> dict[Entry, Node]:
    factors = dict(entries)
    for k in plan.pivots:
        factors[k, k] = ONE / factors[k, k]
        for i in plan.below[k]:
            factors[i, k] *= factors[k, k]
            for j in plan.beside[k]:
                factors[i, j] = factors.get((i, j), ZERO) - factors[i, k] * factors[k, j]
    return factors


def _solution(plan: Elimination, rows: Mapping[Entry, int], transposed: bool) -> Code:
    """It reads the factors, and changes its "out" in place."""
    loop, order = Loop(1), list[Node]()

    def read(array: str, row: int) -> Node:
        loop.sources[leaf := state(f"row {row} of {array}")] = Rows(array, (row,))
        return leaf

    def factor(i: int, j: int) -> Node:
        return read("reads", rows[(j, i) if transposed else (i, j)])

    down, up = (plan.beside, plan.below) if transposed else (plan.below, plan.beside)
    x = {k: read("out", k) for k in plan.pivots}
    for k in plan.pivots:
        x[k] *= factor(k, k) if transposed else ONE
        order.append(x[k])
        for i in down[k]:
            x[i] -= factor(i, k) * x[k]
    for k in reversed(plan.pivots):
        for j in sorted(up[k], key=plan.pivots.index, reverse=True):  # what was found last is waited for least
            x[k] -= factor(k, j) * x[j]
        x[k] *= ONE if transposed else factor(k, k)
        order.append(x[k])
    loop.targets, loop.order = [(node, Rows("out", (k,))) for k, node in x.items()], order
    return Code([loop], (), set())
