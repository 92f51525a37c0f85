"""Writes an SBML model as a model file."""

from pathlib import Path

from odesweep.engine.model.files import is_sbml, locate, model_in, read_file
from odesweep.engine.model.saving import model_text
from odesweep.engine.reading.document import Place
from odesweep.errors import InputError


def convert(source: Path, target: Path | None, overwrite: bool) -> Path:
    path = locate(source, (), Path(), Place("convert"))
    if not is_sbml(path):
        raise InputError(f"{path}: only SBML is converted.\nName a file that ends in .xml or .sbml.")
    sections, place = read_file(path)
    model_in(path, sections, place)  # what is written must load
    target = target or path.with_suffix(".toml")
    if target.suffix != ".toml":
        raise InputError(f"{target}: a model file ends in .toml.\nGive such a name to --out.")
    try:
        with target.open("w" if overwrite else "x", encoding="utf-8") as file:
            file.write(model_text(sections))
    except FileExistsError:
        raise InputError(f"{target} exists.\nGive another name with --out, or replace it with --overwrite.") from None
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}.\nGive another name with --out.") from None
    return target
