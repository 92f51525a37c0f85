"""What an SBML model says about each of its ids, as formulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from odesweep.engine.model.sbml.document import Document
from odesweep.engine.model.sbml.formulas import ONE, ZERO, Formulas, Term, joined, literal, negated, truth
from odesweep.engine.model.system import T_RENAMED
from odesweep.engine.reading.functions import Misuse
from odesweep.engine.reading.schema import LONGEST_NAME

_SECONDS = {1: "second", 60: "minute", 3600: "hour", 86400: "day", 604800: "week", 31536000: "year", 31557600: "year"}


@dataclass
class Symbol:
    element: Any
    labels: dict[str, str] = field(default_factory=dict)
    value: float | None = None
    initial: Term | None = None
    assigned: Term | None = None
    rate: Term | None = None
    # Of a species: its compartment, what its id and its value measure, and how fast reactions change its amount.
    size: Term | None = None
    concentration: bool = False
    given_as_concentration: bool = False
    flow: Term | None = None


class Trigger(NamedTuple):
    """An event. `changes` has the new value of each name, in the meaning that the name has in math."""

    element: Any
    condition: Term
    delay: Term | None
    priority: Term | None
    changes: dict[str, Term]


class Symbols:
    """`table` has a symbol for each of our names, and `rates` the name that each rateOf was given."""

    def __init__(self, document: Document) -> None:
        self.document, model = document, document.model
        self.table: dict[str, Symbol] = {}
        self.rates: dict[str, str] = {}
        self.notes: list[str] = []
        reactions = list(model.getListOfReactions())
        references = [x for each in reactions for x in (*each.getListOfReactants(), *each.getListOfProducts())]
        elements = [*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters(), *reactions]
        elements += [x for x in references if x.isSetId() and x.getLevel() > 2]
        self._taken = {"t", *(x.getId() for x in elements)}
        if {T_RENAMED, "t"} <= {x.getId() for x in elements}:
            raise document.error(model, f"the ids t and {T_RENAMED} would get the same name", "Rename one.")
        self.names = {x.getId(): Term(self._name(x.getId())) for x in elements}
        self.formulas = Formulas(model, self.names, self._define, self._rate_of)
        for element in elements:
            self.table[self.names[element.getId()].text] = self._declared(element)
        for each in model.getListOfInitialAssignments():
            self._of(each.getSymbol(), each).initial = self._math(each)
        for rule in model.getListOfRules():
            setattr(self._of(rule.getVariable(), rule), "rate" if rule.isRate() else "assigned", self._math(rule))
        for reaction in reactions:
            self._react(reaction)
        for species in model.getListOfSpecies():
            symbol = self._of(species.getId(), species)
            factor = species.getConversionFactor() or model.getConversionFactor()
            if symbol.flow and factor:
                symbol.flow = joined(self.names[factor], "*", symbol.flow)
        self.events = [event for each in model.getListOfEvents() if (event := self._event(each))]
        for each in model.getListOfConstraints():
            if test := self._math(each):
                self.table[name := self.fresh("constraint")] = Symbol(each, assigned=test)
                self.notes.append(f"A constraint is not checked while solving. {name} is 1 where it holds, and else 0.")

    def fresh(self, wish: str) -> str:
        """A name that nothing else has."""
        name = wish = wish[: LONGEST_NAME - 10]
        count = 1
        while name in self._taken:
            name = f"{wish}_{(count := count + 1)}"
        self._taken.add(name)
        return name

    def time_unit(self) -> str:
        model = self.document.model
        name = model.getTimeUnits() or "time" * bool(model.getUnitDefinition("time"))
        if (definition := model.getUnitDefinition(name)) and definition.isVariantOfTime():
            unit = definition.getUnit(0)
            return _SECONDS.get(unit.getMultiplier() * 10.0 ** min(unit.getScale(), 99), definition.getName() or name)
        return name

    def _name(self, id: str) -> str:
        if id != "t" and len(id) <= LONGEST_NAME:
            return id
        name = self.fresh(T_RENAMED if id == "t" else id)
        if name != T_RENAMED:
            self.notes.append(f"The id {id[:200]} cannot be a name here, and is called {name}.")
        return name

    def _of(self, id: str, user: Any) -> Symbol:
        if id not in self.names:
            raise self.document.error(user, f"{id} is not declared", "Declare it, or correct the name.")
        return self.table[self.names[id].text]

    def _declared(self, element: Any) -> Symbol:
        unit = element.getUnits() if hasattr(element, "getUnits") else ""
        symbol = Symbol(element, {"about": element.getName() * (element.getName() != element.getId()), "unit": unit})
        match element.getElementName():
            case "compartment":
                symbol.value = element.getSize() if element.isSetSize() else None
            case "speciesReference":
                symbol.value = element.getStoichiometry() if element.isSetStoichiometry() else None
            case "parameter" | "localParameter":
                symbol.value = element.getValue() if element.isSetValue() else None
            case "species":
                home = self._of(element.getCompartment(), element).element
                symbol.size = self.names[home.getId()]
                symbol.concentration = not element.getHasOnlySubstanceUnits() and (
                    home.isSetSize() or home.getSpatialDimensionsAsDouble() != 0
                )
                symbol.labels["unit"] = f"{unit}/{home.getUnits() or 'size'}" if unit and symbol.concentration else unit
                if element.isSetInitialConcentration():
                    symbol.value, symbol.given_as_concentration = element.getInitialConcentration(), True
                elif element.isSetInitialAmount():
                    symbol.value = element.getInitialAmount()
        return symbol

    def _math(self, element: Any, local: Mapping[str, Term] | None = None) -> Term | None:
        """From Level 3 Version 2 on, an element may have no math, and then does nothing."""
        try:
            return self.formulas.write(element.getMath(), local or {}) if element.isSetMath() else None
        except Misuse as misuse:
            raise self.document.error(element, *misuse.args) from None
        except RecursionError:
            raise self.document.error(element, "its functions call each other too deeply", "Write some out.") from None

    def _define(self, text: str) -> str:
        self.table[name := self.fresh(f"term_{len(self.table)}")] = Symbol(None, assigned=Term(text, 0))
        return name

    def _rate_of(self, name: str) -> str:
        if name not in self.table or self.table[name].element is None:
            raise Misuse("rateOf needs the id of a variable", "Give it one.")
        if name not in self.rates:
            self.rates[name] = self.fresh(f"{name}_rate")
        return self.rates[name]

    def _event(self, event: Any) -> Trigger | None:
        if not (condition := self._math(event.getTrigger()) if event.isSetTrigger() else None):
            return None
        changes = {}
        for each in event.getListOfEventAssignments():
            self._of(each.getVariable(), each)
            if value := self._math(each):
                changes[self.names[each.getVariable()].text] = value
        delay = self._math(event.getDelay()) if event.isSetDelay() else None
        priority = self._math(event.getPriority()) if event.isSetPriority() else None
        return Trigger(event, truth(condition), None if delay == ZERO else delay, priority, changes)

    def _react(self, reaction: Any) -> None:
        law, local = reaction.getKineticLaw(), {}
        if law is None or not law.isSetMath():
            remedy = "Give it one. A network without rates, as for flux balance, has no differential equations."
            raise self.document.error(reaction, f"the reaction {reaction.getId()} has no kinetic law", remedy)
        for each in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            local[each.getId()] = Term(name := self.fresh(f"{reaction.getId()}_{each.getId()}"))
            self.table[name] = self._declared(each)
        self._of(reaction.getId(), reaction).assigned = self._math(law, local)
        for sign, references in ("-", reaction.getListOfReactants()), ("+", reaction.getListOfProducts()):
            for reference in references:
                symbol = self._of(reference.getSpecies(), reference)
                if not symbol.element.getBoundaryCondition():
                    change = joined(self._stoichiometry(reference), "*", self.names[reaction.getId()])
                    first = change if sign == "+" else negated(change)
                    symbol.flow = self.formulas.short(joined(symbol.flow, sign, change)) if symbol.flow else first

    def _stoichiometry(self, reference: Any) -> Term:
        if reference.isSetStoichiometryMath():
            return self._math(reference.getStoichiometryMath()) or ONE
        if reference.getLevel() > 2 and reference.isSetId():
            return self.names[reference.getId()]
        if math.isnan(reference.getStoichiometry()):
            raise self.document.error(reference, f"{reference.getSpecies()} has no stoichiometry", "Give it one.")
        return joined(literal(reference.getStoichiometry()), "/", literal(reference.getDenominator()))
