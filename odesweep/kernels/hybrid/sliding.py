"""Filippov's sliding: where the rates on both sides lead into a switch, the solution follows the switch.

Its rates are then the mixture of the two sides' that stays on it. Surfaces are taken in turn, each with the rates that
the earlier ones left, so the solution can slide along several at once.
"""

from collections.abc import Mapping, Sequence

from odesweep.kernels.hybrid.actions import DETAIL
from odesweep.kernels.hybrid.latches import ABOVE, BELOW, SLIDING, Latch
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.events import SLACK
from odesweep.kernels.symbolic.features import NO_POLE
from odesweep.kernels.symbolic.graph import ONE, TIME, Node, apply, discrete, number, reading, substitute, walk

# Surfaces that steer each other double the rates each. Past this growth, the rest are only crossed.
MOST_GROWTH, SMALL = 8, 2000
# As shares of the values that are compared: rounding, and how far the solver may stray while it slides.
NOISE, DRIFT = 1e-13, 1e-4
# A state that is pinned to its level has no more rounding than this. A fast rate would magnify a larger shift.
LAST_BIT = 2.0**-52


class Sliding:
    """`rates` are mixed for each of the `surfaces` that can slide, and those are given their guards."""

    def __init__(self, rates: dict[Node, Node], surfaces: Sequence[Latch]) -> None:
        self.rates, self.latches = rates, list[Latch]()
        self.flips: dict[Node, dict[Node, Node]] = {}  # by latch, what else changes with it
        self._pushes: list[tuple[Node, Node, Node]] = []  # a flag, the latch and the distance of each
        self.leaves: list[Node] = []  # new discrete states, which start at 0
        self._shares: list[Node] = []
        room, pulls = MOST_GROWTH * len(walk(rates.values())) + SMALL, list[Node]()
        for latch in surfaces:
            (speed,) = tangents([latch.distance], {TIME: ONE, **self.rates})
            up, down = (substitute([speed], {latch.leaf: number(side)})[0] for side in (BELOW, ABOVE))
            if up is down or len(walk(self.rates.values())) > room:
                continue
            share = up / (up - down + NO_POLE)
            self.rates = dict(zip(rates, _mixed(list(self.rates.values()), latch.leaf, share), strict=True))
            pulls = [*_mixed(pulls, latch.leaf, share), up, down]
            self.latches.append(latch)
            self._shares.append(share)
            self._pin(latch)
        for latch, up, down in zip(self.latches, pulls[::2], pulls[1::2], strict=True):
            self._steer(latch, up, down)

    def mixed(self, roots: Sequence[Node]) -> list[Node]:
        """What other expressions are while the solution slides."""
        for latch, share in zip(self.latches, self._shares, strict=True):
            roots = _mixed(roots, latch.leaf, share)
        return list(roots)

    def tested(self, condition: Node) -> Node:
        """A condition stays true or false. It is the values that it compares that are mixed."""
        tests = {node for node in walk([condition]) if node.op in ("lt", "le") and node.moving}
        return substitute([condition], {test: apply(test.op, *self.mixed(test.args)) for test in tests})[0]

    def pushes(self, updates: Mapping[Node, Node]) -> dict[Node, Node]:
        """Updates of the flags that tell if a jump has moved a sliding solution, or its surface."""
        flags = {}
        for pushed, side, distance in self._pushes:
            moved = apply("ne", distance, substitute([distance], updates)[0])
            flags[pushed] = apply("where", slides(side), apply("max", pushed, moved), 0)
        return flags

    def _pin(self, latch: Latch) -> None:
        """Exactly, since a state that slides along 0 has no size to hide rounding behind."""
        self.flips[latch.leaf] = {}
        if threshold := latch.threshold():
            leaf, level, _ = threshold
            self.rates[leaf] = apply("where", slides(latch.leaf), 0, self.rates[leaf])
            self.flips[latch.leaf][leaf] = apply("where", slides(DETAIL), level, leaf)

    def _steer(self, latch: Latch, up: Node, down: Node) -> None:
        """A solution drifts off its surface by the solver's error, and must not leave through the wrong side.

        So on leaving, the surface is shifted to lie just behind it.
        """
        shift, pushed = (discrete(f"{name} of {latch.leaf.name}") for name in ("shift", "push"))
        (a, b), distance, on = latch.compared, latch.distance, slides(latch.leaf)
        size = apply("abs", a) + apply("abs", b)
        latch.compare(a, b + shift)
        kept_to = on * (ONE - pushed) * apply("le", apply("abs", distance), size * DRIFT)
        near = apply("max", kept_to, is_near(latch, up - down))
        rises, falls = apply("lt", 0, up), apply("lt", down, 0)
        heading = apply("where", on, latch.leaf, apply("where", apply("lt", 0, latch.leaf), -SLIDING, SLIDING))
        leaving = apply("where", on * near, apply("where", falls, BELOW, apply("where", rises, ABOVE, 0)), 0)
        free = apply("where", leaving, leaving, latch.actual)
        latch.actual = apply("where", rises * falls * near, heading, free)
        latch.guards = [apply("where", on, down, latch.guards[0]), apply("where", on, -up, -1)]
        clear = size * (LAST_BIT if latch.threshold() else NOISE) + 1e-300
        behind = apply("where", kept_to, distance - DETAIL * clear, 0)
        self.flips[latch.leaf] |= {shift: apply("where", slides(DETAIL), 0, apply("where", on, behind, shift))}
        self._pushes.append((pushed, latch.leaf, distance))
        self.leaves += [shift, pushed]


def slides(side: Node) -> Node:
    return apply("lt", SLIDING - 1, apply("abs", side))


def is_near(latch: Latch, speed: Node) -> Node:
    """Whether the solution is on the latch's switch, as nearly as a crossing is found."""
    a, b = (apply("abs", side) for side in latch.compared)
    return apply("lt", apply("abs", latch.distance), SLACK * apply("abs", speed) + (a + b) * NOISE)


def _mixed(roots: Sequence[Node], side: Node, share: Node) -> list[Node]:
    """The mixture is taken as far inside as the roots are linear, which spares computing them twice."""
    reads = reading(roots, [side])
    nodes = list(reads)[1:]
    above, below = (substitute(nodes, {side: number(each)}) for each in (ABOVE, BELOW))
    new: dict[Node, Node] = {}
    for node, high, low in zip(nodes, above, below, strict=True):
        changing = [arg in reads for arg in node.args]
        if (
            node.op in ("add", "sub", "neg")
            or (node.op == "mul" and not all(changing))
            or (node.op == "div" and not changing[1])
            or (node.op == "where" and not changing[0])
        ):
            new[node] = apply(node.op, *(new.get(arg, arg) for arg in node.args))
        else:
            new[node] = apply("where", slides(side), low + share * (high - low), node)
    return [new.get(root, root) for root in roots]
