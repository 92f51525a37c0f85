"""Equations, and what to keep of their solution."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from odesweep.kernels.symbolic.events import Event, Jumps, Rewrite, firings
from odesweep.kernels.symbolic.features import features
from odesweep.kernels.symbolic.graph import (
    JUMPS,
    KINKS,
    ZERO,
    Node,
    apply,
    find,
    needed,
    reading,
    state,
    substitute,
    walk,
)

T = TypeVar("T")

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
    # How fast each state and input changes in some directions. The states are followed by their changes in each.
    directions: tuple[Mapping[Node, Node], ...] = ()
    recording: bool = False  # keep the times of the steps, and the kept values at those, in place of a grid
    events: tuple[Event, ...] = ()
    # For each parameter that events set, the state that it becomes. In an output the parameter is its first value.
    reset_parameters: Mapping[Node, Node] = field(default_factory=dict)
    cyclic: bool = False  # the span is one period, so what happens at its end belongs to the next
    endless: tuple[Node, ...] = ()  # inputs that are infinite where something never happened
    jumps: Jumps | None = None  # what `hybrid.automaton` makes of the events and the switches in a state

    def __hash__(self) -> int:
        return hash((*self.rates.values(), *self.outputs))

    def current(self, nodes: Sequence[Node]) -> list[Node]:
        """With the values that the parameters have at the time."""
        return substitute(nodes, self.reset_parameters) if self.reset_parameters else list(nodes)

    def final(self, x: Node) -> Node:
        return self.current([x])[0]

    def fired(self, index: int) -> Node:
        count = firings(index)
        self.initial[count] = self.rates[count] = ZERO
        self.events = tuple(
            replace(event, changes={**event.changes, count: count + 1}) if event.index == index else event
            for event in self.events
        )
        return count

    def integral(self, x: Node) -> Node:
        return self.integrals.setdefault(self.final(x), state(f"integral {len(self.integrals)}"))

    def peak(self, x: Node) -> Node:
        return self._peak(x)[0]

    def peak_time(self, x: Node) -> Node:
        return self._peak(x)[1]

    def at(self, x: Node, time: Node) -> Node:
        return self.samples.setdefault((self.final(x), time), state(f"sample {len(self.samples)}"))

    def first_time(self, condition: Node) -> Node:
        """Infinite if it never holds. Raises ValueError unless the condition is made of inequalities."""
        level = self._level(condition := self.final(condition))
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
            *(node for event in self.events for node in event.formulas()),
            *(self.jumps.formulas() if self.jumps else ()),
        ]

    def restricted(self, roots: Iterable[Node] | None = None) -> "Problem":
        """With only the states and events that the roots depend on. With no roots, all but the tallies."""
        reads = dict(self.rates)
        for event in self.events:
            reads |= event.remembered
            timing = sum((node for node in event.timing() if node.stateful), ZERO)
            for leaf, value in event.changes.items():
                reads[leaf] += timing + value
        states = needed(reads, self.current(list(self.rates.values() if roots is None else roots)))
        events = [
            replace(event, changes=_only(event.changes, states), remembered=_only(event.remembered, states))
            for event in self.events
        ]
        return replace(
            self,
            initial=_only(self.initial, states),
            rates=_only(self.rates, states),
            events=tuple(event for event in events if event.changes),
            compartments=self.compartments * (states.keys() >= self.rates.keys()),
        )

    def rewritten(self, rewrite: Rewrite) -> "Problem":
        """With each expression rewritten, but for the initial values and the times of samples."""
        sampled = [x for x, _ in self.samples]
        roots = [*self.rates.values(), *self.outputs, *self.kept, *self.integrals, *self.peaks, *self.levels, *sampled]
        roots += [*self.sides, *self.resets]
        new = dict(zip(roots, rewrite(roots), strict=True))
        aliases = {x: alias for alias, x in _rekeyed({x: x for x in sampled}, new).items()}
        return replace(
            self,
            rates={leaf: new[rate] for leaf, rate in self.rates.items()},
            outputs=[new[x] for x in self.outputs],
            kept=[new[x] for x in self.kept],
            integrals=_rekeyed(self.integrals, new),
            peaks=_rekeyed(self.peaks, new),
            levels=_rekeyed(self.levels, new),
            samples={(aliases[x], time): leaf for (x, time), leaf in self.samples.items()},
            sides=_rekeyed(self.sides, new),
            resets=[new[x] for x in self.resets],
            events=tuple(event.rewritten(rewrite) for event in self.events),
            jumps=self.jumps and self.jumps.rewritten(rewrite),
            directions=tuple(
                dict(zip(rewrite(list(each)), rewrite(list(each.values())), strict=True)) for each in self.directions
            ),
        )

    def renamed(self, leaves: Mapping[Node, Node]) -> "Problem":
        """With other leaves for some states."""

        def keyed(nodes: Mapping[Node, Node]) -> dict[Node, Node]:
            return {leaves.get(leaf, leaf): node for leaf, node in nodes.items()}

        new = self.rewritten(lambda nodes: substitute(nodes, leaves))
        events = tuple(replace(event, changes=keyed(event.changes)) for event in new.events)
        return replace(new, initial=keyed(new.initial), rates=keyed(new.rates), events=events)

    def may_be_infinite(self) -> list[bool]:
        """For each output, whether infinity means that something never happened, and is no failure."""
        times = {*self.endless, *(time for _, time in self.levels.values())}
        endless = reading(self.outputs, times)
        return [output in endless for output in self.outputs]

    def _peak(self, x: Node) -> tuple[Node, Node]:
        self._resolve(x := self.final(x))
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


def _only(nodes: Mapping[Node, Node], leaves: Mapping[Node, Node]) -> dict[Node, Node]:
    return {leaf: node for leaf, node in nodes.items() if leaf in leaves}


def _rekeyed(entries: Mapping[Node, T], new: Mapping[Node, Node]) -> dict[Node, T]:
    result: dict[Node, T] = {}
    for x, value in entries.items():
        key = new[x]
        while key in result:  # two spellings of one expression have become one, and each has its own leaves
            key = apply("neg", apply("mul", key, -1))
        result[key] = value
    return result


def is_rough(roots: list[Node]) -> bool:
    """Whether there is a jump or a kink whose time depends on the states."""
    return any(node.stateful and node.moving for node in find(roots, JUMPS | KINKS))
