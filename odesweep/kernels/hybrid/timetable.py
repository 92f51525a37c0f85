"""When one event fires: its discrete states, its alarms and its actions."""

from functools import reduce

from odesweep.kernels.hybrid.actions import DETAIL, Action
from odesweep.kernels.status import Status
from odesweep.kernels.symbolic.events import NEVER, ROUNDING, SLACK, Event, reached
from odesweep.kernels.symbolic.graph import ONE, TIME, ZERO, Node, apply, discrete, number, substitute, table

# A repetition that misses the start, or its last time, by this share of its interval still counts.
NEARLY = 1e-11
# An event that is triggered again within so many slacks is closing in on a time at which it fires without end.
# Still sooner is the same instant.
CROWDED, SAME_INSTANT = 300.0, 1e-3
# Firings of one event that can wait, unless it says. With no delay or priority, they wait only for their turn.
MOST_PENDING, PENDING_IN_TURN = 8, 2


class Timetable:
    """The event's condition is already latched. `held` tells if it held before the start.

    `memory` has the states that a later run must be given, since the time alone does not tell them.
    """

    def __init__(self, event: Event, held: Node) -> None:
        self.event, self.initial = event, dict[Node, Node]()
        self.alarms, self.actions, self.memory = list[Node](), list[Action](), list[Node]()
        self._spent = self._memory("spent", ZERO) if event.once else ZERO
        self._spending = {self._spent: ONE} if event.once else {}
        if event.condition:
            # The time at which the condition last changed. Its slope is that of a delay's beginning.
            self.changed = self._leaf("changed", TIME)
            self._on_condition(event.condition, held)
            return
        numbers = [time.value for time in event.times if time.op == "number" and not event.every]
        if len(numbers) > 1:
            self._from_table(sorted(numbers))
        for time in (time for time in event.times if len(numbers) < 2 or time.op != "number"):
            self._repeated(time + event.delay, event.every)

    def _leaf(self, name: str, initial: Node) -> Node:
        self.initial[leaf := discrete(f"{name} {len(self.initial)} of event {self.event.index}")] = initial
        return leaf

    def _memory(self, name: str, initial: Node) -> Node:
        self.memory.append(leaf := discrete(f"{name} of event {self.event.index}"))
        self.initial[leaf] = self.event.resumed.get(leaf, initial)
        return leaf

    def _at(self, time: Node, count: Node, sound: Node) -> None:
        event = self.event
        sound = sound * apply("le", 0, event.delay) * apply("eq", time, time)
        time = apply("where", self._spent, NEVER, time)
        updates = {**event.changes, count: count + 1, **self._spending}
        wanted, status = apply("max", reached(time, TIME), ONE - sound), (ONE - sound) * Status.BAD_EVENT
        self.alarms.append(time)
        self.actions.append(Action(wanted, updates, TIME - time, event.index, status=status, priority=event.priority))

    def _repeated(self, first: Node, every: Node | None) -> None:
        if not every:
            count = self._leaf("count", apply("lt", first, TIME - apply("abs", TIME) * ROUNDING))
            return self._at(apply("where", count, NEVER, first), count, ONE)
        missed = -apply(
            "floor", (first - TIME + (apply("abs", first) + apply("abs", TIME)) * ROUNDING) / every + NEARLY
        )
        count = self._leaf("count", missed if self.event.phase_only else apply("max", missed, 0))
        # A sum that cancels has the rounding of its terms, and must not come out late.
        later = count * every + apply("min", first, 0) * ROUNDING + apply("min", count * every, 0) * ROUNDING
        time, sound = first + apply("where", count, later, 0), apply("lt", 0, every)
        if until := self.event.until:
            time = apply(
                "where",
                apply("lt", until + self.event.delay + (every * NEARLY + apply("abs", until) * ROUNDING), time),
                NEVER,
                time,
            )
            sound = sound * apply("eq", until, until)
        return self._at(time, count, sound)

    def _from_table(self, times: list[float]) -> None:
        data, missed = table([*times, NEVER]), ZERO
        for bit in reversed(range(len(times).bit_length())):
            last = apply("entry", data, missed + (2**bit - 1)) + self.event.delay
            missed += apply("lt", last, TIME - apply("abs", TIME) * ROUNDING) * 2**bit
        count = self._leaf("count", missed)
        self._at(apply("entry", data, count) + self.event.delay, count, ONE)

    def _on_condition(self, condition: Node, held: Node) -> None:
        """A firing waits in the first free slot, which has its time and what it remembers."""
        event = self.event
        holds, held = apply("ne", condition, 0), self._memory("held", held)
        last = self._leaf("triggered", number(-NEVER))
        waits = event.delay is not ZERO or event.priority is not ZERO
        room = event.most_pending or (MOST_PENDING if waits else PENDING_IN_TURN)
        rises = (ONE - held) * (ONE - self._spent)
        # Where the jump itself ends the condition, no firing can be lost to rounding, and a limit may be passed.
        updates = {
            held: ONE - held,
            last: apply("where", rises, TIME, apply("where", apply("eq", TIME, last), -NEVER, last)),
        }
        unplaced, slots = rises, []
        for slot in range(1 if event.once or not event.persistent else room):
            due = self._memory(f"due {slot}", number(NEVER))
            here, unplaced = unplaced * apply("le", NEVER, due), unplaced * apply("lt", due, NEVER)
            updates[due] = apply("where", here, TIME + event.delay, due if event.persistent else NEVER)
            values = {leaf: self._memory(f"{leaf.name} in slot {slot}", ZERO) for leaf in event.remembered}
            updates |= {saved: apply("where", here, event.remembered[leaf], saved) for leaf, saved in values.items()}
            slots.append((due, values))
        if event.once and event.persistent:
            updates[self._spent] = apply("max", self._spent, rises)
        since = TIME - last
        endless = rises * apply("lt", SLACK * SAME_INSTANT, since) * apply("lt", since, SLACK * CROWDED)
        bad = apply("max", unplaced, rises * (ONE - apply("le", 0, event.delay)))
        status = apply("where", endless, Status.ENDLESS_EVENTS, bad * Status.BAD_EVENT)
        self.actions.append(Action(apply("ne", holds, held), updates, TIME - self.changed, event.index, status=status))
        self._fire(slots)

    def _fire(self, slots: list[tuple[Node, dict[Node, Node]]]) -> None:
        event, (soonest, values), slot = self.event, slots[0], ZERO
        time, freed = (
            soonest,
            {due: apply("where", apply("eq", DETAIL, j), NEVER, due) for j, (due, _) in enumerate(slots)},
        )
        for j, (due, own) in list(enumerate(slots))[1:]:
            slot, soonest = apply("where", apply("lt", due, soonest), j, slot), apply("min", soonest, due)
            time = apply("where", apply("eq", DETAIL, j), due, time)
            values = {leaf: apply("where", apply("eq", DETAIL, j), own[leaf], values[leaf]) for leaf in own}
        changes = dict(zip(event.changes, substitute(list(event.changes.values()), values), strict=True))
        updates = {**changes, **freed, **self._spending}
        self.alarms.append(soonest)
        self.actions.append(
            Action(reached(soonest, TIME), updates, TIME - time, event.index, slot, priority=event.priority)
        )


def earliest(times: list[Node]) -> tuple[Node, ...]:
    """Passing over any that is NaN."""
    return (reduce(lambda a, b: apply("where", apply("lt", b, a), b, a), times, number(NEVER)),) * bool(times)
