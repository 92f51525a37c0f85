"""Sorts an SBML model's symbols into parameters, states and definitions.

An id keeps the meaning that it has in SBML's math. It is itself the state or the parameter wherever it can be, so
that it can be set and varied. In a compartment of changing size the amount is the state, since that is conserved.
"""

import math
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from odesweep.engine.model.sbml.document import Document
from odesweep.engine.model.sbml.formulas import ONE, ZERO, Term, at_trigger, joined, literal
from odesweep.engine.model.sbml.symbols import Symbol, Symbols, Trigger
from odesweep.engine.reading.formulas import words
from odesweep.engine.reading.schema import Invalid, finite_number
from odesweep.errors import ResultWarning


def read_sections(path: Path) -> dict[str, Any]:
    document = Document(path)
    symbols, model = Symbols(document), document.model
    sections = _Sorter(symbols).sections
    for note in symbols.notes:
        warnings.warn(f"{path}: {note}", ResultWarning, stacklevel=2)
    labels = {"name": model.getId() or path.stem, "about": model.getName(), "time_unit": symbols.time_unit()}
    return {key: text for key, text in labels.items() if text} | sections


def _uses(*terms: Term | None) -> set[str]:
    return {word.text for term in terms if term for word in words(term.text)}


class _Sorter:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.table = symbols, symbols.table
        self.sections: dict[str, dict[str, Any]] = {"parameters": {}, "states": {}, "definitions": {}, "equations": {}}
        self.reset = {name for event in symbols.events for name in event.changes}
        self.amounts: dict[str, str] = {}  # the state behind each concentration that is a definition
        self.moving = self._moving()
        self.used = _uses(*(term for x in self.table.values() for term in (x.initial, x.assigned, x.rate, x.flow)))
        for event in symbols.events:
            self.used |= _uses(event.condition, event.delay, event.priority, *event.changes.values())
        for name, symbol in self.table.items():
            if symbol.size and symbol.assigned is None:
                self._species(name, symbol, symbol.size)
        for name, symbol in self.table.items():
            if symbol.assigned:
                self._put("definitions", name, symbol.assigned, symbol.labels)
            elif not symbol.size:
                self._quantity(name, symbol.initial or self._value(name, symbol), symbol.rate, symbol.labels)
        for name, own in symbols.rates.items():
            self._put("definitions", own, self._rate(name), {})
        for event in symbols.events:
            self._event(event)

    def _moving(self) -> set[str]:
        """The names whose value can change in time."""
        users = defaultdict(list)
        for name, x in self.table.items():
            for used in _uses(x.assigned or (x.size if x.concentration else None)):
                users[used].append(name)
        waiting = ["t", *self.symbols.rates.values(), *(name for name, x in self.table.items() if x.rate or x.flow)]
        waiting += self.reset
        for name in waiting:
            waiting += users.pop(name, [])
        return set(waiting)

    def _put(self, section: str, name: str, value: Term | float, labels: dict[str, str]) -> None:
        plain, labels = value.text if isinstance(value, Term) else value, {k: v for k, v in labels.items() if v}
        self.sections[section][name] = {"value": plain, **labels} if labels else plain

    def _quantity(self, name: str, initial: Term, rate: Term | None, labels: dict[str, str]) -> None:
        try:
            value: Term | float = finite_number(initial.text)
        except Invalid:
            value = initial
        # A constant that is set from what moves must keep its first value, which a state with no rate does.
        if rate or _uses(initial) & self.moving or (name in self.reset and value is initial):
            self._put("states", name, value, labels)
            self.sections["equations"][name] = (rate or ZERO).text
        else:
            self._put("definitions" if value is initial else "parameters", name, value, labels)

    def _value(self, name: str, symbol: Symbol) -> Term:
        if symbol.value is not None:
            return literal(symbol.value)
        if symbol.element.getElementName() == "compartment":
            symbol.labels["source"] = "assumed"
            if name in self.used:
                self.symbols.notes.append(f"The compartment {name} has no size, and 1 is assumed.")
            return ONE
        if name in self.used or name in self.moving:
            raise self.symbols.document.error(symbol.element, f"{name} has no value", "Give it one.")
        return literal(math.nan)

    def _species(self, name: str, symbol: Symbol, size: Term) -> None:
        def converted(term: Term, from_concentration: bool, to_concentration: bool) -> Term:
            if from_concentration == to_concentration:
                return term
            self.used.add(size.text)
            return term if term == ZERO else joined(term, "*" if from_concentration else "/", size)

        own, given = symbol.concentration, symbol.concentration if symbol.initial else symbol.given_as_concentration
        first = symbol.initial or self._value(name, symbol)
        if not (symbol.initial or symbol.rate or symbol.flow) and (given != own or (own and size.text in self.moving)):
            # The number in the file stays a parameter, or nothing would be left to vary.
            self._quantity(held := self.symbols.fresh(f"{name}_initial"), first, None, {})
            first = Term(held)
        if own and size.text in self.moving and not symbol.rate:
            amount = self.amounts[name] = self.symbols.fresh(f"{name}_amount")
            self.reset |= {amount} if name in self.reset else set()
            self._quantity(amount, converted(first, given, False), symbol.flow, {})
            self._put("definitions", name, converted(Term(amount), False, True), symbol.labels)
        else:
            rate = symbol.rate or (symbol.flow and converted(symbol.flow, False, own))
            self._quantity(name, converted(first, given, own), rate, symbol.labels)

    def _event(self, event: Trigger) -> None:
        element, events = event.element, self.sections.setdefault("events", {})
        # Alone and with no delay, an event fires with the values that triggered it.
        early = element.getUseValuesFromTriggerTime() and (event.delay or len(self.symbols.events) > 1)
        values = {name: at_trigger(x) if early and _uses(x) & self.moving else x for name, x in event.changes.items()}
        changes = {}
        for name, symbol in self.table.items():
            if name in self.amounts and name in values and symbol.size:
                changes[self.amounts[name]] = joined(values[name], "*", symbol.size)
            elif name in values:
                changes[name] = values[name]
            if symbol.concentration and symbol.rate and symbol.size and (size := values.get(symbol.size.text)):
                changes[name] = joined(joined(changes.get(name, Term(name)), "*", symbol.size), "/", size)
        entry: dict[str, Any] = {"about": element.getName()} if element.getName() not in ("", element.getId()) else {}
        timing = {"when": event.condition, "after": event.delay, "priority": event.priority}
        entry |= {key: x.text for key, x in timing.items() if x}
        entry |= {"at_start": False} if element.getTrigger().getInitialValue() else {}
        entry |= {} if element.getTrigger().getPersistent() else {"persistent": False}
        name = self.symbols.fresh(element.getId() or f"event_{len(events) + 1}")
        events[name] = entry | {"set": {name: x.text for name, x in changes.items()}}

    def _rate(self, name: str) -> Term:
        symbol = self.table[name]
        if name not in self.moving or name in self.sections["equations"] or name in self.sections["parameters"]:
            return Term(self.sections["equations"].get(name, "0"), 0)
        if symbol.assigned or not symbol.size:
            fault = f"rateOf needs the rate of {name}, which a rule assigns and SBML leaves undefined"
            raise self.symbols.document.error(symbol.element, fault, "Give it a rate rule.")
        diluted = joined(Term(name), "*", self._rate(symbol.size.text))
        return joined(joined(symbol.flow or ZERO, "-", diluted), "/", symbol.size)
