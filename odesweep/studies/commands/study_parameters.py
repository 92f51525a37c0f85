"""Parameters that only a study has, such as a target or the size of the noise, are added to its model."""

import math
from collections.abc import Iterator
from typing import Any

from odesweep.engine.design.distributions import distribution
from odesweep.engine.model.model import Model, model_from
from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.formulas import words
from odesweep.engine.reading.keys import is_declaration
from odesweep.engine.reading.schema import Invalid
from odesweep.engine.study.plan import StudyFile

UNUSED = "If it is meant as a target or as noise, check that equals, sd or dispersion names it, with this spelling."


def with_study_parameters(model: Model, file: StudyFile) -> Model:
    """Such a name must be both given values and used in a formula. Any other is more likely a misspelling."""
    system = model.system
    used = {token.text for text in _formulas(file) if isinstance(text, str) for token in words(text)}
    used -= {"t", *system.names.dimensions}
    added = dict[str, Any]()
    for key, value in _values(file):
        whole = key == stem(key) or is_declaration(key, system.names.dimensions)
        if whole and stem(key) in used and not (system.names.has(stem(key)) or system.meant(key)):
            added.setdefault(key, {"value": value, "source": "the study"})
    if not added:
        return model
    sections = system.sections()
    return model_from(sections | {"parameters": sections.get("parameters", {}) | added}, system.place)


def _formulas(file: StudyFile) -> Iterator[Any]:
    for target in (file.tune or {}).values():
        yield from (target.so_that, target.equals)
    for changes in (file.scenarios or {}).values():
        yield from (text for key, text in changes.items() if key != "against")
    for section in filter(None, (file.posterior, getattr(file, "fit", None))):
        for series in section.observe.values():
            yield from (series.value, series.spread)


def _values(file: StudyFile) -> Iterator[tuple[str, Any]]:
    """The keys that the study gives values, each with a typical one for the baseline."""
    for key, value in file.set.items():
        yield key, 0.0 if isinstance(value, dict) and "file" in value else value
    for key, entry in file.vary.items():
        try:
            yield key, float(distribution(entry, 0.0).quantiles(0.5))
        except Invalid:  # planning reports it at its own key
            yield key, 0.0
    for key, bounds in fit.parameters.items() if (fit := getattr(file, "fit", None)) else ():
        if bounds.min is not None and bounds.max is not None:
            yield key, math.sqrt(bounds.min * abs(bounds.max)) if bounds.min > 0 else (bounds.min + bounds.max) / 2
