"""Checks the shape of a file's sections, and words pydantic's findings for a modeller."""

import math
import numbers
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import parse
from odesweep.engine.reading.keys import KEY
from odesweep.engine.reading.text import path_from
from odesweep.engine.reading.tokens import NAME
from odesweep.errors import InputError, suggest

LONGEST_NAME, LONGEST_LABEL = 100, 200


class Invalid(ValueError):
    """Raised by a validator, about its own value or about a key below it."""

    def __init__(self, fault: str, remedy: str, *keys: str) -> None:
        super().__init__(fault)
        self.fault, self.remedy, self.keys = fault, remedy, keys


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise Invalid(f"unknown key {key!r}", suggest(str(key), cls.model_fields), str(key))
        return data


def finite_number(value: Any) -> float:
    if isinstance(value, str):
        try:
            return parse(value, {}, Place("")).value
        except InputError:
            remedy = 'Give one, or arithmetic such as "1 / 14". A formula of other names goes in [definitions].'
            raise Invalid(f"{value[:60]!r} is not a finite number", remedy) from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise Invalid(f"a number is needed, not {str(value)[:60]}", "Give a single number.")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise Invalid(f"{result} is not finite", "Give a finite number.")
    return result


def whole_number(value: Any) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if not (result := finite_number(value)).is_integer():
        raise Invalid(f"{result} is not a whole number", "Round it.")
    return int(result)


def formula(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Real):
        return finite_number(value)
    raise Invalid(f"a formula is needed, not {str(value)[:60]}", 'Give one in quotes, such as "beta * S".')


def _name(value: Any) -> str:
    if not isinstance(value, str) or not NAME.fullmatch(value) or len(value) > LONGEST_NAME:
        remedy = f"Use up to {LONGEST_NAME} letters, digits and underscores, starting with a letter."
        if rate := re.fullmatch(r"d(\w+(?:\[.*\])?)\s*/\s*dt|(\w+)'", str(value)):
            remedy = f'Name an equation for its state: {rate[1] or rate[2]} = "...".'
        raise Invalid(f"{str(value)[:60]!r} cannot be a name", remedy)
    if value == "t":
        raise Invalid("t is the time", "Choose another name.")
    return value


def _keyed(value: Any) -> str:
    """A name, with any subscripts."""
    match = KEY.fullmatch(value) if isinstance(value, str) and value.isprintable() else None
    _name(match[1] if match else value)
    return value


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise Invalid(f"text is needed, not {str(value)[:60]}", "Put it in quotes.")
    # Control characters would steer a terminal, and HDF5 cannot store a NUL.
    return "".join(c if c.isprintable() else " " for c in value)


def _label(value: Any) -> str:
    if len(text := _text(value)) > LONGEST_LABEL:
        raise Invalid(f"a label has at most {LONGEST_LABEL} characters", "Shorten it, and put the rest in `about`.")
    if text != value and not set(value).isdisjoint("\b\f\n\r\t"):  # what "\beta" and "\tau" become in double quotes
        remedy = "Keep each backslash as it is: write '$\\beta$' in single quotes, or r'$\\beta$' in Python."
        raise Invalid("this label has a control character", remedy)
    return text


Number = Annotated[float, BeforeValidator(finite_number)]
Whole = Annotated[int, BeforeValidator(whole_number)]
Formula = Annotated[float | str, BeforeValidator(formula)]
Name = Annotated[str, BeforeValidator(_name)]
Keyed = Annotated[str, BeforeValidator(_keyed)]
Text = Annotated[str, BeforeValidator(_text)]
Label = Annotated[str, BeforeValidator(_label)]


class FromFile(Section):
    file: Annotated[Text, BeforeValidator(lambda value: str(value) if isinstance(value, Path) else value)] | None = None
    column: Text | None = None
    sheet: Text | None = None
    decimal: Literal[".", ","] | None = None

    def path(self, folder: Path | None, place: Place) -> Path:
        if folder is None:
            remedy = "Copy the ensemble again, or run the study again."
            raise (place / "file").error("a stored model cannot name a file", remedy)
        return path_from(folder, self.file or "")


class Described(Section):
    """A value, given alone or as a table that also describes it."""

    unit: Text = ""
    label: Label = ""  # what figures show for its name
    about: Text = ""
    source: Text = ""


class Quantity(Described):
    value: Formula

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, data: Any) -> Any:
        return data if isinstance(data, Mapping) else {"value": data}


S = TypeVar("S", bound=Section)


def validate(schema: type[S], data: Any, place: Place) -> S:
    try:
        return schema.model_validate(data)
    except ValidationError as failure:
        error = failure.errors()[0]
    keys, context = [key for key in error["loc"] if key != "[key]"], error.get("ctx", {})
    match error["type"]:
        case "value_error" if isinstance(invalid := context["error"], Invalid):
            fault, remedy = invalid.fault, invalid.remedy
            keys += invalid.keys
        case "missing":
            missing = keys.pop()
            fault, remedy = f"{missing!r} is missing", "Add it."
        case "dict_type" | "model_type":
            fault, remedy = "a table is needed", "Write a [section], or { key = value }."
        case "too_short":
            fault, remedy = "this is empty", "Give at least one entry."
        case "too_long":
            fault, remedy = f"more than the limit of {context['max_length']:,} entries", "Use fewer."
        case "list_type":
            fault, remedy = "a list is needed", "Put the values in square brackets."
        case "literal_error":
            fault = f"{str(error['input'])[:60]!r} is not available"
            remedy = f"Choose {context['expected']}."
        case _:
            fault = f"{str(error['input'])[:60]} is not allowed"
            remedy = error["msg"].replace("Input", "It") + "."
    for key in keys[:-1] if keys[-1:] == ["value"] else keys:
        place /= key
    raise place.error(fault, remedy)
