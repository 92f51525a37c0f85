"""Smooth features, such as a bell or a steep window, that a step could pass over unseen.

An error test only sees the rates where it samples them. So interval arithmetic bounds what the argument of each
function does within the step, and the step must be short enough that its samples cannot miss the function's action.
"""

import math
from collections.abc import Sequence
from functools import reduce

from odesweep.kernels.symbolic.graph import (
    ELEMENTARY,
    JUMPS,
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


def excess(roots: Sequence[Node], states: Sequence[Node]) -> tuple[tuple[Node, ...], tuple[Node, ...]]:
    """The leaves to read, and a node that is above 1 if the step is too long. Nothing if there is no feature.

    The leaves are the time at the step's end, and the states at its start, end and middle if those matter.
    """
    found = features(roots)
    if not found:
        return (), ()
    moving = states if any(_argument(node).stateful for node in found) else []
    ends, middles = ({leaf: state(f"{leaf.name} at the {place}") for leaf in moving} for place in ("end", "middle"))
    arguments = [_argument(node) for node in found]
    # What is read from a table holds for the whole step, and so does any other jump in time alone.
    held = {node: node for node in walk(arguments) if node.op in JUMPS and not node.stateful}
    ends |= held | {TIME: LATER}
    middles |= held | {TIME: (TIME + LATER) * 0.5}
    known: dict[Node, Bounds] = {node: (node, node) for node in held}
    # Bounding a sum by its terms would miss that they cancel, so each affine part is bounded as a whole.
    straight = [node for node in _affine(walk(arguments)) if not node.static and node not in held]
    for node, end, middle in zip(straight, substitute(straight, ends), substitute(straight, middles), strict=True):
        # A parabola stays between its ends and this point.
        known[node] = hull(node, end, middle * 2 - (node + end) * 0.5) if node.stateful else hull(node, end)
    bounds = bounded(arguments, known)
    ratios = [
        ratio
        for node, argument, end in zip(found, arguments, substitute(arguments, ends), strict=True)
        for ratio in _ratios(node, *bounds[argument], apply("max", argument, end))
    ]
    worst = reduce(lambda worst, ratio: apply("where", apply("lt", worst, ratio), ratio, worst), ratios, ZERO)
    return (LATER, *moving, *(ends[leaf] for leaf in moving), *(middles[leaf] for leaf in moving)), (worst,)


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
