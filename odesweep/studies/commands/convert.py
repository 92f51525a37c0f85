"""Writes an SBML model as a model file."""

from pathlib import Path
from typing import Any

import tomli_w

from odesweep.engine.reading.document import Place
from odesweep.errors import InputError
from odesweep.studies.catalog import is_sbml, locate, model_in, read_file


def convert(source: Path, target: Path | None, overwrite: bool) -> Path:
    path = locate(source, (), Path(), Place("convert"))
    if not is_sbml(path):
        raise InputError(f"{path}: only SBML is converted.\nName a file that ends in .xml or .sbml.")
    sections, place = read_file(path)
    model_in(path, sections, place)  # what is written must load
    target = target or path.with_suffix(".toml")
    if target.suffix != ".toml":
        raise InputError(f"{target}: a model file ends in .toml.\nGive such a name to --out.")
    lines = [_entry(key, value) for key, value in sections.items() if isinstance(value, str)]
    for section, entries in sections.items():
        tables = (
            {f"events.{name}": each for name, each in entries.items()} if section == "events" else {section: entries}
        )
        for title, table in tables.items() if isinstance(entries, dict) else ():
            lines += ["", f"[{title}]", *(_entry(key, value) for key, value in table.items())]
    try:
        with target.open("w" if overwrite else "x", encoding="utf-8") as file:
            file.write("\n".join(lines) + "\n")
    except FileExistsError:
        raise InputError(f"{target} exists.\nGive another name with --out, or replace it with --overwrite.") from None
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}.\nGive another name with --out.") from None
    return target


def _entry(key: str, value: Any) -> str:
    """One line, where tomli_w would give a table a section of its own."""
    if isinstance(value, dict):
        return f"{key} = {{ {', '.join(_entry(*each) for each in value.items())} }}"
    return tomli_w.dumps({key: value}).strip()
