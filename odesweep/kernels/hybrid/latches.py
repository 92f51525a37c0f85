"""Comparisons and floors that keep their value through a step, and change only where the solver stops.

With them the rates are smooth within every step. A latch is a discrete state, and what it ought to be now.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.events import NEVER, ROUNDING, just_after, reached
from odesweep.kernels.symbolic.graph import COMPARISONS, ONE, TIME, ZERO, Node, apply, discrete, find, substitute, walk

# The values of a surface's latch, beside 0 for a tie. They are apart, so that a nudge to a state changes no test.
# SLIDING has the sign of the side that the solution was heading for, and a condition takes it to be there.
BELOW, UNDEFINED, ABOVE, SLIDING = -2, 1, 2, 4
# Thresholds of one state that differ by this share are one. Each is compared with so many earlier ones.
SAME, MOST_ALIASES = 1e-12, 3
# A series touches a level if it comes this near, as a share of the values and of their change since time 0.
TOUCHING = 1e-11
_SERIES = {"piece", "entry"}
_ARITHMETIC = {"add", "sub", "neg", "mul", "div"}
_PARTIAL = {"sqrt", "pow", "log", "log1p"}


@dataclass(eq=False)
class Latch:
    leaf: Node
    side: Node  # what it ought to be, unless the solution slides
    actual: Node  # what it ought to be
    compared: tuple[Node, Node]  # equal where it changes
    guards: list[Node] = field(default_factory=list)
    alarm: Node | None = None
    touched: Node | None = None  # of a surface that == tests: the last time at which it was crossed
    reading: Node = ZERO  # of a surface: its leaf, or that of an earlier surface in a draw where the two are one

    @property
    def distance(self) -> Node:
        return self.compared[0] - self.compared[1]

    def threshold(self) -> tuple[Node, Node, Node] | None:
        """If the distance is straight in one state alone: that state, its value on the switch, and the slope."""
        leaves = [node for node in walk([self.distance]) if node.moving and not node.args]
        if len(leaves) != 1 or leaves[0] is TIME or (slope := _slope(self.distance, leaves[0])) is ZERO:
            return None
        return leaves[0], -substitute([self.distance], {leaves[0]: ZERO})[0] / slope, slope

    def compare(self, a: Node, b: Node) -> None:
        """Make it the surface where these are equal."""
        defined = apply("max", apply("le", a, b), apply("le", b, a))
        self.actual = apply("where", defined, apply("lt", b, a) * ABOVE + apply("lt", a, b) * BELOW, UNDEFINED)
        self.compared, side = (a, b), self.leaf
        beyond = apply("where", apply("eq", side, 0), apply("abs", a - b), (a - b) * (side * (1 / BELOW)))
        undefined = apply("lt", apply("abs", side - UNDEFINED), 0.5)
        self.guards = [apply("where", undefined, defined * 2 - 1, apply("where", defined, beyond, 1))]


class Latches:
    """`latches` has the inner ones first. A surface is where two values that depend on states are equal."""

    def __init__(self) -> None:
        self.latches: list[Latch] = []
        self.surfaces: dict[frozenset[Node], Latch] = {}
        self.timed: list[Node] = []  # switches in time, which the solver finds by interval arithmetic
        self._clocks: dict[Node, Node] = {}
        self._latched: dict[Node, Node] = {}

    def latched(self, roots: Sequence[Node], wanted: Collection[Node] = ()) -> list[Node]:
        """The roots with a latch for each jump in the wanted nodes, and for each that already has one."""
        series = {node: node for node in find(roots, _SERIES)}
        new, wanted = series | self._latched, set(walk(wanted, series))
        for node in walk(roots, set(new)):
            args = [new[arg] for arg in node.args]
            new[node] = apply(node.op, *args) if args else node
            known = node.op in ("lt", "le") and frozenset(args) in self.surfaces
            if is_jump(new[node]) and (node in wanted or known):
                new[node] = self._latched[node] = self._latch(node, *args)
        return [new[root] for root in roots]

    def _add(self, actual: Node, a: Node, b: Node) -> Latch:
        self.latches.append(Latch(discrete(f"latch {len(self.latches)}"), actual, actual, (a, b)))
        return self.latches[-1]

    def _latch(self, written: Node, a: Node, b: Node = ZERO) -> Node:
        op = written.op
        if op != "floor" and (rate := _slope(b - a, TIME)).op == "number" and (slope := rate.value):
            time = substitute([a - b], {TIME: ZERO})[0] / slope
            on, past = (lambda: self._clock(time)), (lambda: self._clock(just_after(time)))
            if op in ("eq", "ne"):
                return on() - past() if op == "eq" else ONE - on() + past()
            strict = op == "lt"
            return (past() if strict else on()) if slope > 0 else ONE - (on() if strict else past())
        if op == "floor":
            return self._floor(written, a)
        if written.stateful or op in ("eq", "ne"):
            return self._side(op, a, b)
        self.timed.append(_widened(op, *written.args))
        return self._add(_widened(op, a, b), a, b).leaf

    def _floor(self, written: Node, a: Node) -> Node:
        slope, offset = _slope(a, TIME), substitute([a], {TIME: ZERO})[0]
        rising = apply("lt", 0, slope)
        # Where it counts periods, an alarm gives the exact time at which mod(t, 7) is 0.
        early = apply("where", rising, (apply("abs", a) + apply("abs", offset)) * (2 * ROUNDING), 0)
        latch = self._add(apply("floor", a + early), a, apply("floor", a + 0.5))
        if slope is not ZERO:
            latch.alarm = apply("where", rising, (latch.leaf + 1 - offset) / slope, NEVER)
        if rising is not ONE and written.stateful:
            latch.guards = [latch.leaf - (a + early), a - (latch.leaf + 1)]
        elif rising is not ONE:
            self.timed.append(written)
        return latch.leaf

    def _clock(self, time: Node) -> Node:
        if time not in self._clocks:
            latch = self._add(reached(time, TIME), TIME, time)
            latch.alarm, self._clocks[time] = apply("where", latch.leaf, NEVER, time), latch.leaf
        return self._clocks[time]

    def _side(self, op: str, a: Node, b: Node) -> Node:
        if (pair := frozenset((a, b))) not in self.surfaces:
            self.surfaces[pair] = self._surface(b, a)
        latch = self.surfaces[pair]
        above, below, tie = (
            apply("lt", ABOVE - 0.5, latch.reading),
            apply("lt", latch.reading, -1),
            apply("eq", latch.reading, 0),
        )
        if op in ("lt", "le"):
            less = above if latch.compared[0] is b else below
            return less if op == "lt" else apply("max", less, tie)
        # Two values that cross are equal for an instant.
        latch.touched = latch.touched or discrete(f"{latch.leaf.name} touched")
        equal = apply("max", tie, ONE - self._clock(just_after(latch.touched)))
        return equal if op == "eq" else ONE - equal

    def _surface(self, a: Node, b: Node) -> Latch:
        latch = self._add(ZERO, a, b)
        latch.compare(a, b)
        latch.side, latch.reading = latch.actual, latch.leaf
        if own := latch.threshold():
            earlier = [(x, found) for x in self.surfaces.values() if (found := x.threshold()) and found[0] is own[0]]
            for other, (_, level, slope) in reversed(earlier[:MOST_ALIASES]):
                same = apply("le", apply("abs", level - own[1]), apply("abs", level) * SAME)
                turned = apply("where", apply("lt", slope * own[2], 0), -1, 1)
                latch.reading = apply("where", same, turned * other.leaf, latch.reading)
        return latch


def _widened(op: str, a: Node, b: Node) -> Node:
    """A series may equal a level only at a knot, which the solver hops over."""
    if not any(node.op == "entry" for node in walk([a, b])):
        return apply(op, a, b)
    change = apply("abs", tangents([a - b], {TIME: TIME})[0])
    margin = (apply("abs", a) + apply("abs", b) + change) * TOUCHING
    return apply(op, a, b + margin if op == "le" else b - margin)


def is_jump(node: Node) -> bool:
    return node.moving and (node.op in COMPARISONS or node.op == "floor")


def switches_in(rates: Mapping[Node, Node]) -> list[Node]:
    """The jumps in these rates that are to be latched: all or, if none depends on a state, none.

    A test that keeps a root or a logarithm in its domain is left out, since a step must not run on past it.
    """
    nodes = find(rates.values(), {*COMPARISONS, "floor", "where"}, set(find(rates.values(), _SERIES)))
    jumps = [node for node in nodes if is_jump(node) and node.op not in ("eq", "ne")]
    if not any(node.stateful for node in jumps):
        return []
    fences = {test for node in nodes if node.op == "where" for test in _fences(node)}
    jumps = [node for node in jumps if node not in fences]
    return jumps if any(node.stateful for node in jumps) else []


def _fences(choice: Node) -> list[Node]:
    arguments = [walk(node.args[:1]) for node in walk(choice.args[1:]) if node.op in _PARTIAL and node.args[0].moving]
    return [
        test
        for test in (walk(choice.args[:1]) if arguments else ())
        if is_jump(test) and test.stateful
        for parts in arguments
        if not {leaf for leaf in walk([test]) if leaf.moving and not leaf.args}.isdisjoint(parts)
        and (ZERO in test.args or any(part.op in ("add", "sub", "neg") and part.moving for part in parts))
    ]


def _slope(x: Node, leaf: Node) -> Node:
    """If x is straight in the leaf, and otherwise constant between jumps. Or else 0."""
    if any(node.moving and node is not leaf and node.op not in _ARITHMETIC for node in walk([x])):
        return ZERO
    (slope,) = tangents([x], {leaf: ONE})
    return ZERO if slope.moving else slope
