"""Opens an SBML file, and refuses what is not sound or cannot be run as ordinary differential equations."""

import re
from pathlib import Path
from typing import Any

import libsbml

from odesweep.engine.model.sbml.composition import flatten
from odesweep.engine.model.sbml.screening import Screened, error_at
from odesweep.errors import InputError

# libSBML's numbers for faults that published files often have, and that cannot change a result.
_OF_UNITS = {10220, 10221, 10311, 10313, 20233, 20502, 20602, 20603, 20701, 99303}.union(
    *(range(first, last + 1) for first, last in ((20217, 20221), (20401, 20499), (20507, 20513), (20605, 20608)))
)
_OF_NOTES = {10307, 10308, 10309}  # the ids that annotations refer to
_OF_LISTS = {20203, 21103, 21121, 21123, 21131}  # an empty one, or a species that is missing from a reaction's
_HARMLESS = _OF_UNITS | _OF_NOTES | _OF_LISTS
_FLATTENING_FAILED = {1090104, 1090107}  # the reason comes next
_CHECKED = "IDENTIFIER_CONSISTENCY", "MATHML_CONSISTENCY", "GENERAL_CONSISTENCY"
_UNCHECKED = "UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE", "OVERDETERMINED_MODEL"


class Document:
    """`model` is libSBML's, and lives only as long as this does."""

    def __init__(self, path: Path) -> None:
        self.path = path
        screened = Screened(path)
        self._document = libsbml.readSBMLFromString(screened.text)
        self._check(self._document)
        if screened.composed and self._document.getModel() and not flatten(self._document, path):
            self._check(self._document)
            raise self.error(self._document, "libSBML cannot flatten the submodels", "Export the model as core SBML.")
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
        return error_at(self.path, at if isinstance(at, int) else at.getLine(), fault, remedy)

    def _check(self, document: Any) -> None:
        for found in map(document.getError, range(document.getNumErrors())):
            if (found.isError() or found.isFatal()) and found.getErrorId() not in _HARMLESS | _FLATTENING_FAILED:
                # The message states the rule, then its reference, and last what breaks it.
                detail = " ".join(re.split(r"Reference:.*\n", found.getMessage().strip() + "\n")[-1].split())
                fault = f"not valid SBML: {found.getShortMessage()} (rule {found.getErrorId()})"
                raise self.error(found, fault, f"{detail[:400]} Correct it, or export the model again.".strip())

    def _refuse(self) -> None:
        model = self.model
        for element, what, remedy in (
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
