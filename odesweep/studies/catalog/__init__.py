"""The shipped models and studies, and finding a file by catalog name or path."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from odesweep.engine.model.model import Model, model_from
from odesweep.engine.reading.document import Place, read_document
from odesweep.errors import InputError, suggest

_FOLDER = Path(__file__).parent


def entries(kind: str) -> dict[str, Path]:
    """The shipped "models" or "studies", by name."""
    return {path.stem: path for path in sorted((_FOLDER / kind).glob("*.toml"), key=lambda path: path.stem)}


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
        raise InputError(f"{path}: SBML needs an extra.\nInstall it with: pip install 'odesweep[sbml]'") from None
    return read_sections(path), Place(str(path))


def read_model(path: Path) -> Model:
    return model_in(path, *read_file(path))


def model_in(path: Path, sections: dict[str, Any], place: Place) -> Model:
    if "model" in sections and "equations" not in sections:
        raise (place / "model").error("this is a study, where a model is needed", "Name the file with the [equations].")
    return model_from({"name": path.stem} | sections, place, path.parent)


def load_model(model: str | os.PathLike[str]) -> Model:
    """The model with this catalog name, or in this file: TOML, or SBML if it ends in .xml or .sbml."""
    return read_model(locate(model, ("models",), Path(), Place("load_model()")))
