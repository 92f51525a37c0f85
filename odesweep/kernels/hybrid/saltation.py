"""What a jump in the rates or the states does to sensitivities, when its time depends on what is being changed.

A switch at g = 0 comes earlier by dg / g', and for that long the states follow the later rates.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from odesweep.kernels.symbolic.derivatives import cotangents, tangents
from odesweep.kernels.symbolic.events import Jumps
from odesweep.kernels.symbolic.graph import JUMPS, ONE, TIME, ZERO, Node, apply, state, substitute, walk
from odesweep.kernels.symbolic.problem import Problem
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
    jumps = [node for node in order if node.op in ("lt", "le", "floor") and node.moving]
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


def jump_tangents(problem: Problem, seeds: Mapping[Node, Node]) -> dict[Node, Node]:
    """Each state's sensitivity after an action, from those before it, which are among the seeds."""
    jumps, rates = problem.jumps or Jumps(), problem.rates
    speed, after = _around(problem)
    (shift,) = tangents([jumps.distance], seeds)
    later = apply("where", apply("eq", shift, 0), 0, -shift / speed)

    def times_later(x: Node) -> Node:
        return ZERO if x is ZERO else apply("where", apply("eq", later, 0), 0, x * later)

    moved = {**seeds, TIME: later} | {leaf: seeds[leaf] + times_later(rate) for leaf, rate in rates.items()}
    slopes = dict(zip(jumps.updates, tangents(list(jumps.updates.values()), moved), strict=True))
    return {
        leaf: slopes[leaf] - times_later(after[leaf])
        if leaf in slopes
        else seeds[leaf] + times_later(rate - after[leaf])
        for leaf, rate in rates.items()
        if leaf in slopes or rate is not after[leaf]
    }


def jump_cotangents(problem: Problem, weights: Sequence[Node], constants: Sequence[Node]) -> list[Node]:
    """The transpose: from the weights of the states after an action, those before it and those of the constants."""
    jumps, rates = problem.jumps or Jumps(), problem.rates
    speed, after = _around(problem)
    targets = [*rates, *constants]
    by_time, *direct = cotangents([jumps.updates.get(leaf, leaf) for leaf in rates], weights, [TIME, *targets])
    for leaf, before, weight in zip(rates, direct, weights, strict=False):
        by_time += before * rates[leaf] - weight * after[leaf]
    shift = apply("where", apply("eq", by_time, 0), 0, -by_time / speed)
    return [a + b for a, b in zip(direct, cotangents([jumps.distance], [shift], targets), strict=True)]


def _around(problem: Problem) -> tuple[Node, dict[Node, Node]]:
    """How fast an action's distance changes before it, and the rates after it."""
    jumps, rates = problem.jumps or Jumps(), problem.rates
    (speed,) = tangents([jumps.distance], {TIME: ONE, **rates})
    return speed, dict(zip(rates, substitute(list(rates.values()), jumps.updates), strict=True))
