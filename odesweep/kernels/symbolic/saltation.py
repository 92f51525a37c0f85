"""What a jump in the rates does to sensitivities, when its time depends on what is being changed.

A switch at g = 0 comes earlier by dg / g', and for that long the states follow the later rates.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.graph import JUMPS, ONE, TIME, ZERO, Node, apply, state, substitute, walk
from odesweep.kernels.symbolic.switches import compared


class Saltation(NamedTuple):
    """All are evaluated just before the switch."""

    sides: dict[Node, Node]  # each jump, and the leaf for its value after the switch
    distances: list[Node]  # g, for each jump that moves
    kicks: list[list[Node]]  # for each of those and each state, the change in its sensitivity for a unit of dg


def saltation(rates: Mapping[Node, Node], inputs: Collection[Node]) -> Saltation:
    order, moving = walk(rates.values()), {*rates, *inputs}
    for node in order:
        if node.op not in JUMPS and not moving.isdisjoint(node.args):
            moving.add(node)
    jumps = [node for node in order if node.op in ("lt", "le", "floor") and not node.static]
    result = Saltation({}, [], [])
    if all(moving.isdisjoint(jump.args) for jump in jumps):
        return result
    # Jumps that come together take their new values one by one, the inner first. So where the floor in
    # mod(t, 365) < length flips the comparison, the change is put down to the floor.
    before = list(rates.values())
    for jump in jumps:
        current, a, b = substitute([jump, *compared(jump)], result.sides)
        later = result.sides[jump] = state(f"side {len(result.sides)}")
        after = substitute(list(rates.values()), result.sides)
        if not moving.isdisjoint(jump.args):
            flips, speed = apply("ne", current, later), tangents([a - b], {TIME: ONE, **rates})[0]
            if jump.stateful:  # where the later rates lead straight back, the solution slides, and this does not hold
                back = tangents([a - b], {TIME: ONE, **dict(zip(rates, after, strict=True))})[0]
                speed = apply("where", apply("lt", speed * back, 0), math.nan, speed)
            pairs = zip(before, after, strict=True)
            result.distances.append(a - b)
            result.kicks.append([ZERO if f is g else apply("where", flips, (g - f) / speed, 0) for f, g in pairs])
        before = after
    return result
