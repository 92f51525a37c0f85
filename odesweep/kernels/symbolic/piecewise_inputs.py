"""A series of values in time, as a graph: a polynomial on each piece, with its coefficients read from tables.

The `piece` node is the piece's index, and carries the time of the next knot. The solver goes straight to
that time, and takes the index for a constant until then.
"""

import numpy as np

from odesweep.kernels.arrays import Floats
from odesweep.kernels.symbolic.graph import CALL_TABLE, TIME, ZERO, Node, apply, find, table

# Knots that a repeating series lends to each side, so that its slopes join up.
_WRAPPED = 2


def curve(times: Floats, values: Floats, interpolation: str, period: float | None) -> Node:
    """The times increase, and span less than any period. Without one, the last value holds on."""
    x = TIME - apply("floor", (TIME - times[0]) / period) * period if period else TIME
    index = apply(
        "piece", k := _index(times, x), TIME + (_at(np.append(times[1:], times[0] + (period or np.inf)), k) - x)
    )
    total = ZERO
    for row in _coefficients(times, values, interpolation, period):
        total = total * (x - _at(times, index)) + _at(row, index)
    return total


def held(first: Node, start: Node, spacing: Node, count: Node, columns: int) -> list[Node]:
    """Step series that differ between draws: `count` rows, one an interval, from a place in the call's table."""
    k = apply("floor", (TIME - start) / spacing)
    row = apply("where", apply("lt", 0, k), apply("where", apply("lt", k, count), k, count - 1), 0)
    index = apply("piece", row, start + (k + 1) * spacing)
    return [apply("entry", CALL_TABLE, first + index * columns + j) for j in range(columns)]


def next_knot(roots: list[Node]) -> tuple[Node, ...]:
    """For each series in them, the time of its next knot."""
    return tuple(node.args[1] for node in find(roots, ["piece"]) if node.timed)


def _at(data: Floats, index: Node) -> Node:
    return apply("entry", table(data), index)


def _index(times: Floats, x: Node) -> Node:
    """An entry outside its table is the nearest one inside, so this needs no bounds."""
    spacing = (times[-1] - times[0]) / (len(times) - 1)
    counts = (times - times[0]) / spacing
    if np.array_equal(counts, np.arange(len(times))):
        return apply("floor", (x - times[0]) / spacing)
    index = ZERO
    for bit in reversed(range((len(times) - 1).bit_length())):
        index += apply("le", _at(times, index + 2**bit), x) * 2**bit
    return index


def _coefficients(times: Floats, values: Floats, interpolation: str, period: float | None) -> Floats:
    """By falling power, and then by piece."""
    if interpolation == "step":
        return values[None]
    turns, places = np.divmod(np.arange(-_WRAPPED, len(times) + _WRAPPED + 1), len(times))
    x, y = (times[places] + turns * period, values[places]) if period else (times, values)
    if interpolation == "linear":
        rows = np.array([np.diff(y) / np.diff(x), y[:-1]])
    else:
        from scipy.interpolate import PchipInterpolator

        rows = PchipInterpolator(x, y).c
    if period:
        return rows[:, _WRAPPED : _WRAPPED + len(times)]
    return np.column_stack([rows, [0] * (len(rows) - 1) + [values[-1]]])
