"""The sections of a model file, as they may be written."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from odesweep.engine.model.events import MOST_EVENTS, EventEntry
from odesweep.engine.model.inputs import Input, Moment
from odesweep.engine.reading.schema import Described, Formula, FromFile, Invalid, Keyed, Name, Section, Text

MOST_STATES = 100_000


class Entry(Described, FromFile):
    """A number or a formula. With dimensions it may also be a list, a table by label, or a file."""

    value: Any = None
    sparse: StrictBool | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, data: Any) -> Any:
        return data if isinstance(data, Mapping) else {"value": data}

    @model_validator(mode="after")
    def _one_source(self) -> "Entry":
        if self.value is None and self.file is None:
            raise Invalid("'value' is missing", "Add it.")
        if self.value is not None and any(getattr(self, key) for key in FromFile.model_fields):
            raise Invalid("there is a value as well as a file", "Remove one.")
        return self


def by_label(section: Any) -> Any:
    """For an array, a table with none of an entry's keys has its values by label."""
    if not isinstance(section, Mapping):
        return section
    return {
        key: {"value": x} if "[" in str(key) and isinstance(x, Mapping) and not x.keys() & {"value", "file"} else x
        for key, x in section.items()
    }


Entries = Annotated[dict[Keyed, Entry], BeforeValidator(by_label)]


class ControlEntry(Described):
    min: Any
    max: Any
    default: Any = None


class InfectionSection(Section):
    compartments: list[Keyed] = Field(min_length=1)
    new: dict[Keyed, Formula] = Field(min_length=1)


class ModelFile(Section):
    name: Text = "model"
    about: Text = ""
    source: Text = ""
    time_unit: Text = ""
    origin: Moment | None = None
    dimensions: dict[Name, Any] = {}
    parameters: Entries = {}
    states: Entries = Field(max_length=MOST_STATES)
    controls: dict[Keyed, ControlEntry] = {}
    definitions: Entries = {}
    inputs: dict[Keyed, Input] = {}
    equations: dict[Keyed, Formula]
    events: dict[Keyed, EventEntry] = Field(default={}, max_length=MOST_EVENTS)
    infection: InfectionSection | None = None
