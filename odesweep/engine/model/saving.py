"""Writes a model as a model file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from odesweep.engine.machine.safe_writes import write_whole
from odesweep.engine.model.system import System
from odesweep.errors import InputError

HEADING = "# Written by odesweep's Model.save. Remove this line to keep a later save from replacing the file.\n"


def save(system: System, path: Path, overwrite: bool) -> None:
    if path.suffix != ".toml":
        raise InputError(f"{path}: a model file ends in .toml.\nGive such a name.")
    try:
        if path.exists() and not overwrite and not path.read_bytes().startswith(HEADING.strip().encode()):
            raise InputError(f"{path}: this file exists.\nGive another name, or replace it with overwrite=True.")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, (HEADING + model_text({"name": system.file.name} | system.sections())).encode())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.\nGive another name.") from None


def model_text(sections: Mapping[str, Any]) -> str:
    """A line for each entry, where tomli_w would give each a section of its own."""
    lines = [_entry(key, value) for key, value in sections.items() if not isinstance(value, Mapping)]
    for section, entries in sections.items():
        if isinstance(entries, Mapping):
            events = {f"events.{_key(name)}": each for name, each in entries.items()}
            for title, table in (events if section == "events" else {section: entries}).items():
                lines += ["", f"[{title}]", *(_entry(key, _bare(value, section)) for key, value in table.items())]
    return "\n".join(lines) + "\n"


def _bare(value: Any, section: str) -> Any:
    """An entry that has only a value is written as that value."""
    if section not in ("parameters", "states", "definitions") or not isinstance(value, Mapping):
        return value
    if list(value) == ["value"] and not isinstance(value["value"], Mapping):
        return value["value"]
    return {"value": value["value"], **value} if "value" in value else value


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _entry(key: str, value: Any) -> str:
    return f"{_key(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entry(*each) for each in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")
