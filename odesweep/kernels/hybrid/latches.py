"""Comparisons and floors that keep their value through a step, and change only where the solver stops.

With them the rates are smooth within every step. A latch is a discrete state, and what it ought to be now.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.events import NEVER, just_after, reached
from odesweep.kernels.symbolic.graph import COMPARISONS, ONE, TIME, ZERO, Node, apply, discrete, substitute, walk

# The values of a surface's latch, beside 0 for a tie. They are apart, so that a nudge to a state changes no test.
BELOW, UNDEFINED, ABOVE, SLIDING = -2, 1, 2, 4
_SERIES = {"piece", "entry"}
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

    @property
    def distance(self) -> Node:
        return self.compared[0] - self.compared[1]


class Latches:
    """`latches` has the inner ones first. A surface is where two values that depend on states are equal."""

    def __init__(self, name: str) -> None:
        self._name, self.latches = name, list[Latch]()
        self.surfaces: dict[frozenset[Node], Latch] = {}
        self.timed: list[Node] = []  # switches in time, which the solver finds by interval arithmetic
        self._clocks: dict[Node, Node] = {}
        self._latched: dict[Node, Node] = {}

    def latched(self, roots: Sequence[Node], wanted: Collection[Node] = ()) -> list[Node]:
        """The roots with a latch for each jump in the wanted nodes, and for each that already has one."""
        series = {node: node for node in walk(roots) if node.op in _SERIES}
        new, wanted = series | self._latched, set(walk(wanted, series))
        for node in walk(roots, set(new)):
            args = [new[arg] for arg in node.args]
            new[node] = apply(node.op, *args) if args else node
            known = node.op in ("lt", "le") and frozenset(args) in self.surfaces
            if is_jump(new[node]) and (node in wanted or known):
                new[node] = self._latched[node] = self._latch(node, *args)
        return [new[root] for root in roots]

    def _add(self, actual: Node, a: Node, b: Node) -> Latch:
        self.latches.append(Latch(discrete(f"{self._name} {len(self.latches)}"), actual, actual, (a, b)))
        return self.latches[-1]

    def _latch(self, written: Node, a: Node, b: Node = ZERO) -> Node:
        op = written.op
        if op != "floor" and (slope := _slope_in_time(b - a)):
            time = substitute([a - b], {TIME: ZERO})[0] / slope
            on, past = (lambda: self._clock(time)), (lambda: self._clock(just_after(time)))
            if op in ("eq", "ne"):
                return on() - past() if op == "eq" else ONE - on() + past()
            strict = op == "lt"
            return (past() if strict else on()) if slope > 0 else ONE - (on() if strict else past())
        if op == "floor":
            latch = self._add(apply(op, a), a, apply("floor", a + 0.5))
            if written.stateful:
                latch.guards = [latch.leaf - a, a - (latch.leaf + 1)]
            else:
                self.timed.append(written)
            return latch.leaf
        if written.stateful or op in ("eq", "ne"):
            return self._side(op, a, b)
        self.timed.append(written)
        return self._add(apply(op, a, b), a, b).leaf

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
            apply("lt", ABOVE - 0.5, latch.leaf),
            apply("lt", latch.leaf, -1),
            apply("eq", latch.leaf, 0),
        )
        if op in ("lt", "le"):
            less = above if latch.compared[0] is b else below
            return less if op == "lt" else apply("max", less, tie)
        # Two values that cross are equal for an instant.
        latch.touched = latch.touched or discrete(f"{latch.leaf.name} touched")
        equal = apply("max", tie, ONE - self._clock(just_after(latch.touched)))
        return equal if op == "eq" else ONE - equal

    def _surface(self, a: Node, b: Node) -> Latch:
        defined = apply("max", apply("le", a, b), apply("le", b, a))
        actual = apply("where", defined, apply("lt", b, a) * ABOVE + apply("lt", a, b) * BELOW, UNDEFINED)
        latch = self._add(actual, a, b)
        side, g = latch.leaf, latch.distance
        beyond = apply("where", apply("eq", side, 0), apply("abs", g), g * (side * (1 / BELOW)))
        undefined = apply("lt", apply("abs", side - UNDEFINED), 0.5)
        latch.guards = [apply("where", undefined, defined * 2 - 1, apply("where", defined, beyond, 1))]
        return latch


def is_jump(node: Node) -> bool:
    return node.moving and (node.op in COMPARISONS or node.op == "floor")


def switches_in(rates: Mapping[Node, Node]) -> list[Node]:
    """The jumps in these rates that are to be latched: all or, if none depends on a state, none.

    A test that keeps a root or a logarithm in its domain is left out, since a step must not run on past it.
    """
    nodes = walk(rates.values(), {node for node in walk(rates.values()) if node.op in _SERIES})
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


def _slope_in_time(x: Node) -> float:
    """If x is a number times the time, plus what is constant between jumps. Otherwise 0."""
    if any(node.moving and node.op not in ("time", "add", "sub", "neg", "mul", "div") for node in walk([x])):
        return 0
    (slope,) = tangents([x], {TIME: ONE})
    return slope.value if slope.op == "number" else 0
