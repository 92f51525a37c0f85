"""Where a model jumps or kinks, as graphs.

Sampling cannot find a pulse in time that lies between the samples. Interval arithmetic can: it bounds each
condition over a whole stretch of time, and the solver halves the stretch until the bounds decide.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.graph import JUMPS, ONE, TIME, ZERO, Node, apply, number, state, substitute, walk

LATER = state("later time")

Bounds = tuple[Node, Node]


def switch_tests(roots: Sequence[Node]) -> tuple[Node, ...]:
    """Two nodes, not zero if a switch may lie, and if one must lie, between TIME and LATER.

    Empty for a model with no switch in time.
    """
    branches = [branch for branch in branches_of(roots) if not branch.stateful]
    if not branches:
        return ()
    # The search stays between two knots, where what is read from a table does not change.
    held = {node: node for node in walk(branches) if node.op == "entry"}
    bounds: dict[Node, Bounds] = {TIME: (TIME, LATER), **{node: (node, node) for node in held}}
    for node in walk(branches, set(bounds)):
        bounds[node] = (node, node) if node.static else _bounds(node.op, [bounds[a] for a in node.args])
    may = must = ZERO
    for branch, later in zip(branches, substitute(branches, held | {TIME: LATER}), strict=True):
        may = may + apply("ne", *bounds[branch])
        must = must + apply("lt", 0, apply("abs", later - branch))
    return may, must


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
    nodes = walk(roots, () if knots else {node for node in walk(roots) if node.op == "entry"})
    return list(dict.fromkeys(branch for node in nodes if (branch := _branch(node)) and not branch.static))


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


def _hull(*values: Node) -> Bounds:
    distinct = list(dict.fromkeys(values))
    return (reduce(lambda a, b: apply("min", a, b), distinct), reduce(lambda a, b: apply("max", a, b), distinct))


def _unless(condition: Node, bounds: Bounds) -> Bounds:
    return apply("where", condition, -math.inf, bounds[0]), apply("where", condition, math.inf, bounds[1])


def _wave(op: str, low: Node, high: Node) -> Bounds:
    def passes(phase: float) -> Node:
        return apply("ne", *(apply("floor", (end - phase) / math.tau) for end in (low, high)))

    crest = math.pi / 2 if op == "sin" else 0.0
    least, most = _hull(apply(op, low), apply(op, high))
    return apply("where", passes(crest + math.pi), -1, least), apply("where", passes(crest), 1, most)


def _bounds(op: str, args: list[Bounds]) -> Bounds:
    (a_low, a_high), (b_low, b_high) = args[0], args[-1]

    def corners() -> Bounds:
        return _hull(*(apply(op, a, b) for a in args[0] for b in args[1]))

    match op:
        case "add" | "min" | "max":
            return apply(op, a_low, b_low), apply(op, a_high, b_high)
        case "sub":
            return a_low - b_high, a_high - b_low
        case "neg":
            return -a_high, -a_low
        case "mul":
            return corners()
        case "div":
            return _unless(apply("le", b_low, 0) * apply("le", 0, b_high), corners())
        case "pow":
            return _unless(apply("lt", a_low, 0) * apply("le", 0, a_high), corners())
        case "exp" | "tanh" | "atan" | "asinh" | "floor" | "factorial":
            return apply(op, a_low), apply(op, a_high)
        case "log" | "sqrt":
            return apply(op, apply("max", a_low, 0)), apply(op, apply("max", a_high, 0))
        case "sin" | "cos":
            return _wave(op, a_low, a_high)
        case "abs":
            return _hull(a_low, -a_high, number(0))[1], apply("max", -a_low, a_high)
        case "lt" | "le":
            return apply(op, a_high, b_low), apply(op, a_low, b_high)
        case "eq" | "ne":
            surely = apply("le", a_high, b_low) * apply("le", b_high, a_low)
            maybe = apply("le", a_low, b_high) * apply("le", b_low, a_high)
            return (surely, maybe) if op == "eq" else (ONE - maybe, ONE - surely)
        case "where":
            either = _hull(*args[1], *args[2])
            low, high = (
                apply("where", a_low, args[1][end], apply("where", a_high, either[end], args[2][end])) for end in (0, 1)
            )
            return low, high
    raise ValueError(f"no bounds for {op}")
