"""Smooth features, such as a bell or a steep window, that a step could pass over unseen.

An error test only sees the rates where it samples them. So interval arithmetic bounds what the argument of each
function does within the step, and the step must be short enough that its samples cannot miss the function's action.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

from odesweep.kernels.symbolic.graph import (
    ELEMENTARY,
    JUMPS,
    ONE,
    TIME,
    ZERO,
    Node,
    apply,
    find,
    leading_to,
    number,
    state,
    substitute,
    walk,
)
from odesweep.kernels.symbolic.intervals import LATER, Bounds, bounded, hull

# Near zero the argument of exp, tanh or atan may move this far in a step. Further out, by its distance as well.
WIDEST = 4.0
# Below this an exponential has no effect that a step could miss.
DEAD = -64.0
# A denominator may change by this factor.
LARGEST_RATIO = 64.0
# A power is as sharp as an exponential from this exponent on.
STEEP = 8.0
# A step is calm if no tame feature's argument can change by more than about this share.
CALM = 0.4

# Added to a denominator that is near zero only where its quotient is not used.
NO_POLE = number(1e-280)

_EXPONENTIALS = {"exp", "expm1"}
_SIGMOIDS = {"tanh", "atan", "softplus"}


def features(roots: Sequence[Node]) -> list[Node]:
    """The nodes that can act briefly while the states and the time move steadily."""
    jumps = set(find(roots, JUMPS))
    nodes = find(roots, _EXPONENTIALS | _SIGMOIDS | {"sin", "cos", "pow", "div"}, jumps)
    affine, exponential = _affine(walk(node.args[1] for node in nodes if node.op == "div")), set[Node]()
    for node in leading_to(roots, _EXPONENTIALS, jumps):
        if not node.static and (node.op in _EXPONENTIALS or not exponential.isdisjoint(node.args)):
            exponential.add(node)

    def acts(node: Node) -> bool:
        below = node.args[-1]  # an affine denominator has long tails, and an exponential is a feature itself
        return node.op != "div" or not (below in affine or below in exponential or NO_POLE in below.args)

    return [node for node in nodes if not node.static and acts(node)]


class Limits(NamedTuple):
    """Each is one node, or none if the model has no such feature.

    They read the time at the step's end, and the states at its start, end and middle if those matter.
    """

    reads: tuple[Node, ...] = ()
    excess: tuple[Node, ...] = ()  # above 1 if the step is too long
    tame_excess: tuple[Node, ...] = ()  # the same for the tame features, which matters only if the step is restless
    restless: tuple[Node, ...] = ()
    tame: frozenset[Node] = frozenset()


def limits(roots: Sequence[Node], states: Sequence[Node]) -> Limits:
    """A feature is tame if it is made of powers, products and sums of what is positive, as a Hill function is.

    It cannot act briefly while each state changes by a small share of itself, which is far quicker to test.
    """
    found = features(roots)
    if not found:
        return Limits()
    moving = states if any(_argument(node).stateful for node in found) else []
    ends, middles = ({leaf: state(f"{leaf.name} at the {place}") for leaf in moving} for place in ("end", "middle"))
    watched = {node: node if node.op == "pow" else node.args[-1] for node in found if node.op in ("pow", "div")}
    gains = _gains(list(watched.values()))
    tame = [node for node, x in watched.items() if x in gains]
    gain = reduce(partial(apply, "max"), dict.fromkeys(gains[watched[node]] for node in tame), ONE)
    restless = ZERO
    for leaf in (leaf for leaf in walk(watched[node] for node in tame) if leaf in ends):
        change = apply("max", apply("abs", ends[leaf] - leaf), apply("abs", middles[leaf] - leaf))
        restless += ONE - apply("le", change, leaf * (number(CALM) / gain))
    wild = [node for node in found if watched.get(node) not in gains]
    reads = (LATER, *moving, *ends.values(), *middles.values())
    excess = _excess(wild, ends, middles, _gates(roots, [node for node in wild if not node.stateful]))
    return Limits(reads, excess, _excess(tame, ends, middles, {}), (restless,) * bool(tame), frozenset(tame))


def is_steep(roots: Sequence[Node]) -> bool:
    """Whether a smooth rate can bend within a tiny share of a state. That takes terms that cancel.

    Examples are `exp(a * x + b)` and `(1 - x) / (K + 1 - x)`.
    """
    arguments = walk(node.args[0] for node in find(roots, _EXPONENTIALS | _SIGMOIDS | {"sin", "cos"}))
    bases = walk(node.args[node.op == "div"] for node in find(roots, ["div", "pow"]))
    sums = [node for node in arguments if node.op == "add"]  # a parameter there can have either sign
    return any(node.stateful for node in (*sums, *(x for x in (*arguments, *bases) if x.op == "sub")))


def _gates(roots: Sequence[Node], timed: Sequence[Node]) -> dict[Node, Node]:
    """For each feature in time, 0 while it cannot reach a root: a wave times a window that is shut has no effect."""
    if not timed:
        return {}
    order = walk(roots, (), lambda node: node.args if node.timed else ())
    fixed, leading = set[Node](), set(timed)
    for node in order:
        if node.static or (not node.stateful and (node.op in JUMPS or (node.args and fixed.issuperset(node.args)))):
            fixed.add(node)
        if not leading.isdisjoint(node.args):
            leading.add(node)
    gates = dict.fromkeys(roots, ONE)
    for node in (node for node in reversed(order) if node in leading):
        for i, arg in ((i, arg) for i, arg in enumerate(node.args) if arg in leading):
            gate = gates[node]
            if node.op == "mul" and node.args[1 - i] in fixed:
                gate *= apply("ne", node.args[1 - i], 0)
            elif node.op == "where" and i and node.args[0] in fixed:
                gate *= apply("ne" if i == 1 else "eq", node.args[0], 0)
            other = gates.get(arg, gate)
            gates[arg] = ONE if ONE in (gate, other) else gate if gate is other else apply("max", gate, other)
    return {node: gates[node] for node in timed}


def _gains(roots: Sequence[Node]) -> dict[Node, Node]:
    """How much each tame node can magnify a relative change in the states. Infinite if a constant is negative."""
    gains = dict[Node, Node]()
    for node in walk(roots, (), lambda node: () if node.static else node.args):
        if node.static or (node.op == "state" and node.moving):
            gains[node] = apply("where", apply("lt", node, 0), math.inf, 0) if node.static else ONE
        elif node.op == "pow" and node.args[1].static and node.args[0] in gains:
            gains[node] = gains[node.args[0]] * apply("abs", node.args[1])
        elif node.op in ("add", "mul", "div") and all(arg in gains for arg in node.args):
            a, b = (gains[arg] for arg in node.args)
            gains[node] = a if a is b and node.op == "add" else apply("max" if node.op == "add" else "add", a, b)
    return gains


def _excess(
    found: Sequence[Node], ends: dict[Node, Node], middles: dict[Node, Node], gates: dict[Node, Node]
) -> tuple[Node, ...]:
    if not found:
        return ()
    arguments = [_argument(node) for node in found]
    # What is read from a table holds for the whole step, and so does any other jump in time alone.
    held = {node: node for node in walk(arguments) if node.op in JUMPS and not node.stateful}
    ends, middles = ends | held | {TIME: LATER}, middles | held | {TIME: (TIME + LATER) * 0.5}
    known: dict[Node, Bounds] = {node: (node, node) for node in held}
    # Bounding a sum by its terms would miss that they cancel, so each affine part is bounded as a whole.
    straight = [node for node in _affine(walk(arguments)) if not node.static and node not in held]
    for node, end, middle in zip(straight, substitute(straight, ends), substitute(straight, middles), strict=True):
        # A parabola stays between its ends and this point.
        known[node] = hull(node, end, middle * 2 - (node + end) * 0.5) if node.stateful else hull(node, end)
    bounds = bounded(arguments, known)
    ratios = [
        ratio * gates.get(node, ONE)
        for node, argument, end in zip(found, arguments, substitute(arguments, ends), strict=True)
        for ratio in _ratios(node, *bounds[argument], apply("max", argument, end))
    ]
    return (reduce(lambda worst, ratio: apply("where", apply("lt", worst, ratio), ratio, worst), ratios, ZERO),)


def degree(roots: Sequence[Node]) -> int:
    """The highest, as polynomials in the states and the time. A feature is resolved by itself, and does not count."""
    found: dict[Node, int] = {}
    for node in walk(roots):
        args = [found[arg] for arg in node.args]
        if node.op in ("state", "time"):
            found[node] = 1
        elif node.static or node.op in JUMPS | ELEMENTARY:
            found[node] = 0
        else:
            found[node] = sum(args) if node.op == "mul" else max(args)
    return max((found[root] for root in roots), default=0)


def _argument(node: Node) -> Node:
    """What has to be bounded. For a power that is its logarithm."""
    if node.op == "pow":
        return node.args[1] * apply("log", apply("max", apply("abs", node.args[0]), math.ulp(0)))
    return node.args[-1]


def _ratios(node: Node, low: Node, high: Node, at_ends: Node) -> list[Node]:
    """Each is above 1 if the step is too long for this feature, and counts for nothing if it is NaN."""
    if node.op in ("sin", "cos"):
        return [(high - low) * (1 / math.pi)]
    if node.op == "div":
        return [(high - low) / (_distance(low, high) * LARGEST_RATIO)]
    if node.op in _SIGMOIDS:
        return [(high - low) / (_distance(low, high) + WIDEST / 2)]
    low, high, at_ends = (apply("max", value, DEAD) for value in (low, high, at_ends))
    width = (high - low) / (_distance(low, high) + WIDEST)
    if node.op == "pow":
        width = apply("where", apply("lt", apply("abs", node.args[1]), STEEP), 0, width)
    return [width, (high - at_ends) * (1 / WIDEST)]


def _distance(low: Node, high: Node) -> Node:
    """From zero."""
    return apply("max", apply("max", low, -high), 0)


def _affine(order: Sequence[Node]) -> dict[Node, None]:
    """The nodes that are sums of multiples of the states and the time, for as long as a step lasts."""
    found: dict[Node, None] = {}
    fixed = set[Node]()
    for node in order:
        if node.static or (node.op in JUMPS and not node.stateful) or (node.args and fixed.issuperset(node.args)):
            fixed.add(node)
        scaled = (node.op == "mul" and not fixed.isdisjoint(node.args)) or (node.op == "div" and node.args[1] in fixed)
        linear = scaled or node.op in ("add", "sub", "neg", "state", "time")
        if node in fixed or (linear and all(arg in found for arg in node.args)):
            found[node] = None
    return found
