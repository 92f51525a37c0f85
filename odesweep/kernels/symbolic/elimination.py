"""The plan of an LU factorisation for one pattern of entries, which all draws share.

Pivots are taken from the diagonal, each time where Markowitz's count promises the least fill. What is left once
that is nearly full is the core, which is factorised as a dense matrix.
"""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count

# The core begins where the best pivot would touch this share of the entries, if so many unknowns are left.
FULL, SMALLEST_CORE = 0.45, 12
# Beyond these the plan itself would take minutes and gigabytes.
MOST_UPDATES, LARGEST_CORE = 6_000_000, 2500

# The terms in a packet, unless most rows have only one.
WIDE = 3

Entry = tuple[int, int]  # a row and a column
Packet = tuple[int, list[int]]  # a row, and some columns whose terms are taken from it


@dataclass(frozen=True)
class Elimination:
    """`below` and `beside` have the rows of L and the columns of U that go with each pivot."""

    pivots: list[int]
    core: list[int]
    below: dict[int, list[int]]
    beside: dict[int, list[int]]

    @property
    def updates(self) -> int:
        """Multiplications in the factorisation, outside the core."""
        return sum(len(self.below[k]) * len(self.beside[k]) for k in self.pivots)

    @property
    def entries(self) -> int:
        """Of L and U."""
        return sum(1 + len(self.below[k]) + len(self.beside[k]) for k in self.pivots) + len(self.core) ** 2


def eliminated(pattern: Sequence[Iterable[int]], with_core: bool = True) -> Elimination | None:
    """`pattern` has the columns of each row. None if the factors would be too large."""
    rows, columns = [set(row) - {i} for i, row in enumerate(pattern)], [set[int]() for _ in pattern]
    for i, row in enumerate(rows):
        for j in row:
            columns[j].add(i)
    # Among equals the one that has waited longest goes first, so that neighbours in the order are independent.
    turn, updates = count(), 0
    latest = [(len(rows[k]) * len(columns[k]), next(turn), k) for k in range(len(rows))]
    queue, plan = sorted(latest), Elimination([], [], {}, {})
    while queue:
        cost, _, k = entry = heapq.heappop(queue)
        if entry is not latest[k]:
            continue
        if with_core and (left := len(rows) - len(plan.pivots)) >= SMALLEST_CORE and cost >= FULL * (left - 1) ** 2:
            break
        if (updates := updates + cost) > MOST_UPDATES:
            break
        plan.pivots.append(k)
        plan.below[k], plan.beside[k] = sorted(columns[k]), sorted(rows[k])
        for these, others, lines in (columns[k], rows[k], rows), (rows[k], columns[k], columns):
            for i in these:
                lines[i] |= others
                lines[i] -= {i, k}
        for i in sorted(rows[k] | columns[k]):
            latest[i] = len(rows[i]) * len(columns[i]), next(turn), i
            heapq.heappush(queue, latest[i])
    plan.core.extend(k for k in range(len(rows)) if k not in plan.below)
    return plan if len(plan.core) <= LARGEST_CORE else None


def packets(plan: Elimination, abreast: int | None = None) -> tuple[int, list[Packet], list[Packet]]:
    """How many terms each has at most, and the packets that solve with L and with U.

    Rows of uneven length would cost a wrong guess at a branch each. Packets are one flat loop, and come in an order in
    which few wait for the one before.
    """
    lower = {i: list[int]() for i in (*plan.pivots, *plan.core)}
    for k in plan.pivots:
        for i in plan.below[k]:
            lower[i].append(k)
    upper = {k: plan.beside[k] for k in reversed(plan.pivots)}
    lengths = [len(row) for rows in (lower, upper) for row in rows.values()]
    abreast = abreast or min(1, WIDE, key=lambda size: (size + 1) * sum(-(-length // size) for length in lengths))
    return abreast, _scheduled(lower, abreast), _scheduled(upper, abreast)


def _scheduled(rows: dict[int, list[int]], abreast: int) -> list[Packet]:
    ready, levels = dict[int, int](), list[list[Packet]]()
    for i, row in rows.items():
        level, row = 0, sorted(row, key=lambda j: ready.get(j, 0))
        for last in reversed(range(len(row), 0, -abreast)):
            columns = row[max(last - abreast, 0) : last]
            level = 1 + max(level, ready.get(columns[-1], 0))
            levels += [[] for _ in range(level - len(levels))]
            levels[level - 1].append((i, columns))
        ready[i] = level
    return [packet for level in levels for packet in level]
