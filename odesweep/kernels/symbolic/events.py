"""Events as a model states them, and the jumps that the solver makes of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from odesweep.kernels.symbolic.graph import ZERO, Node, apply, discrete, state

# The time of what will not happen. Infinity would turn to NaN in a step's arithmetic.
NEVER = 1e300
# Times that differ by this share are the same but for rounding, as 3 * 0.1 and 0.3 are.
ROUNDING = 2.0**-49
# Read by `Jumps` beside the states: the jump to make, and how far in time a crossing may be from where it was found.
ACTION, SLACK = state("the action"), state("the slack")

Rewrite = Callable[[Sequence[Node]], Sequence[Node]]


@dataclass(frozen=True)
class Event:
    """It comes at its `times`, or when its `condition` turns true. `changes` has the new value of some states."""

    index: int  # among the model's events, for messages
    changes: Mapping[Node, Node]
    times: tuple[Node, ...] = ()
    every: Node | None = None
    until: Node | None = None
    condition: Node | None = None
    delay: Node = ZERO
    priority: Node = ZERO
    once: bool = False
    phase_only: bool = False  # it has been repeating since long before its times, as on a cycle
    at_start: bool = True  # whether a condition that holds at the start has just turned true
    persistent: bool = True  # whether it still comes if the condition ends during the delay
    # The changes may read these leaves. Each keeps the value that its formula had when the condition turned true.
    remembered: Mapping[Node, Node] = field(default_factory=dict)
    most_pending: int | None = None
    # What it remembers of an earlier run, such as having fired: the value at the start of some states of its timetable.
    resumed: Mapping[Node, Node] = field(default_factory=dict)

    def timing(self) -> list[Node]:
        """The formulas that decide when it comes."""
        return [*self.times, *filter(None, (self.every, self.until, self.condition)), self.delay, self.priority]

    @property
    def recurs(self) -> bool:
        """Whether it can go on for ever, and so is a part of a cycle."""
        return not (self.once or self.until) and bool(self.every or self.condition)

    def on_cycle(self) -> "Event":
        return replace(self, phase_only=True, at_start=False) if self.recurs else self

    def formulas(self) -> list[Node]:
        return [*self.timing(), *self.changes.values(), *self.remembered.values(), *self.resumed.values()]

    def rewritten(self, rewrite: Rewrite) -> "Event":
        new = dict(zip(self.formulas(), rewrite(self.formulas()), strict=True))
        named: dict[str, Any] = {
            key: new[node] for key in ("every", "until", "condition", "delay", "priority") if (node := vars(self)[key])
        }
        named |= {key: {leaf: new[x] for leaf, x in vars(self)[key].items()} for key in ("changes", "remembered")}
        return replace(self, times=tuple(new[time] for time in self.times), **named)


@dataclass(frozen=True)
class Jumps:
    """All that the solver knows of events and of switches in a state.

    It stops where a guard rises above zero, at the alarm, and at each switch in `timed`. There it asks `choice` for
    an action and makes the `updates` for it, until none is left. The updates decide nothing that a small change in
    the states could alter, so an adjoint can replay them.
    """

    updates: Mapping[Node, Node] = field(default_factory=dict)
    choice: tuple[Node, ...] = ()  # the action or 0, the index of its event or -1, and a status
    distance: Node = ZERO  # passes through zero at the action's time, and so tells how that time moves
    guards: tuple[Node, ...] = ()
    alarm: tuple[Node, ...] = ()
    timed: tuple[Node, ...] = ()
    winding: bool = False  # a guard may turn many times within a step
    sliding: bool = False  # the solution may slide along a switch

    def formulas(self) -> list[Node]:
        return [*self.updates.values(), *self.choice, self.distance, *self.guards, *self.alarm, *self.timed]

    def rewritten(self, rewrite: Rewrite) -> "Jumps":
        new = dict(zip(self.formulas(), rewrite(self.formulas()), strict=True))
        named: dict[str, Any] = {
            key: tuple(new[node] for node in vars(self)[key]) for key in ("choice", "guards", "alarm")
        }
        updates = {leaf: new[value] for leaf, value in self.updates.items()}
        return replace(self, updates=updates, distance=new[self.distance], **named)


def firings(index: int) -> Node:
    """The state that counts how often an event has fired."""
    return discrete(f"firings of event {index}")


def reached(time: Node, now: Node) -> Node:
    return apply("le", time - apply("abs", time) * ROUNDING, now)


def just_after(time: Node) -> Node:
    return time + (apply("abs", time) * (4 * ROUNDING) + 1e-150)
