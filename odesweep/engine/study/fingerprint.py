"""A study as stored text, and whether two of them give the same ensemble."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import tomli_w
from pydantic import BaseModel

from odesweep.engine.model.model import model_from
from odesweep.engine.model.schema import ModelFile
from odesweep.engine.reading.document import Place, parse_document
from odesweep.engine.reading.schema import validate
from odesweep.engine.study.plan import Plan, StudyFile

# These change no number.
_LABELS = {"name", "about", "source", "unit", "time_unit", "compression"}
# The order of these tables is the order of stored columns or indices, or of events at one time.
_ORDERED = {
    "model.states",
    "model.events",
    "vary",
    "outputs",
    "control.strategies",
    "scenarios",
    "design.values",
    "tune",
}


class StudyText(NamedTuple):
    model: str
    study: str

    @classmethod
    def of(cls, plan: Plan) -> StudyText:
        study = plan.file.model_dump(exclude={"model"}, exclude_none=True)
        study["outputs"] = {name: entry.model_dump(exclude_defaults=True) for name, entry in plan.file.outputs.items()}
        study["solver"]["rtol"] = plan.stepping.rtol
        return cls(tomli_w.dumps(plan.model.system.sections()), tomli_w.dumps(study))

    def sections(self, origin: object) -> tuple[dict[str, Any], Place]:
        """The study's sections, with the model in them."""
        sections, place = parse_document(self.study, f"{origin} (its study)")
        return sections | {"model": model_from(*parse_document(self.model, f"{origin} (its model)"))}, place

    def plan(self) -> Plan:
        """Enough to solve draws. The sections for analyses are left out."""
        sections, place = self.sections("the run")
        return Plan(_without_analyses(sections, place), sections["model"], place)

    def digest(self) -> str:
        return hashlib.sha256(repr(sorted(self._facts("", labels=False).items())).encode()).hexdigest()[:12]

    def changes(self, old: StudyText, origin: object, labels: bool = False) -> list[str]:
        """What differs from the old recipe, leaving out the analyses."""
        before, now = old._facts(origin, labels), self._facts(origin, labels)
        keys = [key for key in now | before if before.get(key) != now.get(key)]
        # An entry that comes or goes changes the order too, which says nothing more.
        keys = [key for key in keys if key not in _ORDERED or not any(other.startswith(f"{key}.") for other in keys)]
        return [
            f"the order of {key} changed"
            if key in _ORDERED
            else f"{key} was {before.get(key, 'not given')[:60]} and is {now.get(key, 'not given')[:60]}"
            for key in keys
        ]

    def _facts(self, origin: object, labels: bool) -> dict[str, str]:
        model = validate(ModelFile, *parse_document(self.model, f"{origin} (its model)"))
        study = _without_analyses(*parse_document(self.study, f"{origin} (its study)"))
        return dict(_flat(study.model_copy(update={"model": model, "name": "", "about": ""}), "", labels))


def _without_analyses(sections: dict[str, Any], place: Place) -> StudyFile:
    shaping = {key: value for key, value in sections.items() if key in StudyFile.model_fields}
    file = validate(StudyFile, shaping | {"model": None}, place)
    control = file.control.model_copy(update={"shared_draws": 0}) if file.control and file.controls_each_draw else None
    posterior = file.posterior and file.posterior.model_copy(update={"confidence": None, "forecast": None})
    return file.model_copy(update={"control": control, "posterior": posterior})


def _flat(value: Any, key: str, labels: bool) -> Iterator[tuple[str, str]]:
    if isinstance(value, BaseModel):
        for name, inner in value:
            if name != "label" and (labels or name not in _LABELS):  # figures take the latest label, from [figures]
                yield from _flat(inner, key if name == "value" else f"{key}.{name}".lstrip("."), labels)
    elif isinstance(value, dict):
        if key in _ORDERED and (value or key != "model.events"):
            yield key, " ".join(value)
        for name, inner in value.items():
            yield from _flat(inner, f"{key}.{name}", labels)
    elif value not in (None, ""):
        yield key, repr(value)
