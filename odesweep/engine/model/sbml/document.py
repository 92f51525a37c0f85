"""Opens an SBML file, and refuses what is not sound or cannot be run as ordinary differential equations."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from odesweep.engine.reading.text import read_text
from odesweep.errors import InputError, listing

# libSBML reads by recursion, and would overflow its stack.
DEEPEST_ELEMENT = 250

# libSBML's numbers for faults that published files often have, and that cannot change a result.
_OF_UNITS = {10220, 10221, 10311, 10313, 20233, 20502, 20602, 20603, 20701, 99303}.union(
    *(range(first, last + 1) for first, last in ((20217, 20221), (20401, 20499), (20507, 20513), (20605, 20608)))
)
_OF_NOTES = {10307, 10308, 10309, *range(10401, 10500), *range(10801, 10900)}  # with annotations and their ids
_OF_LISTS = {20203, 21103, 21121, 21123, 21131}  # an empty one, or a species that is missing from a reaction's
_HARMLESS = _OF_UNITS | _OF_NOTES | _OF_LISTS
_CHECKED = "IDENTIFIER_CONSISTENCY", "MATHML_CONSISTENCY", "GENERAL_CONSISTENCY"
_UNCHECKED = "UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE", "OVERDETERMINED_MODEL"


class Document:
    """`model` is libSBML's, and lives only as long as this does."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # The text is decoded by now, so what the file declares no longer holds.
        text = re.sub(r"\A(\s*)<\?xml[^>]*>", lambda old: "\n" * old[0].count("\n"), read_text(path))
        text = '<?xml version="1.0" encoding="UTF-8"?>' + text
        self._scan(text)
        self._document = libsbml.readSBMLFromString(text)
        self._check(self._document)
        self.model = self._document.getModel()
        if self.model is None:
            raise self.error(self._document, "there is no <model>", "Is it the right file?")
        self._refuse()
        self._validate(self._document.clone())

    def _validate(self, copy: Any) -> None:
        # One kind at a time, since libSBML stops after the first kind that finds anything, however harmless.
        for kind in _CHECKED:
            for each in *_CHECKED, *_UNCHECKED:
                copy.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{each}"), each == kind)
            if kind == "GENERAL_CONSISTENCY":
                # Its search for cycles takes minutes on a long chain of rules. Parsing the formulas finds them too.
                for rule in (rule for rule in copy.getModel().getListOfRules() if rule.isAssignment()):
                    rule.setMath(libsbml.parseL3Formula("0"))
            copy.getErrorLog().clearLog()
            copy.checkConsistency()
            self._check(copy)

    def error(self, at: Any, fault: str, remedy: str) -> InputError:
        """`at` is an element or a line."""
        return InputError(f"{self.path}, line {at if isinstance(at, int) else at.getLine()}: {fault}.\n{remedy}")

    def _scan(self, text: str) -> None:
        parser, depth = expat.ParserCreate(namespace_separator=" "), 0
        parser.namespace_prefixes = True

        def refuse(fault: str, remedy: str) -> None:
            raise self.error(parser.CurrentLineNumber, fault, remedy)

        def enter(name: str, attributes: dict[str, str]) -> None:
            nonlocal depth
            depth += 1
            if depth > DEEPEST_ELEMENT:
                refuse(f"nested too deeply: the limit is {DEEPEST_ELEMENT} elements", "Move inner parts into rules.")
            if depth > 1:
                return
            if "sbml" not in name.split(" ")[:2]:
                refuse("this is XML, but not SBML", "Export the model as SBML Level 2 or 3.")
            if attributes.get("level", "").strip() == "1":
                refuse("SBML Level 1 is not read", "Export the model as Level 2 or 3.")
            required = [key for key, value in attributes.items() if value.strip() in ("true", "1")]
            if packages := [key.split(" ")[-1] for key in required if key.split(" ")[1:2] == ["required"]]:
                remedy = "Export it as core SBML. libSBML's converter flattens a comp model."
                refuse(f"the model requires the package {listing(packages)}, which odesweep does not run", remedy)

        def leave(name: str) -> None:
            nonlocal depth
            depth -= 1

        parser.StartElementHandler, parser.EndElementHandler = enter, leave
        # An entity could read another file, or expand without end.
        parser.StartDoctypeDeclHandler = lambda *_: refuse("SBML has no DOCTYPE", "Remove it, and its entities.")
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            fault = f"not valid XML: {expat.ErrorString(error.code)}"
            raise self.error(error.lineno, fault, "Is the file whole? Export it again, or mend this line.") from None

    def _check(self, document: Any) -> None:
        for found in map(document.getError, range(document.getNumErrors())):
            if (found.isError() or found.isFatal()) and found.getErrorId() not in _HARMLESS:
                # The message states the rule, then its reference, and last what breaks it.
                detail = " ".join(re.split(r"Reference:.*\n", found.getMessage().strip() + "\n")[-1].split())
                fault = f"not valid SBML: {found.getShortMessage()} (rule {found.getErrorId()})"
                raise self.error(found, fault, f"{detail[:400]} Mend it, or export the model again.".strip())

    def _refuse(self) -> None:
        model = self.model
        for element, what, remedy in (
            *((x, "an event", "Write it as a piecewise rate.") for x in model.getListOfEvents()),
            *(
                (x, "an algebraic rule", "Solve it for its variable, and make that an assignment rule.")
                for x in model.getListOfRules()
                if x.isAlgebraic()
            ),
            *(
                (x, "a fast reaction", 'Set fast="false", and give it large rates: stiffness is handled.')
                for x in model.getListOfReactions()
                if x.isSetFast() and x.getFast()
            ),
        ):
            name = f" ({element.getId()})" * bool(element.getId())
            raise self.error(element, f"the model has {what}{name}, which odesweep does not run", remedy)
