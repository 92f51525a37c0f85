"""The [events] section of a model."""

import re
from collections.abc import Callable, Mapping
from datetime import date
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from odesweep.engine.reading.dimensions import Array, Names, size_of
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import assignments, parse
from odesweep.engine.reading.functions import FUNCTIONS, Function, Misuse
from odesweep.engine.reading.keys import Bound, declared, owners, selected
from odesweep.engine.reading.schema import Formula, Invalid, Keyed, Section, Text, Whole, formula
from odesweep.errors import suggest
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.events import Event
from odesweep.kernels.symbolic.graph import JUMPS, ZERO, Node

MOST_EVENTS = 500
# Times that are plain numbers share one table. Each of the others, and each that repeats, costs code.
MOST_TIMES, MOST_FORMULA_TIMES = 100_000, 500
LONGEST_QUEUE = 100
_DATE = re.compile(r"\b\d{4}-\d\d-\d\d(?!\d)")
_ONLY_WITH_WHEN = "at_start", "persistent", "max_pending"


def _time(value: Any) -> float | str:
    return value.isoformat() if isinstance(value, date) else formula(value)


def _times(value: Any) -> Any:
    if not isinstance(value, list | tuple | range) and not np.ndim(value):
        return _time(value)
    if not 0 < len(value) <= MOST_TIMES:
        raise Invalid(f"1 to {MOST_TIMES:,} times are needed", "Give that many, or repeat one with every.")
    return [_time(each) for each in value]


class EventEntry(Section):
    at: Annotated[float | str | list[float | str] | None, BeforeValidator(_times)] = None
    every: Formula | None = None
    until: Annotated[float | str, BeforeValidator(_time)] | None = None
    when: Formula | None = None
    after: Formula | None = None
    once: StrictBool = False
    set: dict[Keyed, Formula] = Field(default={})
    priority: Formula | None = None
    at_start: StrictBool = True
    persistent: StrictBool = True
    max_pending: Whole | None = Field(default=None, ge=1, le=LONGEST_QUEUE)
    about: Text = ""
    source: Text = ""

    @model_validator(mode="after")
    def _consistent(self) -> "EventEntry":
        if self.at is None and self.when is None:
            raise Invalid("this event has no time", 'Give at = 30, or a condition such as when = "I > 50".')
        if self.at is not None and self.when is not None:
            remedy = 'Remove one. For a condition at a time, write when = "(t >= 30) * (I > 50)".'
            raise Invalid("an event has either at or when", remedy, "when")
        for key in ("every", "until") if self.at is None else ():
            if getattr(self, key) is not None:
                remedy = 'Remove it, or put the time in the condition: when = "(I > 50) * (t < 100)".'
                raise Invalid(f"{key} goes with at, not with when", remedy, key)
        for key in _ONLY_WITH_WHEN if self.when is None else ():
            if key in self.model_fields_set:
                raise Invalid(f"{key} goes with when, not with at", "Remove it.", key)
        if self.until is not None and self.every is None:
            raise Invalid("until applies only to a repeating event", "Add every, or remove this.", "until")
        return self

    @property
    def times(self) -> list[float | str]:
        return self.at if isinstance(self.at, list) else [] if self.at is None else [self.at]

    def text(self) -> str:
        """In words, for reports."""

        def shown(x: Any) -> str:
            return f"{x:.10g}" if isinstance(x, float) else x

        times = self.times
        parts = [f"at {', '.join(map(shown, times[:12]))}{', …' * (len(times) > 12)}"] * bool(times)
        keys = "when", "every", "until", "after", "priority"
        parts += [f"{key} {shown(value)}" for key in keys if (value := getattr(self, key)) is not None]
        changes = "; ".join(f"{name} = {shown(value)}" for name, value in self.set.items())
        return ", ".join(parts + ["once"] * self.once) + f": {changes}" * bool(changes)


class EventReader:
    """`sections` says in which section of the model each name is. `clock` gives the time of a date.

    A key with indices makes an event for each position. `numbers` has the place of each event among the `events`.
    """

    def __init__(
        self,
        entries: Mapping[str, EventEntry],
        names: Names,
        sections: Mapping[str, str],
        clock: Callable[[str, Place], float],
        place: Place,
    ) -> None:
        self._names, self._sections, self._clock = names, sections, clock
        self._remembered: list[dict[Node, Node]] = []
        self.numbers = Names({}, names.dimensions)
        each_event = self._each(entries, place)
        self.numbers.update({name: graph.number(i) for i, name in enumerate(each_event)})
        changes = {
            name: self._changes(entries[text], place / text / "set", bound)
            for name, (text, bound) in each_event.items()
        }
        self._reset = {leaf for each in changes.values() for leaf in each if leaf.op == "parameter"}
        self.events = tuple(
            self._event(index, entries[text], changes[name], place / text, bound)
            for index, (name, (text, bound)) in enumerate(each_event.items())
        )
        costly = sum(bool(event.every) or time.op != "number" for event in self.events for time in event.times)
        if costly > MOST_FORMULA_TIMES:
            fault = f"more than the limit of {MOST_FORMULA_TIMES} times are formulas or repeat"
            raise place.error(fault, "Give plain numbers, or one time with every.")

    def _each(self, entries: Mapping[str, EventEntry], place: Place) -> dict[str, tuple[str, Bound]]:
        """The key of each event, and the position of its indices."""
        found, keys = dict[str, tuple[str, Bound]](), declared(entries, self._names.dimensions, place)
        if (count := sum(size_of(group[0].dimensions) for group in keys.values())) > MOST_EVENTS:
            remedy = 'Let one event set a whole array, as in set = { "I[age]" = "0.5 * I[age]" }.'
            raise place.error(f"there are {count:,} events, and the limit is {MOST_EVENTS}", remedy)
        for name, group in keys.items():
            array = Array.over(name, group[0].dimensions)
            self.numbers.arrays.update({name: array} if array.dimensions else {})
            for at, key in owners(((key, key.positions()) for key in group), place, "is given twice").items():
                # In the key for one element, the indices of the whole array still stand for its position.
                pairs = [
                    (index, each, i)
                    for own in (group[0], key)
                    for index, each, i in zip(own.subscripts, own.dimensions, at, strict=True)
                ]
                found[array.elements[at]] = key.text, {x: (each, i) for x, each, i in pairs if isinstance(x, str)}
        return found

    def _changes(self, entry: EventEntry, place: Place, bound: Bound) -> dict[Node, Node]:
        remembered = dict[Node, Node]()
        self._remembered.append(remembered)

        def at_trigger(x: Node) -> Node:
            if entry.when is None:
                raise Misuse("an event at a time has no trigger", "Write the value alone.")
            remembered[leaf := graph.state(f"memory {len(remembered)} of event {len(self._remembered)}")] = (
                graph.substitute([x], remembered)[0]
            )
            return leaf

        functions = FUNCTIONS | {"at_trigger": Function("x", at_trigger)}
        written = []
        for text, value in entry.set.items():
            if (key := selected(text, self._names, place / text, bound)) is None:
                known = [name for name, section in self._sections.items() if section in ("states", "parameters")]
                raise (place / text).error(f"the model has no state or parameter {text!r}", suggest(text, known))
            if (section := self._sections[key.name]) not in ("states", "parameters"):
                remedy = "Multiply it by a parameter in the formulas, and set that."
                raise (place / text).error(
                    f"{key.name} is in [{section}], and an event sets states and parameters", remedy
                )
            written.append((key, value))
        found = assignments(written, self._names, place, "is set twice", functions, bound)
        return {self._names[name]: node for name, node in found.items()}

    def _event(self, index: int, entry: EventEntry, changes: dict[Node, Node], place: Place, bound: Bound) -> Event:
        def read(key: str, steady: bool = False) -> Node | None:
            text = getattr(entry, key)
            return None if text is None else self._formula(text, place / key, steady, bound)

        times = tuple(self._formula(time, place / "at", True, bound) for time in entry.times)
        every, until, condition, delay = (
            read("every", True),
            read("until", True),
            read("when"),
            read("after", bool(times)),
        )
        if every and every.op == "number" and not every.value > 0:
            raise (place / "every").error("the interval must be above 0", "Give the time between two firings.")
        if delay and delay.op == "number" and not delay.value >= 0:
            raise (place / "after").error("a delay cannot be negative", "Give 0 or more.")
        if until and all(node.op == "number" for node in (until, *times)) and until.value < min(x.value for x in times):
            raise (place / "until").error("this is before the first time", "Give the last time, not a length of time.")
        if len(set(times)) < len(times):
            raise (place / "at").error("a time is listed twice", "Remove one.")
        if condition and condition.op == "number" and condition.value not in (0, 1):
            raise (place / "when").error("this is not a condition", f"For a time, write at = {condition.value:.10g}.")
        jumps = {node for node in graph.walk(filter(None, [condition])) if node.op in JUMPS - {"entry"}}
        if condition and any(
            node.op == "entry" or (node.moving and not node.args) for node in graph.walk([condition], jumps)
        ):
            remedy = "Write an inequality such as I > 50. Join several with * for 'and', and max() for 'or'."
            raise (place / "when").error("this is not a condition", remedy)
        return Event(
            index,
            changes,
            times,
            every,
            until,
            condition,
            delay=delay or ZERO,
            priority=read("priority") or ZERO,
            once=entry.once,
            at_start=entry.at_start,
            persistent=entry.persistent,
            remembered=self._remembered[index],
            most_pending=entry.max_pending,
        )

    def _formula(self, text: float | str, place: Place, steady: bool, bound: Bound) -> Node:
        if isinstance(text, str) and (found := _DATE.search(text)):  # as a formula it would be a subtraction
            if found.start() or place.keys[-1] not in ("at", "until"):
                raise place.error(
                    "a date can only be used on its own, in at or until", "Give the time as a number here."
                )
            text = self._clock(text, place)
        node = parse(text, self._names, place, bound=bound) if isinstance(text, str) else graph.number(text)
        if steady and (not node.static or not self._reset.isdisjoint(graph.walk([node]))):
            remedy = 'Give a formula of parameters that no event sets, or a condition such as when = "t >= next_dose".'
            raise place.error("this changes during a run", remedy)
        return node
