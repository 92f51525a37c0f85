"""The Taylor recurrences of rolled rates: each loop again for each order."""

from dataclasses import replace
from typing import Any

import numpy as np

from odesweep.kernels.codegen.routines import Code, Loop, Product, Rows
from odesweep.kernels.symbolic.graph import Node, state
from odesweep.kernels.symbolic.taylor_recurrences import Series


def taylor_loops(rates: Code, states: int, order: int) -> Code:
    """The results are coefficients 1 to `order` of every state, by order and then by state."""
    orders: list[list[Any]] = [_by_order(x, rates, order) if isinstance(x, Loop) else [x] * order for x in rates.steps]
    # A row of work keeps its lower coefficients only if a sum over them comes later. The others stay in the cache.
    lasting = np.zeros(rates.work, bool)
    for k, loop in ((k, loop) for loops in orders for k, loop in enumerate(loops) if isinstance(loop, Loop)):
        for rows in loop.sources.values():
            if isinstance(rows, _Coefficient) and rows.array == "work" and rows.order < k:
                lasting[rows.index] = True
    for sums in (step.sums.index for step in rates.steps if isinstance(step, Product)):
        lasting[sums] = lasting[sums].any()
    higher = np.cumsum(lasting) - 1 + rates.work
    code = replace(rates, steps=[], work=rates.work + (order - 1) * int(lasting.sum()))

    def placed(rows: Rows, k: int) -> Rows:
        if rows.array == "work" and k:
            return Rows("work", np.where(lasting, higher + (k - 1) * lasting.sum(), np.arange(rates.work))[rows.index])
        if rows.array == "out" or (rows.array == "reads" and k):
            return Rows("out", rows.index + (k - (rows.array == "reads")) * states)
        return Rows(rows.array, rows.index)

    for loops in orders:
        for k, step in enumerate(loops):
            if isinstance(step, Product):
                loops[k] = Product(step.weights, placed(step.values, k), placed(step.sums, k))
            else:
                step.sources = {x: placed(rows, getattr(rows, "order", 0)) for x, rows in step.sources.items()}
                step.targets = [(x, placed(rows, k)) for x, rows in step.targets]
        _hand_on([loop for loop in loops if isinstance(loop, Loop)], code)
    code.steps = [loops[k] for k in range(order) for loops in orders]
    return code


class _Coefficient(Rows):
    order: int


def _by_order(loop: Loop, rates: Code, order: int) -> list[Loop]:
    """A loop's sources include what earlier orders computed, with no rows yet."""
    series = Series([node for node, _ in loop.targets], order, rates.fading)
    known: dict[Node, Rows] = {}
    for leaf, rows in loop.sources.items():
        for k in range(1 if leaf.static else order):
            series.terms[leaf][k] = state(f"{leaf.name}, order {k}") if k else leaf
            coefficient = known[series.terms[leaf][k]] = _Coefficient(*rows)
            coefficient.order = k
    schedules, results = list[list[Node]](), list[list[tuple[Node, Rows]]]()
    for k in range(order):
        first = len(series.schedule)
        series.advance(k)
        schedules.append(series.schedule[first:])
        results.append(
            [(series.terms[x][k] * (1 / (k + 1) if rows.array == "out" else 1), rows) for x, rows in loop.targets]
        )
    needed = set(Loop(1, known, [pair for pairs in results for pair in pairs]).operations())
    loops = []
    for schedule, targets in zip(schedules, results, strict=True):
        ahead = [node for node in schedule if node in needed]
        operations = Loop(1, known, [*((node, _UNPLACED) for node in ahead), *targets]).operations()
        used = [*(arg for node in operations for arg in node.args), *(node for node, _ in targets)]
        loops.append(Loop(loop.turns, {node: known[node] for node in used if node in known}, targets, operations))
        known = known | dict.fromkeys(operations, _UNPLACED)
    return loops


_UNPLACED = Rows("", None)


def _hand_on(loops: list[Loop], code: Code) -> None:
    """Give rows of work to what one order computes and a later one reads."""
    makers = {node: loop for loop in loops for node in loop.order}
    saved: dict[Node, Rows] = {}
    for loop in loops:
        for node in [node for node, rows in loop.sources.items() if not rows.array]:
            if node not in saved:
                saved[node] = Rows("work", code.work + np.arange(loop.turns))
                code.work += loop.turns
                makers[node].targets.append((node, saved[node]))
            loop.sources[node] = saved[node]
