"""The Taylor recurrences of rolled rates: each loop again for each order."""

from dataclasses import replace
from typing import Any

import numpy as np

from odesweep.kernels.arrays import Floats
from odesweep.kernels.codegen.routines import Code, Loop, Product, Rows
from odesweep.kernels.symbolic.graph import Node, number, parameter, state
from odesweep.kernels.symbolic.taylor_recurrences import Series


def taylor_loops(rates: Code, states: int, order: int) -> Code:
    """The results are coefficients 1 to `order` of every state, by order and then by state."""
    return _loops(rates, states, order, np.ones((states, order)) / np.arange(1, order + 1))


def transposed_loops(code: Code, states: int, order: int) -> Code:
    """The transpose of a Taylor step of length h, which is the series of the pullback with its orders reversed.

    The code reads y, w and u, and gives the rates, u plus the pullback of w to the states, and its pullback to the
    constants. For an adjoint a, w starts from a h^order / order, and u's coefficient k is a h^(order - 1 - k). The
    caller puts the higher ones of those in their places among the results. The last order then has the earlier adjoint
    in the place of w, and after it the slopes by the constants.
    """
    factors = np.zeros((1 + max(rows.index.max() for rows in _results(code)), order))
    factors[:states, :-1] = 1 / np.arange(1, order)
    factors[states : 2 * states, :-1] = 1 / np.arange(order - 1, 0, -1)
    factors[states:, -1] = 1
    return _loops(code, 3 * states, order, factors)


def _results(code: Code) -> list[Rows]:
    return [rows for step in code.steps if isinstance(step, Loop) for _, rows in step.targets if rows.array == "out"]


def _loops(rates: Code, stride: int, order: int, factors: Floats) -> Code:
    """Coefficient k of result i is scaled by factors[i, k], and is read i's at the next order. 0 leaves it out."""
    orders: list[list[Any]] = []
    wanted: Any = np.zeros((order, rates.work), bool)
    for step in reversed(rates.steps):
        if isinstance(step, Product):
            orders.insert(0, [step if wanted[k, step.sums.index].any() else Loop(1) for k in range(order)])
            if step.values.array == "work":
                wanted[:, step.values.index.ravel()] |= wanted[:, step.sums.index.ravel()].any(1)[:, None]
        elif isinstance(step, Loop):
            orders.insert(0, _by_order(step, rates, order, factors, wanted))
    # What is written for one order alone may share a loop with what is not, and must stay out of the others' way.
    last_only: Any = ~factors[:, :-1].any(1)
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
            orders = np.where(last_only[rows.index], order - 1, k) if rows.array == "out" else k - 1
            return Rows("out", rows.index + orders * stride)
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


def _by_order(loop: Loop, rates: Code, order: int, factors: Floats, wanted: Any) -> list[Loop]:
    """A loop's sources include what earlier orders computed, with no rows yet.

    `wanted` says which rows of work later loops read, by order, and gets those that this one reads.
    """
    own = np.concatenate([[], *(rows.index for _, rows in loop.targets if rows.array == "work")]).astype(int)
    if any(rows.array == "work" and np.isin(rows.index, own).any() for rows in loop.sources.values()):
        wanted[:, own] = True  # a turn reads what an earlier one wrote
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
        results.append([])
        for j, (node, rows) in enumerate(loop.targets):
            if rows.array == "work":
                results[k] += [(series.terms[node][k], rows)] * bool(wanted[k, rows.index].any())
            elif len(distinct := np.unique(column := factors[rows.index, k])) > 1:
                known[factor := parameter(f"factor {j} of order {k}")] = Rows("numbers", column)
                results[k].append((series.terms[node][k] * factor, rows))
            elif distinct[0]:
                results[k].append((series.terms[node][k] * number(distinct[0]), rows))
    needed = set(Loop(1, known, [pair for pairs in results for pair in pairs]).operations())
    loops = []
    for schedule, targets in zip(schedules, results, strict=True):
        ahead = [node for node in schedule if node in needed]
        operations = Loop(1, known, [*((node, _UNPLACED) for node in ahead), *targets]).operations()
        used = [*(arg for node in operations for arg in node.args), *(node for node, _ in targets)]
        loops.append(Loop(loop.turns, {node: known[node] for node in used if node in known}, targets, operations))
        for rows in loops[-1].sources.values():
            if isinstance(rows, _Coefficient) and rows.array == "work":
                wanted[rows.order, rows.index] = True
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
