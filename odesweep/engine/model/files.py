"""Finds a model or a study by its catalog name or its path, and reads it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from odesweep.engine.model.model import Model, model_from
from odesweep.engine.reading.document import Place, read_document
from odesweep.errors import InputError, listing, suggest

CATALOG = Path(__file__).parents[2] / "studies" / "catalog"

ModelLike = Model | str | os.PathLike[str]


def entries(kind: str) -> dict[str, Path]:
    """The shipped "models" or "studies", by name."""
    return {path.stem: path for path in sorted((CATALOG / kind).glob("*.toml"), key=lambda path: path.stem)}


def locate(reference: str | os.PathLike[str], kinds: tuple[str, ...], folder: Path, place: Place) -> Path:
    """A bare name is looked up in the catalog; anything else is a path from the folder."""
    shipped = {name: path for kind in kinds for name, path in entries(kind).items()}
    if isinstance(reference, str) and reference in shipped:
        return shipped[reference]
    text = os.fspath(reference).strip()
    nearby: list[str] = []
    with suppress(OSError, RuntimeError, ValueError):  # a name too long, an unknown ~user, a NUL
        for spelling in text, text.replace("\\", "/"):  # the study may have been written on Windows
            path = Path(spelling).expanduser()
            if (folder / path).exists():
                return folder / path
        nearby = [str(path.with_name(file.name)) for file in (folder / path).parent.glob("*.toml")]
    if kinds == ("models",) and text in entries("studies"):
        raise place.error(f"{text} is a study, where a model is needed", f"Choose from: {listing(shipped, 20)}.")
    raise place.error(f"{text[:200]!r} is neither a file nor a name in the catalog", suggest(text, [*nearby, *shipped]))


def is_sbml(path: Path) -> bool:
    return path.suffix.lower() in (".xml", ".sbml")


def read_file(path: Path) -> tuple[dict[str, Any], Place]:
    """The sections of a study or a model. SBML gives those of a model file."""
    if not is_sbml(path):
        return read_document(path)
    try:
        from odesweep.engine.model.sbml.sections import read_sections
    except ImportError:
        raise InputError(f"{path}: reading SBML needs libSBML.\nInstall it with: pip install python-libsbml") from None
    return read_sections(path), Place(str(path))


def read_model(path: Path) -> Model:
    return model_in(path, *read_file(path))


def model_in(path: Path, sections: dict[str, Any], place: Place) -> Model:
    if "model" in sections and "equations" not in sections:
        raise (place / "model").error("this is a study, where a model is needed", "Name the file with the [equations].")
    return model_from({"name": path.stem} | sections, place, path.parent)


def as_model(reference: Any, place: Place, folder: Path = Path()) -> Model:
    """What may stand wherever a model is needed."""
    if isinstance(reference, Model):
        return reference
    if isinstance(reference, Mapping):
        return model_from(reference, place, folder)
    if callable(reference):
        raise place.error("a function is not yet a model", "Make one with Model.from_function(f, states, parameters).")
    if not isinstance(reference, str | os.PathLike):
        raise place.error("a model, a catalog name or a path is needed", 'Give one, such as "sir" or "my-model.toml".')
    return read_model(locate(reference, ("models",), folder, place))


def load_model(model: ModelLike) -> Model:
    """The model with this catalog name, or in this file: TOML, or SBML if it ends in .xml or .sbml."""
    return as_model(model, Place("load_model()"))
