"""Equations, and what to keep of their solution."""

from dataclasses import dataclass, field

from odesweep.kernels.symbolic.features import features
from odesweep.kernels.symbolic.graph import JUMPS, KINKS, Node, apply, state, walk

_TINY = 1e-300
# How "and" and "or" of conditions act on their levels.
_JOINS = {"mul": "min", "min": "min", "max": "max"}


@dataclass
class Problem:
    """An output is evaluated on the final states, and reaches the rest through the leaves that the methods return.

    Equal problems share their programs, so one must not change once a kernel has it.
    """

    initial: dict[Node, Node]
    rates: dict[Node, Node]
    outputs: list[Node] = field(default_factory=list)
    kept: list[Node] = field(default_factory=list)
    compartments: int = 0  # how many of the first states should stay non-negative
    integrals: dict[Node, Node] = field(default_factory=dict)
    # Each watched expression has a leaf for its best value and one for a time.
    peaks: dict[Node, tuple[Node, Node]] = field(default_factory=dict)
    levels: dict[Node, tuple[Node, Node]] = field(default_factory=dict)
    samples: dict[tuple[Node, Node], Node] = field(default_factory=dict)
    # When a side changes, each state grows by its reset. Those read each side's new value from its leaf.
    sides: dict[Node, Node] = field(default_factory=dict)
    resets: list[Node] = field(default_factory=list)
    paired: bool = False  # the second half of the states are changes in the first, and are weighed against those too
    recording: bool = False  # keep the times of the steps in place of values

    def __hash__(self) -> int:
        return hash((*self.rates.values(), *self.outputs))

    def integral(self, x: Node) -> Node:
        return self.integrals.setdefault(x, state(f"integral {len(self.integrals)}"))

    def peak(self, x: Node) -> Node:
        return self._peak(x)[0]

    def peak_time(self, x: Node) -> Node:
        return self._peak(x)[1]

    def at(self, x: Node, time: Node) -> Node:
        return self.samples.setdefault((x, time), state(f"sample {len(self.samples)}"))

    def first_time(self, condition: Node) -> Node:
        """Infinite if it never holds. Raises ValueError unless the condition is made of inequalities."""
        level = self._level(condition)
        # Now above zero exactly when the condition holds, also where the two sides are equal.
        signed = apply("where", condition, level + _TINY, apply("min", level, 0))
        count = len(self.levels)
        return self.levels.setdefault(signed, (state(f"level {count}"), state(f"first time {count}")))[1]

    def roots(self) -> list[Node]:
        """Every expression that the results depend on."""
        sampled = [node for pair in self.samples for node in pair]
        watched = [*self.peaks, *self.levels]
        return [
            *self.initial.values(),
            *self.rates.values(),
            *self.outputs,
            *self.kept,
            *self.integrals,
            *watched,
            *sampled,
        ]

    def may_be_infinite(self) -> list[bool]:
        """For each output, whether infinity means that something never happened, and is no failure."""
        times = {time for _, time in self.levels.values()}
        return [not times.isdisjoint(walk([output])) for output in self.outputs]

    def _peak(self, x: Node) -> tuple[Node, Node]:
        self._resolve(x)
        count = len(self.peaks)
        return self.peaks.setdefault(x, (state(f"peak {count}"), state(f"peak time {count}")))

    def _resolve(self, x: Node) -> None:
        """Steps that resolve the states need not resolve x. Integrating it makes them."""
        if x.timed or is_rough([x]) or features([x]):
            self.integral(x)

    def _level(self, condition: Node) -> Node:
        """A continuous expression that rises through zero where the condition comes to hold."""
        tests = {node for node in walk([condition]) if node.op in ("lt", "le")}
        joins = walk([condition], tests)
        outermost = [node for node in (condition, *(arg for join in joins for arg in join.args)) if node in tests]
        levels = {test: test.args[1] - test.args[0] for test in outermost}
        for level in levels.values():
            self._resolve(level)
        for node in joins:
            if node.op not in _JOINS:
                raise ValueError("not made of inequalities")
            levels[node] = apply(_JOINS[node.op], *(levels[arg] for arg in node.args))
        return levels[condition]


def is_rough(roots: list[Node]) -> bool:
    """Whether there is a jump or a kink whose time depends on the states."""
    return any(node.stateful and node.op in JUMPS | KINKS for node in walk(roots))
