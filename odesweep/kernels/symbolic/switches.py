"""Where a model jumps or kinks, as graphs.

Sampling cannot find a pulse in time that lies between the samples. Interval arithmetic can: it bounds each
condition over a whole stretch of time, and the solver halves the stretch until the bounds decide.
"""

import math
from collections.abc import Mapping, Sequence

from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.graph import JUMPS, KINKS, ONE, TIME, ZERO, Node, apply, find, number, substitute, walk
from odesweep.kernels.symbolic.intervals import LATER, bounded


def switch_tests(roots: Sequence[Node]) -> tuple[Node, ...]:
    """Two nodes, not zero if a switch may lie, and if one must lie, between TIME and LATER.

    Empty for a model with no switch in time.
    """
    branches = [branch for branch in branches_of(roots) if not branch.stateful]
    if not branches:
        return ()
    # The search stays between two knots, where what is read from a table does not change.
    held = {node: node for node in walk(branches) if node.op == "entry"}
    bounds = bounded(branches, {TIME: (TIME, LATER), **{node: (node, node) for node in held}})
    may = must = ZERO
    for branch, later in zip(branches, substitute(branches, held | {TIME: LATER}), strict=True):
        may = may + apply("ne", *bounds[branch])
        must = must + apply("lt", 0, apply("abs", later - branch))
    return may, must


def expected_switch(roots: Sequence[Node]) -> tuple[Node, ...]:
    """The next time at which something that runs at a steady pace meets its threshold. It only guides the search."""
    branches = [branch for branch in branches_of(roots) if not branch.stateful]
    distances = [x.args[0] - (x + 1 if x.op == "floor" else x.args[1]) for x in branches]
    soonest = number(math.inf)
    for distance, pace in zip(distances, tangents(distances, {TIME: ONE}), strict=True):
        if pace.static and pace is not ZERO:
            wait = -distance / pace
            soonest = apply("where", apply("le", 0, wait) * apply("lt", wait, soonest), wait, soonest)
    return (TIME + soonest,) * bool(branches)


def thresholds(roots: Sequence[Node], seeds: Mapping[Node, Node]) -> tuple[Node, ...]:
    """Four nodes for each switch that depends on a state, given the rate of each state and of the time.

    They are the piece that it is on, its signed distance from switching, that distance's slope, and
    the size of what is compared.
    """
    rows: list[Node] = []
    for branch in (each for each in branches_of(roots) if each.stateful):
        a, b = compared(branch)
        rows += [branch, a - b, ZERO, apply("abs", a) + apply("abs", b)]
    rows[2::4] = tangents(rows[1::4], seeds)
    return tuple(rows)


def is_forced(roots: Sequence[Node]) -> bool:
    """Whether time enters other than through a jump, so that it matters between switches too."""
    return TIME in walk(roots, {node for node in walk(roots) if node.op in JUMPS and not node.stateful})


def branches_of(roots: Sequence[Node], knots: bool = False) -> list[Node]:
    """A node for each jump or kink that can come during a draw, the inner ones first."""
    nodes = find(roots, JUMPS | KINKS, () if knots else set(find(roots, ["entry"])))
    return list(dict.fromkeys(branch for node in nodes if (branch := _branch(node)) and branch.moving))


def compared(branch: Node) -> tuple[Node, Node]:
    """The two values that are equal where the branch changes."""
    a = branch.args[0]
    return a, apply("floor", a + 0.5) if branch.op == "floor" else branch.args[1]


def _branch(node: Node) -> Node | None:
    """A node that is constant for as long as this one stays on one smooth piece."""
    if node.op in JUMPS - {"factorial", "piece", "entry"}:  # these change only when a jump in their argument does
        return node
    if node.op == "abs":
        return apply("lt", node.args[0], 0)
    if node.op in ("min", "max"):
        return apply("lt", *node.args)
    return None
